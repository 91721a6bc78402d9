"""Minimisation under bounds alone, by TNNMG."""

import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    assert_stationary,
    boundary_condition,
    dirichlet,
    function,
    gather,
    matrix,
    on_unit_boundary,
    operators,
    points,
    ripple,
    square,
    vector,
)
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.problems import Ball, Spiral


def obstacle_problem(data, msh, **kwargs):
    u, psi, bc = problems.obstacle_data(data, msh)
    return nsn.MinimizationProblem(dirichlet(u), u, constraints=[u >= psi], bcs=[bc], **kwargs)


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize(("nodes", "mean", "largest"), Ball.ERRORS)
def test_the_ball_has_the_published_errors(nodes, mean, largest):
    u = obstacle_problem(Ball, Ball.mesh(nodes - 1)).solve()
    error = np.abs(gather(u) - Ball.exact(points(u.function_space).T))
    assert [f"{error.mean():.3e}", f"{error.max():.3e}"] == [f"{mean:.3e}", f"{largest:.3e}"]


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("data", [Ball, Spiral])
@pytest.mark.parametrize("nested", [True, False])
def test_nested_iteration_needs_few_cycles(data, nested):
    hierarchy = problems.hierarchy_of(data.mesh, 128)
    problem = obstacle_problem(data, hierarchy.finest, hierarchy=hierarchy if nested else None)
    u, x = gather(problem.solve()), points(problem.u.function_space).T
    stiffness, _, volumes = operators(hierarchy.finest)
    inside = np.abs(x).max(axis=0) < 0.999 * x.max()
    assert_stationary(
        (stiffness @ u / volumes)[inside],
        u[inside],
        gather(function(hierarchy.finest, data.obstacle))[inside],
    )
    assert problem.report.linear_iterations <= 12 and problem.report.history[-1].correction <= 1e-10


@pytest.mark.parametrize(
    "settings",
    [{"smoother": "jacobi"}, {"linear_solver": "direct"}, {"directions": "exact"}],
    ids=str,
)
def test_every_option_gives_the_same_solution(settings):
    msh = Spiral.mesh(32)
    u = obstacle_problem(Spiral, msh, options=nsn.Options(**settings)).solve()
    assert np.abs(gather(u) - gather(obstacle_problem(Spiral, msh).solve())).max() < 1e-8


@pytest.mark.parallel(1, 2)
def test_changed_data_take_effect():
    msh = square(16)
    u, psi = function(msh), function(msh)
    load, edge = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    problem = nsn.MinimizationProblem(
        dirichlet(u) - load * u * ufl.dx,
        u,
        constraints=u >= psi,
        bcs=[boundary_condition(u.function_space, edge)],
    )
    stiffness, _, volumes = operators(msh)
    inside = ~on_unit_boundary(points(u.function_space))
    for load.value, edge.value, level in [
        (-4, 0, -0.1),
        (-9, 0, -0.1),
        (-9, 0.2, -0.1),
        (-9, 0.2, 0),
    ]:
        psi.x.array[:] = level
        values = gather(problem.solve())
        assert_stationary(
            (stiffness @ values / volumes - load.value)[inside], values[inside], level
        )
        assert np.all(values[~inside] == edge.value)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", ["minimal-surface", "p-laplace", "anisotropic"])
