# %% [markdown]
# # Four phases
#
# The fractions $u = (u_0, \dots, u_3)$ of four phases lie on the Gibbs simplex, $u_i \ge 0$ and
# $\sum_i u_i = 1$. They follow the vector-valued Cahn-Hilliard equation
#
# $$\partial_t u = \Delta w, \qquad w = P \, \delta E / \delta u, \qquad
#   E(u) = \int \frac{g}{2} |\nabla u|^2 - \frac{|u|^2}{2} \, dx,$$
#
# where $P$ removes the mean of the components. Each phase keeps its mass, and three phases meet at
# 120 degrees.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 80, 0.06

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (4,))))
waves = np.random.default_rng(2).normal(0, 16, (4, 20, 3))


def mixture(x):
    weights = np.exp(0.1 * np.cos(waves[..., :2] @ x[:2] + waves[..., 2:]).sum(axis=1))
    return weights / weights.sum(axis=0)


u.interpolate(mixture)
energy = (2e-4 * ufl.inner(ufl.grad(u), ufl.grad(u)) - ufl.dot(u, u) / 2) * ufl.dx
flow = nsn.CahnHilliard(energy, u, constraints=nsn.simplex(u))

# %% [markdown]
# `animation` runs the flow and writes a GIF of it.

# %%
nsn.plot.animation(flow, "output/phases.gif", until=end, frames=15)
nsn.plot.phases(flow, "output/phases.png")
