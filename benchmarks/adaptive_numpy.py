"""The adaptive controller in NumPy and SciPy: the rival of `benchmarks.step`, and a check on the kernel.

It shares neither code nor constants with the kernel, so a change to either one shows as a difference in the setpoints.
The symbols are those of docs/methods/adaptive.md. It factorises in every tick, so beyond 300 DERs the two do differ.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

from control_core import AdaptiveSettings, Observation, Setup
from control_core.interface import Floats

TINY, NEVER, MIN_NOISE_PU2, HOLD_TICKS, DELAYS = 1e-100, 1e18, 1e-10, 10, 17
LAGS = np.array([0.0, 0.4, 0.65, 0.8, 0.89, 0.94, 0.965, 0.98])[:, None, None]
STEP_LENGTHS = 0.4 ** np.arange(8)[:, None]


@dataclass(frozen=True)
class Design:
    """The constants by which `benchmarks.mechanisms` switches a mechanism off. The rest stand in the formulas."""

    leak: float = 0.1
    pause_share: float = 0.1
    holding_ticks: int = 2
    rounding_share: float = 0.025
    timing_fit: float = 0.4
    shared_prior: float = 2.0
    lone_prior: float = 0.03
    max_lead: float = 3.0
    stall_ticks: float = 15
    max_response_ticks: float = 30.0
    fit_margin: float = 12.0
    stuck_pu2: float = 1e-5
    frozen_pu2: float = 1e-7
    innovation_threshold: float = 20.0
    alpha_rate: float = 0.1
    forgetting: float = 0.9998
    bias_sigmas: float = 7.0
    new_node_variance: float = 0.01
    safe_pu: float = 0.15
    move_covariance_weight: float = 6.0
    max_prior_sigmas: float = 2.0
    step_share: float = 0.6
    no_feedback_step_share: float = 0.3
    max_step_pu: float = 0.01
    bound_growth: float = 1.0
    full_probe_length: float = 1.0
    extended_ticks: float = 400.0
    error_share: float = 0.02
    uncertain_share: float = 0.07
    pulse_budget: float = 1.0
    min_pulse_chance: float = 0.03
    probe_covariance_weight: float = 0.1
    common_share: float = 0.3
    balancing_turns: int = 8
    peak_pu: float = 0.008


def clip(x: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Quicker than `np.clip` on short arrays."""
    return np.minimum(np.maximum(x, low), high)


