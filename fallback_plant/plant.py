"""A feeder with DERs, stepped one tick at a time."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import review
from .building import build_feeder, settling_mode
from .circuit import Circuit, read_circuit
from .commands import Model
from .controls import INVERTER_CONTROLS, only_controls
from .ders import Der, Floats
from .engine import ControlMode, Engine, each
from .equipment import (
    line_current_a,
    operate_line,
    transformer_flows,
)
from .flatten import FlatModel, Flattener
from .geometry import Geometry, read_geometry
from .inventory import Inventory, take_inventory
from .network import by_node
from .noise import METER_STREAM, Noise
from .photovoltaics import element_names

Controls = Literal["off", "frozen", "timed"]

SENSITIVITY_TOLERANCE_PU = 1e-8
# A probe should move the voltage far more than the tolerance, yet stay where the feeder is linear.
_PROBE_PU = 5e-4
_MAX_PROBE_KVAR = 1000.0
_DEAD_PU = 1e-3  # a meter with nothing to measure adds no noise, which could turn a magnitude negative


class Measurement(NamedTuple):
    """One tick, lined up with the plant's `nodes`, its DERs and its `devices`."""

    v_pu: Floats
    q_delivered_kvar: Floats
    positions: NDArray[np.int64]


class Flows(NamedTuple):
    """Each DER's active power, the current in the most loaded phase of some lines, and the whole feeder's losses."""

    p_delivered_kw: Floats
    i_a: Floats
    losses_kw: float


