"""Find the mishap that best explains an error, by generalised least squares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hil.common.signals import CLOSED, Floats, Mask
from hil.run.model_check.mismatch import Windows, weigh
from hil.run.model_check.model import Model, Solution
from hil.run.model_check.timing import Meter, Tolerances

TAPS_KEY = 'if they are meant to move, write taps = "moving" under [model_check] in the rig file'
DEAF = "the rig does not act on what is sent, or the readings come from another model"
ANOTHER_FEEDER = "the rig runs another feeder or another load"
_MISREPORTED = "does not deliver what it reports; check the signal, sign and unit of its [[delivered]]"

# A cause gives up this share of its score for each figure that is fitted, so that the simpler of two wins.
_FITTED_FIGURE = 0.04
# The weighted squared error that a sound rig leaves in a reading, and the least share of that to reckon with.
_USUALLY_LEFT, LEAST_VARIANCE = 0.25, 0.35
_LIKELY_SIGMAS = 3.0
_PAIRED_DERS, _TRIED_SWITCHES = 10, 4
_TAP_STEPS, _NO_EFFECT_PU = 4.0, 1e-6


@dataclass(frozen=True)
class ShapeFit:
    """How well a shape explains the error.

    Attributes:
        score: The weighted squared error that it takes away: the square of its size in standard deviations.
        amount: How many times the shape is in the error, from window `first` to window `last`.
        size_pu: The most that it moves a reading, at the node with index `node` among those of the windows.
        figures: How many figures were fitted, up to three. Each makes a high score by chance more likely.
    """

    score: float
    amount: float
    first: int
    last: int
    size_pu: float
    node: int
    figures: int


@dataclass(frozen=True)
class Explanation:
    """`nodes` are those that it names. The likeliest also gets the `step` and the `node` at which it shows."""

    fit: ShapeFit
    subject: str
    text: str
    nodes: tuple[str, ...] = ()
    step: int = 0
    node: str = ""


def likely_cause(
    model: Model, solution: Solution, meter: Meter, error_pu: Floats, unreported: Mask, limits: Tolerances
) -> Explanation | None:
    """Return the cause that explains most of an error, if it stands out from what a sound rig shows."""
    if np.isnan(error_pu).all():
        return None
    w = weigh(model, solution, meter, error_pu, unreported, limits)
    causes = (
        *_inputs(model, w),
        *_switches(model, solution, meter, w),
        *_ders(model, w),
        *_channels(model, w),
        *_taps(w, [] if limits.taps_move else [model.devices[at] for at in np.flatnonzero(unreported)]),
        *_whole_rig(model, w),
    )
    cause = max(causes, key=lambda cause: cause.fit.score)
    # The covariance is cautious. What the cause leaves unexplained shows how much like its model this rig is.
    left = (float(w.error_pu.ravel() @ w.weights @ w.error_pu.ravel()) - cause.fit.score) / w.error_pu.size
    fit = replace(cause.fit, score=cause.fit.score / max(left / _USUALLY_LEFT, LEAST_VARIANCE))
    if fit.score < _LIKELY_SIGMAS**2:
        return None
    return replace(cause, fit=fit, step=w.steps[fit.first], node=model.nodes[w.nodes[fit.node]])


def _whole_rig(model: Model, w: Windows) -> Iterator[Explanation]:
    by_currents_pu = (w.by_der * w.q_kvar).sum(axis=0) + (w.by_input * w.inputs)[model.powers].sum(axis=0)
    yield Explanation(_fit(w, by_currents_pu), "the feeder", ANOTHER_FEEDER)
    for first, before_pu in enumerate((model.initial.v_pu[0, w.nodes], *w.model_pu[:-1])):
        shape_pu = (before_pu - w.model_pu) * (np.arange(len(w.steps)) >= first)[:, None]
        yield Explanation(_fit(w, shape_pu, 1.0, figures=bool(first)), "the rig", DEAF)


def _fit(
    w: Windows, shape: Floats, amount: float | None = None, *, any_time: bool = False, figures: int = 0
) -> ShapeFit:
    """Fit the amount unless it is given; and with `any_time`, the first and the last window too.

    `figures` counts those already fitted to make the shape; -1 favours it over one that is just alike.
    """
    count, nodes = shape.shape
    if not any_time:
        row = shape.ravel() @ w.weights
        product, energy = np.array([[row @ w.error_pu.ravel()]]), np.array([[row @ shape.ravel()]])
    else:
        weighted = np.einsum("an,anb->ab", shape, w.weights.reshape(count, nodes, -1))
        sums = np.pad((weighted @ w.error_pu.ravel()).cumsum(), (1, 0))
        squares = np.pad((weighted.reshape(count, count, nodes) * shape).sum(axis=2).cumsum(0).cumsum(1), (1, 0))
        # The row is the first window and the column the last.
        product = np.triu(sums[1:] - sums[:-1, None], 1)
        energy = squares.diagonal()[1:] + squares.diagonal()[:-1, None] - 2 * squares[:-1, 1:]
    amounts = product / np.maximum(energy, 1e-12) if amount is None else np.full_like(product, amount)
    rows, columns = np.indices(product.shape)
    fitted = figures + (amount is None) + (rows > 0) + 1 * (columns < len(product) - 1)
    scores = (2 * amounts * product - amounts**2 * energy) * (1 - _FITTED_FIGURE * fitted)
    best = np.unravel_index(np.where(columns >= rows, scores, -np.inf).argmax(), scores.shape)
    first, last = map(int, best) if any_time else (0, count - 1)
    size_pu = np.abs(amounts[best] * shape[first : last + 1])
    first += int((size_pu.max(axis=1) >= size_pu.max() / 2).argmax())
    node = int(size_pu.max(axis=0).argmax())
    figures = int(np.clip(fitted[best], 0, 3))
    return ShapeFit(float(scores[best]), float(amounts[best]), first, last, float(size_pu.max()), node, figures)


def _inputs(model: Model, w: Windows) -> Iterator[Explanation]:
    for at in np.flatnonzero(~model.discrete):
        name, change_pu = model.inputs[at], (w.inputs[at] - model.base_inputs[at]) * w.by_input[at]
        if np.abs(change_pu).max() > _NO_EFFECT_PU and at in model.limited:
            der = name.partition(":")[2]
            text = f"DER {der} ignores its limit, or the limit or its available power is wired or scaled wrongly"
            if model.controller_on_rig:
                text = f"the active power that DER {der} reports is wired or scaled wrongly"
            for fit in (
                _fit(w, change_pu, -1.0, any_time=True, figures=-1),
                _fit(w, change_pu),
                _fit(w, w.by_input[at], any_time=True, figures=1),
            ):
                yield Explanation(fit, der, text)
        elif np.abs(change_pu).max() > _NO_EFFECT_PU:
            yield Explanation(_fit(w, change_pu, -1.0, figures=-1), name, f"the input {name} is not wired")
            for fit in (_fit(w, change_pu), _fit(w, w.inputs[at] * w.by_input[at], figures=1)):
                yield Explanation(fit, name, f"the input {name} is scaled wrongly, by about {1 + fit.amount:.2g}")


def _switches(model: Model, solution: Solution, meter: Meter, w: Windows) -> Iterator[Explanation]:
    """Each takes solves of its own, so only the first few to operate in the stretch are tried."""
    operated = (solution.inputs != model.base_inputs) & model.discrete
    changed = np.diff(operated, axis=0, append=~operated[-1:]).argmax(axis=0)
    for at in sorted(np.flatnonzero(operated.any(axis=0)), key=lambda at: changed[at])[:_TRIED_SWITCHES]:
        name = model.inputs[at]
        quantity, _, owner = name.partition(":")
        text = f"switch {owner} did not operate" if quantity == CLOSED else f"the input {name} is not wired"
        yield Explanation(
            _fit(w, w.means(meter.smooth(model.unoperated_pu(solution, at))), 1.0, figures=-1), name, text
        )


def _ders(model: Model, w: Windows) -> Iterator[Explanation]:
    scores = []
    for name, pattern, q_kvar in zip(model.ders, w.by_der, w.q_kvar, strict=True):
        scaled, extra = _fit(w, pattern * q_kvar), _fit(w, pattern, any_time=True)
        held_kvar = q_kvar[extra.first : extra.last + 1].mean() + extra.amount
        fits = {
            "ignores or has dropped its setpoint": _fit(w, pattern * q_kvar, -1.0, any_time=True),
            "is reversed": _fit(w, pattern * q_kvar, -2.0),
            f"gives {1 + scaled.amount:.2g} times its setpoint": scaled,
            f"is {extra.amount:+.0f} kvar off its setpoint": replace(extra, figures=3),
            f"holds about {held_kvar:.0f} kvar, as if an operator had set it": _fit(
                w, pattern * (held_kvar - q_kvar), 1.0, any_time=True, figures=1
            ),
        }
        for most_kvar in np.abs(q_kvar).max() * np.array([0.2, 0.4, 0.6]):
            lost_kvar = q_kvar.clip(-most_kvar, most_kvar) - q_kvar
            fits[f"saturates at about {most_kvar:.0f} kvar"] = _fit(w, pattern * lost_kvar, 1.0, figures=1)
        echo = '; if it reports otherwise, its "delivered" is wired to the setpoint'
        for how, fit in fits.items():
            # No setpoint is sent for a controller on the rig, where the model follows the reported power.
            yield Explanation(fit, name, f"DER {name} {_MISREPORTED if model.controller_on_rig else how + echo}")
        scores.append(max(fit.score for fit in fits.values()))
    for a, b in combinations(sorted(np.argsort(scores)[-_PAIRED_DERS:]), 2):
        both = f"{model.ders[a]} and {model.ders[b]}"
        shape_pu = (w.by_der[a] - w.by_der[b]) * (w.q_kvar[b] - w.q_kvar[a])
        yield Explanation(_fit(w, shape_pu, 1.0), both, f"DERs {both} are crossed")


def _taps(w: Windows, names: list[str]) -> list[Explanation]:
    text = f"not where the model holds {{}}; {TAPS_KEY}"
    causes = [
        Explanation(_fit(w, pattern, any_time=True), name, f"{name} or another tap or capacitor is {text.format('it')}")
        for name, pattern in zip(names, w.by_device, strict=False)
    ]
    if causes:
        # Each may step at once and then creep on, from when the likeliest began.
        since = np.arange(len(w.steps))[:, None] - max(causes, key=lambda cause: cause.fit.score).fit.first
        shapes = np.concatenate((w.by_device * (since >= 0), w.by_device * since.clip(0) / len(since)))
        flat = shapes.reshape(len(shapes), -1)
        weighted = flat @ w.weights
        steps = np.linalg.solve(weighted @ flat.T + np.eye(len(flat)) / _TAP_STEPS**2, weighted @ w.error_pu.ravel())
        fit = _fit(w, np.tensordot(steps, shapes, 1), figures=min(len(names), 6))
        causes.append(Explanation(fit, "taps", f"taps or capacitors are {text.format('them')}"))
    return causes


def _channels(model: Model, w: Windows) -> Iterator[Explanation]:
    for a, b in combinations(range(len(w.nodes)), 2):
        shape_pu = np.zeros_like(w.model_pu)
        shape_pu[:, [a, b]] = w.model_pu[:, [b, a]] - w.model_pu[:, [a, b]]
        # Only a swap that brings the two readings nearer to the model is worth weighing.
        if ((w.error_pu - shape_pu) ** 2).sum() < (w.error_pu**2).sum():
            names = model.nodes[w.nodes[a]], model.nodes[w.nodes[b]]
            both = " and ".join(names)
            yield Explanation(_fit(w, shape_pu, 1.0), both, f"the voltage channels of nodes {both} are crossed", names)
