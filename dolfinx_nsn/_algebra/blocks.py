"""Arithmetic on the small dense blocks of a node, for use within kernels.

Numba does not turn straight-line code into vector instructions, so the innermost operations name
them themselves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper

# A matrix as kernels take it: row starts, columns and values.
type Sparse = tuple[Indices, Indices, Floats]

# The floats in the widest vector registers.
_LANES = 8


def _parts(count: int) -> Iterator[tuple[int, int]]:
    """The start and the length of the vectors that a block is cut into.

    LLVM keeps a vector in registers only if its length is a small power of 2.
    """
    first = 0
    while first < count:
        lanes = min(_LANES, 1 << ((count - first).bit_length() - 1))
        yield first, lanes
        first += lanes


def _operation(signature: Any, count: int, result: Any) -> Any:
    """An intrinsic that stores `result(builder, *operands)` at its first argument, item by item.

    Its last argument is the size. Pointers are loaded, and numbers repeated.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for first, lanes in _parts(count):
            operands = [_operand(builder, value, first, lanes) for value in arguments[:-1]]
            target = _address(builder, arguments[0], first, lanes)
            builder.store(result(builder, *operands), target, 8)
        return context.get_dummy_value()

    return signature, generate


def _address(builder: Any, pointer: Any, first: int, lanes: int) -> Any:
    pointer = builder.gep(pointer, [ir.IntType(64)(first)])
    if lanes == 1:
        return pointer
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), lanes).as_pointer())


def _operand(builder: Any, value: Any, first: int, lanes: int) -> Any:
    if value.type != ir.DoubleType():
        return builder.load(_address(builder, value, first, lanes), align=8)
    if lanes == 1:
        return value
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), lanes), None)
    for lane in range(lanes):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _multiply_add(builder: Any, y: Any, a: Any, x: Any) -> Any:
    return builder.fadd(y, builder.fmul(a, x))


@intrinsic
def fill(typing_context: Any, y: Any, value: Any, size: Any) -> Any:
    """Set the items of one block."""
    return _operation(types.void(y, types.float64, size), len(size), lambda _, y, value: value)


@intrinsic
def copy(typing_context: Any, y: Any, x: Any, size: Any) -> Any:
    """y = x, for one block."""
    return _operation(types.void(y, x, size), len(size), lambda _, y, x: x)


@intrinsic
def add_scaled(typing_context: Any, y: Any, factor: Any, x: Any, size: Any) -> Any:
    """y += factor x, for one block."""
    return _operation(types.void(y, types.float64, x, size), len(size), _multiply_add)


@intrinsic
def add_terms(typing_context: Any, y: Any, a: Any, x: Any, size: Any) -> Any:
    """y += a x, item by item."""
    return _operation(types.void(y, a, x, size), len(size), _multiply_add)


@helper
def add_product(y: Pointer, matrix: Pointer, x: Pointer, height: Block, width: Block) -> None:
    """y += matrix x, for one block."""
    product = scratch(height, (0,))
    for a in range(len(height)):
        total = y[a]
        for b in range(len(width)):
            total += matrix[a * len(width) + b] * x[b]
        product[a] = total
    copy(y, product, height)


@helper
def row_product(
    y: Pointer, matrix: Sparse, row: int, x: Pointer, stride: int, height: Block, width: Block
) -> None:
    """y = one block row of the matrix times x, whose blocks lie `stride` apart."""
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    m, n = len(height), len(width)
    terms = scratch(height, width)
    for a in range(m):
        fill(shifted(terms, a * n), 0.0, width)
    k, end = np.intp(starts[row]), starts[row + 1]
    while k < end:
        neighbour = shifted(x, columns[k] * stride)
        for a in range(m):
            add_terms(shifted(terms, a * n), shifted(values, (k * m + a) * n), neighbour, width)
        k = next_index(k)
    for a in range(m):
        total = 0.0
        for b in range(n):
            total += terms[a * n + b]
        y[a] = total


@helper
def net_force(y: Pointer, matrix: Sparse, load: Floats, u: Floats, i: int, width: Block) -> None:
    """y = load - matrix u, at one node."""
    row_product(y, matrix, i, flat(u), len(width), width, width)
    for a in range(len(width)):
        y[a] = flat(load)[i * len(width) + a] - y[a]


@helper
def steady_force(
    y: Pointer, matrix: Sparse, load: Floats, u: Floats, i: int, width: Block, is_exact: bool
) -> None:
    """As `net_force`, from the differences to the node's own value.

    In a stiff part the terms of matrix u cancel, and their rounding, which is new in each step,
    would push it about as a whole. But the load of a model that is not exact holds the same terms,
    which only the same sum cancels.
    """
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    n, own = len(width), scratch(width, (0,))
    terms, sums, difference = scratch(width, width), scratch(width, width), scratch(width, (0,))
    for a in range(n):
        fill(shifted(terms, a * n), 0.0, width)
        fill(shifted(sums, a * n), 0.0, width)
        own[a] = flat(u)[i * n + a] if is_exact else 0.0
    k, end = np.intp(starts[i]), starts[i + 1]
    while k < end:
        copy(difference, shifted(flat(u), columns[k] * n), width)
        add_scaled(difference, -1.0, own, width)
        for a in range(n):
            add_terms(shifted(terms, a * n), shifted(values, (k * n + a) * n), difference, width)
            add_scaled(shifted(sums, a * n), 1.0, shifted(values, (k * n + a) * n), width)
        k = next_index(k)
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += terms[a * n + b] + sums[a * n + b] * own[b]
        y[a] = flat(load)[i * n + a] - total


@helper
def mark_row(starts: Indices, columns: Indices, i: int, marks: Mask) -> None:
    """Mark a node and its neighbours."""
    k, end = np.intp(flat(starts)[i]), flat(starts)[i + 1]
    while k < end:
        flat(marks)[flat(columns)[k]] = True
        k = next_index(k)


@helper
def clear_row(starts: Indices, matrix: Floats, i: int) -> None:
    """Zero one block row."""
    size = matrix.shape[1] * matrix.shape[2]
    k, end = starts[i] * size, starts[i + 1] * size
    while k < end:
        flat(matrix)[k] = 0.0
        k = next_index(k)
