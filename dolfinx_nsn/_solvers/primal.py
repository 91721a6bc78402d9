"""An objective as TNNMG sees it: a quadratic model and nodal terms."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, block
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.model import Objective
from dolfinx_nsn._solvers import kernels
from dolfinx_nsn._solvers.scalar import Nonsmooth

NO_VECTOR = np.zeros((0, 0))
NO_MATRIX = np.zeros((0, 0, 0))


def nonsmooth_terms(objective: Objective) -> Nonsmooth:
    """The bounds and the potential of an objective, for the kernels."""
    feasible, potential = objective.feasible, objective.potential
    total = NO_VECTOR if feasible.total is None else feasible.total
    weights = np.zeros(0) if objective.potential_weights is None else objective.potential_weights
    sums = np.array([(slots.start, slots.stop) for slots in feasible.sums], np.int32).reshape(-1, 2)
    assert total.shape[1:] == (len(sums),), "FeasibleSet.total needs a column for each sum"
    functions = potential.kind, potential.slopes, potential.first, potential.data, potential.kinks
    return Nonsmooth(feasible.lower, feasible.upper, total, *functions, weights, sums)


def project(objective: Objective, u: Floats) -> None:
    """Move u onto the feasible set."""
    nodes = objective.graph.nodes
    if objective.feasible.sums:
        rows, terms = objective.graph.owned_rows, nonsmooth_terms(objective)
        kernels.move(terms, rows, u, 0.0, np.ones_like(u), False, u, block(u.shape[1]))
    else:
        np.minimum(np.maximum(u, objective.feasible.lower, out=u), objective.feasible.upper, out=u)
    nodes.update(u)


def objective_value(objective: Objective, u: Floats) -> float:
    """The objective at a feasible point with current ghosts."""
    graph = objective.graph
    value = graph.nodes.dot(u, graph.multiply(objective.matrix, u) / 2 - objective.load)
    value += graph.nodes.sum(
        objective.potential.total(u[: graph.nodes.owned], objective.potential_weights)
    )
    return value + (objective.smooth.value(u) if objective.smooth else 0.0)


def sum_multiplier(objective: Objective, u: Floats, force: Floats | float) -> Floats:
    """The force that holds each fixed sum, at the minimiser of the objective minus force' u."""
    graph = objective.graph
    residual = objective.load + force - graph.multiply(objective.matrix, u)
    if objective.smooth:
        residual -= objective.smooth.gradient(u)
    result = graph.nodes.zeros(len(objective.feasible.sums))
    kernels.sum_multiplier(
        nonsmooth_terms(objective), u, residual, False, result[: graph.nodes.owned]
    )
    return result


def pulls_off_lower_bounds(objective: Objective, u: Floats, force: Floats) -> Floats:
    """The net force on each owned unknown that could rise from its lower bound; 0 on the others.

    `force` is that of the smooth terms. The potential and the fixed sums add their own.
    """
    terms, owned = nonsmooth_terms(objective), objective.graph.nodes.owned
    multipliers, result = np.zeros((owned, len(terms.sums))), np.zeros_like(u)
    kernels.sum_multiplier(terms, u, force, True, multipliers)
    kernels.pulls(terms, u, force, multipliers, result)
    return result


# A node that is this much stiffer than the others moves by less than the tolerance in any step.
_BLOWN_UP = 1e8


class QuadraticModel:
    """The smooth part of an objective to second order: u' matrix u / 2 - load' u.

    Args:
        graph: The graph.
        jacobi: Whether the nonlinear smoother is Jacobi's.

    Attributes:
        stiffness: The diagonal that the smoother divides by.
    """

    def __init__(self, graph: Graph, jacobi: bool) -> None:
        self._graph, self._jacobi = graph, jacobi
        self.matrix, self.load, self.stiffness = NO_MATRIX, NO_VECTOR, NO_VECTOR
        self._hessian = NO_MATRIX

    @property
    def arrays(self) -> Sparse:
        """The matrix as the kernels take it."""
        return self._graph.sparse(self.matrix)

    @property
    def is_exact(self) -> bool:
        """Whether the smooth part is quadratic."""
        return self._hessian is NO_MATRIX

    def expand_at(self, objective: Objective, u: Floats) -> None:
        """Make the model touch the objective at u, to second order."""
        graph, matrix, self._hessian = self._graph, objective.matrix, NO_MATRIX
        gradient = None
        if objective.smooth is not None:
            gradient, self._hessian = objective.smooth.linearise(u)
            matrix = matrix + self._hessian
        if matrix is not self.matrix:
            # Nodes that move at the same time are damped, so that the energy still falls.
            stiffness = graph.nodes.zeros(u.shape[1])
            first_simultaneous = 0 if self._jacobi else graph.nodes.owned
            diagonal = graph.diagonal[: graph.nodes.owned]
            kernels.smoother_diagonal(graph.sparse(matrix), diagonal, first_simultaneous, stiffness)
            graph.nodes.update(stiffness)
            self.matrix, self.stiffness = matrix, stiffness
        self.shift_to(objective, u, gradient)

    def shift_to(self, objective: Objective, u: Floats, gradient: Floats | None = None) -> None:
        """The same to first order, keeping the matrix. Pass the smooth part's gradient if known."""
        self.load = objective.load
        if objective.smooth is not None:
            self.load = self.load - (objective.smooth.gradient(u) if gradient is None else gradient)
            self._graph.multiply_add(self._hessian, u, self.load, 1.0)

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
