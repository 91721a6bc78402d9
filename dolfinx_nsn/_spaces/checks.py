"""Checks on the functions and spaces that a user passes in."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.elements import nodal_order

_CELLS = (
    CellType.interval,
    CellType.triangle,
    CellType.quadrilateral,
    CellType.tetrahedron,
    CellType.hexahedron,
)


def read_unknowns(u: Any, name: str = "u") -> list[fem.Function]:
    """One function or several as a list, if the solvers can work on them."""
    functions = listed_functions(u, name)
    check_spaces([function.function_space for function in functions], functions[0], name)
    return functions


def listed_functions(u: Any, name: str = "u") -> list[fem.Function]:
    """One function or several distinct ones as a list, whatever their elements."""
    functions = list(u) if isinstance(u, list | tuple) else [u]
    if not functions or not all(isinstance(function, fem.Function) for function in functions):
        raise ModelError(f"{name} must be a dolfinx.fem.Function or a list of them, not {u!r}.")
    if len(set(map(id, functions))) < len(functions):
        raise ModelError(f"{name} lists the same Function twice. List each one once.")
    for function in functions:
        if function.x.array.dtype != np.float64:
            raise ModelError(
                f"{name} has the type {function.x.array.dtype}, but the solvers need double "
                "precision. Create the mesh and the Function with dtype=np.float64."
            )
    return functions


def is_on_vertices(space: fem.FunctionSpace) -> bool:
    """Whether it is a scalar or vector-valued P1 or Q1."""
    if len(space.value_shape) > 1 or nodal_order(space) is None:
        return False
    return not space.ufl_element().discontinuous


def check_spaces(spaces: Sequence[fem.FunctionSpace], first: fem.Function, name: str) -> None:
    """Refuse anything but scalar or vector-valued P1, Q1 and DG0 on the mesh of `first`."""
    mesh = first.function_space.mesh
    if mesh.topology.cell_type not in _CELLS:
        raise ModelError(
            f"Cells of type {mesh.topology.cell_type.name} are not supported. Use a mesh of "
            "intervals, triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    for space in spaces:
        element = space.ufl_element()
        if space.mesh.ufl_domain() != mesh.ufl_domain():
            raise ModelError(f"{name} lives on another mesh. All functions must share one mesh.")
        if element.is_mixed or space.component():
            raise ModelError(
                f"{name} has a mixed element, or is part of a larger function. Give each unknown "
                "its own Function, with ('Lagrange', 1) or ('Lagrange', 1, (N,)); a flow creates "
                "the chemical potential itself."
            )
        lagrange = not (element.is_quadrature or element.is_custom_element)
        lagrange = lagrange and element.element_family == basix.ElementFamily.P
        if not lagrange or element.degree != (0 if element.discontinuous else 1):
            kind = "discontinuous " * element.discontinuous + element.family_name
            raise ModelError(
                f"{name} has the element {kind} of degree {element.degree}, but the solvers work "
                "on one value at each vertex or cell. Use ('Lagrange', 1), or ('DG', 0) in a "
                "minimisation; but not for a (nearly) incompressible body or flow, which P1 locks. "
                "A Governed field of a GradientFlow may have any element, Taylor-Hood's included."
            )
        if len(space.value_shape) <= 1 and nodal_order(space) is None:
            raise ModelError(
                f"{name} has an element of the variant {element.lagrange_variant.name}, whose "
                "coefficients are not its values. Leave the variant out, as in ('DG', 0)."
            )
        if len(space.value_shape) > 1:
            raise ModelError(
                f"{name} is tensor-valued. Use a vector of its entries, and ufl.as_tensor on that."
            )
