"""The decorators that turn functions into Numba kernels."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler

from dolfinx_nsn._algebra.kernel_cache import keep_on_disk


class _Compiler(Compiler):
    """Numba's compiler, with the garbage collector paused: that would add a tenth to its time."""

    def compile_extra(self, func: Any) -> Any:
        """Compile a Python function."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()


_OPTIONS = {
    "pipeline_class": _Compiler,
    # Infinite bounds, NaN checks and exact distances to a bound must survive.
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Kernels allocate no arrays, so they can do without reference counts.
    "_nrt": False,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use and keep it on disk."""
    return keep_on_disk(numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that may add in any order, so that its sums use vector instructions."""
    return keep_on_disk(numba.njit(**_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function))


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and that is too large to copy into each."""
    return keep_on_disk(numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
