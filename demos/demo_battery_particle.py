# %% [markdown]
# # A battery particle
#
# Lithium enters a spherical particle of an electrode at a constant current. Its fraction $c$
# depends only on the radius $r$, so the volume element is $r^2 dr$:
#
# $$\partial_t c = \nabla \cdot \Big(c (1 - c) \nabla \frac{\delta E}{\delta c}\Big), \qquad
#   E = \int_0^1 \big(f(c) + 0.05 \, c'^2\big) \, r^2 dr,$$
#
# $$f = c \ln c + (1 - c) \ln(1 - c) + 1.5 \, c (1 - c) + 0.2 \sin 5 \pi c.$$
#
# The wells of $f$ are the stages of the electrode, which fill the particle from its surface. The
# model is an example of pyMoBiMP.

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

n, end = 128, 1.5

domain = mesh.create_unit_interval(MPI.COMM_WORLD, n)
V, (r,) = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
c = fem.Function(V, name="c")
c.x.array[:] = 0.001

f = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + 1.5 * c * (1 - c) + 0.2 * ufl.sin(5 * np.pi * c)
energy = (f + 0.05 * c.dx(0) ** 2) * r**2 * ufl.dx
current = 0.1 * ufl.TestFunction(V) * r**2 * ufl.ds

flow = nsn.CahnHilliard(energy, c, mobility=c * (1 - c), source=current, weight=r**2)
flow.run(until=end)
if MPI.COMM_WORLD.rank == 0:
    print(f"The state of charge is {3 * flow.history.mass[-1]:.3f}.")
nsn.plot.field(flow, "output/battery_particle.png")
