import math
import re
import tomllib
from types import SimpleNamespace as Stub

import pytest

from hil.commands.preflight.inspection import Item, preflight
from hil.rigs import sampling
from hil.rigs.kinds import links_by_kind
from hil.rigs.signal_map.mapping import MappedPlant
from hil.run import load_jobs


@pytest.fixture
def problems(write_plan):
    def find(served, nudge_kvar=0, **changes):
        binding = load_jobs(str(write_plan()), served.rig, {"period_s": 0.05} | changes)[0].binding
        return [
            problem for item in preflight(binding, nudge_kvar) for problem in item.problems if "fresh" not in problem
        ]

    return find


@pytest.fixture
def served(serve, write_plan):
    return serve(write_plan(), "zmq", changes={"period_s": 0.05, "feeder.load_noise": 0.02})


def test_a_sound_rig_is_ready_and_moves_only_in_a_step_test(served, problems):
    assert problems(served) == []
    assert set(served.written) == {0}
    assert problems(served, 100) == []
    assert set(served.written) == {-100, 0, 100}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('unit = "V"', 'unit = "pu"', 'the rig gives volts; write unit = "V"'),
        ('unit = "V"', 'unit = "V"\nbase_v = 10000', "1.73 times too low"),
        ("V_{bus}", "U_{bus}", "no signal 'U_end_1' to read; did you mean 'V_end_1'"),
        ('unit = "kvar"', 'unit = "var"', "needs -1.5e+06 to 1.5e+06; 'Qref_end' takes -1500 to 1500"),
        ('"injection"\nsafe', '"absorption"\nsafe', "has a reversed sign"),
        ('unit = "kvar"', 'unit = "Mvar"', "does not respond"),
        ('"injection"\n\n', '"absorption"\n\n', "reports its power with a reversed sign"),
    ],
)
@pytest.mark.slow
def test_each_mistake_is_found(served, problems, old, new, expected):
    served.edit(old, new)
    assert expected in problems(served, 100)[0]


EVENTS = """
[[der]]
bus = "end.1"
q_max_kvar = 400
[[event]]
kind = "load"
at_s = 1
scale = 1.5
[[event]]
kind = "switch"
at_s = 1.5
open = "feed"
"""


@pytest.mark.parametrize(
    ("mishap", "expected"),
    [
        ("cold-start", []),
        ("other-feeder", ["model check"]),
        ("input-unwired=load_scale", ["input load_scale: moved node end"]),
        ("input-scaled=load_scale", ["input load_scale: moved node end"]),
        ("input-unwired=closed:feed", ["input closed:feed: moved node end"]),
        ("crossed-voltages=end.1,end.2", ["channels: end.1 and end.2 are crossed"]),
        ("crossed-ders", ["DER end: is crossed with DER end.1", "DER end.1: is crossed with DER end"]),
        ("der-echoed=end.1", ["DER end.1: does not respond"]),
    ],
)
@pytest.mark.slow
def test_the_step_test_names_each_mishap_and_nothing_else(serve, write_plan, mishap, expected):
    plan = write_plan(EVENTS, top="period_s = 0.03")
    served = serve(plan, "zmq", mishaps=[mishap])
    binding = load_jobs(str(plan), served.rig, {})[0].binding
    items = [item for item in preflight(binding, 100) if item.topic != "round trip"]
    found = [f"{item.topic}: {problem}" for item in items for problem in item.problems]
    assert [said[: len(start)] for said, start in zip(found, expected, strict=False)] == expected, found
    assert len(found) == len(expected) or mishap == "other-feeder", found


def test_an_inverter_that_is_slower_than_its_plan_says_is_no_fault_of_the_wiring(serve, write_plan, problems):
    assert problems(serve(write_plan(der="response_s = 1"), "zmq", changes={"period_s": 0.05}), 100) == []


def test_a_slow_control_center_is_too_slow_for_the_period(serve, write_plan, problems):
    said = problems(serve(write_plan(), "typhoon", latency_s=0.03))[0]
    assert re.search("too slow for the period.*hil kit --via api", said)


@pytest.mark.slow
def test_the_kits_rig_file_fits_the_emulated_model(tmp_path, hil, serve, write_plan):
    plan = write_plan('[[event]]\nkind = "source"\nat_s = 1\nv_pu = 1.02')
    assert hil("kit", plan, "--out", "kit").returncode == 0
    emulated, rig = tomllib.loads(serve(plan, "typhoon").rig.read_text()), tmp_path / "kit" / "rig.toml"
    ports = f'announcement_ports = "{emulated["link"]["announcement_ports"]}"'
    rig.write_text(rig.read_text().replace("[link]", f"[link]\n{ports}"))
    said = hil("preflight", plan, "--rig", rig, "--nudge-kvar", 50).stdout
    assert all(f"ok      {topic}" in said for topic in ("signals", "limits", "voltages", "DER end", "safe state")), said


@pytest.mark.parametrize(
    ("kind", "keys", "together", "calls"),
    [
        ("typhoon", {}, "", 9),
        ("typhoon", {"heartbeat": "z"}, "", 10),
        ("typhoon", {"heartbeat": "z"}, "abcdefghiz", 1),
        ("typhoon", {}, "abcdefg", 3),
        ("serial", {}, "", 1),
    ],
)
def test_a_write_costs_a_call_for_each_der_only_on_scada_inputs_and_counts_against_the_plant(
    monkeypatch, kind, keys, together, calls
):
    link = Stub(now_s=0.0, plant_busy_us=0.0)

    def ask(timeout_s):
        link.now_s += 0.007
        link.plant_busy_us += 5000
        return link.now_s

    link.plant_time_s = ask
    monkeypatch.setattr(sampling, "time", Stub(perf_counter=lambda: link.now_s))
    binding = Stub(
        scenario=Stub(base_setpoints=lambda: "abcdefghi"),
        signal_map=Stub(writes=[(name, Stub(signal=name)) for name in "abcdefghi"]),
        rig=Stub(file=Stub(link=links_by_kind()[kind].model_construct(**keys))),
    )
    connection = Stub(link=link, limits=Stub(stale_s=2), capabilities=Stub(set_together=tuple(together)))
    write = sampling.write_time(connection, binding)
    assert (write.link_s, write.plant_s) == pytest.approx((0.002, calls * 0.005))


@pytest.mark.parametrize(
    ("keys", "read_s", "call_s", "advice"),
    [
        ({}, 0.05, 0.025, "--via api` needs two calls a tick, about 50 ms here, and would serve$"),
        ({}, 0.2, 0.1, "about 200 ms here, and would not serve. That of `hil kit --via udp` needs none"),
        ({"clock_signal": "t"}, 0.06, 0.05, "about 110 ms here, and would not serve. That of `hil kit --via udp`"),
        ({"virtual": True}, 0.2, 0.1, "would not serve either; lengthen period_s"),
    ],
)
def test_the_advice_is_the_model_that_would_hold_the_period(keys, read_s, call_s, advice):
    assert re.search(advice, links_by_kind()["typhoon"].model_construct(**keys).faster_way(read_s, call_s, 0.09))


def test_the_safe_state_is_not_called_confirmed_if_a_der_never_reports(served, write_plan, monkeypatch):
    def without_powers(plant, timeout_s):
        reading = read(plant, timeout_s)
        plant.lowest[:] = math.nan
        return reading

    read = MappedPlant.read
    monkeypatch.setattr(MappedPlant, "read", without_powers)
    *_, safe_state = preflight(load_jobs(str(write_plan()), served.rig, {"period_s": 0.05})[0].binding, 100)
    assert safe_state == Item("safe state", "sent, but a DER did not report its power")
