"""Nodal equations that are not linear, whose unknowns are eliminated at each node."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from checks import COMM, VERTEX, dirichlet, function, gather, integral, square
from dolfinx import mesh
from runs import table
from scipy.optimize import brentq
from ufl import dot, dx, grad, ln

import dolfinx_nsn as nsn


def step(e):
    return e**3 * (6 * e**2 - 15 * e + 10)


def ideal(s, m):
    return s * ln(s / m) + (1 - s) * ln((1 - s) / (1 - m))


def kks(comm=COMM, cells=60, stated=False, **settings):
    """MOOSE's two ideal solutions. The phase concentrations are left at zero."""
    msh = mesh.create_interval(comm, cells, [0, 2.5])
    e = function(msh, lambda x: (1 - np.tanh(4 * x[0] - 6)) / 2)
    c, a, b = (function(msh) for _ in range(3))
    c.x.array[:], h = 0.1 + 0.8 * e.x.array, step(e)
    chemical = (1 - h) * ideal(a, 1e-4) + h * ideal(b, 0.9999)
    energy = (chemical + 0.4 * e**2 * (1 - e) ** 2 + 0.2 * e.dx(0) ** 2) * dx
    fields = [nsn.Equilibrium(a), nsn.Conserved(c, mobility=0.7), nsn.Equilibrium(b)]
    fields += [nsn.Nonconserved(e, mobility=0.7)]
    constraints = [ufl.eq(c, (1 - h) * a + h * b), *[a >= 0, a <= 1, b >= 0, b <= 1] * stated]
    return nsn.GradientFlow(energy, fields, constraints=constraints, **settings)


def logit(s, m):
    return np.log(s / m) - np.log((1 - s) / (1 - m))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("settings", [{}, {"lumped_mass": True}, {"stated": True}], ids=str)
def test_two_ideal_solutions_follow_their_grand_potential_form(settings):
    flow = kks(**settings)
    flow.run(until=1)
    a, c, b, e = map(gather, flow.u)
    assert integral(flow.u[3] * dx) == pytest.approx(1.4403, rel=0.02)
    assert flow.statistics["steps"] <= 400 and np.ptp(flow.history.mass[:, 1]) < 1e-13
    assert min(a.min(), b.min()) > 0 and max(a.max(), b.max()) < 1
    assert (1 - step(e)) * a + step(e) * b == pytest.approx(c, abs=1e-12)
    assert logit(a, 1e-4) == pytest.approx(logit(b, 0.9999), abs=1e-5)


@pytest.mark.parametrize("start", [1e-30, 1 - 1e-13])
def test_a_start_beside_a_pole_is_not_taken_for_the_solution(start):
    msh = square(2)
    c, a, b = (function(msh) for _ in range(3))
    c.x.array[:], a.x.array[:], b.x.array[:] = 0.5, start, (0.5 - 0.25 * start) / 0.75
    fields = [nsn.Conserved(c), nsn.Equilibrium(a), nsn.Equilibrium(b)]
    energy = (0.25 * ideal(a, 0.3) + 0.75 * ideal(b, 0.3)) * dx
    nsn.GradientFlow(energy, fields, constraints=[ufl.eq(c, 0.25 * a + 0.75 * b)], dt=1).step()
    assert gather(a) == pytest.approx(0.5, abs=1e-9)


def parabolas(msh, is_eliminated, h=step, mobility=lambda a: 1, **settings):
    """With parabolas the phase concentrations are known, and so is the energy without them."""
    e = function(msh, lambda x: np.clip(2.5 - 6 * np.hypot(x[0], x[1]), 0, 1))
    c, a, b = function(msh, lambda x: 0.3 + 0.2 * x[0]), function(msh), function(msh)
    weight, h = settings.get("weight", 1), h(e)
    energy = (e**2 * (1 - e) ** 2 + 0.005 * grad(e) ** 2) * weight * dx
    softness, excess = (1 - h) / 2 + h / 6, c - 0.1 * (1 - h) - 0.8 * h
    fields, constraints = [nsn.Nonconserved(e)], [e >= 0, e <= 1]
    if is_eliminated:
        energy += ((1 - h) * (a - 0.1) ** 2 + 3 * h * (b - 0.8) ** 2) * weight * dx
        fields += [nsn.Conserved(c, mobility=mobility(a)), nsn.Equilibrium(a), nsn.Equilibrium(b)]
        constraints += [ufl.eq(c, (1 - h) * a + h * b)]
    else:
        energy += excess**2 / softness / 2 * weight * dx
        fields += [nsn.Conserved(c, mobility=mobility(0.1 + excess / softness / 2))]
    return nsn.GradientFlow(energy, fields, constraints=constraints, lumped_mass=True, **settings)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("case", ["plain", "linear weights", "dt", "axis", "periodic"])
