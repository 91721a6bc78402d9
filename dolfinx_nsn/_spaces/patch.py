"""Assembling again only where the unknown has changed. In a pure phase, that is nowhere.

DOLFINx assembles whole forms, and finds each entry's place anew. Here its kernels are called on
the few cells concerned.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask, block
from dolfinx_nsn._algebra.blocks import add_scaled, copy
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, scratch, shifted, tabulate
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._dolfinx_internals import kernel_address, packed_columns
from dolfinx_nsn._spaces.assembly import compile_form
from dolfinx_nsn._spaces.layout import Fields


class Integral(NamedTuple):
    """The FFCx kernel of a cell integral, and what it reads.

    Attributes:
        address: The kernel.
        constants: The packed Constants.
        table: The packed coefficients of each cell; one row to fill if the unknown is the only one.
        first: The column at which the unknown's values start; -1 if it has none.
    """

    address: np.uintp
    constants: Floats
    table: Floats
    first: int


class Connectivity(NamedTuple):
    """Where the cells are, in space and in a matrix.

    Attributes:
        nodes: The nodes of each cell.
        points: Its rows of `x`.
        x: The mesh's geometry.
        starts: The first entry of each row of the matrix.
        offsets: For each cell and pair of its nodes, the position of their entry within its row.
    """

    nodes: Indices
    points: Indices
    x: Floats
    starts: Indices
    offsets: NDArray[np.unsignedinteger]


class Work(NamedTuple):
    """Room for one cell's coordinates and tensor, and the sizes for which a kernel is compiled."""

    coordinates: Floats
    tensor: Floats
    corners: Block
    points: Block
    width: Block


class Cells:
    """The owned cells of a mesh, with the nodes of its P1 or Q1 unknowns.

    Attributes:
        function: What stands for the unknowns in forms. It has a component for each slot.
        unknowns: Their number in a cell.
    """

    def __init__(self, fields: Fields) -> None:
        layout, geometry, space = fields.layout, fields.layout.mesh.geometry, fields.spaces[0]
        if len(fields.spaces) > 1:
            space = fem.functionspace(layout.mesh, ("Lagrange", 1, (fields.width,)))
        self.graph, self.width, self.function = layout.graph, fields.width, fem.Function(space)
        self.corners = layout.nodes_of(space)[space.dofmap.list[: layout.owned_cells]]
        self.unknowns = self.corners.shape[1] * self.width
        self.geometry = geometry.dofmaps[0], geometry.x

    @cached_property
    def offsets(self) -> NDArray[np.unsignedinteger]:
        """For each cell and pair of its corners, the position of their entry within its row."""
        starts, count = self.graph.starts, self.corners.shape[1]
        longest = max(np.diff(starts).max(initial=0), 1)
        result = np.empty((len(self.corners), count, count), np.min_scalar_type(longest))
        for a, b in np.ndindex(count, count):
            rows, columns = self.corners[:, a].copy(), self.corners[:, b].copy()
            result[:, a, b] = self.graph.find(rows, columns) - starts[rows]
        return result

    def near(self, changed: Mask) -> Mask:
        """The nodes that share a cell with a changed unknown, on any rank. Collective."""
        nodes, marks = self.graph.nodes, np.zeros(self.graph.nodes.size, bool)
        rows = np.flatnonzero(changed.any(axis=1) if self.width > 1 else changed)
        self.graph.mark_neighbours(rows.astype(np.int32), marks)
        nodes.accumulate(marks, np.logical_or)
        nodes.update(marks)
        return marks

    def clear_rows(self, total: Floats, rows: Mask) -> None:
        """Zero these rows of a vector or a matrix, and those of all ghosts."""
        graph, listed = self.graph, np.flatnonzero(rows)
        if total.ndim == 2:
            total[listed] = total[graph.nodes.owned :] = 0.0
        else:
            graph.clear_rows(total, listed.astype(np.int32))
            total[graph.owned_entries :] = 0.0

    def collect(self, total: Floats) -> None:
        """Add the ghost rows of a vector or a matrix to their owners'. Collective."""
        if total.ndim == 2:
            self.graph.nodes.accumulate(total)
            self.graph.nodes.update(total)
        else:
            self.graph.accumulate(total)

    def for_kernels(self, rank: int) -> tuple[Connectivity, Work]:
        """What a kernel needs to assemble a form with so many arguments."""
        count, points = self.corners.shape[1], self.geometry[0].shape[1]
        offsets = self.offsets if rank == 2 else np.zeros((0, 0, 0), np.uint8)
        arrays = np.empty(3 * points), np.empty((count * self.width) ** rank)
        return (
            Connectivity(self.corners, *self.geometry, self.graph.starts, offsets),
            Work(*arrays, *map(block, (count, points, self.width))),
        )


