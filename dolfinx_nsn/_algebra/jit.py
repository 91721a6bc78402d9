"""The decorators that turn functions into Numba kernels."""

from collections.abc import Callable
from typing import Any

import numba

from dolfinx_nsn._algebra.compiler import LeanCompiler
from dolfinx_nsn._algebra.kernel_cache import keep_on_disk

_OPTIONS = {
    "pipeline_class": LeanCompiler,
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
