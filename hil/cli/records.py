"""Commands that work on saved runs."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.options import RunFolder
from hil.errors import InputError


def export(
    run: RunFolder,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a CSV table, a row a tick.")] = None,
    trace: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the timing as a Perfetto trace.")] = None,
) -> None:
    """Write a run's record in another format."""
    from hil.record import open_record
    from hil.results.export import write_csv
    from hil.results.trace import require_timing, write_trace

    wanted = [(path, write) for path, write in ((csv, write_csv), (trace, write_trace)) if path]
    if not wanted:
        raise InputError("say what to write, as in --csv FILE")
    record = open_record(run)
    if trace:
        require_timing(record)
    for path, write in wanted:
        if path.resolve() == record.path.resolve():
            raise InputError(f"{path}: is the record itself")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write(record, path)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
        print(f"Wrote {record.rows} ticks to {path}")
