"""The plan's feeder, solved at some steps of a stretch and linearised between them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fallback_plant import Plant, SolveError
from hil.checks.flows import Losses
from hil.common.signals import (
    ACTIVE_POWER,
    CLOSED,
    DEAD_BELOW_PU,
    LOAD_SCALE,
    ONLINE,
    SOURCE,
    Floats,
    Mask,
    bus_of,
    signal,
)
from hil.plan import Scenario
from hil.plan.feeder.plant import InputWriter
from hil.run.model_check.filters import held
from hil.run.model_check.stretches import varying_inputs

# A step is solved unless one that was lies this close, in voltage.
_LINEAR_WITHIN_PU = 0.005
_CURVATURE = 0.2  # The share by which a sensitivity may be wrong beyond that.
# The time for solving is counted, not measured, so that the outcome does not depend on the PC.
_CALL_S, _SOLVE_S_PER_NODE, _FAILED_SOLVE_COST = 1e-4, 1.5e-6, 10
_SLOWER_ABOVE_NODES = 2000  # A large feeder needs more iterations too.
_TRIAL_BUDGET_S = 0.03
_PROBES = {LOAD_SCALE: -0.05, SOURCE: 0.005, ACTIVE_POWER: -5.0}


@dataclass(frozen=True)
class Sensitivities:
    """The feeder with one setting of its switches. Each matrix has a column for each measured node.

    Attributes:
        inputs, ders, devices: pu for a unit of each input, a kvar of each DER and a step of each tap or capacitor.
        drop_pu: What nominal load takes off the voltage, on the worst phase of each node's bus.
        live_ders: Whether each DER's bus is energised.
    """

    inputs: Floats
    ders: Floats
    devices: Floats
    drop_pu: Floats
    live_ders: Mask


@dataclass(frozen=True)
class Solution:
    """The model in each step of a stretch. Where it is not `solved`, `v_pu` keeps its last value.

    Attributes:
        linearising_pu: (steps, 1): how wrong `v_pu` may be where the solves did not suffice.
        parts: The steps of each setting of the switches, with its sensitivities.
    """

    inputs: Floats
    positions: Floats
    q_kvar: Floats
    v_pu: Floats
    solved: Mask
    linearising_pu: Floats
    parts: list[tuple[Mask, Sensitivities]]

    def at(self, step: int) -> Sensitivities:
        return next(each for steps, each in self.parts if steps[step])

    def effect_pu(self, matrix: str, changes: Floats, power: int = 1) -> Floats:
        """What changes of the "inputs", "ders" or "devices" do; with a power of 2, their root sum of squares."""
        effect = np.empty_like(self.v_pu)
        for steps, each in self.parts:
            effect[steps] = changes[steps] ** power @ getattr(each, matrix) ** power
        return effect if power == 1 else np.sqrt(effect)


class Model:
    """`inputs` names the `varying_inputs`, then the load and the active powers that stay as they are.

    `limited` has the places among them of the curtailable DERs' powers, which are those delivered under their limits.
    `initial` is the solution before tick 0.
    """

    def __init__(self, scenario: Scenario, plant: Plant, first_inputs: Floats, first_positions: Floats) -> None:
        self.nodes, self.ders, self.devices = scenario.context.nodes, scenario.context.ders, scenario.context.devices
        base, planned = scenario.base_inputs(), varying_inputs(scenario)
        powers = (LOAD_SCALE, *(signal(ACTIVE_POWER, der) for der in self.ders))
        constant = [name for name in powers if base[name] and name not in planned]
        self.inputs = (*planned, *constant)
        self.optional, self.controller_on_rig = scenario.context.optional, scenario.plan.controller.on_rig
        self.limited = [self.inputs.index(signal(ACTIVE_POWER, der)) for der in self.optional.curtailable]
        self.ratings_kw = scenario.no_limit_kw
        max_losses_kw = sorted(check.max_kw for check in scenario.plan.check if isinstance(check, Losses))
        self.flow_limits = np.array([*(line.max_a for line in scenario.plan.line), *max_losses_kw[:1]])  # Of `flows`.
        self._constant = np.array([base[name] for name in constant])
        self.quantities = np.array([name.partition(":")[0] for name in self.inputs])
        self.first_inputs = np.concatenate((first_inputs, self._constant))
        self.base_inputs = np.array([base[name] for name in self.inputs])
        self.powers = np.isin(self.quantities, (LOAD_SCALE, ACTIVE_POWER))
        self.discrete = np.isin(self.quantities, (CLOSED, ONLINE))
        self._plant, self._writer = plant, InputWriter(plant, self.ders, self.inputs)
        column = {node: at for at, node in enumerate(plant.nodes)}
        self._measured = np.array([column[node] for node in self.nodes])
        self._terminals = [[column[node] for node in nodes] for nodes in plant.der_nodes]
        self._bus = np.unique([bus_of(node) for node in plant.nodes], return_inverse=True)[1]
        size = len(plant.nodes) * max(len(plant.nodes) / _SLOWER_ABOVE_NODES, 1)
        self._solve_s = _CALL_S * (2 + len(planned)) + _SOLVE_S_PER_NODE * size
        self._writer.write(self.first_inputs)
        if planned:
            plant.settle()
        self._first_positions = self._positions = plant.step(np.zeros(len(self.ders)), 0).positions.astype(float)
        self._sensitivities = lru_cache(maxsize=16)(self._linearise)
        self.ratings_kvar = np.array([max(der.q_max_kvar, -der.lower_kvar) for der in scenario.plan.der])
        self.initial = self.solve(first_inputs[None], first_positions[None], np.zeros((1, len(self.ders))), 0.0)

    def solve(self, inputs: Floats, positions: Floats, q_kvar: Floats, budget_s: float) -> Solution:
        """Take a row for each step. A position that is NaN stays where the model starts."""
        inputs = np.hstack((inputs, np.tile(self._constant, (len(inputs), 1))))
        inputs[:, self.discrete] = inputs[:, self.discrete].round()
        positions = np.where(np.isnan(positions), self._first_positions, positions.round())
        online = [self.inputs.index(n) if (n := signal(ONLINE, der)) in self.inputs else None for der in self.ders]
        q_kvar = q_kvar.copy()
        for der, at in enumerate(online):
            q_kvar[:, der] *= 1.0 if at is None else inputs[:, at]
        settings, setting = np.unique(inputs[:, self.quantities == CLOSED], axis=0, return_inverse=True)
        parts = [(setting.ravel() == at, self._sensitivities(tuple(each))) for at, each in enumerate(settings)]
        v_pu, solved = np.empty((len(inputs), len(self.nodes))), np.empty(len(inputs), dtype=np.bool_)
        distance_pu = np.empty(len(inputs))
        for steps, each in parts:
            solves = budget_s * steps.mean() / self._solve_s
            part = self._part(inputs[steps], positions[steps], q_kvar[steps], each, solves)
            v_pu[steps], solved[steps], distance_pu[steps] = part
        linearising_pu = _CURVATURE * np.maximum(distance_pu - _LINEAR_WITHIN_PU, 0.0)[:, None]
        return Solution(inputs, positions, q_kvar, v_pu, solved, linearising_pu, parts)

    def unoperated_pu(self, solution: Solution, index: int) -> Floats:
        """Return how the voltages would differ had a switch, or a DER's trip, stayed as in the base case."""
        inputs = solution.inputs[:, : len(self.inputs) - len(self._constant)].copy()
        inputs[:, index] = self.base_inputs[index]
        with suppress(SolveError, ValueError):
            return self.solve(inputs, solution.positions, solution.q_kvar, _TRIAL_BUDGET_S).v_pu - solution.v_pu
        return np.zeros_like(solution.v_pu)

    def flows(self, solution: Solution, step: int) -> Floats:
        """Solve one step, and return the lines' currents and then the losses, if those are measured."""
        self._voltages(solution.inputs[step], solution.positions[step], solution.q_kvar[step])
        flows = self._plant.flows(self.optional.lines)
        return np.append(flows.i_a, [flows.losses_kw] * self.optional.losses)

    def _part(
        self, inputs: Floats, positions: Floats, q_kvar: Floats, linear: Sensitivities, solves: float
    ) -> tuple[Floats, Mask, Floats]:
        """Solve the step that is furthest from any solved so far, until all are near one or the solves are spent."""
        states, matrix = np.hstack((inputs, positions, q_kvar)), np.vstack((linear.inputs, linear.devices, linear.ders))
        weights_pu = np.abs(matrix).max(axis=1)
        weights_pu[: len(self.inputs)][self.discrete] = 1.0
        distance_pu = np.full(len(states), np.inf)
        nearest: NDArray[np.intp] = np.zeros(len(states), dtype=np.intp)
        intercepts_pu, solved = [], np.ones(len(states), dtype=np.bool_)
        # No sensitivity stands in for a DER that trips, so those steps are solved whatever the cost.
        while distance_pu.max() > (_LINEAR_WITHIN_PU if solves > 0 else 0.99):
            step = int(distance_pu.argmax())
            apart_pu = np.linalg.norm((states - states[step]) * weights_pu, axis=1)
            closer = apart_pu < distance_pu
            try:
                v_pu = self._voltages(inputs[step], positions[step], q_kvar[step])[self._measured]
                intercepts_pu.append(v_pu - states[step] @ matrix)
                nearest[closer], solved[closer], solves = len(intercepts_pu) - 1, True, solves - 1
            except (SolveError, ValueError):
                if not intercepts_pu:
                    raise
                solved[closer], solves = False, solves - _FAILED_SOLVE_COST
            distance_pu[closer] = apart_pu[closer]
        v_pu = np.array(intercepts_pu)[nearest] + states @ matrix
        return held(np.where(solved[:, None], v_pu, np.nan)) if not solved.all() else v_pu, solved, distance_pu

    def _voltages(self, inputs: Floats, positions: Floats, q_kvar: Floats) -> Floats:
        self._writer.write(inputs)
        if (positions != self._positions).any():
            self._plant.set_positions(positions)
            self._positions = positions
        return self._plant.solve(q_kvar)

    def _linearise(self, switches: tuple[float, ...]) -> Sensitivities:
        inputs, positions, idle_kvar = self.first_inputs.copy(), self._first_positions, np.zeros(len(self.ders))
        inputs[self.quantities == CLOSED], inputs[self.quantities == ONLINE] = switches, 1.0
        v_pu = self._voltages(inputs, positions, idle_kvar)
        by_der = self._plant.sensitivities(idle_kvar).T
        by_input, by_device = np.zeros((len(inputs), len(v_pu))), np.zeros((len(positions), len(v_pu)))
        for at, unit in enumerate(np.eye(len(inputs))):
            if probe := _PROBES.get(self.quantities[at]):
                by_input[at] = (self._voltages(inputs + probe * unit, positions, idle_kvar) - v_pu) / probe
        for at, unit in enumerate(np.eye(len(positions))):
            probe = -1 if positions[at] > 0 else 1
            with suppress(SolveError, ValueError):
                by_device[at] = (self._voltages(inputs, positions + probe * unit, idle_kvar) - v_pu) / probe
        drop_pu = np.zeros(len(v_pu))
        np.maximum.at(drop_pu, self._bus, np.abs(by_input[self.inputs.index(LOAD_SCALE)]))
        live = np.array([v_pu[nodes].min() > DEAD_BELOW_PU for nodes in self._terminals], dtype=np.bool_)
        seen = self._measured
        return Sensitivities(by_input[:, seen], by_der[:, seen], by_device[:, seen], drop_pu[self._bus[seen]], live)
