"""A controller that is wired to the rig."""

from contextlib import ExitStack, nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from hil.common.clock import SimulatedClock
from hil.common.errors import InputError
from hil.links.lockstep import LockstepLink
from hil.plan import load_scenario
from hil.results.compare import compare
from hil.rigs import connection
from hil.rigs.emulation.setup import EmulatorSetup, Options
from hil.rigs.safety import safe_state
from hil.run import Job, load_jobs, run_job
from hil.run.emulated_box import BoxDevice, box_scenario

ON_RIG = 'kind = "on-rig"'
LOAD = '[[event]]\nkind = "load"\nat_s = 1\nscale = 1.5\n'
LIMITS = '[[check]]\nkind = "setpoint_limits"\nmax_kvar = {}\n'
ZMQ = '[link]\nkind = "zmq"\naddress = "tcp://127.0.0.1:1"\n'
VOLTAGES = '[[voltage]]\nunit = "pu"\n'
SETPOINTS = '[[setpoint]]\nders = "end"\nunit = "kvar"\n'


def box_for(plan, kind="volt-var"):
    return partial(BoxDevice, box_scenario(load_scenario(plan), {"kind": kind}))


@pytest.fixture
def run_box(tmp_path, monkeypatch):
    """Run a plan on the emulator's plant and rig file, in lockstep on simulated time."""
    clock = SimulatedClock()
    passing = SimpleNamespace(
        perf_counter=lambda: clock.now_ns() / 1e9, sleep=lambda s: clock.wait_until(clock.now_ns() + round(s * 1e9))
    )
    monkeypatch.setattr(safe_state, "time", passing)

    def run(plan, kind="volt-var", edit=lambda text: text, **options):
        with ExitStack() as stack:
            rig, options = tmp_path / "rig.toml", Options(box=box_for(plan, kind), **options)
            emulator = EmulatorSetup(load_scenario(plan), "zmq", rig, options, stack)
            emulator.link["address"] = "tcp://127.0.0.1:1"
            rig.write_text(edit(emulator.rig_text()))
            (job,) = load_jobs(str(plan), rig, {})
            binding, link = job.binding, LockstepLink(emulator.device(steps_per_tick=1), clock)
            plant = connection.MappedPlant(binding.scenario, link, binding.signal_map)
            opened = connection.PlantConnection(
                link.capabilities(), link, plant, binding.config, clock, binding.limits, binding
            )
            monkeypatch.setattr(Job, "connect", lambda *_, **__: nullcontext(opened))
            return run_job(job, out=tmp_path / "runs", full=False)

    return run


def refusal(plan, rig_text=None):
    rig = plan.with_name("rig.toml") if rig_text else None
    if rig:
        rig.write_text(rig_text)
    with pytest.raises(InputError) as refused:
        load_jobs(str(plan), rig, {})
    return str(refused.value)


def test_a_limit_of_10_kvar_fails_when_the_box_has_the_der_deliver_hundreds(serve, run_on, write_plan, hil):
    plan = write_plan(LIMITS.format(10), controller=ON_RIG, duration_s=1.5)
    served = serve(plan, "udp", box=box_for(plan))
    assert "setpoint]]" not in served.rig.read_text()
    result = run_on(plan, served, timing__max_spoiled_share=0.9)
    assert (result.verdict, result.record.ending.safe_state) == ("FAIL", "confirmed"), result.reason
    delivered_kvar = np.nanmax(result.record.column("q_delivered_kvar"))
    assert result.checks[0].finding.value == delivered_kvar > 50, result.reason
    assert "DER end delivered" in result.reason, result.reason
    assert served.written[-1] == 0, result.reason
    replayed = hil("replay", result.record.path.parent)
    assert (replayed.returncode, "was on the rig" in replayed.stderr) == (2, True), result.reason


def test_the_box_acts_only_from_tick_0_and_the_model_agrees(run_box, write_plan, two_bus_voltage):
    result = run_box(write_plan(LOAD + LIMITS.format(1000), controller=ON_RIG, duration_s=6))
    ending = result.record.ending
    assert (result.verdict, ending.safe_state, ending.model_check.outcome) == ("PASS", "confirmed", "agrees")
    q_kvar, v_pu = (result.record.column(name)[:, 0] for name in ("q_delivered_kvar", "v_pu"))
    assert q_kvar[0] == 0
    assert q_kvar[-1] > 200
    assert v_pu[-1] == pytest.approx(two_bus_voltage(q_kvar[-1], scale=1.5), abs=1e-5)
    assert not any("cannot make" in note for note in ending.notes)


