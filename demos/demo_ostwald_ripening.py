# %% [markdown]
# # Ostwald ripening
#
# Particles of two variants $\eta_1, \eta_2$ are rich in a solute $c$. It diffuses from the small
# ones to the large ones. The model is that of PFHub's benchmark 2:
#
# $$\partial_t c = 5 \Delta \frac{\delta E}{\delta c}, \qquad
#   \partial_t \eta = -5 \frac{\delta E}{\delta \eta}, \qquad
#   h = \sum_i \eta_i^3 (6 \eta_i^2 - 15 \eta_i + 10),$$
#
# $$E = \int 2 (c - 0.3)^2 (1 - h) + 2 (0.7 - c)^2 h + \sum_i \eta_i^2 (1 - \eta_i)^2
#   + 10 \, \eta_1^2 \eta_2^2 + \frac{3}{2} \big(|\nabla c|^2 + |\nabla \eta|^2\big) \, dx.$$

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 100, 40

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [140.0, 140.0]], [n, n], mesh.CellType.quadrilateral
)
c = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c")
eta = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="eta")
random = np.random.default_rng(1)
centres = 17.5 + 35 * np.indices((4, 4)).reshape(2, -1).T + random.uniform(-6, 6, (16, 2))
radii = random.uniform(7, 12, (16, 1))


def particles(x):
    inside = (1 + np.tanh((radii - np.linalg.norm(x[:2] - centres[..., None], axis=1)) / 2.5)) / 2
    return inside.reshape(8, 2, -1).max(axis=0)


eta.interpolate(particles)
c.interpolate(lambda x: 0.36 + 0.4 * particles(x).sum(axis=0))

h = sum(e**3 * (6 * e**2 - 15 * e + 10) for e in eta)
wells = sum(e**2 * (1 - e) ** 2 for e in eta) + 10 * eta[0] ** 2 * eta[1] ** 2
chemical = 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h
energy = (chemical + wells + 1.5 * (ufl.grad(c) ** 2 + ufl.grad(eta) ** 2)) * ufl.dx

flow = nsn.GradientFlow(energy, [nsn.Conserved(c, mobility=5), nsn.Nonconserved(eta, mobility=5)])
flow.run(until=end, output="output/ostwald_ripening.xdmf", output_every=end / 20)
nsn.plot.field(c, "output/ostwald_ripening.png")
