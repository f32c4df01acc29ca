"""The device, through the vendor's unmodified client, against the emulator."""

import math
import re
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from hil.common.errors import PlantError
from hil.links.interface import RunConfig

FAILED = {
    "false": {"result": False},
    "false with a warning": {"result": False, "warnings": ["no luck"]},
    "null": {"result": None, "warnings": ["no luck"]},
    "error": {"error": {"message": "no luck"}},
    "error with data": {"error": {"message": "no luck", "data": {"internal_error_code": 7}}},
}
SHORT_S = 0.7


def config(**initial):
    return RunConfig(
        reads=tuple(f"seen {name}" for name in initial),
        writes=tuple(initial),
        initial=tuple(initial.values()),
        safe=tuple(0.0 if name.startswith("q") else None for name in initial),
        period_s=0.1,
        watchdog_s=1.0,
    )


def client_process(device):
    return psutil.Process(device._client._process.pid)


@pytest.mark.parametrize("client", ["own_client", "old_python"], ids=["newest", "oldest"])
def test_the_newest_and_the_oldest_client_serve_a_run_with_a_remote_model(emulate, connect, request, client):
    python = request.getfixturevalue(client)
    lab = emulate(failures=["compile:warn", "flag:FL_DEAD_TIME"])
    device = connect(
        lab, model=r"C:\Models\feeder.tse", call_timeout_s=SHORT_S, **({"python": python} if python else {})
    )
    assert lab.asked("load")[0]["filename"] == r"C:\Models\feeder.tse"
    assert lab.asked("load_model")[0]["file"] == r"C:\Models\feeder Target files\feeder.cpd"
    assert re.search(
        r"Control Center \(feeder-hil emulator.*; typhoon-hil-api 1\.\d+", device.capabilities().description
    )
    assert device.take_warnings() == ("compile: the emulator was asked to warn of compile",)
    device.start(config(q1=5, tie=0, grid=2300))
    device.write(np.array([6.0, 1.0, 2200.0]))
    for reply in [*FAILED.values(), None]:
        lab.replies = {"read_analog_signals": reply}
        with pytest.raises(PlantError, match="read_analog_signals"):
            device.read()
    lab.replies = {}
    assert list(device.read().values) == [6, 1, 2200]
    assert device.stop() == ("the simulator raised FL_DEAD_TIME: a dead time was violated",)
    device.start(config(q1=7))
    lab.replies = {"get_flag_status": FAILED["error"]}
    assert device.stop()[0].startswith("could not read")
    lab = emulate(running=True, failures=["flag:FL_DEAD_TIME"])
    device = connect(lab, attach=True, **({"python": python} if python else {}))
    device.start(config())
    assert device.stop() == ()


def test_a_schematic_is_compiled_loaded_and_listed(emulate, connect, tmp_path):
    lab = emulate()
    capabilities = connect(lab, model=str(tmp_path / "my feeder.tse"), virtual=True).capabilities()
    assert lab.asked("load") == [{"filename": str(tmp_path / "my feeder.tse")}]
    assert len(lab.asked("compile")) == 1
    (loaded,) = lab.asked("load_model")
    assert Path(loaded["file"]) == tmp_path / "my feeder Target files" / "my feeder.cpd"
    assert loaded["vhil_device"]
    assert capabilities.paced
    assert capabilities.reads == lab.plant.capabilities().reads
    assert set(capabilities.writes) == {*lab.plant.capabilities().writes, "grid.Va", "grid.Vb", "grid.Vc"}
    assert capabilities.limits["q1"] == (-100, 100)
    assert "feeder-hil emulator" in capabilities.description
    assert not lab.plant.running


def test_a_run_starts_on_its_initial_values_and_sends_only_changes(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config(q1=5, q2=6, tie=0, grid=2300))
    assert lab.plant.starts[0].items() >= {"q1": 5, "q2": 6, "tie": 0, "grid": 2300}.items()
    device.write(np.array([5, math.nan, 0.5, 2200], dtype=np.float32))
    assert lab.plant.written == [("tie", 1), ("grid", 2200)]
    assert lab.asked("set_source_sine_waveform")[-1]["frequency"] == 60
    sample = device.read()
    assert list(sample.values) == [5, 6, 1, 2200]
    assert 0 < sample.plant_t_s <= device.time_s()
    assert len(lab.asked("read_analog_signals")) == 1
    assert device.stop() == ()
    assert not lab.plant.running


def test_a_second_run_inherits_nothing(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config(q1=5, load1=2, tie=0, grid=2000))
    device.read()
    device.stop()
    device.start(config(q1=5))
    device.read()
    assert lab.plant.starts[1].items() >= {"q1": 5, "load1": 1, "tie": 1, "grid": 2400}.items()
    assert device.stop() == ()


def test_attaching_clears_old_flags_touches_nothing_and_leaves_it_running(emulate, connect):
    lab = emulate(running=True, failures=["flag:FL_COMP_INT_OVERRUN"])
    device = connect(lab, attach=True)
    device.start(config())
    device.write(np.array([]))
    assert device.read().values.size == 0
    assert device.stop() == ()
    device.close()
    assert lab.plant.running
    assert (len(lab.plant.starts), lab.plant.written) == (1, [])


