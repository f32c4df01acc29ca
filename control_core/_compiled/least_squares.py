"""Recursive least squares for the sensitivities S = dv/dq, on plain arrays, for any kernel to call.

One low-pass filter of gain alpha smooths the voltages v and the powers q alike. The regression is on what it leaves,
v - baseline = S x + noise with x = q - smoothed q, so slow changes of load drop out. The recursion is that of the
paper (see `control_core.paper`), section IV, with a noise variance R in the gain and with bounded forgetting.

A tick calls the routines in the order in which they stand here. For n nodes and m DERs:

    estimate     S transposed, so that the long loops run along memory   (m, n)   pu / kvar
    covariance   P, which all rows of S share                            (m, m)   (pu / kvar)^2
    gram         H = S'WS, for node weights W that sum to 1              (m, m)   (pu / kvar)^2
    regressor    x                                                       (m,)     kvar
    baseline     v smoothed                                              (n,)     pu
    residual     r, the innovation                                       (n,)     pu
    gain         k                                                       (m,)     1 / kvar

`estimate` and the vectors over the nodes may be padded with zeros to one width, as `aligned_rows` does.
"""

import math

from control_core._compiled.algebra import dot
from control_core._compiled.jit import routine, vector_routine
from control_core.interface import Floats


@vector_routine
def update_regressor(regressor: Floats, power_change_kvar: Floats) -> None:
    """x <- x + the change of q since the last tick."""
    for j in range(len(regressor)):
        regressor[j] += power_change_kvar[j]


@vector_routine
def predict(estimate: Floats, regressor: Floats, move_kvar: Floats, predicted: Floats, effect: Floats) -> None:
    """predicted = S x, and in the same pass over S that of a planned move p, effect = S p. Both are in pu."""
    for i in range(len(predicted)):
        predicted[i] = effect[i] = 0.0
    m = len(estimate)
    for j in range(0, m - 3, 4):  # Four columns at once, or the sums' own loads and stores would dominate.
        s0, s1, s2, s3 = estimate[j], estimate[j + 1], estimate[j + 2], estimate[j + 3]
        x0, x1, x2, x3 = regressor[j], regressor[j + 1], regressor[j + 2], regressor[j + 3]
        p0, p1, p2, p3 = move_kvar[j], move_kvar[j + 1], move_kvar[j + 2], move_kvar[j + 3]
        for i in range(len(s0)):
            a, b, c, d = s0[i], s1[i], s2[i], s3[i]
            predicted[i] += a * x0 + b * x1 + c * x2 + d * x3
            effect[i] += a * p0 + b * p1 + c * p2 + d * p3
    for j in range(m - m % 4, m):
        s0, x0, p0 = estimate[j], regressor[j], move_kvar[j]
        for i in range(len(s0)):
            predicted[i] += s0[i] * x0
            effect[i] += s0[i] * p0


@vector_routine
def innovate(v_pu: Floats, valid: Floats, baseline: Floats, predicted: Floats, residual: Floats) -> None:
    """r = v - baseline - S x. It is zero where `valid` is, so that the row of S of such a node stands still."""
    for i in range(len(v_pu)):
        r = v_pu[i] - baseline[i] - predicted[i]
        residual[i] = r if valid[i] else 0.0


@routine
def prediction_variance(covariance: Floats, regressor: Floats, cross_covariance: Floats) -> float:
    """Return x'Px, the variance of S x in pu^2, and leave P x in `cross_covariance`."""
    m = len(regressor)
    for j in range(m):
        cross_covariance[j] = dot(covariance[j], regressor, m)
    return max(dot(cross_covariance, regressor, m), 0.0)


@routine
def update_covariance(covariance: Floats, cross_covariance: Floats, precision: float, gain: Floats) -> None:
    """k = P x / (R + x'Px) and P <- P - k x'P. `precision` is 1 / (R + x'Px) in 1 / pu^2, or 0 to learn nothing."""
    for j in range(len(gain)):
        gain[j] = precision * cross_covariance[j]
        for i in range(len(gain)):  # This order keeps P symmetric to the bit. Forgetting would amplify any skew.
            covariance[j, i] -= precision * (cross_covariance[j] * cross_covariance[i])


