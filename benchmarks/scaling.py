"""Time and memory at ten times the usual ticks, nodes, DERs and events, for each step from a run to its pages.

Each step is measured in a new process, in processor time, with the engine's process counted in. POSIX only.
Exits with 1 if a step grows by more than twice what its job does.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

import psutil
import tomli_w

from hil.plan import Scenario, load_scenario
from hil.record import Record, open_record
from hil.results.export import write_csv
from hil.results.html import write_report
from hil.results.html.moments import report_map
from hil.results.html.page import embedded
from hil.results.live.follower import Follower
from hil.results.live.server import live_page
from hil.results.verdict import judge
from hil.rigs.config.model_check import ModelCheckTable
from hil.run import run_scenario
from hil.run.model_check.check import check_run

GROWTH = 10
STEPS = ("run", "check", "export", "report", "model check", "map", "live page")
CHECKS = [
    {"kind": "voltage_band", "allowed_outside_s": 1},
    {"kind": "settling_time", "max_s": 10},
    {"kind": "oscillation", "max_pu": 0.01},
    {"kind": "setpoint_ramp", "max_kvar_per_s": 1000},
]


@dataclass(frozen=True)
class Size:
    ticks: int = 500
    nodes: int = 300
    ders: int = 10
    events: int = 20


def write_plan(size: Size, folder: Path) -> None:
    """A feeder that is a tree, with the same total load and DER power at every size."""
    buses = size.nodes // 3
    script = ["new circuit.tree basekv=12.47 bus1=b0"]
    for bus in range(1, buses):
        script.append(f"new line.l{bus} bus1=b{bus // 2} bus2=b{bus} r1=0.3 x1=0.6 r0=0.6 x0=1.2 c1=0 c0=0 length=1")
        script.append(f"new load.p{bus} bus1=b{bus} kv=12.47 kw={4000 / buses} pf=0.9")
    (folder / "tree.dss").write_text("\n".join([*script, "set voltagebases=[12.47]", "calcvoltagebases"]))
    duration_s = size.ticks / 10
    kinds = ({"kind": "load", "scale": 0.8}, {"kind": "link", "loss": 0.1})
    starts_s = [at * duration_s / size.events for at in range(size.events)]
    plan = {
        "duration_s": duration_s,
        "feeder": {"model": "tree.dss", "load_noise": 0.05},
        "der": [{"bus": f"b{buses - 1 - at}", "q_max_kvar": 3000 / size.ders} for at in range(size.ders)],
        "controller": {"kind": "volt-var"},
        "event": [kinds[at % 2] | {"at_s": t_s, "until_s": t_s + 0.2} for at, t_s in enumerate(starts_s)],
        "check": CHECKS,
    }
    (folder / "plan.toml").write_text(tomli_w.dumps(plan))


def run_plan(folder: Path) -> None:
    ended = run_scenario(load_scenario(folder / "plan.toml"), fast=True, out=folder / "run").record.ending
    assert ended.how == "completed", ended.reason


def check_model(scenario: Scenario, record: Record) -> None:
    """The record of the software plant stands in for a rig's."""
    found = check_run(scenario, record, ModelCheckTable())
    assert found.outcome != "disagrees", found.reason


def watch(run: Path) -> None:
    """Do what the live page's server does for a page that is opened when all the ticks are there to be read."""
    follower = Follower(run)
    while not follower.state()["ended"]:
        follower.update()
        embedded(follower.state())
    assert follower.state()["due"] == open_record(run).rows
    live_page(follower)


def prepared(step: str, folder: Path) -> Callable[[], object]:
    """Return a step, with what it starts from already at hand."""
    run = folder / "run"
    match step:
        case "run":
            return partial(run_plan, folder)
        case "check":
            return lambda: judge(open_record(run))
        case "export":
            return lambda: write_csv(open_record(run), folder / "table.csv")
        case "report":
            return partial(write_report, judge(open_record(run)), folder / "report.html")
        case "model check":
            return partial(check_model, load_scenario(folder / "plan.toml"), open_record(run))
        case "map":
            result = judge(open_record(run))
            return lambda: embedded(report_map(result))
        case _:
            return partial(watch, run)


def cpu_s() -> float:
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())


def take_step(step: str, folder: Path) -> tuple[float, float]:
    """Return the step's processor time in s, and the peak memory of the process in MB."""
    work, began_s = prepared(step, folder), cpu_s()
    work()
    return cpu_s() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(size: Size) -> list[tuple[float, float]]:
    # Each process is forked from one that has done the imports, and nothing else.
    fork = multiprocessing.get_context("forkserver")
    fork.set_forkserver_preload([name for name in sys.modules if name.startswith("hil.")])
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, fork, max_tasks_per_child=1) as pool:
        write_plan(size, Path(scratch))
        return [pool.submit(take_step, step, Path(scratch)).result() for step in STEPS]


def main() -> int:
    usual, worst = measure(Size()), 0.0
    print(Size(), *(f"{step} {s:.3f} s, {mb:.0f} MB" for step, (s, mb) in zip(STEPS, usual, strict=True)), sep="; ")
    for name in (field.name for field in fields(Size)):
        larger = measure(replace(Size(), **{name: GROWTH * getattr(Size(), name)}))
        ratios = [(s / usual_s, mb / usual_mb) for (s, mb), (usual_s, usual_mb) in zip(larger, usual, strict=True)]
        told = (f"{step} {s:.1f} / {mb:.1f}" for step, (s, mb) in zip(STEPS, ratios, strict=True))
        print(f"{GROWTH} x {name}, time / memory:", "; ".join(told), flush=True)
        worst = max(worst, *map(max, ratios))
    return int(worst > 2 * GROWTH)


if __name__ == "__main__":
    sys.exit(main())
