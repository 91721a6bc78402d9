"""Coarse nodes that carry a rigid motion of an elastic body: a translation t and a rotation.

A fine node at x takes the displacement sum_k w_k (t_k + rotation_k x (x - x_k)), and the rotation
sum_k w_k rotation_k if it has one. As the weights w_k add up to 1, every level holds the rigid
motions of the whole body and of its parts exactly.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask, block
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid import rigid_kernels
from dolfinx_nsn._multigrid.levels import Prolongation, Transfer
from dolfinx_nsn._multigrid.positions import Positions
from dolfinx_nsn._multigrid.set_up_kernels import Product
from dolfinx_nsn._multigrid.system import LevelSystem

# The least ratio of `find_planes`. It is 0 for a vector Laplacian and (lambda + mu) / (2 mu) for
# isotropic elasticity.
_ELASTIC = 0.1


class Plane(NamedTuple):
    """Two axes, and the slot of a displacement's first component."""

    slot: int
    first: int
    second: int


def find_planes(graph: Graph, matrix: Floats, positions: Positions) -> list[Plane]:
    """The planes in which some of a matrix's unknowns rotate as an elastic body does. Collective.

    With d = x_j - x_i, the linear field G x has the energy -sum_ij (G d)' A_ij (G d) / 4, apart
    from boundary and mass terms. For a shear and a rotation in one plane, that is a sum and a
    difference of the same two terms. Their ratio tells how much cheaper the rotation is.
    """
    width, (_, dimension), end = matrix.shape[1], positions.points.shape, graph.owned_entries
    if not 1 < dimension <= width:
        return []
    points = positions.points
    d = positions.offsets(points[graph.columns[:end]], points[graph.rows()[:end]]).T
    planes, slot = [], 0
    while slot + dimension <= width:
        blocks, found = matrix[:end, slot:, slot:], []
        for a, b in combinations(range(dimension), 2):
            mixed = (blocks[:, a, b] + blocks[:, b, a]) @ (d[a] * d[b])
            plain = blocks[:, a, a] @ d[b] ** 2 + blocks[:, b, b] @ d[a] ** 2
            mixed, plain = graph.nodes.sum([mixed, plain])
            if -mixed > _ELASTIC * abs(plain):
                found.append(Plane(slot, a, b))
        whole = 2 * len(found) == dimension * (dimension - 1)
        planes += found * whole
        slot += dimension if whole else 1
    return planes


class RigidTransfer(Transfer):
    """A transfer from nodes that have a rotation for each plane, before their other unknowns.

    Args:
        fine: The finer level's graph.
        prolongation: The weights, and the number of coarse nodes that this rank owns.
        positions: Those of the finer level.
        planes: The planes of rotation.
        fine_rotates: Whether the finer level has the rotations too.
    """

    def __init__(
        self,
        fine: Graph,
        prolongation: Prolongation,
        positions: Positions,
        planes: list[Plane],
        fine_rotates: bool,
    ) -> None:
        super().__init__(fine, prolongation)
        self.added = 0 if fine_rotates else len(planes)
        starts, parents, weights = self.arrays
        ends = positions.points.repeat(np.diff(starts), axis=0)
        arms = positions.offsets(ends, self.coarsened(positions).points[parents]) * weights[:, None]
        slots, values = [], []
        for rotation, (slot, a, b) in enumerate(planes):
            slot += len(planes) - self.added
            slots += [(slot + a, rotation), (slot + b, rotation)]
            values += [-arms[:, b], arms[:, a]]
        self._arms = np.column_stack(values)
        self._levers = rigid_kernels.Levers(
            self.arrays, self._arms, np.array(slots, np.int32), block(self.added)
        )

    def leave_out(self, nodes: Mask) -> None:
        super().leave_out(nodes)
        arms = self._arms * (self.arrays[2] != 0)[:, None] if nodes.any() else self._arms
        self._levers = self._levers._replace(weights=self.arrays, values=arms)

    def galerkin_of_system(self, fine: LevelSystem, result: Product) -> None:
        self._begin_product(result)
        work = self.coarse.nodes.zeros(fine.width, fine.width + self.added)
        rigid_kernels.galerkin(
            fine.packed, fine.packed_rows, self._levers, result, work, fine.block
        )

    def restrict(self, rows: Indices, fine: Floats, coarse: Floats) -> None:
        rigid_kernels.restrict(self._levers, rows, fine, coarse, block(fine.shape[1]))

    def prolong(self, rows: Indices, coarse: Floats, fine: Floats, replace: bool) -> None:
        rigid_kernels.prolong(self._levers, rows, coarse, fine, replace, block(fine.shape[1]))
