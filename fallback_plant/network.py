"""The buses of a solved feeder: what is measured on each, and how a DER is connected there."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .bases import Bases
from .connectivity import LIVE_SHARE, Connectivity, Volts
from .errors import ModelError
from .terminals import GROUND, Branch, Customer, Terminal, node_name


@dataclass(frozen=True)
class Bus:
    """A bus with its energised phases; a dead one has none.

    Attributes:
        meters: what each measured node of the bus stands for, by its name.
        returns: for each phase that can feed a single-phase DER, its neutral, or 0 for ground.
        line_to_line: the phases on which a DER with several is connected in delta.
        base_v: the voltage level, line to neutral.
    """

    name: str
    phases: tuple[int, ...]
    meters: Mapping[str, Branch]
    returns: Mapping[int, int]
    line_to_line: frozenset[int]
    grounded: bool
    base_v: float

    def connect(self, phases: Sequence[int]) -> tuple[Terminal, tuple[str, ...]]:
        """The wiring of a DER on these phases, in rising order, and the measured nodes at its terminals."""
        delta = len(phases) > 1 and not self.line_to_line.isdisjoint(phases)
        pairs = _ring(phases) if delta else [(phase, self.returns[phase]) for phase in phases]
        by_ends = {frozenset(branch[:2]): name for name, branch in reversed([*self.meters.items()])}
        ends = [frozenset(node_name(self.name, number) for number in pair) for pair in pairs]
        nodes = tuple(by_ends.get(each, f"{self.name}.{pair[0]}") for each, pair in zip(ends, pairs, strict=True))
        if not set(nodes) <= set(self.meters):
            raise ValueError(f'bus "{self.name}" is not measured between these phases')
        if delta:
            return Terminal(self.name, tuple(phases), len(pairs), True, self.meters[nodes[0]].base_v / 1e3), nodes
        kv = self.base_v / 1e3 * (1 if len(phases) == 1 else math.sqrt(3))
        return Terminal(self.name, (*phases, pairs[0][1]), len(phases), False, kv), nodes


def by_node(dss: Any, volts: NDArray[np.complex128]) -> dict[str, complex]:
    return {**dict(zip(dss.Circuit.AllNodeNames(), map(complex, volts), strict=True)), GROUND: 0j}


def find_buses(dss: Any, volts: Volts, customers: Sequence[Customer]) -> tuple[dict[str, Bus], Bases]:
    """Every bus, in natural order, by its name in lower case; and what became of the model's bases."""
    graph = Connectivity(dss, volts, customers)
    bases = Bases(dss, graph, customers)
    numbers, terminals = defaultdict(list), defaultdict(list)
    for node in volts.keys() - {GROUND}:
        name, _, number = node.rpartition(".")
        numbers[name].append(int(number))
    for customer in customers:
        terminals[customer.terminal.bus].append(customer.terminal)
    names = sorted(numbers, key=natural)
    return {name.lower(): _bus(name, numbers[name], terminals[name], graph, bases, volts) for name in names}, bases


