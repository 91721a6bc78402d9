"""Sources, transport, reservoirs and volume elements."""

import logging

import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, integral, points, square
from dolfinx import fem, mesh

import dolfinx_nsn as nsn


def radial(n, start):
    u = function(mesh.create_unit_interval(COMM, n), start)
    return u, ufl.SpatialCoordinate(u.function_space.mesh)[0]


def ball(x):
    return np.sin(np.clip(50 * (0.6 - x[0]), -np.pi / 2, np.pi / 2))


@pytest.mark.parallel(1, 2)
def test_a_sphere_shrinks_by_its_curvature():
    u, r = radial(400, ball)
    energy = (u.dx(0) ** 2 / 2 + 1250 * (1 - u**2)) * r**2 * ufl.dx
    nsn.AllenCahn(energy, u, constraints=[abs(u) <= 1], weight=r**2).run(until=0.05)
    assert integral((1 + u) / 2 * ufl.dx) == pytest.approx(np.sqrt(0.6**2 - 4 * 0.05), rel=0.02)


@pytest.mark.parametrize(("weight", "warns"), [(None, True), (1, False)])
def test_a_volume_element_that_is_not_passed_is_pointed_out(weight, warns, caplog):
    u, r = radial(8, ball)
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        nsn.AllenCahn((u.dx(0) ** 2 + u**2) * r**2 * ufl.dx, u, weight=weight)
    assert ("pass weight=" in caplog.text) == warns


@pytest.mark.parallel(1, 2)
def test_a_battery_particle_holds_what_has_flowed_in():
    """After pyMoBiMP. The unit ball's surface is three times its volume."""
    c, r = radial(64, lambda x: 0.001 + 0 * x[0])
    mixing = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + 1.5 * c * (1 - c)
    energy = (mixing + 0.2 * ufl.sin(5 * np.pi * c) + 0.05 * c.dx(0) ** 2) * r**2 * ufl.dx
    influx = 0.1 * ufl.TestFunction(c.function_space) * r**2 * ufl.ds
    flow = nsn.CahnHilliard(energy, c, mobility=c * (1 - c), source=influx, weight=r**2)
    flow.run(until=1.5)
    assert 3 * flow.history.mass == pytest.approx(0.001 + 0.3 * flow.history.time, abs=1e-10)
    assert 3 * integral(c * r**2 * ufl.dx) == pytest.approx(0.451, abs=1e-10)
    assert gather(c).min() > 0 and gather(c).max() < 1


