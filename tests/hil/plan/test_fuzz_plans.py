"""Spoilt plans, rig files, time series and feeders. They are only validated: no link is opened and no tick runs."""

import io
import shutil
import socket
import tomllib
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tomli_w

from hil.commands.sweep.spec import parse_varied, typed
from hil.common.errors import InputError, PlantError
from hil.plan import load_scenario, scenario
from hil.plan.feeder.plant import BUNDLED
from hil.plan.timeseries import Profile, load_series, longest_stretch, read_samples
from hil.plan.timeseries.cells import ProfileError
from hil.rigs.config.rig_file import load_rig
from hil.rigs.signal_map.binding import bind_rig
from tests.fuzzing import fuzz

FIRST_RELEASE = Path(__file__).parents[2] / "formats" / "1"


def spoilt_toml(change, texts, tables):
    at = change.randrange(len(texts))
    if change.random() < 0.3:
        return change.text(texts[at])
    return tomli_w.dumps(change.tree(tables[at], change.choice(tables), null=False)).encode()


def read_all(paths):
    texts = [path.read_bytes() for path in paths]
    return texts, [tomllib.loads(text.decode()) for text in texts]


@pytest.fixture(autouse=True)
def no_name_server(monkeypatch):
    """A spoilt address must not be looked up on the network."""
    monkeypatch.setattr(socket, "getaddrinfo", partial(socket.getaddrinfo, flags=socket.AI_NUMERICHOST))


@pytest.fixture
def each_feeder_once(monkeypatch):
    """Most changes to a plan leave its feeder alone, and loading that would take nearly all the time."""
    inspect, known = scenario.inspect_feeder, {}

    def remembering(spec, problems, **options):
        if (key := repr(spec)) not in known:
            known[key] = inspect(spec, found := [], **options), found
        problems += known[key][1]
        return known[key][0]

    monkeypatch.setattr(scenario, "inspect_feeder", remembering)


def test_fuzz_plans(tmp_path, each_feeder_once):
    for folder in ("feeders", "profiles"):
        shutil.copytree(BUNDLED / folder, tmp_path / folder)
    shutil.copy(FIRST_RELEASE / "load.csv", tmp_path)
    texts, tables = read_all([*sorted(BUNDLED.glob("*.toml")), *[FIRST_RELEASE / "plan.toml"] * 5])

    def attempt(change):
        (path := tmp_path / "plan.toml").write_bytes(spoilt_toml(change, texts, tables))
        changes = {}
        if change.random() < 0.1:
            option = change.choice([b"der[0].q_max_kvar=1,2", b'check[0]={kind = "mse", max_pu2 = 1}', b"name='a,b',c"])
            varied = parse_varied([change.text(option).decode(errors="replace")])
            changes = {key: values[0] for key, values in varied.items() if typed(values[0])}
        loaded = load_scenario(path, changes)
        assert np.isfinite(loaded.timeline.at(loaded.context.ticks - 1).inputs).all()
        list(loaded.notes())

    fuzz(attempt, 40)


def test_fuzz_rig_files(tmp_path, each_feeder_once):
    """These hold the layouts of the direct links, the register maps and the [[link]] tables."""
    texts, tables = read_all([*sorted(BUNDLED.glob("rigs/*.toml")), FIRST_RELEASE / "rig.toml"])
    plan = load_scenario(BUNDLED / "ieee123.toml")
    (tmp_path / "ieee123.tse").touch()

    def attempt(change):
        (path := tmp_path / "rig.toml").write_bytes(spoilt_toml(change, texts, tables))
        bind_rig(plan, load_rig(path))

    fuzz(attempt, 60)


_EPW_HEAD = "LOCATION,Here\n" + "PART,0\n" * 6 + "DATA PERIODS,1,1,Data,Monday,1/1,12/31\n"
_EPW_ROWS = [f"1999,1,31,{hour},60,?9,4,2,70,99000,0,1400,300,{hour},7,8\n" for hour in (22, 23, 24)]
SERIES = [
    ("0.5\n0.75\n1\n", {}),
    ("Roof array, 2024\n\nPV\n[kW]\n0,5\n0,75\n1", {}),
    ("t (min)\tpv\n0\t50%\n1\t75 %\n2\t-9999\n3\t1e2%", {}),
    ('time,pv\n2024-01-31T13:30:00Z,"1,200.5"\n2024-01-31T13:31:00Z,2\n2024-01-31T14:32:00+01:00,3', {}),
    ("Datum;Zeit;Güte\n31.01.2024;23:30;0,5\n31.01.2024;24:00;0,75\n01.02.2024;00:30;1", {}),
    ("when,a,b\n1/31/2024 1:30 PM,1,4\n1/31/2024 1:45 PM,2,5\n1/31/2024 2:00 PM,3,6", {"column": "b"}),
    ("when,pv\n31 Jan 2024 10:00,1\n31 Jan 2024 11:00,2\n31 Jan 2024 12:00,3", {}),
    ("Year,Month,Day,Hour,Minute,GHI\n2020,2,28,23,0,5\n2020,2,29,0,0,7\n2020,2,29,1,0,9", {}),
    ("timestamp,pv\n1706700000,1\n1706700060,2\n1706700120,3", {}),
    ("time,pv\n0 days 00:00:01,1\n0 days 00:00:02,2\n0 days 00:00:03,3", {}),
    ("time,pv\n1030,1\n1100,2\n1130,3", {"time_unit": "hhmm"}),
    ("New Loadshape.sun npts=3 minterval=15 mult=(0.5 0.75 1)\n~ hour=[0, 1, 2]", {}),
    (_EPW_HEAD + "".join(_EPW_ROWS), {"column": "GHI"}),
]
_KEYS = [{"step_s": 60}, {"start_s": 1}, {"decimal": ","}, {"date_order": "dmy"}, {"column": "2"}, {"time_unit": "h"}]


