"""Benchmark 4a: an elastic precipitate, in nm and aJ. By symmetry, the mesh covers a quadrant."""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import crossing, dofs_where, field, integrator, record, rectangle

# The coefficients of eta^2 to eta^10.
WELL = [8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270]
WELL += [-3120.635139, 2506.663551, -1151.003178, 230.2006355]


def chemical(eta):
    return 0.1 * sum(a * eta**j for j, a in enumerate(WELL, 2))


def elastic(eta, u):
    h = eta**3 * (6 * eta**2 - 15 * eta + 10)
    s = ufl.sym(ufl.grad(u)) - 0.005 * h * ufl.Identity(2)
    return 250 / 2 * (s[0, 0] ** 2 + s[1, 1] ** 2) + 150 * s[0, 0] * s[1, 1] + 200 * s[0, 1] ** 2


def disc(x):
    """It falls from 0.95 to 0.05 of its height over a width of 5."""
    return 0.0065 + 0.9935 / (1 + 19 ** ((np.hypot(x[0], x[1]) - 20) / 2.5))


def start(h):
    domain = rectangle([0, 0], [200, 200], [round(200 / h)] * 2)
    return field(domain, "eta", disc), field(domain, "u", shape=(2,))


def rollers(spaces):
    """Each component of the displacement vanishes on the axis that it is normal to."""
    return [fem.dirichletbc(0.0, dofs_where(V, k, 0), V) for k, V in enumerate(spaces)]


def model(eta, u):
    energy = (chemical(eta) + 0.145 * ufl.grad(eta) ** 2 + elastic(eta, u)) * ufl.dx
    bcs = rollers(u.function_space.sub(k) for k in range(2))
    return nsn.GradientFlow(energy, [nsn.Conserved(eta, mobility=5), nsn.Equilibrium(u, bcs=bcs)])


def run(h, times):
    eta, u = start(h)
    flow, dx = model(eta, u), ufl.dx(degree=4)
    return record(
        flow,
        times,
        free_energy=lambda: 4 * flow.energy(),
        gradient_free_energy=integrator(4 * 0.145 * ufl.grad(eta) ** 2 * dx),
        elastic_free_energy=integrator(4 * elastic(eta, u) * dx),
        precipitate_area=integrator(ufl.conditional(eta > 0.5, 4, 0) * dx),
        a_10=lambda: crossing(eta, (1, 0), 0.5),
        a_01=lambda: crossing(eta, (0, 1), 0.5),
        a_d=lambda: crossing(eta, (1, 1), 0.5),
    )
