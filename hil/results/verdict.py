"""From a record to its verdict."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from pydantic import ValidationError

from hil.checks import Check, Finding
from hil.checks.voltages import mean_square, voltages
from hil.common.errors import InputError, join_names
from hil.common.toml.validation_messages import problems_in
from hil.plan import Plan
from hil.record import ModelCheck, Record
from hil.results.baselines import BaselineRatios, measure_baseline_ratios
from hil.results.timing import TimingStats, measure_timing


class Verdict(StrEnum):
    PASS = "PASS"
    FAIL = "FAIL"
    INVALID = "INVALID"
    ERROR = "ERROR"
    ABORTED = "ABORTED"

    @property
    def exit_code(self) -> int:
        """An abort adds its signal to 128."""
        return {Verdict.PASS: 0, Verdict.FAIL: 1, Verdict.ABORTED: 128}.get(self, 3)


@dataclass(frozen=True)
class CheckResult:
    name: str
    kind: str
    finding: Finding
    message: str

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"

    def fields(self) -> dict[str, Any]:
        """Return what the summary and the Python API give of a check."""
        return {"name": self.name, "kind": self.kind, **asdict(self.finding), "message": self.message}


@dataclass(frozen=True)
class Result:
    """A run with its verdict."""

    record: Record
    plan: Plan
    verdict: Verdict
    reason: str
    checks: tuple[CheckResult, ...]
    mse_pu2: float
    timing: TimingStats
    standing: BaselineRatios | None

    @property
    def exit_code(self) -> int:
        ending = self.record.ending
        if ending.unsafe or self.record.change:
            return Verdict.INVALID.exit_code
        return self.verdict.exit_code + ending.signal


def evaluate(check: Check, name: str, record: Record) -> CheckResult:
    found = check.measure(record)
    describe = check.describe_on_rig if record.header.controller_on_rig else check.describe
    return CheckResult(name, check.kind, found, found.note if found.value is None else describe(found))


def stored_plan(record: Record) -> Plan:
    """Raises `InputError` unless this version can read the plan in a record's header."""
    try:
        return Plan.model_validate(record.header.plan)
    except ValidationError as error:
        unreadable = f"{record.path}: holds a plan that this version of feeder-hil cannot read"
        raise InputError(*(f"{unreadable}: {problem}" for problem in problems_in(error))) from None


def judge(record: Record) -> Result:
    plan = stored_plan(record)
    checks = tuple(evaluate(check, name, record) for name, check in zip(plan.check_names(), plan.check, strict=True))
    timing = measure_timing(record)
    verdict, reason = _decide(record, plan, checks, timing)
    mse_pu2, ratios = mean_square(voltages(record)), measure_baseline_ratios(record)
    return Result(record, plan, verdict, reason, checks, mse_pu2, timing, ratios)


def _decide(record: Record, plan: Plan, checks: tuple[CheckResult, ...], timing: TimingStats) -> tuple[Verdict, str]:
    """The first rule that applies decides, so a controller never fails because of the PC, the link or the rig."""
    ending = record.ending
    if record.change:
        return Verdict.INVALID, record.change
    rig_problems = list(_rig_problems(record))
    if ending.how in ("aborted", "error", "cut-off"):
        verdict = Verdict.ABORTED if ending.how == "aborted" else Verdict.ERROR
        reasons = [ending.reason, *rig_problems]
    # In the first release, whose records keep their verdicts, a controller's failure came before the rig's.
    elif ending.how == "controller" and not (rig_problems and record.header.ends_with_digest):
        verdict, reasons = Verdict.FAIL, [ending.reason]
    elif rig_problems:
        verdict, reasons = Verdict.INVALID, [*rig_problems, ending.reason]
    else:
        verdict, reason = _judge_ticks_and_checks(plan, checks, timing)
        reasons = [reason]
    if verdict in (Verdict.PASS, Verdict.FAIL):
        # Whoever signs a verdict must see from it what the model check has not confirmed.
        if (check := ending.model_check) and (check.outcome != "agrees" or check.stated):
            if check.outcome != "agrees" and plan.model_check and plan.model_check.require_agreement:
                verdict, reasons = Verdict.INVALID, ["the plan requires the rig to agree with its feeder"]
            reasons.append(f"model check {describe_model_check(check)}")
        verdict = Verdict.INVALID if ending.unsafe else verdict
    return verdict, "; ".join(filter(None, (ending.unsafe, *reasons)))


def _rig_problems(record: Record) -> Iterator[str]:
    """Where the safety monitor has found the cause, the model check's guess at it would only mislead."""
    yield from record.ending.flags
    if (check := record.ending.model_check) and check.outcome == "disagrees" and not record.ending.flags:
        yield f"the rig disagrees with the plan's feeder: {check.reason}"


def describe_model_check(check: ModelCheck) -> str:
    stated = f" (the rig file states: {'; '.join(check.stated)})" if check.stated else ""
    return f"{check.outcome.replace('-', ' ')}: {check.reason}{stated}"


def _judge_ticks_and_checks(plan: Plan, checks: tuple[CheckResult, ...], timing: TimingStats) -> tuple[Verdict, str]:
    overruns = timing.missed_by["controller"]
    if (missed := timing.missed - overruns) > plan.timing.max_spoiled_share * timing.ticks:
        causes = ", ".join(f"{n} caused by the {by}" for by, n in timing.missed_by.items() if n and by != "controller")
        allowed = f"the plan allows {100 * plan.timing.max_spoiled_share:g} %"
        return Verdict.INVALID, f"{missed} of {timing.ticks} ticks were missed ({causes}); {allowed}"
    if overruns:
        return Verdict.FAIL, f"the controller overran its period, which cost {overruns} of {timing.ticks} ticks"
    for status, verdict in (("fail", Verdict.FAIL), ("no-data", Verdict.INVALID)):
        if found := [str(check) for check in checks if check.finding.status == status]:
            return verdict, "; ".join(found)
    held = sum(check.finding.status == "pass" for check in checks)
    reason = f"every check held ({held})" if held else "the run completed, but nothing was checked"
    skipped = [check.name for check in checks if check.finding.status == "skipped"]
    return Verdict.PASS, reason + (f"; skipped on simulated time: {join_names(skipped)}" if skipped else "")
