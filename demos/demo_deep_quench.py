# %% [markdown]
# # The deep-quench limit
#
# As the temperature $\theta$ falls to zero, the Cahn-Hilliard energy
#
# $$E(u) = \int \frac{g}{2} |\nabla u|^2
#   + \frac{\theta}{2} \big[(1 + u) \ln(1 + u) + (1 - u) \ln(1 - u)\big] - \frac{u^2}{2} \, dx$$
#
# loses its logarithms, and only the bounds $|u| \le 1$ are left of them. The same flow runs here at
# four temperatures. The solutions tend to that of the obstacle problem, and the solver needs about
# as many Newton steps for each. A given `dt` makes all four take the same time steps.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 128, 0.04

domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
theta = fem.Constant(domain, 0.0)
energy = (2e-4 * ufl.grad(u) ** 2 + nsn.potentials.logarithmic(u, theta)) * ufl.dx

solutions = {}
for temperature in (0.1, 0.01, 0.001, 0.0):
    theta.value = temperature
    u.interpolate(lambda x: 0.5 * np.cos(19 * x[0] + 9 * x[1] ** 2) * np.cos(23 * x[1]) - 0.1)
    flow = nsn.CahnHilliard(energy, u, dt=2e-3, constraints=[abs(u) <= 1])
    flow.run(until=end)
    solutions[temperature] = u.x.array.copy(), flow.history.iterations[1:].mean()

for temperature, (values, steps) in solutions.items():
    distance = domain.comm.allreduce(abs(values - u.x.array).max(initial=0), MPI.MAX)
    if domain.comm.rank == 0:
        print(f"theta = {temperature:<5}: {distance:.1e} from the limit, {steps:.1f} Newton steps")

# %% [markdown]
# In the limit, $u$ is exactly $\pm 1$ outside the interface.

# %%
nsn.plot.active_set(flow, "output/deep_quench.png")
