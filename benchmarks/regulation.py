"""Five controllers in eight scenarios on the real IEEE 123, each against the optimum that SciPy finds.

Every run goes through the harness. The figure is the mean square error over that of setpoints that are optimal
for each tick's noise-free load and topology, under the same noise. Exits with 1 if `adaptive` misses its target.
It takes about ten minutes of one core.
"""

import argparse
import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from hil.plan import bundled_plans, load_scenario
from hil.record import Record
from hil.run import run_scenario

CONTROLLERS = ("none", "volt-var", "paper", "model-based", "adaptive")
MEDIAN_TARGET, WORST_TARGET = 1.25, 1.6

# AR(1) with a coefficient of 0.995 a tick and innovations of 0.015.
WANDER = {"scale": 0.85, "wander": 0.015 / math.sqrt(1 - 0.995**2), "wander_s": -0.1 / math.log(0.995)}
SCENARIOS: dict[str, dict[str, Any]] = {
    "steady": {},
    "noisy": {"feeder.load_noise": 0.2},
    "load drop": {"event": [{"kind": "load", "at_s": 40, "scale": 0.6}]},
    "wander": {"event": [{"kind": "load", "at_s": 0, **WANDER}]},
    "swing": {"event": [{"kind": "load", "at_s": 0, "scale": 0.8, "swing": 0.3, "swing_period_s": 30}]},
    "switch": {"event": [{"kind": "switch", "at_s": 40, "open": "sw5", "close": "sw7"}]},
    "wander, lag": {
        "event": [{"kind": "load", "at_s": 0, **WANDER}],
        "der.response_s": 0.3 * math.log(10),
        "feeder.meter_noise_pu": 0.001,
    },
    "slow inverters": {"der.response_s": 5, "feeder.meter_noise_pu": 0.001, "duration_s": 120},
}


class Figures(NamedTuple):
    over_optimum: float
    movement_kvar: float
    settling_s: float


def measure(scenario: str, controllers: list[str], seed: int) -> dict[str, Figures]:
    """Only the first run asks for the optimum at every tick: the others meet the same noise."""
    changes = {"duration_s": 80, "seed": seed, "check": []} | SCENARIOS[scenario]
    after_s = 60 if scenario == "slow inverters" else 10
    found, optimum_pu2 = {}, None
    for controller in controllers:
        checks = [] if optimum_pu2 else [{"kind": "optimum", "max_ratio": MEDIAN_TARGET, "after_s": after_s}]
        loaded = load_scenario(bundled_plans()["ieee123"], changes | {"controller.kind": controller, "check": checks})
        with tempfile.TemporaryDirectory() as scratch:
            result = run_scenario(loaded, fast=True, out=Path(scratch))
            record = result.record
            if record.ending.how != "completed":
                raise RuntimeError(f"{scenario}, {controller}, seed {seed}: {result.reason}")
            judged = record.column("t_s") >= after_s
            mse_pu2 = float(np.mean((record.column("v_pu")[judged] - 1) ** 2))
            optimum_pu2 = optimum_pu2 or mse_pu2 / result.checks[0].finding.value
            movement_kvar = float(np.abs(np.diff(record.column("q_kvar")[judged], axis=0)).mean())
            found[controller] = Figures(mse_pu2 / optimum_pu2, movement_kvar, settling_s(record))
    return found


def settling_s(record: Record) -> float:
    """The first time from which every node stays within 0.95 to 1.05 pu for 10 s."""
    inside = (np.abs(record.column("v_pu") - 1) <= 0.05).all(axis=1)
    held = np.lib.stride_tricks.sliding_window_view(inside, 100).all(axis=1)
    return float(record.column("t_s")[held.argmax()]) if held.any() else math.inf


def cell(runs: list[Figures], figure: str) -> str:
    values = [getattr(run, figure) for run in runs]
    if figure == "over_optimum":
        return (
            f"{median(values):.2f} ({max(values):.2f})"
            if max(values) < 10
            else f"{median(values):.1f} ({max(values):.1f})"
        )
    return "never" if math.isinf(median(values)) else f"{median(values):.1f}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, help="by default, one for each core")
    parser.add_argument("--controllers", nargs="+", default=CONTROLLERS, choices=CONTROLLERS)
    parser.add_argument("--scenarios", nargs="+", default=list(SCENARIOS), choices=SCENARIOS)
    asked = parser.parse_args()
    with ProcessPoolExecutor(asked.jobs, get_context("spawn")) as pool:
        found = {}
        for scenario in asked.scenarios:
            runs = list(pool.map(partial(measure, scenario, asked.controllers), range(1, 1 + asked.seeds)))
            found |= {(scenario, controller): [run[controller] for run in runs] for controller in asked.controllers}
            print(f"{scenario}: done", file=sys.stderr)
    titles = ("Error over the optimum's: median (worst seed)", "Movement, kvar a DER a tick", "Time to settle, s")
    for figure, title in zip(Figures._fields, titles, strict=True):
        print(f"\n{title}\n\n| Scenario | {' | '.join(asked.controllers)} |\n|---{'|---' * len(asked.controllers)}|")
        for scenario in asked.scenarios:
            cells = (cell(found[scenario, controller], figure) for controller in asked.controllers)
            print(f"| {scenario} | {' | '.join(cells)} |")
    ours = [[run.over_optimum for run in runs] for (_, controller), runs in found.items() if controller == "adaptive"]
    return 0 if all(median(ratios) <= MEDIAN_TARGET and max(ratios) <= WORST_TARGET for ratios in ours) else 1


if __name__ == "__main__":
    sys.exit(main())
