"""Feed a record through its controller again, and see whether the same setpoints come out."""

import base64
import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pydantic import ValidationError

from control_core import Controller, ControllerError, Observation, Setup
from hil.common.errors import InputError, PlantError, describe_exception
from hil.common.signals import NO_VALUES, Floats
from hil.common.toml.validation_messages import problems_in
from hil.controllers.config import ControllerContext
from hil.controllers.step import checked_step
from hil.plan import Plan
from hil.plan.overrides import override
from hil.plan.scenario import PlanProblemsError, build_scenario, setup_for
from hil.plan.timeline import TickInputs
from hil.record import LEARNT_FILE, Record
from hil.rigs.signal_map.readings import Seen
from hil.run.curtailment import Curtailment
from hil.run.provenance import provenance

# The plant's side is in the record. Beside the controller, only the places of a model's files can change.
_CHANGEABLE = re.compile(r"controller(\..+)?|feeder\.model|.+profile\.file")


@dataclass(frozen=True)
class Departure:
    """The first step at which the controller differed from the record."""

    tick: int
    t_s: float
    what: str

    def __str__(self) -> str:
        return f"tick {self.tick}, {self.t_s:.12g} s: {self.what}"


@dataclass(frozen=True)
class Replay:
    """What a replay found.

    Attributes:
        steps: How many agreed, up to the departure if there is one.
        largest_kvar: The largest difference in those steps, where a kW of a limit counts as a kvar.
        notes: How the run ended, if early, and what has changed since.
    """

    steps: int
    largest_kvar: float
    departure: Departure | None
    notes: tuple[str, ...]


def replay(record: Record, tolerance_kvar: float, changes: Mapping[str, Any] | None = None) -> Replay:
    """Step the record's controller, with `changes` to its keys, on all that it saw in the run.

    Raises:
        InputError: The record has no step to confirm, or the controller cannot be built here.
    """
    if record.header.controller_on_rig:
        raise InputError(
            f'{record.path}: its controller was on the rig (kind = "on-rig"), so there is none here to replay; '
            "run the plan again, and set the two runs side by side with hil compare"
        )
    if not any(chunk["stepped"].any() for chunk in record.chunks("stepped")):
        raise InputError(f"{record.path}: the controller never stepped in this run, so there is nothing to confirm")
    steps, largest_kvar, departure = 0, 0.0, None
    ders = record.header.ders
    subjects = [(f"DER {der}", "kvar") for der in ders]
    subjects += [(f"the limit of DER {der}", "kW") for der in record.header.optional.curtailable]
    with ExitStack() as stack:
        plan = _plan_of(record, changes or {}, Path(stack.enter_context(TemporaryDirectory())))
        setup = _setup_of(record, plan)
        controller, curtailment = _open_controller(stack, record, plan, setup), Curtailment(setup)
        for tick, seen, recorded_kvar, recorded_kw in _steps(record, curtailment):
            try:
                q_kvar = checked_step(controller, seen, ders)
                limit_kw = curtailment.asked_kw(controller)
            except ControllerError as error:
                departure = Departure(tick, seen.t_s, f"the controller failed: {error}")
                break
            recorded = np.concatenate((recorded_kvar, curtailment.within_ratings(recorded_kw)))
            replayed = np.concatenate((q_kvar, curtailment.within_ratings(limit_kw)))
            apart = np.abs(replayed - recorded)
            if not (apart <= tolerance_kvar).all():
                at = int(np.argmax(apart))
                what, unit = subjects[at]
                both = f"{float(recorded[at])} {unit} in the record, {float(replayed[at])} {unit} in the replay"
                departure = Departure(tick, seen.t_s, f"{what}: {both}")
                break
            steps, largest_kvar = steps + 1, float(apart.max(initial=largest_kvar))
        return Replay(steps, largest_kvar, departure, tuple(_notes(record, plan)))


