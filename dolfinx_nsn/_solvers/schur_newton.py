"""The nonsmooth Schur-Newton method: a damped Newton method for the convex dual functional.

See C. Gräser, "Convex Minimization and Phase Field Models", 2011, chapter 5.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.anchor import unconstrained_functions
from dolfinx_nsn._solvers.damping import StepRule
from dolfinx_nsn._solvers.dual import Direction, Dual, DualSide
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.penalty import Penalty
from dolfinx_nsn._solvers.primal import objective_value
from dolfinx_nsn._solvers.report import ROUNDING_FLOOR, Recorder
from dolfinx_nsn._solvers.tnnmg import TNNMG

# The relative accuracy of a Newton direction: at first, in a hasty solve at best, and in full.
_LOOSE_FORCING, _HASTY_FORCING, _EXACT_FORCING = 0.03, 3e-3, 1e-10
# A hasty solve tries to end in one step if its error is within this factor of the tolerance.
_IN_REACH = 3e3
# The error that a primal solve leaves, relative to its change: as a rule, and in a line search.
_LOOSE_PRIMAL = 0.1
_TIGHT_PRIMAL = 1e-3
_MAX_PRIMAL_STEPS = 100
# Sweeps that change u by less than this share of the tolerance leave no smooth error either.
_SETTLED = 0.02
# Sweeps that change u by more on a quadratic model need a step that checks the true energy.
_BEYOND_MODEL = 5e-3
# The steps in which only the multipliers may move before the equations count as infeasible.
_PATIENCE = 12


class Infeasible(ConvergenceError):
    """The multipliers grow without bound while a residual stays. `defect` is its relative size."""

    def __init__(self, defect: Dual, worst: float) -> None:
        super().__init__("The equations cannot be met within the bounds.")
        self.defect, self.worst = defect, worst


@dataclass
class Point:
    """A dual iterate, the minimiser u that belongs to it, and the dual functional's gradient."""

    dual: Dual
    u: Floats
    force: Floats
    residual: Dual
    primal_error: float


