"""The nodal loops that restrict a Newton system to the inactive unknowns."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask
from dolfinx_nsn._algebra.blocks import Sparse, add_product, add_scaled, fill, steady_force
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._multigrid.entries import SMALL, clear_entry, copy_entry
from dolfinx_nsn._solvers.primal.scalar import Nonsmooth, evaluate, has_potential, piece, sum_around

# An unknown whose potential is this much stiffer than its smooth part counts as active.
_RIGID = 1e-10

# The sizes of a node's primal, reduced and dual unknowns.
type _Blocks = tuple[Block, Block, Block]


class Bases(NamedTuple):
    """For each node: whether it is inactive, and if so its basis and the potential's curvature."""

    inactive: Mask
    vectors: Floats
    curvature: Floats


@helper
def _can_move(terms: Nonsmooth, softness: Pointer, n: int) -> bool:
    """Whether a node has a soft unknown outside the fixed sums, or two within one."""
    end = 0
    while end < n:
        (first, end), count = sum_around(terms, end), 0
        for a in range(n):
            count += first <= a < end and softness[a] > 0.0
        if count >= min(end - first, 2):
            return True
    return False


@kernel
def linearise(
    matrix: Sparse,
    stiffness: Floats,
    load: Floats,
    terms: Nonsmooth,
    u: Floats,
    is_exact: bool,
    rows: Indices,
    bases: Bases,
    residual: Floats,
    width: Block,
    reduced: Block,
) -> None:
    """Find the inactive nodes among `rows`, and their basis, curvature and projected residual.

    A node's basis spans the directions in which its energy is smooth. It shrinks as the potential
    gets stiff, so that nearly active nodes do not spoil the coarse matrices.
    """
    n, m, (inactive, basis, curvature) = len(width), len(reduced), bases
    force, slopes, softness = scratch(width, (0,)), scratch(width, (0,)), scratch(width, (0,))
    for i in rows:
        count = 0
        for a in range(n):
            dof = i * n + a
            x, resistance = flat(u)[dof], flat(stiffness)[dof]
            left, right = piece(terms, dof, x, 1.0)
            slope = bend = soft = 0.0
            if left < x < right:
                soft = 1.0
                if has_potential(terms, dof):
                    slope, bend = evaluate(terms, i, dof, x, left, right)
                    soft = resistance / (resistance + bend) if resistance > 0.0 else 1.0
            softness[a] = soft if soft > _RIGID else 0.0
            slopes[a], flat(curvature)[dof] = slope, bend
            count += soft > _RIGID
        if count == 0 or (m < n and not _can_move(terms, softness, n)):
            continue
        flat(inactive)[i] = True
        vectors, b = shifted(flat(basis), i * n * m), 0
        for a in range(n):
            fill(shifted(vectors, a * m), 0.0, reduced)
        for own in range(n):
            first, end = sum_around(terms, own) if m < n else (own, own + 1)
            if end - first == 1:
                vectors[own * m + b] = softness[own]
            elif own == end - 1:
                continue
            elif softness[own] > 0.0:
                # With a fixed sum, what one component gains is taken from the others.
                others = 0.0
                for a in range(first, end):
                    others += softness[a] if a != own else 0.0
                share = softness[own] / (softness[own] + others)
                for a in range(first, end):
                    vectors[a * m + b] = -share * softness[a]
                vectors[own * m + b] = share * others
            b += 1
        steady_force(force, matrix, load, u, i, width, is_exact)
        target = shifted(flat(residual), i * residual.shape[1])
        for a in range(n):
            add_scaled(target, force[a] - slopes[a], shifted(vectors, a * m), reduced)


@kernel
def differentiate(terms: Nonsmooth, u: Floats, residual: Floats, bends: Floats) -> None:
    """Take the potential's slope off the residual, and report its curvature: inf where held."""
    n, stride = u.shape[1], residual.shape[1]
    for i in range(len(bends)):
        a = np.intp(0)
        while a < n:
            dof, place = i * n + a, i * stride + a
            x = flat(u)[dof]
            left, right = piece(terms, dof, x, 1.0)
            slope, bend = flat(residual)[place], np.inf
            if left < x < right:
                slope, bend = evaluate(terms, i, dof, x, left, right)
            flat(residual)[place] -= slope
            flat(bends)[dof], a = bend, next_index(a)


