"""The loops that build a level: Galerkin products and the inverses of diagonal blocks."""

import numpy as np

from dolfinx_nsn._algebra.graph import Sparse, add_scaled, fill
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

# A pivot that elimination has shrunk by this much belongs to a dependent unknown.
_DEPENDENT = 1e-11


@kernel
def pack_pattern(starts: Indices, columns: Indices, rows: Indices, packed: Sparse) -> None:
    """Copy the pattern of some rows, one after the other."""
    count = 0
    for place, i in enumerate(rows):
        k = np.intp(flat(starts)[i])
        while k < flat(starts)[i + 1]:
            flat(packed[1])[count] = flat(columns)[k]
            count, k = count + 1, k + 1
        flat(packed[0])[place + 1] = count


@kernel
def pack_values(starts: Indices, values: Floats, rows: Indices, packed: Floats) -> None:
    """Copy the values of some rows, one after the other."""
    n, count = values.shape[1] * values.shape[2], 0
    for i in rows:
        k = starts[i] * n
        while k < starts[i + 1] * n:
            flat(packed)[count] = flat(values)[k]
            count, k = count + 1, k + 1


@kernel
def galerkin(
    fine: Sparse, rows: Indices, prolongation: Sparse, coarse: Sparse, reached: Mask,
    work: Floats, items: Block,
) -> None:  # fmt: skip
    """Sum the shares of packed rows in P' fine P. `work` is zero, a block to a coarse node."""
    n = len(items)
    starts, columns, values = flat(fine[0]), flat(fine[1]), flat(fine[2])
    p_starts, parents, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    c_starts, c_columns, c_values = flat(coarse[0]), flat(coarse[1]), flat(coarse[2])
    product = flat(work)
    for row, i in enumerate(rows):
        if p_starts[i] == p_starts[i + 1]:
            continue
        k = np.intp(starts[row])
        while k < starts[row + 1]:
            m, end = np.intp(p_starts[columns[k]]), p_starts[columns[k] + 1]
            while m < end:
                add_scaled(shifted(product, parents[m] * n), weights[m], shifted(values, k * n), n)
                m += 1
            k += 1
        last = p_starts[i + 1] - 1
        for link in range(p_starts[i], last + 1):
            parent, weight = parents[link], weights[link]
            k, end = np.intp(c_starts[parent]), c_starts[parent + 1]
            if not flat(reached)[parent]:
                flat(reached)[parent] = True
                fill(shifted(c_values, k * n), 0.0, (end - k) * n)
            while k < end:
                item = shifted(product, c_columns[k] * n)
                add_scaled(shifted(c_values, k * n), weight, item, n)
                if link == last:  # Every parent's row holds all columns of the product.
                    fill(item, 0.0, n)
                k += 1


@kernel
def clear_rows(starts: Indices, matrix: Floats, rows: Indices) -> None:
    """Zero some rows of a matrix."""
    n = matrix.shape[1] * matrix.shape[2]
    for i in rows:
        fill(shifted(flat(matrix), starts[i] * n), 0.0, (starts[i + 1] - starts[i]) * n)


@helper
def _invert(matrix: Pointer, pivots: Pointer, p: int, n: int) -> None:
    """Invert a block in place that is positive on p unknowns and negative on the others.

    Dependent unknowns get zero rows and columns.
    """
    for a in range(n):
        pivots[a] = abs(matrix[a * n + a])
    for a in range(n):
        if a == p:
            for b in range(p, n):
                pivots[b] = abs(matrix[b * n + b])
        pivot = matrix[a * n + a]
        regular = (pivot if a < p else -pivot) > _DEPENDENT * pivots[a] + 1e-290
        reciprocal = 1.0 / pivot if regular else 0.0
        matrix[a * n + a] = 1.0
        for b in range(n):
            matrix[a * n + b] *= reciprocal
        for c in range(n):
            if c != a:
                factor = matrix[c * n + a]
                matrix[c * n + a] = 0.0
                add_scaled(shifted(matrix, c * n), -factor, shifted(matrix, a * n), n)


@kernel
def invert_compliance(
    compliance: Floats, diagonal: Indices, inverses: Floats, pivots: Floats, dual: Block
) -> None:
    """Invert the diagonal blocks of the compliance."""
    d = len(dual)
    for i in range(len(diagonal)):
        inverse = shifted(flat(inverses), i * d * d)
        for a in range(d * d):
            inverse[a] = flat(compliance)[diagonal[i] * d * d + a]
        _invert(inverse, shifted(flat(pivots), i * d), d, d)


@kernel
def primal_diagonal(
    packed: Sparse, rows: Indices, starts: Indices, diagonal: Indices, result: Floats
) -> None:
    """Copy the primal diagonal of the packed rows."""
    for place, i in enumerate(rows):
        for a in range(result.shape[1]):
            result[i, a] = packed[2][packed[0][place] + diagonal[i] - starts[i], a, a]


