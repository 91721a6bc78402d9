"""The scalar Cahn-Hilliard flow, against the peer and its own optimality conditions."""

import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    VERTEX,
    assert_obstacle_step,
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
from runs import obstacle_flow

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.peers import CahnHilliardPeer


def discs_flow(msh, theta=0.0, anisotropic=False, **kwargs):
    u = problems.discs_start(msh)
    energy = problems.discs_energy(u, theta and fem.Constant(msh, theta), anisotropic)
    dt = problems.DISCS_DT[msh.geometry.dim]
    return nsn.CahnHilliard(energy, u, dt=dt, constraints=[abs(u) <= 1], **kwargs)


@pytest.mark.parallel(1, 2, 3)
@pytest.mark.parametrize("anisotropic", [False, True])
@pytest.mark.parametrize("theta", [0.0, 0.1])
@pytest.mark.parametrize(("dim", "n"), [(2, 32), (3, 10)])
def test_three_steps_match_the_peer(dim, n, theta, anisotropic):
    flow = discs_flow(problems.discs_mesh(n, dim), theta, anisotropic)
    peer = CahnHilliardPeer(flow.u, theta=theta, anisotropic=anisotropic)
    for _ in range(3):
        flow.step()
        peer.step()
    assert np.abs(gather(flow.u) - gather(peer.u)).max() < 1e-6
    assert np.abs(gather(flow.w) - gather(peer.w)).max() < 1e-5


@pytest.mark.parametrize("theta", [0.0, 1e-9, 1e-3, 0.2, 1e2])
def test_newton_steps_do_not_depend_on_the_temperature(theta):
    flow = discs_flow(problems.discs_mesh(128), theta)
    steps = [flow.step().iterations for _ in range(3)]
    assert steps[0] <= 13 and max(steps[1:]) <= 7


@pytest.mark.parametrize("theta", [0.0, 0.05])
def test_a_long_run_keeps_bounds_and_mass_and_loses_energy(theta):
    flow = discs_flow(problems.discs_mesh(24), theta)
    volumes = operators(flow.u.function_space.mesh)[2]
    mass, energies = volumes @ gather(flow.u), [flow.energy()]
    for _ in range(500):
        flow.step()
        energies.append(flow.energy())
        assert np.abs(flow.u.x.array).max() <= 1
    assert np.diff(energies).max() <= 1e-14
    assert abs(volumes @ gather(flow.u) - mass) < 1e-13


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [1e-6, 8e-4, 1.0])
@pytest.mark.parametrize(("theta", "anisotropic"), [(0.0, False), (0.3, False), (0.0, True)])
def test_warm_steps_are_as_accurate_as_their_tolerance(theta, anisotropic, dt):
    msh = problems.discs_mesh(48)
    exact = nsn.Options(directions="exact", linear_solver="direct", tolerance=1e-11)
    flow, reference = (discs_flow(msh, theta, anisotropic, options=o) for o in (None, exact))
    flow.dt = reference.dt = dt
    for _ in range(4):
        reference.u.x.array[:] = flow.u.x.array
        flow.step()
        reference.step()
        assert np.abs(gather(flow.u) - gather(reference.u)).max() < 2e-8


@pytest.mark.parametrize("dt", [1e-5, 8e-4])
def test_a_hierarchy_does_not_slow_the_first_step(dt):
    hierarchy, counts = problems.discs_hierarchy(64), []
    for levels in (hierarchy, None):
        flow = discs_flow(hierarchy.finest, hierarchy=levels)
        flow.dt = dt
        counts.append(flow.step().iterations)
    assert counts[0] <= counts[1] + 1 <= 8


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("nested", [True, False])
def test_a_resolved_step_takes_few_cycles(nested):
    hierarchy = problems.discs_hierarchy(128)
    flow = discs_flow(hierarchy.finest, hierarchy=hierarchy if nested else None)
    flow.run(until=4 * flow.dt)
    assert flow.history.iterations[2:].max() <= 5
    assert flow.history.linear_iterations[2:].mean() <= 12


def test_the_energy_is_the_lumped_one():
    flow = discs_flow(problems.discs_mesh(8), 0.1)
    flow.u.interpolate(ripple)
    u, (stiffness, mass, volumes) = gather(flow.u), operators(flow.u.function_space.mesh)
    entropy = (1 + u) * np.log(1 + u) + (1 - u) * np.log(1 - u)
    expected = 2e-4 * u @ stiffness @ u - u @ mass @ u / 2 + 0.05 * volumes @ entropy
    assert flow.energy() == pytest.approx(expected, rel=1e-12)


