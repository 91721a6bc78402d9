"""Minimisations under a state equation that is not linear."""

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    assert_stationary,
    boundary_condition,
    function,
    gather,
    integral,
    on_unit_boundary,
    operators,
    points,
    square,
    vector,
)
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_nsn as nsn
from dolfinx_nsn._models.start import read_start


def cold_sides(x):
    return np.isclose(x[0], 0) | np.isclose(x[1], 1)


def conductor(n, degree=1, element=("Lagrange", 1), smoothing=1e-8, drift=0.0, **settings):
    """pyadjoint's heat conductor. Where they can, the state and the design share their space."""
    msh = square(n)
    heat, a = function(msh, element=("Lagrange", degree)), function(msh, element=element)
    a = fem.Function(heat.function_space) if element == ("Lagrange", degree) else a
    a.x.array[:], v = 0.4, ufl.TestFunction(heat.function_space)
    flux = (0.001 + 0.999 * a**5) * dot(grad(heat), grad(v)) + drift * heat.dx(0) * v
    cost = (0.01 * heat + smoothing * grad(a) ** 2) * dx
    constraints = [flux * dx == 0.01 * v * dx, a >= 0, a <= 1, nsn.at_most(a * dx, 0.4)]
    bcs = [boundary_condition(heat.function_space, 0.0, cold_sides)]
    problem = nsn.MinimizationProblem(
        cost, [heat, a], constraints=constraints, bcs=bcs, local=True, **settings
    )
    return problem


@pytest.mark.parallel(1, 2)
def test_the_conductor_is_as_good_as_that_of_l_bfgs_b():
    problem = conductor(32)
    heat, a = problem.solve()
    assert problem.energy() <= 1.05 * 7.26e-5
    assert integral((0.01 * heat + 1e-8 * grad(a) ** 2) * dx) == pytest.approx(problem.energy())
    assert gather(a).min() >= 0 and gather(a).max() <= 1
    assert integral(a * dx) == pytest.approx(0.4, abs=1e-8) and problem.multipliers[1] > 0


def test_the_conductors_steps_hardly_grow_with_the_mesh():
    """`benchmarks.speed design` goes on to 256 x 256."""
    coarse, fine = conductor(32), conductor(112)
    coarse.solve(), fine.solve()
    assert fine.report.iterations < 1.5 * coarse.report.iterations
    # The least cost that the benchmark's L-BFGS-B finds on this mesh, with five settings.
    assert fine.energy() <= 1.05 * 6.203e-5 and "by multigrid" in str(fine)


def test_the_default_stop_leaves_less_than_one_per_cent():
    default, stationary = conductor(48), conductor(48, options=nsn.Options(tolerance=1e-4))
    default.solve(), stationary.solve()
    assert default.energy() <= 1.01 * stationary.energy()


def test_a_conductor_on_the_simplex_is_as_good():
    heat, a = function(msh := square(32)), function(msh, shape=(2,))
    a.x.array[:], v = 0.5, ufl.TestFunction(heat.function_space)
    state = (0.001 + 0.999 * a[0] ** 5) * dot(grad(heat), grad(v)) * dx == 0.01 * v * dx
    problem = nsn.MinimizationProblem(
        (0.01 * heat + 1e-8 * grad(a[0]) ** 2 / 2 + 1e-8 * grad(a[1]) ** 2 / 2) * dx,
        [heat, a],
        constraints=[state, nsn.simplex(a), nsn.at_most(a[0] * dx, 0.4)],
        bcs=[boundary_condition(heat.function_space, 0.0, cold_sides)],
        local=True,
    )
    problem.solve()
    assert problem.energy() <= 1.05 * 7.26e-5
    assert integral(a[0] * dx) == pytest.approx(0.4, abs=1e-8)


