"""Load a model into an engine, decide what is measured, add the DERs, and let the controls settle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from . import review
from .commands import Model
from .controls import INVERTER_CONTROLS, SWITCH_CONTROLS, enabled_elements, only_controls
from .ders import Connection, Der, Inverters, InverterSettings, connect
from .engine import ControlMode, Engine, describe
from .equipment import Devices, Sources, open_disabled_lines, read_lines
from .errors import DerError, ModelError, SolveError
from .injections import Generators, Loads
from .network import Bus, Voltmeters, by_node, find_buses, measured_branches
from .orphans import remove_orphans
from .photovoltaics import PvSystem, find_replaced, replacement_notes, take_out, take_over_wiring
from .power_flow import PowerFlow
from .terminals import Customer, read_customers
from .volt_watt import VoltWattLoop


@dataclass(frozen=True)
class Network:
    """What is energised and measured, as one solve shows it. `lines` has each one's index, and if it is closed."""

    buses: dict[str, Bus]
    nodes: tuple[str, ...]
    meters: Voltmeters
    lines: dict[str, tuple[int, bool]]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Feeder:
    """A model with its DERs, solved and ready to be stepped. `controls_off` is as the model's script left it."""

    network: Network
    customers: list[Customer]
    connections: list[Connection]
    der_settings: tuple[InverterSettings, ...]
    power_flow: PowerFlow
    sources: Sources
    devices: Devices
    inverter_controls: tuple[str, ...]
    controls_off: bool
    notes: tuple[str, ...]


def settling_mode(controls: str) -> ControlMode:
    return ControlMode.HELD if controls == "off" else ControlMode.INSTANT


def build_feeder(
    engine: Engine, model: Model, ders: Sequence[Der], controls: str, load_noise: float, period_s: float, seed: int
) -> Feeder:
    """Raises `DerError` for DERs that do not fit, and `ModelError` for all else."""
    try:
        engine.load(model)
        try:
            return _build(engine, model, ders, controls, load_noise, period_s, seed)
        except DerError:
            raise
        except (ModelError, SolveError) as error:
            raise ModelError("; ".join([f"{model.path}: {error}", *engine.leftovers])) from error
    except engine.errors as error:
        raise ModelError(f"{model.path}: {describe(error)}") from error


def _build(
    engine: Engine, model: Model, ders: Sequence[Der], controls: str, load_noise: float, period_s: float, seed: int
) -> Feeder:
    dss = engine.dss
    controls_off = dss.Solution.ControlMode() == ControlMode.HELD
    notes = review.check_frequency(dss, model)
    open_disabled_lines(dss)
    closed = [name for name, (_, is_closed) in read_lines(dss).items() if is_closed]
    volts = _first_solve(engine, notes, controls_off=controls_off)
    loads, sources, devices = Loads(engine, load_noise, seed), Sources(engine), Devices(engine)

    customers = list(read_customers(dss))
    network = _map_network(engine, volts, customers)
    replaced = find_replaced(dss, ders, network.buses, controls_off=controls_off)
    settings = tuple(_settings(der, replaced.get(at)) for at, der in enumerate(ders))
    connections = _connect(ders, replaced, network, volts)
    generators = Generators(engine, [connection.terminal for connection in connections])
    inverters = Inverters(ders, settings, period_s)
    if replaced:  # with no solve in between, since the feeder may not stand without their power
        take_out(dss, ders)
        generators.write(inverters.p_kw, inverters.q_kvar)
        volts = engine.solve(ControlMode.HELD)
        network = _map_network(engine, volts, customers)
        connections = _connect(ders, replaced, network, volts)
    inverter_controls = tuple(enabled_elements(dss, INVERTER_CONTROLS))

    def power_flow() -> PowerFlow:
        terminals, volt_watt = _terminals(connections, network), _volt_watt(engine, replaced)
        return PowerFlow(engine, ders, loads, generators, inverters, network.meters, terminals, volt_watt, volts)

    flow = power_flow()
    flow.solve(inverters.q_kvar.copy(), None, settling_mode(controls))
    volts = flow.volts
    if read_lines(dss) != network.lines:  # the model's own switch controls have acted
        network = _map_network(engine, volts, customers)
        connections = _connect(ders, replaced, network, volts)
        flow = power_flow()

    opened = [name for name in closed if name in network.lines and not network.lines[name][1]]
    notes += review.customer_notes(customers, network.meters.branches, by_node(dss, volts), opened)
    notes += replacement_notes(replaced, ders, settings, list(generators.p_kw))
    notes += review.unplayed_notes(dss, timed=controls == "timed")
    told = (*engine.notes, *network.notes, *notes)
    return Feeder(
        network, customers, connections, settings, flow, sources, devices, inverter_controls, controls_off, told
    )


def _first_solve(engine: Engine, notes: list[str], *, controls_off: bool) -> NDArray[np.complex128]:
    """Solve the model as it is written, with its switches in their normal state."""
    try:
        volts = engine.solve(ControlMode.HELD)
    except SolveError:
        if not (note := remove_orphans(engine.dss)):
            raise
        notes.append(note)
        engine.start_cold()
        volts = engine.solve(ControlMode.HELD)
    if not controls_off and enabled_elements(engine.dss, SWITCH_CONTROLS):
        with only_controls(engine.dss, SWITCH_CONTROLS):
            engine.solve(ControlMode.INSTANT)
        engine.start_cold()
        volts = engine.solve(ControlMode.HELD)
    return volts


def _map_network(engine: Engine, volts: NDArray[np.complex128], customers: Sequence[Customer]) -> Network:
    dss = engine.dss
    phasors = by_node(dss, volts)
    buses, bases = find_buses(dss, phasors, customers)
    branches = measured_branches(buses)
    meters = Voltmeters(branches.values(), dss.Circuit.AllNodeNames())
    notes = tuple(review.measurement_notes(branches, bases, phasors))
    return Network(buses, tuple(branches), meters, read_lines(dss), notes)


def _settings(der: Der, system: PvSystem | None) -> InverterSettings:
    kept = system.settings if system else InverterSettings()
    return kept if der.var_priority is None else replace(kept, var_priority=der.var_priority)


def _connect(
    ders: Sequence[Der], replaced: dict[int, PvSystem], network: Network, volts: NDArray[np.complex128]
) -> list[Connection]:
    v_pu = dict(zip(network.nodes, network.meters.read(volts), strict=True))
    return take_over_wiring(replaced, connect(ders, network.buses, v_pu))


def _terminals(connections: Sequence[Connection], network: Network) -> NDArray[np.intp]:
    index = {node: at for at, node in enumerate(network.nodes)}
    rows = [[index[node] for node in (connection.nodes * 3)[:3]] for connection in connections]
    return np.array(rows, dtype=np.intp).reshape(-1, 3)


def _volt_watt(engine: Engine, replaced: Mapping[int, PvSystem]) -> VoltWattLoop | None:
    curves = {at: (curve, system.terminal) for at, system in replaced.items() if (curve := system.settings.volt_watt)}
    return VoltWattLoop(curves, engine.dss.Circuit.AllNodeNames()) if curves else None
