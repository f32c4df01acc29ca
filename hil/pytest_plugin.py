"""Plan files as pytest tests.

`pytest_feeder_hil` has the options, and loads this module when plans are asked for. It is also a whole plugin by
itself, for a project that names it with `-p` or in `pytest_plugins`.
"""

from collections.abc import Iterator
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from hil.common.run_files import PLAN_FILE, PROFILE_FILE, RECORD_FILE
from pytest_feeder_hil import OPTIONS, add_marker, add_options, option_value, plan_globs

if TYPE_CHECKING:
    from hil.results.suite import Outcome

# Beside one of these, plan.toml is a copy that the harness saved.
_SAVED_BESIDE = (RECORD_FILE, PROFILE_FILE)
_UNSAFE = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add_options(parser, OPTIONS)


def pytest_configure(config: pytest.Config) -> None:
    add_marker(config)


def pytest_sessionfinish(session: pytest.Session) -> None:
    if session.config.stash.get(_UNSAFE, False):
        session.exitstatus = 3


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    if file_path.suffix != ".toml" or not _is_asked_for(file_path, parent.config):
        return None
    if file_path.name == PLAN_FILE and any(file_path.with_name(name).exists() for name in _SAVED_BESIDE):
        return None
    from hil.plan import is_plan

    return PlanFile.from_parent(parent, path=file_path) if is_plan(file_path) else None


def _is_asked_for(path: Path, config: pytest.Config) -> bool:
    if option_value(config, "--hil"):
        return True
    root = config.rootpath
    globs = plan_globs(config)
    return path.is_relative_to(root) and any(fnmatch(path.relative_to(root).as_posix(), glob) for glob in globs)


class PlanFile(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        item = PlanItem.from_parent(self, name=self.path.stem)
        item.add_marker("hil")
        yield item


class PlanItem(pytest.Item):
    def runtest(self) -> None:
        outcome, why_stop = self._run()
        lines = [f"{outcome.status}: {outcome.reason}"]
        if outcome.result:
            saved = (outcome.report or outcome.result.record.path.parent).absolute()
            self.user_properties.append(("hil_report", str(saved)))
            lines += [f"Safe state {outcome.result.record.ending.safe_state}", f"Report: {saved}"]
        self.config.stash[_UNSAFE] = self.config.stash.get(_UNSAFE, False) or bool(outcome.unsafe)
        if outcome.signal:
            pytest.exit("\n".join([f"{self.nodeid}: {outcome.unsafe or why_stop}", *lines]), outcome.exit_code)
        if why_stop and self is not self.session.items[-1]:
            self.session.shouldstop = f"{why_stop} in {self.nodeid}"
        if outcome.exit_code:
            pytest.fail("\n".join(lines), pytrace=False)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"plan {self.name}"

    def _run(self) -> tuple["Outcome", str]:
        """Also returns why no other plan may follow, if so."""
        from hil.common.errors import InputError
        from hil.common.output import slug
        from hil.plan.overrides import parse_assignments
        from hil.results.suite import NoVerdict, Outcome
        from hil.run import load_jobs, run_job
        from hil.run.suite import attempt, reason_to_stop

        option = partial(option_value, self.config)
        try:
            (job,) = load_jobs(str(self.path), self._path_of("--hil-rig"), parse_assignments(option("--hil-set")))
        except InputError as error:
            return Outcome(NoVerdict.REFUSED, str(error), exit_code=2), ""
        if out := self._path_of("--hil-out"):
            out /= slug(self.nodeid.partition("::")[0].removesuffix(".toml") or self.name)
        outcome = attempt(lambda job, out: run_job(job, fast=option("--hil-fast"), out=out), job, out)
        return outcome, reason_to_stop(job, outcome)

    def _path_of(self, option: str) -> Path | None:
        """As the user meant it, even if an earlier test has changed directory."""
        typed = option_value(self.config, option)
        return None if typed is None else self.config.invocation_params.dir / Path(typed).expanduser()
