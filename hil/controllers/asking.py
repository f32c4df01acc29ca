"""One step of a controller that may do anything."""

import traceback
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from control_core import Controller, ControllerError, Observation
from hil.errors import some
from hil.signals import Floats


def ask(controller: Controller, seen: Observation, ders: Sequence[str]) -> Floats:
    """Return a finite setpoint for each DER, or raise `ControllerError` with what the controller did instead."""
    try:
        returned = controller.step(seen)
    except ControllerError:
        raise
    except (Exception, SystemExit) as error:
        raise ControllerError(f"it raised {described(error)}") from error
    try:
        q_kvar = np.array(returned, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ControllerError(f"it returned a {type(returned).__name__} that is no array of numbers") from error
    if q_kvar.shape != (len(ders),):
        what = "None" if returned is None else f"shape {q_kvar.shape}"
        raise ControllerError(f"it returned {what}, where shape ({len(ders)},) is needed")
    if not (finite := np.isfinite(q_kvar)).all():
        raise ControllerError(f"it returned NaN or infinity for DER {some(np.array(ders)[~finite])}")
    return q_kvar


def described(error: BaseException) -> str:
    """Tell an exception in one line, with the last place in the file that we called."""
    ours = Path(__file__).parents[1]
    theirs = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if ours not in Path(frame.filename).parents and "importlib" not in frame.filename
    ]
    lines = [frame.lineno for frame in theirs if frame.filename == theirs[0].filename]
    place = f" ({Path(theirs[0].filename).name}, line {lines[-1]})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
