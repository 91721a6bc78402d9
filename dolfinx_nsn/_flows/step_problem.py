"""Which method solves a time step, and what follows if it fails."""

from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows.cache import Cache
from dolfinx_nsn._flows.links import Links
from dolfinx_nsn._flows.phases import Phases
from dolfinx_nsn._flows.selection import Everything, Lagrangian
from dolfinx_nsn._flows.splitting import Splitting
from dolfinx_nsn._flows.step_equations import Solution, StepEquations
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._multigrid.kronecker import is_factorised
from dolfinx_nsn._solvers.coupled import Coupled, EnergyBlock
from dolfinx_nsn._solvers.descent import Descent
from dolfinx_nsn._solvers.descent_models import Expansion, Functional, Point
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.linearisations import Truncated, UnboundedProblem, Untruncated
from dolfinx_nsn._solvers.newton import Accuracy, Newton
from dolfinx_nsn._solvers.report import Recorder, TooSlow
from dolfinx_nsn._solvers.solver import Goal, Solver
from dolfinx_nsn._stepping.controller import TOLERANCE

# Under step control, a shorter step is cheaper than a descent of more iterations than this. Some
# steps need more however short they are, so each failure doubles it, and successes wear it down.
_PATIENCE = 30
# After Newton's method has failed so often in a row although the step was short, or the levels
# were to blame, that variant of it does not suit the model.
FAILURES = 3
# Each solve without the kept levels forgives this share of a failure, so they get another try.
_FORGOTTEN = 0.05
TOO_LONG = "Newton's method did not converge from the extrapolated guess."


class Trust(Enum):
    """What a step's guess is worth.

    Attributes:
        NONE: A step that may have several solutions descends from the old values.
        NEAREST: The solution nearest to the guess is the one that is wanted.
        FULL: Moreover, if Newton's method fails, the step is too long. That happens where a drop
            vanishes, and a shorter step costs a tenth of a descent.
    """

    NONE = auto()
    NEAREST = auto()
    FULL = auto()


class _Task(NamedTuple):
    """One solve. `before` holds the old values, if a descent is to start from those."""

    start: Point
    before: Point | None
    kind: Literal["poor", "plain", "warm"]
    trust: Trust
    accuracy: Accuracy
    recorder: Recorder
    links: Links | None


class AtRest(TooSlow):
    """Newton's method has settled the energy's fields, but not the others. No step is to blame."""


