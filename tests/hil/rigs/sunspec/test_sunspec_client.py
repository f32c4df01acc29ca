"""Our client against registers that are laid out, and read again, by pysunspec2's models."""

import math
import struct
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sunspec2.device import Model

from hil.common.errors import InputError, PlantError
from hil.links.interface import RunConfig
from hil.plan import bundled_plans, load_scenario
from hil.rigs.config.rig_file import load_rig, parse_rig
from hil.rigs.modbus.server import TcpServer, Unit
from hil.rigs.signal_map.binding import bind_rig
from hil.rigs.sunspec.config import SunSpecTable
from hil.rigs.sunspec.control import Pace, power_limit_control, reactive_power_control
from hil.rigs.sunspec.inverter import Inverter
from tests.fuzzing import fuzz

COMMON = {"Mn": "Acme", "Md": "Sun\x1b 10", "SN": "A17", "Vr": "2.4"}
VOLTS = (2301, 2312, 2323)
# 10 kW, and 4 kvar injected or 2 kvar absorbed. The 700 series has no setting for the latter, so its rating counts.
SERIES_700 = {
    701: {"ACType": 2, "InvSt": 3, "V_SF": -1, "W": 750, "W_SF": 1, "Var": -1234, "Var_SF": 0, "VL3L1": 4000}
    | dict(zip(("VL1", "VL2", "VL3"), VOLTS, strict=True)),
    702: {"WMaxRtg": 1200, "WMax": 1000, "W_SF": 1, "VarMaxInj": 4000, "VarMaxAbsRtg": 2000, "Var_SF": 0},
    704: {"VarSetEna": 0, "VarSetMod": 4, "VarSetPct": 70, "VarSetPct_SF": -1, "VarSetRvrtTms": 77}
    | {"VarSetPctRvrt": 5, "VarSetEnaRvrt": 1, "WMaxLimPctEna": 0, "WMaxLimPct": 100, "WMaxLimPct_SF": 0}
    | {"WMaxLimPctRvrt": 100, "WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrtTms": 0},
}
CONTROLS_100 = {
    120: {"WRtg": 1200, "WRtg_SF": 1, "VArRtgQ4": -200, "VArRtg_SF": 1},
    121: {"WMax": 1000, "WMax_SF": 1, "VArMaxQ1": 4000, "VArMax_SF": 0},
    123: {"VArPct_Ena": 0, "VArPct_Mod": 0, "VArMaxPct": 70, "VArPct_SF": -1, "VArPct_RvrtTms": 77, "VArPct_RmpTms": 9}
    | {"WMaxLim_Ena": 0, "WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLimPct_RvrtTms": 0},
}
PHASES = ("PhVphA", "PhVphB", "PhVphC")
SERIES_100 = {
    103: {"St": 4, "V_SF": -1, "W": 750, "W_SF": 1, "VAr": -1234, "VAr_SF": 0, "PPVphCA": 4000}
    | dict(zip(PHASES, VOLTS, strict=True))
} | CONTROLS_100
FLOATS = {
    113: {"St": 4, "W": 7500.0, "VAr": -1234.0, "PPVphCA": 400.0}
    | {point: volts / 10 for point, volts in zip(PHASES, VOLTS, strict=True)}
} | CONTROLS_100
READS = ("v_pu:a.1", "v_pu:a.2", "v_pu:a.3", "v_pu:a.3-1", "q_delivered_kvar:a", "p_delivered_kw:a")
WRITES = ("q_kvar:a", "p_limit_kw:a")


