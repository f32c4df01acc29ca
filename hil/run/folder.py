"""A run's folder, and the files that are derived from its record."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import tomli_w

from hil.common.output import claim_folder
from hil.common.run_files import JUNIT_FILE, LOG_FILE, PLAN_FILE, REPORT_FILE, RIG_FILE, SUMMARY_FILE
from hil.plan import Plan
from hil.results.html import write_report
from hil.results.junit import junit
from hil.results.summary import summary, to_json
from hil.results.verdict import Result


def new_run_folder(out: Path | None, plan: Plan, rig_file: Path | None) -> Path:
    """Claim a folder by saving the plan as resolved, which `hil run` accepts as it is."""
    folder = claim_folder(out, plan.name, PLAN_FILE, tomli_w.dumps(plan.model_dump(exclude_none=True)))
    if rig_file:
        shutil.copyfile(rig_file, folder / RIG_FILE)
    return folder


def remove_run_folder(folder: Path) -> None:
    """Undo `new_run_folder`, for a run that was refused."""
    with suppress(OSError):
        for name in (PLAN_FILE, RIG_FILE, LOG_FILE):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()


def write_results(result: Result) -> None:
    """Write every output that can be written, and only then raise an `OSError` that names the others."""
    outputs: dict[str, Callable[[Path], object]] = {
        SUMMARY_FILE: lambda path: path.write_text(to_json(summary(result)), encoding="utf-8"),
        JUNIT_FILE: lambda path: path.write_bytes(junit([result])),
        REPORT_FILE: lambda path: write_report(result, path),
    }
    failures: dict[Path, Exception] = {}
    for name, write in outputs.items():
        path = result.record.path.parent / name
        try:
            write(path)
        except Exception as error:  # noqa: BLE001 - an error in one output must not cost the others.
            failures[path] = error
    if failures:
        causes = "; ".join(f"{path}: cannot be written: {error}" for path, error in failures.items())
        told = filter(None, (result.record.ending.unsafe, f"{causes} (the verdict was {result.verdict})"))
        raise OSError("; ".join(told)) from next(iter(failures.values()))
