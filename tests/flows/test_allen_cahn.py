"""The Allen-Cahn flow."""

import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    assert_stationary,
    disc,
    function,
    gather,
    integral,
    matrix,
    obstacle_energy,
    operators,
    points,
    ripple,
    square,
)
from dolfinx import fem, mesh

import dolfinx_nsn as nsn


def area(u):
    return integral((1 + u) / 2 * ufl.dx)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("volume", [False, True])
@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit"])
def test_a_step_is_optimal(scheme, volume):
    msh = square(32)
    u = function(msh, disc)
    constraints = [abs(u) <= 1, *[u * ufl.dx == -0.4] * volume]
    mobility = 1 + ufl.SpatialCoordinate(msh)[0]
    flow = nsn.AllenCahn(
        obstacle_energy(u, 4e-3),
        u,
        dt=0.4,
        constraints=constraints,
        scheme=scheme,
        mobility=mobility,
    )
    stiffness, mass, volumes = operators(msh)
    drag = matrix(
        ufl.TrialFunction(u.function_space) * ufl.TestFunction(u.function_space) / mobility * ufl.dx
    )
    old = gather(u)
    flow.step()
    new = gather(u)
    slope = (
        4e-3 * stiffness @ new
        - mass @ (new if scheme == "implicit" else old)
        + drag @ (new - old) / 0.4
    )
    slope /= volumes
    if volume:
        slope -= slope[np.abs(new) < 1].mean()
        assert volumes @ new == pytest.approx(-0.4, abs=1e-9)
    assert_stationary(slope, new, -1, 1)


def test_the_squared_radius_of_a_circle_falls_at_twice_g():
    """The error is mostly the mesh's: 8.2%, 2.8% and 1.2% with 48, 96 and 192 cells each way.

    The time step accounts for 0.4%.
    """

    def error(n):
        u = function(square(n), lambda x: disc(x, 1e-3, 0.35))
        flow = nsn.AllenCahn(
            obstacle_energy(u, 1e-3), u, dt=0.5, constraints=[abs(u) <= 1], scheme="implicit"
        )
        flow.run(until=5)
        before = area(u)
        flow.run(until=25)
        return abs((before - area(u)) / np.pi / 20 / 2e-3 - 1)

    assert error(144) < min(0.02, error(72) / 2)


def relaxed_droplet(n, gamma, until):
    u = function(square(n), lambda x: disc(x, 2e-3, 0.25))
    energy = (1e-3 * gamma(ufl.grad(u)) ** 2 - u**2 / 2) * ufl.dx
    constraints = [abs(u) <= 1, u * ufl.dx == integral(u * ufl.dx)]
    nsn.AllenCahn(energy, u, dt=0.9, constraints=constraints, scheme="implicit").run(until=until)
    return u


def test_a_droplet_tends_to_its_wulff_shape():
    """For gamma(p) = sqrt(p' A p) that is an ellipse whose second moments are proportional to A.

    The error is the mesh's: 0.076, 0.022 and 0.0007 with 24, 48 and 96 cells each way.
    """
    tensor = np.array([[1.0, 0.3], [0.3, 0.6]])

    def error(n):
        u = relaxed_droplet(n, lambda p: ufl.sqrt(ufl.dot(ufl.as_matrix(tensor) * p, p)), 90)
        weights = operators(u.function_space.mesh)[2] * (1 + gather(u))
        moments = np.cov(points(u.function_space)[:, :2].T, aweights=weights)
        return abs(moments / moments[0, 0] - tensor).max()

    assert error(96) < min(0.02, error(48) / 2)


