"""The adaptive controller on linear plants, whose optimum SciPy knows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from benchmarks.adaptive_numpy import BlasAdaptive, NumpyAdaptive
from control_core import Adaptive, AdaptiveSettings, Setup


def excess(plant, q_kvar):
    """The share of the possible drop in weighted error that these setpoints leave unwon."""
    points = (q_kvar, plant.optimum_kvar(), np.zeros(plant.setup.m))
    errors = [plant.see(q).v_pu - plant.setup.v_target_pu for q in points]
    ours, best, none = (np.average(error**2, weights=plant.setup.weights) for error in errors)
    return (ours - best) / (none - best)


@pytest.mark.parametrize("noise_pu", [0, 5e-4])
@pytest.mark.parametrize(
    ("n", "m", "limit_kvar"),
    [(12, 1, 500), (12, 3, 20), (12, 3, 5000), (12, 3, [5, 200, 5000]), (2, 5, 500), (150, 100, 200)],
)
def test_it_finds_the_optimum(linear, n, m, limit_kvar, noise_pu):
    plant = linear(n, m, limit_kvar)
    v, q, _ = plant.run(Adaptive(plant.setup), 300 + 6 * m, noise_pu)
    assert np.mean([excess(plant, q_kvar) for q_kvar in q[-5:]]) < 0.02
    assert np.abs(v - 1).max() < np.abs(v[0] - 1).max() + 0.01


def radial_feeder(n, m, seed):
    """S of a random tree, on which the loads alone bring the lowest node to 0.92 pu, and that drop."""
    rng, paths = np.random.default_rng(seed), np.eye(n)
    for node in range(1, n):
        paths[node] += paths[node - 1 if rng.random() < 0.85 else rng.integers(node)]
    shared = paths @ paths.T
    shared *= 0.08 / (shared.sum(axis=1).max() * 3000 / n)
    return shared[:, rng.choice(n, m)], shared.sum(axis=1) * 3000 / n


def test_hundreds_of_ders_settle_and_are_not_blamed_for_a_load_step(linear):
    """So many that no tick factorises a whole matrix, and the step comes before they are all learnt."""
    plant = linear(n=300, m=480, limit_kvar=35)
    plant.s_pu_per_kvar, drop_pu = radial_feeder(300, 480, seed=0)
    controller, q_kvar, error_pu2 = Adaptive(plant.setup), np.zeros(480), []
    for k, noise_pu in enumerate(np.random.default_rng(0).normal(0, 2e-4, (260, 300))):
        plant.v0_pu = 1 - drop_pu * (1 if k < 200 else 0.6)
        seen = plant.see(q_kvar, noise_pu, k * 0.1)
        error_pu2.append(np.mean((seen.v_pu - 1) ** 2))
        q_kvar = controller.step(seen)
    assert np.mean(error_pu2[40:200]) < 0.02 * error_pu2[0]
    assert np.mean(error_pu2[215:]) < 0.02 * error_pu2[0]
    assert controller.health[Adaptive.health_names.index("excitation")] > 1


def test_it_learns_the_sensitivities(linear):
    plant = linear()
    controller = Adaptive(plant.setup)
    plant.run(controller, 100)
    np.testing.assert_allclose(controller.sensitivities_pu_per_kvar, plant.s_pu_per_kvar, atol=1e-6)


def test_targets_and_weights_are_per_node(linear):
    plant = linear(weights=[9, *[1] * 9, 0, 0])
    plant.setup = replace(plant.setup, v_target_pu=np.linspace(0.94, 1.02, 12))
    assert excess(plant, plant.run(Adaptive(plant.setup), 300)[1][-1]) < 0.01


def test_a_weak_node_is_not_sacrificed_to_the_rest(linear):
    plant = linear(weights=[9, 0, 0, *[1] * 9])
    plant.setup = replace(plant.setup, v_target_pu=np.linspace(0.94, 1.02, 12))
    assert np.abs(plant.see(plant.optimum_kvar()).v_pu - plant.setup.v_target_pu).max() > 0.25
    v = plant.run(Adaptive(plant.setup), 300)[0]
    assert np.abs(v - plant.setup.v_target_pu).max() < 0.16


def test_a_cost_on_reactive_power_gives_the_ridge_solution(linear):
    plant, cost = linear(), 0.01
    a = np.vstack([plant.s_pu_per_kvar / 12**0.5, np.eye(3) * (cost / 3) ** 0.5 / 500])
    expected = lsq_linear(a, np.r_[(1 - plant.v0_pu) / 12**0.5, 0, 0, 0]).x
    q = plant.run(Adaptive(plant.setup, AdaptiveSettings(q_cost_pu2=cost)), 400)[1]
    np.testing.assert_allclose(q[-100:].mean(axis=0), expected, rtol=0.03)


def test_twin_one_sided_and_rangeless_ders(linear):
    plant = linear(m=4)
    plant.s_pu_per_kvar[:, 1] = plant.s_pu_per_kvar[:, 0]
    plant.setup = Setup(np.ones(12), [-500, 0, -500, -1e-9], [500, 500, 0, 0])
    controller = Adaptive(replace(plant.setup, q_min_kvar=[-500, 0, -500, 0]))
    assert excess(plant, plant.run(controller, 400, 5e-4)[1][-1]) < 0.02


@pytest.mark.parametrize(("cap_kvar", "unwon"), [(0, 0.25), (0.5, 0.05)])
def test_the_probe_keeps_to_its_cap(linear, cap_kvar, unwon):
    plant = linear()
    q = plant.run(Adaptive(plant.setup, AdaptiveSettings(max_probe_kvar=cap_kvar)), 600)[1]
    assert np.abs(np.diff(q[-100:], axis=0)).max() <= 2 * cap_kvar + 0.05
    assert excess(plant, q[-1]) < unwon


@pytest.mark.slow
def test_a_day_at_the_limits_leaves_it_able_to_answer(linear):
    plant = linear(limit_kvar=20)
    controller, q_kvar = Adaptive(plant.setup), np.zeros(3)
    noise = np.random.default_rng(0).normal(0, 5e-4, (1009, 12))
    for k in range(864_000):
        q_kvar = controller.step(plant.see(q_kvar, noise[k % 1009], k * 0.1))
    assert np.isfinite(controller.health).all()
    assert (q_kvar > 18).all()
    plant.v0_pu += 0.1
    assert (plant.run(controller, 30, 5e-4)[1][-5:].mean(axis=0) < -17).all()


def test_a_warm_start_needs_no_large_probe(linear, tmp_path):
    plant = linear()
    cold = Adaptive(plant.setup)
    cold_q = plant.run(cold, 300, 5e-4)[1]
    np.savez(tmp_path / "learnt.npz", **cold.learnt())
    plant.v0_pu += 0.02
    with np.load(tmp_path / "learnt.npz") as learnt:
        warm_q = plant.run(Adaptive(plant.setup, learnt=learnt), 60, 5e-4)[1]
    assert excess(plant, warm_q[8]) < 0.02
    assert np.diff(warm_q[30:], axis=0).std() < np.diff(cold_q[30:60], axis=0).std() / 1.5


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("noise_pu", None, "lacks noise_pu"),
        ("noise_pu", np.nan, "noise_pu must be finite"),
        ("format", 2, "format must be 1"),
        ("sensitivities_pu_per_kvar", np.ones((3, 12)), r"must have shape \(12, 3\)"),
        ("covariance_pu2_per_kvar2", -np.eye(3), "no negative eigenvalue"),
        ("delay_and_lag_s", ["a", "b"], "must hold numbers"),
    ],
)
def test_bad_learning_is_refused(linear, name, value, message):
    setup = linear().setup
    learnt = {key: x for key, x in {**Adaptive(setup).learnt(), name: value}.items() if x is not None}
    with pytest.raises(ValueError, match=message):
        Adaptive(setup, learnt=learnt)


@pytest.mark.parametrize("twin", [NumpyAdaptive, BlasAdaptive])
@pytest.mark.parametrize("reported", [True, False])
def test_the_numpy_twin_agrees(linear, twin, reported):
    plant, rng = linear(limit_kvar=[500, 60, 500]), np.random.default_rng(2)
    ours, theirs, q_kvar, delivered = Adaptive(plant.setup), twin(plant.setup), np.zeros(3), np.zeros(3)
    for k in range(400):
        delivered = (delivered + 0.4 * (q_kvar - delivered)) * [not 250 < k < 320, 1, 1]
        seen = plant.see(delivered, rng.normal(0.02 * (k > 150), 5e-4, 12), 0.1 * (k + 3 * (k > 120)))
        seen.v_pu[4] *= not 180 < k < 220
        seen = seen if reported else replace(seen, q_delivered_kvar=np.full(3, np.nan))
        q_kvar = ours.step(seen)
        np.testing.assert_allclose(theirs.step(seen), q_kvar, atol=1e-3)
        np.testing.assert_allclose(theirs.health, ours.health, rtol=1e-3, atol=1e-15)
