# %% [markdown]
# # A crystal that grows into its melt
#
# The phase-field crystal resolves each atom. Its conserved density $p$ lowers
#
# $$E = \int \frac{1}{2} (p + \Delta p)^2 - \frac{p^2}{8} + \frac{p^4}{4} \, dx,$$
#
# which favours waves of length $2 \pi$. Two hexagonal seeds, turned against each other, grow until
# they meet in a row of dislocations. The Laplacian is written as it stands.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 192, 70
melt, seeds = -0.285, [((30, 40), 0.0), ((70, 60), 0.3)]


def start(x):
    density = np.full(x.shape[1], melt)
    for centre, turn in seeds:
        y, angles = x[:2].T - centre, turn + np.pi / 3 * np.arange(3)
        waves = np.cos(y @ [np.cos(angles), np.sin(angles)]).sum(axis=1)
        density += 0.2 * waves * np.exp(-((np.hypot(*y.T) / 10) ** 4))
    return density


domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0.0, 0.0], [100.0, 100.0]], [n, n])
p = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="density")
p.interpolate(start)

energy = ((p + ufl.div(ufl.grad(p))) ** 2 / 2 - p**2 / 8 + p**4 / 4) * ufl.dx
nsn.CahnHilliard(energy, p).run(until=end)
nsn.plot.field(p, "output/crystal.png")
