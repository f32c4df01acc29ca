"""Move each DER a little, up and down, and see whether the feeder answers the right way."""

import math
from collections.abc import Iterator

import numpy as np

from hil.loop import Guard, Reading
from hil.rigs.bench import Bench
from hil.rigs.fitting import Fit
from hil.run.probing import paced
from hil.signals import Floats

_SETTLE_TICKS, _SAMPLE_TICKS, _MAX_ROUNDS = 2, 3, 4
_SURE_SIGMAS = 5.0
_METER_STEP_PU = 1e-6


def nudge(fit: Fit, bench: Bench, nudge_kvar: float) -> Iterator[tuple[str, bool, str]]:
    """Yield each DER's name, whether it is in order, and what was seen. The rig's trip limits apply."""
    scenario, hand = fit.scenario, _Hand(fit, bench)
    first = scenario.timeline.at(0)
    for at, (name, der) in enumerate(zip(scenario.scope.ders, scenario.plan.der, strict=True)):
        ends_kvar = max(-nudge_kvar, first.q_min_kvar[at]), min(nudge_kvar, first.q_max_kvar[at])
        if ends_kvar[0] == ends_kvar[1]:
            yield name, True, "not nudged: it has no range"
            continue
        nodes = list(scenario.setup.der_nodes[at]) or slice(None)
        seen: tuple[list[Floats], list[Floats]] = [], []
        for _ in range(_MAX_ROUNDS):
            # Up, down, down, up, so that a drift of the load cancels.
            for end, settle_s in ((1, der.response_s), (0, der.response_s), (0, 0.0), (1, der.response_s)):
                for reading in hand.hold(at, ends_kvar[end], settle_s):
                    v_pu = reading.v_pu[nodes]
                    seen[end].append(np.array([np.nansum(v_pu) / len(v_pu), reading.q_delivered_kvar[at]]))
            low, high = np.array(seen[0]), np.array(seen[1])
            rise_pu, rise_kvar = high.mean(axis=0) - low.mean(axis=0)
            doubt_pu = math.sqrt((low[:, 0].var(ddof=1) + high[:, 0].var(ddof=1)) / len(low)) + _METER_STEP_PU
            if answered := abs(rise_pu) > _SURE_SIGMAS * doubt_pu:
                break
        yield name, *_judge(ends_kvar[1] - ends_kvar[0], rise_pu, rise_kvar, answered)


def _judge(asked_kvar: float, rise_pu: float, rise_kvar: float, answered: bool) -> tuple[bool, str]:
    said = f"{asked_kvar:g} kvar more moved the voltage by {rise_pu:+.2g} pu"
    said += "" if math.isnan(rise_kvar) else f" and the delivered power by {rise_kvar:+.3g} kvar"
    if not answered:
        remedy = "try a larger nudge" if abs(rise_kvar) > asked_kvar / 2 else "check its wiring, unit and response_s"
        return False, f"does not answer: {said}, within the noise; {remedy}"
    if rise_pu < 0:
        return False, f"has a reversed sign: {said}; change `positive` in its [[setpoint]]"
    if rise_kvar < 0:
        return False, f"reports its power with a reversed sign: {said}; change `positive` in its [[delivered]]"
    if rise_kvar < asked_kvar / 2 or rise_kvar > 2 * asked_kvar:
        return False, f"does not deliver what is asked: {said}; check `unit` and response_s"
    return True, said


class _Hand:
    def __init__(self, fit: Fit, bench: Bench) -> None:
        self._scenario, self._plant, self._patience_s = fit.scenario, bench.plant, bench.limits.stale_s / 2
        self._guard = Guard(fit.scenario, bench.limits)
        self._ticks = enumerate(paced(bench))

    def hold(self, der: int, q_kvar: float, settle_s: float) -> list[Reading]:
        """Keep one DER there and the others at zero, and return some readings once it has settled."""
        scope = self._scenario.scope
        setpoints_kvar: Floats = np.where(np.arange(len(scope.ders)) == der, q_kvar, 0.0)
        readings: list[Reading] = []
        while len(readings) < _SETTLE_TICKS + math.ceil(settle_s / scope.period_s) + _SAMPLE_TICKS:
            tick, _ = next(self._ticks)
            reading = self._plant.read(self._patience_s)
            fresh = reading if self._guard.is_fresh(reading) else None
            if alarm := self._guard.alarm(fresh, tick * scope.period_s):
                raise alarm
            self._plant.write(setpoints_kvar, self._scenario.timeline.at(0).inputs, self._patience_s)
            readings += [fresh] if fresh else []
        return readings[-_SAMPLE_TICKS:]
