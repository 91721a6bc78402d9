"""What a skilled DOLFINx user would write: all unknowns in one Newton solver, with BDF2.

It uses nothing of the package, and is for one rank.
The unknowns are the components of one function.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from benchmarks.models.step_solver import StepSolver
from benchmarks.peer_solvers import PeerFailure

VERTEX = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
GAUSS = ufl.dx(degree=2)
# Exact for any function of a gradient on a simplex.
CENTRE = ufl.dx(degree=0)
# A failure is dear, so steps shrink by this factor after one, and regain their length only slowly.
_RETREAT, _RECOVERY = 0.3, 1.2


class Settings(NamedTuple):
    """What is tuned for each race.

    Attributes:
        solver: A key of `SOLVERS`.
        tolerance: For the error of a step.
        reduction: How far Newton's method lowers its residual.
        jump: How far a node may end from its guess. It may otherwise have left its well, which a
            mean would not show.
        margin: How far the values keep from the poles of logarithms. A wide one spares most Newton
            steps, and what it changes counts as the peer's error.
    """

    solver: str
    tolerance: float
    reduction: float = 1e-2
    jump: float = 0.25
    margin: float = 1e-12

    def __str__(self):
        numbers = zip(self._fields[1:], self[1:], strict=True)
        changed = (f"{k} {v:g}" for k, v in numbers if v != self._field_defaults.get(k))
        return ", ".join([self.solver, *changed])


@dataclass
class System:
    """A gradient flow of some components of `x`. The others minimise the energy.

    Attributes:
        x: All unknowns, the chemical potentials among them.
        energy: The functional.
        nonconserved: The mobility, by component.
        conserved: The mobility and the component of the chemical potential, by component.
        bcs: Dirichlet conditions.
        bounds: The lowest and the highest value, by component.
        has_poles: Whether the energy is singular on the bounds.
        residual: For a model that is no gradient flow, gives its residual from a function that
            takes time derivatives.
        watched: For such a model, the dofs of each field that step control watches.
    """

    x: fem.Function
    energy: ufl.Form
    nonconserved: dict[int, float] = field(default_factory=dict)
    conserved: dict[int, tuple[float, int]] = field(default_factory=dict)
    bcs: list = field(default_factory=list)
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    has_poles: bool = False
    residual: Callable | None = None
    watched: list = field(default_factory=list)


class NewtonFlow:
    """Fully implicit BDF2 with variable steps, from an extrapolated guess.

    A step's error is estimated by the distance from that guess, relative to the fields' variation.
    The mass is lumped like the wells, which lets Newton's method converge in longer steps.
    """

    def __init__(self, system, settings, dt):
        x = self._x = system.x
        space, size = x.function_space, x.function_space.dofmap.bs
        self._base, self._tau = fem.Function(space), fem.Constant(space.mesh, 1e-3 * dt)
        self._past, self._ratio = [], fem.Constant(space.mesh, 0.0)
        residual = system.residual(self._rate) if system.residual else self._gradient_flow(system)
        self._newton = StepSolver(residual, system, self._tau, settings)
        self._energy, self._settings, self._dt = fem.form(system.energy), settings, dt
        self._longest, dofs = np.inf, np.arange(len(x.x.array))
        evolving = dofs.reshape(-1, size)[:, [*system.nonconserved, *system.conserved]]
        self._watched = system.watched or [evolving]
        for function in (self._base, *self._past):
            function.x.array[:] = x.x.array
        if system.conserved or system.residual:
            # A very short step finds the chemical potentials and the equilibria.
            self._newton.solve()
            for moving in self._watched:
                x.x.array[moving] = self._base.x.array[moving]
        self.history, self._states = [0.0], [x.x.array.copy()]

    def _gradient_flow(self, system):
        x, v = self._x, ufl.TestFunction(self._x.function_space)
        residual, change = ufl.derivative(system.energy, x, v), x - self._base
        for k, mobility in system.nonconserved.items():
            residual += change[k] * v[k] / (mobility * self._tau) * VERTEX
        for k, (mobility, w) in system.conserved.items():
            flux = self._tau * mobility * ufl.dot(ufl.grad(x[w]), ufl.grad(v[w]))
            residual -= (x[w] * v[k] + change[k] * v[w]) * VERTEX + flux * GAUSS
        return residual

    def _rate(self, expression):
        """The difference in time of some components of the unknowns, or of any function of them."""
        if isinstance(expression, ufl.classes.Indexed | ufl.classes.ListTensor):
            return (expression - ufl.replace(expression, {self._x: self._base})) / self._tau
        self._past = self._past or [self._x.copy() for _ in range(2)]
        older, old = (ufl.replace(expression, {self._x: past}) for past in self._past)
        return (expression - old - self._ratio * (older - old)) / self._tau

    @property
    def statistics(self):
        return dict(self._newton.counts)

    def energy(self):
        return fem.assemble_scalar(self._energy)

    def run(self, until):
        while (remaining := until - self.history[-1]) > 1e-9 * until:
            dt = remaining if remaining <= self._dt else min(self._dt, remaining / 2)
            if not dt > 1e-9 * until:
                raise PeerFailure(f"the step fell to {dt:.1e}")
            error = self._attempt(dt) / self._settings.tolerance
            if error <= 1:
                self.history.append(self.history[-1] + dt)
                self._states = [*self._states[-2:], self._x.x.array.copy()]
            self._longest = _RETREAT * dt if np.isinf(error) else _RECOVERY * self._longest
            factor = np.clip(0.85 * max(error, 1e-9) ** (-1 / 3), 0.25, 2)
            self._dt = self._longest if np.isinf(error) else min(factor * dt, self._longest)

    def _attempt(self, dt):
        ages = self.history[-1] + dt - np.array(self.history[-3:])
        # Rows of the inverse Vandermonde matrix weigh the states for a value and for a slope.
        guess = np.linalg.inv(np.vander(ages, increasing=True))[0] @ self._states
        slope = -np.linalg.inv(np.vander([*ages[-2:], 0], increasing=True))[1]
        self._tau.value = tau = 1 / slope[-1]
        self._base.x.array[:] = -tau * slope[:-1] @ self._states[-2:]
        for past, state in zip(self._past, self._states[-2:] * 2, strict=False):
            past.x.array[:] = state
        self._ratio.value = -tau * slope[0]
        self._x.x.array[:] = guess = self._newton.within_bounds(guess, self._states[-1])
        if not self._newton.solve():
            return np.inf
        pairs = [(self._x.x.array[dofs], guess[dofs]) for dofs in self._watched]
        if max(abs(new - guess).max() for new, guess in pairs) > self._settings.jump:
            return np.inf
        # A field that starts flat borrows a scale from the others.
        sizes = [np.linalg.norm(new - new.mean(axis=0)) for new, _ in pairs]
        distances = [np.linalg.norm(new - guess) for new, guess in pairs]
        return (
            tau / (tau + ages[0]) * max(np.divide(distances, np.maximum(sizes, 0.1 * max(sizes))))
        )
