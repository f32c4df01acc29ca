"""A convex quadratic within bounds, by the projected Newton method of Bertsekas (SIAM J. Control Optim. 20, 1982)."""

from control_core._compiled.algebra import TINY, cholesky, clip, dot, multiply, quadratic, solve
from control_core._compiled.jit import routine, vector_routine
from control_core.interface import Floats

ITERATIONS = 3
BACKTRACKS, BACKTRACK = 8, 0.4
NEAR = 1e-3  # A variable counts as on a bound once this share of its own Newton step would take it there.
# The time of a factorisation grows with the cube of the variables. Beyond this many, conjugate gradients stand in.
MAX_FACTORED, CONJUGATE_STEPS = 300, 15

# Rows of `work`. The Newton direction is to be subtracted, and FREE is 1 for a variable that no bound holds.
WORK_ROWS = 6
DIRECTION, TRIAL, FREE, RESIDUAL, SEARCH, CURVATURE = range(WORK_ROWS)


@vector_routine
def minimise_in_box(
    hessian: Floats, gradient: Floats, low: Floats, high: Floats, step: Floats, work: Floats, factor: Floats
) -> None:
    """Lower g'd + d'Ad / 2 over low <= d <= high from d = 0, and leave d in `step`. The units are the caller's.

    Every iteration descends, so the cap on their number is safe: the next tick goes on from here.
    Only the lower triangle of A is read. `work` is room of shape (WORK_ROWS, m), and `factor` of shape (m, m).
    """
    trial, m = work[TRIAL], len(low)
    for j in range(m):
        step[j] = 0.0
    cost = 0.0
    for _ in range(ITERATIONS):
        _find_direction(hessian, gradient, low, high, step, work, factor)
        length, trial_cost, exact = 1.0, 0.0, True
        for _ in range(BACKTRACKS):
            for j in range(m):
                wanted = step[j] - length * work[DIRECTION, j]
                trial[j] = clip(wanted, low[j], high[j])
                exact &= trial[j] == wanted or not work[FREE, j]
            trial_cost = dot(gradient, trial, m) + quadratic(hessian, trial) / 2
            if trial_cost < cost:
                break
            length, exact = length * BACKTRACK, False
        if not trial_cost < cost:
            return
        cost = trial_cost
        for j in range(m):
            step[j] = trial[j]
        if exact:
            return


@vector_routine
def _find_direction(
    a: Floats, gradient: Floats, low: Floats, high: Floats, step: Floats, work: Floats, factor: Floats
) -> None:
    """inverse(B) (g + Ad), where B is A without the off-diagonal entries of the variables that press on a bound."""
    direction, free, m = work[DIRECTION], work[FREE], len(step)
    multiply(a, step, direction)
    for j in range(m):
        direction[j] = slope = gradient[j] + direction[j]
        nearby = step[j] - NEAR * slope / a[j, j]
        free[j] = nearby > low[j] if slope > 0 else nearby < high[j]
    if m > MAX_FACTORED:
        _solve_roughly(a, work)
        return
    for j in range(m):
        for i in range(j):
            factor[j, i] = a[j, i] * free[i] * free[j]
        factor[j, j] = a[j, j]
    cholesky(factor, 0.0, factor, True)
    solve(factor, direction)


@routine
def _solve_roughly(a: Floats, work: Floats) -> None:
    """x <- about inverse(B) x in the row DIRECTION, by conjugate gradients with the diagonal as preconditioner.

    They find first the directions of most curvature, in which most of the cost lies.
    """
    x, residual, search, curvature, m = work[DIRECTION], work[RESIDUAL], work[SEARCH], work[CURVATURE], len(a)
    for j in range(m):
        residual[j], search[j] = x[j] * work[FREE, j], 0.0
        x[j] = (x[j] - residual[j]) / a[j, j]
    last_size = 1.0
    for _ in range(CONJUGATE_STEPS):
        size = TINY
        for j in range(m):
            size += residual[j] * residual[j] / a[j, j]
        for j in range(m):
            search[j] = residual[j] / a[j, j] + size / last_size * search[j]
        multiply(a, search, curvature)
        length, last_size = size / max(dot(search, curvature, m), TINY), size
        for j in range(m):
            x[j] += length * search[j]
            residual[j] -= length * curvature[j] * work[FREE, j]
