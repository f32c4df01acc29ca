"""Which run a folder is at, and what has become of it."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hil.common.errors import InputError
from hil.common.in_use import is_in_use
from hil.common.run_files import LOG_FILE, PLAN_FILE, RECORD_FILE, REPORT_FILE, SUMMARY_FILE
from hil.record.digest import find_change
from hil.record.reader import UNREADABLE, cause_of
from hil.results.live.progress import Progress
from hil.results.verdict import Verdict

_DEPTH = 3  # A run that a resumed sweep repeats is in runs/NUMBER/NAME.
_SURE_AFTER_S = 0.5  # A run takes its lock a moment after its folder.
_SILENT_AFTER_S = 2.0
_MOST_EARLIER_RUNS = 20
_UNREADABLE = (*UNREADABLE, InputError)


@dataclass(frozen=True)
class Status:
    """`word` is a verdict only if the run has saved it. `checks` has each one's name, status and message."""

    word: str
    reason: str
    ended: bool = False
    checks: list[tuple[str, str, str]] = field(default_factory=list)


class FollowedRun:
    def __init__(self, folder: Path, now_s: Callable[[], float]) -> None:
        self.folder, self._now_s = folder, now_s
        self.progress: Progress | None = None
        self.status = Status("STARTING", "The plant and the controller are being started.")
        self.alive: bool | None = None
        self._grew_at_s = self._alive_at_s = now_s()

    def update(self) -> None:
        if isinstance(self.status.word, Verdict):
            return
        # The lock is tested first: if it was free, all that the run has written is there to be read.
        self.alive, problem = is_in_use(self.folder / PLAN_FILE), ""
        try:
            if not self.progress and (self.folder / RECORD_FILE).exists():
                self.progress = Progress(self.folder / RECORD_FILE)
            if self.progress and self.progress.update():
                self._grew_at_s = self._now_s()
        except _UNREADABLE as error:
            problem = f"{RECORD_FILE} cannot be read: {cause_of(error)}"
        if self.alive is not False:
            self._alive_at_s = self._now_s()
        if self.progress and self.progress.source.behind and not problem:
            self.status = Status("CATCHING UP", "The earlier part of the record is being read.")
        elif not self.alive and (saved := self._saved()):
            self.status = saved
        elif self._now_s() - max(self._alive_at_s, self._grew_at_s) >= _SURE_AFTER_S:
            self.status = Status("UNREADABLE", problem, ended=True) if problem else self._without_verdict()
        elif self.alive is not False or self.status.ended:
            self.status = self._going()
        else:
            self.status = Status("WAITING", "No process holds this run. There is no verdict.")

    @property
    def report(self) -> Path | None:
        """It is offered only once the run has ended, so that reading it cannot hinder writing it."""
        path = self.folder / REPORT_FILE
        return path if self.status.ended and path.is_file() and not path.is_symlink() else None

    def _going(self) -> Status:
        if self.progress and (ending := self.progress.source.ending):
            told = (ending.unsafe, ending.reason, f"safe state {ending.safe_state}")
            return Status("EVALUATING", f"The ticks have ended: {'; '.join(filter(None, told))}. No verdict yet.")
        if not (self.progress and self.progress.due):
            return Status("STARTING", "The plant and the controller are being started. A first run may compile.")
        silent_s = self._now_s() - self._grew_at_s
        if silent_s < _SILENT_AFTER_S + self.progress.source.record.header.period_s:
            return Status("RUNNING", "There is no verdict until the run has ended.")
        known = "The run's process is alive." if self.alive else "This file system cannot tell if the run is alive."
        return Status("WAITING", f"No tick has been recorded for {silent_s:.0f} s. {known}")

    def _saved(self) -> Status | None:
        """Return the verdict that the run has saved, if its record is finished and is still the one that was judged."""
        if not (self.progress and (saved := _read_summary(self.folder))):
            return None
        source = self.progress.source
        with suppress(OSError):
            if change := find_change(source.record.path, source.digest):
                reason = f"the record has changed since the run: {change}"
                checks = [(name, "not judged", "the record has changed") for name, _, _ in saved.checks]
                return Status(Verdict.INVALID, reason, True, checks)
            if source.finished:
                return saved
        return None

    def _without_verdict(self) -> Status:
        if not self.folder.exists():
            return Status("GONE", "The run was refused before it began, or its folder has been moved.", ended=True)
        source = self.progress and self.progress.source
        if source and source.finished:
            return Status("NO VERDICT", "The run has ended without saving one. `hil report` gives it.", ended=True)
        if source and source.ending:
            state = "; ".join(filter(None, (source.ending.unsafe, f"safe state {source.ending.safe_state}")))
        else:
            state = "the safe state was not confirmed, so check the rig if there is one"
        return Status("KILLED", f"The run's process has ended without a verdict; {state}.", ended=True)


