"""The estimation stage: screen the readings, run `least_squares` on them, and tune its noise, filter and forgetting."""

import math
from typing import NamedTuple

from control_core._compiled import least_squares as rls
from control_core._compiled.algebra import TINY, clip, quadratic, trace
from control_core._compiled.jit import routine, vector_routine
from control_core._learning import state as at
from control_core._learning.der_response import FIT_MEMORY, FIT_MIN_SAMPLES, revise_response, score_responses
from control_core._learning.moves import raise_probe_level
from control_core._learning.state import MIN_NOISE_PU2, NEVER, SLOWEST_METER_S, Scalars, State
from control_core.interface import Floats

DEAD_PU, IMPLAUSIBLE_PU = 0.5, 1.5
STUCK_PU2 = 1e-5  # A reading is stuck if it repeats exactly while it should have moved by about 0.003 pu.
FROZEN_PU2 = 1e-7  # When every reading repeats, a tenth of that movement is proof enough.
HOLD_TICKS = 10.0  # For so long, the model stands in for a missing reading.
SETTLING_TICKS = 15  # Until then the regressor holds the first move, which the responses' scores leave out.
NOISE_SAMPLES = 50.0
INNOVATION_THRESHOLD = 20.0  # A residual with this many times its expected mean square is an event, not noise.
MIN_ALPHA, ALPHA_RATE = 0.03, 0.1
FORGETTING, FAST_FORGETTING = 0.9998, 0.97
BIAS_MEMORY, BIAS_SIGMAS, BIAS_PROBE_LEVEL = 0.98, 7.0, 0.3
NEW_NODE_VARIANCE = 0.01  # Added to P, relative to the square of a column of S.

# Rows of this stage's work array: P x, k, S'Wr, and the room that `forget` needs.
CROSS_COVARIANCE, GAIN, OVERLAP, FORGETTING_SCALE = range(4)


class Residuals(NamedTuple):
    """Weighted sums over the nodes of one tick's residual r, in pu and pu^2."""

    share: float  # Of the weight, that has a residual.
    mean: float  # 1'Wr.
    square: float  # r'Wr.
    with_last: float  # r'W r of the tick before.
    with_error: float  # r'We.


@routine
def usable(v_pu: float) -> bool:
    return DEAD_PU < v_pu < IMPLAUSIBLE_PU


@routine
def learn(s: State, scalars: Scalars, ticks: int) -> None:
    """r = v - baseline - S x,  k = P x / (R + x'Px),  S <- S + r k',  P <- P - k x'P.

    A residual whose mean square exceeds INNOVATION_THRESHOLD times what is expected is a jump. That mean square then
    stands in for R, and alpha is 1, so that the jump goes into the baseline and hardly into S.
    """
    d, x, work = s.ders, s.nodes, s.work[at.ESTIMATION]
    regressor, gain, residual, predicted = d[at.REGRESSOR], work[GAIN], x[at.RESIDUAL], x[at.PREDICTED]
    rls.predict(s.estimate, regressor, d[at.PLANNED_MOVE], predicted, x[at.PLANNED_EFFECT])
    if _is_stale(s, scalars):
        s.health[at.HEALTH.nodes_left_out] = len(s.v_pu)
        return
    new_node = _screen_readings(s, scalars)
    rls.innovate(s.v_pu, x[at.VALID], x[at.BASELINE], predicted, residual)
    r = _sum_residuals(s)
    scalars.mean_deviation_pu += r.mean
    residual_pu2 = r.square / (r.share + TINY)
    variance_pu2 = rls.prediction_variance(s.covariance, regressor, work[CROSS_COVARIANCE])
    share = _expected_share(scalars, residual_pu2, variance_pu2) if r.share else 1.0
    jumped = residual_pu2 > INNOVATION_THRESHOLD * share * (scalars.noise_pu2 + variance_pu2)
    precision = 1 / ((residual_pu2 / share if jumped else scalars.noise_pu2) + variance_pu2) if r.share else 0.0
    rls.update_covariance(s.covariance, work[CROSS_COVARIANCE], precision, gain)
    s.health[at.HEALTH.residual_pu] = math.sqrt(residual_pu2)
    s.health[at.HEALTH.excitation] = math.sqrt(max(quadratic(s.gram, regressor), 0.0) / scalars.noise_pu2)

    kept = 1 - precision * variance_pu2  # The share of the residual that the update leaves.
    if r.share:
        _track_noise(scalars, r, residual_pu2, variance_pu2, kept, jumped)
    alpha = 1.0 if jumped else 1 - (1 - scalars.alpha) ** float(ticks)
    rls.low_pass(x[at.BASELINE], regressor, predicted, residual, alpha)
    _form_errors(s, scalars, alpha, kept, jumped)
    rls.update_estimate(
        s.estimate, gain, residual, x[at.WEIGHTED_RESIDUAL], x[at.WEIGHTED_ERROR], work[OVERLAP], d[at.BASE_GRADIENT]
    )
    rls.update_gram(s.gram, gain, work[OVERLAP], r.square)
    for j in range(len(gain)):
        d[at.MEAN_SENSITIVITY, j] += r.mean * gain[j]

    added = min(NEW_NODE_VARIANCE * new_node + _retime(s, scalars, r.share > 0, residual_pu2, alpha), 1.0)
    biased = _is_biased(s, gain, r.with_error)
    if biased:
        scalars.probe_level = max(scalars.probe_level, BIAS_PROBE_LEVEL)
    forgetting = FAST_FORGETTING if biased else FORGETTING
    rls.forget(s.covariance, s.gram, d[at.RATING], scalars.noise_pu2, forgetting, added, work[FORGETTING_SCALE])
    s.health[at.HEALTH.covariance] = trace(s.covariance)


