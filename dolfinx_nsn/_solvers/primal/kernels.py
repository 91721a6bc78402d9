"""The nodal loops of projections and line searches."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.blocks import Sparse, row_product, steady_force
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._algebra.rounding import ROUNDING
from dolfinx_nsn._solvers.primal.scalar import (
    Nonsmooth,
    evaluate,
    has_potential,
    piece,
    summed_slots,
)


@helper
def trace_size(u: Floats, offset: int, first: int, end: int) -> float:
    """The distance from a bound or kink that a sum over these slots may owe to rounding alone.

    Beside a phase on its upper bound, such a trace cannot vanish, whatever the force on it.
    """
    size, a = 0.0, first
    while a < end:
        size, a = size + abs(flat(u)[offset + a]), next_index(a)
    return ROUNDING * size


@kernel
def move(
    terms: Nonsmooth,
    rows: Indices,
    u: Floats,
    step: float,
    direction: Floats,
    within_piece: bool,
    result: Floats,
    width: Block,
) -> None:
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
        for k in range(len(terms.sums)):
            (first, end), total = summed_slots(terms, k), flat(terms.total)[i * len(terms.sums) + k]
            for _ in range(first, end):
                defect, count = total, 0
                for a in range(n):
                    defect -= x[a] if first <= a < end else 0.0
                if abs(defect) <= 1e-15 * abs(total):
                    break
                for a in range(first, end):
                    has_room = x[a] < upper[a] if defect > 0 else x[a] > lower[a]
                    count += change[a] != 0.0 and has_room
                if count == 0:
                    break
                for a in range(first, end):
                    if change[a] != 0.0:
                        x[a] = min(max(x[a] + defect / count, lower[a]), upper[a])


@kernel
def parabola(
    matrix: Sparse,
    load: Floats,
    rows: Indices,
    u: Floats,
    direction: Floats,
    is_exact: bool,
    width: Block,
) -> tuple[float, float]:
    """The slope and curvature of the quadratic part along a direction that lives on `rows`."""
    n = len(width)
    force, product = scratch(width, (0,)), scratch(width, (0,))
    slope = curvature = 0.0
    for i in rows:
        steady_force(force, matrix, load, u, i, width, is_exact)
        row_product(product, matrix, i, flat(direction), n, width, width)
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
def smoother_diagonal(
    matrix: Sparse, diagonal: Indices, first_simultaneous: int, result: Floats
) -> None:
    """The diagonal, raised where it must outweigh the columns from `first_simultaneous` on."""
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    n = result.shape[1]
    for i in range(len(diagonal)):
        for a in range(n):
            others, k = 0.0, np.intp(starts[i + 1]) - 1
            while k >= starts[i] and columns[k] >= first_simultaneous:
                for b in range(n if columns[k] != i else 0):
                    others += abs(values[(k * n + a) * n + b])
                k -= 1
            own = values[(flat(diagonal)[i] * n + a) * n + a]
            flat(result)[i * n + a] = max(own, 0.7 * (own + others))


@kernel
def sum_multiplier(
    terms: Nonsmooth, u: Floats, force: Floats, largest: bool, result: Floats
) -> None:
    """The net force on each sum's roomiest component.

    If none has more room than a trace, it is the least that holds those which could rise, or else
    the `largest` that holds those which could fall.
    """
    n = u.shape[1]
    for i in range(len(result)):
        for k in range(len(terms.sums)):
            first, end = summed_slots(terms, k)
            trace = trace_size(u, i * n, first, end)
            most_room, rising, falling = trace, -np.inf, np.inf
            for a in range(first, end):
                dof, x = i * n + a, u[i, a]
                left, right = piece(terms, dof, x + trace, 1.0)
                if right - x > trace:
                    net = force[i, a] - evaluate(terms, i, dof, x, left, right)[0]
                    rising = max(rising, net)
                    if min(x - left, right - x) > most_room:
                        most_room, result[i, k] = min(x - left, right - x), net
                left, right = piece(terms, dof, x - trace, -1.0)
                if x - left > trace:
                    falling = min(falling, force[i, a] - evaluate(terms, i, dof, x, left, right)[0])
            if most_room == trace and largest:
                result[i, k] = falling
            elif most_room == trace:
                result[i, k] = rising if rising > -np.inf else min(falling, 0.0)


@kernel
def pulls(terms: Nonsmooth, u: Floats, force: Floats, multipliers: Floats, result: Floats) -> None:
    """The force less the potential's slope and the sum's multiplier, on the lower bounds."""
    n = u.shape[1]
    for i in range(len(multipliers)):
        for dof in range(i * n, i * n + n):
            x = flat(u)[dof]
            if flat(terms.lower)[dof] == x < flat(terms.upper)[dof]:
                pull = flat(force)[dof]
                if has_potential(terms, dof):
                    left, right = piece(terms, dof, x, 1.0)
                    pull -= evaluate(terms, i, dof, x, left, right)[0]
                for k in range(len(terms.sums)):
                    first, end = summed_slots(terms, k)
                    pull -= multipliers[i, k] if first <= dof - i * n < end else 0.0
                flat(result)[dof] = pull
