"""The truncated linear system on one level."""

import numpy as np

from dolfinx_nsn._algebra.graph import Graph, Sparse
from dolfinx_nsn._algebra.jit import Floats, Indices, block
from dolfinx_nsn._multigrid import cycle_kernels, set_up_kernels


class LevelSystem:
    """The matrix `coupling - compliance`, with its smoother and work vectors.

    A node has `primal` and then `dual` unknowns. The compliance acts on the dual ones and rarely
    changes. The coupling has full blocks, changes with the active set, and is zero outside the
    rows marked `coupled`. Those are packed one after the other, so that a sweep along a thin
    interface streams through memory. The other rows are called plain.

    To change the coupling: set `coupled`, call `pack`, write the values of `packed`, call
    `invert`, take any Galerkin product, and call `merge`.

    Attributes:
        packed_rows: The owned coupled rows.
        rows: The owned rows that are not zero.
        pivots: The size of each unknown's diagonal, in the Schur complement for dual ones.
    """

    def __init__(self, graph: Graph, primal: int, dual: int) -> None:
        self.graph, self.nodes = graph, graph.nodes
        self.primal, self.dual, self.width = primal, dual, primal + dual
        self._blocks, self.block = (block(primal), block(dual)), block(primal + dual)
        nodes, width, entries = self.nodes, self.width, graph.owned_entries
        self.coupled = np.zeros(nodes.size, bool)
        # Pages of these that no interface has needed are never touched, and so cost nothing.
        self.packed: Sparse = (
            np.zeros(nodes.owned + 1, np.int32),
            np.empty(entries, np.int32),
            np.empty((entries, width, width)),
        )
        self.inverses = np.empty((nodes.owned, width, width))
        self.x, self.b, self.pivots = (nodes.zeros(width) for _ in range(3))
        self.packed_rows: Indices = np.zeros(0, np.int32)
        self.rows: Indices = np.arange(nodes.owned if dual else 0, dtype=np.int32)
        self._compliance: Sparse = graph.starts, graph.columns, graph.zeros(dual, dual)
        self._plain_inverses, self._plain_pivots = nodes.zeros(dual, dual), nodes.zeros(dual)
        self._stiffness = nodes.zeros(primal if dual else 0)

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block. The coupling must be written anew afterwards."""
        self._compliance = self.graph.starts, self.graph.columns, compliance
        set_up_kernels.invert_compliance(
            compliance, self.graph.diagonal[: self.nodes.owned], self._plain_inverses,
            self._plain_pivots, self._blocks[1],
        )  # fmt: skip
        self.pivots[:, self.primal :] = self._plain_pivots

    def pack(self) -> None:
        """Lay out the coupled rows."""
        old = self.packed_rows
        self.packed_rows = self.coupled[: self.nodes.owned].nonzero()[0].astype(np.int32)
        left = old[~self.coupled[old]]
        self.pivots[left, : self.primal] = self._stiffness[left] = 0.0
        self.pivots[left, self.primal :] = self._plain_pivots[left]
        if not self.dual:
            self.rows = self.packed_rows
        graph = self.graph
        set_up_kernels.pack_pattern(graph.starts, graph.columns, self.packed_rows, self.packed)

    def invert(self) -> None:
        """Invert the diagonal blocks of the packed rows."""
        graph, rows, stiffness = self.graph, self.packed_rows, self._stiffness
        if self.dual:
            set_up_kernels.primal_diagonal(
                self.packed, rows, graph.starts, graph.diagonal, stiffness
            )
            self.nodes.update(stiffness)
        set_up_kernels.invert_diagonal(
            self.packed,
            rows,
            self._compliance,
            stiffness,
            self.inverses,
            self.pivots,
            *self._blocks,
        )

    def merge(self) -> None:
        """Turn the packed rows of the coupling into those of the whole matrix."""
        if self.dual:
            set_up_kernels.subtract_compliance(
                self.packed, self.packed_rows, self._compliance, *self._blocks
            )

    def multiply_add(self, x: Floats, y: Floats, factor: float) -> None:
        """y += factor matrix x. The ghosts of x must be current."""
        cycle_kernels.add_packed(self.packed, self.packed_rows, factor, x, y, self.block)
        if self.dual and len(self.packed_rows) < self.nodes.owned:
            coupled = self.coupled[: self.nodes.owned]
            cycle_kernels.add_plain(self._compliance, coupled, factor, x, y, *self._blocks)

    def smooth(self, first: int = 0) -> None:
        """Sweep over `x` from a node on: Gauss-Seidel within a rank, Jacobi between ranks."""
        rows, owned = self.packed_rows, self.nodes.owned
        if self.dual and len(rows) < owned:
            cycle_kernels.smooth_plain(
                self._compliance, self.coupled[:owned], self._plain_inverses, first, self.x,
                self.b, *self._blocks,
            )  # fmt: skip
        start = int(np.searchsorted(rows, first)) if first else 0
        cycle_kernels.smooth_packed(
            self.packed, rows, self.inverses, start, self.x, self.b, self.block
        )
        self.nodes.update(self.x)

    def balanced(self) -> tuple[Floats, Floats]:
        """The whole matrix, scaled to unit pivots and made regular, and the scale of each unknown.

        A factorisation needs this: truncation leaves zero rows and dependent coarse functions.
        """
        graph, primal, rows = self.graph, self.primal, self.graph.rows()
        present = self.pivots > 0
        scale = 1 / np.sqrt(np.where(present, self.pivots, np.inf))
        self.nodes.update(scale)
        matrix = graph.zeros(self.width, self.width)
        matrix[:, primal:, primal:] = -self._compliance[2]
        packed = np.flatnonzero(self.coupled[rows[: graph.owned_entries]])
        matrix[packed] = self.packed[2][: len(packed)]
        matrix *= scale[rows, :, None] * scale[graph.columns, None, :]
        signs = np.where(np.arange(self.width) < primal, 1, -1)
        graph.add_to_diagonal(matrix, signs * np.where(present, 1e-14, 1))
        return matrix, scale[: self.nodes.owned]
