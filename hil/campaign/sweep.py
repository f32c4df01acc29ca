"""Do the runs of a grid that its ledger lacks."""

from collections.abc import Callable

from hil.campaign.ledger import Ledger
from hil.campaign.trials import Crew, Row
from hil.loop import StopRequests


def run_sweep(ledger: Ledger, crew: Crew, stop: StopRequests, show: Callable[[Row], None]) -> None:
    """Raises `AbortedError` on a signal. Every run that was done by then is in the ledger."""
    grid = ledger.grid
    rows = crew.run(grid.trial(number) for number in range(grid.runs) if number not in ledger.rows)
    while True:
        with stop.interruptible():
            row = next(rows, None)
        if row is None:
            return
        ledger.add(row)
        show(row)


def rows_by_variant(ledger: Ledger) -> list[list[Row]]:
    groups: list[list[Row]] = [[] for _ in ledger.grid.variants]
    for number in sorted(ledger.rows):
        groups[number % len(groups)].append(ledger.rows[number])
    return groups
