"""How kernels are compiled. Import this, and any kernel module, only when a controller is built.

Numba's disk cache watches only the file that a kernel is in. So keep a kernel and its callees in one
file, and delete `__pycache__` after changing an option here.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with strict IEEE arithmetic. Code that would allocate an array fails to compile."""
    return _jit(function, fastmath=False)


def vector_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Like `kernel`, but sums may be reordered, which SIMD needs. NaN and infinity keep their meaning."""
    return _jit(function, fastmath={"reassoc", "contract"})


def compile_for(function: Callable[P, R], *example: Any) -> Callable[P, R]:
    """Compile now, for the types of `example`, and return the machine code's own entry point.

    That skips Numba's dispatcher, so a call can never compile and costs far less. Nor does it check
    types: pass it only arrays that the controller owns, of the same kind as in `example`.
    """
    if numba.config.DISABLE_JIT:
        return function
    entry: Callable[P, R] = cast(Any, function).compile(tuple(map(numba.typeof, example)))
    return entry


def _jit(function: Callable[P, R], fastmath: bool | set[str]) -> Callable[P, R]:
    # Without its runtime (`_nrt`) Numba has no allocator and counts no references.
    options = {"_nrt": False, "error_model": "numpy", "fastmath": fastmath}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        compiled = numba.njit(**options)(function)
    return cast(Callable[P, R], compiled)