def test_attaching_needs_a_running_simulation(emulate, connect):
    with pytest.raises(PlantError, match="no running simulation"):
        connect(emulate(), attach=True)


def test_an_unknown_signal_is_refused_before_anything_is_set(emulate, connect):
    lab = emulate()
    with pytest.raises(PlantError, match="no signal seen q9, q9"):
        connect(lab).start(config(q1=1, q9=1))
    assert not lab.asked("set_scada_input_value")


def test_a_start_that_fails_leaves_an_attached_rig_safe(emulate, connect):
    lab = emulate(running=True, failures=["set_contactor:false"])
    with pytest.raises(PlantError, match="could not set tie"):
        connect(lab, attach=True).start(config(q1=50, q2=0, tie=0))
    assert lab.plant.written == [("q1", 50), ("q2", 0), ("q1", 0), ("q2", 0)]


@pytest.mark.parametrize(
    "failure",
    ["load:error", "compile:false", "load_model:null", "get_contactors:false", "get_scada_input_settings:null"],
)
def test_a_failure_to_load_is_told(emulate, connect, failure):
    with pytest.raises(PlantError, match=f"failed at {failure.partition(':')[0]}"):
        connect(emulate(failures=[failure]), model="feeder.tse")


def test_a_compilation_that_hangs_is_given_up(emulate, connect):
    with pytest.raises(PlantError, match="did not answer compile"):
        connect(emulate(failures=["compile:hang"]), model="feeder.tse", load_timeout_s=SHORT_S)


def test_no_bad_reply_passes_for_a_reading(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config(q1=1, q2=2))
    wrong = [[1.0], [1.0, 2.0, 3.0], [1.0, None], [1.0, "2"], [1.0, False], [1.0, 10**400], "12"]
    for method in ("read_analog_signals", "get_sim_time"):
        for reply in [*FAILED.values(), *({"result": result} for result in wrong)]:
            lab.replies = {method: reply}
            with pytest.raises(PlantError, match=method):
                device.read()


@pytest.mark.parametrize("reply", [*FAILED.values(), None], ids=[*FAILED, "hang"])
def test_a_failed_write_spares_the_others_and_is_sent_again(emulate, connect, reply):
    lab = emulate()
    device = connect(lab, call_timeout_s=SHORT_S if reply is None else 60.0)
    device.start(config(tie=1, q1=50))
    lab.replies["set_contactor"] = reply
    with pytest.raises(PlantError, match="could not set tie: "):
        device.write(np.array([0.0, 0.0]))
    lab.replies.clear()
    # The failed call may have opened the tie, so its old value is no longer "unchanged".
    device.write(np.array([1.0, 0.0]))
    assert lab.plant.written == [("q1", 0), ("tie", 1)]


def test_a_late_reply_is_not_taken_for_the_next(emulate, connect):
    lab = emulate()
    device = connect(lab, call_timeout_s=SHORT_S)
    device.start(config(q1=7))
    lab._latency_s = 1.2 * SHORT_S
    with pytest.raises(PlantError, match="did not answer"):
        device.time_s()
    lab._latency_s = 0.0
    assert list(device.read().values) == [7]


def test_a_dead_control_center_does_not_cost_a_timeout_per_signal(emulate, connect):
    lab = emulate()
    device = connect(lab, call_timeout_s=SHORT_S)
    device.start(config(**{f"load{n}": 1 for n in range(100)}))
    lab.close()
    began_s = time.perf_counter()
    with pytest.raises(PlantError, match="and 95 more"):
        device.write(np.zeros(100))
    reasons = " ".join(device.stop())
    assert time.perf_counter() - began_s < 50 * SHORT_S
    assert "could not read FL_COMP_INT_OVERRUN" in reasons
    assert "could not stop the simulation" in reasons


def test_flags_are_read_before_stopping_clears_them(emulate, connect):
    lab = emulate(failures=["flag:FL_COMP_INT_OVERRUN", "flag:FL_ARITHMETIC_OVERFLOW", "flag:FL_DEAD_TIME@900"])
    device = connect(lab)
    device.start(config())
    overrun, overflow = device.stop()
    assert "FL_COMP_INT_OVERRUN" in overrun
    assert "FL_ARITHMETIC_OVERFLOW" in overflow
    assert not any("raised" in reason for reason in device.stop())


def test_the_flags_of_every_device_in_a_chain_are_read(emulate, connect):
    lab = emulate()
    lab.replies["get_analog_signals"] = {"result": [["seen q1"], ["seen q2"]]}
    device = connect(lab)
    device.start(config(q1=0, q2=0))
    lab.replies["get_flag_status"] = {"result": True}
    assert any("FL_COMP_INT_OVERRUN on device 1" in reason for reason in device.stop())
    assert {params["device"] for params in lab.asked("get_flag_status")} == {0, 1}


