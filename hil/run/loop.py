"""Ticks on absolute deadlines."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_core import Controller, ControllerError
from hil.common.clock import USABLE_PERIOD_SHARE, Clock
from hil.common.errors import PlantError
from hil.common.signals import Floats
from hil.controllers.remote import RemoteController
from hil.controllers.step import checked_step
from hil.plan import Scenario
from hil.plan.timeline import TickInputs
from hil.record import Cause, TickRecord
from hil.rigs.safety.monitor import SafetyLimits, SafetyMonitor
from hil.rigs.signal_map.readings import Plant, Reading, Seen
from hil.run.curtailment import Curtailment
from hil.run.injection import Injector
from hil.run.miss_cause import miss_cause


class _Setpoints(NamedTuple):
    """A tick's setpoints within `ranges`, and as they are sent after the plan's injected failures."""

    ranges: TickInputs
    q_kvar: Floats
    limit_kw: Floats
    sent_kvar: Floats
    sent_kw: Floats


class Loop:
    def __init__(
        self, scenario: Scenario, controller: Controller, plant: Plant, clock: Clock, limits: SafetyLimits
    ) -> None:
        context = scenario.context
        self._context = context
        self._timeline = scenario.timeline
        self._controller = controller
        self._plant = plant
        self._clock = clock
        self._monitor = SafetyMonitor(context, limits)
        self._watchdog_s = limits.watchdog_s
        self._sent_ns = 0
        self._on_rig = scenario.plan.controller.on_rig
        # A controller on the rig reads the rig's own meters and drives its DERs, so there is nothing to impair.
        self._injector = Injector(scenario) if scenario.plan.injects_faults and not self._on_rig else None
        self._remote = controller if isinstance(controller, RemoteController) else None
        self._best_link_us = math.inf
        self._period_ns = round(context.period_s * 1e9)
        self._health: Floats = getattr(controller, "health", np.empty(0))
        self._asked_kvar: Floats = np.zeros(len(context.ders))
        self._curtailment = Curtailment(scenario.setup)
        self._asked_kw: Floats = np.full(len(context.optional.curtailable), math.inf)
        unknown = [np.full(len(names), math.nan) for names in (context.nodes, context.ders, context.devices)]
        p_kw, i_a, losses_kw = (np.full(len(owners), math.nan) for owners in context.optional.owners.values())
        self._no_reading = Reading(unknown[0], unknown[1], unknown[2], math.nan, math.nan, None, p_kw, i_a, losses_kw)

    @property
    def counters(self) -> dict[str, int]:
        """What became of the frames that the plan impaired."""
        return dict(self._injector.counters) if self._injector else {}

    def rows(self) -> Iterator[TickRecord]:
        """Run the plan, and yield each tick's row once its setpoints are sent.

        Raises:
            ControllerError, PlantError: The run cannot go on. The caller must make the plant safe.
        """
        start_ns = self._clock.now_ns()
        self._sent_ns = self._clock.watchdog_ns()
        tick = 0
        while tick < self._context.ticks:
            due_ns = start_ns + tick * self._period_ns
            planned = self._planned(tick)  # Before the deadline, while there is time to spare.
            self._clock.wait_until(due_ns)
            woke_ns = self._clock.now_ns()
            # A tick more than half a period late is skipped, so that missed ticks never run in a burst.
            late_ticks = (woke_ns - due_ns + self._period_ns // 2) // self._period_ns
            if late_ticks > 0:
                tick += late_ticks
                if tick >= self._context.ticks and self._pause(self._clock.watchdog_ns(), 0.0):
                    last = self._context.ticks - 1  # It sends nothing, and tells of the pause.
                    yield from self._tick(last, due_ns, woke_ns, *self._planned(last))
                continue
            yield from self._tick(tick, due_ns, woke_ns, *planned)
            tick += 1

    def _planned(self, tick: int) -> tuple[TickInputs, TickInputs]:
        """What is sent in a tick is in force at the next reading, so it follows the plan for the next tick."""
        return self._timeline.at(tick), self._timeline.at(tick + 1)

    def _pause(self, now_ns: int, step_us: float) -> Exception | None:
        """Return why the run must end, if the plant's watchdog has had time to act since the last setpoints.

        The DERs may then be at their safe setpoints, from which the controller's next ones would be a leap.
        """
        if (gap_s := (now_ns - self._sent_ns) / 1e9) <= self._watchdog_s:
            return None
        beyond = f"no setpoint was sent for {gap_s:.3g} s, which is beyond the watchdog's {self._watchdog_s:g} s"
        # A controller's step is given up before the watchdog's time is over, so a longer one was paused too.
        if gap_s / 2 < step_us / 1e6 < self._watchdog_s:
            return ControllerError(f"the controller took {step_us / 1e6:.3g} s for a step, so {beyond}")
        return PlantError(f"this PC paused the harness: {beyond}")

    def _step(self, tick: int, seen: Seen, coming: TickInputs) -> ControllerError | None:
        """Ask the controller for new setpoints. If it fails, return why."""
        t_s = round(tick * self._context.period_s, 9)
        observation = self._curtailment.observation(t_s, seen, coming)
        try:
            self._asked_kvar = checked_step(self._controller, observation, self._context.ders)
            self._asked_kw = self._curtailment.asked_kw(self._controller)
        except ControllerError as error:
            return ControllerError(f"the controller failed at {t_s:g} s: {error}")
        return None

    def _asked_setpoints(self, tick: int, coming: TickInputs) -> _Setpoints:
        limit_kw = self._curtailment.within_ratings(self._asked_kw)
        ranges = self._curtailment.under(limit_kw, coming)
        q_kvar = np.minimum(np.maximum(self._asked_kvar, ranges.q_min_kvar), ranges.q_max_kvar)
        sent = self._injector.impair_setpoints(tick, q_kvar, limit_kw, ranges) if self._injector else (q_kvar, limit_kw)
        return _Setpoints(ranges, q_kvar, limit_kw, *sent)

    def _delivered_setpoints(self, reading: Reading, present: TickInputs) -> _Setpoints:
        """The setpoints of a controller on the rig never reach us, so what the DERs delivered stands for them."""
        unreported, limit_kw = np.isnan(reading.q_delivered_kvar), self._curtailment.no_limit_kw
        self._asked_kvar = q_kvar = np.where(unreported, self._asked_kvar, reading.q_delivered_kvar)
        ranges = self._curtailment.under(np.fmin(reading.p_delivered_kw.clip(0.0), limit_kw), present)
        return _Setpoints(ranges, q_kvar, limit_kw, q_kvar, limit_kw)

    def _tick(
        self, tick: int, due_ns: int, woke_ns: int, present: TickInputs, coming: TickInputs
    ) -> Iterator[TickRecord]:
        clock, plant, injector, curtailment = self._clock, self._plant, self._injector, self._curtailment
        utc_us, busy_before_us = clock.utc_us(), plant.busy_us
        reading = plant.read(clock.host_s(due_ns + USABLE_PERIOD_SHARE * self._period_ns - woke_ns))
        read = clock.usage()
        fresh = reading if self._monitor.is_fresh(reading) else None
        failure: Exception | None = self._monitor.trip_reason(fresh, tick)
        seen = injector.impair_readings(tick, fresh) if injector else fresh.for_controller() if fresh else None

        kept, asked = fresh or self._no_reading, False
        if self._on_rig:
            setpoints = self._delivered_setpoints(kept, present)
        else:
            if seen and not failure:
                asked, failure = True, self._step(tick, seen, coming)
            setpoints = self._asked_setpoints(tick, coming)
        ranges, q_kvar, limit_kw, sent_kvar, sent_kw = setpoints
        remote = self._remote if asked else None
        stepped = clock.usage()

        late_us, compute_us = (woke_ns - due_ns) / 1e3, (stepped.now_ns - read.now_ns) / 1e3
        held_off_us = max(stepped.held_off_us(read), remote.excused_us if remote else 0.0)
        sending_ns = clock.watchdog_ns()
        if pause := self._pause(sending_ns, compute_us - held_off_us):
            failure = pause if isinstance(pause, PlantError) else failure or pause
        self._sent_ns = sending_ns

        end_ns = due_ns + self._period_ns
        left_s = clock.host_s(max(end_ns - stepped.now_ns, 0))
        acknowledged = bool(failure) or plant.write(np.concatenate((sent_kvar, sent_kw)), coming.inputs, left_s)
        done_ns = clock.now_ns()

        link_us = (read.now_ns - woke_ns + done_ns - stepped.now_ns) / 1e3
        self._best_link_us = min(self._best_link_us, link_us)
        # Asking an external controller again after a corrupt frame is time on a link, not part of its step.
        retry_us = min(remote.retry_us, compute_us) if remote else 0.0
        link_us, compute_us = link_us + retry_us, compute_us - retry_us
        cause = Cause.NONE
        if isinstance(pause, PlantError):
            cause = Cause.HOST
        elif reading and not fresh and not (reading.gaps and reading.gaps.late):
            cause = Cause.PLANT
        elif done_ns > end_ns or not (fresh and acknowledged):
            cause = miss_cause(
                period_us=self._period_ns / 1e3,
                host_us=late_us + held_off_us,
                link_us=link_us,
                plant_us=plant.busy_us - busy_before_us,
                step_us=compute_us - held_off_us,
                best_link_us=self._best_link_us,
                overran=done_ns > end_ns,
            )
        v_seen_pu, q_seen_kvar, p_seen_kw, i_seen_a = seen or self._no_reading.for_controller()
        yield TickRecord(
            tick=tick,
            late_us=late_us,
            link_us=link_us,
            compute_us=compute_us,
            age_us=kept.age_us,
            plant_t_s=kept.plant_t_s,
            cause=cause,
            stepped=asked and not failure,
            v_pu=kept.v_pu,
            q_kvar=q_kvar,
            q_delivered_kvar=kept.q_delivered_kvar,
            q_asked_kvar=self._asked_kvar,
            q_min_kvar=ranges.q_min_kvar,
            q_max_kvar=ranges.q_max_kvar,
            inputs=present.inputs,
            positions=kept.positions,
            health=self._health.copy(),
            v_seen_pu=v_seen_pu,
            q_seen_kvar=q_seen_kvar,
            q_sent_kvar=sent_kvar,
            p_delivered_kw=kept.p_delivered_kw,
            i_a=kept.i_a,
            losses_kw=kept.losses_kw,
            p_available_kw=curtailment.available_kw(present),
            p_coming_kw=curtailment.available_kw(coming),
            p_asked_kw=self._asked_kw,
            p_limit_kw=limit_kw,
            p_seen_kw=p_seen_kw,
            p_sent_kw=sent_kw,
            i_seen_a=i_seen_a,
            utc_us=utc_us,
        )
        if failure:
            raise failure
