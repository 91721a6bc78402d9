"""Arithmetic on the small dense blocks of a node, for use within kernels.

Numba does not turn straight-line code into vector instructions, so the innermost operations name
them themselves.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, following, scratch, shifted
from dolfinx_nsn._algebra.jit import helper

# A matrix as kernels take it: row starts, columns and values.
type Sparse = tuple[Indices, Indices, Floats]


def _lanes(builder: Any, pointer: Any, count: int) -> Any:
    """The same pointer, to one vector of floats."""
    if count == 1:
        return pointer
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), count).as_pointer())


def _load(builder: Any, pointer: Any, count: int) -> Any:
    return builder.load(_lanes(builder, pointer, count), align=8)


def _repeat(builder: Any, value: Any, count: int) -> Any:
    if count == 1:
        return value
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), count), None)
    for lane in range(count):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _operation(signature: Any, count: int, result: Any) -> Any:
    """An intrinsic that stores `result(builder, *arguments)` at its first argument."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if count:
            builder.store(result(builder, *arguments), _lanes(builder, arguments[0], count), 8)
        return context.get_dummy_value()

    return signature, generate


@intrinsic
def fill(typing_context: Any, y: Any, value: Any, size: Any) -> Any:
    """Set the items of one block."""
    n = len(size)
    return _operation(
        types.void(y, types.float64, size), n, lambda code, y, value, _: _repeat(code, value, n)
    )


@intrinsic
def copy(typing_context: Any, y: Any, x: Any, size: Any) -> Any:
    """y = x, for one block."""
    n = len(size)
    return _operation(types.void(y, x, size), n, lambda code, y, x, _: _load(code, x, n))


@intrinsic
def add_scaled(typing_context: Any, y: Any, factor: Any, x: Any, size: Any) -> Any:
    """y += factor x, for one block."""
    n = len(size)

    def result(code: Any, y: Any, factor: Any, x: Any, _: Any) -> Any:
        return code.fadd(_load(code, y, n), code.fmul(_repeat(code, factor, n), _load(code, x, n)))

    return _operation(types.void(y, types.float64, x, size), n, result)


@intrinsic
def _add_terms(typing_context: Any, y: Any, a: Any, x: Any, size: Any) -> Any:
    """y += a x, item by item."""
    n = len(size)

    def result(code: Any, y: Any, a: Any, x: Any, _: Any) -> Any:
        return code.fadd(_load(code, y, n), code.fmul(_load(code, a, n), _load(code, x, n)))

    return _operation(types.void(y, a, x, size), n, result)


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
            _add_terms(shifted(terms, a * n), shifted(values, (k * m + a) * n), neighbour, width)
        k = following(k)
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
def mark_row(starts: Indices, columns: Indices, i: int, marks: Mask) -> None:
    """Mark a node and its neighbours."""
    k, end = np.intp(flat(starts)[i]), flat(starts)[i + 1]
    while k < end:
        flat(marks)[flat(columns)[k]] = True
        k = following(k)


@helper
def clear_row(starts: Indices, matrix: Floats, i: int) -> None:
    """Zero one block row."""
    size = matrix.shape[1] * matrix.shape[2]
    k, end = starts[i] * size, starts[i + 1] * size
    while k < end:
        flat(matrix)[k] = 0.0
        k = following(k)
