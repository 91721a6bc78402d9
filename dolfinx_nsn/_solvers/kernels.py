"""The nodal loops of TNNMG: smoothing, truncation, projection and line search."""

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
from dolfinx_nsn._solvers.scalar import (
    Nonsmooth,
    evaluate,
    has_potential,
    piece,
    relax,
    relax_single,
)

# An unknown whose potential is this much stiffer than its smooth part counts as active.
_RIGID = 1e-10


@helper
def _force(force: Pointer, matrix: Sparse, load: Floats, u: Floats, i: int, n: int) -> None:
    row_product(force, flat(matrix[0]), flat(matrix[1]), flat(matrix[2]), flat(u), i, n, n)
    for a in range(n):
        force[a] = flat(load)[i * n + a] - force[a]


@helper
def _wake_neighbours(matrix: Sparse, awake: Indices, i: int, stamp: int) -> None:
    k, end = np.intp(flat(matrix[0])[i]), flat(matrix[0])[i + 1]
    while k < end:
        flat(awake)[flat(matrix[1])[k]] = stamp + 1
        k += 1


@helper
def _room(terms: Nonsmooth, dof: int, x: float) -> float:
    left, right = piece(terms, dof, x, 1.0)
    return min(x - left, right - x)


@kernel
def sweep_box(
    matrix: Sparse, diagonal: Indices, stiffness: Floats, load: Floats, terms: Nonsmooth,
    source: Floats, u: Floats, awake: Indices, stamp: int, size: float, width: Block,
) -> None:  # fmt: skip
    """One nonlinear sweep under bounds: Gauss-Seidel if `source` is `u`, else Jacobi.

    A node is visited only if `awake` is at least `stamp`. An active node among active
    neighbours that did not move cannot move either, and so it falls asleep.
    """
    n = len(width)
    force = scratch(width, (0,))
    for i in range(len(diagonal)):
        if flat(awake)[i] < stamp:
            continue
        _force(force, matrix, load, source, i, n)
        restless = False
        for a in range(n):
            dof = i * n + a
            old, resistance = flat(u)[dof], flat(stiffness)[dof]
            lower, upper = flat(terms.lower)[dof], flat(terms.upper)[dof]
            if has_potential(terms, dof) or resistance <= 0.0:
                new = relax_single(terms, i, dof, old, force[a], resistance, size)
            else:
                new = min(max(old + force[a] / resistance, lower), upper)
            flat(u)[dof] = new
            restless |= new != old or lower < new < upper
            for b in range(a + 1, n):
                force[b] -= flat(matrix[2])[(flat(diagonal)[i] * n + b) * n + a] * (new - old)
        if restless:
            _wake_neighbours(matrix, awake, i, stamp)


@kernel
def sweep_simplex(
    matrix: Sparse, diagonal: Indices, stiffness: Floats, load: Floats, terms: Nonsmooth,
    source: Floats, u: Floats, awake: Indices, stamp: int, size: float, width: Block,
) -> None:  # fmt: skip
    """As `sweep_box`, but each move trades one component of a node for another."""
    n = len(width)
    force = scratch(width, (0,))
    for i in range(len(diagonal)):
        if flat(awake)[i] < stamp:
            continue
        _force(force, matrix, load, source, i, n)
        x, own = shifted(flat(u), i * n), shifted(flat(matrix[2]), flat(diagonal)[i] * n * n)
        roomiest, most_room, inactive = 0, 0.0, 0
        for a in range(n):
            room = _room(terms, i * n + a, x[a])
            inactive += room > 0.0
            if room > most_room:
                roomiest, most_room = a, room
        restless = inactive > 1
        # Trades with one inactive component span all others; without one, try every pair.
        for q in range(roomiest, roomiest + 1 if inactive else n):
            for p in range(n if inactive else q):
                if p == q:
                    continue
                resistance = flat(stiffness)[i * n + p] + flat(stiffness)[i * n + q]
                resistance -= 2 * own[p * n + q]
                pull = force[p] - force[q]
                plain = not (has_potential(terms, i * n + p) or has_potential(terms, i * n + q))
                if plain and pull <= 0.0 and x[p] == flat(terms.lower)[i * n + p]:
                    continue
                new = relax(terms, i, i * n + p, x[p], i * n + q, x[q], pull, resistance, size)
                change = new[0] - x[p]
                x[p], x[q] = new
                restless |= change != 0.0
                for b in range(n):
                    force[b] -= (own[b * n + p] - own[b * n + q]) * change
        if restless:
            _wake_neighbours(matrix, awake, i, stamp)


