"""Linear forms that are tested with the bubbles of the edges."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._adaptivity.edges import Edges
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._spaces.assembly import compile_form


@cache
def bubble_element(cell: basix.CellType, shape: tuple[int, ...]) -> Any:
    """The discontinuous element that holds the bubbles of a cell's edges."""
    entities, quadratic = basix.topology(cell), basix.ufl.element("P", cell, 2).basix_element
    corners, dimension = len(entities[0]), len(entities) - 1
    count = len(entities[1])
    points = [[np.zeros((0, dimension)) for _ in group] for group in entities]
    weights = [[np.zeros((0, 1, 0, 1)) for _ in group] for group in entities]
    points[-1] = [basix.geometry(cell)[entities[1]].mean(axis=1)]
    weights[-1] = [np.eye(count).reshape(count, 1, count, 1)]
    element = basix.ufl.custom_element(
        cell,
        [],
        quadratic.coefficient_matrix[corners:].copy(),
        points,
        weights,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        -1,
        2,
    )
    return basix.ufl.blocked_element(element, shape) if shape else element


class Bubbles:
    """The test functions with that element on one mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._spaces = mesh, dict[tuple[int, ...], fem.FunctionSpace]()

    def like(self, function: Any) -> Any:
        """The one with the shape of a function."""
        shape, mesh = function.ufl_shape, self._mesh
        if shape not in self._spaces:
            self._spaces[shape] = fem.functionspace(mesh, bubble_element(mesh.basix_cell(), shape))
        return ufl.TestFunction(self._spaces[shape])


class BubbleForm:
    """A sum of forms whose test function has the bubble element. All calls are collective."""

    def __init__(self, edges: Edges, forms: Sequence[Any]) -> None:
        integrals = [integral for form in forms for integral in form.integrals()]
        total = ufl.Form([i.reconstruct(metadata=_rule(i.metadata())) for i in integrals])
        self._edges, self._forms = edges, [compile_form(part) for part in by_tags(total)]
        self._dofmap = total.arguments()[0].ufl_function_space().dofmap if integrals else None

    def assemble(self) -> Floats:
        """A row for each edge, with a column for each component."""
        if (dofmap := self._dofmap) is None:
            return np.zeros((len(self._edges.integrals), 1))
        local = np.zeros((dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dofmap.bs))
        for form in self._forms:
            fem.assemble_vector(local.ravel(), form)
        return self._edges.assemble(local, dofmap.list)


def by_tags(form: ufl.Form) -> list[ufl.Form]:
    """A form in parts that DOLFINx can compile: each has one set of tags, or none."""
    parts: dict[int, list[Any]] = {}
    for integral in form.integrals():
        parts.setdefault(id(integral.subdomain_data()), []).append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


def _rule(metadata: dict[str, Any]) -> dict[str, Any]:
    """A quadrature rule that sees bubbles. Degree 0 marks a constant flux, and is exact for it."""
    degree = metadata.get("quadrature_degree")
    return {} if degree is None else {"quadrature_degree": degree and max(degree, 3)}
