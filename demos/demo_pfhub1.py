# %% [markdown]
# # PFHub benchmark 1
#
# The spinodal decomposition of A. Jokisaari et al., "Benchmark problems for numerical
# implementations of phase field models", on $[0, 200]^2$:
#
# $$\partial_t c = 5 \Delta w, \qquad w = \delta E / \delta c, \qquad
#   E(c) = \int 5 (c - 0.3)^2 (0.7 - c)^2 + |\nabla c|^2 \, dx.$$
#
# Variant 1a is periodic, and 1b has no flux through the boundary. The steps that the flow chooses
# grow as the pattern coarsens.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 100, 1000
variant = "1a"

corners = [[0.0, 0.0], [200.0, 200.0]]
domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [n, n], mesh.CellType.quadrilateral)
c = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")


def start(points):
    x, y = points[:2]
    ripples = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (ripples + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


c.interpolate(start)
energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.grad(c) ** 2) * ufl.dx
flow = nsn.CahnHilliard(energy, c, mobility=5, periodic=variant == "1a")
flow.run(until=end, checkpoint=f"output/pfhub{variant}.h5")
nsn.plot.field(flow, "output/pfhub1.png")

# %% [markdown]
# The CSV file has the columns `time` and `free_energy` that PFHub asks for. The mesh here is coarse
# for the interface: set `n` to 200 or more for an upload.

# %%
flow.history.to_csv(f"output/free_energy_{variant}.csv")
nsn.plot.energy(flow, "output/pfhub1_energy.png", log_time=True)
