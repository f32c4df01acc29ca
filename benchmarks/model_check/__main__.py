"""The model check on random sound and faulty rigs, on simulated time.

Each seed draws a plan and a rig that is a little unlike the plan's feeder; a faulty rig has one mishap besides. A
mishap's size is the furthest that it moves any reading, for 0.6 s out of 1.1 s, from what the same rig reads without
it at the same setpoints. "random" is a new radial feeder for each seed. The IEEE 13, 34 and 8500 feeders need
HIL_REFERENCE_DATA, the folder that holds `feeders/`. Exits with 1 beyond MOST_REJECTED or LEAST_CAUGHT.
"""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Read when BLAS loads.

import tomli_w

from benchmarks.any_feeder import ENTRY_FILES
from benchmarks.model_check.draws import Oscillating, feeder_path
from benchmarks.model_check.rig import SOUND, Rig, record_run
from benchmarks.model_check.trials import MISHAPS, run_trial
from fallback_plant import Plant, read_model
from hil.plan import load_scenario
from hil.rigs.config.model_check import ModelCheckTable
from hil.run.model_check import check_run

MOST_REJECTED, LEAST_CAUGHT, LARGE_PU = 0.005, 0.97, 0.02


def tabulate(trials):
    """Print the table, and return whether the targets are met."""
    sound, faulty = ([t for t in trials if bool(t.mishap.kind) == which] for which in (False, True))
    large = [t for t in faulty if t.taps_known and t.size_pu >= LARGE_PU]
    feeders = sorted({t.feeder for t in trials})
    rows = {
        "Sound": sound,
        **{f"... on {name}": [t for t in sound if t.feeder == name] for name in feeders},
        "... taps known": [t for t in sound if t.taps_known],
        "... moving taps unreported": [t for t in sound if not t.taps_known],
        "... oscillating controller": [t for t in sound if t.controller == "oscillating"],
        f"Mishap of {LARGE_PU} pu or more, taps known": large,
        **{f"... on {name} ": [t for t in large if t.feeder == name] for name in feeders},
        **{f"... {kind}": [t for t in large if t.mishap.kind == kind] for kind in MISHAPS},
        "Smaller mishap, taps known": [t for t in faulty if t.taps_known and t.size_pu < LARGE_PU],
        "Large mishap, moving taps unreported": [t for t in faulty if not t.taps_known and t.size_pu >= LARGE_PU],
        "Smaller mishap, moving taps unreported": [t for t in faulty if not t.taps_known and t.size_pu < LARGE_PU],
    }
    print("| Rigs | n | Disagrees | Cannot tell | Agrees | Cause named |\n|---|--:|--:|--:|--:|--:|")
    for name, each in rows.items():
        counts = Counter(t.outcome for t in each)
        named = sum(t.named for t in each) if each and each[0].mishap.kind else ""
        print(
            f"| {name} | {len(each)} | {counts['disagrees']} | {counts['cannot-tell']} | {counts['agrees']} | {named} |"
        )
    rejected, caught = (sum(t.outcome == "disagrees" for t in each) / max(len(each), 1) for each in (sound, large))
    print(f"\nSound rigs rejected: {rejected:.2%}. Large mishaps caught: {caught:.2%}.")
    return rejected <= MOST_REJECTED and (caught >= LEAST_CAUGHT or not large)


def time_long_run(feeder, duration_s):
    """All nodes are measured, the load never rests, and ten DERs swing: the most that there can be to solve."""
    with tempfile.TemporaryDirectory() as name, Plant(read_model(path := feeder_path(feeder))) as bare:
        sites = [bus.name for bus in bare.inventory().sites if 1000 < bus.base_v < 30000 and bus.grounded]
        plan = {
            "duration_s": duration_s,
            "feeder": {"model": feeder if path.suffix == ".toml" else str(path), "controls": "timed"},
            "der": [{"bus": site, "q_max_kvar": 100} for site in sites[:: len(sites) // 10][:10]],
            "controller": {"kind": "none"},
            "event": [{"kind": "load", "at_s": 1, "scale": 0.8, "wander": 0.1}],
        }
        Path(name, "plan.toml").write_text(tomli_w.dumps(plan))
        scenario = load_scenario(Path(name, "plan.toml"))
        rig = Rig(impedance_spread=0.15, load_noise=0.05, wander=0.01, noise_pu=5e-4, averaging_s=0.5, reading_ticks=2)
        record = record_run(scenario, Path(name, "record.arrow"), rig, SOUND, Oscillating(scenario.setup, 0))
        start_s = time.perf_counter()
        check = check_run(scenario, record, ModelCheckTable())
        took_s = time.perf_counter() - start_s
    print(f"{feeder}: {took_s:.1f} s, {took_s / duration_s:.1%} of the run; {check.outcome}: {check.reason}")
    return took_s <= duration_s / 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sound", type=int, default=1000, help="number of sound rigs")
    parser.add_argument("--faulty", type=int, default=1000, help="number of faulty rigs")
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--feeders", nargs="+", default=["ieee13", "ieee34", "ieee123", "random"], help="or .dss files")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="of each run; by default 20 to 45")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--list", action="store_true", help="list each false alarm and each large mishap missed")
    parser.add_argument("--long", type=float, metavar="SECONDS", help="instead, time the check of a run this long")
    options = parser.parse_args()
    if set(options.feeders) & set(ENTRY_FILES) and not os.environ.get("HIL_REFERENCE_DATA"):
        parser.error("set HIL_REFERENCE_DATA to the folder of public feeders")
    if options.long:
        return 0 if min(time_long_run(feeder, options.long) for feeder in options.feeders) else 1
    jobs = [
        (options.first_seed + at, options.feeders[at % len(options.feeders)], faulty, options.duration)
        for faulty, count in ((False, options.sound), (True, options.faulty))
        for at in range(count)
    ]
    with ProcessPoolExecutor(options.processes) as pool:
        trials = list(pool.map(run_trial, jobs, chunksize=4))
    for t in trials if options.list else ():
        missed = t.taps_known and t.size_pu >= LARGE_PU and t.outcome != "disagrees"
        if missed or (t.outcome == "disagrees" and not t.mishap.kind):
            print(f"{t.seed} {t.feeder}, {t.controller}, {t.mishap.kind or 'sound'}, {t.size_pu:.3f} pu: {t.reason}")
    return 0 if tabulate(trials) else 1


if __name__ == "__main__":
    sys.exit(main())
