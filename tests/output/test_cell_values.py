"""Gathering arrays, and functions of any element, on rank 0."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from checks import COMM
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from dolfinx_nsn._output import gathering
from dolfinx_nsn._output.cell_values import CellValues


class Limited:
    """A communicator of an MPI library that refuses long messages."""

    def __getattr__(self, name):
        def limited(message, *arguments, **keywords):
            assert len(MPI.pickle.dumps(message)) < 1500
            return getattr(COMM, name)(message, *arguments, **keywords)

        return limited if callable(getattr(COMM, name)) else getattr(COMM, name)


@pytest.mark.parallel(1, 3)
def test_rows_travel_in_short_messages(monkeypatch):
    monkeypatch.setattr(gathering, "MESSAGE_BYTES", 1001)
    shares = np.split(np.arange(6000.0).reshape(1000, 3, 2)[:, :, ::-1], [300, 300])[: COMM.size]
    own = shares[COMM.rank]
    whole = gathering.gather_rows(Limited(), own)
    assert np.array_equal(whole, np.concatenate(shares) if COMM.rank == 0 else own[:0])
    assert np.array_equal(gathering.scatter_rows(Limited(), whole, len(own)), own)


def shuffled(cell, comm, seed, stretch=1.0):
    """One distorted mesh, whose vertices, cells and corners are in an order that the seed draws."""
    kind, random = mesh.CellType[cell], np.random.default_rng(seed)
    if cell == "tetrahedron":
        plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1)
    else:
        plain = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, kind)
    points = plain.geometry.x[:, : plain.geometry.dim]
    points = stretch * points + 0.1 * np.sin(3 * points[:, ::-1] + 2 * points)
    cells = random.permutation(plain.geometry.dofmaps[0]).astype(np.int64)
    if cell == "quadrilateral":
        orders = random.choice([[0, 1, 2, 3], [1, 3, 0, 2], [3, 1, 2, 0]], len(cells))
        cells = np.take_along_axis(cells, orders, axis=1)
    else:
        cells = random.permuted(cells, axis=1)
    numbers = random.permutation(len(points))
    share = slice(None if comm.rank == 0 else 0)
    domain = ufl.Mesh(element("Lagrange", cell, 1, shape=points.shape[1:]))
    return mesh.create_mesh(comm, numbers[cells][share], domain, points[numbers.argsort()][share])


def values_inside(function, points):
    """At each of some points on this rank, the value by DOLFINx's own evaluation."""
    domain = function.function_space.mesh
    corners = domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1)
    cells = np.linalg.norm(points[0][:, None] - corners, axis=2).argmin(axis=1)
    parts = (
        [part.collapse() for part in function.split()]
        if function.ufl_element().is_mixed
        else [function]
    )
    return np.hstack([part.eval(points[1], cells.astype(np.int32)) for part in parts])


ELEMENTS = {
    "triangle": lambda cell: mixed_element(
        [element("P", cell, 3), element("DG", cell, 1, shape=(2,)), element("RT", cell, 2)]
    ),
    "quadrilateral": lambda cell: element("RTCF", cell, 2),
    "tetrahedron": lambda cell: element("N1curl", cell, 2),
}


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("cell", ELEMENTS)
def test_a_function_survives_another_order_and_partition(cell):
    saved, loaded, again = (
        fem.Function(fem.functionspace(shuffled(cell, comm, seed), ELEMENTS[cell](cell)))
        for seed, comm in enumerate([MPI.COMM_SELF, COMM, MPI.COMM_SELF])
    )
    saved.x.array[:] = np.random.default_rng(0).standard_normal(len(saved.x.array))
    table = CellValues(saved.function_space).gather(saved.x.array)
    values = CellValues(loaded.function_space)
    loaded.x.array[:] = values.scatter(table if COMM.rank == 0 else None)
    table = COMM.bcast(values.gather(loaded.x.array))
    again.x.array[:] = CellValues(again.function_space).scatter(table)
    for function in (loaded, again):
        geometry = function.function_space.mesh.geometry
        corners = geometry.x[geometry.dofmaps[0]]
        points = corners.mean(axis=1), 0.6 * corners.mean(axis=1) + 0.4 * corners[:, 0]
        expected = values_inside(saved, points)
        assert values_inside(function, points) == pytest.approx(expected, abs=1e-11)


def test_a_quadrature_element_is_restored():
    space = fem.functionspace(
        shuffled("triangle", COMM, 0), quadrature_element("triangle", (2,), degree=2)
    )
    values, array = CellValues(space), np.arange(72.0)
    assert values.scatter(values.gather(array)[::-1]) == pytest.approx(array, abs=1e-12)


@pytest.mark.parallel(1, 3)
def test_a_table_of_another_mesh_or_element_is_refused():
    spaces = [
        fem.functionspace(shuffled("triangle", COMM, 0, stretch), ELEMENTS["triangle"]("triangle"))
        for stretch in (1.0, 1.001)
    ]
    table = CellValues(spaces[0]).gather(fem.Function(spaces[0]).x.array)
    for wrong, fault in [
        (table, "other cells"),
        (table[1:], "11 cells"),
        (table[:, 1:], "element"),
    ]:
        with pytest.raises(nsn.ModelError, match=fault):
            CellValues(spaces[1]).scatter(wrong)
