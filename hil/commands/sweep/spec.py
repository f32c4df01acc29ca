"""What a sweep runs: every combination of the varied keys, under each seed."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from hil.commands.options import command_line
from hil.commands.sweep.trials import Trial
from hil.common.errors import InputError
from hil.common.toml.schema import Table
from hil.plan import find_plans, is_suite
from hil.plan.overrides import parse_value
from hil.run import load_jobs
from hil.run.provenance import provenance

MAX_VARIANTS = 10_000
MAX_RUNS = 10_000_000

# A fingerprint stays as the first release made it, so that a later one still recognises a finished sweep. The keys that
# were added to a released table therefore count only where a plan gives them, and tests/formats/test_interface.py fails
# if one is missing here. Our version is fixed, as the journal names the code.
_ADDED_KEYS = {
    "plan": {"line", "model_check"},
    "feeder": {"meter_averaging_s", "meter_refresh_s", "meter_delay_s"},
    "der": {"priority", "setpoint_resolution", "reports_power", "curtailable"},
    "controller": {"setup"},
}
_OWN_VERSION = {"feeder-hil": "0.1.0"}


@dataclass(frozen=True)
class SweepSpec:
    """Run `number` is variant `number % len(variants)`, so a sweep that is cut short has seen all variants alike."""

    name: str
    plan: str  # As the user named it.
    path: Path
    rig: Path | None
    changes: Mapping[str, Any]  # The keys that are changed in every run.
    variants: tuple[Mapping[str, Any], ...]  # The varied keys, with their values.
    seeds: range
    checks: tuple[str, ...]  # The names of the checks of all variants.
    fingerprint: str  # Changes with anything that could change a result: a plan, a file that it uses, or a library.
    files: tuple[Path, ...]  # Those that the runs read.
    external: bool  # Whether a variant's controller is another program or a board.

    @property
    def runs(self) -> int:
        return len(self.variants) * len(self.seeds)

    def variant(self, number: int) -> Mapping[str, Any]:
        return self.variants[number % len(self.variants)]

    def trial(self, number: int) -> Trial:
        seed = self.seeds[number // len(self.variants)]
        return Trial(number, seed, self.path, {**self.changes, **self.variant(number)})

    def command(self, number: int) -> str:
        """Return the command that repeats a run, from the folder where the sweep was started."""
        trial = self.trial(number)
        plant = ["--rig", self.rig] if self.rig else ["--fast"]
        changes = (word for key, value in trial.changes.items() for word in ("--set", f"{key}={typed(value)}"))
        return command_line("run", self.plan, *plant, "--seed", trial.seed, *changes)

    def jobs_allowed(self, jobs: int | None, scheduler: str | None) -> int | None:
        """Return `jobs`, or 1 for an external controller, which would mix up simultaneous runs."""
        if self.external and (jobs not in (None, 1) or scheduler is not None):
            option = "--scheduler" if jobs is None else f"--jobs {jobs}"
            raise InputError(f"{option}: does not go with an external controller, which serves one run at a time")
        return 1 if self.external else jobs


def describe(variant: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={typed(value)}" for key, value in variant.items())


def typed(value: Any) -> str:
    """Return a value as `--set` takes it."""
    return value if isinstance(value, str) and parse_value(value.strip()) == value else _inline(value)


def _inline(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_inline(key)} = {_inline(each)}' for key, each in value.items())}}}"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def parse_varied(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """Read each `KEY=A,B`. A comma within quotes or brackets belongs to its value."""
    varied: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        parts = _split(text)
        if not key or "" in parts:
            raise InputError(f"--vary {assignment}: should be KEY=A,B, as in controller.kind=adaptive,paper")
        if key == "seed":
            raise InputError(f"--vary {assignment}: write --seeds N, and --seed for the first")
        values = list(map(parse_value, parts))
        if key in varied or len(set(map(typed, values))) < len(values):
            raise InputError(f"--vary {assignment}: gives a key or a value twice")
        varied[key] = values
    return varied


def _split(text: str) -> list[str]:
    parts: list[str] = []
    for piece in text.split(","):
        last = parts[-1].strip() if parts else ""
        if last.startswith(("[", "{", '"', "'")) and parse_value(last) == last:  # Opened, and not yet closed.
            parts[-1] += f",{piece}"
        else:
            parts.append(piece)
    return [part.strip() for part in parts]


def _unused_keys(table: Table, name: str = "plan") -> dict[str, Any]:
    """Return the added keys that a table and those within it do not give, as `model_dump` takes them to exclude."""
    within: dict[str, Any] = {}
    for key, value in table:
        if isinstance(value, Table):
            within[key] = _unused_keys(value, key)
        elif isinstance(value, list):
            within[key] = {at: _unused_keys(each, key) for at, each in enumerate(value) if isinstance(each, Table)}
    return within | dict.fromkeys(_ADDED_KEYS.get(name, set()) - table.model_fields_set, True)


def make_spec(
    plan: str, rig: Path | None, changes: Mapping[str, Any], varied: Mapping[str, Sequence[Any]], seeds: int
) -> SweepSpec:
    """Check every variant, and raise `InputError` with all their problems. The first seed is the plan's."""
    if is_suite(plan):
        raise InputError(f"{plan}: is a folder; name one plan")
    if both := [key for key in varied if key in changes]:
        raise InputError(*(f"--set {key}: is varied too; give it once" for key in both))
    if (count := math.prod(map(len, varied.values()))) > MAX_VARIANTS or count * seeds > MAX_RUNS:
        limits = f"{MAX_VARIANTS:,} variants or {MAX_RUNS:,} runs"
        raise InputError(f"{count:,} variants of {seeds:,} seeds are past {limits}")
    variants = tuple(dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values()))
    digest, checks, files = hashlib.sha256(), dict[str, None](), {rig.resolve()} if rig else set()
    problems: dict[str, str] = {}
    external = False
    for variant in variants:
        try:
            scenario = load_jobs(plan, rig, {**changes, **variant})[0].scenario
        except InputError as error:
            for problem in error.problems:
                problems.setdefault(problem, f"{problem} (with {describe(variant)})" if variant else problem)
            continue
        keys = scenario.plan.model_dump(mode="json", exclude=_unused_keys(scenario.plan))
        digest.update(json.dumps([variant, keys], default=str).encode())
        checks |= dict.fromkeys(scenario.plan.check_names())
        files.update(scenario.files())
        external |= scenario.plan.controller.one_run_at_a_time
    if problems:
        raise InputError(*problems.values())
    origin = provenance(used := tuple(sorted(files)))
    digest.update(json.dumps([origin["versions"] | _OWN_VERSION, origin["file_hashes"]]).encode())
    name, path = scenario.plan.name, find_plans(plan)[0].resolve()
    changes = {key: value for key, value in changes.items() if key != "seed"}
    span = range(scenario.plan.seed, scenario.plan.seed + seeds)
    return SweepSpec(name, plan, path, rig, changes, variants, span, tuple(checks), digest.hexdigest(), used, external)
