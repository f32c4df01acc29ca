"""What the harness makes of a user's feeder: its inverters' limits, its transformers and its neutrals."""

import math
import tomllib

import numpy as np
import pytest

from fallback_plant import FlatModel
from hil.commands.init.first_plan import start_plan
from hil.plan import load_scenario
from hil.rigs.typhoon.kit.sheets import der_rows
from hil.run.curtailment import Curtailment

FEEDER = """
new circuit.c basekv=10 bus1=a r1=0 x1=1e-4 r0=0 x0=1e-4
new line.ab bus1=a bus2=b r1={r} x1={r} r0={r} x0={r} c1=0 c0=0
new load.town bus1=b kv=10 kw=500 kvar=200
{elements}
set voltagebases=[10 0.4]
calcv
"""
SERVICE = """
new transformer.t buses=[b lv.1.2.3.4] conns=[delta wye] kvs=[10 0.4] kvas=[25 25] xhl=2
new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=1 x=0
new load.house phases=1 bus1=lv.1.4 kv=0.23 kw=9 kvar=3
"""
REPLACES = 'bus = "b"\nreplaces = "p"\nq_max_kvar = 400\nkva = 500\n'


@pytest.fixture
def plan(tmp_path):
    def write(elements, der, rest="", controls="off", r=3):
        (tmp_path / "m.dss").write_text(FEEDER.format(elements=elements, r=r))
        head = f'duration_s = 2\n[feeder]\nmodel = "m.dss"\ncontrols = "{controls}"\nload_noise = 0\n'
        (tmp_path / "p.toml").write_text(f'{head}[controller]\nkind = "none"\n[[der]]\n{der}\n{rest}')
        return tmp_path / "p.toml"

    return write


@pytest.mark.parametrize(
    ("settings", "keys", "most_kvar", "p_kw"),
    [
        ("", "p_kw = 400", 400, 400),
        ("", 'p_kw = 400\npriority = "watt"', 300, 400),
        ("", "p_kw = 400\ncurtailable = true", 300, 400),
        ("varfollowinverter=yes", "p_kw = 90\ncurtailable = true", 0, 0),
    ],
)
def test_the_controller_is_told_the_limits_that_the_inverter_has(plan, settings, keys, most_kvar, p_kw):
    scenario = load_scenario(plan(f"new pvsystem.p bus1=b kv=10 kva=500 pmpp=400 {settings}", REPLACES + keys))
    planned = Curtailment(scenario.setup).under(scenario.no_limit_kw, scenario.timeline.at(0))
    assert (planned.q_max_kvar[0], planned.p_available_kw[0]) == pytest.approx((most_kvar, p_kw))
    assert any("cut-out: b (100 kW)" in note for note in scenario.notes()) == (p_kw == 0)
    with scenario.plant.build(alone=True) as plant:
        assert plant.step([999], 1).q_delivered_kvar[0] == pytest.approx(most_kvar)


def test_the_models_own_volt_var_does_not_let_a_run_beat_its_optimum(plan, run_fast):
    pv = (
        "new pvsystem.p bus1=b kv=10 kva=2000 pmpp=500\nnew xycurve.vv npts=4 xarray=[.5 .95 1.05 1.5] "
        "yarray=[1 1 -1 -1]\nnew invcontrol.c mode=voltvar vvc_curve1=vv deltaq_factor=0.2"
    )
    step = '[[event]]\nkind = "load"\nat_s = 0.3\nscale = 3\n[[check]]\nkind = "optimum"\nmax_ratio = 1.01\nafter_s = 1'
    assert run_fast(plan(pv, 'bus = "b"\nq_max_kvar = 60', step, controls="timed")).exit_code == 1


def test_placeholder_ders_fit_their_transformer_and_larger_ones_get_a_note(plan, tmp_path):
    path = plan(SERVICE, 'bus = "lv"\nq_max_kvar = 50', r=0.01)
    assert any("load transformer t to 2" in note for note in load_scenario(path).notes())
    said = start_plan(tmp_path / "m.dss", tmp_path / "first.toml")
    (der,) = (der for der in tomllib.loads((tmp_path / "first.toml").read_text())["der"] if der["bus"] == "lv")
    assert 15 < math.hypot(9, 3 + der["q_max_kvar"]) < 25
    assert not any("load transformer" in line for line in said)


def test_the_kit_wires_a_der_to_the_neutral(plan):
    scenario = load_scenario(plan(SERVICE, 'bus = "lv.2"\nq_max_kvar = 5'))
    (row,) = der_rows(scenario, FlatModel("", {}, {}, 0), np.zeros(1))
    assert (row["phases"], row["connection"], row["kv"]) == ("2-4", "wye", pytest.approx(0.23))


def test_load_that_a_plans_switch_cuts_off_is_given_in_kw(plan):
    event = '[[event]]\nkind = "switch"\nat_s = 1\nopen = "bc"'
    path = plan("new line.bc bus1=b bus2=c\nnew load.c bus1=c kv=10 kw=75", 'bus = "b"\nq_max_kvar = 5', event)
    assert any("75 kW of load has no supply" in note for note in load_scenario(path).notes())


@pytest.mark.parametrize(
    "earlier",
    [
        "",
        'kind = "switch"\nopen = "bd"',
        'kind = "switch"\nopen = "bd"\nuntil_s = 0.6',
        'kind = "source"\nv_pu = 0.005\nuntil_s = 0.6',
    ],
    ids=["alone", "after a switch opens", "after it opens and closes", "after a deep sag"],
)
def test_only_the_load_that_a_fuse_cuts_off_during_the_run_is_reported(plan, run_fast, earlier):
    lateral = """
    new line.bc bus1=b bus2=c r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0
    new load.farm bus1=c kv=10 kw=200 kvar=0
    new tcc_curve.link npts=2 c_array=[1 100] t_array=[0.25 0.25]
    new fuse.f monitoredobj=line.bc fusecurve=link ratedcurrent=15
    new line.bd bus1=b bus2=d
    new load.mill bus1=d kv=10 kw=75
    """
    doubling = '[[event]]\nkind = "load"\nat_s = 1\nscale = 2'
    doubling += earlier and f"\n[[event]]\nat_s = 0.3\n{earlier}"
    notes = run_fast(plan(lateral, 'bus = "b"\nq_max_kvar = 100', doubling, controls="timed")).record.ending.notes
    assert notes == ("the plant warned: from 1.3 s, 200 kW of load is cut off",)
