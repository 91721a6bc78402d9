"""The primal-dual active set method, tried before Schur-Newton where the compliance is small.

There the dual functional is nearly piecewise linear: a small error in w throws u(w) from one bound
to the other, and damped steps creep from kink to kink. This method keeps u on the equations
instead. It converges only locally, so it is an attempt. See C. Gräser, "Convex Minimization and
Phase Field Models", 2011, section 5.4.3.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._solvers.convex.equations import Dual, Equations
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# The share of a Jacobi step that releases an unknown: enough to leave the bound, and no more.
_RELEASE = 1e-5
# The tails of a start from tanh are best taken as active, as far as they are this near to a bound.
# Pinning more costs steps, since unknowns are released only ring by ring.
_TAIL = 3e-6
# The steps within which the error must halve.
_PATIENCE = 4
# The signs of the multipliers hang on the last digits of w, and each wrong one costs steps.
_FORCING = LinearGoal(1e-8)


class ActiveSetResult(NamedTuple):
    """The iterate with the least error, that error, and the number of steps that were taken."""

    u: Floats
    dual: Dual
    error: float
    steps: int


class ActiveSetMethod:
    """Guesses the active set, solves the linear problem on the rest, and corrects the guess."""

    def __init__(self, problem: PrimalProblem, equations: Equations) -> None:
        self._problem, self._equations = problem, equations

    @property
    def applies(self) -> bool:
        """Whether the present problem is quadratic under plain bounds."""
        return self._problem.is_piecewise_linear and not len(self._problem.terms.sums)

    def attempt(
        self, u: Floats, dual: Dual, tolerance: float, max_steps: int, recorder: Recorder
    ) -> ActiveSetResult:
        """Iterate until the tolerance is met, or the error stops falling.

        Unknowns that the linear solution takes beyond a bound become active, and active ones whose
        multiplier f + B' w - A u points inward are released.
        """
        equations, norm, every = (
            self._equations,
            self._problem.norm,
            self._problem.graph.owned_rows,
        )
        best, error, steps, force = (
            ActiveSetResult(u, dual, np.inf, 0),
            np.inf,
            0,
            equations.force(dual),
        )
        u = self._guess(u, force, _TAIL)[0]
        residual = equations.residual(u, dual)
        while error > tolerance and steps < min(max_steps, best.steps + _PATIENCE):
            with recorder.timing("linear"):
                system = equations.newton_system(u, force, residual, every)
                change = equations.solve(system, _FORCING, recorder)
            predicted, dual = u + change.primal, dual.plus(1.0, Dual(change.w, change.s))
            norm.nodes.update(predicted)
            force = equations.force(dual)
            u, mismatch = self._guess(predicted, force)
            residual = equations.residual(u, dual)
            defect = equations.largest(equations.relative(residual, dual))
            error, steps = max(mismatch, norm.relative(change.errors), defect), steps + 1
            recorder.record(change.size, error, 1.0)
            if error <= max(0.5 * best.error, tolerance) and error < np.inf:
                best = ActiveSetResult(u, dual, error, steps)
        return best._replace(steps=steps)

    def _guess(self, predicted: Floats, force: Floats, tail: float = 0.0) -> tuple[Floats, float]:
        """A feasible point that is on its bounds just where the next active set is, and how far
        a projected Jacobi step moves the prediction. Within `tail`, that step may reach a bound."""
        problem, model, bounds = self._problem, self._problem.model, self._problem.terms[:2]
        jacobi = model.load + force
        problem.graph.multiply_add(model.matrix, predicted, jacobi, -1.0)
        jacobi /= np.where(model.stiffness > 0, model.stiffness, np.inf)
        u = np.clip(predicted + _RELEASE * jacobi, *bounds)
        moved = np.clip(predicted + jacobi, *bounds)
        if tail:
            is_near = np.abs(moved - predicted) < tail * problem.norm.scales.min()
            u = np.where(is_near & ((moved == bounds[0]) | (moved == bounds[1])), moved, u)
        problem.nodes.update(u)
        problem.norm.observe(u)
        return u, problem.norm(moved - predicted)
