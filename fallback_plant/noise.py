"""Gaussian noise that depends on the seed and the tick alone."""

import numpy as np
from numpy.typing import NDArray

LOAD_STREAM = 0
METER_STREAM = 1
# Enough to hide the cost of seeding, and too few to make one tick noticeably late.
_DRAWS_PER_BLOCK = 16_384


class Noise:
    """`width` independent draws for each tick, in any order of ticks."""

    def __init__(self, seed: int, stream: int, width: int, mean: float, deviation: float) -> None:
        self._entropy = (seed, stream)
        self._mean, self._deviation = mean, deviation
        self._draws: NDArray[np.float64] = np.empty((max(1, _DRAWS_PER_BLOCK // max(1, width)), width))
        self._block: int | None = None

    def at(self, tick: int) -> NDArray[np.float64]:
        block, row = divmod(tick, len(self._draws))
        if block != self._block:
            generator = np.random.default_rng(np.random.SeedSequence([*self._entropy, block]))
            self._draws = generator.normal(self._mean, self._deviation, self._draws.shape)
            self._block = block
        draws: NDArray[np.float64] = self._draws[row]
        return draws
