"""The loops of a `RigidTransfer`."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.blocks import Sparse, add_scaled, clear_row, copy, fill
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._multigrid.entries import add_entry, clear_entry
from dolfinx_nsn._multigrid.set_up_kernels import Product


class Levers(NamedTuple):
    """A prolongation P with blocks. Each is its weight times [0 I], plus a few more items.

    Attributes:
        weights: The scalar prolongation.
        values: The further items of each of its entries.
        slots: The row and the column of each of those.
        added: How many more unknowns a coarse node has: the width of the 0.
    """

    weights: Sparse
    values: Floats
    slots: Indices
    added: Block


@helper
def _add_transposed(y: Pointer, levers: Levers, k: int, x: Pointer, width: Block) -> None:
    """y += P_k' x, for the block k of P."""
    add_scaled(shifted(y, len(levers.added)), flat(levers.weights[2])[k], x, width)
    slots, count = flat(levers.slots), len(levers.slots)
    t = np.intp(0)
    while t < count:
        y[slots[2 * t + 1]] += flat(levers.values)[k * count + t] * x[slots[2 * t]]
        t = next_index(t)


@kernel
def restrict(levers: Levers, rows: Indices, r: Floats, coarse: Floats, width: Block) -> None:
    """coarse += P' r, over the given rows of P."""
    n, m = len(width), len(levers.added + width)
    starts, parents = flat(levers.weights[0]), flat(levers.weights[1])
    for i in rows:
        k, value = np.intp(starts[i]), shifted(flat(r), i * n)
        while k < starts[i + 1]:
            _add_transposed(shifted(flat(coarse), parents[k] * m), levers, k, value, width)
            k = next_index(k)


@kernel
def prolong(
    levers: Levers, rows: Indices, coarse: Floats, x: Floats, replace: bool, width: Block
) -> None:
    """x += P coarse on the given rows, or x = P coarse with `replace`."""
    n, m, count = len(width), len(levers.added + width), len(levers.slots)
    starts, parents = flat(levers.weights[0]), flat(levers.weights[1])
    weights, slots, total = flat(levers.weights[2]), flat(levers.slots), scratch(width, (0,))
    for i in rows:
        own = shifted(flat(x), i * n)
        fill(total, 0.0, width)
        k, end = np.intp(starts[i]), starts[i + 1]
        while k < end:
            add_scaled(total, weights[k], shifted(flat(coarse), parents[k] * m + m - n), width)
            k = next_index(k)
        if not replace:
            add_scaled(total, 1.0, own, width)
        copy(own, total, width)
        for t in range(count):
            k, moved, rotations = np.intp(starts[i]), 0.0, shifted(flat(coarse), slots[2 * t + 1])
            while k < end:
                moved += flat(levers.values)[k * count + t] * rotations[parents[k] * m]
                k = next_index(k)
            own[slots[2 * t]] += moved


@kernel
def galerkin(
    fine: Sparse, rows: Indices, levers: Levers, coarse: Product, work: Floats, width: Block
) -> None:
    """coarse = sum over the packed rows i of P_i' (fine_i P), where P_i is row i of P.

    `work` is zero, with a block of fine height and coarse width for each coarse node.
    """
    wide = levers.added + width
    n, m, count, slots = len(width), len(wide), len(levers.slots), flat(levers.slots)
    starts, columns, values = flat(fine[0]), flat(fine[1]), flat(fine[2])
    p_starts, parents = flat(levers.weights[0]), flat(levers.weights[1])
    c_starts, c_columns, c_values = coarse.matrix
    for row, i in enumerate(rows):
        for k in range(starts[row], starts[row + 1]):
            j, end = np.intp(p_starts[columns[k]]), p_starts[columns[k] + 1]
            while j < end:
                item, entry = shifted(flat(work), parents[j] * n * m), shifted(values, k * n * n)
                for a in range(n):
                    _add_transposed(shifted(item, a * m), levers, j, shifted(entry, a * n), width)
                j = next_index(j)
        last = p_starts[i + 1] - 1
        for link in range(p_starts[i], last + 1):
            parent, weight = parents[link], flat(levers.weights[2])[link]
            if not coarse.reached[parent]:
                coarse.reached[parent] = True
                clear_row(c_starts, c_values, parent)
            arms = shifted(flat(levers.values), link * count)
            for k in range(flat(c_starts)[parent], flat(c_starts)[parent + 1]):
                item = shifted(flat(work), flat(c_columns)[k] * n * m)
                entry = shifted(flat(c_values), k * m * m)
                add_entry(shifted(entry, (m - n) * m), weight, item, width, wide)
                t = np.intp(0)
                while t < count:
                    target = shifted(entry, slots[2 * t + 1] * m)
                    add_scaled(target, arms[t], shifted(item, slots[2 * t] * m), wide)
                    t = next_index(t)
                if link == last:  # Every parent's row holds all columns of the product.
                    clear_entry(item, width, wide)
