"""What a sweep looks like in the terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rich.console import Console
from rich.table import Column
from rich.text import Text

from hil.commands.sweep.journal import TABLE_FILE, Journal
from hil.commands.sweep.summary import CONFIDENCE, SweepSummary, VerdictCounts
from hil.commands.sweep.trials import TrialResult
from hil.commands.terminal import plain_table, progress_bar, verdict_line
from hil.common.errors import counted
from hil.common.run_files import REPORT_FILE
from hil.results.html.page import number

_BAR_WIDTH, _MOST_VARIANTS = 20, 12
_LIVE_EVERY_S, _PLAIN_EVERY_S, _MOST_PLAIN_LINES = 0.1, 10.0, 10


@contextmanager
def sweep_progress(
    journal: Journal, now_s: Callable[[], float] = time.perf_counter
) -> Iterator[Callable[[TrialResult], None]]:
    """Show a progress bar on a terminal. A log gets at most one line for each tenth of the sweep."""
    runs, counts = journal.spec.runs, VerdictCounts.of(journal.rows.values())
    resumed = f", of which {counts.runs} are done" if counts.runs else ""
    print(f"{journal.spec.name}: {counted(runs, 'run')}{resumed}, in {journal.folder}", flush=True)
    bar = progress_bar(Console(), _BAR_WIDTH)  # A thread that redrew it would delay the ticks of a run on a rig.
    task = bar.add_task("", total=runs, completed=counts.runs)
    started_s, done_before = shown_s, shown_runs = now_s(), counts.runs

    def show(row: TrialResult) -> None:
        nonlocal shown_s, shown_runs
        counts.verdicts[row.verdict] += 1
        done, quiet_s = counts.runs, now_s() - shown_s
        plain_due = quiet_s >= _PLAIN_EVERY_S and done - shown_runs > runs / _MOST_PLAIN_LINES
        if plain_due if bar.disable else quiet_s >= _LIVE_EVERY_S:
            shown_s, shown_runs = now_s(), done
            left = timedelta(seconds=round((shown_s - started_s) / (done - done_before) * (runs - done)))
            line = f"{done}/{runs} runs: {counts.listed}; about {left} left"
            with suppress(OSError):  # The sweep matters more than a terminal that has gone.
                if bar.disable:
                    print(line, flush=True)
                else:
                    bar.update(task, completed=done, description=line, refresh=True)

    bar.start()
    try:
        yield show
    finally:
        with suppress(OSError):
            bar.live.stop()


def show_summary(journal: Journal, summary: SweepSummary) -> None:
    console, variants = Console(highlight=False), summary.weakest(_MOST_VARIANTS)
    titles = "passed", f"{100 * CONFIDENCE:g} % interval", "median mse_pu2"
    numbers = (Column(title, justify="right", no_wrap=True) for title in titles)
    table = plain_table(Column("variant", overflow="fold"), *numbers)
    for each in variants:
        passed = f"{each.counts.passed} of {each.counts.runs}"
        table.add_row(Text(each.name or "the plan"), passed, each.counts.span, number(each.median_mse_pu2, 3))
    hidden = len(summary.variants) - len(variants)
    lines = (
        hidden and f"... and {hidden} variants that passed at least as often, or have not run",
        summary.caution and f"Note: {summary.caution}",
        summary.worst and f"Worst run: {journal.spec.command(summary.worst[0].number)}",
        *(f"Run {row.number} has no verdict: {row.reason}" for row in summary.invalid[:1]),
    )
    status = verdict_line(summary.status, str(summary.counts))
    files = Text(f"Table: {journal.folder / TABLE_FILE}\nReport: {journal.folder / REPORT_FILE}")
    console.print(table)
    console.print(*(Text(str(line)) for line in lines if line), status, files, sep="\n", soft_wrap=True)
