"""The boundary of a mesh: its facets, and the angles at which they meet."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._spaces.elements import nodal_dofs
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._spaces.vertices import vertex_coordinates


class Corners(NamedTuple):
    """Where two facets meet, on all ranks: a point, the inner angle, and their marks."""

    points: Floats
    angles: Floats
    marks: Mask


class Boundary:
    """This rank's facets, without those that periodicity joins. All calls are collective.

    Attributes:
        nodes: The nodes of each facet.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, mesh = layout, layout.mesh
        self._dimension = dimension = mesh.topology.dim
        mesh.topology.create_connectivity(dimension - 1, dimension)
        cells, sides = (
            fem.compute_integration_domains(
                fem.IntegralType.exterior_facet,
                mesh.topology,
                exterior_facet_indices(mesh.topology),
            )
            .reshape(-1, 2)
            .T
        )
        dofs, points = nodal_dofs(layout.space)[cells], vertex_coordinates(layout.space)
        own = np.array(basix.topology(mesh.basix_cell())[dimension - 1])[sides]
        facets, is_open = np.take_along_axis(dofs, own, 1), np.ones(len(cells), bool)
        for axis in layout.periodic:
            for x in (points[:, axis], -points[:, axis]):
                end = layout.nodes.max(x.max(initial=-np.inf)) - NOISE * layout.diameter
                is_open &= (x[facets] < end).any(axis=1)
        self.nodes: Indices = layout.nodes_of(layout.space)[facets[is_open]]
        self._points, self._insides = points[facets[is_open]], points[dofs[is_open]].mean(axis=1)

    def corners(self, marks: Mask) -> Corners:
        """The vertices in 2D, or the edges in 3D, with a mark for each of this rank's facets."""
        ridges = {1: [], 2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]]}[self._dimension]
        ridges = [[0, 1], [0, 2], [1, 3], [2, 3]] if self.nodes.shape[1] == 4 else ridges
        if not ridges:
            return Corners(np.zeros((0, 1)), np.zeros(0), np.zeros((0, 2), bool))
        ends = self._points[:, ridges]
        places, along = ends.mean(axis=2), _unit(ends[:, :, -1] - ends[:, :, 0])
        tangents = _unit(self._points.mean(axis=1)[:, None] - places, along)
        inwards = _unit(self._insides[:, None] - places, along, tangents)
        names = np.sort(self._layout.nodes.global_numbers()[self.nodes[:, ridges]], axis=2)
        names, places, tangents, inwards, marks = (
            np.concatenate(self._layout.comm.allgather(part.reshape(-1, part.shape[2])))
            for part in (
                names,
                places,
                tangents,
                inwards,
                np.tile(marks[:, None, None], (len(ridges), 1)),
            )
        )
        order = np.lexsort(names.T)
        pairs = np.flatnonzero((names[order[1:]] == names[order[:-1]]).all(axis=1))
        a, b = order[pairs], order[pairs + 1]
        sines, cosines = ((side[a] * tangents[b]).sum(axis=1) for side in (inwards, tangents))
        # Facets that lie on each other make a slit.
        angles = (np.arctan2(sines, cosines) - 1e-6) % (2 * np.pi)
        return Corners(places[a], angles, np.hstack([marks[a], marks[b]]))


def _unit(vectors: Floats, *others: Floats) -> Floats:
    """Vectors without their parts along some unit ones, scaled to the length 1 unless zero."""
    for other in others:
        vectors = vectors - other * (vectors * other).sum(axis=-1, keepdims=True)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
