"""Whose fault a missed tick was."""

from hil.record import Cause


def culprit(
    *, period_us: float, host_us: float, link_us: float, plant_us: float, step_us: float, best_link_us: float
) -> Cause:
    """Lay a miss to whoever took the largest part of the tick.

    The controller comes into question only if its step would have overrun on a punctual host with the link at its
    best. Otherwise a slow but sufficient controller would fail for every hiccup of the others.
    """
    parts = {Cause.HOST: host_us, Cause.LINK: link_us - plant_us, Cause.PLANT: plant_us}
    if step_us > max(period_us - best_link_us, best_link_us):
        return Cause.CONTROLLER
    return max(parts, key=parts.__getitem__)
