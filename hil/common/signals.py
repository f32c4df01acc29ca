"""The harness's names for what a plant measures and accepts, and the choice of names by pattern.

A signal is `quantity` or `quantity:owner`, as in `load_scale` and `v_pu:49.1`. The software plant offers
these very names; a rig file maps them to the rig's own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

VOLTAGE = "v_pu"
SETPOINT = "q_kvar"
DELIVERED = "q_delivered_kvar"

# Only a plan that asks for these has them; see `OptionalSignals`.
POWER_LIMIT = "p_limit_kw"
DELIVERED_POWER = "p_delivered_kw"
CURRENT = "i_a"
LOSSES = "losses_kw"
WHOLE_FEEDER = "feeder"  # The owner of the losses.

# Inputs: every event and profile comes down to one of these numbers changing over time.
LOAD_SCALE = "load_scale"
SOURCE = "source_pu"
CLOSED = "closed"
ONLINE = "online"
ACTIVE_POWER = "p_kw"

# The input that lets a controller on the rig act. No event changes it.
ENABLE = "controller_enable"

# Below this a node counts as de-energised rather than as badly regulated.
DEAD_BELOW_PU = 0.1


@dataclass(frozen=True)
class OptionalSignals:
    """What a plan adds to voltages and reactive powers: its curtailable DERs, its lines, and the feeder's losses."""

    curtailable: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()
    losses: bool = False

    @property
    def owners(self) -> dict[str, tuple[str, ...]]:
        """What each quantity is read for, in the order in which a plant reports them."""
        return {DELIVERED_POWER: self.curtailable, CURRENT: self.lines, LOSSES: (WHOLE_FEEDER,) * self.losses}

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(name for quantity, owners in self.owners.items() for name in signals(quantity, owners))

    @property
    def writes(self) -> tuple[str, ...]:
        return signals(POWER_LIMIT, self.curtailable)


NO_VALUES: Floats = np.empty(0)  # Stands for the optional signals that a plan does not have.


def signal(quantity: str, owner: str) -> str:
    return f"{quantity}:{owner}"


def signals(quantity: str, owners: Iterable[str]) -> tuple[str, ...]:
    return tuple(signal(quantity, owner) for owner in owners)


def bus_of(node: str) -> str:
    return node.partition(".")[0]


def line_name(typed: str) -> str:
    """Return the plant's name for a line that was typed as "L115" or "Line.L115"."""
    return typed.lower().removeprefix("line.")


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def select(names: Sequence[str], patterns: Iterable[str]) -> list[int]:
    """Return the positions of the names that any pattern picks, in order.

    A pattern is a name, a bus (standing for all its nodes), or either with the wildcards `*` and `?`.
    Letter case does not count.
    """
    exact = {pattern.casefold() for pattern in patterns}
    if "*" in exact:  # The default of every check, which reads a record several times.
        return list(range(len(names)))
    # Brackets occur in real bus names, so they are no wildcard here.
    wild = [pattern.replace("[", "[[]") for pattern in exact if is_pattern(pattern)]

    def picked(name: str) -> bool:
        return name in exact or any(fnmatchcase(name, pattern) for pattern in wild)

    folded = (name.casefold() for name in names)
    return [at for at, name in enumerate(folded) if picked(name) or picked(bus_of(name))]
