"""The formulas and convexity ranges that `potentials` and `anisotropy` document."""

import basix.ufl
import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

from dolfinx_nsn import ModelError, anisotropy, potentials


def position(dim):
    return ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(dim,))))


U, P2, P3 = position(1)[0], position(2), position(3)


def curvature(density, u, h=1e-4):
    return (density((u - h,)) - 2 * density((u,)) + density((u + h,))) / h**2


def test_logarithmic_wells_solve_the_bulk_equation():
    density = potentials.logarithmic(U, 0.6, 1.2)
    well = brentq(lambda u: 0.6 * np.arctanh(u) - 1.2 * u, 0.1, 0.999)
    assert density((well - 1e-4,)) > density((well,)) < density((well + 1e-4,))
    assert curvature(potentials.logarithmic(U, 1.0), 0.0) == pytest.approx(0, abs=1e-6)


def test_obstacle_is_the_cold_limit():
    cold = potentials.logarithmic(U, 1e-12, 3.0)
    assert potentials.obstacle(U, 3.0)((0.4,)) == pytest.approx(cold((0.4,)) + 1.5)


def test_flory_huggins_has_its_critical_point():
    density = potentials.flory_huggins(U, (1 / 3 + 1) ** 2 / 2, n1=9, n2=1)
    assert curvature(density, 0.25) == pytest.approx(0, abs=1e-6)
    assert min(curvature(density, 0.2), curvature(density, 0.3)) > 0


def test_double_well():
    assert potentials.double_well(U)((0.3,)) == pytest.approx((1 - 0.09) ** 2 / 4)
    pfhub = potentials.double_well(U, wells=(0.3, 0.7), height=0.008)
    assert pfhub((0.45,)) == pytest.approx(5 * 0.15**2 * 0.25**2)
    assert curvature(pfhub, 0.5 + 0.4 / np.sqrt(12)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("gamma", "p", "expected"),
    [
        (anisotropy.kobayashi(P2, 0.1, 3), (2, 0), 2.2),
        (anisotropy.kobayashi(P2, 0.1, 3), (-2, 0), 1.8),
        (anisotropy.kobayashi(P2, 0.1, 3, np.pi / 2), (0, 2), 2.2),
        (anisotropy.smoothed_l1(P3, 1e-20), (1, -2, 3), 6),
        (anisotropy.smoothed_l1(P2, 0.44), (0, 5), 6 + np.sqrt(11)),
        (anisotropy.elliptic(P2, [[2, 1], [1, 3]]), (1, 2), np.sqrt(18)),
        (anisotropy.elliptic(P3, np.diag([1.0, 4, 9])), (0, 0, 2), 6),
        (anisotropy.cubic(P2, 0.05), (3, 4), 5 + 0.25 * np.cos(4 * np.arctan2(4, 3))),
        (anisotropy.cubic(P3, 0.06), (1, 1, 1), 0.9 * np.sqrt(3)),
    ],
)
def test_anisotropy_values(gamma, p, expected):
    assert gamma(p) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "limit", "dim"),
    [
        (lambda strength: anisotropy.kobayashi(P2, strength, 6), 1 / 35, 2),
        (lambda strength: anisotropy.cubic(P3, strength), 1 / 15, 3),
        (lambda strength: anisotropy.cubic(P3, strength), -1 / 15, 3),
    ],
)
def test_convexity_ends_at_the_documented_strength(make, limit, dim):
    special = np.tril(np.ones((dim, dim)))
    directions = np.vstack([special, np.random.default_rng(0).normal(size=(3, dim))])
    steps = 1e-3 * np.eye(dim)

    def least_eigenvalue(gamma):
        def second(p, a, b):
            return sum(
                s * t * gamma(tuple(p + s * a + t * b)) ** 2 for s in (1, -1) for t in (1, -1)
            )

        hessians = [[[second(p, a, b) for a in steps] for b in steps] for p in directions]
        return np.linalg.eigvalsh(hessians).min()

    assert least_eigenvalue(make(0.99 * limit)) > 0 > least_eigenvalue(make(1.01 * limit))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: anisotropy.kobayashi(P3, 0.01, 4), "cubic"),
        (lambda: anisotropy.kobayashi(P2, 4, 0.01), "whole number"),
        (lambda: anisotropy.cubic(U, 0.01), "ufl.grad"),
        (lambda: anisotropy.elliptic(P2, [1, 2]), "2 x 2"),
    ],
)
def test_bad_arguments_are_refused(call, remedy):
    with pytest.raises(ModelError, match=remedy):
        call()
