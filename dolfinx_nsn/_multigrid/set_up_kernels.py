"""The loops that build a level: Galerkin products and the inverses of diagonal blocks."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask
from dolfinx_nsn._algebra.blocks import Sparse, add_scaled, clear_row, fill
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._algebra.rounding import ROUNDING
from dolfinx_nsn._multigrid.entries import SMALL, add_entry, clear_entry, copy_entry

# A pivot that elimination has shrunk by this much belongs to a dependent unknown.
_DEPENDENT = 1e-11


class Plain(NamedTuple):
    """Minus the compliance, with no stored zeros.

    Attributes:
        neighbours: Its entries off the diagonal.
        diagonal: Its diagonal blocks, to which the last two attributes belong.
    """

    neighbours: Sparse
    diagonal: Floats
    inverses: Floats
    pivots: Floats


class Rows(NamedTuple):
    """The matrix of a `LevelSystem`.

    Attributes:
        packed: The coupled rows, one after the other.
        nodes: The node of each.
        inverses: The inverse of the diagonal block of each.
        plain: The other rows.
    """

    packed: Sparse
    nodes: Indices
    inverses: Floats
    plain: Plain


class Product(NamedTuple):
    """A coarse matrix that is being summed, and the rows of it that hold current values."""

    matrix: Sparse
    reached: Mask


@kernel
def split_rows(coupled: Mask, rows: Indices, others: Indices, length: int, cuts: Indices) -> None:
    """List the marked nodes and the others, and how many of each come before each cut.

    The cuts lie `length` nodes apart. Both lists need one spare item.
    """
    count = 0
    for cut in range(1, len(cuts)):
        end = min(cut * length, len(coupled))
        for i in range((cut - 1) * length, end):
            flat(rows)[count] = flat(others)[i - count] = i
            count += flat(coupled)[i]
        cuts[cut, 0], cuts[cut, 1] = count, end - count


@kernel
def pack_rows(
    matrix: Sparse, rows: Indices, packed: Sparse, stiffness: Floats, width: Block
) -> None:
    """Copy some rows one after the other, and as much of their diagonal as `stiffness` holds.

    The copy may overwrite the matrix.
    """
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    n, p, count = len(width), stiffness.shape[1], 0
    for place, i in enumerate(rows):
        k = np.intp(starts[i])
        while k < starts[i + 1]:
            entry = shifted(values, k * n * n)
            for a in range(p if columns[k] == i else 0):
                flat(stiffness)[i * p + a] = entry[a * n + a]
            flat(packed[1])[count] = columns[k]
            copy_entry(shifted(flat(packed[2]), count * n * n), entry, width, width)
            count, k = count + 1, next_index(k)
        flat(packed[0])[place + 1] = count


@kernel
def galerkin(
    fine: Sparse,
    rows: Indices,
    prolongation: Sparse,
    coarse: Product,
    work: Floats,
    shape: tuple[Block, Block],
) -> None:
    """coarse = sum over the packed rows i of P_i' (fine_i P), where P_i is row i of P.

    `work` is zero, with a block for each coarse node.
    """
    height, width = shape
    n, reached = len(height) * len(width), flat(coarse.reached)
    starts, columns, values = flat(fine[0]), flat(fine[1]), flat(fine[2])
    p_starts, parents, weights = flat(prolongation[0]), flat(prolongation[1]), flat(prolongation[2])
    c_starts, c_columns = flat(coarse.matrix[0]), flat(coarse.matrix[1])
    c_values, product, entry = flat(coarse.matrix[2]), flat(work), scratch(height, width)
    for row, i in enumerate(rows):
        if p_starts[i] == p_starts[i + 1]:
            continue
        k, stop = np.intp(starts[row]), starts[row + 1]
        while k < stop:
            copy_entry(entry, shifted(values, k * n), height, width)
            m, end = np.intp(p_starts[columns[k]]), p_starts[columns[k] + 1]
            while m < end:
                add_entry(shifted(product, parents[m] * n), weights[m], entry, height, width)
                m = next_index(m)
            k = next_index(k)
        last = p_starts[i + 1] - 1
        for link in range(p_starts[i], last + 1):
            parent, weight = parents[link], weights[link]
            k, end = np.intp(c_starts[parent]), c_starts[parent + 1]
            fresh, reached[parent] = not reached[parent], True
            while k < end:
                item = shifted(product, c_columns[k] * n)
                if fresh:
                    clear_entry(entry, height, width)
                else:
                    copy_entry(entry, shifted(c_values, k * n), height, width)
                add_entry(entry, weight, item, height, width)
                copy_entry(shifted(c_values, k * n), entry, height, width)
                if link == last:  # Every parent's row holds all columns of the product.
                    clear_entry(item, height, width)
                k = next_index(k)


@kernel
def holds_constants(packed: Sparse, rows: Indices, share: float, width: Block) -> bool:
    """Whether each row's sum S of blocks has S_aa - sum_(b != a) |S_ab| >= share A_ii,aa."""
    starts, columns, values = flat(packed[0]), flat(packed[1]), flat(packed[2])
    n, sums = len(width), scratch(width, width)
    for place, i in enumerate(rows):
        clear_entry(sums, width, width)
        k = own = np.intp(starts[place])
        while k < starts[place + 1]:
            add_entry(sums, 1.0, shifted(values, k * n * n), width, width)
            own, k = k if columns[k] == i else own, next_index(k)
        for a in range(n):
            margin = -share * values[(own * n + a) * n + a]
            for b in range(n):
                margin += sums[a * n + b] if a == b else -abs(sums[a * n + b])
            if not margin >= 0.0:
                return False
    return True


