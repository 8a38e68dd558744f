"""Running numerical code fast: inner loops compiled by numba, and one BLAS thread.

A kernel states its signature, so it is compiled (or read from numba's cache) on import and never in
the middle of a design. Kernels use plain loops: a slice assignment adds seconds to the compiling.
An index cast to `uint64` spares a hot loop the test for a negative one.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads scipy's own BLAS before the thread pools are listed)
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

# Speed. Sums may be reordered so that they vectorise, which changes only their rounding. NaN and
# infinity keep their meaning, since the proof and the solvers test for them.
_VECTORISE = {"reassoc", "contract", "nsz"}
_THREAD_POOLS = ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices are small, so threads only get in the way of each other and other workers."""
    limited: AbstractContextManager[object] = _THREAD_POOLS.limit(limits=1, user_api="blas")
    return limited


def kernel(*signatures: str) -> Callable[[Function], Function]:
    """Compile a function. Only one that other kernels alone call may leave out its signature."""

    def compile_function(function: Function) -> Function:
        options = {"fastmath": _VECTORISE, "error_model": "numpy"}
        try:
            compiled = numba.njit(list(signatures) or None, cache=True, **options)(function)
        except RuntimeError:  # no folder that the cache may be written to
            compiled = numba.njit(list(signatures) or None, **options)(function)
        return cast(Function, compiled)

    return compile_function