@pytest.mark.parallel(1, 2)
def test_a_design_follows_its_data():
    """With T = rim + source x (2 - x) / (2 a), the best a is sqrt(weight source / 3)."""
    msh = mesh.create_unit_interval(COMM, 200)
    heat, a = function(msh), function(msh, lambda x: 1 + x[0])
    v, source = ufl.TestFunction(heat.function_space), function(msh)
    weight, rim = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    problem = nsn.MinimizationProblem(
        (weight * heat + a + 1e4 * grad(a) ** 2) * dx,
        [heat, a],
        constraints=[a * dot(grad(heat), grad(v)) * dx == source * v * dx, a >= 0.01],
        bcs=[boundary_condition(heat.function_space, rim, lambda x: np.isclose(x[0], 0))],
        local=True,
    )
    for w, s, r in ((1, 3, 0), (4, 3, 0), (4, 12, 0), (4, 12, 5), (1, 3, 0)):
        weight.value, source.x.array[:], rim.value = w, s, r
        problem.solve()
        best = np.sqrt(w * s / 3)
        assert gather(a) == pytest.approx(best, rel=1e-3)
        assert problem.energy() == pytest.approx(w * r + 2 * best, rel=1e-4)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"degree": 2},
        {"element": ("DG", 0), "smoothing": 0},
        {"n": 104, "drift": 0.02},
        {"n": 104, "drift": 0},
    ],
    ids=str,
)
def test_the_derived_gradient_passes_a_taylor_test(settings):
    problem = conductor(**{"n": 8, "smoothing": 0, "drift": 0.05} | settings)
    a, design = problem.u[1], problem.__stationary__
    a.interpolate(lambda x: 0.5 + 0.2 * np.sin(3 * x[0] + x[1]))
    start = read_start(design.model)
    a.interpolate(lambda x: np.cos(5 * x[0] * x[1]))
    direction = read_start(design.model)
    design.term.value(start)
    slope, remainders = design.model.nodes.dot(design.term.gradient(), direction), []
    for length in (2e-2, 1e-2, 5e-3):
        # A central difference leaves out the second order, whose factor may happen to be small.
        design.model.fields.write(start + length * direction, [a])
        ahead = problem.energy()
        design.model.fields.write(start - length * direction, [a])
        remainders.append((ahead - problem.energy()) / 2 - length * slope)
    assert np.log2(np.divide(remainders[:-1], remainders[1:])) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(
    "settings", [{"element": ("DG", 0), "smoothing": 0}, {"degree": 2}], ids=str
)
def test_other_elements_end_where_no_exchange_of_material_gains(settings):
    problem = conductor(8, options=nsn.Options(tolerance=1e-6), **settings)
    heat, a = problem.solve()
    # This cost is self-adjoint, so its gradient needs no solve.
    smoothing = settings.get("smoothing", 1e-8) * grad(a) ** 2
    slope = vector(ufl.derivative((smoothing - 0.999 * a**5 * grad(heat) ** 2) * dx, a))
    slope, price = slope / vector(ufl.TestFunction(a.function_space) * dx), problem.multipliers[1]
    assert_stationary(slope + price, gather(a), 0, 1, scale=price, tolerance=1e-3)


def test_a_switch_in_the_state_equation_is_followed():
    """The source doubles above 0.5, so y = 2 / a, and y + a / 2 is least at a = 2."""
    msh = square(2)
    y, a = (function(msh, lambda x: 1 + 0 * x[0]) for _ in range(2))
    v = ufl.TestFunction(y.function_space)
    state = (a * y - ufl.conditional(y > 0.5, 2, 1)) * v * dx == 0
    constraints = [state, a >= 1, a <= 3]
    nsn.MinimizationProblem((y + a / 2) * dx, [y, a], constraints=constraints, local=True).solve()
    assert gather(a) == pytest.approx(2, rel=1e-3) and gather(y) == pytest.approx(1, rel=1e-3)


def test_a_large_state_needs_no_levels():
    """With the direct solver there are none, and a cycle would invert a dense matrix."""
    direct = conductor(104, options=nsn.Options(linear_solver="direct"))
    assert "by GAMG" in str(direct)
    assert direct.energy() == pytest.approx(conductor(104).energy(), rel=1e-8)


