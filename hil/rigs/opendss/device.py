"""The OpenDSS plant as a device that a link can serve."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import NDArray

import fallback_plant
from hil.common.errors import PlantError, join_names
from hil.common.signals import CLOSED, DEAD_BELOW_PU, DELIVERED, POWER_LIMIT, SETPOINT, SOURCE, VOLTAGE, Floats, signals
from hil.links.interface import Capabilities, RunConfig, Sample
from hil.plan.feeder.plant import InputWriter, PlantSpec, input_setters


class SoftwareDevice:
    """Solves tick k half a period before the harness reads it, whether or not new setpoints have come.

    The half period is the slack of both sides: a run in which nothing is late sees what a fast run sees.

    Args:
        alone: The device has this process to itself, so the engine needs no other.
    """

    def __init__(self, spec: PlantSpec, *, alone: bool = False) -> None:
        self._spec = spec
        self._build = partial(spec.build, alone=alone)
        self._period_ns = round(spec.period_s * 1e9)
        self._ders = [der.name for der in spec.ders]
        with _as_plant_error():
            self._plant = self._build()
        self._fresh = True
        self._warnings: list[str] = []
        self._curtailable = [self._ders.index(name) for name in spec.optional.curtailable]
        unlimited = {*signals(POWER_LIMIT, self._ders)} - {*spec.optional.writes}
        inputs = [name for name in input_setters(self._plant, self._ders) if name not in unlimited]
        self._capabilities = Capabilities(
            description=f"OpenDSS, {spec.model.name}",
            reads=(
                *signals(VOLTAGE, self._plant.nodes),
                *signals(DELIVERED, self._ders),
                *self._plant.devices,
                *spec.optional.reads,
            ),
            writes=(*signals(SETPOINT, self._ders), *inputs),
        )

    def capabilities(self) -> Capabilities:
        return self._capabilities

    def start(self, config: RunConfig) -> None:
        self._reads = _positions(config.reads, self._capabilities.reads)
        writes = _positions(config.writes, self._capabilities.writes)
        if not self._fresh:
            # Taps and inverters remember, so each run gets a new plant.
            self._plant.close()
            with _as_plant_error():
                self._plant = self._build()
        self._fresh = False
        self._inputs_at = np.flatnonzero(writes >= len(self._ders))
        self._inputs = InputWriter(self._plant, self._ders, [config.writes[at] for at in self._inputs_at])
        self._setpoints_at = np.flatnonzero(writes < len(self._ders))
        self._ders_set = writes[self._setpoints_at]
        self._q_kvar = np.zeros(len(self._ders))
        self._switches_at = np.flatnonzero([name.startswith(f"{CLOSED}:") for name in config.writes])
        self._source_at = np.flatnonzero([name == SOURCE for name in config.writes])
        self._switches: bytes | None = None
        self._dead, self._cut_off_kw = 0, 0.0
        self._written = np.array(config.initial)
        self._solve(0)

    def advance(self, elapsed_ns: int) -> int:
        tick = (elapsed_ns + self._period_ns // 2) // self._period_ns
        if tick > self._tick:
            self._solve(tick)
        return (self._tick + 1) * self._period_ns - self._period_ns // 2

    def time_s(self) -> float:
        return self._tick * self._spec.period_s

    def read(self) -> Sample:
        age_us = (time.perf_counter_ns() - self._solved_ns) / 1e3
        return Sample(self._values, self.time_s(), age_us)

    def write(self, values: Floats, *, always: bool = False) -> None:
        self._written = np.where(np.isnan(values), self._written, values)

    def take_warnings(self) -> tuple[str, ...]:
        warnings, self._warnings = tuple(self._warnings), []
        return warnings

    def stop(self) -> tuple[str, ...]:
        return ()

    def close(self) -> None:
        self._plant.close()

    def _solve(self, tick: int) -> None:
        self._q_kvar[self._ders_set] = self._written[self._setpoints_at]
        try:
            (self._inputs.write if tick else self._inputs.begin)(self._written[self._inputs_at])
            measured = self._plant.step(self._q_kvar, tick)
            optional = self._optional_readings()
            if self._spec.controls == "timed":
                self._watch_protection(measured.v_pu, tick)
        except (fallback_plant.SolveError, PlantError, ValueError) as error:
            raise PlantError(f"the plant failed at {tick * self._spec.period_s:g} s: {error}") from error
        self._values: Floats = np.concatenate((*measured, *optional), dtype=np.float64)[self._reads]
        self._tick = tick
        self._solved_ns = time.perf_counter_ns()

    def _watch_protection(self, v_pu: Floats, tick: int) -> None:
        """Warn of load that the model's own protection cuts off while the run goes on, as when a fuse blows.

        What is lost in a tick in which the plan operates a switch is the plan's doing, and the run's notes tell of it.
        """
        dead, switches = int(np.count_nonzero(v_pu < DEAD_BELOW_PU)), self._written[self._switches_at].tobytes()
        switched = switches != self._switches
        # In a deep sag of the plan's own, any node may read as if it were dead.
        if (dead == self._dead and not switched) or (self._written[self._source_at] < 2 * DEAD_BELOW_PU).any():
            return
        before_kw, self._cut_off_kw = self._cut_off_kw, self._plant.cut_off_kw() if dead else 0.0
        self._dead, self._switches = dead, switches
        if not switched and (lost_kw := self._cut_off_kw - before_kw) > 0:
            self._warnings.append(f"from {tick * self._spec.period_s:g} s, {lost_kw:.6g} kW of load is cut off")

    def _optional_readings(self) -> tuple[Floats, ...]:
        wanted = self._spec.optional
        if not (wanted.curtailable or wanted.lines or wanted.losses):
            return ()
        flows = self._plant.flows(wanted.lines)
        return flows.p_delivered_kw[self._curtailable], flows.i_a, np.full(int(wanted.losses), flows.losses_kw)


def _positions(wanted: tuple[str, ...], offered: tuple[str, ...]) -> NDArray[np.intp]:
    position = {name: at for at, name in enumerate(offered)}
    if missing := [name for name in wanted if name not in position]:
        raise PlantError(f"the plant has no signal {join_names(missing)}")
    return np.array([position[name] for name in wanted], dtype=np.intp)


@contextmanager
def _as_plant_error() -> Iterator[None]:
    try:
        yield
    except (fallback_plant.ModelError, fallback_plant.SolveError) as error:
        raise PlantError(str(error)) from error