def test_a_sixfold_crystal_tends_to_its_wulff_shape_with_corners():
    """That shape is {x: x . n <= gamma(n) for all n}, and its radius varies by 7%."""

    def gamma(p):
        return nsn.anisotropy.convexified(p, lambda q: nsn.anisotropy.kobayashi(q, 0.04, 6))

    u = relaxed_droplet(64, gamma, 27)
    x, values = points(u.function_space)[:, :2] - 0.5, gather(u)
    angles = np.linspace(0, 2 * np.pi, 1440)
    gauge = (x @ [np.cos(angles), np.sin(angles)] / (1 + 0.04 * np.cos(6 * angles))).max(axis=1)
    # Across the interface, u is a function of the gauge.
    interface = abs(values) < 0.5
    profile = np.polynomial.Polynomial.fit(values[interface], gauge[interface], 3)
    assert gauge[interface] == pytest.approx(profile(values[interface]), rel=0.01)

    # A fifth of a circle's normals are within 6 degrees of the corners, and none of this shape's.
    cells = u.function_space.dofmap.list
    edges, rises = x[cells[:, 1:]] - x[cells[:, :1]], values[cells[:, 1:]] - values[cells[:, :1]]
    normals = np.linalg.solve(edges, rises[:, :, None])[interface[cells].all(axis=1), :, 0]
    from_corner = (np.degrees(np.arctan2(normals[:, 1], normals[:, 0])) + 30) % 60 - 30
    assert np.mean(abs(from_corner) < 6) < 0.05


def test_nothing_moves_where_the_mobility_is_zero():
    msh = square(16)
    u = function(msh, ripple)
    old, x = gather(u), points(u.function_space)[:, 0]
    mobility = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 0, 1)
    nsn.AllenCahn(
        obstacle_energy(u, 4e-3), u, dt=0.5, constraints=[abs(u) <= 1], mobility=mobility
    ).step()
    change = np.abs(gather(u) - old)
    assert change[x <= 0.5].max() < 1e-9 and change.max() > 0.1


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [0.3, 30.0])
def test_an_implicit_step_beyond_the_convex_limit_is_stationary_and_lower(dt):
    u = function(square(8), ripple)
    flow = nsn.AllenCahn(
        obstacle_energy(u, 4e-3), u, dt=dt, constraints=[abs(u) <= 1], mobility=4, scheme="implicit"
    )
    (stiffness, mass, volumes), old, before = (
        operators(u.function_space.mesh),
        gather(u),
        flow.energy(),
    )
    flow.step()
    new = gather(u)
    slope = 4e-3 * stiffness @ new + mass @ ((new - old) / (4 * dt) - new)
    assert_stationary(slope / volumes, new, -1, 1)
    assert flow.energy() + (new - old) @ mass @ (new - old) / (8 * dt) < before


def test_explicit_terms_come_from_the_old_step():
    msh = square(4)
    u = function(msh, lambda x: np.array([0.5 + 0 * x[0], 0.25 + 0 * x[0]]), (2,))
    coupled = u[0] ** 2 * u[1] ** 2 * ufl.dx
    nsn.AllenCahn(ufl.dot(u, u) / 2 * ufl.dx + coupled, u, dt=1.0, explicit=coupled).step()
    assert np.abs(gather(u) - [(0.5 - 1 / 16) / 2, (0.25 - 1 / 8) / 2]).max() < 1e-8


@pytest.mark.parallel(1, 2)
def test_data_that_depend_on_time():
    """u = t + x^2 solves du/dt = u'' - 1, and the scheme is exact at the nodes."""
    msh = mesh.create_unit_interval(COMM, 16)
    u = function(msh, lambda x: x[0] ** 2)
    edge = fem.Function(u.function_space)
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    flow = nsn.AllenCahn(
        (u.dx(0) ** 2 / 2 + u) * ufl.dx,
        u,
        dt=0.3,
        bcs=[fem.dirichletbc(edge, ends)],
        update=lambda t: edge.interpolate(lambda x: t + x[0] ** 2),
    )
    flow.run(until=1.0)
    assert flow.t == 1.0 and flow.dt == 0.3
    assert gather(u) == pytest.approx(1 + points(u.function_space)[:, 0] ** 2, abs=1e-7)
