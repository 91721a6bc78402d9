"""Which degree of freedom sits at which vertex, whatever an element's ordering and variant."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Indices


def nodal_order(space: fem.FunctionSpace) -> list[int] | None:
    """The local degree of freedom that holds the value at each vertex, or in the whole cell.

    None if the space is not of lowest order, or if its coefficients are not such values.
    """
    element = space.ufl_element()
    if space.component() or element.is_mixed or element.is_quadrature or element.is_symmetric:
        return None
    if getattr(element, "is_real", False) or element.map_type != basix.MapType.identity:
        return None
    scalar, vertices = element.basix_element, basix.geometry(space.mesh.basix_cell())
    if scalar.value_size > 1 or scalar.dim not in (1, len(vertices)):
        return None
    table = scalar.tabulate(0, vertices[: scalar.dim].astype(scalar.dtype))[0, :, :, 0]
    order = table.argmax(axis=1)
    is_nodal = np.allclose(table, np.eye(scalar.dim)[order], rtol=0, atol=1e-6)
    return order.tolist() if is_nodal and scalar.embedded_superdegree <= 1 else None


def nodal_dofs(space: fem.FunctionSpace) -> Indices:
    """For each cell, the degrees of freedom of a nodal space in the order of its vertices."""
    order = nodal_order(space)
    assert order is not None
    return _columns(space.dofmap.list, order)


def corner_points(mesh: Mesh) -> Indices:
    """For each cell, the rows of `mesh.geometry.x` that hold its vertices."""
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    count = len(basix.geometry(mesh.basix_cell()))
    return _columns(mesh.geometry.dofmaps[0], [layout.entity_dofs(0, k)[0] for k in range(count)])


def _columns(table: Indices, order: list[int]) -> Indices:
    """Some columns, without a copy if they are the first ones."""
    return table[:, : len(order)] if order == list(range(len(order))) else table[:, order]
