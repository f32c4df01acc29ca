from dataclasses import replace

import pytest

from fallback_plant import Der, DerError, Plant

LOAD = "new load.l bus1=b kv=10 kw=900 kvar=300\n"
PV = "new pvsystem.roof kva=500 pmpp=400 irradiance=0.8 "
CURVE = "new xycurve.vv npts=4 xarray=[.5 .9 1.1 1.5] yarray=[.3 .3 -.3 -.3]\n"


@pytest.mark.parametrize(
    ("wiring", "bus"),
    [
        ("bus1=b kv=10", "b"),
        ("bus1=b kv=10 conn=delta", "b"),
        ("bus1=b.2 phases=1 kv=5.77", "b.2"),
        ("bus1=b.3.1 phases=1 kv=10", "b.1.3"),
        ("bus1=b.1.2 phases=1 kv=10 conn=delta", "b.1.2"),
        ("bus1=b.1.2 phases=2 kv=10", "b.1.2"),
    ],
)
def test_a_der_in_place_of_a_pv_system_gives_the_engines_own_voltages(two_bus, engine_voltages, wiring, bus):
    model = two_bus(LOAD + PV + wiring + " kvarmax=200 kvarmaxabs=100")
    with Plant(model) as plant:
        (der,) = plant.inventory().pv
    assert der == Der("roof", bus, -100, 200, pytest.approx(320, rel=1e-5), 500, replaces="PVSystem.roof")
    with Plant(model, [der]) as plant:
        assert dict(zip(plant.nodes, plant.solve([0]), strict=True)) == pytest.approx(
            engine_voltages(model.path), abs=1e-6
        )
        assert plant.inventory().pv == ()


@pytest.mark.parametrize("control", ["invcontrol.c mode=voltvar vvc_curve1=vv", "expcontrol.c vreg=1 slope=5"])
@pytest.mark.parametrize("other", ["", "new pvsystem.other bus1=b kv=10 kva=300 pmpp=100\n"])
def test_an_inverter_control_lets_go_of_the_replaced_system_only(two_bus, engine_voltages, control, other):
    controls = f"{other}{CURVE}new {control}" if other else ""
    twin = two_bus(f"{LOAD}new generator.g bus1=b kv=10 kw=320 kvar=0\n{controls}")
    expected = engine_voltages(twin.path)
    model = two_bus(f"{LOAD}{PV} bus1=b kv=10\n{other}{CURVE}new {control}")
    with Plant(model, [Der("d", "b", -1, 1, 320, replaces="pvsystem.ROOF")], controls="frozen") as plant:
        assert dict(zip(plant.nodes, plant.solve([0]), strict=True)) == pytest.approx(expected, abs=2e-5)


def test_a_feeder_that_would_collapse_without_its_pv_can_have_it_replaced(two_bus, engine_voltages):
    load = "new load.l bus1=b kv=10 kw=9000 kvar=0 vminpu=0 vlowpu=0\n"
    model = two_bus(f"{load}new pvsystem.farm bus1=b kv=10 kva=9000 pmpp=8000")
    with Plant(model, [Der("d", "b", -1, 1, 8000, replaces="farm")]) as plant:
        assert plant.solve([0])[-1] == pytest.approx(engine_voltages(model.path)["b.3"], abs=1e-5)


def test_a_positive_sequence_model_has_its_power_per_phase(two_bus):
    with Plant(two_bus(PV + "bus1=b.1 phases=1 kv=5.77", after="set cktmodel=positive")) as plant:
        assert plant.inventory().pv[0].p_kw == pytest.approx(320, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([{"replaces": "PVSystem.rof"}], "no enabled PVSystem of the feeder; nearest: PVSystem.roof"),
        ([{"replaces": "Load.l"}], "no enabled PVSystem"),
        ([{}, {}], "DER 2: .* an earlier DER"),
        ([{"bus": "a"}], 'is on "b"'),
        ([{"bus": "b.1"}], 'is on "b"'),
    ],
)
def test_a_wrong_replacement_is_refused(two_bus, changes, message):
    der = Der("d", "b", -1, 1, replaces="PVSystem.roof")
    with pytest.raises(DerError, match=message):
        Plant(two_bus(PV + "bus1=b kv=10"), [replace(der, **each) for each in changes])
