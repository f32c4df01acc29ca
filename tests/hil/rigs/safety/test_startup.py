import numpy as np
import pytest

from hil.rigs.safety.startup import SafetyMonitor, is_steady

T_S = np.arange(6)[:, None] * 0.1


def test_noise_is_steady_and_a_meter_that_is_still_rising_is_not():
    rng = np.random.default_rng(1)
    assert np.mean([is_steady(1 + rng.normal(0, 0.01, (6, 1))) for _ in range(200)]) > 0.8
    assert not is_steady(1 - 0.03 * np.exp(-T_S / 0.5))
    assert not is_steady(np.where(T_S < 0.25, 0.97, 1.0))
    assert is_steady(np.ones((6, 3)))


def test_tick_0_comes_after_a_cold_start_and_no_lower_limit_trips(serve, run_on, write_plan, two_bus_voltage):
    plan = write_plan(duration_s=0.3)
    served = serve(plan, "zmq", mishaps=["cold-start"])
    served.edit("trip_min_pu = 0.0", "trip_min_pu = 0.8")
    record = run_on(plan, served).record
    assert record.column("v_pu")[0, 0] == pytest.approx(two_bus_voltage(), abs=5e-4)


def test_readings_that_come_too_late_are_not_said_to_drift(serve, run_on, write_plan, monkeypatch):
    monkeypatch.setattr(SafetyMonitor, "is_fresh", lambda *_: False)
    served = serve(plan := write_plan(), "zmq")
    served.edit("[safety]", "[safety]\nstale_s = 60\nsteady_within_s = 1")
    assert "no setpoint was moved: only 0 of 6 came in time" in run_on(plan, served).reason


def test_no_setpoint_moves_on_implausible_readings(serve, run_on, write_plan, own_controller):
    plan = write_plan(controller=own_controller("return [300]"))
    served = serve(plan, "udp", mishaps=["byte-order"])
    served.edit("[safety]", "[safety]\ntrip_after_s = 60\nsteady_within_s = 1\nsafe_within_s = 0.3")
    result = run_on(plan, served)
    assert (result.verdict, "no steady, plausible readings" in result.reason) == ("ERROR", True), result.reason
    assert set(served.written) == {0}
