"""Stiff sources, time derivatives of expressions, and potentials that other equations read."""

import numpy as np
import pytest
import ufl
from checks import COMM, dirichlet, function, gather, integral, operators, square
from dolfinx import fem, mesh
from scipy.linalg import expm
from ufl import dot, dx, grad

import dolfinx_nsn as nsn


def line(cells=16):
    return mesh.create_unit_interval(COMM, cells)


def cosine(mean, height):
    return lambda x: mean + height * np.cos(np.pi * x[0])


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("kinds", ["nn", "cc", "cg", "ng", "gg"])
def test_a_stiff_exchange_costs_no_short_steps(kinds, is_bounded):
    """Two species diffuse and exchange at rates near 1e5, while the second decays at the rate 1."""
    msh = square(10)
    a, b = function(msh, cosine(1, 0.5)), function(msh, cosine(0.3, -0.1))
    stiffness, mass = (m.toarray() for m in operators(msh)[:2])
    rates = np.array([[-1e5, 2e5], [1e5, -2e5 - 1]])
    spread = np.kron(np.eye(2), 0.05 * np.linalg.solve(mass, stiffness))
    right = expm(2 * (np.kron(rates, np.eye(len(mass))) - spread)) @ np.append(gather(a), gather(b))
    idle = function(msh)
    energy, fields = idle**2 * dx, [nsn.Nonconserved(idle)]
    for u, kind, (first, second) in zip((a, b), kinds, rates, strict=True):
        source, v = first * a + second * b, ufl.TestFunction(u.function_space)
        if kind == "g":
            fields.append(
                nsn.Governed(u, ((nsn.Dt(u) - source) * v + 0.05 * dot(grad(u), grad(v))) * dx)
            )
        else:
            energy += dirichlet(u) if kind == "n" else u**2 / 2 * dx
            dynamics = nsn.Nonconserved if kind == "n" else nsn.Conserved
            fields.append(dynamics(u, mobility=0.05, source=source))
    bounds = [u >= 0 for u, kind in zip((a, b, idle), kinds + "n", strict=True) if kind != "g"]
    flow = nsn.GradientFlow(energy, fields, constraints=bounds * is_bounded)
    flow.run(until=2)
    assert np.append(gather(a), gather(b)) == pytest.approx(right, rel=0.02)
    assert flow.statistics["steps"] < 100


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_fast_reaction_between_ideal_solutes_keeps_their_sum_and_finds_its_equilibrium(periodic):
    msh = square(10)
    a = function(msh, lambda x: 1 + 0.9 * np.cos(2 * np.pi * x[0]))
    b = function(msh, lambda x: 0.01 + 0 * x[0])
    rate = 1e6 * (a**2 - b)
    fields = [
        nsn.Conserved(a, mobility=a, source=-2 * rate),
        nsn.Conserved(b, mobility=b, source=rate),
    ]
    flow = nsn.GradientFlow((a * ufl.ln(a) + b * ufl.ln(b)) * dx, fields, periodic=periodic)
    flow.run(until=2)
    assert flow.history.mass @ [1, 2] == pytest.approx(1.02, abs=1e-9)
    assert gather(a) == pytest.approx((np.sqrt(1 + 8 * 1.02) - 1) / 4, rel=1e-3)
    assert flow.statistics["steps"] < 200


@pytest.mark.parallel(1, 2)
def test_a_stiff_source_presses_a_field_onto_its_bound():
    """u follows the target at once, but not beyond 1."""
    u, target = function(line(32)), cosine(0.5, 1.0)
    source = 1e6 * (function(u.function_space.mesh, target) - u)
    flow = nsn.AllenCahn(
        1e-4 * dirichlet(u), u, source=source, constraints=[u <= 1], lumped_mass=True
    )
    flow.run(until=10)
    right = np.minimum(gather(function(u.function_space.mesh, target)), 1)
    assert gather(u) == pytest.approx(right, abs=1e-3) and gather(u).max() == 1
    assert flow.statistics["steps"] < 100


