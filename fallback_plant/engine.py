"""One private OpenDSS engine: load a model into it, solve it, give it back."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import ModelError, SolveError
from .files import decode_text
from .script import Model

TICK_TOLERANCE_PU = 1e-7
MAX_ITERATIONS = 200  # IEEE 8500 needs about 30; the engine's default is 15
_RAISE_LIMITS = f"set maxiterations={MAX_ITERATIONS} maxcontroliter={MAX_ITERATIONS}"
# The settings that outlive `clear`. Some can be set only while there is a circuit.
_RESET = (
    "clear",
    "new circuit.blank",
    "set defaultbasefrequency=60 earthmodel=deri numallociterations=2",
    "clear",
)

# The bindings keep every context alive for good, so emptied ones are used again.
_idle_contexts: list[Any] = []


class ControlMode(IntEnum):
    """How the engine treats regulators, capacitor controls and the like; the values are its own."""

    HELD = -1
    INSTANT = 0
    TIMED = 2


def _take_context() -> Any:
    try:
        return _idle_contexts.pop()
    except IndexError:
        from opendssdirect.OpenDSSDirect import OpenDSSDirect

        return OpenDSSDirect(prefer_lists=False).NewContext()


def _give_back(dss: Any) -> None:
    for text in _RESET:
        dss.Text.Command(text)
    _idle_contexts.append(dss)


def each(collection: Any) -> Iterator[Any]:
    """Make each enabled element of an engine collection the active one in turn."""
    more = collection.First()
    while more:
        yield collection
        more = collection.Next()


class Engine:
    """A circuit that is only ever solved as a snapshot.

    The engine's time-series modes would apply the model's shapes, fill its monitors, drain its storage and
    move the clock on every solve. Timed controls need none of that, only a clock that we set ourselves.
    """

    def __init__(self) -> None:
        from opendssdirect import DSSException

        self._dss = dss = _take_context()
        self._release = weakref.finalize(self, _give_back, dss)
        self._release.atexit = False
        self.errors = (DSSException, UnicodeDecodeError)  # the latter when a message holds stray bytes
        self._start_cold = True
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowDOScmd(False)
        dss.Basic.AllowForms(False)

    @property
    def dss(self) -> Any:
        if self._dss is None:
            raise RuntimeError("the plant is closed")
        return self._dss

    def close(self) -> None:
        self._dss = None
        self._release()

    def load(self, model: Model) -> None:
        """Run the model's commands, stopping at the first that the engine refuses."""
        dss = self.dss
        with tempfile.TemporaryDirectory(prefix="feeder-", ignore_cleanup_errors=True) as scratch:
            _copy_data_files(model, Path(scratch))
            dss.Basic.DataPath(scratch)
            for command in model.commands:
                try:
                    if command.text.startswith("solve") and dss.Basic.NumCircuits():
                        dss.Text.Command(_RAISE_LIMITS)
                    dss.Text.Command(command.text)
                except self.errors as error:
                    raise ModelError(f"{command.origin}: {describe(error)}") from error
        if not dss.Basic.NumCircuits():
            raise ModelError(f"{model.path}: defines no circuit; name the file that has `New Circuit`")
        dss.Text.Command(f"{_RAISE_LIMITS} tolerance={TICK_TOLERANCE_PU}")
        dss.Text.Command("makebuslist")

    def start_cold(self) -> None:
        """Begin the next solve from the no-load voltages, in which whatever is cut off is dead."""
        self._start_cold = True

    def solve(self, mode: ControlMode) -> NDArray[np.complex128]:
        """Solve, and return the volts to ground at every node in the order of `AllNodeNames`."""
        dss = self.dss
        dss.dss_lib.Solution_Set_ControlMode(mode)
        try:
            if self._start_cold or not self._converges(dss):
                self._forget_solution(dss)
                if not self._converges(dss):
                    raise SolveError(f"the power flow does not converge in {MAX_ITERATIONS} iterations")
            volts: NDArray[np.float64] = dss.Circuit.AllBusVolts()
        except self.errors as error:
            self._start_cold = True
            raise SolveError(describe(error)) from error
        if not np.isfinite(volts).all():
            raise SolveError("the power flow gives voltages that are not finite")
        self._start_cold = False
        return volts.view(np.complex128)

    def _converges(self, dss: Any) -> bool:
        self._start_cold = True  # until the result has proved sound
        dss.Solution.Solve()
        return bool(dss.dss_lib.Solution_Get_Converged())

    @staticmethod
    def _forget_solution(dss: Any) -> None:
        dss.Text.Command(_RAISE_LIMITS)  # after an error the engine refuses to solve until it gets a command
        dss.Solution.BuildYMatrix(2, True)  # the whole matrix, with fresh voltage and current vectors
        dss.YMatrix.SolutionInitialized(False)

    @contextmanager
    def tolerance(self, tolerance_pu: float) -> Iterator[None]:
        self.dss.Solution.Convergence(tolerance_pu)
        try:
            yield
        finally:
            self.dss.Solution.Convergence(TICK_TOLERANCE_PU)

    def set_clock(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, 3600)
        lib = self.dss.dss_lib
        lib.Solution_Set_Hour(int(hour))
        lib.Solution_Set_Seconds(seconds)


def describe(error: Exception) -> str:
    """An engine error on one line."""
    text = decode_text(error.object) if isinstance(error, UnicodeDecodeError) else str(error)
    return "OpenDSS: " + " ".join(text.split())[:500]


def _copy_data_files(model: Model, folder: Path) -> None:
    for file in model.data_files:
        try:
            if file.binary:
                shutil.copyfile(file.path, folder / file.name)
            else:
                (folder / file.name).write_bytes(decode_text(file.path.read_bytes()).encode())
        except OSError as error:
            raise ModelError(f"{file.path}: cannot be copied to {folder}: {error.strerror}") from error
