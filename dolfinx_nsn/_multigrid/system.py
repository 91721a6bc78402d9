"""The truncated linear system on one level."""

import numpy as np

from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import Floats, Indices, block
from dolfinx_nsn._multigrid import cycle_kernels, set_up_kernels

# The nodes that a sweep relaxes before the next one has its turn.
_TURN = 256


class LevelSystem:
    """The matrix `coupling - compliance`, with its smoother.

    A node has `primal` and then `dual` unknowns. The compliance acts on the dual ones and rarely
    changes. The coupling has full blocks, changes with the active set, and is zero outside the
    rows marked `coupled`. Those are packed one after the other, so that a sweep along a thin
    interface streams through memory. The other rows are called plain.

    To change the coupling: set `coupled`, call `list_rows`, write `packed` and `stiffness`, take
    any Galerkin product, and call `finish`.

    Attributes:
        packed_rows: The owned coupled rows.
        stiffness: Their primal diagonal; empty if there are no dual unknowns.
        rows: The owned rows that are not zero.
        pivots: The size of each unknown's diagonal, in the Schur complement for dual ones.
    """

    def __init__(self, graph: Graph, primal: int, dual: int) -> None:
        self.graph, self.nodes = graph, graph.nodes
        self.primal, self.dual, self.width = primal, dual, primal + dual
        self._blocks, self.block = (block(primal), block(dual)), block(primal + dual)
        nodes, width = self.nodes, self.width
        self.coupled = np.zeros(nodes.size, bool)
        self.packed: Sparse = graph.empty(width)
        self.inverses = np.empty((nodes.owned, width, width))
        self.pivots, self.stiffness = nodes.zeros(width), nodes.zeros(primal if dual else 0)
        self.rows = self.packed_rows = self._plain_rows = graph.owned_rows[:0]
        self._lists = np.empty((2, nodes.owned + 1), np.int32)
        self._turns = np.zeros((1 - nodes.owned // -_TURN, 2), np.int32)
        self._plain = set_up_kernels.Plain(
            graph.empty(dual), nodes.zeros(dual, dual), nodes.zeros(dual, dual), nodes.zeros(dual)
        )

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block. The coupling must be written anew afterwards."""
        graph = self.graph
        if self.dual:
            set_up_kernels.write_plain(
                graph.sparse(compliance), graph.diagonal[: self.nodes.owned], self._plain,
                self._blocks[1], block(self.dual**2),
            )  # fmt: skip
            self.pivots[:, self.primal :] = self._plain.pivots

    def list_rows(self) -> None:
        """Take up `coupled`."""
        left = self.packed_rows[~self.coupled.take(self.packed_rows)]
        self.pivots[left, : self.primal] = self.stiffness[left] = 0.0
        self.pivots[left, self.primal :] = self._plain.pivots[left]
        lists, rim = self._lists, self.graph.rim
        set_up_kernels.split_rows(self.coupled[: self.nodes.owned], *lists, _TURN, self._turns)
        self.packed_rows = lists[0, : self._turns[-1, 0]]
        self._plain_rows = lists[1, : self._turns[-1, 1]]
        self.rows = self.graph.owned_rows if self.dual else self.packed_rows
        places = np.searchsorted(self.packed_rows, rim[self.coupled[rim]]).astype(np.int32)
        turns = np.array([[0, 0], [len(places), len(rim) - len(places)]], np.int32)
        self._rim = places, rim[~self.coupled[rim]], turns

    def take_rows(self, coupling: Floats) -> None:
        """List and pack the coupled rows of a matrix."""
        self.list_rows()
        set_up_kernels.pack_rows(
            self.graph.sparse(coupling), self.packed_rows, self.packed, self.stiffness,
            block(self.width**2),
        )  # fmt: skip

    def finish(self) -> None:
        """Turn the packed rows into those of the whole matrix, and invert their diagonal."""
        if self.dual:
            self.nodes.update(self.stiffness)
        set_up_kernels.merge_and_invert(
            self.packed, self.packed_rows, self._plain, self.stiffness, self.inverses, self.pivots,
            *self._blocks, block(self.width**2),
        )  # fmt: skip

    def multiply(self, x: Floats, y: Floats) -> None:
        """y = matrix x on `rows`. The ghosts of x must be current."""
        cycle_kernels.multiply(
            self.packed, self.packed_rows, self._plain, self._plain_rows, self._turns, x, y,
            *self._blocks,
        )  # fmt: skip

    def smooth(self, x: Floats, b: Floats, sweeps: int, first: int = 0) -> None:
        """Sweep over x from a node on: Gauss-Seidel within a rank, Jacobi between ranks."""
        turns, lists = self._turns, (self.packed_rows, self._plain_rows)
        if first:
            turns = np.maximum(turns, [rows.searchsorted(first) for rows in lists]).astype(np.int32)
        self._sweep(self.graph.owned_rows, self._plain_rows, turns, sweeps, x, b)
        # Those sweeps saw no news from other ranks, which the rows beside them now make up for.
        for _ in range(min(sweeps - 1, 2) if self.nodes.comm.size > 1 else 0):
            self._sweep(*self._rim, 1, x, b)

    def _sweep(
        self, places: Indices, rows: Indices, turns: Indices, sweeps: int, x: Floats, b: Floats
    ) -> None:
        cycle_kernels.smooth(
            self.packed, self.packed_rows, self.inverses, places, self._plain, rows, turns, sweeps,
            1 + self.graph.bandwidth // _TURN, x, b, *self._blocks,
        )  # fmt: skip
        self.nodes.update(x)

    def balanced(self) -> tuple[Indices, Indices, Floats, Floats]:
        """The whole matrix, scaled to unit pivots and made regular.

        A factorisation needs this: truncation leaves zero rows and dependent coarse functions.

        Returns:
            The row, the column and the block of each entry, of which some may repeat; and the
            scale of each owned unknown.
        """
        owned, primal, present = self.nodes.owned, self.primal, self.pivots > 0
        scale = 1 / np.sqrt(np.where(present, self.pivots, np.inf))
        self.nodes.update(scale)
        every, diagonal = self.graph.owned_rows, np.zeros((owned, self.width, self.width))
        starts, columns, values = self.packed
        rows = self.packed_rows.repeat(np.diff(starts[: len(self.packed_rows) + 1]))
        parts = [(rows, columns[: len(rows)], values[: len(rows)])]
        if self.dual:
            starts, columns, values = self._plain.neighbours
            rows = every.repeat(np.diff(starts))
            plain = np.flatnonzero(~self.coupled[rows])
            blocks = np.zeros((len(plain), self.width, self.width))
            blocks[:, primal:, primal:] = values[plain]
            parts.append((rows[plain], columns[plain], blocks))
            diagonal[self._plain_rows, primal:, primal:] = self._plain.diagonal[self._plain_rows]
        rows, columns, blocks = map(
            np.concatenate, zip(*parts, (every, every, diagonal), strict=True)
        )
        blocks *= scale[rows, :, None] * scale[columns, None, :]
        signs = np.where(np.arange(self.width) < primal, 1, -1)
        shift = signs * np.where(present[:owned], 1e-14, 1)
        blocks[len(blocks) - owned :] += shift[:, None] * np.eye(self.width)
        return rows, columns, blocks, scale[:owned]