def test_sources_move_many_phases():
    """Each phase turns into the next, so their shares are Poisson's."""
    u = function(line(), lambda x: np.eye(8)[0][:, None] + 0 * x[0], (8,))
    gains = ufl.as_vector([(u[k - 1] if k else 0) - (u[k] if k < 7 else 0) for k in range(8)])
    nsn.AllenCahn(1e-3 * dirichlet(u), u, source=gains, constraints=nsn.simplex(u)).run(until=1)
    right = np.exp(-1) / np.cumprod([1, *range(1, 7)])
    assert gather(u)[0, :7] == pytest.approx(right, abs=0.02)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "settings",
    [{}, {"dt": 0.05}, {"dt": 0.05, "scheme": "bdf2"}],
    ids=["controlled", "euler", "bdf2"],
)
def test_an_expression_with_changing_data_is_conserved(settings):
    """Dt(density(t) T^3 + n) = T'', so the integral of that expression stays."""
    msh = line()
    n, heat, density = function(msh), function(msh, cosine(2, 0.5)), fem.Constant(msh, 1.0)
    content, v = density * heat**3 + n, ufl.TestFunction(heat.function_space)

    def update(t):
        density.value = 1 + t

    balance = nsn.Governed(heat, (nsn.Dt(content) * v + heat.dx(0) * v.dx(0)) * dx)
    start = integral(content * dx)
    fields = [nsn.Nonconserved(n), balance]
    nsn.GradientFlow((heat - n) ** 2 * dx, fields, update=update, **settings).run(until=1)
    assert float(density) == pytest.approx(2) and gather(n).min() > 1
    assert integral(content * dx) == pytest.approx(start, rel=1e-6)


@pytest.mark.parallel(1, 2)
def test_an_expression_is_conserved_across_new_meshes():
    def content(n, heat):
        return heat**3 - n**3

    def model(msh):
        n = function(msh, lambda x: np.tanh((0.3 - np.hypot(x[0], x[1])) / 0.05))
        heat = function(msh, lambda x: 2 + 0 * x[0])
        v = ufl.TestFunction(heat.function_space)
        balance = (nsn.Dt(content(n, heat)) * v + dot(grad(heat), grad(v))) * dx
        wells = (1 - n**2) ** 2 / 4 - 0.1 * heat * (n - n**3 / 3)
        fields = [nsn.Nonconserved(n), nsn.Governed(heat, balance)]
        return nsn.GradientFlow(1.25e-3 * dirichlet(n) + wells * dx, fields)

    flow = nsn.AdaptiveFlow(model, square(4), tolerance=0.2)
    start = integral(content(*flow.u) * dx)
    flow.run(until=30)
    assert len(set(flow.history.nodes)) > 2
    assert integral(content(*flow.u) * dx) == pytest.approx(start, rel=1e-6)


def test_a_source_takes_the_rate_of_an_expression_and_of_its_gradient():
    msh = line(32)
    n, (square_, slope) = function(msh, lambda x: x[0]), (function(msh) for _ in range(2))
    sources = [(square_, nsn.Dt(n**2)), (slope, nsn.Dt(ufl.exp(n)).dx(0))]
    fields = [
        nsn.Nonconserved(n),
        *(nsn.Nonconserved(u, mobility=1e-9, source=s) for u, s in sources),
    ]
    nsn.GradientFlow((n**2 + square_**2 + slope**2) / 2 * dx, fields).run(until=1)
    x, decay = gather(function(msh, lambda x: x[0])), np.exp(-1)
    assert gather(square_) == pytest.approx(x**2 * (decay**2 - 1), abs=0.02)
    assert gather(slope) == pytest.approx(decay * np.exp(decay * x) - np.exp(x), abs=0.04)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("rate", [1.0, 1e6])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_a_source_reads_the_potential(rate, is_bounded):
    """With w = c, the source -rate w is a decay."""
    c = function(line(32), cosine(1, 0.5))
    w, start = fem.Function(c.function_space), gather(c)
    flow = nsn.CahnHilliard(
        c**2 / 2 * dx,
        c,
        mobility=0.1,
        source=-rate * (w - 0.5),
        potential=w,
        constraints=[c >= 0] * is_bounded,
    )
    assert flow.w is w and gather(w) == pytest.approx(start, abs=1e-3)
    flow.run(until=1)
    right = 0.5 + np.exp(-rate) * (0.5 + (start - 1) * np.exp(-0.1 * np.pi**2))
    assert gather(c) == pytest.approx(right, abs=0.01) and flow.statistics["steps"] < 100
    assert gather(w) == pytest.approx(gather(c), abs=1e-4)


