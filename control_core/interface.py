"""What every controller is given, and what it gives back.

Positive reactive power is injection. There are `n` measured nodes and `m` DERs.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class ControllerError(Exception):
    """The controller cannot go on, and says why."""


@dataclass(frozen=True)
class Setup:
    """What a controller may know before its first step.

    Attributes:
        v_target_pu: Voltage to hold at each node, shape (n,).
        q_min_kvar: Each DER's rated lower limit, shape (m,); never above zero.
        q_max_kvar: Each DER's rated upper limit, shape (m,); never below zero.
        period_s: Time between steps.
        seed: Seed of the controller's own random numbers.
        weights: Weight of each node's squared error, shape (n,). `None` weighs all alike.
        ramp_kvar_per_s: Fastest change of each setpoint, shape (m,). `None` or infinity sets no limit.
        kva: Each DER's nameplate apparent power, shape (m,). `None` or NaN where it is not known.
        der_nodes: For each DER, the positions in `v_pu` of the measured nodes at its terminals.
        nodes: Names of the nodes, if they have any.
        ders: Names of the DERs, if they have any.
    """

    v_target_pu: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    period_s: float = 0.1
    seed: int = 0
    weights: Floats | None = None
    ramp_kvar_per_s: Floats | None = None
    kva: Floats | None = None
    der_nodes: tuple[tuple[int, ...], ...] = ()
    nodes: tuple[str, ...] = ()
    ders: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Observation:
    """What a controller sees in one tick. The arrays may be read-only, and are valid for that tick alone.

    Attributes:
        t_s: Time since the run began. It jumps when ticks were skipped.
        v_pu: Voltage magnitudes, shape (n,); NaN where a reading is missing.
        q_delivered_kvar: Reactive power in force when `v_pu` was measured, shape (m,); NaN where unreported.
        q_min_kvar: Lower limits of the next setpoints, shape (m,).
        q_max_kvar: Upper limits of the next setpoints, shape (m,).
    """

    t_s: float
    v_pu: Floats
    q_delivered_kvar: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats


class Controller(Protocol):
    """A controller is built from a `Setup` and then stepped once a tick.

    It may also have an attribute `health`, a float array that each step refreshes in place, with
    `health_names` naming its entries; the harness records them.
    """

    def step(self, seen: Observation, /) -> Floats:
        """Return the next setpoints in kvar, shape (m,)."""
        ...
