"""What holds for every controller."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from control_core import (
    Adaptive,
    AdaptiveSettings,
    ModelBased,
    ModelBasedSettings,
    NoControl,
    Observation,
    Paper,
    PaperSettings,
    Setup,
    VoltVar,
    VoltVarSettings,
)

ACTIVE = {
    "adaptive": lambda plant: Adaptive(plant.setup),
    "paper": lambda plant: Paper(plant.setup),
    "paper-probing": lambda plant: Paper(plant.setup, PaperSettings(c=0.5, null_tolerance=0.7)),
    "model-based": lambda plant: ModelBased(plant.setup, plant.s_pu_per_kvar),
    "volt-var": lambda plant: VoltVar(plant.setup, VoltVarSettings(response_s=0.2)),
}
ALL = {**ACTIVE, "none": lambda plant: NoControl(plant.setup)}
every_controller = pytest.mark.parametrize("build", ALL.values(), ids=ALL)

voltages = arrays(float, 4, elements=st.floats(0, 2) | st.sampled_from([np.nan, np.inf, -np.inf]))
limits = arrays(float, (2, 3), elements=st.floats(-500, 500)).map(lambda pair: np.sort(pair, axis=0))


@every_controller
@given(ticks=st.lists(st.tuples(voltages, limits), min_size=1, max_size=12))
def test_setpoints_stay_within_limits_that_jump_about(linear, build, ticks):
    controller = build(linear(n=4))
    for k, (v_pu, (low, high)) in enumerate(ticks):
        q_kvar = controller.step(Observation(0.1 * k, v_pu, np.full(3, np.nan), low, high))
        assert np.all((low <= q_kvar) & (q_kvar <= high))


@pytest.mark.parametrize("build", ACTIVE.values(), ids=ACTIVE)
def test_setpoints_keep_to_the_ramp(linear, build):
    plant = linear(ramp_kvar_per_s=[20, 50, np.inf])
    _, q, _ = plant.run(build(plant), 60, noise_pu=1e-3)
    fastest = np.abs(np.diff(q, axis=0)).max(axis=0)
    assert 1 < fastest[0] <= 2 + 1e-9
    assert 2 < fastest[1] <= 5 + 1e-9
    assert fastest[2] > 5


@every_controller
def test_the_caller_owns_what_step_returns(linear, build):
    plant = linear()
    tampered, untouched = build(plant), build(plant)
    for k in range(5):
        seen = plant.see(np.zeros(3), t_s=0.1 * k)
        q_kvar = tampered.step(seen)
        np.testing.assert_array_equal(q_kvar, untouched.step(seen))
        q_kvar[:] = np.nan


@every_controller
@pytest.mark.parametrize("name", ["v_pu", "q_delivered_kvar", "q_min_kvar", "q_max_kvar"])
@pytest.mark.parametrize("wrong", [np.zeros(1), np.zeros((1, 3)), 0.0])
def test_wrong_shapes_are_refused(linear, build, name, wrong):
    plant = linear(n=3)
    with pytest.raises(ValueError, match=rf"{name} must have shape \(3,\)"):
        build(plant).step(replace(plant.see(np.zeros(3)), **{name: wrong}))


@every_controller
@pytest.mark.parametrize("high", [-501, np.nan, np.inf])
def test_unusable_limits_are_refused(linear, build, high):
    plant = linear(ders=["a", "b", "c"])
    with pytest.raises(ValueError, match="limits of DER 'b' must be finite and in order"):
        build(plant).step(replace(plant.see(np.zeros(3)), q_max_kvar=np.array([500, high, 500])))


def test_no_control_stays_at_zero(linear):
    plant = linear()
    assert not plant.run(NoControl(plant.setup), 3)[1].any()


def test_setup_keeps_a_read_only_copy():
    target = np.ones(2)
    setup = Setup(target, [-1], (1,))
    target[0] = 2
    assert setup.v_target_pu.tolist() == [1, 1]
    assert setup.q_max_kvar.dtype == np.float64
    assert not setup.v_target_pu.flags.writeable


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"v_target_pu": 1.0}, "v_target_pu must be one-dimensional"),
        ({"v_target_pu": ["high"]}, "v_target_pu must be a sequence of numbers"),
        ({"v_target_pu": [1, np.nan]}, r"v_target_pu\[1\] must be finite"),
        ({"q_min_kvar": [-1, -1]}, r"q_min_kvar must have one entry per DER \(1\), not 2"),
        ({"q_min_kvar": [1]}, r"q_min_kvar\[0\] must be finite and at most 0"),
        ({"q_max_kvar": [np.inf]}, r"q_max_kvar\[0\] must be finite"),
        ({"weights": [1]}, "weights must have one entry per node"),
        ({"weights": [1, -1]}, r"weights\[1\]"),
        ({"ramp_kvar_per_s": [0]}, "ramp_kvar_per_s"),
        ({"der_nodes": [[2]]}, "der_nodes must hold positions from 0 to 1, not 2"),
        ({"kva": [0], "period_s": 0, "seed": -1}, "kva.*period_s.*seed"),
    ],
)
def test_setup_refuses_bad_values(keywords, message):
    with pytest.raises(ValueError, match=message):
        Setup(**{"v_target_pu": [1, 1], "q_min_kvar": [-1], "q_max_kvar": [1], **keywords})


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (PaperSettings, {"forgetting": 1.5, "a2": 1}, "forgetting must be at most 1.*a2 must be below 1"),
        (AdaptiveSettings, {"max_probe_kvar": -1}, "max_probe_kvar must be at least 0"),
        (PaperSettings, {"c": np.nan}, "c must be a finite number"),
        (PaperSettings, {"window_ticks": 9.5}, "window_ticks must be a whole number"),
        (ModelBasedSettings, {"schedule": "fast"}, "schedule must be 'constant' or 'diminishing'"),
        (VoltVarSettings, {"category": "C"}, "category must be 'A' or 'B', not 'C'"),
        (VoltVarSettings, {"response_s": -1}, "response_s must be at least 0"),
    ],
)
def test_settings_refuse_bad_values(kind, keywords, message):
    with pytest.raises(ValueError, match=message):
        kind(**keywords)
