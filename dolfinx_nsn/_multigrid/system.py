"""The truncated linear system on one level."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask, block
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid import cycle_kernels, set_up_kernels
from dolfinx_nsn._multigrid.aggregation import mark_dominant
from dolfinx_nsn._multigrid.cycle_kernels import Order
from dolfinx_nsn._multigrid.relaxation import under_relax
from dolfinx_nsn._multigrid.set_up_kernels import Plain, Rows

# The nodes that a sweep relaxes before the one behind it goes on. They fit in the cache.
_BATCH = 256
# If the rows' sums are this share of their diagonal, a sweep halves even the smoothest error.
SWEEPS_SUFFICE = 0.3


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
        matrix: All rows, as kernels take them.
        schedule: The stages of a sweep beside other ranks, and whether this rank moves in each.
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
        self.schedule = [True]
        self._lists = np.empty((2, nodes.owned + 1), np.int32)
        self._cuts = np.zeros((1 - nodes.owned // -_BATCH, 2), np.int32)
        diagonals = nodes.zeros(dual, dual), nodes.zeros(dual, dual), nodes.zeros(dual)
        self._plain = Plain(graph.empty(dual), *diagonals)

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block. The coupling must be written anew afterwards."""
        graph = self.graph
        if self.dual:
            diagonal, dual = graph.diagonal[: self.nodes.owned], block(self.dual)
            set_up_kernels.write_plain(graph.sparse(compliance), diagonal, self._plain, dual)
            self.pivots[:, self.primal :] = self._plain.pivots

    def compliance(self) -> Floats:
        """The dual block, as a new matrix."""
        graph, owned = self.graph, self.nodes.owned
        result = graph.zeros(self.dual, self.dual)
        if self.dual:
            starts, columns, values = self._plain.neighbours
            rows = graph.owned_rows.repeat(np.diff(starts))
            result[graph.find(rows, columns[: len(rows)])] = -values[: len(rows)]
            result[graph.diagonal[:owned]] = -self._plain.diagonal[:owned]
        return result

    def list_rows(self) -> None:
        """Take up `coupled`."""
        left = self.packed_rows[~self.coupled.take(self.packed_rows)]
        self.pivots[left, : self.primal] = self.stiffness[left] = 0.0
        self.pivots[left, self.primal :] = self._plain.pivots[left]
        lists, cuts, border = self._lists, self._cuts, self.graph.near_ghosts
        set_up_kernels.split_rows(self.coupled[: self.nodes.owned], *lists, _BATCH, cuts)
        self.packed_rows, self._plain_rows = lists[0, : cuts[-1, 0]], lists[1, : cuts[-1, 1]]
        self.rows = self.graph.owned_rows if self.dual else self.packed_rows
        self.matrix = Rows(self.packed, self.packed_rows, self.inverses, self._plain)
        lag = 1 + self.graph.bandwidth // _BATCH
        self._all_rows = Order(self.graph.owned_rows, self._plain_rows, cuts, lag)
        places = np.searchsorted(self.packed_rows, border[self.coupled[border]]).astype(np.int32)
        ends = np.array([[0, 0], [len(places), len(border) - len(places)]], np.int32)
        self._near_ghosts = Order(places, border[~self.coupled[border]], ends, lag)

    def take_rows(self, coupling: Floats) -> None:
        """List and pack the coupled rows of a matrix."""
        self.list_rows()
        set_up_kernels.pack_rows(
            self.graph.sparse(coupling), self.packed_rows, self.packed, self.stiffness, self.block
        )

    def finish(self, concave: bool = False) -> None:
        """Turn the packed rows into those of the whole matrix, and invert their diagonal.

        If the system hides `concave` terms, the inverses are under-relaxed.
        """
        if self.dual:
            self.nodes.update(self.stiffness)
        set_up_kernels.merge_and_invert(self.matrix, self.stiffness, self.pivots, *self._blocks)
        if concave:
            under_relax(self.matrix, *self._blocks)

    def needs_coarser_levels(self) -> bool:
        """Whether sweeps leave a smooth error. A mass term or an active set may rule that out."""
        is_held = not self.dual and set_up_kernels.holds_constants(
            self.packed, self.packed_rows, SWEEPS_SUFFICE, self.block
        )
        return bool(self.dual or self.nodes.max(not is_held))

    def pinned(self) -> Mask:
        """The local nodes at which each unknown's diagonal far outweighs the rest of its row."""
        result = np.zeros(self.nodes.size, bool)
        mark_dominant(self.packed, self.packed_rows, result)
        self.nodes.update(result)
        return result

    def multiply(self, x: Floats, y: Floats) -> None:
        """y = matrix x on `rows`. The ghosts of x must be current."""
        cycle_kernels.multiply(self.matrix, self._all_rows, x, y, *self._blocks)

    def smooth(self, x: Floats, b: Floats, sweeps: int, first: int = 0) -> None:
        """Sweep over x from a node on: Gauss-Seidel within a rank, Jacobi between ranks."""
        order = self._all_rows
        if first:
            skipped = [rows.searchsorted(first) for rows in (self.packed_rows, self._plain_rows)]
            order = order._replace(cuts=np.maximum(order.cuts, skipped).astype(np.int32))
        self._sweep(order, sweeps, x, b)
        # Those sweeps saw no news from other ranks, which the rows beside them now make up for.
        for _ in range(min(sweeps - 1, 2) if self.nodes.comm.size > 1 else 0):
            for moves in self.schedule:
                self._sweep(self._near_ghosts, int(moves), x, b)

    def _sweep(self, order: Order, sweeps: int, x: Floats, b: Floats) -> None:
        cycle_kernels.smooth(self.matrix, order, sweeps, x, b, *self._blocks)
        self.nodes.update(x)

    @np.errstate(all="ignore")  # What is not finite ends the solve, with a better message.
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


def coloured_schedule(nodes: Distribution) -> list[bool]:
    """A schedule in which no two neighbouring ranks move together. Collective."""
    neighbours = [rank for rank, rows in enumerate(nodes.shared) if len(rows)]
    colours: list[int] = []
    for others in nodes.comm.allgather(neighbours):
        taken = {colours[rank] for rank in others if rank < len(colours)}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    return [colour == colours[nodes.comm.rank] for colour in range(max(colours) + 1)]
