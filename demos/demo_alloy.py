# %% [markdown]
# # A dilute alloy
#
# A seed ($\phi = 1$) grows into a supersaturated melt ($\phi = -1$), which takes up the solute that
# the solid rejects. This is the quantitative model of Echebarria, Folch, Karma and Plapp, with the
# partition coefficient $k$ and an antitrapping current along the normal $n$:
#
# $$\big(1 + (1 - k) U\big) \, a^2 \, \partial_t \phi = -\delta E / \delta \phi, \qquad
#   E = \int \frac{a^2}{2} |\nabla \phi|^2 - \frac{\phi^2}{2} + \frac{\phi^4}{4}
#   + \lambda (U + \theta) \Big(\phi - \frac{2 \phi^3}{3} + \frac{\phi^5}{5}\Big) dx,$$
#
# $$\frac{1 + k - (1 - k) \phi}{2} \, \partial_t U - \frac{s}{2}
#   = \nabla \cdot \Big(D (1 - \phi) \nabla U + \frac{s \, n}{2 \sqrt 2}\Big), \qquad
#   s = \big(1 + (1 - k) U\big) \, \partial_t \phi.$$
#
# The normal is written as on paper, though a pure phase has none.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import dolfinx_nsn as nsn

n, end = 90, 40
k, coupling, theta, D = 0.14, 20, 0.9, 6.267

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [72, 72]], [n, n])
V = fem.functionspace(domain, ("Lagrange", 1))
phi, U, v = fem.Function(V, name="phi"), fem.Function(V, name="U"), ufl.TestFunction(V)
phi.interpolate(lambda x: -np.tanh((np.hypot(x[0], x[1]) - 8) / np.sqrt(2)))
U.x.array[:] = -1

a = 1 + 0.04 * ufl.cos(4 * ufl.atan2(phi.dx(1), phi.dx(0)))
wells = phi**4 / 4 - phi**2 / 2 + coupling * (U + theta) * (phi - 2 * phi**3 / 3 + phi**5 / 5)
energy = (a**2 * grad(phi) ** 2 / 2 + wells) * ufl.dx

s, normal = (1 + (1 - k) * U) * nsn.Dt(phi), grad(phi) / ufl.sqrt(grad(phi) ** 2)
flux = D * (1 - phi) * grad(U) + s * normal / 8**0.5
solute = (((1 + k - (1 - k) * phi) * nsn.Dt(U) - s) / 2 * v + dot(flux, grad(v))) * ufl.dx(degree=2)

phase = nsn.Nonconserved(phi, mobility=1 / ((1 + (1 - k) * U) * a**2))
nsn.GradientFlow(energy, [phase, nsn.Governed(U, solute)]).run(until=end)
nsn.plot.field(U, "output/alloy.png", colormap="inferno")
