"""The coarse mesh, which every rank holds whole, in an order that no partition changes."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._adaptivity import bisection
from dolfinx_nsn._adaptivity.bisection import Depths, Keys
from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.vertices import (
    geometry_nodes,
    merge_twins,
    number_vertices,
    vertex_coordinates,
)

# No edge of an ordinary mesh is normal to this direction, so it orders the ends of each one.
DIRECTION = np.array([1.0, 1.0317326, 1.0718281])
# How often the edges of a coarse cell can be halved before rounding spoils the coordinates.
_HALVINGS = 30
# A lower barycentric weight is no rounding error.
_OUTSIDE = -1e-6
# On a curved surface a walk may circle. A search among the nearest cells takes over.
_LONGEST_WALK = 30


class Roots:
    """The coarse cells, with their corners ordered for bisection. Collective.

    Triangles are first cut along their longest edge. The corners of tetrahedra follow one order of
    all vertices, so that neighbours cut their common face alike (Alkämper, Gaspoz and Klöfkorn, "A
    weak compatibility condition for newest vertex bisection in any dimension").

    Attributes:
        space: The scalar P1 space of the coarse mesh.
        points: The vertices.
        dofs: The global degree of freedom of `space` at each of them.
        cells: The corners of the cells, which follow a space-filling curve.
        normals: For a surface or a curve, the oriented area or length element of each cell.
        bits: The greatest depth of a tree.
        periodic: The axes whose faces are refined alike.
    """

    def __init__(self, mesh: Mesh) -> None:
        _check(mesh)
        self.comm, self.dimension = mesh.comm, mesh.topology.dim
        self.space = space = fem.functionspace(mesh, ("Lagrange", 1))
        owned, numbers = number_vertices(space, ())
        points = self._everywhere(vertex_coordinates(space)[:owned])
        labels = self._everywhere(mesh.geometry.input_global_indices[geometry_nodes(space)[:owned]])
        cell_count = mesh.topology.index_map(self.dimension).size_local
        cells = self._everywhere(numbers[space.dofmap.list[:cell_count]])

        self.dofs = np.lexsort([labels, (points * DIRECTION[: points.shape[1]]).sum(axis=1)])
        self.points = points[self.dofs]
        given = np.argsort(self.dofs)[cells]
        cells = np.sort(given, axis=1)
        if self.dimension == 2:
            cells = _longest_edge_outside(cells, self.points)
        order = np.lexsort([*cells.T, _curve(self.points[cells].mean(axis=1))])
        self.cells: Indices = np.ascontiguousarray(cells[order], np.int32)
        is_embedded = self.dimension < points.shape[1]
        self.normals = orientations(self.points[given[order]]) if is_embedded else None
        most = min(62 - len(cells).bit_length(), _HALVINGS * self.dimension)
        self.bits = most - most % self.dimension
        self.periodic: tuple[int, ...] = ()

    def _everywhere(self, rows: Any) -> Any:
        return np.concatenate(self.comm.allgather(rows))

    def keys(self, periodic: tuple[int, ...]) -> Keys:
        """The keys of the vertices."""
        keys = np.arange(len(self.points), dtype=np.uint64)
        if periodic:
            twins = merge_twins(MPI.COMM_SELF, self.points, periodic, self.dimension)[1]
            keys = twins.astype(np.uint64)
        bisection.scramble(keys)
        for axis in periodic:
            x, lowest = self.points[:, axis], np.full(len(keys), np.inf)
            np.minimum.at(lowest, twins, x)
            keys |= (x - lowest[twins] > np.ptp(x) / 2).astype(np.uint64) << np.uint64(axis)
        return keys

    def locate(
        self, points: Floats, depths: Depths, likely: GlobalIndices
    ) -> tuple[GlobalIndices, GlobalIndices, Depths]:
        """Which of some points are in the mesh, and the positions and depths of their cells.

        Args:
            points: The points.
            depths: The depth for each of them in its likely root. In another, the cell is as large.
            likely: For each, the root to try first.
        """
        points, roots = points.copy(), likely.copy()
        for axis in self.periodic:
            x = self.points[:, axis]
            points[:, axis] = x.min() + (points[:, axis] - x.min()) % np.ptp(x)
        weights = np.empty((len(points), self.dimension + 1))
        _walk(
            (self.points[self.cells[:, 0]], self._frames[0]),
            self._neighbours,
            points,
            roots,
            weights,
        )
        lost = np.flatnonzero(weights.min(axis=1) < _OUTSIDE)
        if len(lost):
            count = min(8 * self.dimension, len(self.cells))
            nearest = self._centres.query(points[lost], list(range(1, count + 1)))[1]
            for column in range(count):
                roots[lost] = nearest[:, column]
                weights[lost] = self._weights(points[lost], roots[lost])
                outside = weights[lost].min(axis=1) < _OUTSIDE
                lost, nearest = lost[outside], nearest[outside]
        found = np.delete(np.arange(len(points)), lost)
        growth = np.rint(self._frames[1][roots] - self._frames[1][likely])
        depths = np.clip(depths + growth, 0, self.bits).astype(np.int8)[found]
        positions = roots[found] << self.bits
        bisection.descend(self.bits, weights[found], depths, positions)
        return found, positions, depths

    def _weights(self, points: Floats, roots: GlobalIndices) -> Floats:
        offsets = points - self.points[self.cells[roots, 0]]
        weights = np.einsum("ix,ixc->ic", offsets, self._frames[0][roots])
        return np.column_stack([1 - weights.sum(axis=1), weights])

    @cached_property
    def _frames(self) -> tuple[Floats, Floats]:
        """For each cell, the gradients of the barycentric weights, and log2 of its size."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        gram = edges @ edges.swapaxes(1, 2)
        return np.linalg.solve(gram, edges).swapaxes(1, 2), np.log2(np.linalg.det(gram)) / 2

    @cached_property
    def _neighbours(self) -> GlobalIndices:
        """For each cell and corner, a cell across the opposite facet, or -1."""
        count = self.dimension + 1
        facets = np.sort([np.delete(self.cells, k, axis=1) for k in range(count)], axis=2)
        facets = facets.swapaxes(0, 1).reshape(-1, self.dimension)
        order, result = np.lexsort(facets.T), np.full(len(facets), -1)
        shared = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
        result[order[shared]], result[order[shared + 1]] = (
            order[shared + 1] // count,
            order[shared] // count,
        )
        return result.reshape(-1, count)

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import KDTree  # Slow to import, and only moving fronts need it.

        return KDTree(self.points[self.cells].mean(axis=1))


@kernel
def _walk(
    frames: tuple[Floats, Floats],
    neighbours: GlobalIndices,
    points: Floats,
    roots: GlobalIndices,
    weights: Floats,
) -> None:
    """Move each root towards its point, until it holds it or is at the boundary."""
    (origins, gradients), d = frames, weights.shape[1] - 1
    for i in range(len(points)):
        root = roots[i]
        for _ in range(_LONGEST_WALK):
            roots[i], weights[i, 0], lowest = root, 1.0, 1
            for c in range(d):
                weight = 0.0
                for axis in range(points.shape[1]):
                    weight += (points[i, axis] - origins[root, axis]) * gradients[root, axis, c]
                weights[i, 0], weights[i, c + 1] = weights[i, 0] - weight, weight
                lowest = c + 1 if weight < weights[i, lowest] else lowest
            lowest = 0 if weights[i, 0] < weights[i, lowest] else lowest
            root = neighbours[root, lowest]
            if weights[i, lowest] >= _OUTSIDE or root < 0:
                break


def orientations(corners: Floats) -> Floats:
    """The tangent of each interval, or the normal of each triangle in space."""
    edges = corners[:, 1:] - corners[:, :1]
    return edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])


