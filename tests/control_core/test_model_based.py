import numpy as np
import pytest

from control_core import ModelBased, ModelBasedSettings


def test_proposition_1_unbiased_estimates_reach_the_bounded_optimum(linear):
    plant, rng = linear(limit_kvar=[500, 40, 500], weights=np.linspace(0.2, 2, 12)), np.random.default_rng(1)
    controller = ModelBased(plant.setup, plant.s_pu_per_kvar, ModelBasedSettings(schedule="diminishing"))

    def estimate():
        controller.set_sensitivities(plant.s_pu_per_kvar * rng.normal(1, 0.3, (12, 3)))

    _, q, _ = plant.run(controller, 8000, noise_pu=0.005, before_step=estimate)
    np.testing.assert_allclose(q[-1], plant.optimum_kvar(), atol=1)


def test_the_first_step_by_hand_with_a_reading_missing(linear):
    plant = linear()
    plant.v0_pu[0] = np.nan
    _, q, _ = plant.run(ModelBased(plant.setup, plant.s_pu_per_kvar), 1)
    np.testing.assert_allclose(q[1], 0.95e6 * (1 - plant.v0_pu[1:]) @ plant.s_pu_per_kvar[1:])


@pytest.mark.parametrize(("max_loop_gain", "settles"), [(1, True), (1.9, True), (2.1, False)])
def test_the_loop_gain_cap_keeps_a_weak_feeder_stable(linear, max_loop_gain, settles):
    plant = linear()
    plant.s_pu_per_kvar *= 10
    controller = ModelBased(plant.setup, plant.s_pu_per_kvar, ModelBasedSettings(max_loop_gain=max_loop_gain))
    assert np.allclose(plant.run(controller, 200)[1][-1], plant.optimum_kvar(), atol=0.01) == settles


def test_new_sensitivities_move_it_to_the_new_optimum(linear):
    plant = linear()
    controller = ModelBased(plant.setup, plant.s_pu_per_kvar, ModelBasedSettings(step_size=0.95))
    plant.run(controller, 100)
    plant.s_pu_per_kvar = plant.s_pu_per_kvar[::-1]
    controller.set_sensitivities(plant.s_pu_per_kvar)
    np.testing.assert_allclose(plant.run(controller, 200)[1][-1], plant.optimum_kvar(), atol=0.01)


@pytest.mark.parametrize(("s", "message"), [(np.ones((3, 12)), "shape"), (np.full((12, 3), np.nan), "finite")])
def test_bad_sensitivities_are_refused(linear, s, message):
    with pytest.raises(ValueError, match=message):
        ModelBased(linear().setup, s)
