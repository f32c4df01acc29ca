"""One private OpenDSS engine: load a model into it, solve it, and release it."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .commands import Command, Model
from .errors import ModelError, SolveError
from .files import decode_text
from .syntax import parameters

TICK_TOLERANCE_PU = 1e-7
MAX_ITERATIONS = 1000  # IEEE 8500 needs about 30, IEEE 9500 over 100; the engine's default is 15
_RAISE_LIMITS = f"set maxiterations={MAX_ITERATIONS} maxcontroliter=200"
_LOOSE_TOLERANCES_PU = (1e-5, 1e-4)  # the last is the engine's default
_ALGORITHMS = ("normal", "newton")  # by the engine's numbers
_DUPLICATE_ERROR, _HUNTING_ERROR = 266, 485
_METERS = ("monitor.", "energymeter.", "sensor.")
# The settings that outlive `clear`. Some can be set only while there is a circuit.
_RESET = "set defaultbasefrequency=60 earthmodel=deri numallociterations=2"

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
        from .bindings import OpenDSSDirect

        return OpenDSSDirect(prefer_lists=False).NewContext()


def _release_context(dss: Any) -> None:
    blank = () if dss.Basic.NumCircuits() else ("clear", "new circuit.blank")
    for text in (*blank, _RESET, "clear"):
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

    `notes` gathers sentences for the user about what the model needed, and the state that it left.
    `leftovers` has the latter alone, which may be why a model cannot be used.
    """

    def __init__(self) -> None:
        from .bindings import DSSException

        self._dss = dss = _take_context()
        self._release = weakref.finalize(self, _release_context, dss)
        self._release.atexit = False
        self.errors = (DSSException, UnicodeDecodeError)  # the latter when a message holds stray bytes
        self.notes: list[str] = []
        self.leftovers: list[str] = []
        self._start_cold, self._solved = True, False
        self._finest_pu = 0.0  # the tolerance that the model cannot be solved beyond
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
        from .bindings import allow_accents_in_names

        if not all(command.text.isascii() for command in model.commands):
            allow_accents_in_names()
        dss = self.dss
        self.notes += model.notes
        with tempfile.TemporaryDirectory(prefix="feeder-", ignore_cleanup_errors=True) as scratch:
            _copy_data_files(model, Path(scratch))
            dss.Basic.DataPath(os.fsencode(scratch))
            refused = []
            for at, command in enumerate(model.commands):
                try:
                    self._run(command, model)
                except ModelError as error:
                    element = _edited(model.commands[: at + 1])
                    if not (element.startswith(_METERS) and dss.Basic.NumCircuits() and _only_meters(element, model)):
                        raise
                    refused.append(str(error).removeprefix(f"{command.file.parent}{os.sep}"))
                    if dss.Circuit.SetActiveElement(element) >= 0:
                        dss.CktElement.Enabled(False)
        if refused:
            more = f" ({len(refused) - 1} more like it)" if refused[1:] else ""
            self.notes.append(f"a monitor or meter with an error is left out: {refused[0]}{more}")
        if not dss.Basic.NumCircuits():
            raise ModelError(f"{model.path}: defines no circuit; name the file that has `New Circuit`")
        dss.Text.Command(f"{_RAISE_LIMITS} tolerance={TICK_TOLERANCE_PU}")
        dss.Text.Command("makebuslist")
        self.leftovers = list(_leftovers(dss))
        self.notes += self.leftovers

    def _run(self, command: Command, model: Model) -> None:
        dss = self.dss
        try:
            if command.text.startswith("solve") and dss.Basic.NumCircuits():
                dss.Text.Command(_RAISE_LIMITS)
            dss.Text.Command(command.text)
        except self.errors as error:
            if error.args[0] == _DUPLICATE_ERROR and (cause := _duplicate(command, model)):
                raise ModelError(f"{command.origin}: {cause}") from error
            if error.args[0] != _HUNTING_ERROR:
                raise ModelError(f"{command.origin}: {describe(error)}") from error
            where = f"{command.file.name}, line {command.line}"
            self.notes.append(f"{where}: the model's controls hunt in this solve, and are left where they stopped")

    def start_cold(self) -> None:
        """Begin the next solve from the no-load voltages, in which whatever is cut off is dead."""
        self._start_cold = True

    def solve(self, mode: ControlMode) -> NDArray[np.complex128]:
        """Solve, and return the volts to ground at every node in the order of `AllNodeNames`."""
        dss = self.dss
        dss.dss_lib.Solution_Set_ControlMode(mode)
        try:
            if self._start_cold or not self._converges(dss):
                self._solve_cold(dss)
            volts: NDArray[np.float64] = dss.Circuit.AllBusVolts()
        except self.errors as error:
            self._start_cold = True
            raise SolveError(describe(error)) from error
        if np.count_nonzero(np.isfinite(volts)) < len(volts):  # Quicker than `all`.
            raise SolveError("the power flow gives voltages that are not finite")
        self._start_cold, self._solved = False, True
        return volts.view(np.complex128)

    def _converges(self, dss: Any) -> bool:
        self._start_cold = True  # until the result has proved valid
        dss.Solution.Solve()
        return bool(dss.dss_lib.Solution_Get_Converged())

    def _solve_cold(self, dss: Any) -> None:
        """Whatever it takes to converge stays in force, so that later solves need not fail first."""
        if self._converges_cold(dss):
            return
        # On a section with no ground, rounding errors can keep the normal algorithm from ever settling.
        algorithm = int(dss.Solution.Algorithm())
        dss.Solution.Algorithm(1 - algorithm)
        if self._converges_cold(dss):
            self.notes.append(f"the power flow needs algorithm={_ALGORITHMS[1 - algorithm]} to converge")
            return
        dss.Solution.Algorithm(algorithm)
        # Only a new model is given this much: in a run it would hide a collapse.
        for tolerance_pu in () if self._solved else _LOOSE_TOLERANCES_PU:
            dss.Solution.Convergence(tolerance_pu)
            if self._converges_cold(dss):
                self._finest_pu = tolerance_pu
                self.notes.append(f"the power flow converges only to {tolerance_pu:g} pu, so sensitivities are rough")
                return
        dss.Solution.Convergence(max(TICK_TOLERANCE_PU, self._finest_pu))
        raise SolveError(f"the power flow does not converge in {MAX_ITERATIONS} iterations of either algorithm")

    def _converges_cold(self, dss: Any) -> bool:
        dss.Text.Command(_RAISE_LIMITS)  # after an error the engine refuses to solve until it gets a command
        dss.Solution.BuildYMatrix(2, True)  # the whole matrix, with fresh voltage and current vectors
        dss.YMatrix.SolutionInitialized(False)
        return self._converges(dss)

    @contextmanager
    def tolerance(self, tolerance_pu: float) -> Iterator[None]:
        self.dss.Solution.Convergence(max(tolerance_pu, self._finest_pu))
        try:
            yield
        finally:
            self.dss.Solution.Convergence(max(TICK_TOLERANCE_PU, self._finest_pu))

    def set_clock(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, 3600)
        lib = self.dss.dss_lib
        lib.Solution_Set_Hour(int(hour))
        lib.Solution_Set_Seconds(seconds)


