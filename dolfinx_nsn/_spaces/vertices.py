"""The global numbering of a mesh's vertices, in which periodic twins are one."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._spaces.elements import corner_points, nodal_dofs
from dolfinx_nsn._spaces.exchange import fetch

# Points closer than this fraction of the bounding box, along every axis, are the same.
_TOLERANCE = 1e-8


def periodic_axes(mesh: Mesh, periodic: bool | Iterable[int] | None) -> tuple[int, ...]:
    """The sorted axes that a user's `periodic` argument names. True names all of them."""
    dimension = mesh.geometry.dim
    if periodic is None or isinstance(periodic, bool | np.bool_):
        return tuple(range(dimension)) if periodic else ()
    axes: list[Any] = list(periodic) if isinstance(periodic, Iterable) else [None]
    whole = all(isinstance(axis, Integral) and not isinstance(axis, bool) for axis in axes)
    if not whole or len(set(axes)) < len(axes) or not set(axes) <= set(range(dimension)):
        raise ModelError(
            f"periodic={periodic!r} does not name axes of this {dimension}D mesh. Write "
            f"periodic=True for all axes, or a tuple of distinct axes from 0 to {dimension - 1}, "
            "such as periodic=(0,)."
        )
    return tuple(sorted(map(int, axes)))


def number_vertices(
    space: fem.FunctionSpace, periodic: tuple[int, ...]
) -> tuple[int, GlobalIndices]:
    """Number the vertices rank by rank, giving periodic twins one number.

    Args:
        space: The scalar P1 or Q1 space of the mesh.
        periodic: The axes along which the mesh is periodic.

    Returns:
        How many numbers this rank owns, and the number of each local degree of freedom.
    """
    index_map, mesh = space.dofmap.index_map, space.mesh
    if not periodic:
        return index_map.size_local, np.append(np.arange(*index_map.local_range), index_map.ghosts)
    points = vertex_coordinates(space)[: index_map.size_local]
    kept, numbers = merge_twins(mesh.comm, points, periodic, mesh.topology.dim)
    return len(kept), np.append(numbers, fetch(mesh.comm, numbers, index_map.ghosts))


def vertex_coordinates(space: fem.FunctionSpace) -> Floats:
    """The point of each local degree of freedom of a P1 or Q1 space, free of rounding."""
    geometry = space.mesh.geometry
    return geometry.x[geometry_nodes(space), : geometry.dim]


def geometry_nodes(space: fem.FunctionSpace) -> Indices:
    """The node of the mesh's geometry at each local degree of freedom of a P1 or Q1 space."""
    index_map = space.dofmap.index_map
    result = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    result[nodal_dofs(space)] = corner_points(space.mesh)
    return result


def merge_twins(
    comm: MPI.Comm, points: Floats, periodic: tuple[int, ...], cell_dimension: int
) -> tuple[GlobalIndices, GlobalIndices]:
    """Give each vertex on an upper face of the bounding box the number of its twin below.

    Args:
        comm: The communicator.
        points: This rank's vertices.
        periodic: The axes whose faces are joined.
        cell_dimension: The topological dimension of the mesh.

    Returns:
        The positions in `points` of the vertices whose numbers this rank owns, in the order of
        those numbers; and the number of each of `points`.
    """
    boxes = np.array(comm.allgather(_box(points)))
    lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    rounding = 16 * np.finfo(points.dtype).eps * np.maximum(abs(lower), abs(upper))
    tolerance = np.maximum(_TOLERANCE * (upper - lower) + rounding, np.finfo(float).tiny)
    first = _before(comm, len(points))
    is_kept, links = np.ones(len(points), bool), []
    for axis in periodic:
        faces = [
            np.flatnonzero(abs(points[:, axis] - end[axis]) <= tolerance[axis])
            for end in (lower, upper)
        ]
        fewest = min(comm.allreduce(len(face)) for face in faces)
        if fewest < cell_dimension or upper[axis] - lower[axis] <= 2 * tolerance[axis]:
            raise ModelError(
                f"The mesh cannot be periodic along axis {axis}: it does not end in two flat faces "
                "normal to that axis. Name only axes along which it does, as in periodic=(0,)."
            )
        # In units of the tolerance, with the two faces laid on each other.
        flat = [(points[face] - lower) / tolerance for face in faces]
        flat[0][:, axis] = flat[1][:, axis] = 0.0
        for here, there in ((0, 1), (1, 0)):
            twins, counts = _find(comm, flat[here], flat[there], first + faces[there])
            refuse_if(comm, _mismatch(points[faces[here]], counts, axis))
        is_kept[faces[1]] = False
        links.append((faces[1], twins))

    kept = np.flatnonzero(is_kept)
    numbers = np.full(len(points), -1, np.int64)
    numbers[kept] = np.arange(len(kept)) + _before(comm, len(kept))
    # A corner gets its number in the pass of the last axis on whose upper face it lies.
    for face, twins in links:
        numbers[face] = fetch(comm, numbers, twins)
    return kept, numbers


def _before(comm: MPI.Comm, count: int) -> int:
    return sum(comm.allgather(count)[: comm.rank])


def _box(points: Floats) -> Floats:
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def _find(
    comm: MPI.Comm, queries: Floats, points: Floats, labels: GlobalIndices
) -> tuple[GlobalIndices, GlobalIndices]:
    """For each query, the label of a point within 1 of it on any rank, and how many there are."""
    from scipy.spatial import KDTree  # Slow to import, and only periodic meshes need it.

    asked = [
        np.flatnonzero(((queries >= lower - 1) & (queries <= upper + 1)).all(axis=1))
        for lower, upper in comm.allgather(_box(points))
    ]
    tree, padded = KDTree(points), np.append(labels, -1)
    answers = [
        padded[tree.query(received, k=2, p=np.inf, distance_upper_bound=1)[1]]
        for received in comm.alltoall([queries[rows] for rows in asked])
    ]
    found, counts = np.full(len(queries), -1, np.int64), np.zeros(len(queries), np.int64)
    for rows, answer in zip(asked, comm.alltoall(answers), strict=True):
        found[rows] = np.maximum(found[rows], answer[:, 0])
        counts[rows] += (answer >= 0).sum(axis=1)
    return found, counts


def _mismatch(points: Floats, counts: GlobalIndices, axis: int) -> str | None:
    if (counts == 1).all():
        return None
    vertex = np.argmax(counts != 1)
    point = ", ".join(f"{x:.9g}" for x in points[vertex])
    return (
        f"The mesh is not periodic along axis {axis}: the vertex at ({point}) has "
        f"{'several twins' if counts[vertex] else 'no twin'} on the opposite face. Mesh opposite "
        "faces alike (in gmsh, with setPeriodic), or leave this axis out of `periodic`."
    )
