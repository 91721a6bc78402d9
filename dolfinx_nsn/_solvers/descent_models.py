"""A functional that need not be convex, and its local models. All calls are collective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import Coupling, FeasibleSet, Objective
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.primal import objective_value, project

# At a damping of 1 the nodal Hessians are just semidefinite. Beyond this, all of it is stiffened.
CONVEX_DAMPING = 1.5
# The sweeps divide by the diagonal, so concave terms must leave this share of it.
LEAST_DIAGONAL = 0.1
# The share of the diagonal that a concave potential may borrow. Near a root, it asks for more.
_LARGEST_LOAN = 0.5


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


class Model(NamedTuple):
    """A local model, whether it is stiffer than the functional, and whether it is the same."""

    objective: Objective
    is_damped: bool
    is_exact: bool


class Expansion:
    """The models of a functional at u. For a damping d and the change e = v - u they are

        the Taylor polynomial of the smooth terms + the exact potential + e' (d S + d' D) e / 2.

    S is minus the negative part of the Hessian's row sums, node by node, so d >= 1 makes the
    pointwise terms convex. D is a Laplacian as stiff as the Hessian, which is what a non-convex
    gradient term needs. So d' = d for those, and otherwise d' is the excess over `CONVEX_DAMPING`.

    Args:
        functional: The functional.
        u: A feasible point.
        room: A copy of the objective's matrix, whose diagonal blocks may be overwritten. Models
            with no other change share it, so each is valid only until the next is made.
    """

    def __init__(self, functional: Functional, u: Floats, room: Floats | None = None) -> None:
        self.functional, self._u, self._room = functional, u, room
        objective, nodal = functional.objective, functional.nodal
        self._graph = graph = objective.graph
        self._gradient, self._blocks = graph.nodes.zeros(u.shape[1]), None
        if functional.pointwise:
            self._gradient, self._blocks = functional.pointwise.expand(u)
        self._curvature = None
        self._hessian: Floats | None = None
        if nodal is not None and len(objective.potential.slopes):
            self._curvature = nodal.curvature(u)
            graph.nodes.update(self._curvature)

    def moved_to(self, u: Floats, *, is_near: bool = False) -> "Expansion":
        """The expansion at another point, in the same room. A near one may keep the Hessian."""
        moved, smooth = Expansion(self.functional, u, self._room), self.functional.objective.smooth
        if is_near and smooth is not None and smooth.is_polynomial:
            moved._hessian = self._hessian
        return moved

    @cached_property
    def _with_smooth(self) -> tuple[Floats, Floats]:
        """The matrix and the load with the smooth part's Taylor polynomial."""
        objective, smooth = self.functional.objective, self.functional.objective.smooth
        if smooth is None:
            return objective.matrix, objective.load
        if self.functional.smooth_is_convex:
            gradient, hessian = smooth.linearise(self._u)
        else:
            hessian = smooth.hessian(self._u) if self._hessian is None else self._hessian
            gradient, self._hessian = smooth.gradient(self._u), hessian
        load = objective.load - gradient
        self._graph.multiply_add(hessian, self._u, load, 1.0)
        return objective.matrix + hessian, load

    def hessian(self) -> Floats:
        """The Hessian without the potential, as a new matrix."""
        matrix = self._with_smooth[0].copy()
        if self._blocks is not None:
            matrix[self._graph.diagonal] += self._blocks
        return matrix

    @cached_property
    def convexifier(self) -> Floats | None:
        """S, as a block for each node; None if it is zero."""
        graph, owned, width = self._graph, self._graph.nodes.owned, self._u.shape[1]
        matrix, feasible = self._with_smooth[0], self.functional.objective.feasible
        sums = graph.row_sums(matrix)
        sums = (sums + sums.swapaxes(1, 2)) / 2
        if self._blocks is not None:
            sums += self._blocks[:owned]
        stiffness = np.abs(graph.diagonal_of(matrix))[:owned]
        if self._curvature is not None:
            bend = np.maximum(self._curvature[:owned], -_LARGEST_LOAN * stiffness)
            sums += bend[:, :, None] * np.eye(width)
        # Scaled, the eigenvalues do not depend on the fields' units.
        scale = np.sqrt(stiffness + np.abs(np.einsum("iaa->ia", sums)))
        scale *= (feasible.lower < feasible.upper)[:owned]
        outer = scale[:, :, None] * scale[:, None, :]
        sums = np.nan_to_num(sums / np.where(outer > 0, outer, np.inf), posinf=0.0, neginf=0.0)
        margins = 2 * np.einsum("iaa->ia", sums) - np.abs(sums).sum(axis=2)
        rows = np.flatnonzero((margins < -1e-12).any(axis=1))
        values, vectors = np.linalg.eigh(sums[rows])
        if not graph.nodes.max((values < -1e-12).any()):
            return None
        result = graph.nodes.zeros(width, width)
        depths = np.maximum(-values, 0.0)[:, None, :]
        result[rows] = vectors * depths @ vectors.swapaxes(1, 2) * outer[rows]
        return result

    @property
    def is_convex(self) -> bool:
        """Whether the undamped model is convex, as far as its row sums show."""
        return self.functional.smooth_is_convex and self.convexifier is None

    def metric(self, gap: float) -> Floats:
        """D, with the share `gap` of its diagonal added to make it definite."""
        graph, matrix = self._graph, self._with_smooth[0]
        sizes = np.abs(np.einsum("kaa->ka", matrix))
        result = graph.zeros(*matrix.shape[1:])
        slots = np.arange(matrix.shape[1])
        result[:, slots, slots] = -sizes
        result[graph.diagonal] = 0.0
        diagonal = -graph.multiply(result, np.ones_like(self._u))
        own = sizes[graph.diagonal]
        if self._blocks is not None:
            own = own + np.abs(np.einsum("iaa->ia", self._blocks))
        graph.add_to_diagonal(result, np.maximum(diagonal, own) + gap * own)
        return result

    def model(self, damping: float, gap: float, *, exact_smooth: bool = False) -> Model:
        """The model for a damping. With `exact_smooth`, it holds the smooth part itself."""
        functional, graph, u = self.functional, self._graph, self._u
        objective = functional.objective
        matrix, load = (objective.matrix, objective.load) if exact_smooth else self._with_smooth
        load = load - self._gradient
        if (stiffening := damping - CONVEX_DAMPING * functional.smooth_is_convex) > 0:
            metric = self.metric(gap)
            metric *= stiffening
            graph.multiply_add(metric, u, load, 1.0)
            matrix = matrix + metric
        own = matrix.take(graph.diagonal, axis=0)
        stiffness = np.einsum("iaa->ia", own)
        added = np.zeros_like(own) if self._blocks is None else self._blocks.copy()
        if damping and self.convexifier is not None:
            added += min(damping, CONVEX_DAMPING) * self.convexifier
        diagonal = np.einsum("iaa->ia", added)
        floor, is_floored = LEAST_DIAGONAL * np.abs(stiffness) - stiffness, False
        if not exact_smooth:
            is_floored = bool(graph.nodes.max((diagonal < floor)[: graph.nodes.owned].any()))
            np.maximum(diagonal, floor, out=diagonal)
        load += diagonal * u if u.shape[1] == 1 else np.einsum("iab,ib->ia", added, u)
        potential = objective.potential
        if self._curvature is not None and functional.nodal is not None:
            # Moving a square from the matrix to the potential leaves their sum as it is.
            loan = np.clip(-self._curvature, 0.0, _LARGEST_LOAN * np.abs(stiffness + diagonal))
            potential = functional.nodal.potential_with_square(loan)
            diagonal -= loan
        shares_room = matrix is objective.matrix and self._room is not None
        # The solvers tell a new matrix by its identity, which a view changes.
        matrix = self._room.view() if self._room is not None and shares_room else matrix.copy()
        matrix[graph.diagonal] = own + added
        smooth = objective.smooth if exact_smooth else None
        model = replace(objective, matrix=matrix, load=load, potential=potential, smooth=smooth)
        is_damped = bool(damping) or is_floored
        is_taylor = functional.pointwise is not None or smooth is not objective.smooth
        return Model(model, is_damped, not (is_damped or is_taylor))
