"""However a run ends, the rig is safe, or the run says first of all that it may not be."""

import json
import os
import signal
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest

from hil import open_run, run_plan
from hil.links.client import FrameLink
from hil.rigs.opendss.device import SoftwareDevice

posix = pytest.mark.skipif(os.name != "posix", reason="needs a signal that Windows does not have")
UNSAFE = "the rig may not be safe: "


@pytest.fixture
def injecting(write_plan, own_controller):
    return lambda body="return [300]", **parts: write_plan(
        controller=own_controller(body), **{"duration_s": 100} | parts
    )


def test_a_slider_that_an_operator_moved_is_put_back(serve, run_on, write_plan):
    plan = write_plan(duration_s=1)
    served = serve(plan, "typhoon", mishaps=["der-slider@1"])
    assert run_on(plan, served).record.ending.safe_state == "confirmed"
    assert (750 in served.written, served.delivered) == (True, [0])


def test_a_slow_inverter_is_waited_for_while_its_power_falls(serve, run_on, injecting):
    served = serve(injecting(der="response_s = 2"), "zmq")
    served.edit("[safety]", "[safety]\nsafe_within_s = 0.6\nsafe_within_kvar = 40")
    ending = run_on(injecting("return [900]", duration_s=1.5), served).record.ending
    assert (ending.safe_state, ending.unsafe) == ("confirmed", "")


def misreport(monkeypatch, power_kvar):
    """Have the emulator report this power, as a function of its time, for its last DER."""
    read = SoftwareDevice.read

    def misread(device):
        sample = read(device)
        return replace(sample, values=np.append(sample.values[:-1], power_kvar(sample.plant_t_s)))

    monkeypatch.setattr(SoftwareDevice, "read", misread)


def test_a_power_that_swings_through_zero_is_not_safe(serve, run_on, injecting, monkeypatch):
    misreport(monkeypatch, lambda t_s: 300 * (t_s % 0.4 > 0.2))
    served = serve(plan := injecting(duration_s=0.3), "zmq")
    served.edit("[safety]", "[safety]\nsafe_within_s = 1")
    assert run_on(plan, served).reason.startswith(f"{UNSAFE}DER end still delivers 300 kvar")


def test_a_power_that_never_has_a_value_confirms_nothing(serve, run_on, injecting, monkeypatch):
    misreport(monkeypatch, lambda _: np.nan)
    ending = run_on(plan := injecting(duration_s=0.3), serve(plan, "zmq")).record.ending
    assert (ending.safe_state, "reports no power for DER end" in ending.notes[0]) == ("unconfirmed", True)


def test_a_der_that_the_plan_leaves_alone_must_be_safe_too(serve, run_on, write_plan, monkeypatch):
    misreport(monkeypatch, lambda _: 200)
    served = serve(write_plan('[[der]]\nbus = "src"\nq_max_kvar = 500'), "udp")
    served.edit("[safety]", "[safety]\nsafe_within_s = 0.5")
    assert run_on(write_plan(duration_s=0.3), served).reason.startswith(f"{UNSAFE}DER src still delivers 200 kvar")


def test_ctrl_c_in_python_exits_with_3_if_the_rig_is_not_safe(serve, injecting, tmp_path, monkeypatch, capsys):
    def interrupted(link, *arguments):
        if 300 in served.written:
            signal.raise_signal(signal.SIGINT)
        return read(link, *arguments)

    read = FrameLink.read
    monkeypatch.setattr(FrameLink, "read", interrupted)
    misreport(monkeypatch, lambda _: 200)
    served = serve(plan := injecting(), "zmq")
    served.edit("[safety]", "[safety]\nsafe_within_s = 0.3")
    with pytest.raises(KeyboardInterrupt) as raised:
        run_plan(plan, rig=served.rig, out=tmp_path / "out")
    assert (raised.value.code, UNSAFE in capsys.readouterr().err) == (3, True)


def test_with_no_echo_the_power_coming_back_confirms(serve, run_on, injecting):
    plan = injecting(duration_s=1)
    ending = run_on(plan, serve(plan, "udp", link={"from_rig": ["voltages", "delivered"]})).record.ending
    assert (ending.safe_state, ending.unsafe) == ("confirmed", "")


def test_an_unacknowledged_end_comes_before_a_controllers_failure(serve, run_on, injecting):
    plan = injecting("return [300] if seen.t_s < 0.3 else 1 / 0")
    served = serve(plan, "zmq", link={"timeout_s": 1.0})
    result = run_on(plan, served, on_tick=lambda row: row.stepped or served.stop.set() or time.sleep(0.5))
    assert (result.exit_code, result.record.ending.how) == (3, "controller")
    assert result.reason.startswith(f"{UNSAFE}the safe setpoints were not acknowledged")


def test_an_error_of_our_own_on_the_way_to_safety_is_told_and_the_plant_is_still_stopped(
    serve, run_on, injecting, monkeypatch
):
    monkeypatch.setattr(FrameLink, "make_safe", lambda _: 1 / 0)
    served = serve(plan := injecting(duration_s=0.5), "zmq")
    result = run_on(plan, served)
    assert (result.exit_code, result.reason.startswith(UNSAFE), served.delivered) == (3, True, [0])
    assert "Traceback" in result.record.path.with_name("run.log").read_text()


@pytest.mark.parametrize("how", [psutil.Process.kill, psutil.Process.suspend], ids=["dies", "hangs"])
def test_a_new_gateway_applies_the_safe_setpoints(serve, run_on, injecting, interpreter, how):
    served = serve(plan := injecting(), "typhoon", link={"attach": True, "timeout_s": 1.0})

    def strike(row):
        if row.tick >= 5 and not struck:
            struck.extend(interpreter(each) for each in psutil.Process().children() if "gateway" in each.cmdline()[-1])
            how(struck[0])

    struck = []
    result = run_on(plan, served, on_tick=strike)
    assert (result.verdict, result.record.ending.safe_state) == ("ERROR", "confirmed"), result.reason
    assert "had to be restarted" in result.reason
    assert (300 in served.written, served.delivered, struck[0].is_running()) == (True, [0], False)


