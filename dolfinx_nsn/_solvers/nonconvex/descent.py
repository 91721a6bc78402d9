"""Descent to a local minimiser of a functional that need not be convex.

Its local models are damped as in the Levenberg-Marquardt method, and each is minimised under the
exact bounds and potential.
"""

from dataclasses import replace
from functools import partial
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Goal, Solver
from dolfinx_nsn._solvers.linear.systems import ONE_CYCLE, LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import Runaway, Stopping, Unbounded
from dolfinx_nsn._solvers.nonconvex.descent_search import (
    Acceleration,
    Damping,
    backtrack,
    between,
    has_no_bottom,
    has_sound_value,
)
from dolfinx_nsn._solvers.nonconvex.expansion import CONVEX_DAMPING, Expansion, Model
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point

# Until it is measured, a Newton step of the relative size c is taken to leave this times c^2.
_NONLINEARITY = 30.0
# A model is minimised until its error is this share of the change, in at most so many steps.
_MODEL_ACCURACY, _MODEL_STEPS = 0.1, 8
# A lifted start is found this accurately, since its errors are strains.
_LIFT_ACCURACY = 1e-5
# A damped step may be so many times shorter than the way that is left.
_SHORTENING = 100.0
# Damped steps converge linearly, so they get this multiple of Options.max_iterations.
_STEPS = 4


class _Iterate(NamedTuple):
    """A point and its value; and the size, the error and the share taken of the step to it."""

    point: Point
    value: float
    size: float
    error: float
    step: float
    is_damped: bool = False


