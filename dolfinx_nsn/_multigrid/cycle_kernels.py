"""The loops of a multigrid cycle. `LevelSystem` describes packed and plain rows."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.blocks import Sparse, add_product, add_scaled, copy, fill, row_product
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._multigrid.set_up_kernels import Plain, Rows


class Order(NamedTuple):
    """The rows that a sweep visits.

    Attributes:
        places: The packed ones, by their place among all packed rows.
        plain_rows: The plain ones.
        cuts: Where both lists are cut into batches.
        lag: How many batches each sweep stays behind the one before it.
    """

    places: Indices
    plain_rows: Indices
    cuts: Indices
    lag: int


@helper
def _from_neighbours(y: Pointer, plain: Plain, i: int, x: Floats, p: int, dual: Block) -> None:
    """y = a plain row without its diagonal block, times x."""
    row_product(y, plain.neighbours, i, shifted(flat(x), p), p + len(dual), dual, dual)


@helper
def _relax_plain(plain: Plain, i: int, x: Floats, b: Floats, p: int, dual: Block) -> None:
    d, r, new = len(dual), scratch(dual, (0,)), scratch(dual, (0,))
    _from_neighbours(r, plain, i, x, p, dual)
    for a in range(d):
        r[a] = flat(b)[i * (p + d) + p + a] - r[a]
    fill(new, 0.0, dual)
    add_product(new, shifted(flat(plain.inverses), i * d * d), r, dual, dual)
    copy(shifted(flat(x), i * (p + d) + p), new, dual)


@kernel
def smooth(
    matrix: Rows, order: Order, sweeps: int, x: Floats, b: Floats, primal: Block, dual: Block
) -> None:
    """Block Gauss-Seidel sweeps: x_i += A_ii^-1 (b - A x)_i, for each row in order.

    The sweeps follow each other closely, while their rows are still in the cache.
    """
    packed, rows, inverses, plain = matrix
    places, plain_rows, cuts, lag = order
    width = primal + dual
    n, r = len(width), scratch(width, (0,))
    for front in range(len(cuts) - 1 + (sweeps - 1) * lag):
        for sweep in range(sweeps):
            batch = front - sweep * lag
            if not 0 <= batch < len(cuts) - 1:
                continue
            for k in range(cuts[batch, 1], cuts[batch + 1, 1] if len(dual) else 0):
                _relax_plain(plain, flat(plain_rows)[k], x, b, len(primal), dual)
            for k in range(cuts[batch, 0], cuts[batch + 1, 0]):
                place = flat(places)[k]
                i = flat(rows)[place]
                row_product(r, packed, place, flat(x), n, width, width)
                for a in range(n):
                    r[a] = flat(b)[i * n + a] - r[a]
                inverse = shifted(flat(inverses), place * n * n)
                add_product(shifted(flat(x), i * n), inverse, r, width, width)


@kernel
def multiply(matrix: Rows, order: Order, x: Floats, y: Floats, primal: Block, dual: Block) -> None:
    """y = matrix x. The order must be that of all rows."""
    packed, rows, _, plain = matrix
    _, plain_rows, cuts, _ = order
    width = primal + dual
    p, d, n, total = len(primal), len(dual), len(width), scratch(dual, (0,))
    for batch in range(len(cuts) - 1):
        for k in range(cuts[batch, 1], cuts[batch + 1, 1] if d else 0):
            i = flat(plain_rows)[k]
            _from_neighbours(total, plain, i, x, p, dual)
            own = shifted(flat(plain.diagonal), i * d * d)
            add_product(total, own, shifted(flat(x), i * n + p), dual, dual)
            fill(shifted(flat(y), i * n), 0.0, primal)
            copy(shifted(flat(y), i * n + p), total, dual)
        for place in range(cuts[batch, 0], cuts[batch + 1, 0]):
            target = shifted(flat(y), flat(rows)[place] * n)
            row_product(target, packed, place, flat(x), n, width, width)


@kernel
def restrict(prolongation: Sparse, rows: Indices, r: Floats, coarse: Floats, width: Block) -> None:
    """coarse += P' r, over the given rows of P."""
    n = len(width)
    starts, columns, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    value = scratch(width, (0,))
    for i in rows:
        copy(value, shifted(flat(r), i * n), width)
        k, end = np.intp(starts[i]), starts[i + 1]
        while k < end:
            add_scaled(shifted(flat(coarse), columns[k] * n), weights[k], value, width)
            k = next_index(k)


@kernel
def prolong(
    prolongation: Sparse, rows: Indices, coarse: Floats, x: Floats, replace: bool, width: Block
) -> None:
    """x += P coarse on the given rows, or x = P coarse with `replace`."""
    n = len(width)
    starts, columns, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    total = scratch(width, (0,))
    for i in rows:
        fill(total, 0.0, width)
        k, end = np.intp(starts[i]), starts[i + 1]
        while k < end:
            add_scaled(total, weights[k], shifted(flat(coarse), columns[k] * n), width)
            k = next_index(k)
        if not replace:
            add_scaled(total, 1.0, shifted(flat(x), i * n), width)
        copy(shifted(flat(x), i * n), total, width)
