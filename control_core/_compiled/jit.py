"""How compiled code is marked, and how Python comes to call it.

A kernel is a plain function that is given to `compile_for`, and it may call the functions that are marked here. Such
code cannot allocate, and a negative index into an array does not count from its end.
"""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from control_core._compiled import cache as disk
from control_core._compiled.by_reference import argument_type
from control_core._compiled.compiler import ROUTINES, Options, compile_kernel
from control_core.interface import Floats

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_LINE_BYTES = 64


def routine(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that compiled code calls. Like a kernel, it keeps to strict IEEE arithmetic."""
    ROUTINES[function] = Options()
    return function


def vector_routine(function: Callable[P, R]) -> Callable[P, R]:
    """Like `routine`, but sums may be reordered, which SIMD needs. NaN and infinity keep their meaning."""
    ROUTINES[function] = Options(reorder=True)
    return function


def shared_routine(function: Callable[P, R]) -> Callable[P, R]:
    """Like `vector_routine`, but not forced inline. For loops with many callers, which would slow the compile."""
    ROUTINES[function] = Options(reorder=True, inline=False)
    return function


def compile_for(kernel: Callable[P, R], *example: Any) -> Callable[P, R]:
    """Compile a kernel for the types of `example`, or load it from disk, and return the machine code's entry point.

    A call can never compile, and costs little. Nor does it check types: pass it only arrays that the controller owns,
    of the same kind as in `example`.
    """
    if numba.config.DISABLE_JIT:
        return kernel
    with global_compiler_lock:
        return cast(Callable[P, R], _load_or_compile(kernel, tuple(map(argument_type, example))).entry_point)


@cache
def _load_or_compile(kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    target = cpu_target.target_context
    name = disk.file_name(kernel, numba.__version__, target.codegen().magic_tuple(), arguments)
    if saved := disk.load(name):
        return CompileResult._rebuild(target, *pickle.loads(saved))
    compiled = compile_kernel(kernel, arguments)
    disk.save(name, dumps(compiled._reduce()))
    return compiled


def aligned_rows(matrix: Floats) -> Floats:
    """Copy `matrix`, padded with zeros so that each row starts a cache line and has no ragged end.

    SIMD loads and stores that straddle cache lines nearly double the time of a pass over a large matrix.
    """
    rows, columns = matrix.shape
    width = columns + -columns % (_CACHE_LINE_BYTES // matrix.itemsize)
    memory = np.zeros(rows * width + _CACHE_LINE_BYTES)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    padded = memory[start : start + rows * width].reshape(rows, width)
    padded[:, :columns] = matrix
    return padded
