"""Linear equations as constraints, and saddle point problems."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from checks import (
    COMM,
    VERTEX,
    assert_obstacle_step,
    assert_stationary,
    boundary_condition,
    dirichlet,
    disc,
    function,
    gather,
    integral,
    obstacle_energy,
    on_unit_boundary,
    operators,
    points,
    ripple,
    square,
    vector,
)
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import dolfinx_nsn as nsn
from benchmarks import problems


def desired_state(x):
    return 1e-3 * np.where(x[0] < 0.75, np.where(x[1] < 0.5, 4, -10), np.where(x[1] < 0.5, -2, 50))


def solve_control(
    msh, epsilon, element=("DG", 0), sparsity=0.0, observed=None, state_bound=np.inf, **kwargs
):
    """Solve an optimal control problem from zero, and check its optimality conditions."""
    y, target = function(msh), function(msh, desired_state, element=("DG", 0))
    c = fem.Function(y.function_space) if element is None else function(msh, element=element)
    weight = function(msh, observed or (lambda x: 1 + 0 * x[0]), element=("DG", 0))
    v = ufl.TestFunction(y.function_space)
    smooth = (weight * (y - target) ** 2 / 2 + fem.Constant(msh, epsilon) / 2 * c**2) * ufl.dx
    state = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, c * v * ufl.dx
    problem = nsn.MinimizationProblem(
        smooth + sparsity * abs(c) * ufl.dx if sparsity else smooth,
        [y, c],
        constraints=[
            abs(c) <= 1,
            state[0] == state[1],
            *[y <= state_bound] * (state_bound < np.inf),
        ],
        bcs=[boundary_condition(y.function_space)],
        **kwargs,
    )
    problem.solve()

    (p,) = problem.multipliers
    lagrangian = smooth + ufl.action(state[0] - state[1], p)
    inside, volumes = ~on_unit_boundary(points(y.function_space)), operators(msh)[2]
    assert np.abs((vector(state[0] - state[1]) / volumes)[inside]).max() < 1e-6
    slope = vector(ufl.derivative(lagrangian, y)) / volumes
    assert_stationary(slope[inside], gather(y)[inside], upper=state_bound, scale=0.05)
    assert not gather(y)[~inside].any() and not gather(p)[~inside].any()
    slope = vector(ufl.derivative(lagrangian, c)) / vector(
        ufl.TestFunction(c.function_space) * ufl.dx
    )
    control = gather(c)
    slope += np.where(
        control == 0, -np.clip(slope, -sparsity, sparsity), sparsity * np.sign(control)
    )
    assert_stationary(slope, control, -1, 1, scale=np.abs(gather(p)).max())
    return problem, control


@pytest.mark.parallel(1, 2, 3)
@pytest.mark.parametrize("epsilon", [1e-4, 1e-8])
@pytest.mark.parametrize("nested", [False, True])
def test_optimal_control(epsilon, nested):
    hierarchy = problems.hierarchy_of(square, 32)
    _, control = solve_control(hierarchy.finest, epsilon, hierarchy=hierarchy if nested else None)
    assert (np.abs(control) == 1).any()


@pytest.mark.parametrize(
    "variant",
    [
        {"element": None},
        {"sparsity": 5e-5},
        {"observed": lambda x: x[0] > 0.5},
        {"state_bound": 0.004},
        {"options": nsn.Options(linear_solver="direct", damping="armijo")},
    ],
    ids=lambda variant: next(iter(variant)),
)
def test_kinds_of_optimal_control(variant):
    _, control = solve_control(square(24), 1e-4, **variant)
    assert ("sparsity" in variant) == ((control == 0).mean() > 0.1)


def test_bang_bang_control():
    _, control = solve_control(square(12), 0.0)
    assert (np.abs(control) == 1).mean() > 0.3


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("bound", [0.33, np.inf])
def test_integral_equations(bound):
    msh = square(24)
    u, load, x = function(msh), function(msh, ripple), ufl.SpatialCoordinate(msh)
    mean = fem.Constant(msh, 0.0)
    sides = [u * ufl.dx, (x[0] - 0.5) * u * ufl.ds]
    energy = dirichlet(u) - 5 * load * u * ufl.dx
    problem = nsn.MinimizationProblem(
        energy, u, constraints=[sides[0] == mean, u <= bound, sides[1] == 0.01]
    )
    for mean.value in (0.3, 0.29):
        problem.solve()
        assert list(map(integral, sides)) == pytest.approx([float(mean), 0.01], abs=1e-9)
        slope = vector(ufl.derivative(energy, u))
        slope += sum(
            s * vector(ufl.derivative(side, u))
            for s, side in zip(problem.multipliers, sides, strict=True)
        )
        assert_stationary(slope / operators(msh)[2], gather(u), upper=bound)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", ["simplex", "weighted", "two-functions", "cells"])
def test_nodal_equations(kind):
    msh = square(16)
    if kind == "two-functions":
        unknowns = u = [function(msh), function(msh), function(msh)]
    else:
        u = function(msh, shape=(3,), element=("DG", 0) if kind == "cells" else ("Lagrange", 1))
        unknowns = [u]
    x, load = ufl.SpatialCoordinate(msh), function(msh, ripple)
    defect = (u[0] + (1 + x[0]) * u[1] + 2 * u[2] if kind == "weighted" else sum(u)) - 1
    energy = (load * (u[0] - u[1]) + sum(c**2 for c in u) / 2) * ufl.dx
    if kind != "cells":
        energy += sum(0.01 * dirichlet(c) for c in u)
    problem = nsn.MinimizationProblem(
        energy, unknowns, constraints=[ufl.eq(defect, 0), *(c >= 0 for c in u)]
    )
    problem.solve()

    (pressure,) = problem.multipliers
    test = ufl.TestFunction(pressure.function_space)
    volumes = vector(test * ufl.dx)
    assert np.abs(vector(defect * test * VERTEX) / volumes).max() < 1e-8
    for f in unknowns:
        slope = vector(ufl.derivative(energy + pressure * defect * VERTEX, f)).reshape(
            len(volumes), -1
        )
        assert_stationary(slope / volumes[:, None], gather(f).reshape(slope.shape), 0)


def test_a_weak_equation_on_cells():
    msh = square(12)
    u, c, load = function(msh), function(msh, element=("DG", 0)), function(msh, ripple)
    averages = (u - c) * ufl.TestFunction(c.function_space) * ufl.dx
    energy = 0.01 * dirichlet(u) + (u**2 / 2 + c**2 / 2 - load * u) * ufl.dx
    problem = nsn.MinimizationProblem(energy, [u, c], constraints=[averages == 0, c <= 0.1])
    problem.solve()
    lagrangian = energy + ufl.action(averages, problem.multipliers[0])
    assert np.abs(vector(averages)).max() * 288 < 1e-7
    assert_stationary(vector(ufl.derivative(lagrangian, u)) * 144, gather(u))
    assert_stationary(vector(ufl.derivative(lagrangian, c)) * 288, gather(c), upper=0.1)


@pytest.mark.parallel(1, 2)
def test_a_cahn_hilliard_step_as_a_lagrangian():
    msh = square(32)
    old, u, w = function(msh, disc), function(msh), function(msh)
    lagrangian = 4e-3 * dirichlet(u) - (old * u + w * (u - old)) * ufl.dx - 1e-3 * dirichlet(w)
    assert nsn.SaddlePointProblem(lagrangian, u, w, constraints=[abs(u) <= 1]).solve() is u
    flow = nsn.CahnHilliard(obstacle_energy(old, 4e-3), old, dt=1e-3, constraints=[abs(old) <= 1])
    assert_obstacle_step(flow, 4e-3)
    assert np.abs(gather(u) - gather(old)).max() < 1e-6
    assert np.abs(gather(w) - gather(flow.w)).max() < 1e-6


@pytest.mark.parallel(1, 2)
def test_a_saddle_point_with_dirichlet_values_on_w():
    msh = square(16)
    u, w, load = function(msh), function(msh), function(msh, ripple)
    lagrangian = dirichlet(u) + (u**2 / 2 + 9 * w * (u - load)) * ufl.dx - dirichlet(w)
    nsn.SaddlePointProblem(
        lagrangian, u, w, bcs=[boundary_condition(w.function_space, 0.7)]
    ).solve()

    stiffness, mass, _ = operators(msh)
    edge = on_unit_boundary(points(w.function_space))
    keep, hold = sp.diags_array(1.0 * ~edge), sp.diags_array(1.0 * edge)
    system = sp.block_array(
        [[stiffness + mass, 9 * mass], [9 * keep @ mass, hold - keep @ stiffness]]
    )
    right = np.append(np.zeros(len(edge)), np.where(edge, 0.7, 9 * mass @ gather(load)))
    assert np.append(gather(u), gather(w)) == pytest.approx(
        spsolve(system.tocsc(), right), abs=1e-7
    )


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", ["integral", "contradiction", "nodal", "weak", "sum"])
def test_infeasible_equations_are_named(kind):
    msh = square(12)
    u = function(msh, shape=(2,))
    u.name, v = "u", ufl.TestFunction(fem.functionspace(msh, ("Lagrange", 1)))
    box = [abs(c) <= 1 for c in u]
    constraints, name = {
        "integral": (
            [*box, u[0] * ufl.dx == 0.25, u[1] * ufl.dx == 1.5],
            r"constraint u\[1\]\*dx == 1.5 is",
        ),
        "contradiction": ([u[0] * ufl.dx == 1.5, u[0] * ufl.dx == 2.5], "1.5 and .*2.5"),
        "nodal": ([*box, ufl.eq(u[0] - u[1], 2.5)], "2.5"),
        "weak": ([*box, u[0] * v * ufl.dx == 2.5 * v * ufl.dx], "2.5"),
        "sum": ([*box, ufl.eq(sum(u), 2.5)], "2.5"),
    }[kind]
    with pytest.raises(nsn.ModelError, match=name + ".* infeasible"):
        nsn.MinimizationProblem(
            dirichlet(u) + ufl.dot(u, u) * ufl.dx, u, constraints=constraints
        ).solve()
    assert COMM.allreduce(not u.x.array.any()) == COMM.size
