"""The decorators that turn functions into Numba kernels, and the names that kernels use."""

from collections.abc import Callable
from typing import Any

import numba

from dolfinx_nsn._algebra.arrays import Block, Floats, GlobalIndices, Indices, Mask, block
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, following, scratch, shifted, tabulate
from dolfinx_nsn._algebra.kernel_cache import keep_on_disk

__all__ = [
    "Block",
    "Floats",
    "GlobalIndices",
    "Indices",
    "Mask",
    "Pointer",
    "block",
    "flat",
    "following",
    "helper",
    "kernel",
    "routine",
    "scratch",
    "shifted",
    "summing_kernel",
    "tabulate",
]

_OPTIONS = {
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
