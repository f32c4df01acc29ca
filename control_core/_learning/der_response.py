"""What the DERs do with their setpoints: the power in force, how late it comes, and which do not follow."""

import math

from control_core._compiled.algebra import TINY, clip
from control_core._compiled.jit import routine, vector_routine
from control_core._compiled.least_squares import update_regressor
from control_core._learning import state as at
from control_core._learning.state import AVERAGES, DELAYS, LAGS, REGULATING, Scalars, State

REPORT_HOLD_TICKS = 10  # A shorter gap in a DER's reports is bridged.
MAX_SKIPPED_TICKS = 1000
STALL_TICKS = 15  # Beyond the delay of the response in use.
ROUNDING_SHARE = 0.025  # Of the rating: more than the step to which an inverter rounds.
STALL_PROGRESS = 0.05
TOLERANCE_PU, TOLERANCE_SHARE = 5e-4, 0.02
RESPONSE_MEMORY, MAX_RESPONSE_TICKS = 0.97, 30.0
PLAIN_LAG_FIT, LEAD_SHARE, MAX_LEAD = 0.9, 0.5, 3.0
FIT_MEMORY, FIT_MIN_SAMPLES = 0.99, 20.0
FIT_MARGIN = 12.0  # In units of the unexplained variance: about 3.5 standard deviations.
REPORTED_FIT_RATIO = 0.8  # Reported power should need no delay, so a rival must also be this much better.

# Rows of this stage's work array: the reported power or a stand-in for it, kvar; the change of q, kvar; and how much
# each DER counts toward the mean voltage.
REPORT, POWER_CHANGE, EFFECT = range(3)


@routine
def count_ticks(scalars: Scalars, t_s: float) -> int:
    """Return the ticks since the controller last acted, or 0 if its stride passes over this one."""
    elapsed = (t_s - scalars.t_s) / scalars.period_s
    if scalars.stride > 1 and 0 <= elapsed < 1 - 0.5 / scalars.stride:
        return 0
    return int(min(elapsed + 0.5, MAX_SKIPPED_TICKS)) if elapsed > 1 else 1


@routine
def is_modelled(scalars: Scalars) -> bool:
    """Whether q comes from a response model, and is not simply what the DERs report."""
    return bool(scalars.no_q_feedback or scalars.response)


@vector_routine
def find_power(s: State, scalars: Scalars, ticks: int) -> None:
    """Find q, and add its change to the regressor.

    While every DER reports, the responses filter the reports, which covers meters that lag behind them.
    Otherwise they filter the setpoints, and stand in for the missing reports.
    """
    d, work, m = s.ders, s.work[at.DER_RESPONSE], len(s.q_min_kvar)
    no_q_feedback = False
    for j in range(m):
        report, fresh = s.q_delivered_kvar[j], d[at.REPORT_AGE, j] == at.NEVER
        if abs(report) <= 2 * max(d[at.RATING, j], abs(d[at.SETPOINT, j])):
            work[REPORT, j], d[at.REPORT_AGE, j] = report, 0.0
            if fresh and math.isnan(scalars.t_s):  # Power that flows before the first step is not a change.
                d[at.POWER, j] = report
        else:
            work[REPORT, j] = d[at.POWER, j] + (d[at.SETPOINT, j] - d[at.POWER, j]) / scalars.response_ticks
            d[at.REPORT_AGE, j] += 1
        no_q_feedback |= d[at.REPORT_AGE, j] > REPORT_HOLD_TICKS and d[at.RATING, j] > 0
    if no_q_feedback != scalars.no_q_feedback:
        scalars.no_q_feedback, scalars.response = no_q_feedback, scalars.meter_response
        forget_scores(s, scalars)
    if not no_q_feedback:
        scalars.meter_response = scalars.response

    _advance_responses(s, scalars, ticks)
    scalars.travel *= RESPONSE_MEMORY
    for j in range(m):
        direct = no_q_feedback and d[at.REPORT_AGE, j] <= REPORT_HOLD_TICKS
        power = work[REPORT, j] if direct else s.responses[scalars.response, j]
        work[POWER_CHANGE, j] = change = power - d[at.POWER, j]
        if ticks == 1:
            _find_lead(s, scalars, j, d[at.SETPOINT, j] - d[at.POWER, j], change)
        d[at.POWER, j] = power
        if scalars.phase == REGULATING and not saturated(s, j):
            scalars.travel += abs(change) / tolerance_kvar(s, j) / ticks
    update_regressor(d[at.REGRESSOR], work[POWER_CHANGE])


