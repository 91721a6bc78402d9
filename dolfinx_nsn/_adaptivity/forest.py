"""A conforming mesh as the leaves of one bisection tree for each coarse cell.

All such meshes are cuts through the same trees. So any two have an exact common refinement, and
none depends on the partition, which is not so for the meshes of `dolfinx.mesh.refine`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._adaptivity import bisection
from dolfinx_nsn._adaptivity.bisection import Depths, Keys, KeySet
from dolfinx_nsn._adaptivity.roots import Roots
from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._spaces.exchange import fetch


class Vertices(NamedTuple):
    """The roots' vertices, followed by the midpoints on the way to this rank's leaves.

    Attributes:
        parents: The ends of the edge that each one halves; -1 for a root's.
        cells: The corners of the leaves.
    """

    x: Floats
    keys: Keys
    parents: Indices
    cells: Indices


@dataclass(frozen=True, eq=False)
class Forest:
    """This rank's equal share of the leaves, in depth-first order. All calls are collective.

    Attributes:
        depths: How often each leaf has been bisected.
        start: The position of the first leaf.
        cell_count: The number of leaves on all ranks.
    """

    roots: Roots
    depths: Depths
    start: int
    cell_count: int

    @classmethod
    def balanced(cls, roots: Roots, depths: Depths) -> "Forest":
        """The forest with these leaves, which the ranks hold in order and in any shares."""
        comm = roots.comm
        total = comm.allreduce(len(depths))
        first, end = (total * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        if comm.size > 1:
            depths = fetch(comm, depths, np.arange(first, end))
        return cls(roots, depths, comm.exscan(int(_spans(roots, depths).sum())) or 0, total)

    @classmethod
    def uniform(cls, roots: Roots, halvings: int) -> "Forest":
        """The forest in which every edge has been halved so often."""
        depth, comm = halvings * roots.dimension, roots.comm
        share = len(range(comm.rank, len(roots.cells) << depth, comm.size))
        return cls.balanced(roots, np.full(share, depth, np.int8))

    @cached_property
    def positions(self) -> GlobalIndices:
        """Where each leaf begins, and then where the last one ends."""
        return self.start + np.append(0, _spans(self.roots, self.depths).cumsum())

    def equals(self, other: "Forest") -> bool:
        """Whether another forest on the same roots has the same leaves."""
        return all(self.roots.comm.allgather(np.array_equal(self.depths, other.depths)))

    def depths_at(self, positions: GlobalIndices) -> Depths:
        """The depths of the leaves, on any rank, at some positions."""
        comm = self.roots.comm
        owners = np.searchsorted(comm.allgather(self.positions[-1]), positions, "right")
        asked = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
        answers = [
            self.depths[np.searchsorted(self.positions, received, "right") - 1]
            for received in comm.alltoall([positions[rows] for rows in asked])
        ]
        result = np.empty(len(positions), np.int8)
        result[np.concatenate(asked)] = np.concatenate(comm.alltoall(answers))
        return result

    def adapted(self, depths: Depths, *requests: tuple[GlobalIndices, Depths]) -> "Forest":
        """The coarsest conforming forest that is nowhere shallower than is asked for.

        Args:
            depths: The depth that each leaf's region should have.
            requests: Further positions, anywhere in the mesh, and the depths that they should have.
        """
        roots, comm = self.roots, self.roots.comm
        # One half of each pair of new leaves stands for both.
        counts = 1 << np.maximum(depths.astype(np.int64) - self.depths - 1, 0)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        depths = np.repeat(depths, counts)
        positions = np.repeat(self.positions[:-1], counts) + 2 * within * _spans(roots, depths)
        requests = ((positions, depths), *requests)

        corners = roots.keys(roots.periodic)[roots.cells]
        path = np.zeros((roots.bits + 1, roots.dimension + 1), np.uint64)
        first, end = int(self.positions[0]), int(self.positions[-1])
        leaves, room = np.zeros(4 * len(depths), np.int8), comm.allreduce(len(depths))
        while True:
            cuts, known, count = KeySet.empty(room), 0, -1
            for request in requests:
                bisection.plant(corners, roots.bits, *request, cuts, path)
            # Each pass carries the need to refine at least one cell further.
            while comm.allreduce(int(cuts.size[0] > known or count < 0 or count > len(leaves))):
                if comm.size > 1:
                    new = comm.allgather(cuts.members[known : cuts.size[0]])
                    bisection.add_keys(cuts, np.concatenate(new))
                if count > len(leaves):
                    leaves = np.zeros(2 * count, np.int8)
                known = int(cuts.size[0])
                count = bisection.grow(corners, roots.bits, first, end, cuts, path, leaves)
            if not comm.allreduce(int(known == len(cuts.members))):
                break
            room = 2 * len(cuts.members)
        # A leaf that began on an earlier rank belongs to that one.
        foreign = count > 0 and first % _spans(roots, leaves[:1])[0] > 0
        return Forest.balanced(roots, leaves[int(foreign) : count].copy())

    def vertices(self) -> Vertices:
        """The corners of this rank's leaves and of their ancestors. Not collective."""
        roots, coarse = self.roots, len(self.roots.points)
        most = len(self.depths) + 2 * roots.bits
        edges = KeySet.empty(most)
        found = Vertices(
            np.empty((coarse + most, roots.points.shape[1])),
            np.empty(coarse + most, np.uint64),
            np.empty((coarse + most, 2), np.int32),
            np.empty((len(self.depths), roots.dimension + 1), np.int32),
        )
        found.x[:coarse], found.keys[:coarse] = roots.points, roots.keys(())
        found.parents[:coarse] = -1
        bisection.expand(
            roots.cells,
            roots.bits,
            self.positions[:-1],
            self.depths,
            edges,
            np.empty(len(edges.slots), np.int32),
            np.zeros((roots.bits + 1, roots.dimension + 1), np.int32),
            coarse,
            *found,
        )
        count = coarse + edges.size[0]
        return Vertices(found.x[:count], found.keys[:count], found.parents[:count], found.cells)


def _spans(roots: Roots, depths: Depths) -> GlobalIndices:
    """How many positions a cell at each depth covers."""
    return 1 << (roots.bits - depths.astype(np.int64))
