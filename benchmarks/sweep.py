"""`hil sweep` on `ieee123`: two workers against one, what a worker pays once, and the parent's memory.

The rate is that of the whole command, start-up included. Needs Linux and two idle cores. Exits with 1 if a target is
missed. `--quick` only shows that it all works: its sweeps are too short to be held to the targets,
and it compiles nothing.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from statistics import median
from unittest.mock import patch

import psutil

from benchmarks.timing import ratio
from hil.commands.sweep.journal import JOURNAL_FILE, TABLE_FILE, open_journal, run_sweep
from hil.commands.sweep.local import LocalExecutor
from hil.commands.sweep.page import write_sweep_page
from hil.commands.sweep.spec import make_spec
from hil.commands.sweep.summary import summarise
from hil.commands.sweep.trials import Trial, TrialResult, run_trial
from hil.common.interrupts import InterruptHandler
from hil.common.run_files import REPORT_FILE

PLAN = "ieee123"
LEAST_SPEED_UP = 1.7
# What the allocator may take or leave between two sweeps that are alike.
SLACK_MIB = 2.0


def command(runs: int, jobs: int, scratch: Path) -> tuple[float, float]:
    """Return the seconds that a sweep took, and the peak MiB of its parent alone, which `wait4` cannot tell."""
    words = ["sweep", PLAN, "--seeds", runs, "--jobs", jobs, "--out", tempfile.mkdtemp(dir=scratch)]
    started_s, peak_kib = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, "-m", "hil", *map(str, words)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):  # It has just ended.
                peak_kib = int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
            time.sleep(0.02)
    if process.returncode not in (0, 1):
        raise RuntimeError(f"hil {words} exited with {process.returncode}")
    return time.perf_counter() - started_s, peak_kib / 1024


def paid_once(runs: int, scratch: Path, *, cold: bool) -> bool:
    """With `cold`, Numba's cache is empty: a worker compiles in its first run, and no later run adds to the cache."""
    spec, cache = make_spec(PLAN, None, {}, {}, runs), scratch / "numba"
    times_s, workers, compiled = [time.perf_counter()], set(), []
    with patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(cache)} if cold else {}), closing(LocalExecutor(1)) as executor:
        for _ in executor.run(map(spec.trial, range(runs))):
            times_s.append(time.perf_counter())
            workers |= {child.pid for child in psutil.Process().children() if child.cmdline()[-1:] == ["the run"]}
            compiled.append({path: path.stat().st_mtime_ns for path in cache.glob("*.bin")})
    first_s, *later_s = (after - before for before, after in pairwise(times_s))
    again = len(compiled[-1].items() - compiled[0].items())
    print(f"A worker's first run: {first_s:.2f} s; later ones: {median(later_s):.3f} s, at most {max(later_s):.3f} s")
    print(f"  processes started: {len(workers)}")
    if cold:
        print(f"  kernels compiled in the first run: {len(compiled[0])}; later: {again}")
    return len(workers) == 1 and bool(compiled[0]) == cold and not again


class Copies:
    """An executor that takes no time, which leaves the parent's own work."""

    def __init__(self, row: TrialResult) -> None:
        self._row = row

    def run(self, trials: Iterable[Trial]) -> Iterator[TrialResult]:
        row = self._row
        return (
            TrialResult(trial.number, trial.seed, row.verdict, row.reason, row.mse_pu2, row.checks) for trial in trials
        )


def cost_of_a_row(rows: int, scratch: Path) -> float:
    """Return the bytes that the parent holds for each row."""
    spec, out = make_spec(PLAN, None, {}, {}, rows), scratch / "rows"
    executor = Copies(run_trial(spec.trial(0)))
    with open_journal(spec, out) as journal:
        start_s = time.process_time()
        run_sweep(journal, executor, InterruptHandler(), lambda row: None)
        noted_s = time.process_time()
        write_sweep_page(journal, summarise(journal))
    ended_s = time.process_time()
    with open_journal(spec, out):
        resumed_s = time.process_time()
    tracemalloc.start()
    with open_journal(spec, out) as journal:
        held = tracemalloc.get_traced_memory()[0] / len(journal.rows)
    tracemalloc.stop()
    note_us, end_us, resume_us = (1e6 * (b - a) / rows for a, b in pairwise([start_s, noted_s, ended_s, resumed_s]))
    disk = sum((out / name).stat().st_size for name in (JOURNAL_FILE, TABLE_FILE)) / rows
    print(f"A row, of {rows:,}: {held:.0f} bytes of memory and {disk:.0f} of disk")
    print(f"  {note_us:.0f} us to note, {end_us:.0f} us for table and page, {resume_us:.0f} us to resume")
    print(f"  the page has {(out / REPORT_FILE).stat().st_size / 1e6:.2f} MB")
    return held


def speed_up(runs: int, rounds: int, scratch: Path) -> bool:
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for turn in range(rounds):
        for jobs in (2, 1) if turn % 2 else (1, 2):
            seconds[jobs].append(command(runs, jobs, scratch)[0])
    found = ratio(seconds[1], seconds[2])
    one, two = (runs / median(seconds[jobs]) for jobs in (1, 2))
    print(f"Runs a second, over {runs} runs: {one:.2f} with one worker, {two:.2f} with two")
    print(f"  ratio {found}; the target is at least {LEAST_SPEED_UP}")
    return found.median >= LEAST_SPEED_UP


def flat_memory(runs: int, row_bytes: float, scratch: Path) -> bool:
    few, many = (command(count, 2, scratch)[1] for count in (runs // 10, runs))
    table_mib = (runs - runs // 10) * row_bytes / 2**20
    print(f"The parent's peak: {few:.1f} MiB for {runs // 10} runs, {many:.1f} MiB for {runs:,}")
    print(f"  growth {many - few:.1f} MiB; the target is the table's {table_mib:.1f} MiB, give or take {SLACK_MIB:g}")
    return many - few <= table_mib + SLACK_MIB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few runs, with no target for rate or memory")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        row_bytes = cost_of_a_row(2000 if quick else 100_000, scratch)  # This also fills Numba's usual cache.
        once = paid_once(3 if quick else 30, scratch, cold=not quick)
        met = [
            speed_up(2 if quick else 300, 2, scratch),
            flat_memory(10 if quick else 1000, row_bytes, scratch),
        ]
    return 0 if once and (quick or all(met)) else 1


if __name__ == "__main__":
    sys.exit(main())
