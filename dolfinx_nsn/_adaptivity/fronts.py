"""Room for fronts to move in.

A front's discrete energy is lower on finer cells. A mesh that fits it exactly is thus a trap, which
holds a weakly driven front for ever while the estimate stays small. So the cells are made equally
fine across a front and on both sides of it, and further ahead the faster it moves.
"""

from functools import cached_property
from math import factorial

import numpy as np

from dolfinx_nsn._adaptivity.bisection import Depths
from dolfinx_nsn._adaptivity.edges import Edges
from dolfinx_nsn._adaptivity.forest import Forest
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.distribution import Distribution

# The room on each side, in widths of the steepest front.
_MARGIN = 0.5
# A front that moves s in a step, on cells of size h, has room for this times sqrt(h s) ahead of
# it. That balances the cost of the extra nodes against that of new meshes.
_REACH = 10.0
# Room is claimed at points that are this many cells apart, and at no more than these.
_SPACING, _MOST_POINTS = 1.2, 16


class Fronts:
    """How the level sets in each leaf lie and move. All calls are collective.

    Args:
        mesh: The mesh.
        edges: Its edges.
        nodes: Its nodes.
        old: The state before a step.
        new: The state after it.
    """

    def __init__(
        self, mesh: ForestMesh, edges: Edges, nodes: Distribution, old: Floats, new: Floats
    ) -> None:
        self._forest, cells, geometry = mesh.forest, mesh.cells, mesh.mesh.geometry
        self._volumes = edges.volumes[cells]
        corners = geometry.dofmaps[0][cells].T
        self._centres = geometry.x[:, : geometry.dim].take(corners, axis=0).mean(axis=0)
        slopes = edges.gradients(new)[cells]
        squares = np.einsum("ixc,ixc->ic", slopes, slopes)
        steepest = np.arange(len(cells)), squares.argmax(axis=1)
        size = np.sqrt(squares[steepest])
        largest = nodes.max(size.max(initial=0.0)) or 1.0
        ends = nodes.max([[c.max(initial=-np.inf), -c.min(initial=np.inf)] for c in new.T])
        self._margin = _MARGIN * ends.sum(axis=1).max() / largest
        # Where u is nearly flat, it changes without moving, and has no direction.
        self._is_front = size > 1e-3 * largest
        change = (new - old).take(edges.corners[cells].T, axis=0).mean(axis=0)[steepest]
        self._speeds = np.abs(change) / (size + 0.03 * largest)
        scale = np.where(change > 0, -1, 1) / np.where(self._is_front, size, np.inf)
        self._forward = scale[:, None] * slopes[steepest[0], :, steepest[1]]

    def requests(self, depths: Depths) -> tuple[GlobalIndices, Depths]:
        """The places that need the depths which the leaves want for themselves."""
        d = self._forest.roots.dimension
        sizes = (factorial(d) * self._volumes * 0.5 ** (depths - self._forest.depths)) ** (1 / d)
        reach = np.maximum(self._margin, _REACH * np.sqrt(sizes * self._speeds))
        behind, before = (
            np.minimum(room / (_SPACING * sizes) + 0.5, _MOST_POINTS).astype(int)
            for room in (self._margin, reach)
        )
        counts = (behind + before) * (self._is_front & (depths > 0))
        leaves = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(leaves)) - (counts.cumsum() - counts + behind)[leaves]
        distances = _SPACING * sizes[leaves] * (steps + (steps >= 0))
        return self._locate(leaves, distances, depths[leaves])[1:]

    def error_growth(self, squares: Floats, mesh: Forest) -> float:
        """The factor by which the squared error would grow on a mesh, as the fronts move on.

        Args:
            squares: Each leaf's share of the squared error.
            mesh: The present mesh, or another.
        """
        errors = []
        for found, positions, depths in self._here_and_ahead:
            # A leaf that would leave the domain keeps its error.
            gains = 4.0 ** ((depths - mesh.depths_at(positions)) / mesh.roots.dimension)
            errors.append(squares.sum() + squares[self._is_front][found] @ (gains - 1))
        now, later = mesh.roots.comm.allreduce(np.array(errors))
        return float(later / now) if now > 0 else 1.0

    @cached_property
    def _here_and_ahead(self) -> list[tuple[GlobalIndices, GlobalIndices, Depths]]:
        leaves = np.flatnonzero(self._is_front)
        return [
            self._locate(leaves, np.full(len(leaves), distance), self._forest.depths[leaves])
            for distance in (0.0, self._margin / 2)
        ]

    def _locate(
        self, leaves: GlobalIndices, distances: Floats, depths: Depths
    ) -> tuple[GlobalIndices, GlobalIndices, Depths]:
        roots = self._forest.roots
        points = self._centres[leaves] + distances[:, None] * self._forward[leaves]
        return roots.locate(points, depths, self._forest.positions[leaves] >> roots.bits)
