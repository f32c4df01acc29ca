"""Choose where the runs are done. Those on a rig are done here, one after another."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

from hil.commands.sweep.cluster import check_scheduler, cluster_executor
from hil.commands.sweep.cores import cores
from hil.commands.sweep.local import LocalExecutor
from hil.commands.sweep.trials import Executor, Trial, TrialResult, row_of
from hil.common.errors import AbortedError, InputError, PlantError, join_names
from hil.results.suite import NoVerdict
from hil.results.verdict import Verdict
from hil.rigs.config.rig_file import load_rig
from hil.rigs.lock import rig_lock
from hil.run import load_jobs, run_job
from hil.run.suite import attempt, reason_to_stop


def open_executor(
    *, jobs: int | None, rig: Path | None, folder: Path, scheduler: str | None = None
) -> AbstractContextManager[Executor]:
    """`folder` is where a rig's runs are kept, and `scheduler` is the address of a Dask scheduler."""
    check_executor_options(jobs=jobs, rig=rig, scheduler=scheduler)
    if rig:
        return rig_executor(rig, folder)
    if scheduler is not None:
        return cluster_executor(scheduler)
    return closing(LocalExecutor(jobs or cores()))


def check_executor_options(*, jobs: int | None, rig: Path | None, scheduler: str | None = None) -> None:
    """Refuse options that do not go together. This opens nothing, so it can come before a folder is claimed."""
    if rig and scheduler is not None:
        raise InputError("--scheduler: does not go with --rig, as a cluster runs only the software plant")
    if rig and jobs not in (None, 1):
        raise InputError(f"--jobs {jobs}: does not go with --rig, as a rig does one run at a time")
    if scheduler is not None and jobs is not None:
        raise InputError("--jobs: does not go with --scheduler, as the cluster's workers set how many run at once")
    if scheduler is not None:
        check_scheduler(scheduler)


class RigExecutor:
    """Rig time is scarce, so each run is kept whole, in a folder of `folder` that is named by its number."""

    def __init__(self, rig: Path, folder: Path) -> None:
        self._rig, self._folder = rig, folder
        self.unsafe = ""

    def run(self, trials: Iterable[Trial]) -> Iterator[TrialResult]:
        """Raises `PlantError` at the end if a run gave no row, since the rows alone might all pass."""
        not_begun: dict[str, str] = {}
        for trial in trials:
            (job,) = load_jobs(str(trial.plan), self._rig, {**trial.changes, "seed": trial.seed})
            outcome = attempt(lambda job, out: run_job(job, out=out), job, self._folder / str(trial.number))
            if outcome.status is NoVerdict.REFUSED:
                raise InputError(outcome.reason)
            # A run that never began says nothing of the plan, and is left for the sweep to resume.
            result = outcome.result if outcome.result and outcome.result.record.rows else None
            self.unsafe = outcome.unsafe and f"{outcome.unsafe}; no run follows run {trial.number}"
            # After a signal the caller asks for no further row, so this comes before the row.
            if outcome.signal and result and result.record.ending.safe_state != "confirmed":
                raise PlantError(f"run {trial.number} was stopped, and the rig did not confirm its safe state")
            if result and result.verdict is not Verdict.ABORTED:
                yield row_of(trial, result)
            if outcome.signal:
                raise AbortedError(outcome.signal)
            if why := reason_to_stop(job, outcome):
                raise PlantError(f"{why} in run {trial.number}, so no other follows: {outcome.reason}")
            if not result:
                not_begun[str(trial.number)] = outcome.reason
        if not_begun:
            cause = next(iter(not_begun.values()))
            raise PlantError(f"the sweep is unfinished, as no tick ran in run {join_names(not_begun)}: {cause}")


@contextmanager
def rig_executor(rig: Path, folder: Path) -> Iterator[RigExecutor]:
    """Hold the rig from the first run to the last. If it may not be safe, that is the error, whatever else happened."""
    with rig_lock(load_rig(rig).file.link.lock_names(), "a sweep", lend=True):
        executor = RigExecutor(rig, folder)
        try:
            yield executor
        finally:
            if executor.unsafe:
                raise PlantError(executor.unsafe)
