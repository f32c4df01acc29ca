"""What must hold for every check that reads the plant's or the controller's signals."""

from dataclasses import asdict

import numpy as np
import pytest
from pydantic import TypeAdapter

from hil.common.errors import InputError
from hil.common.plan_context import PlanContext
from hil.plan.schema import AnyCheck
from hil.run import load_jobs

LENIENT = [
    {"kind": "voltage_band", "min_pu": 0.5, "max_pu": 1.5},
    {"kind": "voltage_band", "allowed_outside_s": 20},
    {"kind": "mse", "max_pu2": 1},
    {"kind": "gain", "against": "start", "min_ratio": 1},
    {"kind": "settling_time", "max_s": 20},
    {"kind": "settling_time", "max_s": 20, "min_pu": 0.95},
    {"kind": "overshoot", "max_pu": 1},
    {"kind": "oscillation", "max_pu": 1},
    {"kind": "setpoint_limits"},
    {"kind": "setpoint_ramp", "max_kvar_per_s": 1e6},
    {"kind": "setpoint_movement", "max_kvar_per_tick": 1e6},
    {"kind": "tap_operations", "max_count": 1000},
]
HEADER = {"ticks": 400, "devices": ("tap:a",)}
every_check = pytest.mark.parametrize("keys", LENIENT, ids=lambda keys: keys["kind"])


@pytest.fixture
def ragged(make_record):
    """Ringing and noise, with skipped ticks and lost readings."""

    def make(until_tick=400, how="completed"):
        rng = np.random.default_rng(1)
        ticks = np.flatnonzero(rng.random(400) > 0.1)
        ticks = ticks[ticks < until_tick]
        rows = len(ticks)
        v_pu = 1 - np.outer(np.exp(-ticks / 40) * np.cos(ticks / 4), [0.1, 0.15]) + rng.normal(0, 5e-4, (rows, 2))
        positions = rng.integers(0, 3, (rows, 1)).astype(float)
        lost = (rng.random(rows) < 0.1) & (ticks > 0)
        v_pu[lost] = positions[lost] = np.nan
        q_kvar, limit = rng.uniform(-50, 50, (rows, 1)), rng.uniform(50, 60, (rows, 1))
        setpoints = {"q_kvar": q_kvar, "q_asked_kvar": q_kvar, "q_min_kvar": -limit, "q_max_kvar": limit}
        return make_record(v_pu, header=HEADER, how=how, tick=ticks, stepped=~lost, positions=positions, **setpoints)

    return make


@every_check
def test_a_finding_is_complete_and_the_same_however_the_record_is_chunked(ragged, rechunk, measure, keys):
    record, window = ragged(), {"after_s": 0.7, "until_s": 38}
    whole = measure(record, **keys, **window)
    assert whole.status == "pass"
    assert None not in asdict(whole).values()
    assert whole.where
    for rows in (1, 7, 32):
        assert asdict(measure(rechunk(record, rows), **keys, **window)) == pytest.approx(asdict(whole))


@every_check
def test_no_check_passes_on_nothing(make_record, measure, keys):
    blank = {"stepped": [0] * 400, "positions": [[np.nan]] * 400}
    assert measure(make_record(np.full((400, 2), np.nan), header=HEADER, **blank), **keys).status == "no-data"
    assert measure(make_record(np.empty((0, 2)), header=HEADER, how="cut-off"), **keys).status == "no-data"


@every_check
def test_a_run_that_was_cut_off_passes_only_the_windows_that_it_finished(ragged, measure, keys):
    record = ragged(until_tick=360, how="cut-off")
    assert measure(record, **keys).status == "no-data"
    assert measure(record, **keys, until_s=30).status == "pass"


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"kind": "tap_operations", "max_count": 1}, "the feeder has none"),
        ({"kind": "tap_operations", "max_count": 1, "devices": "capacitor:x"}, "devices: 'capacitor:x' matches no"),
        ({"kind": "voltage_band", "nodes": []}, "nodes: is empty"),
        ({"kind": "setpoint_limits", "ders": "x"}, "ders: 'x' matches no DER"),
        ({"kind": "setpoint_limits", "min_kvar": 1, "max_kvar": 0}, "min_kvar: 1 should not be above"),
        ({"kind": "settling_time", "max_s": 1, "min_pu": 1, "max_pu": 1}, "min_pu: 1 should be below"),
        ({"kind": "overshoot", "max_pu": 1, "after_s": 9}, "window of 10 ticks, and overshoot needs 15"),
        ({"kind": "oscillation", "max_pu": 1, "until_s": 4}, "window of 40 ticks, and oscillation needs 48"),
        ({"kind": "voltage_band", "allowed_outside_s": 10}, "nothing could fail"),
    ],
)
def test_a_check_that_cannot_be_served_is_refused(keys, refusal):
    context = PlanContext(0.1, 10, 1, ("a.1",), ("d",), {}, ("capacitor:c",))
    (fault,) = TypeAdapter(AnyCheck).validate_python(keys).problems(context)
    assert refusal in str(fault)


def test_a_rig_refuses_the_checks_that_it_cannot_serve(tmp_path):
    plan, rig = tmp_path / "plan.toml", tmp_path / "rig.toml"
    plan.write_text(
        'extends = "ieee123"\ncheck = [{kind = "tap_operations", max_count = 1}, {kind = "gain", min_ratio = 2}]'
    )
    rig.write_text(
        'link = {kind = "zmq", address = "tcp://localhost:5555"}\n'
        'voltage = [{signal = "V{node}", nodes = "*", unit = "pu"}]\n'
        'setpoint = [{signal = "Q{der}", ders = "*", unit = "kvar", positive = "injection"}]'
    )
    with pytest.raises(InputError) as refused:
        load_jobs(str(plan), rig, {})
    taps, gain = refused.value.problems
    assert "tap_operations needs tap:reg1a" in taps
    assert gain.endswith('write against = "start"')
