"""The sequence of graphs and prolongations, built once for a mesh."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask, block
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid import cycle_kernels, set_up_kernels
from dolfinx_nsn._multigrid.aggregation import aggregate
from dolfinx_nsn._multigrid.entries import entry_shape
from dolfinx_nsn._multigrid.positions import Positions
from dolfinx_nsn._multigrid.set_up_kernels import Product
from dolfinx_nsn._multigrid.system import LevelSystem

# A level with at most this many nodes is gathered and solved directly.
COARSEST_NODES = 60
# An aggregate has about 3 nodes along a line, and 6 or more in a plane.
_LINE_NODES = 4

# One row for each owned fine node, global coarse columns; and the number of owned coarse nodes.
type Prolongation = tuple[sp.csr_array, int]


class Transfer:
    """The prolongation from a coarser level, whose graph it creates.

    Args:
        fine: The finer level's graph.
        prolongation: The matrix and the number of coarse nodes that this rank owns.
        ghost_rows: Whether this rank adds to the coarse matrix through its ghost rows too.

    Attributes:
        added: How many more primal unknowns a coarse node has than a fine one.
    """

    added = 0

    def __init__(self, fine: Graph, prolongation: Prolongation, ghost_rows: bool = False) -> None:
        matrix, coarse_owned = prolongation
        nodes = fine.nodes
        if nodes.comm.size > 1:
            received = nodes.comm.alltoall([matrix[rows] for rows in nodes.shared])
            matrix = sp.vstack([matrix, *received], format="csr")
        needed = Distribution(nodes.comm, coarse_owned, matrix.indices)
        numbers, columns = needed.global_numbers(), needed.local(matrix.indices)
        reach = sp.csr_array(
            (np.ones(matrix.nnz, bool), columns, matrix.indptr.astype(np.int32)),
            (nodes.size, len(numbers)),
        )
        rows = nodes.size if ghost_rows else nodes.owned
        pattern = reach[:rows].T.tocsr() @ (fine.pattern(rows) @ reach)
        self.fine = fine
        self.coarse = Graph(nodes.comm, coarse_owned, pattern, numbers)
        self.arrays = (reach.indptr, self.coarse.nodes.local(numbers)[columns], matrix.data)
        self._weights = matrix.data

    def matrix(self) -> sp.csr_array:
        """The prolongation between local nodes, ghosts included."""
        return sp.csr_array(self.arrays[::-1], (self.fine.nodes.size, self.coarse.nodes.size))

    def leave_out(self, nodes: Mask) -> None:
        """Zero the rows of P at these local nodes, and restore all others."""
        starts, parents, _ = self.arrays
        weights = self._weights
        if nodes.any():
            weights = np.where(nodes.repeat(np.diff(starts)), 0.0, weights)
        self.arrays = starts, parents, weights

    def coarsened(self, positions: Positions) -> Positions:
        """The positions of the coarse nodes, from those of the fine ones."""
        return positions.coarsened(self.matrix()[: self.fine.nodes.owned], self.coarse.nodes)

    def galerkin(self, matrix: Floats) -> Floats:
        """P' matrix P, as a new matrix."""
        result = self.coarse.zeros(*matrix.shape[1:])
        product = Product(self.coarse.sparse(result), np.zeros(self.coarse.nodes.size, bool))
        self._sum_rows(self.fine.sparse(matrix), self.fine.owned_rows, product)
        self.coarse.accumulate(result)
        return result

    def galerkin_of_system(self, fine: LevelSystem, result: Product) -> None:
        """This rank's part of P' coupling P. Owned rows that it does not reach stay stale."""
        self._begin_product(result)
        self._sum_rows(fine.packed, fine.packed_rows, result)

    def restrict(self, rows: Indices, fine: Floats, coarse: Floats) -> None:
        """coarse += P' fine, over the given rows of P."""
        cycle_kernels.restrict(self.arrays, rows, fine, coarse, block(fine.shape[1]))

    def prolong(self, rows: Indices, coarse: Floats, fine: Floats, replace: bool) -> None:
        """fine += P coarse on the given rows, or fine = P coarse with `replace`."""
        cycle_kernels.prolong(self.arrays, rows, coarse, fine, replace, block(fine.shape[1]))

    def _begin_product(self, result: Product) -> None:
        result.reached[:] = False
        result.matrix[2][self.coarse.owned_entries :] = 0.0

    def _sum_rows(self, packed: Sparse, rows: Indices, result: Product) -> None:
        shape = packed[2].shape[1:]
        work = self.coarse.nodes.zeros(*shape)
        set_up_kernels.galerkin(packed, rows, self.arrays, result, work, entry_shape(*shape))


