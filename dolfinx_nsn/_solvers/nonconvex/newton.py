"""Newton's method from a good guess, as in a controlled time step.

It is undamped and may end at any stationary point. So it gives up when its steps do not shrink,
and the caller falls back on `Descent`.
"""

from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE, ROUNDING
from dolfinx_nsn._solvers.convex.semismooth import NEWTON_STEP_CYCLES, NewtonStep
from dolfinx_nsn._solvers.linear.systems import ONE_CYCLE, LinearGoal, Outer
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import remainder
from dolfinx_nsn._solvers.nonconvex.functional import Point

# The method is given up after so many steps, or when two have not shrunk them by this.
_STEPS, _CONTRACTION = 20, 0.5
# No linear solve needs a higher relative accuracy.
_TIGHT_FORCING = 1e-4
# A solve that follows its step begins at this accuracy, and keeps it while errors shrink so fast.
_HASTY_FORCING, _HASTY_CONTRACTION = 0.1, 0.3
# A front that hangs on its bounds lags in every step, so its error counts this many times.
_LAGGING = 6.0
# A solve whose error is hard to estimate aims at this share of the goal: a descent, which does not
# look for fronts that hang on their bounds, and Newton's method where it keeps failing.
_WARY_SHARE = 0.03


class Accuracy(NamedTuple):
    """The largest nodal error that a solve may leave in each function.

    Attributes:
        tolerance: A share of its largest value, which is met in any case.
        of_correction: A share of its distance from the guess, which measures the error in time.
        of_change: A share of its distance from the old values. The larger of these two is met.
    """

    tolerance: float = inf
    of_correction: float = 0.0
    of_change: float = 0.0

    @property
    def follows_step(self) -> bool:
        """Whether it depends on how far the step goes."""
        return self.of_change > 0

    def wary(self) -> "Accuracy":
        """That of a solve whose errors are hard to estimate."""
        return Accuracy(self.tolerance, 0.0, _WARY_SHARE * self.of_change)

    def as_tolerance(self, norm: RelativeNorm, guess: Floats, old: Floats) -> float:
        """One relative tolerance, for a method that must know it before it has found the change."""
        if not self.follows_step:
            return self.tolerance
        changes, sizes = norm.sizes(guess - old), norm.sizes(old)
        shares = changes[changes > 0] / np.maximum(sizes, changes)[changes > 0]
        needed = self.of_change * shares.min() if len(shares) else NOISE
        return min(max(_WARY_SHARE * float(needed), ROUNDING), self.tolerance)

    def goals(self, norm: RelativeNorm, u: Floats, guess: Floats, old: Floats) -> Floats:
        """The errors that are allowed at the iterate u, which the norm has observed."""
        stated = self.tolerance * norm.scales if self.tolerance < inf else inf
        if not self.follows_step:
            return np.asarray(stated)
        needed = np.maximum(self.of_change * norm.sizes(u - old), ROUNDING * norm.scales)
        if self.of_correction:
            needed = np.maximum(needed, self.of_correction * norm.sizes(u - guess))
        return np.minimum(stated, needed)


class Linearisation(Protocol):
    """A problem as Newton's method sees it. All calls are collective.

    Attributes:
        is_exact: Whether the last step's model was the problem itself.
    """

    is_exact: bool

    @property
    def norm(self) -> RelativeNorm:
        """Measures its changes."""

    def step(
        self, point: Point, forcing: LinearGoal, recorder: Recorder, outer: Outer | None = None
    ) -> NewtonStep:
        """Linearise at a point, and solve, alone or within an outer system. The norm follows."""

    def confirms(self, point: Point, error: float) -> bool:
        """Whether the last step passes a check that does not rest on its linear solve."""


class Newton:
    """Solves to an accuracy. All calls are collective.

    Args:
        accuracy: That accuracy.
        max_steps: The most steps that the user allows.
        trust: The factor by which a cycle may underrate the slowest part of a linear error.
    """

    def __init__(self, accuracy: Accuracy, max_steps: int, trust: float = 1.0) -> None:
        self.accuracy, self._steps, self.trust = accuracy, min(max_steps, _STEPS), trust

    @np.errstate(all="ignore")
    def solve(
        self, problem: Linearisation, guess: Point, old: Floats, recorder: Recorder
    ) -> Point | None:
        """The stationary point near a feasible guess; None if the steps do not shrink."""
        norm, accuracy, point = problem.norm, self.accuracy, guess
        sizes, error, rough = [inf, inf], inf, accuracy.follows_step
        aim, hasty = 0.0 if rough else accuracy.tolerance, rough
        for _ in range(self._steps):
            relative = _HASTY_FORCING if hasty else min(max(error, _TIGHT_FORCING), ONE_CYCLE)
            shares = self.trust * relative, self.trust * aim * (hasty or not rough)
            forcing = LinearGoal(*shares, NEWTON_STEP_CYCLES, rough=rough, hasty=hasty)
            step = problem.step(point, forcing, recorder)
            size, point, errors = step.correction, Point(step.u, step.dual), step.errors
            if not size < inf:
                return None
            if not problem.is_exact:
                errors = np.maximum(errors, remainder(size, sizes[-1], 1.0) * step.changes)
            errors = _LAGGING * errors if step.hangs else errors
            goals = accuracy.goals(norm, point.u, guess.u, old)
            has_stalled = not size < _CONTRACTION * max(sizes[-2:])
            if has_stalled and rough:
                goals = np.maximum(goals, min(NOISE, accuracy.tolerance) * norm.scales)
            error, last_error, is_met = norm.relative(errors), error, errors <= goals
            if step.converged and is_met.all():
                return point if problem.confirms(point, error) else None
            if has_stalled:
                return None
            hasty &= error < _HASTY_CONTRACTION * last_error
            sizes.append(size)
            if rough and not is_met.all():
                aim = float((goals / (norm.scales + 1e-300))[~is_met].min())
        return None
