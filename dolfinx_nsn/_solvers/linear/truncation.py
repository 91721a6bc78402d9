"""The inactive nodes of an iterate, and the Newton matrix restricted to them."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices, block
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import NodeShape
from dolfinx_nsn._multigrid.system import LevelSystem
from dolfinx_nsn._solvers.linear import taper
from dolfinx_nsn._solvers.linear import truncation_kernels as kernels
from dolfinx_nsn._solvers.primal.quadratic_model import NodalProblem, QuadraticModel


class Truncation:
    """A basis at each inactive node, for the directions in which its energy is smooth.

    Args:
        graph: The graph.
        shape: The unknowns of a node.

    Attributes:
        rows: The owned inactive nodes.
        version: Counts the changes of the basis. One that follows a potential always changes.
        drift: How many unknowns the last `update` has moved onto or off a bound, over the number
            of active or of inactive ones, whichever is smaller.
    """

    def __init__(self, graph: Graph, shape: NodeShape) -> None:
        self._graph, self._nodes = graph, graph.nodes
        self._blocks = block(shape.width), block(shape.reduced)
        self._inactive = np.zeros(graph.nodes.size, bool)
        self._basis = graph.nodes.zeros(shape.width, shape.reduced)
        self._bases = kernels.Bases(self._inactive, self._basis, graph.nodes.zeros(shape.width))
        # Each slot has a basis vector of its own, but for the last one of each sum.
        self._sums, last = shape.sums, [slots.stop - 1 for slots in shape.sums]
        self._slots = np.delete(np.arange(shape.width, dtype=np.int32), last)
        self._is_free = np.zeros((graph.nodes.owned, shape.width), bool)
        self.rows: Indices = np.zeros(0, np.int32)
        self.version, self.drift = 0, 0.0
        self._taper, self._is_tapered = graph.nodes.zeros(), False

    def update(
        self, problem: NodalProblem, u: Floats, candidates: Indices, residual: Floats
    ) -> None:
        """Truncate at u, and add the truncated residual to the leading slots of `residual`."""
        model, terms, load = problem
        self._inactive.fill(False)
        self._is_tapered = False
        inputs = model.arrays, model.stiffness, load, terms, u, model.is_exact
        kernels.linearise(*inputs, candidates, self._bases, residual, *self._blocks)
        self.rows = candidates[self._inactive.take(candidates)]
        self._nodes.update(self._inactive)
        is_free = ((terms.lower < u) & (u < terms.upper))[: self._nodes.owned]
        counts = np.count_nonzero(is_free != self._is_free), np.count_nonzero(is_free), is_free.size
        changed, free, total = self._nodes.sum(counts)
        self._is_free, self.drift = is_free, changed / max(min(free, total - free), 1.0)
        self.version += bool(changed or len(terms.functions))

    def taper(
        self, model: QuadraticModel, residual: Floats, system: LevelSystem, *, renew: bool
    ) -> None:
        """Shrink the scalar basis of a saddle point system, once after an `update`.

        The last shape is used again. To `renew` it overwrites the packed rows of the system.
        """
        rows, nodes = self.rows, self._nodes
        is_due, self._is_tapered = system.dual and not self._is_tapered, True
        if not is_due or self._basis.shape[1] > 1 or nodes.sum(len(rows)) == nodes.total:
            return
        if renew:
            held = system.inverses
            taper.pack_scalar(model.arrays, rows, self._inactive, self._basis, system.packed, held)
            np.multiply(self._basis[:, 0, 0], self._inactive, out=self._taper)
            for _ in range(taper.ROUNDS):
                nodes.update(self._taper)
                taper.taper_sweeps(system.packed, held, rows, taper.SWEEPS, self._taper)
        taper.apply_taper(rows, self._taper, self._basis, residual)

    def fill(
        self,
        system: LevelSystem,
        model: QuadraticModel,
        shift: Floats,
        coupling: tuple[Floats, Floats],
    ) -> None:
        """Write the truncated matrix, with `shift` added to its primal diagonal."""
        self._nodes.update(self._basis)
        system.coupled[:] = self._inactive
        if system.dual:
            self._graph.mark_neighbours(self.rows, system.coupled)
            self._nodes.accumulate(system.coupled, np.logical_or)
        system.list_rows()
        blocks = *self._blocks, block(system.dual)
        rows, result = system.packed_rows, (system.packed, system.stiffness)
        kernels.truncate(model.arrays, coupling, shift, rows, self._bases, *result, blocks)

    def redundant(self) -> list[tuple[Indices, slice, Indices]]:
        """For each fixed sum: the nodes whose basis vectors for it add up to zero, the range of
        those vectors, and one of them at each node that can be spared.

        These are the inactive nodes at which the sum's last component is active.
        """
        result = []
        for slots in self._sums:
            first = int(np.searchsorted(self._slots, slots.start))
            vectors = slice(first, first + slots.stop - slots.start - 1)
            rows = self.rows[~self._basis[self.rows, slots.stop - 1].any(axis=1)]
            own = self._basis[rows[:, None], self._slots[vectors], np.r_[vectors]]
            result.append((rows, vectors, first + own.argmax(axis=1)))
        return result

    def expand(self, x: Floats) -> Floats:
        """The primal vector that the leading slots of x stand for. Its ghosts are zero."""
        result = np.zeros(self._basis.shape[:2])
        kernels.expand(self._basis, self.rows, x, result, *self._blocks)
        return result

    def reduce(self, vector: Floats, width: int) -> Floats:
        """The transpose of `expand`, into a vector with `width` slots."""
        rows, result = self.rows, self._nodes.zeros(width)
        reduced = np.einsum("iab,ia->ib", self._basis[rows], vector[rows])
        result[rows, : reduced.shape[1]] = reduced
        return result
