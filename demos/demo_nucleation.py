# %% [markdown]
# # Nucleation from noise
#
# The phase $u = -1$ is metastable in
#
# $$E = \int \frac{1}{2} |\nabla u|^2 + \frac{1}{2} (1 - u^2) - f u \, dx, \qquad |u| \le 1.$$
#
# Without noise it would last for ever. At the temperature $kT$, nuclei of the stable phase appear
# here and there, and those above the critical size grow.

# %%
from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 128, 35
force, kT = 0.4, 0.18

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [100.0, 100.0]], [n, n], mesh.CellType.quadrilateral
)
u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u")
u.x.array[:] = -1

energy = (ufl.grad(u) ** 2 / 2 + nsn.potentials.obstacle(u) - force * u) * ufl.dx
flow = nsn.AllenCahn(energy, u, constraints=[abs(u) <= 1], noise=kT, seed=1, dt=0.1, periodic=True)
flow.run(until=end)
nsn.plot.field(u, "output/nucleation.png")
