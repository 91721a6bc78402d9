"""The loops over a matrix that is a sum of scalar matrices times constant, symmetric blocks."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.blocks import add_scaled, copy, fill
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, following, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel

# The sweeps divide by the diagonal, so concave terms must leave this share of it.
_LEAST_DIAGONAL = 0.1
# These shares stand in for a zero: for a mobility, and for a pivot that elimination divides by.
_TINY, _SMALL = 1e-20, 1e-6


class Operator(NamedTuple):
    """The sum over t of scalars[t] x blocks[t], plus a block on each node's primal unknowns."""

    starts: Indices
    columns: Indices
    scalars: tuple[Floats, ...]
    blocks: Floats
    nodal: Floats


@helper
def _add_symmetric(y: Pointer, matrix: Pointer, x: Pointer, width: Block) -> None:
    for b in range(len(width)):
        add_scaled(y, x[b], shifted(matrix, b * len(width)), width)


@helper
def _row(y: Pointer, operator: Operator, i: int, x: Floats, width: Block) -> None:
    """y = one row of the matrix without its nodal block, times x."""
    starts, columns, scalars = flat(operator.starts), flat(operator.columns), operator.scalars
    m, sums = len(width), scratch(scalars, width)
    for t in range(len(scalars)):
        fill(shifted(sums, t * m), 0.0, width)
    k, end = np.intp(starts[i]), starts[i + 1]
    while k < end:
        neighbour = shifted(flat(x), columns[k] * m)
        for t in range(len(scalars)):
            add_scaled(shifted(sums, t * m), flat(scalars[t])[k], neighbour, width)
        k = following(k)
    fill(y, 0.0, width)
    for t in range(len(scalars)):
        _add_symmetric(y, shifted(flat(operator.blocks), t * m * m), shifted(sums, t * m), width)


@kernel
def multiply(
    operator: Operator, with_nodal: bool, x: Floats, y: Floats, primal: Block, width: Block
) -> None:
    """y = matrix x, in as many rows as y has."""
    n, m, total = len(primal), len(width), scratch(width, (0,))
    for i in range(len(y)):
        _row(total, operator, i, x, width)
        if with_nodal:
            own = shifted(flat(operator.nodal), i * n * n)
            _add_symmetric(total, own, shifted(flat(x), i * m), primal)
        copy(shifted(flat(y), i * m), total, width)


@kernel
def smooth(
    operator: Operator,
    inverses: Floats,
    rows: Indices,
    sweeps: tuple[int, int],
    x: Floats,
    b: Floats,
    primal: Block,
    width: Block,
) -> None:
    """Block Gauss-Seidel. `sweeps` holds their number, and how many rows each stays behind.

    They take turns node by node: so they share the cache, and none waits for its own last result.
    """
    (count, lag), n, m = sweeps, len(primal), len(width)
    r, change = scratch(width, (0,)), scratch(width, (0,))
    for front in range(len(rows) + (count - 1) * lag):
        sweep = np.intp(0)
        while sweep < count:
            place, sweep = front - sweep * lag, following(sweep)
            if 0 <= place < len(rows):
                i = flat(rows)[place]
                own = shifted(flat(x), i * m)
                _row(r, operator, i, x, width)
                _add_symmetric(r, shifted(flat(operator.nodal), i * n * n), own, primal)
                add_scaled(r, -1.0, shifted(flat(b), i * m), width)
                fill(change, 0.0, width)
                _add_symmetric(change, shifted(flat(inverses), i * m * m), r, width)
                add_scaled(own, -1.0, change, width)


@helper
def _combine(y: Pointer, operator: Operator, factors: Floats, i: int, width: Block) -> None:
    """y = the sum of the constant blocks, each times its factor at a node."""
    m, count = len(width), len(operator.scalars)
    for a in range(m):
        fill(shifted(y, a * m), 0.0, width)
        for t in range(count):
            row = shifted(flat(operator.blocks), (t * m + a) * m)
            add_scaled(shifted(y, a * m), flat(factors)[i * count + t], row, width)


@kernel
def invert(
    operator: Operator,
    diagonals: Floats,
    row_sums: Floats,
    is_coarse: bool,
    inverses: Floats,
    pivots: Floats,
    primal: Block,
    width: Block,
) -> float:
    """Invert the diagonal blocks, whose scalar factors are `diagonals`, and report their pivots.

    On a coarse level the nodal blocks are first raised until constants cost nothing less than zero.
    Sweeps would amplify the unstable modes of a spinodal there.

    Returns:
        The least share of a constant that relaxing a node removes, roughly.
    """
    n, m, least = len(primal), len(width), 1.0
    local, sums = scratch(width, width), scratch(width, width)
    for i in range(len(inverses)):
        _combine(local, operator, diagonals, i, width)
        _combine(sums, operator, row_sums, i, width)
        nodal, size = shifted(flat(operator.nodal), i * n * n), shifted(flat(pivots), i * m)
        for a in range(n):
            if is_coarse:
                nodal[a * n + a] = max(nodal[a * n + a], -sums[a * m + a])
            plain, dual = abs(local[a * m + a]), 0
            add_scaled(shifted(local, a * m), 1.0, shifted(nodal, a * n), primal)
            own, total = local[a * m + a], sums[a * m + a] + nodal[a * n + a]
            for c in range(n, m):
                dual = c if sums[a * m + c] != 0.0 else dual
            size[a] = max(own, _LEAST_DIAGONAL * plain)
            if not dual:
                local[a * m + a] = size[a]
                least = min(least, max(sums[a * m + a], total, 0.0) / size[a])
                continue
            # With its chemical potential, a conserved unknown has the pivot own + inertia.
            mixed, scale = local[a * m + dual], plain + abs(own)
            size[dual] = max(-local[dual * m + dual], _TINY * mixed**2 / scale)
            inertia = mixed**2 / size[dual]
            own = max(own, _LEAST_DIAGONAL * plain - 0.5 * inertia)
            local[a * m + a] = own if abs(own) > _SMALL * scale else _SMALL * scale
            size[a] += inertia
            # The least real part of an eigenvalue of diagonal^-1 sums, for the two of them.
            determinant = size[dual] * (own + inertia)
            half = (mixed * sums[a * m + dual] + 0.5 * size[dual] * total) / determinant
            root = np.sqrt(max(half**2 - sums[a * m + dual] ** 2 / determinant, 0.0))
            least = min(least, half - root)
        for a in range(m):
            reciprocal = 1.0 / local[a * m + a]
            local[a * m + a] = 1.0
            for b in range(m):
                local[a * m + b] *= reciprocal
            for c in range(m):
                factor = local[c * m + a]
                if c != a and factor != 0.0:
                    add_scaled(shifted(local, c * m), -factor, shifted(local, a * m), width)
                    local[c * m + a] = -factor * reciprocal
        for a in range(m):
            copy(shifted(flat(inverses), (i * m + a) * m), shifted(local, a * m), width)
    return least
