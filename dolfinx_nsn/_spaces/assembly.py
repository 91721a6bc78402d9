"""Assembly of UFL forms into the solvers' vectors and matrices. All calls are collective."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.jit import Floats, Indices, flat, kernel
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Fields, Layout, is_cellwise


class VectorForm:
    """One linear form, or None, for each of the fields."""

    def __init__(self, fields: Fields, forms: Sequence[ufl.Form | None]) -> None:
        self._fields = fields
        self._forms = [compile_form(form) for form in forms]

    def assemble(self) -> Floats:
        """A new vector, with current ghosts."""
        fields, result = self._fields, self._fields.zeros()
        for form, nodes, slots in zip(self._forms, fields.nodes, fields.slots, strict=True):
            if form is not None:
                local = np.zeros((len(nodes), slots.stop - slots.start, 1))
                fem.assemble_vector(local.ravel(), form)
                _add_blocks(result[:, :, None], nodes, local, slots.start, 0)
        fields.layout.nodes.accumulate(result)
        fields.layout.nodes.update(result)
        return result


class MatrixForm:
    """One bilinear form, or None, for each pair of a row field and a column field."""

    def __init__(
        self, rows: Fields, columns: Fields, forms: Sequence[Sequence[ufl.Form | None]]
    ) -> None:
        self._graph, self._shape = rows.layout.graph, (rows.width, columns.width)
        self._parts = [
            _Part(rows.layout, part, rows.slots[i].start + a, columns.slots[j].start + b)
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if form is not None and not form.empty()
            for a, b, part in _square_parts(form, rows.layout)
        ]

    def assemble(self) -> Floats:
        """A new matrix."""
        result = self._graph.zeros(*self._shape)
        for part in self._parts:
            part.add_to(result)
        self._graph.accumulate(result)
        return result


def _square_parts(form: ufl.Form, layout: Layout) -> Iterator[tuple[int, int, ufl.Form]]:
    """DOLFINx assembles square blocks only, so others are cut into their components."""
    test, trial = form.arguments()
    if test.ufl_function_space().dofmap.bs == trial.ufl_function_space().dofmap.bs:
        yield 0, 0, form
        return

    def components(argument: Any) -> Iterator[Any]:
        space = argument.ufl_function_space()
        scalar = layout.cell_space if is_cellwise(space) else layout.space
        basis = ufl.Argument(scalar, argument.number())
        count = space.dofmap.bs
        for k in range(count):
            unit = [basis if c == k else 0 for c in range(count)]
            yield ufl.as_vector(unit) if argument.ufl_shape else basis

    for a, v in enumerate(components(test)):
        for b, u in enumerate(components(trial)):
            part = expand_derivatives(ufl.replace(form, {test: v, trial: u}))
            if not part.empty():
                yield a, b, part


class _Part:
    """One bilinear form and the corner of the blocks at which it goes."""

    def __init__(self, layout: Layout, form: ufl.Form, row: int, column: int) -> None:
        self._layout, self._corner = layout, (row, column)
        self._spaces = [argument.ufl_function_space() for argument in form.arguments()]
        self._form = compile_form(form)
        self._target: tuple[Any, Indices] | None = None
        self._assembled_before = False

    def add_to(self, matrix: Floats) -> None:
        local, entries = self._target or self._create_target()
        # Most forms are assembled once; only the others are worth the memory.
        if self._assembled_before:
            self._target = local, entries
        self._assembled_before = True
        local.data[:] = 0.0
        fem.assemble_matrix(local, self._form)
        _add_blocks(matrix, entries, local.data.reshape(-1, *local.block_size), *self._corner)

    def _create_target(self) -> tuple[Any, Indices]:
        local = fem.create_matrix(self._form)
        row_nodes, column_nodes = map(self._layout.nodes_of, self._spaces)
        rows = np.repeat(row_nodes, np.diff(local.indptr))
        entries = self._layout.graph.find(rows, column_nodes.take(local.indices, mode="clip"))
        # DOLFINx adds columns for what other ranks would send. They stay zero here.
        entries[local.indices >= len(column_nodes)] = -1
        return local, entries


def scalar_matrix(layout: Layout, form: Callable[[Any, Any], ufl.Form]) -> Floats:
    """Assemble `form(trial, test)` on the scalar space of the vertices."""
    fields, space = Fields(layout, [layout.space]), layout.space
    bilinear = form(ufl.TrialFunction(space), ufl.TestFunction(space))
    return MatrixForm(fields, fields, [[bilinear]]).assemble()


class Watch:
    """Notices changes to the constants and coefficients in some forms or expressions.

    Args:
        comm: The communicator.
        objects: UFL forms and expressions; None is skipped.
        ignore: Functions whose changes do not count.
    """

    def __init__(
        self, comm: MPI.Comm, objects: Iterable[Any], ignore: Sequence[fem.Function] = ()
    ) -> None:
        self._comm = comm
        found = {
            id(terminal): terminal
            for item in objects
            if item is not None
            for terminal in extract_type(item, (ufl.Coefficient, ufl.Constant))
        }
        for function in ignore:
            found.pop(id(function), None)
        self._terminals = list(found.values())
        self._seen: list[Floats] | None = None

    def changed(self) -> bool:
        """Whether anything differs, on any rank, from the last `accept`."""
        same = self._seen is not None and all(map(np.array_equal, self._seen, self._values()))
        return bool(self._comm.allreduce(not same, op=MPI.LOR))

    def accept(self) -> None:
        """Remember the current values. Call it once everything built from them is in place."""
        self._seen = [values.copy() for values in self._values()]

    def _values(self) -> list[Floats]:
        return [
            np.asarray(terminal.value) if isinstance(terminal, ufl.Constant) else terminal.x.array
            for terminal in self._terminals
        ]


@kernel
def _add_blocks(
    target: Floats, where: Indices, blocks: Floats, first_row: int, first_column: int
) -> None:
    source = flat(blocks)
    _, height, width = blocks.shape
    for k in range(len(where)):
        if where[k] >= 0:
            for a in range(height):
                for b in range(width):
                    value = source[(k * height + a) * width + b]
                    target[where[k], first_row + a, first_column + b] += value