@dataclass
class SharedVerdict:
    """What the solvers on a mesh and on its coarser levels have found out about these levels.

    Attributes:
        far_too_slow: Whether levels that follow the operator did far better for one of them.
    """

    far_too_slow: bool = False


@dataclass
class Levels:
    """A graph and the transfers to ever coarser ones.

    Attributes:
        graph: The finest graph.
        spectral_gap: About a tenth of the Laplacian's lowest eigenvalue over its diagonal.
        positions: Finds where the finest nodes lie. Collective.
        transfers: Finest first.
        first_eliminated: The finest level's owned nodes from this one on couple to no other such
            node, and the first transfer eliminates them exactly. None for an ordinary transfer.
        nested: How many of the transfers come from nested meshes.
        fitted: Whether they were fitted to one solver's operator, and are its own to change.
        verdict: Shared with all levels that are derived from these.
    """

    graph: Graph
    spectral_gap: float
    positions: Callable[[], Positions]
    transfers: list[Transfer]
    first_eliminated: int | None = None
    nested: int = 0
    fitted: bool = False
    verdict: SharedVerdict = field(default_factory=SharedVerdict)

    @property
    def graphs(self) -> list[Graph]:
        """All graphs, finest first."""
        return [self.graph, *(transfer.coarse for transfer in self.transfers)]

    @property
    def coarsest(self) -> Distribution:
        """The nodes of the last level."""
        return self.graphs[-1].nodes

    @property
    def follows_lines(self) -> bool:
        """Whether the first aggregates are so small that they must lie along lines of nodes."""
        if self.nested or self.first_eliminated is not None or not self.transfers:
            return False
        return self.graph.nodes.total < _LINE_NODES * self.transfers[0].coarse.nodes.total

    def extend(self, prolongations: Iterable[Prolongation]) -> None:
        """Add coarser levels, until one is small enough to solve directly."""
        for prolongation in prolongations:
            if self.coarsest.total <= COARSEST_NODES:
                return
            self.transfers.append(Transfer(self.graphs[-1], prolongation))

    def extend_by_aggregation(self, operator: Floats) -> None:
        """Add coarser levels that follow a scalar matrix on the last one, as far as needed."""
        while self.coarsest.total > COARSEST_NODES:
            weights, owned = aggregate(self.graphs[-1], [operator])
            if weights.shape[1] == self.coarsest.total:  # Each rank has one node left.
                return
            self.extend([(weights, owned)])
            operator = self.transfers[-1].galerkin(operator)

    def eliminate_from(self, first: int) -> None:
        """Add the level that keeps each rank's nodes before `first`."""
        nodes = self.graph.nodes
        kept = Distribution(nodes.comm, first, np.zeros(0, np.int64))
        rows = np.arange(first)
        injection = sp.csr_array(
            (np.ones(first), (rows, rows + kept.first)), (nodes.owned, kept.total)
        )
        self.transfers.append(Transfer(self.graph, (injection, first), ghost_rows=True))
        self.first_eliminated = first

    def without_finest(self) -> "Levels":
        """The levels of the next coarser problem."""
        first, *rest = self.transfers

        @cache
        def positions() -> Positions:
            return first.coarsened(self.positions())

        coarse = Levels(first.coarse, 4 * self.spectral_gap, positions, rest, verdict=self.verdict)
        coarse.nested = max(self.nested - 1, 0)
        return coarse

    def __repr__(self) -> str:
        return " > ".join(f"{graph.nodes.total:,}" for graph in self.graphs) + " nodes"
