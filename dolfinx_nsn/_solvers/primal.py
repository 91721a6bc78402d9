"""An objective as TNNMG sees it: a quadratic model, nodal terms, and a truncation."""

import numpy as np

from dolfinx_nsn._algebra.graph import Graph, Sparse
from dolfinx_nsn._algebra.jit import Floats, Indices, block
from dolfinx_nsn._algebra.model import Objective
from dolfinx_nsn._multigrid.system import LevelSystem
from dolfinx_nsn._solvers import kernels
from dolfinx_nsn._solvers.scalar import Nonsmooth

NO_VECTOR = np.zeros((0, 0))
NO_MATRIX = np.zeros((0, 0, 0))


def nonsmooth_terms(objective: Objective) -> Nonsmooth:
    """The bounds and the potential of an objective, for the kernels."""
    feasible, potential = objective.feasible, objective.potential
    total = np.zeros(0) if feasible.total is None else feasible.total
    weights = np.zeros(0) if objective.potential_weights is None else objective.potential_weights
    return Nonsmooth(
        feasible.lower, feasible.upper, total, potential.kind, potential.slopes, potential.first,
        potential.data, potential.kinks, weights,
    )  # fmt: skip


def project(objective: Objective, u: Floats) -> None:
    """Move u onto the feasible set."""
    nodes = objective.graph.nodes
    rows = np.arange(nodes.owned, dtype=np.int32)
    terms = nonsmooth_terms(objective)
    kernels.move(terms, rows, u, 0.0, np.ones_like(u), False, u, block(u.shape[1]))
    nodes.update(u)


def objective_value(objective: Objective, u: Floats) -> float:
    """The objective at a feasible point with current ghosts."""
    graph = objective.graph
    value = graph.nodes.dot(u, graph.multiply(objective.matrix, u) / 2 - objective.load)
    if len(objective.potential.values):
        terms = nonsmooth_terms(objective)._replace(functions=objective.potential.values)
        value += graph.nodes.sum(kernels.potential_value(terms, graph.nodes.owned, u))
    return value + (objective.smooth.value(u) if objective.smooth else 0.0)


def sum_multiplier(objective: Objective, u: Floats, force: Floats | float) -> Floats:
    """The force that holds each node's sum, at the minimiser of the objective minus force' u."""
    graph = objective.graph
    residual = objective.load + force - graph.multiply(objective.matrix, u)
    if objective.smooth:
        residual -= objective.smooth.gradient(u)
    result = graph.nodes.zeros(1)
    kernels.sum_multiplier(nonsmooth_terms(objective), u, residual, result[: graph.nodes.owned])
    return result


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

    @property
    def arrays(self) -> Sparse:
        """The matrix as the kernels take it."""
        return self._graph.starts, self._graph.columns, self.matrix

    def expand_at(self, objective: Objective, u: Floats) -> None:
        """Make the model touch the objective at u, to second order."""
        graph, matrix = self._graph, objective.matrix
        if objective.smooth is not None:
            matrix = matrix.copy()
            objective.smooth.add_hessian(u, matrix)
        if matrix is not self.matrix:
            # Nodes that move at the same time are damped, so that the energy still falls.
            stiffness = graph.nodes.zeros(u.shape[1])
            first_simultaneous = 0 if self._jacobi else graph.nodes.owned
            kernels.smoother_diagonal(
                (graph.starts, graph.columns, matrix), graph.diagonal[: graph.nodes.owned],
                first_simultaneous, stiffness,
            )  # fmt: skip
            graph.nodes.update(stiffness)
            self.matrix, self.stiffness = matrix, stiffness
        self.shift_to(objective, u)

    def shift_to(self, objective: Objective, u: Floats, gradient: Floats | None = None) -> None:
        """The same to first order, keeping the matrix. Pass the smooth part's gradient if known."""
        self.load = objective.load
        if objective.smooth is not None:
            self.load = self.load - (objective.smooth.gradient(u) if gradient is None else gradient)
            self._graph.multiply_add(self.matrix, u, self.load, 1.0)
            self._graph.multiply_add(objective.matrix, u, self.load, -1.0)

    def is_soft_on_constants(self, slack: float) -> bool:
        """Whether some component's constants cost less than this fraction of the diagonal."""
        graph = self._graph
        totals = np.einsum("kaa->a", self.matrix[: graph.owned_entries])
        excess = totals - slack * self.stiffness[: graph.nodes.owned].sum(axis=0)
        return bool((graph.nodes.sum(excess) < 0).any())


