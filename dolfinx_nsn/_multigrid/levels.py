"""The sequence of graphs and prolongations, built once for a mesh."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import Floats, Indices, Mask
from dolfinx_nsn._multigrid import set_up_kernels
from dolfinx_nsn._multigrid.aggregation import aggregate
from dolfinx_nsn._multigrid.entries import entry_shape
from dolfinx_nsn._multigrid.set_up_kernels import Product

# A level with at most this many nodes is gathered and solved directly.
COARSEST_NODES = 60

# One row for each owned fine node, global coarse columns; and the number of owned coarse nodes.
type Prolongation = tuple[sp.csr_array, int]


class Transfer:
    """The prolongation from a coarser level, whose graph it creates.

    Args:
        fine: The finer level's graph.
        prolongation: The matrix and the number of coarse nodes that this rank owns.
        ghost_rows: Whether this rank adds to the coarse matrix through its ghost rows too.
    """

    def __init__(self, fine: Graph, prolongation: Prolongation, ghost_rows: bool = False) -> None:
        matrix, coarse_owned = prolongation
        nodes = fine.nodes
        received = nodes.comm.alltoall([matrix[rows] for rows in nodes.shared])
        matrix = sp.vstack([matrix, *received], format="csr")
        numbers, columns = np.unique(matrix.indices, return_inverse=True)
        numbers = numbers.astype(np.int64)
        reach = sp.csr_array(
            (np.ones(matrix.nnz, bool), columns.astype(np.int32), matrix.indptr.astype(np.int32)),
            (nodes.size, len(numbers)),
        )
        rows = nodes.size if ghost_rows else nodes.owned
        pattern = reach[:rows].T.tocsr() @ (fine.pattern(rows) @ reach)
        self.fine = fine
        self.coarse = Graph(nodes.comm, coarse_owned, pattern, numbers)
        self.arrays = (reach.indptr, self.coarse.nodes.local(numbers)[columns], matrix.data)

    def matrix(self) -> sp.csr_array:
        """The prolongation between local nodes, ghosts included."""
        return sp.csr_array(self.arrays[::-1], (self.fine.nodes.size, self.coarse.nodes.size))

    def galerkin(self, matrix: Floats) -> Floats:
        """P' matrix P, as a new matrix."""
        result = self.coarse.zeros(*matrix.shape[1:])
        reached = np.zeros(self.coarse.nodes.size, bool)
        self.galerkin_of_rows(self.fine.sparse(matrix), self.fine.owned_rows, result, reached)
        self.coarse.accumulate(result)
        return result

    def galerkin_of_rows(
        self, packed: Sparse, rows: Indices, result: Floats, reached: Mask
    ) -> None:
        """This rank's part of P' matrix P, for a matrix whose nonzero `rows` are packed.

        Sets `reached` for the rows of the result; the other owned rows keep stale values.
        """
        coarse, shape = self.coarse, result.shape[1:]
        reached[:] = False
        result[coarse.owned_entries :] = 0.0
        product, work = Product(coarse.sparse(result), reached), coarse.nodes.zeros(*shape)
        set_up_kernels.galerkin(packed, rows, self.arrays, product, work, entry_shape(*shape))


@dataclass
class Levels:
    """A graph and the transfers to ever coarser ones.

    Attributes:
        graph: The finest graph.
        gap: A tenth of the Laplacian's lowest nonzero eigenvalue over its diagonal, roughly.
        transfers: Finest first.
        first_eliminated: The finest level's owned nodes from this one on couple to no other such
            node, and the first transfer eliminates them exactly. None for an ordinary transfer.
        nested: How many of the transfers come from nested meshes.
    """

    graph: Graph
    gap: float
    transfers: list[Transfer]
    first_eliminated: int | None = None
    nested: int = 0

    @property
    def graphs(self) -> list[Graph]:
        """All graphs, finest first."""
        return [self.graph, *(transfer.coarse for transfer in self.transfers)]

    @property
    def coarsest(self) -> Distribution:
        """The nodes of the last level."""
        return self.graphs[-1].nodes

    def extend(self, prolongations: Iterable[Prolongation]) -> None:
        """Add coarser levels, until one is small enough to solve directly."""
        for prolongation in prolongations:
            if self.coarsest.total <= COARSEST_NODES:
                return
            self.transfers.append(Transfer(self.graphs[-1], prolongation))

    def extend_by_aggregation(self, operator: Floats) -> None:
        """Add coarser levels that follow a scalar matrix on the last one, as far as needed."""
        while self.coarsest.total > COARSEST_NODES:
            weights, roots = aggregate(self.graphs[-1], [operator])
            if weights.shape[1] == self.coarsest.total:  # Each rank has one node left.
                return
            self.extend([(weights, len(roots))])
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
        coarse = self.transfers[0].coarse
        return Levels(coarse, 4 * self.gap, self.transfers[1:], nested=max(self.nested - 1, 0))

    def __repr__(self) -> str:
        return " > ".join(f"{graph.nodes.total:,}" for graph in self.graphs) + " nodes"