class Plant:
    """A model in an engine of its own, with DERs added.

    `controls` says what taps and capacitors do: stay as the file leaves them ("off"), settle and then stay
    ("frozen"), or settle and then act with their delays ("timed"). `load_noise` is the standard deviation
    of each load's P and Q as a fraction. Setters take effect in the next solve.

    Attributes:
        nodes: every phase node that is energised at the start: "49.1", or "728.1-2" line to line.
        base_v: the volts that make 1 pu at each node.
        node_branches: the two conductors that each node is measured between, and its base.
        der_nodes: the nodes at each DER's terminals.
        der_branches: the pairs of conductors that share each DER's power evenly.
        der_settings: the priority, cut-out and volt-watt curve of each DER.
        inverter_controls: the model's own controls of inverters that are not DERs.
        source_pu: the source voltage that the model sets.
        source_base_v: the source's phase volts at 1 pu.
        switches: every line, and whether it is closed at the start.
        devices: regulator taps and controlled capacitors: "tap:reg1a", "capacitor:c83".
        notes: sentences for the user about what was assumed, left out or is not played.
    """

    def __init__(
        self,
        model: Model,
        ders: Sequence[Der] = (),
        *,
        controls: Controls = "off",
        load_noise: float = 0.0,
        meter_noise_pu: float = 0.0,
        period_s: float = 0.1,
        seed: int = 0,
    ) -> None:
        if controls not in ("off", "frozen", "timed"):
            raise ValueError(f'controls must be "off", "frozen" or "timed", not {controls!r}')
        _require_non_negative(load_noise=load_noise, meter_noise_pu=meter_noise_pu, seed=seed)
        if not 0 < period_s < math.inf:
            raise ValueError(f"period_s must be positive and finite, not {period_s}")
        self._ders, self._controls, self._period_s, self._tick = tuple(ders), controls, period_s, 0
        self._model, self._engine = model, Engine()
        try:
            self._feeder = feeder = build_feeder(self._engine, model, self._ders, controls, load_noise, period_s, seed)
            self._positions = feeder.devices.read()
        except BaseException:
            self.close()
            raise
        self._power_flow = flow = feeder.power_flow
        self._loads, self._generators, self._inverters = flow.loads, flow.generators, flow.inverters
        self._meters, self._lines, self._devices = flow.meters, feeder.network.lines, feeder.devices
        self.nodes, self.base_v, self.node_branches = feeder.network.nodes, flow.meters.base_v, flow.meters.branches
        self.der_nodes = tuple(connection.nodes for connection in feeder.connections)
        self.der_branches = tuple(connection.terminal.branches for connection in feeder.connections)
        self.der_settings, self.inverter_controls = feeder.der_settings, feeder.inverter_controls
        self.source_pu, self.source_base_v = feeder.sources.model_pu, feeder.sources.base_v
        self.switches = {name: closed for name, (_, closed) in self._lines.items()}
        self.devices, self.notes = feeder.devices.names, feeder.notes
        self._meter_noise = Noise(seed, METER_STREAM, len(self.nodes), 0.0, meter_noise_pu) if meter_noise_pu else None

    def close(self) -> None:
        """Free the engine. The attributes stay readable."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def set_load_scale(self, scale: float) -> None:
        """Multiply every load's P and Q, as the model has them, by `scale`."""
        _require_finite(scale=scale)
        self._loads.set_scale(scale)

    def set_source_pu(self, v_pu: float) -> None:
        _require_non_negative(v_pu=v_pu)
        self._feeder.sources.set_pu(v_pu)

    def set_switch(self, name: str, closed: bool) -> None:
        operate_line(self._engine.dss, self._line_index(name), closed=closed)
        self._engine.start_cold()

    def _line_index(self, name: str) -> int:
        if name.lower() not in self._lines:
            raise ValueError(f'the feeder has no line "{name}"')
        return self._lines[name.lower()][0]

    def set_der_power(self, index: int, p_kw: float) -> None:
        """Set the available active power; the inverter passes at most its `kva`."""
        _require_finite(p_kw=p_kw)
        self._inverters.set_power(index, p_kw)

    def set_der_limit(self, index: int, p_kw: float, at_once: bool = False) -> None:
        """Limit the active power from the next `step` on, which frees kVA for kvar. Infinity lifts the limit.

        With `at_once` it holds in full from the next solve, without the DER's lag.
        """
        if not p_kw >= 0:
            raise ValueError(f"p_kw must be at least 0, not {p_kw}")
        self._inverters.set_limit(range(len(self._ders))[index], p_kw, at_once)

    def set_der_online(self, index: int, online: bool) -> None:
        """Trip a DER at once, or let it start again from zero kvar."""
        self._inverters.set_online(index, online)

    def set_positions(self, positions: ArrayLike) -> None:
        """Put the taps and capacitors where a `Measurement` had them."""
        values = _vector(positions, len(self.devices), "positions")
        if (values != values.round()).any() or (np.abs(values) > np.iinfo(np.int32).max).any():
            raise ValueError(f"positions must be whole numbers of steps, not {values}")
        self._devices.write([int(value) for value in values])
        self._positions = self._devices.read()

    def settle(self) -> None:
        """Let taps and capacitors settle at the present powers, without noise, unless controls are off.

        A new plant has done so. Call it again to start a run from another load scale or DER power.
        """
        self._flow(self._inverters.q_kvar.copy(), None, settling_mode(self._controls))
        self._positions = self._devices.read()

    def settle_inverter_controls(self, q_delivered_kvar: ArrayLike, tick: int | None = None) -> None:
        """Let the model's own inverter controls settle at these powers, while taps and capacitors stay."""
        q_kvar = _vector(q_delivered_kvar, len(self._ders), "q_delivered_kvar")
        with only_controls(self._engine.dss, INVERTER_CONTROLS):
            self._flow(q_kvar * self._inverters.online, tick, ControlMode.INSTANT)

    def step(self, q_kvar: ArrayLike, tick: int) -> Measurement:
        """Advance to `tick`, with these setpoints in force since the last step, and measure."""
        setpoint_kvar = _vector(q_kvar, len(self._ders), "q_kvar")
        if tick < self._tick:
            raise ValueError(f"tick {tick} is before tick {self._tick}")
        self._inverters.follow_limits(tick - self._tick)
        self._inverters.follow(setpoint_kvar, tick - self._tick)
        self._tick = tick
        if self._controls == "timed":
            self._engine.set_clock(tick * self._period_s)
            v_pu = self._flow(self._inverters.q_kvar, tick, ControlMode.TIMED)
            self._positions = self._devices.read()
        else:
            v_pu = self._flow(self._inverters.q_kvar, tick, ControlMode.HELD)
        return Measurement(v_pu, self._inverters.q_kvar.copy(), self._positions.copy())

    def solve(self, q_delivered_kvar: ArrayLike, tick: int | None = None) -> Floats:
        """The voltages at exactly these powers, with the noise of `tick` or none. Nothing moves."""
        q_kvar = _vector(q_delivered_kvar, len(self._ders), "q_delivered_kvar")
        return self._flow(q_kvar * self._inverters.online, tick, ControlMode.HELD)

    def flows(self, lines: Sequence[str] = ()) -> Flows:
        """Read the last `step` or `solve`, with the currents of these lines."""
        dss = self._engine.dss
        i_a = np.array([line_current_a(dss, self._line_index(name)) for name in lines])
        return Flows(self._generators.p_kw.copy(), i_a, float(dss.Circuit.Losses()[0]) / 1e3)

    def phasors(self) -> dict[str, complex]:
        """The volts to ground in the last `step` or `solve`, at every node of the engine and at `GROUND`."""
        return by_node(self._engine.dss, self._power_flow.volts)

    def cut_off_kw(self) -> float:
        """The rated power of the loads that had no voltage in the last `step` or `solve`."""
        return sum(review.cut_off_kw(self._feeder.customers, self.phasors()).values())

    def transformer_flows(self) -> dict[str, tuple[complex, float]]:
        """The kW + j kvar through each transformer in the last `step` or `solve`, and its kVA. Regulators excepted."""
        return transformer_flows(self._engine.dss)

    def sensitivities(self, q_delivered_kvar: ArrayLike | None = None) -> Floats:
        """dv/dq in pu per kvar, nodes by DERs, at these powers or the present ones. Nothing moves.

        Central differences, each step sized by the feeder's response and not by the DER's range.
        """
        given = self._inverters.q_kvar if q_delivered_kvar is None else q_delivered_kvar
        q_kvar = _vector(given, len(self._ders), "q_delivered_kvar")
        matrix = np.empty((len(self.nodes), len(q_kvar)))
        with self._engine.tolerance(SENSITIVITY_TOLERANCE_PU):
            v_pu = self.solve(q_kvar)
            for column, one_kvar in enumerate(np.eye(len(q_kvar))):
                pu_per_kvar = np.abs(self.solve(q_kvar + one_kvar) - v_pu).max()
                step_kvar = _PROBE_PU / max(pu_per_kvar, _PROBE_PU / _MAX_PROBE_KVAR)
                probe_kvar = step_kvar * one_kvar
                rise_pu = self.solve(q_kvar + probe_kvar) - self.solve(q_kvar - probe_kvar)
                matrix[:, column] = rise_pu / (2 * step_kvar)
        return matrix

    def demand(self, bus: str, ticks: NDArray[np.int64], scales: Floats) -> Floats:
        """The kW and kvar that a bus's loads ask for at rated voltage: a row for each tick and load scale.

        Nothing is solved. The last scale stays set.
        """
        dss = self._engine.dss
        at_bus = np.flatnonzero([dss.CktElement.BusNames()[0].partition(".")[0] == bus for _ in each(dss.Loads)])
        if not np.isfinite(scales).all():
            raise ValueError(f"scales must be finite, not {scales}")
        if len(scales):
            self.set_load_scale(float(scales[-1]))
        return self._loads.demand(at_bus, ticks, scales)

    def inventory(self) -> Inventory:
        """The feeder's load, its PV systems and the buses that can take a DER. Nothing moves."""
        v_pu = dict(zip(self.nodes, self.solve(self._inverters.q_kvar), strict=True))
        return take_inventory(
            self._engine.dss, self._feeder.network.buses, v_pu, controls_off=self._feeder.controls_off
        )

    def geometry(self) -> Geometry:
        """The buses, their coordinates and what joins them, with the switches as they stand. Nothing moves."""
        return read_geometry(self._engine.dss, self._model, self.devices)

    def flatten(self) -> FlatModel:
        """The feeder as it stands, without DERs or noise, as one plain script. Nothing moves."""
        self._loads.write(None)
        self._generators.write(*np.zeros((2, len(self._ders))))
        v_pu = self._meters.read(self._engine.solve(ControlMode.HELD))
        flat = Flattener(self._engine, skipped=self._generators.names() | element_names(self._ders))
        gap_pu = np.abs(self._meters.read(flat.solve()) - v_pu)[v_pu > _DEAD_PU].max(initial=0.0)
        return FlatModel(flat.script, flat.renamed, dict(flat.changes), float(gap_pu))

    def circuit(self, switches: Sequence[str] = ()) -> Circuit:
        """The feeder's equations at its present taps and the model's own loads, with these switches closed.

        The load scale, the source and those switches are left so.
        """
        self.set_load_scale(1.0)
        self.set_source_pu(self.source_pu)
        for name in switches:
            self.set_switch(name, self.switches[name])
        self.solve(np.zeros(len(self._ders)))
        closed = {name: self._line_index(name) for name in switches}
        return read_circuit(self._engine, self.phasors(), self.source_pu, self._generators.names(), closed)

    def _flow(self, q_kvar: Floats, tick: int | None, mode: ControlMode) -> Floats:
        """Solve and read the meters. The entries of `q_kvar` for DERs on dead buses are set to zero."""
        v_pu = self._power_flow.solve(q_kvar, tick, mode)
        if tick is not None and self._meter_noise:
            v_pu += self._meter_noise.at(tick) * (v_pu > _DEAD_PU)
        return v_pu


def _vector(values: ArrayLike, size: int, name: str) -> Floats:
    """One NaN would poison every later solve, so none reaches the engine."""
    vector = np.asarray(values, dtype=np.float64)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {vector.shape}")
    if np.count_nonzero(np.isfinite(vector)) < size:  # Quicker than `all`.
        raise ValueError(f"{name} must be finite, not {vector}")
    return vector


def _require_finite(**values: float) -> None:
    for name, value in values.items():
        if not math.isfinite(value):
            raise ValueError(f"{name} must be finite, not {value}")


def _require_non_negative(**values: float) -> None:
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {value}")