class Foreign(Unit):
    """Its chain begins with a model that we do not know, and its end marker has no length."""

    def __init__(self, models, base=40000):
        super().__init__()
        self.written, self.late_s, self.applies, self._places = [], 0.0, True, {}
        chain = [0x5375, 0x6E53, 64999, 1, 0]
        for number, points in ({1: COMMON} | models).items():
            model = Model(number)
            for name, value in points.items():
                model.points[name].value = value
            data = model.get_mb()
            self._places[number] = (base + len(chain), len(data) // 2)
            chain += [number, len(data) // 2 - 2, *struct.unpack(f">{len(data) // 2}H", data)[2:]]
        self.put("holding", base, [*chain, 0xFFFF])

    def points(self, number, *names):
        address, count = self._places[number]
        model = Model(number, data=struct.pack(f">{count}H", *self.get("holding", address, count)))
        return [model.points[name].cvalue for name in names]

    def everything(self):
        return [self.get("holding", *place) for place in self._places.values()]

    def write(self, address, registers):
        self.written.append((address, list(registers)))
        if self.applies:
            super().write(address, registers)

    def delay_s(self):
        return self.late_s


def changed(models, number, **points):
    return models | {number: models.get(number, {}) | points}


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def open_link(*units, **keys):
            ports = [stack.enter_context(closing(TcpServer({126: unit}))).port for unit in units]
            ders = "ab"[: len(units)]
            devices = [{"der": der, "address": f"127.0.0.1:{ports[at]}", "unit_id": 126} for at, der in enumerate(ders)]
            table = SunSpecTable(kind="sunspec", device=devices, **{"write_interval_s": 1e-6, "timeout_s": 20.0} | keys)
            others = [*READS[4:], *WRITES, *(["q_delivered_kvar:b", "q_kvar:b"] if units[1:] else [])]
            return stack.enter_context(table.open({"voltages": READS[:4], "others": others}))

        yield open_link


def run(reads=READS, writes=WRITES, safe=(0, 10), period_s=10, watchdog_s=60):
    initial = tuple(10 if name.startswith("p_") else 0 for name in writes)
    return RunConfig(reads=reads, writes=writes, initial=initial, safe=safe, period_s=period_s, watchdog_s=watchdog_s)


@pytest.mark.parametrize(("models", "base"), [(SERIES_700, 40000), (SERIES_100, 0), (FLOATS, 50000)])
def test_the_models_are_found_and_read(connect, models, base):
    link = connect(Foreign(models, base))
    offered = link.capabilities()
    assert "unit 126: Acme Sun 10, serial number A17, firmware 2.4" in offered.description
    assert offered.limits == {"q_kvar:a": (-2, 4)}
    link.start(run())
    assert link.read(20).values == pytest.approx([230.1, 231.2, 232.3, 400, -1.234, 7.5])


@pytest.mark.parametrize(
    ("models", "number", "expected"),
    [
        (SERIES_700, 704, {"VarSetPct": -50, "VarSetMod": 1, "VarSetEna": 1, "VarSetRvrtTms": 90, "VarSetEnaRvrt": 0}),
        (SERIES_700, 704, {"WMaxLimPct": 60, "WMaxLimPctEna": 1, "WMaxLimPctRvrtTms": 90, "WMaxLimPctRvrt": 100}),
        (changed(SERIES_700, 702, VarMaxAbsRtg=None), 704, {"VarSetPct": -10, "VarSetMod": 0}),
        (changed(SERIES_700, 704, VarSetPct=None, VarSet=0, VarSet_SF=1), 704, {"VarSet": -1000, "VarSetMod": 4}),
        (SERIES_100, 123, {"VArMaxPct": -50, "VArPct_Mod": 2, "VArPct_Ena": 1, "VArPct_RvrtTms": 90}),
        (SERIES_100, 123, {"WMaxLimPct": 60, "WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": 90, "VArPct_WinTms": None}),
        (changed(SERIES_100, 123, VArMaxPct=None, VArWMaxPct=0), 123, {"VArWMaxPct": -10, "VArPct_Mod": 1}),
    ],
)
def test_setpoints_arrive_with_a_timer_and_the_control_points_are_put_back(connect, models, number, expected):
    unit = Foreign(models)
    found, link = unit.everything(), connect(unit)
    link.start(run())
    assert link.write(np.array([-1.0, 6.0]), 20)
    assert unit.points(number, *expected) == pytest.approx(list(expected.values()))
    assert unit.everything()[:-1] == found[:-1]
    assert link.make_safe()
    report = link.stop()
    assert unit.everything() == found
    assert (report.counters, report.warnings) == ({"writes:inverter a": len(unit.written)}, ())


def test_a_safe_value_outranks_the_points_that_were_found(connect):
    unit = Foreign(SERIES_700)
    link = connect(unit)
    link.start(run(safe=(1, 0)))
    assert unit.points(704, "VarSetPctRvrt", "VarSetEnaRvrt", "WMaxLimPctRvrt", "WMaxLimPctEnaRvrt") == [25, 1, 0, 1]
    assert link.make_safe()
    assert ["is left with" in warning for warning in link.stop().warnings] == [True, True]
    assert unit.points(704, "VarSetPct", "VarSetMod", "VarSetEna", "VarSetRvrtTms") == [25, 1, 1, 0]
    assert unit.points(704, "WMaxLimPct", "WMaxLimPctEna", "WMaxLimPctRvrtTms") == [0, 1, 0]


def test_the_100_series_says_that_its_timer_cannot_hold_a_safe_limit(connect):
    link = connect(Foreign(SERIES_100))
    link.start(run(safe=(0, 0)))
    assert link.stop().warnings == (
        "had the harness been killed, inverter a would not have held its safe active-power limit in kW",
    )


def test_only_changes_are_written_and_no_faster_than_the_cap(connect):
    unit = Foreign(SERIES_700)
    link = connect(unit, write_interval_s=600.0)
    link.start(run())
    unit.written.clear()
    sent = [link.write(np.array([q_kvar, math.nan]), 20) for q_kvar in (0, 0.001, 1, 1, 2)]
    assert (sent, len(unit.written), unit.points(704, "VarSetPct")) == ([True] * 4 + [False], 1, [25])
    assert link.make_safe()
    assert unit.points(704, "VarSetPct") == [0]


@pytest.mark.parametrize("repeat_enable", [True, False])
def test_a_steady_setpoint_feeds_the_timer_even_while_the_harness_only_reads(connect, wait_for, repeat_enable):
    unit = Foreign(SERIES_100)
    link = connect(unit, repeat_enable=repeat_enable)
    link.start(run(writes=WRITES[1:], safe=(10,), watchdog_s=0.1).model_copy(update={"period_s": 0.2}))
    unit.written.clear()
    wait_for(lambda: link.read(20) and len(unit.written) > 1)
    assert [registers for _, registers in unit.written[:2]] == [[100], [1]]  # The limit, and the time.
    wait_for(lambda: not repeat_enable or len(unit.written) > 2)
    assert any(address == unit.written[0][0] + 4 for address, _ in unit.written) == repeat_enable


def test_a_write_that_is_acknowledged_and_not_applied_ends_the_run_and_leaves_the_timer_on(connect, wait_for):
    unit = Foreign(SERIES_700)
    link = connect(unit, timeout_s=1.0)
    link.start(run(watchdog_s=0.1))
    link.write(np.array([2.0, 10]), 20)
    unit.applies = False
    with pytest.raises(PlantError, match="does not apply it: -1 was written, and 2 is in force"):
        wait_for(lambda: link.write(np.array([-1.0, 10]), 20) and False, 20)
    assert not link.make_safe()
    unit.applies = True
    link.stop()
    assert unit.points(704, "VarSetRvrtTms") == [1]


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (changed(SERIES_700, 704, PFWAbsEna=1), "fixed power factor switched on"),
        (changed(SERIES_100, 122, StActCtl=8), "volt-var switched on"),
        (changed(SERIES_100, 123, VArPct_RvrtTms=None), "no reversion timer"),
        (changed(SERIES_100, 123, WMaxLimPct=None), "cannot limit active power"),
        ({701: SERIES_700[701]}, "cannot set reactive power: it has no model 704"),
        (changed(SERIES_700, 701, ACType=0), "1 phase.s., which do not match"),
    ],
)
def test_an_unfit_inverter_is_refused_before_any_write(connect, models, message):
    unit = Foreign(models)
    with pytest.raises(PlantError, match=message):
        connect(unit).start(run())
    assert not unit.written


