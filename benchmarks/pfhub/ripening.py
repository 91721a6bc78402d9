"""Benchmark 2b: Ostwald ripening, with a concentration and four order parameters."""

import numpy as np
import ufl
from numpy import cos

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import field, record, rectangle
from benchmarks.pfhub.spinodal import ripples


def orders(points):
    (x, y, _), i = points, np.arange(1, 5)[:, None]
    first = cos(0.01 * i * x - 4) * cos((0.007 + 0.01 * i) * y)
    second = cos((0.11 + 0.01 * i) * x) * cos((0.11 + 0.01 * i) * y)
    third = cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
    third *= cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
    return 0.1 * (first + second + 1.5 * third**2) ** 2


def chemical(c, eta):
    h = sum(e**3 * (6 * e**2 - 15 * e + 10) for e in eta)
    wells = sum(e**2 * (1 - e) ** 2 for e in eta)
    overlaps = sum(eta[i] ** 2 * eta[j] ** 2 for i in range(4) for j in range(4) if j != i)
    return 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h + wells + 5 * overlaps


def start(h):
    domain = rectangle([0, 0], [200, 200], [round(200 / h)] * 2)
    return field(domain, "c", lambda x: 0.5 + 0.05 * ripples(x)), field(domain, "eta", orders, (4,))


def model(c, eta):
    energy = (chemical(c, eta) + 1.5 * ufl.grad(c) ** 2 + 1.5 * ufl.grad(eta) ** 2) * ufl.dx
    fields = [nsn.Conserved(c, mobility=5), nsn.Nonconserved(eta, mobility=5)]
    return nsn.GradientFlow(energy, fields)


def run(h, times):
    return record(model(*start(h)), times)