class NumpyAdaptive:
    """`Adaptive` from a cold start."""

    def __init__(self, setup: Setup, settings: AdaptiveSettings | None = None, design: Design | None = None) -> None:
        n, m, settings = setup.n, setup.m, settings or AdaptiveSettings()
        self.setup, self.k, self.m, self.rng = setup, design or Design(), m, np.random.default_rng(setup.seed)
        self.q_cost = settings.q_cost_pu2
        self.max_probe = math.inf if settings.max_probe_kvar is None else settings.max_probe_kvar
        weights = np.ones(n) if setup.weights is None else setup.weights
        self.w, self.rating = weights / weights.sum(), np.maximum(setup.q_max_kvar, -setup.q_min_kvar)
        self.max_move = np.full(m, np.inf) if setup.ramp_kvar_per_s is None else setup.ramp_kvar_per_s * setup.period_s
        self.St, self.H, self.P = np.zeros((m, n)), np.zeros((m, m)), np.zeros((m, m))
        self.Hjj, self.Pjj = self.H.diagonal(), self.P.diagonal()  # Views, so H and P change only in place.
        self.baseline, self.age, self.report_age = setup.v_target_pu.copy(), np.full(n, NEVER), np.full(m, NEVER)
        self.last_v, self.missed, self.last_r, self.carried, self.we = np.zeros((5, n))
        self.u, self.c, self.p, self.next_p, self.q, self.x, self.lead, self.g, self.base_g = np.zeros((9, m))
        self.stall_ticks, self.stall_q, self.mean_s, self.bias, self.bias_spread = np.zeros((5, m))
        self.lag_sums, self.peak_node = np.zeros((3, m)), np.zeros(m, int)
        self.seen_min, self.seen_max = np.full(m, -np.inf), np.full(m, np.inf)
        self.history, self.responses = np.zeros((DELAYS, m)), np.zeros(((len(LAGS) + 1) * DELAYS, m))
        self.modelled, self.cross, self.energy = np.zeros((3, len(self.responses)))
        self.phase, self.t_s, self.no_feedback = "ranging", math.nan, True
        self.ticks = self.response = self.meter_response = self.dwell = self.paused = self.new_frames = 0
        self.stride, self.slowest, self.frames_repeat, self.repeat_s = 1, int(1.5 / setup.period_s + 0.5), False, 0.0
        self.R, self.alpha, self.response_ticks, self.bound = MIN_NOISE_PU2, 0.5, 1.0, math.inf
        self.level = self.ripple = self.samples = self.deviation = self.fit_energy = self.fit_samples = 0.0
        self.shortfall = self.travel = self.gradient_noise = self.reduction = self.probe_level = self.full_ticks = 0.0
        self.normalised, self.health = 1.0, np.zeros(5)

    def step(self, seen: Observation, /) -> Floats:
        """Return the next setpoints in kvar."""
        self.v, self.q_min, self.q_max = seen.v_pu, seen.q_min_kvar, seen.q_max_kvar
        self.draws, self.usable = self.rng.random(self.m + 1), (self.v > 0.5) & (self.v < 1.5)
        elapsed = (seen.t_s - self.t_s) / (self.setup.period_s * self.stride)
        if self.stride == 1 or not 0 <= elapsed < 1 - 0.5 / self.stride:
            self._act(seen, int(min(elapsed + 0.5, 1000)) if elapsed > 1 else 1)
        wanted = self.c + self.p + self.lead * (self.c + self.p - self.q) if self.phase == "regulating" else self.c
        if self.health[4]:
            tolerance = self._tolerance()
            up = (self.g < 0) & (self.c > self.seen_max - tolerance)
            down = (self.g > 0) & (self.c < self.seen_min + tolerance)
            more = np.maximum(2 * tolerance, self.k.rounding_share * self.rating)
            wanted = np.where(up, self.seen_max + more, np.where(down, self.seen_min - more, wanted))
        self.u = clip(clip(wanted, self.u - self.max_move, self.u + self.max_move), self.q_min, self.q_max)
        return self.u.copy()

    def _act(self, seen: Observation, ticks: int) -> None:
        self._find_power(seen.q_delivered_kvar, ticks)
        self.t_s = seen.t_s
        if self.phase != "regulating":
            self._identify()
        if self.phase == "regulating":
            self._detect_saturation()
            self._learn(ticks)
            if self.health[3] < len(self.v):
                self._optimise()
                self._probe()

    def _add_outer(self, gain: Floats, residual: Floats) -> None:
        self.St += np.outer(gain, residual)

    def _tolerance(self) -> Floats:
        return clip(5e-4 / np.sqrt(np.maximum(self.Hjj + self.Pjj, TINY)), TINY, 0.02 * self.rating + TINY)

    def _find_power(self, delivered: Floats, ticks: int) -> None:
        fresh = np.abs(delivered) <= 2 * np.maximum(self.rating, np.abs(self.u))
        if math.isnan(self.t_s):
            self.q = np.where(fresh, delivered, 0)
        gap, regulating = self.u - self.q, self.phase == "regulating"
        reports = np.where(fresh, delivered, self.q + gap / self.response_ticks)
        self.report_age = np.where(fresh, 0, self.report_age + 1)
        self.reported = self.report_age <= HOLD_TICKS
        if (no_feedback := not self.reported[self.rating > 0].all()) != self.no_feedback:
            self.no_feedback, self.response = no_feedback, self.meter_response
            self._forget_scores()
        self.meter_response = self.meter_response if no_feedback else self.response
        self.history[ticks:] = self.history[:-ticks]
        self.history[:ticks] = self.u if no_feedback else reports
        responses = self.responses.reshape(len(LAGS) + 1, DELAYS, -1)
        means = self.history.cumsum(axis=0) / np.arange(1, DELAYS + 1)[:, None]
        changes = np.vstack(((1 - LAGS**ticks) * (self.history - responses[:-1]), means - responses[-1:]))
        responses += changes
        effect = np.maximum(self.mean_s, 0) + np.sqrt(self.Pjj) if regulating else np.ones(self.m)
        self.modelled += (changes @ effect).ravel()
        q = np.where(self.reported & no_feedback, reports, self.responses[self.response])
        change, following = q - self.q, np.isinf(self.seen_min) & np.isinf(self.seen_max)
        if ticks == 1:
            self.lag_sums = 0.97 * self.lag_sums + (gap * gap, gap * change, change * change) + TINY
            gaps, cross, changes = self.lag_sums
            first_order = (
                (cross > np.sqrt(0.9 * gaps * changes)) & fresh & following & (no_feedback or not self.response)
            )
            self.lead = first_order * clip(0.5 * (gaps / cross - 1), 0, self.k.max_lead)
        self.q, self.x, self.moved = q, self.x + change, change.any()
        if regulating:
            self.travel = 0.97 * self.travel + np.abs(change / self._tolerance()) @ following / ticks

    def _detect_saturation(self) -> None:
        q, gap, low, high, tolerance = self.q, self.u - self.q, self.seen_min, self.seen_max, self._tolerance()
        high[q > high + tolerance], low[q < low - tolerance] = np.inf, -np.inf
        size, progress = np.abs(gap), (q - self.stall_q) * np.sign(gap)
        stalled = self.reported & (size > tolerance) & (progress > -size) & (progress < 0.05 * size)
        self.stall_ticks, self.stall_q = stalled * (self.stall_ticks + 1), np.where(stalled, self.stall_q, q)
        if (stuck := self.stall_ticks > self.k.stall_ticks + self.response % DELAYS).any():
            np.copyto(high, q, where=stuck & (gap > 0))
            np.copyto(low, q, where=stuck & (gap < 0))
            np.minimum(low, high, out=low)
        following = np.isinf(low) & np.isinf(high)
        self.health[4] = self.m - np.count_nonzero(following)
        self.shortfall = 0.97 * self.shortfall + (size / tolerance / (1 + self.lead)) @ following
        self.response_ticks = 1 + min(self.shortfall / (self.travel + TINY), self.k.max_response_ticks)

    def _score(self, weight: float, memory: float, alpha: float) -> None:
        self.fit_energy = memory * self.fit_energy + weight * self.deviation**2
        self.fit_samples = memory * self.fit_samples + (weight > 0)
        self.cross = memory * self.cross + weight * self.deviation * self.modelled
        self.energy = memory * self.energy + weight * self.modelled**2
        self.modelled *= 1 - alpha

    def _explained(self) -> Floats:
        """How much of the mean voltage's deviation each response explains."""
        return self.cross**2 / (self.energy + TINY)

    def _forget_scores(self) -> None:
        self.cross[:] = self.energy[:] = self.fit_energy = self.fit_samples = 0.0

    def _visible(self) -> float:
        return float(np.clip(3 * self.ripple, 0.003 if self.samples > 2 else 0.008, 0.02))

    def _identify(self) -> None:
        ok, ranging = self.usable, self.phase == "ranging"
        v, w, leak, new = self.v[ok], self.w[ok], self.k.leak * (ranging and not self.paused), ok & (self.age > 0)
        self.baseline[new], self.last_v[new], self.age[new] = self.v[new], self.v[new], 0
        total, change, shortfall = v - self.baseline[ok], v - self.last_v[ok], self.setup.v_target_pu[ok] - v
        self.x, repeated = self.x * (1 - leak), not change.any()
        self.last_v[ok], self.baseline[ok], self.health[3] = v, self.baseline[ok] + leak * total, len(ok) - len(v)
        if ranging and not repeated and not (self.frames_repeat and np.abs(change).max() > self._visible()):
            self.samples += 1
            self.ripple += (np.abs(change).max() - self.ripple) / self.samples
            self.R += (w @ change**2 / 2 - self.R) / self.samples
        room = max(self.q_max.max(), -self.q_min.min(), 0)
        if not (len(v) and room):
            return
        self.ticks += 1
        self.new_frames += self.phase == "holding" and not repeated
        self.frames_repeat |= bool(ranging and self.ticks > 1 and repeated and self.moved)
        if not (repeated and self.frames_repeat):
            self.deviation = self.deviation / 2 + w @ change
            self._score(1, 1, 0.5)
        if ranging:
            self._range(np.abs(total).max(), np.abs(shortfall).max(), w @ shortfall, room)
        elif self._held(np.abs(total).max()) if self.phase == "holding" else self._timed(room):
            self._size_prior(w @ total**2)
            return
        off = self.phase == "timing" and (self.ticks < 7 or 11 <= self.ticks < 19)
        side = np.where((self.q_max if self.direction > 0 else -self.q_min) > 0, self.direction, -self.direction)
        size = np.minimum(self.level, np.where(side > 0, self.q_max, -self.q_min))
        self.c = side * (np.maximum(size - self.max_probe, 0) if off else size)

    def _range(self, change: float, worst: float, shortfall: float, room: float) -> None:
        if self.ticks == 1:
            self.direction, self.first_worst = math.copysign(1, shortfall), worst
            self.level = min(1 / self.m, 0.01 * room)
        if self.ticks <= 2:
            return
        visible, self.may_be_slow = change > self._visible(), self.frames_repeat or 1 < self.paused <= self.slowest
        responded = change > np.clip(4 * self.ripple, self._visible(), 0.02)
        widened = visible and (self.may_be_slow or worst - self.first_worst > self._visible())
        overshot = self.level > self.max_probe and shortfall * self.direction <= 0
        if responded or widened or overshot or self.level > 4 * room:
            self.phase, self.ticks = "holding", 0
            return
        shown = visible or (not self.paused and self._explained()[0] > 0.9 * self.fit_energy)
        self.paused += (pausing := self.level >= self.k.pause_share * room and not shown)
        if not pausing or self.paused > self.slowest:
            blindly = self.no_feedback or (not self.q.any() and self.level < self.k.rounding_share * room)
            self.level *= 1.25 if blindly else np.clip(4 * np.abs(self.q).max() / self.level, 1.05, 2)

    def _held(self, change: float) -> bool:
        if self.slowest and self.ticks < self.k.holding_ticks + self.slowest * self.may_be_slow:
            return False
        self.frames_repeat &= self.new_frames < self.ticks / 4
        late = change > self._visible() / 2 and self._explained()[0] < self.fit_energy / 4
        if (self.frames_repeat or not self.no_feedback) and self._revise(3):
            if not self.may_be_slow:
                self.may_be_slow, self.response = True, 0
                return False
            late = True
        if self.frames_repeat:
            return True
        if late and self.slowest >= DELAYS:
            self.stride = math.ceil(self.slowest / (DELAYS - 1))
        if (self.no_feedback or self.stride > 1) and self.max_probe > 0:
            self.phase, self.ticks, self.response = "timing", 0, 0
            self._forget_scores()
        return self.phase == "holding"

    def _timed(self, room: float) -> bool:
        best, modelled = int(self._explained().argmax()), self.no_feedback or self.stride > 1
        if self.ticks < max(31, 22 + best % DELAYS):
            return False
        clear = self._explained()[best] > self.k.timing_fit * self.fit_energy
        if clear or not modelled or self.level > min(room, self.max_probe):
            self.response = best if modelled else 0
            return True
        self.level, self.ticks = 2 * self.level, 0
        self._forget_scores()
        return False

    def _size_prior(self, change_pu2: float) -> None:
        q = np.where((self.report_age > 0) | (not self.no_feedback), self.responses[self.response], self.q)
        self.q, self.x = q, self.x + q - self.q
        self.R = 0.00075**2 if self.frames_repeat and not self.samples else self.R
        self.c, self.bound = self.q.copy(), max(self.level / 4, np.abs(self.x).max())
        self.R, self.samples = max(self.R, MIN_NOISE_PU2), 2.0
        move2, rated = max(self.x @ self.x, (1e-3 * self.level) ** 2, TINY), self.rating > 0
        alone, shared = (change_pu2 + self.R) / np.array([move2, max(np.abs(self.x).sum() ** 2, move2)])
        own = shared + self.k.lone_prior * alone
        self.P[:] = self.k.shared_prior * shared * np.outer(rated, rated) + own * np.diag(rated)
        self._forget_scores()
        self._raise_probe_level(1.0)
        self.modelled[:], self.extended_ticks, self.phase, self.ticks = 0, self.k.extended_ticks, "regulating", 0

    def _learn(self, ticks: int) -> None:
        k, v, w, x = self.k, self.v, self.w, self.x
        predicted, self.probe_peak = x @ self.St, np.abs(self.next_p @ self.St).max()
        repeats = v == self.last_v
        missed, same = repeats * (self.missed + (predicted - self.carried) ** 2), repeats[self.usable].all()
        self.repeat_s = same * (self.repeat_s + self.setup.period_s * self.stride)
        may_hold = self.frames_repeat and self.repeat_s < 1.5 and self.usable.any()
        if same and (may_hold or (missed[self.usable] > k.frozen_pu2).any()):
            self.health[3] = len(v)
            return
        self.missed, self.last_v = missed, v.copy()
        good = self.usable & (self.missed < k.stuck_pu2)
        back, new_node = good & (self.age > HOLD_TICKS), False
        if back.any():
            new_node, self.baseline[back] = (self.age[back] == NEVER).any(), (v - predicted)[back]
        self.age = np.where(good, 0, self.age + 1)
        r = np.where(good & ~back, v - self.baseline - predicted, 0)
        wr, share, deviation = w * r, w @ (good & ~back), r + predicted
        square, with_error, self.deviation = wr @ r, r @ self.we, w @ (deviation * good)

        mean_square, px = square / (share + TINY), self.P @ x
        variance = max(px @ x, 0)
        expected = self.R + variance
        trust = min(max(self.normalised, self.R / expected), 1)
        if share:
            self.normalised += (min(mean_square / expected, k.innovation_threshold * trust) - self.normalised) / 50
        jumped = mean_square > k.innovation_threshold * trust * expected
        precision = 1 / ((mean_square / trust if jumped else self.R) + variance) if share else 0
        gain, kept = precision * px, 1 - precision * variance
        self.P -= precision * np.outer(px, px)
        self.health[:2] = math.sqrt(mean_square), math.sqrt(max(x @ self.H @ x, 0) / self.R)
        self.health[3] = len(v) - np.count_nonzero(good)
        if share:
            self.samples = min(self.samples + kept, 50)
            sample = min(mean_square * kept, k.innovation_threshold * self.R)
            self.R = max(self.R + (sample - self.R) * kept / self.samples, MIN_NOISE_PU2)
        if jumped:
            self.alpha = max(self.alpha, 0.5)
        elif share:
            correlation = min(max(2 * (wr @ self.last_r) / (mean_square + self.R + variance), -2), 2)
            self.alpha = min(max(self.alpha * math.exp(k.alpha_rate * correlation), 0.03), 1)
            self.gradient_noise += (with_error**2 * kept - self.gradient_noise) / self.samples
        alpha = 1 if jumped else 1 - (1 - self.alpha) ** ticks
        self.baseline += alpha * deviation
        self.x, self.last_r = (1 - alpha) * x, (0 if jumped else kept) * r
        self.carried = (1 - alpha) * (predicted + (1 - kept) * r)
        error = (self.baseline - self.setup.v_target_pu) * (self.age <= HOLD_TICKS)
        self.we = w * error
        self.mean_error, self.error_pu2 = self.we.sum(), self.we @ error

        half = np.outer(self.St @ wr + square / 2 * gain, gain)
        self.H += half + half.T
        self._add_outer(gain, r)
        self.base_g, self.mean_s = self.St @ self.we, self.mean_s + wr.sum() * gain

        self.ticks += 1
        weight = 1 / max(mean_square, self.R, self.deviation**2 / 4) if share and self.ticks > 15 else 0
        self._forget(k.new_node_variance * new_node + self._retime(weight, alpha), gain * with_error)

    def _revise(self, min_samples: float) -> float:
        explained = self._explained()
        current, most = explained[self.response], explained[best := int(explained.argmax())]
        if self.fit_samples <= min_samples or self.cross[best] <= 0:
            return 0
        margin = self.k.fit_margin * max(self.fit_energy - most, 1e-9 * most) / (self.fit_samples - 1)
        if most - current <= (margin if self.no_feedback else max(3 * margin, 0.2 * most)):
            return 0
        self.response = best
        return float(1 - current / most)

    def _retime(self, weight: float, alpha: float) -> float:
        self._score(weight, 0.99, alpha)
        if mistimed := self._revise(20):
            self.age = np.maximum(self.age, HOLD_TICKS + 1)
            self._raise_probe_level(mistimed)
        return mistimed

    def _forget(self, added: float, correction: Floats) -> None:
        self.bias, self.bias_spread = 0.98 * self.bias + correction, 0.98**2 * self.bias_spread + correction**2
        chi_square = self.bias @ (self.bias / (self.bias_spread + TINY))
        if biased := chi_square > self.m + self.k.bias_sigmas * math.sqrt(2 * self.m):
            self.probe_level = max(self.probe_level, 0.3)
        bounded = self.Pjj * self.rating**2 < np.maximum(self.Hjj * self.rating**2, self.R)
        scale = np.where(bounded, (0.97 if biased else self.k.forgetting) ** -0.5, 1)
        self.P *= np.outer(scale, scale)
        self.P.flat[:: self.m + 1] = np.maximum(self.Pjj + min(added, 1) * bounded * self.Hjj, 0)
        self.health[2] = self.Pjj.sum()

    def _optimise(self) -> None:
        k, m, q = self.k, self.m, self.q
        turns = (3 * self.ticks + np.arange(min(3, m))) % m
        self.peak_node[turns] = self.St[turns].argmax(axis=1)
        nodes = self.peak_node
        error = np.where(self.age[nodes], 0, self.v[nodes] - self.setup.v_target_pu[nodes])
        kvar_per_pu = 0.3 / np.maximum(self.St[np.arange(m), nodes], TINY)
        least, most = q - kvar_per_pu * (k.safe_pu + error), q + kvar_per_pu * (k.safe_pu - error)
        safe = np.array([np.minimum(least, self.c), np.maximum(most, self.c)])
        self.low, self.high = clip(clip(safe, self.seen_min, self.seen_max), self.q_min, self.q_max)
        c = clip(self.c, self.low, self.high)
        a = self.H + k.move_covariance_weight * self.P
        price = self.q_cost / m * (self.rating > 0) / (self.rating**2 + TINY)
        prior = (np.sqrt(self.mean_s**2 + 2.5 * self.Pjj) - self.mean_s) / 2
        prior = np.minimum(prior, k.max_prior_sigmas * np.sqrt(self.Pjj))
        g = self.base_g + prior * self.mean_error + a @ (c - q + self.x) + price * c
        a.flat[:: m + 1] = diagonal = np.maximum(a.diagonal() + price, TINY)
        down, up, step, cost = self.low - c, self.high - c, np.zeros(m), 0.0
        for _ in range(3):
            slope = g + a @ step
            nearby = step - 1e-3 * slope / diagonal
            free = np.where(slope > 0, nearby > down, nearby < up)
            reduced = a * np.outer(free, free)
            reduced.flat[:: m + 1] = diagonal
            wanted = step - STEP_LENGTHS * dpotrs(dpotrf(reduced, lower=True)[0], slope, lower=True)[0]
            trials = clip(wanted, down, up)
            costs = ((trials @ a / 2 + g) * trials).sum(axis=1)
            if not costs[first := (costs < cost).argmax()] < cost:
                break
            step, cost = trials[first], costs[first]
            if not first and (step == wanted[0])[free].all():
                break
        allowed = (np.minimum(self.max_move, 2 * self.bound) / (np.abs(step) + TINY)).min()
        share = k.no_feedback_step_share if self.no_feedback or self.response else k.step_share
        self.c = c + min(share, allowed, k.max_step_pu / math.sqrt(max(step @ a @ step, TINY))) * step
        self.g, self.free = g, np.where(g > 0, step > down, step < up)
        growth = k.bound_growth * (0.08 if self.no_feedback or self.response else 0.25)
        self.bound = min(self.bound * (1 + growth / self.response_ticks), 1 / TINY)
        self.reduction = max((self.H @ self.c - 2 * self.base_g) @ self.c, 0)

    def _raise_probe_level(self, level: float) -> None:
        self.probe_level = max(self.probe_level, level)
        self.full_ticks = max(self.full_ticks, level * self.k.full_probe_length * (50 + self.m / 2))

    def _probe(self) -> None:
        k, m, rate = self.k, self.m, 1 / math.sqrt(self.response_ticks)
        variance, effect = np.maximum(self.gradient_noise / self.R * self.Pjj, TINY), np.maximum(self.Hjj, TINY)
        unsure = np.where(self.free, 1, 1 / (1 + (self.g**2 / (9 * variance)) ** 2))
        if self.full_ticks > 0:
            self.full_ticks -= rate
        elif self.extended_ticks > 0 and (
            np.minimum(10 * variance / effect, np.sqrt(variance) * self.rating) @ unsure > 0.03 * self.reduction
        ):
            self.extended_ticks, self.probe_level = self.extended_ticks - rate, min(self.probe_level / 0.93**rate, 3)
        else:
            self.extended_ticks, self.probe_level = 0, max(self.probe_level * 0.93**rate, TINY)
        self.dwell = min(self.dwell - 1, int(self.response_ticks + 0.5))
        if self.dwell <= 0:
            self.dwell, self.p = (
                int(self.response_ticks + 0.5),
                min(1, k.peak_pu / (self.probe_peak + TINY)) * self.next_p,
            )
        if self.dwell != 1:
            return
        full = min(max(4 * self.R, 0.002**2), 0.004**2)
        steady = min(k.error_share * (self.error_pu2 + self.R), 0.003 * self.reduction, full)
        budget, uncertainty = self.probe_level * full + steady + MIN_NOISE_PU2, np.minimum(self.Pjj / effect, 1)
        share = np.minimum(0.02 + k.uncertain_share * uncertainty + self.probe_level**0.5 * (0.4 + 3 * uncertainty), 1)
        share = np.where(self.free, share, np.maximum(2 * share, 1))
        room = np.minimum(self.max_move * (self.response_ticks / 2), self.high - self.low)
        amplitude = np.minimum(np.minimum(share * self.rating, room), min(self.bound, self.max_probe))
        chance = np.minimum(
            unsure + k.min_pulse_chance, k.pulse_budget * budget / m / (np.abs(self.g) * amplitude + TINY)
        )
        amplitude *= self.free | (self.draws[:m] * 2 % 1 < chance)
        a, signs, common = self.H + k.probe_covariance_weight * self.P, np.copysign(1, self.draws - 0.5), 0.0
        if self.no_feedback or self.response:
            common = min(1, math.sqrt(k.common_share * budget / max(amplitude @ a @ amplitude, TINY)))
        stiffness = budget / m / (amplitude**2 + TINY)
        a.flat[:: m + 1] += stiffness
        factor = dpotrf(a, lower=True)[0]
        unclipped = dtrtrs(factor, math.sqrt(budget / m) * signs[:m], lower=True, trans=1)[0]
        unclipped += signs[m] * common * amplitude
        low, high = clip(np.array([-amplitude, amplitude]), self.low - self.c, self.high - self.c)
        self.next_p = clip(unclipped, low, high)
        for _ in range(k.balancing_turns):
            correction = dpotrs(factor, stiffness * (self.next_p - unclipped), lower=True)[0]
            self.next_p = clip(unclipped + correction, low, high)


class BlasAdaptive(NumpyAdaptive):
    """The same, with the rank-one update done in place by BLAS."""

    def _add_outer(self, gain: Floats, residual: Floats) -> None:
        dger(1.0, residual, gain, a=self.St.T, overwrite_a=True)
