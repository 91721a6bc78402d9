"""The hierarchical error estimator (Gräser, "Convex Minimization and Phase Field Models", 6.1).

The solution is corrected along each edge's bubble alone. The error is the energy norm of these
corrections. All calls are collective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._adaptivity.bubbles import BubbleForm, Bubbles, by_tags
from dolfinx_nsn._adaptivity.edges import Edges
from dolfinx_nsn._adaptivity.local import LocalProblems
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.model import Concavity, DiscreteModel
from dolfinx_nsn._spaces.assembly import VectorForm
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.slopes import slope_along

# A constant counts in the norm like a function that varies by this share of it across the domain.
_FLATNESS = 1e-2

# For the number of an unknown and a test function, forms that sum to the residual of its equation.
type Residual = Callable[[int, Any], list[ufl.Form]]


class Norm(NamedTuple):
    """An energy norm: its square for each bubble and component, and for the solution."""

    stiffness: Floats
    square: float


class EnergyNorm:
    """The norm that a positive semidefinite matrix gives."""

    def __init__(self, model: DiscreteModel, edges: Edges) -> None:
        self._layout, self._edges, self._known = model.layout, edges, Cache[tuple[Floats, Any]]()

    def __call__(self, matrix: Floats, u: Floats) -> Norm:
        """Its squares for the bubbles and for u. That of u is 0 only if the matrix or u is."""
        layout, edges = self._layout, self._edges

        def measure() -> tuple[Floats, Any]:
            stiffness = edges.diagonal(np.einsum("icc->ic", matrix))
            lengths = (edges.vectors**2).sum(axis=1) / layout.diameter**2
            return stiffness, layout.nodes.sum(lengths @ stiffness) / 16

        stiffness, gentle = self._known.get(measure, matrix)
        sizes = layout.nodes.max([np.abs(column).max(initial=0.0) for column in u.T])
        square = max(layout.nodes.dot(u, layout.graph.multiply(matrix, u)), 0.0)
        return Norm(stiffness, square + float(np.sum(gentle * (_FLATNESS * sizes) ** 2)))


class Estimator:
    """Estimates the error of a minimiser, in the norm of the energy's convex differentiable part.

    Args:
        model: The model. Its functions must hold the solution when it is estimated.
        residual: Its equations, without the nonsmooth terms and the integral equations.

    Attributes:
        edges: The edges of the model's mesh.
        bubbles: Gives test functions on them.
    """

    def __init__(self, model: DiscreteModel, residual: Residual) -> None:
        equations = [*(model.dual.nodewise if model.dual else ()), *model.nodal_equations]
        if model.layout.has_cells or equations:
            cause = equations[0].name if equations else "DG0"
            raise ModelError(
                f"The error cannot be estimated for a model with {cause}. Adaptive models take P1 "
                "unknowns with bounds, a fixed sum of all components and integral equations. "
                "Solve this one on a fixed mesh."
            )
        self._model, self.edges, mesh = model, Edges(model.layout), model.layout.mesh
        self.bubbles, self._norm = Bubbles(mesh), EnergyNorm(model, self.edges)
        integrals = model.dual.integrals if model.dual else []
        self._multipliers = fem.Constant(mesh, np.zeros(len(integrals) or 1))
        equations = [_scaled(e.form, -self._multipliers[k]) for k, e in enumerate(integrals)]
        self._residuals = []
        for field, u in enumerate(model.unknowns):
            test = self.bubbles.like(u)
            held = [slope for form in equations for slope in slope_along(form, u, test)]
            self._residuals.append(BubbleForm(self.edges, residual(field, test) + held))
        self._walls = self._wall_weights()
        self._local, self._convex = Cache[LocalProblems](), Cache[Floats]()

    def of_minimiser(self, u: Floats, multipliers: Floats) -> Floats:
        """Each owned cell's share of the squared relative error."""
        force, (stiffness, norm) = self.force(multipliers), self.norm(u)
        squares = stiffness * self.corrections(u, u, force, stiffness) ** 2
        return self.edges.share(squares.sum(axis=1) / (norm or 1.0))

    def force(self, multipliers: Floats) -> Floats:
        """Minus the residual, tested with each bubble."""
        self._multipliers.value[: len(multipliers)] = multipliers
        force = np.zeros((len(self.edges.integrals), self._model.fields.width))
        for form, slots in zip(self._residuals, self._model.fields.slots, strict=True):
            force[:, slots] -= form.assemble()
        return force

    def norm(self, u: Floats) -> Norm:
        """The norm at u."""
        model, energy = self._model, self._model.energy
        whole = energy.matrix if energy.smooth is None else energy.matrix + energy.smooth.hessian(u)
        matrix = whole
        if model.reading.concavity is Concavity.KEEP:
            matrix = self._convex.get(lambda: self._convex_part(whole), whole)
        norm = self._norm(matrix, u)
        if energy.smooth is None and not model.nodes.max(norm.stiffness.any()):
            raise ModelError(
                "The energy has no convex quadratic or gradient term, so it gives no norm for the "
                "error. Add one, or solve on a fixed mesh."
            )
        return norm

    def _convex_part(self, matrix: Floats) -> Floats:
        """A Hessian without the coupling of components, and with its concave terms made up for."""
        graph, result = self._model.layout.graph, matrix * np.eye(matrix.shape[1])
        depths = graph.nodes.zeros(matrix.shape[1])
        depths[: graph.nodes.owned] = -np.einsum("iaa->ia", graph.row_sums(result))
        graph.add_to_diagonal(result, np.maximum(depths, 0.0))
        return result

    def corrections(self, u: Floats, lagged: Floats, force: Floats, stiffness: Floats) -> Floats:
        """The multiples of the bubbles that minimise the energy; see `LocalProblems.solve`."""
        model, edges = self._model, self.edges
        if (pointwise := model.energy.pointwise) is not None:
            curvature = np.einsum("iaa->ia", pointwise.expand(u)[1]) / model.layout.volumes[:, None]
            model.nodes.update(curvature)
            stiffness = stiffness + edges.masses[:, None] * np.maximum(edges.middle(curvature), 0.0)
        problems = self._local.get(
            lambda: LocalProblems(model, edges, self._walls), model.feasible, model.energy.potential
        )
        return problems.solve(u, lagged, force, stiffness)

    def _wall_weights(self) -> tuple[Floats, Floats] | None:
        layout, integrals = self._model.layout, self._model.energy.over_lumped_facets
        hat = ufl.TestFunction(layout.space)
        if (hats := integrals(hat)) is None:
            return None
        fields = Fields(layout, [layout.space])
        return (
            np.sum([VectorForm(fields, [part]).assemble()[:, 0] for part in by_tags(hats)], axis=0),
            BubbleForm(self.edges, [integrals(self.bubbles.like(hat))]).assemble()[:, 0],
        )


def _scaled(form: ufl.Form, factor: Any) -> ufl.Form:
    return ufl.Form([i.reconstruct(integrand=factor * i.integrand()) for i in form.integrals()])
