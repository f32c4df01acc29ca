"""The single script, run by OpenDSS alone, against the plant that wrote it."""

import re

import numpy as np
import pytest

from fallback_plant import Der, Plant, read_model

IMPORTED = {"Circuit", "Vsource", "Line", "Transformer", "Load", "Capacitor", "Reactor", "Fault"}
LOAD = "new load.town bus1=b kv=10 kw=900 kvar=400\n"


@pytest.fixture
def flattened(engine_voltages, tmp_path):
    def flatten(plant, ders=0):
        flat = plant.flatten()
        (tmp_path / "flat.dss").write_text(flat.script, encoding="ascii")
        theirs = engine_voltages(tmp_path / "flat.dss")
        ours = dict(zip(plant.nodes, plant.solve(np.zeros(ders)), strict=True))
        to_ground = [node for node in ours if not re.search(r"\.\d-\d$", node)]
        assert [theirs[node] for node in to_ground] == pytest.approx([ours[node] for node in to_ground], abs=1e-4)
        assert flat.gap_pu < 1e-4
        assert set(re.findall(r"(?m)^New (\w+)", flat.script)) <= IMPORTED
        verbs = {line.split()[0] for line in flat.script.splitlines()}
        assert verbs <= {"Clear", "Set", "New", "~", "!", "CalcVoltageBases", "Solve"}
        assert not re.search(r" (taps?|states|enabled|switch|geometry|xfmrcode|daily)=", flat.script)
        return flat

    return flatten


@pytest.mark.parametrize("feeder", ["ieee123", "balanced"])
def test_bundled_feeders_as_they_stand(request, flattened, feeder):
    with Plant(request.getfixturevalue(feeder), [Der("a", "49", -9, 9)], controls="frozen", load_noise=0.1) as plant:
        plant.set_load_scale(0.6)
        plant.set_source_pu(1.02)
        plant.settle()
        plant.step([9], 1)
        assert "der1" not in flattened(plant, ders=1).script


@pytest.mark.parametrize("file", ["ieee13/IEEE13Nodeckt.dss", "ieee34/ieee34Mod1.dss", "ieee123/IEEE123Master.dss"])
def test_public_feeders(reference_data, flattened, file):
    with Plant(read_model(reference_data / "feeders" / file), controls="frozen") as plant:
        assert any(change.startswith("Tap fixed") for change in flattened(plant).changes)


@pytest.mark.parametrize(
    "elements",
    [
        "new capacitor.c bus1=b kv=10 numsteps=3 kvar=[100 200 400] states=[1 1 0]",
        "new capacitor.c bus1=b kv=10 conn=delta kvar=600",
        "new capacitor.c bus1=b.1.2 phases=1 kv=10 conn=delta kvar=200",
        "new capacitor.c bus1=b.2 phases=1 kv=5.77 cuf=20",
        "new capacitor.c bus1=b kv=10 kvar=600\nopen capacitor.c 1",
        "new reactor.r bus1=b kv=10 kvar=300",
        "new reactor.r bus1=b kv=10 kvar=300 conn=delta",
        "new reactor.r bus1=b bus2=c r=1 x=3\nnew load.c bus1=c kv=10 kw=300",
        "new fault.f bus1=b.1 r=300",
        "new generator.g bus1=b kv=10 kw=500 kvar=-100",
        "new pvsystem.p bus1=b.1 phases=1 kv=5.77 kva=300 pmpp=250 pf=0.95",
        "new storage.s bus1=b kv=10 kwrated=300 kva=300 kwhrated=900 state=discharging",
        "set loadmult=0.5\nnew load.fixed bus1=b kv=10 kw=300 status=fixed",
        "new load.z bus1=b kv=10 kw=900 model=8 zipv=[.2 .3 .5 .1 .1 .8 .5]",
        "new load.e bus1=b kv=10 kw=2000 model=4 cvrwatts=0.8 cvrvars=3",
        "new xfmrcode.x windings=2 kvs=[10 10] kvas=[900 900] conns=[delta wye] xhl=5\n"
        "new transformer.t xfmrcode=x buses=[b c] taps=[0.98 1.03]\nnew load.c bus1=c kv=10 kw=500",
        "new wiredata.w rac=0.3 runits=km gmrac=0.5 gmrunits=cm radius=0.7 radunits=cm\n"
        "new linegeometry.g nconds=2 nphases=1 cond=1 wire=w x=0 h=9 units=m cond=2 wire=w x=0 h=8 reduce=yes\n"
        "new line.g bus1=b.1 bus2=c.1 geometry=g length=3 units=mi\nnew load.c bus1=c.1 phases=1 kv=5.77 kw=200",
    ],
)
def test_each_kind_of_element(two_bus, flattened, elements):
    with Plant(two_bus(LOAD + elements)) as plant:
        flattened(plant)


def test_an_open_switch_stays_open_in_both(two_bus, flattened):
    with Plant(two_bus(LOAD + "new line.tie bus1=a bus2=b r1=1 x1=3 r0=1 x0=3")) as plant:
        plant.set_switch("tie", False)
        before = plant.solve([])
        flat = flattened(plant)
        assert plant.solve([]) == pytest.approx(before, abs=1e-6)
    assert re.search(r"! When closed: rmatrix=\[1 .*\nNew Line.tie .* rmatrix=\[1000000000 ", flat.script)


def test_what_cannot_be_carried_is_listed_and_shows_in_the_gap(two_bus):
    with Plant(two_bus(LOAD + "new isource.i bus1=b amps=20\nnew monitor.m element=line.ab")) as plant:
        flat = plant.flatten()
    assert flat.changes["NOT CARRIED OVER: the importer has no such class"] == ["isource.i"]
    assert flat.changes["Left out: controls, protection and meters"] == ["monitor.m"]
    assert flat.gap_pu > 1e-3


def test_awkward_names_are_replaced_by_unused_ones(two_bus):
    elements = 'new "line.x y" bus1=b bus2="c d"\nnew line.x_y bus1=b bus2=c_d\nnew load.l bus1="c d" kv=10 kw=500'
    with Plant(two_bus(elements)) as plant:
        flat = plant.flatten()
    assert flat.renamed == {"line.x y": "x_y_2", "bus.c d": "c_d_2"}
    assert flat.gap_pu < 1e-6
