from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from benchmarks.paper_numpy import BlasPaper, NumpyPaper
from control_core import ControllerError, Paper, PaperSettings


def informed(plant, **settings):
    """A controller that starts from the true sensitivities and all but keeps them."""
    settings = PaperSettings(**{"initial_covariance": 1e-15, "forgetting": 1, **settings})
    return Paper(plant.setup, settings, initial_sensitivities_pu_per_kvar=plant.s_pu_per_kvar)


def least_eigenvalues(vectors, window):
    recent = (vectors[max(0, k + 1 - window) : k + 1] for k in range(len(vectors)))
    return np.array([np.linalg.eigvalsh(x.T @ x)[0] for x in recent])


@pytest.mark.parametrize(("n", "f0"), [(12, 1.0), (12, 1e4), (1100, 100.0)])
def test_the_recursion_equals_batch_weighted_least_squares(linear, n, f0):
    plant, forgetting = linear(n=n), 0.97
    controller = Paper(plant.setup, PaperSettings(forgetting=forgetting, initial_covariance=f0))
    v, q, health = plant.run(controller, 80, noise_pu=2e-3)
    dv, dq = np.diff(v, axis=0), np.diff(q[:-1], axis=0) / 1000
    roots = np.sqrt(forgetting ** np.arange(len(dv)))[::-1, None]
    prior = np.sqrt(forgetting ** len(dv) / f0)  # The first estimate counts as three old samples.
    a, b = np.vstack([roots * dq, prior * np.eye(3)]), np.vstack([roots * dv, prior * np.eye(3, n)])
    batch = np.linalg.lstsq(a, b)[0].T
    np.testing.assert_allclose(controller.sensitivities_pu_per_kvar * 1000, batch, atol=1e-9)
    assert health["covariance"][-1] == pytest.approx(np.trace(np.linalg.inv(a.T @ a)))


def test_the_first_steps_by_hand(linear):
    plant = linear()
    v, q, health = plant.run(Paper(plant.setup), 2)
    np.testing.assert_allclose(q[1], 950 * (1 - v[0, :3]))
    residual = v[1] - v[0] - np.eye(12, 3) @ q[1] / 1000
    assert health["residual_pu"].tolist() == pytest.approx([0, np.sqrt(np.mean(residual**2))])


def test_step_schedules():
    assert [PaperSettings().step_size_at(k) for k in (1, 100, 101, 5000)] == [0.95, 0.95, 0.1, 0.1]
    falling = PaperSettings(schedule="diminishing")
    assert [falling.step_size_at(k) for k in (100, 101, 1010)] == pytest.approx([0.95, 0.1, 0.01])


def test_it_learns_its_way_to_the_weighted_bounded_optimum(linear):
    plant = linear(limit_kvar=[500, 40, 500], weights=np.linspace(0.2, 2, 12))
    _, q, _ = plant.run(Paper(plant.setup, PaperSettings(initial_covariance=1e10)), 800)
    np.testing.assert_allclose(q[-1], plant.optimum_kvar(), atol=0.01)


def test_proposition_1_diminishing_steps_reach_the_bounded_optimum(linear):
    plant = linear(limit_kvar=[500, 40, 500])
    optimum = plant.optimum_kvar()
    assert optimum[1] == 40
    _, q, _ = plant.run(informed(plant, schedule="diminishing"), 20_000, noise_pu=0.01)
    _, restless, _ = plant.run(informed(plant), 2000, noise_pu=0.01)
    assert np.abs(q[-500:] - optimum).max() < 1 < np.abs(restless[-500:] - optimum).max()


def test_proposition_2_little_excitation_bounds_the_excess_cost(linear):
    plant, forgetting, step_size = linear(), 0.9, 0.95
    v, q, _ = plant.run(informed(plant, forgetting=forgetting, initial_ticks=200), 200, noise_pu=1e-5)
    s, dq = plant.s_pu_per_kvar * 1000, np.diff(q, axis=0) / 1000
    clean = plant.v0_pu + q @ plant.s_pu_per_kvar.T
    best = np.sum((1 - plant.see(plant.optimum_kvar()).v_pu) ** 2) / 2
    excess = np.sum((1 - clean) ** 2, axis=1) / 2 - best
    b = np.linalg.norm((v - clean[:-1]) @ s, axis=1).max()
    diameter = np.linalg.norm(plant.setup.q_max_kvar - plant.setup.q_min_kvar) / 1000
    assert np.all(np.abs(dq) < 0.2 * (0.5 - np.abs(q[:-1]) / 1000)), "the premise: no margin is touched"

    information, bounds = np.zeros((3, 3)), []
    for increment in dq:
        information = forgetting * information + np.outer(increment, increment)
        alpha = np.linalg.eigvalsh(information)[-1]
        bounds.append(diameter * (np.sqrt(3 * alpha) + b) / step_size)
    assert np.all(excess[1:] < bounds)
    assert bounds[-1] < excess[0] / 50, "the bound must say something"


