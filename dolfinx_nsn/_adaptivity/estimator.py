"""The hierarchical error estimator (Gräser, "Convex Minimization and Phase Field Models", 6.1).

The solution is corrected along each edge's bubble alone. The error is the energy norm of these
corrections. All calls are collective.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._adaptivity.bubbles import BubbleForm, bubble_element, by_tags
from dolfinx_nsn._adaptivity.edges import Edges
from dolfinx_nsn._adaptivity.local import LocalProblems
from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.cahn_hilliard import CahnHilliard
from dolfinx_nsn._flows.flow import Flow, SolvedStep
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._spaces.assembly import VectorForm
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.constraints import contains

# A constant counts in the norm like a function that varies by this share of it across the domain.
_FLATNESS = 1e-2


class Estimator:
    """Estimates the error of a minimiser, in the norm of the energy's convex differentiable part.

    Attributes:
        edges: The edges of the model's mesh.
    """

    def __init__(self, model: DiscreteModel) -> None:
        if model.layout.has_cells or (model.dual and model.dual.nodewise):
            cause = model.dual.nodewise[0].name if model.dual and model.dual.nodewise else "DG0"
            raise ModelError(
                f"The error cannot be estimated for a model with {cause}. Adaptive models take P1 "
                "unknowns with bounds, a fixed sum of all components and integral equations. "
                "Solve this one on a fixed mesh."
            )
        self._model, self.edges, mesh = model, Edges(model.layout), model.layout.mesh
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self._parts, self._now = model.energy.parts, self._functions()
        integrals = model.dual.integrals if model.dual else []
        self._multipliers = fem.Constant(mesh, np.zeros(len(integrals) or 1))
        forms = [_scaled(e.form, -self._multipliers[k]) for k, e in enumerate(integrals)]
        terms = [(form, self._now) for form in (self._parts.implicit, *forms)]
        self._residuals = [
            BubbleForm(self.edges, self._residual(terms, field, self._bubble(u.ufl_shape)))
            for field, u in enumerate(model.unknowns)
        ]
        self._walls = self._wall_weights()
        self._local: LocalProblems | None = None
        self._known: tuple[Floats, Floats, float] | None = None

    def of_minimiser(self, u: Floats, multipliers: Floats) -> Floats:
        """Each owned cell's share of the squared relative error."""
        force, (stiffness, norm) = self._force(u, multipliers), self._curvature(u)
        squares = stiffness * self._local_problems().solve(u, u, force, stiffness) ** 2
        return self.edges.share(squares.sum(axis=1) / (norm or 1.0))

    def _residual(self, terms: list[tuple[Any, Any]], field: int, bubble: Any) -> list[ufl.Form]:
        """The derivatives of some forms along the bubbles, each at its own functions."""
        unknowns = self._model.unknowns
        return [
            ufl.derivative(
                ufl.replace(form, dict(zip(unknowns, at, strict=True))), at[field], bubble
            )
            for form, at in terms
            if form is not None and contains(form, [unknowns[field]])
        ]

    def _force(self, u: Floats, multipliers: Floats) -> Floats:
        fields = self._model.fields
        fields.write(u, self._now)
        self._multipliers.value[: len(multipliers)] = multipliers
        force = np.zeros((len(self.edges.integrals), fields.width))
        for form, slots in zip(self._residuals, fields.slots, strict=True):
            force[:, slots] -= form.assemble()
        return force

    def _curvature(self, u: Floats) -> tuple[Floats, float]:
        """The squared norms of the bubbles, and that of u."""
        model, energy, edges = self._model, self._model.energy, self.edges
        matrix = energy.matrix
        if energy.smooth is not None:
            matrix = matrix + energy.smooth.hessian(u)
        if self._known is None or self._known[0] is not matrix:
            stiffness = edges.diagonal(np.einsum("icc->ic", matrix))
            lengths = (edges.vectors**2).sum(axis=1) / model.layout.diameter**2
            self._known = matrix, stiffness, model.nodes.sum(lengths @ stiffness) / 16
        _, stiffness, gentle = self._known
        if not np.any(gentle) and energy.smooth is None:
            raise ModelError(
                "The energy has no convex quadratic or gradient term, so it gives no norm for the "
                "error. Add one, or solve on a fixed mesh."
            )
        sizes = model.nodes.max([np.abs(column).max(initial=0.0) for column in u.T])
        norm = model.nodes.dot(u, model.layout.graph.multiply(matrix, u))
        return stiffness, max(norm, 0.0) + float(np.sum(gentle * (_FLATNESS * sizes) ** 2))

    def _local_problems(self) -> LocalProblems:
        if self._local is None or not self._local.fits(self._model):
            self._local = LocalProblems(self._model, self.edges, self._walls)
        return self._local

    def _wall_weights(self) -> tuple[Floats, Floats] | None:
        layout, integrals = self._model.layout, self._model.energy.over_lumped_facets
        hats = integrals(ufl.TestFunction(layout.space))
        if hats is None:
            return None
        fields = Fields(layout, [layout.space])
        return (
            np.sum([VectorForm(fields, [part]).assemble()[:, 0] for part in by_tags(hats)], axis=0),
            BubbleForm(self.edges, [integrals(self._bubble(()))]).assemble()[:, 0],
        )

    def _functions(self) -> list[fem.Function]:
        return [fem.Function(space) for space in self._model.fields.spaces]

    def _bubble(self, shape: tuple[int, ...]) -> Any:
        if shape not in self._spaces:
            mesh = self._model.layout.mesh
            self._spaces[shape] = fem.functionspace(mesh, bubble_element(mesh.basix_cell(), shape))
        return ufl.TestFunction(self._spaces[shape])


