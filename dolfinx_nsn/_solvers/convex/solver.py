"""The entry to the solvers: picks the method, and finds it a start on coarser meshes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Coupling, NodeShape, Objective
from dolfinx_nsn._algebra.rounding import ROUNDING
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.convex.active_set import ActiveSetMethod
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.interior import solve_by_barriers
from dolfinx_nsn._solvers.convex.nested import Coarsening
from dolfinx_nsn._solvers.convex.schur_newton import SchurNewton
from dolfinx_nsn._solvers.convex.semismooth import NEWTON_STEP_CYCLES, NewtonStep, SemismoothNewton
from dolfinx_nsn._solvers.convex.tnnmg import TNNMG
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import LinearGoal, Outer
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import ROUNDING_FLOOR, Stopping
from dolfinx_nsn._solvers.primal.objective import objective_value, project
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# A coarse solution need not be much better than the discretisation; under equations that is an
# interface's, which is poor.
_NESTED_TOLERANCE, _NESTED_SADDLE_TOLERANCE = 1e-3, 1e-2
# A coarse solve that needs more steps than this is no help.
_NESTED_STEPS = 30
# The relative size of a shake: far above rounding, and soon undone. And the most that are tried.
_SHAKE, _SHAKES = 1e-6, 8
# A residual may exceed the error in u by this, since the error in w is not measured.
_DEFECT = 30.0
# A plate over an obstacle takes twice the cycles with 1e-6, for a tenth fewer steps.
_BARRIER_FORCING = 1e-3


@dataclass(frozen=True)
class Goal:
    """What is known of a solve's start, and how far it is to go.

    Attributes:
        start: A "poor" one is improved on coarser levels first. From a "warm" one, such as the last
            time step, Schur-Newton tries sweeps in place of primal solves.
        tolerance: The relative error to reach; by default the solver's.
        has_springs: Whether some bounded unknowns have no stiffness but that of weak springs.
        trusts_solves: Whether TNNMG may end on the error estimate of a linear solve.
    """

    start: Literal["poor", "plain", "warm"] = "plain"
    tolerance: float | None = None
    has_springs: bool = False
    trusts_solves: bool = False


_PLAIN = Goal()


class Solver:
    """Solves a sequence of problems of one shape. Inputs are never changed.

    Args:
        levels: The multigrid levels.
        shape: The unknowns of a node.
        parts: The owned rows and the slots of each unknown function.
        tolerance: The relative tolerance of a solve that states none.
        options: The settings.

    Attributes:
        norm: Measures changes, relative to the last iterate.
        spectral_gap: That of the levels.
    """

    def __init__(
        self,
        levels: Levels,
        shape: NodeShape,
        parts: Sequence[tuple[slice, slice]],
        tolerance: float,
        options: Options,
    ) -> None:
        self._levels, self._shape, self.options, self.tolerance = levels, shape, options, tolerance
        self.spectral_gap = levels.spectral_gap
        self.norm = norm = RelativeNorm(levels.graph.nodes, parts)
        problem = PrimalProblem(levels.graph, shape, norm, options)
        # Within Schur-Newton, TNNMG starts so near its solution that cheaper steps will do.
        bounds_only = shape.dual_width is None
        made: list[LinearSolver] = []

        def make(dual_width: int | None) -> LinearSolver:
            own = replace(shape, dual_width=dual_width)
            made.append(LinearSolver(levels, own, norm, bounds_only, options))
            return made[-1]

        self._linear_solvers = made
        self.tnnmg = TNNMG(problem, partial(make, None), rescales=bounds_only)
        self.schur_newton, equations = None, None
        linear = self.tnnmg.linear if bounds_only else make(shape.dual_width)
        if not bounds_only:
            self.schur_newton = SchurNewton(self.tnnmg, linear, levels.spectral_gap, options)
            equations = self.schur_newton.equations
        self._semismooth = SemismoothNewton(problem, linear, equations)

    def solve(
        self,
        objective: Objective,
        coupling: Coupling | None,
        u: Floats,
        dual: Dual,
        recorder: Recorder,
        goal: Goal = _PLAIN,
    ) -> tuple[Floats, Dual]:
        """The solution of a convex problem, with current ghosts, from any start.

        Raises:
            Unbounded: The objective has no minimum.
            Infeasible: The equations cannot be met.
            ConvergenceError: The tolerance was not reached.
        """
        tolerance = max(goal.tolerance or self.tolerance, min(self.tolerance, ROUNDING))
        with self._solving(recorder):
            u = u.copy()
            project(objective, u)
            if objective.bending:
                return self._by_barriers(objective, coupling, (u, dual), tolerance, recorder)
            is_nested = goal.start == "poor" and self._can_coarsen(coupling)
            if self.schur_newton is None:
                if is_nested:
                    u = self._nested_minimum(objective, u, dual, recorder)
                with recorder.timing("tnnmg"):
                    self._minimise(objective, u, tolerance, recorder, goal.trusts_solves)
                    self._confirm(objective, u, tolerance, recorder)
                return u, dual
            assert coupling is not None
            with recorder.timing("setup"):
                self.schur_newton.begin(objective, coupling, u)
            # Beside sharp kinks, an active set from a coarser level misleads.
            is_nested = is_nested and not self.schur_newton.equations.has_sharp_kinks
            if is_nested and (
                found := self._coarse_solution(objective, coupling, u, dual, recorder)
            ):
                (u, dual), goal = found, replace(goal, start="warm")
                with recorder.timing("setup"):
                    self.schur_newton.begin(objective, coupling, u)
            return self._find_saddle(u, dual, replace(goal, tolerance=tolerance), recorder)

    def newton_step(
        self,
        objective: Objective,
        coupling: Coupling | None,
        u: Floats,
        dual: Dual,
        recorder: Recorder,
        forcing: LinearGoal,
        outer: Outer | None = None,
    ) -> NewtonStep:
        """One undamped semismooth Newton step, on an objective with no smooth part.

        The matrix may be indefinite if its diagonal is positive, and the potential need be convex
        only near u. Work on the coupling is kept while its arrays and the lower
        bounds are the same objects. A failure is reported in the result, and never raised.
        """
        with self._solving(recorder):
            with recorder.timing("setup"):
                self._semismooth.begin(objective, coupling, u)
            accuracy = forcing._replace(max_cycles=min(forcing.max_cycles, NEWTON_STEP_CYCLES))
            return self._semismooth.step(u, dual, accuracy, recorder, outer)

    def meets_equations(self, u: Floats, dual: Dual, error: float) -> bool:
        """Whether their residual after a `newton_step` is as small as its error suggests.

        Where all unknowns are on bounds, the step's regularisation takes it up unseen.
        """
        if self.schur_newton is None:
            return True
        equations = self.schur_newton.equations
        defect = equations.largest(equations.relative(equations.residual(u, dual), dual))
        return defect <= max(_DEFECT * error, ROUNDING_FLOOR)

    @contextmanager
    def _solving(self, recorder: Recorder) -> Iterator[None]:
        """Release PETSc's objects afterwards. The methods check trial points for overflow."""
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            for linear in self._linear_solvers:
                linear.close()
                recorder.count("setups", linear.set_ups)
                linear.set_ups = 0

    def _minimise(
        self,
        objective: Objective,
        u: Floats,
        tolerance: float,
        recorder: Recorder,
        trusts_solves: bool = False,
    ) -> None:
        """Take TNNMG steps in place until the tolerance is met."""
        tnnmg, stopping = self.tnnmg, Stopping("TNNMG", tolerance, self.options)
        tnnmg.problem.begin(objective, u)
        tnnmg.problem.apply_force(None, u)
        tnnmg.smooth(u)
        for correction, error, step, cycles in tnnmg.steps(
            u, recorder, tolerance, trusts_solves=trusts_solves
        ):
            recorder.tnnmg_iterations += 1
            recorder.linear_iterations += cycles
            recorder.record(correction, error, step)
            if stopping.is_reached(error):
                return
        stopping.is_reached(error, can_go_on=False)

    def _confirm(
        self, objective: Objective, u: Floats, tolerance: float, recorder: Recorder
    ) -> None:
        """Where the Hessian has blown up, shake u and solve again until it comes back.

        A cell without any gradient can be so stiff that steps look tiny, far from the solution.
        """
        nodes, norm = self.norm.nodes, self.norm
        for _ in range(_SHAKES):
            if objective.smooth is None or not self.tnnmg.problem.model.has_blown_up():
                return
            recorder.fall_back("blown_up_hessian")
            before, noise = u.copy(), np.cos((nodes.global_numbers() + 1.0) ** 2)[:, None]
            for (rows, slots), scale in zip(norm.parts, norm.scales, strict=True):
                u[rows, slots] += _SHAKE * scale * noise[rows]
            nodes.update(u)
            project(objective, u)
            self._minimise(objective, u, tolerance, recorder)
            if norm(u - before) <= max(10 * tolerance, ROUNDING_FLOOR):
                return
        raise ConvergenceError(
            "The energy is so stiff where a gradient vanishes that rounding hides the minimiser. "
            "Smooth it there, as in (dot(p, p) + eps**2)**(q / 2)."
        )

    def _by_barriers(
        self,
        objective: Objective,
        coupling: Coupling | None,
        start: tuple[Floats, Dual],
        tolerance: float,
        recorder: Recorder,
    ) -> tuple[Floats, Dual]:
        def step(model: Objective, u: Floats, dual: Dual) -> NewtonStep:
            self._semismooth.begin(model, coupling, u)
            return self._semismooth.step(u, dual, LinearGoal(_BARRIER_FORCING), recorder, None)

        stopping = Stopping("The interior point method", tolerance, self.options)
        return solve_by_barriers(step, objective, start, (self.norm, self.spectral_gap), stopping)

    def _find_saddle(
        self, u: Floats, dual: Dual, goal: Goal, recorder: Recorder
    ) -> tuple[Floats, Dual]:
        """Take Schur-Newton steps, after trying the active set method where that is promising."""
        newton, options, tolerance = self.schur_newton, self.options, goal.tolerance
        assert newton is not None and tolerance is not None
        stopping = Stopping("The Schur-Newton method", tolerance, options)
        active_set = ActiveSetMethod(self.tnnmg.problem, newton.equations)
        is_kinked = goal.has_springs or newton.equations.has_sharp_kinks
        if is_kinked and active_set.applies and options.directions == "inexact":
            limit = options.max_iterations // 2
            u, dual, error, steps = active_set.attempt(u, dual, tolerance, limit, recorder)
            if error <= tolerance:
                return u, dual
            stopping.spend(steps)
            recorder.fall_back("active_set_method")
        return newton.solve(u, dual, stopping, recorder, warm=goal.start == "warm")

    def _can_coarsen(self, coupling: Coupling | None) -> bool:
        levels = self._levels
        if not (self.options.nested_iteration and levels.transfers):
            return False
        return levels.first_eliminated is None and (coupling is None or not len(coupling.totals))

    def _nested_minimum(
        self, objective: Objective, u: Floats, dual: Dual, recorder: Recorder
    ) -> Floats:
        """The minimiser on the next coarser level, unless there is none or its energy is higher."""
        if not (found := self._coarse_solution(objective, None, u, dual, recorder)):
            return u
        start = found[0]
        with recorder.timing("coarser meshes"):
            if not self._levels.nested:
                start = self.tnnmg.polished(objective, start)
            return start if objective_value(objective, start) < objective_value(objective, u) else u

    def _coarse_solution(
        self,
        objective: Objective,
        coupling: Coupling | None,
        u: Floats,
        dual: Dual,
        recorder: Recorder,
    ) -> tuple[Floats, Dual] | None:
        """The solution on the next coarser level, prolonged and made feasible; or None."""
        levels = self._levels.without_finest()
        parts = [(slice(0, levels.graph.nodes.owned), slots) for _, slots in self.norm.parts]
        tolerance = _NESTED_TOLERANCE if coupling is None else _NESTED_SADDLE_TOLERANCE
        options = replace(self.options, max_iterations=_NESTED_STEPS)
        with recorder.timing("coarser meshes"):
            coarsening = Coarsening(self._levels.transfers[0], objective.feasible)
            try:
                coarse_u, coarse_dual = Solver(
                    levels, self._shape, parts, tolerance, options
                ).solve(
                    coarsening.objective(objective, u),
                    None if coupling is None else coarsening.coupling(coupling),
                    coarsening.inject(u),
                    Dual(coarsening.inject(dual.w), dual.s),
                    Recorder(levels.graph.nodes.comm, verbose=False),
                    # Levels that do not resolve an interface cost many steps and give a poor start.
                    Goal("poor" if coupling is None else "plain"),
                )
            except (ConvergenceError, ModelError):
                # The coarse bounds may leave no solution, though the fine ones do.
                recorder.fall_back("coarse_start")
                return None
            start = coarsening.prolong(coarse_u)
            project(objective, start)
            return start, Dual(coarsening.prolong(coarse_dual.w), dual.s)
