"""`hil sweep` and `hil margin`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from hil.commands import options
from hil.common.interrupts import InterruptHandler

if TYPE_CHECKING:
    from hil.commands.sweep.margin import Search


def sweep(
    plan: options.PlanName,
    seeds: options.Seeds = 10,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Run with each of these values. Repeatable.")
    ] = None,
    jobs: options.Jobs = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save here, or resume the sweep that is here. [default: runs/...]")
    ] = None,
    rig: options.OptionalRig = None,
    scheduler: options.Scheduler = None,
    seed: options.FirstSeed = None,
    assignments: options.Assignments = None,
) -> None:
    """Run a plan over many seeds and any of its keys.

    Exits with the highest of the runs' codes: 0 if all pass, 1 for a FAIL, 3 for an INVALID or ERROR.
    """
    from hil.commands.sweep.executors import check_executor_options, open_executor
    from hil.commands.sweep.journal import Journal, open_journal, run_sweep
    from hil.commands.sweep.page import write_sweep_page
    from hil.commands.sweep.spec import make_spec, parse_varied
    from hil.commands.sweep.summary import summarise
    from hil.commands.sweep.terminal import show_summary, sweep_progress

    def resuming(folder: Path) -> str:
        given: list[tuple[str, object]] = [("--seeds", seeds), ("--seed", seed)]
        given += [*(("--vary", each) for each in vary or []), *(("--set", each) for each in assignments or [])]
        given += [("--jobs", jobs), ("--rig", rig), ("--scheduler", scheduler), ("--out", folder)]
        words = (word for option in given if option[1] is not None for word in option)
        return options.command_line("sweep", plan, *words)

    def conclude(journal: Journal) -> None:
        write_sweep_page(journal, summary := summarise(journal))
        if journal.rows:
            show_summary(journal, summary)
        if len(journal.rows) < journal.spec.runs:
            print(f"To resume: {resuming(journal.folder)}", file=sys.stderr)

    check_executor_options(jobs=jobs, rig=rig, scheduler=scheduler)
    spec = make_spec(plan, rig, options.changes_from(assignments, seed), parse_varied(vary or []), seeds)
    allowed = spec.jobs_allowed(jobs, scheduler)
    with InterruptHandler() as stop, open_journal(spec, out) as journal:
        try:
            with sweep_progress(journal) as show, ExitStack() as stack:
                with stop.interruptible():
                    opening = open_executor(jobs=allowed, rig=rig, folder=journal.folder / "runs", scheduler=scheduler)
                    executor = stack.enter_context(opening)
                run_sweep(journal, executor, stop, show)
        except BaseException:
            # A full disk or a closed terminal must not hide the cause, which may be a rig that is not safe.
            with suppress(OSError):
                conclude(journal)
            raise
        conclude(journal)
    raise Exit(max(row.verdict.exit_code for row in journal.rows.values()))


def margin(
    plan: options.PlanName,
    key: Annotated[str, Option("--key", metavar="KEY", help="The key to search along, as in link.delay_s.")],
    start: Annotated[str, Option("--from", metavar="A", help="The start of the range, where the plan should pass.")],
    end: Annotated[str, Option("--to", metavar="B", help="The end of the range, above or below A.")],
    seeds: options.Seeds = 5,
    seed: options.FirstSeed = None,
    tolerance: Annotated[
        float | None, Option(metavar="X", help="The bracket's width. [default: a hundredth of the range]")
    ] = None,
    assignments: options.Assignments = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
) -> None:
    """Find the value of a key at which a plan stops passing.

    Exits with 0 for a bracket or if every value passes, 1 if A fails, and 3 if an INVALID or ERROR run decided.
    """
    from hil.commands.sweep.executors import check_executor_options, open_executor
    from hil.commands.sweep.margin import MARGIN_FILE, plan_search, run_search, search_summary
    from hil.commands.sweep.summary import VerdictCounts
    from hil.common.output import claim_folder, replacing
    from hil.plan.overrides import parse_value
    from hil.results.summary import to_json

    check_executor_options(jobs=jobs, rig=None, scheduler=scheduler)
    ends = parse_value(start), parse_value(end)
    search = plan_search(plan, options.changes_from(assignments, seed), key, ends, seeds, tolerance)
    jobs = search.spec.jobs_allowed(jobs, scheduler)
    with InterruptHandler() as stop:
        folder = claim_folder(out, f"margin {search.spec.name}", MARGIN_FILE, to_json(search_summary(search)))
        print(f"{search.spec.name}: {key} from {start} to {end}; in {folder}", flush=True)
        with open_executor(jobs=jobs, rig=None, folder=folder, scheduler=scheduler) as executor:
            searches = stop.interrupting(run_search(search, executor))
            try:
                for search in searches:
                    with replacing(folder / MARGIN_FILE) as draft:
                        draft.write_text(to_json(search_summary(search)), encoding="utf-8")
                    point = search.tried[-1]
                    print(f"  {key} = {point.value}: {VerdictCounts.of(point.rows).listed}", flush=True)
            finally:
                print(*conclusions(search), sep="\n", flush=True)
    raise Exit(search.exit_code)


def conclusions(search: "Search") -> Iterator[str]:
    passed, failed, run = search.last_pass, search.first_fail, search.first_failed_run
    lead = {"bracket": "Bracket", "unfinished": "Unfinished"}.get(search.outcome, "No bracket")
    if passed and failed:
        yield f"{lead}: {search.key} passes at {passed.value}, and not at {failed.value}."
    elif passed:
        yield f"{lead}: {search.key} passes at every value tried, as far as {passed.value}."
    elif failed:
        yield f"{lead}: the plan does not pass even at the start of the range, {search.key} = {failed.value}."
    else:
        yield f"{lead}: no value was tried with all its seeds."
    if failed and run:
        yield f"Seed {run.seed} at {failed.value}: {run.verdict}: {run.reason}"
        if run.verdict != "FAIL":
            yield f"An {run.verdict} run decided this, so it may not be the controller's limit."
        yield f"Repeat it: {search.command(failed, run)}"
    if passed:
        seeds = search.spec.seeds
        which = f"seeds {seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else f"seed {seeds[0]}"
        yield f"This holds for {which}, and assumes that the plan also passes between the values that passed."
