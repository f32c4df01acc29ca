"""Bind a plan to a rig file, and refuse by name whatever the plan needs and the rig lacks."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace

from pydantic import ValidationError

from hil.checks.setpoints import DerCheck
from hil.common.errors import InputError, join_names, suggest
from hil.common.plan_context import first_tick_from, name_problems
from hil.common.signals import (
    CLOSED,
    CURRENT,
    DELIVERED,
    DELIVERED_POWER,
    ENABLE,
    LOSSES,
    ONLINE,
    POWER_LIMIT,
    SETPOINT,
    VOLTAGE,
    WHOLE_FEEDER,
    is_pattern,
    line_name,
    select,
    signal,
    signals,
)
from hil.common.toml.schema import Problem
from hil.links.interface import Capabilities, RunConfig
from hil.plan import Scenario, with_nodes
from hil.record import Outage
from hil.rigs.config.link import Groups
from hil.rigs.config.rig_file import Rig, RigFile
from hil.rigs.config.signals import DerSignals, SignalTable
from hil.rigs.safety.monitor import SafetyLimits
from hil.rigs.several.routing import qualified
from hil.rigs.signal_map.field_types import field_problems
from hil.rigs.signal_map.mapping import SignalMap, SignalMapping, run_config_for, write_names

# What a direct link calls the signals of each quantity. Any other is a position or an input.
GROUPS = {
    VOLTAGE: "voltages",
    DELIVERED: "delivered",
    SETPOINT: "setpoints",
    POWER_LIMIT: "power-limits",
    DELIVERED_POWER: "active-powers",
    CURRENT: "currents",
    LOSSES: "losses",
}
_MAX_LISTED = 20
_SWITCHING_TICKS, _SWITCHING_BELOW_PU = 7, 0.8


@dataclass(frozen=True)
class RigBinding:
    """A plan on a rig. `scenario` measures only the nodes that the rig does."""

    scenario: Scenario
    rig: Rig
    signal_map: SignalMap
    groups: Groups
    config: RunConfig
    limits: SafetyLimits

    @property
    def controls_ders(self) -> bool:
        """Whether the harness can make the DERs safe: by their setpoints, or by disabling the controller on the rig."""
        return not self.scenario.plan.controller.on_rig or ENABLE in self.signal_map.idle

    def notes(self) -> Iterator[str]:
        if not self.controls_ders:
            yield (
                f'the harness cannot make the DERs safe: no [[input]] of the rig file has serves = "{ENABLE}", '
                "so the controller on the rig goes on acting after the run, and after a trip"
            )


def bind_rig(scenario: Scenario, rig: Rig) -> RigBinding:
    """Raises `InputError` with all that keeps the plan from running there. Nothing is opened."""
    file, problems = rig.file, list[Problem]()
    signal_map = map_signals(scenario, file, problems)
    measured = [node for node in scenario.context.nodes if signal(VOLTAGE, node) in signal_map.reads]
    messages = [f"{scenario.path}: {problem}" for problem in _plan_problems(scenario, measured, signal_map, rig)]
    problems += _unwired_problems(scenario, signal_map)
    problems += _setpoint_field_problems(scenario, file)
    if measured and not messages:
        try:
            scenario = with_nodes(scenario, measured)
        except InputError as error:
            messages += (f"{message}, on the rig of {rig.path}" for message in error.problems)

    groups = groups_of(signal_map)
    given = file.safety.model_dump(include={field.name for field in fields(SafetyLimits)}, exclude_none=True)
    given["trip_max_a"] = _trip_currents_a(file, scenario.context.optional.lines)
    limits = SafetyLimits.of(scenario.context.period_s, _outages_on_rig(scenario, file), **given)
    if limits.watchdog_s < 1.5 * scenario.context.period_s:
        problems.append(
            Problem(("safety", "watchdog_s"), f"would trip between ticks of {scenario.context.period_s:g} s")
        )
    bases = tuple(signal_map.reads[name].scale for name in signals(VOLTAGE, measured))
    try:
        config = file.link.with_encoding(run_config_for(scenario, signal_map, limits.watchdog_s), bases)
    except ValidationError as error:
        cause = "a first or safe value is not finite in the rig's units; check each scale, base and safe value"
        raise InputError(*(f"{rig.path}: {problem}" for problem in (*problems, cause)), *messages) from error
    problems += (problem.under("link") for problem in file.link.problems(config, groups))
    problems += (problem.under("link") for problem in field_problems(scenario, signal_map, file.link, groups))
    if messages := [*(f"{rig.path}: {problem}" for problem in problems), *messages]:
        raise InputError(*messages)
    return RigBinding(scenario, rig, signal_map, groups, config, limits)


def _trip_currents_a(file: RigFile, lines: Sequence[str]) -> tuple[float, ...]:
    """A later table that only renames a line's signal leaves its trip limit in force."""
    limits_a = {
        line: table.trip_max_a
        for table in file.current
        if table.trip_max_a
        for line in _expand([*map(line_name, table.lines)], lines)
    }
    return tuple(limits_a.get(line, math.inf) for line in lines)


