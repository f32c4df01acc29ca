"""The whole command `hil run ieee123 --fast`, against importing the libraries that it is built on.

A first run has an empty Numba cache, as in a fresh CI job, and later runs load the kernel that it saved. Each command
has one thread, and runs in an empty folder, so it is the installed package that is timed. Install it without extras:
opendssdirect imports pandas where it finds it, which would flatter the ratios. Exits with 1 if a target is missed.
"""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

IMPORTS = ("-c", "import numba, opendssdirect, pyarrow, pydantic, scipy.optimize")
RUN = ("-m", "hil", "run", "ieee123", "--fast")
ROUNDS, LATER_RUNS_A_ROUND = 3, 3
MOST_RATIO = {"First run": 8.0, "Later runs": 1.8}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Took(NamedTuple):
    wall_s: float
    cpu_s: float  # Windows does not count that of a child, and gives 0.


def timed(arguments: tuple[str, ...], folder: Path) -> Took:
    def now() -> Took:
        used = os.times()
        return Took(time.perf_counter(), used.children_user + used.children_system)

    environment = os.environ | ONE_THREAD | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    began = now()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    ended = now()
    return Took(ended.wall_s - began.wall_s, ended.cpu_s - began.cpu_s)


def measure() -> dict[str, list[Took]]:
    """The imports take turns with the runs, so that a change in the machine's speed meets both."""
    took: dict[str, list[Took]] = {"Imports": [], "First run": [], "Later runs": []}
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as scratch:
            for name in ("First run", *["Later runs"] * LATER_RUNS_A_ROUND):
                took["Imports"].append(timed(IMPORTS, Path(scratch)))
                took[name].append(timed(RUN, Path(scratch)))
    return took


def main() -> int:
    if find_spec("pandas"):
        print("Note: pandas is installed, which makes the imports slower and the ratios too good")
    took = measure()
    medians = {name: Took(*map(median, zip(*each, strict=True))) for name, each in took.items()}
    imports, met = medians["Imports"], True
    for name, (wall_s, cpu_s) in medians.items():
        print(f"{name}: {wall_s:.2f} s, CPU {cpu_s:.2f} s; medians of {len(took[name])}")
        if most := MOST_RATIO.get(name):
            by_cpu = f", {cpu_s / imports.cpu_s:.2f} by CPU time" if imports.cpu_s else ""
            print(f"  {wall_s / imports.wall_s:.2f} times the imports{by_cpu}; the target is at most {most:g}")
            met &= wall_s / imports.wall_s <= most
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
