"""Energies as people write them, run through the flows."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad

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
