"""Narrow the band, and keep the few limits that bind. The rest of a large feeder then costs one pass over its nodes."""

import math

from control_core._compiled.algebra import TINY, clip, dot
from control_core._compiled.jit import routine, vector_routine
from control_core._learning import state as at
from control_core._learning.estimation import HOLD_TICKS
from control_core._learning.state import Scalars, State
from control_core.band import state as band
from control_core.band.state import HELD, IMMOVABLE, LEAST_REACH_PU, UNHELD, BandState

MARGIN_SIGMAS, MIN_MARGIN_PU, MAX_MARGIN_SHARE = 3.3, 3e-4, 0.25  # The last is of the band's width.
VARIANCE_SAMPLES, OUTLIER_RATIO = 100.0, 16.0
ROUNDING_GAP_SHARE = 0.01  # A larger gap between setpoint and power is a DER on its way, not rounding.


@routine
def choose_limits(s: State, scalars: Scalars, b: BandState, own: Scalars, ticks: int) -> None:
    """Drop the limits that no longer bind, and take up the worst above the band, the worst below, and one in turn."""
    for row in range(own.row_count - 1, -1, -1):
        i = int(b.limits[band.OUTPUT, row])
        if not b.limits[band.MULTIPLIER, row] or s.nodes[at.AGE, i] > HOLD_TICKS:
            _drop(b, own, row, UNHELD)
    _narrow_band(s, scalars, b, own)
    for i in _find_candidates(s, scalars, b, own, ticks):
        if i >= 0 and b.outputs[band.STATUS, i] != HELD:
            _take_up(b, own, i)
    s.health[band.HEALTH.limits_binding], largest_pu = 0, 0.0
    for row in range(own.row_count - 1, -1, -1):
        s.health[band.HEALTH.limits_binding] += b.limits[band.MULTIPLIER, row] > 0
        if not _form_row(s, b, row):
            _drop(b, own, row, IMMOVABLE)
            continue
        i = int(b.limits[band.OUTPUT, row])
        present_pu = s.nodes[at.BASELINE, i] + s.nodes[at.CARRIED, i]
        edge_pu = b.outputs[band.MAX if b.limits[band.SIGN, row] > 0 else band.MIN, i]
        largest_pu = max(largest_pu, b.outputs[band.MARGIN, i], abs(present_pu - edge_pu))
    # Near a limit, a move must be so small that its error stays well within the margin.
    own.allowed_error_pu = largest_pu / MARGIN_SIGMAS if own.row_count else math.inf


@vector_routine
def _narrow_band(s: State, scalars: Scalars, b: BandState, own: Scalars) -> None:
    """margin = MIN_MARGIN_PU + MARGIN_SIGMAS sqrt((1 + h alpha^2) var r + probe^2 + rounding^2), in pu.

    The first term is the variance of a prediction for h ticks ahead, which is how long the DERs take to respond, if
    the loads walk at random as the baseline's gain alpha implies.
    """
    y, x, rounding_pu2 = b.outputs, s.nodes, 0.0
    own.variance_samples = samples = min(own.variance_samples + 1, VARIANCE_SAMPLES)
    for j in range(len(b.q_min_kvar)):
        gap_kvar = min(abs(s.ders[at.SETPOINT, j] - s.ders[at.POWER, j]), ROUNDING_GAP_SHARE * s.ders[at.RATING, j])
        rounding_pu2 += gap_kvar**2 * s.gram[j, j]
    own.rounding_pu2 += (rounding_pu2 - own.rounding_pu2) / samples
    ahead, own_pu2 = 1 + scalars.response_ticks * scalars.alpha**2, own.probe_pu**2 + own.rounding_pu2
    noise_pu2, rate = scalars.noise_pu2, 1 / samples
    for i in range(len(s.v_pu)):
        sample_pu2 = min(x[at.LAST_RESIDUAL, i] ** 2, OUTLIER_RATIO * max(y[band.VARIANCE, i], noise_pu2))
        y[band.VARIANCE, i] += x[at.VALID, i] * (sample_pu2 - y[band.VARIANCE, i]) * rate
        margin_pu = MIN_MARGIN_PU + MARGIN_SIGMAS * math.sqrt(ahead * y[band.VARIANCE, i] + own_pu2)
        width_pu = min(y[band.MAX, i] - y[band.MIN, i], 2 * band.CURRENT_SPAN_PU)
        y[band.MARGIN, i] = margin_pu = min(margin_pu, MAX_MARGIN_SHARE * width_pu)
        expected_pu = x[at.BASELINE, i] + x[at.CARRIED, i] + x[at.PLANNED_EFFECT, i]
        excess_pu = expected_pu - clip(expected_pu, y[band.MIN, i] + margin_pu, y[band.MAX, i] - margin_pu)
        y[band.EXCESS, i] = excess_pu if x[at.AGE, i] <= HOLD_TICKS else 0.0


