# %% [markdown]
# # An elastic precipitate
#
# A round precipitate ($c = 1$) is too large for its place in a cubic crystal ($c = 0$). Diffusion
# is slow, so the displacement $u$ minimises the energy at all times:
#
# $$\partial_t c = \Delta \frac{\delta E}{\delta c}, \qquad 0 \le c \le 1, \qquad
#   E = \int \frac{g}{2} |\nabla c|^2 + \frac{c (1 - c)}{2} + \frac{1}{2} s : C s \, dx,$$
#
# with the elastic strain $s = \operatorname{sym} \nabla u - 0.05 \, c I$. The crystal is softest
# along its axes, and the precipitate turns its faces towards them.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 80, 0.1
g, C11, C12, C44 = 4e-4, 250, 150, 100

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
c, u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="c"), fem.Function(V, name="u")
c.interpolate(lambda x: np.clip(0.5 + (0.22 - np.hypot(*(x[:2] - 0.5))) / 0.05, 0, 1))
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))

s = ufl.sym(ufl.grad(u)) - 0.05 * c * ufl.Identity(2)
elastic = C11 / 2 * (s[0, 0] ** 2 + s[1, 1] ** 2) + C12 * s[0, 0] * s[1, 1] + 2 * C44 * s[0, 1] ** 2
energy = (g / 2 * ufl.grad(c) ** 2 + c * (1 - c) / 2 + elastic) * ufl.dx

fields = [nsn.Conserved(c), nsn.Equilibrium(u, bcs=[fem.dirichletbc(np.zeros(2), edge, V)])]
flow = nsn.GradientFlow(energy, fields, constraints=[c >= 0, c <= 1])
flow.run(until=end)
nsn.plot.field(c, "output/precipitate.png")

# %%
nsn.plot.field(elastic, "output/precipitate_strain_energy.png", colormap="inferno")
