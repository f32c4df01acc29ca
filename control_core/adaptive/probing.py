"""The probe: random, sized in volts, and shaped so that each direction of H costs the same."""

import math

from control_core._compiled.algebra import TINY, clip, factor_columns, quadratic, solve, solve_upper
from control_core._compiled.jit import routine
from control_core._learning import state as at
from control_core._learning.der_response import is_modelled
from control_core._learning.state import MIN_NOISE_PU2, Scalars, State

MIN_FULL_PU, MAX_FULL_PU, FULL_SIGMAS = 0.002, 0.004, 2.0  # Root mean square over the nodes.
PEAK_PU = 0.008  # At the worst node.
ERROR_SHARE, REDUCTION_SHARE = 0.02, 0.003  # What the probe may cost once the full probe has faded.
FADING, LOSS_SHARE, COLLINEARITY = 0.93, 0.03, 10.0
# Shares of a DER's rating.
STEADY_SHARE, UNCERTAIN_SHARE, FULL_SHARE, PULSE_SHARE = 0.02, 0.07, 0.4, 1.0
SIGN_SIGMAS = 3.0
MAX_PROBE_LEVEL = 3.0  # Extended probing grows the probe, until PEAK_PU or this stops it.
PULSE_BUDGET, MIN_PULSE_CHANCE = 1.0, 0.03  # For a DER on a limit: budgets to spend, and pulses a tick once sure.
BALANCING_TURNS = 8
COMMON_SHARE = 0.3
PROBE_COVARIANCE_WEIGHT = 0.1  # The noise in H already counts much of the estimate's variance.
PRODUCTS_PER_TICK = 16e6  # Enough to factorise for 450 DERs. With more, a new shape takes several ticks.

# Rows of a shape: each DER's largest probe in kvar, b / m / amplitude^2, and its part in the common probe in kvar.
AMPLITUDE, STIFFNESS, COMMON = range(3)
# Rows of this stage's work array, in kvar: the probe before clipping, and the correction that makes up for that.
UNCLIPPED, CORRECTION = range(2)


@routine
def probe(s: State, scalars: Scalars) -> None:
    """Hold each probe for as long as the DERs take to follow, and cut it to PEAK_PU at the worst node.

    After the full probe the level fades by FADING a tick, but first grows while the expected loss stays high. The next
    probe is drawn a tick early, as the planned move, so that its effect at the worst node is known when it is due.
    """
    rate = 1 / math.sqrt(scalars.response_ticks)
    if scalars.full_probe_ticks > 0:
        scalars.full_probe_ticks -= rate
    elif scalars.extended_ticks > 0 and _expected_loss_pu2(s, scalars) > LOSS_SHARE * scalars.reduction_pu2:
        scalars.extended_ticks -= rate
        scalars.probe_level = min(scalars.probe_level / FADING**rate, MAX_PROBE_LEVEL)
    else:
        scalars.extended_ticks = 0.0
        scalars.probe_level = max(scalars.probe_level * FADING**rate, TINY)
    hold_ticks = int(scalars.response_ticks + 0.5)
    scalars.dwell_ticks = min(scalars.dwell_ticks - 1, hold_ticks)  # The first response time is a poor guess.
    if scalars.dwell_ticks <= 0:
        scalars.dwell_ticks = hold_ticks
        scale = min(1.0, PEAK_PU / (scalars.planned_peak_pu + TINY))
        for j in range(len(s.q_min_kvar)):
            s.ders[at.PROBE, j] = scale * s.ders[at.PLANNED_MOVE, j]
    budget_pu2 = _budget_pu2(scalars)
    if scalars.dwell_ticks == 1 or scalars.factored_columns:
        if not scalars.factored_columns:
            _begin_shape(s, scalars, budget_pu2)
        _factorise(s, scalars)
    if scalars.dwell_ticks == 1 and s.matrices[at.PROBE_FACTORS + scalars.shape_in_use, 0, 0]:
        _draw(s, scalars, budget_pu2)


@routine
def _budget_pu2(scalars: Scalars) -> float:
    """b, the mean square error that a probe may cost."""
    full_pu2 = clip(FULL_SIGMAS**2 * scalars.noise_pu2, MIN_FULL_PU**2, MAX_FULL_PU**2)
    steady_pu2 = min(ERROR_SHARE * (scalars.error_pu2 + scalars.noise_pu2), REDUCTION_SHARE * scalars.reduction_pu2)
    return float(scalars.probe_level * full_pu2 + min(steady_pu2, full_pu2) + MIN_NOISE_PU2)


@routine
def _begin_shape(s: State, scalars: Scalars, budget_pu2: float) -> None:
    """Choose the amplitudes, and form LL' = H + PROBE_COVARIANCE_WEIGHT P + diag(b / m / amplitude^2)."""
    d, m, spare = s.ders, len(s.q_min_kvar), 1 - scalars.shape_in_use
    shape, factor = s.shapes[spare], s.matrices[at.PROBE_FACTORS + spare]
    amplitude = shape[AMPLITUDE]
    for j in range(m):
        amplitude[j] = _amplitude_kvar(s, scalars, j)
        if not d[at.FREE, j]:  # Leaving a limit costs to first order, so rare large pulses teach most for the price.
            affordable = PULSE_BUDGET * budget_pu2 / m / (abs(d[at.GRADIENT, j]) * amplitude[j] + TINY)
            chance = min(_sign_uncertainty(s, scalars, j) + MIN_PULSE_CHANCE, affordable)
            amplitude[j] *= s.draws[j] * 2 % 1 < chance  # Independent of the sign, which is the first bit.
        for i in range(j + 1):
            factor[j, i] = s.gram[j, i] + PROBE_COVARIANCE_WEIGHT * s.covariance[j, i]
    common = 0.0
    if is_modelled(scalars):  # Moving all together shows in the mean voltage, by which the response is timed.
        common = min(1.0, math.sqrt(COMMON_SHARE * budget_pu2 / max(quadratic(factor, amplitude), TINY)))
    for j in range(m):
        shape[STIFFNESS, j], shape[COMMON, j] = budget_pu2 / m / (amplitude[j] ** 2 + TINY), common * amplitude[j]
        factor[j, j] += shape[STIFFNESS, j]


