"""One step of the paper's controller, compiled: the estimator of its section IV and the step of its section V.

Voltages and powers are in per unit unless a name says kvar. docs/methods/paper.md has the notation.
"""

import math
from typing import NamedTuple

from control_core._compiled.algebra import cholesky, dot, quadratic, solve, trace
from control_core._compiled.jit import routine, vector_routine
from control_core._compiled.least_squares import update_gram
from control_core.interface import Floats

BLOCK_NODES = 512  # A block of the estimate for 100 DERs is 400 kB, which a level 2 cache holds.
NULL_ITERATIONS = 3
MIN_THRESHOLD = 1e-200  # Keeps the null threshold positive when the estimate is all zeros.

# Rows of `State.per_node`, `State.per_der` and `State.windows`, and entries of `State.health`.
RESIDUAL, ERROR, M1_ERROR = range(3)
PER_DER_ROWS = 8
INCREMENT, GAIN, OVERLAP, GRADIENT, M1_GRADIENT, NEXT_KVAR, ROOM_KVAR, PROBE = range(PER_DER_ROWS)
ERRORS, INCREMENTS = range(2)
RESIDUAL_PU, EXCITATION, COVARIANCE, M1_ACTED, M3_ACTED = range(5)


class Constants(NamedTuple):
    """The fields of `PaperSettings` that the kernel needs."""

    base_kva: float
    forgetting: float
    c: float
    a1: float
    a2: float
    error_threshold_pu2: float
    increment_threshold_pu2: float
    null_tolerance: float
    null_probe_pu: float


class State(NamedTuple):
    """Every array that a step touches. Scratch vectors are stacked, as each array adds to a call's cost."""

    v_target_pu: Floats
    weights: Floats
    max_move_kvar: Floats
    v_pu: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    draws: Floats  # Uniform on [0, 1): 2m for M2, m + 1 for M3, then n for M1 unless c is 0.
    estimate: Floats  # S transposed, so that the long loops run along memory. Rows are padded with zeros.
    estimate_gram: Floats  # S'S, (m, m).
    covariance: Floats  # F, (m, m).
    last_v_pu: Floats
    q_kvar: Floats
    windows: Floats  # Two rings of recent vectors, (2, window, m).
    window_grams: Floats  # The sum of outer products over each ring, (2, m, m).
    health: Floats
    per_node: Floats  # Padded like `estimate`.
    per_der: Floats  # Only the row INCREMENT lasts from one step to the next.
    factor: Floats  # Room for a Cholesky factor, (m, m).


def advance(s: State, p: Constants, k: int, step_size: float) -> bool:
    """Take step `k`. Return False, with the setpoints unmoved, on unusable limits or overflow."""
    for j in range(len(s.q_kvar)):
        if not -math.inf < s.q_min_kvar[j] <= s.q_max_kvar[j] < math.inf:
            return False
    readings, differences = _read_voltages(s, p)
    if not _learn(s, p, differences):
        return False

    slot = k % s.windows.shape[1]
    m1_acts = p.c != 0 and not _excites(s, ERRORS, slot, s.per_der[GRADIENT], p.error_threshold_pu2)
    _projected_step(s, p, step_size, s.per_der[M1_GRADIENT if m1_acts else GRADIENT])
    exciting = _excites(s, INCREMENTS, slot, s.per_der[INCREMENT], p.increment_threshold_pu2)
    m3_acts = not exciting and readings > 0 and _find_null_direction(s, p) and _probe(s, p, step_size)
    if m3_acts:
        _remember(s, INCREMENTS, slot, s.per_der[INCREMENT])

    for j in range(len(s.q_kvar)):
        s.q_kvar[j] = s.per_der[NEXT_KVAR, j]
    s.health[EXCITATION] = exciting
    s.health[M1_ACTED] = m1_acts
    s.health[M3_ACTED] = m3_acts
    return True


