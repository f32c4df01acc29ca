"""The literal figures are from EPRI's OpenDER 2.2.0, in pu of the nameplate, stepped at 0.1 s."""

import numpy as np
import pytest

from control_core import Observation, Setup, VoltVar, VoltVarSettings


def one_der(kva=(1,), q_max=1, q_min=-1, **settings):
    """Return a function from a time and three phase voltages to the DER's setpoint."""
    setup = Setup(np.ones(4), [q_min], [q_max], kva=kva, der_nodes=[[1, 2, 3]])
    controller = VoltVar(setup, VoltVarSettings(**settings))

    def step(t_s, v_pu):
        readings = np.array([0.5, *np.broadcast_to(v_pu, 3)])
        return controller.step(Observation(t_s, readings, np.zeros(1), setup.q_min_kvar, setup.q_max_kvar))[0]

    return step


@pytest.mark.parametrize(
    ("category", "v_ref_pu", "expected"),
    [
        ("A", 1.00, [0.25, 0.175, 0.1, 0.025, -0.025, -0.125, -0.225]),
        ("A", 1.02, [0.25, 0.225, 0.15, 0.075, 0.025, -0.075, -0.175]),
        ("B", 1.00, [0.44, 0.36667, 0.14667, 0, 0, -0.22, -0.44]),
        ("B", 1.02, [0.44, 0.44, 0.29333, 0.07333, 0, -0.07333, -0.36667]),
    ],
)
def test_the_curve_matches_opender(category, v_ref_pu, expected):
    step = one_der(category=category, v_ref_pu=v_ref_pu, response_s=0)
    settled = [step(0, v_pu) for v_pu in (0.89, 0.93, 0.96, 0.99, 1.01, 1.05, 1.09)]
    assert settled == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("category", "expected"),
    [
        ("A", {10: -0.02453, 20: -0.04517, 50: -0.08496, 100: -0.11232, 300: -0.12487}),
        ("B", {10: -0.07786, 20: -0.13028, 50: -0.19743, 100: -0.21774, 300: -0.22}),
    ],
)
def test_the_step_response_matches_opender(category, expected):
    step = one_der(category=category)
    q = [0, *(step(0.1 * k, 1.05) for k in range(300))]
    # OpenDER's trapezoidal filter runs half a tick behind the exact lag.
    assert {k: (q[k - 1] + q[k]) / 2 for k in expected} == pytest.approx(expected, abs=1e-4)


def test_skipped_ticks_count_towards_the_response_time():
    step = one_der(response_s=2)
    step(7, 1.0)
    assert step(9, 1.05) == pytest.approx(0.9 * -0.22)


@pytest.mark.parametrize("t_s", [0.9, np.nan])
def test_time_must_go_forward(t_s):
    step = one_der()
    step(1, 1.0)
    with pytest.raises(ValueError, match="t_s must be finite and never go back"):
        step(t_s, 1.0)


def test_it_follows_the_mean_of_the_readings_it_has():
    step = one_der(response_s=0)
    assert step(0, [1.03, 1.05, 1.07]) == pytest.approx(-0.22)
    assert step(1, [0.94, np.nan, 0.96]) == pytest.approx(0.22)
    assert step(2, np.nan) == pytest.approx(0.22)


@pytest.mark.parametrize("kva", [None, [np.nan]])
@pytest.mark.parametrize(("category", "q_max", "expected"), [("A", 440, -125), ("B", 440, -220), ("A", 0, -125)])
def test_an_unknown_nameplate_follows_from_the_limits(kva, category, q_max, expected):
    step = one_der(kva, q_max, -250, category=category, response_s=0)
    assert step(0, 1.05) == pytest.approx(expected)


def test_a_der_without_a_measured_node_is_named():
    with pytest.raises(ValueError, match=r"no node is measured at DER 'roof'$"):
        VoltVar(Setup([1], [-1, -1], [1, 1], der_nodes=[[0], []], ders=["yard", "roof"]))
