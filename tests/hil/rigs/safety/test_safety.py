import numpy as np
import pytest

from hil.common.errors import InputError

SWELL = '[[event]]\nkind = "source"\nat_s = 0.5\nuntil_s = {until_s}\nv_pu = 1.3'


def test_a_trip_limit_ends_the_run_safely_but_only_after_its_delay(serve, run_on, write_plan):
    served = serve(write_plan(), "zmq")
    served.edit("[safety]", "[safety]\ntrip_after_s = 0.6")
    assert run_on(write_plan(SWELL.format(until_s=0.7), duration_s=1.5), served).verdict == "PASS"
    result = run_on(write_plan(SWELL.format(until_s=9), duration_s=9), served)
    assert (result.verdict, result.record.ending.safe_state) == ("ERROR", "confirmed")
    assert "read 1.3 pu, beyond the rig's limits of 0 to 1.2 pu" in result.reason


def test_volts_taken_for_per_unit_trip_before_any_setpoint(serve, run_on, write_plan, own_controller):
    plan = write_plan(controller=own_controller("return [300]"))
    served = serve(plan, "zmq")
    served.edit('unit = "V"', 'unit = "pu"')
    assert "tripped" in run_on(plan, served).reason
    assert set(served.written) == {0}


def test_a_missing_signal_is_refused_and_leaves_no_folder(tmp_path, serve, run_on, write_plan):
    served = serve(write_plan(), "zmq")
    served.edit("Qref_", "Qrf_")
    with pytest.raises(InputError, match="no signal 'Qrf_end' to set; did you mean 'Qref_end'"):
        run_on(write_plan(), served)
    assert not (tmp_path / "runs").exists()


def test_a_link_without_an_echo_never_claims_a_safe_state(serve, run_on, write_plan):
    plan = write_plan(duration_s=0.5)
    result = run_on(plan, serve(plan, "udp", link={"from_rig": ["voltages", "delivered"]}))
    assert (result.verdict, result.record.ending.safe_state) == ("PASS", "unconfirmed")


def test_a_raised_flag_makes_the_run_invalid(serve, run_on, write_plan):
    plan = write_plan(duration_s=1)
    result = run_on(plan, serve(plan, "typhoon", failures=["flag:FL_COMP_INT_OVERRUN@0.3"]))
    assert result.verdict == "INVALID"
    assert "FL_COMP_INT_OVERRUN" in result.reason


def test_virtual_hil_is_paced_by_its_own_time(serve, run_on, write_plan):
    plan = write_plan(duration_s=0.8)
    record = run_on(plan, serve(plan, "typhoon", speed=0.3)).record
    lead_s = record.column("plant_t_s") - record.column("t_s")
    assert record.rows >= 6
    assert np.nanmax(lead_s) - np.nanmin(lead_s) < 0.1  # A tick whose reading came too late has none.


def test_a_gateway_that_runs_alone_serves_one_run_after_another_with_keys(hil, serve, run_on, write_plan, free_port):
    pytest.importorskip("typhoon")
    plan = write_plan(duration_s=0.5)
    assert hil("keys", "rig.keys").returncode == 0
    gateway = {"kind": "zmq", "address": f"tcp://127.0.0.1:{free_port}", "keys": "rig.keys"}
    served = serve(plan, "typhoon", link={"gateway": gateway})
    process = hil.start("gateway", "--rig", served.rig)
    assert "emulator" in process.stdout.readline()
    assert [run_on(plan, served).verdict for _ in range(2)] == ["PASS", "PASS"]
    hil.press_ctrl_c(process)
    assert process.wait(30) == 0


def test_the_emulate_command_writes_its_file_when_ready_and_spares_a_persons(tmp_path, hil, write_plan, wait_for):
    plan, rig = write_plan(duration_s=0.5, top="timing.max_spoiled_share = 0.6"), tmp_path / "rig.toml"
    process = hil.start("emulate", plan, "--as", "udp", "--write-rig", rig)
    wait_for(rig.exists)
    assert hil("run", plan, "--rig", rig).returncode == 0
    hil.press_ctrl_c(process)
    assert (process.wait(30), rig.exists()) == (0, False)
    rig.write_text("mine")
    assert hil("emulate", plan, "--as", "udp", "--write-rig", rig).returncode == 2
    assert rig.read_text() == "mine"
