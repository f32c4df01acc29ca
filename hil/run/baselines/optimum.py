"""The best setpoints for a noise-free feeder, by Gauss-Newton steps within the limits."""

import numpy as np

from fallback_plant import Plant, SolveError
from hil.common.signals import DEAD_BELOW_PU, Floats
from hil.run.baselines.least_squares import bounded_least_squares

_MAX_STEPS = 30
_MAX_HALVINGS = 8
# After a step that moves no voltage by more than this, what remains is a few hundredths of it.
_SETTLED_PU = 1e-4
# How far the feeder may drift before it is linearised again, which costs three solves for each DER.
_DRIFT_PU, _DRIFT_IF_LARGE_PU, _LARGE = 0.004, 0.03, 100_000


class Optimiser:
    """Follows the optimum as the plant's inputs change. Call `forget` when its topology does."""

    def __init__(self, plant: Plant, measured: list[int], v_target_pu: Floats, weights: Floats, ders: int) -> None:
        self._plant, self._measured = plant, measured
        self._v_target_pu, self._root_weights = v_target_pu, np.sqrt(weights)
        self._drift_pu = _DRIFT_IF_LARGE_PU if len(measured) * ders > _LARGE else _DRIFT_PU
        self._q_kvar: Floats = np.zeros(ders)
        self._linear: tuple[Floats, Floats, Floats] | None = None

    def forget(self) -> None:
        self._linear = None

    def sensitivities(self, q_kvar: Floats) -> Floats:
        """Return the true sensitivities at these powers, or at a point close by."""
        return self._linearised(q_kvar, self._voltages(q_kvar))

    def best(self, q_min_kvar: Floats, q_max_kvar: Floats) -> Floats:
        q_kvar = self._q_kvar.clip(q_min_kvar, q_max_kvar)
        v_pu = self._voltages(q_kvar)
        for _ in range(_MAX_STEPS if len(q_kvar) else 0):
            matrix = self._linearised(q_kvar, v_pu)
            weighted = matrix * self._root_weights[:, None]
            step_kvar = _bounded_step(weighted, self._error(v_pu), q_min_kvar - q_kvar, q_max_kvar - q_kvar)
            before_kvar = q_kvar
            q_kvar, v_pu = self._descend(q_kvar, v_pu, step_kvar)
            if np.abs(matrix @ (q_kvar - before_kvar)).max() < _SETTLED_PU:
                break
        self._q_kvar = q_kvar
        return q_kvar

    def _descend(self, q_kvar: Floats, v_pu: Floats, step_kvar: Floats) -> tuple[Floats, Floats]:
        """Take the longest half, quarter, ... of the step that the real feeder rewards."""
        for halvings in range(_MAX_HALVINGS):
            tried_kvar = q_kvar + step_kvar / 2**halvings
            try:
                tried_pu = self._voltages(tried_kvar)
            except SolveError:
                continue
            if np.linalg.norm(self._error(tried_pu)) <= np.linalg.norm(self._error(v_pu)):
                return tried_kvar, tried_pu
        return q_kvar, v_pu

    def _linearised(self, q_kvar: Floats, v_pu: Floats) -> Floats:
        if self._linear:
            matrix, then_kvar, then_pu = self._linear
            if np.abs(matrix @ (q_kvar - then_kvar)).max() + np.abs(v_pu - then_pu).max() < self._drift_pu:
                return matrix
        matrix = self._plant.sensitivities(q_kvar)[self._measured]
        self._linear = matrix, q_kvar, v_pu
        return matrix

    def _voltages(self, q_kvar: Floats) -> Floats:
        return self._plant.solve(q_kvar)[self._measured]

    def _error(self, v_pu: Floats) -> Floats:
        return np.where(v_pu < DEAD_BELOW_PU, 0.0, (self._v_target_pu - v_pu) * self._root_weights)


def _bounded_step(matrix: Floats, error: Floats, low_kvar: Floats, high_kvar: Floats) -> Floats:
    sizes = np.linalg.norm(matrix, axis=0)
    free = (low_kvar < high_kvar) & (sizes > 0)
    step_kvar = np.zeros(len(sizes))
    if free.any():
        # In units of each DER's effect, and cut down to a square problem with the same solution.
        square = np.asarray(np.linalg.qr(np.column_stack((matrix[:, free] / sizes[free], error)), mode="r"))
        bounds = low_kvar[free] * sizes[free], high_kvar[free] * sizes[free]
        step_kvar[free] = bounded_least_squares(square[:, :-1], square[:, -1], *bounds) / sizes[free]
    return step_kvar.clip(low_kvar, high_kvar)
