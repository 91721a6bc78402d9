# %% [markdown]
# # Brittle fracture
#
# A plate with two notches is pulled apart. At each load, the displacement $u$ and the damage $a$
# descend together to a local minimum of
#
# $$E(u, a) = \int \big((1 - a)^2 + 10^{-6}\big) \, \psi(\nabla u)
#   + \frac{3}{8} \Big(\frac{a}{\ell} + \ell |\nabla a|^2\Big) dx,$$
#
# where $\psi$ is the elastic energy in plane stress. Cracks do not heal: $a$ lies between its last
# value and 1. The energy is convex in each unknown but not in both, so the problem is `local`.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, loads = 64, [0.1, 0.15, 0.2, 0.25]
young, nu, length = 100, 0.3, 0.04

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V, W = (fem.functionspace(domain, ("Lagrange", 1, shape)) for shape in ((2,), ()))
u, a, last = fem.Function(V, name="u"), fem.Function(W, name="damage"), fem.Function(W)
a.interpolate(
    lambda x: (abs(x[0] - 0.5) > 0.3) & (abs(x[1] - 0.5 - np.sign(x[0] - 0.5) / 8) < 1.1 / n)
)
clamps = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
bcs, pull = [fem.dirichletbc(np.zeros(2), clamps, V)], fem.Constant(domain, 0.0)

# The displacement is a uniform stretch, and u on top of that.
strain = ufl.sym(ufl.grad(u)) + ufl.as_matrix([[0, 0], [0, pull]])
psi = young / (2 + 2 * nu) * (strain**2 + nu / (1 - nu) * ufl.tr(strain) ** 2)
energy = (((1 - a) ** 2 + 1e-6) * psi + 3 / 8 * (a / length + length * ufl.grad(a) ** 2)) * ufl.dx
problem = nsn.MinimizationProblem(
    energy, [u, a], constraints=[a >= last, a <= 1], bcs=bcs, local=True
)
for load in loads:
    pull.value, last.x.array[:] = load, a.x.array
    problem.solve()
nsn.plot.field(a, "output/fracture.png", colormap="inferno")
