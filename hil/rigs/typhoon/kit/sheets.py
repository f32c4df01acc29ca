"""The kit's tables: DERs, wiring and the voltages to expect."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fallback_plant import GROUND, FlatModel, Plant
from hil.common.output import csv_text
from hil.common.signals import (
    ACTIVE_POWER,
    CLOSED,
    CURRENT,
    DELIVERED,
    DELIVERED_POWER,
    LOAD_SCALE,
    LOSSES,
    ONLINE,
    POWER_LIMIT,
    SETPOINT,
    SOURCE,
    VOLTAGE,
    Floats,
    bus_of,
    select,
    signal,
)
from hil.plan import Scenario
from hil.rigs.signal_map.mapping import SignalMapping
from hil.rigs.typhoon.protocol import SOURCE_PHASES

CsvRow = Mapping[str, str | float | None]

# The test injection is this share of each DER's range, or less if that would move a node too far.
_TEST_SHARE = 0.1
_TEST_RISE_PU = 0.02

# For each quantity: the kind of block, where it connects, and its unit.
_BLOCKS = {
    VOLTAGE: ("probe", "rms voltage at {}", "V rms"),
    DELIVERED: ("probe", "reactive power out of {}", "kvar"),
    SETPOINT: ("SCADA input", "reactive power setpoint of {}", "kvar"),
    ACTIVE_POWER: ("SCADA input", "active power on offer to {}", "kW"),
    POWER_LIMIT: ("SCADA input", "limit on the active power of {}, which gives the lesser of this and its offer", "kW"),
    DELIVERED_POWER: ("probe", "active power out of {}", "kW"),
    CURRENT: ("probe", "rms current in the most loaded phase of {}", "A rms"),
    LOSSES: ("probe", "active losses of all lines and transformers", "kW"),
    ONLINE: ("SCADA input", "enable input of {}", "1 = online"),
    CLOSED: ("contactor", "in series with {}", "1 = closed"),
    SOURCE: ("source", "phase {} of the feeder's voltage source, to neutral; the import makes it", "V rms"),
    LOAD_SCALE: ("SCADA input", "multiplies P and Q of every load, relative to the original model", "factor"),
}
_POSITION = ("probe", "position of {}", "steps")


def to_csv(rows: Sequence[CsvRow]) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerows([*map(list, rows[:1]), *(map(_cell, row.values()) for row in rows)])
    return text.getvalue()


def _cell(value: str | float | None) -> str:
    if isinstance(value, str):
        return csv_text(value)
    return "" if value is None else f"{value + 0.0:.7g}"


def choose_injection(scenario: Scenario, plant: Plant) -> Floats:
    """A modest setpoint for each DER: an injection, unless the DER can only absorb."""
    first = scenario.timeline.at(0)
    q_kvar = _TEST_SHARE * np.where(first.q_max_kvar > 0, first.q_max_kvar, first.q_min_kvar)
    rise_pu = np.abs(plant.sensitivities(np.zeros_like(q_kvar)) @ q_kvar).max()
    q_kvar *= _TEST_RISE_PU / max(rise_pu, _TEST_RISE_PU)
    return np.clip([float(f"{each:.2g}") for each in q_kvar], first.q_min_kvar, first.q_max_kvar)


def der_rows(scenario: Scenario, flat: FlatModel, test_kvar: Floats) -> Iterator[CsvRow]:
    first = _first_inputs(scenario)
    feeder = scenario.feeder
    for der, nodes, branches, settings, q_kvar in zip(
        scenario.plant.ders, feeder.der_nodes, feeder.der_branches, feeder.der_settings, test_kvar, strict=True
    ):
        phases = {branch.start for node, branch in feeder.node_branches.items() if bus_of(node) == bus_of(nodes[0])}
        delta = branches[0].end in phases or (len(branches) == 1 and "-" in nodes[0].partition(".")[2])
        spans = [_number(a) if b == GROUND else f"{_number(a)}-{_number(b)}" for a, b, _ in branches]
        line_to_line = delta or len(branches) > 1
        yield {
            "name": der.name,
            "bus": _in_script(flat, "bus", bus_of(nodes[0])),
            "phases": " ".join(spans),
            "connection": "delta" if delta else "wye",
            "kv": branches[0].base_v / 1e3 * (math.sqrt(3) if line_to_line and not delta else 1),
            "kv_across": "line to line" if line_to_line else "line to neutral",
            "q_min_kvar": der.q_min_kvar,
            "q_max_kvar": der.q_max_kvar,
            "kva": der.kva,
            "p_kw": first.get(signal(ACTIVE_POWER, der.name), der.p_kw),
            "response_s": der.response_s,
            "test_kvar": q_kvar,
            "priority": "var" if settings.var_priority else "watt",
        }


def wiring_rows(scenario: Scenario, flat: FlatModel, mappings: Mapping[str, SignalMapping]) -> Iterator[CsvRow]:
    """Values are in the rig's units. An input's range is what this plan asks of it."""
    ranges = _ranges(scenario)
    defaults = scenario.base_setpoints() | _first_inputs(scenario)
    for name, mapping in mappings.items():
        quantity, _, owner = name.partition(":")
        kind, place, unit = _BLOCKS.get(quantity, _POSITION)
        plan_values = (*ranges.get(name, (None, None)), defaults.get(name), mapping.safe)
        values = [None if value is None else mapping.to_rig_units(value) for value in plan_values]
        if name == SOURCE:
            owners = dict(zip(SOURCE_PHASES, "abc", strict=True))
        else:
            owners = {mapping.signal: _owner(scenario, flat, quantity, owner)}
        for rig_name, connected in owners.items():
            yield {
                "rig_name": rig_name,
                "kind": kind,
                "connects_to": place.format(connected),
                "unit": unit,
                **dict(zip(("min", "max", "default", "safe"), values, strict=True)),
                "plan_signal": name,
            }


def voltage_rows(
    scenario: Scenario, plant: Plant, test_kvar: Floats, mappings: Mapping[str, SignalMapping]
) -> Iterator[CsvRow]:
    """Leaves the plant's DERs offline."""
    cases = {"at_rest": plant.solve(np.zeros_like(test_kvar)), "test": plant.solve(test_kvar)}
    for index in range(len(test_kvar)):
        plant.set_der_online(index, False)
    cases = {"no_ders": plant.solve(np.zeros_like(test_kvar))} | cases
    for at in select(plant.nodes, scenario.context.nodes):
        node = plant.nodes[at]
        row = {"node": node, "rig_name": mappings[signal(VOLTAGE, node)].signal, "base_v": plant.base_v[at]}
        for case, v_pu in cases.items():
            row |= {f"{case}_pu": v_pu[at], f"{case}_v": v_pu[at] * plant.base_v[at]}
        yield row


