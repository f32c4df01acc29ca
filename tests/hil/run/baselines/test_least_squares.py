import numpy as np
import pytest
from scipy.optimize import lsq_linear

from hil.run.baselines.least_squares import bounded_least_squares


def problem(rng, rows, columns):
    """Columns that are much alike, as those of neighbouring DERs are, and ranges that need not hold zero."""
    matrix = rng.normal(size=(rows, 1)) + 10 ** rng.uniform(-3, 0) * rng.normal(size=(rows, columns))
    low = rng.normal(-0.5, 1, columns)
    return matrix, 10 ** rng.uniform(-1, 1) * rng.normal(size=rows), low, low + rng.uniform(0.01, 3, columns)


@pytest.mark.parametrize("columns", [1, 2, 9, 30])
def test_the_solution_is_scipys(columns):
    rng = np.random.default_rng(columns)
    for _ in range(30):
        matrix, target, low, high = problem(rng, columns + 3, columns)
        expected = lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-15, max_iter=1000).x
        assert bounded_least_squares(matrix, target, low, high) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("rows", [1, 3, 12])
def test_with_two_ders_on_a_bus_or_more_ders_than_nodes_no_move_within_the_bounds_lowers_the_cost(rows):
    rng = np.random.default_rng(rows)
    for _ in range(50):
        matrix, target, low, high = problem(rng, rows, 8)
        matrix[:, 1], matrix[:, 5] = matrix[:, 0], matrix[:, 4]
        x = bounded_least_squares(matrix, target, low, high)
        assert ((low <= x) & (x <= high)).all()
        assert (x - matrix.T @ (matrix @ x - target)).clip(low, high) == pytest.approx(x, abs=1e-8)
