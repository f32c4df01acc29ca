"""Loads are written in one call, which must act as the engine's usual interface does for one load at a time."""

import numpy as np
import pytest

from fallback_plant import Plant, read_model
from fallback_plant.engine import ControlMode, Engine, each
from fallback_plant.injections import Loads

FEEDER = """
new circuit.c basekv=10 bus1=a
new line.ab bus1=a bus2=b r1=1 x1=2 r0=1 x0=2
new loadshape.actual npts=2 interval=1 mult=[30 60] qmult=[5 9] useactual=yes
new load.left_out bus1=b kv=10 kw=900 enabled=no
new load.by_kvar bus1=b kv=10 kw=100 kvar=-30
new load.by_pf bus1=b.1 phases=1 kv=5.77 kw=100 pf=-0.9 model=2
new load.by_kva bus1=b kv=10 kva=100 pf=0.8 model=5 conn=delta
new load.allocated bus1=b kv=10 xfkva=100 allocationfactor=0.4 pf=0.95 model=4
new load.billed bus1=b kv=10 kwh=7000 pf=0.9
new load.reactor bus1=b kv=10 kw=0 kvar=40
new load.shaped bus1=b kv=10 kw=50 pf=0.9 yearly=actual
set voltagebases=[10]
calcvoltagebases
"""


def test_loads_of_every_form_are_scaled_as_one_by_one_and_without_a_new_matrix(tmp_path):
    (path := tmp_path / "feeder.dss").write_text(FEEDER)
    ours, usual = Engine(), Engine()
    for engine in (ours, usual):
        engine.load(read_model(path))
        engine.solve(ControlMode.HELD)
    loads, base = Loads(ours, 0.0, 0), [(load.kW(), load.kvar()) for load in each(usual.dss.Loads)]
    for scale in (0.5, 0.0, 2.0, -1.0, 1.0):
        loads.set_scale(scale)
        loads.write(None)
        for load, (kw, kvar) in zip(each(usual.dss.Loads), base, strict=True):
            load.kW(scale * kw)
            load.kvar(scale * kvar)
        assert not ours.dss.YMatrix.SystemYChanged()
        assert np.array_equal(ours.solve(ControlMode.HELD), usual.solve(ControlMode.HELD))


def test_the_demand_at_a_bus_is_what_a_step_gives_its_loads(tmp_path):
    (path := tmp_path / "feeder.dss").write_text(FEEDER.replace("by_pf bus1=b.1", "by_pf bus1=a.1"))
    ticks, scales = np.array([0, 7, 5000]), np.array([1.0, 0.4, 1.5])
    with Plant(read_model(path), load_noise=0.05) as plant:
        for tick, scale, demand in zip(ticks, scales, plant.demand("b", ticks, scales), strict=True):
            plant.set_load_scale(scale)
            plant.step([], int(tick))
            at_b = [(load.kW(), load.kvar()) for load in each(plant._engine.dss.Loads) if load.Name() != "by_pf"]
            assert demand == pytest.approx(np.sum(at_b, axis=0))
