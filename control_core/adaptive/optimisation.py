"""The optimisation stage: move the nominal setpoints c toward those that minimise the expected cost."""

import math

from control_core._compiled.algebra import TINY, clip, dot, multiply, quadratic
from control_core._compiled.jit import routine, vector_routine
from control_core._compiled.projected_newton import minimise_in_box
from control_core._learning import state as at
from control_core._learning.der_response import beyond_observed_limit, is_modelled
from control_core._learning.moves import bounded_share, ramp_setpoint
from control_core._learning.state import Scalars, State

MOVE_COVARIANCE_WEIGHT = 6.0
SAFE_PU, MARGIN_SHARE = 0.15, 0.3
STEP_SHARE, NO_FEEDBACK_STEP_SHARE = 0.6, 0.3
PEAKS_PER_TICK = 3
MAX_STEP_PU = 0.01
BOUND_GROWTH, NO_FEEDBACK_BOUND_GROWTH = 0.25, 0.08
PRIOR_SPREAD, MAX_PRIOR_SIGMAS = 2.5, 2.0

# Rows of this stage's work array, in kvar: c less the smoothed q, and the step with its bounds.
OFFSET, STEP, STEP_MIN, STEP_MAX = range(4)


@routine
def optimise(s: State, scalars: Scalars) -> None:
    """Find the step d that lowers, within the limits and in pu^2, with z = c + d - smoothed q,

        |e + S z|^2_W + MOVE_COVARIANCE_WEIGHT z'Pz + sum_j price_j (c_j + d_j)^2 + 2 b'd.

    `_form_problem` gives the prices and b. Then move c by a share of d, and
    estimate the reduction in error that c achieves, c'Hc - 2 e'WSc.
    """
    d, m = s.ders, len(s.q_min_kvar)
    _find_peaks(s, scalars)
    _form_problem(s, scalars)
    work, hessian = s.work[at.OPTIMISATION], s.matrices[at.HESSIAN]
    step, step_min, step_max = work[STEP], work[STEP_MIN], work[STEP_MAX]
    for j in range(m):
        step_min[j], step_max[j] = d[at.LOW, j] - d[at.NOMINAL, j], d[at.HIGH, j] - d[at.NOMINAL, j]
    minimise_in_box(hessian, d[at.GRADIENT], step_min, step_max, step, s.work[at.NEWTON], s.matrices[at.NEWTON_FACTOR])

    step_pu = math.sqrt(max(quadratic(hessian, step), TINY))
    share = min(NO_FEEDBACK_STEP_SHARE if is_modelled(scalars) else STEP_SHARE, MAX_STEP_PU / step_pu)
    share = bounded_share(s, scalars, step, share, NO_FEEDBACK_BOUND_GROWTH if is_modelled(scalars) else BOUND_GROWTH)
    for j in range(m):
        d[at.NOMINAL, j] += share * step[j]
        d[at.FREE, j] = step[j] > step_min[j] if d[at.GRADIENT, j] > 0 else step[j] < step_max[j]
    scalars.reduction_pu2 = max(quadratic(s.gram, d[at.NOMINAL]) - 2 * dot(d[at.BASE_GRADIENT], d[at.NOMINAL], m), 0.0)


@vector_routine
def _find_peaks(s: State, scalars: Scalars) -> None:
    """Find the node that each DER moves most. A few take their turn each tick, to spare a pass."""
    m = len(s.estimate)
    for turn in range(min(PEAKS_PER_TICK, m)):
        j, node, peak = (scalars.phase_ticks * PEAKS_PER_TICK + turn) % m, 0, -math.inf
        for i in range(len(s.v_pu)):
            if s.estimate[j, i] > peak:
                node, peak = i, s.estimate[j, i]
        s.ders[at.PEAK_NODE, j] = node