@pytest.mark.parametrize(
    "settings", [{}, {"dt": 2e-3, "scheme": "bdf2"}], ids=["controlled", "fixed"]
)
def test_a_mobility_and_a_static_field_read_the_potential(settings, tmp_path):
    """With w = c, both are as if they read c."""

    def build(reads_potential):
        c = function(line(), cosine(1, 0.5))
        w, echo = fem.Function(c.function_space), fem.Function(c.function_space)
        read, v = w if reads_potential else c, ufl.TestFunction(c.function_space)
        fields = [
            nsn.Conserved(c, mobility=read**2, potential=w),
            nsn.Governed(echo, (echo - read) * v * dx),
        ]
        return nsn.GradientFlow(c**2 / 2 * dx, fields, **settings)

    plain, reading, restarted = build(False), build(True), build(True)
    assert gather(reading.u[1]) == pytest.approx(gather(plain.u[1]), abs=1e-3)
    plain.run(until=0.05)
    reading.run(until=0.02, checkpoint=tmp_path / "c.h5")
    restarted.load(tmp_path / "c.h5")
    restarted.run(until=0.05)
    assert gather(restarted.u[1]) == pytest.approx(gather(plain.u[0]), abs=2e-3)


def test_bad_potentials_and_rates_are_refused():
    c = function(line(), cosine(1, 0.5))
    w, energy = fem.Function(c.function_space, name="mu"), c**2 * dx
    quadratic = function(c.function_space.mesh, element=("Lagrange", 2))
    calls = {
        "needs its space": lambda: nsn.CahnHilliard(energy, c, potential=quadratic),
        "is a field": lambda: nsn.CahnHilliard(energy, c, potential=c),
        "is in the energy": lambda: nsn.CahnHilliard(energy + w * c * dx, c, potential=w),
        r"Dt\(mu\).* no past": lambda: nsn.CahnHilliard(energy, c, potential=w, source=nsn.Dt(w)),
        "holds no field": lambda: nsn.Dt(3.0),
        "test function": lambda: nsn.Dt(c * ufl.TestFunction(c.function_space)),
    }
    for message, call in calls.items():
        with pytest.raises(nsn.ModelError, match=message):
            call()


@pytest.mark.parallel(1, 2)
def test_a_source_and_a_velocity_may_hold_the_normal_of_a_field_with_pure_phases():
    """An obstacle front is carried along its own normal, and a source marks where it passes."""
    msh = mesh.create_interval(COMM, 200, [0.0, 20.0])
    u = function(msh, lambda x: np.sin(np.clip(5 - x[0], -np.pi / 2, np.pi / 2)))
    length, marks = ufl.sqrt(dot(grad(u), grad(u))), function(msh)
    fields = [
        nsn.Nonconserved(u, velocity=-0.5 * grad(u) / length),
        nsn.Nonconserved(marks, mobility=1e-9, source=dot(grad(u), grad(u)) / length),
    ]
    energy = dirichlet(u) + (marks**2 - u**2) / 2 * dx
    flow = nsn.GradientFlow(energy, fields, constraints=[abs(u) <= 1])
    flow.run(until=10)
    assert flow.history.mass[-1] - flow.history.mass[0] == pytest.approx([10, 20], rel=0.02)


@pytest.mark.parallel(1, 2)
def test_a_start_solves_static_fields_that_are_strongly_coupled():
    """Passes between d = 3 p + 1 and p = -d would grow threefold."""
    msh = line()
    n, d, p = (function(msh) for _ in range(3))
    other = nsn.Governed(p, (p + d) * ufl.TestFunction(p.function_space) * dx)
    energy = (n**2 + (d - 3 * p - 1) ** 2) * dx
    nsn.GradientFlow(energy, [nsn.Nonconserved(n), nsn.Equilibrium(d), other])
    assert gather(d) == pytest.approx(0.25, abs=1e-7) and gather(p) == pytest.approx(
        -0.25, abs=1e-7
    )
