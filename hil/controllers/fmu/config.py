"""A co-simulation FMU as the controller."""

import math
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict

from control_core import Controller, Setup
from hil.common.errors import InputError, join_names, printable
from hil.common.toml.schema import Key, Name, Positive, Problem
from hil.controllers.config import ControllerContext
from hil.controllers.fmu.binding import INPUTS, OUTPUTS, Binding, bind
from hil.controllers.fmu.description import read_description
from hil.controllers.fmu.tables import ActiveVariables, CurrentVariables, ReactiveVariables, VoltageVariables
from hil.controllers.remote import RemoteTable
from hil.controllers.user_class.config import open_in_process


class FmuController(RemoteTable):
    """A co-simulation FMU of FMI 2 or 3. The table's other keys set its parameters."""

    model_config = ConfigDict(extra="allow")
    replay_hint = "If the FMU has moved, say where it is with --set controller.file=FILE"

    kind: Literal["fmu"]
    file: Name
    """The .fmu file."""
    voltage: list[VoltageVariables] = []
    """Inputs: the measured voltages."""
    delivered: list[ReactiveVariables] = []
    """Inputs: the reactive power that each DER delivers."""
    lower_limit: list[ReactiveVariables] = []
    """Inputs: the most absorbing setpoint that each DER can take in this tick."""
    upper_limit: list[ReactiveVariables] = []
    """Inputs: the most injecting setpoint that each DER can take in this tick."""
    available_power: list[ActiveVariables] = []
    """Inputs: the active power that each curtailable DER could give."""
    active_power: list[ActiveVariables] = []
    """Inputs: the active power that each curtailable DER gives."""
    current: list[CurrentVariables] = []
    """Inputs: the current of each line."""
    setpoint: list[ReactiveVariables] = []
    """Outputs: the reactive setpoints. Every DER needs one."""
    power_limit: list[ActiveVariables] = []
    """Outputs: the limit on each curtailable DER's active power; by default there is none."""
    missing: Literal["nan", "hold"] = "nan"
    """Whether a missing reading reaches the FMU as NaN, or leaves its input at the last value."""
    parameters: dict[str, Any] = {}
    """Parameters whose names are too like a key of this table to stand in it."""
    start_timeout_s: Positive = 120.0
    """How long the FMU may take to load and initialise."""

    def files(self) -> list[Path]:
        return [Path(self.file)]

    def problems(self, setup: Setup, context: ControllerContext) -> Iterator[Problem]:
        yield from super().problems(setup, context)
        problems: list[Problem] = []
        try:
            self._bind(setup, problems)
        except InputError as error:
            yield Problem(("file",), str(error))
        yield from problems

    def notes(self, controller: Controller, setup: Setup) -> Iterator[str]:
        with suppress(InputError):  # The file may have gone during the run.
            if unset := printable(join_names(self._bind(setup, []).unset)):
                yield f"these inputs of the FMU kept their start values, as the plan gives them none: {unset}"

    @contextmanager
    def open(self, setup: Setup, context: ControllerContext) -> Iterator[Controller]:
        problems: list[Problem] = []
        binding = self._bind(setup, problems)
        if problems:
            raise InputError(*(str(problem.under("controller")) for problem in problems))
        from hil.controllers.fmu.process import serve_fmu  # It needs FMPy.

        # The folder is ours and not the child's, so that it is removed even if the FMU crashes.
        with tempfile.TemporaryDirectory(prefix="hil-fmu-", ignore_cleanup_errors=True) as folder:
            try:
                with zipfile.ZipFile(self.file) as archive:
                    archive.extractall(folder)
            except Exception as error:  # Each method of compression has errors of its own.
                raise InputError(f"controller.file: {self.file}: cannot be unpacked: {error}") from error
            server = partial(serve_fmu, folder, binding, self.missing == "hold")
            timeout_s = self.step_timeout_s(setup, context)
            with open_in_process(server, setup, context, self.start_timeout_s, timeout_s) as controller:
                yield controller

    def _bind(self, setup: Setup, problems: list[Problem]) -> Binding:
        fmu = read_description(Path(self.file))
        if (step_s := fmu.fixed_step_s) and not math.isclose(steps := setup.period_s / step_s, round(steps, 0)):
            cause = f"the FMU has a fixed step of {step_s:g} s, and period_s = {setup.period_s:g} is no multiple of it"
            problems.append(Problem(("file",), cause))
        parameters: dict[Key, Any] = {(name,): value for name, value in (self.model_extra or {}).items()}
        parameters |= {("parameters", name): value for name, value in self.parameters.items()}
        return bind(fmu, {key: getattr(self, key) for key in (*INPUTS, *OUTPUTS)}, parameters, setup, problems)
