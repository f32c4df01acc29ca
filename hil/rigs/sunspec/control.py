"""Set an inverter's reactive power or its limit on active power, with as few writes as will do."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hil.common.errors import PlantError
from hil.rigs.sunspec import models
from hil.rigs.sunspec.inverter import Inverter
from hil.rigs.sunspec.models import Function
from hil.rigs.sunspec.points import Point

# An inverter may keep a setpoint in whole per cent, whatever its scale factor says.
_READ_BACK_WITHIN_SHARE = 0.01
_READ_BACK_EVERY_S = 0.1


@dataclass(frozen=True)
class Pace:
    """
    Attributes:
        interval_s: The least time between two setpoints, on average.
        watchdog_s: How long the harness may be still, and an inverter may take to show a setpoint.
        repeat_enable: Whether model 123's enable is written with each setpoint.
    """

    interval_s: float
    watchdog_s: float
    repeat_enable: bool = True

    @property
    def feed_s(self) -> float:
        """The age at which a steady setpoint is written again."""
        return max(self.interval_s, self.watchdog_s / 2)

    @property
    def reversion_s(self) -> int:
        """A pause that the harness would carry on from must not let the timer run out."""
        return math.ceil(self.feed_s + self.watchdog_s)


class Control:
    """One function of one inverter. Values are in kvar or kW, and any call may raise `PlantError`.

    Args:
        limits: The least and the most that the inverter can be set to.
        bases: What 100 % is, for a negative value and for a positive one.
        neutral: What the inverter does when the function is off.

    Attributes:
        wanted: What `update` is to send.
    """

    def __init__(
        self,
        inverter: Inverter,
        function: Function,
        what: str,
        limits: tuple[float, float],
        bases: tuple[float, float],
        neutral: float,
    ) -> None:
        self.inverter, self.limits, self.what = inverter, limits, what
        self._function, self._bases, self._neutral = function, bases, neutral
        self._model = self._read()
        self.has_timer = self._has(function.timer)
        self.wanted = math.nan

    @property
    def requests_per_setpoint(self) -> int:
        """The read-back, and the writes."""
        points = self._with_each_setpoint(repeat_enable=True)
        return 1 + len(_runs({point: [0] * point.size for point in points if self._has(point)}))

    def begin(self, initial: float, safe: float, pace: Pace) -> None:
        """Save the control points, and write nothing yet."""
        self._found = self._model = self._read()
        self.wanted, self._safe, self._pace = initial, safe, pace
        self._sent, self._sent_s, self._allowed_s = math.nan, -math.inf, -math.inf
        self._touched = self._shown = self._is_safe = False
        self._differs_since_s = math.inf

    @property
    def lapses_unsafely(self) -> bool:
        """Whether the timer leaves the inverter somewhere other than at its safe value."""
        reverts = self._function.after_reversion and all(map(self._has, self._function.after_reversion))
        return not reverts and not self._is_same(self._safe, self._neutral)

    def is_due(self, late_s: float = 0.0) -> bool:
        """Whether the setpoint has changed by a step, or the timer has wanted feeding for `late_s`."""
        timer_due = self.has_timer and time.perf_counter() - self._sent_s >= self._pace.feed_s + late_s
        return timer_due or not self._is_same(self.wanted, self._sent)

    def update(self) -> bool:
        """Read the last setpoint back, and send the wanted one if it is due. Return `False` if the rate forbids it."""
        if not self.is_due() and self._shown:
            return True
        self._read_back()
        if not self.is_due():
            return True
        # Ticks jitter, so a setpoint may come up to one interval early as long as the average rate holds.
        if (now_s := time.perf_counter()) < self._allowed_s - self._pace.interval_s:
            return False
        self._allowed_s = max(self._allowed_s, now_s) + self._pace.interval_s
        self._send(self.wanted)
        return True

    def send_safe(self) -> None:
        """The rate does not hold this back."""
        self.wanted = self._safe
        if self._touched:
            self._model = self._read()
            self._send(self._safe)

    def confirm_safe(self, deadline_s: float) -> bool:
        while self._touched and not self._holds(self._read(), self._safe):
            if time.perf_counter() >= deadline_s:
                return False
            time.sleep(_READ_BACK_EVERY_S)
        self._is_safe = True
        return True

    def restore(self) -> str:
        """Put the control points back, unless that would undo the safe value. Return what was not put back.

        An inverter that never showed its safe value is left to its timer.
        """
        if not (self._touched and self._is_safe):
            return ""
        function, found = self._function, self._found
        self._model, self._touched = self._read(), False
        values = {point: point.value(found) for point in function.points}
        was = self._in_force(found)
        # A lower limit on active power is as safe as the safe one.
        as_safe = self._is_same(was, self._safe) or (self._neutral > 0 and was < self._safe)
        if as_safe and not (values[function.enable] == 1 and values[function.timer] > 0):
            self._write(values)
            return ""
        self._write(values | self._setting(self._safe) | {function.timer: 0})
        return (
            f"{self.inverter.name} is left with its {self.what} switched on at the safe value of {self._safe:g} and no "
            "reversion time, because the control points that it had before the run would not hold that value"
        )

    def _read(self) -> list[int]:
        return self.inverter.read(self._function.model, max(point.end for point in self._function.points))

    def _has(self, point: Point) -> bool:
        return not math.isnan(point.value(self._model))

    def _as_point(self, value: float) -> float:
        value = min(max(value, self.limits[0]), self.limits[1])
        return 100 * value / self._bases[value > 0] if value else 0.0

    def _is_same(self, one: float, other: float) -> bool:
        """Whether the two values give the same registers."""
        if math.isnan(one) or math.isnan(other):
            return False
        first, second = (self._function.value.registers(self._as_point(each), self._model) for each in (one, other))
        return first == second

    def _in_force(self, model: Sequence[int]) -> float:
        """Return the value that these registers command, or NaN if it is in a mode other than ours."""
        function = self._function
        if function.enable.value(model) != 1:
            return self._neutral
        value = function.value.value(model)
        if value and function.mode and function.mode[0].value(model) != function.mode[1]:
            return math.nan
        return value * self._bases[value > 0] / 100

    def _holds(self, model: Sequence[int], value: float) -> bool:
        step = self._function.value.step(model) * max(self._bases) / 100
        within = max(step, _READ_BACK_WITHIN_SHARE * max(map(abs, self.limits)))
        return abs(self._in_force(model) - min(max(value, self.limits[0]), self.limits[1])) <= within

    def _read_back(self) -> None:
        self._model, now_s = self._read(), time.perf_counter()
        self._shown = not self._touched or self._holds(self._model, self._sent)
        self._differs_since_s = math.inf if self._shown else min(self._differs_since_s, now_s)
        if now_s - self._differs_since_s >= self._pace.watchdog_s:
            raise PlantError(
                f"{self.inverter.name} acknowledges its {self.what} but does not apply it: {self._sent:g} was written, "
                f"and {self._in_force(self._model):g} is in force. Is control over Modbus switched on, and does no "
                "other source outrank it?"
            )

    def _setting(self, value: float) -> dict[Point, float]:
        function = self._function
        setting = {function.value: self._as_point(value), function.enable: 1.0} | dict.fromkeys(function.delays, 0.0)
        return setting | ({function.mode[0]: function.mode[1]} if function.mode else {})

    def _with_each_setpoint(self, *, repeat_enable: bool) -> list[Point]:
        """SunSpec does not say which write restarts the timer, so the time goes with each value."""
        function = self._function
        if function.after_reversion:
            return [function.value, *function.after_reversion, function.timer]
        return [point for point in function.points if repeat_enable or point != function.enable]

    def _send(self, value: float) -> None:
        function = self._function
        values = self._setting(value) | {function.timer: self._pace.reversion_s}
        if function.after_reversion:
            reversion_value, reversion_enable = function.after_reversion
            # Off is the better 0 kvar, as it gives the inverter back to its owner.
            stays_on = bool(self._safe or self._neutral)
            values |= {reversion_value: self._as_point(self._safe), reversion_enable: float(stays_on)}
        self._touched, self._shown, began_s = True, False, time.perf_counter()
        self._write(values, self._with_each_setpoint(repeat_enable=self._pace.repeat_enable))
        self._sent, self._sent_s = value, began_s

    def _write(self, values: Mapping[Point, float], always: Sequence[Point] = ()) -> None:
        """Write the points that differ from the last read. The function is switched on last, and off first."""
        model, enable = self._model, self._function.enable
        encoded = {
            point: point.registers(value, model)
            for point, value in values.items()
            if self._has(point) and not math.isnan(value)
        }
        due = {
            point: registers
            for point, registers in encoded.items()
            if point in always or registers != model[point.offset : point.offset + point.size]
        }
        runs = _runs(due)
        for offset in sorted(runs, key=lambda at: (at <= enable.offset < at + len(runs[at])) == (values[enable] == 1)):
            self.inverter.write(self._function.model, offset, runs[offset])


def _runs(points: Mapping[Point, list[int]]) -> dict[int, list[int]]:
    """Join neighbouring points, and return the registers of each request by its first offset."""
    runs: dict[int, list[int]] = {}
    start = end = -1
    for point in sorted(points, key=lambda point: point.offset):
        start = start if point.offset == end else point.offset
        runs.setdefault(start, []).extend(points[point])
        end = point.offset + point.size
    return runs


def reactive_power_control(inverter: Inverter) -> Control:
    """Raises `PlantError` if the inverter has no way to set reactive power that we can use."""
    series = inverter.series
    max_kw, absorbed_kvar, injected_kvar = (
        inverter.rating(rating[series]) / 1e3
        for rating in (models.MAX_W, models.MAX_VAR_ABSORBED, models.MAX_VAR_INJECTED)
    )
    bases = {"VarMax": (absorbed_kvar, injected_kvar), "WMax": (max_kw, max_kw), "var": (0.1, 0.1)}
    least, most = (max_kw if math.isnan(kvar) else kvar for kvar in (absorbed_kvar, injected_kvar))
    for function in models.REACTIVE_POWER[series]:
        if sum(bases[function.base]) > 0 and least + most > 0 and _is_implemented(inverter, function):
            return Control(inverter, function, "reactive power in kvar", (-least, most), bases[function.base], 0.0)
    raise PlantError(_lacks(inverter, "set reactive power", function))


def power_limit_control(inverter: Inverter) -> Control:
    """Raises `PlantError` if the inverter has no limit on active power."""
    function, max_kw = models.POWER_LIMIT[inverter.series], inverter.rating(models.MAX_W[inverter.series]) / 1e3
    if not (max_kw > 0 and _is_implemented(inverter, function)):
        raise PlantError(_lacks(inverter, "limit active power", function))
    return Control(inverter, function, "active-power limit in kW", (0.0, max_kw), (max_kw, max_kw), max_kw)


def _is_implemented(inverter: Inverter, function: Function) -> bool:
    needed = (function.value, function.enable, *(function.mode[:1] if function.mode else ()))
    model = inverter.read(function.model, max(point.end for point in needed))
    return not any(math.isnan(point.value(model)) for point in needed)


def _lacks(inverter: Inverter, task: str, function: Function) -> str:
    why = "does not implement the points or ratings for that in" if inverter.has(function.model) else "has no"
    return f"{inverter.name} cannot {task}: it {why} model {function.model}"
