"""The sparsity that all block matrices on one set of nodes share."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.distribution import Distribution, Halo
from dolfinx_nsn._algebra.jit import (
    Block,
    Floats,
    GlobalIndices,
    Indices,
    Pointer,
    block,
    flat,
    helper,
    kernel,
    scratch,
    shifted,
)

# A matrix as kernels take it: row starts, columns and values.
type Sparse = tuple[Indices, Indices, Floats]


class Graph:
    """A symmetric pattern in compressed rows, fixed for the life of a problem.

    A matrix is an array of shape `(entries, rows, columns)`, one dense block to an entry. Ghost
    nodes have rows too: they collect this rank's contributions until `accumulate` sends them on.

    Args:
        comm: The communicator.
        owned: The number of nodes that this rank owns.
        pattern: The entries to which this rank contributes, in any local numbering.
        numbers: The global node of each row and column of `pattern`. Repeats are merged.
    """

    def __init__(
        self, comm: MPI.Comm, owned: int, pattern: sp.csr_array, numbers: GlobalIndices
    ) -> None:
        known = Distribution(comm, owned, numbers)
        foreign = np.flatnonzero(~known.owns(numbers))
        foreign = foreign[np.argsort(numbers[foreign])]
        outgoing = pattern[foreign].tocoo()
        pairs = np.column_stack([numbers[foreign][outgoing.row], numbers[outgoing.col]])
        received = np.concatenate(known.send_to_owners(pairs[:, 0], pairs))

        self.nodes = nodes = Distribution(comm, owned, np.append(known.ghosts, received[:, 1]))
        local, entries = nodes.local(numbers), pattern.tocoo()
        every = np.arange(nodes.size, dtype=np.int32)
        received = nodes.local(received)
        rows = np.concatenate([local[entries.row], received[:, 0], received[:, 1], every])
        columns = np.concatenate([local[entries.col], received[:, 1], received[:, 0], every])
        merged = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (nodes.size,) * 2)
        self.starts: Indices = merged.indptr.astype(np.int32)
        self.columns: Indices = merged.indices.astype(np.int32)
        self.entries = len(self.columns)
        self.owned_entries = int(self.starts[owned])
        self.diagonal = self.find(every, every)
        self.accumulate = self._entry_halo().accumulate

    def _entry_halo(self) -> Halo:
        nodes = self.nodes
        rows = np.repeat(nodes.ghosts, np.diff(self.starts[nodes.owned :]))
        columns = nodes.global_numbers()[self.columns[self.owned_entries :]]
        shared = [
            self.find(nodes.local(pairs[:, 0]), nodes.local(pairs[:, 1]))
            for pairs in nodes.send_to_owners(rows, np.column_stack([rows, columns]))
        ]
        return Halo(nodes.comm, self.starts[nodes.ghost_starts].astype(np.int64), shared)

    def find(self, rows: Indices, columns: Indices) -> Indices:
        """The entry of each pair of local nodes, or -1 if there is none."""
        found = np.empty(len(rows), np.int32)
        _find(self.starts, self.columns, rows, columns, found)
        return found

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.nodes.size, dtype=np.int32), np.diff(self.starts))

    def pattern(self, rows: int) -> sp.csr_array:
        """The first rows as a Boolean matrix."""
        columns = self.columns[: self.starts[rows]]
        return sp.csr_array(
            (np.ones(len(columns), bool), columns, self.starts[: rows + 1]), (rows, self.nodes.size)
        )

    def zeros(self, rows: int, columns: int) -> Floats:
        """A new matrix with blocks of this shape."""
        return np.zeros((self.entries, rows, columns))

    def transpose(self, matrix: Floats) -> Floats:
        """The transposed matrix."""
        result = np.zeros_like(matrix)
        owned, rows = self.owned_entries, self.rows()
        mirror = self.find(self.columns[:owned], rows[:owned])
        result[mirror] = matrix[:owned]
        self.accumulate(result)
        return np.ascontiguousarray(result.transpose(0, 2, 1))

    def diagonal_of(self, matrix: Floats) -> Floats:
        """The diagonal of a matrix with square blocks, as a vector with current ghosts."""
        result = np.ascontiguousarray(np.einsum("icc->ic", matrix[self.diagonal]))
        self.nodes.update(result)
        return result

    def add_to_diagonal(self, matrix: Floats, vector: Floats) -> None:
        """Add a vector to the diagonal of a matrix with square blocks."""
        slots = np.arange(vector.shape[1])
        matrix[self.diagonal[:, None], slots, slots] += vector

    def multiply(self, matrix: Floats, x: Floats) -> Floats:
        """The product with a vector whose ghosts are current. The result's ghosts are zero."""
        result = self.nodes.zeros(matrix.shape[1])
        self.multiply_add(matrix, x, result, 1.0)
        return result

    def multiply_add(self, matrix: Floats, x: Floats, y: Floats, factor: float) -> None:
        """Add `factor` times the product to the owned rows of `y`."""
        _, height, width = matrix.shape
        _multiply_add(
            self.starts, self.columns, matrix, x, y[: self.nodes.owned], factor,
            block(height), block(width),
        )  # fmt: skip


@helper
def add_product(
    y: Pointer, factor: float, matrix: Pointer, x: Pointer, height: int, width: int
) -> None:
    """y += factor matrix x, for one block."""
    for a in range(height):
        total = 0.0
        for b in range(width):
            total += matrix[a * width + b] * x[b]
        y[a] += factor * total


@helper
def fill(x: Pointer, value: float, count: int) -> None:
    """Set the items of one block."""
    for a in range(count):
        x[a] = value


@helper
def add_scaled(y: Pointer, factor: float, x: Pointer, count: int) -> None:
    """y += factor x, for one block."""
    for a in range(count):
        y[a] += factor * x[a]


@helper
def row_product(
    y: Pointer, starts: Pointer, columns: Pointer, matrix: Pointer, x: Pointer, row: int,
    height: int, width: int,
) -> None:  # fmt: skip
    """y = one block row of the matrix times x."""
    fill(y, 0.0, height)
    k, end = np.intp(starts[row]), starts[row + 1]
    while k < end:  # A range would be vectorised, which rows this short do not repay.
        add_product(
            y, 1.0, shifted(matrix, k * height * width), shifted(x, columns[k] * width),
            height, width,
        )  # fmt: skip
        k += 1


@kernel
def _multiply_add(
    starts: Indices, columns: Indices, matrix: Floats, x: Floats, y: Floats, factor: float,
    height: Block, width: Block,
) -> None:  # fmt: skip
    m, n = len(height), len(width)
    total = scratch(height, (0,))
    for i in range(len(y)):
        row_product(total, flat(starts), flat(columns), flat(matrix), flat(x), i, m, n)
        add_scaled(shifted(flat(y), i * m), factor, total, m)


@kernel
def _find(starts: Indices, columns: Indices, i: Indices, j: Indices, found: Indices) -> None:
    for pair in range(len(i)):
        found[pair] = -1
        for k in range(starts[i[pair]], starts[i[pair] + 1]):
            if columns[k] == j[pair]:
                found[pair] = k
                break
