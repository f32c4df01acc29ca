"""Sentences for the user about what the plant assumed, left out or does not play."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from .bases import Bases, plausible
from .commands import Model
from .connectivity import LIVE_SHARE, Volts
from .controls import INVERTER_CONTROLS, enabled_elements
from .engine import each
from .errors import ModelError
from .network import natural
from .terminals import Branch, Customer

_DEAD_SHARE = 0.01  # of a customer's rated voltage
_SAME_RATING_SHARE = 0.03
_BASE_FREQUENCY = re.compile(r"\bbasef\w*\s*=\s*([0-9]+(?:\.[0-9]+)?)", re.IGNORECASE)


def join_names(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:5]) + (f" and {len(listed) - 5} more" if len(listed) > 5 else "")


def check_frequency(dss: Any, model: Model) -> list[str]:
    """Refuse a circuit whose sources give nothing at its frequency, and point out data for another frequency.

    The Windows program remembers `DefaultBaseFrequency` from one session to the next, so many models never set it.
    """
    circuit_hz = dss.Solution.Frequency()
    sources_hz = [source.Frequency() for source in each(dss.Vsources)]
    if sources_hz and circuit_hz not in sources_hz:
        meant_hz = sources_hz[0] if circuit_hz == 60 else circuit_hz
        raise ModelError(
            f"the source runs at {sources_hz[0]:g} Hz in a {circuit_hz:g} Hz circuit, so nothing is energised; "
            f"put `Set DefaultBaseFrequency={meant_hz:g}` before `New Circuit`"
        )
    for command in model.commands:
        if (found := _BASE_FREQUENCY.search(command.text)) and (data_hz := float(found[1])) != circuit_hz:
            return [
                f"{command.file.name}, line {command.line}: data for {data_hz:g} Hz are solved at {circuit_hz:g} Hz; "
                f"if the feeder runs at {data_hz:g} Hz, put `Set DefaultBaseFrequency={data_hz:g}` before `New Circuit`"
            ]
    return []


def measurement_notes(meters: Mapping[str, Branch], bases: Bases, volts: Volts) -> list[str]:
    """Refuses a feeder on which most readings are implausible."""
    notes = []
    used = {node for branch in meters.values() for node in branch[:2]}
    if left_out := sorted((node for node in volts if "." in node and node not in used), key=natural):
        notes.append(f"neutral or dead nodes are not measured: {join_names(left_out)}")
    named = {node: branch for node, branch in meters.items() if "-" not in node.rpartition(".")[2]}
    phases = {branch.start for branch in meters.values()}
    if between := [f"{node} (to {branch.end})" for node, branch in named.items() if branch.end in phases]:
        notes.append(f"these nodes are measured line to line, as their customers are connected: {join_names(between)}")
    if to_neutral := [node for node, branch in named.items() if "." in branch.end and branch.end not in phases]:
        notes.append(f"these nodes are measured to their neutral conductor: {join_names(to_neutral)}")
    if missing := [f"{bus} ({new_v:.6g} V)" for bus, (new_v, old_v) in bases.replaced.items() if not old_v]:
        notes.append(f"the model sets no voltage base, so 1 pu is the equipment's rating at bus {join_names(missing)}")
    if wrong := [f"{bus} ({new:.6g} V, not {old:.6g} V)" for bus, (new, old) in bases.replaced.items() if old]:
        notes.append(
            f"the model's voltage base does not fit, so 1 pu is the equipment's rating at bus {join_names(wrong)}"
        )
    v_pu = {node: _across_pu(branch, volts) for node, branch in meters.items()}
    if odd := [f"{node} at {v:.2f} pu" for node, v in v_pu.items() if not plausible(v)]:
        notes.append(f"the voltage is far from its base at {join_names(odd)}: check the kV ratings, loads and earthing")
    if 2 * len(odd) > len(meters):
        raise ModelError(notes[-1])
    return notes


def cut_off_kw(customers: Sequence[Customer], volts: Volts) -> dict[str, float]:
    """The rated power of each load, or of those of its phases, that has no voltage."""
    lost_kw = {}
    for customer in customers:
        branches = customer.terminal.branches
        if customer.load_kw and (dead := sum(_across_pu(branch, volts) < _DEAD_SHARE for branch in branches)):
            lost_kw[customer.name] = customer.load_kw * dead / len(branches)
    return lost_kw


def customer_notes(
    customers: Sequence[Customer], meters: Sequence[Branch], volts: Volts, opened: Sequence[str]
) -> Iterator[str]:
    if opened:
        yield f"the model's fuses, relays or switch controls open line {join_names(opened)} before the run"
    if lost_kw := cut_off_kw(customers, volts):
        total_kw = sum(customer.load_kw for customer in customers)
        yield f"{sum(lost_kw.values()):.6g} kW of the {total_kw:.6g} kW of load is cut off: {join_names(lost_kw)}"
    highest_pu = {each.name: max(_across_pu(branch, volts) for branch in each.terminal.branches) for each in customers}
    if odd := [f"{name} at {v:.2f} pu" for name, v in highest_pu.items() if v > LIVE_SHARE and not plausible(v)]:
        yield f"these are far from their own rated kV, so their power is not the rated one: {join_names(odd)}"
    base_v = {(start, end): base_v for start, end, base_v in meters}
    unlike = {
        each.name: f"{each.name} ({rated_v:.5g} V, not {base_v[a, b]:.5g} V)"
        for each in customers
        for a, b, rated_v in each.terminal.branches
        if abs(rated_v / base_v.get((a, b), rated_v or 1.0) - 1) > _SAME_RATING_SHARE
        and plausible(highest_pu[each.name])
    }
    if unlike:
        yield f"these are rated for another voltage than their nodes' base: {join_names(unlike.values())}"


def unplayed_notes(dss: Any, *, timed: bool) -> Iterator[str]:
    """What would vary in a time-series study of the model, and is constant here."""
    if shaped := {f"load.{x.Name()}": x.kW() for x in each(dss.Loads) if x.Daily() or x.Yearly() or x.Duty()}:
        yield (
            f"the model's load shapes are not played, so their loads stay at {sum(shaped.values()):.6g} kW in all, "
            f"times the plan's load scale: {join_names(shaped)}"
        )
    sources = (dss.CktElement.Name().lower() for kind in (dss.PVsystems, dss.Generators) for _ in each(kind))
    if varying := [name for name in sources if any(dss.Properties.Value(key) for key in ("daily", "yearly", "duty"))]:
        yield f"the model's shapes are not played for {join_names(varying)}"
    if batteries := [f"storage.{battery.Name()}" for battery in each(dss.Storages)]:
        yield f"the state of charge is not followed for {join_names(batteries)}"
    if not timed and (held := enabled_elements(dss, INVERTER_CONTROLS)):
        yield f'the model\'s inverter controls act during the run only with controls = "timed": {join_names(held)}'


def _across_pu(branch: Branch, volts: Volts) -> float:
    return abs(volts.get(branch.start, 0) - volts.get(branch.end, 0)) / (branch.base_v or 1.0)
