"""Minimisation along one line at one node: a parabola plus one or two nodal potentials.

An unknown's range is cut into smooth pieces by its bounds and kinks. Unknowns are addressed by
their flat position in a vector.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted, tabulate
from dolfinx_nsn._algebra.jit import helper, routine

_ULPS = 4 * np.finfo(np.float64).eps
_TINY = 1e-100
# A Newton step this small, against the room and the values, is taken without a check.
_SMALL = 3e-3


class Nonsmooth(NamedTuple):
    """A `FeasibleSet` and a `Potential` as kernels take them. Empty arrays stand for "none".

    `functions` holds the potential's slopes, and `weights` is a factor on each node's potential.
    Each row of `sums` is the first slot and the end of a range whose sum is fixed.
    """

    lower: Floats
    upper: Floats
    total: Floats
    kind: NDArray[np.int32]
    functions: NDArray[np.uintp]
    first: GlobalIndices
    data: Floats
    kinks: Floats
    weights: Floats
    sums: Indices = np.zeros((0, 2), np.int32)


@helper
def has_potential(terms: Nonsmooth, dof: int) -> bool:
    """Whether an unknown has a potential."""
    return len(terms.functions) > 0 and flat(terms.kind)[dof] >= 0


@helper
def summed_slots(terms: Nonsmooth, k: int) -> tuple[int, int]:
    """The first slot and the end of the k-th fixed sum."""
    return flat(terms.sums)[2 * k], flat(terms.sums)[2 * k + 1]


@helper
def sum_around(terms: Nonsmooth, slot: int) -> tuple[int, int]:
    """The range of the fixed sum that holds a slot; that slot only if there is none."""
    for k in range(len(terms.sums)):
        first, end = summed_slots(terms, k)
        if first <= slot < end:
            return first, end
    return slot, slot + 1


@helper
def piece(terms: Nonsmooth, dof: int, x: float, side: float) -> tuple[float, float]:
    """The ends of the smooth piece at x. At a kink, the sign of `side` chooses."""
    left, right = flat(terms.lower)[dof], flat(terms.upper)[dof]
    count = terms.kinks.shape[2]
    for k in range(count):
        kink = flat(terms.kinks)[dof * count + k]
        if kink < x or (kink == x and side > 0):
            left = max(left, kink)
        else:
            right = min(right, kink)
    return left, right


@helper
def margin(terms: Nonsmooth, node: int, left: float, right: float) -> float:
    """How near to the end of a piece a value can be told from it."""
    size = max(abs(left) if left > -inf else 0.0, abs(right) if right < inf else 0.0)
    count = terms.total.shape[1]
    k = node * count
    while k < (node + 1) * count:
        size, k = max(size, abs(flat(terms.total)[k])), next_index(k)
    return _ULPS * size + _TINY


@helper
def evaluate(
    terms: Nonsmooth, node: int, dof: int, x: float, left: float, right: float
) -> tuple[float, float]:
    """The potential's slope and curvature on a piece; at an end, their limits from within."""
    gap = margin(terms, node, left, right)
    if not has_potential(terms, dof) or right - left <= 2 * gap:
        return 0.0, 0.0
    work = scratch((0, 0, 0), (0,))
    work[0], work[1], work[2] = 0.0, 0.0, min(max(x, left + gap), right - gap)
    kind = flat(terms.kind)[dof]
    constants = shifted(flat(terms.data), node * terms.data.shape[1] + flat(terms.first)[kind])
    tabulate(flat(terms.functions)[kind], work, shifted(work, 2), constants, work)
    weight = flat(terms.weights)[node] if len(terms.weights) else 1.0
    return weight * work[0], weight * max(work[1], 0.0)


@helper
def relax_single(
    terms: Nonsmooth, node: int, dof: int, x: float, force: float, stiffness: float, size: float
) -> float:
    """As `relax` for one unknown, but quick if it barely moves."""
    left, right = piece(terms, dof, x, 1.0)
    if left < x < right:
        slope, curvature = evaluate(terms, node, dof, x, left, right)
        step = (force - slope) / (stiffness + curvature)
        if abs(step) < _SMALL * min(x - left, right - x, size):
            return x + step
    return relax(terms, node, dof, x, -1, 0.0, force, stiffness, size)[0]


@routine
def relax(
    terms: Nonsmooth,
    node: int,
    p: int,
    x: float,
    q: int,
    y: float,
    force: float,
    stiffness: float,
    size: float,
) -> tuple[float, float]:
    """Lower the energy by moving unknown p from x and, if q >= 0, unknown q from y the other way.

    The smooth part has the slope `-force` and the curvature `stiffness` along that line. The move
    ends on the next kink at the latest. `size` is a typical value of the unknowns.

    Returns:
        The new values.
    """
    slope = curvature = 0.0
    known = False
    for side in (1.0, -1.0):
        left, right = piece(terms, p, x, side)
        q_left, q_right = piece(terms, q, y, -side) if q >= 0 else (-inf, inf)
        end, q_end = (right, q_left) if side > 0 else (left, q_right)
        ahead = min(side * (end - x), side * (y - q_end))
        behind = min(x - left, q_right - y) if side > 0 else min(right - x, y - q_left)
        if ahead <= 0.0:
            continue
        gap = margin(terms, node, left, right)

        # Newton's method on the distance t, within a bracket.
        t, low, high, end_tried = 0.0, 0.0, ahead, False
        for count in range(60):
            if not known:
                slope, curvature = evaluate(terms, node, p, x + side * t, left, right)
                if q >= 0:
                    other = evaluate(terms, node, q, y - side * t, q_left, q_right)
                    slope, curvature = slope - other[0], curvature + other[1]
            pull = side * (force - slope) - stiffness * t
            if count == 0 and not pull > 0.0:
                known = behind > 0.0
                break
            known = False
            if pull >= 0.0:
                low = t
            else:
                high = t
            step = pull / (stiffness + curvature)
            if low == high or pull == 0.0:
                break
            near = max(min(ahead - t, behind + t), gap)
            if abs(step) <= 0.1 * near and abs(step) <= max(0.03 * t, _SMALL * min(near, size)):
                t = min(max(t + step, low), high)
                break
            if t + step >= ahead < inf and high == ahead and not end_tried:
                t, end_tried = ahead, True
                continue
            if abs(step) > 0.3 * near and curvature > 0.0:
                # So near an end, assume a logarithm there, which Newton's method creeps along.
                decades = min(abs(pull) / (curvature * near), 300.0)
                inward = (pull > 0.0) == (behind + t < ahead - t)
                reach = near * (exp(decades) - 1.0 if inward else 1.0 - exp(-decades))
                step = np.sign(pull) * min(reach, abs(pull) / stiffness)
                step = min(step, ahead - gap - t) if pull > 0.0 else step
            if high == inf:
                t += min(step, 100.0 * (abs(x) + t + size))
            elif high - low <= 2 * gap:
                t = low
                break
            else:
                t = t + step if low < t + step < high else 0.5 * (low + high)
        else:
            t = low
        if t > 0.0:
            if t < ahead - 2 * gap:
                return x + side * t, y - side * t
            if ahead == side * (end - x):
                return end, min(max(y - side * ahead, q_left), q_right)
            return min(max(x + side * ahead, left), right), q_end
    return x, y
