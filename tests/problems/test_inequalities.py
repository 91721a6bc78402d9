"""Inequalities for integrals."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from checks import (
    boundary_condition,
    dirichlet,
    function,
    gather,
    integral,
    operators,
    points,
    square,
)
from dolfinx import fem
from ufl import dx

import dolfinx_nsn as nsn


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("local", [False, True])
def test_a_limit_binds_only_while_it_must(local):
    u = function(square(6))
    limit = fem.Constant(u.function_space.mesh, 0.0)
    constraints = [nsn.at_most(u * dx, limit), nsn.at_least(u * dx, limit - 1), abs(u) <= 5]
    energy = dirichlet(u) + (u - 1) ** 2 * dx
    problem = nsn.MinimizationProblem(energy, u, constraints=constraints, local=local)
    for limit.value in (0.4, 1.5, 3.0, 1.0, 9.0, 2.0, -1.0):
        if limit.value == 9:
            with pytest.raises(nsn.ModelError, match=r"u\*dx >= .* is infeasible"):
                problem.solve()
            continue
        problem.solve()
        expected = np.clip(1, limit.value - 1, limit.value)
        forces = [max(2 - 2 * expected, 0), min(2 - 2 * expected, 0)]
        assert gather(u) == pytest.approx(expected)
        assert problem.multipliers == pytest.approx(forces, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_several_limits_agree_with_slsqp(seed):
    random, u = np.random.default_rng(seed), function(square(4))
    msh, space = u.function_space.mesh, u.function_space
    (stiffness, mass, _), x = operators(msh), points(space)
    weights = [function(msh) for _ in range(4)]
    for weight in weights:
        weight.x.array[:] = 1 + x[:, :2] @ random.normal(size=2)
    senses, limits = random.choice([-1, 1], 3), random.uniform(0, 0.3, 3)
    constraints = [
        (nsn.at_most if sense > 0 else nsn.at_least)(weight * u * dx, float(sense * limit))
        for weight, sense, limit in zip(weights, senses, limits, strict=False)
    ]
    energy = 0.1 * dirichlet(u) + (u**2 / 2 - 2 * weights[3] * u) * dx
    nsn.MinimizationProblem(energy, u, constraints=[constraints, u <= 1]).solve()
    hessian, rows = 0.1 * stiffness + mass, np.array([mass @ gather(w) for w in weights])
    expected = scipy.optimize.minimize(
        lambda v: (v @ hessian @ v / 2 - 2 * rows[3] @ v, hessian @ v - 2 * rows[3]),
        0 * x[:, 0],
        jac=True,
        bounds=[(None, 1)] * len(x),
        constraints=scipy.optimize.LinearConstraint(senses[:, None] * rows[:3], ub=limits),
        method="SLSQP",
        tol=1e-14,
    )
    assert gather(u) == pytest.approx(expected.x, abs=1e-5)


def test_a_limit_holds_an_energy_that_is_unbounded_without_it():
    u = function(square(6))
    nsn.MinimizationProblem(dirichlet(u) - u * dx, u, constraints=nsn.at_most(u * dx, 2)).solve()
    assert gather(u) == pytest.approx(2)


def test_an_adaptive_membrane_keeps_its_limit():
    def membrane(msh):
        u = function(msh)
        bcs, limit = [boundary_condition(u.function_space)], nsn.at_least(u * dx, 0.1)
        return nsn.MinimizationProblem(dirichlet(u), u, constraints=[limit], bcs=bcs)

    problem = nsn.AdaptiveProblem(membrane, square(2), tolerance=0.05)
    assert integral(problem.solve() * dx) == pytest.approx(0.1)
    # The torsion function of the unit square has the integral 0.035144.
    assert problem.multipliers[0] == pytest.approx(-0.1 / 0.035144, rel=0.01)


def test_limits_that_cannot_be_used_are_refused():
    u = function(square(2))
    with pytest.raises(nsn.ModelError, match="For a bound at each node"):
        nsn.at_most(u, 1)
    with pytest.raises(nsn.ModelError, match="For a bound at each node"):
        nsn.at_most(u * ufl.TestFunction(u.function_space) * dx, 1)
    with pytest.raises(nsn.ModelError, match="<= 1 is not linear"):
        nsn.MinimizationProblem(dirichlet(u), u, constraints=nsn.at_most(u**2 * dx, 1))
    with pytest.raises(nsn.ModelError, match="A flow cannot hold the inequality"):
        nsn.AllenCahn(dirichlet(u), u, constraints=nsn.at_most(u * dx, 1))