@helper
def _invert(matrix: Pointer, pivots: Pointer, p: int, width: Block) -> None:
    """Invert a block in place that is positive on p unknowns and negative on the others.

    Dependent unknowns get zero rows and columns.
    """
    n = len(width)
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
            if c != a and (n <= SMALL or matrix[c * n + a] != 0.0):
                factor = matrix[c * n + a]
                add_scaled(shifted(matrix, c * n), -factor, shifted(matrix, a * n), width)
                matrix[c * n + a] = -factor * reciprocal


@kernel
def write_plain(compliance: Sparse, diagonal: Indices, plain: Plain, dual: Block) -> None:
    """plain = -compliance, with the inverse of each diagonal block."""
    starts, columns, values = flat(compliance[0]), flat(compliance[1]), flat(compliance[2])
    d, n, count = len(dual), len(dual) ** 2, 0
    own, entry = scratch(dual, dual), scratch(dual, dual)
    for i in range(len(diagonal)):
        clear_entry(own, dual, dual)
        k, size = np.intp(starts[i]), shifted(values, diagonal[i] * n)
        while k < starts[i + 1]:
            clear_entry(entry, dual, dual)
            add_entry(entry, -1.0, shifted(values, k * n), dual, dual)
            kept = False
            for a in range(d):
                for b in range(d):
                    kept |= abs(entry[a * d + b]) > ROUNDING * size[a * d + a]
            if kept and columns[k] != i:
                flat(plain.neighbours[1])[count] = columns[k]
                copy_entry(shifted(flat(plain.neighbours[2]), count * n), entry, dual, dual)
                count += 1
            else:  # On the diagonal, a dropped entry still counts in the row's sum.
                add_entry(own, 1.0, entry, dual, dual)
            k = next_index(k)
        flat(plain.neighbours[0])[i + 1] = count
        copy_entry(shifted(flat(plain.diagonal), i * n), own, dual, dual)
        _invert(own, shifted(flat(plain.pivots), i * d), 0, dual)
        copy_entry(shifted(flat(plain.inverses), i * n), own, dual, dual)


@helper
def _add_dual(whole: Pointer, addend: Pointer, p: int, dual: Block) -> None:
    d = len(dual)
    for a in range(d):
        add_scaled(shifted(whole, (p + a) * (p + d) + p), 1.0, shifted(addend, a * d), dual)