@routine
def _read_voltages(s: State, p: Constants) -> tuple[int, int]:
    """Start the residual at dv, and form We with e = v* - v, and M1's W (e + c z) with z_i = -e_i U(0, a1).

    Return how many readings and how many differences dv exist.
    """
    residual, error, m1_error = s.per_node[RESIDUAL], s.per_node[ERROR], s.per_node[M1_ERROR]
    n, readings, differences = len(s.v_pu), 0, 0
    for i in range(n):
        v = s.v_pu[i]
        read = abs(v) < math.inf
        residual[i] = v - s.last_v_pu[i]
        error[i] = s.weights[i] * (s.v_target_pu[i] - v) if read else 0.0
        s.last_v_pu[i] = v
        readings += read
        differences += abs(residual[i]) < math.inf
    if p.c != 0:
        draws = s.draws[-n:]
        for i in range(n):
            m1_error[i] = error[i] * (1 - p.c * p.a1 * draws[i])
    return readings, differences


@routine
def _learn(s: State, p: Constants, differences: int) -> bool:
    """Update F, S and S'S, and form the gradients on the new S. Return whether all is still finite."""
    gain, overlap, gram = s.per_der[GAIN], s.per_der[OVERLAP], s.estimate_gram
    if differences:
        _update_covariance(s.covariance, s.per_der[INCREMENT], p.forgetting, gain)
    else:
        gain[:] = 0.0
    squares = _sweep(s)
    update_gram(gram, gain, overlap, squares)

    s.health[RESIDUAL_PU] = math.sqrt(squares / max(differences, 1))
    s.health[COVARIANCE] = trace(s.covariance)
    gradient, m1_gradient, m = s.per_der[GRADIENT], s.per_der[M1_GRADIENT], len(gain)
    sizes = s.health[COVARIANCE] + trace(gram) + dot(gradient, gradient, m) + dot(m1_gradient, m1_gradient, m)
    return math.isfinite(sizes)


@routine
def _update_covariance(covariance: Floats, increment: Floats, forgetting: float, gain: Floats) -> None:
    """F <- (F - F dq dq'F / (lambda + dq'F dq)) / lambda, and the gain g = F dq on the new F."""
    for j in range(len(gain)):
        gain[j] = dot(covariance[j], increment, len(gain))
    scale, growth = 1 / (forgetting + dot(gain, increment, len(gain))), 1 / forgetting
    for j in range(len(gain)):
        row, gain_j = covariance[j], gain[j]
        for i in range(len(gain)):
            # This order keeps F symmetric to the bit. Any skew would grow by 1/lambda a step.
            row[i] = (row[i] - gain_j * gain[i] * scale) * growth
    for j in range(len(gain)):
        gain[j] *= scale


@vector_routine
def _sweep(s: State) -> float:
    """r = dv - S dq and S <- S + r g'. Form S'r on the old S and both gradients S'We on the new, and return r'r.

    The nodes are taken a block at a time, so that S comes from memory once for all of it.
    """
    m, n = s.estimate.shape
    s.per_der[OVERLAP : M1_GRADIENT + 1] = 0.0
    squares = 0.0
    for start in range(0, n, BLOCK_NODES):
        stop = min(start + BLOCK_NODES, n)
        residual = s.per_node[RESIDUAL][start:stop]
        error, m1_error = s.per_node[ERROR][start:stop], s.per_node[M1_ERROR][start:stop]
        for j in range(m):
            row, increment = s.estimate[j][start:stop], s.per_der[INCREMENT, j]
            for i in range(len(residual)):
                residual[i] -= increment * row[i]
        for i in range(len(residual)):
            residual[i] = residual[i] if abs(residual[i]) < math.inf else 0.0
        squares += dot(residual, residual, len(residual))
        for j in range(m):
            row, gain = s.estimate[j][start:stop], s.per_der[GAIN, j]
            overlap = gradient = m1_gradient = 0.0
            for i in range(len(row)):
                old, r = row[i], residual[i]
                new = old + gain * r
                overlap += old * r
                gradient += new * error[i]
                m1_gradient += new * m1_error[i]
                row[i] = new
            s.per_der[OVERLAP, j] += overlap
            s.per_der[GRADIENT, j] += gradient
            s.per_der[M1_GRADIENT, j] += m1_gradient
    return squares


