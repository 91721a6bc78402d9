# %% [markdown]
# # A KKS precipitate
#
# Precipitates grow in a supersaturated matrix. In the model of Kim, Kim and Suzuki, the matrix and
# the precipitate have their own concentrations $a$ and $b$ at each point, so the interface's width
# can be chosen freely:
#
# $$E = \int (1 - h) f_{0.05}(a) + h f_{0.9}(b) + 2 \eta^2 (1 - \eta)^2 + 2 |\nabla \eta|^2 \, dx,
#   \qquad c = (1 - h) a + h b.$$
#
# Here $f_m$ is the energy of an ideal solution with its minimum at $m$, and $h(\eta)$ goes from 0
# to 1. The solute $c$ is conserved.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 100, 400

domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0.0, 0.0], [80.0, 80.0]], [n, n], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
eta, c, a, b = (fem.Function(V, name=name) for name in ("eta", "c", "a", "b"))
seeds = [(25, 28, 7), (56, 50, 5), (24, 62, 4)]
eta.interpolate(
    lambda x: sum(1 - np.tanh(np.hypot(x[0] - p, x[1] - q) - r) for p, q, r in seeds) / 2
)
c.x.array[:] = 0.16 + 0.74 * eta.x.array


def ideal(s, m):
    return s * ufl.ln(s / m) + (1 - s) * ufl.ln((1 - s) / (1 - m))


h = eta**3 * (6 * eta**2 - 15 * eta + 10)
chemical = (1 - h) * ideal(a, 0.05) + h * ideal(b, 0.9)
energy = (chemical + 2 * eta**2 * (1 - eta) ** 2 + 2 * ufl.grad(eta) ** 2) * ufl.dx

fields = [
    nsn.Conserved(c, mobility=0.1),
    nsn.Nonconserved(eta),
    nsn.Equilibrium(a),
    nsn.Equilibrium(b),
]
flow = nsn.GradientFlow(energy, fields, constraints=[ufl.eq(c, (1 - h) * a + h * b)])
flow.run(until=end)
nsn.plot.field(c, "output/kks.png")