def _outages_on_rig(scenario: Scenario, file: RigFile) -> tuple[Outage, ...]:
    """A rig's switches act late, and its meters pass through every value on the way down and up again."""
    averaging_s = file.model_check.meter_averaging_s or 0.0
    late_ticks = _SWITCHING_TICKS + first_tick_from(2 * averaging_s, scenario.context.period_s)
    below_pu = 1.0 if averaging_s else _SWITCHING_BELOW_PU
    return tuple(
        outage.model_copy(update={"until_tick": outage.until_tick + late_ticks, "below_pu": below_pu})
        for outage in scenario.outages
    )


def map_signals(scenario: Scenario, file: RigFile, problems: list[Problem]) -> SignalMap:
    """Expand the file's patterns. What it names outright is wired even if the plan leaves it alone."""
    context, base_v, base = scenario.context, scenario.feeder.base_v, scenario.base_inputs()
    reads, writes = _Wiring(file), _Wiring(file)
    for at, voltage in enumerate(file.voltage):
        problems += (
            problem.under("voltage", at) for problem in name_problems("nodes", voltage.nodes, [*base_v], "node")
        )
        for node in _nodes(voltage.nodes, [*base_v]):
            reads.add(voltage, signal(VOLTAGE, node), voltage.mapping(node, base_v[node]))
    reads.add_ders(file.delivered, context.ders)
    for position in file.position:
        for device in _expand(position.devices, context.devices):
            reads.add(position, device, position.mapping(device))
    # A limit that an earlier run has left in force must be lifted, also where this plan does not curtail.
    generating = [name for name, der in zip(context.ders, scenario.plan.der, strict=True) if der.p_kw > 0]
    if not scenario.plan.controller.on_rig:
        writes.add_ders(file.setpoint, context.ders)
        writes.add_ders(file.power_limit, generating)
    limited = [der for der in generating if signal(POWER_LIMIT, der) in writes.mappings]
    base |= zip(signals(POWER_LIMIT, limited), map(float, scenario.peaks_kw(limited)), strict=True)
    _add_optional_reads(reads, file, generating, context.optional.lines)
    for at, table in enumerate(file.input):
        for name in _expand([table.serves], scenario.timeline.names if is_pattern(table.serves) else [*base]):
            if name not in base and name.startswith(CLOSED):
                problems.append(
                    Problem(("input", at, "serves"), f"{name!r} is no line of the feeder{suggest(name, base)}")
                )
            writes.add(table, name, *table.mappings(name, base.setdefault(name, float(name.startswith(ONLINE)))))
    driven = set(write_names(scenario))
    idle = {name: base.get(name, each[0].safe or 0.0) for name, each in writes.mappings.items() if name not in driven}
    signal_map = SignalMap(dict(reads.pairs()), writes.pairs(), idle)
    problems += _naming_problems(file, signal_map)
    return signal_map


