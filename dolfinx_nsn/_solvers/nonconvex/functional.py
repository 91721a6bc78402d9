"""A functional that need not be convex. All calls are collective."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet, Objective
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.primal.objective import objective_value, project


class Point(NamedTuple):
    """Primal and dual unknowns, with current ghosts."""

    u: Floats
    dual: Dual


class PointwisePart(Protocol):
    """A sum of smooth functions of one node's unknowns."""

    def value(self, u: Floats) -> float:
        """The sum over all ranks."""

    def expand(self, u: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the Hessian's block at each owned node, as new arrays."""


class NodalTerms(Protocol):
    """What descent needs to know of nodal terms that may be concave."""

    @property
    def pointwise(self) -> PointwisePart | None:
        """The terms that are not in the objective's potential."""

    def curvature(self, u: Floats) -> Floats:
        """The potential's second derivative for each owned unknown."""

    def potential_with_square(self, weights: Floats) -> Potential:
        """The potential with weights u^2/2 added."""

    def between_poles(self, u: Floats) -> tuple[Floats, Floats]:
        """Bounds that keep each unknown on its side of the potential's poles."""


@dataclass(frozen=True)
class Functional:
    """An objective whose matrix, potential and smooth part may all be non-convex.

    Attributes:
        nodal: Its nodal terms; None if there is only a convex potential.
        smooth_is_convex: Whether the smooth part, if any, is known to be convex.
        coupling: The dual part of the Lagrangian, if any.
    """

    objective: Objective
    nodal: NodalTerms | None
    smooth_is_convex: bool
    coupling: Coupling | None = None

    @property
    def pointwise(self) -> PointwisePart | None:
        """The nodal terms outside the potential."""
        return self.nodal.pointwise if self.nodal else None

    def value(self, point: Point) -> float:
        """The Lagrangian, or NaN where it is not defined.

        Where the equations hold, this is the functional that a solution minimises. Near there, it
        is wrong by the square of their residual.
        """
        value = lagrangian(self.objective, self.coupling, point)
        return value + (self.pointwise.value(point.u) if self.pointwise else 0.0)

    def feasible(self, point: Point) -> Point:
        """The nearest point within the bounds."""
        u = point.u.copy()
        project(self.objective, u)
        return Point(u, point.dual)

    def beside_poles_of(self, u: Floats) -> "Functional":
        """The same, on the part of the feasible set that can be reached from u."""
        feasible = self.objective.feasible
        if self.nodal is None:
            return self
        lower, upper = self.nodal.between_poles(u)
        if not self.objective.graph.nodes.max(
            (lower > feasible.lower).any() or (upper < feasible.upper).any()
        ):
            return self
        lower, upper = np.maximum(lower, feasible.lower), np.minimum(upper, feasible.upper)
        feasible = replace(feasible, lower=np.minimum(lower, upper), upper=upper)
        return replace(self, objective=replace(self.objective, feasible=feasible))


def lagrangian(objective: Objective, coupling: Coupling | None, point: Point) -> float:
    """objective(u) + w' (target - B u - C w / 2) + s' (totals - integrals u)."""
    (u, (w, s)), graph = point, objective.graph
    value = objective_value(objective, u)
    if coupling is not None:
        nodes = graph.nodes
        defect = graph.defect(coupling.matrix, u, coupling.compliance, w / 2, coupling.target)
        integrals = np.tensordot(coupling.integrals[:, : nodes.owned], u[: nodes.owned])
        value += float(s @ (coupling.totals - nodes.sum(integrals))) - nodes.dot(w, defect)
    return value


def nodal_curvature(nodal: NodalTerms, feasible: FeasibleSet, u: Floats) -> Floats:
    """The second derivative of all nodal terms in each unknown."""
    curvature = np.where((feasible.lower < u) & (u < feasible.upper), nodal.curvature(u), 0.0)
    if nodal.pointwise:
        curvature += np.einsum("iaa->ia", nodal.pointwise.expand(u)[1])
    return curvature
