"""Adding the element matrices of a bilinear form to a block matrix.

DOLFINx assembles only square blocks of size 9 or less into its own matrices, and builds a pattern
for each form. So FFCx's kernels are called here.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.blocks import copy
from dolfinx_nsn._algebra.intrinsics import flat, next_index, shifted
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._dolfinx_internals import integration_entities, kernel_address
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.printing import show


class _Side(NamedTuple):
    """The rows or the columns of a form.

    Attributes:
        dofs: The blocks of degrees of freedom of each cell.
        nodes: The node of each of those.
        width: The size of a block.
        first: The slot at which they start.
    """

    dofs: Indices
    nodes: Indices
    width: int
    first: int


class _Integral(NamedTuple):
    """An FFCx kernel, and what it reads.

    Attributes:
        address: The kernel.
        entities: A row for each cell, with its number and, for a facet, that within the cell.
        coefficients: The packed coefficients of each row.
        constants: The packed Constants.
    """

    address: np.uintp
    entities: Indices
    coefficients: Floats
    constants: Floats


class BilinearForm:
    """A form on cells and boundary facets, and the corner of the blocks at which it goes."""

    def __init__(self, layout: Layout, form: ufl.Form, corner: tuple[int, int]) -> None:
        for integral in form.integrals():
            if integral.integral_type() not in ("cell", "exterior_facet"):
                raise ModelError(f"{show(integral)} is not supported. Use dx and ds only.")
        self._layout, self._form = layout, compile_form(form)
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._sides = [
            _Side(space.dofmap.list, layout.nodes_of(space), space.dofmap.bs, int(first))
            for space, first in zip(spaces, corner, strict=True)
        ]

    def add_to(self, matrix: Floats) -> None:
        """Add this rank's share. Ghost rows are left to be sent to their owners."""
        graph = self._layout.graph
        self._add(self._sides, (graph.starts, graph.columns, matrix))

    def element_matrices(self, places: NDArray[np.intp]) -> Floats:
        """Those of a form on one space, by row, column and owned cell.

        `places` gives, for each cell, the position at which each of its dofs is wanted.
        """
        (cells, corners), width = places.shape, self._sides[0].width
        # They are the matrix of a mesh whose cells share no nodes.
        nodes = np.arange(cells * corners, dtype=np.int32)
        dofs = np.ascontiguousarray(places + nodes[::corners, None], np.int32)
        starts = np.arange(0, len(nodes) * corners + 1, corners, dtype=np.int32)
        columns = np.repeat(nodes.reshape(cells, corners), corners, axis=0).ravel()
        blocks = np.zeros((len(columns), width, width))
        self._add([_Side(dofs, nodes, width, 0)] * 2, (starts, columns, blocks))
        by_cell = blocks.reshape(cells, corners, corners, width, width).transpose(1, 3, 2, 4, 0)
        return np.ascontiguousarray(by_cell).reshape(corners * width, corners * width, cells)

    def _add(self, sides: list[_Side], matrix: tuple[Indices, Indices, Floats]) -> None:
        form, geometry = self._form, self._layout.mesh.geometry
        constants = np.array(fem.pack_constants(form))
        size = np.prod([side.dofs.shape[1] * side.width for side in sides])
        tensor, coordinates = np.empty(size), np.empty(3 * geometry.dofmaps[0].shape[1])
        work = tensor, coordinates, np.zeros(2, np.uint8), np.empty(len(matrix[0]), np.int32)
        for (kind, number), coefficients in fem.pack_coefficients(form).items():
            entities = integration_entities(form, kind, number)
            _add_element_matrices(
                _Integral(kernel_address(form, kind, number), entities, coefficients, constants),
                *sides,
                (geometry.dofmaps[0], geometry.x),
                matrix,
                work,
            )


@intrinsic
def _tabulate(typing_context: Any, address: Any, pointers: Any) -> Any:
    """Call the FFCx kernel at an address with a tuple of its first six arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        given.append(ir.Constant(given[0].type, None))
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in given])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.uintp, pointers), generate


@kernel
def _add_element_matrices(
    integral: _Integral,
    rows: _Side,
    columns: _Side,
    geometry: tuple[Indices, Floats],
    matrix: tuple[Indices, Indices, Floats],
    work: tuple[Floats, Floats, Any, Indices],
) -> None:
    (points, x), (starts, neighbours, blocks) = geometry, matrix
    # `entry_of` gives the entries of the row at hand by their column, which spares a search.
    tensor, coordinates, permutation, entry_of = work
    entities, corners = integral.entities, columns.dofs.shape[1]
    stride = corners * columns.width
    for k in range(len(entities)):
        cell, p = flat(entities)[k * entities.shape[1]], np.intp(0)
        while p < points.shape[1]:
            point = shifted(flat(x), 3 * flat(points)[cell * points.shape[1] + p])
            copy(shifted(flat(coordinates), 3 * p), point, (0, 0, 0))
            p = next_index(p)
        for item in range(len(tensor)):
            flat(tensor)[item] = 0.0
        data = shifted(flat(integral.coefficients), k * integral.coefficients.shape[1])
        facet = shifted(flat(entities), (k + 1) * entities.shape[1] - 1)
        constants, place = flat(integral.constants), flat(coordinates)
        _tabulate(
            integral.address, (flat(tensor), data, constants, place, facet, flat(permutation))
        )
        for a in range(rows.dofs.shape[1]):
            row = flat(rows.nodes)[flat(rows.dofs)[cell * rows.dofs.shape[1] + a]]
            entry = np.intp(flat(starts)[row])
            while entry < flat(starts)[row + 1]:
                flat(entry_of)[flat(neighbours)[entry]], entry = entry, next_index(entry)
            b = np.intp(0)
            while b < corners:
                entry = flat(entry_of)[flat(columns.nodes)[flat(columns.dofs)[cell * corners + b]]]
                source = shifted(flat(tensor), a * rows.width * stride + b * columns.width)
                target = (entry * blocks.shape[1] + rows.first) * blocks.shape[2] + columns.first
                if stride * rows.width == corners:
                    flat(blocks)[target] += source[0]
                else:
                    for c in range(rows.width):
                        for d in range(columns.width):
                            flat(blocks)[target + c * blocks.shape[2] + d] += source[c * stride + d]
                b = next_index(b)