class _Wiring:
    """The mappings of each of the plan's signals, in the order that a direct link gives them on the wire."""

    def __init__(self, file: RigFile) -> None:
        self.mappings: dict[str, Sequence[SignalMapping]] = {}
        self._several_links = len(file.link.members()) > 1

    def add(self, table: SignalTable, name: str, *mappings: SignalMapping) -> None:
        """A signal that was wired before keeps its place, unless it moves to another link."""
        if self._several_links and (link := table.link):
            mappings = tuple(replace(each, link=link, signal=qualified(link, each.signal)) for each in mappings)
            if name in self.mappings and self.mappings[name][0].link != link:
                del self.mappings[name]
        self.mappings[name] = mappings

    def add_ders(self, tables: Sequence[DerSignals], ders: Sequence[str]) -> None:
        for table in tables:
            for der in _expand(table.ders, ders):
                self.add(table, signal(table.quantity, der), table.mapping(der))

    def pairs(self) -> list[tuple[str, SignalMapping]]:
        return [(name, mapping) for name, mappings in self.mappings.items() for mapping in mappings]


def _add_optional_reads(reads: _Wiring, file: RigFile, ders: Sequence[str], lines: Sequence[str]) -> None:
    if file.losses:
        reads.add(file.losses, signal(LOSSES, WHOLE_FEEDER), file.losses.mapping())
    reads.add_ders(file.active_power, ders)
    for current in file.current:
        for line in _expand([*map(line_name, current.lines)], lines):
            reads.add(current, signal(CURRENT, line), current.mapping(line))


def groups_of(signal_map: SignalMap) -> Groups:
    groups: dict[str, list[str]] = {sort: [] for sort in (*GROUPS.values(), "positions", "inputs")}
    for mappings, other in ((signal_map.reads.items(), "positions"), (signal_map.writes, "inputs")):
        for name, mapping in mappings:
            groups[GROUPS.get(name.partition(":")[0], other)].append(mapping.signal)
    return groups


def capability_problems(binding: RigBinding, capabilities: Capabilities) -> dict[str, list[str]]:
    """Return the signals that the rig lacks, and the inputs that cannot take what the plan may send."""
    ends = (
        (binding.config.reads, {*capabilities.reads}, "read"),
        (binding.config.writes, {*capabilities.writes}, "set"),
    )
    lacking = [(name, offered, verb) for wanted, offered, verb in ends for name in wanted if name not in offered]
    missing = [
        f"the rig has no signal {name!r} to {verb}{suggest(name, known)}" for name, known, verb in lacking[:_MAX_LISTED]
    ]
    if len(lacking) > _MAX_LISTED:
        missing.append(f"the rig lacks {len(lacking) - _MAX_LISTED} more signals")
    return {"signals": missing, "limits": list(_range_problems(binding, capabilities))}


def _range_problems(binding: RigBinding, capabilities: Capabilities) -> Iterator[str]:
    setup = binding.scenario.setup
    spans = dict(zip(signals(SETPOINT, setup.ders), zip(setup.q_min_kvar, setup.q_max_kvar, strict=True), strict=True))
    limits = zip(binding.scenario.context.optional.writes, binding.scenario.no_limit_kw, strict=True)
    spans |= {name: (0.0, most_kw) for name, most_kw in limits} | binding.scenario.timeline.spans()
    spans[ENABLE] = (0.0, 1.0)
    for name, mapping in binding.signal_map.writes:
        if mapping.signal in capabilities.limits:
            plan_values = (*spans.get(name, (binding.signal_map.idle.get(name),)), mapping.safe)
            sent = [mapping.to_rig_units(value) for value in plan_values if value is not None]
            least, most = capabilities.limits[mapping.signal]
            if min(sent) < least or max(sent) > most:
                yield f"{name} needs {min(sent):g} to {max(sent):g}; {mapping.signal!r} takes {least:g} to {most:g}"


def _nodes(patterns: Sequence[str], nodes: Sequence[str]) -> list[str]:
    """In the order of the patterns, which on some links is the order on the wire."""
    by_bus: dict[str, list[str]] = {}
    for node in nodes:
        by_bus.setdefault(node.partition(".")[0].casefold(), []).append(node)
    near = (
        (each, nodes if is_pattern(each) else by_bus.get(each.partition(".")[0].casefold(), [])) for each in patterns
    )
    return [among[at] for pattern, among in near for at in select(among, [pattern])]


def _expand(patterns: Sequence[str], known: Sequence[str]) -> Iterator[str]:
    spelt = {name.casefold(): name for name in known}
    for pattern in patterns:
        if is_pattern(pattern):
            yield from (known[at] for at in select(known, [pattern]))
        else:
            yield spelt.get(pattern.casefold(), pattern)


