"""Truncated Nonsmooth Newton Multigrid."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._solvers.convex.contact import solve_with_contacts
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import (
    ONE_CYCLE,
    SETTLED,
    Correction,
    LinearGoal,
    NewtonSystem,
)
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import Runaway, remainder
from dolfinx_nsn._solvers.primal.line_search import Line, Minimum, search_model, search_objective
from dolfinx_nsn._solvers.primal.objective import NO_VECTOR
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# Steps that shrink more slowly take GMRES in place of one cycle, and a strict line search.
_SLOW = 0.5
# Those that shrink faster may keep the coarse levels of a slightly different active set.
_FAST = 0.1
# A step shorter than this suggests that the projection has ruined the correction.
_RUINED = 0.1
# A relative change that survives rounding, and is below any tolerance.
_VISIBLE = 5e-14
# On an active set that has all but settled, a step gains two digits.
_FINISHING = LinearGoal(1e-2, max_cycles=30, finishes=True)


class TNNMGStep(NamedTuple):
    """The outcome of one step. The correction and the error are in the relative norm."""

    correction: float
    error: float
    step_size: float
    cycles: int


class TNNMG:
    """Minimises J(u) + sum phi_i(u_i), with J smooth and each phi_i convex.

    Args:
        problem: The problem, whose objective and force the caller sets.
        linear: Makes the solver for its Newton systems, if it comes to any.
        rescales: Whether a cycle's correction is stretched to its best length. That costs a
            product with the matrix, which pays only over many steps.
    """

    def __init__(
        self, problem: PrimalProblem, linear: Callable[[], LinearSolver], *, rescales: bool
    ) -> None:
        self.problem, self._make_linear, self._rescales = problem, linear, rescales
        self._last_matrix: Floats | None = None

    @cached_property
    def linear(self) -> LinearSolver:
        """The solver of the Newton systems."""
        return self._make_linear()

    def polished(self, objective: Objective, u: Floats) -> Floats:
        """A projected Newton step from a feasible u that is rough, as aggregates leave it.

        Sweeps would lift it off all its bounds, which costs the ball three steps in eight.
        """
        problem = self.problem
        problem.begin(objective, u)
        problem.apply_force(None, u)
        self.linear.truncate(NewtonSystem(problem.nodal, u, problem.graph.owned_rows))
        change = self.linear.solve(LinearGoal(ONE_CYCLE, max_cycles=4))
        return problem.project(u, change.rows, 1.0, change.primal)

    def smooth(self, u: Floats, moved: float = 0.0) -> float:
        """The sweeps of the first step, in place. Returns the size of their change.

        `moved` is the size of the change that led to u, if there was one.
        """
        problem, self._start = self.problem, u.copy()
        problem.smooth(u, moved, everywhere=True)
        # On a model that holds only near its point, sweeps may overshoot by any amount.
        if problem.model.is_exact:
            problem.norm.observe(u)
        return problem.norm(u - self._start)

    def steps(
        self, u: Floats, recorder: Recorder, tolerance: float = 0.0, *, trusts_solves: bool = False
    ) -> Iterator[TNNMGStep]:
        """Go on from `smooth`, in place, until the caller stops or the most careful step is zero.

            u <- nonlinear Gauss-Seidel from u,
            v  = -(J'' + phi'')^-1 (J' + phi') on the inactive unknowns, by multigrid,
            d  = projection(u + v) - u,
            u <- u + t d, with t minimising the energy.

        Each step ends with the sweeps that begin the next. A J that is not quadratic is replaced by
        its quadratic model within a step. The energy falls in every part, so the sweeps guarantee
        convergence whatever v is. See C. Gräser, "Convex Minimization and Phase Field Models",
        2011, chapter 4.

        With a `tolerance`, a step on an active set that has settled solves for v that far. If it
        `trusts_solves`, its error is then that of the linear solve.
        """
        problem, norm, start = self.problem, self.problem.norm, self._start
        runaway, last_size, is_slow, is_solved = Runaway(), np.inf, False, False
        runaway.check(norm.scales * problem.model.is_exact)
        is_fast = self._last_matrix is problem.model.matrix
        self._last_matrix = problem.model.matrix
        while True:
            self._truncate(u, is_similar=problem.model.is_exact and is_fast)
            may_finish = tolerance and last_size < np.inf and not (is_slow or is_solved)
            accurate = self._accurate_correction(tolerance) if may_finish else None
            is_solved = accurate is not None and norm.relative(accurate.errors) <= tolerance
            before = u.copy() if is_solved and trusts_solves else None
            newton, cycles = self._correct(u, is_slow, accurate)
            step, size = self._advance(start, u, newton, is_slow)
            runaway.check(norm.scales)
            correction, error = norm(u - start), size
            if 0 < last_size < np.inf:
                error *= min(max(remainder(size, last_size, np.inf), 1), 99)
            if accurate and before is not None and problem.has_same_active_set(before, u):
                mismatch = norm(u - before - newton.direction)
                error = min(error, max(norm.relative(accurate.errors), mismatch))
            yield TNNMGStep(correction, error, step, cycles)
            if is_slow and not correction:
                return
            was_slow, is_slow = is_slow, last_size > 0 and not size < _SLOW * last_size
            recorder.fall_back("single_cycle", int(is_slow and not was_slow))
            start, last_size, is_fast = u.copy(), size, size <= _FAST * last_size
            if problem.penalty or not problem.model.is_exact:
                problem.renew_load(u)
            if not problem.model.is_exact:
                problem.smooth(u, correction, everywhere=True)

    def _advance(self, start: Floats, u: Floats, newton: Line, strict: bool) -> tuple[float, float]:
        """Project, search and smooth, in place. Returns the step and the size of an undamped one.

        A step that was cut short says nothing about the error; its full length does.
        """
        problem, norm = self.problem, self.problem.norm
        line, step, _ = self._project_and_search(newton)
        if step:
            line.move(step, u, within_piece=True)
        problem.smooth(u, step * norm(line.direction) if step else 0.0, everywhere=False)
        stretch = 1.0
        if not problem.model.is_exact:
            step = stretch = self._follow_objective(start, u, newton, strict)
        norm.observe(u)
        size = norm(u - start) / min(stretch, 1.0) if stretch else np.inf
        size = max(size, norm(line.direction)) if step < _RUINED else size
        if not size and problem.model.is_exact:  # Rounding has eaten the step.
            size = norm(newton.direction)
        return step, size

    def _truncate(self, u: Floats, *, is_similar: bool) -> None:
        problem = self.problem
        shift = problem.penalty.shift if problem.penalty else NO_VECTOR
        system = NewtonSystem(problem.nodal, u, problem.free_rows(), shift)
        self.linear.truncate(system, is_similar=is_similar)

    def _accurate_correction(self, tolerance: float) -> Correction | None:
        """That to the tolerance, if the problem has all but become a linear one."""
        if self.problem.is_piecewise_linear and self.linear.truncation.drift <= SETTLED:
            return self.linear.solve(_FINISHING._replace(absolute=tolerance))
        return None

    def _correct(self, u: Floats, is_slow: bool, known: Correction | None) -> tuple[Line, int]:
        """The line along the Newton correction, and the cycles that it took."""
        if known:
            change, cycles = known.primal, known.cycles
        elif is_slow:
            correction = solve_with_contacts(self.problem, self.linear, LinearGoal(ONE_CYCLE))
            change, cycles = correction.primal, correction.cycles
        else:
            change, cycles = self.linear.cycle(rescale=self._rescales), 1
        return Line(self.problem, u, self.linear.truncation.rows, change), cycles

    def _project_and_search(self, newton: Line) -> Minimum:
        minimum = search_model(self.problem, newton.projected(1.0))
        if minimum.step >= _RUINED:
            return minimum
        # That happens along a rigid motion, which had better stop at the first contact.
        contact = search_model(self.problem, newton.projected(min(newton.first_contact(), 1.0)))
        return contact if contact.gain > minimum.gain else minimum

    def _follow_objective(self, start: Floats, u: Floats, newton: Line, strict: bool) -> float:
        """Scale the whole step so that it lowers the true energy, and move the model along."""
        problem, norm = self.problem, self.problem.norm
        if norm(u - start) < 0.1 * _VISIBLE and (size := norm(newton.direction)) > 0:
            # Either u is the solution, or the Hessian blows up here and rounding ate the step.
            u[:] = problem.project(start, newton.rows, _VISIBLE / size, newton.direction)
        step = search_objective(problem, start, u, strict=strict)
        problem.model.expand_at(problem.objective, u)
        return step
