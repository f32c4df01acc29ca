"""What must hold on every link, against each emulator. The Typhoon runs go through the vendor's real client."""

import os
import signal
from itertools import groupby

import numpy as np
import pytest

from hil.plan import bundled_plans

every_link = pytest.mark.parametrize("kind", ["typhoon", "zmq", "serial", "serial-plain", "udp", "modbus", "sunspec"])

EVENTS = """
[[event]]
kind = "load"
at_s = 0.5
scale = 0.5
[[event]]
kind = "source"
at_s = 0.5
v_pu = 1.02
"""


@pytest.mark.parametrize(
    ("kind", "link"),
    [
        pytest.param("typhoon", {}, marks=pytest.mark.slow),
        ("zmq", {}),
        pytest.param("serial", {"baud": 230400, "voltage_bits": 16}, marks=pytest.mark.slow),
        pytest.param("serial-plain", {}, marks=pytest.mark.slow),
        pytest.param("udp", {}, marks=pytest.mark.slow),
        pytest.param("udp", {"format": "villas.binary"}, marks=pytest.mark.slow),
        pytest.param("modbus", {}, marks=pytest.mark.slow),
    ],
)
def test_ieee123_regulates(serve, run_on, kind, link):
    plan = bundled_plans()["ieee123"]
    result = run_on(plan, serve(plan, kind, link=link), duration_s=5, check__after_s=4, check__1__min_ratio=8)
    assert (result.verdict, result.record.ending.safe_state) == ("PASS", "confirmed"), result.reason
    assert result.record.baselines is None


@every_link
def test_setpoints_and_events_arrive_and_a_controller_that_raises_leaves_the_rig_safe(
    serve, run_on, write_plan, own_controller, two_bus_voltage, wait_for, kind
):
    plan = write_plan(EVENTS, controller=own_controller("return [300] if seen.t_s < 1.5 else 1 / 0"), duration_s=3)
    served = serve(plan, kind)
    served.edit("safe_kvar = 0.0", "safe_kvar = -50.0")
    result = run_on(plan, served)
    assert (result.verdict, result.record.ending.safe_state) == ("FAIL", "confirmed"), result.reason
    v_pu, delivered_kvar = (result.record.column(name)[:, 0] for name in ("v_pu", "q_delivered_kvar"))
    fresh = ~np.isnan(v_pu)
    assert v_pu[fresh][-1] == pytest.approx(two_bus_voltage(300, scale=0.5, source_pu=1.02), abs=1e-5)
    assert delivered_kvar[fresh][-1] == pytest.approx(300)
    if kind in ("serial-plain", "udp", "modbus"):  # The others stop their simulation with the run.
        wait_for(lambda: -50 in served.written)  # Soon after, the emulator's own watchdog sets 0.
    if kind == "sunspec":
        assert served.written[-1] == pytest.approx(-50, abs=0.15)  # One step is 0.01 % of 1500 kvar.


@every_link
def test_a_second_run_is_refused_and_a_killed_one_leaves_the_rig_safe_and_free(
    hil, serve, run_on, write_plan, own_controller, wait_for, interpreter, kind
):
    plan = write_plan(controller=own_controller("return [300]"), duration_s=100)
    served = serve(plan, kind, link={"attach": True} if kind == "typhoon" else {})
    first = hil.start("run", plan, "--rig", served.rig, "--out", "out")
    wait_for(lambda: 300 in served.written)
    second = run_on(plan, served)
    assert second.verdict == "ERROR"
    assert f"(process {interpreter(first).pid}, plan)" in second.reason
    first.kill()
    wait_for(lambda: served.written[-1] == 0)
    assert run_on(plan, served, duration_s=0.5).record.ending.how == "completed"


@every_link
def test_signals_abort_safely(hil, serve, write_plan, own_controller, wait_for, kind):
    plan = write_plan(controller=own_controller("return [300]"), duration_s=100)
    served = serve(plan, kind)
    run = hil.start("run", plan, "--rig", served.rig, "--out", "out")
    wait_for(lambda: 300 in served.written)
    hil.press_ctrl_c(run, times=2)
    if os.name == "posix":
        os.killpg(run.pid, signal.SIGTERM)
    assert run.wait(60) == 128 + signal.SIGINT
    assert (hil.summary()["verdict"], hil.summary()["safe_state"]) == ("ABORTED", "confirmed")


@every_link
def test_a_rig_that_falls_silent_ends_the_run_unconfirmed(serve, run_on, write_plan, kind):
    plan = write_plan(duration_s=100)
    served = serve(plan, kind, link={"timeout_s": 1.0} | ({"call_timeout_s": 0.5} if kind == "typhoon" else {}))
    served.edit("[safety]", "[safety]\nstale_s = 0.5")
    result = run_on(plan, served, on_tick=lambda row: served.stop.set())
    assert result.verdict == "ERROR"
    assert result.record.rows < 30
    # With nothing to change, a gateway has nothing to confirm.
    assert result.record.ending.safe_state == "unconfirmed" or kind == "typhoon"


@pytest.mark.parametrize("kind", ["typhoon", "udp"])
def test_injected_faults_need_nothing_of_a_rig_and_leave_the_run_valid(serve, run_on, write_plan, own_controller, kind):
    plan = write_plan(controller=own_controller("return [300]"), top="period_s = 0.25", duration_s=5)
    blackout = {"kind": "link", "at_s": 0, "until_s": 2.5, "blackout": True}  # Longer than the rig's watchdog.
    trip = {"kind": "der", "at_s": 4, "fault": "trip", "ders": "end"}
    result = run_on(plan, serve(plan, kind), event=[blackout, trip])
    assert (result.verdict, result.record.ending.safe_state) == ("PASS", "confirmed"), result.reason
    delivered_kvar = result.record.column("q_delivered_kvar")[:, 0]
    assert [q for q, _ in groupby(delivered_kvar[~np.isnan(delivered_kvar)])] == [0, 300, 0]