class SchurNewton:
    """Finds saddle points of Lagrangians that share their levels and the shape of their unknowns.

    Args:
        levels: The multigrid levels.
        width: The number of primal unknowns of a node.
        fixed_sum: Whether the feasible sets fix their sum.
        dual_width: The number of dual unknowns of a node.
        gauge: Measures the corrections.
        options: The settings.
    """

    def __init__(
        self, levels: Levels, width: int, fixed_sum: bool, dual_width: int, gauge: Gauge,
        options: Options,
    ) -> None:  # fmt: skip
        self._nodes, self._options, self._gauge = levels.graph.nodes, options, gauge
        self._graph, self._slack = levels.graph, levels.gap
        self._primal = TNNMG(levels, width, fixed_sum, gauge, options, alone=False)
        self._dual = DualSide(levels, self._primal, dual_width, options)
        self._penalised: tuple[sp.csr_array | None, Floats | None] = None, None
        self._stalled: int = 0
        self._last_error: float = 0.0
        self._hasty = self._searched = False

    def close(self) -> None:
        """Release what the last solve holds in PETSc."""
        self._primal.close()
        self._dual.close()

    def solve(
        self, objective: Objective, coupling: Coupling, u: Floats, dual: Dual, tolerance: float,
        recorder: Recorder, warm: bool = False,
    ) -> tuple[Floats, Dual]:  # fmt: skip
        """The saddle point, from a feasible u and any dual vector, both with current ghosts.

        From a `warm` start the solve is hasty: nonlinear sweeps stand in for all primal solves but
        the last. That ends at a step that needs a line search, and for the solve after it.
        """
        self._begin(objective, coupling, u, tolerance, recorder)
        side, exact = self._dual, self._options.directions == "exact"
        self._hasty, self._searched = warm and not (exact or self._searched), False
        forcing, accuracy = (_EXACT_FORCING, 0.0) if exact else (_LOOSE_FORCING, _LOOSE_PRIMAL)
        point = self._evaluate(dual, u, accuracy, 0.0)
        rule = StepRule(self._options.damping, self._natural_length())
        for count in range(self._options.max_iterations):
            with recorder.timing("linear"):
                direction = side.direction(point.u, point.force, point.residual, forcing, tolerance)
            recorder.linear_iterations += direction.cycles
            start, (step, point) = point, self._damped(rule, point, direction, accuracy, not count)
            error = self._error(start, direction, point, step)
            recorder.record(direction.size, error, step)
            if recorder.has_converged(tolerance, self._options):
                return point.u, point.dual
            if not exact:
                forcing = self._forcing(error, error / (direction.size or 1.0))
        raise recorder.failure("The Schur-Newton method", tolerance)

    def _forcing(self, error: float, contraction: float) -> float:
        if not self._hasty:
            return min(max(contraction, 1e-3) ** 2, _LOOSE_FORCING)
        if error < _IN_REACH * self._tolerance:
            return 0.1 / _IN_REACH
        return min(max(contraction, _HASTY_FORCING), _LOOSE_FORCING)

    def _damped(
        self, rule: StepRule, start: Point, direction: Direction, accuracy: float, first: bool
    ) -> tuple[float, Point]:
        """A step size, and the point that it leads to."""
        # Frozen unknowns reach their minimiser by full steps alone.
        frozen = self._primal.frozen is not None
        if (first and frozen) or rule.is_off(self._dual.length(direction.dual)):
            self._dual.adapt_regularisation(1.0)
            return 1.0, self._trial(start, direction, accuracy, 1.0)
        self._searched = True
        trial = partial(self._trial, start, direction, _TIGHT_PRIMAL)
        # A line search needs the true dual functional, which a hasty solve has not evaluated.
        if not self._hasty:
            line = _Line(start, trial, self._value, partial(self._dual.dot, direction.dual))
            if step := rule.search(line) or float(frozen):
                self._dual.adapt_regularisation(step)
                return step, line.at(step)
        self._hasty = False
        # A direction is useless only if u was too far from its minimiser.
        return 0.0, trial(0.0)

    def _trial(self, start: Point, direction: Direction, accuracy: float, step: float) -> Point:
        with self._recorder.timing("tnnmg"):
            u = self._primal.jump(start.u, step, direction.primal, direction.rows)
        dual = start.dual.plus(step, direction.dual)
        return self._evaluate(dual, u, accuracy, step * direction.size)

    def _value(self, point: Point) -> float:
        """The dual functional."""
        primal, side = self._primal, self._dual
        energy = objective_value(primal.objective, point.u)
        energy += primal.penalty.value(point.u) if primal.penalty else 0.0
        equations = side.residual(point.u, Dual(0 * point.dual.w, point.dual.s))
        return side.dot(point.dual, equations.plus(1.0, point.residual)) / 2 - energy

    def _error(self, start: Point, direction: Direction, point: Point, step: float) -> float:
        """Estimate the error after a step, and notice equations that cannot be met."""
        # The linear model meets the equations, so u is as wrong as it is far from the model.
        surprise = self._gauge(point.u - start.u - direction.primal)
        error = max(surprise, direction.error, point.primal_error)
        last_error, self._last_error = self._last_error, error
        if self._tolerance < error <= 0.1 * last_error:
            return error
        # But where the regularisation takes up a residual, the model does not meet them.
        defect = self._dual.relative(point.residual, point.dual)
        worst = self._nodes.max(max(defect.w.max(initial=0), defect.s.max(initial=0)))
        stalled = step and worst > max(50 * direction.size, ROUNDING_FLOOR)
        self._stalled = self._stalled + 1 if stalled else 0
        if self._stalled > _PATIENCE:
            raise Infeasible(defect, worst)
        return max(error, 0.1 * worst)

    def _evaluate(self, dual: Dual, u: Floats, accuracy: float, moved: float) -> Point:
        """Minimise over u for fixed dual unknowns, in place, to a relative accuracy."""
        recorder, tolerance = self._recorder, self._tolerance
        with recorder.timing("tnnmg"):
            force = self._dual.coupling.force(self._graph, *dual)
            progress, largest = self._primal.relax(u, force, moved), 0.0
            if count := self._primal_steps(progress.correction, moved):
                for progress in islice(self._primal.steps(u), count):
                    recorder.tnnmg_iterations += 1
                    largest = max(largest, progress.correction)
                    if progress.error <= max(accuracy * largest, tolerance):
                        break
            else:
                recorder.tnnmg_iterations += 1
        return Point(dual, u, force, self._dual.residual(u, dual), progress.error)

    def _primal_steps(self, swept: float, moved: float) -> int:
        """The most TNNMG steps to take, once sweeps have changed u by this much."""
        if swept <= _SETTLED * self._tolerance:
            return 0
        if not self._hasty or swept <= self._tolerance:
            return _MAX_PRIMAL_STEPS
        # Another Newton step follows, and removes the smooth error too.
        return int(moved > 0 and swept > _BEYOND_MODEL and not self._primal.model.is_exact)

    def _begin(
        self, objective: Objective, coupling: Coupling, u: Floats, tolerance: float,
        recorder: Recorder,
    ) -> None:  # fmt: skip
        self._tolerance, self._recorder, primal = tolerance, recorder, self._primal
        self._stalled, self._last_error = 0, float("inf")
        with recorder.timing("setup"):
            primal.begin(objective, u)
            self._dual.begin(coupling)
            primal.frozen = unconstrained_functions(objective, self._gauge)
            rows, totals = coupling.conserved or (None, None)
            if rows is not self._penalised[0] or objective.matrix is not self._penalised[1]:
                primal.penalty, model = None, primal.model
                if rows is not None and model.is_soft_on_constants(self._slack):
                    primal.penalty = Penalty(self._nodes, rows, model.stiffness, self._slack)
                self._penalised = rows, objective.matrix
            if primal.penalty and totals is not None:
                primal.penalty.totals = totals

    def _natural_length(self) -> float:
        """The length of a direction that changes every unknown by its own size."""
        stiffness, gauge = self._primal.model.stiffness, self._gauge
        energies = np.array([stiffness[part].sum() for part in gauge.parts]) * gauge.scales**2
        return float(self._nodes.sum(energies.sum())) ** 0.5


class _Line:
    """The dual functional along a Newton direction.

    Args:
        start: The point at step 0.
        trial: Finds the point at another step.
        value: The functional at a point.
        along: The product of a gradient with the direction.
    """

    def __init__(
        self, start: Point, trial: Callable[[float], Point], value: Callable[[Point], float],
        along: Callable[[Dual], float],
    ) -> None:  # fmt: skip
        self._start, self._trial, self._value, self._along = start, trial, value, along
        self._last = 0.0, start

    def at(self, step: float) -> Point:
        if step == 0.0:
            return self._start
        if step != self._last[0]:
            self._last = step, self._trial(step)
        return self._last[1]

    def slope(self, step: float) -> float:
        return self._along(self.at(step).residual)

    def value(self, step: float) -> float:
        return self._value(self.at(step))
