"""Minimisation along a line, from slopes only: rounding hides small changes in the values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._solvers.monitor.stopping import HUGE
from dolfinx_nsn._solvers.primal import kernels
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# Slopes that overflow count as this multiple of the first one.
_STEEPEST = 1e30
# The share of the first slope that may be left: on the model, and where a slope costs an assembly.
_MODEL_ACCURACY, _OBJECTIVE_ACCURACY = 0.05, 0.3


def find_step(
    slope: Callable[[float], float], at_zero: float, at_one: float, accuracy: float, shortest: float
) -> float:
    """A step t in (0, 1) with accuracy x slope(0) <= slope(t) <= 0, so that a convex function fell.

    The slope must be negative at 0, and positive or undefined at 1. The result is 0 if it is so at
    `shortest` too.
    """
    steepest = -_STEEPEST * at_zero
    low, high, at_low, at_high = 0.0, 1.0, at_zero, at_one
    aim, shrink = 0.1 * accuracy * at_zero, 2.0
    for count in range(60):
        at_high = at_high if at_high < steepest else steepest
        step = low + (high - low) * (aim - at_low) / (at_high - at_low)
        # The secant is exact for a parabola; bisection bounds the work for anything else.
        if low == 0.0 and count > 0:
            shrink = min(shrink * shrink, 1e4)
            step = min(step, high / shrink)
        elif count > 0 and high > 4 * low:
            step = low**0.5 * high**0.5
        elif count % 2:
            step = 0.5 * (low + high)
        value = slope(step)
        if value <= 0.0:
            if value >= accuracy * at_zero or high - step <= 0.01 * high:
                return step
            low, at_low = step, value
        elif step < shortest:
            break
        else:
            high, at_high = step, value
    return low


class Line:
    """The points u + t direction. The direction has current ghosts, and is zero outside `rows`."""

    def __init__(self, problem: PrimalProblem, u: Floats, rows: Indices, direction: Floats) -> None:
        self._problem, self.u, self.rows, self.direction = problem, u, rows, direction

    def parabola(self, matrix: Floats, load: Floats) -> tuple[float, float]:
        """The slope at 0 and the curvature of u' matrix u / 2 - load' u and the penalty."""
        problem = self._problem
        line = self.rows, self.u, self.direction, problem.model.is_exact
        local = kernels.parabola(problem.graph.sparse(matrix), load, *line, problem.block)
        slope, curvature = map(float, problem.nodes.sum(local))
        if problem.penalty:
            curvature += problem.penalty.curvature(self.direction)
        return slope, curvature

    def potential_slope(self, step: float) -> float:
        """The slope of the lumped potential."""
        terms = self._problem.terms
        if not len(terms.functions):
            return 0.0
        local = kernels.potential_slope(terms, self.rows, self.u, step, self.direction)
        return float(self._problem.nodes.sum(local))

    def first_contact(self) -> float:
        """The step at which the first unknown meets a bound."""
        terms, rows, change = self._problem.terms, self.rows, self.direction[self.rows]
        room = np.where(change > 0, terms.upper[rows], terms.lower[rows]) - self.u[rows]
        moving = change != 0
        return float(-self._problem.nodes.max(-(room[moving] / change[moving]).min(initial=np.inf)))

    def move(self, step: float, result: Floats, *, within_piece: bool) -> None:
        """Write the projection of a point onto the feasible set, or onto the smooth pieces at u.

        Outside `rows`, the result must hold u already.
        """
        problem = self._problem
        point = self.rows, self.u, step, self.direction
        kernels.move(problem.terms, *point, within_piece, result, problem.block)
        problem.nodes.update(result)

    def projected(self, step: float) -> "Line":
        """The line from u to the projection of a point onto the smooth pieces at u."""
        direction = self.u.copy()
        self.move(step, direction, within_piece=True)
        direction -= self.u
        return Line(self._problem, self.u, self.rows, direction)


class Minimum(NamedTuple):
    """A step along a line, and roughly twice the energy that it gains."""

    line: Line
    step: float
    gain: float


def search_model(problem: PrimalProblem, line: Line) -> Minimum:
    """Minimise the quadratic model and the potential over the steps from 0 to 1."""
    linear, curvature = line.parabola(problem.model.matrix, problem.nodal.load)

    def slope(step: float) -> float:
        return linear + step * curvature + line.potential_slope(step)

    if not -np.inf < (at_zero := slope(0.0)) < 0.0:
        step = at_zero = 0.0
    elif (at_one := slope(1.0)) <= 0.0:
        step = 1.0
    elif len(problem.terms.functions):
        step = find_step(slope, at_zero, at_one, _MODEL_ACCURACY, 1 / HUGE)
    else:
        step = at_zero / (at_zero - at_one) if at_one > 0.0 else 0.0
    return Minimum(line, step, -at_zero * step)


def search_objective(problem: PrimalProblem, start: Floats, u: Floats, *, strict: bool) -> float:
    """Move u, which lowers the model from `start`, along that line until it lowers the objective.

    Where the Hessian vanishes or blows up, the step may be many decades below or above 1. Unless
    the search is `strict`, a full step may pass the minimum a little. Returns the step.
    """
    objective, model, smooth = problem.objective, problem.model, problem.objective.smooth
    assert smooth is not None
    direction = u - start
    rows = direction[: problem.nodes.owned].any(axis=1).nonzero()[0].astype(np.int32)
    line, load = Line(problem, start, rows, direction), problem.nodal.load
    linear, curvature = line.parabola(objective.matrix, load - model.load + objective.load)
    position, gradient = 1.0, smooth.gradient(u)

    def slope(step: float) -> float:
        nonlocal position, gradient
        if step != position:
            line.move(step, u, within_piece=False)
            position, gradient = step, smooth.gradient(u)
        rest = linear + step * curvature + line.potential_slope(step)
        return rest + problem.nodes.dot(gradient, direction)

    step, at_step = 1.0, slope(1.0)
    at_zero, bend = line.parabola(model.matrix, load)
    at_zero += line.potential_slope(0.0)
    # The model fell by about half its curvature, which a smaller slope can hardly have undone.
    if 0.5 * at_zero <= at_step <= (0.0 if strict else 0.5 * min(bend, -at_zero)):
        return step
    if at_step < 0.5 * at_zero < 0.0:
        furthest = min(line.first_contact(), HUGE / problem.norm.sizes(direction).max())
        while at_step < 0.5 * at_zero and step < furthest:
            step = min(4 * step * step, furthest)
            at_step = slope(step)
    if at_zero < 0.0 and not at_step <= 0.0 and step * problem.norm(direction) > CANCELLED:
        far, accuracy = step, _OBJECTIVE_ACCURACY
        step *= find_step(lambda share: slope(share * far), at_zero, at_step, accuracy, HUGE**-2)
        if step != position:
            slope(step)
    return step
