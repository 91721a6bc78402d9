"""The nonsmooth Schur-Newton method: a damped Newton method for the convex dual functional."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.convex.dual_functional import DualFunctional, DualLine, DualPoint
from dolfinx_nsn._solvers.convex.dual_search import StepRule
from dolfinx_nsn._solvers.convex.equations import Dual, Equations
from dolfinx_nsn._solvers.convex.shortcuts import Shortcuts, Stage
from dolfinx_nsn._solvers.convex.tnnmg import TNNMG
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import SIMILAR, Correction
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import ROUNDING_FLOOR, Stopping
from dolfinx_nsn._solvers.primal.objective import nonsmooth_unknowns
from dolfinx_nsn._solvers.primal.penalty import Penalty

# The steps in which only the multipliers may move before the equations count as infeasible.
# Each regularises less than the last, and by then the regularisation is back at its least.
_PATIENCE = 12


class Infeasible(ConvergenceError):
    """The multipliers grow without bound while a residual stays. `defect` is its relative size."""

    def __init__(self, defect: Dual, worst: float) -> None:
        super().__init__("The equations cannot be met within the bounds.")
        self.defect, self.worst = defect, worst


class SchurNewton:
    """Finds saddle points of Lagrangians that share their levels and the shape of their unknowns.

    Args:
        primal: The solver of the primal problems.
        linear: The solver of the saddle point systems.
        spectral_gap: The energy of the smoothest function that is not constant, over the diagonal.
        options: The settings.
    """

    def __init__(
        self, primal: TNNMG, linear: LinearSolver, spectral_gap: float, options: Options
    ) -> None:
        self.primal, self.linear, self._problem = primal, linear, primal.problem
        self.equations = Equations(primal.problem, linear)
        self._spectral_gap, self._options = spectral_gap, options
        self._penalty = Cache[Penalty | None]()

    def begin(self, objective: Objective, coupling: Coupling, u: Floats) -> None:
        """Take up a Lagrangian, near the feasible point u."""
        problem = self._problem
        problem.begin(objective, u)
        self.equations.begin(coupling, follow_matrix=True)
        problem.frozen = _unconstrained_functions(objective, problem.norm)
        if coupling.conserved is None:
            return
        (rows, totals), model = coupling.conserved, problem.model

        def penalty() -> Penalty | None:
            is_needed = model.is_soft_on_constants(self._spectral_gap)
            return (
                Penalty(problem.nodes, rows, model.stiffness, self._spectral_gap)
                if is_needed
                else None
            )

        problem.penalty = self._penalty.get(penalty, rows, objective.matrix)
        if problem.penalty:
            problem.penalty.totals = totals

    def solve(
        self, u: Floats, dual: Dual, stopping: Stopping, recorder: Recorder, *, warm: bool
    ) -> tuple[Floats, Dual]:
        """The saddle point, from a feasible u and any dual vector, both with current ghosts.

            u = u(w), the minimiser of L(u, w), by TNNMG,
            d = -(B J''^+ B' + C)^-1 (B u + C w - g), with J'' truncated to the inactive unknowns,
            w <- w + t d, with t lowering h(w) = -L(u(w), w) enough.

        It converges from any start if u and d are accurate: C. Gräser, "Convex Minimization and
        Phase Field Models", 2011, Theorems 5.2, 5.4 and 5.7. `Shortcuts` tries with less first.
        """
        stage = Stage.SWEEPS if warm else Stage.INEXACT
        stage = Stage.EXACT if self._options.directions == "exact" else stage
        accuracy = Shortcuts(stage, stopping.tolerance, recorder)
        functional = DualFunctional(self.primal, self.equations, accuracy, recorder)
        rule = StepRule(self._options.damping, self._natural_length())
        estimate = _ErrorEstimate(self, stopping.tolerance)
        point, is_similar = functional.at(dual, u), False
        while True:
            direction = self._direction(point, functional, is_similar)
            start, (step, point) = point, self._step(functional, rule, point, direction)
            error = estimate.after(start, direction, step, point)
            recorder.record(direction.size, error, step)
            if stopping.is_reached(error, can_go_on=point is not start):
                return point.u, point.dual
            accuracy.observe(error, step)
            is_small = direction.size < SIMILAR or self._problem.model.is_exact
            is_similar = is_small and accuracy.stage < Stage.TIGHT

    def _direction(
        self, point: DualPoint, functional: DualFunctional, is_similar: bool
    ) -> Correction:
        accuracy, recorder = functional.accuracy, functional.recorder
        problem, equations = self._problem, self.equations
        with recorder.timing("linear"):
            if not point.is_swept:
                problem.model.expand_at(problem.objective, point.u)
            rows = problem.free_rows() if problem.frozen is None else problem.graph.owned_rows
            system = equations.newton_system(point.u, point.force, point.residual, rows)
            forcing = accuracy.forcing(on_model=not problem.model.is_exact)
            return equations.solve(system, forcing, recorder, is_similar=is_similar)

    def _step(
        self, functional: DualFunctional, rule: StepRule, start: DualPoint, direction: Correction
    ) -> tuple[float, DualPoint]:
        """A step size, and the point that it leads to; `start` itself if nothing is left to try."""
        equations, accuracy = self.equations, functional.accuracy
        length = equations.length(Dual(direction.w, direction.s))
        is_finite = length + direction.size < np.inf
        if is_finite and rule.is_off(length):
            equations.adapt_regularisation(1.0)
            return 1.0, functional.along(start, direction, 1.0, searching=False)
        # A line search needs the true dual functional, which sweeps have not evaluated.
        if is_finite and accuracy.stage > Stage.SWEEPS:
            line = DualLine(functional, start, direction)
            # Frozen unknowns reach their minimiser by full steps only, and spoil the slope.
            if step := rule.search(line) or float(self._problem.frozen is not None):
                equations.adapt_regularisation(step)
                return step, line.at(step)
        if not (accuracy.tighten() or equations.adapt_regularisation(0.0)):
            return 0.0, start
        self._problem.model.expand_at(self._problem.objective, start.u)
        return 0.0, functional.at(start.dual, start.u.copy(), searching=True)

    def _natural_length(self) -> float:
        """The length of a direction that changes every unknown by its own size."""
        if self._problem.frozen is not None:
            return np.inf
        stiffness, norm = self._problem.model.stiffness, self._problem.norm
        energies = np.array([stiffness[part].sum() for part in norm.parts]) * norm.scales**2
        return abs(float(self._problem.nodes.sum(energies.sum()))) ** 0.5


def _unconstrained_functions(objective: Objective, norm: RelativeNorm) -> Mask | None:
    """Among several functions, those with no bounds and a quadratic energy of their own.

    The state of a control problem is one. The linear Newton step finds it, so the primal solver
    need not; doing so would magnify the error of the multiplier by the state equation's condition.
    """
    if len(norm.parts) == 1 or objective.smooth is not None:
        return None
    graph, nodes, feasible = objective.graph, objective.graph.nodes, objective.feasible
    nonsmooth = nonsmooth_unknowns(objective)
    result = np.zeros_like(nonsmooth)
    for part in norm.parts:
        result[part] = not nodes.max(nonsmooth[part].any())
    others = (~result & (feasible.lower < feasible.upper)).astype(np.float64)
    nodes.update(others)
    coupled = graph.multiply_powers(objective.matrix, 1, others)[result].any()
    return None if nodes.max(coupled) or not nodes.max(result.any()) else result


class _ErrorEstimate:
    """Estimates the error after each step of a solve, and notices infeasible equations."""

    def __init__(self, method: SchurNewton, tolerance: float) -> None:
        self._equations, self._norm = method.equations, method.primal.problem.norm
        self._tolerance, self._last, self._stalled = tolerance, np.inf, 0
        self._was_regularised = False

    def after(
        self, start: DualPoint, direction: Correction, step: float, point: DualPoint
    ) -> float:
        """The largest of |u - predicted u|, the linear error, the primal error and the defect.

        The linear prediction meets the equations, so u is as wrong as it is far from it.
        """
        mismatch = self._norm(point.u - start.u - direction.primal)
        error = max(mismatch, self._norm.relative(direction.errors), point.primal_error)
        # A regularised direction goes only part of the way.
        error = max(error, direction.size) if self._was_regularised else error
        last, self._last, self._was_regularised = self._last, error, self._equations.is_regularised
        if self._tolerance < error <= 0.1 * last:
            return error
        # But where the regularisation takes up a residual, the prediction does not meet them.
        defect = self._equations.relative(point.residual, point.dual)
        worst = self._equations.largest(defect)
        stalled = step and worst > max(50 * direction.size, ROUNDING_FLOOR)
        self._stalled = self._stalled + 1 if stalled else 0
        if self._stalled > _PATIENCE:
            raise Infeasible(defect, worst)
        return max(error, 0.1 * worst)
