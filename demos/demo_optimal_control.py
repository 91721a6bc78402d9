# %% [markdown]
# # Optimal control
#
# A bounded heat source $c$ is to bring the temperature $y$ close to $y_0$:
#
# $$\min \int \frac{1}{2} (y - y_0)^2 + \frac{\varepsilon}{2} c^2 \, dx \quad \text{with} \quad
#   -\Delta y = c, \quad y = 0 \text{ on the boundary}, \quad |c| \le 1.$$
#
# The example is from C. Gräser and R. Kornhuber, "Nonsmooth Newton Methods for Set-Valued Saddle
# Point Problems". The state equation is a constraint, written as its weak form.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n = 128

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
V, Q = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
y, c, y0 = fem.Function(V, name="y"), fem.Function(Q, name="c"), fem.Function(Q)
levels = 0.001 * np.array([[4, -10], [-2, 50]])
y0.interpolate(lambda x: levels[1 * (x[0] > 0.75), 1 * (x[1] > 0.5)])
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))

v = ufl.TestFunction(V)
cost = ((y - y0) ** 2 / 2 + 1e-4 / 2 * c**2) * ufl.dx
heat = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx == c * v * ufl.dx
bcs = [fem.dirichletbc(0.0, edge, V)]
problem = nsn.MinimizationProblem(cost, [y, c], constraints=[heat, abs(c) <= 1], bcs=bcs)
problem.solve()
nsn.plot.field(c, "output/optimal_control.png", limits=(-1, 1), colormap="coolwarm")

# %% [markdown]
# The multiplier of the state equation is the adjoint state.

# %%
nsn.plot.field(problem.multipliers[0], "output/optimal_control_adjoint.png")