class Follower:
    """Follows the run in a folder, or else the newest run below it."""

    def __init__(self, folder: Path, now_s: Callable[[], float] = time.monotonic) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: is not a folder; expected that of a run, a suite or a sweep")
        self.folder, self._now_s = folder.resolve(), now_s
        self.run: FollowedRun | None = None
        self._earlier: dict[Path, str] = {}
        self._choose_run()

    @property
    def key(self) -> str:
        """This changes when the page has to be built anew."""
        return f"{self.run.folder}|{bool(self.run.progress)}" if self.run else ""

    def update(self) -> None:
        if not (self.run and (self.run.alive or self.run.folder == self.folder)):
            self._choose_run()
        if self.run:
            self.run.update()

    def state(self, drawn: int = -1) -> dict[str, Any]:
        """Return what the page shows. The drawings are left out if it has drawn that many ticks already."""
        run, progress = self.run, self.run and self.run.progress
        waiting = "No run has begun in this folder. A sweep on the software plant keeps no runs: see its results.csv."
        status = run.status if run else Status("WAITING", waiting)
        state: dict[str, Any] = {
            "key": self.key,
            "word": status.word,
            "reason": status.reason,
            "ended": status.ended,
            "report": str(run.report) if run and run.report else None,
            "earlier": [(path.relative_to(self.folder).as_posix(), word) for path, word in self._earlier.items()],
        }
        if not progress:
            return state
        header = progress.source.record.header
        over = status.ended or progress.source.ending
        state |= {
            "due": progress.due,
            "t_s": progress.t_s,
            "end_s": progress.end_s,
            "left_s": None if over or header.mode == "fast" else progress.end_s - progress.t_s,
            "missed_by": {cause: count for cause, count in progress.missed_by.items() if count},
            "checks": status.checks or [(check.name, *check.state()) for check in progress.checks],
            "events": progress.events(),
        }
        if drawn != progress.due:
            state |= {"figures": progress.figures(), "latest": progress.latest()}
        return state

    def _choose_run(self) -> None:
        is_run = (self.folder / PLAN_FILE).is_file() or (self.folder / RECORD_FILE).is_file()
        runs = [self.folder] if is_run else [path for _, path in sorted(_runs_below(self.folder, _DEPTH))]
        if runs and not (self.run and self.run.folder == runs[-1]):
            self.run = FollowedRun(runs[-1], self._now_s)
            saved = {path: _read_summary(path) for path in runs[-_MOST_EARLIER_RUNS - 1 : -1]}
            self._earlier = {path: status.word if status else "NO VERDICT" for path, status in saved.items()}


def _runs_below(folder: Path, depth: int) -> Iterator[tuple[int, Path]]:
    """Yield when each run began, and its folder. A plan with no log beside it is only a plan."""
    with suppress(OSError):
        with os.scandir(folder) as listing:
            entries = {entry.name: entry for entry in listing}
        if PLAN_FILE in entries and entries.keys() & {LOG_FILE, RECORD_FILE}:
            yield entries[PLAN_FILE].stat().st_mtime_ns, folder
        for entry in entries.values():
            if depth and entry.is_dir(follow_symlinks=False):
                yield from _runs_below(Path(entry.path), depth - 1)


def _read_summary(folder: Path) -> Status | None:
    with suppress(*_UNREADABLE):
        saved = json.loads((folder / SUMMARY_FILE).read_bytes())
        # The first release saved no messages.
        checks = [(str(each["name"]), str(each["status"]), str(each.get("message", ""))) for each in saved["checks"]]
        return Status(Verdict(saved["verdict"]), str(saved["reason"]), True, checks)
    return None