COARSE = {
    "interval": lambda: mesh.create_unit_interval(COMM, 50),
    "triangle": lambda: square(6),
    "quadrilateral": lambda: square(6, cell_type=mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(COMM, 2, 2, 2),
    "hexahedron": lambda: mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron),
}


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("cell", COARSE)
def test_every_cell_type_with_and_without_a_hierarchy(cell):
    hierarchy = nsn.MeshHierarchy(COARSE[cell](), 2)
    for levels in (hierarchy, None):
        flow = obstacle_flow(hierarchy.finest, ripple, hierarchy=levels)
        for _ in range(2):
            assert_obstacle_step(flow, 4e-3)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "settings",
    [
        {"damping": "armijo"},
        {"damping": "none"},
        {"directions": "exact"},
        {"smoother": "jacobi"},
        {"linear_solver": "direct"},
        {"petsc_options": {"pc_gamg_aggressive_coarsening": 0}},
    ],
    ids=str,
)
def test_every_option_gives_the_same_step(settings):
    assert_obstacle_step(obstacle_flow(square(32), options=nsn.Options(**settings)), 4e-3)


@pytest.mark.parametrize("damping", ["bisection", "armijo"])
@pytest.mark.parametrize(
    ("n", "g", "dt", "start"),
    [
        (32, 4e-3, 1e3, disc),
        (32, 4e-3, 1e-9, disc),
        (32, 4e-3, 1e-13, disc),
        (32, 4e-3, 1e-3, lambda x: np.sign(x[0] - 0.4)),
        (32, 4e-3, 1e-3, lambda x: 0.2 + 0.01 * ripple(9 * x)),
        (32, 4e-3, 1e3, lambda x: 0.2 + 0.01 * ripple(9 * x)),
        (16, 1e-6, 1e-3, disc),
        (16, 1e-6, 1e-1, lambda x: np.sign(x[0] - 0.4)),
        (16, 4e-3, 1e-3, lambda x: 1 + 0 * x[0]),
        (16, 4e-3, 1e-3, lambda x: 0 * x[0]),
        (1, 4e-3, 1e-3, ripple),
    ],
    ids=[
        "huge-step",
        "tiny-step",
        "tinier-step",
        "jump",
        "mixed",
        "mixed-huge-step",
        "coarse",
        "coarse-jump",
        "pure",
        "zero",
        "two-cells",
    ],
)
def test_hard_steps(n, g, dt, start, damping):
    flow = obstacle_flow(square(n), start, g, dt=dt, options=nsn.Options(damping=damping))
    for _ in range(4):
        assert_obstacle_step(flow, g)


@pytest.mark.parallel(3)
def test_a_rank_without_cells():
    assert_obstacle_step(obstacle_flow(square(1), ripple), 4e-3)


@pytest.mark.parametrize("value", [-1.0, 1.0])
def test_a_pure_phase_stays_under_the_logarithm(value):
    flow = discs_flow(problems.discs_mesh(8), 0.1)
    flow.u.x.array[:] = value
    flow.run(until=3 * flow.dt)
    assert np.all(flow.u.x.array == value) and np.isfinite(flow.w.x.array).all()


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit"])
def test_schemes_and_mass_matrices(scheme, lumped):
    flow = obstacle_flow(square(32), dt=1.5e-2, scheme=scheme, lumped_mass=lumped)
    for _ in range(2):
        assert_obstacle_step(flow, 4e-3, lumped=lumped, implicit=scheme == "implicit")


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [1.7e-2, 1.0])
def test_an_implicit_step_beyond_the_convex_limit_is_stationary_and_lower(dt):
    flow = obstacle_flow(square(24), ripple, dt=dt, scheme="implicit")
    for _ in range(2):
        assert_obstacle_step(flow, 4e-3, implicit=True)
    assert np.diff(flow.history.energy).max() < 0


@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit"])
def test_a_quartic_well_with_no_bounds(scheme):
    msh = square(32)
    c = function(msh, lambda x: 0.63 + 0.02 * ripple(5 * x))
    energy = (100 * c**2 * (1 - c) ** 2 + 4e-2 * ufl.dot(ufl.grad(c), ufl.grad(c))) * ufl.dx
    flow = nsn.CahnHilliard(energy, c, dt=8e-6, scheme=scheme)
    stiffness, mass, volumes = operators(msh)
    flow.run(until=4e-4)
    old = gather(c)
    flow.step()
    u, w = gather(c), gather(flow.w)
    well = 200 * u * (1 - u) * (1 - 2 * u) + (100 * (u - old) if scheme != "implicit" else 0)
    assert_stationary((8e-2 * stiffness @ u - mass @ w) / volumes + well, u, scale=100)
    assert np.abs((mass @ (u - old) + 8e-6 * stiffness @ w) / volumes).max() < 1e-6


