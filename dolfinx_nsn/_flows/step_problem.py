"""One time step of the energy's fields, with the governed ones and the sources as data."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.model import Coupling
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows import contrast
from dolfinx_nsn._flows.cache import Cache
from dolfinx_nsn._flows.conserved import ConservedDynamics
from dolfinx_nsn._flows.dynamics import Blocks, Dynamics
from dolfinx_nsn._flows.phases import Phases
from dolfinx_nsn._flows.selection import Everything, Lagrangian
from dolfinx_nsn._flows.splitting import Splitting
from dolfinx_nsn._flows.unknowns import Unknowns
from dolfinx_nsn._models.coupling import conserved_rows, with_conserved
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._multigrid.kronecker import is_factorised
from dolfinx_nsn._solvers.descent import Descent
from dolfinx_nsn._solvers.descent_models import Expansion, Functional, Point, nodal_curvature
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.linearisations import Truncated, UnboundedProblem, Untruncated
from dolfinx_nsn._solvers.newton import Accuracy, Newton
from dolfinx_nsn._solvers.primal import NO_MATRIX
from dolfinx_nsn._solvers.report import Recorder, TooSlow
from dolfinx_nsn._solvers.solver import Goal, Solver
from dolfinx_nsn._stepping.controller import TOLERANCE
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import Values

# Under step control, a shorter step is cheaper than a solve of more iterations than this. Some
# steps need more however short they are, so each failure doubles it, and successes wear it down.
_PATIENCE = 30

# After so many solves in a row have failed on the kept levels, these do not suit the model.
_FAILURES = 3

# A guess, and the old values if a descent is to start from those.
type _Starts = tuple[Point, Point | None]


class Solution(NamedTuple):
    """The fields at the end of a step, with the dual unknowns of `State`; or a guess at them."""

    values: Values
    potentials: Values
    multipliers: Dual


class Trust(Enum):
    """What a step's guess is worth.

    Attributes:
        NONE: A step that may have several solutions descends from the old values.
        NEAREST: The solution nearest to the guess is the one that is wanted.
        FULL: Moreover, if Newton's method fails on a smooth problem, the step is too long. That
            happens where a drop vanishes, and a shorter step costs a tenth of a descent.
    """

    NONE = auto()
    NEAREST = auto()
    FULL = auto()


class StepProblem:
    """Collects the blocks of all dynamics, and solves. All calls are collective.

    A step that is known to be convex goes to TNNMG or Schur-Newton. Any other goes to Newton's
    method if its guess can be trusted, and to `Descent` if not, or if that fails.

    Attributes:
        solver: The solver of the last step that needed truncation.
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
        self._phases = Phases(model, [d.place.index for d in self._conserved])
        self._patience = _PATIENCE if is_controlled else np.inf
        self._solver, self._trust = Cache[Solver](), Cache[float]()
        self._fixed, self._failures = Cache[GlobalIndices](), 0
        self._blocks, self._rows = Cache[Blocks](), Cache[tuple]()
        self._quadratic_curvature, self._fluxes = Cache[Floats](), Cache[object]()
        self._no_integrals = np.zeros((0, model.nodes.size, model.fields.width))

    def begin(self, formula: Formula, lagged: Values) -> None:
        """Take up a step. `lagged` is the formula's, within the bounds."""
        splitting, stack, dynamics = self._splitting, self._unknowns.stack, self._dynamics
        self._formula, self._old = formula, stack(formula.old)
        self._lagged = stack(formula.lagged), stack(lagged)
        self.is_convex = splitting.lags or (
            splitting.is_global and len(dynamics) == 1 and formula.tau <= dynamics[0].convex_limit()
        )
        # Without a conserved mass nothing holds the constants of Schur-Newton's primal problem.
        self.is_convex &= not any(d.has_reservoir for d in self._conserved)
        self._is_convexified = False
        for d in dynamics:
            d.begin_step(formula)

    def describe(self) -> str:
        """The method that a step tries first."""
        model = self._model
        if self._splitting.lags:
            return "Schur-Newton" if self._conserved or model.dual else "TNNMG"
        if self._splitting.is_global or self._patience == np.inf:
            return "TNNMG or Schur-Newton if the step is convex, else descent"
        if not self._is_unbounded:
            return "Newton's method on the truncated system"
        if is_factorised(model.layout.graph, model.fields.width + self._dual_width):
            return "Newton's method with a banded factorisation"
        return "Newton's method on levels that are kept"

    def _convexify(self) -> None:
        if self._is_convexified:
            return
        self._is_convexified, depths = True, None
        if self._conserved and not self.is_convex:
            depths = self._concavity(
                self._model.projected(self._unknowns.stack(self._formula.guess))
            )
        for d in self._dynamics:
            d.convexify(None if depths is None else float(depths[d.place.slots].max()))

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
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Solution:
        """The solution for the present data.

        Args:
            guess: Where to start.
            trust: What the guess is worth.
            accuracy: How far to solve.
            recorder: Takes the counts.
        """
        # Nothing restores a stated equation afterwards, as is done for the masses.
        if self._model.dual:
            accuracy = accuracy._replace(tolerance=min(accuracy.tolerance, TOLERANCE))
        found = None
        if trust is not Trust.NONE:
            found = self._solve_unbounded(guess, accuracy, trust is Trust.FULL, recorder)
        if found is None:
            found = self._solve_truncated(guess, trust is not Trust.NONE, accuracy, recorder)
            scales = self.solver.gauge.scales
        else:
            scales = self._untruncated.gauge.scales
        values, potentials, is_exact = self._unknowns.split(found.u), {}, True
        for d in self._conserved:
            name = d.place.name
            potentials[name], has_mass = d.finish(values[name], found.dual.w, scales[d.place.index])
            is_exact &= has_mass
        stated = guess.multipliers._replace(s=found.dual.s) if potentials else found.dual
        solution = Solution({**guess.values, **values}, potentials, stated)
        if is_exact or accuracy.tolerance <= TOLERANCE:
            return solution
        recorder.fall_back("exact_mass")
        return self.solve(solution, Trust.NEAREST, accuracy._replace(tolerance=TOLERANCE), recorder)

    @property
    def _is_unbounded(self) -> bool:
        """Whether the steps may be an `UnboundedProblem`."""
        model, energy = self._model, self._model.energy
        if self._splitting.is_global or model.options.linear_solver == "direct":
            return False
        if energy.smooth or len(energy.potential.slopes) or model.dual or model.feasible.sums:
            return False
        is_bounded = model.nodes.max(model.feasible.has_inequalities)
        return not is_bounded and energy.implicit.rest is None and self._failures < _FAILURES

    @cached_property
    def _untruncated(self) -> Untruncated:
        model, fields = self._model, self._model.fields
        gauge = Gauge(model.nodes, [(fields.owned_rows(k), s) for k, s in enumerate(fields.slots)])
        widths = fields.width, self._dual_width
        return Untruncated(model.layout.graph, lambda: model.levels, gauge, widths)

    def _terms(self) -> list[Term] | None:
        """The step's matrix in (u, w), if it is a sum of scalar matrices times constant blocks."""
        n, terms = self._model.fields.width, list[Term]()
        for scalars, block in self._splitting.matrix.terms:
            terms.append((scalars, whole := np.zeros((n + self._dual_width,) * 2)))
            whole[:n, :n] = block
        for dynamics in self._dynamics:
            if (own := dynamics.terms(n + self._dual_width)) is None:
                return None
            terms += own
        return BlockSum(self._model.layout.graph, (), terms).terms

    def _solve_unbounded(
        self, guess: Solution, accuracy: Accuracy, may_shorten: bool, recorder: Recorder
    ) -> Point | None:
        """The solution by Newton's method on kept levels; None if that does not apply, or fails."""
        if self._is_convexified or not self._is_unbounded or not (terms := self._terms()):
            return None
        model, steps, feasible = self._model, self._untruncated, self._model.feasible
        with recorder.timing("assembly"):
            load, target = self._loads()
            fixed = self._fixed.get(
                lambda: self._places(feasible.lower == feasible.upper), feasible
            )
            load = np.hstack([load, -target]) if self._conserved else load
            steps.begin(UnboundedProblem(terms, load, model.energy.pointwise, fixed))
            start = self._point(guess.values, guess)
            start = start._replace(u=model.projected(start.u))
        trust = 1.0 if steps.matrix.is_exact else self._trust_in_cycles()
        newton = Newton(accuracy, model.options.max_iterations, trust)
        found = newton.solve(steps, start, self._old, recorder)
        if found is None and may_shorten and not steps.is_slow:
            raise ConvergenceError("Newton's method did not converge from the extrapolated guess.")
        self._failures = 0 if found else self._failures + 1
        recorder.fall_back("kept_levels", found is None)
        return found

    def _places(self, marks: np.ndarray) -> GlobalIndices:
        """The flat places in (u, w) of some primal unknowns."""
        rows, slots = marks.nonzero()
        return rows * (marks.shape[1] + self._dual_width) + slots

    def _trust_in_cycles(self) -> float:
        model, matrix = self._model, self._splitting.matrix
        fluxes = [d.scaled_flux[0] for d in self._conserved]

        def measure() -> float:
            parts = [matrix, *(BlockSum.of(model.layout.graph, flux) for flux in fluxes)]
            is_coupled = model.energy.smooth and not model.energy.smooth.is_plain_anisotropy
            return min(contrast.trust(model.layout, parts), contrast.COUPLED if is_coupled else 1.0)

        return self._trust.get(measure, matrix, *fluxes)

    def _solve_truncated(
        self, guess: Solution, trusted: bool, accuracy: Accuracy, recorder: Recorder
    ) -> Point:
        """Solve for ever more of the phases, until the others rest on their bounds."""
        phases = self._phases
        with recorder.timing("assembly"):
            self._convexify()
            whole, start = self._lagrangian(), self._point(guess.values, guess)
            before = None if trusted or self.is_convex else self._point(self._formula.old, guess)
            selection = phases.select(whole.objective.feasible.lower, start.u, self._old)
        factor = min((d.accuracy_factor for d in self._conserved), default=1.0)
        tolerance = max(factor * accuracy.tolerance, min(accuracy.tolerance, 1e-13))
        accuracy, starts = accuracy._replace(tolerance=tolerance), (start, before)
        kind = self._kind_of_start(guess) if self.is_convex else "plain"
        while selection is not phases.everything:
            try:
                found = self._solve_for(selection, whole, starts, (kind, accuracy), recorder)
            except ConvergenceError as error:
                # The equations may need a phase where there is none yet.
                if whole.coupling is None or isinstance(error, TooSlow):
                    raise
                selection = phases.give_up()
            else:
                with recorder.timing("assembly"):
                    wider = phases.widened(whole, found, min(tolerance, TOLERANCE))
                if wider is None:
                    return found
                selection, starts, kind = wider, (found, starts[1] and found), "warm"
            recorder.fall_back("present_phases")
        return self._solve_for(selection, whole, starts, (kind, accuracy), recorder)

    def _solve_for(
        self,
        selection: Everything,
        whole: Lagrangian,
        starts: _Starts,
        goal: tuple[Literal["poor", "plain", "warm"], Accuracy],
        recorder: Recorder,
    ) -> Point:
        model, lower, (kind, accuracy) = self._model, whole.objective.feasible.lower, goal
        with recorder.timing("assembly"):
            objective, coupling = selection.restrict(whole)
            start, before = (p and Point(selection.gather(p.u), p.dual) for p in starts)
        assert start is not None
        dual_width = None if coupling is None else coupling.target.shape[1]
        with recorder.timing("setup"):
            self.solver = self._solver.get(
                lambda: model.solver(dual_width, TOLERANCE, selection.fields), start.u.shape[1]
            )
        if self.is_convex:
            convex = Goal(kind, accuracy.tolerance)
            u, dual = self.solver.solve(objective, coupling, *start, recorder, convex)
        else:
            functional = functional_of(model, objective, coupling)
            nodal = functional.nodal and selection.nodal(functional.nodal, lower)
            old = selection.gather(self._old)
            functional = replace(functional, nodal=nodal).beside_poles_of(old)
            u, dual = self._stationary_point(functional, (start, before), old, accuracy, recorder)
        return Point(selection.scatter(u, lower), dual)

    @np.errstate(all="ignore")
    def _stationary_point(
        self,
        functional: Functional,
        starts: _Starts,
        old: Floats,
        accuracy: Accuracy,
        recorder: Recorder,
    ) -> Point:
        """By Newton's method from the guess, or else by descent.

        Newton's method may end at a saddle. So if there is a second start, the guess is used only
        where the pointwise terms are convex, and the descent begins at that start.
        """
        model, objective = self._model, functional.objective
        with recorder.timing("assembly"):
            guess, before = (p and functional.feasible(p) for p in starts)
            if accuracy.follows_step and model.energy.smooth:
                model.energy.smooth.begin_rough_solve()
            assert guess is not None
            room = None if objective.smooth else objective.matrix.copy()
            expansion = Expansion(functional, guess.u, room)
        if before is None or expansion.is_convex:
            trust = self._trust_in_cycles() if accuracy.follows_step else 1.0
            newton = Newton(accuracy, model.options.max_iterations, trust)
            if found := newton.solve(Truncated(self.solver, expansion), guess, old, recorder):
                return found
            recorder.fall_back("newton")
        descent = Descent(self.solver, model.levels.gap, model.options)
        tolerance = accuracy.on_gauge(self.solver.gauge, guess.u, old)
        try:
            with recorder.limited(self._patience):
                found = descent.descend(functional, before or guess, tolerance, recorder)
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

    def _loads(self) -> tuple[Floats, Floats]:
        """The primal and the dual one."""
        load = self._model.energy.load - self._splitting.explicit_gradient(*self._lagged)
        target = self._model.nodes.zeros(self._dual_width)
        for d in self._dynamics:
            d.add_loads(load, target)
        return load, target

    def _lagrangian(self) -> Lagrangian:
        model, layout = self._model, self._model.layout
        stated = model.dual.coupling if model.dual else None
        inputs = [item for d in self._dynamics for item in d.inputs]
        inputs += [self._splitting.matrix, None if self._conserved else stated]
        blocks = self._blocks.get(self._assemble_blocks, *inputs)
        (load, target), feasible = self._loads(), model.feasible
        for d in self._dynamics:
            feasible = d.restricted(feasible)
        objective = replace(model.objective(NO_MATRIX, load), feasible=feasible)
        if not self._conserved:
            return Lagrangian(blocks, objective, stated)
        fluxes = [feasible, *(part for d in self._conserved for part in d.scaled_flux)]
        coupling = Coupling(
            NO_MATRIX,
            NO_MATRIX,
            NO_MATRIX,
            target,
            stated.integrals if stated else self._no_integrals,
            stated.totals if stated else np.zeros(0),
            convexified=not self._splitting.lags,
            multiple_of=(self._fluxes.get(object, *fluxes), self._formula.tau),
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
