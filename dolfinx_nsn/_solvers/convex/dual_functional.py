"""The dual functional, whose every value costs a minimisation over u."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._solvers.convex.equations import Dual, Equations
from dolfinx_nsn._solvers.convex.shortcuts import PrimalWork, Shortcuts
from dolfinx_nsn._solvers.convex.tnnmg import TNNMG
from dolfinx_nsn._solvers.linear.systems import Correction
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.primal.objective import objective_value


@dataclass
class DualPoint:
    """A dual iterate with all that belongs to it.

    Attributes:
        dual: The dual unknowns.
        u: The minimiser for them.
        force: Their force on u.
        residual: The dual functional's gradient.
        primal_error: The estimated error of u as that minimiser.
        is_swept: Whether only sweeps have moved u since the quadratic model was expanded.
    """

    dual: Dual
    u: Floats
    force: Floats
    residual: Dual
    primal_error: float
    is_swept: bool


@dataclass
class DualFunctional:
    """h(w) = -min over u of L(u, w). It is convex, and its gradient is B u(w) + C w - g."""

    primal: TNNMG
    equations: Equations
    accuracy: Shortcuts
    recorder: Recorder

    def at(
        self,
        dual: Dual,
        u: Floats,
        moved: float = 0.0,
        searching: bool = False,
    ) -> DualPoint:
        """Minimise over u, in place, as accurately as the stage or a line search asks.

        `moved` is the size of the change that led to u, if there was one.
        """
        problem, accuracy, recorder = self.primal.problem, self.accuracy, self.recorder
        with recorder.timing("tnnmg"):
            force = self.equations.force(dual)
            problem.apply_force(force, u)
            error = self.primal.smooth(u, moved)
            on_model = not problem.model.is_exact
            work = accuracy.primal(error, moved, on_model=on_model, searching=searching)
            if work.steps:
                error = self._minimise(u, work)
            else:
                recorder.tnnmg_iterations += 1
                if on_model:
                    problem.norm.observe(u)
        return DualPoint(dual, u, force, self.equations.residual(u, dual), error, not work.steps)

    def _minimise(self, u: Floats, work: PrimalWork) -> float:
        """Go on from the sweeps with TNNMG steps. Returns the error that they leave."""
        largest = 0.0
        for correction, error, _, _ in islice(self.primal.steps(u, self.recorder), work.steps):
            self.recorder.tnnmg_iterations += 1
            largest = max(largest, correction)
            if error <= max(work.share * largest, self.accuracy.tolerance):
                break
        return error

    def along(
        self, start: DualPoint, direction: Correction, step: float, searching: bool
    ) -> DualPoint:
        """The point at a step along a direction, found from the direction's prediction of u."""
        problem = self.primal.problem
        with self.recorder.timing("tnnmg"):
            u = problem.project(start.u, direction.rows, step, direction.primal)
            problem.model.expand_at(problem.objective, u)
        dual = start.dual.plus(step, Dual(direction.w, direction.s))
        return self.at(dual, u, step * direction.size, searching)

    def value(self, point: DualPoint) -> float:
        """h at a point."""
        problem, equations = self.primal.problem, self.equations
        energy = objective_value(problem.objective, point.u)
        energy += problem.penalty.value(point.u) if problem.penalty else 0.0
        unloaded = equations.residual(point.u, Dual(np.zeros_like(point.dual.w), point.dual.s))
        return equations.dot(point.dual, unloaded.plus(1.0, point.residual)) / 2 - energy


class DualLine:
    """The dual functional along a Newton direction. It keeps the last point that it found."""

    def __init__(self, functional: DualFunctional, start: DualPoint, direction: Correction) -> None:
        self._functional, self._start, self._direction = functional, start, direction
        self._last = 0.0, start

    def at(self, step: float) -> DualPoint:
        """The point at a step."""
        if step == 0.0:
            return self._start
        if step != self._last[0]:
            self._last = step, self._functional.along(self._start, self._direction, step, True)
        return self._last[1]

    def slope(self, step: float) -> float:
        """The derivative."""
        direction = Dual(self._direction.w, self._direction.s)
        return self._functional.equations.dot(direction, self.at(step).residual)

    def value(self, step: float) -> float:
        """The functional."""
        return self._functional.value(self.at(step))