@routine
def _expected_share(scalars: Scalars, residual_pu2: float, variance_pu2: float) -> float:
    """The share of R + x'Px that the residual's mean square has lately reached, but no less than R is of it.

    The prior is generous, and it rules x'Px until there have been as many ticks as DERs. For so long, a load step would
    otherwise pass for their effect.
    """
    variance_pu2 += scalars.noise_pu2
    share = clip(scalars.normalised_innovation, scalars.noise_pu2 / variance_pu2, 1.0)
    sample = min(residual_pu2 / variance_pu2, INNOVATION_THRESHOLD * share)
    scalars.normalised_innovation += (sample - scalars.normalised_innovation) / NOISE_SAMPLES
    return share


@routine
def _is_stale(s: State, scalars: Scalars) -> bool:
    """Whether the whole frame is the last one again, and not a new reading of the same values.

    It is if the squared changes predicted at some node add up to FROZEN_PU2, or while meters that are known to hold
    their values may still be doing so. Such a tick is passed over, so the controller runs at the meters' own rate.
    """
    x, most, scalars.repeat_s = s.nodes, -1.0, scalars.repeat_s + scalars.period_s
    for i in range(len(s.v_pu)):
        if usable(s.v_pu[i]):
            if s.v_pu[i] != x[at.LAST_V, i]:
                scalars.repeat_s = 0.0
                return False
            most = max(most, x[at.CHANGE_SINCE_FROZEN, i] + (x[at.PREDICTED, i] - x[at.CARRIED, i]) ** 2)
    may_hold = scalars.frames_repeat and scalars.repeat_s < SLOWEST_METER_S
    return bool(most > FROZEN_PU2 or (most >= 0 and may_hold))


@vector_routine
def _screen_readings(s: State, scalars: Scalars) -> bool:
    """Mark as valid the readings that are not missing, dead or stuck. Return whether one is a node's very first.

    A node that returns after HOLD_TICKS starts its baseline at v - S x, and has no residual until the next tick.
    """
    x, mean_predicted, peak, left_out, new_nodes = s.nodes, 0.0, 0.0, 0, 0
    for i in range(len(s.v_pu)):  # Every value is read before any choice, or the loop would not use SIMD.
        v, predicted, age, baseline = s.v_pu[i], x[at.PREDICTED, i], x[at.AGE, i], x[at.BASELINE, i]
        missed_pu2 = x[at.CHANGE_SINCE_FROZEN, i] + (predicted - x[at.CARRIED, i]) ** 2
        missed_pu2 = missed_pu2 if v == x[at.LAST_V, i] else 0.0
        good = usable(v) & (missed_pu2 < STUCK_PU2)
        x[at.CHANGE_SINCE_FROZEN, i], x[at.LAST_V, i], x[at.VALID, i] = missed_pu2, v, good & (age <= HOLD_TICKS)
        x[at.BASELINE, i] = v - predicted if good & (age > HOLD_TICKS) else baseline
        x[at.AGE, i] = 0.0 if good else age + 1
        mean_predicted += x[at.WEIGHT, i] * predicted * good
        left_out, new_nodes = left_out + (not good), new_nodes + (good & (age == NEVER))
    for i in range(len(s.v_pu)):
        peak = max(peak, abs(x[at.PLANNED_EFFECT, i]))
    scalars.mean_deviation_pu, scalars.planned_peak_pu = mean_predicted, peak
    s.health[at.HEALTH.nodes_left_out] = left_out
    return new_nodes > 0