def test_a_period_that_an_inverter_cannot_hold_is_refused_with_the_arithmetic(connect):
    unit = Foreign(SERIES_700)
    link = connect(unit)
    unit.late_s = 0.03
    with pytest.raises(PlantError, match=r"1 \(readings\) \+ 4 .* = 5 requests of \d+ ms take .* the 100 ms period"):
        link.start(run(period_s=0.1))
    assert not unit.written


def test_a_silent_inverter_holds_up_no_other_and_ends_the_run(connect):
    units = Foreign(SERIES_700), Foreign(SERIES_700)
    link = connect(*units, timeout_s=2.0)
    reads, writes = ("q_delivered_kvar:a", "q_delivered_kvar:b"), ("q_kvar:a", "q_kvar:b")
    link.start(run(reads, writes, safe=(0, 0), watchdog_s=0.2))
    units[0].late_s, units[0].applies = None, False
    assert link.read(1.0).values == pytest.approx([math.nan, -1.234], nan_ok=True)
    assert not link.write(np.array([1.0, 1.0]), 20)
    assert units[1].points(704, "VarSetPct") == [25]
    time.sleep(0.2)
    with pytest.raises(PlantError, match="inverter a has not answered"):
        link.read(1.0)
    units[0].late_s = 0.0
    link.make_safe()
    assert units[1].points(704, "VarSetPct") == [0]
    units[0].late_s = None
    assert link.read(0.5).values[1] == pytest.approx(-1.234)


