"""One step of a controller, with its result checked."""

from collections.abc import Sequence

import numpy as np
from numpy.ma import MaskedArray  # NumPy would load it on first use, which would count against the first step.

from control_core import Controller, ControllerError, Observation, Setup
from hil.common.errors import describe_exception, join_names
from hil.common.signals import Floats


def checked_step(controller: Controller, seen: Observation, ders: Sequence[str]) -> Floats:
    """Return a finite setpoint for each DER, or raise `ControllerError` with what the controller did instead."""
    try:
        returned = controller.step(seen)
    except ControllerError:
        raise
    except (Exception, SystemExit) as error:
        raise ControllerError(f"it raised {describe_exception(error)}") from error
    q_kvar = _vector(returned, len(ders), "it returned")
    if np.count_nonzero(finite := np.isfinite(q_kvar)) < len(ders):  # Quicker than `all`.
        raise ControllerError(f"it returned NaN or infinity for DER {join_names(np.array(ders)[~finite])}")
    return q_kvar


def checked_limits(controller: Controller, setup: Setup) -> Floats:
    """Return the limit in kW that goes with the last step, for each DER; infinity where there is none.

    What the controller gives for a DER that cannot be curtailed is not looked at.
    """
    try:
        given = getattr(controller, "p_limit_kw", None)
    except (Exception, SystemExit) as error:
        raise ControllerError(f"its p_limit_kw raised {describe_exception(error)}") from error
    if given is None:
        return np.full(setup.m, np.inf)
    p_kw = np.where(setup.curtailable, _vector(given, setup.m, "its p_limit_kw has"), np.inf)
    if (unknown := np.isnan(p_kw)).any():
        ders = join_names(np.array(setup.ders)[unknown])
        raise ControllerError(f"its p_limit_kw is NaN for DER {ders}; no limit is written as infinity")
    return p_kw


def _vector(given: object, size: int, subject: str) -> Floats:
    try:
        values = np.asarray(given).astype(np.float64, casting="same_kind")
        if isinstance(given, MaskedArray):
            values[given.mask] = np.nan
    except (TypeError, ValueError) as error:
        what = "None" if given is None else f"a {type(given).__name__}"
        raise ControllerError(f"{subject} {what}, which is no array of real numbers") from error
    if values.shape != (size,):
        raise ControllerError(f"{subject} shape {values.shape}, where shape ({size},) is needed")
    return values