@vector_routine
def _sum_residuals(s: State) -> Residuals:
    """Form Wr, and its sums."""
    x = s.nodes
    weight, valid, r, wr = x[at.WEIGHT], x[at.VALID], x[at.RESIDUAL], x[at.WEIGHTED_RESIDUAL]
    last_r, we = x[at.LAST_RESIDUAL], x[at.WEIGHTED_ERROR]
    share = mean = square = with_last = with_error = 0.0
    for i in range(len(r)):
        wr[i] = weighted = weight[i] * r[i]
        share += weight[i] * valid[i]
        mean += weighted
        square += weighted * r[i]
        with_last += weighted * last_r[i]
        with_error += r[i] * we[i]
    return Residuals(share, mean, square, with_last, with_error)


@routine
def _track_noise(
    scalars: Scalars, r: Residuals, residual_pu2: float, variance_pu2: float, kept: float, jumped: bool
) -> None:
    """Follow R as a running mean of r'Wr over NOISE_SAMPLES ticks, and set alpha <- alpha exp(ALPHA_RATE rho).

    rho is the correlation of successive residuals, so alpha moves until they are uncorrelated, like a Kalman filter's.
    """
    scalars.noise_samples = samples = min(scalars.noise_samples + kept, NOISE_SAMPLES)
    sample_pu2 = min(residual_pu2 * kept, INNOVATION_THRESHOLD * scalars.noise_pu2)
    scalars.noise_pu2 = max(scalars.noise_pu2 + (sample_pu2 - scalars.noise_pu2) * kept / samples, MIN_NOISE_PU2)
    if jumped:
        scalars.alpha = max(scalars.alpha, 0.5)
        return
    correlation = min(max(2 * r.with_last / (residual_pu2 + scalars.noise_pu2 + variance_pu2), -2.0), 2.0)
    scalars.alpha = min(max(scalars.alpha * math.exp(ALPHA_RATE * correlation), MIN_ALPHA), 1.0)
    scalars.gradient_noise_pu4 += (r.with_error**2 * kept - scalars.gradient_noise_pu4) / samples


@vector_routine
def _form_errors(s: State, scalars: Scalars, alpha: float, kept: float, jumped: bool) -> None:
    """Form We with e = baseline - v*, which is 0 at a node that is left out, and what the next tick compares with."""
    x = s.nodes
    mean = square = 0.0
    for i in range(len(s.v_pu)):
        r, predicted, weight = x[at.RESIDUAL, i], x[at.PREDICTED, i], x[at.WEIGHT, i]
        x[at.LAST_RESIDUAL, i] = 0.0 if jumped else kept * r
        x[at.CARRIED, i] = (1 - alpha) * (predicted + (1 - kept) * r)
        error = (x[at.BASELINE, i] - x[at.TARGET, i]) * (x[at.AGE, i] <= HOLD_TICKS)
        x[at.WEIGHTED_ERROR, i] = weight * error
        mean += weight * error
        square += weight * error * error
    scalars.mean_error_pu, scalars.error_pu2 = mean, square


@routine
def _retime(s: State, scalars: Scalars, measured: bool, residual_pu2: float, alpha: float) -> float:
    """Score the response models on this tick. Return how wrong the one in use was, from 0 to 1, if it is replaced."""
    weight = 1 / max(residual_pu2, scalars.noise_pu2, scalars.mean_deviation_pu**2 / 4)
    scalars.phase_ticks += 1
    score_responses(s, scalars, weight if measured and scalars.phase_ticks > SETTLING_TICKS else 0.0, FIT_MEMORY, alpha)
    mistimed = revise_response(s, scalars, FIT_MIN_SAMPLES)
    if mistimed:
        raise_probe_level(s, scalars, mistimed)
        for i in range(len(s.v_pu)):  # Each baseline starts afresh from its next reading.
            s.nodes[at.AGE, i] = max(s.nodes[at.AGE, i], HOLD_TICKS + 1)
    return mistimed


@routine
def _is_biased(s: State, gain: Floats, with_error: float) -> bool:
    """Whether the corrections k r'We keep pushing the gradient one way, as after a change of topology.

    A chi-square test on their fading sums b: sum_j b_j^2 / var(b_j) > m + BIAS_SIGMAS sqrt(2 m).
    """
    d, m, total = s.ders, len(gain), 0.0
    for j in range(m):
        correction = gain[j] * with_error
        d[at.BIAS, j] = BIAS_MEMORY * d[at.BIAS, j] + correction
        d[at.BIAS_SPREAD, j] = BIAS_MEMORY**2 * d[at.BIAS_SPREAD, j] + correction**2
        total += d[at.BIAS, j] ** 2 / (d[at.BIAS_SPREAD, j] + TINY)
    return total > m + BIAS_SIGMAS * math.sqrt(2 * m)