@pytest.mark.parallel(1, 2)
def test_a_tumour_gains_its_mass_in_few_newton_steps():
    msh = square(48, cell_type=mesh.CellType.quadrilateral)
    c = function(msh, lambda x: -np.tanh((np.hypot(x[0] / 2**0.5, x[1]) - 0.3) / (0.02 * 2**0.5)))
    s = 0.9 + 0.05 * ufl.SpatialCoordinate(msh) ** 2
    flow = nsn.CahnHilliard(
        0.002 * dirichlet(c) + (2.5 * (1 - c**2) - 5 * s * c) * ufl.dx,
        c,
        dt=1e-3,
        constraints=[abs(c) <= 1],
        mobility=(1 + c) ** 2 / 2 + 5e-6,
        source=0.05 * s * (1 + c),
    )
    for _ in range(8):
        before = integral(c * ufl.dx)
        assert flow.step().iterations <= 10
        gain = integral(c * ufl.dx) - before
        assert gain == pytest.approx(1e-3 * integral(0.05 * s * (1 + c) * ufl.dx), abs=1e-10)
    # The rate hardly changes over the 50 steps that give the published gain.
    assert 50 * gain == pytest.approx(4.554e-4, rel=0.02)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_drop_moves_with_the_flow_and_keeps_its_volume_and_bounds(periodic):
    def drop(x):
        return np.sin(np.clip((0.2 - np.hypot(x[0] - 0.35, x[1] - 0.5)) / 0.05, -1.57, 1.57))

    u = function(square(24), drop)
    energy = 2.5e-3 * dirichlet(u) - u**2 / 2 * ufl.dx
    flow = nsn.CahnHilliard(
        energy, u, constraints=[abs(u) <= 1], mobility=0.01, velocity=(1, 0), periodic=periodic
    )
    flow.run(until=0.2)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    centre = integral(x * (1 + u) * ufl.dx) / integral((1 + u) * ufl.dx)
    assert centre - 0.35 == pytest.approx(0.2, rel=0.02)
    assert np.ptp(flow.history.mass) < 1e-10 and np.abs(gather(u)).max() == 1


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("settings", [{}, {"dt": 5.0}], ids=["controlled", "fixed"])
def test_a_reservoir_sets_the_potential(settings):
    c = function(square(8), lambda x: 0.9 + 0 * x[0])
    wall = boundary_condition(c.function_space, 0.02, lambda x: x[0] == 0)
    energy = (c - 0.1) ** 2 * (c - 0.9) ** 2 / 4 * ufl.dx + 0.01 * dirichlet(c)
    flow = nsn.CahnHilliard(energy, c, potential_bcs=[wall], **settings)
    flow.step()
    assert np.all(gather(flow.w)[points(c.function_space)[:, 0] < 1e-12] == 0.02)
    flow.run(until=100)
    assert gather(c) == pytest.approx(0.951944, abs=1e-6)


@pytest.mark.parametrize("kind", [nsn.AllenCahn, nsn.CahnHilliard])
def test_a_stiff_source_that_holds_the_field_is_implicit(kind):
    u, _ = radial(8, lambda x: 1 + 0 * x[0])
    mobility = 2 + ufl.SpatialCoordinate(u.function_space.mesh)[0]
    kind(dirichlet(u), u, dt=1.0, mobility=mobility, source=-9 * u).step()
    assert gather(u) == pytest.approx(0.1, abs=1e-7)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("settings", [{}, {"dt": 0.2}], ids=["controlled", "fixed"])
@pytest.mark.parametrize("rate", [1.0, -1.0])
def test_a_source_that_overfills_the_bounds_is_refused_and_the_state_stays(settings, rate):
    c, _ = radial(8, lambda x: 0.5 * rate + 0 * x[0])
    c.name = "salt"
    flow = nsn.CahnHilliard(dirichlet(c), c, constraints=[abs(c) <= 1], source=rate, **settings)
    with pytest.raises(nsn.ModelError, match=r"source of salt .* more mass"):
        flow.run(until=1.0)
    assert 0.39 < flow.t <= 0.5 and gather(c) == pytest.approx(rate * (0.5 + flow.t), abs=1e-8)
    source = rate - c
    nsn.CahnHilliard(dirichlet(c), c, constraints=[abs(c) <= 1], source=source, **settings).run(30)
    assert gather(c) == pytest.approx(rate, abs=1e-6)


BAD = {
    r"source of .* shape": lambda u, v: {"source": ufl.grad(u)},
    "needs a test function": lambda u, v: {"source": u * ufl.dx},
    "holds a test or trial function": lambda u, v: {"source": 2 * v},
    r"velocity of .* 1 components": lambda u, v: {"velocity": (1, 2)},
    r"source or the velocity .* NaN": lambda u, v: {"source": np.nan},
    r"potential_bcs .* another space": lambda u, v: {
        "potential_bcs": [boundary_condition(fem.functionspace(u.function_space.mesh, ("P", 1)))]
    },
}


@pytest.mark.parametrize("message", BAD)
def test_bad_sources_and_velocities(message):
    u, _ = radial(8, ball)
    settings = BAD[message](u, ufl.TestFunction(u.function_space))
    with pytest.raises(nsn.ModelError, match=message):
        nsn.CahnHilliard(dirichlet(u), u, **settings).step()
