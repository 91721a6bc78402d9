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
# one quadrant. The heat equation is plain DOLFINx, solved in a callback after each step.

# %%
import os

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_nsn as nsn

n, end = (12, 5e-4) if os.environ.get("NSN_DEMO_SMALL") else (120, 0.12)
dt, epsilon, tau, K = 2.5e-4, 0.01, 3e-4, 1.6

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [2.0, 2.0]], [n, n], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
phi, old_phi, T, m = (fem.Function(V, name=name) for name in ("phi", "old_phi", "T", "m"))
phi.interpolate(lambda x: (1 - np.tanh((np.hypot(x[0], x[1]) - 0.08) / (3 * epsilon))) / 2)

gamma = nsn.anisotropy.kobayashi(ufl.grad(phi), 0.05, 4)
wells = phi**2 * (1 - phi) ** 2 / 4 - m * (phi**2 / 2 - phi**3 / 3)
energy = (epsilon**2 / 2 * gamma**2 + wells) * ufl.dx(degree=2)
flow = nsn.AllenCahn(
    energy, phi, dt=dt, mobility=1 / tau, constraints=[phi >= 0, phi <= 1], scheme="bdf2"
)

# %%
s, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (s * v + dt * ufl.dot(ufl.grad(s), ufl.grad(v))) * ufl.dx(degree=2)
L = (T + K * (phi - old_phi)) * v * ufl.dx(degree=2)
options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_error_if_not_converged": True}
heat = LinearProblem(a, L, u=T, petsc_options_prefix="heat_", petsc_options=options)


def set_driving_force():
    m.x.array[:] = 0.9 / np.pi * np.arctan(10 * (1 - T.x.array))
    old_phi.x.array[:] = phi.x.array


set_driving_force()
flow.run(until=end, callbacks=[lambda _: heat.solve(), lambda _: set_driving_force()])
nsn.plot.field(flow, "output/dendrite.png")

# %%
nsn.plot.field(T, "output/dendrite_temperature.png", colormap="inferno")
