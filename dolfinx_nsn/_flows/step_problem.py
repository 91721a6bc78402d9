"""One time step of the energy's fields, with the governed ones and the sources as data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.model import Coupling
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows.cache import Cache
from dolfinx_nsn._flows.conserved import ConservedDynamics
from dolfinx_nsn._flows.dynamics import Blocks, Dynamics
from dolfinx_nsn._flows.phases import Phases
from dolfinx_nsn._flows.schemes import Formula
from dolfinx_nsn._flows.selection import Everything, Lagrangian
from dolfinx_nsn._flows.splitting import Splitting
from dolfinx_nsn._flows.state import Values
from dolfinx_nsn._flows.unknowns import Unknowns
from dolfinx_nsn._models.coupling import conserved_rows, with_conserved
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.descent import Descent
from dolfinx_nsn._solvers.descent_models import Functional, Point, nodal_curvature
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.primal import NO_MATRIX
from dolfinx_nsn._solvers.report import Recorder, TooSlow
from dolfinx_nsn._solvers.solver import Goal, Solver

# The default tolerance of a step's solve: far below any error in time.
TOLERANCE = 1e-8
# Under step control, a shorter step is cheaper than a solve of more iterations than this. Some
# steps need more however short they are, so each failure doubles it, and successes wear it down.
_PATIENCE = 30

# A guess, and the old values if a descent is to start from those.
type _Starts = tuple[Point, Point | None]


class Solution(NamedTuple):
    """The fields at the end of a step, with the dual unknowns of `State`; or a guess at them."""

    values: Values
    potentials: Values
    multipliers: Dual


class StepProblem:
    """Collects the blocks of all dynamics, and solves. All calls are collective.

    A step that is known to be convex goes to TNNMG or Schur-Newton, and any other to `Descent`.

    Attributes:
        tolerance: The relative error to which a step is solved.
        solver: The solver of the last step.
    """

    def __init__(
        self,
        model: DiscreteModel,
        unknowns: Unknowns,
        dynamics: Sequence[Dynamics],
        splitting: Splitting,
        is_controlled: bool,
    ) -> None:
        self._model, self._unknowns, self._splitting = model, unknowns, splitting
        self._dynamics = dynamics
        self._conserved = [d for d in dynamics if isinstance(d, ConservedDynamics)]
        self._dual_width = sum(d.dual_width for d in dynamics)
        self.tolerance = model.options.tolerance or TOLERANCE
        self._phases = Phases(model, [d.place.index for d in self._conserved])
        self._patience = _PATIENCE if is_controlled else np.inf
        self._solver = Cache[Solver]()
        self._blocks, self._rows = Cache[Blocks](), Cache[tuple]()
        self._quadratic_curvature = Cache[Floats]()
        self._no_integrals = np.zeros((0, model.nodes.size, model.fields.width))

    def begin(self, formula: Formula, lagged: Values) -> None:
        """Take up a step. `lagged` is the formula's, within the bounds."""
        self._old = formula.old
        splitting, stack, dynamics = self._splitting, self._unknowns.stack, self._dynamics
        self._lagged = stack(formula.lagged), stack(lagged)
        self.is_convex = splitting.lags or (
            splitting.is_global and len(dynamics) == 1 and formula.tau <= dynamics[0].convex_limit()
        )
        # Without a conserved mass nothing holds the constants of Schur-Newton's primal problem.
        self.is_convex &= not any(d.has_reservoir for d in self._conserved)
        depths = None
        if self._conserved and not self.is_convex:
            depths = self._concavity(self._model.projected(stack(formula.guess)))
        for d in dynamics:
            d.begin_step(formula, None if depths is None else float(depths[d.place.slots].max()))

    def _concavity(self, u: Floats) -> Floats:
        """For each slot, the largest value of minus the energy's pointwise curvature, or 0."""
        model, nodes = self._model, self._model.nodes
        matrix = self._splitting.matrix
        curvature = self._quadratic_curvature.get(
            lambda: matrix.diagonal().multiply(np.ones_like(u))[: nodes.owned], matrix
        )
        if not self._splitting.is_global:
            curvature = curvature + nodal_curvature(model.energy, model.feasible, u)[: nodes.owned]
        return nodes.max(-(curvature / model.volumes[: nodes.owned, None]).min(axis=0, initial=0))

    def solve(
        self, guess: Solution, trusted: bool, tolerance: float, recorder: Recorder
    ) -> Solution:
        """The solution for the present data.

        Args:
            guess: Where to start.
            trusted: Whether the solution nearest to the guess is the one that is wanted. If not, a
                step that may have several descends from the old values.
            tolerance: The relative error to reach.
            recorder: Takes the counts.
        """
        with recorder.timing("assembly"):
            whole, start = self._lagrangian(), self._point(guess.values, guess)
            before = None if trusted or self.is_convex else self._point(self._old, guess)
        factor = min((d.accuracy_factor for d in self._conserved), default=1.0)
        tolerance = max(factor * tolerance, min(tolerance, 1e-13))
        goal = Goal(self._kind_of_start(guess), tolerance)
        found = self._solve_selected(whole, (start, before), goal, recorder)
        values, sizes = self._unknowns.split(found.u), self.solver.gauge.scales
        potentials = {
            d.place.name: d.finish(values[d.place.name], found.dual.w, sizes[d.place.index])
            for d in self._conserved
        }
        stated = guess.multipliers._replace(s=found.dual.s) if potentials else found.dual
        return Solution({**guess.values, **values}, potentials, stated)

    def _solve_selected(
        self, whole: Lagrangian, starts: _Starts, goal: Goal, recorder: Recorder
    ) -> Point:
        """Solve for ever more of the phases, until the others rest on their bounds."""
        phases, lower = self._phases, whole.objective.feasible.lower
        with recorder.timing("assembly"):
            selection = phases.select(lower, starts[0].u, self._unknowns.stack(self._old))
        while selection is not phases.everything:
            try:
                found = self._solve_for(selection, whole, starts, goal, recorder)
            except ConvergenceError as error:
                # The equations may need a phase where there is none yet.
                if whole.coupling is None or isinstance(error, TooSlow):
                    raise
                selection = phases.give_up()
            else:
                with recorder.timing("assembly"):
                    wider = phases.widened(whole, found, goal.tolerance or self.tolerance)
                if wider is None:
                    return found
                selection, starts = wider, (found, starts[1] and found)
                goal = replace(goal, start="warm")
            recorder.fallbacks += 1
        return self._solve_for(selection, whole, starts, goal, recorder)

    def _solve_for(
        self,
        selection: Everything,
        whole: Lagrangian,
        starts: _Starts,
        goal: Goal,
        recorder: Recorder,
    ) -> Point:
        model, lower = self._model, whole.objective.feasible.lower
        with recorder.timing("assembly"):
            objective, coupling = selection.restrict(whole)
            start, before = (p and Point(selection.gather(p.u), p.dual) for p in starts)
        assert start is not None
        dual_width = None if coupling is None else coupling.target.shape[1]
        self.solver = self._solver.get(
            lambda: model.solver(dual_width, TOLERANCE, selection.fields), start.u.shape[1]
        )
        if self.is_convex:
            u, dual = self.solver.solve(objective, coupling, *start, recorder, goal)
        else:
            functional = functional_of(model, objective, coupling)
            nodal = functional.nodal and selection.nodal(functional.nodal, lower)
            old = selection.gather(self._unknowns.stack(self._old))
            functional = replace(functional, nodal=nodal).beside_poles_of(old)
            u, dual = self._descend(functional, (start, before), goal, recorder)
        return Point(selection.scatter(u, lower), dual)

    def _descend(
        self, functional: Functional, starts: _Starts, goal: Goal, recorder: Recorder
    ) -> Point:
        descent = Descent(self.solver, self._model.levels.gap, self._model.options)
        try:
            with recorder.limited(self._patience):
                found = descent.solve(
                    functional, *starts, goal.tolerance or self.tolerance, recorder
                )
        except TooSlow:
            self._patience *= 2
            raise
        self._patience = max(0.9 * self._patience, _PATIENCE)
        return found

    def _kind_of_start(self, guess: Solution) -> Literal["poor", "plain", "warm"]:
        has_potentials = any(w.any() for w in guess.potentials.values())
        if not self._conserved or self._model.nodes.max(has_potentials):
            return "warm"
        # Where nothing flows, a coarse level would lose the potentials that hold the pure phases.
        is_coarse = all(d.spans_cells and not d.mobility.vanishes for d in self._conserved)
        return "poor" if is_coarse else "plain"

    def _point(self, values: Values, duals: Solution) -> Point:
        u, dual = self._unknowns.stack(values), duals.multipliers
        if self._conserved:
            names = [d.place.name for d in self._conserved]
            pairs = zip(self._conserved, names, strict=True)
            dual = dual._replace(
                w=np.hstack([d.start(values[name], duals.potentials[name]) for d, name in pairs])
            )
        return Point(u, dual)

    def _lagrangian(self) -> Lagrangian:
        model, layout = self._model, self._model.layout
        stated = model.dual.coupling if model.dual else None
        inputs = [item for d in self._dynamics for item in d.inputs]
        inputs += [self._splitting.matrix, None if self._conserved else stated]
        blocks = self._blocks.get(self._assemble_blocks, *inputs)
        load = model.energy.load - self._splitting.explicit_gradient(*self._lagged)
        target, feasible = model.nodes.zeros(self._dual_width), model.feasible
        for d in self._dynamics:
            d.add_loads(load, target)
            feasible = d.restricted(feasible)
        objective = replace(model.objective(NO_MATRIX, load), feasible=feasible)
        if not self._conserved:
            return Lagrangian(blocks, objective, stated)
        coupling = Coupling(
            NO_MATRIX,
            NO_MATRIX,
            NO_MATRIX,
            target,
            stated.integrals if stated else self._no_integrals,
            stated.totals if stated else np.zeros(0),
            convexified=not self._splitting.lags,
        )
        rows = self._rows.get(
            lambda: conserved_rows(layout, blocks.left, blocks.compliance, coupling.integrals),
            coupling.integrals,
            model.volumes,
        )
        return Lagrangian(blocks, objective, with_conserved(coupling, rows, layout))

    def _assemble_blocks(self) -> Blocks:
        blocks, model = Blocks.of(self._splitting.matrix, self._dual_width), self._model
        for dynamics in self._dynamics:
            if own := dynamics.blocks():
                blocks = blocks.plus(own, dynamics.place)
        if model.dual and not self._conserved:
            stated = model.dual.coupling
            parts = stated.matrix, stated.transpose, stated.compliance
            return Blocks(blocks.matrix, *(BlockSum.of(model.layout.graph, part) for part in parts))
        # A symmetric coupling is stored once.
        is_symmetric = blocks.left.shape == (1, 1) and blocks.left.has_terms_of(blocks.right)
        return blocks._replace(left=blocks.right) if is_symmetric else blocks

    def lag(self, formula: Formula, after: Solution) -> float:
        """The share by which a step is slowed, since its explicit terms act as friction.

        With their gradient g, that friction is (g(u) - g(lagged))' (u - old).
        """
        stack, gradient = self._unknowns.stack, self._splitting.explicit_gradient
        u, lagged = stack(after.values), stack(formula.lagged)
        force = gradient(u, u) - gradient(lagged, self._lagged[1])
        friction = abs(self._model.nodes.dot(force, u - stack(formula.old)))
        dissipation = sum(
            d.dissipation(after.values[d.place.name], after.potentials.get(d.place.name))
            for d in self._dynamics
        )
        return friction / (friction + dissipation or 1.0)
