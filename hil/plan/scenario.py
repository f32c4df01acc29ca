"""A plan bound to its feeder: the nodes, limits, inputs and controller of one run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from control_core import Setup
from fallback_plant import SolveError
from hil.common.errors import InputError, join_names, suggest
from hil.common.plan_context import MAX_TICKS, PlanContext, first_tick_from, name_problems
from hil.common.seeds import Stream, generator
from hil.common.signals import (
    ACTIVE_POWER,
    CLOSED,
    DEAD_BELOW_PU,
    LOAD_SCALE,
    ONLINE,
    SETPOINT,
    SOURCE,
    Floats,
    select,
    signal,
    signals,
)
from hil.common.toml.schema import Key, Problem
from hil.controllers.config import ControllerContext
from hil.plan.feeder.inspection import FeederInfo, inspect_feeder, measured_nodes, plant_spec, within_kva
from hil.plan.feeder.plant import InputWriter, PlantSpec
from hil.plan.instruments import instrument_notes, meter_problems
from hil.plan.limits import MAX_NODES, MAX_NODES_TIMES_DERS
from hil.plan.on_rig import on_rig_problems
from hil.plan.profile_scale import scale_notes, scale_problems
from hil.plan.schema import Plan
from hil.plan.timeline import Input, InputOverride, Rating, Timeline
from hil.plan.timeseries import Profile, Series, load_series
from hil.record import Outage


class PlanProblemsError(Exception):
    def __init__(self, problems: list[Problem]) -> None:
        super().__init__(problems)
        self.problems = problems


@dataclass(frozen=True)
class Scenario:
    plan: Plan
    path: Path
    plant: PlantSpec
    feeder: FeederInfo
    context: PlanContext
    setup: Setup
    timeline: Timeline
    bases: tuple[Path, ...] = ()  # The plans that it extends.
    series: dict[Profile, Series] = field(default_factory=dict)

    def controller_context(self) -> ControllerContext:
        return ControllerContext(self._true_sensitivities)

    def base_inputs(self) -> dict[str, float]:
        """Return the base-case value of every input of the plant: its value with no event or profile."""
        return _base_inputs(self.plan, self.feeder)

    def peaks_kw(self, ders: Sequence[str]) -> Floats:
        """Return the most active power that each of these DERs has in the run. A limit this high is no limit."""
        return _peaks_kw(self.plan, self.timeline, ders)

    @cached_property
    def no_limit_kw(self) -> Floats:
        """What the curtailable DERs are sent while they are not curtailed, since no link carries infinity."""
        return self.peaks_kw(self.context.optional.curtailable)

    def base_setpoints(self) -> dict[str, float]:
        """Return zero kvar for each DER, and then no limit for each curtailable one: all that a controller sets."""
        limits = zip(self.context.optional.writes, map(float, self.no_limit_kw), strict=True)
        return dict.fromkeys(signals(SETPOINT, self.context.ders), 0.0) | dict(limits)

    def files(self) -> list[Path]:
        """Return every file that the run depends on."""
        plans = [self.path.resolve(), *self.bases]
        profiles = [Path(profile.file) for profile in _profiles(self.plan).values()]
        return list(dict.fromkeys([*plans, *self.feeder.files, *profiles, *self.plan.controller.files()]))

    def notes(self) -> Iterator[str]:
        """Tell what a run of this scenario assumes or leaves out."""
        yield from self.feeder.notes
        plan = self.plan
        ders = zip(self.context.ders, plan.der, self.feeder.der_settings, strict=True)
        if low := [
            f"{name} ({each.cut_out_kw:.4g} kW)"
            for name, der, each in ders
            if each.cut_out_kw > 0 and (der.profile or 0 < der.p_kw < each.cut_out_kw)
        ]:
            yield f"these PV systems give no active power below the model's cut-out: {join_names(low)}"
        yield from instrument_notes(plan)
        if plan.controller.on_rig:
            yield "the controller is on the rig, so the delivered power stands for its setpoints in checks and plots"
        read = (f"{Path(profile.file).name}: {note}" for profile, each in self.series.items() for note in each.notes)
        yield from dict.fromkeys([*read, *scale_notes(plan, self.series)])
        for at, name in self.timeline.overridden_events().items():
            yield (
                f"event[{at}] never sets {name}, since another event sets it from the same tick on; "
                'if that one is inherited, write replaces = ["event"]'
            )
        for name, check in zip(plan.check_names(), plan.check, strict=True):
            if check.until_s and check.until_s > plan.duration_s:
                yield f"check {name} has until_s = {check.until_s:g}, but ends with the run at {plan.duration_s:g} s"
        for outage, lost_kw in self._outages:
            span = f"from {outage.from_tick * plan.period_s:g} s to {outage.until_tick * plan.period_s:g} s"
            yield (
                f"{span} the plan's switches cut off {join_names(outage.nodes)}, which are not judged while dead; "
                f"{lost_kw:.6g} kW of load has no supply"
            )

    @property
    def outages(self) -> tuple[Outage, ...]:
        """The measured nodes that are dead in the plan's feeder, for each stretch between two switchings."""
        return tuple(outage for outage, _ in self._outages)

    @cached_property
    def _outages(self) -> tuple[tuple[Outage, float], ...]:
        if not (switches := self._switches()):
            return ()
        nodes, outages = np.array(self.context.nodes), []
        with self.plant.build() as plant:
            writer = InputWriter(plant, self.context.ders, [self.timeline.names[at] for at in switches])
            measured = select(plant.nodes, self.context.nodes)
            for start, stop in pairwise([*self._switching_ticks(), self.context.ticks]):
                writer.write(self.timeline.at(start).inputs[switches])
                # Where the feeder has no solution, no node is left out.
                with suppress(SolveError):
                    if dead := nodes[plant.solve(np.zeros(len(self.context.ders)))[measured] < DEAD_BELOW_PU].tolist():
                        outage = Outage(nodes=dead, from_tick=start, until_tick=stop, below_pu=DEAD_BELOW_PU)
                        outages.append((outage, plant.cut_off_kw()))
        return tuple(outages)

    def _switches(self) -> list[int]:
        return [at for at, name in enumerate(self.timeline.names) if name.startswith(f"{CLOSED}:")]

    def _switching_ticks(self) -> Iterator[int]:
        """Yield tick 0, and each tick at which the topology changes."""
        windows = [self.context.window(event.at_s, event.until_s) for event in self.plan.event]
        switches, before = self._switches(), None
        for tick in sorted({0, *(edge for window in windows for edge in (window.start, window.stop))}):
            topology = self.timeline.at(tick).inputs[switches].tolist()
            if topology != before:
                yield tick
            before = topology

    def _true_sensitivities(self) -> list[tuple[float, Floats]]:
        """Linearise the feeder with all setpoints at zero: at the start, and after each change of topology."""
        context, found = self.context, []
        with self.plant.build() as plant:
            writer = InputWriter(plant, context.ders, self.timeline.names)
            measured = select(plant.nodes, context.nodes)
            for tick in self._switching_ticks():
                (writer.write if tick else writer.begin)(self.timeline.at(tick).inputs)
                at_zero_kvar = plant.sensitivities(np.zeros(len(context.ders)))
                found.append((round(tick * context.period_s, 9), at_zero_kvar[measured]))
        return found


