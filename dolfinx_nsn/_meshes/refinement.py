"""Building a finer mesh, and carrying data to it. All calls are collective.

A prolongation here has a row for each P1 or Q1 degree of freedom that this rank owns on the finer
mesh, and the global ones of the coarser mesh as columns. It is made from vertex numbers, never by
searching for points, so it holds for any subdivision, any partition and coincident vertices.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, graph
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, meshtags

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._dolfinx_internals import create_mesh, partition
from dolfinx_nsn._meshes.subdivision import Subdivision, averages, incidence
from dolfinx_nsn._spaces.exchange import compose, fetch, fetch_sparse, renumber_columns
from dolfinx_nsn._spaces.vertices import geometry_nodes, number_vertices, vertex_coordinates

# Up to this many cells a rank, partitioning anew costs next to nothing.
_CHEAP_CELLS = 2000
_IMBALANCE = 1.05


def needs_repartition(comm: MPI.Comm, cells: int) -> bool:
    """Whether a mesh with this many cells on this rank is worth partitioning anew."""
    counts = np.array(comm.allgather(cells))
    return bool(counts.mean() <= _CHEAP_CELLS or counts.max() > _IMBALANCE * counts.mean())


def build_finer(
    coarse: fem.FunctionSpace, pieces: Subdivision, *, repartition: bool, ghosts: bool
) -> tuple[fem.FunctionSpace, sp.csr_array]:
    """Build the mesh that a subdivision describes.

    Args:
        coarse: The scalar P1 or Q1 space of the mesh that was subdivided.
        pieces: The subdivision.
        repartition: Whether to balance the ranks. If not, each piece stays with its cell.
        ghosts: Whether ranks also hold their neighbours' cells across facets.

    Returns:
        The same space on the finer mesh, and the prolongation to it.
    """
    comm, x = coarse.mesh.comm, pieces.vertices @ vertex_coordinates(coarse)
    mesh = build_mesh(coarse.mesh, pieces.cells, x, repartition=repartition, ghosts=ghosts)
    fine = fem.functionspace(mesh, ("Lagrange", 1))

    columns = number_vertices(coarse, ())[1][pieces.vertices.indices]
    weights = renumber_columns(pieces.vertices, columns, coarse.dofmap.index_map.size_global)
    owned = geometry_nodes(fine)[: fine.dofmap.index_map.size_local]
    return fine, fetch_sparse(comm, weights, mesh.geometry.input_global_indices[owned])


def build_mesh(
    like: Mesh, cells: GlobalIndices, x: Floats, *, repartition: bool, ghosts: bool
) -> Mesh:
    """A mesh of the same kind as another, from each rank's cells and its rows of the points."""
    # More than two cells can meet at a facet of a surface or a network.
    links = 2 if like.topology.dim == like.geometry.dim else None
    partitioner = None
    if like.comm.size > 1:
        mode = GhostMode.shared_facet if ghosts else GhostMode.none
        method = graph.partitioner() if repartition else _stay
        partitioner = create_cell_partitioner(method, mode, links)
    return create_mesh(like, cells, x, partitioner, links)


def _stay(comm: MPI.Comm, parts: int, neighbours: Any, ghosts: bool) -> Any:
    """The graph partitioner that moves nothing: it lists each cell's owner, then who copies it."""
    count = neighbours.num_nodes
    ends = np.cumsum(comm.allgather(count))
    cells, ranks = np.arange(count), np.full(count, comm.rank)
    if ghosts:
        owners = np.searchsorted(ends, neighbours.array, "right")
        foreign = np.flatnonzero(owners != comm.rank)
        sources = np.searchsorted(neighbours.offsets, foreign, "right") - 1
        copies = np.unique(sources * parts + owners[foreign])
        cells, ranks = np.append(cells, copies // parts), np.append(ranks, copies % parts)
    starts = np.append(0, np.bincount(cells).cumsum()).astype(np.int32)
    destinations = ranks[np.argsort(cells, kind="stable")].astype(np.int32)
    return partition(destinations, starts)


def transfer_tags(
    tags: MeshTags,
    coarse: fem.FunctionSpace,
    prolongations: Sequence[sp.csr_array],
    fine: fem.FunctionSpace,
) -> MeshTags:
    """Tag the fine entities that lie in tagged coarse ones of the same dimension.

    Args:
        tags: Tags on the coarse mesh.
        coarse: The scalar P1 or Q1 space of the coarse mesh.
        prolongations: From there to the fine mesh, coarsest first.
        fine: The same space on the fine mesh.
    """
    comm = coarse.mesh.comm
    owned, numbers = number_vertices(coarse, ())
    corners = numbers[incidence(coarse, tags.dim)[tags.indices]]
    tagged = Distribution(comm, len(corners), np.zeros(0, np.int64))
    pairs = np.column_stack([corners.ravel(), tagged.global_numbers().repeat(corners.shape[1])])
    pairs = pairs[np.argsort(pairs[:, 0])]
    vertices = Distribution(comm, owned, numbers)
    rows, columns = np.concatenate(vertices.send_to_owners(pairs[:, 0], pairs)).T
    # Entry (i, j) is 1 if vertex i lies in the tagged entity j.
    inside = sp.csr_array(
        (np.ones(len(rows)), (rows - vertices.first, columns)), (owned, max(tagged.total, 1))
    )

    fine_numbers = number_vertices(fine, ())[1]
    members = fine_numbers[incidence(fine, tags.dim)]
    for weights in [*prolongations, averages(members, fine.dofmap.index_map.size_global)]:
        inside = compose(comm, weights, inside)
        # A mean of points lies in an entity if all of them do.
        inside.data = (inside.data > 1 - 1e-9).astype(np.float64)
        inside.eliminate_zeros()
    entities = np.flatnonzero(np.diff(inside.indptr)).astype(np.int32)
    values = fetch(comm, tags.values, inside.indices[inside.indptr[entities]].astype(np.int64))
    topology = fine.mesh.topology
    topology.create_connectivity(tags.dim, topology.dim)
    result = meshtags(fine.mesh, tags.dim, entities, values)
    result.name = tags.name
    return result
