"""Benchmark 3: a dendrite in an undercooled melt, on an adaptive mesh."""

import numpy as np
import ufl
from dolfinx import mesh

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import crossing, field, integrator, record, rectangle

SIDE, COUPLING = 960, 10 / 0.6267


def model(domain):
    phi = field(domain, "phi", lambda x: np.tanh((8 - np.hypot(x[0], x[1])) / np.sqrt(2)))
    U = field(domain, "U", lambda x: np.full(x.shape[1], -0.3))
    p, v = ufl.grad(phi), ufl.TestFunction(U.function_space)
    a = 1 + 0.05 * ufl.cos(4 * ufl.atan2(p[1], p[0]))
    wells = -(phi**2) / 2 + phi**4 / 4 + COUPLING * U * phi * (1 - 2 * phi**2 / 3 + phi**4 / 5)
    heat = (nsn.Dt(U) - nsn.Dt(phi) / 2) * v + 10 * ufl.dot(ufl.grad(U), ufl.grad(v))
    fields = [nsn.Nonconserved(phi, mobility=1 / a**2), nsn.Governed(U, heat * ufl.dx)]
    return nsn.GradientFlow((a**2 * p**2 / 2 + wells) * ufl.dx, fields)


def run(tolerance, times):
    coarse = rectangle([0, 0], [SIDE, SIDE], [30, 30], mesh.CellType.triangle)
    flow = nsn.AdaptiveFlow(model, coarse, tolerance=tolerance)

    def mean(function):
        return integrator(function * ufl.dx)() / SIDE**2

    return record(
        flow,
        times,
        solid_fraction=lambda: (mean(flow.u[0]) + 1) / 2,
        tip_position=lambda: crossing(flow.u[0], (1, 0), 0.0),
        enthalpy=lambda: mean(flow.u[1]) - mean(flow.u[0]) / 2,
        nodes=lambda: flow.mesh.topology.index_map(0).size_global,
    )
