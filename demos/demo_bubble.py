# %% [markdown]
# # A rising bubble
#
# The first case of Hysing et al., "Quantitative benchmark computations of two-dimensional bubble
# dynamics", with a diffuse interface. The bubble ($c = -1$) is a tenth as dense as the liquid,
# and a tenth as viscous. The mesh covers the right half of the box.
#
# $$\partial_t c + \nabla \cdot (c u) = M \Delta w, \qquad w = \delta E / \delta c, \qquad
#   E = \frac{3 \sigma}{2 \sqrt 2} \int \frac{\epsilon}{2} |\nabla c|^2
#   + \frac{(1 - c^2)^2}{4 \epsilon} \, dx,$$
#
# $$\rho (\partial_t u + u \cdot \nabla u - g) = \nabla \cdot (2 \mu \, \mathrm{sym} \nabla u)
#   - \nabla p + w \nabla c, \qquad \nabla \cdot u = 0.$$
#
# The flow keeps the chemical potential in `w`, so the surface tension can be written with it.

# %%
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad

import dolfinx_nsn as nsn

n, end = 24, 3.0
sigma, epsilon = 24.5, 0.5 / n

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.5, 2]], [n, 4 * n])
V = fem.functionspace(domain, ("Lagrange", 1))
quadratic = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
W = fem.functionspace(domain, basix.ufl.mixed_element([quadratic, V.ufl_element()]))
c, w, fluid = fem.Function(V, name="c"), fem.Function(V), fem.Function(W)
c.interpolate(lambda x: np.tanh((np.hypot(x[0], x[1] - 0.5) - 0.25) / (2**0.5 * epsilon)))
energy = 3 * sigma / 8**0.5 * (epsilon / 2 * grad(c) ** 2 + (1 - c**2) ** 2 / (4 * epsilon))

(u, p), (v, q), liquid = ufl.split(fluid), ufl.TestFunctions(W), (1 + c) / 2
inertia = (100 + 900 * liquid) * (nsn.Dt(u) + grad(u) * u - ufl.as_vector([0, -0.98]))
stress = 2 * (1 + 9 * liquid) * ufl.sym(grad(u)) - p * ufl.Identity(2)
momentum = dot(inertia - w * grad(c), v) + ufl.inner(stress, grad(v)) - q * div(u)

# The liquid slips along the sides, and sticks to the bottom and the top.
bcs = []
for axis, where in enumerate([lambda x: x[0] >= 0, lambda x: np.isclose(abs(x[1] - 1), 1)]):
    part, facets = W.sub(0).sub(axis), mesh.locate_entities_boundary(domain, 1, where)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets), part))

phase = nsn.Conserved(c, mobility=4e-5, velocity=u, potential=w)
fields = [phase, nsn.Governed(fluid, momentum * ufl.dx(degree=4), bcs=bcs)]
nsn.GradientFlow(energy * ufl.dx, fields).run(until=end)
nsn.plot.field(c, "output/bubble.png")
