"""A controller that needs no model and no tuning. docs/controllers.md has the equations."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from control_core._inputs import Inputs, max_move_kvar, node_weights, require_ders
from control_core.interface import Floats, Observation, Setup
from control_core.settings import check_bounds, setting


@dataclass(frozen=True, kw_only=True)
class AdaptiveSettings:
    """Settings of `Adaptive`. None of them is needed to fit it to a feeder."""

    max_probe_kvar: float | None = setting(None, "Cap on each DER's probe. 0 turns probing off.", ge=0)
    q_cost_pu2: float = setting(0.0, "Mean square error that is worth running every DER at its rating.", ge=0)

    def __post_init__(self) -> None:
        check_bounds(self)


_DEFAULTS = AdaptiveSettings()


class Adaptive:
    """Projected Newton steps on sensitivities that recursive least squares learns as it goes."""

    health_names = ("residual_pu", "excitation", "covariance")

    def __init__(
        self, setup: Setup, settings: AdaptiveSettings = _DEFAULTS, *, learnt: Mapping[str, ArrayLike] | None = None
    ) -> None:
        from control_core._adaptive_draft import Draft

        require_ders(setup)
        self._inputs = Inputs(setup)
        self._d = Draft(setup, settings, node_weights(setup), max_move_kvar(setup), learnt)
        self.health: Floats = self._d.health

    @property
    def sensitivities_pu_per_kvar(self) -> Floats:
        """A copy of the present estimate, shape (n, m)."""
        return np.array(self._d.S)

    def learnt(self) -> dict[str, Floats]:
        """What a later run needs to start warm."""
        return {"sensitivities_pu_per_kvar": np.array(self._d.S), "covariance_pu2_per_kvar2": np.array(self._d.P)}

    def step(self, seen: Observation, /) -> Floats:
        """Return the next setpoints in kvar."""
        i = self._inputs
        i.load(seen)
        i.check_limits()
        return np.array(self._d.step(seen.t_s, i.v_pu, i.q_delivered_kvar, i.q_min_kvar, i.q_max_kvar))
