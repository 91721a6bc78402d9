# %% [markdown]
# # Anisotropic spinodal decomposition
#
# A nearly uniform mixture separates into two phases by the Cahn-Hilliard equation
#
# $$\partial_t u = \Delta w, \qquad w = \delta E / \delta u, \qquad |u| \le 1,$$
#
# $$E(u) = \int \frac{g}{2} \gamma(\nabla u)^2
#   + \frac{\theta}{2} \big[(1 + u) \ln(1 + u) + (1 - u) \ln(1 - u)\big] - \frac{u^2}{2} \, dx.$$
#
# The interfacial energy $\gamma(p) = (1 + a \cos 3\beta) |p|$ depends on the direction $\beta$ of
# $p$. Its threefold symmetry makes the droplets triangular.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 112, 0.03

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
waves = np.random.default_rng(1).normal(0, 30, (60, 3))
u.interpolate(lambda x: -0.3 + 0.01 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0))

# %% [markdown]
# The energy is written as it stands above. The logarithms and the angle need no guards, and
# the logarithms bound $u$. The flow chooses its time steps.

# %%
g, theta, a = 2e-4, 0.05, 0.1
p = ufl.grad(u)
gamma2 = (1 + a * ufl.cos(3 * ufl.atan2(p[1], p[0]))) ** 2 * ufl.dot(p, p)
entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
energy = (g / 2 * gamma2 + theta / 2 * entropy - u**2 / 2) * ufl.dx

flow = nsn.CahnHilliard(energy, u)
flow.run(until=end, output="output/spinodal.xdmf", output_every=end / 20)
if MPI.COMM_WORLD.rank == 0:
    print("The picture goes to output/spinodal.png. ParaView opens output/spinodal.xdmf.")
nsn.plot.field(flow, "output/spinodal.png")

# %% [markdown]
# The energy never rises, and the droplets tend to the Wulff shape of $\gamma$, turned by 180
# degrees because $u$ is high inside them.

# %%
nsn.plot.energy(flow, "output/spinodal_energy.png")

# %%
nsn.plot.wulff_shape(lambda p: nsn.anisotropy.kobayashi(p, a, 3), "output/spinodal_wulff.png")
