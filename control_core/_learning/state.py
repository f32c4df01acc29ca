"""What a learning controller remembers, in arrays that are made once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from control_core._compiled import projected_newton
from control_core._compiled.jit import aligned_rows
from control_core._inputs import Inputs, max_move_kvar
from control_core.interface import Floats, Setup

MIN_NOISE_PU2 = 1e-10  # A noise-free plant still has a solver's tolerance.
NEVER = 1e18  # The age of a reading that has yet to come.

SLOWEST_METER_S = 1.5  # Meters may average, hold a value or come late by this much.

# The responses that DERs and meters may have together: so many ticks of delay, then a lag that leaves this share of a
# step each tick. After these come the moving averages, from row AVERAGES, of 1 to DELAYS ticks.
DELAYS = 17
LAGS = (0.0, 0.4, 0.65, 0.8, 0.89, 0.94, 0.965, 0.98)
AVERAGES = len(LAGS) * DELAYS
# The delay and the mean lag of each, in ticks. An average is as late as half its length, shared between the two.
_RESPONSE_TICKS = np.array(
    [*((delay, lag / (1 - lag)) for lag in LAGS for delay in range(DELAYS)), *((k / 4, k / 4) for k in range(DELAYS))]
)

WARM_VARIANCE = 1e-3  # Another day's loads may have changed S by 3 %.

RANGING, HOLDING, TIMING, REGULATING = range(4)

# The type of a record of `SCALARS`, whose fields compiled code reads as attributes.
Scalars = Any
SCALARS = np.dtype(
    [
        ("period_s", float),  # Of the ticks on which the controller acts.
        ("stride", np.int64),  # It acts on every so many of the caller's ticks.
        ("max_probe_kvar", float),
        ("q_cost_pu2", float),
        ("t_s", float),
        ("phase", np.int64),
        ("phase_ticks", np.int64),
        # Initial identification
        ("level_kvar", float),  # What every DER is asked for.
        ("direction", float),  # 1 to inject, -1 to absorb.
        ("first_worst_pu", float),
        ("ripple_pu", float),  # Mean of the largest change of any reading from tick to tick.
        ("paused_ticks", np.int64),  # For how long the level has waited for a slow meter to show it.
        ("may_be_slow", np.int64),
        ("frames_repeat", np.int64),  # Whether a whole frame has repeated while the power changed.
        ("new_frames", np.int64),  # While the level is held.
        # DER response
        ("no_q_feedback", np.int64),  # Whether some DER reports no power.
        ("response", np.int64),  # Row of `responses` in use: lag * DELAYS + delay.
        ("meter_response", np.int64),  # The last that was in use while every DER reported.
        ("mean_deviation_pu", float),  # The weighted mean of v less its baseline.
        ("fit_energy", float),  # Fading sum of its square.
        ("fit_samples", float),
        ("shortfall", float),  # Fading sums of |u - q| and of |change of q|, in tolerances.
        ("travel", float),
        ("response_ticks", float),  # About how long the DERs take to follow a setpoint.
        # Estimation
        ("noise_pu2", float),  # R.
        ("noise_samples", float),
        ("normalised_innovation", float),  # Running mean of r'Wr / (R + x'Px).
        ("repeat_s", float),  # For how long the frame has repeated.
        ("gradient_noise_pu4", float),  # Mean of (r'We)^2.
        ("alpha", float),  # The gain with which the baseline follows the readings.
        ("error_pu2", float),  # e'We.
        ("mean_error_pu", float),  # 1'We.
        # Optimisation and probing
        ("move_bound_kvar", float),  # Bound on move and probe. It grows from a size that proved harmless.
        ("reduction_pu2", float),  # Estimate of the reduction in error that the setpoints achieve.
        ("probe_level", float),  # 1 probes at full size, 0 just enough to keep up.
        ("full_probe_ticks", float),
        ("extended_ticks", float),  # For how much longer the full probe may last if the estimate stays poor.
        ("dwell_ticks", np.int64),  # Until the next probe.
        ("shape_in_use", np.int64),  # Which of the two shapes of the probe. The other is being formed.
        ("factored_columns", np.int64),  # Of the other.
        ("planned_peak_pu", float),  # The planned move's effect at the worst node.
    ],
    align=True,
)


class Health(NamedTuple):
    """Positions in `State.health`."""

    residual_pu: int = 0
    excitation: int = 1
    covariance: int = 2
    nodes_left_out: int = 3
    ders_held_back: int = 4


HEALTH = Health()

# Rows of `State.nodes`, in pu.
NODE_ROWS = 14
(
    TARGET,
    WEIGHT,
    BASELINE,  # v smoothed.
    LAST_V,
    AGE,  # Ticks since the last usable reading.
    CHANGE_SINCE_FROZEN,  # Sum of the squared changes that S has predicted since the reading last changed, pu^2.
    LAST_RESIDUAL,
    CARRIED,  # What S x will be in the next tick if no DER moves.
    PREDICTED,  # S x.
    PLANNED_EFFECT,  # S times the planned move.
    VALID,  # 1 if the node has a residual in this tick, else 0.
    RESIDUAL,
    WEIGHTED_RESIDUAL,
    WEIGHTED_ERROR,
) = range(NODE_ROWS)

# Rows of `State.ders`: what is kept between ticks or handed from one stage to another. In kvar unless they say.
DER_ROWS = 26
(
    RATING,
    MAX_MOVE,  # In one tick, by the ramp limit.
    SETPOINT,  # u.
    NOMINAL,  # c: the setpoint without the probe.
    PROBE,
    PLANNED_MOVE,  # A move that the controller has in mind. The next pass over S finds its effect on the way.
    POWER,  # q.
    REGRESSOR,  # x.
    REPORT_AGE,  # Ticks since the DER last reported its power.
    GAP_ENERGY,  # Fading sums for the regression of a DER's change of power on its shortfall u - q, kvar^2.
    GAP_CROSS,
    CHANGE_ENERGY,
    LEAD,  # A ratio: the setpoint overshoots by this times the shortfall, to hurry a slow inverter.
    STALL_TICKS,  # For how long the DER has not followed its setpoint.
    STALL_POWER,  # Its power when that began.
    OBSERVED_MIN,  # What a DER was seen not to go under or over, or else infinity.
    OBSERVED_MAX,
    MEAN_SENSITIVITY,  # 1'WS, pu / kvar.
    PEAK_NODE,  # The position of the node at which its column of S is largest.
    BIAS,  # Fading sum of the corrections to the gradient, pu^2 / kvar.
    BIAS_SPREAD,  # What its square would be if they were independent.
    LOW,  # The limits, narrowed by the observed ones and by the safe range.
    HIGH,
    BASE_GRADIENT,  # S'We, pu^2 / kvar.
    GRADIENT,  # Of half the objective at c, pu^2 / kvar.
    FREE,  # 0 if the gradient presses the DER on a limit, else 1.
) = range(DER_ROWS)

# The first index of `State.work`, and of `State.matrices`.
STAGES, WORK_ROWS = 5, max(4, projected_newton.WORK_ROWS)  # No other stage has more than four rows.
DER_RESPONSE, ESTIMATION, OPTIMISATION, NEWTON, PROBING = range(STAGES)
HESSIAN, NEWTON_FACTOR, PROBE_FACTORS = range(3)  # There are two of the last, one for each shape.

# Rows of `State.fits`: each response's prediction y of `mean_deviation_pu`, up to a common factor, and the fading
# sums of y times that deviation and of y^2.
MODELLED, CROSS, ENERGY = range(3)


class State(NamedTuple):
    """Every array that a step touches. Vectors are stacked, as each array adds to the cost of a call."""

    v_pu: Floats
    q_delivered_kvar: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    draws: Floats  # Uniform on [0, 1), m + 1 a tick.
    scalars: NDArray[np.void]  # One record.
    nodes: Floats  # Padded like `estimate`.
    ders: Floats
    work: Floats  # Vectors over the DERs that last only while one stage runs. Each stage names its own rows.
    estimate: Floats  # S transposed, so that the long loops run along memory. Rows are padded with zeros.
    gram: Floats  # H.
    covariance: Floats  # P.
    matrices: Floats  # Likewise, matrices of m x m.
    shapes: Floats  # Vectors that go with each factor of the probe. `adaptive.probing` names the rows.
    history: Floats  # The last inputs of the response models, kvar, newest first, (DELAYS, m).
    responses: Floats  # What q would be under each response.
    fits: Floats  # How well each response explains the mean voltage.
    health: Floats


def cold_state(setup: Setup, inputs: Inputs, weights: Floats) -> State:
    """The state of a controller that knows nothing."""
    n, m = setup.n, setup.m
    s = State(
        inputs.v_pu,
        inputs.q_delivered_kvar,
        inputs.q_min_kvar,
        inputs.q_max_kvar,
        draws=np.zeros(m + 1),
        scalars=np.zeros(1, (np.record, SCALARS)),
        nodes=aligned_rows(np.zeros((NODE_ROWS, n))),
        ders=np.zeros((DER_ROWS, m)),
        work=np.zeros((STAGES, WORK_ROWS, m)),
        estimate=aligned_rows(np.zeros((m, n))),
        gram=np.zeros((m, m)),
        covariance=np.zeros((m, m)),
        matrices=np.zeros((PROBE_FACTORS + 2, m, m)),
        shapes=np.zeros((2, 3, m)),
        history=np.zeros((DELAYS, m)),
        responses=np.zeros((len(_RESPONSE_TICKS), m)),
        fits=np.zeros((3, len(_RESPONSE_TICKS))),
        health=np.zeros(len(HEALTH)),
    )
    s.nodes[TARGET, :n] = s.nodes[BASELINE, :n] = setup.v_target_pu
    s.nodes[WEIGHT, :n] = weights / weights.sum()
    s.nodes[AGE] = s.ders[REPORT_AGE] = NEVER
    s.ders[RATING] = np.maximum(setup.q_max_kvar, -setup.q_min_kvar)
    s.ders[MAX_MOVE] = max_move_kvar(setup)
    s.ders[OBSERVED_MIN], s.ders[OBSERVED_MAX] = -np.inf, np.inf
    scalars = s.scalars[0]
    scalars["period_s"], scalars["t_s"], scalars["move_bound_kvar"] = setup.period_s, np.nan, np.inf
    scalars["noise_pu2"], scalars["alpha"], scalars["normalised_innovation"] = MIN_NOISE_PU2, 0.5, 1.0
    scalars["stride"], scalars["response_ticks"], scalars["no_q_feedback"] = 1, 1, True
    return s


def warm_up(s: State, learnt: dict[str, Floats]) -> None:
    """Skip the start, and go on from what an earlier run learnt, unless that run never got past its own.

    P <- P + WARM_VARIANCE diag(H).
    """
    n, scalars = len(s.v_pu), s.scalars[0]
    estimate, weights = learnt["sensitivities_pu_per_kvar"], s.nodes[WEIGHT, :n]
    if not estimate.any():
        return
    s.estimate[:, :n] = estimate.T
    s.gram[:] = estimate.T @ (weights[:, None] * estimate)
    s.ders[MEAN_SENSITIVITY] = weights @ estimate
    covariance = learnt["covariance_pu2_per_kvar2"]
    s.covariance[:] = (covariance + covariance.T) / 2 + WARM_VARIANCE * np.diag(s.gram.diagonal())
    s.nodes[AGE, :n] = np.where(estimate.any(axis=1), NEVER / 2, NEVER)
    scalars["phase"], scalars["noise_samples"] = REGULATING, 2
    scalars["noise_pu2"] = max(learnt["noise_pu"] ** 2, MIN_NOISE_PU2)
    for name, key in (("response", "delay_and_lag_s"), ("meter_response", "meter_delay_and_lag_s")):
        scalars[name] = np.abs(_RESPONSE_TICKS - learnt[key] / scalars["period_s"]).sum(axis=1).argmin()


def responses_s(s: State) -> dict[str, Floats]:
    """The readings' delay and mean lag in seconds: behind the setpoints, or else behind the reported powers."""
    scalars = s.scalars[0]
    rows = {
        "delay_and_lag_s": scalars["response"] * scalars["no_q_feedback"],
        "meter_delay_and_lag_s": scalars["meter_response"],
    }
    return {key: _RESPONSE_TICKS[row] * scalars["period_s"] for key, row in rows.items()}
