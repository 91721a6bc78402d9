"""The sparsity that all block matrices on one set of nodes share."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Block, Floats, GlobalIndices, Indices, Mask, block
from dolfinx_nsn._algebra.blocks import Sparse, add_scaled, clear_row, mark_row, row_product
from dolfinx_nsn._algebra.distribution import Distribution, Halo
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import kernel

# Beyond this many rows, those that a sweep has passed would have left the cache.
_LARGEST_BANDWIDTH = 8192


class Graph:
    """A symmetric pattern in compressed rows, fixed for the life of a problem.

    A matrix is an array of shape `(entries, rows, columns)`, one dense block to an entry. Ghost
    nodes have rows too: they collect this rank's contributions until `accumulate` sends them on.

    Args:
        comm: The communicator.
        owned: The number of nodes that this rank owns.
        pattern: The entries to which this rank contributes, in any local numbering.
        numbers: The global node of each row and column of `pattern`. Repeats are merged.

    Attributes:
        owned_rows: 0, 1, ... up to the last owned node.
        beside_ghosts: The owned nodes with a ghost in their row.
        near_ghosts: Those and their owned neighbours.
        bandwidth: How far ahead of their node most rows reach.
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
        self.accumulate = self.entry_halo().accumulate
        self.owned_rows = every[:owned]
        # Columns are sorted, so a row's last one tells whether it has a ghost.
        last = self.columns[self.starts[1 : owned + 1] - 1]
        self.beside_ghosts: Indices = self.owned_rows[last >= owned]
        near = np.unique(merged[self.beside_ghosts].indices).astype(np.int32)
        self.near_ghosts: Indices = near[near < owned]
        reach = np.sort(np.append((last - self.owned_rows)[:: 1 + owned // 1000], 0))
        self.bandwidth = min(int(reach[len(reach) * 9 // 10]), _LARGEST_BANDWIDTH)

    def entry_halo(self) -> Halo:
        """The exchange between the entries in ghost rows and their owners' entries. Collective."""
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

    def mark_neighbours(self, rows: Indices, marks: Mask) -> None:
        """Mark the given nodes and their neighbours, ghosts included."""
        _mark_neighbours(self.starts, self.columns, rows, marks)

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

    def sparse(self, matrix: Floats) -> Sparse:
        """A matrix as kernels take it."""
        return self.starts, self.columns, matrix

    def empty(self, width: int) -> Sparse:
        """Room for any of the rows. Pages that are never written cost nothing."""
        entries = self.entries if width else 0
        starts = np.zeros(self.nodes.owned + 1, np.int32)
        return starts, np.empty(entries, np.int32), np.empty((entries, width, width))

    def clear_rows(self, matrix: Floats, rows: Indices) -> None:
        """Zero some rows of a matrix."""
        _clear_rows(self.starts, matrix, rows)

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

    def row_sums(self, matrix: Floats) -> Floats:
        """The sum of the blocks in each owned row. Gradient terms drop out; the rest is lumped."""
        return np.add.reduceat(matrix[: self.owned_entries], self.starts[: self.nodes.owned])

    def add_to_diagonal(self, matrix: Floats, vector: Floats) -> None:
        """Add a vector to the diagonal of a matrix with square blocks."""
        slots = np.arange(vector.shape[1])
        matrix[self.diagonal[:, None], slots, slots] += vector

    @contextmanager
    def diagonal_added(self, matrix: Floats, vector: Floats) -> Iterator[None]:
        """Add a vector to the diagonal for a while, which spares a copy of the matrix."""
        diagonal = matrix.take(self.diagonal, axis=0)
        try:
            self.add_to_diagonal(matrix, vector)
            yield
        finally:
            matrix[self.diagonal] = diagonal

    def multiply(self, matrix: Floats, x: Floats) -> Floats:
        """The product with a vector whose ghosts are current. The result's ghosts are zero."""
        result = self.nodes.zeros(matrix.shape[1])
        self.multiply_add(matrix, x, result, 1.0)
        return result

    def defect(self, first: Floats, x: Floats, second: Floats, y: Floats, target: Floats) -> Floats:
        """first x + second y - target, in one pass. The second matrix has square blocks."""
        result = self.nodes.zeros(target.shape[1])
        rows, shape = result[: self.nodes.owned], tuple(map(block, first.shape[1:]))
        if rows.size:
            _defect((self.sparse(first), x), (second, y), target, rows, shape)
        return result

    def multiply_powers(self, matrix: Floats, power: int, x: Floats) -> Floats:
        """As `multiply`, with each entry's magnitude, or with its square if `power` is 2."""
        result = self.nodes.zeros(matrix.shape[1])
        _multiply_powers(self.sparse(matrix), power == 2, x, result[: self.nodes.owned])
        return result

    def multiply_add(self, matrix: Floats, x: Floats, y: Floats, factor: float) -> None:
        """Add `factor` times the product to the owned rows of `y`."""
        _, height, width = matrix.shape
        rows = y[: self.nodes.owned]
        # Integral constraints have empty nodal blocks, which would cost a pass over the graph.
        if height and width:
            _multiply_add(self.sparse(matrix), x, rows, factor, block(height), block(width))


@kernel
def _multiply_add(
    matrix: Sparse, x: Floats, y: Floats, factor: float, height: Block, width: Block
) -> None:
    total = scratch(height, (0,))
    for i in range(len(y)):
        row_product(total, matrix, i, flat(x), len(width), height, width)
        add_scaled(shifted(flat(y), i * len(height)), factor, total, height)


@kernel
def _defect(
    first_term: tuple[Sparse, Floats],
    second_term: tuple[Floats, Floats],
    target: Floats,
    result: Floats,
    shape: tuple[Block, Block],
) -> None:
    (first, x), (second, y), (height, width) = first_term, second_term, shape
    m, one, other = len(height), scratch(height, (0,)), scratch(height, (0,))
    for i in range(len(result)):
        row_product(one, first, i, flat(x), len(width), height, width)
        row_product(other, (first[0], first[1], second), i, flat(y), m, height, height)
        for a in range(m):
            flat(result)[i * m + a] = one[a] - flat(target)[i * m + a] + other[a]


@kernel
def _multiply_powers(matrix: Sparse, squared: bool, x: Floats, y: Floats) -> None:
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    _, m, n = matrix[2].shape
    for i in range(len(y)):
        for a in range(m):
            for b in range(n):
                k, total = np.intp(starts[i]), 0.0
                while k < starts[i + 1]:
                    entry = abs(values[(k * m + a) * n + b])
                    total += (entry * entry if squared else entry) * flat(x)[columns[k] * n + b]
                    k = next_index(k)
                flat(y)[i * m + a] += total


@kernel
def _mark_neighbours(starts: Indices, columns: Indices, rows: Indices, marks: Mask) -> None:
    for i in rows:
        mark_row(starts, columns, i, marks)


@kernel
def _clear_rows(starts: Indices, matrix: Floats, rows: Indices) -> None:
    for i in rows:
        clear_row(starts, matrix, i)


@kernel
def _find(starts: Indices, columns: Indices, i: Indices, j: Indices, found: Indices) -> None:
    for pair in range(len(i)):
        found[pair] = -1
        for k in range(starts[i[pair]], starts[i[pair] + 1]):
            if columns[k] == j[pair]:
                found[pair] = k
                break
