"""From a start at which nothing pushes, local solves end at minimisers, and call none unbounded."""

import numpy as np
import pytest
from checks import COMM, boundary_condition, dirichlet, function, gather, operators, square
from dolfinx import mesh
from ufl import dx, grad

import dolfinx_nsn as nsn


def line(cells=32):
    return mesh.create_unit_interval(COMM, cells)


# A density, its bounds, and the size of its minimiser.
CASES = {
    "a maximum on a bound": (lambda u: (1 - u**2) ** 2, lambda u: [u >= 0], 1),
    "a parabola on a bound": (lambda u: -(u**2), lambda u: [u >= 0, u <= 1], 1),
    "a parabola on an upper bound": (lambda u: -(u**2), lambda u: [u <= 0, u >= -2], 2),
    "a flat maximum": (lambda u: u**6 - u**4, lambda u: [], (2 / 3) ** 0.5),
    "an inflection": (lambda u: u**4 - u**3, lambda u: [], 0.75),
    "an inflection the other way": (lambda u: u**4 + u**3, lambda u: [], 0.75),
    "a parabola between bounds": (lambda u: -(u**2), lambda u: [abs(u) <= 1], 1),
    "a quartic slope": (
        lambda u: 0.01 * grad(u) ** 2 * grad(u) ** 2 + (1 - u**2) ** 2,
        lambda u: [],
        1,
    ),
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("stiffness", [0, 1])
@pytest.mark.parametrize("case", CASES)
def test_a_stationary_start_is_left(case, stiffness):
    density, bounds, size = CASES[case]
    u = function(line())
    energy = density(u) * dx + stiffness * dirichlet(u)
    nsn.MinimizationProblem(energy, u, constraints=bounds(u), local=True).solve()
    assert np.abs(gather(u)) == pytest.approx(size, rel=1e-6)


def test_a_flat_minimum_is_kept():
    u = function(line())
    nsn.MinimizationProblem((u**4 - 2 * u**6 + u**8) * dx + dirichlet(u), u, local=True).solve()
    assert not gather(u).any()


def test_a_phase_that_nothing_holds_back_appears():
    u = function(square(4), lambda x: np.array([1 + 0 * x[0], 0 * x[0], 0 * x[0]]), (3,))
    energy = (u[1] ** 2 - u[2] ** 2) * dx + dirichlet(u)
    nsn.MinimizationProblem(energy, u, constraints=nsn.simplex(u), local=True).solve()
    assert gather(u)[:, 2] == pytest.approx(1)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_singular_p_laplacian_has_the_same_minimiser_locally(dimension):
    found = []
    for local in (False, True):
        u = function(line() if dimension == 1 else square(8))
        energy = ((grad(u) ** 2) ** 0.6 / 1.2 - u) * dx
        bcs = [boundary_condition(u.function_space)]
        nsn.MinimizationProblem(energy, u, bcs=bcs, local=local).solve()
        found.append(gather(u))
    assert found[1] == pytest.approx(found[0], abs=1e-6 * found[0].max())


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("start", [1e-14, 1e-40])
def test_a_long_implicit_step_grows_from_next_to_nothing(start):
    u = function(line(), lambda x: start + 0 * x[0])
    nsn.AllenCahn((1 - u**2) ** 2 / 4 * dx + dirichlet(u), u, dt=10, scheme="implicit").step()
    assert gather(u) == pytest.approx(0.9**0.5)


@pytest.mark.parametrize("density", [lambda u: -(u**2), lambda u: u**2 - u**5, lambda u: -u])
def test_an_unbounded_energy_is_still_called_so(density):
    u = function(line(), lambda x: 1 + 0 * x[0])
    with pytest.raises(nsn.ModelError, match="unbounded below"):
        nsn.MinimizationProblem(density(u) * dx + dirichlet(u), u, local=True).solve()


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("cells", "kappa"), [(32, 1e-3), (64, 1e-3), (50, 4e-3)])
def test_two_phases_of_equal_volume_end_at_a_minimiser(cells, kappa):
    u = function(line(cells))
    energy = 2 * kappa * dirichlet(u) + (1 - u**2) ** 2 * dx
    problem = nsn.MinimizationProblem(energy, u, constraints=[u * dx == 0], local=True)
    problem.solve()
    (stiffness, _, volumes), values = operators(u.function_space.mesh), gather(u)
    slope = 2 * kappa * stiffness @ values / volumes + 4 * values * (values**2 - 1)
    assert np.abs(slope + problem.multipliers[0]).max() < 1e-6 and abs(volumes @ values) < 1e-10
    hessian = 2 * kappa * stiffness.toarray() + np.diag(volumes * (12 * values**2 - 4))
    plane = np.linalg.svd(volumes[None])[2][1:]
    assert np.linalg.eigvalsh(plane @ hessian @ plane.T).min() > -1e-6
