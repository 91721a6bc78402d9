"""Minimisations whose energy holds div(grad(u))."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from checks import boundary_condition, function, gather, integral, points, square
from dolfinx import mesh
from scipy.optimize import lsq_linear
from ufl import div, dx, grad

import dolfinx_nsn as nsn


def everywhere(x):
    return np.full(x.shape[1], True)


def plate(u, load, density=lambda q: q**2 / 2, held=everywhere, **settings):
    bcs = [boundary_condition(u.function_space, 0.0, held)] if held else []
    energy = (density(div(grad(u))) - load * u) * dx
    return nsn.MinimizationProblem(energy, u, bcs=bcs, **settings)


def ends(x):
    return np.isclose(abs(x[0] - 0.5), 0.5)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("case", ["simply supported", "local", "sliding sides", "quadrilaterals"])
def test_a_plate_converges_with_order_two(case):
    errors, cell = [], mesh.CellType.quadrilateral if case[0] == "q" else mesh.CellType.triangle
    for n in (12, 24):
        u = function(msh := mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell))
        x, slides = ufl.SpatialCoordinate(msh), case == "sliding sides"
        exact = ufl.sin(np.pi * x[0]) * (ufl.cos if slides else ufl.sin)(2 * np.pi * x[1])
        held = ends if slides else everywhere
        problem = plate(u, 25 * np.pi**4 * exact, held=held, local=case == "local")
        problem.solve()
        energy = problem.energy() / (-25 * np.pi**4 / 8)
        errors.append([integral((u - exact) ** 2 * dx) ** 0.5, abs(energy - 1)])
    assert (np.log2(np.divide(*errors)) > 1.8).all()


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("depth", "local"), [(0.5, False), (0.08, False), (0.08, True)])
def test_a_plate_over_an_obstacle_is_that_of_finite_differences(depth, local, n=20):
    u = function(square(n))
    plate(u, -250.0, constraints=[u >= -depth], local=local).solve()
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n - 1, n - 1)) * n**2
    laplacian = sp.kronsum(line, line).toarray()
    moments = np.linalg.solve(laplacian, np.full(len(laplacian), -250.0))
    expected = np.pad(
        lsq_linear(laplacian, moments, (-depth, np.inf), "bvls").x.reshape(n - 1, -1), 1
    )
    i, j = np.rint(n * points(u.function_space)[:, :2]).astype(int).T
    assert gather(u) == pytest.approx(expected[i, j], abs=1e-8) and gather(u).min() == -depth


def test_a_fine_plate_over_an_obstacle_takes_few_steps():
    u = function(square(96))
    (problem := plate(u, -250.0, constraints=[u >= -0.1])).solve()
    assert problem.report.iterations < 100 and gather(u).min() == -0.1


@pytest.mark.parametrize(
    ("density", "curvature"),
    [
        (lambda q: q**4 / 4 + q**2 / 2, lambda q: q**3 + q),
        (lambda q: ufl.cosh(q - 1), lambda q: np.sinh(q - 1)),
    ],
)
def test_a_beam_that_is_not_linear_carries_its_moment(density, curvature, n=32):
    u = function(mesh.create_unit_interval(MPI.COMM_SELF, n))
    plate(u, 8.0, density, ends).solve()
    x = np.linspace(0, 1, n + 1)[1:-1]
    bends = np.diff(gather(u)[points(u.function_space)[:, 0].argsort()], 2) * n**2
    assert curvature(bends) == pytest.approx(-4 * x * (1 - x), abs=1e-6)


def test_a_component_and_a_factor_may_stand_within_the_divergence():
    u, scalar = function(msh := square(8), shape=(2,)), function(msh)
    plate(scalar, 1.0).solve()
    bcs = [boundary_condition(u.function_space, np.zeros(2))]
    energy = (div(3 * grad(u[1])) ** 2 / 18 - u[1] + u[0] ** 2) * dx
    (problem := nsn.MinimizationProblem(energy, u, bcs=bcs)).solve()
    assert integral((u[1] - scalar) ** 2 * dx) < 1e-18 and problem.multipliers == []


def l_shape(dimension):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    whole = create(MPI.COMM_WORLD, *[4] * dimension)
    kept = mesh.locate_entities(whole, dimension, lambda x: np.minimum(x[0], x[1]) < 0.51)
    return mesh.create_submesh(whole, dimension, kept)[0]


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_inward_corner_is_refused(dimension):
    with pytest.raises(nsn.ModelError, match=r"turns inward at x = \(0.5, 0.5.*270 degrees"):
        plate(function(l_shape(dimension)), 1.0, held=None)


def test_a_round_hole_is_no_corner():
    """The ring between the radii 1 and 2, under the load that gives an exact solution."""
    angles, radii = np.meshgrid(np.arange(96) * np.pi / 48, np.linspace(1, 2, 17), indexing="ij")
    here = np.arange(angles.size).reshape(angles.shape)
    cells = np.stack([k[:, s] for k in (here, np.roll(here, -1, 0)) for s in np.s_[:-1, 1:]], 2)
    x = np.column_stack([(radii * f(angles)).ravel() for f in (np.cos, np.sin)])
    element = ufl.Mesh(
        mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType.quadrilateral)
        .ufl_domain()
        .ufl_coordinate_element()
    )
    u = function(mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 4), element, x))
    plate(u, 64.0, held=lambda x: abs(np.hypot(x[0], x[1]) - 1.5) > 0.49).solve()

    def basis(r):
        return np.array([r**0, np.log(r), r**2, r**2 * np.log(r)]).T

    rims = np.array([1.0, 2.0])
    moments = np.array([0 * rims, 0 * rims, 4 * rims**0, 4 + 4 * np.log(rims)]).T
    weights = np.linalg.solve(np.vstack([basis(rims), moments]), -np.append(rims**4, 16 * rims**2))
    exact = (r := np.hypot(*points(u.function_space).T[:2])) ** 4 + basis(r) @ weights
    assert gather(u) == pytest.approx(exact, abs=0.01 * exact.max())


@pytest.mark.parallel(1, 2)
def test_a_support_that_ends_on_a_straight_side_is_refused():
    with pytest.raises(nsn.ModelError, match=r"condition ends at x = \(0.5, 0\).*180 degrees"):
        plate(function(square(4)), 1.0, held=lambda x: (x[0] < 0.51) & (x[1] < 1e-9))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u: u.dx(0, 1) ** 2 * dx, "its gradient and div"),
        (lambda u: u.dx(0, 0) ** 2 * dx, "its gradient and div"),
        (lambda u: u * div(grad(div(grad(u)))) * dx, "Integrate higher derivatives by parts"),
        (lambda u: -u * div(grad(u)) * dx, "needs a convex term"),
        (lambda u: div(grad(u)) ** 2 * ufl.ds, "on the boundary"),
        (lambda u: -(div(grad(u)) ** 2) * dx, "not strictly convex in div"),
    ],
)
def test_other_second_derivatives_are_refused(term, message):
    u = function(square(4))
    with pytest.raises(nsn.ModelError, match=message):
        nsn.AllenCahn(u**2 * dx + term(u), u).step()
