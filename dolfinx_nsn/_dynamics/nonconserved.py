"""Allen-Cahn dynamics."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._dynamics.dynamics import Blocks, Dynamics
from dolfinx_nsn._dynamics.fields import EnergyField
from dolfinx_nsn._dynamics.forcing import Forcing, source_form, velocity_of
from dolfinx_nsn._dynamics.mobility import Mobility
from dolfinx_nsn._dynamics.noise import Noise, is_noisy
from dolfinx_nsn._dynamics.rates import Dt
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._stepping.scheme import Formula

# Where the mobility vanishes, this fraction of its largest value stands in for it.
_FROZEN = 1e-14
# Where it vanishes everywhere, this number does.
_STILL = 1e-100


@dataclass(frozen=True, eq=False)
class Nonconserved(EnergyField):
    """A field with du/dt + velocity . grad u = -mobility dE/du + source.

    The arguments are those of `Conserved`. A matrix mobility acts between the components.
    """

    u: fem.Function
    _: KW_ONLY
    mobility: Any = 1
    source: Any = None
    velocity: Any = None
    bcs: Sequence[fem.DirichletBC] | None = None
    noise: Any = None


class NonconservedDynamics(Dynamics, kind=Nonconserved):
    """drag (du/dt + velocity . grad u - source) + dE/du = 0, with drag = 1 / mobility.

    A step adds |u - base|^2 / (2 tau) to the energy, in the metric of the drag.
    """

    def __init__(self, place: Place, field: Nonconserved) -> None:
        super().__init__(place, field)
        layout, u = place.model.layout, place.function
        self._mobility = mobility = Mobility(place, field.mobility, in_space=False)
        self._floor = fem.Constant(layout.mesh, 0.0)
        if mobility.couples_components:
            cells = fem.functionspace(layout.mesh, ("DG", 0, mobility.expression.ufl_shape))
            fields, self._drag = place.unknowns.nodal[place.name], fem.Function(cells)
        else:
            fields = Fields(layout, [layout.space])
            self._drag = 1 / ufl.max_value(mobility.expression, self._floor)
        trial, test = ufl.TrialFunction(fields.spaces[0]), ufl.TestFunction(fields.spaces[0])
        self._metric_form = None
        if mobility.number is None:
            self._metric_form = MatrixForm(fields, fields, [[self._friction(trial, test)]])
        self._metric = Cache[Floats]()
        if is_noisy(field):
            self.noise = Noise(place, field.noise, mobility, self._friction(trial, test))

        test, velocity = ufl.TestFunction(u.function_space), velocity_of(place, field.velocity)
        product = partial(place.volume.product, degree=mobility.degree)
        source = source_form(place, field.source, self._drag * test, product)
        carried = None if velocity is None else -self._friction(ufl.grad(u), test, velocity)
        written = source_form(place, field.source, test, place.volume.product)
        self.forcing = Forcing(place, source, carried, written)
        self.has_terms = not mobility.couples_components
        self.is_open = bool(self.forcing)

    def _friction(self, rate: Any, test: Any, direction: Any = None) -> ufl.Form:
        rate = rate if direction is None else ufl.dot(rate, direction)
        return self.place.volume.product(ufl.inner(self._drag * rate, test), self._mobility.degree)

    def refresh(self) -> None:
        self._mobility.refresh()
        self._floor.value = _FROZEN * self._mobility.largest or _STILL

    @property
    def metric(self) -> Floats:
        """The mass matrix times the drag. Its blocks are 1 x 1 unless the mobility is a matrix."""
        return self._metric.get(self._assemble, self._mobility.version, self.place.model.volumes)

    @property
    def _scaled_metric(self) -> tuple[Floats, float]:
        """The same as a matrix times a number, so that all uniform drags share the mass matrix."""
        if self._metric_form is None:
            return self.place.volume.mass, 1 / (self._mobility.number or _STILL)
        return self.metric, 1.0

    def _assemble(self) -> Floats:
        mobility, plane = self._mobility, self.place.plane
        floor = float(self._floor.value)
        if self._metric_form is None:
            return np.multiply(*self._scaled_metric)
        if mobility.couples_components:
            values, vectors = np.linalg.eigh(plane.T @ mobility.at_midpoints() @ plane)
            vectors = plane @ vectors
            drag = vectors / np.maximum(values, floor)[:, None, :] @ vectors.swapaxes(1, 2)
            self._drag.x.array[: drag.size] = drag.ravel()
        return self._metric_form.assemble()

    def convex_limit(self) -> float:
        return self.place.convexity.allen_cahn_limit(self._mobility.largest)

    def fastest_rate(self, stiffness: float) -> float:
        return self._mobility.largest * stiffness

    def growth_of(self, ripple: Floats, release: float) -> float:
        return (release + self.gain_along(ripple)) / self._friction_along(ripple)

    def _friction_along(self, change: Floats) -> float:
        place, (matrix, factor) = self.place, self._scaled_metric
        return factor * place.model.nodes.dot(change, place.volume.apply(matrix, change))

    def response(self, force: Floats) -> Floats:
        return self.place.volume.solve(self.metric, force) @ (self.place.plane @ self.place.plane.T)

    def begin_step(self, formula: Formula) -> None:
        self._tau, self._base = formula.tau, formula.base[self.place.name]
        self.inputs = *self._scaled_metric, formula.tau

    def terms(self, width: int) -> list[Term]:
        block, (matrix, factor) = np.zeros((width, width)), self._scaled_metric
        np.fill_diagonal(block[self.place.slots, self.place.slots], factor / self._tau)
        return [(matrix, block)]

    def blocks(self) -> Blocks:
        graph, identity = self.place.model.layout.graph, np.eye(len(self.place.plane))
        matrix, factor = self._scaled_metric
        return Blocks.of(BlockSum.of(graph, matrix, identity) * (factor / self._tau))

    def add_loads(self, load: Floats, target: Floats) -> None:
        (matrix, factor), base, own = self._scaled_metric, self._base, load[:, self.place.slots]
        if noise := self.noise:
            own += noise.load / self._tau**0.5
            load += noise.force
            base = base if noise.drift is None else base + self._tau * noise.drift
        own += factor / self._tau * self.place.volume.apply(matrix, base)
        if self.forcing:
            self.add_forcing(self.forcing.assemble(), load, target)

    def inertia(self) -> Floats:
        (matrix, factor), ones = self._scaled_metric, np.ones_like(self._base)
        return np.abs(self.place.volume.apply(matrix, ones)) * (factor / self._tau)

    def dissipation(self, values: Floats, potential: Floats | None) -> float:
        return self._friction_along(values - self._base) / self._tau

    def forces(self, test: Any) -> list[ufl.Form]:
        friction = self._friction(Dt(self.place.function), test)
        return [self.place.past.with_differences(friction, ""), *self.forcing.negated(test)]