def test_without_an_enable_the_verdict_stands_and_the_result_warns(run_box, write_plan):
    ramp = '[[check]]\nkind = "setpoint_ramp"\nmax_kvar_per_s = 500\n'
    result = run_box(write_plan(LOAD + ramp, controller=ON_RIG, duration_s=4), box_has_enable=False)
    ending = result.record.ending
    assert (result.verdict, result.exit_code, ending.safe_state) == ("PASS", 0, "unconfirmed"), result.reason
    assert any("the harness cannot make the DERs safe" in note for note in ending.notes)
    # What the box delivered before the run is no move.
    q_kvar = result.record.column("q_delivered_kvar")[:, 0]
    assert q_kvar[0] > 50
    assert result.checks[0].finding.value == pytest.approx(np.abs(np.diff(q_kvar)).max() / 0.1)
    assert "the delivered power of DER end ramped" in result.checks[0].message


def test_a_box_that_ignores_its_enable_leaves_the_rig_unsafe(run_box, write_plan):
    stuck_on = 'signal = "Enable"\noffset = 1.0'
    result = run_box(write_plan(controller=ON_RIG), edit=lambda text: text.replace('signal = "Enable"', stuck_on))
    assert result.exit_code == 3
    assert result.reason.startswith("the rig may not be safe: DER end still delivers")


@pytest.mark.parametrize(
    ("wrong", "said"),
    [("feeder", "feeder"), ("unit", "for a rating of 1500 kvar"), ("sign", "does not deliver what it reports")],
)
def test_the_model_check_finds_a_wrong_rig(run_box, write_plan, wrong, said):
    old, new = {"unit": ('"kvar"', '"Mvar"'), "sign": ('"injection"', '"absorption"')}.get(wrong, ("", ""))
    plan, mishaps = write_plan(LOAD, controller=ON_RIG, duration_s=6), ["other-feeder"] * (wrong == "feeder")
    result = run_box(plan, edit=lambda text: text.replace(old, new), mishaps=mishaps)
    assert (result.verdict, result.record.ending.model_check.outcome) == ("INVALID", "disagrees"), result.reason
    assert said in result.reason
    assert "setpoint" not in result.reason


def test_the_model_check_finds_a_trip_that_is_not_wired(run_box, write_plan):
    trip = '[[event]]\nkind = "der"\nfault = "trip"\nders = "end"\nat_s = 2\n'
    result = run_box(write_plan(trip, controller=ON_RIG, duration_s=10), mishaps=["input-unwired=online:end"])
    assert result.verdict == "INVALID", result.reason
    assert "the trip does not reach it" in result.reason


def test_the_model_check_finds_an_active_power_in_the_wrong_unit(run_box, write_plan):
    plan = write_plan(controller=ON_RIG, der="p_kw = 600\ncurtailable = true", duration_s=6)
    result = run_box(plan, edit=lambda text: text.replace('"kW"', '"MW"'))
    assert result.verdict == "INVALID", result.reason
    assert "where 600 kW are available" in result.reason


def test_without_delivered_power_the_model_check_cannot_tell(run_box, write_plan):
    def edit(text):
        return text[: text.index("[[delivered]]")] + text[text.index("[[input]]") :]

    result = run_box(write_plan(LOAD, controller=ON_RIG, duration_s=4), edit=edit)
    assert (result.verdict, result.record.ending.model_check.outcome) == ("PASS", "cannot-tell"), result.reason
    # The record's setpoints are all zero, which must not count as agreement.
    assert compare(result, result, tolerance_kvar=1).gate()[0] == "INVALID"


def test_a_comparison_takes_the_delivered_power_for_the_setpoints(run_box, write_plan):
    plan = write_plan(controller=ON_RIG, duration_s=2)
    acting, idle = run_box(plan), run_box(plan, "none")
    verdict, reason = compare(acting, idle, tolerance_kvar=1).gate()
    most_kvar = acting.record.column("q_delivered_kvar").max()
    assert verdict == "FAIL"
    assert reason.startswith(f"delivered reactive powers differ by up to {most_kvar:.4g} kvar")