def build_scenario(plan: Plan, path: Path, *, with_map: bool = True) -> Scenario:
    """Raises `PlanProblemsError` with all that is wrong, as far as the feeder can be loaded to tell."""
    problems = [*_own_problems(plan), *on_rig_problems(plan)]
    spec = plant_spec(plan)
    feeder = inspect_feeder(spec, problems, with_map=with_map)
    series = _load_profiles(plan, problems)
    problems += scale_problems(plan, series)
    if feeder is None:
        raise PlanProblemsError(problems)

    context = PlanContext(
        plan.period_s,
        plan.duration_s,
        plan.seed,
        measured_nodes(plan, tuple(feeder.base_v), problems),
        plan.der_names(),
        feeder.switches,
        feeder.devices,
        plan.optional_signals(),
    )
    if len(context.nodes) > (most := min(MAX_NODES, MAX_NODES_TIMES_DERS // max(len(context.ders), 1))):
        cause = f"{len(context.nodes):,} nodes are past the limit of {most:,} for {len(context.ders)} DERs; name fewer"
        problems.append(Problem(("feeder", "nodes"), cause))
    problems += meter_problems(plan, len(context.nodes))
    problems += _line_problems(context)
    problems += [each.under("event", at) for at, event in enumerate(plan.event) for each in event.problems(context)]
    problems += [each.under("check", at) for at, check in enumerate(plan.check) for each in check.problems(context)]
    for at, target in enumerate(plan.controller.node):
        unmatched = name_problems("nodes", target.nodes, context.nodes, "measured node")
        problems += [each.under("controller", "node", at) for each in unmatched]
    if problems:
        raise PlanProblemsError(problems)

    timeline = _timeline(plan, context, feeder, series)
    setup = setup_for(plan, context.nodes, feeder.der_nodes, _peaks_kw(plan, timeline, context.optional.curtailable))
    scenario = Scenario(plan, path, spec, feeder, context, setup, timeline, series=series)
    if problems := list(plan.controller.problems(scenario.setup, scenario.controller_context())):
        raise PlanProblemsError([each.under("controller") for each in problems])
    return scenario


def _own_problems(plan: Plan) -> Iterator[Problem]:
    if (ticks := plan.duration_s / plan.period_s) > MAX_TICKS:
        yield Problem(("duration_s",), f"makes {ticks:,.0f} ticks, past the limit of {MAX_TICKS:,}")
    first: dict[str, int] = {}
    for at, name in enumerate(plan.der_names()):
        if first.setdefault(name.casefold(), at) != at:
            yield Problem(("der", at, "name"), f"{name!r} is the name of an earlier DER too")


def _line_problems(context: PlanContext) -> Iterator[Problem]:
    first: dict[str, int] = {}
    for at, name in enumerate(context.optional.lines):
        if name not in context.switches:
            yield Problem(("line", at, "name"), f"{name!r} is no line of the feeder{suggest(name, context.switches)}")
        elif first.setdefault(name, at) != at:
            yield Problem(("line", at, "name"), f"{name!r} is the name of an earlier line too")


def _peaks_kw(plan: Plan, timeline: Timeline, names: Sequence[str]) -> Floats:
    ders, peaks_kw = dict(zip(plan.der_names(), plan.der, strict=True)), []
    for name in names:
        der = ders[name]
        played = timeline.values(signal(ACTIVE_POWER, name)) if der.profile else ()
        peak_kw = max((float(part.max()) for part in played), default=0.0)
        # A run that lies wholly in the night still needs a rating to send as the limit.
        peaks_kw.append(within_kva(peak_kw if peak_kw > 0 else der.p_kw, der.kva))
    return np.array(peaks_kw)


def _profiles(plan: Plan) -> dict[Key, Profile]:
    listed: dict[Key, Profile | None] = {("feeder", "load_profile"): plan.feeder.load_profile}
    listed |= {("der", at, "profile"): der.profile for at, der in enumerate(plan.der)}
    return {key: profile for key, profile in listed.items() if profile}


def _load_profiles(plan: Plan, problems: list[Problem]) -> dict[Profile, Series]:
    series: dict[Profile, Series] = {}
    last_t_s = max(first_tick_from(plan.duration_s, plan.period_s) - 1, 0) * plan.period_s
    for key, profile in _profiles(plan).items():
        try:
            if profile not in series:
                series[profile] = load_series(profile, last_t_s)
        except InputError as error:
            problems += [Problem(key, problem) for problem in error.problems]
    return series


def _base_inputs(plan: Plan, feeder: FeederInfo) -> dict[str, float]:
    ders = dict(zip(plan.der_names(), plan.der, strict=True))
    return {
        LOAD_SCALE: 1.0,
        SOURCE: feeder.source_pu,
        **{signal(CLOSED, name): float(closed) for name, closed in feeder.switches.items()},
        **{signal(ONLINE, name): 1.0 for name in ders},
        **{signal(ACTIVE_POWER, name): within_kva(der.p_kw, der.kva) for name, der in ders.items()},
    }


def _timeline(plan: Plan, context: PlanContext, feeder: FeederInfo, series: dict[Profile, Series]) -> Timeline:
    overrides: dict[str, list[InputOverride]] = {}
    for at, event in sorted(enumerate(plan.event), key=lambda numbered: numbered[1].at_s):
        for name, values in event.overrides(context, generator(plan.seed, Stream.EVENTS, at)).items():
            overrides.setdefault(name, []).append(InputOverride(context.window(event.at_s, event.until_s), values, at))

    base = _base_inputs(plan, feeder)
    inputs = {name: Input(base[name], each) for name, each in overrides.items()}
    if profile := plan.feeder.load_profile:
        inputs[LOAD_SCALE] = Input(1.0, overrides.get(LOAD_SCALE, ()), series[profile])
    ratings = []
    for name, der, settings in zip(context.ders, plan.der, feeder.der_settings, strict=True):
        p_kw = Input(der.p_kw, profile=series[der.profile] if der.profile else None)
        ratings.append(Rating(der.lower_kvar, der.q_max_kvar, der.kva or math.inf, p_kw, settings))
        if der.profile:
            inputs[signal(ACTIVE_POWER, name)] = p_kw
    return Timeline(inputs, ratings, context.period_s, context.ticks)


def setup_for(plan: Plan, nodes: tuple[str, ...], der_nodes: Sequence[Sequence[str]], peaks_kw: ArrayLike) -> Setup:
    """Return what the plan's controller is told.

    `der_nodes` names the nodes at each DER's terminals, and `peaks_kw` has an entry for each curtailable DER.
    """
    p_max_kw, curtailable = np.full(len(plan.der), math.nan), [at for at, der in enumerate(plan.der) if der.curtailable]
    p_max_kw[curtailable] = peaks_kw
    position = {node: at for at, node in enumerate(nodes)}
    v_target_pu, weights = plan.controller.targets(nodes)
    return Setup(
        v_target_pu=v_target_pu,
        weights=weights,
        ramp_kvar_per_s=np.array([der.ramp_kvar_per_s or math.inf for der in plan.der]),
        q_min_kvar=np.array([der.lower_kvar for der in plan.der]),
        q_max_kvar=np.array([der.q_max_kvar for der in plan.der]),
        period_s=plan.period_s,
        seed=int(generator(plan.seed, Stream.CONTROLLER).integers(2**63)),
        kva=np.array([der.kva or math.nan for der in plan.der]),
        der_nodes=tuple(tuple(position[node] for node in own if node in position) for own in der_nodes),
        nodes=nodes,
        ders=plan.der_names(),
        p_max_kw=p_max_kw if curtailable else None,
        max_a=np.array([line.max_a for line in plan.line]) if plan.line else None,
        lines=plan.optional_signals().lines,
    )
