"""A `--fast` tick on IEEE 123, recording included, against a bare OpenDSS loop; and memory against run length.

The bare loop does the least that any script must: it writes each load's noisy P and Q and each DER's power,
solves to the same tolerance, checks convergence and reads the voltages. A tick's time is the difference between
a long and a short run, judging and saving included, so that start-up cancels. Exits with 1 if a target is missed.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
import opendssdirect

from benchmarks.timing import ratio, side_by_side
from fallback_plant import read_model
from fallback_plant.engine import TICK_TOLERANCE_PU
from hil.plan import Scenario, bundled_plans, load_scenario
from hil.run import run_scenario

PLAN = "paper"
CHANGES = {"feeder.model": "ieee123"}
SHORT_TICKS, LONG_TICKS = 200, 3200
MOST_RATIO = 1.2


def scenario_of(ticks: int) -> Scenario:
    return load_scenario(bundled_plans()[PLAN], CHANGES | {"duration_s": ticks / 10})


def bare_loop(scenario: Scenario, ticks: int) -> Callable[[], None]:
    dss = opendssdirect.NewContext()
    for command in read_model(scenario.plant.model).commands:
        dss.Text.Command(command.text)
    for at, der in enumerate(scenario.plant.ders):
        volts = scenario.feeder.base_v[scenario.feeder.der_nodes[at][0]]
        nodes = [node.partition(".")[2] for node in scenario.feeder.der_nodes[at]]
        kv = volts / 1e3 * (3**0.5 if len(nodes) > 1 else 1)
        dss.Text.Command(f"new generator.g{at} bus1={der.bus}.{'.'.join(nodes)} phases={len(nodes)} kv={kv} kw=0")
    dss.Text.Command(f"set controlmode=off maxiterations=100 tolerance={TICK_TOLERANCE_PU}")
    base = np.array([(load.kW(), load.kvar()) for load in dss.Loads])
    rng = np.random.default_rng(1)

    def run() -> None:
        for _ in range(ticks):
            for at, (p_kw, q_kvar) in enumerate((base * rng.normal(1, 0.05, base.shape)).tolist(), 1):
                dss.Loads.Idx(at)
                dss.Loads.kW(p_kw)
                dss.Loads.kvar(q_kvar)
            for at, q_kvar in enumerate(rng.normal(100, 5, len(scenario.plant.ders)).tolist(), 1):
                dss.Generators.Idx(at)
                dss.Generators.kvar(q_kvar)
            dss.Solution.Solve()
            if not (dss.Solution.Converged() and np.isfinite(dss.Circuit.AllBusMagPu()).all()):
                raise RuntimeError("the bare loop did not converge")

    return run


def tick_ratio(out: Path) -> float:
    short, long = scenario_of(SHORT_TICKS), scenario_of(LONG_TICKS)
    ticks = LONG_TICKS - SHORT_TICKS
    rivals = {
        "short": lambda: run_scenario(short, fast=True, out=out),
        "long": lambda: run_scenario(long, fast=True, out=out),
        "bare": bare_loop(short, ticks),
    }
    seconds = side_by_side(rivals, rounds=9)
    harness_s = [a - b for a, b in zip(seconds["long"], seconds["short"], strict=True)]
    found = ratio(harness_s, seconds["bare"])
    print(f"A tick: {median(harness_s) / ticks * 1e6:.0f} us; bare: {median(seconds['bare']) / ticks * 1e6:.0f} us")
    print(f"  ratio {found}; the target is at most {MOST_RATIO}")
    return found.median


def peak_mib(*arguments: object) -> float:
    """Run `hil` and return its peak resident memory. Linux only."""
    process = subprocess.Popen([sys.executable, "-m", "hil", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in (0, 1):
        raise RuntimeError(f"hil {arguments} exited with {process.returncode}")
    return usage.ru_maxrss / 1024


def memory_growth(out: Path) -> float:
    changes = [f"--set={key}={value}" for key, value in CHANGES.items()]
    short, long = (
        peak_mib("run", PLAN, "--fast", "--out", out, *changes, f"--set=duration_s={s}") for s in (400, 4000)
    )
    print(f"Peak memory: {short:.0f} MiB for 4,000 ticks, {long:.0f} MiB for 40,000")
    print(f"  growth {long / short - 1:.1%}; the target is under 10 %")
    return long / short - 1


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        # Memory first: a child's peak starts from the size of its parent.
        met = [memory_growth(Path(scratch)) < 0.1, tick_ratio(Path(scratch)) <= MOST_RATIO]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
