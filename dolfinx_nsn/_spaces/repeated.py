"""Forms that are assembled hundreds of times, on all cells. All calls are collective.

DOLFINx packs the coefficients and finds each entry's place anew every time, which takes twice as
long as a conductor's kernels do.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask, block
from dolfinx_nsn._algebra.intrinsics import flat, next_index
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._dolfinx_internals import kernel_address, packed_columns
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._spaces.checks import is_on_vertices
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._spaces.patch import (
    Cells,
    Connectivity,
    Integral,
    Work,
    add_matrix,
    add_vector,
    is_touched,
    tabulate_cell,
)

# On fewer nodes, a design gains less than the two seconds that the loop takes to compile.
_MANY_NODES = 10_000


def repeated(fields: Fields, forms: list[ufl.Form]) -> Callable[[], Floats]:
    """What assembles a linear form for each of the fields, or a bilinear form on the only one."""
    (form, *others), layout = forms, fields.layout
    domains = {(part.integral_type(), part.subdomain_id()) for part in form.integrals()}
    spaces = [function.function_space for function in form.coefficients()]
    if (
        layout.nodes.total > _MANY_NODES
        and not others
        and is_on_vertices(fields.spaces[0])
        and domains == {("cell", "everywhere")}
        and not any(space.element.needs_dof_transformations for space in spaces)
    ):
        return _OnAllCells(Cells(fields), form).assemble
    if len(form.arguments()) == 2:
        return MatrixForm(fields, fields, [forms]).assemble
    return VectorForm(fields, forms).assemble


class _OnAllCells:
    def __init__(self, cells: Cells, form: ufl.Form) -> None:
        self._cells, self._rank, self._form = cells, len(form.arguments()), compile_form(form)
        self._functions, count, start = form.coefficients(), len(cells.corners), 0
        # Where each packed coefficient of a cell lies among the values of all functions.
        self._places = np.zeros((count, packed_columns(self._form, cells.function)[1]), np.int32)
        for function in self._functions:
            dofmap, first = function.function_space.dofmap, packed_columns(self._form, function)[0]
            for k in range(dofmap.bs * (first >= 0)):
                columns = first + k + dofmap.bs * np.arange(dofmap.list.shape[1])
                self._places[:, columns] = start + k + dofmap.bs * dofmap.list[:count]
            start += len(function.x.array)

    def assemble(self) -> Floats:
        cells, graph, form = self._cells, self._cells.graph, self._form
        shape = (cells.width,) * self._rank
        result = graph.zeros(*shape) if self._rank == 2 else graph.nodes.zeros(*shape)
        values = np.concatenate([[], *(function.x.array for function in self._functions)])
        address = kernel_address(form, fem.IntegralType.cell, 0)
        row = np.empty((1, self._places.shape[1]))
        integral = Integral(address, np.array(fem.pack_constants(form)), row, -1)
        inputs = integral, *cells.for_kernels(self._rank), np.ones(graph.nodes.size, bool)
        _assemble(*inputs, (values, self._places), result.ravel(), block(self._rank))
        cells.collect(result)
        return result


@kernel
def _assemble(
    integral: Integral,
    mesh: Connectivity,
    work: Work,
    rows: Mask,
    coefficients: tuple[Floats, Indices],
    result: Floats,
    arguments: Block,
) -> None:
    (values, places), tensor, packed = coefficients, flat(work.tensor), flat(integral.table)
    size, columns = (len(work.corners) * len(work.width)) ** len(arguments), places.shape[1]
    for cell in range(len(mesh.nodes)):
        is_touched(cell, mesh, work, rows)
        k = np.intp(0)
        while k < columns:
            packed[k], k = flat(values)[flat(places)[cell * columns + k]], next_index(k)
        tabulate_cell(integral, cell, work, packed, tensor, size)
        if len(arguments) == 1:
            add_vector(cell, mesh, work, rows, tensor, result)
        else:
            add_matrix(cell, mesh, work, rows, tensor, result)
