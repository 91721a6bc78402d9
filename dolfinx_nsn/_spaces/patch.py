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
from dolfinx_nsn._algebra.blocks import add_scaled, copy, fill
from dolfinx_nsn._algebra.intrinsics import flat, shifted, tabulate
from dolfinx_nsn._algebra.jit import helper, kernel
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
    rank: Block


class Cells:
    """The owned cells of a mesh, with the nodes of its P1 or Q1 unknowns.

    Attributes:
        function: What stands for the unknowns in forms. It has a component for each slot.
    """

    def __init__(self, fields: Fields) -> None:
        layout, geometry, space = fields.layout, fields.layout.mesh.geometry, fields.spaces[0]
        if len(fields.spaces) > 1:
            space = fem.functionspace(layout.mesh, ("Lagrange", 1, (fields.width,)))
        self.graph, self.width, self.function = layout.graph, fields.width, fem.Function(space)
        self.corners = layout.nodes_of(space)[space.dofmap.list[: layout.owned_cells]]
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


class Patched:
    """The sum of some integrals over all cells, kept up to date with u. Calls are collective.

    Args:
        cells: The cells.
        forms: Forms of one integral each, in `cells.function`.
        rank: Their number of arguments.
    """

    def __init__(self, cells: Cells, forms: Sequence[ufl.Form], rank: int) -> None:
        self._cells, self._rank, self._forms = cells, rank, [compile_form(form) for form in forms]
        self._known: tuple[Floats, Floats, list[Integral]] | None = None

    def forget(self) -> None:
        """Note that other data have changed."""
        self._known = None

    def at(self, u: Floats) -> Any:
        """The number, vector or matrix for u, whose ghosts are current. Do not change it."""
        cells, rank, known, self._known = self._cells, self._rank, self._known, None
        graph, nodes, width = cells.graph, cells.graph.nodes, cells.width
        stale = np.full(nodes.size, known is None)
        if known is None:
            shape = [(len(cells.corners),), (nodes.size, width), (graph.entries, width, width)]
            result, integrals = np.zeros(shape[rank]), list(map(self._integral, self._forms))
        else:
            old, result, integrals = known
            graph.mark_neighbours((u != old).any(axis=1).nonzero()[0].astype(np.int32), stale)
            nodes.accumulate(stale, np.logical_or)
            nodes.update(stale)
        if rank == 1:
            result[stale] = result[nodes.owned :] = 0.0
        elif rank == 2:
            graph.clear_rows(result, stale.nonzero()[0].astype(np.int32))
            result[graph.owned_entries :] = 0.0
        count, points = cells.corners.shape[1], cells.geometry[0].shape[1]
        offsets = cells.offsets if rank == 2 else np.zeros((0, 0, 0), np.uint8)
        mesh = Connectivity(cells.corners, *cells.geometry, graph.starts, offsets)
        arrays = np.empty(3 * points), np.empty((count * width) ** rank)
        work = Work(*arrays, *map(block, (count, points, width, rank)))
        for number, integral in enumerate(integrals if stale.any() else []):
            _assemble(integral, mesh, work, stale, u, result.ravel(), number == 0)
        if rank == 1:
            nodes.accumulate(result)
            nodes.update(result)
        elif rank == 2:
            graph.accumulate(result)
        self._known = u.copy(), result, integrals
        return result if rank else float(nodes.sum(result.sum()))

    def _integral(self, form: Any) -> Integral:
        code = form.ufcx_form.form_integrals[0].tabulate_tensor_float64
        coefficients = form._cpp_object.coefficients  # noqa: SLF001
        unknown = self._cells.function._cpp_object  # noqa: SLF001
        sizes = [c.function_space.element.space_dimension for c in coefficients]
        first = next((sum(sizes[:k]) for k, c in enumerate(coefficients) if c is unknown), -1)
        table = np.zeros((1, sum(sizes)))
        if len(coefficients) > (first >= 0):
            (table,) = fem.pack_coefficients(form).values()
        address = np.uintp(int(form.module.ffi.cast("uintptr_t", code)))
        return Integral(address, np.array(fem.pack_constants(form)), np.array(table), first)


@helper
def _evaluate(integral: Integral, cell: int, mesh: Connectivity, u: Floats, work: Work) -> None:
    """Add a cell's tensor to `work.tensor`."""
    table, k, n = integral.table, len(work.corners), len(work.width)
    values = shifted(flat(table), min(cell, len(table) - 1) * table.shape[1])
    for a in range(k if integral.first >= 0 else 0):
        own = shifted(flat(u), flat(mesh.nodes)[cell * k + a] * n)
        copy(shifted(values, integral.first + a * n), own, work.width)
    coordinates = flat(work.coordinates)
    for a in range(len(work.points)):
        point = shifted(flat(mesh.x), 3 * flat(mesh.points)[cell * len(work.points) + a])
        copy(shifted(coordinates, 3 * a), point, (0, 0, 0))
    tabulate(integral.address, flat(work.tensor), values, flat(integral.constants), coordinates)


@kernel
def _assemble(
    integral: Integral,
    mesh: Connectivity,
    work: Work,
    stale: Mask,
    u: Floats,
    result: Floats,
    first: bool,
) -> None:
    """Add to the stale rows. With no arguments, add to their cells' values, or set them `first`."""
    k, n, rank, tensor = len(work.corners), len(work.width), len(work.rank), flat(work.tensor)
    for cell in range(len(mesh.nodes)):
        own, touched = shifted(flat(mesh.nodes), cell * k), 0
        for a in range(k):
            touched |= flat(stale)[own[a]]
        if not touched:
            continue
        tensor[0] = 0.0 if first or rank else flat(result)[cell]
        for item in range((0, k, k * k * n)[rank]):
            fill(shifted(tensor, item * n), 0.0, work.width)
        _evaluate(integral, cell, mesh, u, work)
        if rank == 0:
            flat(result)[cell] = tensor[0]
        for a in range(k if rank else 0):
            for c in range(n if flat(stale)[own[a]] else 0):
                if rank == 1:
                    flat(result)[own[a] * n + c] += tensor[a * n + c]
                for b in range(k if rank == 2 else 0):
                    offset = np.intp(flat(mesh.offsets)[(cell * k + a) * k + b])
                    target = ((flat(mesh.starts)[own[a]] + offset) * n + c) * n
                    source = shifted(tensor, ((a * n + c) * k + b) * n)
                    add_scaled(shifted(flat(result), target), 1.0, source, work.width)
