"""Truncated Nonsmooth Newton Multigrid."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import Objective
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._solvers.contact import solve_with_contacts
from dolfinx_nsn._solvers.line_search import HUGE, Line, Minimum, search_model, search_objective
from dolfinx_nsn._solvers.linear import LinearSolver
from dolfinx_nsn._solvers.linear_systems import Correction, LinearGoal, NewtonSystem
from dolfinx_nsn._solvers.primal import NO_VECTOR
from dolfinx_nsn._solvers.primal_problem import PrimalProblem
from dolfinx_nsn._solvers.report import Recorder

# Growth beyond this leaves the data below the rounding error of the iterate.
_RUNAWAY = 1e12
# A step shorter than this suggests that the projection has ruined the correction.
_RUINED = 0.1
# A relative change that survives rounding, and is below any tolerance.
_VISIBLE = 5e-14
# About what one cycle gains where multigrid works well.
_KRYLOV_FORCING = LinearGoal(0.02)
# The same for a start, which is no reason to try other levels.
_POLISHING = LinearGoal(0.02, max_cycles=4)
# On an active set that has all but settled, a step gains two digits.
_SETTLED_ACCURACY, _SETTLED_CYCLES = 1e-2, 30


class Unbounded(ModelError):
    """The iterates grow without bound while the energy falls."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "The energy is unbounded below: it keeps falling as the unknown grows. Add a bound, "
            "a Dirichlet condition or a convex term that holds it."
        )


class TNNMGStep(NamedTuple):
    """The outcome of one step. The correction and the error are on the gauge's scale."""

    correction: float
    error: float
    step_size: float
    cycles: int


