"""Where the unknowns of DOLFINx functions sit in the solvers' vectors."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.pieces import find_pieces
from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.elements import nodal_dofs
from dolfinx_nsn._spaces.vertices import geometry_nodes, number_vertices


def is_cellwise(space: fem.FunctionSpace) -> bool:
    """Whether a space, which is P1, Q1 or DG0, is DG0."""
    return bool(space.dofmap.dof_layout.num_dofs == 1)


def _is_plain(space: fem.FunctionSpace) -> bool:
    """Whether this is the scalar P1 or Q1 space as DOLFINx numbers it; a collapsed one is not."""
    element, points = (
        basix.ufl.element("Lagrange", space.mesh.basix_cell(), 1),
        space.mesh.geometry.dofmaps[0],
    )
    is_same = space.ufl_element() == element and np.array_equal(space.dofmap.list, points)
    return bool(space.mesh.comm.allreduce(is_same, MPI.LAND))


class Layout:
    """The nodes of a mesh and their graph.

    A rank's nodes are its vertices, with periodic twins merged, and then, if `cells` is set, its
    cells.

    Args:
        mesh: The mesh.
        cells: Whether there are DG0 unknowns.
        periodic: The axes along which the mesh is periodic.
        spaces: Spaces on the mesh. If the scalar P1 or Q1 space is among them, it is not built.

    Attributes:
        stiffness: The result of `stiffness_matrix`, once that has been called.
        mass: That of `mass_matrix`.
        lumped_mass: That of `lumped_mass_matrix`.
    """

    stiffness: Floats | None = None
    mass: Floats | None = None
    lumped_mass: Floats | None = None

    def __init__(
        self,
        mesh: Mesh,
        *,
        cells: bool = False,
        periodic: tuple[int, ...] = (),
        spaces: Sequence[fem.FunctionSpace] = (),
    ) -> None:
        self.mesh, self.comm, self.periodic, self.has_cells = mesh, mesh.comm, periodic, cells
        self.space = next(filter(_is_plain, spaces), None) or fem.functionspace(
            mesh, ("Lagrange", 1)
        )
        self.owned_vertices, numbers = number_vertices(self.space, periodic)
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        self.owned_cells = cell_map.size_local
        owned, vertex_count = self.owned_vertices, len(numbers)
        members = self.space.dofmap.list[: self.owned_cells]
        if cells:
            # Each rank's cells follow its vertices in the global numbering.
            vertex_offsets = np.cumsum([0, *self.comm.allgather(owned)])
            cell_offsets = np.cumsum([0, *self.comm.allgather(self.owned_cells)])
            all_cells = np.arange(self.owned_cells + cell_map.num_ghosts, dtype=np.int32)
            cell_numbers = cell_map.local_to_global(all_cells)
            numbers = np.append(
                numbers + cell_offsets[np.searchsorted(vertex_offsets, numbers, "right") - 1],
                cell_numbers + vertex_offsets[np.searchsorted(cell_offsets, cell_numbers, "right")],
            )
            members = np.column_stack([members, vertex_count + all_cells[: self.owned_cells]])
            owned += self.owned_cells
        starts = np.arange(0, members.size + 1, members.shape[1], dtype=np.int32)
        incidence = sp.csr_array(
            (np.ones(members.size, bool), members.ravel(), starts), (len(members), len(numbers))
        )
        self.graph = Graph(self.comm, owned, incidence.T.tocsr() @ incidence, numbers)
        self.nodes = self.graph.nodes
        self._vertex_nodes, self._cell_nodes = np.split(self.nodes.local(numbers), [vertex_count])

        self._geometry, axes = self._checksum(), mesh.geometry.x.T
        corners = np.array([[x.max(initial=-np.inf), -x.min(initial=np.inf)] for x in axes])
        self.comm.Allreduce(MPI.IN_PLACE, corners, MPI.MAX)
        self.diameter = float(np.linalg.norm(corners.sum(axis=1)))

    def has_moved(self) -> bool:
        """Whether the mesh's points have changed, on any rank, since this layout was built."""
        return bool(self.nodes.max(self._checksum() != self._geometry))

    def _checksum(self) -> int:
        """It spares the memory of a copy."""
        return zlib.crc32(np.ascontiguousarray(self.mesh.geometry.x).data)

    def nodes_of(self, space: fem.FunctionSpace) -> Indices:
        """The local node of each block of degrees of freedom, ghosts included."""
        if not is_cellwise(space) and np.array_equal(nodal_dofs(space), self.space.dofmap.list):
            return self._vertex_nodes
        index_map = space.dofmap.index_map
        result = np.zeros(index_map.size_local + index_map.num_ghosts, np.int32)
        if is_cellwise(space):
            result[space.dofmap.list[:, 0]] = self._cell_nodes
        else:
            result[nodal_dofs(space)] = self._vertex_nodes[self.space.dofmap.list]
        return result

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """The scalar DG0 space."""
        return fem.functionspace(self.mesh, ("DG", 0))

    @cached_property
    def volumes(self) -> Floats:
        """The integral of each node's basis function, with current ghosts."""
        result = self.nodes.zeros()
        for space in [self.space, *([self.cell_space] if self.has_cells else [])]:
            form = compile_form(ufl.TestFunction(space) * ufl.dx)
            result += np.bincount(
                self.nodes_of(space), fem.assemble_vector(form).array, len(result)
            )
        self.nodes.accumulate(result)
        self.nodes.update(result)
        return result

    @cached_property
    def pieces(self) -> tuple[int, Indices]:
        """The number of connected pieces of the mesh, and the piece of each owned node."""
        count, piece = find_pieces(self.graph, np.ones((self.nodes.size, 1), bool))
        return count, piece[: self.nodes.owned]

    def refuse_where(self, faulty: Mask, message: Callable[[Any, str], str]) -> None:
        """Raise a `ModelError` if any owned row is faulty; `message` gets its index and place."""
        fault, faulty = None, faulty[: self.nodes.owned]
        if faulty.any():
            index = np.unravel_index(faulty.argmax(), faulty.shape)
            point = ", ".join(f"{x:.6g}" for x in self.coordinates()[index[0]])
            fault = message(index, f"at x = ({point})")
        refuse_if(self.comm, fault)

    def coordinates(self) -> Floats:
        """A point for each owned node, to name it in messages."""
        result = self.nodes.zeros(3)
        result[self._vertex_nodes] = self.mesh.geometry.x[geometry_nodes(self.space)]
        if self.has_cells:
            geometry = self.mesh.geometry
            result[self._cell_nodes] = geometry.x[geometry.dofmaps[0]].mean(axis=1)
        return result[: self.nodes.owned, : self.mesh.geometry.dim]


