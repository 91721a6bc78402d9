"""Problems on which Newton's method or its error estimate could fail."""

import re

import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    VERTEX,
    assert_obstacle_step,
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

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def p_laplacian(u, p, load, floor=0.0):
    p, square_norm = fem.Constant(u.function_space.mesh, p), ufl.dot(ufl.grad(u), ufl.grad(u))
    return ((square_norm + floor) ** (p / 2) / p - load * u) * ufl.dx(degree=2)


@pytest.mark.parametrize("p", [1.5, 3.0, 4.0, 6.0])
@pytest.mark.parametrize(("load", "edge"), [(1.0, 0.0), (1e-4, 0.0), (1e4, 0.0), (1.0, 1.0)])
def test_the_p_laplacian_from_zero(p, load, edge):
    msh = square(32)
    u, f = function(msh), fem.Constant(msh, load)
    bcs = [boundary_condition(u.function_space, edge)]
    nsn.MinimizationProblem(p_laplacian(u, p, f), u, bcs=bcs).solve()

    slope = vector(ufl.derivative(p_laplacian(u, p, f, 1e-60), u)) / operators(msh)[2]
    inside = ~on_unit_boundary(points(u.function_space))
    assert_stationary(slope[inside], gather(u)[inside], tolerance=1e-6 * load)
    # The peak lies between those on the inscribed disc and on the disc of equal area (Talenti).
    radii = np.array([0.5, np.pi**-0.5])
    low, high = (1 - 1 / p) * (load / 2 * radii**p) ** (1 / (p - 1))
    assert low < gather(u).max() - edge < high


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("p", [1.2, 1.5])
@pytest.mark.parametrize("nested", [False, True])
def test_a_step_that_rounding_hides_is_not_convergence(p, nested):
    hierarchy = nsn.MeshHierarchy(square(2), 3) if nested else None
    msh, peaks = hierarchy.finest if nested else square(16), []
    for level in (0.0, 1.0):
        u = function(msh, lambda x, level=level: level + 0 * x[0])
        bcs = [boundary_condition(u.function_space, level)]
        energy = p_laplacian(u, p, fem.Constant(msh, 3.0))
        nsn.MinimizationProblem(energy, u, bcs=bcs, hierarchy=hierarchy).solve()
        peaks.append(gather(u).max() - level)
    assert peaks[1] == pytest.approx(peaks[0], abs=1e-8)


@pytest.mark.parametrize(("height", "load"), [(0.5, 0.0), (0.5, -3.0), (0.5, 2.0), (10.0, 0.0)])
def test_a_minimal_surface_over_an_obstacle(height, load):
    msh = square(32)
    u = function(msh)
    psi = function(msh, lambda x: height * (1 - 8 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
    area = ufl.sqrt(1 + ufl.dot(ufl.grad(u), ufl.grad(u)))
    energy = (area - fem.Constant(msh, load) * u) * ufl.dx
    bcs = [boundary_condition(u.function_space)]
    nsn.MinimizationProblem(energy, u, constraints=[u >= psi], bcs=bcs).solve()
    slope = vector(ufl.derivative(energy, u)) / operators(msh)[2]
    inside = ~on_unit_boundary(points(u.function_space))
    assert_stationary(slope[inside], gather(u)[inside], gather(psi)[inside])


@pytest.mark.parametrize(("load", "edge"), [(1.0, 0.0), (0.0, 1.0)])
def test_a_huge_start_does_not_set_the_scale(load, edge):
    msh, solutions = square(24), []
    for size in (0.0, 1e9):
        u = function(msh, lambda x, size=size: size * ripple(x))
        energy = dirichlet(u) - fem.Constant(msh, load) * u * ufl.dx
        bcs = [boundary_condition(u.function_space, edge)]
        solutions.append(gather(nsn.MinimizationProblem(energy, u, bcs=bcs).solve()))
    assert np.abs(solutions[1] - solutions[0]).max() <= 2e-10 * solutions[0].max()


@pytest.mark.parallel(1, 2)
def test_a_floating_disc_in_a_ring_by_a_slack_unknown():
    msh = problems.square(12)
    corners = msh.geometry.x[:, :2]
    corners *= np.sqrt(1 - corners[:, ::-1] ** 2 / 2.2)
    u, slack, x = function(msh, shape=(2,)), function(msh), ufl.SpatialCoordinate(msh)
    strain, defect = ufl.sym(ufl.grad(u)), ufl.dot(u, x) + slack - 0.002
    energy = (ufl.inner(strain, strain) + ufl.tr(strain) ** 2 / 2 + 0.05 * u[1]) * ufl.dx
    constraints = [ufl.eq(defect, 0), nsn.on(ufl.ds(domain=msh), slack >= 0)]
    problem = nsn.MinimizationProblem(energy, [u, slack], constraints=constraints)
    problem.solve()

    (pressure,), test = problem.multipliers, ufl.TestFunction(slack.function_space)
    volumes, on_ring = vector(test * ufl.dx), vector(test * ufl.ds) > 1e-12
    forces = vector(ufl.derivative(energy + pressure * defect * VERTEX, u)).reshape(-1, 2)
    assert np.abs(forces / volumes[:, None]).max() < 1e-6
    gaps = 0.002 - (gather(u) * points(slack.function_space)[:, :2]).sum(axis=1)
    assert np.abs(gaps - gather(slack)).max() < 1e-10
    assert_stationary(gather(pressure), gather(slack), np.where(on_ring, 0, -np.inf))
    assert 0 < (gather(slack)[on_ring] == 0).sum() < on_ring.sum()


def test_a_nearly_degenerate_mobility_takes_few_steps():
    msh = mesh.create_unit_square(COMM, 48, 48, mesh.CellType.quadrilateral)
    c = function(msh, lambda x: -np.tanh((np.hypot(x[0] / 2**0.5, x[1]) - 0.3) / 0.0008**0.5))
    mobility = 5 * ((1 + c) ** 2 / 2 + 5e-6)
    energy = (2e-4 * ufl.dot(ufl.grad(c), ufl.grad(c)) - c**2 / 2) * ufl.dx
    flow = nsn.CahnHilliard(energy, c, dt=1e-3, constraints=[abs(c) <= 1], mobility=mobility)
    trial, test = ufl.TrialFunction(c.function_space), ufl.TestFunction(c.function_space)
    for _ in range(2):
        flux = matrix(mobility * ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        assert assert_obstacle_step(flow, 4e-4, flux).iterations <= 10


def test_the_message_of_a_failure_is_true_and_its_advice_works():
    u = function(square(24))

    def solve(**options):
        energy, bcs = dirichlet(u) - u * ufl.dx, [boundary_condition(u.function_space)]
        nsn.MinimizationProblem(energy, u, bcs=bcs, options=nsn.Options(**options)).solve()

    with pytest.raises(nsn.ConvergenceError, match=r"after 2 steps.*Raise Options\.max_it") as few:
        solve(max_iterations=2)
    with pytest.raises(nsn.ConvergenceError, match=r"Rounding.*leave it out") as tight:
        solve(tolerance=1e-20, max_iterations=40)
    for caught in (few, tight):
        error, tolerance = map(float, re.findall(r"\d\.\de[-+]\d+", str(caught.value)))
        assert error > tolerance
    solve()
    assert gather(u).max() == pytest.approx(0.07367, rel=0.01)
