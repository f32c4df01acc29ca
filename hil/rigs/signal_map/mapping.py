"""Between the plan's quantities and a plant's own signals: names, units and signs."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from hil.common.signals import DELIVERED, DELIVERED_POWER, ENABLE, VOLTAGE, Floats, signals
from hil.links.interface import ONLY_LINK, Link, RunConfig
from hil.plan import Scenario
from hil.rigs.lock import holder
from hil.rigs.signal_map.readings import Reading

_POWERS = (DELIVERED, DELIVERED_POWER)
_POSITIONS = "positions"


@dataclass(frozen=True)
class SignalMapping:
    """A plant's signal, which is the plan's value times `scale` plus `offset`.

    `safe` is in the plan's units; `None` leaves the signal as it is. `link` is set on a rig that has several, and
    `signal` is then LINK:SIGNAL.
    """

    signal: str
    scale: float = 1.0
    offset: float = 0.0
    safe: float | None = None
    link: str = ONLY_LINK

    def to_rig_units(self, value: float) -> float:
        return value * self.scale + self.offset


@dataclass(frozen=True)
class SignalMap:
    """The mapping of each signal, by the plan's name for it.

    Attributes:
        reads: A reading without a mapping is NaN.
        writes: One of the plan's signals may drive several of the plant's.
        idle: The values of the writes that the plan leaves alone.
    """

    reads: Mapping[str, SignalMapping]
    writes: Sequence[tuple[str, SignalMapping]] = ()
    idle: Mapping[str, float] = field(default_factory=dict)


def read_groups(scenario: Scenario, wired: Collection[str]) -> dict[str, tuple[str, ...]]:
    """Return the signals of a reading, by quantity.

    The powers of the plan's DERs are followed by the others among the `wired` reads, which the safe state needs.
    """
    context = scenario.context
    groups = {VOLTAGE: signals(VOLTAGE, context.nodes), DELIVERED: signals(DELIVERED, context.ders)}
    groups |= {_POSITIONS: context.devices}
    groups |= {quantity: signals(quantity, owners) for quantity, owners in context.optional.owners.items()}
    for quantity in _POWERS:
        others = (name for name in wired if name.startswith(f"{quantity}:"))
        groups[quantity] = tuple(dict.fromkeys((*groups[quantity], *others)))
    return groups


def read_names(scenario: Scenario, wired: Collection[str] = ()) -> tuple[str, ...]:
    return tuple(name for names in read_groups(scenario, wired).values() for name in names)


def write_names(scenario: Scenario) -> tuple[str, ...]:
    return (*scenario.base_setpoints(), *scenario.timeline.names)


def run_config_for(scenario: Scenario, signal_map: SignalMap, watchdog_s: float) -> RunConfig:
    """Tick 0 sees the feeder with every setpoint at zero, no DER curtailed, and the plan's first inputs in force."""
    values = (*scenario.base_setpoints().values(), *scenario.timeline.at(0).inputs)
    first = {**signal_map.idle, **dict(zip(write_names(scenario), values, strict=True))}
    return RunConfig(
        reads=tuple(
            signal_map.reads[name].signal for name in read_names(scenario, signal_map.reads) if name in signal_map.reads
        ),
        writes=tuple(mapping.signal for _, mapping in signal_map.writes),
        initial=tuple(mapping.to_rig_units(first[name]) for name, mapping in signal_map.writes),
        safe=tuple(
            None if mapping.safe is None else mapping.to_rig_units(mapping.safe) for _, mapping in signal_map.writes
        ),
        period_s=scenario.context.period_s,
        watchdog_s=watchdog_s,
        holder=holder(scenario.plan.name),
    )


class MappedPlant:
    """The loop's `Plant`, made of a link and its signal map.

    Attributes:
        powers: The signals of the DERs' delivered powers, reactive and then active.
        delivered, lowest, highest: What each last read, in kvar or kW, and its extremes; NaN if it never has.
    """

    def __init__(self, scenario: Scenario, link: Link, signal_map: SignalMap) -> None:
        self._link = link
        reads = read_names(scenario, signal_map.reads)
        self._wired = np.array([name in signal_map.reads for name in reads])
        self._read_scales = np.array([signal_map.reads[name].scale for name in reads if name in signal_map.reads])
        position = {name: at for at, name in enumerate((*write_names(scenario), *signal_map.idle))}
        self._sources = np.array([position[name] for name, _ in signal_map.writes], dtype=np.intp)
        self._scales: Floats = np.array([mapping.scale for _, mapping in signal_map.writes])
        self._offsets: Floats = np.array([mapping.offset for _, mapping in signal_map.writes])
        self._idle = np.array(list(signal_map.idle.values()))
        self._is_enable = np.array([name == ENABLE for name in signal_map.idle], dtype=np.bool_)
        groups, planned = read_groups(scenario, signal_map.reads), read_groups(scenario, ())
        starts = accumulate(map(len, groups.values()), initial=0)
        self._parts = [slice(start, start + len(names)) for start, names in zip(starts, planned.values(), strict=False)]
        self._powers_at = np.flatnonzero([name.partition(":")[0] in _POWERS for name in reads])
        self.powers = tuple(reads[at] for at in self._powers_at)
        self.delivered: Floats = np.full(len(self.powers), math.nan)
        self.lowest: Floats = self.delivered
        self.highest: Floats = self.delivered

    @property
    def busy_us(self) -> float:
        return self._link.plant_busy_us

    def enable_controller(self) -> None:
        """From the next write on, let the controller on the rig act. The safe values disable it again."""
        self._idle[self._is_enable] = 1.0

    def read(self, timeout_s: float) -> Reading | None:
        if (sample := self._link.read(timeout_s)) is None:
            return None
        values: Floats = np.full(len(self._wired), math.nan)
        values[self._wired] = sample.values / self._read_scales
        v_raw_pu = None
        if (infinite := np.isinf(values)).any():
            v_raw_pu, values = values[self._parts[0]], np.where(infinite, math.nan, values)
        # The record keeps these very arrays, so no controller may change them.
        values.flags.writeable = False
        self.delivered = values[self._powers_at]
        self.lowest, self.highest = np.fmin(self.lowest, self.delivered), np.fmax(self.highest, self.delivered)
        v_pu, q_kvar, positions, p_kw, i_a, losses_kw = (values[part] for part in self._parts)
        return Reading(
            v_pu, q_kvar, positions, sample.plant_t_s, sample.age_us, v_raw_pu, p_kw, i_a, losses_kw, sample.gaps
        )

    def write(self, setpoints: Floats, inputs: Floats, timeout_s: float) -> bool:
        values = np.concatenate((setpoints, inputs, self._idle))
        return self._link.write(values[self._sources] * self._scales + self._offsets, timeout_s)
