"""The multigrid levels of a bisected mesh, from the two parents of each vertex."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._multigrid.levels import Prolongation
from dolfinx_nsn._spaces.exchange import compose, fetch
from dolfinx_nsn._spaces.vertices import merge_twins

# A level with more than this share of the next finer one's nodes is not worth a visit.
_LARGEST_SHARE = 0.45


class Hierarchy:
    """The `Nesting` of a bisected mesh, to which it does not refer.

    Args:
        comm: The communicator.
        parents: For each owned P1 degree of freedom, the global ones at the ends of the edge that
            it halves; -1 for a vertex of the coarse mesh.
        points: Their coordinates.
        dimension: The topological dimension.
    """

    def __init__(
        self, comm: MPI.Comm, parents: GlobalIndices, points: Floats, dimension: int
    ) -> None:
        self._comm, self._parents = comm, parents
        self._points, self._dimension = points, dimension

    def steps(self, periodic: tuple[int, ...] = ()) -> Iterator[Prolongation]:
        """Finest first, the prolongations that add the vertices with no children. Collective.

        The vertices that are left keep their order, and are in the end those of the coarse mesh.
        """
        comm, parents = self._comm, self._parents
        if periodic:
            kept, numbers = merge_twins(comm, self._points, periodic, self._dimension)
            parents = parents[kept]
            parents = np.where(parents < 0, -1, fetch(comm, numbers, np.maximum(parents, 0)))
        while comm.allreduce(bool((parents >= 0).any()), MPI.LOR):
            is_child = parents[:, 0] >= 0
            nodes = Distribution(comm, len(parents), parents[is_child].ravel())
            ends = np.repeat(np.arange(nodes.owned), 2).reshape(-1, 2)
            ends[is_child] = nodes.local(parents[is_child])
            stays = np.zeros(nodes.size, bool)
            stays[ends] = True
            nodes.accumulate(stays, np.logical_or)
            kept = np.flatnonzero(stays[: nodes.owned])
            coarse = Distribution(comm, len(kept), np.zeros(0, np.int64))
            numbers = np.zeros(nodes.size, np.int64)
            numbers[kept] = coarse.global_numbers()
            nodes.update(numbers)
            columns = numbers[ends]
            parents = np.where(is_child[kept, None], columns[kept], -1)
            columns[kept] = numbers[kept, None]
            index = np.int32 if 2 * nodes.total < 2**31 else np.int64
            starts = np.arange(0, columns.size + 1, 2, dtype=index)
            matrix = sp.csr_array(
                (np.full(columns.size, 0.5), columns.ravel().astype(index), starts),
                (nodes.owned, coarse.total),
            )
            matrix.sum_duplicates()
            yield matrix, len(kept)

    def prolongations(self, periodic: tuple[int, ...]) -> Iterator[Prolongation]:
        """Products of `steps`: small ones are merged, so that a cycle takes linear time."""
        merged = None
        for matrix, owned in self.steps(periodic):
            merged = matrix if merged is None else compose(self._comm, merged, matrix)
            if merged.shape[1] <= _LARGEST_SHARE * self._comm.allreduce(merged.shape[0]):
                yield merged, owned
                merged = None
        if merged is not None:
            yield merged, owned
