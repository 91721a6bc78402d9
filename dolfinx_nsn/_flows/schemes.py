"""The time-stepping formulas: backward differences on past levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._flows.state import TimeLevel, Values

ORDERS = {"semi-implicit": 1, "implicit": 1, "bdf2": 2}
# After a step that grows by more, the past says nothing about the future.
_LARGEST_RATIO = 5.0


@dataclass(frozen=True)
class Formula:
    """One step in the form (u - base) / tau = rate(u, explicit terms at `lagged`).

    Attributes:
        dt: The size of the step.
        order: The order of accuracy.
        old: The values before the step.
        guess: The extrapolation to the end of the step from up to `order + 1` levels.
        error_factor: The step's error is about this times u - guess.
    """

    dt: float
    order: int
    tau: float
    old: Values
    base: Values
    lagged: Values
    guess: Values
    error_factor: float


def useful_levels(levels: Sequence[TimeLevel], dt: float) -> Sequence[TimeLevel]:
    """The levels that a step of this size can build on."""
    return levels if dt <= _LARGEST_RATIO * levels[-1].dt else levels[-1:]


def backward_difference(order: int, levels: Sequence[TimeLevel], dt: float) -> Formula:
    """The formula of this order, or of the highest that the levels allow.

    With r = dt over the step before, second order has tau = dt (1 + r) / (1 + 2 r) and
    base = u_n + r^2 / (1 + 2 r) (u_n - u_n-1).
    """
    levels = useful_levels(levels, dt)
    order = min(order, len(levels))
    known = levels[-order - 1 :]
    # How long before the end of the step each level is, the present first.
    ages = dt + np.cumsum([0.0, *(level.dt for level in known[:0:-1])])
    values = [level.values for level in reversed(known)]
    guess = _combined(values, _extrapolation_weights(ages))
    tau = 1 / float((1 / ages[:order]).sum())
    # Milne's device; with too few levels, the guess's own, larger error stands in.
    factor = tau / (tau + ages[-1]) if len(known) > order else 0.5
    if order == 1:
        return Formula(dt, 1, dt, values[0], values[0], values[0], guess, factor)
    ratio = dt / levels[-1].dt
    base = _combined(values, [-(ratio**2) / (1 + 2 * ratio)])
    return Formula(dt, 2, tau, values[0], base, _combined(values, [-ratio]), guess, factor)


def _extrapolation_weights(ages: Floats) -> list[float]:
    """The Lagrange polynomials of all ages but the first, at age 0."""
    others = [np.delete(ages, k) for k in range(len(ages))]
    return [np.prod(others[k] / (others[k] - ages[k])) for k in range(1, len(ages))]


def _combined(values: Sequence[Values], weights: Sequence[float]) -> Values:
    """v_0 + sum of weights_k (v_k - v_0) over k = 1, 2, ..., which is exact where they agree."""
    result = dict(values[0])
    for older, weight in zip(values[1:], weights, strict=False):
        for name, present in values[0].items():
            result[name] = result[name] + weight * (older[name] - present)
    return result
