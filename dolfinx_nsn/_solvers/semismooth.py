"""One undamped primal-dual Newton step, for callers that see to convergence themselves."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._solvers.dual import Dual, Equations
from dolfinx_nsn._solvers.linear import Forcing, LinearSolver, NewtonSystem
from dolfinx_nsn._solvers.problem import PrimalProblem
from dolfinx_nsn._solvers.report import Recorder

# A single Newton step whose system needs more cycles had better be taken another way.
NEWTON_STEP_CYCLES = 30


class NewtonStep(NamedTuple):
    """The outcome of a step. Sizes are on the gauge's scale; inf stands for a breakdown.

    Attributes:
        u: The new iterate: feasible, with current ghosts.
        dual: The new dual unknowns.
        correction: The size of the change in u.
        error: Its estimated error as the stationary point of the objective that was given.
        converged: Whether the linear solve reached its accuracy.
        changes: The largest nodal change in each function.
        errors: The largest nodal error in each.
    """

    u: Floats
    dual: Dual
    correction: float
    error: float
    converged: bool
    changes: Floats
    errors: Floats


class SemismoothNewton:
    """Newton's method for the optimality conditions in u and w together.

    Args:
        problem: The primal problem.
        linear: The solver of the Newton systems.
        equations: The equations, if there are any.
    """

    def __init__(
        self, problem: PrimalProblem, linear: LinearSolver, equations: Equations | None
    ) -> None:
        self._problem, self.linear, self._equations = problem, linear, equations
        self._has_inequalities = False

    def begin(self, objective: Objective, coupling: Coupling | None, u: Floats) -> None:
        """Take up a Lagrangian with no smooth part, near the point u."""
        assert objective.smooth is None and (coupling is None) == (self._equations is None)
        self._problem.begin(objective, u)
        if self._equations and coupling:
            self._equations.begin(coupling, follow_matrix=False)
        self._has_inequalities = bool(self._problem.nodes.max(objective.feasible.has_inequalities))

    def step(self, start: Floats, dual: Dual, forcing: Forcing, recorder: Recorder) -> NewtonStep:
        """Sweep to settle the active set, solve the truncated system, project, and sweep again:

            [ A + phi''  -B' ] [du]     [ A u + phi' - f - B' w ]
            [ -B         -C  ] [dw] = - [ g - B u - C w         ]   on the inactive unknowns.

        A need not be definite. Without the sweeps this is the primal-dual active set method; see
        C. Gräser, "Convex Minimization and Phase Field Models", 2011, section 5.4.3.

        A rough step takes single sweeps. While w is still wrong, more of them overshoot.
        """
        problem, equations, gauge = self._problem, self._equations, self._problem.gauge
        terms, every = problem.terms, problem.graph.owned_rows
        sweeps = self._has_inequalities or len(terms.functions) > 0 or len(terms.sums) > 0
        with recorder.timing("tnnmg"):
            u = problem.feasible_point(start)
            problem.apply_force(equations.force(dual) if equations else None, u)
            if sweeps:
                problem.smooth(u, 0.0, everywhere=True, once=forcing.rough)
        with recorder.timing("linear"):
            blocks = equations.blocks(equations.residual(u, dual)) if equations else None
            rows = problem.free_rows() if sweeps else every
            self.linear.truncate(NewtonSystem(problem.nodal, u, rows, dual=blocks))
            change = self.linear.solve(forcing)
        recorder.linear_iterations += change.cycles
        recorder.fall_back("coarse_levels", change.repeated)
        recorder.count("newton_steps")
        if not change.size < np.inf:
            recorder.record(np.inf, np.inf, 0.0)
            return NewtonStep(u, dual, np.inf, np.inf, False, change.errors, change.errors)

        with recorder.timing("tnnmg"):
            new_dual = Dual(dual.w + change.w, dual.s + change.s) if equations else dual
            if sweeps:
                new = problem.project(u, change.rows, 1.0, change.primal)
                problem.apply_force(equations.force(new_dual) if equations else None, new)
                problem.smooth(new, change.size, everywhere=True, once=forcing.rough)
                recorder.tnnmg_iterations += 1
            u += change.primal
            if not sweeps:
                problem.nodes.update(new := u)
            gauge.observe(new)
            errors = np.maximum(change.errors, gauge.sizes(new - u) if sweeps else 0.0)
            changes = gauge.sizes(new - start)
        correction, error = gauge.relative(changes), gauge.relative(errors)
        recorder.record(correction, error, 1.0)
        return NewtonStep(new, new_dual, correction, error, change.converged, changes, errors)