@routine
def _find_lead(s: State, scalars: Scalars, j: int, gap: float, change: float) -> None:
    """Regress the change of q on the gap u - q, for the share a of its gap that a DER closes in a tick.

    The lead is LEAD_SHARE (1 / a - 1), at most MAX_LEAD. Only a first-order lag fits well, and only that is safe to
    overdrive; a delay is not, and nor is the lag of a meter.
    """
    d = s.ders
    d[at.GAP_ENERGY, j] = gaps = RESPONSE_MEMORY * d[at.GAP_ENERGY, j] + gap * gap + TINY
    d[at.GAP_CROSS, j] = cross = RESPONSE_MEMORY * d[at.GAP_CROSS, j] + gap * change + TINY
    d[at.CHANGE_ENERGY, j] = changes = RESPONSE_MEMORY * d[at.CHANGE_ENERGY, j] + change * change + TINY
    plain = cross > math.sqrt(PLAIN_LAG_FIT * gaps * changes) and not d[at.REPORT_AGE, j] and not saturated(s, j)
    plain &= scalars.no_q_feedback or not scalars.response
    d[at.LEAD, j] = clip(LEAD_SHARE * (gaps / cross - 1), 0.0, MAX_LEAD) if plain else 0.0


@vector_routine
def _advance_responses(s: State, scalars: Scalars, ticks: int) -> None:
    """Step each response model, q <- q + (1 - lag^ticks) (delayed input - q) in kvar.

    Add to its prediction of the mean voltage the change of q times each DER's effect.
    """
    d, work, m = s.ders, s.work[at.DER_RESPONSE], len(s.q_min_kvar)
    for delay in range(DELAYS - 1, -1, -1):
        for j in range(m):
            newest = d[at.SETPOINT, j] if scalars.no_q_feedback else work[REPORT, j]
            s.history[delay, j] = s.history[delay - ticks, j] if delay >= ticks else newest
    effect = work[EFFECT]
    for j in range(m):
        learnt = max(d[at.MEAN_SENSITIVITY, j], 0.0) + math.sqrt(s.covariance[j, j])
        effect[j] = learnt if scalars.phase == REGULATING else 1.0
    for lag in range(len(LAGS)):
        rate = 1 - LAGS[lag] ** float(ticks)
        for delay in range(DELAYS):
            row, total = lag * DELAYS + delay, 0.0
            for j in range(m):
                change = rate * (s.history[delay, j] - s.responses[row, j])
                s.responses[row, j] += change
                total += effect[j] * change
            s.fits[at.MODELLED, row] += total
    for length in range(DELAYS):
        row, total, share = AVERAGES + length, 0.0, 1 / (length + 1)
        for j in range(m):
            mean = s.responses[row - 1, j] * (1 - share) + s.history[length, j] * share
            total += effect[j] * (mean - s.responses[row, j])
            s.responses[row, j] = mean
        s.fits[at.MODELLED, row] += total


@routine
def saturated(s: State, j: int) -> bool:
    """Whether a DER has an observed limit."""
    return bool(s.ders[at.OBSERVED_MIN, j] > -math.inf or s.ders[at.OBSERVED_MAX, j] < math.inf)


@routine
def tolerance_kvar(s: State, j: int) -> float:
    """A shortfall too small to matter: min(TOLERANCE_SHARE rating, TOLERANCE_PU / sqrt(H_jj + P_jj))."""
    effect_pu = math.sqrt(max(s.gram[j, j] + s.covariance[j, j], TINY))
    return float(max(min(TOLERANCE_SHARE * s.ders[at.RATING, j], TOLERANCE_PU / effect_pu), TINY))


@routine
def beyond_observed_limit(s: State, j: int, wanted_kvar: float, gradient: float) -> float:
    """A DER that is pressed against an observed limit is asked for a little more, so that its return shows."""
    d, tolerance = s.ders, tolerance_kvar(s, j)
    more_kvar = max(2 * tolerance, ROUNDING_SHARE * d[at.RATING, j])
    if gradient < 0 and d[at.NOMINAL, j] > d[at.OBSERVED_MAX, j] - tolerance:
        return float(d[at.OBSERVED_MAX, j] + more_kvar)
    if gradient > 0 and d[at.NOMINAL, j] < d[at.OBSERVED_MIN, j] + tolerance:
        return float(d[at.OBSERVED_MIN, j] - more_kvar)
    return wanted_kvar


