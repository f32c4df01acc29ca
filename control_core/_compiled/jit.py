"""How kernels are compiled."""

import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from control_core._compiled import cache
from control_core.interface import Floats

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_LINE_BYTES = 64
_FLOATS_PER_TURN = 32  # A turn of an unrolled SIMD loop takes up to four registers of eight.
_entry_points: dict[tuple[Any, ...], Any] = {}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that Python calls, through `compile_for`. Its machine code is cached on disk."""
    return _jit(function)


def routine(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that only compiled code calls. Like a kernel, it keeps to strict IEEE arithmetic."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True, fastmath=False)


def vector_routine(function: Callable[P, R]) -> Callable[P, R]:
    """Like `routine`, but sums may be reordered, which SIMD needs. NaN and infinity keep their meaning."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True, fastmath={"reassoc", "contract"})


def shared_routine(function: Callable[P, R]) -> Callable[P, R]:
    """Like `vector_routine`, but not forced inline. For loops with many callers, which would slow the compile."""
    return _jit(function, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})


def compile_for(function: Callable[P, R], *example: Any) -> Callable[P, R]:
    """Compile a kernel now, for the types of `example`, and return the machine code's own entry point.

    That skips Numba's dispatcher, so a call can never compile and costs far less. Nor does it check
    types: pass it only arrays that the controller owns, of the same kind as in `example`.
    """
    if numba.config.DISABLE_JIT:
        return function
    key = (function, tuple(map(numba.typeof, example)))
    if key not in _entry_points:
        _entry_points[key] = _load_or_compile(*key)
    return cast(Callable[P, R], _entry_points[key].entry_point)


def _load_or_compile(function: Any, signature: tuple[Any, ...]) -> Any:
    target = function.targetctx
    processor = target.codegen().magic_tuple()
    name = cache.file_name(f"{function.__module__}.{function.__name__}", numba.__version__, processor, signature)
    if saved := cache.load(name):
        return CompileResult._rebuild(target, *pickle.loads(saved))
    function.compile(signature)
    compiled = function.overloads[signature]
    cache.save(name, dumps(compiled._reduce()))
    return compiled


def aligned_rows(matrix: Floats) -> Floats:
    """Copy `matrix`, padded with zeros so that each row starts a cache line and has no ragged end.

    SIMD loads and stores that straddle cache lines nearly double the time of a pass over a large matrix.
    """
    rows, columns = matrix.shape
    width = columns + -columns % _FLOATS_PER_TURN
    memory = np.zeros(rows * width + _CACHE_LINE_BYTES)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    padded = memory[start : start + rows * width].reshape(rows, width)
    padded[:, :columns] = matrix
    return padded


def _jit(function: Callable[P, R], **options: Any) -> Callable[P, R]:
    # Without its runtime (`_nrt`) Numba has no allocator: code that would make an array fails to compile.
    jit = numba.njit(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)
    return cast(Callable[P, R], jit(function))
