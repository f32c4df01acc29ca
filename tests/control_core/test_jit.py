import itertools
import math
import subprocess
import sys
import tracemalloc
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.errors import NumbaError

from control_core import Adaptive, Band, Observation, Paper, PaperSettings
from control_core._compiled.jit import aligned_rows, compile_for, routine


def test_importing_the_package_leaves_numba_alone():
    code = "import sys, control_core; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize("kind", [Adaptive, Band, Paper])
def test_a_kernel_run_as_python_gives_the_same_setpoints(linear, monkeypatch, kind):
    """Python checks every index, and counts a negative one from the end."""
    plant = linear(m=5)
    compiled = plant.run(kind(plant.setup), 40, 5e-4)[1]
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    np.testing.assert_allclose(plant.run(kind(plant.setup), 40, 5e-4)[1], compiled, atol=1e-3)
    assert compiled[-1].any()


def test_a_kernel_that_allocates_does_not_compile():
    def allocating(n):
        return np.zeros(n)[0]

    with pytest.raises(NumbaError):
        compile_for(allocating, 1)
    assert numba.njit(allocating)(1) == 0, "only the allocator was missing"


class Tables(NamedTuple):
    cube: np.ndarray
    vector: np.ndarray


@routine
def read_every_way(tables, i, j, k):
    corner = tables.cube[1, 1:, 2:]
    return tables.cube[i, j, k] + tables.cube[i][j, k] ** 2 + corner[j - 1, k - 2] * math.sqrt(tables.vector[k])


def index_and_unify(tables, i, j, k):
    found = False
    found |= k
    tables.cube[i, j, k] = found
    return read_every_way(tables, i, j, k) + read_every_way(tables, 0, 2, 4)


def test_compiled_code_indexes_as_python_does():
    cube, vector = np.random.default_rng(0).normal(size=(2, 3, 5)), np.arange(5.0)
    ours, pythons = Tables(cube, vector), Tables(cube.copy(), vector)
    compiled = compile_for(index_and_unify, ours, 0, 0, 0)
    for position in itertools.product(range(2), range(1, 3), range(2, 5)):
        assert compiled(ours, *position) == index_and_unify(pythons, *position)
    np.testing.assert_array_equal(ours.cube, pythons.cube)


def count_and_compare(found, start, stop, step, x, y):
    for turn in range(2):
        for i in range(start, stop, step):
            if i != 3:
                found[0] = 3 * found[0] + i + turn
    found[1], found[2], found[3] = min(x, y), max(x, y), max(start, min(x, 2.5, y))
    found[4], found[5] = min(start, stop), len(found) + x**2 - (step < y)


def test_compiled_code_counts_and_compares_as_python_does():
    compiled = compile_for(count_and_compare, np.zeros(6), 0, 0, 1, 0.0, 0.0)
    ends, numbers = (-2, 0, 5), (-1.5, 4.0, math.inf, math.nan)
    for arguments in itertools.product(ends, ends, (1, 4, -1, -3), numbers, numbers):
        compiled(ours := np.zeros(6), *arguments)
        count_and_compare(pythons := np.zeros(6), *arguments)
        np.testing.assert_array_equal(ours, pythons, err_msg=str(arguments))


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: np.frombuffer(x.tobytes()),
        lambda x: np.repeat(x, 2)[::2],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.float32),
        lambda x: x.tolist(),
    ],
    ids=["read-only", "strided", "big-endian", "float32", "list"],
)
def test_no_input_causes_a_compile_or_changes_the_result(linear, disguise):
    setup = linear().setup
    plain, other = Paper(setup), Paper(setup)
    fields = (np.arange(116, 128) / 128, np.zeros(3), setup.q_min_kvar, setup.q_max_kvar)
    with event.install_recorder("numba:run_pass") as compiles:
        for _ in range(3):
            q_kvar = other.step(Observation(0, *map(disguise, fields)))
            np.testing.assert_array_equal(q_kvar, plain.step(Observation(0, *fields)))
    assert not compiles.buffer


def test_a_step_takes_no_memory_in_proportion_to_the_feeder(linear):
    plant = linear(n=5000, m=20)
    controller, seen = Paper(plant.setup, PaperSettings(c=0.5)), plant.see(np.zeros(20))
    tracemalloc.start()
    for _ in range(200):
        controller.step(seen)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < seen.v_pu.nbytes / 10


def test_aligned_rows_start_on_cache_lines():
    matrix = np.arange(1.0, 112).reshape(3, 37)
    padded = aligned_rows(matrix)
    assert all(row.ctypes.data % 64 == 0 for row in padded)
    np.testing.assert_array_equal(padded, np.pad(matrix, ((0, 0), (0, 3))))