def describe(error: Exception) -> str:
    """An engine error on one line."""
    text = decode_text(error.object) if isinstance(error, UnicodeDecodeError) else str(error)
    return "OpenDSS: " + " ".join(text.split())[:500]


def _edited(commands: Sequence[Command]) -> str:
    """The element that the last command is about, in lower case. A continuation line goes on with an earlier one."""
    for command in reversed(commands):
        first, *rest = parameters(command.text)
        if first.name.count(".") > 1:  # Class.name.property=value
            return first.name.rpartition(".")[0]
        if not first.name and first.value not in ("more", "m", "~"):
            return rest[0].value.lower() if rest and first.value in ("new", "edit", "select") else ""
    return ""


def _only_meters(element: str, model: Model) -> bool:
    """A monitor never bears on the power flow. Other meters do if loads are allocated or the circuit is reduced."""
    using = ("allocateloads", "reduce", "remove")
    return element.startswith("monitor.") or not any(command.text.startswith(using) for command in model.commands)


def _duplicate(command: Command, model: Model) -> str | None:
    """OpenDSS says that it redefines the element, but stops."""

    def element(other: Command) -> str:
        return next(parameters(other.text.removeprefix("new"))).value.lower()

    name, before = element(command), takewhile(lambda other: other is not command, model.commands)
    earlier = [other for other in before if other.text.startswith("new") and element(other) == name]
    if not earlier:
        return None
    return f"{name} is already defined at {earlier[-1].origin}; rename one, or write `Edit` for the second `New`"


def _leftovers(dss: Any) -> Iterator[str]:
    """What a run script's last study left in force, unseen in the figures of any load."""
    for option, value in (("LoadMult", dss.Solution.LoadMult()), ("GenMult", dss.Solution.GenMult())):
        if value != 1:
            yield f"the model leaves {option}={value:g}, which stays in force"
    if (year := dss.Solution.Year()) > 1:
        yield f"the model leaves Year={year}, so its loads have grown"
    dss.Circuit.SetActiveClass("fault")
    if faults := [fault.Name() for fault in each(dss.ActiveClass) if dss.CktElement.Enabled()]:
        yield f"the model leaves a fault on the feeder: {', '.join(faults)}"


def _copy_data_files(model: Model, folder: Path) -> None:
    for file in model.data_files:
        try:
            if file.binary:
                shutil.copyfile(file.path, folder / file.name)
            else:
                rows = decode_text(file.path.read_bytes()).splitlines()
                if file.skip_header:
                    rows = [row for row in rows[1:] if row.strip(' \t,;"')]  # the engine reads an empty row as 0
                (folder / file.name).write_bytes("".join(f"{row}\n" for row in rows).encode())
        except OSError as error:
            raise ModelError(f"{file.path}: cannot be copied to {folder}: {error.strerror}") from error