def test_a_trip_reaches_the_rig(run_box, write_plan):
    trip = '[[event]]\nkind = "der"\nfault = "trip"\nders = "end"\nat_s = 2\n'
    plan = write_plan(trip, controller=ON_RIG, duration_s=4)
    result = run_box(plan)
    q_kvar = result.record.column("q_delivered_kvar")[:, 0]
    assert (result.verdict, q_kvar[19] > 50, q_kvar[20]) == ("PASS", True, 0), result.reason
    assert 'serves = "online:end"' in refusal(plan, ZMQ + VOLTAGES)


def test_a_box_may_curtail(run_box, write_plan):
    der, check = "p_kw = 6000\ncurtailable = true", '[[check]]\nkind = "curtailed_energy"\nmax_share = 0.01\n'
    plan = write_plan(check, controller=ON_RIG, der=der, duration_s=10)
    plan.write_text(plan.read_text().replace("q_max_kvar = 1500", "q_max_kvar = 100"))
    result = run_box(plan, "band")
    assert (result.verdict, result.record.ending.model_check.outcome) == ("FAIL", "agrees"), result.reason
    assert "curtailment took" in result.reason


@pytest.mark.parametrize(
    ("parts", "key"),
    [
        ({"rest": '[[event]]\nkind = "link"\nat_s = 1\nloss = 0.5'}, "a link fault cannot act"),
        ({"rest": '[[event]]\nkind = "meter"\nat_s = 1\nfault = "stuck"'}, "a meter fault cannot act"),
        ({"rest": '[[event]]\nkind = "der"\nat_s = 1\nfault = "stuck"\nders = "end"'}, '"stuck" cannot act'),
        ({"rest": '[[check]]\nkind = "compute_time"\nmax_us = 10'}, "compute_time cannot time"),
        ({"rest": LIMITS.format(10)}, "setpoint_limits needs q_delivered_kvar:end"),
        ({"feeder": "meter_delay_s = 1"}, "meter_delay_s: cannot act"),
        ({"der": "setpoint_resolution = 0.1"}, "setpoint_resolution: cannot act"),
        ({"der": "reports_power = false"}, "reports_power: cannot act"),
    ],
)
def test_what_cannot_act_is_refused(write_plan, parts, key):
    assert key in refusal(write_plan(controller=ON_RIG, **parts), ZMQ + VOLTAGES)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run --fast", "the software plant has none"),
        ("kit", "takes its setpoints from the harness"),
        ("emulate --as zmq --write-rig r.toml", "as in --box volt-var"),
        ("emulate --as zmq --write-rig r.toml --box voltvar", "should name one of"),
        ("emulate --as zmq --write-rig r.toml --box volt-var --box gain=1", "--box: controller.gain: unknown key"),
        ("emulate --as sunspec --write-rig r.toml --box volt-var", "cannot be used with"),
    ],
)
def test_commands_refuse_what_needs_another_set_up(hil, write_plan, arguments, said):
    done = hil(*arguments.split(), write_plan(controller=ON_RIG))
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    "rig",
    [
        ZMQ + VOLTAGES + SETPOINTS + '[[power_limit]]\nunit = "kW"\n',
        '[link]\nkind = "sunspec"\n[[link.device]]\nder = "end"\naddress = "127.0.0.1:1"\nnodes = ["end.1"]\n',
    ],
    ids=["stated", "implied"],
)
def test_setpoints_of_the_rig_file_are_not_written(write_plan, tmp_path, rig):
    (path := tmp_path / "rig.toml").write_text(rig)
    plan = write_plan(controller=ON_RIG, top="period_s = 1", der="p_kw = 100\ncurtailable = true")
    (job,) = load_jobs(str(plan), path, {})
    assert job.binding.config.writes == ()


def test_a_frame_with_places_for_setpoints_is_refused(write_plan):
    link = '[link]\nkind = "udp"\naddress = "127.0.0.1:1"\nlisten = "127.0.0.1:2"\n'
    link += 'from_rig = ["voltages"]\nto_rig = ["setpoints"]\n'
    assert "none may be written" in refusal(write_plan(controller=ON_RIG), link + VOLTAGES + SETPOINTS)


def test_the_enable_is_off_under_another_controller_and_is_always_restored(write_plan, tmp_path):
    text = ZMQ + VOLTAGES + SETPOINTS + '[[input]]\nserves = "controller_enable"\nscale = -1\noffset = 1\n'
    (path := tmp_path / "rig.toml").write_text(text)
    config = load_jobs(str(write_plan()), path, {})[0].binding.config
    assert (config.writes[-1], config.initial[-1], config.safe[-1]) == ("controller_enable", 1, 1)
    assert "would leave the controller enabled" in refusal(write_plan(), text + "restore = false")
