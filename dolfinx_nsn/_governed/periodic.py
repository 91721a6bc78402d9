"""Periodicity for a space of any nodal element."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import GlobalIndices
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.exchange import fetch
from dolfinx_nsn._spaces.vertices import merge_twins


def periodic_prolongation(
    space: fem.FunctionSpace, periodic: tuple[int, ...], name: str
) -> tuple[PETSc.Mat, GlobalIndices]:
    """The matrix that copies independent dofs to their twins, and the owned ones. Collective.

    Args:
        space: The space.
        periodic: The axes along which the mesh is periodic.
        name: The field, for messages.
    """
    mesh, index_map, size = space.mesh, space.dofmap.index_map, space.dofmap.index_map_bs
    comm, owned = mesh.comm, index_map.size_local * size
    numbers = index_map.local_range[0] * size + np.arange(owned, dtype=np.int64)
    originals = numbers.copy()
    for scalar, dofs in _scalar_parts(space, name):
        count = scalar.dofmap.index_map.size_local
        points = scalar.tabulate_dof_coordinates()[:count, : mesh.geometry.dim]
        kept, twins = merge_twins(comm, points, periodic, mesh.topology.dim)
        originals[dofs[:count]] = fetch(comm, numbers[dofs[kept]], twins)
    independent = np.flatnonzero(originals == numbers)
    reduced = np.zeros(owned, np.int64)
    reduced[independent] = (comm.exscan(len(independent)) or 0) + np.arange(len(independent))
    columns = fetch(comm, reduced, originals).astype(PETSc.IntType)
    rows = np.arange(owned + 1, dtype=PETSc.IntType), columns, np.ones(owned)
    shape = (owned, None), (len(independent), None)
    return PETSc.Mat().createAIJ(shape, csr=rows, comm=comm), independent


def _scalar_parts(
    space: fem.FunctionSpace, name: str
) -> Iterator[tuple[fem.FunctionSpace, GlobalIndices]]:
    """The continuous scalar spaces within a space, each with its dofs there."""
    element = space.ufl_element()
    if space.num_sub_spaces:
        for k in range(space.num_sub_spaces):
            part, dofs = space.sub(k).collapse()
            for scalar, inner in _scalar_parts(part, name):
                yield scalar, np.ravel(dofs)[inner]
    elif element.is_quadrature or element.discontinuous:
        return
    elif space.value_shape or not space.element.interpolation_ident:
        raise ModelError(
            f"The field {name} has the element {element.family_name}, whose dofs are no values at "
            "points, so they cannot be made periodic. Use a Lagrange element."
        )
    else:
        index_map = space.dofmap.index_map
        yield space, np.arange(index_map.size_local + index_map.num_ghosts)
