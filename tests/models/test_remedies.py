"""Each refusal's advice, followed. The energies are few, so that their forms are shared."""

import gc
import weakref
from functools import reduce

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from energy_tools import Setting
from numpy.testing import assert_allclose
from ufl import dot, grad, inner, ln, sqrt

import dolfinx_nsn as nsn
from dolfinx_nsn._symbolic.printing import show


@pytest.fixture
def s():
    s = Setting()
    s.u.x.array[:] = 0.4
    s.base = (dot(grad(s.u), grad(s.u)) + (s.u - 0.5) ** 2) * s.dx
    return s


def solve(energy, u, *constraints, **keywords):
    nsn.MinimizationProblem(energy, u, constraints=constraints, **keywords).solve()
    return u[0] if isinstance(u, list) else u


def plus(density, *constraints, **keywords):
    """Minimises the base energy, whose minimiser is 1/2, plus a density in u."""
    return lambda s: solve(
        s.base + density(s.u) * s.dx, s.u, *(c(s.u) for c in constraints), **keywords
    )


def under(constraint):
    return lambda s: solve(s.base, s.u, constraint(s))


def on_space(element):
    def run(s):
        u = fem.Function(fem.functionspace(s.mesh, element))
        target = ufl.as_tensor(np.full(u.ufl_shape, 0.5).tolist()) if u.ufl_shape else 0.5
        return solve(inner(u - target, u - target) * s.dx, u)

    return run


def tagged(s, kind, dimension, tag=1):
    entities = mesh.locate_entities(s.mesh, dimension, lambda x: x[0] < 9)
    s.mesh.topology.create_connectivity(dimension, 2)
    tags = mesh.meshtags(s.mesh, dimension, entities, 1)
    return ufl.Measure(kind, s.mesh, subdomain_data=tags)(tag)


def pulled_to(s, target):
    return solve((dot(grad(s.u), grad(s.u)) + (s.u - target) ** 2) * s.dx, s.u)


def held(s, space, value=0.5):
    dofs = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    return solve(s.base, s.u, s.u >= 0, bcs=[fem.dirichletbc(value, dofs, space)])


def half(x):
    return 0.5 + 0 * x[0]


def normal(s):
    return ufl.FacetNormal(s.mesh)


