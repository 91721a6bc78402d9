"""Orderings and variants of elements, block sizes, and meshes that move."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from energy_tools import Setting
from numpy.testing import assert_allclose
from ufl import dot, grad

import dolfinx_nsn as nsn
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._spaces.nodal import NodalValues


def tensor_product(shape=None):
    element = basix.ufl.wrap_element(
        basix.create_tp_element(
            basix.ElementFamily.P, basix.CellType.quadrilateral, 1, basix.LagrangeVariant.gll_warped
        )
    )
    return basix.ufl.blocked_element(element, shape) if shape else element


def legendre(degree):
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("DG", "triangle", degree, lagrange_variant=variant)


def boundary(x):
    return np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0)


@pytest.mark.parallel(1, 2)
def test_the_ordering_of_the_dofs_does_not_change_the_solution():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, mesh.CellType.quadrilateral)
    solutions = []
    for element in ("Lagrange", 1), tensor_product():
        space = fem.functionspace(msh, element)
        u, ceiling, edge = (fem.Function(space) for _ in range(3))
        ceiling.interpolate(lambda x: 0.04 + 0.1 * x[0])
        edge.interpolate(lambda x: 0.02 * x[1])
        bc = fem.dirichletbc(edge, fem.locate_dofs_geometrical(space, boundary))
        energy = (dot(grad(u), grad(u)) / 2 - u) * ufl.dx
        nsn.MinimizationProblem(energy, u, constraints=[u <= ceiling], bcs=[bc]).solve()
        solutions.append(u)
    difference = fem.form((solutions[0] - solutions[1]) ** 2 * ufl.dx)
    assert msh.comm.allreduce(fem.assemble_scalar(difference)) < 1e-20


def test_the_ordering_of_the_geometry_does_not_change_nodal_values():
    points = np.array([[0, 0], [0, 1], [2, 0], [2, 1.0]])
    domain = ufl.Mesh(tensor_product((2,)))
    s = Setting(mesh.create_mesh(MPI.COMM_WORLD, np.array([[0, 1, 2, 3]]), domain, points))
    values = NodalValues(s.fields, 0, s.x[0] + 10 * s.x[1]).evaluate()
    assert_allclose(values, s.points @ [1, 10], atol=1e-14)


@pytest.mark.parametrize("degree", [0, 1])
def test_a_bound_in_the_legendre_variant_has_its_value(degree):
    s = Setting()
    ceiling = s.function(lambda x: 0.05 + 0 * x[0], legendre(degree))
    nsn.MinimizationProblem((s.u - 1) ** 2 * s.dx, s.u, constraints=[s.u <= ceiling]).solve()
    assert_allclose(s.u.x.array, 0.05, rtol=1e-13)


def test_an_unknown_whose_coefficients_are_not_values_is_refused():
    u = Setting().function(lambda x: x[0], legendre(0))
    with pytest.raises(nsn.ModelError, match="variant legendre"):
        nsn.MinimizationProblem(u**2 * ufl.dx, u)


@pytest.mark.parallel(1, 3)
def test_wide_and_oblong_blocks_on_tagged_cells_and_facets():
    s = Setting(shape=(12,))
    cells = mesh.locate_entities(s.mesh, 2, lambda x: x[0] <= 0.25)
    facets = mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[1] > 0.99)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, cells, 5))
    ds = ufl.Measure("ds", s.mesh, subdomain_data=mesh.meshtags(s.mesh, 1, facets, 2))
    rows, f = Fields(s.layout, [s.layout.space]), s.function(lambda x: 1 + x[0])

    def form(u, v):
        return u[11] * v * dx(5) + f * u[3] * v * ds(2) + u[0].dx(0) * v * dx + u[1] * v * dx(9)

    test = ufl.TestFunction(s.layout.space)
    matrix = MatrixForm(rows, s.fields, [[form(ufl.TrialFunction(s.space), test)]]).assemble()
    u = s.state(lambda x: np.cos(np.outer(np.arange(12), x[0] + 2 * x[1])))
    expected = Setting(s.mesh)
    expected = expected.vector(form(s.u, ufl.TestFunction(expected.space)))
    assert_allclose(s.layout.graph.multiply(matrix, u)[s.rows], expected[s.rows], atol=1e-14)


@pytest.mark.parallel(1, 2)
def test_a_layout_notices_a_point_that_moved_on_one_rank():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    layout = Layout(msh)
    assert not layout.has_moved()
    msh.geometry.x[0, 0] += 1e-9 * (msh.comm.rank == 0)
    assert layout.has_moved()
