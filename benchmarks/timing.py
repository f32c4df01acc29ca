"""Time rivals in turns, so that a busy or throttled machine slows them all alike."""

from collections.abc import Callable, Mapping
from statistics import median, quantiles
from time import perf_counter_ns
from typing import NamedTuple


class Ratio(NamedTuple):
    """The median of the rounds' ratios, and their quartiles."""

    median: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.median:.2f} (quartiles {self.low:.2f} to {self.high:.2f})"


def side_by_side(rivals: Mapping[str, Callable[[], object]], rounds: int = 21) -> dict[str, list[float]]:
    """Call each rival once a round, and return the seconds that each call took.

    One untimed round warms them up, and the order is reversed every round.
    """
    for run in rivals.values():
        run()
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    order = list(rivals)
    for _ in range(rounds):
        for name in order:
            start_ns = perf_counter_ns()
            rivals[name]()
            seconds[name].append((perf_counter_ns() - start_ns) / 1e9)
        order.reverse()
    return seconds


def ratio(numerators: list[float], denominators: list[float]) -> Ratio:
    """Compare two rivals' times round by round."""
    ratios = [a / b for a, b in zip(numerators, denominators, strict=True)]
    low, _, high = quantiles(ratios, n=4)
    return Ratio(median(ratios), low, high)