# What the message says, the model that gets it, and that model changed as the message advises.
CASES = {
    "Multiply its density by ufl.dx": (lambda s: solve(s.u**2, s.u), under(lambda s: None)),
    "Pass the energy itself": (
        lambda s: solve(ufl.derivative(s.base, s.u), s.u),
        under(lambda s: None),
    ),
    "the very Function": (lambda s: solve(s.base, s.u.copy()), under(lambda s: None)),
    "Interpolate it onto": (
        lambda s: pulled_to(s, Setting().function(half)),
        lambda s: pulled_to(s, s.function(half)),
    ),
    "Check the Constants and Functions": (
        lambda s: pulled_to(s, s.function(lambda x: np.nan * x[0])),
        lambda s: pulled_to(s, s.function(half)),
    ),
    "Interpolate the parts": (
        lambda s: pulled_to(s, reduce(lambda f, _: ufl.cos(f), range(400), s.x[0])),
        lambda s: pulled_to(s, s.function(half)),
    ),
    "an integral over cells": (
        lambda s: solve(s.base + ufl.jump(s.u) ** 2 * ufl.dS, s.u),
        plus(lambda u: dot(grad(u), grad(u))),
    ),
    "subdomain_data=tags": (
        lambda s: solve(s.base + (s.u - 0.5) ** 2 * s.dx(1), s.u),
        lambda s: solve(s.base + (s.u - 0.5) ** 2 * tagged(s, "dx", 2), s.u),
    ),
    "Give dx the cell tags": (
        lambda s: solve(s.base + (s.u - 0.5) ** 2 * tagged(s, "dx", 1), s.u),
        lambda s: solve(s.base + (s.u - 0.5) ** 2 * tagged(s, "dx", 2), s.u),
    ),
    "Smooth it": (
        plus(lambda u: sqrt(dot(grad(u), grad(u)))),
        plus(lambda u: sqrt(dot(grad(u), grad(u)) + 0.1**2)),
    ),
    "as polynomials of degree at most 2": (
        plus(lambda u: abs(ufl.sin(u - 0.5))),
        plus(lambda u: abs(u - 0.5)),
    ),
    "Make its branches meet": (
        plus(lambda u: ufl.conditional(u > 0.7, u, 0)),
        plus(lambda u: ufl.conditional(u > 0.7, u - 0.7, 0)),
    ),
    "Check their signs": (plus(lambda u: -ln(u - 1) - ln(-u)), plus(lambda u: -ln(1 - u) - ln(u))),
    "state bounds that keep it positive": (
        plus(lambda u: -ln(1 - (u - 0.5) ** 4)),
        plus(lambda u: -ln(1 - (u - 0.5) ** 4), lambda u: abs(u - 0.5) <= 0.9),
    ),
    "local=True": (
        plus(lambda u: -ufl.cos(9 * u - 4.5)),
        plus(lambda u: -ufl.cos(9 * u - 4.5), local=True),
    ),
    "check the signs of the coefficients": (
        plus(lambda u: -2 * dot(grad(u), grad(u))),
        plus(lambda u: 2 * dot(grad(u), grad(u))),
    ),
    r"Write ufl.eq": (under(lambda s: s.u == 0.5), under(lambda s: ufl.eq(s.u, 0.5))),
    "Use <= or >=": (under(lambda s: s.u > 0), under(lambda s: s.u >= 0)),
    r"abs\(u - centre\) <= radius": (under(lambda s: s.u**2 <= 1), under(lambda s: abs(s.u) <= 1)),
    "Write it in terms of u": (under(lambda s: s.x[0] >= 0), under(lambda s: s.u >= 0)),
    "Change the constraints": (
        under(lambda s: [s.u >= 1, s.u <= 0]),
        under(lambda s: [s.u >= 0, s.u <= 1]),
    ),
    "Relax one of them": (
        under(lambda s: [s.u <= 0.4, s.u * s.dx == 0.5]),
        under(lambda s: [s.u <= 0.6, s.u * s.dx == 0.5]),
    ),
    r"Write it as on\(ds": (
        under(lambda s: s.u >= 0.1 * normal(s)[0]),
        under(lambda s: nsn.on(s.ds, s.u >= 0.1 * normal(s)[0])),
    ),
    "Check its tag": (
        under(lambda s: nsn.on(tagged(s, "ds", 1, 7), s.u >= 0)),
        under(lambda s: nsn.on(tagged(s, "ds", 1), s.u >= 0)),
    ),
    "Tag the intersection": (
        under(lambda s: nsn.on(s.dx, nsn.on(s.ds, s.u >= 0))),
        under(lambda s: nsn.on(tagged(s, "ds", 1), s.u >= 0)),
    ),
    "Use a Dirichlet condition": (
        under(lambda s: nsn.on(s.ds, ufl.eq(s.u, 0.5))),
        lambda s: held(s, s.space),
    ),
    "the unknown's own function_space": (
        lambda s: held(s, s.space.clone()),
        lambda s: held(s, s.space),
    ),
    "lies outside the bounds": (lambda s: held(s, s.space, -1.0), lambda s: held(s, s.space)),
    r"Use \('Lagrange', 1\)": (on_space(("Lagrange", 2)), on_space(("Lagrange", 1))),
    "Use a vector of its entries": (
        on_space(("Lagrange", 1, (1, 2))),
        on_space(("Lagrange", 1, (2,))),
    ),
}


@pytest.mark.parametrize("advice", CASES)
def test_the_advice_leads_to_the_minimiser(s, advice):
    wrong, right = CASES[advice]
    with pytest.raises(nsn.ModelError, match=advice):
        wrong(s)
    assert_allclose(right(s).x.array, 0.5, atol=1e-8)


def test_a_slack_unknown_and_a_weak_equation_hold_an_oblique_bound():
    s = Setting(shape=(2,))
    u, slack = s.u, s.function(lambda x: 0 * x[0])
    energy = (inner(grad(u), grad(u)) + (u[0] - 1) ** 2 + (u[1] - 1) ** 2) * s.dx
    with pytest.raises(nsn.ModelError, match="slack unknown s >= 0 and the weak equation"):
        solve(energy, u, u[0] + u[1] <= 1)
    v = ufl.TestFunction(slack.function_space)
    solve(energy, [u, slack], slack >= 0, (u[0] + u[1] + slack - 1) * v * s.dx == 0)
    assert_allclose(u.x.array, 0.5, atol=1e-8)


def test_a_component_for_each_phase_replaces_a_logarithm_of_their_sum():
    two, three = (Setting(shape=(n,)) for n in (2, 3))
    with pytest.raises(nsn.ModelError, match="use the simplex"):
        solve(sum(c * ln(c) for c in (*two.u, 1 - sum(two.u))) * two.dx, two.u)
    u = three.u
    solve((sum(c * ln(c) for c in u) + inner(grad(u), grad(u))) * three.dx, u, nsn.simplex(u))
    assert_allclose(u.x.array, 1 / 3, atol=1e-8)


def test_a_view_of_the_unknown_is_written_as_a_component():
    s = Setting(shape=(2,))
    with pytest.raises(nsn.ModelError, match=r"Write components as u\[0\]"):
        solve((inner(s.u, s.u) - s.u.sub(0) - s.u[1]) * s.dx, s.u)
    assert_allclose(solve((inner(s.u, s.u) - s.u[0] - s.u[1]) * s.dx, s.u).x.array, 0.5)


