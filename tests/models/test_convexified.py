"""The convex hull of an anisotropy."""

import numpy as np
import pytest
import ufl
from checks import COMM, function, square
from dolfinx import fem, mesh
from scipy.spatial import ConvexHull

import dolfinx_nsn as nsn
from dolfinx_nsn.anisotropy import convexified, kobayashi

# The strength, the folds and the angle.
CRYSTALS = [(0.04, 6, 0.0), (0.3, 3, 0.4), (-0.5, 4, 1.0), (1.001 / 35, 6, 0.1)]


def directions(count):
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return angles, np.column_stack([np.cos(angles), np.sin(angles)])


def values(anisotropy, vectors):
    """By UFL's own evaluation."""
    expression = anisotropy(ufl.SpatialCoordinate(square(1)))
    return np.array([expression(tuple(vector)) for vector in vectors.tolist()])


@pytest.mark.parametrize(("strength", "folds", "angle"), CRYSTALS)
def test_it_is_the_gauge_of_the_convex_hull(strength, folds, angle):
    """With 40,000 points, chords are within 1e-7 of arcs of curvature up to 30."""
    angles, normals = directions(40_000)
    gamma = 1 + strength * np.cos(folds * (angles - angle))
    edges = ConvexHull(normals / gamma[:, None]).equations
    vectors = 2.5 * directions(101)[1]
    expected = (vectors @ edges[:, :2].T / -edges[:, 2]).max(axis=1)
    found = values(
        lambda p: convexified(p, lambda q: kobayashi(q, strength, folds, angle)), vectors
    )
    assert found == pytest.approx(expected, rel=1e-7)


def test_bridges_end_at_kinks():
    """The hull of a four-pointed star is a square."""

    def star(q):
        return abs(q[0]) + abs(q[1]) + ufl.min_value(abs(q[0]), abs(q[1]))

    vectors = directions(50)[1]
    found = values(lambda p: convexified(p, star), vectors)
    assert found == pytest.approx(abs(vectors).sum(axis=1), rel=1e-12)


def test_a_convex_anisotropy_comes_back_unchanged():
    p = ufl.grad(function(square(1)))
    for gamma in (lambda q: kobayashi(q, 1 / 35, 6), lambda q: abs(q[0]) + 2 * abs(q[1])):
        assert convexified(p, gamma) == gamma(p)


def tilted(domain, anisotropy):
    """A problem whose minimiser is the plane that its boundary values lie on."""
    u = function(domain, lambda x: x[0] + 0.1 * x[1])
    edge = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[:2] - 0.5).max(0) > 0.4)
    energy = anisotropy(ufl.grad(u)) ** 2 * ufl.dx
    return nsn.MinimizationProblem(energy, u, bcs=[fem.dirichletbc(u.copy(), edge)])


def test_problems_accept_it_even_for_a_shallow_dent():
    crystal = CRYSTALS[-1]
    with pytest.raises(nsn.ModelError, match="not convex"):
        tilted(square(2), lambda p: kobayashi(p, *crystal)).solve()

    def anisotropy(p):
        return convexified(p, lambda q: kobayashi(q, *crystal))

    problem = tilted(square(2), anisotropy)
    problem.solve()
    assert problem.energy() == pytest.approx(values(anisotropy, np.array([[1, 0.1]]))[0] ** 2)


def test_a_constant_may_scale_it_but_not_move_its_corners():
    domain = square(2)
    scale, strength = fem.Constant(domain, 1.0), fem.Constant(domain, 0.3)
    problem = tilted(domain, lambda p: convexified(p, lambda q: scale * kobayashi(q, strength, 3)))
    problem.solve()
    before, scale.value = problem.energy(), 2.0
    problem.solve()
    assert problem.energy() == pytest.approx(4 * before)
    strength.value = 0.29
    with pytest.raises(nsn.ModelError, match="not differentiable"):
        problem.solve()


def test_what_is_no_anisotropy_is_refused():
    u = function(square(1))
    p, space = ufl.grad(u), ufl.grad(function(mesh.create_unit_cube(COMM, 1, 1, 1)))
    for vector, gamma, message in [
        (p, kobayashi(p, 0.04, 6), "must be a function"),
        (p, lambda q: q, "must be a function"),
        (p, lambda q: kobayashi(p, 0.04, 6), "Use only its argument"),
        (p, lambda q: kobayashi(q, 0.04, 6, u), "rotate p"),
        (p, lambda q: kobayashi(q, 1.5, 6), "not positive"),
        (p, lambda q: kobayashi(q, 0.04, 6) ** 2, "without a square"),
        (space, lambda q: nsn.anisotropy.cubic(q, 0.1), "for 2D"),
    ]:
        with pytest.raises(nsn.ModelError, match=message):
            convexified(vector, gamma)


def test_rotating_the_gradient_rotates_the_crystal():
    def rotated(p):
        c, s = ufl.cos(p[0]), ufl.sin(p[0])
        return convexified(ufl.as_matrix([[c, s], [-s, c]]) * p, lambda q: kobayashi(q, 0.3, 3))

    vector = np.array([[0.4, 0.25]])
    expected = values(lambda p: convexified(p, lambda q: kobayashi(q, 0.3, 3, 0.4)), vector)
    assert values(rotated, vector) == pytest.approx(expected, rel=1e-12)
