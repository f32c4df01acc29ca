"""Linear least squares within bounds, by an active-set method.

`scipy.optimize.lsq_linear` gives the same solution, but importing it takes longer than all the ticks of a short run.
"""

import math

import numpy as np

from hil.common.signals import Floats, Mask


def bounded_least_squares(matrix: Floats, target: Floats, low: Floats, high: Floats) -> Floats:
    """Return the x from `low` to `high` for which `matrix @ x` is nearest to `target`. Each range must have a width."""
    x: Floats = np.zeros(len(low))
    held = np.zeros(len(low), dtype=np.bool_)
    # Holding every variable that leaves its range, all at once, usually finds the active bounds in a few passes.
    while True:
        wanted = _best_with(held, x, matrix, target)
        x = wanted.clip(low, high)
        if not (outside := (wanted < low) | (wanted > high)).any():
            break
        held |= outside
    # Then release one at a time, for as long as that lowers the cost.
    cost = math.inf
    while True:
        residual = matrix @ x - target
        before, cost = cost, float(residual @ residual)
        inward_descent = held * np.where(x == low, -1, 1) * (matrix.T @ residual)
        if not (cost < before and inward_descent.max() > 0):
            return x
        held[inward_descent.argmax()] = False
        while (outside := ((wanted := _best_with(held, x, matrix, target)) < low) | (wanted > high)).any():
            # Go as far as the first bound on the way, and hold that variable there.
            bounds = wanted.clip(low, high)
            shares = np.divide(bounds - x, wanted - x, out=np.full(len(x), math.inf), where=outside)
            first = shares.argmin()
            x = (x + shares[first] * (wanted - x)).clip(low, high)
            x[first], held[first] = bounds[first], True
        x = wanted


def _best_with(held: Mask, x: Floats, matrix: Floats, target: Floats) -> Floats:
    """Return the solution without bounds in which the `held` variables keep their values."""
    best = x.copy()
    best[~held] = np.linalg.lstsq(matrix[:, ~held], target - matrix @ (x * held), rcond=-1)[0]
    return best