def _steps(record: Record, curtailment: Curtailment) -> Iterator[tuple[int, Observation, Floats, Floats]]:
    """Yield each step's tick, what the controller saw, and the setpoints and limits that it asked for."""
    seen = ("v_seen_pu", "q_seen_kvar", "p_seen_kw", "i_seen_a") if record.header.injects_faults else Seen._fields
    others = ("q_asked_kvar", "p_asked_kw", "q_min_kvar", "q_max_kvar", "p_coming_kw")
    for chunk in record.chunks("stepped", *others, *seen):
        for row in np.flatnonzero(chunk["stepped"]):
            q_kvar, limit_kw, low_kvar, high_kvar, coming_kw = (chunk[name][row] for name in others)
            every_kw = curtailment.for_every_der(coming_kw)
            coming = TickInputs(NO_VALUES, low_kvar, high_kvar, NO_VALUES if every_kw is None else every_kw)
            # The record has the reactive limits after curtailment, and the controller was told those before it.
            coming = curtailment.under(coming_kw, coming)
            readings = Seen(*(chunk[name][row] for name in seen))
            observation = curtailment.observation(float(chunk["t_s"][row]), readings, coming)
            yield int(chunk["tick"][row]), observation, q_kvar, limit_kw


def _plan_of(record: Record, changes: Mapping[str, Any], scratch: Path) -> Plan:
    if fixed := [key for key in changes if not _CHANGEABLE.fullmatch(key)]:
        raise InputError(*(f"--set {key}: the record fixes this; a replay can change controller.KEY" for key in fixed))
    data = copy.deepcopy(record.header.plan)
    if record.header.warm_start:
        # The record's own copy, since the file that the plan names may have gone or changed.
        try:
            (scratch / LEARNT_FILE).write_bytes(base64.b64decode(record.header.warm_start))
        except ValueError as error:
            raise InputError(f"{record.path}: its copy of {LEARNT_FILE} is damaged: {error}") from error
        data["controller"]["warm_start"] = str(scratch)
    override(data, changes)
    try:
        return Plan.model_validate(data)
    except ValidationError as error:
        raise InputError(*(f"{record.path}: {problem}" for problem in problems_in(error))) from None


def _setup_of(record: Record, plan: Plan) -> Setup:
    header = record.header
    if len(header.der_nodes) != len(header.ders):
        raise InputError(f"{record.path}: does not say which nodes its DERs are at, so it cannot be replayed")
    return setup_for(plan, header.nodes, header.der_nodes, header.p_max_kw)


def _open_controller(stack: ExitStack, record: Record, plan: Plan, setup: Setup) -> Controller:
    table = plan.controller
    if table.on_rig:
        raise InputError(f'{record.path}: controller.kind: "on-rig" acts only on its rig, so a replay cannot step it')
    context = ControllerContext(partial(_sensitivities, record, plan))
    if problems := [f"{record.path}: {problem.under('controller')}" for problem in table.problems(setup, context)]:
        raise InputError(*filter(None, [*problems, table.replay_hint]))
    try:
        return stack.enter_context(table.open(setup, context))
    except InputError:
        raise
    except Exception as error:
        cause = (
            str(error) if isinstance(error, ValueError | ControllerError | PlantError) else describe_exception(error)
        )
        raise InputError(f"{record.path}: controller: cannot be started: {cause}") from error


def _sensitivities(record: Record, plan: Plan) -> list[tuple[float, Floats]]:
    """Only a controller that asks for these makes a replay load the feeder."""
    needs = f"{record.path}: {plan.controller.kind} needs the run's feeder and time series"
    try:
        scenario = build_scenario(plan, record.path)
    except PlanProblemsError as error:
        remedy = "if one has moved, say where it is, as in --set feeder.model=FILE"
        raise InputError(f"{needs}; {remedy}", *map(str, error.problems)) from None
    if scenario.context.nodes != record.header.nodes:
        raise InputError(f"{needs}, but {plan.feeder.model} has other nodes than the record")
    return scenario.controller_context().sensitivities()


def _notes(record: Record, plan: Plan) -> Iterator[str]:
    if record.ending.how != "completed":
        yield f"the run ended early: {record.ending.reason}"
    then = record.header.provenance
    hashes, versions = then.get("file_hashes", {}), then.get("versions", {})
    used = [Path(name) for name in hashes] if plan.controller.needs_feeder else plan.controller.files()
    now = provenance(path for path in used if path.is_file())
    for name, digest in now["file_hashes"].items():
        if hashes.get(name, digest) != digest:
            yield f"{name} has changed since the run"
    for package in ("feeder-hil", "numpy", "numba"):
        if versions.get(package, here := now["versions"][package]) != here:
            yield f"the run had {package} {versions[package]}, and this is {here}"
    if (code := then.get("code", "of the first release")) != now["code"]:
        yield f"the run had the code {code}, and this is {now['code']}"
    if (host := then.get("host", {}).get("name")) not in (None, now["host"]["name"]):
        yield f"the run was made on {host}, whose CPU may round differently from this one"