def workbook():
    book = openpyxl.Workbook()
    for row in [["Time", "PV"], *([datetime(2024, 1, 31, hour), hour / 4] for hour in range(4))]:
        book.active.append(row)
    book.create_sheet("Notes").append(["=1+1"])
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_fuzz_time_series(tmp_path):
    path, book = tmp_path / "sun.dat", workbook()

    def attempt(change):
        text, keys = change.choice(SERIES)
        if change.random() < 0.2:
            keys = {}
            path.write_bytes(change.archive(book, change.text))
        else:
            path.write_bytes(change.text(text.encode()))
        profile = Profile(file=str(path), **keys | (change.choice(_KEYS) if change.random() < 0.3 else {}))
        found = load_series(profile, change.choice([None, None, 0, 60]))
        assert np.isfinite(found.values).all()
        assert (np.diff(found.t_s) > 0).all()
        with suppress(ProfileError):
            longest_stretch(read_samples(profile))

    fuzz(attempt, 250)


FEEDER = {
    "feeder.dss": b"""Clear
var @kv=0.4
New Circuit.street bus1=mv basekv=11 pu=1.02 mvasc3=100 mvasc1=100
New Transformer.t phases=3 windings=2 buses=[mv s0] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
New Regcontrol.r transformer=t winding=2 vreg=120 band=2 ptratio=1.92
Redirect "parts.dss"  ! The street.
/* A block
   of comment. */
Set VoltageBases=[11 0.4] mode=daily
CalcVoltageBases
Buscoords xy.csv
SetBusXY bus=mv x=0 y=5
Solve
Show voltages
""",
    "parts.dss": b"""New Linecode.c nphases=3 rmatrix=(0.3 | 0.1 0.3 | 0.1 0.1 0.3) x1=0.075 units=km
New Line.l1 bus1=s0 bus2=s1 linecode=c length=0.05 units=km
New Line.l2 bus1=s1.1 bus2=s2.1 phases=1 switch=yes
New Loadshape.day npts=2 interval=12 mult=(file=day.csv)
New Load.h1 bus1=s1 kv=@kv kw=4 pf=0.95 daily=day
~ model=2 vmaxpu=1.2
New Load.h2 bus1=s2.1 phases=1 kv=0.23 kw=(2 3 *) kvar=1
Load.h1.kw=5
New Capacitor.c bus1=s1 kv=0.4 kvar=10 numsteps=1
New Capcontrol.cc capacitor=c element=line.l1 type=voltage on=110 off=125 ptratio=1.92
New XYcurve.eff npts=2 csvfile=day.csv
New PVSystem.roof bus1=s1 kv=0.4 kva=10 pmpp=9
New Monitor.m element=line.l1 terminal=1
""",
    "day.csv": b"0.5, 0.9\n1, 1\n",
    "xy.csv": b"s0, 1, 2\ns1 3.5 4\ns2;5,5;6\n",
}


def test_fuzz_feeders(write_plan, tmp_path):
    """A plan's feeder is screened, and then loaded in the engine's own process, whose crash is a `PlantError`."""
    plan = write_plan(name="plan")

    def attempt(change):
        (chosen,) = change.choices(list(FEEDER), [4, 6, 1, 1])
        for name, text in FEEDER.items():
            (tmp_path / name).write_bytes(change.text(text) if name == chosen else text)
        loaded = load_scenario(plan, {"feeder.model": "feeder.dss", "der[0].bus": "s1", "der[0].q_max_kvar": 10})
        assert np.isfinite(list(loaded.feeder.v_pu.values())).all()

    fuzz(attempt, 40, (InputError, PlantError))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"duration_s": 1.7e308}, "past the limit of 10,000,000"),
        ({"duration_s": 1e30}, "past the limit of 10,000,000"),
        ({"event[0].at_s": 1.7e308}, r"event\[0\].at_s"),
    ],
)
def test_a_time_that_cannot_be_counted_in_ticks_is_refused(write_plan, changes, cause):
    rest = '[[event]]\nkind = "load"\nat_s = 1\nscale = 1\n[[check]]\nkind = "voltage_band"'
    with pytest.raises(InputError, match=cause):
        load_scenario(write_plan(rest), changes)


def test_a_key_that_begins_with_a_null_character_is_unknown(write_plan):
    with pytest.raises(InputError, match="unknown key"):
        load_scenario(write_plan(top='"\\u0000seed" = 1'))


def test_a_safe_value_that_overflows_in_the_units_of_the_rig_is_refused(write_plan, tmp_path):
    rig = """
    link = { kind = "zmq", address = "tcp://127.0.0.1:5555" }
    voltage = [{ signal = "V_{bus}_{phase}", unit = "V" }]
    setpoint = [{ signal = "Q_{der}", unit = "var", safe_kvar = 1.7e308 }]
    """
    (path := tmp_path / "rig.toml").write_text(rig)
    with pytest.raises(InputError, match="not finite in the rig's units"):
        bind_rig(load_scenario(write_plan()), load_rig(path))


def test_a_bus_that_the_engine_reads_in_two_ways_is_refused(write_plan, tmp_path):
    plan, feeder = write_plan(), tmp_path / "two.dss"
    feeder.write_text(feeder.read_text() + "vsource.source.bus1={ pu=1.02 x=1\n")
    with pytest.raises(InputError, match="which is no node"):
        load_scenario(plan)
