"""Runs in worker processes on this machine. Python's own pools lose every run in progress when one worker dies."""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from itertools import islice

from hil.commands.sweep.trials import Trial, TrialResult, error_row, run_trial
from hil.common.errors import PlantError
from hil.common.process import GRACE_S, SLICE_S, Child, Pool, close_all
from hil.results.verdict import Verdict

# Each core gets one run, so a library's own threads would only compete with each other.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers(Pool):
    """Processes that do one run at a time. Each starts when it is first needed, and stays for later runs."""

    def __init__(self) -> None:
        super().__init__(partial(Child, "the run", echo=True, defaults=_ONE_THREAD))

    def collect(self, worker: Child, answer: Future[TrialResult]) -> TrialResult | str:
        """Return the result of a run, or else how its process was lost."""
        try:
            if (row := answer.result()).verdict is not Verdict.ABORTED:
                self.put_back(worker)
                return row
            cause = f"it was {row.reason}"
        except PlantError as error:
            cause = str(error)
        worker.close(GRACE_S)
        return cause


class LocalExecutor(Workers):
    def __init__(self, jobs: int) -> None:
        super().__init__()
        self._jobs = jobs

    def run(self, trials: Iterable[Trial]) -> Iterator[TrialResult]:
        trials, busy = iter(trials), dict[Future[TrialResult], tuple[Child, Trial]]()
        try:
            while True:
                for trial in islice(trials, self._jobs - len(busy)):
                    worker = self.take()
                    busy[worker.submit(partial(_run, trial, sys.path))] = worker, trial
                if not busy:
                    return
                for answer in wait(busy, SLICE_S, FIRST_COMPLETED).done:
                    worker, trial = busy.pop(answer)
                    outcome = self.collect(worker, answer)
                    yield error_row(trial, f"its worker died: {outcome}") if isinstance(outcome, str) else outcome
        finally:
            close_all(worker for worker, _ in busy.values())


def _run(trial: Trial, search_path: list[str]) -> TrialResult:
    sys.path = search_path  # A user's class must be found wherever `hil run` would find it.
    return run_trial(trial)
