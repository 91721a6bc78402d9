"""A forest as a DOLFINx mesh, with its multigrid levels and its tags."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_nsn._adaptivity.forest import Forest, Vertices
from dolfinx_nsn._adaptivity.hierarchy import Hierarchy
from dolfinx_nsn._adaptivity.roots import DIRECTION, orientations
from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._meshes.nesting import attach_nesting
from dolfinx_nsn._meshes.refinement import build_mesh, transfer_tags
from dolfinx_nsn._spaces.exchange import deliver, fetch
from dolfinx_nsn._spaces.vertices import geometry_nodes, vertex_coordinates


class ForestMesh:
    """A mesh in which each rank owns the cells of its leaves. All calls are collective.

    Attributes:
        mesh: The mesh.
        space: Its scalar P1 space.
        cells: The cell of each leaf.
        corners: The degrees of freedom at the corners of each leaf, in the order of bisection.
    """

    def __init__(self, forest: Forest) -> None:
        self.forest, roots, comm = forest, forest.roots, forest.roots.comm
        vertices = forest.vertices()
        numbers, x, parents = _number(comm, vertices, len(roots.points))
        corners, flipped = numbers[vertices.cells], np.zeros(0, np.int64)
        if roots.normals is not None:
            normals = roots.normals[forest.positions[:-1] >> roots.bits]
            agreement = (orientations(vertices.x[vertices.cells]) * normals).sum(axis=1)
            flipped = np.flatnonzero(agreement < 0)
        corners[flipped, :2] = corners[flipped, 1::-1]
        self.mesh = mesh = build_mesh(roots.space.mesh, corners, x, repartition=False, ghosts=True)
        self.space = space = fem.functionspace(mesh, ("Lagrange", 1))

        leaves = mesh.topology.original_cell_index[: len(corners)]
        self.cells: Indices = np.empty(len(corners), np.int32)
        self.cells[leaves - (comm.exscan(len(corners)) or 0)] = np.arange(len(corners))
        self.corners: Indices = space.dofmap.list[self.cells]
        self.corners[flipped, :2] = self.corners[flipped, 1::-1]

        index_map = space.dofmap.index_map
        owned = geometry_nodes(space)[: index_map.size_local]
        self._inputs = mesh.geometry.input_global_indices[owned]
        dofs = deliver(comm, len(x), self._inputs, np.arange(*index_map.local_range))
        parents = fetch(comm, parents, self._inputs)
        parents = np.where(parents < 0, -1, fetch(comm, dofs, np.maximum(parents, 0)))
        points = vertex_coordinates(space)[: len(owned)]
        self._hierarchy = Hierarchy(comm, parents, points, roots.dimension)
        attach_nesting(mesh, self._hierarchy)

    @property
    def node_count(self) -> int:
        """The number of vertices on all ranks."""
        return int(self.space.dofmap.index_map.size_global)

    def transfer_tags(self, tags: list[MeshTags]) -> list[MeshTags]:
        """Carry tags of the coarse mesh to this one."""
        if not tags:
            return []
        roots = self.forest.roots
        dofs = roots.dofs[self._inputs[self._inputs < len(roots.points)]]
        renumbering = sp.csr_array(
            (np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1)), (len(dofs), len(roots.points))
        )
        steps = [renumbering, *[matrix for matrix, _ in self._hierarchy.steps()][::-1]]
        return [transfer_tags(given, roots.space, steps, self.space) for given in tags]


def _number(
    comm: MPI.Comm, vertices: Vertices, coarse: int
) -> tuple[GlobalIndices, Floats, GlobalIndices]:
    """Give the vertices global numbers, the roots' first.

    Returns:
        The number of each; and this rank's rows of the global arrays of points and of parents.
    """
    x, parents = vertices.x, vertices.parents.astype(np.int64)
    if comm.size == 1:
        return np.arange(len(x)), x, parents
    # The copies of a midpoint meet on the rank that its key names.
    hosts = (vertices.keys[coarse:] >> np.uint64(8)) % np.uint64(comm.size)
    sent = [coarse + np.flatnonzero(hosts == rank) for rank in range(comm.size)]
    received = comm.alltoall([(vertices.keys[rows], x[rows]) for rows in sent])
    keys, points = (np.concatenate(part) for part in zip(*received, strict=True))
    # Should two keys ever be equal by chance, the points tell them apart.
    order = np.lexsort([(points * DIRECTION[: x.shape[1]]).sum(axis=1), keys])
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (np.diff(keys[order]) != 0) | np.diff(points[order], axis=0).any(axis=1)
    distinct, answers = order[is_new], np.empty(len(keys), np.int64)
    answers[order] = coarse + sum(comm.allgather(len(distinct))[: comm.rank]) + is_new.cumsum() - 1
    ends = np.cumsum([len(part) for part, _ in received])
    numbers = np.arange(len(x))
    numbers[np.concatenate(sent)] = np.concatenate(comm.alltoall(np.split(answers, ends[:-1])))
    ancestry = np.concatenate(comm.alltoall([numbers[parents[rows]] for rows in sent]))
    own = slice(0, coarse if comm.rank == 0 else 0)
    return (
        numbers,
        np.concatenate([x[own], points[distinct]]),
        np.concatenate([parents[own], ancestry[distinct]]),
    )
