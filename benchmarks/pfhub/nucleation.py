"""Benchmark 8a: a seed whose radius is near the critical one, which is 5."""

import numpy as np
import ufl

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import field, integrator, record, rectangle


def wells(p):
    return p**2 * (1 - p) ** 2 - np.sqrt(2) / 30 * p**3 * (10 - 15 * p + 6 * p**2)


def seed(ratio, h):
    domain = rectangle([-50, -50], [50, 50], [round(100 / h)] * 2)
    return field(domain, "p", lambda x: (1 - np.tanh((np.hypot(*x[:2]) - 5 * ratio) / 2**0.5)) / 2)


def model(p):
    return nsn.AllenCahn((ufl.grad(p) ** 2 / 2 + wells(p)) * ufl.dx, p, periodic=True)


def run(ratio, h, times):
    p = seed(ratio, h)
    return record(model(p), times, solid_fraction=integrator(p / 100**2 * ufl.dx))