class StepProblem:
    """Solves the equations of the steps. All calls are collective.

    A step that is known to be convex goes to TNNMG or Schur-Newton. Any other goes to Newton's
    method if its guess can be trusted, and to `Descent` if not, or if that fails.

    Attributes:
        solver: The solver of the last step that needed truncation.
        gauge: That of the last step.
    """

    def __init__(
        self,
        model: DiscreteModel,
        equations: StepEquations,
        splitting: Splitting,
        is_controlled: bool,
    ) -> None:
        self._model, self._equations, self._splitting = model, equations, splitting
        self._phases = Phases(model, [d.place.index for d in equations.conserved])
        self._patience = _PATIENCE if is_controlled else np.inf
        self._solver, self._fixed = Cache[Solver](), Cache[GlobalIndices]()
        self._untruncated_failures = self._truncated_failures = 0.0

    def describe(self) -> str:
        """The method that a step tries first."""
        model, equations = self._model, self._equations
        if self._splitting.lags:
            return "Schur-Newton" if equations.conserved or model.dual else "TNNMG"
        if self._splitting.is_global or self._patience == np.inf:
            return "TNNMG or Schur-Newton if the step is convex, else descent"
        if not self._is_unbounded:
            return "Newton's method on the truncated system"
        if is_factorised(model.layout.graph, model.fields.width + equations.dual_width):
            return "Newton's method with a banded factorisation"
        return "Newton's method on levels that are kept"

    def solve(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Solution:
        """The solution for the present data.

        Raises:
            ConvergenceError: No method that `trust` allows has reached the accuracy.
        """
        equations, exact = self._equations, min(accuracy.tolerance, TOLERANCE)
        # Nothing restores a stated equation afterwards, as is done for the masses.
        if self._model.dual:
            accuracy = accuracy._replace(tolerance=exact)
        may_try = trust is not Trust.NONE and not equations.is_convexified and self._is_unbounded
        found = self._solve_unbounded(guess, trust, accuracy, recorder) if may_try else None
        if not may_try:
            self._untruncated_failures = max(self._untruncated_failures - _FORGOTTEN, 0.0)
        found = found or self._solve_truncated(guess, trust, accuracy, recorder, None)
        solution, has_masses = equations.solution(found, self.gauge.scales, guess)
        if has_masses or accuracy.tolerance == exact:
            return solution
        recorder.fall_back("exact_mass")
        return self.solve(solution, Trust.NEAREST, accuracy._replace(tolerance=exact), recorder)

    def solve_linked(
        self, guess: Solution, links: Links, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> tuple[Point, Floats]:
        """Newton's solution for all fields, once the links have begun, and the size of each.

        The governed fields are left in their functions.

        Raises:
            ConvergenceError: The method failed, or without trust another suits the step better.
        """
        model, equations = self._model, self._equations
        if trust is Trust.NONE and equations.is_convex and not links.reactions:
            raise TooSlow("Schur-Newton and TNNMG converge from any start.")
        if model.dual:
            accuracy = accuracy._replace(tolerance=min(accuracy.tolerance, TOLERANCE))
        if (
            trust is Trust.NONE
            or equations.is_convexified
            or links.reactions
            or not self._is_unbounded
        ):
            found = self._solve_truncated(guess, trust, accuracy, recorder, links)
            return found, self.gauge.scales
        steps, (u, dual) = self._untruncated, equations.point(guess.values, guess)
        newton = self._newton_on_kept_levels(accuracy)
        coupled = Coupled(EnergyBlock(steps.gauge, lambda _: self._begun(recorder)), links, newton)
        try:
            found = _run(coupled, links, Point(model.projected(u), dual), equations.old, recorder)
        finally:
            # Slow solves may be the levels' fault, which only the other variant can mend.
            failures = self._untruncated_failures + (1 if coupled.is_slow else -0.1)
            self._untruncated_failures = max(failures, 0)
        return found, steps.gauge.scales

    @property
    def _is_unbounded(self) -> bool:
        """Whether the steps are to be solved as an `UnboundedProblem`."""
        model, energy = self._model, self._model.energy
        if self._splitting.is_global or model.options.linear_solver == "direct":
            return False
        if energy.smooth or len(energy.potential.slopes) or model.dual or model.feasible.sums:
            return False
        if self._untruncated_failures >= FAILURES or not self._equations.has_terms:
            return False
        return not model.nodes.max(model.feasible.has_inequalities)

    @cached_property
    def _untruncated(self) -> Untruncated:
        model, fields = self._model, self._model.fields
        gauge = Gauge(model.nodes, [(fields.owned_rows(k), s) for k, s in enumerate(fields.slots)])
        widths = fields.width, self._equations.dual_width
        return Untruncated(model.layout.graph, lambda: model.levels, gauge, widths)

    def _solve_unbounded(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Point | None:
        """The solution by Newton's method on kept levels; None if that fails."""
        model, equations, steps = self._model, self._equations, self._begun(recorder)
        with recorder.timing("assembly"):
            equations.check_loads()
            u, dual = equations.point(guess.values, guess)
            start = Point(model.projected(u), dual)
        newton = self._newton_on_kept_levels(accuracy)
        found = newton.solve(steps, start, equations.old, recorder)
        if found is None and trust is Trust.FULL and not steps.is_slow:
            raise TooSlow(TOO_LONG)
        self._untruncated_failures = 0 if found else self._untruncated_failures + 1
        recorder.fall_back("kept_levels", found is None)
        return found

    def _newton_on_kept_levels(self, accuracy: Accuracy) -> Newton:
        in_cycles = 1.0 if self._untruncated.matrix.is_exact else self._equations.trust_in_cycles()
        return Newton(accuracy, self._model.options.max_iterations, in_cycles)

    def _begun(self, recorder: Recorder) -> Untruncated:
        """The steps on kept levels, for the present data."""
        model, equations, steps = self._model, self._equations, self._untruncated
        with recorder.timing("assembly"):
            load, target = equations.loads()
            load = np.hstack([load, -target]) if equations.conserved else load
            fixed = self._fixed.get(self._fixed_places, model.feasible)
            self.gauge = steps.gauge
            steps.begin(UnboundedProblem(equations.terms(), load, model.energy.pointwise, fixed))
        return steps

    def _fixed_places(self) -> GlobalIndices:
        """The flat places in (u, w) of the Dirichlet values."""
        lower, upper = self._model.feasible.lower, self._model.feasible.upper
        rows, slots = (lower == upper).nonzero()
        return rows * (lower.shape[1] + self._equations.dual_width) + slots

    def _solve_truncated(
        self,
        guess: Solution,
        trust: Trust,
        accuracy: Accuracy,
        recorder: Recorder,
        links: Links | None,
    ) -> Point:
        """Solve for ever more of the phases, until the others rest on their bounds."""
        phases, equations = self._phases, self._equations
        with recorder.timing("assembly"):
            equations.convexify()
            whole, start, before = (
                equations.lagrangian(),
                equations.point(guess.values, guess),
                None,
            )
            if links is None:
                equations.check_loads()
            if trust is Trust.NONE and not equations.is_convex:
                before = equations.point(equations.formula.old, guess)
            selection = phases.select(whole.objective.feasible.lower, start.u, equations.old)
        factor = min((d.accuracy_factor for d in equations.conserved), default=1.0)
        tolerance = max(factor * accuracy.tolerance, min(accuracy.tolerance, 1e-13))
        kind = equations.kind_of_start(guess) if equations.is_convex else "plain"
        task = _Task(
            start, before, kind, trust, accuracy._replace(tolerance=tolerance), recorder, links
        )
        while selection is not phases.everything:
            try:
                found = self._solve_for(selection, whole, task)
            except ConvergenceError as error:
                # The equations may need a phase where there is none yet.
                if whole.coupling is None or isinstance(error, TooSlow):
                    raise
                selection = phases.give_up()
            else:
                with recorder.timing("assembly"):
                    whole = equations.lagrangian() if links else whole
                    wider = phases.widened(whole, found, min(tolerance, TOLERANCE))
                if wider is None:
                    return found
                selection = wider
                task = task._replace(start=found, before=before and found, kind="warm")
            recorder.fall_back("present_phases")
        return self._solve_for(selection, whole, task)

    def _solve_for(self, selection: Everything, whole: Lagrangian, task: _Task) -> Point:
        model, lower, recorder = self._model, whole.objective.feasible.lower, task.recorder
        with recorder.timing("assembly"):
            objective, coupling = selection.restrict(whole)
            start = Point(selection.gather(task.start.u), task.start.dual)
            before = task.before and Point(selection.gather(task.before.u), task.before.dual)
        dual_width = None if coupling is None else coupling.target.shape[1]
        with recorder.timing("setup"):
            self.solver = self._solver.get(
                lambda: model.solver(dual_width, TOLERANCE, selection.fields), start.u.shape[1]
            )
        old, self.gauge = selection.gather(self._equations.old), self.solver.gauge
        if task.links:
            u, dual = self._with_links(selection, whole, task._replace(start=start), old)
        elif self._equations.is_convex:
            goal = Goal(task.kind, task.accuracy.tolerance)
            u, dual = self.solver.solve(objective, coupling, *start, recorder, goal)
        else:
            functional = self._functional(selection, (objective, coupling), lower, old)
            task = task._replace(start=functional.feasible(start), before=before)
            u, dual = self._by_newton(functional, task, old) or self._by_descent(
                functional, task, old
            )
        return Point(selection.scatter(u, lower), dual)

    def _functional(
        self,
        selection: Everything,
        problem: tuple[Objective, Coupling | None],
        lower: Floats,
        old: Floats,
    ) -> Functional:
        functional = functional_of(self._model, *problem)
        nodal = functional.nodal and selection.nodal(functional.nodal, lower)
        return replace(functional, nodal=nodal).beside_poles_of(old)

    @np.errstate(all="ignore")
    def _with_links(
        self, selection: Everything, whole: Lagrangian, task: _Task, old: Floats
    ) -> Point:
        """Newton's method for all fields, on the truncated system."""
        assert task.links is not None
        links, recorder = task.links, task.recorder
        is_wary = task.before is not None and not links.reactions

        def functional(whole: Lagrangian) -> Functional:
            links.select(selection, lower := whole.objective.feasible.lower)
            return self._functional(selection, selection.restrict(whole), lower, old)

        def linearised(point: Point) -> Truncated:
            with recorder.timing("assembly"):
                whole = self._equations.lagrangian()
                whole = links.reactions.moved_into(whole) if links.reactions else whole
                return Truncated(self.solver, Expansion(functional(whole), point.u))

        newton, first = self._newton(task.accuracy), functional(whole)
        start = first.feasible(task.start)
        if is_wary and not Expansion(first, start.u).is_convex:
            raise TooSlow("The step may have several solutions.")
        coupled = Coupled(EnergyBlock(self.solver.gauge, linearised), links, newton)
        found = _run(coupled, links, start, old, recorder)
        if selection is not self._phases.everything:
            links.move_to(found, links.g)
        return found

    def _newton(self, accuracy: Accuracy) -> Newton:
        """The method for a solve on the truncated system."""
        model = self._model
        if accuracy.follows_step and model.energy.smooth:
            model.energy.smooth.begin_rough_solve()
        in_cycles = self._equations.trust_in_cycles() if accuracy.follows_step else 1.0
        return Newton(accuracy, model.options.max_iterations, in_cycles)

    @np.errstate(all="ignore")
    def _by_newton(self, functional: Functional, task: _Task, old: Floats) -> Point | None:
        """It may end at a saddle. So without trust it is used only where the step looks convex."""
        objective, (guess, before, _, trust, accuracy, recorder, _) = functional.objective, task
        with recorder.timing("assembly"):
            is_wary = self._truncated_failures >= FAILURES
            newton = self._newton(accuracy.wary() if is_wary else accuracy)
            room = None if objective.smooth else objective.matrix.copy()
            expansion = Expansion(functional, guess.u, room)
        if before and not expansion.is_convex:
            return None
        found = newton.solve(Truncated(self.solver, expansion), guess, old, recorder)
        if found is None and trust is Trust.FULL and self._truncated_failures < FAILURES:
            raise TooSlow(TOO_LONG)
        # A success counts for less, or a model on which it fails in every other step would crawl.
        self._truncated_failures = max(self._truncated_failures + (-0.25 if found else 1), 0)
        recorder.fall_back("newton", found is None)
        return found

    def _by_descent(self, functional: Functional, task: _Task, old: Floats) -> Point:
        descent = Descent(self.solver, self._model.levels.gap, self._model.options)
        start = functional.feasible(task.before) if task.before else task.start
        tolerance = task.accuracy.on_gauge(self.solver.gauge, task.start.u, old)
        try:
            with task.recorder.limited(self._patience):
                found = descent.descend(functional, start, tolerance, task.recorder)
        except TooSlow:
            self._patience *= 2
            raise
        self._patience = max(0.9 * self._patience, _PATIENCE)
        return found


def _run(coupled: Coupled, links: Links, start: Point, old: Floats, recorder: Recorder) -> Point:
    """Newton's solution in the energy's unknowns. The links show the others."""
    found = coupled.run((start, links.g), (old, links.old), recorder)
    if found is None:
        raise (AtRest if coupled.is_at_rest else TooSlow)(TOO_LONG)
    links.show(found[1])
    return found[0]
