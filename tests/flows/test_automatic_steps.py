"""Flows without dt, on models whose rates are known."""

import logging

import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, integral, points
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import dolfinx_nsn as nsn
from benchmarks import problems


def line(n, length=1.0):
    return mesh.create_interval(COMM, n, [0.0, length])


def assert_energy_falls(flow):
    assert np.diff(flow.history.energy).max() <= 1e-13 * np.abs(flow.history.energy).max()


@pytest.mark.parallel(1, 2)
def test_the_obstacle_wave_has_unit_speed():
    """From MOOSE's examples. Its driving force has an unbounded curvature at both bounds."""
    p = function(
        line(400, 40), lambda x: (1 - np.sin(np.pi * np.clip(x[0] / 6 - 5, -0.5, 0.5))) / 2
    )
    drive = (2 * p - 1) * ufl.sqrt(p * (1 - p)) / 4 + ufl.asin(2 * p - 1) / 8
    energy = (24 / np.pi**2 * p.dx(0) ** 2 + 2 / 3 * p * (1 - p) + 8 / np.pi * drive) * ufl.dx
    flow = nsn.AllenCahn(energy, p, mobility=np.pi**2 / 48)
    flow.run(until=10)
    assert (flow.history.mass[-1] - flow.history.mass[0]) / 10 == pytest.approx(-1, rel=0.02)
    assert (gather(p).min(), gather(p).max()) == (0, 1)
    assert_energy_falls(flow)


def grain(**settings):
    """After Moelans et al.: a quarter grain, whose area falls at the rate pi M s / 2."""
    tension, width, speed = 4.419, 14, 1.0636

    def start(x):
        inside = (1 - np.tanh(2 * (np.hypot(x[0], x[1]) - 90) / width)) / 2
        return np.array([1 - inside, inside])

    corners = [[0.0, 0.0], [120.0, 120.0]]
    e = function(
        mesh.create_rectangle(COMM, corners, [60, 60], mesh.CellType.quadrilateral), start, (2,)
    )
    wells = sum(c**4 / 4 - c**2 / 2 for c in e) + 1.5 * e[0] ** 2 * e[1] ** 2
    energy = 6 * tension / width * wells * ufl.dx + 0.75 * tension * width * dirichlet(e)
    flow = nsn.AllenCahn(energy, e, mobility=4 * speed / (3 * width), **settings)
    flow.run(until=50)
    area = flow.history.mass[-1, 1]
    flow.run(until=200)
    return (area - flow.history.mass[-1, 1]) / 150 / (np.pi * speed * tension / 2)


@pytest.mark.parallel(1, 2)
def test_a_grain_shrinks_at_the_sharp_interface_rate():
    assert grain() == pytest.approx(1, rel=0.02)


def test_a_splitting_that_lags_warns_once_with_its_estimate(caplog):
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        rate = grain(dt=25)
    (message,) = [r.getMessage() for r in caplog.records if "true rate" in r.getMessage()]
    assert float(message.split("about ")[1].split()[0]) == pytest.approx(rate, rel=0.2)
    assert "Leave out dt" in message and "scheme='implicit'" in message
    caplog.clear()
    assert grain(dt=25, scheme="implicit") == pytest.approx(1, rel=0.1)
    assert "true rate" not in caplog.text


def film_growth(**settings):
    """The growth rate of the fastest mode of a thin film, over that of linear theory."""
    bend = 0.01 * (9 / 6**10 - 3 / 6**4)
    wavenumber, rate = np.sqrt(-bend / 0.02), 6**3 * bend**2 / 0.04
    h = function(line(128, np.pi / wavenumber), lambda x: 6 + 1e-3 * np.cos(wavenumber * x[0]))
    energy = (0.005 * h.dx(0) ** 2 + 0.01 * (1 / (8 * h**8) - 1 / (2 * h**2))) * ufl.dx
    flow = nsn.CahnHilliard(energy, h, mobility=h**3, **settings)
    flow.run(until=2 / rate)
    assert np.ptp(flow.history.mass) < 1e-13 * flow.history.mass[0]
    return np.log(np.ptp(gather(h)) / 2e-3) / 2


@pytest.mark.parallel(1, 2)
def test_a_thin_film_grows_at_the_linear_rate_and_the_tolerance_scales_the_error():
    error = abs(film_growth() - 1)
    assert error < 0.02
    assert abs(film_growth(step_tolerance=2.5e-4) - 1) < error / 2


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("radius", "area"), [(4.95, 0.007463), (5.05, 0.009074)])
def test_a_nucleus_needs_no_bounds_and_has_the_radial_solid_fraction(radius, area):
    """PFHub 8a on a radial mesh. The areas at t = 40 are of a fine finite-volume solution."""
    p = function(line(1000, 50), lambda x: (1 - np.tanh((x[0] - radius) / 2**0.5)) / 2)
    r = ufl.SpatialCoordinate(p.function_space.mesh)[0]
    wells = p**2 * (1 - p) ** 2 - 2**0.5 / 30 * p**3 * (10 - 15 * p + 6 * p**2)
    flow = nsn.AllenCahn((p.dx(0) ** 2 / 2 + wells) * r * ufl.dx, p, weight=r)
    flow.run(until=40)
    fractions = 2 * np.pi * flow.history.mass / 100**2
    assert fractions[-1] == pytest.approx(area, rel=0.01)
    assert (fractions[-1] > fractions[0]) == (radius > 5)