@kernel
def merge_and_invert(
    matrix: Rows, stiffness: Floats, pivots: Floats, primal: Block, dual: Block
) -> None:
    """Add the plain matrix to the packed rows, invert their diagonal, and report its pivots.

    A dual unknown also moves its neighbours' primal ones, whose diagonal is `stiffness`. Where
    their share of the Schur complement exceeds the node's own, the excess is added to the block.
    Without it the sweep diverges at an active node beside inactive ones if the compliance is small.
    """
    packed, rows, inverses, plain = matrix
    starts, columns, values = flat(packed[0]), flat(packed[1]), flat(packed[2])
    width = primal + dual
    p, d, n = len(primal), len(dual), len(width)
    local, shares, excess = scratch(width, width), scratch(dual, dual), scratch(dual, (0,))
    for place, i in enumerate(rows):
        clear_entry(shares, dual, dual)
        fill(excess, 0.0, dual)
        k = own_place = np.intp(starts[place])
        source, last = np.intp(flat(plain.neighbours[0])[i]), flat(plain.neighbours[0])[i + 1]
        while k < starts[place + 1]:
            entry, own = shifted(values, k * n * n), columns[k] == i
            if own:
                own_place = k
                _add_dual(entry, shifted(flat(plain.diagonal), i * d * d), p, dual)
            elif d and source < last and flat(plain.neighbours[1])[source] == columns[k]:
                _add_dual(entry, shifted(flat(plain.neighbours[2]), source * d * d), p, dual)
                source += 1
            for c in range(p if d > 0 else 0):
                resistance = max(flat(stiffness)[columns[k] * p + c], flat(stiffness)[i * p + c])
                softness = 1.0 / resistance if resistance > 1e-290 else 0.0
                for a in range(d):
                    response = entry[(p + a) * n + c] * softness
                    if n > SMALL and response == 0.0:
                        continue
                    excess[a] += (-response if own else response) * entry[(p + a) * n + c]
                    for b in range(0 if own else d):
                        shares[a * d + b] += response * entry[(p + b) * n + c]
            k = next_index(k)
        copy_entry(local, shifted(values, own_place * n * n), width, width)
        for a in range(d):
            excess[a] = np.sqrt(excess[a] / shares[a * d + a]) if excess[a] > 0.0 else 0.0
        for a in range(d):
            for b in range(d):
                local[(p + a) * n + p + b] -= excess[a] * excess[b] * shares[a * d + b]
        _invert(local, shifted(flat(pivots), i * n), p, width)
        copy_entry(shifted(flat(inverses), place * n * n), local, width, width)


@kernel
def add_schur_complement(
    fine: Rows, first: int, injection: Sparse, coarse: Product, width: Block
) -> None:
    """coarse_jk -= A_ji A_ii^-1 A_ik, for each packed row i from the place `first` on."""
    n = len(width)
    (starts, columns, values), rows, inverses, _ = fine
    (c_starts, c_columns, c_values), reached = coarse
    response = scratch(width, width)
    for place in range(first, len(rows)):
        i = rows[place]
        for k in range(starts[place], starts[place + 1]):
            if columns[k] == i:
                continue
            row = injection[1][injection[0][columns[k]]]
            if not reached[row]:
                reached[row] = True
                clear_row(c_starts, c_values, row)
            for a in range(n):
                fill(shifted(response, a * n), 0.0, width)
                for b in range(n):
                    inverse = shifted(flat(inverses), (place * n + b) * n)
                    add_scaled(shifted(response, a * n), values[k, b, a], inverse, width)
            for m in range(starts[place], starts[place + 1]):
                if columns[m] == i:
                    continue
                column = injection[1][injection[0][columns[m]]]
                target = np.intp(c_starts[row])
                while c_columns[target] != column:
                    target += 1
                for a in range(n):
                    total = shifted(flat(c_values), (target * n + a) * n)
                    for b in range(n):
                        addend = shifted(flat(values), (m * n + b) * n)
                        add_scaled(total, -response[a * n + b], addend, width)
