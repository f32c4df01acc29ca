"""A whole step of the paper's controller, through its Python interface, against its NumPy twin.

Each rival first runs in closed loop on a noisy linear feeder. It is then timed on replays of that run, so
it takes the branches of a real run and the plant's time is left out. BLAS is held to one thread, which is
all that the kernel uses. Exits with 1 if a target is missed.
"""

import os
import sys
from collections.abc import Callable
from statistics import median

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Read when BLAS loads.

import numpy as np

from benchmarks.paper_numpy import BlasPaper, NumpyPaper
from benchmarks.timing import ratio, side_by_side
from control_core import Controller, Observation, Paper, PaperSettings, Setup
from control_core.interface import Floats

ROUNDS = 15
# Nodes, DERs, steps a round, and how many times faster than NumPy the compiled step should be.
CASES = ((122, 9, 400, 10), (8500, 100, 40, 3))
RIVALS: dict[str, Callable[[Setup, PaperSettings], Controller]] = {
    "Numba": Paper,
    "NumPy": NumpyPaper,
    "NumPy + BLAS dger": BlasPaper,
}


def closed_loop(controller: Controller, setup: Setup, ticks: int) -> list[Observation]:
    """What `controller` sees on a sagging line of nodes with DERs spread along it."""
    rng = np.random.default_rng(1)
    nodes, ders = np.linspace(0.1, 1, setup.n), np.linspace(0.1, 1, setup.m)
    s_pu_per_kvar = np.minimum.outer(nodes, ders) * 5e-4 / setup.m
    q_kvar: Floats = np.zeros(setup.m)
    seen = []
    for k in range(ticks):
        v_pu = 1 - 0.05 * nodes + s_pu_per_kvar @ q_kvar + rng.normal(0, 1e-3, setup.n)
        seen.append(Observation(k * setup.period_s, v_pu, q_kvar, setup.q_min_kvar, setup.q_max_kvar))
        q_kvar = controller.step(seen[-1])
    return seen


def replay(name: str, setup: Setup, settings: PaperSettings, steps: int) -> Callable[[], None]:
    """Return a function that takes a rival through the next `steps` ticks of its own run."""
    seen = closed_loop(RIVALS[name](setup, settings), setup, steps * (ROUNDS + 1))
    rounds = (seen[start : start + steps] for start in range(0, len(seen), steps))
    step = RIVALS[name](setup, settings).step

    def run() -> None:
        for observation in next(rounds):
            step(observation)

    return run


def measure(n: int, m: int, steps: int, target: float, c: float) -> bool:
    """Print one case, and return whether it meets its target."""
    setup = Setup(np.ones(n), np.full(m, -500.0), np.full(m, 500.0))
    seconds = side_by_side({name: replay(name, setup, PaperSettings(c=c), steps) for name in RIVALS}, ROUNDS)
    met = ratio(seconds["NumPy"], seconds["Numba"]).median >= target
    print(f"{n} x {m}, c = {c}: {target} times faster than NumPy? {'yes' if met else 'NO'}")
    for name, times in seconds.items():
        slower = "" if name == "Numba" else f"  ratio {ratio(times, seconds['Numba'])}"
        print(f"  {name:18} {median(times) / steps * 1e6:8.2f} us a step{slower}")
    return met


def main() -> int:
    if forced := os.environ.get("OPENBLAS_CORETYPE"):
        print(f"OPENBLAS_CORETYPE={forced} may slow NumPy down; unset it for a fair ratio.")
    met = [measure(*case, c) for case in CASES for c in (0.0, 0.5)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
