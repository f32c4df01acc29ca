"""Dense algebra on m x m problems, in place. The units are the caller's."""

import math

from control_core._compiled.jit import routine, shared_routine, vector_routine
from control_core.interface import Floats

TINY = 1e-100  # Keeps a divisor off zero. Its square is still a normal number.
MIN_PIVOT = 1e-12  # Relative to the diagonal entry.


@vector_routine
def clip(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@routine
def is_box(low: Floats, high: Floats) -> bool:
    """Whether all bounds are finite and in order."""
    ordered = True
    for j in range(len(low)):
        ordered &= -math.inf < low[j] <= high[j] < math.inf
    return ordered


@vector_routine
def dot(a: Floats, b: Floats, size: int) -> float:
    """a'b over the first `size` entries."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@vector_routine
def trace(matrix: Floats) -> float:
    total = 0.0
    for j in range(len(matrix)):
        total += matrix[j, j]
    return total


@shared_routine
def quadratic(matrix: Floats, x: Floats) -> float:
    """x'Ax, from the lower triangle of a symmetric A."""
    total = 0.0
    for j in range(len(x)):
        total += x[j] * (2 * dot(matrix[j], x, j) + matrix[j, j] * x[j])
    return total


@shared_routine
def multiply(matrix: Floats, x: Floats, product: Floats) -> None:
    """product = Ax, from the lower triangle of a symmetric A."""
    for j in range(len(x)):
        row, x_j = matrix[j], x[j]
        total = row[j] * x_j
        for i in range(j):
            total += row[i] * x[i]
            product[i] += row[i] * x_j
        product[j] = total


@routine
def cholesky(a: Floats, shift: float, lower: Floats, repair: bool) -> bool:
    """Factor A + shift I = LL' into the lower triangle of `lower`, which may be `a` itself."""
    return factor_columns(a, shift, lower, repair, 0, len(a))


@shared_routine
def factor_columns(a: Floats, shift: float, lower: Floats, repair: bool, first: int, stop: int) -> bool:
    """Find these columns of the Cholesky factor, given those before. Column j takes j (m - j) products.

    L_jj = sqrt(A_jj + shift - sum_k L_jk^2) and L_ij = (A_ij - sum_k L_ik L_jk) / L_jj, with k < j < i.
    Return False at the first pivot that is not positive. With `repair`, which is for a matrix that is known to be
    positive definite, a pivot that rounding has made too small is raised instead.
    """
    for j in range(first, stop):
        row, diagonal = lower[j], a[j, j] + shift
        pivot = diagonal - dot(row, row, j)
        if repair:
            pivot = max(pivot, MIN_PIVOT * diagonal, TINY)
        elif not pivot > 0:
            return False
        row[j] = math.sqrt(pivot)
        inverse, rest = 1 / row[j], j + 1 + (len(a) - j - 1) % 4
        for i in range(j + 1, rest):
            lower[i, j] = (a[i, j] - dot(lower[i], row, j)) * inverse
        for i in range(rest, len(a), 4):  # Four rows at once, as one short sum at a time leaves the processor idle.
            r0, r1, r2, r3 = lower[i], lower[i + 1], lower[i + 2], lower[i + 3]
            t0 = t1 = t2 = t3 = 0.0
            for k in range(j):
                t0 += r0[k] * row[k]
                t1 += r1[k] * row[k]
                t2 += r2[k] * row[k]
                t3 += r3[k] * row[k]
            r0[j], r1[j] = (a[i, j] - t0) * inverse, (a[i + 1, j] - t1) * inverse
            r2[j], r3[j] = (a[i + 2, j] - t2) * inverse, (a[i + 3, j] - t3) * inverse
    return True


@shared_routine
def solve_upper(lower: Floats, x: Floats) -> None:
    """x <- inverse(L') x, by back substitution."""
    for j in range(len(x) - 1, -1, -1):
        x[j] = solved = x[j] / lower[j, j]
        for i in range(j):
            x[i] -= lower[j, i] * solved


@vector_routine
def solve(lower: Floats, x: Floats) -> None:
    """x <- inverse(LL') x, by forward and back substitution."""
    for j in range(len(x)):
        x[j] = (x[j] - dot(lower[j], x, j)) / lower[j, j]
    solve_upper(lower, x)
