"""The plant against published solutions, and against OpenDSS left to itself."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from fallback_plant import Der, Plant, read_model

ENTRY_FILES = {
    "ieee13": "ieee13/IEEE13Nodeckt.dss",
    "ieee34": "ieee34/ieee34Mod1.dss",
    "ieee123": "ieee123/IEEE123Master.dss",
    "ieee8500": "ieee8500/Master.dss",
}


def voltages(plant):
    return dict(zip(plant.nodes, plant.solve([]), strict=True))


def gaps(ours, theirs):
    return [abs(ours[node] - theirs[node]) for node in ours.keys() & theirs.keys()]


def published(reference_data, name):
    with (reference_data / "published" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("feeder", "bundled", "count"),
    [("ieee13", False, 35), ("ieee34", False, 92), ("ieee123", False, 268), ("ieee123", True, 268)],
)
def test_published_taps_give_the_published_voltages(reference_data, ieee123, feeder, bundled, count):
    model = ieee123 if bundled else read_model(reference_data / "feeders" / ENTRY_FILES[feeder])
    rows = published(reference_data, "regulator_taps")
    taps = {f"tap:{row['dss_transformer']}": int(row["tap"]) for row in rows if row["feeder"] == feeder}
    expected = {row["dss_node"]: float(row["v_pu"]) for row in published(reference_data, f"{feeder}_voltages")}
    with Plant(model) as plant:
        plant.set_positions([taps[device] for device in plant.devices])
        found = gaps(voltages(plant), expected)
    assert len(found) >= count
    assert max(found) < 0.002


@pytest.mark.parametrize(("controls", "mode"), [("off", "off"), ("frozen", "static")])
def test_bundled_ieee123_agrees_with_the_public_model(reference_data, engine_voltages, ieee123, controls, mode):
    expected = engine_voltages(reference_data / "feeders" / ENTRY_FILES["ieee123"], f"set controlmode={mode}")
    with Plant(ieee123, controls=controls) as plant:
        found = gaps(voltages(plant), expected)
        assert len(found) == len(plant.nodes) - 3  # bus 610 is measured line to line
    assert max(found) < 0.0005


@pytest.mark.parametrize("feeder", ENTRY_FILES)
def test_public_models_give_the_engines_own_voltages(reference_data, engine_voltages, feeder):
    path = reference_data / "feeders" / ENTRY_FILES[feeder]
    expected = engine_voltages(path)
    with Plant(read_model(path), controls="frozen") as plant:
        found = gaps(voltages(plant), expected)
    assert len(found) == len(expected) - 3 * (feeder == "ieee123")
    assert max(found) < 1e-5


def test_ders_and_load_scale_match_hand_written_elements(reference_data, engine_voltages):
    path = reference_data / "feeders" / ENTRY_FILES["ieee123"]
    expected = engine_voltages(
        path,
        "new generator.a bus1=76 kv=4.16 kw=100 kvar=-300 vminpu=0.5",
        "new generator.b bus1=114.1 phases=1 kv=2.4 kw=0 kvar=80 vminpu=0.5",
        "set controlmode=off loadmult=0.6",
    )
    with Plant(read_model(path), [Der("a", "76", -500, 500, 100), Der("b", "114", -80, 80)]) as plant:
        plant.set_load_scale(0.6)
        ours = dict(zip(plant.nodes, plant.step([-300, 80], 0).v_pu, strict=True))
    assert max(gaps(ours, expected)) < 1e-6


def test_balanced_feeder_is_balanced_and_has_122_buses_beyond_the_source(balanced):
    with Plant(balanced) as plant:
        buses = [node.removesuffix(".1") for node in plant.nodes if node.endswith(".1")]
        v_pu = plant.solve([]).reshape(-1, 3)
        assert plant.devices == ()
    assert buses == [str(n) for n in (*range(1, 115), 135, 150, 151, 152, 160, 197, 250, 300, 450)]
    assert np.ptp(v_pu, axis=1).max() < 1e-7


def test_balanced_feeder_sags_like_the_mean_of_the_real_phases(balanced, ieee123):
    with Plant(balanced) as reduced, Plant(ieee123) as full:
        ours, theirs = voltages(reduced), voltages(full)
    for bus in ("13", "49", "66", "83", "300"):
        assert ours[f"{bus}.1"] == pytest.approx(np.mean([theirs[f"{bus}.{n}"] for n in "123"]), abs=0.003)


def test_tie_switches_are_open_and_can_pick_up_load(ieee123):
    with Plant(ieee123, [Der("d", "300", -100, 100)]) as plant:
        assert [name for name, closed in plant.switches.items() if not closed] == ["sw7", "sw8"]
        at = {node: i for i, node in enumerate(plant.nodes)}
        before = plant.step([50], 0)
        plant.set_switch("SW5", False)
        cut = plant.step([50], 1)
        assert cut.v_pu[at["300.1"]] < 1e-6
        assert cut.q_delivered_kvar == [0]
        plant.set_switch("sw7", True)
        fed = plant.step([50], 2)
        assert fed.v_pu[at["300.1"]] == pytest.approx(fed.v_pu[at["151.1"]], abs=1e-6)
        assert fed.q_delivered_kvar == [50]
        plant.set_switch("sw7", False)
        plant.set_switch("sw5", True)
        assert plant.step([50], 3).v_pu == pytest.approx(before.v_pu, abs=1e-6)
        plant.set_switch("sw8", True)
        meshed = plant.solve([50])
        assert meshed[at["54.1"]] == pytest.approx(meshed[at["94.1"]], abs=1e-6)


def test_every_line_can_be_opened_under_generating_ders(ieee123):
    ders = [Der(bus, bus, -100, 100, p_kw=100) for bus in ("49", "114", "610", "83")]
    with Plant(ieee123, ders) as plant:
        whole = plant.solve([50] * 4)
        for name in (name for name, closed in plant.switches.items() if closed):
            plant.set_switch(name, False)
            v_pu = plant.solve([50] * 4)
            assert (v_pu < 1e-3).any(), name
            assert ((v_pu < 1e-3) | (abs(v_pu - 1) < 0.15)).all(), name
            plant.set_switch(name, True)
        assert plant.solve([50] * 4) == pytest.approx(whole, abs=1e-6)


def test_a_der_on_the_ungrounded_secondary_keeps_it_balanced(ieee123):
    der = Der("d", "610", -30, 30)
    with Plant(ieee123, [der, replace(der, bus="610.3-1")], controls="frozen") as plant:
        assert plant.der_nodes == (("610.1-2", "610.2-3", "610.3-1"), ("610.3-1",))
        assert plant.base_v[-3:] == pytest.approx(480)
        rise = (plant.solve([30, 0]) - plant.solve([0, 0]))[-3:]
    assert rise == pytest.approx(0.0272 * 30 / 150, rel=0.25)  # the transformer's reactance dominates