class Descent:
    """Finds local minimisers with a solver for convex problems. All calls are collective."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._norm, self._spectral_gap = solver, solver.norm, solver.spectral_gap

    @np.errstate(all="ignore")
    def descend(
        self,
        functional: Functional,
        point: Point,
        tolerance: float,
        recorder: Recorder,
        *,
        is_sound: bool = False,
    ) -> Point:
        """Build a model, minimise it, search the line to its minimiser, and adapt the damping.

        The start must be feasible. Every step lowers the functional, once the equations hold.
        If the start `is_sound`, they do already, and its dual unknowns suit it.
        """
        options = self._solver.options
        options = replace(options, max_iterations=_STEPS * options.max_iterations)
        stopping, runaway = Stopping("Descent", tolerance, options), Runaway()
        point, value = (
            (point, functional.value(point)) if is_sound else _measured(functional, point)
        )
        expansion = Expansion(functional, point.u)
        damping = Damping(0.0 if expansion.convexifier is None else CONVEX_DAMPING)
        here = _Iterate(point, value, inf, inf, 0.0)
        acceleration = Acceleration(functional, self._norm)
        while True:
            level = damping.level
            candidate = self._damped_step(expansion, here, level, tolerance, recorder)
            damping.adapt(candidate is not None and candidate.step == 1)
            if candidate is None:
                continue
            runaway.check(self._norm.scales, partial(has_no_bottom, expansion, candidate.point))
            if stopping.is_reached(candidate.error):
                return candidate.point
            if candidate.is_damped and level == damping.level:
                point, value = acceleration.beyond(here.point, candidate.point, candidate.value)
                candidate = candidate._replace(point=point, value=value)
            else:
                acceleration.restart()
            with recorder.timing("assembly"):
                here, expansion = candidate, Expansion(functional, candidate.point.u)

    def lift(self, functional: Functional, point: Point, old: Floats, recorder: Recorder) -> Point:
        """Spread a change of the fixed values, from those in `old`, over the unknowns that have it.

        Left in the first layer of cells, it would break them or turn them inside out. The Taylor
        model at the old values is minimised, with the other unknowns held.
        """
        feasible = functional.objective.feasible
        centre = np.where((feasible.lower == feasible.upper) & np.isfinite(old), old, point.u)
        has_moved = self._norm.sizes(centre - point.u) > 0
        if functional.coupling or functional.objective.smooth is None or not has_moved.any():
            return point
        is_held = np.zeros(point.u.shape[1], bool)
        for (_, slots), moved in zip(self._norm.parts, has_moved, strict=True):
            is_held[slots] = not moved
        if not isfinite(functional.value(point._replace(u=centre))):
            return point
        model = Expansion(functional, centre).model(0.0, self._spectral_gap).objective
        lower, upper = (np.where(is_held, point.u, b) for b in (feasible.lower, feasible.upper))
        model = replace(model, feasible=replace(feasible, lower=lower, upper=upper))
        found = self._improve(functional, model, point, _LIFT_ACCURACY, recorder, exactly=True)
        if found is None or not isfinite(value := functional.value(found[0])):
            return point
        return point if functional.value(point) < value else found[0]

    def _damped_step(
        self,
        expansion: Expansion,
        here: _Iterate,
        damping: float,
        tolerance: float,
        recorder: Recorder,
    ) -> _Iterate | None:
        """The next iterate: by Newton steps on the model or, if it is convex, the proven method."""
        functional, start = expansion.functional, here.point
        is_convex = damping >= 1 or expansion.is_convex or bool(functional.objective.bending)
        for minimise in (self._improve, self._converge)[: 1 + is_convex]:
            with recorder.timing("assembly"):
                exact = minimise == self._converge and functional.smooth_is_convex
                model = expansion.model(damping, self._spectral_gap, exact_smooth=exact)
            accuracy = tolerance / _SHORTENING if model.is_damped else tolerance
            if found := minimise(functional, model.objective, start, accuracy, recorder):
                end, size = found[0], self._norm(found[0].u - start.u)
                # With equations, values are too inexact to judge a step that converges fast.
                is_sure = functional.coupling is not None and size < 0.25 * here.size < inf
                known = inf if is_sure else here.value
                step, value = backtrack(functional, model.objective, (start, end), known)
                if not step and functional.coupling and minimise == self._converge and damping > 1:
                    # An inexact w makes the start's value too low. The model's minimiser has none.
                    step, value = backtrack(functional, model.objective, (start, end), inf)
                if step:
                    error = max(found[1], _model_error(model, size, here.size), (1 - step) * size)
                    point = between(start, end, step, model.objective)
                    return _Iterate(point, value, size, error, step, model.is_damped)
            recorder.fall_back("model_step")
        return None

    def _improve(
        self,
        functional: Functional,
        model: Objective,
        start: Point,
        tolerance: float,
        recorder: Recorder,
        *,
        exactly: bool = False,
    ) -> tuple[Point, float] | None:
        """A model's minimiser by Newton steps, rough unless `exactly`, and its error; or None."""
        point, errors = start, [inf, inf]
        for _ in range(_MODEL_STEPS):
            step = self._solver.newton_step(
                model, functional.coupling, *point, recorder, LinearGoal(ONE_CYCLE, tolerance)
            )
            if not step.error < max(errors[-2:]):
                break
            point = Point(step.u, step.dual)
            errors.append(step.error if step.converged else max(step.error, step.correction))
            enough = 0.0 if exactly else _MODEL_ACCURACY * self._norm(point.u - start.u)
            if errors[-1] <= max(enough, tolerance):
                holds = self._solver.meets_equations(*point, errors[-1])
                return (point, errors[-1]) if holds and has_sound_value(functional, point) else None
            if not step.converged:
                break
        # Without equations, the line search can judge any point that has really moved.
        has_moved = self._norm(point.u - start.u) > _MODEL_ACCURACY * errors[-1]
        return (point, errors[-1]) if has_moved and not functional.coupling else None

    def _converge(
        self,
        functional: Functional,
        model: Objective,
        start: Point,
        tolerance: float,
        recorder: Recorder,
    ) -> tuple[Point, float] | None:
        """The minimiser by TNNMG or Schur-Newton, which find it if the model is convex."""
        try:
            goal = Goal(tolerance=tolerance)
            found = self._solver.solve(model, functional.coupling, *start, recorder, goal)
        except (Unbounded, ConvergenceError) as error:
            if type(error) not in (Unbounded, ConvergenceError):
                raise
            return None
        return Point(*found), tolerance


def _measured(functional: Functional, point: Point) -> tuple[Point, float]:
    """The start and its value; inf if it breaks the equations, so that any step will do."""
    if (coupling := functional.coupling) is None:
        return point, functional.value(point)
    graph, (u, dual) = functional.objective.graph, point
    rest = Point(u, Dual(0 * dual.w, 0 * dual.s))
    defect = graph.defect(coupling.matrix, u, coupling.compliance, rest.dual.w, coupling.target)
    holds = graph.nodes.dot(defect, defect) <= 1e-24 * graph.nodes.dot(*[coupling.target] * 2)
    return (rest, functional.value(rest)) if holds and not len(dual.s) else (point, inf)


def _model_error(model: Model, size: float, last_size: float) -> float:
    """How far a model's minimiser, `size` from its centre, may be from the functional's."""
    if model.is_damped or model.is_exact:
        return _SHORTENING * size * model.is_damped
    return size * min(size / last_size if 0 < last_size < inf else _NONLINEARITY * size, 1.0)