def semilinear(n=8, **settings):
    msh = square(n)
    y, c = function(msh), function(msh)
    v, wanted = ufl.TestFunction(y.function_space), function(msh, lambda x: 3 * x[0] * x[1])
    state = (dot(grad(y), grad(v)) - c * v) * dx + 5 * y**3 * v * dx(scheme="vertex", degree=1) == 0
    cost, bcs = ((y - wanted) ** 2 + 1e-3 * c**2) / 2 * dx, [boundary_condition(y.function_space)]
    problem = nsn.MinimizationProblem(
        cost, [c, y], constraints=[abs(c) <= 20, state], bcs=bcs, local=True, **settings
    )
    return problem, wanted


@pytest.mark.parallel(1, 2)
def test_a_semilinear_control_meets_its_optimality_conditions():
    problem, wanted = semilinear()
    c, y, adjoint = map(gather, (*problem.solve(), *problem.multipliers))
    stiffness, mass, volumes = operators(wanted.function_space.mesh)
    inside = ~on_unit_boundary(points(wanted.function_space))
    state = stiffness @ y + 5 * volumes * y**3 - mass @ c
    costate = stiffness @ adjoint + 15 * volumes * y**2 * adjoint + mass @ (y - gather(wanted))
    assert np.abs([state[inside], costate[inside]]).max() < 1e-9 and not adjoint[~inside].any()
    assert (c == 20).any()
    assert_stationary(mass @ (1e-3 * c - adjoint) / volumes, c, -20, 20, scale=0.02, tolerance=1e-5)


@pytest.mark.parallel(1, 2)
def test_a_failed_design_leaves_its_functions():
    problem, _ = semilinear(options=nsn.Options(max_iterations=1, tolerance=1e-9))
    with pytest.raises(nsn.ConvergenceError, match="stopped after"):
        problem.solve()
    assert not any(gather(u).any() for u in problem.u)


@pytest.mark.parallel(1, 2)
def test_a_channel_needs_no_condition_on_its_pressure():
    """Between two walls, Poiseuille's flow dissipates least if no porous material hinders it."""
    msh = square(4)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    w, a = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts))), function(msh)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    inflow, a.x.array[:] = fem.Function(w.function_space.sub(0).collapse()[0]), 0.5
    inflow.interpolate(lambda x: [x[1] * (1 - x[1]), 0 * x[0]])
    spaces = w.function_space.sub(0), inflow.function_space
    rim = fem.locate_dofs_geometrical(spaces, lambda x: on_unit_boundary(x.T))

    def power(v):
        return (100 * a * dot(u, v) + ufl.inner(grad(u), grad(v))) * dx

    state = power(v) - (p * ufl.div(v) + q * ufl.div(u)) * dx == 0
    bcs = [fem.dirichletbc(inflow, rim, spaces[0])]
    problem = nsn.MinimizationProblem(
        power(u), [w, a], constraints=[state, a >= 0, a <= 1], bcs=bcs, local=True
    )
    problem.solve()
    assert problem.energy() == pytest.approx(1 / 3, rel=1e-8)


@pytest.mark.parametrize("n", [4, 104])
def test_what_a_design_cannot_take_is_refused(n):
    msh = square(n)
    y, a = function(msh), function(msh, lambda x: 1 + x[0])
    v, bcs = ufl.TestFunction(y.function_space), [boundary_condition(y.function_space)]
    state, cost = a * dot(grad(y), grad(v)) * dx == v * dx, (y + a) * dx

    def solve(*constraints, local=True, bcs=bcs):
        constraints = [state, a >= 0.01, *constraints]
        nsn.MinimizationProblem(cost, [y, a], constraints=constraints, bcs=bcs, local=local).solve()

    with pytest.raises(nsn.ModelError, match="local=True"):
        solve(local=False)
    with pytest.raises(nsn.ModelError, match="penalise a limit on it"):
        solve(y <= 1)
    with pytest.raises(nsn.ModelError, match="infeasible"):
        solve(nsn.at_most(a * dx, 0.001))
    with pytest.raises(nsn.ConvergenceError, match="Hold it by a Dirichlet condition"):
        solve(bcs=[])
    solve()
    assert integral(y * dx) > 0 and gather(a).min() >= 0.01
