"""The error in space of a flow's step. All calls are collective."""

import numpy as np
import ufl

from dolfinx_nsn._adaptivity.bubbles import BubbleForm
from dolfinx_nsn._adaptivity.estimator import EnergyNorm, Estimator
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.governed import GovernedField
from dolfinx_nsn._flows.stepper import Step
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._models.conditions import Condition, dirichlet_values
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm, Watch
from dolfinx_nsn._spaces.layout import Fields

# Variations of a governed field below this share of what its drivers can release do not matter.
_RELEASED_SHARE = 0.05


class StepEstimator:
    """Corrects all fields along the bubbles, with the residual forms that the system gives.

    A short step barely lets a field move, but that must not hide a poor mesh: later steps would
    bring out the whole error. So a step's inertia counts at most as much as the stiffness.
    """

    def __init__(self, system: System) -> None:
        self.system, names = system, list(system.dynamics)
        self._energy = Estimator(system.model, lambda k, test: system.residual(names[k], test))
        self.edges = self._energy.edges
        self._balances = {
            name: BubbleForm(self.edges, d.balance(self._energy.bubbles.like(d.place.function)))
            for name, d in system.dynamics.items()
            if isinstance(d, Conservation)
        }
        self._diagonals = {name: Cache[Floats]() for name in names}
        self._governed = [
            _GovernedEstimator(system, field, self._energy)
            for field in system.governed.values()
            if field.is_linear_lagrange
        ]

    def of_step(self, step: Step) -> Floats:
        """Each owned cell's share of the squared relative error. The functions must show the step.

        The error of a potential w counts in the norm tau mobility |grad w|^2.
        """
        system, edges, tau = self.system, self.edges, step.formula.tau
        u = system.unknowns.stack(step.after.values)
        lagged = system.unknowns.stack(step.formula.lagged) if system.splitting.lags else u
        (stiffness, norm), force = (
            self._energy.norm(u),
            self._energy.force(step.after.multipliers.s),
        )
        inertia, potentials = np.zeros_like(stiffness), []
        weights = system.model.volumes / system.model.layout.volumes
        mass = (edges.masses * edges.middle(weights))[:, None]
        for name, d in system.dynamics.items():
            slots = d.place.slots
            if (metric := d.metric) is not None:
                inertia[:, slots] = self._on_bubbles(name, metric) / tau
            elif isinstance(d, Conservation):
                # The bubble of w is eliminated, and follows that of u afterwards.
                conductance = self._conductance(d)
                resistance = 1 / np.where(conductance > 0, conductance, np.inf)
                e_w = -resistance * self._balances[name].assemble()
                force[:, slots] += mass * e_w
                inertia[:, slots] = mass**2 / tau * resistance
                potentials.append((slots, conductance, e_w))
                norm += d.dissipation(u[:, slots], step.after.potentials[name])
        inertia = np.minimum(inertia, stiffness)
        e_u = self._energy.corrections(u, lagged, force, stiffness + inertia)
        squares = stiffness * e_u**2
        for slots, conductance, e_w in potentials:
            squares[:, slots] += tau * conductance * (e_w - (inertia * e_u)[:, slots] / mass) ** 2
        for name in set(system.moving_fields) & set(system.dynamics):
            slots = system.unknowns.slots[name]
            squares[:, slots] += stiffness[:, slots] * self._pinning(u[:, slots]) ** 2
        total = squares @ np.full(u.shape[1], 1 / (norm or 1.0))
        return edges.share(total + sum(field.squares() for field in self._governed))

    def _on_bubbles(self, name: str, matrix: Floats) -> Floats:
        known = self._diagonals[name]
        return known.get(lambda: self.edges.diagonal(np.einsum("icc->ic", matrix)), matrix)

    def _conductance(self, dynamics: Conservation) -> Floats:
        """The flux matrix on the bubbles; zero where nothing flows, or the potential is fixed."""
        matrix, plane = dynamics.flux, dynamics.place.plane

        def measure() -> Floats:
            entries = matrix[:, 0]
            if dynamics.mobility.couples_components:
                directions = plane / np.linalg.norm(plane, axis=1, keepdims=True)
                entries = np.einsum("ca,iab,cb->ic", directions, matrix, directions)
            values = self.edges.diagonal(entries, np.maximum)
            if (held := dynamics.held) is not None:
                values = values * ~held[self.edges.ends, :1].all(axis=0)
            return values

        return self._diagonals[dynamics.place.name].get(measure, matrix)

    def _pinning(self, u: Floats) -> Floats:
        """An error for a front within one cell: by symmetry, its bubbles may feel no force.

        It is of third order in the mesh size, so it vanishes beside the rest on a resolved front.
        """
        ends, nodes = self.edges.ends, self.system.model.nodes
        high, low = nodes.max([u.max(initial=-np.inf), -u.min(initial=np.inf)])
        jumps = u.take(ends[1], axis=0) - u.take(ends[0], axis=0)
        return jumps * (jumps / (2 * (high + low) or 1.0)) ** 2