def test_parabolas_give_the_flow_of_their_reduced_energy(case):
    msh = square(12)
    settings = {
        "linear weights": {"h": lambda e: e},
        "dt": {"dt": 0.05},
        "axis": {"weight": ufl.SpatialCoordinate(msh)[0]},
        "periodic": {"periodic": (1,)},
    }.get(case, {})
    found, expected = (parabolas(msh, is_eliminated, **settings) for is_eliminated in (True, False))
    assert found.energy() == pytest.approx(expected.energy(), rel=1e-8)
    for flow in (found, expected):
        flow.run(until=0.3)
    for ours, theirs in zip(found.u, expected.u, strict=False):
        assert gather(ours) == pytest.approx(gather(theirs), abs=1e-6 if case == "dt" else 2e-3)


def test_a_mobility_may_hold_a_phase_concentration():
    msh = mesh.create_unit_interval(COMM, 100)
    found, expected = (
        parabolas(msh, flag, mobility=lambda a: 0.01 + a**2) for flag in (True, False)
    )
    for flow in (found, expected):
        flow.run(until=0.5)
    assert gather(found.u[1]) == pytest.approx(gather(expected.u[1]), abs=5e-3)


MINIMA = np.array([[0.05, 0.05], [0.85, 0.05], [0.1, 0.8]])


@pytest.mark.parallel(1, 2)
def test_three_phases_and_two_solutes_end_on_their_common_tangent():
    msh = mesh.create_unit_interval(COMM, 90)

    def slabs(x):
        first, second = (np.clip(0.5 + 12 * (x[0] - edge), 0, 1) for edge in (1 / 3, 2 / 3))
        return np.array([1 - first, first - second, second])

    phi, c = function(msh, slabs, (3,)), function(msh, lambda x: MINIMA.T @ slabs(x) + 0.02, (2,))
    own = [function(msh, shape=(2,)) for _ in MINIMA]
    h = [phase**2 / dot(phi, phi) for phase in phi]
    energy = (0.002 * grad(phi) ** 2 - dot(phi, phi)) * dx
    for weight, s, m in zip(h, own, MINIMA, strict=True):
        pairs = zip([*s, 1 - sum(s)], [*m, 1 - m.sum()], strict=True)
        energy += weight * sum(x * ln(x / float(least)) for x, least in pairs) * dx
    mixtures = [ufl.eq(c[k], sum(w * s[k] for w, s in zip(h, own, strict=True))) for k in range(2)]
    fields = [nsn.Conserved(c), nsn.Nonconserved(phi), *map(nsn.Equilibrium, own)]
    flow = nsn.GradientFlow(energy, fields, constraints=[nsn.simplex(phi), mixtures])
    flow.run(until=200)
    assert flow.statistics["steps"] <= 400
    for s, m in zip(own, MINIMA, strict=True):
        assert gather(s) == pytest.approx(np.tile(m, (91, 1)), rel=0.02)
    shares = np.linalg.solve(np.vstack([MINIMA.T, np.ones(3)]), [*flow.history.mass[0, :2], 1])
    assert [integral(weight * VERTEX) for weight in h] == pytest.approx(shares, rel=0.02)


def test_long_steps_of_a_given_size_keep_within_the_logarithms():
    flow = kks(dt=0.02)
    flow.run(until=1)
    assert integral(flow.u[3] * dx) == pytest.approx(1.4403, rel=0.02)
    assert np.all(np.diff(flow.history.energy) < 0)


