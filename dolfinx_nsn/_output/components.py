"""The components of any function, as the scalar functions that XDMF can hold."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._spaces.compiling import compile_expression


class Components:
    """Takes apart the functions on one mesh. All calls are collective.

    A continuous component is taken at the nodes of the mesh's geometry, and one that may jump at
    the midpoints of the cells. Phases are no vectors in space, so no components stay together.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        degree = mesh.geometry.cmaps[0].degree
        self._nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
        self._expressions: dict[tuple[fem.Function, bool], fem.Expression] = {}

    def of(self, function: fem.Function) -> Iterator[fem.Function]:
        """Each component in turn, in a function that the next one overwrites."""
        element, dofmap = function.ufl_element(), function.function_space.dofmap
        is_nodal = (
            not (element.is_mixed or element.is_symmetric)
            and (element.sub_elements or [element])[0] == self._nodal.ufl_element()
        )
        if is_nodal:
            for k in range(dofmap.bs):
                yield _filled(self._nodal, function.x.array[k :: dofmap.bs][dofmap.list])
            return
        continuous = _continuous(element, count_components(function))
        samples = {kind: self._sample(function, kind) for kind in sorted(set(continuous))}
        for k, kind in enumerate(continuous):
            yield _filled(self._nodal if kind else self._cellwise, samples[kind][:, :, k])

    @cached_property
    def _cellwise(self) -> fem.Function:
        return fem.Function(fem.functionspace(self.mesh, ("DG", 0)))

    def _sample(self, function: fem.Function, at_nodes: bool) -> Floats:
        """The values by cell, point and component. Of a quadrature element, their mean."""
        if function.ufl_element().is_quadrature:
            points = function.function_space.element.interpolation_points
        elif at_nodes:
            points = self._nodal.function_space.element.interpolation_points
        else:
            points = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        if (key := (function, at_nodes)) not in self._expressions:
            self._expressions[key] = compile_expression(self.mesh.comm, function, points)
        cells = np.arange(len(function.function_space.dofmap.list), dtype=np.int32)
        values = self._expressions[key].eval(self.mesh, cells)
        values = values.reshape(len(cells), len(points), count_components(function))
        return values if at_nodes else values.mean(axis=1, keepdims=True)


def count_components(function: fem.Function) -> int:
    """How many scalars a function's value has."""
    return int(np.prod(function.ufl_shape))


def _continuous(element: Any, components: int) -> list[bool]:
    """Whether each component is continuous."""
    if element.is_mixed:
        parts = element.sub_elements
        flags = [flag for part in parts for flag in _continuous(part, part.reference_value_size)]
        # On a manifold, a vector element has more components than on the reference cell.
        return flags if len(flags) == components else [all(flags)] * components
    return [element in ufl.H1] * components


def _filled(function: fem.Function, values: Floats) -> fem.Function:
    function.x.array[function.function_space.dofmap.list] = values
    return function
