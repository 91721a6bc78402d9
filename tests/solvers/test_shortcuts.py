"""Work that the solvers spare, each with the optimality of what they return."""

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import (
    assert_stationary,
    boundary_condition,
    dirichlet,
    disc,
    function,
    gather,
    integral,
    operators,
    square,
    vector,
)
from dolfinx import fem

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.operators import noise
from dolfinx_nsn._multigrid.cycle import Multigrid


@pytest.mark.parallel(1, 2)
def test_facets_take_as_many_newton_steps_whatever_their_smoothing():
    msh, g = square(36), 2.5e-3
    stiffness, mass, volumes = operators(msh)
    smoothing, steps = fem.Constant(msh, 1.0), []
    for smoothing.value in (1e-3, 1e-5):
        u = noise(msh, seed=4)
        surface = g / 2 * nsn.anisotropy.smoothed_l1(ufl.grad(u), smoothing) ** 2 * ufl.dx
        flow = nsn.CahnHilliard(surface - u**2 / 2 * ufl.dx, u, dt=4 * g, constraints=[abs(u) <= 1])
        flow.run(until=5 * flow.dt)
        old = gather(u)
        flow.step()
        new, w = gather(u), gather(flow.w)
        assert np.abs((mass @ (new - old) + flow.dt * stiffness @ w) / volumes).max() < 1e-6
        slope = (vector(ufl.derivative(surface, u)) - mass @ (old + w)) / volumes
        # On a facet the curvature is 1 / sqrt(smoothing) times the Laplacian's.
        scale = (g * stiffness.diagonal() / volumes).max() / np.sqrt(smoothing.value)
        assert_stationary(slope, new, -1, 1, scale, tolerance=2e-8)
        steps.append(flow.history.iterations[2:].mean())
    assert steps[0] <= 10 and steps[1] <= 2 * steps[0]


@pytest.mark.parametrize("dt, is_short", [(1e-2, True), (1e3, False)])
def test_a_short_step_visits_no_coarse_level(dt, is_short, monkeypatch):
    visited, cycle = set(), Multigrid._cycle

    def recorded(self, level, *args, **kwargs):
        visited.add(level)
        cycle(self, level, *args, **kwargs)

    monkeypatch.setattr(Multigrid, "_cycle", recorded)
    msh, g = square(48), 4e-3
    u, (stiffness, mass, volumes) = function(msh, lambda x: 0.9 * disc(x)), operators(msh)
    flow = nsn.AllenCahn(g * dirichlet(u), u, dt=dt, constraints=[u <= 0.9])
    flow.step()
    visited.clear()
    old = gather(u)
    flow.step()
    new = gather(u)
    assert_stationary((g * stiffness @ new + mass @ (new - old) / dt) / volumes, new, upper=0.9)
    assert (visited <= {0}) == is_short


@pytest.mark.parallel(1, 2)
def test_the_ball_starts_from_algebraic_levels():
    answers, steps = [], []
    for nested in (True, False):
        u, psi, bc = problems.obstacle_data(problems.Ball, problems.Ball.mesh(160))
        options = nsn.Options(nested_iteration=nested)
        problem = nsn.MinimizationProblem(
            dirichlet(u), u, constraints=[u >= psi], bcs=[bc], options=options
        )
        problem.solve()
        answers.append(gather(u))
        steps.append(problem.report.iterations)
    assert np.abs(answers[0] - answers[1]).max() < 1e-9 and steps[0] < steps[1]


@pytest.mark.parallel(1, 2)
def test_a_collapsed_space_has_the_solution_of_a_plain_one():
    msh, integrals = square(12), []
    x = ufl.SpatialCoordinate(msh)
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (2, 1)])
    spaces = fem.functionspace(msh, mixed).sub(1).collapse()[0], function(msh).function_space
    for space in spaces:
        u = fem.Function(space)
        energy = dirichlet(u) + 20 * x[0] * u * ufl.dx
        nsn.MinimizationProblem(
            energy, u, constraints=[u >= -0.4 * x[1]], bcs=[boundary_condition(space)]
        ).solve()
        integrals.append(integral(u * x[1] * ufl.dx))
    assert integrals[0] == pytest.approx(integrals[1], rel=1e-9) and integrals[0] < 0
