"""Single Newton steps, and fixed sums over part of a node."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from algebraic import Algebraic
from checks import (
    assert_stationary,
    assert_stationary_on_simplex,
    dirichlet,
    disc,
    function,
    gather,
    operators,
    ripple,
    square,
)
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import dolfinx_nsn as nsn


def quadratic(u, load, g):
    g = fem.Constant(u.function_space.mesh, g)
    return g * dirichlet(u) + (ufl.inner(u, u) / 2 - ufl.inner(load, u)) * ufl.dx


@pytest.mark.parallel(1, 2)
def test_a_step_solves_an_indefinite_linear_system():
    msh = square(24)
    u, load = function(msh), function(msh, ripple)
    problem = Algebraic(nsn.MinimizationProblem(quadratic(u, load, 1.0), u))
    softer = Algebraic(nsn.MinimizationProblem(quadratic(u, load, 0.5), u))
    mass_matrix = 2 * softer.objective.matrix - problem.objective.matrix
    problem.objective.matrix = problem.objective.matrix - 6 * mass_matrix
    step = problem.newton_step(forcing=1e-9)

    stiffness, mass, _ = operators(msh)
    exact = spsolve(sp.csc_array(stiffness - 5 * mass), mass @ gather(load))
    assert step.converged and step.error < 1e-8 and step.correction == 1
    assert np.abs(gather(u) - exact).max() < 1e-8 * np.abs(exact).max()
    assert problem.recorder.report(True).iterations == 1


@pytest.mark.parallel(1, 2)
def test_steps_find_a_saddle_point_with_bounds():
    msh = square(32)
    old, u, w = function(msh, disc), function(msh, disc), function(msh)
    lagrangian = quadratic(u, 2 * old, 4e-3) - w * (u - old) * ufl.dx - 1e-3 * dirichlet(w)
    problem = Algebraic(nsn.SaddlePointProblem(lagrangian, u, w, constraints=[abs(u) <= 1]))
    iterates = []
    for _ in range(7):
        problem.objective.matrix = problem.objective.matrix.copy()
        iterates.append((problem.newton_step().error, gather(u)))

    stiffness, mass, volumes = operators(msh)
    problem.model.dual.fields.write(problem.dual.w, [w])
    slope = 4e-3 * stiffness @ gather(u) + mass @ (gather(u) - 2 * gather(old) - gather(w))
    assert_stationary(slope / volumes, gather(u), -1, 1)
    defect = mass @ (gather(u) - gather(old)) + 1e-3 * stiffness @ gather(w)
    assert np.abs(defect / volumes).max() < 1e-8
    for estimate, values in iterates:
        assert np.abs(values - gather(u)).max() <= 10 * estimate + 1e-12


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("summed", "other"), [(slice(0, 2), 2), (slice(1, 3), 0)])
@pytest.mark.parametrize("method", ["solve", "newton_step"])
def test_a_sum_over_part_of_a_node(summed, other, method):
    msh = square(24)
    u = function(msh, shape=(3,))
    load = function(msh, lambda x: 3 * np.array([ripple(x), x[0] - x[1], -ripple(x[::-1])]), (3,))
    energy = quadratic(u, load, 0.01) + 0.3 * u[0] * u[2] * ufl.dx
    bounds = [c >= 0 for c in u]
    problem = Algebraic(nsn.MinimizationProblem(energy, u, constraints=bounds), (summed,), [1.0])
    for _ in range(1 if method == "solve" else 8):
        getattr(problem, method)()

    (stiffness, mass, volumes), values = operators(msh), gather(u)
    slope = 0.01 * stiffness @ values
    slope += mass @ (values + 0.3 * values[:, ::-1] * [1, 0, 1] - gather(load))
    slope /= volumes[:, None]
    assert_stationary_on_simplex(slope[:, summed], values[:, summed])
    assert_stationary(slope[:, other], values[:, other], 0)
    assert (values == 0).any(axis=0).all() and len(problem.recorder.history) <= 15
