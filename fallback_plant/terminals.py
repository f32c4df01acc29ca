"""How loads, inverters and windings are wired: between which conductors, and for how many volts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .engine import each

GROUND = "ground"  # Every node of the engine has a dot in its name, so none is called this.


class Branch(NamedTuple):
    """Two nodes by the engine's names, as in "pole.1" and "pole.4", and the volts between them that make 1 pu.

    Node 0 of any bus is `GROUND`.
    """

    start: str
    end: str
    base_v: float


def node_name(bus: str, number: int) -> str:
    return f"{bus}.{number}" if number else GROUND


@dataclass(frozen=True)
class Terminal:
    """The connection of a load, an inverter or a winding. `nodes` has an entry for each conductor, 0 for ground."""

    bus: str
    nodes: tuple[int, ...]
    phases: int
    delta: bool
    kv: float  # line to line, or across the element if it has one phase

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The two nodes of each phase of the element."""
        nodes, phases = self.nodes, self.phases
        if not self.delta:
            return [(node, nodes[phases]) for node in nodes[:phases]]
        ring = phases if phases > 2 else phases + 1
        return [(nodes[at], nodes[(at + 1) % ring]) for at in range(phases)]

    @property
    def rated_v(self) -> float:
        """Across each phase of the element."""
        return 1e3 * self.kv / (1 if self.delta or self.phases == 1 else math.sqrt(3))

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        return tuple(Branch(node_name(self.bus, a), node_name(self.bus, b), self.rated_v) for a, b in self.pairs)


@dataclass(frozen=True)
class Customer:
    """A load, generator, PV system or battery of the model."""

    name: str  # "load.house"
    terminal: Terminal
    load_kw: float  # 0 for all but a load


def read_customers(dss: Any) -> Iterator[Customer]:
    for load in each(dss.Loads):
        yield Customer(f"load.{load.Name()}", load_terminal(dss, load), load.kW())
    for collection in (dss.Generators, dss.PVsystems, dss.Storages):
        for _ in each(collection):
            yield Customer(dss.CktElement.Name().lower(), inverter_terminal(dss), 0.0)


def load_terminal(dss: Any, load: Any) -> Terminal:
    """The terminal of the active load."""
    return _active_terminal(dss, load.IsDelta(), load.kV())


def inverter_terminal(dss: Any) -> Terminal:
    """The terminal of the active generator, PV system or battery."""
    return _active_terminal(dss, dss.Properties.Value("conn").lower() == "delta", float(dss.Properties.Value("kv")))


def _active_terminal(dss: Any, delta: bool, kv: float) -> Terminal:
    (bus, nodes), *_ = connections(dss)
    return Terminal(bus, nodes, int(dss.CktElement.NumPhases()), bool(delta), kv)


def connections(dss: Any) -> list[tuple[str, tuple[int, ...]]]:
    """The bus and the node numbers of each terminal of the active element."""
    buses = [name.partition(".")[0] for name in dss.CktElement.BusNames()]
    return list(zip(buses, map(tuple, dss.CktElement.NodeOrder().reshape(len(buses), -1).tolist()), strict=True))
