"""A rig's SunSpec inverters as one link. Each address is asked on its own thread, so none waits for another."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import TYPE_CHECKING, Any

import numpy as np

from hil.common.errors import PlantError, join_names
from hil.common.signals import SETPOINT, Floats
from hil.links.interface import Capabilities, RunConfig, Sample, SingleLink, StopReport
from hil.rigs.config.link import Groups
from hil.rigs.sunspec.connection import Connection
from hil.rigs.sunspec.control import Control, Pace
from hil.rigs.sunspec.inverter import Inverter

if TYPE_CHECKING:
    from hil.rigs.sunspec.config import SunSpecTable

# Once one inverter has answered, the others get this share of a read's time. The rest is for the setpoints.
_READ_SHARE = 0.5
# Ratings come in decimal steps, and a plan that uses all of one must not be refused for the last binary digit.
_RATING_DIGITS = 9


class SunSpecLink(SingleLink):
    acknowledges = True
    lost_port = ""
    plant_busy_us = 0.0

    def __init__(self, table: "SunSpecTable", connections: Sequence[Connection], groups: Groups) -> None:
        self._table, self._connections = table, connections
        self._on_all("discover", groups)
        self._controls = {name: control for each in connections for name, control in each.controls.items()}
        self._inverters = {inverter: each for each in connections for inverter in each.points}
        self._ending = False
        self._written: list[Control] = []
        self._warnings: list[str] = []
        self._missed: dict[Inverter, int] = {}
        self._silent_since_s: dict[Inverter, float] = {}

    def capabilities(self) -> Capabilities:
        reads = (name for each in self._connections for points in each.points.values() for name in points)
        return Capabilities(
            description="SunSpec " + "; ".join(inverter.description for inverter in self._inverters),
            reads=tuple(dict.fromkeys(reads)),
            writes=tuple(self._controls),
            limits={
                name: (round(control.limits[0], _RATING_DIGITS), round(control.limits[1], _RATING_DIGITS))
                for name, control in self._controls.items()
                if name.startswith(f"{SETPOINT}:")
            },
        )

    def start(self, config: RunConfig) -> None:
        """Nothing is written until every inverter has been found fit for the run."""
        self._config, self._written, self._warnings, self._missed, self._silent_since_s = config, [], [], {}, {}
        self._ending = False
        self._on_all("check_period", config.period_s)
        pace = Pace(self._table.write_interval_s, config.watchdog_s, self._table.repeat_enable)
        for name, initial, safe in zip(config.writes, config.initial, config.safe, strict=True):
            control = self._controls[name]
            control.begin(initial, safe or 0.0, pace)
            self._check(control, sets_vars=name.startswith(f"{SETPOINT}:"))
            self._written.append(control)
        for inverter, connection in self._inverters.items():
            inverter.writes = 0
            connection.active = [control for control in self._written if control.inverter in connection.points]
        for connection, sent in zip(self._connections, self._on_all("update"), strict=True):
            if not sent:
                raise PlantError(f"{connection.name} did not take its first setpoint: {connection.error}")

    def plant_time_s(self, timeout_s: float) -> float | None:
        return None

    def read(self, timeout_s: float) -> Sample | None:
        """The signals of an inverter that is late are NaN, until its silence ends the run.

        Once the run is ending, even a slow inverter is waited for, and a silent one raises nothing.
        """
        began_s, share = time.perf_counter(), 1.0 if self._ending else _READ_SHARE
        asked = [each.ask(each.measure) for each in self._connections if each.is_free()]
        wait(asked, max(timeout_s, 0.0), FIRST_COMPLETED)
        done, _ = wait(asked, max(began_s + share * timeout_s - time.perf_counter(), 0.0))
        answers = {inverter: signals for each in asked if each in done for inverter, signals in each.result().items()}
        if not self._ending:
            self._note_silences(answers, began_s)
        # The timers must also be fed while the harness only reads, as when it waits for the safe state.
        for connection in self._connections:
            if any(control.is_due(late_s=self._config.period_s) for control in connection.active):
                connection.ask(connection.update)
        if not answers:
            return None
        values = {name: value for signals in answers.values() for name, value in signals.items()}
        return Sample(np.array([values.get(name, math.nan) for name in self._config.reads]))

    def write(self, values: Floats, timeout_s: float) -> bool:
        for control, value in zip(self._written, values, strict=False):
            control.wanted = control.wanted if math.isnan(value) else float(value)
        asked, behind = [], False
        for connection in self._connections:
            if connection.is_free():
                asked.append(connection.ask(connection.update))
            elif any(control.is_due() for control in connection.active):
                connection.ask(connection.update)
                behind = True
        done, late = wait(asked, max(timeout_s, 0.0))
        acknowledged = [future.result() for future in done]
        return all(acknowledged) and not (late or behind)

    def make_safe(self) -> bool:
        self._ending = True
        return all(self._on_all("make_safe"))

    def stop(self) -> StopReport:
        warnings = [warning for each in self._on_all("restore") for warning in each]
        counters = {f"writes:{inverter.name}": inverter.writes for inverter in self._inverters}
        counters |= {f"missed_reads:{inverter.name}": count for inverter, count in self._missed.items()}
        return StopReport(counters=counters, warnings=(*warnings, *self._warnings))

    def _on_all(self, job: str, *args: object) -> list[Any]:
        """Run a job on every connection in place of what was queued. Each of its requests has a timeout."""
        for connection in self._connections:
            connection.forget_jobs()
        asked = [connection.ask(getattr(connection, job), *args) for connection in self._connections]
        wait(asked)
        for connection in self._connections:
            connection.forget_jobs()
        return [future.result() for future in asked]

    def _check(self, control: Control, *, sets_vars: bool) -> None:
        name = control.inverter.name
        if sets_vars and (rivals := control.inverter.rival_functions()):
            raise PlantError(
                f"{name} has {join_names(rivals)} switched on, and SunSpec does not say which function wins; "
                "switch that off for the test"
            )
        if not (control.has_timer or self._table.allow_no_timer):
            raise PlantError(
                f"{name} has no reversion timer for its {control.what}, so a killed harness would leave the last "
                "setpoint in force; if something else protects the rig, write allow_no_timer = true"
            )
        if not control.has_timer or control.lapses_unsafely:
            self._warnings.append(f"had the harness been killed, {name} would not have held its safe {control.what}")

    def _note_silences(self, answers: dict[Inverter, Any], now_s: float) -> None:
        for inverter, connection in self._inverters.items():
            if inverter in answers:
                self._silent_since_s.pop(inverter, None)
                continue
            self._missed[inverter] = self._missed.get(inverter, 0) + 1
            if now_s - self._silent_since_s.setdefault(inverter, now_s) >= self._config.watchdog_s:
                why = f" ({connection.error})" if connection.error else ""
                raise PlantError(f"{inverter.name} has not answered in time for {self._config.watchdog_s:g} s{why}")