@routine
def _factorise(s: State, scalars: Scalars) -> None:
    """Find as many columns of the new shape's L as a tick has time for, and put the shape to use once it is whole."""
    factor, m = s.matrices[at.PROBE_FACTORS + 1 - scalars.shape_in_use], len(s.q_min_kvar)
    stop, products = scalars.factored_columns, 0
    while stop < m and products < PRODUCTS_PER_TICK:
        stop, products = stop + 1, products + stop * (m - stop)
    factor_columns(factor, 0.0, factor, True, scalars.factored_columns, stop)
    scalars.factored_columns = stop
    if stop == m:
        scalars.shape_in_use, scalars.factored_columns = 1 - scalars.shape_in_use, 0


@routine
def _draw(s: State, scalars: Scalars, budget_pu2: float) -> None:
    """p0 = sqrt(b / m) inverse(L') z in kvar, for random signs z, so that p0'H p0 is about b. Then fit it in the box.

    Clipping spoils the balance by which large probes cancel in the voltages, so the other DERs restore it.
    Each turn keeps only that part of the clipping which the voltages hardly see, and clips again:
    p <- clip(p0 + inverse(LL') diag(b / m / amplitude^2) (p - p0)).
    """
    d, work, m = s.ders, s.work[at.PROBING], len(s.q_min_kvar)
    shape, factor = s.shapes[scalars.shape_in_use], s.matrices[at.PROBE_FACTORS + scalars.shape_in_use]
    p, unclipped, correction = d[at.PLANNED_MOVE], work[UNCLIPPED], work[CORRECTION]
    for j in range(m):
        unclipped[j], correction[j] = math.copysign(math.sqrt(budget_pu2 / m), s.draws[j] - 0.5), 0.0
    solve_upper(factor, unclipped)
    for j in range(m):
        unclipped[j] += math.copysign(shape[COMMON, j], s.draws[m] - 0.5)
    for turn in range(BALANCING_TURNS + 1):
        if turn:
            solve(factor, correction)
        for j in range(m):
            wanted = clip(unclipped[j] + correction[j], -shape[AMPLITUDE, j], shape[AMPLITUDE, j])
            p[j] = clip(wanted, d[at.LOW, j] - d[at.NOMINAL, j], d[at.HIGH, j] - d[at.NOMINAL, j])
            correction[j] = shape[STIFFNESS, j] * (p[j] - unclipped[j])


@routine
def _amplitude_kvar(s: State, scalars: Scalars, j: int) -> float:
    """A share of the rating that grows with the probe level and with min(P_jj / H_jj, 1), within every bound."""
    d, variance = s.ders, s.covariance[j, j]
    uncertainty, size = min(variance / max(s.gram[j, j], TINY), 1.0), math.sqrt(scalars.probe_level)
    share = min(STEADY_SHARE + UNCERTAIN_SHARE * uncertainty + size * (FULL_SHARE + 3 * uncertainty), 1.0)
    if not d[at.FREE, j]:
        share = max(2 * share, PULSE_SHARE)  # Twice, as it can go only one way.
    ramp_kvar, room_kvar = d[at.MAX_MOVE, j] * scalars.response_ticks / 2, d[at.HIGH, j] - d[at.LOW, j]
    return float(min(share * d[at.RATING, j], scalars.move_bound_kvar, scalars.max_probe_kvar, ramp_kvar, room_kvar))


@routine
def _gradient_variance(s: State, scalars: Scalars, j: int) -> float:
    """The variance of the gradient's entry g_j, P_jj mean((r'We)^2) / R, in (pu^2 / kvar)^2."""
    return float(max(scalars.gradient_noise_pu4 / scalars.noise_pu2 * s.covariance[j, j], TINY))


@routine
def _sign_uncertainty(s: State, scalars: Scalars, j: int) -> float:
    """1 / (1 + (g_j^2 / (SIGN_SIGMAS^2 var g_j))^2) for a DER on a limit, and 1 for a free one."""
    significance = s.ders[at.GRADIENT, j] ** 2 / (SIGN_SIGMAS**2 * _gradient_variance(s, scalars, j))
    return 1.0 if s.ders[at.FREE, j] else float(1 / (1 + significance**2))


@routine
def _expected_loss_pu2(s: State, scalars: Scalars) -> float:
    """Roughly what the gradient's errors cost: each standard error s_j times the misplacement that it causes.

    sum_j s_j min(COLLINEARITY s_j / H_jj, rating_j), each times the uncertainty of its sign.
    """
    total = 0.0
    for j in range(len(s.q_min_kvar)):
        error = math.sqrt(_gradient_variance(s, scalars, j))
        misplaced_kvar = min(COLLINEARITY * error / max(s.gram[j, j], TINY), s.ders[at.RATING, j])
        total += error * misplaced_kvar * _sign_uncertainty(s, scalars, j)
    return total
