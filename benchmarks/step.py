"""A whole step of each compiled controller, through its Python interface, against its NumPy twin.

Each rival first runs in closed loop on a noisy linear feeder. It is then timed on replays of that run, so
it takes the branches of a real run and the plant's time is left out. BLAS is held to one thread, which is
all that the kernel uses. On large feeders, a step is also set against the least that any such method must do, which is
to read the estimate once (`dgemv`) and update it once (`dger`). Exits with 1 if a target is missed.
"""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Read when BLAS loads.

import numpy as np
from scipy.linalg.blas import dgemv, dger

from benchmarks.adaptive_numpy import BlasAdaptive, NumpyAdaptive
from benchmarks.paper_numpy import BlasPaper, NumpyPaper
from benchmarks.timing import ratio, side_by_side
from control_core import Adaptive, Band, Controller, Observation, Paper, PaperSettings, Setup
from control_core.interface import Floats

ROUNDS = 15
# Nodes, DERs, steps a round, and how many times faster than NumPy the compiled step should be.
CASES = ((122, 9, 400, 10), (8500, 100, 40, 3))
SETTLING_TICKS = 60  # Taken before the timing, so that it does not include the adaptive controller's cheap start.
GROWTH_NODES, GROWTH_DERS, MAX_GROWTH = (1000, 2000, 4000, 8000), 9, 1.5
# Nodes, DERs, ticks, and how many times as long as the two BLAS calls a step may take.
LARGE_CASES, TURN_TICKS = ((8500, 100, 600, 1.2), (8500, 1000, 200, 5)), 10

Build = Callable[[Setup], Controller]
LABELS = ("Numba", "NumPy", "NumPy + BLAS dger")
METHODS: dict[str, list[Build]] = {
    "adaptive": [Adaptive, NumpyAdaptive, BlasAdaptive],
    **{
        f"paper, c = {c}": [partial(kind, settings=PaperSettings(c=c)) for kind in (Paper, NumpyPaper, BlasPaper)]
        for c in (0.0, 0.5)
    },
}


def closed_loop(controller: Controller, setup: Setup, ticks: int) -> list[Observation]:
    """What `controller` sees on a sagging line of nodes with DERs spread along it."""
    rng = np.random.default_rng(1)
    nodes, ders = np.linspace(0.1, 1, setup.n), np.linspace(0.1, 1, setup.m)
    s_pu_per_kvar = np.minimum.outer(nodes, ders) * 5e-4 / setup.m
    q_kvar: Floats = np.zeros(setup.m)
    seen = []
    for k in range(ticks):
        v_pu = 1 - 0.08 * nodes + s_pu_per_kvar @ q_kvar + rng.normal(0, 1e-3, setup.n)
        seen.append(Observation(k * setup.period_s, v_pu, q_kvar, setup.q_min_kvar, setup.q_max_kvar))
        q_kvar = controller.step(seen[-1])
    return seen


def replay(build: Build, n: int, m: int, steps: int) -> Callable[[], None]:
    """Return a function that takes a rival through the next `steps` ticks of its own run."""
    setup = Setup(np.ones(n), np.full(m, -500.0), np.full(m, 500.0))
    seen = closed_loop(build(setup), setup, SETTLING_TICKS + steps * (ROUNDS + 1))
    rounds = (seen[start : start + steps] for start in range(SETTLING_TICKS, len(seen), steps))
    step = build(setup).step
    for observation in seen[:SETTLING_TICKS]:
        step(observation)

    def run() -> None:
        for observation in next(rounds):
            step(observation)

    return run


def measure(method: str, n: int, m: int, steps: int, target: float) -> bool:
    """Print one case, and return whether it meets its target."""
    rivals = {label: replay(build, n, m, steps) for label, build in zip(LABELS, METHODS[method], strict=True)}
    seconds = side_by_side(rivals, ROUNDS)
    met = ratio(seconds["NumPy"], seconds["Numba"]).median >= target
    print(f"{method}, {n} x {m}: {target} times faster than NumPy? {'yes' if met else 'NO'}")
    for name, times in seconds.items():
        slower = "" if name == "Numba" else f"  ratio {ratio(times, seconds['Numba'])}"
        print(f"  {name:18} {median(times) / steps * 1e6:8.2f} us a step{slower}")
    return met


def measure_growth(method: str, steps: int = 50) -> bool:
    """Print the time a node at several sizes, and return whether it stays level, as linear growth implies."""
    seconds = side_by_side({str(n): replay(METHODS[method][0], n, GROWTH_DERS, steps) for n in GROWTH_NODES}, ROUNDS)
    node_ns = {n: median(seconds[str(n)]) / steps / n * 1e9 for n in GROWTH_NODES}
    met = node_ns[GROWTH_NODES[-1]] <= MAX_GROWTH * node_ns[GROWTH_NODES[0]]
    print(f"{method}, {GROWTH_DERS} DERs: linear in the nodes? {'yes' if met else 'NO'}")
    print("  ns a node:", ", ".join(f"{ns:.1f} at {n}" for n, ns in node_ns.items()))
    return met


def measure_against_blas(build: Build, n: int, m: int, ticks: int, target: float) -> bool:
    """Print the median and the slowest step from a cold start, and return whether the median meets its target."""
    setup = Setup(np.ones(n), np.full(m, -500.0), np.full(m, 500.0))
    seen, controller = closed_loop(build(setup), setup, ticks), build(setup)
    estimate, over_nodes, over_ders = np.ones((n, m), order="F"), np.ones(n), np.ones(m)

    def timed_ms(work: Callable[..., object], *arguments: object) -> float:
        start_s = perf_counter()
        work(*arguments)
        return (perf_counter() - start_s) * 1e3

    def read_and_update() -> None:
        dgemv(1.0, estimate, over_ders)
        dger(1.0, over_nodes, over_ders, a=estimate, overwrite_a=True)

    step_ms, blas_ms = [], []
    for start in range(0, ticks, TURN_TICKS):
        step_ms += [timed_ms(controller.step, observation) for observation in seen[start : start + TURN_TICKS]]
        blas_ms += [timed_ms(read_and_update) for _ in range(TURN_TICKS)]
    found = ratio(step_ms[SETTLING_TICKS:], blas_ms[SETTLING_TICKS:])
    print(
        f"{type(controller).__name__}, {n} x {m}: median {median(step_ms[SETTLING_TICKS:]):.2f} ms,"
        f" slowest {max(step_ms):.2f} ms; dgemv and dger {median(blas_ms):.2f} ms, slowest {max(blas_ms):.2f} ms;"
        f" ratio {found}{'' if found.median <= target else '  MISSED'}"
    )
    return found.median <= target


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="compare only with dgemv and dger")
    only_large = parser.parse_args().large
    if forced := os.environ.get("OPENBLAS_CORETYPE"):
        print(f"OPENBLAS_CORETYPE={forced} may slow NumPy down; unset it for a fair ratio.")
    met = [measure_against_blas(build, *case) for case in LARGE_CASES for build in (Adaptive, Band)]
    if not only_large:
        met += [measure(method, *case) for method in METHODS for case in CASES] + list(map(measure_growth, METHODS))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
