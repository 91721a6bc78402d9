"""The smooth part of an objective, to second order."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import Bending, Objective
from dolfinx_nsn._solvers.primal import kernels
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX, NO_VECTOR
from dolfinx_nsn._solvers.primal.scalar import Nonsmooth

# A node that is this much stiffer than the others moves by less than the tolerance in any step.
_BLOWN_UP = 1e8


class QuadraticModel:
    """The smooth part of an objective to second order: u' matrix u / 2 - load' u.

    Args:
        graph: The graph.
        jacobi: Whether the nonlinear smoother is Jacobi's.

    Attributes:
        stiffness: The diagonal that the smoother divides by.
        is_exact: Whether the smooth part is quadratic.
    """

    def __init__(self, graph: Graph, jacobi: bool) -> None:
        self._graph, self._jacobi = graph, jacobi
        self.matrix, self.load, self.stiffness = NO_MATRIX, NO_VECTOR, NO_VECTOR
        self.is_exact, self._stiffness = True, Cache[Floats]()

    @property
    def arrays(self) -> Sparse:
        """The matrix as the kernels take it."""
        return self._graph.sparse(self.matrix)

    def expand_at(self, objective: Objective, u: Floats) -> None:
        """Make the model touch the objective at u, to second order."""
        graph, matrix, self.load = self._graph, objective.matrix, objective.load
        self.is_exact = objective.smooth is None
        if objective.smooth is not None:
            gradient, hessian = objective.smooth.linearise(u)
            matrix, self.load = matrix + hessian, self.load - gradient
            graph.multiply_add(hessian, u, self.load, 1.0)
        self.matrix, self.stiffness = (
            matrix,
            self._stiffness.get(lambda: self._diagonal(matrix, objective.bending), matrix),
        )

    def _diagonal(self, matrix: Floats, bending: Bending | None) -> Floats:
        """Nodes that move at the same time are damped, so that the energy still falls."""
        graph, nodes = self._graph, self._graph.nodes
        result, first_simultaneous = (
            nodes.zeros(matrix.shape[1]),
            0 if self._jacobi else nodes.owned,
        )
        diagonal = graph.diagonal[: nodes.owned]
        kernels.smoother_diagonal(graph.sparse(matrix), diagonal, first_simultaneous, result)
        nodes.update(result)
        return bending.added_to(result) if bending else result

    def has_blown_up(self) -> bool:
        """Whether some node is vastly stiffer than the geometric mean of its component."""
        nodes = self._graph.nodes
        stiffness = self.stiffness[: nodes.owned]
        logarithms = np.log(np.where(stiffness > 0, stiffness, 1.0)).sum(axis=0)
        total, count = nodes.sum(np.array([logarithms, (stiffness > 0).sum(axis=0)]))
        typical = np.exp(total / np.maximum(count, 1))
        return bool(nodes.max((stiffness > _BLOWN_UP * typical).any()))

    def is_soft_on_constants(self, fraction: float) -> bool:
        """Whether some component's constants cost less than this fraction of the diagonal."""
        graph = self._graph
        totals = np.einsum("kaa->a", self.matrix[: graph.owned_entries])
        excess = totals - fraction * self.stiffness[: graph.nodes.owned].sum(axis=0)
        return bool((graph.nodes.sum(excess) < 0).any())


class NodalProblem(NamedTuple):
    """Minimise u' model.matrix u / 2 - load' u plus the nodal terms: what the kernels work on."""

    model: QuadraticModel
    terms: Nonsmooth
    load: Floats
