"""The loops of a multigrid cycle. `LevelSystem` describes packed and plain rows."""

import numpy as np

from dolfinx_nsn._algebra.graph import Sparse, add_product, add_scaled, fill, row_product
from dolfinx_nsn._algebra.jit import (
    Block,
    Floats,
    Indices,
    Mask,
    Pointer,
    flat,
    helper,
    kernel,
    scratch,
    shifted,
)


@kernel
def smooth_packed(
    packed: Sparse, rows: Indices, inverses: Floats, first: int, x: Floats,
    b: Floats, width: Block,
) -> None:  # fmt: skip
    """One block Gauss-Seidel sweep over the packed rows from `first` on."""
    n = len(width)
    r = scratch(width, (0,))
    for place in range(first, len(rows)):
        i = flat(rows)[place]
        row_product(r, flat(packed[0]), flat(packed[1]), flat(packed[2]), flat(x), place, n, n)
        for a in range(n):
            r[a] = flat(b)[i * n + a] - r[a]
        add_product(shifted(flat(x), i * n), 1.0, shifted(flat(inverses), place * n * n), r, n, n)


@helper
def _plain_product(y: Pointer, compliance: Sparse, x: Floats, i: int, p: int, d: int) -> None:
    fill(y, 0.0, d)
    k, end = np.intp(flat(compliance[0])[i]), flat(compliance[0])[i + 1]
    while k < end:
        neighbour = shifted(flat(x), flat(compliance[1])[k] * (p + d) + p)
        add_product(y, 1.0, shifted(flat(compliance[2]), k * d * d), neighbour, d, d)
        k += 1


@kernel
def smooth_plain(
    compliance: Sparse, coupled: Mask, inverses: Floats, first: int, x: Floats,
    b: Floats, primal: Block, dual: Block,
) -> None:  # fmt: skip
    """One block Gauss-Seidel sweep over the plain rows from `first` on."""
    p, d = len(primal), len(dual)
    r = scratch(dual, (0,))
    for i in range(first, len(coupled)):
        if not flat(coupled)[i]:
            _plain_product(r, compliance, x, i, p, d)
            at = i * (p + d) + p
            add_scaled(r, 1.0, shifted(flat(b), at), d)
            add_product(shifted(flat(x), at), -1.0, shifted(flat(inverses), i * d * d), r, d, d)


@kernel
def add_packed(
    packed: Sparse, rows: Indices, factor: float, x: Floats, y: Floats, width: Block
) -> None:
    """y += factor matrix x, on the packed rows."""
    n = len(width)
    total = scratch(width, (0,))
    for place, i in enumerate(rows):
        row_product(total, flat(packed[0]), flat(packed[1]), flat(packed[2]), flat(x), place, n, n)
        add_scaled(shifted(flat(y), i * n), factor, total, n)


@kernel
def add_plain(
    compliance: Sparse, coupled: Mask, factor: float, x: Floats, y: Floats, primal: Block,
    dual: Block,
) -> None:  # fmt: skip
    """y += factor matrix x, on the plain rows."""
    p, d = len(primal), len(dual)
    total = scratch(dual, (0,))
    for i in range(len(coupled)):
        if not flat(coupled)[i]:
            _plain_product(total, compliance, x, i, p, d)
            add_scaled(shifted(flat(y), i * (p + d) + p), -factor, total, d)


@kernel
def restrict(prolongation: Sparse, rows: Indices, r: Floats, coarse: Floats, width: Block) -> None:
    """Add the restriction of the given rows to a coarse vector."""
    n = len(width)
    starts, columns, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    value = scratch(width, (0,))
    for i in rows:
        for a in range(n):
            value[a] = flat(r)[i * n + a]
        k, end = np.intp(starts[i]), starts[i + 1]
        while k < end:
            add_scaled(shifted(flat(coarse), columns[k] * n), weights[k], value, n)
            k += 1


@kernel
def prolong(prolongation: Sparse, rows: Indices, coarse: Floats, x: Floats, width: Block) -> None:
    """Add a prolonged coarse vector to the given rows of x."""
    n = len(width)
    starts, columns, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    total = scratch(width, (0,))
    for i in rows:
        fill(total, 0.0, n)
        k, end = np.intp(starts[i]), starts[i + 1]
        while k < end:
            add_scaled(total, weights[k], shifted(flat(coarse), columns[k] * n), n)
            k += 1
        add_scaled(shifted(flat(x), i * n), 1.0, total, n)
