"""Energies as people write them, run through the flows."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import fsolve
from ufl import dot, ds, dx, grad, ln

import dolfinx_nsn as nsn


def unknown(msh, values):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(values)
    return u


def test_a_wall_energy_gives_youngs_contact_angle():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 0.5]], [80, 20])
    g, u = 0.01, unknown(msh, lambda x: np.tanh(7 * x[0]))
    # The walls prefer opposite phases, by cos(45 degrees) times the surface tension.
    tension = 2 * np.sqrt(2 * g) / 3
    wall = ufl.FacetNormal(msh)[1] * tension * np.cos(np.pi / 4) * (3 * u - u**3) / 4
    energy = (g / 2 * dot(grad(u), grad(u)) + (1 - u**2) ** 2 / 4) * dx + wall * ds
    nsn.AllenCahn(energy, u, dt=10.0).run(until=800.0)
    near = abs(u.x.array) < 0.5
    x, y, _ = u.function_space.tabulate_dof_coordinates()[near].T
    plane = np.linalg.lstsq(np.column_stack([x, y, 1 + 0 * x]), np.arctanh(u.x.array[near]))[0]
    assert np.degrees(np.arctan2(plane[0], -plane[1])) == pytest.approx(45, abs=1)


def test_flory_huggins_reaches_its_common_tangent_from_a_start_on_the_bounds():
    def density(c, ln):
        return c * ln(c) / 2 + (1 - c) * ln(1 - c) + 2 * c * (1 - c)

    def slope(c):
        return (np.log(c) + 1) / 2 - np.log(1 - c) - 1 + 2 - 4 * c

    def mismatch(ends):
        a, b = ends
        return slope(a) - slope(b), density(b, np.log) - density(a, np.log) - slope(a) * (b - a)

    c = unknown(mesh.create_unit_interval(MPI.COMM_WORLD, 200), lambda x: 1.0 * (x[0] > 0.5))
    nsn.CahnHilliard((5e-4 * dot(grad(c), grad(c)) + density(c, ln)) * dx, c, dt=1.0).run(until=60)
    expected = fsolve(mismatch, [0.03, 0.85])
    np.testing.assert_allclose([c.x.array.min(), c.x.array.max()], expected, atol=2e-4)


def test_an_anisotropic_flow_from_a_uniform_start_is_the_same_in_any_units():
    results = []
    for length, scale in ((1.0, 1.0), (1e-9, 1e-27), (1.0, 1e9)):
        msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, length]], [12, 12])
        u, source = unknown(msh, lambda x: 0 * x[0]), unknown(msh, lambda x: x[0] * x[1])
        source.x.array[:] /= length**2
        p = grad(u)
        gamma2 = (1 + 0.1 * ufl.cos(3 * ufl.atan2(p[1], p[0]))) ** 2 * dot(p, p)
        entropy = (1 + u) * ln(1 + u) + (1 - u) * ln(1 - u)
        energy = scale * (0.005 * length**2 * gamma2 + 0.1 * entropy - u**2 / 2 - source * u) * dx
        flow = nsn.CahnHilliard(energy, u, dt=0.05, mobility=length**2 / scale)
        results.append(([flow.step().iterations for _ in range(3)], u.x.array))
    assert np.ptp(results[0][1]) > 0.5
    for counts, values in results[1:]:
        assert counts == results[0][0]
        np.testing.assert_allclose(values, results[0][1], atol=1e-7)
