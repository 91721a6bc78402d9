# %% [markdown]
# # Spinodal decomposition in a periodic cube
#
# Two phases of equal volume separate by the Cahn-Hilliard equation with the obstacle potential,
#
# $$\partial_t u = \Delta w, \qquad w = \delta E / \delta u, \qquad
#   E(u) = \int \frac{g}{2} |\nabla u|^2 + \frac{1 - u^2}{2} \, dx, \qquad |u| \le 1,$$
#
# into two networks that run through each other. One argument makes the cube periodic.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 36, 0.04

domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
random = np.random.default_rng(3)
waves, shifts = 2 * np.pi * random.integers(-3, 4, (40, 3)), random.uniform(0, 7, (40, 1))
u.interpolate(lambda x: np.tanh(0.1 * np.cos(waves @ x + shifts).sum(axis=0)))

energy = (5e-4 * ufl.grad(u) ** 2 + nsn.potentials.obstacle(u)) * ufl.dx
flow = nsn.CahnHilliard(energy, u, constraints=[abs(u) <= 1], periodic=True)
flow.run(until=end)
nsn.plot.interface(flow, "output/3d.png", level=0.0)
