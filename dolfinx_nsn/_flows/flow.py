"""What the gradient flows on a fixed mesh share: their state, and the terms taken from the past."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import helmert

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.convexity import Convexity
from dolfinx_nsn._flows.evolution import Attempt, Evolution
from dolfinx_nsn._flows.mobility import Mobility
from dolfinx_nsn._flows.schemes import KEPT_STATES, SCHEMES, Formula, State, formula
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._models.model import Concavity, DiscreteModel, Reading, Statement
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._solvers.schur_newton import Infeasible
from dolfinx_nsn._spaces.checks import read_unknowns
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import VERTEX_RULE


@dataclass(frozen=True)
class SolvedStep(Attempt):
    """An attempt, with the states that it started from and what it found."""

    past: list[State]
    formula: Formula
    u: Floats
    dual: Dual


class Flow(Evolution):
    """A gradient flow of an energy.

    Args:
        energy: A UFL functional of `u`.
        u: A scalar or vector-valued P1 or Q1 `Function`. It holds the start, which must meet the
            bounds, and is updated in place.
        dt: The time step; with `step_tolerance`, the first one to try.
        constraints: Bounds, `simplex(u)`, and integral equations.
        bcs: Dirichlet conditions on `u`.
        mobility: A number, a symmetric matrix or a UFL expression, nowhere negative. If it holds
            `u`, that is taken from the old step.
        scheme: "semi-implicit" takes the concave terms from the old step, and never raises the
            energy. "implicit" takes none, and has a step limit. "bdf2" is of second order, with
            the concave terms extrapolated.
        lumped_mass: Whether products of values, in the scheme and in the energy's pointwise
            quadratic terms, use vertex quadrature.
        explicit: Further terms of the energy to take from the old step.
        step_tolerance: Switches on step control: the largest relative error of one step.
        update: Called with the time at the end of a step before it is solved, to set data that
            depend on time.
        periodic: True for a box that is periodic along all axes, or a tuple of axes.
        hierarchy: Nested meshes that end in the mesh of `u`. They only make the solves faster.
        options: The solver settings.
    """

    u: fem.Function
    """The user's `Function`. Values set between steps are taken up."""
    _mobility: Mobility

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        dt: float,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        mobility: Any = 1,
        scheme: str = "semi-implicit",
        lumped_mass: bool = False,
        explicit: ufl.Form | None = None,
        step_tolerance: float | None = None,
        update: Callable[[float], Any] | None = None,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        unknowns = read_unknowns(u)
        if len(unknowns) > 1 or is_cellwise(unknowns[0].function_space):
            raise ModelError(
                "A flow needs one continuous Function. Use the element ('Lagrange', 1), or "
                "('Lagrange', 1, (N,)) for several components."
            )
        if scheme not in SCHEMES:
            raise ModelError(f"scheme is {scheme!r}; use one of {', '.join(map(repr, SCHEMES))}.")
        self.u, self._scheme, self._lumped = unknowns[0], scheme, bool(lumped_mass)
        super().__init__(self.u.function_space.mesh.comm, dt, step_tolerance, update)
        statement = Statement(constraints, bcs, periodic, hierarchy, options)
        reading = Reading(Concavity.SPLIT, explicit, self._lumped)
        self._model = model = DiscreteModel(energy, unknowns, statement, reading)
        self._graph, self._nodes, width = model.layout.graph, model.nodes, model.fields.width
        self._dx = ufl.Measure(
            "dx", model.layout.mesh, metadata=VERTEX_RULE if lumped_mass else None
        )
        # Orthonormal columns that span the directions in which u can move.
        self._plane = helmert(width).T if model.fixed_sum else np.eye(width)
        self._convexity = Convexity(model, self._lumped, scheme == "implicit")
        self._past: list[State] = []
        self._built: dict[str, tuple[tuple[Any, ...], Any]] = {}
        self._dual = self._set_up(mobility)
        # A blank function may still be waiting for its values, or for `load`.
        if self._nodes.max(self.u.x.array.any()):
            self._mobility.refresh(model.projected(self._states()[-1].u))

    @abstractmethod
    def _set_up(self, mobility: Any) -> Dual:
        """Create `_mobility`, the operators and the solver. Returns the first dual iterate."""

    @abstractmethod
    def _solve(self, step: Formula, load: Floats, recorder: Recorder) -> tuple[Floats, Dual]:
        """The new state, given the load of the energy's linear and explicit terms."""

    @abstractmethod
    def _implicit_limit(self) -> float:
        """The largest step for which the implicit scheme has a unique solution."""

    @abstractmethod
    def _dissipation(self, step: Formula, u: Floats, dual: Dual) -> float:
        """The energy that the mobility dissipated in a step."""

    @abstractmethod
    def _error_scale(self, u: Floats) -> float:
        """What the errors of a step are relative to."""

    def energy(self) -> float:
        """The discrete energy of `u`, over all ranks."""
        self._model.refresh()
        return self._model.energy.value(self._states()[-1].u)

    def __str__(self) -> str:
        return f"{type(self).__name__}, {self._scheme}, dt = {self.dt:g}\n{self._model.describe()}"

    def _states(self) -> list[State]:
        """The past up to the present. If the user has changed `u`, that is a new start."""
        u = self._model.read()
        if not self._past or self._nodes.max(not np.array_equal(u, self._past[-1].u)):
            return [State(self._model.checked_start(u), self.dt)]
        return self._past

    def _attempt(self, dt: float) -> SolvedStep:
        recorder = Recorder(self._comm)
        with recorder.timing("assembly"):
            self._model.refresh()
        return self._attempt_after(self._states(), dt, recorder)

    def _attempt_after(self, past: list[State], dt: float, recorder: Recorder) -> SolvedStep:
        """Solve a step after the given states, which need not be feasible."""
        model, step = self._model, formula(self._scheme, past, dt)
        with recorder.timing("assembly"):
            lagged = model.projected(step.lagged)
            self._mobility.refresh(lagged)
            if dt > (limit := self._largest_step()):
                raise ModelError(
                    f"dt = {dt:g} is above {limit:g}, the limit up to which an implicit step has a "
                    "unique solution. Use a smaller dt, or the semi-implicit scheme."
                )
            explicit = self._explicit_gradient(step.lagged, lagged)
        try:
            u, dual = self._solve(step, model.energy.load - explicit, recorder)
        except Infeasible as infeasible:
            raise model.explain(infeasible) from None

        def error() -> float:
            change = u - past[-1].u
            # Lagging the concave terms acts as friction, and slows the step by its share.
            friction = abs(self._nodes.dot(self._explicit_gradient(u, u) - explicit, change))
            share = friction / (friction + self._dissipation(step, u, dual) or 1.0)
            estimate = step.error_factor * self._norm(u - step.guess) + share * self._norm(change)
            return estimate / (self._error_scale(u) or 1.0)

        def commit() -> None:
            self._restore([*past, State(u, dt)][-KEPT_STATES:], dual)

        report = recorder.report(converged=True)
        return SolvedStep(report, step.order, error, commit, past, step, u, dual)

    def _restore(self, past: list[State], dual: Dual) -> None:
        """Make these the flow's states and dual unknowns, and show them in its functions."""
        self._past, self._dual = past, dual
        self._model.fields.write(past[-1].u, [self.u])

    def _largest_step(self) -> float:
        if not self._convexity.smooth_concavity:
            return float("inf")
        if not self._mobility.version:
            self._mobility.refresh(self._model.projected(self._states()[-1].u))
        return self._implicit_limit() if self._mobility.largest else float("inf")

    def _explicit_gradient(self, u: Floats, feasible: Floats) -> Floats:
        """The gradient of what the scheme takes from the past."""
        energy = self._model.energy
        gradient = energy.explicit_gradient(feasible)
        gradient = np.zeros_like(u) if gradient is None else gradient
        if self._scheme != "implicit":
            if energy.concave is not None:
                self._graph.multiply_add(energy.concave, u, gradient, 1.0)
            if energy.shift is not None:
                gradient -= energy.shift * u
        return gradient

    def _implicit_matrix(self) -> Floats:
        """The quadratic terms that the scheme takes from the new step."""
        energy = self._model.energy

        def whole() -> Floats:
            matrix = energy.matrix + (0.0 if energy.concave is None else energy.concave)
            if energy.shift is not None:
                self._graph.add_to_diagonal(matrix, -energy.shift)
            return matrix

        if self._scheme != "implicit":
            return energy.matrix
        return self._cached("whole", whole, energy.matrix, energy.concave, energy.shift)

    def _norm(self, vector: Floats) -> float:
        return self._nodes.dot(vector, self._model.layout.volumes[:, None] * vector) ** 0.5

    def _cached(self, name: str, build: Callable[[], Any], *inputs: Any) -> Any:
        """What `build` gave last time, unless an input is another array or another number."""
        known, result = self._built.get(name, (None, None))
        if known is None or not all(
            new is old or (np.isscalar(new) and np.isscalar(old) and new == old)
            for new, old in zip(inputs, known, strict=True)
        ):
            # Let go first, or the old and the new result would take memory together.
            self._built.pop(name, None)
            del known, result
            result = build()
            self._built[name] = inputs, result
        return result
