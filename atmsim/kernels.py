"""How per-cell loops are compiled with Numba."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy.typing as npt

from atmsim.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Array = npt.NDArray[Any]
Record = Any  # one row of a structured array; inside a kernel its fields are attributes

# Without Numba's runtime a kernel cannot allocate, and counts no references in its inner loop.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
# Kernels trust their indices. The tests set this, so that one out of range raises an error.
_OPTIONS["boundscheck"] = bool(os.environ.get("ATMSIM_CHECK_BOUNDS"))


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls. The caller passes in every array that it fills."""
    return _cached(function, _OPTIONS)


def vector_kernel(function: Function) -> Function:
    """A kernel whose inner loop must use vector instructions, which checks of bounds prevent."""
    return _cached(function, _OPTIONS | {"boundscheck": False})


def matrix_kernel(function: Function) -> Function:
    """A kernel that multiplies matrices, for which Numba needs its runtime."""
    return _cached(function, _OPTIONS | {"_nrt": True})


def _cached(function: Function, options: dict[str, Any]) -> Function:
    compiled = numba.njit(**options)(function)
    compiled._cache = KernelCache(function, options)  # Numba has no public way to replace it
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(
        Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def template(function: Function) -> Function:
    """A helper that takes other helpers as arguments. Numba can cache those only if inlined."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