@pytest.mark.parametrize("form", list(FAILED)[1:])
def test_a_flag_that_cannot_be_read_makes_the_run_invalid(emulate, connect, form):
    lab = emulate()
    device = connect(lab)
    device.start(config())
    lab.replies["get_flag_status"] = FAILED[form]
    (reason,) = device.stop()
    assert reason.startswith("could not read FL_COMP_INT_OVERRUN")
    assert not lab.plant.running


def test_a_simulation_that_stopped_by_itself_makes_the_run_invalid(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config())
    lab.plant.broken = True
    assert device.stop() == ("the simulation had stopped before the end of the run",)


def test_a_false_report_of_a_stop_does_not_leave_it_running(emulate, connect):
    lab = emulate(failures=["is_simulation_running:false"])
    device = connect(lab)
    device.start(config())
    assert device.stop()
    assert not lab.plant.running


def test_safe_values_are_sent_whatever_was_sent_before(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config(q1=0, load1=2))
    device.write(np.array([0.0, math.nan]), always=True)
    assert lab.plant.written == [("q1", 0)]


def test_warnings_are_counted_capped_and_taken_once(emulate, connect):
    lab = emulate(failures=["load_model:warn", "set_scada_input_value:warn"])
    device = connect(lab)
    device.start(config(q1=1))
    device.write(np.array([2.0]))
    assert lab.plant.written == [("q1", 2)]
    loading, writing = device.take_warnings()
    assert loading.endswith("warn of load_model")
    assert writing == "set_scada_input_value('q1'): the emulator was asked to warn of set_scada_input_value (2 times)"
    assert device.take_warnings() == ()
    lab.replies["get_sim_time"] = {"result": 1.0, "warnings": [f"{n} {'long ' * 500}" for n in range(150)]}
    device.time_s()
    *kept, last = device.take_warnings()
    assert (len(kept), len(kept[0]), last) == (100, 1000, "and 50 more")


@pytest.mark.parametrize("call", ["compile", "load_model"])
def test_a_model_that_fails_is_told_with_every_warning(emulate, connect, call):
    lab = emulate(failures=["load:warn"])
    lab.replies[call] = {"result": False, "warnings": ["first", "second"]}
    with pytest.raises(PlantError, match=f"failed at {call}.*warn of load.*first.*second"):
        connect(lab, model="feeder.tse")


@pytest.mark.parametrize(
    ("keys", "running"), [({"model": "a.tse"}, True), ({"model": "a.tse"}, False), ({"attach": True}, True)]
)
def test_a_take_over_changes_only_what_it_is_asked_to(emulate, connect, keys, running):
    lab = emulate(running=True, failures=["flag:FL_DEAD_TIME"])
    lab.plant.broken = not running
    device = connect(lab, take_over=True, **keys)
    device.start(config(q1=5, grid=2300))
    assert all(method.startswith("get_") for method, _ in lab.calls)
    device.write(np.array([0.0, 2400.0]), always=True)
    assert lab.asked("set_scada_input_value") == [{"scadaInputName": "q1", "value": 0}]
    assert lab.asked("set_source_sine_waveform")[0]["frequency"] == 60
    (reason,) = device.stop()
    assert ("FL_DEAD_TIME" if running else "had stopped") in reason
    assert lab.plant.running == ("attach" in keys)


def test_each_phase_of_a_source_keeps_its_angle_and_counts_for_a_third(emulate, connect):
    lab = emulate()
    device = connect(lab)
    device.start(config(**dict.fromkeys(["grid.Va", "grid.Vb", "grid.Vc"], 2400)).model_copy(update={"reads": ()}))
    device.write(np.full(3, 2100.0))
    assert lab.plant.written == [("grid", 2300), ("grid", 2200), ("grid", 2100)]
    assert [params["phase"] for params in lab.asked("set_source_sine_waveform")[-3:]] == [0, -120, -240]


@pytest.mark.parametrize("mishap", ["kill", "suspend"])
def test_a_new_process_takes_the_call_that_a_lost_one_could_not(emulate, connect, interpreter, mishap):
    lab = emulate()
    device = connect(lab, call_timeout_s=SHORT_S)
    device.start(config(q1=50))
    first = interpreter(client_process(device))
    getattr(first, mishap)()
    # This is more than a pipe holds.
    device._client.call("read_analog_signals", ["seen q1"] * 20_000, check=bool)
    device.write(np.array([0.0]))
    assert lab.plant.written == [("q1", 0)]
    assert "repeated in a new process" in device.take_warnings()[0]
    assert len(lab.asked("load_model")) == 1
    second = client_process(device)
    device.close()
    assert not first.is_running()
    assert not second.is_running()


def test_a_new_process_that_cannot_connect_is_not_started_for_each_signal(emulate, connect):
    lab = emulate()
    device = connect(lab, call_timeout_s=SHORT_S)
    device.start(config(**{f"load{n}": 1 for n in range(100)}))
    lab.close()
    client_process(device).kill()
    began_s = time.perf_counter()
    with pytest.raises(PlantError, match="a new one failed: no Typhoon HIL Control Center announced"):
        device.write(np.zeros(100))
    assert time.perf_counter() - began_s < 50 * SHORT_S