def test_no_voltage_from_an_inverter_that_is_not_running_is_no_reading(connect):
    link = connect(Foreign(changed(SERIES_100, 103, St=7, VAr=0, PPVphCA=0, **dict.fromkeys(PHASES, 0))))
    link.start(run())
    assert np.isnan(link.read(20).values).all()


def test_the_example_rig_file_moves_one_der_to_its_inverter():
    plan = bundled_plans()["ieee123"]
    binding = bind_rig(load_scenario(plan, {"period_s": 1}), load_rig(plan.with_name("rigs") / "sunspec.toml"))
    on_inverters = [name for name in binding.config.reads + binding.config.writes if name.startswith("inverters:")]
    assert on_inverters == ["inverters:q_delivered_kvar:49", "inverters:q_kvar:49"]


def test_a_rig_file_needs_only_its_devices():
    scenario = load_scenario(bundled_plans()["ieee123"], {"period_s": 1})
    devices = [{"der": der, "address": f"127.0.0.1:{1500 + int(der)}"} for der in scenario.context.ders]
    rig = {"link": {"kind": "sunspec", "device": devices}}
    binding = bind_rig(
        scenario, parse_rig(rig | {"setpoint": [{"ders": "49", "unit": "kvar", "safe_kvar": -5}]}, Path("r"))
    )
    assert (len(binding.scenario.context.nodes), binding.config.safe) == (22, (0, 0, 0, -5, 0, 0, 0, 0, 0))
    with pytest.raises(InputError, match=r"write_interval_s: a period of 0\.1 s makes up to 10 setpoints a second"):
        bind_rig(load_scenario(bundled_plans()["ieee123"]), parse_rig(rig, Path("r")))
    with pytest.raises(InputError, match=r"link\.device: none carries v_pu:114\.1"):
        bind_rig(scenario, parse_rig(rig | {"voltage": [{"nodes": "114", "unit": "V"}]}, Path("r")))


def test_fuzz_model_chains():
    """An inverter's registers are spoilt before it is found, or in the middle of a run."""
    units = [Foreign(models) for models in (SERIES_700, SERIES_100, FLOATS)]
    originals = [dict(unit._registers["holding"]) for unit in units]

    def attempt(change):
        unit, original = change.choice(list(zip(units, originals, strict=True)))
        unit.written.clear()
        unit.put("holding", 40000, list(original.values()))
        implemented = [address for address, value in original.items() if value not in (0, 0x8000, 0xFFFF)]

        def spoil():
            for _ in range(change.choice([0, 1, 2, 8])):
                value = change.choice([0, 1, 2, 0x7F80, 0x7FFF, 0x8000, 0xFFF6, 0xFFFF, change.randrange(2**16)])
                unit.put("holding", change.choice(change.choice([implemented, list(original)])), [value])

        def read(unit_id, table, address, count, timeout_s):
            assert 1 <= count <= 125
            assert address + count <= 2**16
            return unit.read(table, address, count)

        def write(unit_id, address, registers, timeout_s):
            unit.write(address, registers)

        spoil()
        inverter = Inverter(SimpleNamespace(address="here", read=read, write=write), 1, "a", 1, None)
        points = [*inverter.voltage_points(["a.1", "a.2", "a.3"]).values()]
        inverter.rival_functions()
        for control in (reactive_power_control(inverter), power_limit_control(inverter)):
            control.begin(1.0, 0.5, Pace(1e-9, 60))
            for step in (control.update, control.send_safe, partial(control.confirm_safe, 0), control.restore):
                step()
                if change.random() < 0.2:
                    spoil()
        assert len(inverter.measure(points)) == 3

    fuzz(attempt, 100, PlantError)
