"""The paper's controller in vectorised NumPy: the compiled one's rival in speed and its check in tests.

It takes the same short cuts (running Gram matrices, Cholesky tests) and the same random numbers, so both
give the same setpoints up to rounding.
"""

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf, dpotrs

from control_core import ControllerError, Observation, PaperSettings, Setup
from control_core._inputs import max_move_kvar, node_weights
from control_core.interface import Floats


class _Window:
    def __init__(self, ticks: int, m: int, threshold: float) -> None:
        self.vectors = np.zeros((ticks, m))
        self.floor = threshold * np.eye(m)

    def put(self, k: int, vector: Floats) -> None:
        self.vectors[k % len(self.vectors)] = vector

    def excites(self, k: int, vector: Floats) -> bool:
        self.put(k, vector)
        return _positive_definite(self.vectors.T @ self.vectors - self.floor)


def _positive_definite(matrix: Floats) -> bool:
    # LAPACK's own status is several times cheaper than catching the exception of `np.linalg.cholesky`.
    return bool(dpotrf(matrix.T, overwrite_a=True, clean=False)[1] == 0)


class NumpyPaper:
    """The twin of `control_core.Paper`."""

    def __init__(self, setup: Setup, settings: PaperSettings) -> None:
        n, m = setup.n, setup.m
        self.setup, self.settings = setup, settings
        self.weights, self.max_move_kvar = node_weights(setup), max_move_kvar(setup)
        self.rng = np.random.default_rng(setup.seed)
        self.draws = np.zeros(3 * m + 1 + (n if settings.c else 0))
        self.identity = np.eye(m)
        self.estimate: Floats = np.eye(m, n)  # S transposed.
        self.outer = np.zeros((m, n))
        self.gram: Floats = self.estimate @ self.estimate.T
        self.covariance: Floats = settings.initial_covariance * self.identity
        self.errors = _Window(settings.window_ticks or 2 * m, m, settings.error_threshold_pu2)
        self.increments = _Window(settings.window_ticks or 2 * m, m, settings.increment_threshold_pu2)
        self.last_v_pu: Floats = np.full(n, np.nan)
        self.q_kvar: Floats = np.zeros(m)
        self.increment: Floats = np.zeros(m)
        self.health = np.zeros(5)
        self.k = 0

    def step(self, seen: Observation, /) -> Floats:
        p, m = self.settings, len(self.q_kvar)
        self.k += 1
        self.rng.random(out=self.draws)
        residual_pu = self._learn(seen.v_pu - self.last_v_pu)
        self.last_v_pu = seen.v_pu.copy()

        read = np.isfinite(seen.v_pu)
        error = np.where(read, self.weights * (self.setup.v_target_pu - seen.v_pu), 0.0)
        gradient = self.estimate @ error
        covariance = self.covariance.trace()
        if not np.isfinite(covariance + gradient @ gradient):
            raise ControllerError("the numbers stopped being finite")
        m1_acts = p.c != 0 and not self.errors.excites(self.k, gradient)
        if m1_acts:
            gradient = self.estimate @ (error * (1 - p.c * p.a1 * self.draws[3 * m + 1 :]))

        def limited(q_kvar: Floats) -> Floats:
            return np.asarray(np.minimum(np.maximum(q_kvar, seen.q_min_kvar), seen.q_max_kvar))

        gain_kvar = p.step_size_at(self.k) * p.base_kva
        low, high = limited(self.q_kvar - self.max_move_kvar), limited(self.q_kvar + self.max_move_kvar)
        start = limited(self.q_kvar)
        kept = 1 - p.a2 * self.draws[: 2 * m]
        down, up = (low - start) * kept[:m], (high - start) * kept[m:]
        q_kvar = limited(start + np.minimum(np.maximum(gain_kvar * gradient, down), up))
        self.increment = (q_kvar - self.q_kvar) / p.base_kva

        exciting, reach_kvar = self.increments.excites(self.k, self.increment), 0.0
        if not exciting and (direction := self._null_direction()) is not None and read.any():
            moves = direction != 0
            room = np.maximum(np.minimum(q_kvar - low, high - q_kvar), 0)
            reach_kvar = min(gain_kvar * p.null_probe_pu, (room[moves] / np.abs(direction[moves])).min())
            q_kvar = limited(q_kvar + reach_kvar * (2 * self.draws[3 * m] - 1) * direction)
            self.increment = (q_kvar - self.q_kvar) / p.base_kva
            self.increments.put(self.k, self.increment)

        self.health[:] = residual_pu, exciting, covariance, m1_acts, reach_kvar > 0
        self.q_kvar = q_kvar
        return q_kvar.copy()

    def _learn(self, difference: Floats) -> float:
        known = np.isfinite(difference)
        if not (count := np.count_nonzero(known)):
            return 0.0
        forgetting = self.settings.forgetting
        spread = self.covariance @ self.increment
        scale = 1 / (forgetting + spread @ self.increment)
        self.covariance = (self.covariance - spread[:, None] * spread * scale) / forgetting
        gain = spread * scale
        residual = np.where(known, difference - self.increment @ self.estimate, 0.0)
        squares = residual @ residual
        half = (self.estimate @ residual + squares / 2 * gain)[:, None] * gain
        self.gram += half + half.T
        self._add_outer(gain, residual)
        return float((squares / count) ** 0.5)

    def _add_outer(self, gain: Floats, residual: Floats) -> None:
        self.estimate += np.multiply(gain[:, None], residual, out=self.outer)

    def _null_direction(self) -> Floats | None:
        m = len(self.gram)
        threshold = max(self.settings.null_tolerance**2 * self.gram.trace(), 1e-200)
        shift = threshold * self.identity
        if _positive_definite(self.gram - shift):
            return None
        factor, _ = dpotrf(self.gram + shift)
        direction: Floats = 2 * self.draws[2 * m : 3 * m] - 1
        for _ in range(3):
            direction = threshold * dpotrs(factor, direction)[0]
        direction /= np.sqrt(direction @ direction)
        return direction if direction @ self.gram @ direction <= threshold else None


class BlasPaper(NumpyPaper):
    """A harder rival: NumPy has no rank-one update in place, so this one calls BLAS for it."""

    def _add_outer(self, gain: Floats, residual: Floats) -> None:
        dger(1.0, residual, gain, a=self.estimate.T, overwrite_a=True)
