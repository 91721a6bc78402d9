"""The loops over a matrix that is a sum of scalar matrices times constant, symmetric blocks."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.blocks import add_scaled, copy, fill
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._multigrid.relaxation import LARGEST_TURN

# The sweeps divide by the diagonal, so concave terms must leave this share of it.
LEAST_DIAGONAL = 0.1
# These shares stand in for a zero: for a mobility, and for a pivot that elimination divides by.
_TINY, _SMALL = 1e-20, 1e-6
# These multiples of its pivot hold an unknown. If all are held, the second still fixes the mean of
# their chemical potential.
_RIGID, _ALMOST_RIGID = 1e30, 1e10
# Coarse levels see this one. With more, they could not move an interface between two pure phases.
_PENALTY = 0.3


class Operator(NamedTuple):
    """The sum over t of scalars[t] x blocks[t], plus a block on each node's primal unknowns."""

    starts: Indices
    columns: Indices
    scalars: tuple[Floats, ...]
    blocks: Floats
    nodal: Floats


class Stiff(NamedTuple):
    """Curvatures that may be far above the rest of their rows, and what coarse levels see of them.

    Attributes:
        bends: That of each owned primal unknown: inf holds it. Empty if there are none.
        softness: Gets the share of a coarse correction that each unknown takes.
        coarse: The nodal blocks that are to be restricted, which get a penalty.
    """

    bends: Floats
    softness: Floats
    coarse: Floats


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
        k = next_index(k)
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
            place, sweep = front - sweep * lag, next_index(sweep)
            if 0 <= place < len(rows):
                i = np.intp(flat(rows)[place])
                own = shifted(flat(x), i * m)
                _row(r, operator, i, x, width)
                _add_symmetric(r, shifted(flat(operator.nodal), i * n * n), own, primal)
                add_scaled(r, -1.0, shifted(flat(b), i * m), width)
                fill(change, 0.0, width)
                _add_symmetric(change, shifted(flat(inverses), i * m * m), r, width)
                add_scaled(own, -1.0, change, width)


@helper
def _combine(
    y: Pointer, operator: Operator, summaries: tuple[Floats, ...], place: int, width: Block
) -> None:
    """y = the sum of the constant blocks, each times one item of its scalars' summary."""
    m = len(width)
    for a in range(m):
        fill(shifted(y, a * m), 0.0, width)
        for t in range(len(summaries)):
            row = shifted(flat(operator.blocks), (t * m + a) * m)
            add_scaled(shifted(y, a * m), flat(summaries[t])[place], row, width)


@helper
def _bend(
    stiff: Stiff,
    nodal: Pointer,
    i: int,
    a: int,
    pivot: float,
    most: float,
    primal: Block,
    width: Block,
) -> float:
    """Add an unknown's bend to its nodal block, as at most this multiple of its pivot."""
    if not len(stiff.bends):
        return 0.0
    n = len(primal)
    bend = flat(stiff.bends)[i * n + a]
    softness = pivot / (pivot + bend)
    flat(stiff.softness)[i * len(width) + a] = softness
    flat(stiff.coarse)[(i * n + a) * n + a] += min(bend, _PENALTY * pivot)
    bend = min(bend, most * pivot)
    nodal[a * n + a] += bend
    return bend


@helper
def _eliminate(matrix: Pointer, a: int, width: Block) -> None:
    """One step of Gauss-Jordan inversion in place. The steps may come in any order."""
    m = len(width)
    reciprocal = 1.0 / matrix[a * m + a]
    matrix[a * m + a] = 1.0
    for b in range(m):
        matrix[a * m + b] *= reciprocal
    for c in range(m):
        factor = matrix[c * m + a]
        if c != a and factor != 0.0:
            add_scaled(shifted(matrix, c * m), -factor, shifted(matrix, a * m), width)
            matrix[c * m + a] = -factor * reciprocal


@kernel
def invert(
    operator: Operator,
    summaries: tuple[Floats, ...],
    level: tuple[bool, Block],
    stiff: Stiff,
    inverses: Floats,
    pivots: Floats,
    primal: Block,
    width: Block,
) -> float:
    """Invert the diagonal blocks, and report their pivots.

    `level` tells whether it is a coarse one, and has a block of the Laplacians. Those and their
    multipliers are eliminated first, which leaves their stiffness with the other unknowns.

    On a coarse level the nodal blocks are first raised until constants cost nothing less than zero.
    Sweeps would amplify the unstable modes of a spinodal there. They are also under-relaxed as in
    `relaxation`.

    Returns:
        The least share of a constant that relaxing a node removes, roughly.
    """
    is_coarse, laplacians, n, m, least = level[0], len(level[1]), len(primal), len(width), 1.0
    local, sums = scratch(width, width), scratch(width, width)
    for i in range(len(inverses)):
        _combine(local, operator, summaries, 2 * i, width)
        _combine(sums, operator, summaries, 2 * i + 1, width)
        nodal, size = shifted(flat(operator.nodal), i * n * n), shifted(flat(pivots), i * m)
        turn = LARGEST_TURN * LARGEST_TURN
        for a in range(n):
            if is_coarse:
                nodal[a * n + a] = max(nodal[a * n + a], -sums[a * m + a])
            size[a] = abs(local[a * m + a])
            add_scaled(shifted(local, a * m), 1.0, shifted(nodal, a * n), primal)
        for k in range(2 * laplacians):
            a = (n if k < laplacians else m - laplacians) - laplacians + k
            size[a] = abs(local[a * m + a])
            _eliminate(local, a, width)
        for a in range(n - laplacians):
            own, total = local[a * m + a], sums[a * m + a] + nodal[a * n + a]
            plain, dual = size[a], 0
            for c in range(n, m - laplacians):
                dual = c if sums[a * m + c] != 0.0 else dual
            size[a] = max(own, LEAST_DIAGONAL * plain)
            if not dual:
                bend = _bend(stiff, nodal, i, a, size[a], _RIGID, primal, width)
                local[a * m + a] = size[a] + bend
                least = min(least, (max(sums[a * m + a], total, 0.0) + bend) / (size[a] + bend))
                continue
            # With its chemical potential, a conserved unknown has the pivot own + inertia.
            mixed, scale = local[a * m + dual], plain + abs(own)
            size[dual] = max(-local[dual * m + dual], _TINY * mixed * mixed / scale)
            inertia = mixed * mixed / size[dual]
            own = max(own, LEAST_DIAGONAL * plain - 0.5 * inertia)
            size[a] += inertia
            bend = _bend(stiff, nodal, i, a, size[a], _ALMOST_RIGID, primal, width)
            own, total = own + bend, total + bend
            local[a * m + a] = own if abs(own) > _SMALL * scale else _SMALL * scale
            # The least real part of an eigenvalue of diagonal^-1 sums, for the two of them.
            determinant = size[dual] * (own + inertia)
            linked = sums[a * m + dual]
            half = (mixed * linked + 0.5 * size[dual] * total) / determinant
            square = half * half - linked * linked / determinant
            least, turn = min(least, half - np.sqrt(max(square, 0.0))), max(turn, -square)
        for a in range(m - laplacians):
            if not n - laplacians <= a < n:
                _eliminate(local, a, width)
        for a in range(m):
            row = shifted(flat(inverses), (i * m + a) * m)
            fill(row, 0.0, width)
            add_scaled(row, LARGEST_TURN / np.sqrt(turn), shifted(local, a * m), width)
    return least
