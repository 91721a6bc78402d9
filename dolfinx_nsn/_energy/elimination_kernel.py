"""Newton's method for the eliminated unknowns of each node.

The C function gives a table with a row for each inner unknown and then each outer one. A row holds
the derivatives of an equation, in that order, and last its residual. The Lagrangian follows it.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, shifted, tabulate
from dolfinx_nsn._algebra.jit import helper, kernel

# A last step is this small against its unknown; or the second, if it has shrunk so much.
_SETTLED, _FORETOLD, _SHRUNK = 1e-8, 1e-5, 3e-3
# An unknown that is zero never meets that, so a step also ends at the rounding of the others.
_ROUNDED = 1e-15
# A logarithm's argument falls by about a half in each damped step.
_EVALUATIONS = 400


class Inner(NamedTuple):
    """The eliminated unknowns and then the multipliers, and the bounds of the former.

    A wild trial may leave `values` too near to a bound to go on from. `anchor` is then used.
    """

    values: Floats
    anchor: Floats
    lower: Floats
    upper: Floats


class Results(NamedTuple):
    """The value at each owned node, and arrays to add its derivatives to."""

    values: Floats
    gradient: Floats
    hessian: Floats


@kernel
def eliminate(
    address: np.uintp,
    data: tuple[Floats, Indices, Floats],
    outer: tuple[Floats, Indices],
    inner: Inner,
    results: Results,
    work: tuple[Floats, Floats],
    sizes: tuple[Block, Block],
) -> None:
    """Solve in place at each owned node. One with no solution keeps its values, and gives NaN.

    The `sizes` are those of the inner unknowns, and of the outer ones plus one.
    """
    (inputs, varying, columns), (u, slots), table = data, outer, flat(work[0])
    m, n = len(sizes[0]), len(sizes[1]) - 1
    stride, unknowns = m + n + 1, shifted(flat(inputs), len(inputs) - m - n)
    for node in range(len(results.values)):
        for k in range(len(varying)):
            inputs[varying[k]] = columns[k, node]
        for a in range(n):
            unknowns[m + a] = u[node, slots[a]]
        poison = np.nan
        for attempt in range(2):
            for a in range(m):
                work[1][0, a] = inner.anchor[node, a] if attempt else inner.values[node, a]
            if _newton(address, inputs, node, inner, work, sizes):
                poison = 0.0
                break
        results.values[node] = table[(m + n) * stride] + poison
        for a in range(n):
            results.gradient[node, slots[a]] += table[(m + a + 1) * stride - 1] + poison
            for b in range(n):
                pair = table[(m + a) * stride + m + b] + table[(m + b) * stride + m + a]
                results.hessian[node, slots[a], slots[b]] += pair / 2 + poison


@helper
def _newton(
    address: np.uintp,
    inputs: Floats,
    node: int,
    inner: Inner,
    work: tuple[Floats, Floats],
    sizes: tuple[Block, Block],
) -> bool:
    """From the start in `work`; steps are halved to stay in the domain. Reduces the table."""
    m, n, primal, table = len(sizes[0]), len(sizes[1]) - 1, inner.lower.shape[1], flat(work[0])
    y, step, last = flat(work[1]), shifted(flat(work[1]), m), shifted(flat(work[1]), 2 * m)
    trial, share = shifted(flat(inputs), len(inputs) - m - n), 0.0
    lower, upper = (
        shifted(flat(inner.lower), node * primal),
        shifted(flat(inner.upper), node * primal),
    )
    for a in range(m):
        step[a] = 0.0
    for evaluation in range(_EVALUATIONS):
        for a in range(m):
            trial[a] = y[a] - share * step[a]
            trial[a] = min(max(trial[a], lower[a]), upper[a]) if a < primal else trial[a]
        if not _evaluate(address, inputs, work[0]):
            if not evaluation:
                return False
            share /= 2
            continue
        size = 0.0
        for a in range(m):
            y[a], last[a] = trial[a], step[a] if share == 1.0 else 0.0
            size = max(size, abs(y[a])) if a < primal else size
        # Before the first step the multipliers, and so the forces on the bounds, mean nothing.
        for a in range(primal if evaluation else 0):
            _hold_on_bound(table, a, m + n + 1, y[a] <= lower[a], y[a] >= upper[a])
        if not _reduce(table, sizes, step):
            return False
        share, is_settled = 1.0, True
        for a in range(primal):
            move, own = abs(step[a]), abs(y[a])
            has_shrunk = move <= _SHRUNK * abs(last[a])
            is_settled &= move <= max(
                (_FORETOLD if has_shrunk else _SETTLED) * own, _ROUNDED * size
            )
            # Beside a logarithm's pole, steps are tiny too. Unlike rounding, they keep their sign.
            is_noise = move <= _ROUNDED * own or step[a] * last[a] < 0.0
            is_settled &= has_shrunk or is_noise or 2 * evaluation > _EVALUATIONS
        if is_settled:
            for a in range(m):
                is_safe = a >= primal or (
                    lower[a] <= y[a] - step[a] <= upper[a] and abs(step[a]) <= _FORETOLD * abs(y[a])
                )
                inner.values[node, a] = y[a] - step[a] if is_safe else y[a]
            return True
    return False


@helper
def _evaluate(address: np.uintp, inputs: Floats, table: Floats) -> bool:
    for k in range(len(table)):
        flat(table)[k] = 0.0
    tabulate(address, flat(table), flat(inputs), flat(inputs), flat(inputs))
    is_finite = True
    for k in range(len(table)):
        is_finite &= abs(flat(table)[k]) < np.inf
    return is_finite


@helper
def _hold_on_bound(table: Pointer, a: int, stride: int, is_low: bool, is_high: bool) -> None:
    row = shifted(table, a * stride)
    if (is_low and row[stride - 1] > 0.0) or (is_high and row[stride - 1] < 0.0):
        for b in range(stride):
            row[b] = 1.0 if b == a else 0.0


@helper
def _reduce(table: Pointer, sizes: tuple[Block, Block], step: Pointer) -> bool:
    """Eliminate the first m columns with pivoting, and solve for the step. False if singular."""
    m, n = len(sizes[0]), len(sizes[1]) - 1
    stride = m + n + 1
    for a in range(m):
        row, size = shifted(table, a * stride), 0.0
        for b in range(m):
            size = max(size, abs(row[b]))
        scale = 1.0 / size
        for b in range(stride):
            row[b] *= scale
    for a in range(m):
        best, largest = a, 0.0
        for c in range(a, m):
            if abs(table[c * stride + a]) > largest:
                best, largest = c, abs(table[c * stride + a])
        if not 0.0 < largest < np.inf:
            return False
        reciprocal = 1.0 / table[best * stride + a]
        for b in range(a, stride):
            entry = table[best * stride + b]
            table[best * stride + b] = table[a * stride + b]
            table[a * stride + b] = entry * reciprocal
        for c in range(a + 1, m + n):
            factor = table[c * stride + a]
            for b in range(a, stride if factor else 0):
                table[c * stride + b] -= factor * table[a * stride + b]
    for a in range(m - 1, -1, -1):
        step[a] = table[(a + 1) * stride - 1]
        for b in range(a + 1, m):
            step[a] -= table[a * stride + b] * step[b]
    return True
