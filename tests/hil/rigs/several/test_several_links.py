"""A rig of two emulated links, each with a plant of its own, over loopback sockets."""

import json
import tomllib
from contextlib import ExitStack, closing
from types import SimpleNamespace as Stub

import numpy as np
import pytest
import tomli_w

from hil.commands.preflight.inspection import preflight
from hil.commands.terminal import show_result
from hil.common.errors import InputError, PlantError
from hil.links.interface import Sample
from hil.links.zeromq import ANY_LOOPBACK_PORT, ZmqChannel
from hil.plan import load_scenario
from hil.rigs.config.rig_file import load_rig, parse_rig
from hil.rigs.lock import rig_lock
from hil.rigs.safety import safe_state
from hil.rigs.several.link import CombinedLink
from hil.rigs.several.member import Member
from hil.rigs.signal_map.binding import bind_rig
from hil.rigs.signal_map.default_names import rig_text
from hil.rigs.signal_map.mapping import MappedPlant

SECOND_DER = '[[der]]\nbus = "src"\nq_max_kvar = 500'
ZMQ = {"kind": "zmq", "address": "tcp://127.0.0.1:5599"}
UDP = {"kind": "udp", "address": "127.0.0.1:1", "listen": "127.0.0.1:2", "from_rig": ["time"], "to_rig": ["setpoints"]}


@pytest.fixture
def mixed_rig(serve, write_plan, own_controller):
    """The simulator has the voltages and every DER, and later tables move DER src to the inverter."""

    def build(duration_s=100, **safety):
        plan = write_plan(SECOND_DER, controller=own_controller("return [300, 200]"), duration_s=duration_s)
        served, files = {}, {}
        for name in ("simulator", "inverter"):
            served[name] = serve(plan, "zmq")
            files[name] = tomllib.loads(served[name].rig.read_text())
        rig = {
            key: [files["simulator"][key][0] | {"link": "simulator"}] for key in ("voltage", "setpoint", "delivered")
        }
        for key in ("setpoint", "delivered"):
            rig[key].append(files["inverter"][key][0] | {"link": "inverter", "ders": "src"})
        rig["link"] = [file["link"] | {"name": name, "timeout_s": 2.0} for name, file in files.items()]
        rig |= {"simulation": "phasor", "safety": safety}
        served["simulator"].rig.write_text(tomli_w.dumps(rig))
        return plan, served["simulator"], served["inverter"]

    return build


def test_a_run_takes_each_signal_from_its_link_and_is_labelled(mixed_rig, run_on, two_bus_voltage, capsys):
    plan, simulator, _ = mixed_rig(duration_s=2.5)
    result = run_on(plan, simulator)
    ending = result.record.ending
    assert (ending.how, ending.flags, ending.safe_state) == ("completed", (), "confirmed"), result.reason
    v_pu, delivered_kvar = (result.record.column(name) for name in ("v_pu", "q_delivered_kvar"))
    last = np.flatnonzero(~np.isnan(v_pu[:, 0]))[-1]
    assert list(delivered_kvar[last]) == pytest.approx([300, 200])
    assert v_pu[last, 0] == pytest.approx(two_bus_voltage(300), abs=1e-5)
    summary = json.loads(result.record.path.with_name("summary.json").read_text())
    assert (summary["simulation"], "phasor run" in summary["notes"][-1]) == ("phasor", True)
    assert "phasor run" in result.record.path.with_name("report.html").read_text(encoding="utf-8")
    show_result(result)
    assert "Note: this is a phasor run" in capsys.readouterr().out


def test_a_dead_link_is_named_and_the_other_still_goes_safe(mixed_rig, run_on):
    plan, simulator, inverter = mixed_rig(stale_s=1.0, watchdog_s=60)
    result = run_on(plan, simulator, on_tick=lambda row: row.q_delivered_kvar[0] > 299 and inverter.stop.set())
    ending = result.record.ending
    assert (result.exit_code, ending.safe_state) == (3, "unconfirmed")
    assert ending.unsafe.endswith("the safe setpoints were not acknowledged on link inverter")
    assert "link inverter does not answer in time" in ending.reason
    assert [flag.partition(":")[0] for flag in ending.flags] == ["link inverter"]
    assert ending.counters["missed_reads:inverter"] > 0
    assert (300 in simulator.written, simulator.written[-1]) == (True, 0)


def test_the_lock_and_preflight_cover_both_links(mixed_rig, run_on):
    plan, simulator, _ = mixed_rig()
    with rig_lock(load_rig(simulator.rig).file.link.members()[1].lock_names(), "a rival"):
        assert "a rival" in run_on(plan, simulator).reason
    simulator.rig.write_text("Q_x".join(simulator.rig.read_text().rsplit("Q_{der}", 1)))
    link, signals = preflight(bind_rig(load_scenario(plan), load_rig(simulator.rig)))
    assert ("simulator at tcp" in link.seen, "inverter at tcp" in link.seen) == (True, True)
    assert signals.problems[0].startswith("the rig has no signal 'inverter:Q_x' to read")


def rig_of(*links, **tables):
    return {"link": list(links), "voltage": [{"unit": "V", "link": "a"}], **tables}