def _bus(
    name: str, numbers: list[int], terminals: list[Terminal], graph: Connectivity, bases: Bases, volts: Volts
) -> Bus:
    def among(nodes: set[str]) -> list[int]:
        return sorted(number for number in numbers if f"{name}.{number}" in nodes)

    def across_v(pair: tuple[int, int]) -> float:
        return abs(volts[node_name(name, pair[0])] - volts[node_name(name, pair[1])])

    phases, neutrals, high_legs = among(graph.phases), among(graph.neutrals), among(graph.high_legs)
    if not phases:
        return Bus(name, (), {}, {}, frozenset(), False, 0.0)
    grounded = f"{name}.{phases[0]}" in graph.grounded
    used = [(a, b) if a in phases else (b, a) for terminal in terminals for a, b in terminal.pairs]
    possible = [*neutrals, 0] if grounded else neutrals
    returns = _returns([phase for phase in phases if phase not in high_legs], used, possible)
    line_to_line = high_legs if neutrals else among(graph.line_to_line) if grounded else phases

    # A node's name depends only on whether its section has a path to ground, so plans can rely on it.
    spans = {}
    if grounded:
        following = dict(zip(phases, [*phases[1:], phases[0]], strict=True))
        for phase in phases:
            in_delta = phase in line_to_line and len(phases) > 1
            spans[f"{phase}"] = (phase, following[phase] if in_delta else returns.get(phase, 0))
    wanted = _ring(phases) if high_legs or not grounded else []
    wanted += returns.items() if not grounded else []
    # A customer that the nodes so far say nothing about gets one of its own.
    others = {pair: rated_v for pair, rated_v in _off_phase(terminals, phases) if across_v(pair) > LIVE_SHARE * rated_v}
    wanted += others
    for a, b in wanted:
        if not {(a, b), (b, a)} & set(spans.values()):
            spans[f"{a}" if b in (0, *neutrals) and f"{a}" not in spans else f"{a}-{b}"] = (a, b)

    meters = {}
    for suffix, pair in spans.items():
        start, end = (node_name(name, number) for number in pair)
        # Only the customer's rating tells the base of a span to a phase that is open, and fed back through loads.
        fed_back = pair in others and pair[1] not in (0, *neutrals)
        base_v = others[pair] if fed_back else bases.choose(name, start, end, across_v(pair))
        meters[f"{name}.{suffix}"] = Branch(start, end, base_v)
    levels_v = (each.base_v / (math.sqrt(3) if each.end in graph.phases else 1) for each in meters.values())
    return Bus(name, tuple(phases), meters, returns, frozenset(line_to_line), grounded, min(levels_v, default=0.0))


def _off_phase(terminals: list[Terminal], phases: list[int]) -> Iterator[tuple[tuple[int, int], float]]:
    """Where a single-phase or delta customer joins a phase to a conductor that is none, and its rated volts."""
    for terminal in terminals:
        for a, b in terminal.pairs if terminal.delta or terminal.phases == 1 else ():
            if (a in phases) != (b in phases):
                yield ((a, b) if a in phases else (b, a)), terminal.rated_v


def _returns(phases: list[int], used: list[tuple[int, int]], possible: list[int]) -> dict[int, int]:
    """Each phase returns as most of its customers do, or else as those of the bus do, or else by the first way."""
    if len(possible) < 2:
        return dict.fromkeys(phases, possible[0]) if possible else {}
    own, shared = Counter(used), Counter(b for _, b in used)
    return {phase: max(possible, key=lambda b: (own[phase, b], shared[b])) for phase in phases}


def _ring(phases: Sequence[int]) -> list[tuple[int, int]]:
    """Each phase with the next."""
    if len(phases) < 3:
        return [(3, 1) if list(phases) == [1, 3] else (phases[0], phases[1])] if len(phases) == 2 else []
    return list(zip(phases, [*phases[1:], phases[0]], strict=True))


def natural(name: str) -> tuple[list[str | int], str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))], name


class Voltmeters:
    """Turns the engine's node voltages into the per-unit magnitudes across some branches."""

    def __init__(self, branches: Iterable[Branch], engine_nodes: Sequence[str]) -> None:
        self.branches = tuple(branches)
        self.base_v = np.array([branch.base_v for branch in self.branches])
        self.base_v.flags.writeable = False
        index = {name: i for i, name in enumerate(engine_nodes)}
        ends = [[index[node] for node in branch[:2] if node != GROUND] for branch in self.branches]
        self._first = np.array([pair[0] for pair in ends], dtype=np.intp)
        self._off_ground = np.flatnonzero([len(pair) == 2 for pair in ends])
        self._second = np.array([pair[1] for pair in ends if len(pair) == 2], dtype=np.intp)

    def read(self, volts: NDArray[np.complex128]) -> NDArray[np.float64]:
        across = volts[self._first]
        if self._second.size:
            across[self._off_ground] -= volts[self._second]
        v_pu: NDArray[np.float64] = np.abs(across)
        v_pu /= self.base_v
        return v_pu


def measured_branches(buses: Mapping[str, Bus]) -> dict[str, Branch]:
    """What every measured node stands for."""
    meters = {node: branch for bus in buses.values() for node, branch in bus.meters.items()}
    if not meters:
        raise ModelError("no bus is energised")
    if baseless := next((node for node, branch in meters.items() if not branch.base_v > 0), None):
        raise ModelError(
            f"no voltage base at {baseless}: add `Set VoltageBases=[...]` and `CalcVoltageBases` at the end"
        )
    return meters