def test_smooth_parts(kind):
    msh = square(24)
    u = function(msh)

    def energy(floor):
        p = ufl.grad(u)
        if kind == "anisotropic":
            length = ufl.sqrt(ufl.dot(p, p) + floor) if floor else ufl.sqrt(ufl.dot(p, p))
            density = (length + 0.1 * (4 * p[0] ** 3 / length**2 - 3 * p[0])) ** 2 / 2
        else:
            density = (
                ufl.sqrt(1 + ufl.dot(p, p)) if kind == "minimal-surface" else ufl.dot(p, p) ** 2
            )
        return (density - 3 * u) * ufl.dx(degree=1)

    bc = boundary_condition(u.function_space)
    nsn.MinimizationProblem(energy(0), u, constraints=[u <= 0.1], bcs=[bc]).solve()
    slope = vector(ufl.derivative(energy(1e-40), u)) / operators(msh)[2]
    inside = ~on_unit_boundary(points(u.function_space))
    assert_stationary(slope[inside], gather(u)[inside], upper=0.1)
    assert gather(u).max() == 0.1


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("potential", "slopes"),
    [
        (lambda u: 2 * abs(u), lambda u: 2 * np.sign(u)),
        (lambda u: 6 * ufl.max_value(u - 0.02, 0) - 3 * u, lambda u: 6.0 * (u > 0.02) - 3),
        (
            lambda u: ufl.conditional(u > 0, u**2 + 2 * u, 5 * u**2) + abs(u + 0.01),
            lambda u: np.where(u > 0, 2 * u + 2, 10 * u) + np.sign(u + 0.01),
        ),
    ],
    ids=["l1", "stefan", "two-kinks"],
)
def test_kinks(potential, slopes):
    msh = square(32)
    u, load = function(msh), function(msh, lambda x: 9 * ripple(x))
    problem = nsn.MinimizationProblem(
        dirichlet(u) + (potential(u) - load * u + u**2 / 2) * ufl.dx, u
    )
    values = gather(problem.solve())
    stiffness, mass, volumes = operators(msh)
    force = (mass @ (gather(load) - values) - stiffness @ values) / volumes
    left, right = slopes(values - 1e-14), slopes(values + 1e-14)
    assert np.all((left - 1e-6 <= force) & (force <= right + 1e-6))
    assert (right - left > 0.5).sum() > 20 and problem.report.iterations < 40


def elastic_energy(u, gravity):
    strain = ufl.sym(ufl.grad(u))
    return (ufl.inner(strain, strain) + ufl.tr(strain) ** 2 / 2 + gravity * u[1]) * ufl.dx


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("held", ["clamped", "floating"])
@pytest.mark.parametrize("spelling", ["component", "normal"])
def test_signorini_contact(held, spelling):
    msh = square(24)
    u, x = function(msh, shape=(2,)), ufl.SpatialCoordinate(msh)
    space, gap = u.function_space, 0.01 + 0.3 * (x[0] - 0.5) ** 2
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0))
    ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 1, np.sort(bottom), 1))
    contact = u[1] >= -gap if spelling == "component" else ufl.dot(u, ufl.FacetNormal(msh)) <= gap
    top = np.isclose(points(space)[:, 1], 1)
    fixed = np.column_stack([top, top & (held == "clamped")])
    clamped = space if held == "clamped" else space.sub(0)
    bc = boundary_condition(
        clamped, np.zeros(2) if held == "clamped" else 0.0, lambda x: np.isclose(x[1], 1)
    )
    energy = elastic_energy(u, fem.Constant(msh, 0.2 if held == "clamped" else 0.02))
    problem = nsn.MinimizationProblem(energy, u, constraints=[nsn.on(ds(1), contact)], bcs=[bc])

    values, at = gather(problem.solve()), points(space)
    lower = np.full(values.shape, -np.inf)
    lower[:, 1] = np.where(np.isclose(at[:, 1], 0), -0.01 - 0.3 * (at[:, 0] - 0.5) ** 2, -np.inf)
    touching = np.abs(values - lower) < 1e-15
    slope = vector(ufl.derivative(energy, u)).reshape(-1, 2) / operators(msh)[2][:, None]
    assert_stationary(slope[~fixed], values[~fixed], np.where(touching, values, lower)[~fixed])
    assert 3 < touching.sum() < 25 and problem.report.iterations < 50