def test_m1_acts_exactly_when_the_errors_do_not_excite(linear):
    plant, threshold = linear(), 2e-7
    v, q, health = plant.run(informed(plant, c=0.5, error_threshold_pu2=threshold), 300, noise_pu=1e-3)
    gradients = (1 - v) @ plant.s_pu_per_kvar * 1000
    due = least_eigenvalues(gradients, window=6) <= threshold
    assert 30 < due.sum() < 270
    np.testing.assert_array_equal(health["m1_acted"], due)
    plain_kvar = 1000 * np.where(np.arange(300) < 100, 0.95, 0.1)[:, None] * gradients
    np.testing.assert_array_equal(~np.isclose(np.diff(q, axis=0), plain_kvar).all(axis=1), due)


def test_m1_shrinks_each_error_by_its_own_draw(linear):
    plant = linear(n=200, m=200)
    v, q, _ = plant.run(Paper(plant.setup, PaperSettings(c=0.5)), 1)
    z_over_error = (1 - q[1] / (950 * (1 - v[0]))) / 0.5
    np.testing.assert_allclose(np.quantile(z_over_error, [0, 0.5, 1]), [0, 0.4, 0.8], atol=0.05)


def test_m1_rests_when_c_is_zero(linear):
    plant = linear()
    assert not plant.run(Paper(plant.setup), 20)[2]["m1_acted"].any()


@pytest.mark.parametrize("v_pu", [0.5, 1.5])
def test_m2_holds_back_a_random_part_of_the_room(linear, v_pu):
    plant = replace(linear(n=200, m=200, limit_kvar=10), v0_pu=np.full(200, v_pu))
    _, q, _ = plant.run(Paper(plant.setup), 2)
    limit = np.copysign(10, 1 - v_pu)
    held_back = (limit - q[1:]) / (limit - q[:-1])
    np.testing.assert_allclose(np.quantile(held_back, [0, 0.5, 1]), [0, 0.4, 0.8], atol=0.05)
    assert np.all(plant.run(Paper(plant.setup, PaperSettings(a2=0)), 1)[1][1] == limit)


def test_m3_probes_the_whole_null_space_and_leaves_voltages_alone(linear):
    plant = linear(n=2, m=4)
    v, q, health = plant.run(informed(plant, increment_threshold_pu2=1.0), 60)
    still_v, still_q, still = plant.run(informed(plant, null_probe_pu=0), 60)
    assert health["m3_acted"].all()
    assert not still["m3_acted"].any()
    np.testing.assert_allclose(v, still_v, atol=1e-9)
    probes = np.diff(q - still_q, axis=0)
    assert np.linalg.norm(probes, axis=1).max() <= 95
    assert np.linalg.svd(probes @ null_space(plant.s_pu_per_kvar), compute_uv=False).min() > 100


def test_m3_acts_exactly_when_the_increments_would_not_excite(linear):
    plant, threshold = linear(n=2, m=3), 1e-7
    v, q, health = plant.run(informed(plant, increment_threshold_pu2=threshold), 100, noise_pu=1e-3)
    taken, planned = np.diff(q, axis=0) / 1000, 950 * (1 - v) @ plant.s_pu_per_kvar
    histories = (np.vstack([taken[:k], planned[k]])[-6:] for k in range(100))
    due = np.array([np.linalg.eigvalsh(x.T @ x)[0] <= threshold for x in histories])
    assert 10 < due.sum() < 90
    np.testing.assert_array_equal(health["excitation"], ~due)
    np.testing.assert_array_equal(health["m3_acted"], due)


def test_m3_rests_when_the_estimate_has_full_rank(linear):
    plant = linear()
    _, _, health = plant.run(informed(plant), 100)
    assert not health["excitation"][-1]
    assert not health["m3_acted"].any()


