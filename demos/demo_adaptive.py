# %% [markdown]
# # A mesh that follows the interface
#
# Drops merge and the small ones dissolve, by the Cahn-Hilliard equation
#
# $$\partial_t u = \Delta w, \qquad w = \delta E / \delta u, \qquad |u| \le 1, \qquad
#   E(u) = \int \frac{g}{2} |\nabla u|^2 - \frac{u^2}{2} \, dx.$$
#
# The interface is only $\pi \sqrt{g}$ wide, so nearly all of a uniform mesh would be wasted. The
# model goes into a function of the mesh, which `AdaptiveFlow` calls for each new one.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

g, tolerance, end = 4e-5, 0.15, 0.3
rng = np.random.default_rng(3)
centres, radii = rng.uniform(0.15, 0.85, (10, 2, 1)), rng.uniform(0.04, 0.13, (10, 1))


def drops(x):
    depth = (radii - np.linalg.norm(x[:2] - centres, axis=1)).max(axis=0)
    return np.sin(np.clip(depth / np.sqrt(g), -np.pi / 2, np.pi / 2))


def model(msh):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(drops)
    energy = (g / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) - u**2 / 2) * ufl.dx
    return nsn.CahnHilliard(energy, u, constraints=[abs(u) <= 1])


# %% [markdown]
# The tolerance bounds the estimated error in the gradient, relative to the gradient itself.

# %%
flow = nsn.AdaptiveFlow(model, mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), tolerance=tolerance)
flow.run(until=end, output="output/adaptive.xdmf", output_every=end / 20)
if MPI.COMM_WORLD.rank == 0:
    nodes, mass = flow.history.nodes, flow.history.mass
    print(f"From {nodes[0]} nodes to {nodes[-1]}. The mass drifted by {np.ptp(mass):.0e}.")
nsn.plot.mesh(flow, "output/adaptive.png")

# %%
nsn.plot.field(flow, "output/adaptive_field.png")