@kernel
def linearise(
    matrix: Sparse, stiffness: Floats, load: Floats, terms: Nonsmooth, u: Floats, rows: Indices,
    inactive: Mask, basis: Floats, curvature: Floats, residual: Floats, width: Block,
    reduced: Block,
) -> None:  # fmt: skip
    """Find the inactive nodes among `rows`, and their basis, curvature and projected residual.

    A node's basis spans the directions in which its energy is smooth. It shrinks as the potential
    gets stiff, so that nearly active nodes do not spoil the coarse matrices.
    """
    n, m = len(width), len(reduced)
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
        if count <= n - m:
            continue
        flat(inactive)[i] = True
        vectors = shifted(flat(basis), i * n * m)
        for b in range(m):
            others = 0.0
            for a in range(n):
                others += softness[a] if a != b else 0.0
            # With a fixed sum, what component b gains is taken from the others.
            share = softness[b] / (softness[b] + others) if m < n else 0.0
            for a in range(n):
                vectors[a * m + b] = -share * softness[a]
            vectors[b * m + b] = share * others if m < n else softness[b]
        _force(force, matrix, load, u, i, n)
        target = shifted(flat(residual), i * residual.shape[1])
        for a in range(n):
            add_scaled(target, force[a] - slopes[a], shifted(vectors, a * m), m)


@kernel
def truncate(
    matrix: Sparse, coupling: tuple[Floats, Floats], curvature: Floats, shift: Floats,
    rows: Indices, inactive: Mask, basis: Floats, result: Floats, width: Block, reduced: Block,
    dual: Block,
) -> None:  # fmt: skip
    """Pack the given rows of the Newton matrix, without its compliance, in the nodal bases."""
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    n, m, d = len(width), len(reduced), len(dual)
    size = m + d
    half, out = scratch(reduced, (0,)), flat(result)
    for i in rows:
        row_basis = shifted(flat(basis), i * n * m)
        k = np.intp(starts[i])
        while k < starts[i + 1]:
            j = columns[k]
            column_basis = shifted(flat(basis), j * n * m)
            fill(out, 0.0, size * size)
            if flat(inactive)[j]:
                for a in range(d):
                    for b in range(n):
                        entry = flat(coupling[0])[(k * d + a) * n + b]
                        target = shifted(out, (m + a) * size)
                        add_scaled(target, -entry, shifted(column_basis, b * m), m)
            for a in range(n if flat(inactive)[i] else 0):
                fill(half, 0.0, m)
                for b in range(n if flat(inactive)[j] else 0):
                    entry = values[(k * n + a) * n + b]
                    if j == i and a == b:
                        entry += flat(curvature)[i * n + a]
                        entry += flat(shift)[i * n + a] if len(shift) else 0.0
                    add_scaled(half, entry, shifted(column_basis, b * m), m)
                transposed = shifted(flat(coupling[1]), (k * n + a) * d)
                for c in range(m):
                    add_scaled(shifted(out, c * size), row_basis[a * m + c], half, m)
                    add_scaled(shifted(out, c * size + m), -row_basis[a * m + c], transposed, d)
            k, out = k + 1, shifted(out, size * size)


@kernel
def mark_neighbours(starts: Indices, columns: Indices, rows: Indices, marks: Mask) -> None:
    """Mark the given nodes and their neighbours."""
    for i in rows:
        for k in range(starts[i], starts[i + 1]):
            flat(marks)[flat(columns)[k]] = True


@kernel
def expand(
    basis: Floats, rows: Indices, x: Floats, result: Floats, width: Block, reduced: Block
) -> None:
    """Add the combination of each node's basis that the leading slots of x give."""
    n, m = len(width), len(reduced)
    for i in rows:
        coefficients = shifted(flat(x), i * x.shape[1])
        vectors = shifted(flat(basis), i * n * m)
        add_product(shifted(flat(result), i * n), 1.0, vectors, coefficients, n, m)


