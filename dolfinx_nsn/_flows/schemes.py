"""The time-stepping formulas: weights on past states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_nsn._algebra.jit import Floats

SCHEMES = ("semi-implicit", "implicit", "bdf2")
# The states that the second-order error estimate needs.
KEPT_STATES = 3
# After a step that grows by more, the past says nothing about the future.
_LARGEST_RATIO = 5.0


@dataclass(frozen=True)
class State:
    """A flow at one time.

    Attributes:
        u: The unknown, with current ghosts. It is never changed in place.
        dt: The step that led here from the state before it.
    """

    u: Floats
    dt: float


@dataclass(frozen=True)
class Formula:
    """One step in the form (u - base) / tau = rate(u, explicit terms at `lagged`).

    Attributes:
        order: The order of accuracy.
        guess: The extrapolation to the end of the step from up to `order + 1` states.
        error_factor: The step's error is about this times u - guess.
    """

    order: int
    tau: float
    base: Floats
    lagged: Floats
    guess: Floats
    error_factor: float


def formula(scheme: str, past: Sequence[State], dt: float) -> Formula:
    """The formula for a step of size dt after `past`, whose last state is the present."""
    if len(past) > 1 and dt > _LARGEST_RATIO * past[-1].dt:
        past = past[-1:]
    order = 2 if scheme == "bdf2" and len(past) > 1 else 1
    known = past[-order - 1 :]
    # How long before the end of the step each state is, the present first.
    ages = dt + np.cumsum([0.0, *(state.dt for state in known[:0:-1])])
    values = [state.u for state in reversed(known)]
    guess = _extrapolate(values, ages)
    tau = 1 / float((1 / ages[:order]).sum())
    # Milne's device; with too few states, the guess's own, larger error stands in.
    factor = tau / (tau + ages[-1]) if len(known) > order else 0.5
    if order == 1:
        return Formula(1, dt, values[0], values[0], guess, factor)
    ratio, change = dt / past[-1].dt, values[0] - values[1]
    base = values[0] + ratio**2 / (1 + 2 * ratio) * change
    return Formula(2, tau, base, values[0] + ratio * change, guess, factor)


def _extrapolate(values: Sequence[Floats], ages: Floats) -> Floats:
    """Lagrange's polynomial at age 0, exact where the values agree."""
    result = values[0]
    for k in range(1, len(values)):
        others = np.delete(ages, k)
        result = result + np.prod(others / (others - ages[k])) * (values[k] - values[0])
    return result
