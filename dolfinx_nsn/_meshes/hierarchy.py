"""Nested meshes for geometric multigrid."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dolfinx_internals import are_tags_of
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._meshes.nesting import attach_nesting
from dolfinx_nsn._meshes.refinement import build_finer, needs_repartition, transfer_tags
from dolfinx_nsn._meshes.subdivision import subdivide
from dolfinx_nsn._multigrid.levels import Prolongation
from dolfinx_nsn._spaces.exchange import fetch, renumber_columns
from dolfinx_nsn._spaces.vertices import merge_twins, vertex_coordinates

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class MeshHierarchy:
    """A mesh and its uniform refinements. Passed as `hierarchy=`, it makes solves faster.

    Each refinement halves every edge. A mesh of squares or cubes from `create_rectangle` or
    `create_box` becomes the same kind of mesh with twice as many cells each way. New vertices lie
    on the coarse cells, so a curved boundary stays the polygon that it was. The finest mesh is
    balanced over the ranks, however few cells the coarse one has.

    Args:
        coarse_mesh: A mesh of straight-sided intervals, triangles, quadrilaterals, tetrahedra or
            hexahedra.
        refinements: How often to refine it.

    Raises:
        ModelError: If the mesh cannot be refined that often.

    Example:
        >>> hierarchy = MeshHierarchy(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), 6)
        >>> V = fem.functionspace(hierarchy.finest, ("Lagrange", 1))
    """

    def __init__(self, coarse_mesh: Mesh, refinements: int) -> None:
        _check(coarse_mesh, refinements)
        space = fem.functionspace(coarse_mesh, ("Lagrange", 1))
        # Of the meshes in between, only the prolongations and the owned vertices are kept.
        self._matrices: list[sp.csr_array] = []
        points: list[Floats] = []
        self._sizes = [_size(space)]
        for level in range(1, refinements + 1):
            points.append(_owned_points(space))
            pieces = subdivide(space)
            repartition = needs_repartition(coarse_mesh.comm, len(pieces.cells))
            space, matrix = build_finer(
                space, pieces, repartition=repartition, ghosts=level == refinements
            )
            self._matrices.append(matrix)
            self._sizes.append(_size(space))
        self._coarse, self._finest = coarse_mesh, space.mesh
        attach_nesting(self, _UniformNesting(space.mesh, self._matrices, points))

    @property
    def finest(self) -> Mesh:
        """The mesh to build function spaces on."""
        return self._finest

    def transfer_tags(self, tags: MeshTags) -> MeshTags:
        """Carry tags of cells, facets, edges or vertices from the coarse mesh to the finest.

        Args:
            tags: Tags on the coarse mesh.

        Returns:
            Tags on the finest mesh, in which each piece of a tagged entity has that entity's value.
        """
        if not are_tags_of(tags, self._coarse):
            raise ModelError(
                "transfer_tags needs MeshTags of the coarse mesh that this hierarchy was made from."
            )
        coarse, fine = (fem.functionspace(m, ("Lagrange", 1)) for m in (self._coarse, self._finest))
        return transfer_tags(tags, coarse, self._matrices, fine)

    def __repr__(self) -> str:
        lines = [f"MeshHierarchy of {self._finest.topology.cell_name()} cells"]
        lines.append(f"{'level':>7}{'vertices':>14}{'cells':>14}")
        lines += [f"{k:>7}{v:>14,}{c:>14,}" for k, (v, c) in enumerate(self._sizes)]
        return "\n".join(lines)


@dataclass
class _UniformNesting:
    """The `Nesting` of a `MeshHierarchy`.

    Attributes:
        finest: The last mesh.
        matrices: The prolongations, coarsest first.
        points: The owned vertices of each mesh but the last.
    """

    finest: Mesh
    matrices: list[sp.csr_array]
    points: list[Floats]

    def prolongations(self, periodic: tuple[int, ...]) -> list[Prolongation]:
        levels = list(zip(self.matrices, self.points, strict=True))[::-1]
        if not periodic:
            return [(matrix, len(points)) for matrix, points in levels]
        comm, dimension = self.finest.comm, self.finest.topology.dim
        finest = _owned_points(fem.functionspace(self.finest, ("Lagrange", 1)))
        kept, _ = merge_twins(comm, finest, periodic, dimension)
        result = []
        for matrix, points in levels:
            rows = matrix[kept]
            kept, numbers = merge_twins(comm, points, periodic, dimension)
            columns = fetch(comm, numbers, rows.indices.astype(np.int64))
            result.append((renumber_columns(rows, columns, comm.allreduce(len(kept))), len(kept)))
        return result


def _owned_points(space: fem.FunctionSpace) -> Floats:
    return vertex_coordinates(space)[: space.dofmap.index_map.size_local]


def _size(space: fem.FunctionSpace) -> tuple[int, int]:
    topology = space.mesh.topology
    return topology.index_map(0).size_global, topology.index_map(topology.dim).size_global


def _check(mesh: Mesh, refinements: int) -> None:
    if not isinstance(mesh, Mesh):
        raise ModelError(f"MeshHierarchy needs a DOLFINx mesh, not a {type(mesh).__name__}.")
    if not isinstance(refinements, Integral) or isinstance(refinements, bool) or refinements < 0:
        raise ModelError(f"refinements must be a whole number, 0 or more, not {refinements!r}.")
    topology = mesh.topology
    kinds = [kind.name for kind in topology.entity_types[topology.dim]]
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise ModelError(
            f"MeshHierarchy cannot refine {' and '.join(kinds)} cells. Use a mesh with one of "
            f"these kinds: {', '.join(_CELLS)}."
        )
    if mesh.geometry.cmaps[0].degree > 1:
        raise ModelError(
            "MeshHierarchy cannot refine curved cells. Use a first-order mesh, or solve on this "
            "mesh without a hierarchy."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ModelError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    corners = topology.index_map(topology.dim).size_global * mesh.geometry.dofmaps[0].shape[1]
    if corners * 2 ** min(topology.dim * int(refinements), 64) >= 2**31 * mesh.comm.size:
        raise ModelError(
            f"{refinements} refinements give more cells than DOLFINx can number on "
            f"{mesh.comm.size} rank(s): each one multiplies the cells by {2**topology.dim}. Use "
            "fewer refinements or more ranks."
        )