@routine
def _find_candidates(s: State, scalars: Scalars, b: BandState, own: Scalars, ticks: int) -> tuple[int, int, int]:
    """Return the outputs furthest above and below, and the next in turn; -1 for none. Count those given up."""
    y, n = b.outputs, len(s.v_pu)
    highest = lowest = in_turn = -1
    above_pu = below_pu = 0.0
    given_up, nearest = 0, n
    own.violated = False
    for i in range(n):
        excess_pu, status = y[band.EXCESS, i], y[band.STATUS, i]
        if not excess_pu:
            y[band.STATUS, i] = HELD if status == HELD else UNHELD
            continue
        own.violated = True
        if abs(excess_pu) > y[band.MARGIN, i] and (status == IMMOVABLE or own.exhausted):
            given_up += 1
            y[band.GIVEN_UP_S, i] += scalars.period_s * ticks
        if status == UNHELD and excess_pu > above_pu:
            highest, above_pu = i, excess_pu
        if status == UNHELD and excess_pu < below_pu:
            lowest, below_pu = i, excess_pu
        ahead = i - own.next_output + n * (i < own.next_output)
        if status != HELD and ahead < nearest:
            in_turn, nearest = i, ahead
    own.next_output = in_turn + 1
    s.health[band.HEALTH.limits_given_up] = given_up
    return highest, lowest, in_turn


@routine
def _take_up(b: BandState, own: Scalars, i: int) -> None:
    """If there is no room, the least exceeded limit makes way for a worse one, unless its firm bound is in force."""
    if own.row_count == len(b.rows):
        weakest, least_pu = -1, abs(b.outputs[band.EXCESS, i])
        for row in range(own.row_count):
            excess_pu = abs(b.outputs[band.EXCESS, int(b.limits[band.OUTPUT, row])])
            if b.limits[band.MULTIPLIER, row] <= own.max_multiplier and excess_pu < least_pu:
                weakest, least_pu = row, excess_pu
        if weakest < 0:
            return
        _drop(b, own, weakest, UNHELD)
    row = own.row_count
    b.limits[band.OUTPUT, row], b.limits[band.SIGN, row] = i, math.copysign(1.0, b.outputs[band.EXCESS, i])
    b.limits[band.MULTIPLIER, row], b.outputs[band.STATUS, i] = 0.0, HELD
    own.row_count += 1


@routine
def _drop(b: BandState, own: Scalars, row: int, status: int) -> None:
    b.outputs[band.STATUS, int(b.limits[band.OUTPUT, row])] = status
    own.row_count = last = own.row_count - 1
    for field in range(len(b.limits)):
        b.limits[field, row] = b.limits[field, last]
    for j in range(b.rows.shape[1]):
        b.rows[row, j] = b.rows[last, j]


@vector_routine
def _form_row(s: State, b: BandState, row: int) -> bool:
    """Form a row of A and its bounds. Return whether the DERs can move its output enough to be worth their power.

    The output without control is v0 = baseline + S (uncontrolled - smoothed q). The wanted bound is the narrowed band.
    The firm bound also lets it go half way from v0 to the band's edge, but no further out than v0.
    """
    d, a = s.ders, b.rows[row]
    i, sign = int(b.limits[band.OUTPUT, row]), b.limits[band.SIGN, row]
    room_pu = sign * (b.outputs[band.MAX if sign > 0 else band.MIN, i] - s.nodes[at.BASELINE, i])
    apart_pu = unknown_pu = 0.0
    for j in range(len(a)):
        a[j] = sign * s.estimate[j, i]
        room_pu -= a[j] * (b.inputs[band.UNCONTROLLED, j] - d[at.POWER, j] + d[at.REGRESSOR, j])
        # An effect that is within its own standard error is no reason to spend.
        apart_pu += d[at.RATING, j] * math.sqrt(max(a[j] ** 2 - 2 * s.covariance[j, j], 0.0))
        # Active power is not probed until it is needed, so its effect may yet be anything that P allows.
        unknown_pu += d[at.RATING, j] * math.sqrt(s.covariance[j, j]) * (j >= len(b.q_min_kvar))
    wanted_pu = room_pu - b.outputs[band.MARGIN, i]
    b.limits[band.WANTED_BOUND, row] = wanted_pu
    b.limits[band.FIRM_BOUND, row] = firm_pu = max(wanted_pu, room_pu / 2, 0.0)
    b.limits[band.MARGIN_PER_PRICE, row] = (min(room_pu, firm_pu) - wanted_pu) / b.scalars[0].max_multiplier
    reach_pu = max(apart_pu, abs(dot(a, d[at.RATING], len(a))), unknown_pu, TINY)
    return bool(reach_pu > LEAST_REACH_PU or (room_pu < 0 and reach_pu > -wanted_pu))