@routine
def detect_saturation(s: State, scalars: Scalars) -> None:
    """Put an observed limit where a DER stops following, and lift it once the DER passes it.

    Also find the response time in ticks, 1 + mean |u - q| / mean |change of q|: the delay plus the time constant.
    """
    d = s.ders
    scalars.shortfall *= RESPONSE_MEMORY
    s.health[at.HEALTH.ders_held_back] = 0
    for j in range(len(s.q_min_kvar)):
        power, tolerance = d[at.POWER, j], tolerance_kvar(s, j)
        gap, progress = d[at.SETPOINT, j] - power, power - d[at.STALL_POWER, j]
        if power > d[at.OBSERVED_MAX, j] + tolerance:
            d[at.OBSERVED_MAX, j] = math.inf
        if power < d[at.OBSERVED_MIN, j] - tolerance:
            d[at.OBSERVED_MIN, j] = -math.inf
        reported = d[at.REPORT_AGE, j] <= REPORT_HOLD_TICKS
        if reported and abs(gap) > tolerance and -1 < progress / gap < STALL_PROGRESS:
            d[at.STALL_TICKS, j] += 1
        else:
            d[at.STALL_TICKS, j], d[at.STALL_POWER, j] = 0.0, power
        if d[at.STALL_TICKS, j] > STALL_TICKS + scalars.response % DELAYS:
            d[at.OBSERVED_MAX if gap > 0 else at.OBSERVED_MIN, j] = power
            d[at.OBSERVED_MIN, j] = min(d[at.OBSERVED_MIN, j], d[at.OBSERVED_MAX, j])
        if saturated(s, j):
            s.health[at.HEALTH.ders_held_back] += 1
        else:
            scalars.shortfall += abs(gap) / tolerance / (1 + d[at.LEAD, j])
    scalars.response_ticks = 1 + min(scalars.shortfall / (scalars.travel + TINY), MAX_RESPONSE_TICKS)


@vector_routine
def score_responses(s: State, scalars: Scalars, weight: float, memory: float, alpha: float) -> None:
    """Regress the mean voltage's deviation d on each response's prediction y, by fading sums of d^2, y d and y^2."""
    deviation = scalars.mean_deviation_pu
    scalars.fit_energy = memory * scalars.fit_energy + weight * deviation * deviation
    scalars.fit_samples = memory * scalars.fit_samples + (weight > 0)
    for row in range(len(s.responses)):
        modelled = s.fits[at.MODELLED, row]
        s.fits[at.CROSS, row] = memory * s.fits[at.CROSS, row] + weight * modelled * deviation
        s.fits[at.ENERGY, row] = memory * s.fits[at.ENERGY, row] + weight * modelled * modelled
        s.fits[at.MODELLED, row] = (1 - alpha) * modelled


@routine
def explained(s: State, row: int) -> float:
    """The part of the sum of d^2 that a response explains: (sum y d)^2 / sum y^2."""
    return float(s.fits[at.CROSS, row] ** 2 / (s.fits[at.ENERGY, row] + TINY))


@routine
def best_response(s: State) -> int:
    best, most = 0, 0.0
    for row in range(len(s.responses)):
        fit = explained(s, row)
        if fit > most:
            best, most = row, fit
    return best


@routine
def revise_response(s: State, scalars: Scalars, min_samples: float) -> float:
    """Change to a response that explains FIT_MARGIN times the unexplained variance more than the current one.

    Return how wrong the current one was, 1 - its explained part over the best's, or 0 if it stays.
    """
    best = best_response(s)
    current, most = explained(s, scalars.response), explained(s, best)
    if scalars.fit_samples <= min_samples or s.fits[at.CROSS, best] <= 0:
        return 0.0
    unexplained = max(scalars.fit_energy - most, 1e-9 * most) / (scalars.fit_samples - 1)
    if most - current <= FIT_MARGIN * unexplained:
        return 0.0
    if not scalars.no_q_feedback and (
        most - current <= 3 * FIT_MARGIN * unexplained or current >= REPORTED_FIT_RATIO * most
    ):
        return 0.0
    scalars.response = best
    return 1 - current / most


@routine
def forget_scores(s: State, scalars: Scalars) -> None:
    scalars.fit_energy = scalars.fit_samples = 0.0
    for row in range(len(s.responses)):
        s.fits[at.CROSS, row] = s.fits[at.ENERGY, row] = 0.0