def _longest_edge_outside(cells: GlobalIndices, points: Floats) -> GlobalIndices:
    orders = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2]])
    squares = ((points[cells[:, orders[:, 0]]] - points[cells[:, orders[:, 2]]]) ** 2).sum(axis=2)
    longest = (squares >= (1 - 1e-9) * squares.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.take_along_axis(cells, orders[longest], axis=1)


def _curve(points: Floats) -> GlobalIndices:
    """Each point's place on Morton's curve."""
    extent = np.ptp(points, axis=0).max() or 1.0
    digits = ((points - points.min(axis=0)) / extent * 0.9871 * 2**12).astype(np.int64)
    places = np.zeros(len(points), np.int64)
    for bit in reversed(range(12)):
        for column in digits.T:
            places = 2 * places + (column >> bit & 1)
    return places


def _check(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise ModelError(f"coarse_mesh must be a DOLFINx mesh, not a {type(mesh).__name__}.")
    kinds = [kind.name for kind in mesh.topology.entity_types[mesh.topology.dim]]
    if kinds not in (["interval"], ["triangle"], ["tetrahedron"]):
        raise ModelError(
            f"A mesh of {' and '.join(kinds)} cells cannot be refined locally without hanging "
            "nodes. Use a coarse mesh of intervals, triangles or tetrahedra."
        )
    if mesh.geometry.cmaps[0].degree > 1:
        raise ModelError("Curved cells cannot be refined. Use a first-order coarse mesh.")
    if mesh.geometry.x.dtype != np.float64:
        raise ModelError("The mesh is in single precision. Create it with dtype=numpy.float64.")