def test_friction_on_the_boundary():
    """A bar pulled with the force f slips by f - 1 if that is positive, and else sticks."""
    msh = mesh.create_unit_interval(COMM, 100)
    u, pull = function(msh), fem.Constant(msh, 0.0)
    bc = boundary_condition(u.function_space, where=lambda x: np.isclose(x[0], 0))
    problem = nsn.MinimizationProblem(dirichlet(u) + (abs(u) - pull * u) * ufl.ds, u, bcs=[bc])
    for pull.value, slip in [(1.5, 0.5), (0.7, 0.0), (-3.0, -2.0)]:
        assert gather(problem.solve()) == pytest.approx(
            slip * points(u.function_space)[:, 0], abs=1e-9
        )


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("spelling", ["on", "indicator", "infinite"])
def test_bounds_on_part_of_the_mesh(spelling):
    msh = square(8)
    u, x = function(msh), ufl.SpatialCoordinate(msh)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    dx = ufl.dx(domain=msh, subdomain_data=mesh.meshtags(msh, 2, left, 1))
    bound = {
        "on": nsn.on(dx(1), u <= 0.5),
        "indicator": ufl.conditional(x[0] < 0.51, 1, 0) * (u - 0.5) <= 0,
        "infinite": u <= ufl.conditional(x[0] < 0.51, 0.5, np.inf),
    }[spelling]
    nsn.MinimizationProblem(
        dirichlet(u) + (u - 1) ** 2 / 2 * ufl.dx, u, constraints=[bound]
    ).solve()
    stiffness, mass, volumes = operators(msh)
    upper, values = np.where(points(u.function_space)[:, 0] < 0.51, 0.5, np.inf), gather(u)
    assert_stationary((stiffness @ values + mass @ (values - 1)) / volumes, values, upper=upper)


@pytest.mark.parallel(1, 2)
def test_vertex_and_cell_unknowns_together():
    msh = square(16)
    u, c, load = function(msh), function(msh, element=("DG", 0)), function(msh, ripple)
    energy = 0.01 * dirichlet(u) + ((u - c) ** 2 + 0.1 * c**2 - load * u) * ufl.dx
    problem = nsn.MinimizationProblem(energy, [u, c], constraints=[abs(c) <= 0.2, u >= -0.3])
    assert problem.solve() == [u, c]
    assert_stationary(vector(ufl.derivative(energy, u)) * 256, gather(u), -0.3)
    assert_stationary(vector(ufl.derivative(energy, c)) * 512, gather(c), -0.2, 0.2)


def test_a_linear_energy_ends_on_its_bounds():
    msh = square(8)
    u, cost = function(msh), function(msh, ripple)
    nsn.MinimizationProblem(cost * u * ufl.dx, u, constraints=[abs(u) <= 2]).solve()
    mass = matrix(ufl.TrialFunction(u.function_space) * ufl.TestFunction(u.function_space) * ufl.dx)
    assert np.array_equal(gather(u), -2 * np.sign(mass @ gather(cost)))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("n", [4, 24])
@pytest.mark.parametrize("bounded_below", [False, True])
def test_an_unbounded_energy_is_refused(n, bounded_below):
    u = function(square(n), ripple)
    before, constraints = gather(u), [u >= -1] * bounded_below
    with pytest.raises(nsn.ModelError, match="unbounded"):
        nsn.MinimizationProblem(dirichlet(u) - u * ufl.dx, u, constraints=constraints).solve()
    assert np.array_equal(gather(u), before)


def test_a_floating_membrane_lands_on_the_obstacle():
    msh = square(24)
    u, psi = function(msh, lambda x: 50 + x[0]), function(msh, ripple)
    nsn.MinimizationProblem(dirichlet(u) + u * ufl.dx, u, constraints=[u >= psi]).solve()
    stiffness, _, volumes = operators(msh)
    assert_stationary(stiffness @ gather(u) / volumes + 1, gather(u), gather(psi))


def test_a_solution_of_zero():
    u = function(square(24), ripple)
    nsn.MinimizationProblem(dirichlet(u), u, bcs=[boundary_condition(u.function_space)]).solve()
    assert np.abs(gather(u)).max() < 1e-12
