"""What the Numba kernels share.

A block size reaches a kernel as the length of a tuple (see `block`). That makes it part of the
kernel's type, so loops over a block unroll and small work arrays live in registers.
"""

import logging
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int32]
type GlobalIndices = NDArray[np.int64]
type Mask = NDArray[np.bool_]
type Block = tuple[int, ...]
type Pointer = Any

_OPTIONS = {
    # Infinite bounds, NaN checks and exact distances to a bound must survive.
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Kernels allocate no arrays, so they can do without reference counts.
    "_nrt": False,
}


class _CompilationNotice(event.Listener):
    """Explains the pause, the first time that a kernel is not found on disk."""

    def __init__(self) -> None:
        self._given = MPI.COMM_WORLD.rank > 0

    def on_start(self, started: Any) -> None:
        if not self._given and started.data["dispatcher"].__module__.startswith("dolfinx_nsn."):
            self._given = True
            logging.getLogger("dolfinx_nsn").warning(
                "dolfinx_nsn is compiling its kernels for this kind of problem. That takes up to "
                "a minute, once: they are kept on disk."
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompilationNotice())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use and keep it on disk."""
    return numba.njit(cache=True, **_OPTIONS)(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that may add in any order, so that its sums use vector instructions."""
    return numba.njit(cache=True, **_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and that is too large to copy into each."""
    return numba.njit(cache=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def block(size: int) -> Block:
    """A block size in the form that kernels take."""
    return (0,) * size


@intrinsic
def flat(typing_context: Any, array: Any) -> Any:
    """A pointer to a contiguous array, which indexes with no check for negative values."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    item = types.uint8 if array.dtype == types.boolean else array.dtype
    return types.CPointer(item)(array), generate


@intrinsic
def shifted(typing_context: Any, pointer: Any, offset: Any) -> Any:
    """A pointer moved on by `offset` items."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), generate


@intrinsic
def following(typing_context: Any, index: Any) -> Any:
    """index + 1, in a loop that LLVM must neither unroll nor vectorise.

    The rows of a sparse matrix are too short to repay either. An empty instruction prevents both.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return builder.add(arguments[0], arguments[0].type(1), flags=["nsw"])

    return types.intp(types.intp), generate


@intrinsic
def scratch(typing_context: Any, rows: Any, columns: Any) -> Any:
    """Uninitialised stack space for one block of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), max(len(rows) * len(columns), 1))

    return types.CPointer(types.float64)(rows, columns), generate


@intrinsic
def tabulate(
    typing_context: Any, address: Any, out: Any, coefficients: Any, constants: Any, geometry: Any
) -> Any:
    """Call the FFCx cell kernel at an address. It adds its values to `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7)
        unused = [ir.Constant(pointer, None)] * 3
        builder.call(
            builder.inttoptr(arguments[0], function.as_pointer()), [*arguments[1:], *unused]
        )
        return context.get_dummy_value()

    return types.void(types.uintp, out, coefficients, constants, geometry), generate
