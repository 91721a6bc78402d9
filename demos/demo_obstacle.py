# %% [markdown]
# # An obstacle problem
#
# A membrane, fixed at the boundary of $(-1, 1)^2$, is pushed up by a spiral:
#
# $$\min \int \frac{1}{2} |\nabla u|^2 \, dx \quad \text{with} \quad u \ge \psi =
#   \sin\Big(\frac{2\pi}{r} + \frac{\pi}{2} - \varphi\Big) + \frac{r (r + 1)}{r - 2} - 3r + 3.6$$
#
# in polar coordinates. The example is from C. Gräser and R. Kornhuber, "Multigrid methods for
# obstacle problems". The membrane touches the obstacle along a thin curve, which no coarse mesh
# resolves.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

refinements = 8

square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1.0, -1.0], [1.0, 1.0]], [2, 2])
hierarchy = nsn.MeshHierarchy(square, refinements)
V = fem.functionspace(hierarchy.finest, ("Lagrange", 1))
u, psi = fem.Function(V), fem.Function(V)


def spiral(x):
    r, angle = np.maximum(np.hypot(x[0], x[1]), 1e-12), np.arctan2(x[1], x[0])
    wave = np.where(r > 1e-12, np.sin(2 * np.pi / r + np.pi / 2 - angle), 0)
    return wave + r * (r + 1) / (r - 2) - 3 * r + 3.6


psi.interpolate(spiral)
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x).max(axis=0), 1))
energy, bcs = ufl.grad(u) ** 2 / 2 * ufl.dx, [fem.dirichletbc(0.0, edge, V)]

problem = nsn.MinimizationProblem(energy, u, constraints=[u >= psi], bcs=bcs, hierarchy=hierarchy)
problem.solve()
nsn.plot.active_set(problem, "output/obstacle.png")

# %%
nsn.plot.convergence(problem, "output/obstacle_convergence.png")
