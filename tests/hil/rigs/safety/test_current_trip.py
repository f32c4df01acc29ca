import math
from pathlib import Path

import numpy as np
import pytest

from hil.plan import load_scenario
from hil.plan.feeder.plant import BUNDLED
from hil.rigs.config.rig_file import parse_rig
from hil.rigs.safety.monitor import SafetyMonitor
from hil.rigs.signal_map.binding import bind_rig
from hil.rigs.signal_map.default_names import default_tables
from hil.rigs.signal_map.readings import Reading


@pytest.fixture(scope="module")
def scenario():
    lines = [{"name": name, "max_a": 180} for name in ("l1", "l2")]
    return load_scenario(BUNDLED / "curtailment.toml", {"line": lines, "controller.kind": "none"})


def first_trip(scenario, more_tables, currents_a, **safety):
    tables = default_tables(scenario) | {"link": {"kind": "zmq", "address": "tcp://127.0.0.1:5599"}, "safety": safety}
    tables["current"] += [{"signal": "I_{line}", "unit": "kA"} | each for each in more_tables]
    monitor = SafetyMonitor(scenario.context, bind_rig(scenario, parse_rig(tables, Path("rig.toml"))).limits)
    for tick, i_a in enumerate(currents_a):
        reading = Reading(np.ones(len(scenario.context.nodes)), np.empty(0), np.empty(0), tick, 0, i_a=np.array(i_a))
        if reason := monitor.trip_reason(reading, tick):
            return str(reason)
    return None


def test_only_a_line_with_a_limit_trips_and_in_either_direction(scenario):
    currents_a = [(900, 300), (900, math.nan), (900, -301)]
    assert first_trip(scenario, [], currents_a) is None
    assert (
        first_trip(scenario, [{"lines": "Line.L2", "trip_max_a": 300}], currents_a)
        == "tripped at 0.2 s: line l2 carried 301 A, beyond the rig's limit of 300 A"
    )


def test_a_short_overload_is_ridden_through(scenario):
    currents_a = [(i_a, 0) for i_a in (400, 400, 0, 400, 400, 400)]
    assert "at 0.5 s: line l1" in first_trip(scenario, [{"trip_max_a": 300}], currents_a, trip_after_s=0.2)


def test_a_later_table_changes_a_limit_only_by_giving_one(scenario):
    tables = [{"trip_max_a": 300}, {"lines": "l1", "trip_max_a": 500}, {"lines": "l2"}]
    assert "line l2" in first_trip(scenario, tables, [(400, 400)])


def test_a_missing_value_restarts_no_trip_delay_and_prolongs_no_other_lines(scenario):
    tables, nan = [{"trip_max_a": 300}], math.nan
    assert "at 0.2 s: line l1" in first_trip(scenario, tables, [(400, 0), (nan, 0)] * 3, trip_after_s=0.2)
    assert first_trip(scenario, tables, [(400, nan), (0, nan)] * 3, trip_after_s=0.2) is None
