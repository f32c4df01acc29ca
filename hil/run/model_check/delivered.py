"""Find DERs that report a power other than their setpoint."""

from collections.abc import Iterator

import numpy as np

from hil.common.errors import join_names
from hil.common.signals import ONLINE, Floats, signal
from hil.run.model_check.causes import DEAF
from hil.run.model_check.comparison import Comparison
from hil.run.model_check.filters import delayed, held, lagged, moving_max
from hil.run.model_check.findings import Failure, failure, first_excess, persistent
from hil.run.model_check.model import Model
from hil.run.model_check.timing import Tolerances

_RATING_SHARE, _SETPOINT_SHARE = 0.05, 0.1
_RESTART_S = 10.0


def disobedient_ders(model: Model, comparison: Comparison, limits: Tolerances) -> Iterator[Failure]:
    """Delivered power must lie between what the quickest and the slowest inverter would have given of late."""
    cut_off = np.zeros_like(comparison.stretch.q_delivered_kvar)
    for part, each in comparison.solution.parts:
        cut_off[part] = ~each.live_ders
    # A DER that ignores its limit also lacks the kVA for its setpoint, so the limit is named first.
    yield from _wrong_active_power(model, comparison, cut_off, limits)
    yield from _wrong_reactive_power(model, comparison, cut_off, limits)


def _excess(
    delivered: Floats,
    responses: Floats,
    ratings: Floats,
    cut_off: Floats,
    comparison: Comparison,
    limits: Tolerances,
    share_above: float = _SETPOINT_SHARE,
) -> Floats:
    """Return by how much each delivered power, in kvar or kW, is beyond its allowance."""
    steps = max(limits.delay_steps, comparison.timing.delay_steps) + round(limits.averaging_steps) + 1

    def beyond(given: Floats, possible: Floats) -> Floats:
        nearest = given.clip(possible.min(axis=1), possible.max(axis=1))
        share = np.where(given > nearest, share_above, _SETPOINT_SHARE)
        return np.asarray(np.abs(given - nearest) - share * np.abs(nearest))

    known, window = held(delivered), limits.window_steps
    lags = np.hstack((responses, lagged(responses, limits.averaging_steps)))
    asked = _recent_range(responses[:, :1], 2 * steps + window)
    # A reading that is held over missed ticks spoils the average by as much as the power may have moved meanwhile.
    unseen = lagged(np.isnan(delivered) * np.abs(lags - known[:, None]).max(axis=1), window)
    excess: Floats = np.maximum.reduce(
        [
            beyond(delivered, np.hstack(_recent_range(lags, steps))),
            # Setpoints that swing widely allow anything in one step, but not on average.
            beyond(lagged(known, window), np.hstack(_recent_range(lagged(lags, window), steps))) - unseen,
            # However slow an inverter is, it does not move away from its setpoint.
            beyond(delivered, np.hstack((*asked, delayed(known, window)[:, None]))),
        ]
    )
    excess -= _RATING_SHARE * np.maximum(ratings, 1.0)
    # One that was cut off starts again in its own way.
    excess[moving_max(cut_off, round(_RESTART_S / limits.step_s) + steps) + delayed(cut_off, -steps) > 0] = np.nan
    excess[: max(comparison.stretch.lead - limits.window_steps, 0)] = np.nan
    return excess


def _wrong_active_power(model: Model, comparison: Comparison, cut_off: Floats, limits: Tolerances) -> Iterator[Failure]:
    stretch, ders = comparison.stretch, model.optional.curtailable
    if np.isnan(stretch.p_delivered_kw).all():
        return
    off = cut_off[:, [model.ders.index(der) for der in ders]]
    for at, der in enumerate(ders):
        if (online := signal(ONLINE, der)) in model.inputs:
            off[:, at] += stretch.inputs[:, model.inputs.index(online)] < 1
    # An inverter's own losses may keep it below its limit, but nothing takes it above.
    excess_kw = _excess(stretch.p_delivered_kw, stretch.responses_kw, model.ratings_kw, off, comparison, limits, 0.0)
    if not (flags := persistent(excess_kw, limits)).any():
        return
    began, step, at = first_excess(flags, excess_kw, limits)
    given_kw, due_kw = stretch.p_delivered_kw[step, at], stretch.responses_kw[step, 0, at]
    others = [ders[other] for other in np.flatnonzero(flags.any(axis=0)) if other != at]
    if model.controller_on_rig:
        due, cause = f"{due_kw:.4g} kW are available", "one of the two is wired or scaled wrongly"
    else:
        due = f"its limit and its available power give {due_kw:.4g} kW"
        cause = "it ignores its limit" if given_kw > due_kw else "it is held below its limit"
        cause += ", or one of the three is wired or scaled wrongly"
    message = (
        f"DER {ders[at]} delivers {given_kw:.4g} kW at {stretch.t_s[step]:g} s, where {due}"
        f"{f', and the same goes for {join_names(others)}' if others else ''}: {cause}"
    )
    yield failure("delivered power", join_names([ders[at], *others]), stretch.t_s[began], message)