@routine
def _safe_range_kvar(s: State, j: int) -> tuple[float, float]:
    """q_j + MARGIN_SHARE (+-SAFE_PU - (v_i - v*_i)) / S_ij, at the node i that DER j moves most, widened to hold c_j.

    A mean square would sacrifice one weak node to many. So a DER may use only part of that node's margin.
    """
    d, node = s.ders, int(s.ders[at.PEAK_NODE, j])
    error_pu = 0.0 if s.nodes[at.AGE, node] else s.v_pu[node] - s.nodes[at.TARGET, node]
    kvar_per_pu = MARGIN_SHARE / max(s.estimate[j, node], TINY)
    down, up = d[at.POWER, j] - kvar_per_pu * (SAFE_PU + error_pu), d[at.POWER, j] + kvar_per_pu * (SAFE_PU - error_pu)
    return min(down, d[at.NOMINAL, j]), max(up, d[at.NOMINAL, j])


@vector_routine
def _form_problem(s: State, scalars: Scalars) -> None:
    """Form the box, and half the objective's gradient (pu^2 / kvar) and Hessian (pu^2 / kvar^2) at d = 0.

    price_j = q_cost_pu2 / (m rating_j^2), and b is 1'We times the positive-sensitivity prior.
    """
    d, m = s.ders, len(s.q_min_kvar)
    offset, hessian = s.work[at.OPTIMISATION, OFFSET], s.matrices[at.HESSIAN]
    for j in range(m):
        down_kvar, up_kvar = _safe_range_kvar(s, j)
        least_kvar, most_kvar = d[at.OBSERVED_MIN, j], d[at.OBSERVED_MAX, j]
        d[at.LOW, j] = clip(clip(down_kvar, least_kvar, most_kvar), s.q_min_kvar[j], s.q_max_kvar[j])
        d[at.HIGH, j] = clip(clip(up_kvar, least_kvar, most_kvar), s.q_min_kvar[j], s.q_max_kvar[j])
        d[at.NOMINAL, j] = clip(d[at.NOMINAL, j], d[at.LOW, j], d[at.HIGH, j])
        offset[j] = d[at.NOMINAL, j] - (d[at.POWER, j] - d[at.REGRESSOR, j])
        for i in range(j + 1):
            hessian[j, i] = s.gram[j, i] + MOVE_COVARIANCE_WEIGHT * s.covariance[j, i]
    multiply(hessian, offset, d[at.GRADIENT])
    for j in range(m):
        rating = d[at.RATING, j]
        price = scalars.q_cost_pu2 / m / rating**2 if rating else 0.0
        prior = _positive_prior(d[at.MEAN_SENSITIVITY, j], s.covariance[j, j])
        at_baseline = d[at.BASE_GRADIENT, j] + prior * scalars.mean_error_pu
        d[at.GRADIENT, j] += at_baseline + price * d[at.NOMINAL, j]
        hessian[j, j] = max(hessian[j, j] + price, TINY)


@routine
def _positive_prior(mean: float, variance: float) -> float:
    """About what knowing that injection raises the mean voltage adds to an estimate that noise still hides.

    With mean = 1'WS_j and variance = P_jj, in pu / kvar and its square:
    min((sqrt(mean^2 + PRIOR_SPREAD variance) - mean) / 2, MAX_PRIOR_SIGMAS sqrt(variance)).
    """
    return min((math.sqrt(mean * mean + PRIOR_SPREAD * variance) - mean) / 2, MAX_PRIOR_SIGMAS * math.sqrt(variance))


@routine
def send(s: State, scalars: Scalars) -> bool:
    """u = c + p + lead (c + p - q) in kvar, within the ramps and limits. Return False if it is not finite."""
    d = s.ders
    for j in range(len(s.q_min_kvar)):
        wanted = d[at.NOMINAL, j] + d[at.PROBE, j]
        if scalars.phase == at.REGULATING:
            wanted += d[at.LEAD, j] * (wanted - d[at.POWER, j])
        if not math.isfinite(wanted):
            return False
        ramp_setpoint(s, j, beyond_observed_limit(s, j, wanted, d[at.GRADIENT, j]), s.q_min_kvar[j], s.q_max_kvar[j])
    return True
