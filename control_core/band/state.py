"""What the band controller remembers beside the estimator's state, in arrays that are made once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from control_core._compiled.projected_newton import WORK_ROWS
from control_core._inputs import Inputs, max_move_kvar, node_weights
from control_core._learning import state as learning
from control_core.interface import Floats, Setup

# A line at its rating counts as 1 pu, and one with no current as this much less. That is about what such a current
# takes off a voltage, so one covariance suits both.
CURRENT_SPAN_PU = 0.05
# A kW of curtailment costs as much as the last kvar of a DER that gave this many times its rating.
CURTAILMENT_PRICE = 30.0
LEAST_REACH_PU = 0.004  # A node that all the DERs together move by less than this is given up.
WORTHWHILE_PU = 0.012  # The DERs' whole rating is spent on one node only if that moves it by this much.
MODEL_ERROR = 0.1  # However well S is learnt, a feeder is linear only to about this share.
SPARE_ROWS, MAX_ROWS = 16, 48  # Limits in hand: this many more than there are inputs, and at most.

SCALARS = np.dtype(
    [
        ("awake", np.int64),  # Whether a reading has left the band yet.
        ("equal_shares", np.int64),
        ("curtailment_price_kw", float),
        ("max_multiplier", float),
        ("row_count", np.int64),
        ("next_output", np.int64),  # Where the search for a limit to examine goes on.
        ("variance_samples", float),
        ("rounding_pu2", float),  # Mean square effect of the gaps between setpoints and powers.
        ("probe_pu", float),  # Root mean square effect of the probe.
        ("allowed_error_pu", float),  # In the effect of the next move.
        ("violated", np.int64),  # Whether an output is expected beyond its narrowed band.
        ("exhausted", np.int64),  # Whether a limit costs more than it is worth, or cannot be met at all.
    ],
    align=True,
)


class Health(NamedTuple):
    """Positions in `health`, after those of the estimator."""

    limits_binding: int = len(learning.HEALTH)
    limits_given_up: int = len(learning.HEALTH) + 1


HEALTH = Health()

# Rows of `BandState.outputs`, in pu.
OUTPUT_ROWS = 8
(
    MIN,
    MAX,
    VARIANCE,  # Of the residual, pu^2.
    MARGIN,
    EXCESS,  # Beyond the narrowed band at the optimum: positive above it, negative below, and else zero.
    STATUS,
    GIVEN_UP_S,  # For how long it has been given up while outside the band.
    MAX_A,  # Of a line.
) = range(OUTPUT_ROWS)
UNHELD, HELD, IMMOVABLE = range(3)

# Rows of `BandState.inputs`, in kvar or kW.
INPUT_ROWS = 13
(
    UNCONTROLLED,  # The input without control: zero kvar, or the available power.
    ORIGIN,  # Active power counts from what was available at the first step, so that every input starts at zero.
    LOW,  # Bounds on z.
    HIGH,
    OPTIMUM,  # z.
    SLOPE,  # How much z falls as its price rises; zero on a bound.
    SLACK,  # How far the price must change to take z off its bound.
    PRICE,  # A'lambda.
    PRICE_CHANGE,
    DEAD_ZONE,  # A price smaller than this may be only the error of S.
    MOVE,
    PROBED,  # 1 if the input is probed, else 0.
    WAS_UNCONTROLLED,  # UNCONTROLLED of the tick before.
) = range(INPUT_ROWS)

# Rows of `BandState.ders`.
DER_ROWS = 6
(
    ACTIVE_INPUT,  # The position of the DER's active power among the inputs, or -1.
    KVA,
    RATED_MIN_KVAR,
    RATED_MAX_KVAR,
    AVAILABLE_KW,
    P_LIMIT_KW,
) = range(DER_ROWS)

# Rows of `BandState.limits`, which has a column for each row of A. The bounds are on A z, in pu.
LIMIT_ROWS = 12
(
    OUTPUT,
    SIGN,
    MULTIPLIER,
    WANTED_BOUND,  # The narrowed band.
    MARGIN_PER_PRICE,  # The wanted bound gives up its margin in proportion to the multiplier.
    FIRM_BOUND,  # No worse than without control.
    BOUND,  # Whichever is in force.
    COMPLIANCE,  # Its slope against the multiplier.
    GRADIENT,
    STEP,
    STEP_MIN,
    STEP_MAX,
) = range(LIMIT_ROWS)


class BandState(NamedTuple):
    v_pu: Floats
    q_delivered_kvar: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    p_available_kw: Floats
    p_delivered_kw: Floats
    i_a: Floats
    scalars: NDArray[np.void]  # One record.
    outputs: Floats
    inputs: Floats
    ders: Floats
    limits: Floats
    rows: Floats  # A.
    matrices: Floats  # The Hessian of the dual problem, and its factor.
    newton: Floats


def cold_states(
    setup: Setup, seen: Inputs, min_pu: Floats, max_pu: Floats, *, equal_shares: bool
) -> tuple[learning.State, BandState]:
    """The states of a controller that knows nothing. With equal shares, all active power is one input."""
    n, m, lines = setup.n, setup.m, len(seen.i_a)
    curtailable = np.flatnonzero(setup.curtailable)
    p_max_kw = np.empty(0) if setup.p_max_kw is None else setup.p_max_kw[curtailable]
    p_inputs = np.zeros(len(curtailable), dtype=int) if equal_shares else np.arange(len(curtailable))
    ratings_kw = np.bincount(p_inputs, p_max_kw)
    wide = Setup(
        np.ones(n + lines),
        np.concatenate((setup.q_min_kvar, -ratings_kw)),
        np.concatenate((setup.q_max_kvar, ratings_kw)),
        setup.period_s,
    )
    s = learning.cold_state(wide, Inputs(wide), np.ones(wide.n))._replace(health=np.zeros(HEALTH[-1] + 1))
    s.scalars["max_probe_kvar"] = np.inf
    s.ders[learning.MAX_MOVE, :m] = max_move_kvar(setup)

    most = min(wide.n, wide.m + SPARE_ROWS, MAX_ROWS)
    b = BandState(
        seen.v_pu,
        seen.q_delivered_kvar,
        seen.q_min_kvar,
        seen.q_max_kvar,
        seen.p_available_kw,
        seen.p_delivered_kw,
        seen.i_a,
        scalars=np.zeros(1, (np.record, SCALARS)),
        outputs=np.zeros((OUTPUT_ROWS, wide.n)),
        inputs=np.zeros((INPUT_ROWS, wide.m)),
        ders=np.zeros((DER_ROWS, m)),
        limits=np.zeros((LIMIT_ROWS, most)),
        rows=np.zeros((most, wide.m)),
        matrices=np.zeros((2, most, most)),
        newton=np.zeros((WORK_ROWS, most)),
    )
    judged = node_weights(setup) > 0
    b.outputs[MIN], b.outputs[MAX] = -np.inf, 1.0
    b.outputs[MIN, :n], b.outputs[MAX, :n] = np.where(judged, min_pu, -np.inf), np.where(judged, max_pu, np.inf)
    b.outputs[MAX_A, n:] = () if setup.max_a is None else setup.max_a
    b.ders[ACTIVE_INPUT], b.ders[P_LIMIT_KW] = -1, np.inf
    b.ders[ACTIVE_INPUT, curtailable], b.ders[AVAILABLE_KW, curtailable] = m + p_inputs, p_max_kw
    b.ders[KVA] = np.inf if setup.kva is None else np.nan_to_num(setup.kva, nan=np.inf)
    b.ders[RATED_MIN_KVAR], b.ders[RATED_MAX_KVAR] = setup.q_min_kvar, setup.q_max_kvar
    ratings_kvar = s.ders[learning.RATING, :m]
    price_kw = CURTAILMENT_PRICE * np.concatenate((ratings_kvar, p_max_kw)).max()
    b.scalars["equal_shares"], b.scalars["curtailment_price_kw"] = equal_shares, price_kw
    # At this multiplier, inputs that together move a node by the divisor are all at their ratings.
    b.scalars["max_multiplier"] = (
        ratings_kvar @ ratings_kvar / WORTHWHILE_PU + price_kw * ratings_kw.sum() / LEAST_REACH_PU
    )
    return s, b