@routine
def _projected_step(s: State, p: Constants, step_size: float, gradient: Floats) -> None:
    """dq = clip(gamma S'We, dq_min (1 - U(0, a2)), dq_max (1 - U(0, a2))), as in M2. Note the room left for M3."""
    m = len(gradient)
    for j in range(m):
        q = s.q_kvar[j]
        low, high = _limited(s, j, q - s.max_move_kvar[j]), _limited(s, j, q + s.max_move_kvar[j])
        # A limit may have moved past the setpoint. Starting inside it keeps the margins from crossing.
        start = _limited(s, j, q)
        down = (low - start) * (1 - p.a2 * s.draws[j])
        up = (high - start) * (1 - p.a2 * s.draws[m + j])
        chosen = _choose(s, p, j, start + min(max(step_size * p.base_kva * gradient[j], down), up))
        s.per_der[ROOM_KVAR, j] = max(min(chosen - low, high - chosen), 0.0)


@routine
def _find_null_direction(s: State, p: Constants) -> bool:
    """Put a random unit vector nu with |S nu|^2 <= null_tolerance^2 trace(S'S) in the row PROBE, if there is one."""
    gram, direction = s.estimate_gram, s.per_der[PROBE]
    m = len(direction)
    threshold = max(p.null_tolerance**2 * trace(gram), MIN_THRESHOLD)
    if cholesky(gram, -threshold, s.factor, False) or not cholesky(gram, threshold, s.factor, False):
        return False
    for j in range(m):
        direction[j] = 2 * s.draws[2 * m + j] - 1
    # Inverse iteration: a component of singular value sigma shrinks by threshold / (threshold + sigma^2).
    for _ in range(NULL_ITERATIONS):
        solve(s.factor, direction)
        for j in range(m):
            direction[j] *= threshold
    length = math.sqrt(dot(direction, direction, m))
    for j in range(m):
        direction[j] /= length
    return quadratic(gram, direction) <= threshold


@routine
def _probe(s: State, p: Constants, step_size: float) -> bool:
    """q <- q + gamma U(-b, b) nu, as in M3. Return whether the limits left room for a b above 0."""
    direction = s.per_der[PROBE]
    m = len(direction)
    amplitude_kvar = step_size * p.null_probe_pu * p.base_kva
    for j in range(m):
        if amplitude_kvar * abs(direction[j]) > s.per_der[ROOM_KVAR, j]:
            amplitude_kvar = s.per_der[ROOM_KVAR, j] / abs(direction[j])
    move_kvar = amplitude_kvar * (2 * s.draws[3 * m] - 1)
    for j in range(m):
        _choose(s, p, j, s.per_der[NEXT_KVAR, j] + move_kvar * direction[j])
    return amplitude_kvar > 0


@routine
def _choose(s: State, p: Constants, j: int, q_kvar: float) -> float:
    """Make `q_kvar` the next setpoint of DER `j`. Limiting it again takes out rounding error."""
    q_kvar = _limited(s, j, q_kvar)
    s.per_der[NEXT_KVAR, j] = q_kvar
    s.per_der[INCREMENT, j] = (q_kvar - s.q_kvar[j]) / p.base_kva
    return q_kvar


@routine
def _limited(s: State, j: int, q_kvar: float) -> float:
    return float(min(max(q_kvar, s.q_min_kvar[j]), s.q_max_kvar[j]))


@routine
def _excites(s: State, ring: int, slot: int, vector: Floats, threshold: float) -> bool:
    """Put `vector` in a window. Return whether the sum of x x' over it, less `threshold` I, is positive definite."""
    _remember(s, ring, slot, vector)
    return cholesky(s.window_grams[ring], -threshold, s.factor, False)


@routine
def _remember(s: State, ring: int, slot: int, new: Floats) -> None:
    """Replace the oldest vector of a window, and update its sum: G <- G + new new' - old old'."""
    old = s.windows[ring, slot]
    for j in range(len(new)):
        row, new_j, old_j = s.window_grams[ring, j], new[j], old[j]
        for i in range(len(new)):
            row[i] += new_j * new[i] - old_j * old[i]
    for j in range(len(new)):
        old[j] = new[j]