class Patched:
    """The sum of some integrals over all cells, kept up to date with u. Calls are collective.

    Args:
        cells: The cells.
        forms: Forms of one integral each, in `cells.function`.
        rank: Their number of arguments.
    """

    def __init__(self, cells: Cells, forms: Sequence[ufl.Form], rank: int) -> None:
        self.cells, self._rank, self._forms = cells, rank, [compile_form(form) for form in forms]
        self._known: tuple[Floats, Floats, list[Integral]] | None = None

    def forget(self) -> None:
        """Note that other data have changed."""
        self._known = None

    def at(self, u: Floats) -> Any:
        """The number, vector or matrix for u, whose ghosts are current. Do not change it."""
        cells, rank, known, self._known = self.cells, self._rank, self._known, None
        graph, nodes, width = cells.graph, cells.graph.nodes, cells.width
        if known is None:
            shape = [(len(cells.corners),), (nodes.size, width), (graph.entries, width, width)]
            result, integrals = np.zeros(shape[rank]), self.integrals()
            stale = np.ones(nodes.size, bool)
        else:
            old, result, integrals = known
            stale = cells.near(u != old)
        if rank:
            cells.clear_rows(result, stale)
        for number, integral in enumerate(integrals if stale.any() else []):
            inputs = integral, *cells.for_kernels(rank), stale, u
            _assemble(*inputs, result.ravel(), number == 0, block(rank))
        if rank:
            cells.collect(result)
        self._known = u.copy(), result, integrals
        return result if rank else float(nodes.sum(result.sum()))

    def integrals(self) -> list[Integral]:
        """The kernels, with the present data."""
        return list(map(self._integral, self._forms))

    def _integral(self, form: Any) -> Integral:
        first, columns, has_others = packed_columns(form, self.cells.function)
        (table,) = fem.pack_coefficients(form).values() if has_others else [np.zeros((1, columns))]
        address = kernel_address(form, fem.IntegralType.cell, 0)
        return Integral(address, np.array(fem.pack_constants(form)), np.array(table), first)


@helper
def is_touched(cell: int, mesh: Connectivity, work: Work, stale: Mask) -> bool:
    """Whether a cell has a stale node. If so, its coordinates are put in `work`."""
    k, count, touched = len(work.corners), len(work.points), 0
    for a in range(k):
        touched |= flat(stale)[flat(mesh.nodes)[cell * k + a]]
    for a in range(count if touched else 0):
        point = shifted(flat(mesh.x), 3 * flat(mesh.points)[cell * count + a])
        copy(shifted(flat(work.coordinates), 3 * a), point, (0, 0, 0))
    return touched != 0


@helper
def gather(cell: int, mesh: Connectivity, work: Work, u: Floats, values: Pointer) -> None:
    """Copy a cell's part of a vector."""
    k, n = len(work.corners), len(work.width)
    for a in range(k):
        own = shifted(flat(u), flat(mesh.nodes)[cell * k + a] * n)
        copy(shifted(values, a * n), own, work.width)


@helper
def tabulate_cell(
    integral: Integral, cell: int, work: Work, u: Pointer, tensor: Pointer, size: int
) -> None:
    """Write the tensor of the cell whose coordinates are in `work`, for its values u."""
    table = integral.table
    values = shifted(flat(table), min(cell, len(table) - 1) * table.shape[1])
    for a in range(len(work.corners) * len(work.width) if integral.first >= 0 else 0):
        values[integral.first + a] = u[a]
    for item in range(size):
        tensor[item] = 0.0
    tabulate(integral.address, tensor, values, flat(integral.constants), flat(work.coordinates))


@helper
def add_vector(
    cell: int, mesh: Connectivity, work: Work, stale: Mask, tensor: Pointer, result: Floats
) -> None:
    """Add a cell's vector to the stale rows."""
    k, n = len(work.corners), len(work.width)
    for a in range(k):
        node = flat(mesh.nodes)[cell * k + a]
        if flat(stale)[node]:
            add_scaled(shifted(flat(result), node * n), 1.0, shifted(tensor, a * n), work.width)


@helper
def add_matrix(
    cell: int, mesh: Connectivity, work: Work, stale: Mask, tensor: Pointer, result: Floats
) -> None:
    """Add a cell's matrix to the stale rows."""
    k, n = len(work.corners), len(work.width)
    for a in range(k):
        node = flat(mesh.nodes)[cell * k + a]
        for c in range(n if flat(stale)[node] else 0):
            for b in range(k):
                entry = flat(mesh.starts)[node] + np.intp(
                    flat(mesh.offsets)[(cell * k + a) * k + b]
                )
                source = shifted(tensor, ((a * n + c) * k + b) * n)
                add_scaled(shifted(flat(result), (entry * n + c) * n), 1.0, source, work.width)


@kernel
def _assemble(
    integral: Integral,
    mesh: Connectivity,
    work: Work,
    stale: Mask,
    u: Floats,
    result: Floats,
    first: bool,
    arguments: Block,
) -> None:
    """Add to the stale rows. With no arguments, add to their cells' values, or set them `first`."""
    k, n, rank = len(work.corners), len(work.width), len(arguments)
    values, tensor = scratch(work.corners, work.width), flat(work.tensor)
    for cell in range(len(mesh.nodes)):
        if not is_touched(cell, mesh, work, stale):
            continue
        gather(cell, mesh, work, u, values)
        size = (k * n if rank > 0 else 1) * (k * n if rank > 1 else 1)
        tabulate_cell(integral, cell, work, values, tensor, size)
        # Numba compiles only the branch that the length of an argument selects.
        if len(arguments) == 0:
            flat(result)[cell] = tensor[0] + (0.0 if first else flat(result)[cell])
        elif len(arguments) == 1:
            add_vector(cell, mesh, work, stale, tensor, result)
        else:
            add_matrix(cell, mesh, work, stale, tensor, result)
