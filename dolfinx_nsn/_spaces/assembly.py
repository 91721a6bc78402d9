"""Assembly of UFL forms into the solvers' vectors and matrices. All calls are collective."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import on_any_rank
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.element_matrices import BilinearForm
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._spaces.nodal import VERTEX_RULE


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
                local = np.zeros((len(nodes), slots.stop - slots.start))
                fem.assemble_vector(local.ravel(), form)
                for slot, column in enumerate(local.T, slots.start):
                    result[:, slot] += np.bincount(nodes, column, len(result))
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
            BilinearForm(rows.layout, form, (rows.slots[i].start, columns.slots[j].start))
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if form is not None and not expand_derivatives(form).empty()
        ]

    def assemble(self) -> Floats:
        """A new matrix."""
        result = self._graph.zeros(*self._shape)
        for part in self._parts:
            part.add_to(result)
        self._graph.accumulate(result)
        return result


def scalar_matrix(layout: Layout, form: Callable[[Any, Any], ufl.Form]) -> Floats:
    """Assemble `form(trial, test)` on the scalar space of the vertices."""
    fields, space = Fields(layout, [layout.space]), layout.space
    bilinear = form(ufl.TrialFunction(space), ufl.TestFunction(space))
    return MatrixForm(fields, fields, [[bilinear]]).assemble()


def stiffness_matrix(layout: Layout) -> Floats:
    """That of the Laplacian, assembled once for all who ask. Do not change it."""
    if layout.stiffness is None:
        layout.stiffness = scalar_matrix(
            layout, lambda u, v: ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        )
    return layout.stiffness


def mass_matrix(layout: Layout) -> Floats:
    """The consistent one, likewise."""
    if layout.mass is None:
        layout.mass = scalar_matrix(layout, lambda u, v: u * v * ufl.dx)
    return layout.mass


def lumped_mass_matrix(layout: Layout) -> Floats:
    """That by the vertex rule, likewise."""
    if layout.lumped_mass is None:
        dx = ufl.dx(metadata=VERTEX_RULE)
        layout.lumped_mass = scalar_matrix(layout, lambda u, v: u * v * dx)
    return layout.lumped_mass


class Watch:
    """Notices changes to the constants and coefficients in some forms or expressions.

    Its `version` is an input for a `Cache` of what is built from them.

    Args:
        comm: The communicator.
        objects: UFL forms and expressions; None is skipped.
        ignore: Functions whose changes do not count.
        bcs: Dirichlet conditions whose values count too.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        objects: Iterable[Any],
        ignore: Sequence[Any] = (),
        bcs: Sequence[fem.DirichletBC] = (),
    ) -> None:
        found = {
            id(terminal): terminal
            for item in objects
            if item is not None
            for terminal in extract_type(item, (ufl.Coefficient, ufl.Constant))
        }
        for function in ignore:
            found.pop(id(function), None)
        self._comm, self._terminals = comm, sorted(found.values(), key=lambda item: item.count())
        self._bcs = [(bc, np.array(bc.dof_indices()[0])) for bc in bcs]
        self._seen, self._version = list[Floats](), 0

    def version(self) -> int:
        """A number that rises if anything differs, on any rank, from the last call."""
        values = [
            np.asarray(terminal.value) if isinstance(terminal, ufl.Constant) else terminal.x.array
            for terminal in self._terminals
        ]
        for bc, dofs in self._bcs:
            bc.set(local := np.empty(dofs.max(initial=-1) + 1))
            values.append(local[dofs])
        is_same = self._version and all(map(np.array_equal, self._seen, values))
        if on_any_rank(self._comm, not is_same):
            # Stale ghosts would count as one more change, once they have been updated.
            for terminal in self._terminals:
                if isinstance(terminal, fem.Function):
                    terminal.x.scatter_forward()
            self._seen, self._version = [array.copy() for array in values], self._version + 1
        return self._version
