"""Operations for kernels that Numba lacks: bare pointers, stack space and calls into FFCx."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

type Pointer = Any


@intrinsic
def flat(typing_context: Any, array: Any) -> Any:
    """A pointer to a contiguous array, which indexes with no check for negative values."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.data_model_manager[array].get(builder, arguments[0], "data")

    item = types.uint8 if array.dtype == types.boolean else array.dtype
    return types.CPointer(item)(array), generate


@intrinsic
def shifted(typing_context: Any, pointer: Any, offset: Any) -> Any:
    """A pointer moved on by `offset` items."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.intp), generate


@intrinsic
def next_index(typing_context: Any, index: Any) -> Any:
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
