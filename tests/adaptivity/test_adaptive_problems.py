"""AdaptiveProblem, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.adaptivity import ball, ball_model, integral, node_count, slope

WORLD = MPI.COMM_WORLD


def p1(msh, shape=()):
    return fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)))


def dirichlet(u, values):
    msh, g = u.function_space.mesh, fem.Function(u.function_space)
    g.interpolate(values)
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    return fem.dirichletbc(g, fem.locate_dofs_topological(u.function_space, dim - 1, facets))


def gradient_error(u, exact):
    msh = u.function_space.mesh
    error, norm = (integral(ufl.inner(p, p), msh, 4) for p in (ufl.grad(u) - exact, exact))
    return (error / norm) ** 0.5


@pytest.mark.parallel(2)
def test_the_ball_estimate_is_true_and_falls_at_the_best_rate():
    rows = ball((0.2, 0.1, 0.05, 0.025))
    for row in rows:
        assert 0.6 * row["tolerance"] < row["estimate"] <= row["tolerance"]
        assert 1 / 1.5 < row["estimate"] / row["error"] < 1.5
        assert row["iterations"] <= 12
    assert slope(rows) == pytest.approx(-1 / 2, abs=0.06)


def test_a_corner_singularity_costs_no_rate():
    """r^(2/3) on an L, where uniform meshes reach only nodes^(-1/3)."""

    def exact(x):
        angle = np.arctan2(x[1] - x[0], x[0] + x[1])
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 / 3 * (angle + 3 * np.pi / 4))

    def model(msh):
        u = p1(msh)
        energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
        return nsn.MinimizationProblem(energy, u, bcs=[dirichlet(u, exact)])

    square = problems.square(2)
    cells = mesh.locate_entities(square, 2, lambda x: (x[0] >= 0) | (x[1] >= 0))
    coarse, rows = mesh.create_submesh(square, 2, cells)[0], []
    for tolerance in (0.04, 0.02, 0.01):
        problem = nsn.AdaptiveProblem(model, coarse, tolerance=tolerance)
        problem.solve()
        rows.append({"nodes": node_count(problem.mesh), "estimate": problem.estimate})
        assert problem.report.iterations <= 14
    assert slope(rows) == pytest.approx(-1 / 2, abs=0.06)
    x = problem.u.function_space.tabulate_dof_coordinates().T
    assert abs(problem.u.x.array - exact(x)).max() < 1e-3


@pytest.mark.parallel(2)
def test_the_rate_in_three_dimensions():
    def model(msh):
        u, pole = p1(msh), np.array([[-0.1], [0.4], [0.5]])
        bc = dirichlet(u, lambda x: 1 / np.linalg.norm(x - pole, axis=0))
        energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
        return nsn.MinimizationProblem(energy, u, bcs=[bc])

    rows = []
    for tolerance in (0.25, 0.14):
        problem = nsn.AdaptiveProblem(
            model, mesh.create_unit_cube(WORLD, 2, 2, 2), tolerance=tolerance
        )
        u = problem.solve()
        r = ufl.SpatialCoordinate(problem.mesh) - ufl.as_vector([-0.1, 0.4, 0.5])
        assert 1 / 2 < problem.estimate / gradient_error(u, -r / ufl.dot(r, r) ** 1.5) < 2
        rows.append({"nodes": node_count(problem.mesh), "estimate": problem.estimate})
    assert slope(rows) == pytest.approx(-1 / 3, abs=0.07)


@pytest.mark.parallel(2)
def test_tags_lists_and_multipliers():
    """Two rods: one of two materials pulled at its end, and one that must enclose an area."""
    coarse = mesh.create_unit_interval(WORLD, 2)
    cells = mesh.locate_entities(coarse, 1, lambda x: x[0] < 2)
    stiff = mesh.compute_midpoints(coarse, 1, cells)[:, 0] > 0.5
    ends = mesh.locate_entities(coarse, 0, lambda x: x[0] > 0.99)
    tags = [mesh.meshtags(coarse, 1, cells, 1 + stiff), mesh.meshtags(coarse, 0, ends, 5)]

    def model(msh, cell_tags, facet_tags):
        a, b = p1(msh), p1(msh)
        dx = ufl.Measure("dx", msh, subdomain_data=cell_tags)
        ds = ufl.Measure("ds", msh, subdomain_data=facet_tags)
        energy = a.dx(0) ** 2 / 2 * dx(1) + 50 * a.dx(0) ** 2 * dx(2) - a * ds(5)
        left = fem.locate_dofs_geometrical(a.function_space, lambda x: x[0] == 0)
        bcs = [fem.dirichletbc(0.0, left, a.function_space), dirichlet(b, lambda x: 0 * x[0])]
        energy += b.dx(0) ** 2 / 2 * dx
        return nsn.MinimizationProblem(energy, [a, b], constraints=[b * dx == 1 / 6], bcs=bcs)

    problem = nsn.AdaptiveProblem(model, coarse, tolerance=0.01, tags=tags)
    a, b = problem.solve()
    x = a.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(a.x.array, np.minimum(x, 0.495 + x / 100), atol=1e-6)
    assert np.allclose(b.x.array, x * (1 - x), atol=2e-4)
    assert problem.multipliers[0] == pytest.approx(-2, rel=2e-3)
    # The whole error is that of the parabola's chords.
    h = np.diff(np.unique(np.concatenate(WORLD.allgather(x)).round(12)))
    assert problem.estimate == pytest.approx(((h**3).sum() / 3 / (1 / 3 + 0.505)) ** 0.5, rel=0.02)
    assert problem.energy() == pytest.approx(1 / 6 - 0.505 / 2, abs=1e-4)


def test_kinks_in_the_cells_and_friction_on_a_wall():
    """u = (x - 1/2)^2 / 2 beyond 1/2, and 0 before it, where the sparsity term holds it."""

    def model(msh):
        u, x = p1(msh), ufl.SpatialCoordinate(msh)
        cells = (ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 + abs(u)) * ufl.dx
        wall = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 1 - 1e-12)
        ds = ufl.Measure("ds", msh, 1, subdomain_data=mesh.meshtags(msh, 1, wall, 1))
        return nsn.MinimizationProblem(cells + (2 * abs(u) - 2.5 * x[0] * u) * ds, u)

    problem = nsn.AdaptiveProblem(model, mesh.create_unit_square(WORLD, 3, 3), tolerance=0.06)
    u, x = problem.solve(), ufl.SpatialCoordinate(problem.mesh)
    error = gradient_error(u, ufl.as_vector([ufl.max_value(x[0] - 0.5, 0), 0]))
    assert 1 / 1.5 < problem.estimate / error < 1.5
    points = problem.mesh.geometry.x
    assert (points[:, 0] < 0.4).mean() < 0.1


def test_solving_again_follows_new_data_in_any_units():
    data = {"centre": 0.25}

    def run(length, size):
        def model(msh):
            u, psi = p1(msh), p1(msh)
            psi.interpolate(
                lambda x: (
                    size
                    * (
                        1
                        - 50 * ((x[0] / length - data["centre"]) ** 2 + (x[1] / length - 0.5) ** 2)
                    )
                )
            )
            energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
            bc = dirichlet(u, lambda x: 0 * x[0])
            return nsn.MinimizationProblem(energy, u, constraints=[u >= psi], bcs=[bc])

        coarse = mesh.create_rectangle(WORLD, np.array([[0, 0], [length, length]]), [4, 4])
        problem, found = nsn.AdaptiveProblem(model, coarse, tolerance=0.08), []
        for data["centre"] in (0.25, 0.75):
            problem.solve()
            x = problem.mesh.geometry.x[:, 0] / length
            assert np.median(x) == pytest.approx(data["centre"], abs=0.1)
            found.append((len(x), problem.estimate))
        return found

    assert np.allclose(run(1.0, 1.0), run(1e-9, 1e-13), rtol=1e-6)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("limits", [{"tolerance": 1e-6}, {"tolerance": 0.03, "max_nodes": 3000}])
def test_the_cap_is_an_error_that_changes_nothing(limits):
    problem = nsn.AdaptiveProblem(ball_model, problems.Ball.mesh(4), **limits)
    msh, u = problem.mesh, problem.u
    with pytest.raises(nsn.ConvergenceError, match=r"within max_nodes.*Raise tolerance"):
        problem.solve()
    assert problem.mesh is msh and problem.u is u and not u.x.array.any()
    assert problem.report is None


def test_a_cap_that_just_suffices_is_enough():
    free = nsn.AdaptiveProblem(ball_model, problems.Ball.mesh(4), tolerance=0.04)
    free.solve()
    cap = int(0.9 * node_count(free.mesh))
    capped = nsn.AdaptiveProblem(ball_model, problems.Ball.mesh(4), tolerance=0.04, max_nodes=cap)
    capped.solve()
    assert node_count(capped.mesh) <= cap and capped.estimate <= 0.04


def weak_equation(msh):
    u, v = p1(msh), ufl.TestFunction(fem.functionspace(msh, ("Lagrange", 1)))
    equation = u * v * ufl.dx == v * ufl.dx
    return nsn.MinimizationProblem(u**2 * ufl.dx, u, constraints=[equation])


@pytest.mark.parallel(2)
def test_what_cannot_be_adapted_is_refused():
    coarse, other = problems.Ball.mesh(4), problems.Ball.mesh(3)
    squares = mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral)
    foreign = mesh.meshtags(other, 2, np.zeros(0, np.int32), 1)
    cases = [
        ("quadrilateral.*triangles", {"coarse_mesh": squares}),
        ("DOLFINx mesh", {"coarse_mesh": 4}),
        ("function that takes a mesh", {"model": ball_model(coarse)}),
        ("returned a NoneType", {"model": lambda msh: None}),
        ("another mesh", {"model": lambda msh: ball_model(other)}),
        ("fixed mesh", {"model": weak_equation}),
        ("tolerance is", {"tolerance": 0}),
        ("tolerance is", {"tolerance": float("nan")}),
        ("max_nodes is", {"max_nodes": 10}),
        ("tags must be", {"tags": foreign}),
    ]
    for message, change in cases:
        arguments = {"model": ball_model, "coarse_mesh": coarse, "tolerance": 0.1} | change
        with pytest.raises(nsn.ModelError, match=message):
            nsn.AdaptiveProblem(**arguments)
    with pytest.raises(nsn.ModelError, match="Use AdaptiveProblem"):
        nsn.AdaptiveFlow(ball_model, coarse, tolerance=0.1)