MOBILITIES = {
    "position": lambda u, x: 1e-3 + x[0] ** 2,
    "tensor": lambda u, x: ufl.as_matrix([[2, 0.5], [0.5, 0.2 + x[1]]]),
    "degenerate": lambda u, x: 1 - u**2,
    "zero-in-half": lambda u, x: ufl.conditional(x[0] < 0.5, 0, 1),
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("kind", MOBILITIES)
def test_mobility_expressions(kind, lumped):
    msh = square(48)
    u = function(msh, lambda x: disc(np.array([x[0], 1.4 * x[1] - 0.2]), 1e-3))
    mobility = MOBILITIES[kind](u, ufl.SpatialCoordinate(msh))
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 1e-3),
        u,
        dt=2e-3,
        constraints=[abs(u) <= 1],
        mobility=mobility,
        lumped_mass=lumped,
    )
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    for _ in range(4):
        flux = matrix(ufl.dot(mobility * ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        assert_obstacle_step(flow, 1e-3, flux, lumped)


@pytest.mark.parametrize("lumped", [False, True])
def test_surface_diffusion_rounds_an_ellipse_or_warns_that_it_cannot(lumped, caplog):
    u = function(square(48), lambda x: disc(np.array([x[0], 1.6 * x[1] - 0.3]), 1e-3))
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 1e-3),
        u,
        dt=0.1,
        constraints=[abs(u) <= 1],
        mobility=1 - u**2,
        lumped_mass=lumped,
    )
    flow.run(until=5.0 if lumped else 0.2)
    assert caplog.text.count("lumped_mass=True") == (not lumped)
    spread = np.cov(points(u.function_space)[:, :2].T, aweights=1 + gather(u)).diagonal()
    assert (spread[0] < 1.3 * spread[1]) == lumped


def test_flory_huggins_with_a_start_that_touches_both_ends():
    msh = mesh.create_rectangle(COMM, [[0, 0], [32, 32]], [32, 32])
    c = function(msh)
    c.x.array[:] = np.clip(np.random.default_rng(0).normal(0.5, 0.25, len(c.x.array)), 0, 1)
    entropy = (c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c)) / 400
    energy = (
        entropy + 0.0075 * c * (1 - c) + 0.000625 * ufl.dot(ufl.grad(c), ufl.grad(c))
    ) * ufl.dx
    flow = nsn.CahnHilliard(energy, c, dt=200.0, mobility=c * (1 - c))
    mass, energies = integral(c * ufl.dx), [flow.energy()]
    for _ in range(60):
        flow.step()
        energies.append(flow.energy())
    assert np.diff(energies).max() < 0 and integral(c * ufl.dx) == pytest.approx(mass, rel=1e-13)
    assert 0 < c.x.array.min() < 0.1 and 0.9 < c.x.array.max() < 1


@pytest.mark.parametrize("theta", [0.0, 0.1])
@pytest.mark.parametrize(("joule", "metre"), [(1e-27, 1.0), (1e9, 1.0), (1.0, 1e-9), (1e-27, 1e-9)])
def test_units_change_neither_answer_nor_counts(joule, metre, theta):
    def run(joule, metre):
        msh = square(24)
        u = function(msh, disc)
        msh.geometry.x[:] *= metre
        density, g, heat = (fem.Constant(msh, x) for x in (joule, 4e-3 * metre**2, theta))
        entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
        energy = density * (
            g / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) + heat / 2 * entropy - u**2 / 2
        )
        flow = nsn.CahnHilliard(energy * ufl.dx, u, dt=1e-3, mobility=metre**2 / joule)
        return [flow.step().iterations for _ in range(3)], gather(u), gather(flow.w) / joule

    counts, *fields = run(joule, metre)
    plain_counts, *plain = run(1.0, 1.0)
    assert counts == plain_counts
    assert np.abs(np.array(fields) - plain).max() < 1e-7


def test_the_bulk_values_of_the_logarithmic_potential():
    u = function(mesh.create_unit_interval(COMM, 200), lambda x: 0.5 * np.cos(np.pi * x[0]))
    entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
    energy = (2e-4 * u.dx(0) ** 2 + 0.3 * entropy - u**2 / 2) * VERTEX
    nsn.CahnHilliard(energy, u, dt=10.0).run(until=600)
    bulk = u.x.array.max()
    assert bulk > 0.5 and 0.6 * np.arctanh(bulk) == pytest.approx(bulk, abs=1e-6)


def test_the_energy_of_a_flat_obstacle_interface():
    flow = obstacle_flow(mesh.create_unit_interval(COMM, 400), lambda x: 2 * x[0] - 1, dt=1.0)
    flow.run(until=60)
    assert flow.energy() + 0.5 == pytest.approx(np.pi / 2 * np.sqrt(4e-3), rel=1e-4)
