"""Several plans, one after the other, with an index and a JUnit file that are true at every moment."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hil.common.errors import AbortedError, InputError
from hil.common.interrupts import InterruptHandler
from hil.common.output import claim_folder, replacing, slug
from hil.common.run_files import JUNIT_FILE
from hil.results.html.suite import write_index
from hil.results.junit import suite_junit
from hil.results.suite import NoVerdict, Outcome, Suite
from hil.results.verdict import Result, Verdict
from hil.run.jobs import Job

_WAITING = Outcome(NoVerdict.NOT_RUN, "the suite has not come to it: it is still running, or was killed")
_RUNNING = Outcome(NoVerdict.UNFINISHED, "it was started, and has no verdict: it is still running, or was killed")

Runner = Callable[[Job, Path | None], Result]


def run_suite(
    name: str,
    jobs: Sequence[Job],
    out: Path | None,
    run: Runner,
    show: Callable[[Outcome], None],
    on_folder: Callable[[Path], object] | None = None,
) -> Suite:
    """Run each job into a subfolder of a new folder, and `show` its outcome once that is saved."""
    scenarios = [job.scenario for job in jobs]
    names = list(_unique((scenario.plan.name for scenario in scenarios), " #"))
    subfolders = _unique((slug(scenario.path.stem) for scenario in scenarios), "-")
    with InterruptHandler() as stop:
        suite = Suite(name, claim_folder(out, name, JUNIT_FILE, ""), dict.fromkeys(names, _WAITING))
        if on_folder:
            on_folder(suite.folder)
        for at, (plan, job, subfolder) in enumerate(zip(names, jobs, subfolders, strict=True)):
            suite.outcomes[plan] = _RUNNING
            _save(suite)
            outcome = _aborted(stop.number) if stop.number else attempt(run, job, suite.folder / subfolder)
            suite.outcomes[plan] = outcome
            if why := reason_to_stop(job, outcome):
                suite.outcomes.update(dict.fromkeys(names[at + 1 :], Outcome(NoVerdict.NOT_RUN, f"{why} in {plan}")))
            _save(suite)
            show(outcome)
            if why:
                break
    return suite


def attempt(run: Runner, job: Job, out: Path | None) -> Outcome:
    """Run one plan of many. Whatever goes wrong with it becomes its outcome."""
    try:
        with InterruptHandler() as stop:
            outcome = Outcome.of(run(job, out))
    except InputError as error:
        return Outcome(NoVerdict.REFUSED, str(error), exit_code=2)
    except AbortedError as error:
        return _aborted(error.number)
    except Exception as error:  # noqa: BLE001 - the other plans must not be lost.
        return Outcome(Verdict.ERROR, f"{type(error).__name__}: {error}")
    if stop.number and outcome.status is not Verdict.ABORTED:
        # The signal came too late to change this plan's verdict, but no other may start.
        exit_code = outcome.exit_code if outcome.unsafe else 128 + stop.number
        return replace(outcome, exit_code=exit_code, signal=stop.number)
    return outcome


def reason_to_stop(job: Job, outcome: Outcome) -> str:
    """Say why no plan may follow this one, or nothing if one may."""
    if outcome.signal:
        return f"stopped by {AbortedError(outcome.signal)}"
    untouched = outcome.status is NoVerdict.REFUSED
    confirmed = outcome.result and outcome.result.record.ending.safe_state == "confirmed"
    return "the rig did not confirm its safe state" if job.plant_outlives_run and not (untouched or confirmed) else ""


def _aborted(number: int) -> Outcome:
    reason = f"stopped by {AbortedError(number)} before any setpoint was sent"
    return Outcome(Verdict.ABORTED, reason, 128 + number, signal=number)


def _unique(names: Iterable[str], joint: str) -> Iterator[str]:
    taken = set()
    for name in names:
        numbered = (f"{name}{joint}{count}" for count in itertools.count(2))
        taken.add(free := next(each for each in itertools.chain([name], numbered) if each not in taken))
        yield free


def _save(suite: Suite) -> None:
    with replacing(suite.folder / JUNIT_FILE) as draft:
        draft.write_bytes(suite_junit(suite))
    write_index(suite)
