"""Models that need help to solve, and the notes that say what was done for them."""

import pytest

from fallback_plant import Der, Plant, engine
from fallback_plant.engine import ControlMode, Engine

LOAD = "new load.l bus1=b kv=10 kw=1000 kvar=400\n"
FLOATING = """
new transformer.t buses=[b d] conns=[delta delta] kvs=[10 0.48] kvas=[900 900] ppm=0.01
new line.jumper bus1=d bus2=e r1=1e-5 x1=0 r0=1e-5 x0=0 c1=0 c0=0
new load.e bus1=e conn=delta kv=0.48 kw=500
"""
HUNTING = """
new capacitor.c bus1=b kv=10 kvar=900
new capcontrol.c capacitor=c element=line.ab terminal=2 type=voltage ptratio=1 on=5700 off=5710 deadtime=0
"""


def notes(model):
    loaded = Engine()
    try:
        loaded.load(model)
        loaded.solve(ControlMode.HELD)
        return loaded.notes
    finally:
        loaded.close()


@pytest.mark.parametrize(
    ("after", "note"),
    [
        ("set loadmult=0.3", "LoadMult=0.3"),
        ("set genmult=0", "GenMult=0"),
        ("set year=9", "Year=9"),
        ("new fault.f bus1=b.1 r=50\nnew fault.off bus1=b.2 enabled=no", "fault on the feeder: f"),
        ("set mode=daily number=2\nsolve", "model.dss, line 7: mode=daily is solved as one snapshot"),
        ("set datapath=Z:\\results", 'no folder "Z:\\results"'),
    ],
)
def test_what_a_script_leaves_is_noted(two_bus, engine_voltages, after, note):
    model = two_bus(LOAD, after)
    (found,) = notes(model)
    assert note in found
    expected = engine_voltages(two_bus(LOAD, "" if "datapath" in after else after).path, "set mode=snap")
    with Plant(model) as plant:
        assert plant.solve([]) == pytest.approx([expected[node] for node in plant.nodes], abs=1e-6)


def test_a_plain_model_has_no_notes(two_bus):
    assert notes(two_bus(LOAD, "solve mode=snapshot\nshow voltages")) == []


def test_controls_that_hunt_in_the_script_do_not_stop_the_load(two_bus):
    (found,) = notes(two_bus(LOAD + HUNTING, "solve"))
    assert "controls hunt" in found


def test_newton_takes_over_where_the_normal_algorithm_fails(two_bus, monkeypatch):
    """The failure is staged: it takes a feeder of thousands of nodes, such as IEEE 9500, to show it."""
    model = two_bus(FLOATING, bases="10 0.48")
    ders = [Der("d", "e", -99, 99)]
    with Plant(model, ders) as plant:
        v_pu, pu_per_kvar = plant.solve([50]), plant.sensitivities()
    converges = Engine._converges
    monkeypatch.setattr(Engine, "_converges", lambda self, dss: converges(self, dss) and dss.Solution.Algorithm() == 1)
    assert notes(model) == ["the power flow needs algorithm=newton to converge"]
    with Plant(model, ders) as plant:
        assert plant.solve([50]) == pytest.approx(v_pu, abs=1e-5)
        assert plant.sensitivities() == pytest.approx(pu_per_kvar, abs=1e-7)


def test_a_model_that_cannot_reach_our_tolerance_is_solved_to_a_looser_one(two_bus, engine_voltages, monkeypatch):
    monkeypatch.setattr(engine, "TICK_TOLERANCE_PU", -1.0)
    model = two_bus(LOAD)
    assert "only to 1e-05 pu" in notes(model)[0]
    expected = engine_voltages(model.path)
    with Plant(model, [Der("d", "b", -99, 99)]) as plant:
        assert plant.sensitivities()[-1] == pytest.approx(4 / 10**2 / 1e3, rel=0.1)  # X / V²
        assert plant.solve([0]) == pytest.approx([expected[node] for node in plant.nodes], abs=1e-5)


def test_the_plant_passes_the_notes_on(two_bus):
    model = two_bus(LOAD + HUNTING, "solve")
    with Plant(model) as plant:
        assert [*plant.notes] == notes(model) != []
