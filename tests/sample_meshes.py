"""Small meshes for the tests of hierarchies and periodic boxes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

COMM = MPI.COMM_WORLD
BOXES = ["interval", "right", "crossed", "quadrilateral", "tetrahedron", "hexahedron"]


def box(kind, n):
    """The unit interval, square or cube."""
    if kind == "interval":
        return mesh.create_unit_interval(COMM, n)
    if kind in ("right", "crossed"):
        return mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType[kind])
    if kind == "quadrilateral":
        return mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[kind])


def triangles(points, cells, degree=1):
    """A mesh from lists that are the same on all ranks."""
    points, cells = np.array(points, float), np.array(cells)
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=points.shape[1:])
    share = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[share], ufl.Mesh(element), points[share])


def octahedron():
    """A closed surface whose normals point outward."""
    points = np.vstack([np.eye(3), -np.eye(3)])
    cells = [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]
    return triangles(points, [c if np.linalg.det(points[c]) > 0 else c[::-1] for c in cells])


def gathered(rows):
    """The rows of all ranks, in order."""
    return np.concatenate(COMM.allgather(rows))
