"""A sweep's folder: a journal from which it resumes, and `results.csv`, which is made from that.

The journal is JSON, a line for each run after a first that says which sweep it is.
Users may do as they like with the table.
"""

import csv
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from filelock import FileLock, Timeout

from hil.commands.sweep.spec import SweepSpec, typed
from hil.commands.sweep.trials import Executor, TrialResult
from hil.common.errors import InputError
from hil.common.interrupts import InterruptHandler
from hil.common.output import claim_folder, csv_text, replacing
from hil.common.version import code_hash, source_files
from hil.results.verdict import Verdict

FORMAT = 1
JOURNAL_FILE = "journal.jsonl"
TABLE_FILE = "results.csv"


@dataclass(frozen=True)
class Journal:
    """`rows` holds the runs that are done, by number."""

    spec: SweepSpec
    folder: Path
    rows: dict[int, TrialResult]

    def add(self, row: TrialResult) -> None:
        with (self.folder / JOURNAL_FILE).open("a", encoding="utf-8") as file:
            print(json.dumps([row.number, row.seed, row.verdict, row.reason, row.mse_pu2, row.checks]), file=file)
        self.rows[row.number] = row
        # On Windows a spreadsheet that has the table open locks it. It is written afresh at the end.
        with suppress(PermissionError), _open_table(self.folder / TABLE_FILE, "a") as file:
            csv.writer(file).writerow(map(_cell, self._cells(row)))

    def by_variant(self) -> list[list[TrialResult]]:
        groups: list[list[TrialResult]] = [[] for _ in self.spec.variants]
        for number in sorted(self.rows):
            groups[number % len(groups)].append(self.rows[number])
        return groups

    def write_table(self) -> None:
        spec = self.spec
        per_check = (f"{part}:{name}" for name in spec.checks for part in ("status", "value", "margin"))
        with replacing(self.folder / TABLE_FILE) as draft, _open_table(draft, "w") as file:
            table = csv.writer(file)
            table.writerow(map(_cell, ["run", "seed", *spec.variants[0], "verdict", "mse_pu2", *per_check, "reason"]))
            table.writerows(map(_cell, self._cells(self.rows[number])) for number in sorted(self.rows))

    def _cells(self, row: TrialResult) -> list[object]:
        varied = (v if type(v) in (int, float) else typed(v) for v in self.spec.variant(row.number).values())
        per_check = (part for name in self.spec.checks for part in row.checks.get(name, (None, None, None)))
        return [row.number, row.seed, *varied, row.verdict, row.mse_pu2, *per_check, row.reason]


def _open_table(path: Path, mode: str) -> IO[str]:
    return path.open(mode, newline="", encoding="utf-8", errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, str):
        return csv_text(value)
    return None if isinstance(value, float) and math.isnan(value) else value


@contextmanager
def open_journal(spec: SweepSpec, out: Path | None) -> Iterator[Journal]:
    """Resume the sweep in `out` if there is one, and otherwise claim a folder as a run does."""
    opening = json.dumps({"format": FORMAT, "fingerprint": spec.fingerprint, "code": code_hash()}) + "\n"
    resumed = out is not None and (out / JOURNAL_FILE).is_file()
    folder = out if out and resumed else claim_folder(out, f"sweep {spec.name}", JOURNAL_FILE, opening)
    try:
        held = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another sweep is writing there") from None
    with held:
        code, rows = _read(folder / JOURNAL_FILE, spec.fingerprint)
        if code != code_hash() and len(rows) < spec.runs:
            raise InputError(
                f"{folder}: was begun by other code of feeder-hil ({code}, and this is {code_hash()}), so its table "
                "would mix two versions; resume it with that code, or choose another --out"
            )
        journal = Journal(spec, folder, rows)
        if (most := max(journal.rows, default=0)) >= spec.runs:
            seeds = most // len(spec.variants) + 1
            raise InputError(f"{folder}: has more seeds already; write --seeds {seeds} or more")
        journal.write_table()
        try:
            yield journal
        except BaseException:
            with suppress(OSError):  # The journal has every row, and the first error matters more.
                journal.write_table()
            raise
        journal.write_table()


def _read(path: Path, fingerprint: str) -> tuple[str, dict[int, TrialResult]]:
    """Return the hash of the code that began the sweep, and its rows."""
    rows = {}
    with path.open("r+b") as file:
        try:
            opening = dict(json.loads(file.readline()))
        except (ValueError, TypeError, RecursionError):
            opening = {}
        if (opening.get("format"), opening.get("fingerprint")) != (FORMAT, fingerprint):
            cause = "its plan, files, keys, first seed or versions differ"
            raise InputError(f"{path.parent}: holds another sweep: {cause}; choose another --out")
        for at, line in enumerate(iter(file.readline, b""), 2):
            if not line.endswith(b"\n"):  # A kill has cut it short.
                file.truncate(file.tell() - len(line))
                break
            try:
                row = _row_of(line)
            except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
                raise InputError(f"{path}, line {at}: is damaged ({error}); delete that line to run it again") from None
            rows[row.number] = row
    return opening.get("code", "the first release"), rows


def _row_of(line: bytes) -> TrialResult:
    number, seed, verdict, reason, mse_pu2, checks = json.loads(line)
    found = {name: (status, value, margin) for name, (status, value, margin) in checks.items()}
    if not (type(number) is type(seed) is int and number >= 0 and isinstance(reason, str)):
        raise ValueError("its number, seed or reason cannot be one")
    for status, *figures in found.values():
        if not (isinstance(status, str) and all(isinstance(each, int | float | None) for each in figures)):
            raise ValueError("a check's status, value or margin cannot be one")
    return TrialResult(number, seed, Verdict(verdict), reason, float(mse_pu2), found)


def run_sweep(
    journal: Journal, executor: Executor, stop: InterruptHandler, show: Callable[[TrialResult], None]
) -> None:
    """Every run that was done before an error is in the journal.

    Raises:
        AbortedError: On a signal.
        InputError: A file was changed. Each run reads its files anew, and each new worker the source, so the
            table would mix two plans or two versions.
    """
    spec = journal.spec
    stamps = {path: _stamp(path) for path in (*spec.files, *source_files())}
    missing = (spec.trial(number) for number in range(spec.runs) if number not in journal.rows)
    for row in stop.interrupting(executor.run(missing)):
        if changed := [path for path, stamp in stamps.items() if _stamp(path) != stamp]:
            raise InputError(*(f"{path}: was changed during the sweep; put it back to resume" for path in changed))
        journal.add(row)
        show(row)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
