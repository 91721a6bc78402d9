"""One time step of the energy's fields, with the governed ones and the sources as data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._flows.cache import Cache
from dolfinx_nsn._flows.conserved import ConservedDynamics
from dolfinx_nsn._flows.dynamics import Blocks, Dynamics
from dolfinx_nsn._flows.schemes import Formula
from dolfinx_nsn._flows.splitting import Splitting
from dolfinx_nsn._flows.state import Values
from dolfinx_nsn._flows.unknowns import Unknowns
from dolfinx_nsn._models.coupling import conserved_rows, with_conserved
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.descent import Descent
from dolfinx_nsn._solvers.descent_models import Functional, Point, nodal_curvature, row_sums
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder, TooSlow
from dolfinx_nsn._solvers.solver import Goal

# The default tolerance of a step's solve: far below any error in time.
TOLERANCE = 1e-8
# Under step control, a shorter step is cheaper than a solve of more iterations than this. Some
# steps need more however short they are, so each failure doubles it, and successes wear it down.
_PATIENCE = 30


class Solution(NamedTuple):
    """The fields at the end of a step, with the dual unknowns of `State`; or a guess at them."""

    values: Values
    potentials: Values
    multipliers: Dual


class StepProblem:
    """Collects the blocks of all dynamics, and solves. All calls are collective.

    A step that is known to be convex goes to TNNMG or Schur-Newton, and any other to `Descent`.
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
        stated = model.dual.fields.width if model.dual else None
        self.solver = model.solver(self._dual_width or stated, TOLERANCE)
        self._patience = _PATIENCE if is_controlled else np.inf
        self._descent = Descent(self.solver, model.levels.gap, model.options)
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
        graph, matrix = model.layout.graph, self._splitting.matrix
        curvature = self._quadratic_curvature.get(
            lambda: np.einsum("iaa->ia", row_sums(graph, matrix)), matrix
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
            objective, coupling = self._lagrangian()
            start = self._point(guess.values, guess)
        factor = min((d.accuracy_factor for d in self._conserved), default=1.0)
        tolerance = max(factor * tolerance, min(tolerance, 1e-13))
        if self.is_convex:
            goal = Goal(self._kind_of_start(guess), tolerance)
            found = Point(*self.solver.solve(objective, coupling, *start, recorder, goal))
        else:
            functional = functional_of(self._model, objective, coupling)
            before = None if trusted else self._point(self._old, guess)
            found = self._descend(functional, (start, before), tolerance, recorder)
        values, sizes = self._unknowns.split(found.u), self.solver.gauge.scales
        potentials = {
            d.place.name: d.finish(values[d.place.name], found.dual.w, sizes[d.place.index])
            for d in self._conserved
        }
        stated = guess.multipliers._replace(s=found.dual.s) if potentials else found.dual
        return Solution({**guess.values, **values}, potentials, stated)

    def _descend(
        self,
        functional: Functional,
        starts: tuple[Point, Point | None],
        tolerance: float,
        recorder: Recorder,
    ) -> Point:
        functional = functional.beside_poles_of(self._unknowns.stack(self._old))
        try:
            with recorder.limited(self._patience):
                found = self._descent.solve(functional, *starts, tolerance, recorder)
        except TooSlow:
            self._patience *= 2
            raise
        self._patience = max(0.9 * self._patience, _PATIENCE)
        return found

    def _kind_of_start(self, guess: Solution) -> Literal["poor", "plain", "warm"]:
        if not self._conserved:
            return "plain"
        if self._model.nodes.max(any(w.any() for w in guess.potentials.values())):
            return "warm"
        return "poor" if all(d.spans_cells for d in self._conserved) else "plain"

    def _point(self, values: Values, duals: Solution) -> Point:
        u, dual = self._unknowns.stack(values), duals.multipliers
        if self._conserved:
            names = [d.place.name for d in self._conserved]
            pairs = zip(self._conserved, names, strict=True)
            dual = dual._replace(
                w=np.hstack([d.start(values[name], duals.potentials[name]) for d, name in pairs])
            )
        return Point(u, dual)

    def _lagrangian(self) -> tuple[Objective, Coupling | None]:
        model, layout = self._model, self._model.layout
        inputs = [item for d in self._dynamics for item in d.inputs]
        blocks = self._blocks.get(self._assemble_blocks, self._splitting.matrix, *inputs)
        load = model.energy.load - self._splitting.explicit_gradient(*self._lagged)
        target, feasible = model.nodes.zeros(self._dual_width), model.feasible
        for d in self._dynamics:
            d.add_loads(load, target)
            feasible = d.restricted(feasible)
        objective = replace(model.objective(blocks.matrix, load), feasible=feasible)
        stated = model.dual.coupling if model.dual else None
        if not self._conserved:
            return objective, stated
        coupling = Coupling(
            blocks.right,
            blocks.left,
            blocks.compliance,
            target,
            stated.integrals if stated else self._no_integrals,
            stated.totals if stated else np.zeros(0),
            convexified=not self._splitting.lags,
        )
        rows = self._rows.get(
            lambda: conserved_rows(layout, coupling), coupling.integrals, model.volumes
        )
        return objective, with_conserved(coupling, rows, layout)

    def _assemble_blocks(self) -> Blocks:
        zeros, n, d = self._model.layout.graph.zeros, self._model.fields.width, self._dual_width
        blocks = Blocks(self._splitting.matrix.copy(), zeros(d, n), zeros(n, d), zeros(d, d))
        for dynamics in self._dynamics:
            dynamics.add_blocks(blocks)
        # A symmetric coupling is stored once.
        is_symmetric = n == d == 1 and np.array_equal(blocks.left, blocks.right)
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
