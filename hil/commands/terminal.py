"""What a run looks like in the terminal."""

import textwrap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress
from rich.table import Column, Table
from rich.text import Text

from hil.common.errors import counted, printable
from hil.common.plan_context import PlanContext
from hil.common.run_files import LOG_FILE
from hil.common.signals import DEAD_BELOW_PU, Floats
from hil.plan import Scenario
from hil.record import Cause, TickRecord
from hil.results.suite import INDEX_FILE, Outcome, Suite
from hil.results.verdict import CheckResult, Result, Verdict, describe_model_check
from hil.run import TickCallback
from hil.run.provenance import PHASOR_NOTE

_STYLES = {Verdict.PASS: "green", Verdict.FAIL: "red", "pass": "green", "fail": "red"}
_LEAST_PERIOD_FOR_BAR_S = 0.01  # Rich takes up to a millisecond to draw, so a faster loop gets plain lines.
_LONGEST_REASON = 110


def progress_bar(console: Console, width: int, *, wanted: bool = True) -> Progress:
    """Return a bar that is drawn only when it is updated. It is disabled where a line cannot be redrawn."""
    # Not `is_terminal`: CI servers force that on for the colours, and their logs cannot redraw a line.
    live = wanted and console.file.isatty() and not console.is_dumb_terminal
    return Progress(
        BarColumn(width),
        "{task.description}",
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not live,
    )


def _progress_line(context: PlanContext, row: TickRecord, missed: int) -> str:
    v_pu, q_kvar = _span(row.v_pu[row.v_pu >= DEAD_BELOW_PU], ".4f"), _span(row.q_kvar, "+.0f")
    return f"{row.tick * context.period_s:6.1f}/{context.duration_s:g} s  v {v_pu} pu  q {q_kvar} kvar  missed {missed}"


def _span(values: Floats, form: str) -> str:
    return f"{np.min(values):{form}}..{np.max(values):{form}}" if len(values) else "-"


@contextmanager
def live_progress(scenario: Scenario) -> Iterator[TickCallback]:
    """The loop only leaves its latest row. A thread draws it, so a slow terminal cannot delay a tick.

    The thread is woken just after a tick, when there is slack. Rich's own timer could fall on the start of one.
    """
    console, context, plan = Console(highlight=False, soft_wrap=True), scenario.context, scenario.plan
    size = f"{counted(len(context.nodes), 'node')}, {counted(len(context.ders), 'DER')}"
    what = f": {context.ticks} ticks of {context.period_s * 1e3:g} ms, {size}, controller {plan.controller.kind}"
    console.print(Text.assemble((plan.name, "bold"), what))
    for note in scenario.notes():
        console.print(Text(f"Note: {note}"))
    bar = progress_bar(console, 12, wanted=context.period_s >= _LEAST_PERIOD_FOR_BAR_S)
    every_s = 2.0 if bar.disable else 0.2
    wake, on_time, shown_at_s = threading.Event(), 0, -every_s
    latest: tuple[TickRecord, int] | None = None  # With the ticks missed so far. Waking to `None` ends the thread.

    def watch(row: TickRecord) -> None:
        nonlocal latest, on_time, shown_at_s
        on_time += row.cause == Cause.NONE
        if (now_s := time.perf_counter()) - shown_at_s >= every_s:
            latest, shown_at_s = (row, row.tick + 1 - on_time), now_s
            wake.set()

    def keep_drawing() -> None:
        task = bar.add_task("", total=context.ticks)
        # The run matters more than a terminal that has gone.
        with suppress(OSError), nullcontext() if bar.disable else bar:
            if not bar.disable:
                console.show_cursor(True)  # Rich hides it, and a killed run would leave it hidden.
            while wake.wait():
                wake.clear()
                if not (shown := latest):
                    return
                line = _progress_line(context, *shown)
                if bar.disable:
                    print(line, flush=True)
                else:
                    bar.update(task, completed=shown[0].tick + 1, description=line, refresh=True)

    thread = threading.Thread(target=keep_drawing, name="progress", daemon=True)
    thread.start()
    try:
        yield watch
    finally:
        latest = None
        wake.set()
        thread.join()