@posix
@pytest.mark.parametrize(("name", "mishaps"), [("SIGQUIT", []), ("SIGUSR2", []), ("SIGTERM", ["der-latches"])])
def test_any_signal_ends_safely_or_exits_with_3(hil, serve, injecting, wait_for, name, mishaps):
    served = serve(plan := injecting(), "udp", mishaps=mishaps)
    served.edit("[safety]", "[safety]\nsafe_within_s = 0.5")
    run = hil.start("run", plan, "--rig", served.rig, "--out", "out")
    wait_for(lambda: 300 in served.written)
    run.send_signal(number := getattr(signal, name))
    said, _ = run.communicate(timeout=60)
    assert (run.returncode, hil.summary()["verdict"]) == (3 if mishaps else 128 + number, "ABORTED")
    assert (f"ABORTED: {UNSAFE}DER end still delivers 300 kvar" in said) == bool(mishaps)
    assert hil.summary()["safe_state"] == ("unconfirmed" if mishaps else "confirmed")


class TimeLimit(BaseException):
    pass


@posix
@pytest.mark.parametrize("during", ["a tick", "the shutdown"])
def test_a_tests_time_limit_is_raised_once_the_run_is_safe_and_saved(serve, injecting, tmp_path, monkeypatch, during):
    def expire(*_):
        raise TimeLimit("60 s are over")

    method = "read" if during == "a tick" else "make_safe"
    original = getattr(FrameLink, method)

    def interrupted(link, *arguments):
        if 300 in served.written and not sent:
            sent.append(signal.raise_signal(signal.SIGALRM))
        return original(link, *arguments)

    sent, served = [], serve(plan := injecting(duration_s=1), "zmq")
    monkeypatch.setattr(FrameLink, method, interrupted)
    before = signal.signal(signal.SIGALRM, expire)
    try:
        with pytest.raises(TimeLimit):
            run_plan(plan, rig=served.rig, out=tmp_path / "out")
        assert signal.getsignal(signal.SIGALRM) is expire
    finally:
        signal.signal(signal.SIGALRM, before)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["verdict"], summary["safe_state"], served.delivered) == ("ABORTED", "confirmed", [0])


@pytest.mark.parametrize(("kind", "speed"), [("udp", 1), ("zmq", 1), ("typhoon", 0.5)])
def test_a_pause_beyond_the_watchdog_ends_the_run_with_only_safe_setpoints(
    hil, serve, injecting, wait_for, interpreter, kind, speed
):
    served = serve(plan := injecting(), kind, speed=speed)
    run = hil.start("run", plan, "--rig", served.rig, "--out", "out")
    wait_for(lambda: 300 in served.written)
    (harness := interpreter(run)).suspend()
    wait_for(lambda: served.delivered == [0])
    time.sleep(0.8)
    served.written.clear()
    harness.resume()
    assert run.wait(60) == 3
    assert hil.summary()["reason"].startswith("this PC paused the harness")
    assert (served.delivered, hil.summary()["timing"]["missed_by"]["host"] > 0) == ([0], True)
    # Nothing can hold back a write that was under way when the pause began.
    was_writing = (hil.table()["link_us"][:-1] > 2e6).any()
    assert set(served.written) == {0} or was_writing


def test_a_run_that_is_killed_while_it_is_checked_keeps_its_safe_state_and_has_no_verdict(
    serve, run_on, injecting, monkeypatch
):
    def look(scenario, record, settings):
        found.append((open_run(record.path), list(served.delivered)))
        raise RuntimeError

    found, served = [], serve(plan := injecting(duration_s=0.5), "zmq")
    monkeypatch.setattr("hil.run.model_check.check_run", look)
    assert run_on(plan, served).verdict == "ERROR"
    ((run, delivered),) = found
    assert (run.verdict, run.safe_state, delivered) == ("ERROR", "confirmed", [0])


@pytest.mark.parametrize("kind", ["serial", "serial-plain"])
def test_a_lost_serial_port_is_named(serve, run_on, injecting, tmp_path, kind):
    served = serve(plan := injecting(), kind, link={"timeout_s": 0.5})
    port = next(line for line in served.rig.read_text().splitlines() if line.startswith("port")).split('"')[1]
    (adapter := tmp_path / "ttyUSB0").symlink_to(port)
    served.edit(port, str(adapter))

    def unplug(row):
        if adapter.is_symlink():
            adapter.unlink()
            # The harness's own descriptor is the one that was opened last.
            ours = max(fd for fd in map(int, os.listdir("/dev/fd")) if os.isatty(fd) and os.ttyname(fd) == port)  # noqa: PTH208
            with open(os.devnull) as null:  # noqa: PTH123
                os.dup2(null.fileno(), ours)

    assert f"the serial port {adapter} has gone" in run_on(plan, served, on_tick=unplug).reason


def test_the_simulators_warnings_are_counted_and_logged(serve, run_on, write_plan):
    plan = write_plan(duration_s=0.5)
    result = run_on(plan, serve(plan, "typhoon", failures=["load_model:warn", "set_scada_input_value:warn"]))
    assert (result.verdict, result.record.ending.warnings >= 2) == ("PASS", True), result.reason
    log = result.record.path.with_name("run.log").read_text()
    assert ("load_model" in log, "set_scada_input_value" in log) == (True, True)