def test_steps_grow_by_orders_of_magnitude_as_the_pattern_comes_to_rest():
    u = function(line(100), lambda x: 0.1 + 0.01 * np.cos(7 * np.pi * x[0] ** 1.3))
    flow = nsn.CahnHilliard(1e-3 * dirichlet(u) - u**2 / 2 * ufl.dx, u, constraints=[abs(u) <= 1])
    assert 0 < flow.dt < 1e-5
    flow.run(until=1e4)
    assert flow.history.dt.max() > 1e3 and len(flow.history) < 1000
    assert np.abs(gather(u)).max() == 1 and np.ptp(flow.history.mass) < 1e-14
    assert_energy_falls(flow)


@pytest.mark.parallel(1, 2)
def test_a_start_and_data_that_jump_need_no_care():
    """Heat enters a cold rod, whose end is set to 1 at t = 0 and to 2 at t = 0.03."""
    u = function(line(100))
    end = fem.Constant(u.function_space.mesh, 0.0)

    def update(t):
        end.value = 1 + (t > 0.03)

    wall = boundary_condition(u.function_space, end, lambda x: x[0] == 0)
    nsn.AllenCahn(dirichlet(u), u, bcs=[wall], update=update).run(until=0.1)
    x, k = points(u.function_space)[:, :1], np.pi * (np.arange(50) + 0.5)
    exact = sum(1 - (2 / k * np.sin(k * x) * np.exp(-(k**2) * t)).sum(axis=1) for t in (0.1, 0.07))
    assert np.abs(gather(u) - exact).max() < 0.02


def quintic(start, **settings):
    u = function(line(8), lambda x: start + 0 * x[0])
    return nsn.AllenCahn(dirichlet(u) + (u**2 / 2 - u**5 / 5) * ufl.dx, u, **settings)


@pytest.mark.parallel(1, 2)
def test_an_unbounded_energy_runs_within_its_well():
    flow = quintic(0.9)
    flow.run(until=2)
    exact = solve_ivp(lambda t, u: u**4 - u, (0, 2), [0.9], rtol=1e-10).y[0, -1]
    assert gather(flow.u) == pytest.approx(exact, rel=0.02)
    flow = quintic(0.9, dt=100.0)
    flow.step()
    assert gather(flow.u) == pytest.approx(0.9 / 101, rel=1e-5)


@pytest.mark.parallel(1, 2)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{}, {"dt": 0.1}], ids=["controlled", "fixed"])
def test_leaving_the_well_is_an_error_that_bounds_remove(settings):
    flow = quintic(1.1, **settings)
    with pytest.raises(nsn.ModelError, match=r"blows up.*missing bounds"):
        flow.run(until=2)
    # The exact solution is infinite at -ln(1 - 1.1^-3) / 3.
    assert flow.t < 0.464 and np.isfinite([*gather(flow.u), flow.energy()]).all()
    u = function(line(8), lambda x: 1.1 + 0 * x[0])
    energy = dirichlet(u) + (u**2 / 2 - u**5 / 5) * ufl.dx
    nsn.AllenCahn(energy, u, constraints=[abs(u) <= 2], **settings).run(until=2)
    assert np.all(gather(u) == 2)


@pytest.mark.parallel(1, 2)
@pytest.mark.filterwarnings("error")
def test_forgotten_bounds_end_at_the_last_finite_state():
    u = function(line(40), lambda x: np.cos(9 * x[0]))
    flow = nsn.CahnHilliard(4e-4 * dirichlet(u) - u**2 / 2 * ufl.dx, u, dt=0.01)
    with pytest.raises(nsn.ModelError, match=r"blows up.*abs\(u\) <= 1"):
        flow.run(until=20)
    assert flow.t == flow.history.time[-1] > 0 and np.isfinite(gather(u)).all()


def test_a_mesh_that_moves_between_steps_is_followed():
    u = function(line(64), lambda x: np.cos(np.pi * x[0]))
    flow = nsn.AllenCahn(dirichlet(u), u, dt=0.1)
    flow.step()
    u.function_space.mesh.geometry.x[:] *= 2
    flow.step()
    assert gather(u).max() == pytest.approx(1 / (1 + 0.1 * np.pi**2) / (1 + 0.025 * np.pi**2), 1e-3)
    assert flow.energy() == pytest.approx(integral(dirichlet(u)), rel=1e-12)


@pytest.mark.parallel(1, 2)
def test_multigrid_keeps_its_speed_on_long_steps_in_the_spinodal_region():
    """Plain Gauss-Seidel amplifies the unstable modes on coarse levels, and takes hundreds."""
    msh = mesh.create_rectangle(COMM, [[0, 0], [64, 64]], [64, 64], mesh.CellType.quadrilateral)
    c = problems.pfhub_start(msh)
    flow = nsn.CahnHilliard(problems.pfhub_energy(c), c, mobility=5)
    flow.run(until=12)
    assert flow.history.linear_iterations.sum() < 10 * flow.history.iterations.sum()
