"""Between the plan's quantities and a plant's own signals: names, units and signs."""

import getpass
import math
import os
import socket
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hil.links.interface import Contract, Link
from hil.loop import Reading
from hil.plan import Scenario
from hil.signals import DELIVERED, SETPOINT, VOLTAGE, Floats, signals


@dataclass(frozen=True)
class Wire:
    """A plant's signal, whose value is ours times `scale`. `safe` is in our units; `None` leaves it be."""

    signal: str
    scale: float = 1.0
    safe: float | None = None


def read_names(scenario: Scenario) -> tuple[str, ...]:
    scope = scenario.scope
    return (*signals(VOLTAGE, scope.nodes), *signals(DELIVERED, scope.ders), *scope.devices)


def write_names(scenario: Scenario) -> tuple[str, ...]:
    return (*signals(SETPOINT, scenario.scope.ders), *scenario.timeline.names)


def software_wires(scenario: Scenario) -> dict[str, Wire]:
    """The software plant speaks our own names and units."""
    wires = {name: Wire(name) for name in (*read_names(scenario), *scenario.timeline.names)}
    return wires | {name: Wire(name, safe=0.0) for name in signals(SETPOINT, scenario.scope.ders)}


class WiredPlant:
    """The loop's `Plant`, made of a link and a wire for each of our signals. A reading without a wire is NaN."""

    def __init__(self, scenario: Scenario, link: Link, wires: Mapping[str, Wire]) -> None:
        self._scenario = scenario
        self._link = link
        reads = read_names(scenario)
        self._reads = [wires[name] for name in reads if name in wires]
        self._writes = [wires[name] for name in write_names(scenario)]
        self._wired = np.array([name in wires for name in reads])
        self._read_scales = np.array([wire.scale for wire in self._reads])
        self._write_scales: Floats = np.array([wire.scale for wire in self._writes])
        self._n, self._m = len(scenario.scope.nodes), len(scenario.scope.ders)

    def contract(self, watchdog_s: float) -> Contract:
        """Tick 0 sees the feeder with every setpoint at zero, and the plan's first inputs in force."""
        first = self._signals(np.zeros(self._m), self._scenario.timeline.at(0).inputs)
        return Contract(
            reads=tuple(wire.signal for wire in self._reads),
            writes=tuple(wire.signal for wire in self._writes),
            initial=tuple(first),
            safe=tuple(None if wire.safe is None else wire.safe * wire.scale for wire in self._writes),
            period_s=self._scenario.scope.period_s,
            watchdog_s=watchdog_s,
            holder=holder(self._scenario.plan.name),
        )

    @property
    def busy_us(self) -> float:
        return self._link.plant_busy_us

    def read(self, timeout_s: float) -> Reading | None:
        if (sample := self._link.read(timeout_s)) is None:
            return None
        values = np.full(len(self._wired), math.nan)
        values[self._wired] = sample.values / self._read_scales
        values[np.isinf(values)] = math.nan
        # The record keeps these very arrays, so no controller may change them.
        values.flags.writeable = False
        n, m = self._n, self._m
        return Reading(values[:n], values[n : n + m], values[n + m :], sample.plant_t_s, sample.age_us)

    def write(self, q_kvar: Floats, inputs: Floats, timeout_s: float) -> bool:
        return self._link.write(self._signals(q_kvar, inputs), timeout_s)

    def _signals(self, q_kvar: Floats, inputs: Floats) -> Floats:
        return np.concatenate((q_kvar, inputs)) * self._write_scales


def holder(purpose: str) -> str:
    """Say who is using a rig, for whoever finds it taken."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # Containers often run under a number that has no name.
        user = "someone"
    return f"{user} on {socket.gethostname()} (process {os.getpid()}, {purpose})"
