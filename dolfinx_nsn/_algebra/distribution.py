"""Who owns which node, and the messages that follow from it."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices

_TAG = 7301


class Halo:
    """The exchange between owned rows of an array and their copies on other ranks.

    Args:
        comm: The communicator.
        copies: For each rank, where the local copies of its rows start; then where they end.
        shared: For each rank, the owned rows that it copies, in the order of its copies.
    """

    def __init__(self, comm: MPI.Comm, copies: GlobalIndices, shared: Sequence[Indices]) -> None:
        self._comm = comm
        self._copies = [
            (int(rank), slice(copies[rank], copies[rank + 1]))
            for rank in np.flatnonzero(np.diff(copies))
        ]
        self._shared = [(rank, rows) for rank, rows in enumerate(shared) if len(rows)]

    def update(self, array: NDArray[Any]) -> None:
        """Overwrite the copies with their owners' values."""
        if not (self._copies or self._shared):
            return
        requests = [self._comm.Irecv(array[rows], rank, _TAG) for rank, rows in self._copies]
        outgoing = [(rank, array.take(rows, axis=0)) for rank, rows in self._shared]
        requests += [self._comm.Isend(values, rank, _TAG) for rank, values in outgoing]
        MPI.Request.Waitall(requests)

    def accumulate(self, array: NDArray[Any], operation: np.ufunc = np.add) -> None:
        """Combine the copies into their owners' values. The copies are left stale."""
        if not (self._copies or self._shared):
            return
        incoming = [
            (rank, rows, np.empty((len(rows), *array.shape[1:]), array.dtype))
            for rank, rows in self._shared
        ]
        requests = [self._comm.Irecv(values, rank, _TAG) for rank, _, values in incoming]
        requests += [self._comm.Isend(array[rows], rank, _TAG) for rank, rows in self._copies]
        MPI.Request.Waitall(requests)
        for _, rows, values in incoming:
            array[rows] = operation(array.take(rows, axis=0), values)


class Distribution:
    """Nodes numbered rank by rank. Locally the owned ones come first, then the ghosts.

    A vector is an array of shape `(size, width)`.

    Args:
        comm: The communicator.
        owned: The number of nodes that this rank owns.
        needed: Global numbers of nodes that it must hold; owned ones and repeats are ignored.
    """

    def __init__(self, comm: MPI.Comm, owned: int, needed: GlobalIndices) -> None:
        self.comm = comm
        self.owned = int(owned)
        self.offsets: GlobalIndices = np.cumsum([0, *comm.allgather(self.owned)])
        self.first = int(self.offsets[comm.rank])
        self.total = int(self.offsets[-1])
        self.ghosts: GlobalIndices = np.unique(needed[~self.owns(needed)]).astype(np.int64)
        self.size = self.owned + len(self.ghosts)
        self.ghost_starts = self.owned + np.searchsorted(self.ghosts, self.offsets)
        self.shared = [self.local(nodes) for nodes in self.send_to_owners(self.ghosts, self.ghosts)]
        halo = Halo(comm, self.ghost_starts, self.shared)
        self.update, self.accumulate = halo.update, halo.accumulate

    def owns(self, nodes: GlobalIndices) -> NDArray[np.bool_]:
        """Which of these global nodes belong to this rank."""
        return (nodes >= self.first) & (nodes < self.first + self.owned)

    def local(self, nodes: GlobalIndices) -> Indices:
        """Local numbers of global nodes, all of which this rank must hold."""
        result = (nodes - self.first).astype(np.int32)
        foreign = ~self.owns(nodes)
        result[foreign] = self.owned + np.searchsorted(self.ghosts, nodes[foreign])
        return result

    def global_numbers(self) -> GlobalIndices:
        """Global numbers of all local nodes."""
        return np.concatenate([np.arange(self.first, self.first + self.owned), self.ghosts])

    def send_to_owners(self, nodes: GlobalIndices, payload: NDArray[Any]) -> list[NDArray[Any]]:
        """Send each row of `payload` to the owner of its node. `nodes` must be sorted."""
        return self.comm.alltoall(np.split(payload, np.searchsorted(nodes, self.offsets[1:-1])))

    def zeros(self, *shape: int) -> Floats:
        """A new vector."""
        return np.zeros((self.size, *shape))

    def sum(self, values: Any) -> Any:
        """Add a number or a small array over the ranks."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Any) -> Any:
        """The largest over the ranks, for a number or each entry of a small array."""
        return self._reduce(values, MPI.MAX)

    def dot(self, x: Floats, y: Floats) -> float:
        """The Euclidean product of two vectors."""
        return float(self.sum(np.vdot(x[: self.owned], y[: self.owned])))

    def _reduce(self, values: Any, operation: MPI.Op) -> Any:
        result = np.array(values, dtype=np.float64)
        if len(self.offsets) > 2:
            self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result[()]
