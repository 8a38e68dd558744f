"""Compiling the inner loops with numba.

A kernel states its signature, so it is compiled (or read from numba's cache) on import and never in
the middle of a design.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_VECTORISE = {"reassoc", "contract", "nsz"}


def kernel(signature: str | None = None) -> Callable[[Function], Function]:
    """Compile a function. Only one that other kernels alone call may leave out its signature."""

    def compile_function(function: Function) -> Function:
        options = {"fastmath": _VECTORISE, "error_model": "numpy"}
        try:
            compiled = numba.njit(signature, cache=True, **options)(function)
        except RuntimeError:  # no folder that the cache may be written to
            compiled = numba.njit(signature, **options)(function)
        return cast(Function, compiled)

    return compile_function
