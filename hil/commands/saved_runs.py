"""The commands that work on saved runs: `hil report`, `compare`, `export` and `replay`."""

import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from hil.commands.options import Assignments, RunFolder, changes_from
from hil.common.errors import InputError, RecordChangedError
from hil.common.output import replacing, require_unlocked
from hil.common.run_files import (
    BASELINES_FILE,
    JUNIT_FILE,
    LEARNT_FILE,
    LOG_FILE,
    PLAN_FILE,
    REPORT_FILE,
    RIG_FILE,
    SUMMARY_FILE,
)

if TYPE_CHECKING:
    from hil.record import Record
    from hil.results.compare import Comparison
    from hil.results.verdict import Result

_RESULT_FILES = (SUMMARY_FILE, JUNIT_FILE)
_RUN_FILES = (PLAN_FILE, RIG_FILE, LEARNT_FILE, BASELINES_FILE, LOG_FILE, *_RESULT_FILES)


def report(
    run: RunFolder,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write here. [default: RUN/report.html]")] = None,
) -> None:
    """Build a run's report from its record, even if the run was killed.

    Exits with 3, and writes nothing, if the record has changed since the run.
    """
    from hil.results.html import write_report
    from hil.run.folder import write_results

    result = _open_judged(run)
    folder = result.record.path.parent
    path = out or folder / REPORT_FILE
    _protect_run_files([result.record], path)
    print(f"{result.verdict}: {result.reason}")
    if run.is_dir() and not all((folder / name).exists() for name in _RESULT_FILES):
        try:
            write_results(result)
        except OSError as error:  # A folder that is read-only must not cost the report at --out.
            print(f"Note: {error}")
        else:
            print(f"Wrote {', '.join(_RESULT_FILES)} and {REPORT_FILE} in {folder}")
            if not out:
                return
    _save_whole(path, partial(write_report, result))
    print(f"Wrote {path}")


def compare(
    a: Annotated[Path, Argument(metavar="RUN", help="The folder of run A.")],
    b: Annotated[Path, Argument(metavar="RUN", help="The folder of run B.")],
    tolerance_pu: Annotated[float | None, Option(metavar="X", help="How far a voltage may differ.")] = None,
    tolerance_kvar: Annotated[float | None, Option(metavar="X", help="How far a setpoint may differ.")] = None,
    tolerance_kw: Annotated[float | None, Option(metavar="X", help="How far a DER's active power may differ.")] = None,
    tolerance_a: Annotated[float | None, Option(metavar="X", help="How far a line's current may differ.")] = None,
    after_s: Annotated[float, Option(metavar="S", help="Take differences from this time on.")] = 0.0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write the comparison as a page.")] = None,
) -> None:
    """Compare two runs side by side.

    Given a tolerance, exits with 1 beyond it, and with 3 if a run ended early or there is nothing to compare.
    """
    from hil.results import compare as comparing

    tolerances = {"pu": tolerance_pu, "kvar": tolerance_kvar, "kw": tolerance_kw, "a": tolerance_a}
    _require_sizes({f"--tolerance-{unit}": size for unit, size in tolerances.items()} | {"--after-s": after_s})
    runs = _open_judged(a), _open_judged(b)
    if out:
        _protect_run_files([run.record for run in runs], out)
    found = comparing.compare(
        *runs,
        tolerance_pu=tolerance_pu,
        tolerance_kvar=tolerance_kvar,
        tolerance_kw=tolerance_kw,
        tolerance_a=tolerance_a,
        after_s=after_s,
    )
    _show(found)
    if out:
        from hil.results.html.comparison import write_comparison

        _save_whole(out, partial(write_comparison, found))
        print(f"Wrote {out}")
    if gate := found.gate():
        verdict, reason = gate
        print(f"{verdict}: {reason}")
        raise Exit(verdict.exit_code)


def _show(comparison: "Comparison") -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    for label, run in comparison.runs.items():
        print(f"{label}: {run.record.path.parent}")
    table = Table(*(Column(overflow="fold") for _ in range(3)), box=None, pad_edge=False, show_header=False)
    parts = {"run": comparison.results(), "check": comparison.checks(), "plan key": comparison.plan_changes()}
    for title, lines in parts.items():
        if lines:
            table.add_row()
            table.add_row(title, "A", "B", style="bold")
        for line in lines:
            table.add_row(*map(Text, line))
    Console(highlight=False).print(table, "")
    for each in comparison.differences:
        extent = f"; RMS {each.rms:.4g} {each.quantity.unit} over {each.times} times"
        print(f"{str(each)[0].upper()}{str(each)[1:]}{'' if each.is_empty else extent}")
    for note in comparison.notes():
        print(f"Note: {note}")


