"""The equations of one time step, with the governed fields and the sources as data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.dynamics import Blocks, Dynamics
from dolfinx_nsn._dynamics.unknowns import Unknowns
from dolfinx_nsn._models.coupling import conserved_rows, with_conserved
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.nonconvex.functional import Point, nodal_curvature
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy, Newton
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX
from dolfinx_nsn._step import contrast
from dolfinx_nsn._step.selection import Lagrangian
from dolfinx_nsn._step.splitting import Splitting
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import Values


class Solution(NamedTuple):
    """The fields at the end of a step, with the dual unknowns of `State`; or a guess at them."""

    values: Values
    potentials: Values
    multipliers: Dual


class StepEquations:
    """Collects what the energy and all dynamics add to a step. All calls are collective.

    Attributes:
        driven: The dynamics whose sources or velocities hold fields.
        dual_width: The slots of w: the chemical potentials, and then the equations' multipliers.
        old: The values before the step, as one vector.
        is_convex: Whether the step is known to be a convex problem.
        is_convexified: Whether the potentials have been substituted; see `Substitution`.
    """

    def __init__(
        self,
        model: DiscreteModel,
        unknowns: Unknowns,
        dynamics: Sequence[Dynamics],
        splitting: Splitting,
    ) -> None:
        self._model, self._unknowns, self._splitting = model, unknowns, splitting
        self._dynamics = dynamics
        self.conserved = [d for d in dynamics if isinstance(d, Conservation)]
        self.driven = [d for d in dynamics if d.forcing.is_coupled]
        self._first_stated = sum(d.dual_width for d in dynamics)
        self.dual_width = self._first_stated + (model.dual.fields.width if model.dual else 0)
        self._blocks, self._rows, self._trust = Cache[Blocks](), Cache[tuple](), Cache[float]()
        self._quadratic_curvature = Cache[Floats]()
        self._no_integrals = np.zeros((0, model.nodes.size, model.fields.width))

    def begin(self, formula: Formula, lagged: Values) -> None:
        """Take up a step. `lagged` is the formula's, within the bounds."""
        splitting, stack, dynamics = self._splitting, self._unknowns.stack, self._dynamics
        self.formula, self.old = formula, stack(formula.old)
        self._lagged = stack(formula.lagged), stack(lagged)
        self.is_convex = splitting.lags or (
            splitting.is_split and len(dynamics) == 1 and formula.tau <= dynamics[0].convex_limit()
        )
        # Without a conserved mass nothing holds the constants of Schur-Newton's primal problem.
        self.is_convex &= not any(d.has_reservoir for d in self.conserved)
        self.is_convexified = False
        for d in dynamics:
            d.begin_step(formula)

    def convexify(self) -> None:
        """Prepare for the methods that truncate."""
        if self.is_convexified:
            return
        self.is_convexified, depths = True, None
        if self.conserved and not self.is_convex:
            depths = self._concavity(
                self._model.projected(self._unknowns.stack(self.formula.guess))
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
        if not self._splitting.is_split:
            curvature = curvature + nodal_curvature(model.energy, model.feasible, u)[: nodes.owned]
        return nodes.max(-(curvature / model.volumes[: nodes.owned, None]).min(axis=0, initial=0))

    def loads(self) -> tuple[Floats, Floats]:
        """The primal and the dual one."""
        load = self._model.energy.load - self._splitting.explicit_gradient(*self._lagged)
        target = self._model.nodes.zeros(self.dual_width)
        if self._model.dual:
            target[:, self._first_stated :] = self._model.dual.coupling.target
        for d in self._dynamics:
            d.add_loads(load, target)
        return load, target

    def check_loads(self) -> None:
        """Refuse the last loads, if a source is undefined or asks for the impossible."""
        for d in self._dynamics:
            d.check_loads()

    @contextmanager
    def without_forcing(self) -> Iterator[None]:
        """Leave the sources, the transport and the noise out for a while."""
        noises = [d.noise for d in self._dynamics]
        try:
            for d in self._dynamics:
                d.forcing.is_muted, d.noise = True, None
            yield
        finally:
            for d, noise in zip(self._dynamics, noises, strict=True):
                d.forcing.is_muted, d.noise = False, noise

    @property
    def has_terms(self) -> bool:
        """Whether the step's matrix is a sum of scalar matrices times constant blocks."""
        return self._splitting.matrix.rest is None and all(d.has_terms for d in self._dynamics)

    def terms(self) -> list[Term]:
        """That sum, for the unknowns (u, w) of a node."""
        n, terms = self._model.fields.width, list[Term]()
        for scalars, block in self._splitting.matrix.terms:
            terms.append((scalars, whole := np.zeros((n + self.dual_width,) * 2)))
            whole[:n, :n] = block
        for dynamics in self._dynamics:
            terms += dynamics.terms(n + self.dual_width)
        if self._model.laplacians:
            terms += self._model.laplacians.products(n + self.dual_width)
        return BlockSum(self._model.layout.graph, (), terms).terms

    def feasible(self) -> FeasibleSet:
        """The bounds, narrowed to what the step can reach."""
        feasible = self._model.feasible
        for d in self._dynamics:
            feasible = d.restricted(feasible)
        return feasible

    def lagrangian(self) -> Lagrangian:
        """The problem for those methods, after `convexify`."""
        model, layout = self._model, self._model.layout
        stated = model.dual.coupling if model.dual else None
        inputs = [item for d in self._dynamics for item in d.inputs]
        inputs += [self._splitting.matrix, stated]
        blocks = self._blocks.get(self._assemble_blocks, *inputs)
        (load, target), feasible = self.loads(), self.feasible()
        objective = replace(model.objective(NO_MATRIX, load), feasible=feasible)
        if not self.conserved:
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
            stated,
            model.volumes,
        )
        return Lagrangian(blocks, objective, with_conserved(coupling, rows, layout))

    def _assemble_blocks(self) -> Blocks:
        blocks, model = Blocks.of(self._splitting.matrix, self.dual_width), self._model
        for dynamics in self._dynamics:
            if own := dynamics.blocks():
                blocks = blocks.plus(own, dynamics.place.slots, dynamics.place.first_dual)
        if model.dual and model.dual.nodewise:
            stated, graph = model.dual.coupling, model.layout.graph
            parts = (
                BlockSum.of(graph, m) for m in (stated.matrix, stated.transpose, stated.compliance)
            )
            own = Blocks(BlockSum(graph, blocks.matrix.shape), *parts)
            blocks = blocks.plus(own, slice(None), self._first_stated)
        # A symmetric coupling is stored once.
        is_symmetric = blocks.left.shape == (1, 1) and blocks.left.has_terms_of(blocks.right)
        return blocks._replace(left=blocks.right) if is_symmetric else blocks

    def point(self, values: Values, duals: Solution) -> Point:
        """Some values and dual unknowns, as the solvers take them."""
        u, (w, s) = self._unknowns.stack(values), duals.multipliers
        if laplacians := self._model.laplacians:
            w = np.hstack([w[:, : -laplacians.count], laplacians.multipliers(u)])
        named = {d.place.name: d for d in self.conserved}
        starts = [d.start(values[name], duals.potentials[name]) for name, d in named.items()]
        return Point(u, Dual(np.hstack([*starts, w]) if starts else w, s))

    def kind_of_start(self, guess: Solution) -> Literal["poor", "plain", "warm"]:
        """What a guess is worth to TNNMG and Schur-Newton."""
        has_potentials = any(w.any() for w in guess.potentials.values())
        if not self.conserved or self._model.nodes.max(has_potentials):
            return "warm"
        # Where nothing flows, a coarse level would lose the potentials that hold the pure phases.
        is_coarse = all(d.spans_cells and not d.mobility.vanishes for d in self.conserved)
        return "poor" if is_coarse else "plain"

    def newton(self, accuracy: Accuracy, *, has_cycles: bool) -> Newton:
        """The method for a solve. If it `has_cycles`, it allows for what they may underrate."""
        model = self._model
        if accuracy.follows_step and model.energy.smooth:
            model.energy.smooth.begin_rough_solve()
        trust = self._trust_in_cycles() if has_cycles else 1.0
        return Newton(accuracy, model.options.max_iterations, trust)

    def _trust_in_cycles(self) -> float:
        model, matrix = self._model, self._splitting.matrix
        fluxes = [d.scaled_flux[0] for d in self.conserved]

        def measure() -> float:
            parts = [matrix, *(BlockSum.of(model.layout.graph, flux) for flux in fluxes)]
            is_coupled = model.energy.smooth and model.energy.smooth.anisotropic_slot is None
            most = contrast.COUPLED if is_coupled else contrast.UNEVEN if model.laplacians else 1.0
            return min(contrast.trust(model.layout, parts), most)

        return self._trust.get(measure, matrix, *fluxes)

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

    def potentials(self, values: Values, dual: Floats, *, is_change: bool = False) -> Values:
        """Those that belong to some values and a dual vector; or their changes."""
        named = {d.place.name: d for d in self.conserved}
        return {n: d.potential(values[n], dual, is_change=is_change) for n, d in named.items()}

    def solution(
        self, found: Point, scales: Floats, guess: Solution, leaving: Sequence[Dynamics] = ()
    ) -> tuple[Solution, bool]:
        """The fields at a solver's point, and whether their masses could be made exact.

        Those of the dynamics in `leaving` are left as they are.
        """
        values, is_exact = self._unknowns.split(found.u), True
        potentials = self.potentials(values, found.dual.w)
        for d in self.conserved:
            is_exact &= d in leaving or d.restore_mass(values[d.place.name], scales[d.place.index])
        stated = found.dual._replace(w=np.ascontiguousarray(found.dual.w[:, self._first_stated :]))
        return Solution({**guess.values, **values}, potentials, stated), is_exact