@vector_routine
def low_pass(baseline: Floats, regressor: Floats, predicted: Floats, residual: Floats, alpha: float) -> None:
    """baseline <- baseline + alpha (S x + r) and x <- (1 - alpha) x. The model stands in for an invalid reading."""
    for i in range(len(baseline)):
        baseline[i] += alpha * (residual[i] + predicted[i])
    for j in range(len(regressor)):
        regressor[j] *= 1 - alpha


@vector_routine
def update_estimate(
    estimate: Floats,
    gain: Floats,
    residual: Floats,
    weighted_residual: Floats,
    weighted_error: Floats,
    overlap: Floats,
    gradient: Floats,
) -> None:
    """S <- S + r k'. The same pass forms overlap = S'Wr on the old S, and gradient = S'We on the new, in pu^2 / kvar.

    The caller gives Wr, and We for whatever voltage error e it wants to lower.
    """
    m, with_error = len(gain), dot(residual, weighted_error, len(residual))
    for j in range(m - m % 4, m):
        s0, k0, o0, g0 = estimate[j], gain[j], 0.0, 0.0
        for i in range(len(residual)):
            o0, g0 = o0 + s0[i] * weighted_residual[i], g0 + s0[i] * weighted_error[i]
            s0[i] += k0 * residual[i]
        overlap[j], gradient[j] = o0, g0
    for j in range(m - m % 4 - 4, -1, -4):  # Backward, as the columns that `predict` read last are still in the cache.
        s0, s1, s2, s3 = estimate[j], estimate[j + 1], estimate[j + 2], estimate[j + 3]
        k0, k1, k2, k3 = gain[j], gain[j + 1], gain[j + 2], gain[j + 3]
        o0 = o1 = o2 = o3 = g0 = g1 = g2 = g3 = 0.0
        for i in range(len(residual)):
            a, b, c, d, r, wr, we = s0[i], s1[i], s2[i], s3[i], residual[i], weighted_residual[i], weighted_error[i]
            o0, o1, o2, o3 = o0 + a * wr, o1 + b * wr, o2 + c * wr, o3 + d * wr
            g0, g1, g2, g3 = g0 + a * we, g1 + b * we, g2 + c * we, g3 + d * we
            s0[i], s1[i], s2[i], s3[i] = a + k0 * r, b + k1 * r, c + k2 * r, d + k3 * r
        overlap[j], overlap[j + 1], overlap[j + 2], overlap[j + 3] = o0, o1, o2, o3
        gradient[j], gradient[j + 1], gradient[j + 2], gradient[j + 3] = g0, g1, g2, g3
    for j in range(m):
        gradient[j] += gain[j] * with_error


@vector_routine
def update_gram(gram: Floats, gain: Floats, overlap: Floats, square_pu2: float) -> None:
    """H <- H + y k' + k y' with y = S'Wr + (r'Wr) k / 2, which expands (S + r k')'W(S + r k'). `square_pu2` is r'Wr."""
    half = square_pu2 / 2
    for j in range(len(gain)):
        row, gain_j, y_j = gram[j], gain[j], overlap[j] + half * gain[j]
        for i in range(len(gain)):
            row[i] += y_j * gain[i] + gain_j * (overlap[i] + half * gain[i])


@routine
def forget(
    covariance: Floats, gram: Floats, rating_kvar: Floats, noise_pu2: float, factor: float, added: float, scale: Floats
) -> None:
    """P <- P / factor + added diag(H), for those DERs alone whose variance P_jj is below max(H_jj, R / rating^2).

    Without that bound P would overflow while the DERs rest. `added` is a variance relative to the square of a
    column of S, and `scale` is room for m numbers.
    """
    m = len(scale)
    for j in range(m):
        rating2 = rating_kvar[j] ** 2
        bounded = covariance[j, j] * rating2 < max(gram[j, j] * rating2, noise_pu2)
        scale[j] = 1 / math.sqrt(factor) if bounded else 1.0
    for j in range(m):
        for i in range(m):
            covariance[j, i] *= scale[j] * scale[i]
        covariance[j, j] = max(covariance[j, j] + (added * gram[j, j] if scale[j] > 1 else 0.0), 0.0)
