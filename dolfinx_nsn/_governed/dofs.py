"""The unknowns of a governed field. All calls are collective."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Mask
from dolfinx_nsn._governed.lifetime import owned_by
from dolfinx_nsn._governed.periodic import periodic_prolongation
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Layout


def _assembly() -> Any:
    # Importing it makes PETSc's symbols global, which only the users of this module should meet.
    from dolfinx.fem import petsc

    return petsc


def assembled_diagonal(form: ufl.Form) -> Floats:
    """The owned part of the diagonal of a bilinear form."""
    matrix = _assembly().assemble_matrix(compile_form(form))
    matrix.assemble()
    diagonal = matrix.getDiagonal()
    result = np.array(diagonal.array_r)
    for item in (matrix, diagonal):
        item.destroy()
    return result


class ConstantMode(NamedTuple):
    """A component that a constant can be added to, as no condition holds it anywhere.

    Attributes:
        component: Its place in the function's flattened value.
        dofs: Its unknowns.
    """

    component: int
    dofs: Mask


class Dofs:
    """A function's owned dofs without periodic twins, which a flat array holds.

    Attributes:
        held: Those under a Dirichlet condition.
        twins: On a periodic mesh, the matrix that copies them to all owned dofs.
        parts: Those of each part of a mixed element; else all of them.
        modes: The components to which a constant can be added.
    """

    def __init__(
        self, name: str, u: fem.Function, bcs: Sequence[fem.DirichletBC], layout: Layout
    ) -> None:
        self.name, self.function, self.bcs, self.nodes = name, u, list(bcs), layout.nodes
        space = u.function_space
        self._owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        self._load, self._petsc = fem.Function(space).x, owned_by(self, layout.comm)
        self.twins: Any = None
        self._kept: slice | GlobalIndices = slice(0, self._owned)
        if layout.periodic:
            self.twins, self._kept = periodic_prolongation(space, layout.periodic, name)
            self._short, self._long = self.twins.createVecs()
            self._petsc += [self.twins, self._short, self._long]
        self.held = self._marked([bc.dof_indices()[0] for bc in self.bcs])
        self.size, is_mixed = len(self.held), u.ufl_element().is_mixed
        self.parts: list[Any] = [slice(None)]
        if is_mixed:
            self.parts = [
                self._marked([space.sub(k).dofmap.list]) for k in range(len(ufl.split(u)))
            ]
        self.modes = [
            mode for mode in self._modes(space, 0) if not self.nodes.max(self.held[mode.dofs].any())
        ]

    def _marked(self, dofs: Sequence[Any]) -> Mask:
        marks = self._load.array
        marks[:] = 0.0
        for listed in dofs:
            marks[listed] = 1.0
        return self._collected() > 0

    def _modes(self, space: fem.FunctionSpace, first: int) -> Iterator[ConstantMode]:
        element = space.ufl_element()
        if element.is_symmetric:
            return
        if space.num_sub_spaces:
            for part in map(space.sub, range(space.num_sub_spaces)):
                yield from self._modes(part, first)
                first += part.value_size
        elif not space.value_shape and space.element.interpolation_ident:
            yield ConstantMode(first, self._marked([space.dofmap.list]))

    def of(self, values: Floats) -> Floats:
        """The unknowns within an array of all local dofs, as a new array."""
        return values.ravel()[self._kept].copy()

    def write(self, x: Floats, function: fem.Function) -> None:
        """Copy unknowns to a function on the space, and to its twins and ghosts."""
        if self.twins is not None:
            self._short.array_w[:] = x
            self.twins.mult(self._short, self._long)
            x = self._long.array_r
        function.x.array[: self._owned] = x
        function.x.scatter_forward()

    def with_conditions(self, values: Floats) -> Floats:
        """Like `of`, but with the present Dirichlet values."""
        values = values.ravel().copy()
        for bc in self.bcs:
            bc.set(values)
        return values[self._kept]

    def vector(self, form: Any) -> Floats:
        """A compiled linear form as a new array, with zeros for the held unknowns."""
        self._load.array[:] = 0.0
        if form is not None:
            fem.assemble_vector(self._load.array, form)
        result = self._collected()
        if self.bcs:
            result[self.held] = 0.0
        return result

    def _collected(self) -> Floats:
        self._load.scatter_reverse(la.InsertMode.add)
        if self.twins is None:
            return self._load.array[: self._owned].copy()
        self._long.array_w[:] = self._load.array[: self._owned]
        self.twins.multTranspose(self._long, self._short)
        return self._short.array_r.copy()

    def largest(self, x: Floats) -> float:
        """The largest magnitude over all ranks; inf if there is a NaN."""
        local = np.abs(x).max(initial=0.0)
        return float(self.nodes.max(local if local == local else np.inf))


class Jacobian:
    """A bilinear form as a matrix in the unknowns, with the identity for the held ones."""

    def __init__(self, dofs: Dofs, form: ufl.Form) -> None:
        self._bcs, self._twins = dofs.bcs, dofs.twins
        self._form, self._petsc = compile_form(form), owned_by(self, dofs.nodes.comm)
        self._whole = _assembly().create_matrix(self._form)
        self._reduced: Any = None
        self._petsc.append(self._whole)

    def assemble(self) -> PETSc.Mat:
        """The matrix for the present data. It is the same object each time."""
        self._whole.zeroEntries()
        _assembly().assemble_matrix(self._whole, self._form, self._bcs)
        self._whole.assemble()
        if self._twins is None:
            return self._whole
        is_first, self._reduced = (
            self._reduced is None,
            self._whole.ptap(self._twins, self._reduced),
        )
        self._petsc += [self._reduced] * is_first
        return self._reduced