def show_result(result: Result, out: Path | None = None) -> None:
    """`out` is the folder that the user asked for."""
    console, folder = Console(highlight=False), result.record.path.parent
    if unsafe := result.record.ending.unsafe:
        console.print(Text(f"WARNING: {printable(unsafe)}", "bold red"), soft_wrap=True)
    if result.record.rows:
        _show_findings(result, console)
    else:
        console.print(f"No tick ran; safe state {result.record.ending.safe_state}")
    report = Outcome.of(result).report
    saved = Text(f"Report: {report}" if report else f"Saved in {folder}")
    if out and folder != out:
        saved.append(f"\nNote: this run's files are in {folder}; the others in {out} are older, and not of this run")
    console.print(verdict_line(result.verdict, result.reason), saved, sep="\n", soft_wrap=True)


def _show_findings(result: Result, console: Console) -> None:
    if result.checks:
        console.print(_checks_table(result))
    timing, ending = result.timing, result.record.ending
    missed = "simulated time" if timing.mode == "fast" else f"{timing.missed} of {timing.ticks} ticks missed"
    lines = [f"{check.name}: {check.finding.note}" for check in result.checks if _needs_note(check, result)]
    lines += [f"Mean square error {result.mse_pu2:.3g} pu^2; {missed}; safe state {ending.safe_state}"]
    lines += [f"Note: {what} was {outcome}" for what, outcome in ending.granted.items() if outcome != "granted"]
    lines += [f"Note: {PHASOR_NOTE}"] if result.record.header.simulation == "phasor" else []
    lines += [f"Note: {note}" for note in ending.notes]
    lines += [str(result.standing)] if result.standing else []
    lines += [f"Model check {describe_model_check(ending.model_check)}"] if ending.model_check else []
    lines += [f"The plant gave {counted(ending.warnings, 'warning')}; see {LOG_FILE}"] if ending.warnings else []
    console.print(*map(Text, lines), sep="\n", soft_wrap=True)


def show_in_suite(outcome: Outcome) -> None:
    if outcome.result:
        show_result(outcome.result)
    else:
        Console(highlight=False).print(verdict_line(outcome.status, outcome.reason), soft_wrap=True)
    print(flush=True)


def show_suite(suite: Suite) -> None:
    plan, verdict = Column("plan", overflow="fold", max_width=30), Column("verdict", no_wrap=True)
    table = plain_table(plan, verdict, Column("why", overflow="fold"))
    for name, outcome in suite.outcomes.items():
        # Each reason has been printed in full above.
        why = textwrap.shorten(outcome.reason, _LONGEST_REASON, placeholder=" ...")
        table.add_row(Text(name), _styled(outcome.status), Text(why))
    console = Console(highlight=False)
    console.print(table)
    lines = verdict_line(suite.status, suite.tally), Text(f"Report: {suite.folder / INDEX_FILE}")
    console.print(*lines, sep="\n", soft_wrap=True)


def _checks_table(result: Result) -> Table:
    """Limit and margin are in the unit of the measured value. Only names may fold; a number is never cut."""
    numbers = (Column(title, justify="right", no_wrap=True) for title in ("measured", "limit", "margin"))
    status = Column("result", no_wrap=True)
    table = plain_table(Column("check", overflow="fold"), status, *numbers, Column("worst at", overflow="fold"))
    for check in result.checks:
        found = check.finding
        worst = [found.where, "" if found.when_s is None else f"{found.when_s:g} s"]
        margin = "" if found.margin is None else f"{found.margin:+.3g}"
        cells = found.measured, found.allowed, margin, ", ".join(filter(None, worst))
        table.add_row(Text(check.name), _styled(found.status), *map(Text, cells))
    return table


def _needs_note(check: CheckResult, result: Result) -> bool:
    """A note that the verdict's line gives is not printed twice."""
    found = check.finding
    given = str(check) in result.reason and found.note in check.message
    return bool(found.note) and found.status in ("fail", "no-data") and not given


def plain_table(*columns: Column) -> Table:
    return Table(*columns, box=None, pad_edge=False)


def _styled(status: str) -> Text:
    return Text(status, _STYLES.get(status, "yellow"))


def verdict_line(status: str, reason: str) -> Text:
    return Text.assemble((status, f"bold {_STYLES.get(status, 'yellow')}"), f": {reason}")
