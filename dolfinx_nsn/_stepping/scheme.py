"""The time-stepping formulas: backward differences on past levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, takewhile
from math import prod

from dolfinx_nsn._stepping.state import State, TimeLevel, Values

ORDERS = {"semi-implicit": 1, "implicit": 1, "bdf2": 2}
# After a step that grows by more, the past says nothing about the future.
LARGEST_RATIO = 5.0
# In steps as long as the default ones, BDF3 has up to this share of BDF2's error: most for a front.
_LEFT = 0.5


@dataclass(frozen=True)
class Formula:
    """One step in the form (u - base) / tau = rate(u, explicit terms at `lagged`).

    Attributes:
        dt: The size of the step.
        order: That of the error estimate.
        old: The values before the step.
        older: Earlier values v_k, each with a weight: base = old + sum of weight (v_k - old).
        guess: The extrapolation to the end of the step from up to `order + 1` levels.
        potentials: A guess at the chemical potentials there.
        error_factor: The step's error is about this times u - guess.
        is_predicted: Whether the guess is as accurate as the step.
    """

    dt: float
    order: int
    tau: float
    old: Values
    older: Sequence[tuple[float, Values]]
    base: Values
    lagged: Values
    guess: Values
    potentials: Values
    error_factor: float
    is_predicted: bool


@dataclass(frozen=True)
class Scheme:
    """How a step is discretised.

    Attributes:
        name: One of `ORDERS`.
        splits: Whether a convex splitting of the energy is to be used, if it has one.
        is_controlled: Whether an error estimate watches the steps.
    """

    name: str
    splits: bool
    is_controlled: bool

    @property
    def predicts(self) -> bool:
        """Whether it builds on all that the past shows. Only step control keeps that stable."""
        return self.is_controlled and not self.splits

    def __str__(self) -> str:
        return self.name + " with its third difference" * (self.predicts and self.name == "bdf2")

    def without_splitting(self) -> "Scheme":
        """What stands in for this scheme where the energy is taken whole."""
        name = "implicit" if self.name == "semi-implicit" else self.name
        return replace(self, name=name, splits=False)

    def formula(self, state: State, dt: float, first_order: bool = False) -> Formula:
        """The formula of this scheme, or of the highest order that the past allows.

        With the ages a_k of the levels at the end of the step, 1 / tau is the sum of 1 / a_k over
        the first `order` of them, and the slope errs by (u - guess) / a_order. A scheme that
        `predicts` adds that term to BDF2, which makes it BDF3.
        """
        levels = useful_levels(state.levels, dt)
        order = 1 if first_order else min(ORDERS[self.name], len(levels))
        known = levels[: -order - 2 : -1]
        ages = list(accumulate([dt, *(level.dt for level in known[:-1])]))
        values, to_guess = [level.values for level in known], _extrapolation(ages)
        guess, potentials = _combined(values, to_guess), state.potentials
        if solved := list(takewhile(bool, (level.potentials for level in known))):
            potentials = _combined(solved, _extrapolation(ages[: len(solved)]))
        tau = 1 / sum(1 / age for age in ages[:order])
        # With too few levels, the guess's own, larger error stands in.
        factor, is_predicted = 0.5, len(known) > order and not first_order
        if len(known) > order:
            factor = dt / ages[-1] if self.predicts else tau / (tau + ages[-1])
        base = lagged = old = values[0]
        to_base = list[float]()
        if order == 2:
            ratio = dt / known[0].dt
            to_base = [-(ratio**2) / (1 + 2 * ratio)]
            if self.predicts and is_predicted:
                share = tau / (tau + ages[2])
                to_base = [
                    b + share * (g - b) for b, g in zip([*to_base, 0], to_guess, strict=True)
                ]
                tau, factor, lagged = (1 - share) * tau, _LEFT * factor, guess
            else:
                lagged = _combined(values, [-ratio])
            base = _combined(values, to_base)
        pasts = old, list(zip(to_base, values[1:], strict=False)), base, lagged
        return Formula(dt, order, tau, *pasts, guess, potentials, factor, is_predicted)


def useful_levels(levels: Sequence[TimeLevel], dt: float) -> Sequence[TimeLevel]:
    """The levels that a step of this size can build on."""
    return levels if dt <= LARGEST_RATIO * levels[-1].dt else levels[-1:]


def _extrapolation(ages: Sequence[float]) -> list[float]:
    """The Lagrange polynomials of all ages but the first, at age 0."""
    return [
        prod(other / (other - age) for j, other in enumerate(ages) if j != k)
        for k, age in enumerate(ages)
        if k
    ]


def _combined(values: Sequence[Values], weights: Sequence[float]) -> Values:
    """v_0 + sum of weights_k (v_k - v_0) over k = 1, 2, ..., which is exact where they agree."""
    result = dict(values[0])
    for older, weight in zip(values[1:], weights, strict=False):
        for name, present in values[0].items():
            term = older[name] - present
            term *= weight
            term += result[name]
            result[name] = term
    return result
