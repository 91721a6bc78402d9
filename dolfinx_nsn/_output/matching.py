"""Recognising a mesh and its vertices, however they are numbered and partitioned."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.files import on_first_rank
from dolfinx_nsn._output.gathering import gather_rows, scatter_rows
from dolfinx_nsn._spaces.exchange import fetch
from dolfinx_nsn._spaces.vertices import number_vertices, vertex_coordinates

# Points that differ by this fraction of the cells around them are the same.
_TOLERANCE = 1e-7


class MatchedVertices:
    """The vertices of a mesh. Arrays have a row for each owned one. All calls are collective.

    Args:
        space: The scalar P1 or Q1 space of the mesh.

    Attributes:
        points: The coordinates.
        sides: The mean of the vectors from a vertex to the midpoints of its cells. It tells apart
            the vertices that coincide along a slit.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._comm = space, space.mesh.comm
        topology, index_map = space.mesh.topology, space.dofmap.index_map
        self._cells = space.dofmap.list[: topology.index_map(topology.dim).size_local]
        points, owned = vertex_coordinates(space), index_map.size_local
        dimension = points.shape[1]
        sums = la.vector(index_map, dimension + 2)
        table, midpoints = sums.array.reshape(-1, dimension + 2), points[self._cells].mean(axis=1)
        for corner in self._cells.T:
            arrows = midpoints - points[corner]
            for column, values in enumerate([*arrows.T, abs(arrows).max(axis=1), None]):
                table[:, column] += np.bincount(corner, values, len(table))
        sums.scatter_reverse(la.InsertMode.add)
        means = table[:owned, :-1] / table[:owned, -1:]
        self.points, self.sides, self._sizes = points[:owned], means[:, :-1], means[:, -1]

    def gather(self, values: NDArray[Any]) -> NDArray[Any]:
        """On rank 0, the rows of all ranks in their order; elsewhere none."""
        return gather_rows(self._comm, values)

    def scatter(self, values: NDArray[Any] | None) -> NDArray[Any]:
        """The reverse of `gather`."""
        return scatter_rows(self._comm, values, len(self.points))

    def cell_checksum(self, numbers: GlobalIndices | None = None) -> str:
        """A hash of the set of cells, with the vertices under these numbers or in their order."""
        _, local = number_vertices(self._space, ())
        if numbers is not None:
            local = fetch(self._comm, numbers, local)
        hashes = np.zeros(len(self._cells), np.uint64)
        for corner in np.sort(local[self._cells], axis=1).astype(np.uint64).T:
            hashes = (hashes + corner + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
        return f"{self._comm.allreduce(int(hashes.sum())) % 2**64:016x}"

    def find_in(self, points: Floats | None, sides: Floats | None, cells: str) -> GlobalIndices:
        """On rank 0, where each gathered vertex is among those of a saved mesh.

        Args:
            points: The saved points, on rank 0.
            sides: The saved sides, on rank 0.
            cells: The saved `cell_checksum`.

        Raises:
            ModelError: It is another mesh. The message says how they differ.
        """
        here = self.gather(np.hstack([self.points, self.sides]))
        sizes = self.gather(self._sizes)

        def match() -> GlobalIndices:
            assert points is not None and sides is not None
            return _match(here, sizes, np.hstack([points, sides]))

        rows = on_first_rank(self._comm, match)
        if self.cell_checksum(self.scatter(rows)) != cells:
            raise ModelError("it has the same vertices, but other cells")
        return np.zeros(0, np.int64) if rows is None else rows


def _match(here: Floats, sizes: Floats, saved: Floats) -> GlobalIndices:
    from scipy.spatial import KDTree

    dimension = here.shape[1] // 2
    if saved.shape != here.shape:
        raise ModelError(
            f"it has {len(saved):,} vertices in {saved.shape[1] // 2}D, and this one has "
            f"{len(here):,} in {dimension}D"
        )
    tolerance = _TOLERANCE * sizes + 64 * np.finfo(float).eps * abs(here).max()
    distances, rows = KDTree(saved, balanced_tree=False).query(here, p=np.inf)
    if (distances > tolerance).any():
        points = here[:, :dimension]
        absent = KDTree(saved[:, :dimension]).query(points, p=np.inf)[0] > tolerance
        if not absent.any():
            raise ModelError("it has the same vertices, but other cells")
        place = ", ".join(f"{x:.9g}" for x in points[absent.argmax()])
        raise ModelError(f"it has no vertex at ({place})")
    if np.bincount(rows).max() > 1:
        raise ModelError("cells of this mesh lie on top of each other, and cannot be told apart")
    return rows.astype(np.int64)