def export(
    run: RunFolder,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write a CSV table, a row a tick.")] = None,
    parquet: Annotated[Path | None, Option(metavar="FILE", help="Write the same table as Parquet.")] = None,
    mat: Annotated[Path | None, Option(metavar="FILE", help="Write it as matrices for MATLAB.")] = None,
    trace: Annotated[Path | None, Option(metavar="FILE", help="Write the timing as a Perfetto trace.")] = None,
    comtrade: Annotated[
        Path | None, Option(metavar="FILE", help="Write COMTRADE: this .cfg file, with a .dat and a .hdr beside it.")
    ] = None,
    frequency_hz: Annotated[float, Option(metavar="X", help="The line frequency that COMTRADE states.")] = 60.0,
    utc: Annotated[bool, Option("--utc", help="Add each tick's wall-clock time, in UTC.")] = False,
) -> None:
    """Write a run's record in another format."""
    from hil.record import open_record
    from hil.results.comtrade import LEFT_OUT, comtrade_paths, require_samples, write_comtrade
    from hil.results.export import write_csv, write_parquet
    from hil.results.matlab import require_mat_size, write_mat
    from hil.results.trace import require_timing, write_trace
    from hil.results.utc import describe_utc

    offered = ((csv, write_csv), (parquet, write_parquet), (mat, write_mat), (trace, write_trace))
    wanted = [(path, write) for path, write in offered if path]
    together = comtrade_paths(comtrade) if comtrade else ()
    if not (paths := [*(path for path, _ in wanted), *together]):
        raise InputError("say what to write, as in --csv FILE")
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("give each format a file of its own")
    if not 0 < frequency_hz < math.inf:
        raise InputError(f"--frequency-hz: should be finite and above 0, not {frequency_hz:g}")
    record = open_record(run)
    if record.change:
        print(f"Note: {record.change}")
    _protect_run_files([record], *paths)
    for asked, require in ((mat, require_mat_size), (trace, require_timing), (comtrade, require_samples)):
        if asked:
            require(record)
    for path, write in wanted:
        _save_whole(path, partial(write, record, utc=utc))
        print(f"Wrote {record.rows} ticks to {path}")
    if together:
        # New data beside an earlier configuration would be read with the wrong scales.
        with ExitStack() as stack:
            drafts = [stack.enter_context(_drafting(path)) for path in together]
            write_comtrade(record, *drafts, frequency_hz=frequency_hz, utc=utc)
        print(f"Wrote {record.rows} ticks to {', '.join(map(str, together))}, for a {frequency_hz:g} Hz feeder")
        print(f"Note: {LEFT_OUT}")
    if utc or together:
        print(f"Note: {describe_utc(record)}")


def replay(
    run: RunFolder,
    tolerance_kvar: Annotated[float, Option(metavar="X", help="How far a setpoint may differ.")] = 1e-6,
    assignments: Assignments = None,
) -> None:
    """Feed a run's record through its controller, and confirm the same setpoints.

    Exits with 0 if they are the same, 1 if they differ, and 2 if the record cannot be replayed.
    """
    from hil.run import replay as replaying

    _require_sizes({"--tolerance-kvar": tolerance_kvar})
    found = replaying.replay(_open_unchanged(run), tolerance_kvar, changes_from(assignments))
    for note in found.notes:
        print(f"Note: {note}")
    if found.departure:
        print(f"FAIL: the replay first differs at {found.departure}")
        raise Exit(1)
    within = f"to within {found.largest_kvar:.2g} kvar" if found.largest_kvar else "exactly"
    print(f"PASS: all {found.steps} steps gave the recorded setpoints, {within}")


def _open_unchanged(run: Path) -> "Record":
    from hil.record import open_record

    if (record := open_record(run)).change:
        raise RecordChangedError(f"{run}: {record.change}")
    return record


def _open_judged(run: Path) -> "Result":
    from hil.results.verdict import judge

    return judge(_open_unchanged(run))


def _require_sizes(options: dict[str, float | None]) -> None:
    for option, value in options.items():
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"{option}: should be finite and at least 0, not {value:g}")


def _protect_run_files(records: Sequence["Record"], *paths: Path) -> None:
    """Refuse to write over a run's evidence, or over a file that another program has locked."""
    kept = [each for record in records for each in (record.path, *map(record.path.with_name, _RUN_FILES))]
    for path in paths:
        if os.path.realpath(path) in map(os.path.realpath, kept):
            raise InputError(f"{path}: is one of the run's own files")
    require_unlocked(*paths)


def _save_whole(path: Path, write: Callable[[Path], object]) -> None:
    with _drafting(path) as draft:
        write(draft)


@contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    """Yield another name to write under, so that a failure leaves no half file and spares an earlier one."""
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device must not be replaced, and cannot seek as some writers do.
            with path.open("wb") as stream, TemporaryDirectory() as scratch:
                yield (draft := Path(scratch, "draft"))
                with draft.open("rb") as file:
                    shutil.copyfileobj(file, stream)
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
