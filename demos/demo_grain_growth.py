# %% [markdown]
# # Grain growth
#
# Each orientation has an order parameter $\eta_i$, which is 1 in its grains and 0 elsewhere:
#
# $$\partial_t \eta = -\delta E / \delta \eta, \qquad
#   E(\eta) = \int \sum_i \Big(\frac{\eta_i^4}{4} - \frac{\eta_i^2}{2} + |\nabla \eta_i|^2\Big)
#   + \frac{3}{2} \sum_{i < j} \eta_i^2 \eta_j^2 \, dx.$$
#
# The boundaries move by their curvature, so grains with fewer than six sides shrink. The coupled
# wells are not convex, and are written as they stand.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, orientations, end = 80, 8, 60

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [120.0, 120.0]], [n, n], mesh.CellType.quadrilateral
)
eta = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (orientations,))), name="eta")
seeds = np.random.default_rng(4).uniform(0, 120, (orientations, 3, 2, 1))


def voronoi(x):
    weights = np.exp(-np.linalg.norm(x[:2] - seeds, axis=2).min(axis=1) / 2)
    return weights / weights.sum(axis=0)


eta.interpolate(voronoi)
overlaps = sum(eta[i] ** 2 * eta[j] ** 2 for i in range(orientations) for j in range(i))
wells = sum(e**4 / 4 - e**2 / 2 for e in eta) + 1.5 * overlaps
flow = nsn.AllenCahn((wells + ufl.grad(eta) ** 2) * ufl.dx, eta)
flow.run(until=end)
nsn.plot.phases(flow, "output/grain_growth.png")
