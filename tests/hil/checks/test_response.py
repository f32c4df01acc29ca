import math

import numpy as np
import pytest
from scipy import signal

T_S = np.arange(300) / 10


def after_event(response_pu):
    """Node b.1 rests for 2 s before it responds; a.1 always does."""
    return np.column_stack([np.ones(20 + len(response_pu)), np.r_[np.ones(20), response_pu]])


def second_order(damping, step_pu):
    _, y = signal.step(([1], [1, 2 * damping, 1]), T=T_S)
    return 1 + step_pu * (1 - y)


@pytest.mark.parametrize(("goal", "within_pu"), [({}, 0.005), ({"tolerance_pu": 0.02}, 0.02), ({"min_pu": 0.99}, 0.01)])
def test_a_first_order_lag_settles_as_its_logarithm_says(make_record, measure, goal, within_pu):
    record = make_record(after_event(1 - 0.06 * np.exp(-T_S / 2)))
    last_outside_s = math.floor(20 * math.log(0.06 / within_pu)) / 10
    found = measure(record, "settling_time", after_s=2, max_s=last_outside_s, **goal)
    assert (found.status, found.value, found.where) == ("pass", last_outside_s, "b.1")
    assert found.when_s == pytest.approx(2 + last_outside_s)
    assert measure(record, "settling_time", after_s=2, max_s=last_outside_s - 0.01, **goal).status == "fail"


def test_ringing_settles_when_it_last_leaves_its_goal_not_when_it_first_enters(make_record, measure):
    v_pu = second_order(0.3, 0.05)
    found = measure(make_record(after_event(v_pu)), "settling_time", after_s=2, max_s=3)
    assert (found.status, found.value) == ("fail", T_S[np.abs(v_pu - 1) > 0.005][-1])


@pytest.mark.parametrize(
    ("v_pu", "goal", "why"),
    [
        (np.full(300, 0.94), {"min_pu": 0.95}, "outside"),
        (1 + 0.02 * np.cos(2 * np.pi * T_S / 2), {}, "outside"),
        (1 + 0.0002 * T_S, {}, "drifting"),
        (1 + 0.001 * T_S, {"max_pu": 1.05}, "drifting"),
        (1 + 0.001 * T_S + np.random.default_rng(1).normal(0, 2e-4, 300), {}, "drifting"),
    ],
)
def test_what_never_settles_fails_however_long_it_is_given(make_record, measure, v_pu, goal, why):
    found = measure(make_record(after_event(v_pu)), "settling_time", after_s=2, max_s=1000, **goal)
    assert (found.status, found.value, found.where) == ("fail", math.inf, "b.1")
    assert why in found.note


def test_noise_on_many_nodes_is_no_drift(make_record, measure):
    header = {"nodes": tuple(map(str, range(300))), "v_target_pu": (1,) * 300, "weights": (1,) * 300}
    record = make_record(np.random.default_rng(1).normal(1, 0.001, (50, 300)), header=header)
    assert measure(record, "settling_time", max_s=0).status == "pass"


def test_ticks_without_a_reading_do_not_count_as_settled(make_record, measure):
    v_pu = [[0.9, 1], [np.nan, np.nan]] + [[1, 1]] * 30
    record = make_record(v_pu, tick=[0, 1, *range(10, 40)], header={"ticks": 40})
    assert measure(record, "settling_time", max_s=0.5).value == 0.9


@pytest.mark.parametrize(("kind", "limit"), [("settling_time", {"max_s": 5}), ("overshoot", {"max_pu": 0.01})])
def test_a_node_may_end_dead_after_switching_but_not_silent(make_record, measure, kind, limit):
    dead = make_record([[1, 1]] * 10 + [[1, 0]] * 10, header={"inputs": ("closed:sw1",)})
    assert measure(dead, kind, **limit).status == "pass"
    assert measure(dead, kind, nodes="b", **limit).status == "no-data"
    assert measure(make_record([[1, 1]] * 10 + [[1, np.nan]] * 10), kind, **limit).status == "no-data"


@pytest.mark.parametrize("step_pu", [0.05, -0.05])
@pytest.mark.parametrize("damping", [0.3, 0.5, 0.7])
def test_overshoot_is_that_of_the_second_order_formula(make_record, measure, damping, step_pu):
    damped = math.sqrt(1 - damping**2)
    expected_pu = 0.05 * math.exp(-math.pi * damping / damped)
    found = measure(make_record(after_event(second_order(damping, step_pu))), "overshoot", after_s=2, max_pu=0.002)
    assert (found.status, found.value, found.where) == ("fail", pytest.approx(expected_pu, rel=0.01), "b.1")
    assert found.when_s == pytest.approx(2 + math.pi / damped, abs=0.1)


def test_the_event_itself_is_no_overshoot(make_record, measure):
    found = measure(make_record(after_event(second_order(1, 0.05))), "overshoot", after_s=2, max_pu=1e-6)
    assert found.status == "pass"