def test_m3_finds_a_null_space_that_is_learnt(linear):
    plant = linear(limit_kvar=2000)
    plant.s_pu_per_kvar[:, 2] = plant.s_pu_per_kvar[:, 1]  # Two DERs on one bus.
    _, q, health = plant.run(Paper(plant.setup, PaperSettings(initial_covariance=1e10)), 100)
    assert not health["m3_acted"][0]
    assert health["m3_acted"][-20:].any()
    assert np.ptp(q[-20:, 1] + q[-20:, 2]) < 0.1 < 10 < np.ptp(q[-20:, 1])


def test_m3_starts_a_controller_that_knows_nothing(linear):
    plant, settings = linear(), PaperSettings(initial_covariance=1e10, initial_ticks=300)
    controller = Paper(plant.setup, settings, initial_sensitivities_pu_per_kvar=np.zeros((12, 3)))
    np.testing.assert_allclose(plant.run(controller, 300)[1][-1], plant.optimum_kvar(), atol=0.1)


def test_a_missing_reading_freezes_its_row_and_drops_out_of_the_gradient(linear):
    plant, weights = linear(), np.arange(12) != 1
    blind, indifferent = Paper(plant.setup), Paper(replace(plant.setup, weights=weights))
    _, expected, _ = plant.run(indifferent, 30)
    plant.v0_pu[1] = np.nan
    np.testing.assert_allclose(plant.run(blind, 30)[1], expected)
    assert blind.sensitivities_pu_per_kvar[1].tolist() == [0, 0.001, 0]


def test_with_no_reading_at_all_it_holds(linear):
    plant = linear(n=2, m=3)
    controller = Paper(plant.setup)
    _, q, health = plant.run(controller, 5)
    for _ in range(10):
        np.testing.assert_array_equal(controller.step(plant.see(q[-1], np.nan)), q[-1])
    assert controller.health[controller.health_names.index("covariance")] == health["covariance"][-1]


def test_covariance_overflow_is_an_error_and_stays_one(linear):
    plant = linear(limit_kvar=[500, 0, 500])
    controller = Paper(plant.setup, PaperSettings(forgetting=0.5))
    # Along the idle DER, F doubles from step 2 on, and 2^1024 is the first power that a float lacks.
    plant = replace(plant, v0_pu=np.ones(12))
    for _ in range(2):
        with pytest.raises(ControllerError, match=r"finite at step 102[45]: its covariance grows"):
            plant.run(controller, 2000)


def test_an_absurd_reading_is_an_error(linear):
    plant = linear()
    with pytest.raises(ControllerError, match="check that the readings are in per unit"):
        Paper(plant.setup).step(plant.see(np.zeros(3), 1e300))


def test_a_window_too_short_to_excite_is_refused(linear):
    with pytest.raises(ValueError, match=r"window_ticks must be at least the number of DERs \(3\)"):
        Paper(linear().setup, PaperSettings(window_ticks=2))


def test_the_seed_decides_the_run(linear):
    plants = (linear(seed=seed) for seed in (1, 1, 2))
    first, again, other = (plant.run(Paper(plant.setup, PaperSettings(c=0.5)), 9)[1] for plant in plants)
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("twin_class", [NumpyPaper, BlasPaper])
@pytest.mark.parametrize(("n", "m", "c"), [(122, 9, 0), (122, 9, 0.5), (3, 5, 0.5), (1100, 40, 0.5), (1, 1, 1)])
def test_the_numpy_twin_gives_the_same_numbers(linear, twin_class, n, m, c):
    rng = np.random.default_rng(2)
    plant = linear(n, m, weights=rng.uniform(0.5, 1.5, n), ramp_kvar_per_s=np.full(m, 300))
    settings = PaperSettings(c=c, initial_covariance=100, increment_threshold_pu2=1e-5)
    controller, twin, q_kvar = Paper(plant.setup, settings), twin_class(plant.setup, settings), np.zeros(m)
    for k in range(200):
        seen = plant.see(q_kvar, np.where(rng.random(n) < 0.02, np.nan, rng.normal(0, 1e-3, n)))
        if 50 < k < 70:
            seen = replace(seen, q_max_kvar=np.full(m, 20.0))
        q_kvar = controller.step(seen)
        np.testing.assert_allclose(q_kvar, twin.step(seen), atol=1e-6)
        np.testing.assert_allclose(controller.health, twin.health, atol=1e-9)
