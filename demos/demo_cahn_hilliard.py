# %% [markdown]
# # DOLFINx's Cahn-Hilliard demo, as an energy
#
# The demo that comes with DOLFINx writes
#
# $$\partial_t c = \Delta \mu, \qquad \mu = f'(c) - \lambda \Delta c, \qquad
#   f = 100 c^2 (1 - c)^2$$
#
# as a residual on a mixed space, with a time scheme and a Newton solver. Here the same model, with
# its mesh and start, is only its energy
#
# $$E(c) = \int f(c) + \frac{\lambda}{2} |\nabla c|^2 \, dx.$$
#
# The flow chooses its own time steps, and $\mu$ is `flow.w`.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 96, 2.5e-4

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
c = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")
random = np.random.default_rng(domain.comm.rank)
c.interpolate(lambda x: 0.63 + 0.02 * (0.5 - random.random(x.shape[1])))

energy = (100 * c**2 * (1 - c) ** 2 + 0.01 / 2 * ufl.grad(c) ** 2) * ufl.dx
flow = nsn.CahnHilliard(energy, c)
flow.run(until=end)
nsn.plot.field(flow, "output/cahn_hilliard.png")
