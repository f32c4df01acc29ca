"""Tell phases from neutrals and dead wires, and how each section is earthed.

Node numbers cannot: they are a convention that models are free to break.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .engine import each
from .equipment import source_phase_v
from .errors import ModelError
from .terminals import GROUND, Branch, Customer, Terminal, connections, node_name

Volts = Mapping[str, complex]  # to ground, by node, `GROUND` included
_Pair = tuple[str, str]

# A terminal below this share of the rated voltage is a neutral, or dead.
LIVE_SHARE = 0.25
# A source that would feed less than this into an earth fault stands for an isolated or coil-earthed network.
_ISOLATED_BELOW_A = 100
# To ground, a phase has 0.58 of the line voltage, and the high leg of a four-wire delta has 0.87.
_HIGH_LEG_SHARE = 0.75


@dataclass(frozen=True)
class Winding:
    """A source, or one side of a transformer."""

    nodes: tuple[str, ...]
    branches: tuple[Branch, ...]
    kva: float  # of each phase
    star: str | None  # the star point or centre tap
    solid: bool  # whether it holds its phases' voltages to ground

    @property
    def centre_tapped(self) -> bool:
        return len(self.branches) == 1 and self.star is not None


class Connectivity:
    """What the closed conductors of a solved circuit make of its nodes.

    A wire is the nodes that one conductor runs through, and a section is the wires that windings join.

    Attributes:
        wire, section: a label for each node, shared by those of one wire or section.
        phases: the nodes that are energised, and are not neutrals.
        neutrals: the nodes of neutral conductors. A star point that only its winding or its earthing uses is none.
        grounded: the nodes of the sections that have a path to ground.
        line_to_line: the phases whose voltage to ground no customer sees, though there is such a path: those earthed
            only through a coil or a resistor, and the high leg of a four-wire delta.
        high_legs: the latter alone.
    """

    def __init__(self, dss: Any, volts: Volts, customers: Sequence[Customer]) -> None:
        self.windings, lines, others, shunts = _read_network(dss)
        series = lines + others
        ties = series + shunts + [(node, winding.nodes[0]) for winding in self.windings for node in winding.nodes]
        ties += [(node, GROUND) for winding in self.windings if GROUND in winding.nodes for node in winding.nodes]
        if strays := {node for pair in ties for node in pair} - {GROUND} - volts.keys():
            raise ModelError(f"an element is wired to {min(strays)!r}, which is no node; check its bus")
        self.wire, self.section = components(volts, series), components(volts, ties)
        self.grounded = _spread(self.section, _earthed(ties))

        # These are never neutrals, even if they are open upstream and lie near 0 V in a live section.
        coils = _spread(self.wire, (a for each in self.windings if each.branches[1:] for a, _, _ in each.branches))
        stars = _spread(self.wire, (winding.star for winding in self.windings if winding.star)) - coils
        live = (node for winding in self.windings for node in self._live_nodes(winding, volts))
        self.phases = _spread(self.wire, live) - stars
        self._add_islands(volts, customers)

        used = [(a, b) for customer in customers for a, b, _ in customer.terminal.branches]
        returns = {b for a, b in used if a in self.phases} | {a for a, b in used if b in self.phases}
        earthed = _spread(self.wire, _earthed(series + shunts))
        self.neutrals = _spread(self.wire, [*returns, *(node for pair in lines for node in pair)])
        self.neutrals &= _spread(self.section, self.phases) | earthed
        self.neutrals -= self.phases | coils

        held = [node for winding in self.windings if winding.solid for node in winding.nodes]
        self.high_legs = self._find_high_legs(volts)
        unheld = self.grounded - _spread(self.section, [*held, *_earthed(used)])
        # A bus that only joins a source to a transformer has no customer, and nothing to displace its neutral.
        unheld &= _spread(self.section, (node for pair in lines + used for node in pair))
        self.line_to_line = self.phases & unheld | self.high_legs

    def _live_nodes(self, winding: Winding, volts: Volts) -> list[str]:
        nodes = [node for node in winding.nodes if node != GROUND]
        if not nodes:
            return []
        # On a floating section the voltage to ground is an accident of stray capacitance.
        centre = 0 if nodes[0] in self.grounded else sum(volts[node] for node in nodes) / len(nodes)
        to_neutral_v = winding.branches[0].base_v / (1 if winding.star else math.sqrt(3))
        return [node for node in nodes if abs(volts[node] - centre) > LIVE_SHARE * to_neutral_v]

    def _add_islands(self, volts: Volts, customers: Sequence[Customer]) -> None:
        """A customer can be live with no winding on its wires, as when a grid-forming inverter feeds it."""
        found, earthed = [], []
        for terminal in (customer.terminal for customer in customers):
            for a, b, rated_v in terminal.branches:
                if a not in self.phases and b not in self.phases and abs(volts[a] - volts[b]) > LIVE_SHARE * rated_v:
                    found += [a, b] if terminal.delta else [a]
                    earthed += _earthed([(a, b)])
        self.phases |= _spread(self.wire, found)
        self.grounded |= _spread(self.section, earthed)

    def _find_high_legs(self, volts: Volts) -> set[str]:
        branches = [(a, b) for winding in self.windings for a, b, _ in winding.branches]
        branches += [(b, a) for a, b in branches]
        to_neutral = _spread(self.wire, (a for a, b in branches if b not in self.phases))
        tapped = _spread(self.section, (node for each in self.windings if each.centre_tapped for node in each.nodes))
        candidates = (self.phases & self.grounded & tapped) - to_neutral
        legs = (
            a for a, b in branches if a in candidates and abs(volts[a]) > _HIGH_LEG_SHARE * abs(volts[a] - volts[b])
        )
        return _spread(self.wire, legs)


def components(nodes: Iterable[str], pairs: Iterable[_Pair]) -> dict[str, str]:
    """Label each node with one of those that the pairs join it to. Nothing is joined by way of ground."""
    neighbours = defaultdict(list)
    for a, b in pairs:
        if GROUND not in (a, b):
            neighbours[a].append(b)
            neighbours[b].append(a)
    labels: dict[str, str] = {}
    for first in nodes:
        waiting = [first]
        while waiting:
            if (node := waiting.pop()) not in labels:
                labels[node] = first
                waiting += neighbours.get(node, ())
    return labels


def _spread(labels: Mapping[str, str], nodes: Iterable[str]) -> set[str]:
    """These nodes, and all that share a label with one."""
    wanted = {labels[node] for node in nodes if node != GROUND}
    return {node for node, label in labels.items() if label in wanted}


def _earthed(pairs: Iterable[_Pair]) -> list[str]:
    return [node for pair in pairs if GROUND in pair for node in pair if node != GROUND]


def _read_network(dss: Any) -> tuple[list[Winding], list[_Pair], list[_Pair], list[_Pair]]:
    """The windings, and the closed conductors of lines, of other series elements and of shunt reactors."""
    windings = [_source(dss) for _ in each(dss.Vsources)]
    lines: list[_Pair] = []
    others: list[_Pair] = []
    shunts: list[_Pair] = []
    for _ in each(dss.PDElements):
        kind, ends = dss.CktElement.Name().partition(".")[0].lower(), connections(dss)
        if kind in ("transformer", "autotrans"):
            windings += _transformer(dss, ends, auto=kind == "autotrans")
        elif kind == "line":
            lines += _conductors(dss, ends)
        elif kind in ("reactor", "capacitor") and len({bus for bus, _ in ends}) > 1:
            others += _conductors(dss, ends)
        elif kind == "reactor":  # a shunt reactor is how a neutral is earthed
            shunts += _conductors(dss, ends)
    return windings, lines, others, shunts


def _names(bus: str, numbers: Iterable[int]) -> tuple[str, ...]:
    return tuple(node_name(bus, number) for number in numbers)


def _conductors(dss: Any, ends: list[tuple[str, tuple[int, ...]]]) -> Iterator[_Pair]:
    is_open = dss.CktElement.IsOpen
    if len(ends) == 2:  # a reactor in delta has one
        for number, pair in enumerate(zip(_names(*ends[0]), _names(*ends[1]), strict=True), start=1):
            if not (is_open(1, number) or is_open(2, number)):
                yield pair


def _source(dss: Any) -> Winding:
    first, second = (_names(*end) for end in connections(dss))
    branches = tuple(Branch(a, b, source_phase_v(dss.Vsources)) for a, b in zip(first, second, strict=True))
    z0_ohm = math.hypot(float(dss.Properties.Value("r0")), float(dss.Properties.Value("x0")))
    star = second[0] if len(second) > 1 and len(set(second)) == 1 else None
    solid = GROUND in second and 3 * branches[0].base_v > _ISOLATED_BELOW_A * z0_ohm
    return Winding(first + second, branches, math.inf, star, solid)


def _transformer(dss: Any, ends: list[tuple[str, tuple[int, ...]]], *, auto: bool) -> Iterator[Winding]:
    phases = dss.CktElement.NumPhases()
    conns, kvs, kvas = (re.findall(r"[^\s,\[\]]+", dss.Properties.Value(name)) for name in ("conns", "kvs", "kvas"))
    tap = None
    if (
        phases == 1
        and len(ends) == 3
        and not auto
        and len(shared := set(_names(*ends[1])) & set(_names(*ends[2]))) == 1
    ):
        (tap,) = shared
    for number, ((bus, numbers), conn, kv, kva) in enumerate(zip(ends, conns, kvs, kvas, strict=True)):
        if all(dss.CktElement.IsOpen(number + 1, phase + 1) for phase in range(phases)):
            continue
        delta = conn.lower() == "delta"
        # A three-phase delta lists a fourth conductor, at node 0, that is connected to nothing.
        nodes = _names(bus, numbers[:phases] if delta and phases >= 3 else numbers)
        # Both windings of an autotransformer are rated to ground.
        terminal = Terminal(bus, (*numbers[:phases], 0) if auto else numbers, phases, delta, float(kv))
        star = terminal.branches[0].end if phases > 1 and not delta else tap if number else None
        yield Winding(nodes, terminal.branches, float(kva) / phases, star, GROUND in nodes)
