"""The routines that the kernels share, against NumPy's and SciPy's batch solutions."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from control_core._compiled import least_squares as rls
from control_core._compiled.algebra import cholesky, factor_columns, solve
from control_core._compiled.jit import compile_for
from control_core._compiled.projected_newton import MAX_FACTORED, WORK_ROWS, minimise_in_box

NOISE_PU2 = 1e-6


def kernel(function):
    return lambda *arguments: compile_for(function, *arguments)(*arguments)


@kernel
def learn(estimate, covariance, gram, v_pu, change_kvar, weights, nodes, ders, alpha):
    """A kernel with nothing of the adaptive controller's state."""
    baseline, valid, predicted, probed, r, wr = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4], nodes[5]
    x, cross, gain, overlap, gradient = ders[0], ders[1], ders[2], ders[3], ders[4]
    rls.update_regressor(x, change_kvar)
    rls.predict(estimate, x, x, predicted, probed)
    rls.innovate(v_pu, valid, baseline, predicted, r)
    rls.update_covariance(covariance, cross, 1 / (NOISE_PU2 + rls.prediction_variance(covariance, x, cross)), gain)
    rls.low_pass(baseline, x, predicted, r, alpha)
    square = 0.0
    for i in range(len(r)):
        wr[i] = weights[i] * r[i]
        square += wr[i] * r[i]
    rls.update_estimate(estimate, gain, r, wr, wr, overlap, gradient)
    rls.update_gram(gram, gain, overlap, square)


@kernel
def forget(covariance, gram, rating_kvar, scale):
    rls.forget(covariance, gram, rating_kvar, NOISE_PU2, 0.5, 0.0, scale)


@kernel
def factor_and_solve(a, shift, lower, x):
    positive = cholesky(a, shift, lower, False)
    if positive:
        solve(lower, x)
    return positive


@kernel
def factor_some(a, first, stop):
    return factor_columns(a, 0.0, a, False, first, stop)


@kernel
def minimise(a, gradient, low, high, step, work, factor):
    minimise_in_box(a, gradient, low, high, step, work, factor)


def test_the_recursion_gives_the_batch_estimate_of_the_filtered_signals():
    rng, n, m, alpha, prior = np.random.default_rng(0), 7, 5, 0.3, 1e-8
    s, weights = rng.uniform(0, 1e-4, (n, m)), rng.dirichlet(np.ones(n))
    q = rng.normal(0, 50, (60, m))
    v = 1 + q @ s.T + rng.normal(0, 1e-3, (60, n))
    estimate, covariance, gram = np.zeros((m, n)), prior * np.eye(m), np.zeros((m, m))
    nodes, ders = np.ones((6, n)), np.zeros((5, m))
    nodes[1, 2], v[:, 2] = 0, np.nan
    smooth_q, smooth_v, x, y = np.zeros(m), np.ones(n), [], []
    for v_pu, q_kvar, change_kvar in zip(v, q, np.diff(q, axis=0, prepend=0), strict=True):
        learn(estimate, covariance, gram, v_pu, change_kvar, weights, nodes, ders, alpha)
        x.append(q_kvar - smooth_q)
        y.append(v_pu - smooth_v)
        smooth_q, smooth_v = smooth_q + alpha * x[-1], smooth_v + alpha * y[-1]
    x, y = np.array(x), np.nan_to_num(y)
    batch_covariance = np.linalg.inv(np.eye(m) / prior + x.T @ x / NOISE_PU2)
    batch = batch_covariance @ x.T @ y / NOISE_PU2
    np.testing.assert_allclose(covariance, batch_covariance, rtol=1e-8)
    np.testing.assert_allclose(estimate, batch, rtol=1e-8)
    np.testing.assert_allclose(gram, batch * weights @ batch.T, rtol=1e-8)


def test_forgetting_stops_once_the_variance_reaches_the_effect():
    covariance, gram = 1e-12 * np.eye(2), np.diag([1e-8, 0])
    for _ in range(100):
        forget(covariance, gram, np.array([100.0, 100.0]), np.zeros(2))
    bound = np.array([1e-8, NOISE_PU2 / 100**2])
    assert ((bound <= covariance.diagonal()) & (covariance.diagonal() < 2 * bound)).all()


@pytest.mark.parametrize("m", [1, 4, 11])
def test_cholesky_solves_and_tells_a_matrix_that_is_not_positive_definite(m):
    rng = np.random.default_rng(m)
    root, b, lower = rng.normal(size=(m + 2, m)), rng.normal(size=m), np.zeros((m, m))
    a, x = root.T @ root, b.copy()
    least = np.linalg.eigvalsh(a)[0]
    assert factor_and_solve(a, -0.9 * least, lower, x)
    np.testing.assert_allclose(x, np.linalg.solve(a - 0.9 * least * np.eye(m), b))
    assert not factor_and_solve(a, -1.1 * least, lower, x)


def test_a_factor_can_be_found_a_few_columns_at_a_time():
    root = np.random.default_rng(0).normal(size=(30, 23))
    a = np.tril(root.T @ root)
    for first in range(0, 23, 5):
        assert factor_some(a, first, min(first + 5, 23))
    np.testing.assert_allclose(a, np.linalg.cholesky(root.T @ root), atol=1e-12)


@pytest.mark.parametrize(("seed", "m"), [*((seed, 9) for seed in range(5)), (0, MAX_FACTORED + 1)])
def test_repeated_projected_newton_steps_reach_the_bounded_optimum(seed, m):
    rng, n = np.random.default_rng(seed), 12 if m == 9 else 3 * m
    s, b, x, step = rng.normal(size=(n, m)), rng.normal(0, m**0.5, n), np.zeros(m), np.zeros(m)
    for _ in range(5):
        minimise(s.T @ s, s.T @ (s @ x - b), -0.5 - x, 1 - x, step, np.zeros((WORK_ROWS, m)), np.zeros((m, m)))
        x += step
    np.testing.assert_allclose(x, lsq_linear(s, b, (-0.5, 1), method="bvls").x, atol=1e-6)