class StepEstimator(Estimator):
    """Estimates the error in space of a flow's step. That of w counts in the norm of its step."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._lagged, self._feasible, self._rate, self._w = (
            fem.Function(flow.u.function_space) for _ in range(4)
        )
        super().__init__(flow._model)
        self._flux = None
        if isinstance(flow, CahnHilliard):
            bubble, flux = (
                self._bubble(flow.u.ufl_shape),
                flow._mobility.expression * ufl.grad(self._w),
            )
            balance = ufl.inner(self._rate, bubble) + ufl.inner(flux, ufl.grad(bubble))
            self._flux = BubbleForm(self.edges, [balance * ufl.dx])

    def _residual(self, terms: list[tuple[Any, Any]], field: int, bubble: Any) -> list[ufl.Form]:
        flow: Any = self._flow
        terms = [
            *terms,
            (self._parts.concave, [self._lagged]),
            (self._parts.explicit, [self._feasible]),
        ]
        if isinstance(flow, CahnHilliard):
            friction = -self._w
        elif flow._mobility.couples_components:
            friction = flow._drag * self._rate
        else:
            friction = self._rate / ufl.max_value(flow._mobility.expression, flow._floor)
        return [*super()._residual(terms, field, bubble), ufl.inner(friction, bubble) * ufl.dx]

    def of_step(self, step: SolvedStep) -> Floats:
        """Each owned cell's share of the squared relative error."""
        flow: Any = self._flow
        model, edges, u, tau = self._model, self.edges, step.u, step.formula.tau
        lagged = u if flow._scheme == "implicit" else step.formula.lagged
        model.fields.write(lagged, [self._lagged])
        model.fields.write((u - step.formula.base) / tau, [self._rate])
        if self._parts.explicit is not None:
            model.fields.write(model.projected(step.formula.lagged), [self._feasible])
        stiffness, norm = self._curvature(u)

        # A short step barely lets u move, but that must not hide a poor mesh: later steps would
        # bring out the whole error. So the step's inertia counts at most as much as the stiffness.
        if self._flux is None:
            metric = flow._metric()
            inertia = flow._cached(
                "bubble metric", lambda: edges.diagonal(np.einsum("icc->ic", metric)), metric
            )
            force = self._force(u, step.dual.s)
            e_u = self._local_problems().solve(
                u, lagged, force, stiffness + np.minimum(inertia / tau, stiffness)
            )
            squares = stiffness * e_u**2
        else:
            matrix, w, mass = flow._flux_matrix(), step.dual.w, edges.masses[:, None]
            conductance, resistance = flow._cached(
                "bubble flux", lambda: self._conductance(matrix), matrix
            )
            model.fields.write(w @ flow._plane.T, [self._w])
            e_w = -resistance * self._flux.assemble()
            damping = np.minimum(mass / tau * resistance, stiffness / mass)
            force = self._force(u, step.dual.s) + mass * e_w
            e_u = self._local_problems().solve(u, lagged, force, stiffness + mass * damping)
            squares = stiffness * e_u**2 + tau * conductance * (e_w - damping * e_u) ** 2
            norm += tau * abs(model.nodes.dot(w, model.layout.graph.multiply(matrix, w)))
        squares += stiffness * self._pinning(u) ** 2
        return edges.share(squares @ np.full(u.shape[1], 1 / (norm or 1.0)))

    def _conductance(self, matrix: Floats) -> tuple[Floats, Floats]:
        """The flux matrix on the bubbles, and its inverse, which is zero where nothing flows."""
        plane = self._flow._plane
        directions = plane / np.linalg.norm(plane, axis=1, keepdims=True)
        values = self.edges.diagonal(
            np.einsum("ca,iab,cb->ic", directions, matrix, directions), np.maximum
        )
        return values, 1 / np.where(values > 0, values, np.inf)

    def _pinning(self, u: Floats) -> Floats:
        """An error for a front within one cell: by symmetry, its bubbles may feel no force.

        It is of third order in the mesh size, so it vanishes beside the rest on a resolved front.
        """
        ends, nodes = self.edges.ends, self._model.nodes
        high, low = nodes.max([u.max(initial=-np.inf), -u.min(initial=np.inf)])
        jumps = u.take(ends[1], axis=0) - u.take(ends[0], axis=0)
        return jumps * (jumps / (2 * (high + low) or 1.0)) ** 2


def _scaled(form: ufl.Form, factor: Any) -> ufl.Form:
    return ufl.Form([i.reconstruct(integrand=factor * i.integrand()) for i in form.integrals()])
