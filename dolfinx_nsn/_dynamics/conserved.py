"""Cahn-Hilliard dynamics."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import FeasibleSet
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.dynamics import Blocks
from dolfinx_nsn._dynamics.fields import EnergyField, listed_conditions
from dolfinx_nsn._dynamics.forcing import Forcing, source_form, velocity_of
from dolfinx_nsn._dynamics.held import HeldValues
from dolfinx_nsn._dynamics.masses import Masses
from dolfinx_nsn._dynamics.mobility import Mobility
from dolfinx_nsn._dynamics.noise import Noise, is_noisy
from dolfinx_nsn._dynamics.rates import Dt
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._dynamics.substitution import Diffusion
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.conditions import Condition, dirichlet_values
from dolfinx_nsn._spaces.assembly import MatrixForm, stiffness_matrix
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._stepping.scheme import Formula


@dataclass(frozen=True, eq=False)
class Conserved(EnergyField):
    """A field with du/dt + div(velocity u) = div(mobility grad w) + source, where w = dE/du.

    Nothing diffuses through the boundary unless `source` or `potential_bcs` says so.

    Args:
        u: A scalar or vector-valued P1 or Q1 `Function`. It holds the start, which must meet the
            bounds, and is updated in place.
        mobility: A number, a symmetric matrix or a UFL expression, nowhere negative. A matrix acts
            in space for a scalar `u`, and between the components of a vector-valued one.
        source: An expression, which is a rate per volume; or a form with a test function, which is
            taken as written. It may contain the fields, and `Dt` of expressions in them.
        velocity: A vector that carries `u`, through the boundary too. It may contain the fields.
        bcs: Dirichlet conditions on `u`.
        potential_bcs: Dirichlet conditions, made on the space of `u`, that fix w.
        potential: A `Function` on the space of `u`, in which the flow keeps w. Residuals, sources,
            velocities and mobilities may contain it.
        noise: kT, as a number or a `Constant`. It adds thermal noise, under which the stationary
            density is exp(-E / kT). The flow then needs a `dt`.
    """

    u: fem.Function
    _: KW_ONLY
    mobility: Any = 1
    source: Any = None
    velocity: Any = None
    bcs: Sequence[fem.DirichletBC] | None = None
    potential_bcs: Sequence[fem.DirichletBC] | None = None
    potential: fem.Function | None = None
    noise: Any = None


class ConservedDynamics(Conservation, kind=Conserved):
    """du/dt + div(velocity u) = div(mobility grad w) + source, and w = dE/du.

    The solver's unknown is z = w + alpha u; see `Substitution`. Both are in the coordinates of the
    field's plane.
    """

    def __init__(self, place: Place, field: Conserved) -> None:
        super().__init__(place, field)
        layout, u = place.model.layout, place.function
        self._convexity, self._potential = place.convexity, place.unknowns.potentials[place.name]
        self.dual_width = place.plane.shape[1]
        self._duals = slice(place.first_dual, place.first_dual + self.dual_width)
        self.mobility = Mobility(place, field.mobility, in_space=True)
        fields = place.unknowns.nodal[place.name]
        if not self.mobility.couples_components:
            fields = Fields(layout, [layout.space])
        trial, test = ufl.TrialFunction(fields.spaces[0]), ufl.TestFunction(fields.spaces[0])
        self._flux_form = None
        if self.mobility.number is None or place.model.reading.weight is not None:
            self._flux_form = MatrixForm(fields, fields, [[self._diffusion(trial, test)]])
        self._flux, self._rate = Cache[Floats](), Cache[float]()
        if is_noisy(field):
            self.noise = Noise(place, field.noise, self.mobility, self._diffusion(trial, test))
        self.masses = Masses(place)
        self._held_values = HeldValues(place, self.masses)

        test = ufl.TestFunction(u.function_space)
        source = source_form(place, field.source, test, place.volume.integral)
        transport = self._transport(velocity_of(place, field.velocity), test)
        self.forcing = Forcing(place, source, transport, source)
        self._bcs = listed_conditions(field.potential_bcs, u, f"The potential_bcs of {place.name}")
        self._held: Mask | None = None
        self._alpha: float | Floats = 0.0
        self.has_terms = not (self._bcs or self.mobility.couples_components)
        self.is_open = bool(self.forcing or self._bcs)

    def _diffusion(self, w: Any, test: Any) -> ufl.Form:
        flux = self.mobility.cleaned * ufl.grad(w)
        return self.place.volume.integral(
            ufl.inner(flux, ufl.grad(test)), degree=self.mobility.degree
        )

    def _transport(self, velocity: Any, test: Any) -> ufl.Form | None:
        """-div(velocity u), by parts: what leaves one node arrives at another."""
        if velocity is None:
            return None
        u, integral = self.place.function, self.place.volume.integral
        outflow = ufl.dot(velocity, ufl.FacetNormal(u.function_space.mesh)) * ufl.inner(u, test)
        return integral(ufl.inner(u, ufl.dot(ufl.grad(test), velocity))) - integral(outflow, "ds")

    @property
    def has_reservoir(self) -> bool:
        return bool(self._bcs)

    def refresh(self) -> None:
        self.mobility.refresh()
        if not self._bcs:
            return
        place = self.place
        fields = place.unknowns.nodal[place.name]
        held, values = dirichlet_values(fields, [Condition(bc, [0]) for bc in self._bcs])
        if place.on_simplex and place.model.nodes.max((held != held[:, :1]).any()):
            raise ModelError(
                f"potential_bcs fix only some components of the potential of {place.name}. On the "
                "simplex these are not independent, so fix all of them together."
            )
        self._fixed = np.where(held, values, 0.0) @ place.plane
        if self._held is None:
            self._held = held[:, : self.dual_width]

    @property
    def flux(self) -> Floats:
        def assemble() -> Floats:
            if self._flux_form is None:
                stiffness, number = self.scaled_flux
                return stiffness if number == 1 else number * stiffness
            matrix, plane = self._flux_form.assemble(), self.place.plane
            if not self.mobility.couples_components:
                return matrix
            return np.ascontiguousarray(plane.T @ matrix @ plane)

        return self._flux.get(assemble, self.mobility.version, self.place.model.volumes)

    @property
    def scaled_flux(self) -> tuple[Floats, float]:
        if self._flux_form is None:
            return stiffness_matrix(self.place.model.layout), self.mobility.number or 0.0
        return self.flux, 1.0

    def _fastest_diffusion(self) -> float:
        matrix, factor = self.scaled_flux
        return factor * self._rate.get(lambda: self._convexity.fastest_rate(matrix), matrix)

    def convex_limit(self) -> float:
        return self._convexity.cahn_hilliard_limit(self.mobility.largest)

    def fastest_rate(self, stiffness: float) -> float:
        return self._fastest_diffusion() / self._convexity.excess * stiffness

    def growth_of(self, ripple: Floats, release: float) -> float:
        """It is exact for one wave, and too large for a mixture."""
        place, dot, within = self.place, self.place.model.nodes.dot, ripple @ self.place.plane
        size = dot(ripple, place.volume.apply(place.volume.mass, ripple))
        spread = dot(within, place.volume.apply(self.flux, within)) / size
        return (release * spread + self.gain_along(ripple)) / size

    def response(self, force: Floats) -> Floats:
        """It is the mass matrix times that rate."""
        volume, plane = self.place.volume, self.place.plane
        return volume.apply(self.flux, volume.solve(volume.mass, force) @ plane) @ plane.T

    def begin_step(self, formula: Formula) -> None:
        self._tau, self._base = formula.tau, formula.base[self.place.name]
        self._old, self._alpha, self._force = formula.old[self.place.name], 0.0, 0.0
        self._absorption = 0.0

    def absorb(self, share: float) -> None:
        self._absorption = max(self._absorption, share)

    def terms(self, width: int) -> list[Term]:
        (mixed, dual), (flux, factor) = np.zeros((2, width, width)), self.scaled_flux
        first = self.place.model.fields.width + self.place.first_dual
        duals = slice(first, first + self.dual_width)
        np.fill_diagonal(mixed[self.place.slots, duals], -1.0)
        np.fill_diagonal(dual[duals, duals], -self._tau * factor)
        return [(self.place.volume.mass, mixed + mixed.T), (flux, dual)]

    def convexify(self, concavity: float | None) -> None:
        convexity = self._convexity
        self._step = Diffusion(self._tau, self.mobility.largest, self._fastest_diffusion())
        if self._bcs:
            self._alpha = convexity.reservoir_alpha(self._step)
        elif concavity is None:
            self._alpha = convexity.alpha(self._step)
        else:
            self._alpha = convexity.local_alpha(self._step, concavity)
        self._force = convexity.typical_force(self._step) + (concavity or 0.0)
        is_uniform = isinstance(self.mobility.expression, fem.Constant)
        if concavity is not None and self.place.volume.lumped and not (is_uniform or self._bcs):
            self._alpha = convexity.nodal_alpha(self._step, concavity, self.flux, self._force)
        # The substitution takes alpha^2 times that from the primal block, and adds only 2 alpha.
        if self._absorption:
            self._alpha = np.minimum(self._alpha, 1 / self._absorption)
        self.inputs = *self.scaled_flux, self.place.volume.mass, self._tau, self._alpha

    @property
    def accuracy_factor(self) -> float:
        alpha = self.place.model.nodes.max(np.max(self._alpha, initial=0.0))
        return max(self._force / (self._force + alpha), 1e-5) if self._force else 1.0

    @property
    def spans_cells(self) -> bool:
        return self._convexity.spans_cells(self._step)

    def blocks(self) -> Blocks:
        """The matrices after the substitution. With the plane P, B = P' M and C = tau K, that turns

        right = B into B - alpha C P', and adds alpha (P B + B' P' - alpha P C P') to the matrix.
        """
        graph, plane, mass = self.place.model.layout.graph, self.place.plane, self.place.volume.mass
        primal, dual = map(np.eye, plane.shape)
        row_alpha = column_alpha = self._alpha
        if isinstance(self._alpha, np.ndarray):
            row_alpha, column_alpha = (self._alpha[k, None] for k in (graph.rows(), graph.columns))
        right, left = BlockSum.of(graph, mass, plane.T), BlockSum.of(graph, mass, plane)
        flux, factor = self.scaled_flux
        compliance = BlockSum.of(graph, flux, dual) * (factor * self._tau)
        if self._held is not None:
            rows, columns = ~self._held[graph.rows(), :, None], ~self._held[graph.columns, None, :]
            compliance = BlockSum.of(graph, compliance.dense * (rows & columns))
            right, left = (
                BlockSum.of(graph, right.dense * rows),
                BlockSum.of(graph, left.dense * columns),
            )
        left -= compliance.between(plane, dual) * row_alpha
        matrix = (
            right.between(plane, primal) * row_alpha + left.between(primal, plane) * column_alpha
        )
        right -= compliance.between(dual, plane) * column_alpha
        return Blocks(matrix, right, left, compliance)

    def add_loads(self, load: Floats, target: Floats) -> None:
        place, plane, apply = self.place, self.place.plane, self.place.volume.apply
        # Without a source the mass stays, and extrapolating it would amplify its rounding errors.
        balance, self._reference = apply(place.volume.mass, self._base), self._old
        if self.forcing:
            gain = self._tau * self.forcing.assemble()
            balance += gain
            self._reference = self._base + gain / place.model.volumes[:, None]
        if noise := self.noise:
            load += noise.force
            balance += self._tau**0.5 * noise.load
            balance += 0.0 if noise.drift is None else self._tau * noise.drift
        balance = balance @ plane if place.on_simplex else balance
        if self._held is not None:
            load[:, place.slots] += apply(place.volume.mass, self._fixed) @ plane.T
            balance = balance - self._tau * apply(self.flux, self._fixed)
        self._add_balance(balance, load, target)

    def add_forcing(self, forcing: Floats, load: Floats, target: Floats) -> None:
        gain = self._tau * forcing
        self._add_balance(gain @ self.place.plane if self.place.on_simplex else gain, load, target)

    def _add_balance(self, balance: Floats, load: Floats, target: Floats) -> None:
        place, balance = self.place, balance if self._held is None else balance * ~self._held
        target[:, self._duals] += balance
        if np.any(self._alpha):
            load[:, place.slots] += self._alpha * (
                balance @ place.plane.T if place.on_simplex else balance
            )

    def check_loads(self) -> None:
        self.forcing.check()
        if self.forcing and not self._bcs:
            self.masses.check_room(self._base, self._reference)
            self.check_sum()

    def check_sum(self) -> None:
        self.masses.check_sum(self._base, self._reference)

    def inertia(self) -> Floats:
        return np.broadcast_to(self.place.model.volumes[:, None] / self._tau, self._base.shape)

    def mass_defect(self, values: Floats) -> Floats:
        return self._net(values - self._base, self.forcing.assemble())

    def mass_slope(self, direction: Floats | None) -> Floats:
        return self._net(0 * self._base if direction is None else direction, self.forcing.slope())

    def _net(self, change: Floats, forcing: Floats) -> Floats:
        nodes = self.place.model.nodes
        gains = nodes.sum(forcing[: nodes.owned].sum(axis=0))
        return self.masses.of(change).sum(axis=0) - self._tau * gains

    def restricted(self, feasible: FeasibleSet) -> FeasibleSet:
        return feasible if self.is_open else self._held_values.without_absent(feasible, self._base)

    def start(self, values: Floats, potential: Floats) -> Floats:
        if self.mobility.vanishes and not self.place.volume.lumped:
            potential = self._held_values.holding(potential, self.flux, self._base, self._force)
        z = potential + self._alpha * values
        z = z @ self.place.plane if self.place.on_simplex else z
        return z if self._held is None else z * ~self._held

    def potential(self, values: Floats, dual: Floats, *, is_change: bool = False) -> Floats:
        plane, on_simplex = self.place.plane, self.place.on_simplex
        w = dual[:, self._duals] - self._alpha * (values @ plane if on_simplex else values)
        if self._held is not None:
            w = np.where(self._held, 0.0 if is_change else self._fixed, w)
        return w @ plane.T if on_simplex else w

    def restore_mass(self, values: Floats, size: float) -> bool:
        return self.has_reservoir or self.masses.restore(values, self._reference, size)

    def dissipation(self, values: Floats, potential: Floats | None) -> float:
        assert potential is not None
        w = potential @ self.place.plane if self.place.on_simplex else potential
        return self._tau * abs(self.place.model.nodes.dot(w, self.place.volume.apply(self.flux, w)))

    def forces(self, test: Any) -> list[ufl.Form]:
        return [-self.place.volume.product(ufl.inner(self._potential, test))]

    def balance(self, test: Any) -> list[ufl.Form]:
        rate = self.place.volume.product(ufl.inner(Dt(self.place.function), test))
        rate = self.place.past.with_differences(rate, "")
        return [rate, self._diffusion(self._potential, test), *self.forcing.negated(test)]

    @property
    def held(self) -> Mask | None:
        return self._held