@helper
def _has_entries(basis: Pointer, row: int, m: int) -> bool:
    """Whether any of a node's m basis vectors moves the unknown in this row."""
    size = 0.0
    for c in range(m):
        size += abs(basis[row * m + c])
    return size > 0.0


@helper
def _add_row(y: Pointer, factor: float, row: Pointer, basis: Pointer, blocks: _Blocks) -> None:
    """y += factor row basis. Without a fixed sum, the basis is diagonal."""
    n, m = len(blocks[0]), len(blocks[1])
    for b in range(n):
        if m == n:
            y[b] += factor * row[b] * basis[b * m + b]
        elif n <= SMALL or row[b] != 0.0:
            add_scaled(y, factor * row[b], shifted(basis, b * m), blocks[1])


@helper
def _add_between(
    out: Pointer, left: Pointer, entry: Pointer, right: Pointer, blocks: _Blocks
) -> bool:
    """Add left' entry right to the primal corner of a packed block. Tells if the entry is not 0."""
    n, m, size = len(blocks[0]), len(blocks[1]), len(blocks[1] + blocks[2])
    half, is_nonzero = scratch(blocks[1], (0,)), False
    for item in range(n * n):
        is_nonzero |= entry[item] != 0.0
    for a in range(n):
        if m == n:
            _add_row(shifted(out, a * size), left[a * m + a], shifted(entry, a * n), right, blocks)
        elif n <= SMALL or _has_entries(left, a, m):
            fill(half, 0.0, blocks[1])
            _add_row(half, 1.0, shifted(entry, a * n), right, blocks)
            for c in range(m):
                add_scaled(shifted(out, c * size), left[a * m + c], half, blocks[1])
    return is_nonzero


@kernel
def truncate(
    matrix: Sparse,
    coupling: tuple[Floats, Floats],
    shift: Floats,
    rows: Indices,
    bases: Bases,
    packed: Sparse,
    stiffness: Floats,
    blocks: _Blocks,
) -> None:
    """Pack the given rows of the Newton matrix, without its compliance, in the nodal bases.

    With dual unknowns, the primal diagonal also goes to `stiffness`. Without, zeros are left out.
    """
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    (inactive, basis, curvature), (width, reduced, dual) = bases, blocks
    n, m, d, count = len(width), len(reduced), len(dual), 0
    size, entry = len(reduced + dual), scratch(width, width)
    for place, i in enumerate(rows):
        k, end, own = np.intp(starts[i]), starts[i + 1], shifted(flat(basis), i * n * m)
        while k < end:
            j, out = columns[k], shifted(flat(packed[2]), count * size * size)
            other = shifted(flat(basis), j * n * m)
            clear_entry(out, reduced + dual, reduced + dual)
            if flat(inactive)[j]:
                right = shifted(flat(coupling[0]), k * d * n)
                for a in range(d):
                    _add_row(
                        shifted(out, (m + a) * size), -1.0, shifted(right, a * n), other, blocks
                    )
            kept = d > 0 or j == i
            if flat(inactive)[i] and flat(inactive)[j]:
                copy_entry(entry, shifted(values, k * n * n), width, width)
                for a in range(n if j == i else 0):
                    entry[a * n + a] += flat(curvature)[i * n + a]
                    entry[a * n + a] += flat(shift)[i * n + a] if len(shift) else 0.0
                kept |= _add_between(out, own, entry, other, blocks)
            for a in range(n if d and flat(inactive)[i] else 0):
                left = shifted(flat(coupling[1]), (k * n + a) * d)
                for c in range(a if m == n else 0, a + 1 if m == n else m):
                    if n <= SMALL or own[a * m + c] != 0.0:
                        add_scaled(shifted(out, c * size + m), -own[a * m + c], left, dual)
            for c in range(m if d > 0 and j == i else 0):
                flat(stiffness)[i * m + c] = out[c * size + c]
            flat(packed[1])[count] = j
            k, count = next_index(k), count + kept
        flat(packed[0])[place + 1] = count


@kernel
def expand(
    basis: Floats, rows: Indices, x: Floats, result: Floats, width: Block, reduced: Block
) -> None:
    """Add the combination of each node's basis that the leading slots of x give."""
    n, m = len(width), len(reduced)
    for i in rows:
        coefficients = shifted(flat(x), i * x.shape[1])
        vectors = shifted(flat(basis), i * n * m)
        add_product(shifted(flat(result), i * n), vectors, coefficients, width, reduced)