class _GovernedEstimator:
    """The same for a governed P1 field, relative to its own norm: that of its Jacobian at rest.

    A field that starts flat has no such norm yet, and no mesh would do. So it is credited with a
    share of the norm of what the fields that drive it could release, as latent heat.
    """

    def __init__(self, system: System, field: GovernedField, energy: Estimator) -> None:
        layout, self._function = system.model.layout, field.function
        self._fields, self._edges = Fields(layout, [field.function.function_space]), energy.edges
        test = energy.bubbles.like(field.function)
        self._residual = BubbleForm(energy.edges, system.residual(field.name, test))
        self._inverse_tau = system.past.inverse_tau
        self._jacobian = MatrixForm(self._fields, self._fields, [[field.jacobian]])
        self._watch = Watch(layout.comm, [ufl.replace(field.jacobian, {self._inverse_tau: 1.0})])
        self._norm, self._current = EnergyNorm(system.model, energy.edges), Cache[None]()
        held = dirichlet_values(self._fields, [Condition(bc, [0]) for bc in field.bcs])[0]
        self._is_free = ~held[energy.edges.ends].all(axis=0)
        self._drives = [
            VectorForm(self._fields, [ufl.derivative(field.form, driver, driver)])
            for driver in field.drivers
        ]

    def _released_norm(self, inertia: Floats) -> float:
        """The squared norm of T with dR/dT' T = dR/df' f, for the residual R and each driver f."""
        graph, inverse_tau, total = self._fields.layout.graph, float(self._inverse_tau.value), 0.0
        capacities = graph.nodes.zeros(inertia.shape[1])
        capacities[: graph.nodes.owned] = graph.row_sums(inertia)
        for drive in self._drives:
            whole, self._inverse_tau.value = drive.assemble(), 0.0
            released, self._inverse_tau.value = whole - drive.assemble(), inverse_tau
            released /= inverse_tau * np.where(capacities > 0, capacities, np.inf)
            graph.nodes.update(released)
            total += self._norm(self._at_rest, released)[1]
        return total

    def _take_jacobian(self) -> None:
        inverse_tau = float(self._inverse_tau.value)
        whole, self._inverse_tau.value = self._jacobian.assemble(), 0.0
        self._at_rest, self._inverse_tau.value = self._jacobian.assemble(), inverse_tau
        inertia = np.einsum("icc->ic", whole - self._at_rest) / inverse_tau
        self._masses = self._edges.diagonal(inertia)
        self._credit = self._released_norm(inertia) * _RELEASED_SHARE**2

    def squares(self) -> Floats:
        """The squared relative error on each edge."""
        inverse_tau = float(self._inverse_tau.value)
        self._current.get(self._take_jacobian, self._watch.version())
        stiffness, norm = self._norm(self._at_rest, self._fields.read([self._function]))
        norm += self._credit
        resistance = stiffness + np.minimum(inverse_tau * self._masses, stiffness)
        errors = self._residual.assemble() / np.where(resistance > 0, resistance, np.inf)
        return (self._is_free * stiffness * errors**2).sum(axis=1) / (norm or 1.0)
