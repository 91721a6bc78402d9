"""Benchmark 7a: Allen-Cahn with a source that makes a known function the solution."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import pi, sin, tanh

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import COMM, dofs_where, field, record, rectangle

KAPPA = 4e-4


def run(h, times):
    domain = rectangle([0, 0], [1, 0.5], [round(1 / h), round(0.5 / h)])
    eta, exact, clock = field(domain, "eta"), field(domain, "exact"), fem.Constant(domain, 0.0)
    V, (x, y), t = eta.function_space, ufl.SpatialCoordinate(domain), ufl.variable(clock)
    alpha = 1 / 4 + 0.0075 * t * sin(8 * pi * x) + 0.03 * sin(22 * pi * x + 0.0625 * pi * t)
    z = (y - alpha) / np.sqrt(2 * KAPPA)
    speed = ufl.diff(alpha, t) - KAPPA * alpha.dx(0).dx(0)
    bracket = -2 * np.sqrt(KAPPA) * tanh(z) * alpha.dx(0) ** 2 + np.sqrt(2) * speed
    source = (1 - tanh(z) ** 2) / (4 * np.sqrt(KAPPA)) * bracket
    solution = fem.Expression((1 - tanh(z)) / 2, V.element.interpolation_points)
    eta.interpolate(solution)

    def update(time):
        clock.value = time

    def error():
        clock.value = flow.t
        exact.interpolate(solution)
        difference = (eta.x.array - exact.x.array)[: V.dofmap.index_map.size_local]
        return h * np.sqrt(COMM.allreduce(difference @ difference))

    energy = (eta**2 * (1 - eta) ** 2 + KAPPA / 2 * ufl.grad(eta) ** 2) * ufl.dx
    bcs = [fem.dirichletbc(value, dofs_where(V, 1, y), V) for value, y in ((1.0, 0), (0.0, 0.5))]
    flow = nsn.AllenCahn(energy, eta, source=source, bcs=bcs, periodic=(0,), update=update)
    return record(flow, times, error=error)
