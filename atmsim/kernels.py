"""How per-cell loops are compiled with Numba, and where the compiled code is kept."""

import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy.typing as npt

Function = TypeVar("Function", bound=Callable[..., Any])
Array = npt.NDArray[Any]
Record = Any  # one row of a structured array; inside a kernel its fields are attributes

# Without Numba's runtime a kernel cannot allocate, and counts no references in its inner loop.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
# Kernels trust their indices. The tests set this, so that one out of range raises an error.
_OPTIONS["boundscheck"] = bool(os.environ.get("ATMSIM_CHECK_BOUNDS"))
_PACKAGE = Path(__file__).parent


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
    users_folder, variant = numba.config.CACHE_DIR, "-checked" if _OPTIONS["boundscheck"] else ""
    numba.config.CACHE_DIR = str(_cache_root() / (_fingerprint(function.__module__) + variant))
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write: compile afresh in each process
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(
        Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    )


def template(function: Function) -> Function:
    """A helper that takes other helpers as arguments. Numba can cache those only if inlined."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def _cache_root() -> Path:
    if chosen := os.environ.get("ATMSIM_CACHE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache")) / "atmsim"  # noqa: PTH111 (never raises)


@functools.cache
def _source(module: str) -> str:
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a module and all it imports from atmsim.

    Numba notices changes to a kernel's own file only, and would keep running an old copy of a
    helper or a constant from another.
    """
    modules = [module]
    for name in modules:
        imported = re.findall(r"^from (atmsim\.[\w.]+) import", _source(name), re.M)
        modules += [other for other in dict.fromkeys(imported) if other not in modules]
    return hashlib.blake2b("".join(map(_source, modules)).encode(), digest_size=8).hexdigest()
