# %% [markdown]
# # A cantilever
#
# Which shape carries a load $g$ best, with at most 45% of a box filled? The material $a$, between 0
# and 1, minimises the work of the load plus a cost of its surface, with an obstacle potential:
#
# $$\int g \cdot u \, ds + \int \varepsilon |\nabla a|^2 + \frac{a (1 - a)}{\varepsilon} \, dx,
#   \qquad -\operatorname{div} \big((0.001 + a^3) \, \sigma(u)\big) = 0.$$
#
# The equation for the displacement $u$ is not linear in $a$. Its adjoint is derived for you.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, width = 48, 0.025

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [2.0, 1.0]], [2 * n, n], mesh.CellType.quadrilateral
)
V, W = (fem.functionspace(domain, ("Lagrange", 1, shape)) for shape in ((2,), ()))
u, v, a = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Function(W, name="material")
a.x.array[:] = 0.45
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

x = ufl.SpatialCoordinate(domain)
load = ufl.conditional(ufl.And(x[0] > 1.999, abs(x[1] - 0.5) < 0.125), -4, 0)
stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(2)
balance = (0.001 + a**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx == load * v[1] * ufl.ds
surface = (width * ufl.grad(a) ** 2 + a * (1 - a) / width) * ufl.dx

nsn.MinimizationProblem(
    load * u[1] * ufl.ds + surface,
    [u, a],
    constraints=[balance, a >= 0, a <= 1, nsn.at_most(a * ufl.dx, 0.9)],
    bcs=[fem.dirichletbc(np.zeros(2), wall, V)],
    local=True,
).solve()
nsn.plot.field(a, "output/cantilever.png", colormap="Greys")