def _naming_problems(file: RigFile, signal_map: SignalMap) -> Iterator[Problem]:
    for mappings in (signal_map.reads.values(), [mapping for _, mapping in signal_map.writes]):
        if shared := [name for name, count in Counter(mapping.signal for mapping in mappings).items() if count > 1]:
            yield Problem(
                (), f"more than one quantity is wired to {join_names(map(repr, shared))}; is a placeholder missing?"
            )
    for key, table in file.signal_tables():
        if file.link_of(table).by_position and any(map(is_pattern, table.chosen_from_plan())):
            yield Problem(
                key, "on this link the order on the wire must not depend on the plan: name each one, with no *"
            )


def _setpoint_field_problems(scenario: Scenario, file: RigFile) -> Iterator[Problem]:
    """Where values go by position, leaving the setpoints out would move the inputs into their places."""
    for key, table in file.signal_tables() if scenario.plan.controller.on_rig else ():
        if key[0] in ("setpoint", "power_limit") and file.link_of(table).by_position:
            yield Problem(
                key,
                f'{scenario.path.name} has controller.kind = "on-rig", so none may be written, and this link sends '
                "all its values each tick; remove this table, and its fields from the link and the rig's model",
            )


def _unwired_problems(scenario: Scenario, signal_map: SignalMap) -> Iterator[Problem]:
    wired, plan = {name for name, _ in signal_map.writes}, scenario.path.name
    on_rig = scenario.plan.controller.on_rig
    if on_rig:
        wired.update(scenario.base_setpoints())
    if ders := [der for der in scenario.context.ders if signal(SETPOINT, der) not in wired]:
        yield Problem(("setpoint",), f"none serves DER {join_names(ders)} of {plan}")
    optional = scenario.context.optional
    if ders := [der for der in optional.curtailable if signal(POWER_LIMIT, der) not in wired]:
        yield Problem(("power_limit",), f"none serves DER {join_names(ders)}, which {plan} makes curtailable")
    if lines := [line for line in optional.lines if signal(CURRENT, line) not in signal_map.reads]:
        yield Problem(("current",), f"none serves line {join_names(lines)} of {plan}")
    # A DER with no active power can be tripped by its setpoint alone, if that is ours to write.
    powerless = (name for name, der in zip(scenario.context.ders, scenario.plan.der, strict=True) if not der.p_kw)
    wired.update(signals(ONLINE, () if on_rig else powerless))
    for name in scenario.timeline.names:
        if name not in wired:
            yield Problem(("input",), f'{plan} changes {name}; add an [[input]] with serves = "{name}"')


def _plan_problems(scenario: Scenario, measured: Collection[str], signal_map: SignalMap, rig: Rig) -> Iterator[Problem]:
    plan, nodes, on_rig = scenario.plan, scenario.context.nodes, set(measured)
    if not measured:
        yield Problem(("feeder",), f"{rig.path} measures none of its nodes")

    def unmeasured(patterns: Sequence[str]) -> Iterator[Problem]:
        outright = select(nodes, [pattern for pattern in patterns if not is_pattern(pattern)])
        if lacking := [nodes[at] for at in outright if nodes[at] not in on_rig]:
            yield Problem(("nodes",), f"{rig.path} does not measure {join_names(lacking)}")

    yield from (problem.under("feeder") for problem in unmeasured(plan.feeder.nodes or []))
    for key, tables in (("event", plan.event), ("check", plan.check)):
        for at, table in enumerate(tables):
            yield from (problem.under(key, at) for problem in unmeasured(getattr(table, "nodes", [])))
    for at, check in enumerate(plan.check):
        if check.needs_model:
            remedy = f"; {check.without_model}" if check.without_model else ""
            yield Problem(
                ("check", at), f"{check.kind} needs a baseline, which only the software plant can give{remedy}"
            )
        needed = [*check.readings(scenario.context)]
        if plan.controller.on_rig and isinstance(check, DerCheck):
            ders = scenario.context.ders
            needed += signals(DELIVERED, (ders[der] for der in select(ders, check.ders)))
        if lacking := [name for name in needed if name not in signal_map.reads]:
            yield Problem(("check", at), f"{check.kind} needs {join_names(lacking)}, which {rig.path} does not read")
