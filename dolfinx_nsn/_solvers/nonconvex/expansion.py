"""The local models of a functional. All calls are collective."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.problems import Bending, Objective
from dolfinx_nsn._multigrid.kronecker_kernels import LEAST_DIAGONAL
from dolfinx_nsn._solvers.nonconvex.functional import Functional

# At a damping of 1 the nodal Hessians are just semidefinite. Beyond this, all of it is stiffened.
CONVEX_DAMPING = 1.5
# The share of the diagonal that may move into a concave potential. Near a root, it asks for more.
_LARGEST_SQUARE = 0.5


def limit_concavity(nodal: Floats, own: Floats, bending: Bending | None = None) -> Mask:
    """Raise nodal blocks in place, until they leave the sweeps a share of a matrix's own diagonal.

    Returns which unknowns needed that.
    """
    stiffness, diagonal = (np.einsum("iaa->ia", blocks) for blocks in (own, nodal))
    if bending:
        stiffness = bending.added_to(stiffness + diagonal) - diagonal
    floor = LEAST_DIAGONAL * np.abs(stiffness) - stiffness
    is_low = diagonal < floor
    np.maximum(diagonal, floor, out=diagonal)
    return is_low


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
        buffer: A copy of the objective's matrix, whose diagonal blocks may be overwritten. Models
            with no other change share it, so each is valid only until the next is made.
    """

    def __init__(self, functional: Functional, u: Floats, buffer: Floats | None = None) -> None:
        self.functional, self._u, self._buffer = functional, u, buffer
        objective, nodal = functional.objective, functional.nodal
        self._graph = graph = objective.graph
        self._gradient, self._blocks = graph.nodes.zeros(u.shape[1]), None
        if functional.pointwise:
            self._gradient, self._blocks = functional.pointwise.expand(u)
        self._curvature = None
        if nodal is not None and len(objective.potential.slopes):
            self._curvature = nodal.curvature(u)
            graph.nodes.update(self._curvature)

    def moved_to(self, u: Floats) -> "Expansion":
        """The expansion at another point, with the same buffer."""
        moved, objective = Expansion(self.functional, u, self._buffer), self.functional.objective
        is_quadratic = self._blocks is None and self._curvature is None and objective.smooth is None
        if is_quadratic and "convexifier" in vars(self):
            moved.convexifier = self.convexifier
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
            gradient, hessian = smooth.gradient(self._u), smooth.hessian(self._u)
        load = objective.load - gradient
        self._graph.multiply_add(hessian, self._u, load, 1.0)
        return objective.matrix + hessian, load

    def force(self) -> Floats:
        """Minus the gradient without the potential, as a new vector."""
        matrix, load = self._with_smooth
        return load - self._gradient - self._graph.multiply(matrix, self._u)

    def hessian(self) -> Floats:
        """The true Hessian without the potential, as a new matrix."""
        matrix, smooth = self.functional.objective.matrix, self.functional.objective.smooth
        matrix = matrix + (smooth.hessian(self._u) if smooth else 0.0)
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
            bend = np.maximum(self._curvature[:owned], -_LARGEST_SQUARE * stiffness)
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

    def metric(self, spectral_gap: float) -> Floats:
        """D, with the share `spectral_gap` of its diagonal added to make it definite."""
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
        graph.add_to_diagonal(result, np.maximum(diagonal, own) + spectral_gap * own)
        return result

    def model(self, damping: float, spectral_gap: float, *, exact_smooth: bool = False) -> Model:
        """The model for a damping. With `exact_smooth`, it holds the smooth part itself."""
        functional, graph, u = self.functional, self._graph, self._u
        objective = functional.objective
        matrix, load = (objective.matrix, objective.load) if exact_smooth else self._with_smooth
        load = load - self._gradient
        if (stiffening := damping - CONVEX_DAMPING * functional.smooth_is_convex) > 0:
            metric = self.metric(spectral_gap)
            metric *= stiffening
            graph.multiply_add(metric, u, load, 1.0)
            matrix = matrix + metric
        own = matrix.take(graph.diagonal, axis=0)
        stiffness = np.einsum("iaa->ia", own)
        added = np.zeros_like(own) if self._blocks is None else self._blocks.copy()
        if damping and self.convexifier is not None:
            added += min(damping, CONVEX_DAMPING) * self.convexifier
        diagonal = np.einsum("iaa->ia", added)
        if objective.bending:
            diagonal += objective.bending.anchors(stiffness + diagonal)
        is_floored = not exact_smooth and bool(
            graph.nodes.max(
                limit_concavity(added, own, objective.bending)[: graph.nodes.owned].any()
            )
        )
        load += diagonal * u if u.shape[1] == 1 else np.einsum("iab,ib->ia", added, u)
        potential = objective.potential
        if self._curvature is not None and functional.nodal is not None:
            # Moving a square from the matrix to the potential leaves their sum as it is.
            square = np.clip(-self._curvature, 0.0, _LARGEST_SQUARE * np.abs(stiffness + diagonal))
            potential = functional.nodal.potential_with_square(square)
            diagonal -= square
        shares_buffer = matrix is objective.matrix and self._buffer is not None
        # The solvers tell a new matrix by its identity, which a view changes.
        matrix = (
            self._buffer.view() if self._buffer is not None and shares_buffer else matrix.copy()
        )
        matrix[graph.diagonal] = own + added
        smooth = objective.smooth if exact_smooth else None
        model = replace(objective, matrix=matrix, load=load, potential=potential, smooth=smooth)
        is_damped = bool(damping) or is_floored
        is_taylor = functional.pointwise is not None or smooth is not objective.smooth
        is_taylor |= objective.bending is not None
        return Model(model, is_damped, not (is_damped or is_taylor))
