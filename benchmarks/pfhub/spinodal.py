"""Benchmark 1: spinodal decomposition. a is periodic, b a square, c a T and d a sphere."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from numpy import cos
from scipy.spatial import ConvexHull

import dolfinx_nsn as nsn
from benchmarks.pfhub.common import COMM, field, record, rectangle


def ripples(points):
    x, y = points[:2]
    waves = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    return waves + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)


def ripples_on_sphere(x):
    """The azimuth is arctan(y / x), as in the specification's own plotting code."""
    theta, phi = np.arccos(np.clip(x[2] / 100, -1, 1)), np.arctan(x[1] / x[0])
    waves = cos(8 * theta) * cos(15 * phi) + (cos(12 * theta) * cos(10 * phi)) ** 2
    return waves + cos(2.5 * theta - 1.5 * phi) * cos(7 * theta - 2 * phi)


def tee(h):
    box = rectangle([-40, 0], [60, 120], [round(100 / h), round(120 / h)])
    cells = mesh.locate_entities(box, 2, lambda x: (abs(x[0] - 10) < 10.001) | (x[1] > 99.999))
    return mesh.create_submesh(box, 2, cells)[0]


def sphere(h):
    """Triangles between the points of a Fibonacci spiral."""
    k = np.arange(round(4 * np.pi * (100 / h) ** 2)) + 0.5
    z, angle = 1 - 2 * k / len(k), np.pi * (3 - np.sqrt(5)) * k
    points = 100 * np.column_stack([*(np.sqrt(1 - z**2) * [cos(angle), np.sin(angle)]), z])
    cells, share = ConvexHull(points).simplices, slice(None if COMM.rank == 0 else 0)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(COMM, cells[share].astype(np.int64), geometry, points[share])


def model(variant, h):
    if variant == "d":
        c = field(sphere(h), "c", lambda x: 0.5 + 0.05 * ripples_on_sphere(x))
    else:
        domain = tee(h) if variant == "c" else rectangle([0, 0], [200, 200], [round(200 / h)] * 2)
        c = field(domain, "c", lambda x: 0.5 + 0.01 * ripples(x))
    energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.grad(c) ** 2) * ufl.dx
    return nsn.CahnHilliard(energy, c, mobility=5, periodic=variant == "a")


def run(variant, h, times):
    return record(model(variant, h), times)