@pytest.mark.parametrize(("b_rate", "problem"), [(1, ""), (0, "the clock of link b is frozen")])
def test_links_whose_clocks_step_half_a_period_apart_confirm_the_safe_state(
    write_plan, tmp_path, monkeypatch, b_rate, problem
):
    slept_s = []
    monkeypatch.setattr(safe_state, "time", Stub(perf_counter=lambda: sum(slept_s), sleep=slept_s.append))
    powers = [{"unit": "kvar", "link": "a"}, {"unit": "kvar", "link": "b", "ders": "src"}]
    rig = rig_of(ZMQ | {"name": "a"}, ZMQ | {"name": "b"}, setpoint=powers, delivered=powers, safety={"stale_s": 60})
    scenario = load_scenario(write_plan(SECOND_DER, duration_s=10), {"period_s": 1})
    binding = bind_rig(scenario, parse_rig(rig, tmp_path / "rig.toml"))

    def plant_at_zero(rate, lead_s):
        link = Stub(plant_busy_us=0.0, write=lambda *_: True)
        link.start = lambda config: setattr(link, "values", np.zeros(len(config.reads)))
        link.read = lambda _: Sample(link.values, (rate * sum(slept_s) + lead_s) // 1)
        return link

    with ExitStack() as stack:
        links = zip(binding.rig.file.link.members(), (plant_at_zero(1, 0), plant_at_zero(b_rate, 0.5)), strict=True)
        link = CombinedLink([stack.enter_context(closing(Member(*each))) for each in links])
        link.start(binding.config)
        plant = MappedPlant(binding.scenario, link, binding.signal_map)
        plant.read(60)
        found = safe_state.SafePower(binding, plant).wait(1.0)
    assert problem in found
    assert bool(found) == bool(problem)


def test_a_der_that_moves_to_a_direct_link_takes_the_place_that_its_table_gives_it(write_plan, tmp_path):
    setpoints = [{"unit": "kvar", "link": "a"}, {"unit": "var", "link": "b", "ders": ["src", "end"]}]
    rig = parse_rig(rig_of(ZMQ | {"name": "a"}, UDP | {"name": "b"}, setpoint=setpoints), tmp_path / "rig.toml")
    assert [name[:2] + name[-3:] for name in bind_rig(load_scenario(write_plan(SECOND_DER)), rig).config.writes] == [
        "b:src",
        "b:end",
    ]


@pytest.mark.parametrize(
    ("links", "setpoint", "words"),
    [
        ([ZMQ], {"link": "a"}, r"link: each of several links needs a name.*link\[1\] has none"),
        ([ZMQ | {"name": "a"}], {"link": "a"}, "two links have the name 'a'"),
        ([ZMQ | {"name": "b:c"}], {"link": "a"}, r"link\[1\].name: should have only letters"),
        ([ZMQ | {"name": "b", "adress": 1}], {"link": "a"}, r"link\[1\].adress: unknown key"),
        ([ZMQ | {"name": "b"}], {}, r"setpoint\[0\].link: is missing, and should be one of a, b"),
        ([ZMQ | {"name": "meter"}], {"link": "metre"}, "is 'metre', and should be one of a, meter"),
        ([UDP | {"name": "b"}], {"link": "b"}, r"setpoint\[0\]: on this link the order on the wire"),
        ([UDP | {"name": "b", "to_rig": ["counter"]}], {"link": "b", "ders": "end"}, r"link\[1\]: to_rig has no place"),
        ([UDP | {"name": "b", "type": "uint8"}], {"link": "b", "ders": "end"}, "uint8 holds 0 to 255"),
    ],
)
def test_mistakes_are_named(write_plan, tmp_path, links, setpoint, words):
    data = rig_of(ZMQ | {"name": "a"}, *links, setpoint=[{"unit": "kvar"} | setpoint])
    with pytest.raises(InputError, match=words):
        bind_rig(load_scenario(write_plan()), parse_rig(data, tmp_path / "rig.toml"))


@pytest.mark.parametrize("others", [[], [UDP | {"name": "b"}]])
def test_a_links_own_tables_and_paths_work_under_double_brackets(tmp_path, others):
    typhoon = {"name": "a", "kind": "typhoon", "model": "feeder.tse", "gateway": ZMQ}
    (path := tmp_path / "rig.toml").write_text(rig_text("rig", [*others, typhoon], {"voltage": rig_of()["voltage"]}))
    assert "[link.gateway]" in path.read_text()
    link = load_rig(path).file.link.members()[-1]
    assert (link.gateway.address, link.model) == (ZMQ["address"], str(tmp_path.resolve() / "feeder.tse"))


@pytest.mark.parametrize(("own", "within"), [({}, "0.02 s"), ({"timeout_s": 0.01}, "0.01 s")])
def test_a_gateway_has_its_links_timeout_unless_it_gives_its_own(tmp_path, own, within):
    with closing(ZmqChannel(ANY_LOOPBACK_PORT, listen=True)) as silent:
        gateway = {"kind": "zmq", "address": silent.address} | own
        typhoon = {"name": "a", "kind": "typhoon", "attach": True, "timeout_s": 0.02, "gateway": gateway}
        table = parse_rig(rig_of(typhoon), tmp_path / "rig.toml").file.link
        with table.open({}) as link, pytest.raises(PlantError, match=f"no answer to HELLO .* within {within}"):
            link.capabilities()