class Contraction:
    """The rate at which the steps shrink. The slower they do, the fewer shortcuts the next takes.

    A sound step contracts by 0.1 or better.
    """

    def __init__(self) -> None:
        self.rate, self._size = 0.0, np.inf

    @property
    def has_begun(self) -> bool:
        """Whether a step has been taken."""
        return self._size < np.inf

    @property
    def keeps_levels(self) -> bool:
        """Whether coarse levels from a slightly different active set will do."""
        return self.rate <= 0.1

    @property
    def keeps_hessian(self) -> bool:
        """Whether the last Hessian will do. Assembling one costs about as much as a step."""
        return self.rate <= 0.2

    @property
    def is_slow(self) -> bool:
        """Whether it takes GMRES in place of one cycle, and a strict line search."""
        return self.rate > 0.5

    def error_after(self, size: float) -> float:
        """Take up a step's undamped size d. The error left is about d max(1, rate / (1 - rate))."""
        self.rate = min(0.99, size / self._size) if self._size else 0.0
        self._size = size
        return size * max(1.0, self.rate / (1 - self.rate))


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

    @cached_property
    def linear(self) -> LinearSolver:
        """That solver."""
        return self._make_linear()

    def polished(self, objective: Objective, u: Floats) -> Floats:
        """A projected Newton step from a feasible u that is rough, as aggregates leave it.

        Sweeps would lift it off all its bounds, and the correction then pass far through them.
        """
        problem = self.problem
        problem.begin(objective, u)
        problem.apply_force(None, u)
        self.linear.truncate(NewtonSystem(problem.nodal, u, problem.graph.owned_rows))
        change = self.linear.solve(_POLISHING)
        return problem.project(u, change.rows, 1.0, change.primal)

    def smooth(self, u: Floats, moved: float = 0.0) -> float:
        """The sweeps of the first step, in place. Returns the size of their change.

        `moved` is the size of the change that led to u, if there was one.
        """
        problem, self._start = self.problem, u.copy()
        problem.smooth(u, moved, everywhere=True)
        # On a model that holds only near its point, sweeps may overshoot by any amount.
        if problem.model.is_exact:
            problem.gauge.observe(u)
        return problem.gauge(u - self._start)

    def steps(
        self, u: Floats, recorder: Recorder, tolerance: float = 0.0, *, confirmed: bool = True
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

        With a `tolerance`, a step on an active set that has settled solves for v that far. Its
        error is then that of the linear solve, unless the step must be `confirmed` by another.
        """
        problem, gauge, start = self.problem, self.problem.gauge, self._start
        contraction, first_scales = Contraction(), gauge.scales * problem.model.is_exact
        is_solved = False
        while True:
            self._truncate(u, contraction)
            finishing = None if is_solved else self._finishing(tolerance, contraction)
            newton, cycles = self._correct(u, contraction, finishing)
            is_solved = finishing is not None and gauge.relative(finishing.errors) <= tolerance
            before = u.copy() if is_solved and not confirmed else None
            line, step, _ = self._project_and_search(newton)
            if step:
                line.move(step, u, within_piece=True)
            problem.smooth(u, step * gauge(line.direction) if step else 0.0, everywhere=False)
            stretch = 1.0
            if not problem.model.is_exact:
                step = stretch = self._follow_objective(start, u, newton, contraction)

            first_scales = self._check_growth(u, first_scales)
            correction = gauge(u - start)
            # A step that was cut short says nothing about the error; its full length does.
            undamped = correction / min(stretch, 1.0) if stretch else np.inf
            size = max(undamped, gauge(line.direction)) if step < _RUINED else undamped
            if not size and problem.model.is_exact:  # Rounding has eaten the step.
                size = gauge(newton.direction)
            was_slow, error = contraction.is_slow, contraction.error_after(size)
            if finishing and before is not None and problem.has_same_active_set(before, u):
                mismatch = gauge(u - before - newton.direction)
                error = min(error, max(gauge.relative(finishing.errors), mismatch))
            yield TNNMGStep(correction, error, step, cycles)

            if was_slow and not correction:
                return
            recorder.fall_back("single_cycle", int(contraction.is_slow and not was_slow))
            start = u.copy()
            if problem.penalty or not problem.model.is_exact:
                problem.renew_load(u)
            if not problem.model.is_exact:
                problem.smooth(u, correction, everywhere=True)

    def _truncate(self, u: Floats, contraction: Contraction) -> None:
        problem = self.problem
        shift = problem.penalty.shift if problem.penalty else NO_VECTOR
        system = NewtonSystem(problem.nodal, u, problem.free_rows(), shift)
        self.linear.truncate(system, current_levels=not contraction.keeps_levels)

    def _finishing(self, tolerance: float, contraction: Contraction) -> Correction | None:
        """The accurate Newton correction, if the problem has all but become a linear one."""
        is_settled = contraction.has_begun and self.linear.has_kept_levels
        if (
            not (tolerance and self.problem.is_piecewise_linear and is_settled)
            or contraction.is_slow
        ):
            return None
        return self.linear.solve(
            LinearGoal(_SETTLED_ACCURACY, tolerance, _SETTLED_CYCLES, finishes=True)
        )

    def _correct(
        self, u: Floats, contraction: Contraction, known: Correction | None
    ) -> tuple[Line, int]:
        """The line along the Newton correction, and the cycles that it took."""
        if known:
            change, cycles = known.primal, known.cycles
        elif contraction.is_slow:
            correction = solve_with_contacts(self.problem, self.linear, _KRYLOV_FORCING)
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

    def _follow_objective(
        self, start: Floats, u: Floats, newton: Line, contraction: Contraction
    ) -> float:
        """Scale the whole step so that it lowers the true energy, and move the model along."""
        problem, gauge = self.problem, self.problem.gauge
        if gauge(u - start) < 0.1 * _VISIBLE and (size := gauge(newton.direction)) > 0:
            # Either u is the solution, or the Hessian blows up here and rounding ate the step.
            u[:] = problem.project(start, newton.rows, _VISIBLE / size, newton.direction)
        step, gradient = search_objective(problem, start, u, strict=contraction.is_slow)
        if step == 1.0 and contraction.keeps_hessian:
            problem.model.shift_to(problem.objective, u, gradient)
        else:
            problem.model.expand_at(problem.objective, u)
        return step

    def _check_growth(self, u: Floats, first_scales: Floats) -> Floats:
        """Take the gauge's scales from u. Returns the first ones that were not zero."""
        gauge = self.problem.gauge
        gauge.observe(u)
        first_scales = first_scales if first_scales.all() else gauge.scales
        if not (gauge.scales <= np.minimum(_RUNAWAY * first_scales, 0.1 * HUGE)).all():
            raise Unbounded
        return first_scales
