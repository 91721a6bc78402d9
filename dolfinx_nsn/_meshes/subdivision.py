"""Cutting every cell of a mesh into 2, 4 or 8.

DOLFINx can do this too, but it does not say where the new vertices come from, and it does not turn
its own structured meshes into their finer versions.
"""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._spaces.vertices import vertex_coordinates

# The opposite edges of a tetrahedron.
_OPPOSITE = [((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))]


@dataclass(frozen=True)
class Subdivision:
    """This rank's share of a finer mesh, before it is built.

    Attributes:
        vertices: A row for each of this rank's fine vertices: the weights of the local coarse P1
            or Q1 degrees of freedom. The rows of all ranks, in order, number the fine vertices.
        cells: The vertex numbers of the pieces of this rank's cells.
    """

    vertices: sp.csr_array
    cells: GlobalIndices


def incidence(space: fem.FunctionSpace, dimension: int) -> Indices:
    """The local P1 or Q1 degrees of freedom of each local entity of a dimension."""
    topology, dofs = space.mesh.topology, space.dofmap.list
    if dimension == topology.dim:
        return dofs
    index_map = topology.index_map(0)
    dof_of_vertex = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
    dof_of_vertex[_connectivity(space.mesh, topology.dim, 0)] = dofs
    if dimension == 0:
        return dof_of_vertex[:, None]
    return dof_of_vertex[_connectivity(space.mesh, dimension, 0)]


def averages(members: Indices | GlobalIndices, columns: int) -> sp.csr_array:
    """The matrix whose row i takes the mean over the columns `members[i]`."""
    width = members.shape[1]
    starts = np.arange(0, members.size + 1, width)
    weights = np.full(members.size, 1 / width)
    return sp.csr_array((weights, members.flatten(), starts), (len(members), columns))


def subdivide(space: fem.FunctionSpace) -> Subdivision:
    """Halve every edge of the mesh of a P1 or Q1 space. Collective."""
    mesh, x = space.mesh, vertex_coordinates(space)
    topology, cell = mesh.topology, mesh.basix_cell()
    owned_cells = topology.index_map(topology.dim).size_local
    # The new vertices are the centres of the old entities of these dimensions.
    dimensions = _dimensions(cell)
    members = [incidence(space, d) for d in dimensions]
    maps = [topology.index_map(d) for d in dimensions]
    sizes = np.array(mesh.comm.allgather([index_map.size_local for index_map in maps]))
    # What changes an entity's global number into its centre's, by owner and dimension.
    shifts = sizes.cumsum().reshape(sizes.shape) - sizes.cumsum(axis=0)
    centres = []
    for d, index_map in zip(dimensions, maps, strict=True):
        owned = np.arange(*index_map.local_range) + shifts[mesh.comm.rank, d]
        numbers = np.append(owned, index_map.ghosts + shifts[index_map.owners, d])
        centres.append(numbers[_connectivity(mesh, topology.dim, d)[:owned_cells]])
    cuts = _choose_cuts(cell, x[space.dofmap.list[:owned_cells]])
    patterns = _patterns(cell)
    pieces = patterns.reshape(len(patterns), -1)[cuts]
    cells = np.take_along_axis(np.hstack(centres), pieces, axis=1).reshape(-1, patterns.shape[2])
    rows = [averages(members[d][: maps[d].size_local], len(x)) for d in dimensions]
    return Subdivision(sp.vstack(rows, format="csr"), cells)


def _connectivity(mesh: Mesh, source: int, target: int) -> Indices:
    topology = mesh.topology
    topology.create_entities(source)
    topology.create_entities(target)
    topology.create_connectivity(source, target)
    width = len(basix.cell.sub_entity_connectivity(mesh.basix_cell())[source][0][target])
    return topology.connectivity(source, target).array.reshape(-1, width)


def _is_simplex(cell: basix.CellType) -> bool:
    return cell in (basix.CellType.triangle, basix.CellType.tetrahedron)


def _dimensions(cell: basix.CellType) -> range:
    return range(2 if _is_simplex(cell) else len(basix.topology(cell)))


@cache
def _patterns(cell: basix.CellType) -> Indices:
    """For each way to cut a cell, the corners of each piece, among the cell's new vertices."""
    corners, entities = basix.geometry(cell), basix.topology(cell)
    centres = np.array([corners[e].mean(axis=0) for d in _dimensions(cell) for e in entities[d]])

    def between(*pairs: tuple[int, int]) -> Floats:
        return corners[np.array(pairs)].mean(axis=1)

    tips = [(corner + corners) / 2 for corner in corners]
    ways = [tips]
    if cell == basix.CellType.triangle:
        ways = [[*tips, between((0, 1), (1, 2), (0, 2))]]
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            halves = [between((a, a), (b, c), (a, end)) for end in (b, c)]
            ways.append([tips[b], tips[c], *halves])
    elif cell == basix.CellType.tetrahedron:
        ways = []
        for k, diagonal in enumerate(_OPPOSITE):
            ring = [(p, q) for p in _OPPOSITE[k - 1] for q in _OPPOSITE[k - 2]]
            ways.append([*tips, *(between(*diagonal, *edge) for edge in ring)])
    pieces = np.array(ways)
    if _is_simplex(cell):
        # A surface's normal must not flip.
        flipped = np.linalg.det(pieces[:, :, 1:] - pieces[:, :, :1]) < 0
        pieces[flipped, :2] = pieces[flipped, 1::-1]
    return abs(pieces[..., None, :] - centres).sum(axis=-1).argmin(axis=-1).astype(np.int32)


def _choose_cuts(cell: basix.CellType, corners: Floats) -> GlobalIndices:
    """The pattern for each cell that makes the shortest inner edge.

    Ties are broken so that DOLFINx's structured meshes keep their pattern.
    """
    if cell == basix.CellType.tetrahedron:
        edges = [[corners[:, i] - corners[:, j] for i, j in pair] for pair in _OPPOSITE]
        lengths = np.linalg.norm(edges, axis=3)
        # The longer two opposite edges are, the closer are their midpoints.
        return ((lengths**2).sum(axis=1) + 0.01 * lengths.prod(axis=1)).argmax(axis=0)
    if cell == basix.CellType.triangle:
        sides = (corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]) ** 2
        squares = sides.sum(axis=2)
        apex, every = squares.argmax(axis=1), np.arange(len(corners))
        longest = squares[every, apex]
        # An obtuse angle is bisected, and so is a right one that faces a side along an axis.
        along_axis = sides[every, apex].max(axis=1) > (1 - 1e-6) * longest
        obtuse = 2 * longest > squares.sum(axis=1) * np.where(along_axis, 1 - 1e-6, 1 + 1e-6)
        return np.where(obtuse, 1 + apex, 0)
    return np.zeros(len(corners), np.int64)