@kernel
def move(
    terms: Nonsmooth, rows: Indices, u: Floats, step: float, direction: Floats, within_piece: bool,
    result: Floats, width: Block,
) -> None:  # fmt: skip
    """Project u + step direction onto the feasible set, or onto the smooth pieces that u is in.

    With a fixed sum, the components that `direction` moves take up the defect.
    """
    n = len(width)
    lower, upper = scratch(width, (0,)), scratch(width, (0,))
    for i in rows:
        x, change = shifted(flat(result), i * n), shifted(flat(direction), i * n)
        for a in range(n):
            dof = i * n + a
            old = flat(u)[dof]
            lower[a], upper[a] = flat(terms.lower)[dof], flat(terms.upper)[dof]
            if within_piece:
                lower[a], upper[a] = piece(terms, dof, old, change[a])
            x[a] = min(max(old + step * change[a], lower[a]), upper[a])
        for _ in range(n if len(terms.total) else 0):
            defect, count = flat(terms.total)[i], 0
            for a in range(n):
                defect -= x[a]
            for a in range(n):
                count += change[a] != 0.0 and (x[a] < upper[a] if defect > 0 else x[a] > lower[a])
            if count == 0 or abs(defect) <= 1e-15 * abs(flat(terms.total)[i]):
                break
            for a in range(n):
                if change[a] != 0.0:
                    x[a] = min(max(x[a] + defect / count, lower[a]), upper[a])


@kernel
def parabola(
    matrix: Sparse, load: Floats, rows: Indices, u: Floats, direction: Floats, width: Block
) -> tuple[float, float]:
    """The slope and curvature of the quadratic part along a direction that lives on `rows`."""
    n = len(width)
    force, product = scratch(width, (0,)), scratch(width, (0,))
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    slope = curvature = 0.0
    for i in rows:
        _force(force, matrix, load, u, i, n)
        row_product(product, starts, columns, values, flat(direction), i, n, n)
        for a in range(n):
            slope -= force[a] * flat(direction)[i * n + a]
            curvature += product[a] * flat(direction)[i * n + a]
    return slope, curvature


@kernel
def potential_slope(
    terms: Nonsmooth, rows: Indices, u: Floats, step: float, direction: Floats
) -> float:
    """The potential's slope along a direction at u + step direction; at the end, from within."""
    n, total = u.shape[1], 0.0
    for i in rows:
        for dof in range(i * n, i * n + n):
            change = flat(direction)[dof]
            if change != 0.0:
                x = flat(u)[dof] + step * change
                inside = flat(u)[dof] + step * (1 - 1e-9) * change
                left, right = piece(terms, dof, inside, change)
                total += change * evaluate(terms, i, dof, x, left, right)[0]
    return total


@kernel
def potential_value(terms: Nonsmooth, owned: int, u: Floats) -> float:
    """The sum of the potential, given `terms` with the functions for its values."""
    n, total = u.shape[1], 0.0
    for i in range(owned):
        for dof in range(i * n, i * n + n):
            lower, upper = flat(terms.lower)[dof], flat(terms.upper)[dof]
            total += evaluate(terms, i, dof, flat(u)[dof], lower, upper)[0]
    return total


@kernel
def smoother_diagonal(
    matrix: Sparse, diagonal: Indices, first_simultaneous: int, result: Floats
) -> None:
    """The diagonal, raised where it must outweigh the columns from `first_simultaneous` on."""
    starts, columns, values = matrix
    n = values.shape[1]
    for i in range(len(diagonal)):
        for a in range(n):
            others = 0.0
            for k in range(starts[i + 1] - 1, starts[i] - 1, -1):
                if columns[k] < first_simultaneous:
                    break
                for b in range(n if columns[k] != i else 0):
                    others += abs(values[k, a, b])
            own = values[diagonal[i], a, a]
            result[i, a] = max(own, 0.7 * (own + others))


@kernel
def sum_multiplier(terms: Nonsmooth, u: Floats, force: Floats, result: Floats) -> None:
    """The net force on each node's roomiest component; if none has room, the least that holds."""
    n = u.shape[1]
    for i in range(len(result)):
        most_room, rising, falling = 0.0, -np.inf, np.inf
        for a in range(n):
            dof, x = i * n + a, u[i, a]
            left, right = piece(terms, dof, x, 1.0)
            net = force[i, a] - evaluate(terms, i, dof, x, left, right)[0]
            if x < right:
                rising = max(rising, net)
            elif x > left:
                falling = min(falling, net)
            if min(x - left, right - x) > most_room:
                most_room, result[i, 0] = min(x - left, right - x), net
        if most_room == 0.0:
            result[i, 0] = rising if rising > -np.inf else min(falling, 0.0)