@pytest.mark.parallel(2)
def test_a_restart_on_other_ranks_restores_the_eliminated_fields(shared_path):
    first, second = kks(dt=1e-4), kks(MPI.COMM_SELF, dt=1e-4)
    first.run(until=3e-4, checkpoint=shared_path / "state.h5", output=shared_path / "run.xdmf")
    second.load(shared_path / "state.h5")
    for _ in range(2):
        for ours, theirs in zip(first.u, second.u, strict=True):
            assert table(ours) == pytest.approx(table(theirs), abs=1e-7)
        first.step(), second.step()


@pytest.mark.parallel(1, 2)
def test_a_local_minimiser_has_its_eliminated_unknowns_and_their_multiplier():
    msh = square(6)
    u, a, x = function(msh), function(msh), ufl.SpatialCoordinate(msh)
    problem = nsn.MinimizationProblem(
        dirichlet(u) + (a * ln(a) + u**2 / 2) * dx,
        [a, u],
        constraints=[ufl.eq(a**2, ufl.exp(u) + 0 * x[0])],
        local=True,
    )
    problem.solve()
    root = brentq(lambda u: np.exp(u / 2) * (u / 2 + 1) / 2 + u, -2, 2)
    assert gather(u) == pytest.approx(root) and gather(a) == pytest.approx(np.exp(root / 2))
    assert gather(problem.multipliers[0]) == pytest.approx(root / np.exp(root))
    assert problem.energy() == pytest.approx(np.exp(root / 2) * root / 2 + root**2 / 2)


def test_a_bound_on_an_eliminated_field_holds_beside_a_linear_equation():
    msh = square(6)
    c, a, b = function(msh, lambda x: x[0] - 0.2), function(msh), function(msh)
    fields = [nsn.Conserved(c), nsn.Equilibrium(a), nsn.Equilibrium(b)]
    flow = nsn.GradientFlow((a**2 + b**2) * dx, fields, constraints=[ufl.eq(c, a + b), a >= 0.1])
    assert gather(a) == pytest.approx(np.maximum(gather(c) / 2, 0.1))
    flow.run(until=5)
    assert gather(a) == pytest.approx(0.15, rel=1e-3) and gather(b) == pytest.approx(0.15, rel=1e-3)


def test_latent_heat_goes_beside_eliminated_fields():
    msh, found = mesh.create_unit_interval(COMM, 30), []
    for is_eliminated in (True, False):
        c, heat, a = (
            function(msh, lambda x: 1 + x[0]),
            function(msh),
            function(msh, lambda x: 1 + x[0]),
        )
        v = ufl.TestFunction(heat.function_space)
        balance = ((nsn.Dt(heat) - nsn.Dt(c)) * v + dot(grad(heat), grad(v))) * dx
        fields = [
            nsn.Conserved(c),
            nsn.Governed(heat, balance),
            *[nsn.Equilibrium(a)] * is_eliminated,
        ]
        energy = (1 + heat / 4) * (a**8 if is_eliminated else c**4) * dx
        flow = nsn.GradientFlow(energy, fields, constraints=[ufl.eq(c, a**2)] * is_eliminated)
        flow.run(until=0.005)
        found.append(gather(c))
    assert found[0] == pytest.approx(found[1], abs=5e-3)


@pytest.mark.parallel(1, 2)
def test_a_start_that_no_phase_concentrations_meet_is_refused():
    flow = kks()
    flow.u[1].x.array[:] *= 1.5
    with pytest.raises(nsn.ModelError, match=r"were found that meet .* at x ="):
        flow.step()


def test_what_elimination_cannot_serve_is_refused():
    def build(msh, source=lambda a: None):
        c, a = function(msh, lambda x: 1 + x[0]), function(msh, lambda x: 1 + x[0])
        fields = [nsn.Conserved(c, source=source(a)), nsn.Equilibrium(a)]
        return nsn.GradientFlow(a**4 * dx, fields, constraints=[ufl.eq(c, a**2)])

    with pytest.raises(nsn.ModelError, match="eliminated at each node"):
        build(square(4), source=lambda a: -a)
    with pytest.raises(nsn.ModelError, match="fixed mesh"):
        nsn.AdaptiveFlow(build, square(2), tolerance=0.1)
