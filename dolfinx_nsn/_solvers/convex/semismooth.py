"""One undamped primal-dual Newton step, for callers that see to convergence themselves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._solvers.convex.equations import Dual, Equations
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import LinearGoal, Loads, NewtonSystem, Outer
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.primal.pinning import sweep_after
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# A single Newton step whose system needs more cycles had better be taken another way.
NEWTON_STEP_CYCLES = 30
# Relaxing a node alone moves it by at most about twice its error. Far more shows a false solve.
LARGEST_RELAXATION = 10.0


class NewtonStep(NamedTuple):
    """The outcome of a step. Sizes are in the relative norm; inf stands for a breakdown.

    Attributes:
        u: The new iterate: feasible, with current ghosts.
        dual: The new dual unknowns.
        correction: The size of the change in u.
        error: Its estimated error as the stationary point of the objective that was given.
        converged: Whether the linear solve reached its accuracy.
        changes: The largest nodal change in each function.
        errors: The largest nodal error in each.
        hangs: Whether a front still hangs on its bounds; see `pinning`.
    """

    u: Floats
    dual: Dual
    correction: float
    error: float
    converged: bool
    changes: Floats
    errors: Floats
    hangs: bool = False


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
        self._has_flux = bool(linear.system.dual)

    def begin(self, objective: Objective, coupling: Coupling | None, u: Floats) -> None:
        """Take up a Lagrangian with no smooth part, near the point u."""
        assert objective.smooth is None and (coupling is None) == (self._equations is None)
        self._problem.begin(objective, u)
        if self._equations and coupling:
            self._equations.begin(coupling, follow_matrix=False)
        self._has_inequalities = bool(self._problem.nodes.max(objective.feasible.has_inequalities))

    def step(
        self,
        start: Floats,
        dual: Dual,
        forcing: LinearGoal,
        recorder: Recorder,
        outer: Outer | None,
    ) -> NewtonStep:
        """Sweep to settle the active set, solve the truncated system, project, and sweep again:

            [ A + phi''  -B' ] [du]     [ A u + phi' - f - B' w ]
            [ -B         -C  ] [dw] = - [ g - B u - C w         ]   on the inactive unknowns.

        A need not be definite. Without the sweeps this is the primal-dual active set method; see
        C. Gräser, "Convex Minimization and Phase Field Models", 2011, section 5.4.3.

        A hasty step with a nodal w takes single sweeps: while w is wrong, more of them overshoot.
        """
        problem, equations, norm = self._problem, self._equations, self._problem.norm
        terms, every = problem.terms, problem.graph.owned_rows
        sweeps = self._has_inequalities or len(terms.functions) > 0 or len(terms.sums) > 0
        with recorder.timing("tnnmg"):
            u = problem.feasible_point(start)
            problem.apply_force(equations.force(dual) if equations else None, u)
            if sweeps:
                problem.smooth(u, 0.0, everywhere=True, once=forcing.hasty and self._has_flux)
        with recorder.timing("linear"):
            blocks = equations.blocks(equations.residual(u, dual)) if equations else None
            rows = problem.free_rows() if sweeps else every
            system = NewtonSystem(problem.nodal, u, rows, dual=blocks)
            self.linear.truncate(system, is_similar=forcing.is_similar and outer is None)
            relaxation = 0.0 if sweeps else self.linear.relaxation()
            if outer is None:
                change = self.linear.solve(forcing)
            else:
                moved = u - start if sweeps else None
                change = self.linear.correction(outer.solve(self.linear, forcing, moved))
        recorder.linear_iterations += change.cycles
        recorder.fall_back("coarse_levels", change.repeated)
        recorder.count("newton_steps")
        if not change.size < np.inf:
            recorder.record(np.inf, np.inf, 0.0)
            return NewtonStep(u, dual, np.inf, np.inf, False, change.errors, change.errors)

        with recorder.timing("tnnmg"):
            new_dual = Dual(dual.w + change.w, dual.s + change.s) if equations else dual
            force = equations.force(new_dual) if equations and sweeps else None
            if outer and (sweeps or equations):
                force = self._with_loads(
                    force, outer.loads_after(u + change.primal - start, change.w)
                )
            if sweeps:
                new = problem.project(u, change.rows, 1.0, change.primal)
                problem.apply_force(force, new)
                u += change.primal
                is_hasty = forcing.hasty and self._has_flux
                mismatch, hangs = sweep_after(
                    problem, new, u, change.primal, forcing.rough, is_hasty
                )
                recorder.tnnmg_iterations += 1
            else:
                new, hangs = u + change.primal, False
                mismatch = np.maximum(relaxation / LARGEST_RELAXATION - norm.sizes(new - u), 0.0)
                problem.nodes.update(new)
            norm.observe(new)
            errors, changes = np.maximum(change.errors, mismatch), norm.sizes(new - start)
        correction, error = norm.relative(changes), norm.relative(errors)
        recorder.record(correction, error, 1.0)
        return NewtonStep(
            new, new_dual, correction, error, change.converged, changes, errors, hangs
        )

    def _with_loads(self, force: Floats | None, loads: Loads | None) -> Floats | None:
        """Take up what an outer system has done to the loads."""
        if loads is None:
            return force
        if self._equations and loads.target.shape[1]:
            coupling = self._equations.coupling
            self._equations.coupling = replace(coupling, target=coupling.target + loads.target)
        return loads.load if force is None else force + loads.load
