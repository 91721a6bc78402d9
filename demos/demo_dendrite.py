# %% [markdown]
# # A dendrite
#
# A crystal ($\phi = 1$) grows into an undercooled melt ($\phi = 0$), after R. Kobayashi, "Modeling
# and numerical simulations of dendritic crystal growth":
#
# $$\tau \partial_t \phi = -\delta E / \delta \phi, \qquad
#   \partial_t T = \Delta T + K \partial_t \phi,$$
#
# $$E(\phi) = \int \frac{\epsilon^2}{2} \gamma(\nabla \phi)^2 + \frac{\phi^2 (1 - \phi)^2}{4}
#   - m \Big(\frac{\phi^2}{2} - \frac{\phi^3}{3}\Big) dx, \qquad
#   m = \frac{0.9}{\pi} \arctan\big(10 (1 - T)\big).$$
#
# The fourfold anisotropy has the strength 0.05, below the limit 1/15 of convexity. The mesh covers
# one quadrant. The phase follows the energy, and the temperature has an equation of its own.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 120, 0.12
epsilon, tau, K = 0.01, 3e-4, 1.6

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [2.0, 2.0]], [n, n], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
phi, T, v = fem.Function(V, name="phi"), fem.Function(V, name="T"), ufl.TestFunction(V)
phi.interpolate(lambda x: (1 - np.tanh((np.hypot(x[0], x[1]) - 0.08) / (3 * epsilon))) / 2)

gamma, m = nsn.anisotropy.kobayashi(ufl.grad(phi), 0.05, 4), 0.9 / np.pi * ufl.atan(10 * (1 - T))
wells = phi**2 * (1 - phi) ** 2 / 4 - m * (phi**2 / 2 - phi**3 / 3)
energy = (epsilon**2 / 2 * gamma**2 + wells) * ufl.dx
heat = ((nsn.Dt(T) - K * nsn.Dt(phi)) * v + ufl.dot(ufl.grad(T), ufl.grad(v))) * ufl.dx

flow = nsn.GradientFlow(energy, [nsn.Nonconserved(phi, mobility=1 / tau), nsn.Governed(T, heat)])
flow.run(until=end)
nsn.plot.field(phi, "output/dendrite.png")

# %%
nsn.plot.field(T, "output/dendrite_temperature.png", colormap="inferno")