def _first_inputs(scenario: Scenario) -> dict[str, float]:
    return dict(zip(scenario.timeline.names, map(float, scenario.timeline.at(0).inputs), strict=True))


def _ranges(scenario: Scenario) -> dict[str, tuple[float, float]]:
    ranges = scenario.timeline.spans()
    for der in scenario.plant.ders:
        ranges |= {signal(quantity, der.name): (der.q_min_kvar, der.q_max_kvar) for quantity in (SETPOINT, DELIVERED)}
    for name, most_kw in zip(scenario.context.optional.curtailable, scenario.no_limit_kw, strict=True):
        ranges |= {signal(quantity, name): (0.0, float(most_kw)) for quantity in (POWER_LIMIT, DELIVERED_POWER)}
    return ranges


def _owner(scenario: Scenario, flat: FlatModel, quantity: str, owner: str) -> str:
    if quantity == VOLTAGE:
        start, end, _ = scenario.feeder.node_branches[owner]
        return f"bus {_in_script(flat, 'bus', bus_of(owner))}, node {_number(start)} to {_number(end)}"
    if quantity in (CLOSED, CURRENT):
        return f"line {_in_script(flat, 'line', owner)}"
    if quantity in (SETPOINT, DELIVERED, ACTIVE_POWER, ONLINE, POWER_LIMIT, DELIVERED_POWER):
        bus = bus_of(scenario.feeder.der_nodes[scenario.context.ders.index(owner)][0])
        return f"DER {owner} at bus {_in_script(flat, 'bus', bus)}"
    return f"{quantity} {owner}"


def _number(node: str) -> str:
    return node.rpartition(".")[2]


def _in_script(flat: FlatModel, kind: str, name: str) -> str:
    return flat.renamed.get(f"{kind}.{name}", name)