def _wrong_reactive_power(
    model: Model, comparison: Comparison, cut_off: Floats, limits: Tolerances
) -> Iterator[Failure]:
    stretch = comparison.stretch
    delivered_kvar, setpoints_kvar = stretch.q_delivered_kvar, stretch.responses_kvar[:, 0]
    if np.isnan(delivered_kvar).all():
        return
    excess_kvar = _excess(delivered_kvar, stretch.responses_kvar, model.ratings_kvar, cut_off, comparison, limits)
    if not (flags := persistent(excess_kvar, limits)).any():
        return
    began, step, der = first_excess(flags, excess_kvar, limits)
    given_kvar, setpoint_kvar = delivered_kvar[step, der], setpoints_kvar[step, der]
    strays = [int(at) for at in np.flatnonzero(flags.any(axis=0))]
    # With a controller on the rig, the "setpoint" is the reported power, cut to twice the rating and zero in a trip.
    if not model.controller_on_rig:
        due = f"for a setpoint of {setpoint_kvar:.0f} kvar"
        cause = _disobedience(model, der, strays, delivered_kvar[began:], stretch.responses_kvar[began:])
    elif setpoint_kvar:
        due = f"for a rating of {model.ratings_kvar[der]:.0f} kvar"
        cause = "the unit or scale of its [[delivered]] is wrong, or its rating in the plan is"
    else:
        due, cause = "while it is tripped", "the trip does not reach it"
    others = [model.ders[at] for at in strays if at != der]
    message = (
        f"DER {model.ders[der]} delivers {given_kvar:.0f} kvar {due} at {stretch.t_s[step]:g} s"
        f"{f', and the same goes for {join_names(others)}' if others else ''}: {cause}"
    )
    yield failure("delivered power", join_names([model.ders[der], *others]), stretch.t_s[began], message)


def _disobedience(model: Model, der: int, strays: list[int], delivered_kvar: Floats, responses_kvar: Floats) -> str:
    """Return the first cause that explains a DER's power about as well as any."""
    given_kvar, rating_kvar = delivered_kvar[:, der, None], model.ratings_kvar[der]
    spans_kvar = np.fmax.reduce(delivered_kvar) - np.fmin.reduce(delivered_kvar)
    if (all_still := not (spans_kvar > _RATING_SHARE * model.ratings_kvar).any()) and len(strays) > 1:
        return DEAF
    own_kvar, most_kvar = responses_kvar[:, :, der], np.nanmax(np.abs(given_kvar))
    causes = {
        "it ignores or has dropped its setpoint": 0 * own_kvar,
        "its sign is reversed": -own_kvar,
        **{f"it is crossed with DER {model.ders[at]}": responses_kvar[:, :, at] for at in strays if at != der},
        "it saturates below its rating": own_kvar.clip(-most_kvar, most_kvar),
        "it is stuck, or an operator has set it": 0 * own_kvar + np.nanmean(given_kvar),
    }
    misfit_kvar = {text: np.nanmean(np.abs(given_kvar - each), axis=0).min() for text, each in causes.items()}
    close_kvar = min(misfit_kvar.values()) + 0.01 * rating_kvar
    if close_kvar > 0.3 * np.nanmean(np.abs(given_kvar - own_kvar[:, :1])) + 0.02 * rating_kvar:
        return "it does not follow its setpoint, or one of the two is scaled wrongly"
    return next(text for text, kvar in misfit_kvar.items() if kvar <= close_kvar) + all_still * f"; or {DEAF}"


def _recent_range(values: Floats, steps: int) -> tuple[Floats, Floats]:
    return -moving_max(-values, steps), moving_max(values, steps)