class Truncation:
    """The inactive nodes of an iterate, and the Newton matrix restricted to them.

    Args:
        graph: The graph.
        width: The number of unknowns of a node.
        reduced: How many of them are independent: one fewer if their sum is fixed.

    Attributes:
        rows: The owned inactive nodes.
    """

    def __init__(self, graph: Graph, width: int, reduced: int) -> None:
        self._graph, self._nodes, self.reduced = graph, graph.nodes, reduced
        self._blocks = block(width), block(reduced)
        self._inactive = np.zeros(graph.nodes.size, bool)
        self._basis = graph.nodes.zeros(width, reduced)
        self._curvature = graph.nodes.zeros(width)
        self.rows: Indices = np.zeros(0, np.int32)

    def update(
        self, model: QuadraticModel, terms: Nonsmooth, load: Floats, u: Floats,
        candidates: Indices, residual: Floats,
    ) -> None:  # fmt: skip
        """Truncate at u, and add the truncated residual to the leading slots of `residual`."""
        self._inactive.fill(False)
        self.has_potential = len(terms.functions) > 0
        kernels.linearise(
            model.arrays, model.stiffness, load, terms, u, candidates, self._inactive,
            self._basis, self._curvature, residual, *self._blocks,
        )  # fmt: skip
        self.rows = candidates[self._inactive[candidates]]
        self._nodes.update(self._inactive)
        self._nodes.update(self._basis)

    def fill(
        self, system: LevelSystem, model: QuadraticModel, shift: Floats,
        coupling: tuple[Floats, Floats] = (NO_MATRIX, NO_MATRIX),
    ) -> None:  # fmt: skip
        """Write the truncated matrix, with `shift` added to its primal diagonal."""
        graph, rows = self._graph, self.rows
        system.coupled[:] = self._inactive
        if system.dual:
            kernels.mark_neighbours(graph.starts, graph.columns, rows, system.coupled)
            self._nodes.accumulate(system.coupled, np.logical_or)
        system.pack()
        kernels.truncate(
            model.arrays, coupling, self._curvature, shift, system.packed_rows, self._inactive,
            self._basis, system.packed[2], *self._blocks, block(system.dual),
        )  # fmt: skip

    def fingerprint(self) -> Floats:
        """A number for each owned node that follows its basis, and is zero if it is active."""
        owned = self._nodes.owned
        return np.einsum("iaa->i", self._basis[:owned, : self.reduced]) * self._inactive[:owned]

    def redundant(self) -> tuple[Indices, Indices]:
        """The nodes whose basis vectors sum to zero, and one vector of each that can be spared.

        With a fixed sum, those are the inactive nodes whose last component is active.
        """
        rows = self.rows if self.reduced < self._basis.shape[1] else self.rows[:0]
        rows = rows[~self._basis[rows, -1].any(axis=1)]
        return rows, np.abs(self._basis[rows]).sum(axis=1).argmax(axis=1)

    def expand(self, x: Floats) -> Floats:
        """The primal vector that the leading slots of x stand for. Its ghosts are zero."""
        result = np.zeros_like(self._curvature)
        kernels.expand(self._basis, self.rows, x, result, *self._blocks)
        return result

    def reduce(self, vector: Floats, width: int) -> Floats:
        """The transpose of `expand`, into a vector with `width` slots."""
        rows, result = self.rows, self._nodes.zeros(width)
        reduced = np.einsum("iab,ia->ib", self._basis[rows], vector[rows])
        result[rows, : reduced.shape[1]] = reduced
        return result