def test_a_square_replaces_a_fourth_derivative_and_a_weak_equation_joins_cells(s):
    u, curvature = s.u, s.function(half, ("DG", 0))
    with pytest.raises(nsn.ModelError, match="Integrate higher derivatives by parts"):
        solve(s.base + u * ufl.div(grad(ufl.div(grad(u)))) * s.dx, u)
    assert_allclose(solve(s.base + ufl.div(grad(u)) ** 2 * s.dx, u).x.array, 0.5, atol=1e-8)
    energy, v = s.base + curvature**2 * s.dx, ufl.TestFunction(s.space)
    with pytest.raises(nsn.ModelError, match="Write it as a weak equation"):
        solve(energy, [u, curvature], ufl.eq(u, curvature))
    solve(energy, [u, curvature], (dot(grad(u), grad(v)) + curvature * v) * s.dx == 0)
    assert_allclose(u.x.array, 0.5, atol=1e-8)


def test_a_lagrangian_takes_its_concave_terms_at_known_values(s):
    u, w, old = s.u, s.function(half), s.function(half)
    coupling = (dot(grad(u), grad(u)) - w * (u - old) - dot(grad(w), grad(w))) * s.dx
    with pytest.raises(nsn.ModelError, match="concave terms at known values"):
        nsn.SaddlePointProblem(coupling - u**2 * s.dx, u, w)
    nsn.SaddlePointProblem(coupling - 2 * old * u * s.dx, u, w).solve()
    assert_allclose(u.x.array, 0.5, atol=1e-8)


def test_a_strong_anisotropy_is_convexified_or_weakened(s):
    def step(gamma):
        flow = nsn.AllenCahn(gamma**2 * s.dx, s.u, dt=0.01)
        before = flow.energy()
        flow.step()
        assert flow.energy() < before

    s.u.interpolate(lambda x: x[0] * x[1])
    p, kobayashi = grad(s.u), nsn.anisotropy.kobayashi
    with pytest.raises(nsn.ModelError, match=r"anisotropy.convexified\(p, gamma\)"):
        step(kobayashi(p, 0.04, 6))
    step(kobayashi(p, 0.028, 6))
    step(nsn.anisotropy.convexified(p, lambda q: kobayashi(q, 0.04, 6)))


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
def test_an_interpolant_that_passes_one_by_rounding_leaves_a_well_bounded(element):
    s = Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 2000))
    # Towards n = 1 the factor takes every size down to rounding, and both signs.
    n = s.function(lambda x: 1 - 10 ** (-3 - 4 * x[0]), element)
    h = n**3 * (6 * n**2 - 15 * n + 10)
    energy = s.read((1 - h) * (s.u - 0.3) ** 2 * (s.u - 0.8) ** 2)
    # The well's lowest curvature is -1/4, and the factor is at most 1e-8.
    assert energy.lumped_concavity <= 0.25e-8


def test_messages_use_the_programs_names_and_spelling(s):
    c, theta, heat = s.u, s.constant(np.nan), s.function(half)
    with pytest.raises(nsn.ModelError, match=r"The data in theta\*\(c - heat\)\*\*2\*dx are"):
        nsn.MinimizationProblem(s.base + theta * (c - heat) ** 2 * s.dx, c)
    fields = [s.function(half)]
    assert show(fields[0] / s.function(half, ("DG", 0))) == "fields[0]/<DG0 Function>"
    waves = sum(ufl.sin(k * c) for k in range(1, 50))
    assert show(ufl.exp(waves) / heat) == "exp(waves)/heat"


def test_looking_up_names_keeps_nothing_alive(s):
    large = np.zeros(3)
    reference = weakref.ref(large)
    show(s.u)
    del large
    gc.collect()
    assert reference() is None


def test_a_velocity_that_p1_would_lock_goes_into_a_governed_field():
    """A smoothed Bingham fluid in a channel, whose plug moves at (f - 2 yield)^2 / (8 f)."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    space = fem.functionspace(msh, ("Lagrange", 2))
    u, idle = fem.Function(space), fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    dx = ufl.dx(degree=4)
    energy = (u.dx(0) ** 2 / 2 + 0.25 * sqrt(u.dx(0) ** 2 + 1e-6) - u) * dx
    walls = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    bcs = [fem.dirichletbc(0.0, walls, space)]
    with pytest.raises(nsn.ModelError, match=r"P1 locks\. A Governed field") as refusal:
        nsn.MinimizationProblem(energy, u, bcs=bcs)
    assert "bounds" not in str(refusal.value)
    fields = [nsn.Nonconserved(idle), nsn.Governed(u, ufl.derivative(energy, u), bcs=bcs)]
    nsn.GradientFlow(idle**2 * dx, fields).step()
    assert_allclose(u.x.array.max(), 0.25 / 8, rtol=0.02)
