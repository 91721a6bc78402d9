"""Every use of DOLFINx's private and `cpp` names. On another DOLFINx, look here first."""

from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.mesh import Mesh, MeshTags


def _native(item: Any) -> Any:
    """The C++ object behind a wrapper. Some properties already give that."""
    return getattr(item, "_cpp_object", item)


def is_made_on(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether a condition was made on a space, or on a component of it."""
    return bool(_native(space).contains(_native(bc.function_space)))


def are_tags_of(tags: Any, mesh: Mesh) -> bool:
    """Whether something is a `MeshTags` of this very mesh."""
    return isinstance(tags, MeshTags) and _native(tags.topology) is _native(mesh.topology)


def create_mesh(
    like: Mesh, cells: np.ndarray, x: np.ndarray, partitioner: Any, links: int | None
) -> Mesh:
    """A mesh with the communicator and the element of another.

    Given a table, as `dolfinx.mesh.create_mesh` passes it, the binding first makes an array of each
    row, which takes longer than building the mesh.
    """
    listed = [np.ascontiguousarray(cells, np.int64).ravel()]
    elements, points = [_native(like.geometry.cmaps[0])], np.ascontiguousarray(x)
    built = cpp.mesh.create_mesh(like.comm, listed, elements, points, partitioner, links)
    return Mesh(built, ufl.Mesh(like.ufl_domain().ufl_coordinate_element()))


def partition(destinations: np.ndarray, starts: np.ndarray) -> Any:
    """The ranks that get each cell, as a graph partitioner returns them."""
    return _native(graph.adjacencylist(destinations, starts))


def kernel_address(form: fem.Form, kind: fem.IntegralType, number: int) -> np.uintp:
    """That of the FFCx kernel of one integral."""
    code = form.ufcx_form
    integral = code.form_integrals[code.form_integral_offsets[kind.value] + number]
    return np.uintp(int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64)))


def integration_entities(form: fem.Form, kind: fem.IntegralType, number: int) -> np.ndarray:
    """A row for each cell of one integral: its number and, for a facet, that within the cell."""
    entities = np.array(_native(form).domains(kind, number))
    return entities.reshape(-1, 1 if kind == fem.IntegralType.cell else 2)


def packed_columns(form: fem.Form, function: fem.Function) -> tuple[int, int, bool]:
    """Where a function's values start among a cell's packed coefficients, or -1; how many columns
    there are; and whether any belong to other functions."""
    coefficients = _native(form).coefficients
    sizes = [c.function_space.element.space_dimension for c in coefficients]
    first = next((sum(sizes[:k]) for k, c in enumerate(coefficients) if c is _native(function)), -1)
    return first, sum(sizes), len(coefficients) > (first >= 0)
