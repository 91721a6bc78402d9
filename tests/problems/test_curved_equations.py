"""Nodal equations that are not linear, and that eliminate no unknown."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from checks import function, gather, integral, on_unit_boundary, points, square
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_nsn as nsn


def directors(msh, angle):
    m = function(msh, shape=(2,))
    m.interpolate(lambda x: np.array([np.cos(angle(x)), np.sin(angle(x))]))
    return m, [ufl.eq(dot(m, m), 1)]


def angles(m):
    x, y = gather(m).reshape(-1, 2).T
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-9)
    return np.arctan2(y, x)


@pytest.mark.parallel(1, 2)
def test_a_harmonic_map_has_a_harmonic_angle():
    m, unit = directors(square(12), lambda x: 2 * x[0] + 32 * np.prod(x[:2] * (1 - x[:2]), axis=0))
    wall = fem.dirichletbc(
        m.copy(), fem.locate_dofs_geometrical(m.function_space, lambda x: on_unit_boundary(x.T))
    )
    problem = nsn.MinimizationProblem(
        grad(m) ** 2 * dx, m, constraints=unit, bcs=[wall], local=True
    )
    problem.solve()
    x = points(m.function_space)
    assert angles(m) == pytest.approx(2 * x[:, 0], abs=1e-7)
    inside = ~on_unit_boundary(points(problem.multipliers[0].function_space))
    assert gather(problem.multipliers[0])[inside] == pytest.approx(-4, rel=0.01)


@pytest.mark.parametrize("start", [1.5, np.pi])
def test_a_magnet_turns_to_its_field_even_from_the_maximum(start):
    m, unit = directors(square(4), lambda x: start + 0 * x[0])
    nsn.MinimizationProblem((grad(m) ** 2 - m[0]) * dx, m, constraints=unit, local=True).solve()
    assert angles(m) == pytest.approx(0, abs=1e-7)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [None, 2e-3])
def test_the_angle_of_a_director_field_follows_the_heat_equation(dt):
    m, unit = directors(
        mesh.create_unit_interval(MPI.COMM_WORLD, 48), lambda x: np.cos(np.pi * x[0])
    )
    flow = nsn.AllenCahn(grad(m) ** 2 / 2 * dx, m, constraints=unit, dt=dt)
    flow.run(until=0.1)
    exact = np.exp(-0.1 * np.pi**2) * np.cos(np.pi * points(m.function_space)[:, 0])
    assert angles(m) == pytest.approx(exact, abs=0.02 * exact.max())
    assert np.diff(flow.history.energy).max() < 0


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("power", [1, 2])
def test_a_conserved_field_may_be_tied_to_one_with_a_gradient(power):
    """With s = c^power, both energies are the same."""
    ends = []
    for is_tied in (True, False):
        c, s = (function(msh := mesh.create_unit_interval(MPI.COMM_WORLD, 48)), function(msh))
        c.interpolate(lambda x: 1 + 0.3 * np.cos(np.pi * x[0]))
        s.x.array[:] = 1.0
        fields = [nsn.Conserved(c), nsn.Equilibrium(s)][: 1 + is_tied]
        energy = (grad(s if is_tied else c**power) ** 2 / 100 + c**2) * dx
        flow = nsn.GradientFlow(energy, fields, constraints=[ufl.eq(s, c**power)] * is_tied)
        flow.run(until=0.05)
        ends.append(integral((c - 1) ** 2 * dx) ** 0.5)
        assert np.ptp(np.atleast_2d(flow.history.mass.T)[0]) < 1e-12
    assert ends[0] == pytest.approx(ends[1], rel=0.02)


def test_faults_are_named():
    m, unit = directors(square(2), lambda x: x[0])
    with pytest.raises(nsn.ModelError, match="local=True"):
        nsn.MinimizationProblem(grad(m) ** 2 * dx, m, constraints=unit)
    m.x.array[:] = 0.0
    with pytest.raises(nsn.ModelError, match="no slope at the start"):
        nsn.MinimizationProblem(grad(m) ** 2 * dx, m, constraints=unit, local=True).solve()