class Fields:
    """Several function spaces side by side in one vector.

    Spaces on the vertices take consecutive slots of the vertex nodes, and DG0 spaces take
    consecutive slots of the cell nodes.

    Attributes:
        width: The number of slots.
        slots: The slots of each space.
        nodes: For each space, the local node of each block of degrees of freedom.
    """

    def __init__(self, layout: Layout, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.layout, self.spaces = layout, list(spaces)
        self.nodes = [layout.nodes_of(space) for space in spaces]
        self.slots: list[slice] = []
        taken = {False: 0, True: 0}
        for space in spaces:
            first = taken[is_cellwise(space)]
            taken[is_cellwise(space)] += space.dofmap.bs
            self.slots.append(slice(first, first + space.dofmap.bs))
        self.width = max(taken.values())

    def slot(self, field: int, component: int) -> int:
        """The slot of one component of a space."""
        return int(self.slots[field].start + component)

    def owned_rows(self, field: int) -> slice:
        """The owned nodes on which a space lives."""
        vertices, owned = self.layout.owned_vertices, self.layout.nodes.owned
        return slice(vertices, owned) if is_cellwise(self.spaces[field]) else slice(0, vertices)

    def zeros(self) -> Floats:
        """A new vector."""
        return self.layout.nodes.zeros(self.width)

    def read(self, functions: Sequence[fem.Function]) -> Floats:
        """The values of one function for each space, as a new vector with current ghosts.

        Periodic twins that differ give the middle of their values.
        """
        result = self.zeros()
        for field, function in enumerate(functions):
            function.x.scatter_forward()
            nodes, slots = self.nodes[field], self.slots[field]
            values = function.x.array.reshape(-1, slots.stop - slots.start)
            if self.layout.periodic:
                rows = self.owned_rows(field)
                middle = (self._largest(nodes, values) - self._largest(nodes, -values))[rows] / 2
                result[rows, slots] = middle
            else:
                result[nodes, slots] = values
        self.layout.nodes.update(result)
        return result

    def _largest(self, nodes: Indices, values: Floats) -> Floats:
        result = self.layout.nodes.zeros(values.shape[1]) - np.finfo(float).max
        with np.errstate(invalid="ignore"):
            np.maximum.at(result, nodes, values)
            self.layout.nodes.accumulate(result, np.maximum)
        return result

    def shows(self, vector: Floats, functions: Sequence[fem.Function]) -> bool:
        """Whether the functions on this rank are just as `write` would leave them."""
        return all(
            (function.x.array == vector[:, slots].take(nodes, axis=0).ravel()).all()
            for function, nodes, slots in zip(functions, self.nodes, self.slots, strict=True)
        )

    def write(self, vector: Floats, functions: Sequence[fem.Function]) -> None:
        """Copy a vector whose ghosts are current into one function for each space."""
        for function, nodes, slots in zip(functions, self.nodes, self.slots, strict=True):
            function.x.array[:] = vector[:, slots].take(nodes, axis=0).ravel()


@contextmanager
def values_kept(functions: Iterable[fem.Function], *, unless_done: bool = False) -> Iterator[None]:
    """Restore some functions after a block; with `unless_done`, only if that raises."""
    kept = [(function, function.x.array.copy()) for function in functions]
    try:
        yield
        kept = [] if unless_done else kept
    finally:
        for function, values in kept:
            function.x.array[:] = values