@kernel
def invert_diagonal(
    packed: Sparse, rows: Indices, compliance: Sparse, stiffness: Floats, inverses: Floats,
    pivots: Floats, primal: Block, dual: Block,
) -> None:  # fmt: skip
    """Invert the diagonal blocks of the packed rows, and report the size of their pivots.

    A dual unknown also moves its neighbours' primal ones, whose diagonal is `stiffness`. Where
    their share of the Schur complement exceeds the node's own, the excess is added to the block.
    Without it the sweep diverges at an active node beside inactive ones if the compliance is small.
    """
    starts, columns, values = flat(packed[0]), flat(packed[1]), flat(packed[2])
    p, d = len(primal), len(dual)
    n = p + d
    local, shares = scratch(primal + dual, primal + dual), scratch(dual, dual)
    excess = scratch(dual, (0,))
    for place, i in enumerate(rows):
        fill(shares, 0.0, d * d)
        fill(excess, 0.0, d)
        k = np.intp(starts[place])
        while k < starts[place + 1]:
            entry, own = shifted(values, k * n * n), columns[k] == i
            if own:
                for a in range(n * n):
                    local[a] = entry[a]
                first = (flat(compliance[0])[i] + k - starts[place]) * d * d
                for a in range(d):
                    source = shifted(flat(compliance[2]), first + a * d)
                    add_scaled(shifted(local, (p + a) * n + p), -1.0, source, d)
            for c in range(p if d > 0 else 0):
                resistance = max(flat(stiffness)[columns[k] * p + c], flat(stiffness)[i * p + c])
                for a in range(d if resistance > 0.0 else 0):
                    response = entry[(p + a) * n + c] / resistance
                    excess[a] += (-response if own else response) * entry[(p + a) * n + c]
                    for b in range(0 if own else d):
                        shares[a * d + b] += response * entry[(p + b) * n + c]
            k += 1
        for a in range(d):
            excess[a] = np.sqrt(excess[a] / shares[a * d + a]) if excess[a] > 0.0 else 0.0
        for a in range(d):
            for b in range(d):
                local[(p + a) * n + p + b] -= excess[a] * excess[b] * shares[a * d + b]
        _invert(local, shifted(flat(pivots), i * n), p, n)
        for a in range(n * n):
            flat(inverses)[place * n * n + a] = local[a]


@kernel
def subtract_compliance(
    packed: Sparse, rows: Indices, compliance: Sparse, primal: Block, dual: Block
) -> None:
    """Merge the compliance into the packed rows."""
    p, d = len(primal), len(dual)
    n = p + d
    for place, i in enumerate(rows):
        k, source = np.intp(flat(packed[0])[place]), np.intp(flat(compliance[0])[i])
        while k < flat(packed[0])[place + 1]:
            for a in range(d):
                target = shifted(flat(packed[2]), (k * n + p + a) * n + p)
                add_scaled(target, -1.0, shifted(flat(compliance[2]), (source * d + a) * d), d)
            k, source = k + 1, source + 1


@kernel
def add_schur_complement(
    fine: Sparse, rows: Indices, first: int, inverses: Floats, injection: Sparse, coarse: Sparse,
    reached: Mask, width: Block,
) -> None:  # fmt: skip
    """Add to the injected matrix what eliminating the packed rows from `first` on leaves behind."""
    n = len(width)
    starts, columns, values = fine
    c_starts, c_columns, c_values = coarse
    response = scratch(width, width)
    for place in range(first, len(rows)):
        i = rows[place]
        for k in range(starts[place], starts[place + 1]):
            if columns[k] == i:
                continue
            row = injection[1][injection[0][columns[k]]]
            if not reached[row]:
                reached[row] = True
                count = (c_starts[row + 1] - c_starts[row]) * n * n
                fill(shifted(flat(c_values), c_starts[row] * n * n), 0.0, count)
            fill(response, 0.0, n * n)
            for a in range(n):
                for b in range(n):
                    inverse = shifted(flat(inverses), (place * n + b) * n)
                    add_scaled(shifted(response, a * n), values[k, b, a], inverse, n)
            for m in range(starts[place], starts[place + 1]):
                if columns[m] == i:
                    continue
                column = injection[1][injection[0][columns[m]]]
                target = np.intp(c_starts[row])
                while c_columns[target] != column:
                    target += 1
                for a in range(n):
                    for b in range(n):
                        add_scaled(
                            shifted(flat(c_values), (target * n + a) * n), -response[a * n + b],
                            shifted(flat(values), (m * n + b) * n), n,
                        )  # fmt: skip
