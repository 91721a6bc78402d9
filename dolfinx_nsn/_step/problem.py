"""Which method solves a time step, and what follows if it fails."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.convex.solver import Goal, Solver
from dolfinx_nsn._solvers.monitor.report import Recorder, TooSlow
from dolfinx_nsn._solvers.nonconvex.coupled import Coupled, EnergyBlock
from dolfinx_nsn._solvers.nonconvex.descent import Descent
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy, Newton
from dolfinx_nsn._solvers.nonconvex.truncated import Truncated
from dolfinx_nsn._step.equations import Solution, StepEquations
from dolfinx_nsn._step.kept import KeptStep
from dolfinx_nsn._step.links import Links
from dolfinx_nsn._step.phases import Phases
from dolfinx_nsn._step.selection import AllUnknowns, Lagrangian
from dolfinx_nsn._step.splitting import Splitting
from dolfinx_nsn._step.trust import TOO_LONG, Record, Trust
from dolfinx_nsn._stepping.controller import TOLERANCE

# Under step control, a shorter step is cheaper than a descent of more iterations than this. Some
# steps need more however short they are, so each failure doubles it, and successes wear it down.
_PATIENCE = 30
_TRUNCATED = "Newton's method on the truncated system"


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
        norm: That of the last step.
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
        self._kept = KeptStep(model, equations, self._phases.may_select)
        self._solver, self._record = Cache[Solver](), Record()

    def describe(self) -> str:
        """The method that a step tries first."""
        model, equations = self._model, self._equations
        if model.laplacians:
            first = f"{self._kept.describe()}; if that fails, " * self._kept.applies
            return f"{first}{_TRUNCATED} or descent"
        if self._splitting.lags:
            return "Schur-Newton" if equations.conserved or model.dual else "TNNMG"
        if self._splitting.is_split or self._patience == np.inf:
            return "TNNMG or Schur-Newton if the step is convex, else descent"
        return self._kept.describe() if self._kept.applies else _TRUNCATED

    def solve(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Solution:
        """The solution for the present data.

        Raises:
            ConvergenceError: No method that `trust` allows has reached the accuracy.
        """
        equations, exact = self._equations, min(accuracy.tolerance, TOLERANCE)
        # Nothing restores a stated equation afterwards, as is done for the masses.
        if self._model.has_stated_duals:
            accuracy = accuracy._replace(tolerance=exact)
        found = None
        if self._tries_kept_levels(trust):
            found = self._kept.solve(guess, trust, accuracy, recorder)
            self.norm = self._kept.steps.norm
        found = found or self._solve_truncated(guess, trust, accuracy, recorder, None)
        solution, has_masses = equations.solution(found, self.norm.scales, guess)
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
        if model.has_stated_duals:
            accuracy = accuracy._replace(tolerance=min(accuracy.tolerance, TOLERANCE))
        kept, may_keep = self._kept, not links.reactions and self._tries_kept_levels(trust)
        if not (may_keep and (start := kept.start(guess))):
            found = self._solve_truncated(guess, trust, accuracy, recorder, links)
            return found, self.norm.scales
        self.norm = kept.steps.norm
        block = EnergyBlock(self.norm, lambda _: kept.begun(recorder))
        coupled = Coupled(block, links, kept.newton(accuracy))
        try:
            return _run(coupled, links, start, equations.old, recorder), self.norm.scales
        finally:
            # Slow solves may be the levels' fault, which only the other variant can mend.
            kept.record.add(not coupled.is_slow)

    def _tries_kept_levels(self, trust: Trust) -> bool:
        is_open = not (self._splitting.is_split or self._equations.is_convexified)
        if trust is not Trust.NONE and is_open and self._kept.applies:
            return True
        self._kept.record.skip()
        return False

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

    def _solve_for(self, selection: AllUnknowns, whole: Lagrangian, task: _Task) -> Point:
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
        old, self.norm = selection.gather(self._equations.old), self.solver.norm
        if task.links:
            u, dual = self._with_links(selection, whole, task._replace(start=start), old)
        elif self._equations.is_convex:
            goal = Goal(task.kind, task.accuracy.tolerance, trusts_solves=task.kind == "warm")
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
        selection: AllUnknowns,
        problem: tuple[Objective, Coupling | None],
        lower: Floats,
        old: Floats,
    ) -> Functional:
        functional = functional_of(self._model, *problem)
        nodal = functional.nodal and selection.nodal(functional.nodal, lower)
        return replace(functional, nodal=nodal).beside_poles_of(old)

    @np.errstate(all="ignore")
    def _with_links(
        self, selection: AllUnknowns, whole: Lagrangian, task: _Task, old: Floats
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
        coupled = Coupled(EnergyBlock(self.solver.norm, linearised), links, newton)
        found = _run(coupled, links, start, old, recorder)
        if selection is not self._phases.everything:
            links.move_to(found, links.g)
        return found

    def _newton(self, accuracy: Accuracy) -> Newton:
        """The method for a solve on the truncated system."""
        return self._equations.newton(accuracy, has_cycles=accuracy.follows_step)

    @np.errstate(all="ignore")
    def _by_newton(self, functional: Functional, task: _Task, old: Floats) -> Point | None:
        """It may end at a saddle. So without trust it is used only where the step looks convex."""
        objective, (guess, before, _, trust, accuracy, recorder, _) = functional.objective, task
        with recorder.timing("assembly"):
            newton = self._newton(accuracy.wary() if self._record.is_bad else accuracy)
            buffer = None if objective.smooth else objective.matrix.copy()
            expansion = Expansion(functional, guess.u, buffer)
        if before and not expansion.is_convex:
            return None
        found = newton.solve(Truncated(self.solver, expansion), guess, old, recorder)
        self._record.add(found is not None)
        if found is None and trust is Trust.FULL and not self._record.is_bad:
            raise TooSlow(TOO_LONG)
        recorder.fall_back("newton", found is None)
        return found

    def _by_descent(self, functional: Functional, task: _Task, old: Floats) -> Point:
        descent = Descent(self.solver)
        start = functional.feasible(task.before) if task.before else task.start
        tolerance = task.accuracy.as_tolerance(self.solver.norm, task.start.u, old)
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
