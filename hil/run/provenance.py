"""A record's header: what was run, where, and what is needed to repeat it."""

import base64
import os
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from control_core import Controller
from hil.common.version import code_hash
from hil.record import Header, sha256_of
from hil.run.jobs import Job

_PACKAGES = ("feeder-hil", "numpy", "scipy", "numba", "opendssdirect.py", "dss-python", "pyzmq", "pyarrow")
PHASOR_NOTE = (
    "this is a phasor run: the rig solves a power flow, which tests the link, the timing and the controller, "
    "but has no waveforms, harmonics or electromagnetic transients"
)


def header_for(job: Job, controller: Controller | None, fast: bool, plant_description: str) -> Header:
    scenario, binding, context = job.scenario, job.binding, job.scenario.context
    v_target_pu, weights = scenario.plan.controller.targets(context.nodes)
    warm_start = scenario.plan.controller.warm_start_file()
    simulation = binding.rig.file.simulation if binding else None
    return Header(
        plan=to_jsonable_python(scenario.plan.model_dump(exclude_none=True), inf_nan_mode="constants"),
        mode="fast" if fast else "real-time",
        plant=job.plant_name,
        plant_description=plant_description,
        period_s=context.period_s,
        ticks=context.ticks,
        nodes=context.nodes,
        ders=context.ders,
        der_nodes=scenario.feeder.der_nodes,
        inputs=scenario.timeline.names,
        devices=context.devices,
        health=tuple(getattr(controller, "health_names", ())),
        injects_faults=scenario.plan.injects_faults,
        v_target_pu=tuple(v_target_pu),
        weights=tuple(weights),
        optional=context.optional,
        p_max_kw=tuple(scenario.no_limit_kw),
        max_a=tuple(line.max_a for line in scenario.plan.line),
        warm_start=base64.b64encode(warm_start.read_bytes()).decode() if warm_start else "",
        notes=(*scenario.notes(), *([PHASOR_NOTE] if simulation == "phasor" else [])),
        simulation=simulation,
        stamps_utc=not fast,
        geometry=scenario.feeder.geometry,
        outages=binding.limits.outages if binding else scenario.outages,
        provenance=provenance([*scenario.files(), *([binding.rig.path.resolve()] if binding else [])]),
    )


def provenance(files: Iterable[Path]) -> dict[str, Any]:
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "code": code_hash(),
        "versions": _versions(),
        "file_hashes": {str(path): sha256_of(path) for path in files},
        "host": {
            "name": platform.node(),
            "system": f"{platform.system()} {platform.release()}",
            "machine": platform.machine(),
            "cores": os.cpu_count(),
        },
    }


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions
