"""Benchmark 6a: spinodal decomposition of a charged species."""

import numpy as np
import ufl
from dolfinx import fem
from numpy import cos

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import dofs_where, field, integrator, record, rectangle


def start(points):
    x, y = points[:2]
    waves = cos(0.2 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    return 0.5 + 0.04 * (waves + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y))


def run(h, times, k=0.09):
    domain = rectangle([0, 0], [100, 100], [round(100 / h)] * 2)
    c, P = field(domain, "c", start), field(domain, "P")
    V, applied = P.function_space, fem.Function(P.function_space)
    applied.interpolate(lambda x: np.sin(x[1] / 7))
    left, right = dofs_where(V, 0, 0), dofs_where(V, 0, 100)
    bcs, v = [fem.dirichletbc(0.0, left, V), fem.dirichletbc(applied, right)], ufl.TestFunction(V)
    poisson = (ufl.dot(ufl.grad(P), ufl.grad(v)) - k * c / 90 * v) * ufl.dx
    # The chemical potential holds k P, whereas the reported energy holds k c P / 2.
    energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.grad(c) ** 2 + k * c * P) * ufl.dx
    flow = nsn.GradientFlow(
        energy, [nsn.Conserved(c, mobility=5), nsn.Governed(P, poisson, bcs=bcs)]
    )
    half = integrator(k * c * P / 2 * ufl.dx)
    return record(flow, times, free_energy=lambda: flow.energy() - half())
