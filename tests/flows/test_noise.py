"""Thermal noise, against the Gibbs distribution."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from checks import COMM, dirichlet, function, gather, operators, square
from dolfinx import fem, mesh
from runs import phases_flow, scalar_flow, table
from runs import square as box
from ufl import dx

import dolfinx_nsn as nsn

KINDS = [nsn.AllenCahn, nsn.CahnHilliard]
KT = 0.01


def samples(flow, steps, skipped):
    found = []
    for _ in range(skipped + steps):
        flow.step()
        found.append(gather(flow.u))
    return np.array(found[skipped:])


def assert_equipartition(values, hessian, mass, first_mode=0):
    """Each quarter of the modes holds kT / 2 on average, within five standard errors."""
    curvatures, modes = scipy.linalg.eigh(hessian, mass)
    energies = (curvatures * (values @ mass @ modes) ** 2 / KT)[:, first_mode:]
    for group in np.array_split(energies, 4, axis=1):
        # Steps as long as the slowest decay leave a correlation of 1/2, which costs a factor 5/3.
        assert group.mean() == pytest.approx(1, abs=5 * (2 * 5 / 3 / group.size) ** 0.5)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("cell", "lumped"), [("triangle", False), ("triangle", True), ("quadrilateral", False)]
)
def test_each_mode_of_a_quadratic_energy_holds_half_kt(kind, cell, lumped):
    u = function(square(12, cell_type=mesh.CellType[cell]))
    stiffness, mass, volumes = operators(u.function_space.mesh)
    mass, is_conserved = np.diag(volumes) if lumped else mass.toarray(), kind is nsn.CahnHilliard
    energy, dt = 0.02 * dirichlet(u) + u**2 / 2 * dx, 0.05 if is_conserved else 0.5
    flow = kind(energy, u, mobility=2, noise=KT, seed=1, dt=dt, lumped_mass=lumped)
    values = samples(flow, 100, 5)
    assert_equipartition(values, 0.02 * stiffness.toarray() + mass, mass, int(is_conserved))
    if is_conserved:
        assert np.abs(flow.history.mass).max() < 1e-15


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", KINDS)
def test_each_mode_of_a_quadratic_crystal_holds_half_kt(kind):
    u = function(square(12))
    stiffness, _, volumes = operators(u.function_space.mesh)
    mass, is_conserved = np.diag(volumes), kind is nsn.CahnHilliard
    energy = ((u + 0.01 * ufl.div(ufl.grad(u))) ** 2 + u**2) / 2 * dx
    flow = kind(energy, u, mobility=2, noise=KT, seed=1, dt=0.05 if is_conserved else 0.5)
    bending = mass - 0.01 * stiffness.toarray()
    hessian = bending / volumes @ bending + mass
    assert_equipartition(samples(flow, 100, 5), hessian, mass, int(is_conserved))


def test_neighbours_are_correlated_as_the_energy_says():
    u = function(square(5, cell_type=mesh.CellType.quadrilateral))
    stiffness, mass, _ = operators(u.function_space.mesh)
    flow = nsn.AllenCahn(0.02 * dirichlet(u) + u**2 / 2 * dx, u, noise=KT, seed=4, dt=100)
    white = samples(flow, 1000, 1) @ np.linalg.cholesky((0.02 * stiffness + mass).toarray() / KT)
    assert white.T @ white / 1000 == pytest.approx(np.eye(36), abs=5 * (2 / 1000) ** 0.5)


def test_noise_beside_a_governed_field_keeps_the_enthalpy():
    msh = square(8)
    u, heat = function(msh), function(msh)
    v = ufl.TestFunction(heat.function_space)
    balance = ((nsn.Dt(heat) - nsn.Dt(u)) * v + ufl.dot(ufl.grad(heat), ufl.grad(v))) * dx
    fields = [nsn.Nonconserved(u, noise=KT), nsn.Governed(heat, balance)]
    flow = nsn.GradientFlow(0.02 * dirichlet(u) + (u**2 + heat * u) * dx, fields, dt=0.1, seed=1)
    flow.run(until=1)
    assert gather(u).std() > 0.1 and np.ptp(flow.history.mass @ [-1, 1]) < 1e-9


def test_short_steps_spread_at_the_rate_of_the_mobility():
    u = function(square(40))
    x, volumes = ufl.SpatialCoordinate(u.function_space.mesh), operators(u.function_space.mesh)[2]
    mobility = function(u.function_space.mesh, lambda x: 1 + 9 * x[0])
    settings = {"noise": KT, "seed": 2, "dt": 1e-4, "lumped_mass": True}
    nsn.AllenCahn(u**2 * x[1] * dx, u, mobility=mobility, **settings).run(until=1e-3)
    shares = gather(u) ** 2 * volumes / (2 * KT * gather(mobility) * 1e-3)
    assert shares.mean() == pytest.approx(1, abs=5 * (2 / len(shares)) ** 0.5)


def histogram_error(values, density, edges):
    """The largest distance between the two cumulative distributions."""
    points = np.linspace(*edges, 2001)
    expected = np.cumsum(density(points))
    return np.abs(
        np.searchsorted(np.sort(values), points) / len(values) - expected / expected[-1]
    ).max()


def independent_nodes(start, density, **settings):
    """Without a gradient term, each of 4,000 nodes of unit volume is a sample."""
    u = function(mesh.create_interval(COMM, 4000, [0, 4000]), start)
    bounds = settings.pop("bounds", lambda u: [])(u)
    mobility = settings.pop("mobility", lambda u: 1)(u)
    settings |= {"constraints": bounds, "mobility": mobility, "lumped_mass": True, "seed": 3}
    return settings.pop("kind", nsn.AllenCahn)(density(u) * dx, u, **settings)


# Kolmogorov's distance of 4,000 samples exceeds this once in a thousand times.
DISTANCE = 1.95 / 4000**0.5


@pytest.mark.parametrize("mobility", [lambda u: 1, lambda u: 0.4 + 1.5 * u**2])
def test_a_double_well_has_the_gibbs_histogram_whatever_its_mobility(mobility):
    well = lambda u: (1 - u**2) ** 2 / 4  # noqa: E731
    start = lambda x: np.cos(x[0])  # noqa: E731
    flow = independent_nodes(start, well, mobility=mobility, noise=0.25, dt=0.02, scheme="implicit")
    flow.run(until=5)
    assert histogram_error(gather(flow.u), lambda u: np.exp(-4 * well(u)), (-3, 3)) < DISTANCE


@pytest.mark.parametrize("kind", KINDS)
def test_a_mobility_that_vanishes_on_the_bounds_keeps_the_gibbs_histogram(kind):
    settings = {"bounds": lambda u: [abs(u) <= 1], "mobility": lambda u: 1 - u**2, "kind": kind}
    start = lambda x: 0.6 * np.cos(2 * x[0])  # noqa: E731
    flow = independent_nodes(start, lambda u: u**2, noise=0.5, dt=0.01, **settings)
    flow.run(until=3)
    assert np.abs(gather(flow.u)).max() <= 1
    assert histogram_error(gather(flow.u), lambda u: np.exp(-2 * u**2), (-1, 1)) < DISTANCE


FLOWS = {
    "conserved": lambda m, **k: scalar_flow(m, noise=1e-4, **k),
    "periodic": lambda m, **k: scalar_flow(m, noise=1e-4, periodic=True, **k),
    "nonconserved": lambda m, **k: scalar_flow(m, nsn.AllenCahn, noise=1e-2, **k),
    "phases": lambda m, **k: phases_flow(m, noise=1e-5, **k),
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("name", FLOWS)
def test_a_restart_on_other_ranks_continues_the_path(name, shared_path):
    whole, other = (FLOWS[name](box(8, MPI.COMM_SELF), seed=seed) for seed in (5, 6))
    for flow in (whole, other):
        flow.run(until=0.012)
    first, second = FLOWS[name](box(8), seed=5), FLOWS[name](box(8, MPI.COMM_SELF), seed=5)
    first.run(until=0.006, checkpoint=shared_path / "state.h5")
    second.load(shared_path / "state.h5")
    second.run(until=0.012)
    assert table(second.u) == pytest.approx(table(whole.u), abs=1e-6)
    assert np.abs(table(other.u) - table(whole.u)).max() > 1e-2
    assert np.abs(second.u.x.array).max() <= 1
    if name != "nonconserved":
        assert np.ptp(second.history.mass, axis=0).max() < 1e-14


def test_without_a_seed_each_flow_has_its_own_and_shows_it():
    first, second = (scalar_flow(noise=1e-4) for _ in range(2))
    again = scalar_flow(noise=1e-4, seed=int(str(first).partition("seed=")[2]))
    for flow in (first, second, again):
        flow.step()
    assert np.array_equal(first.u.x.array, again.u.x.array)
    assert not np.allclose(first.u.x.array, second.u.x.array)


def test_a_constant_switches_the_noise():
    msh = box()
    quiet, switched = scalar_flow(msh), scalar_flow(msh, noise=(kT := fem.Constant(msh, 0.0)))
    for is_on in (False, True):
        kT.value = 1e-4 * is_on
        quiet.step(), switched.step()
        assert np.allclose(quiet.u.x.array, switched.u.x.array, atol=1e-7) != is_on


@pytest.mark.parametrize(
    ("message", "settings"),
    [
        ("Pass a dt", {"dt": None}),
        ("no step_tolerance", {"step_tolerance": 1e-3}),
        ("wrong strength", {"scheme": "bdf2"}),
        ("Give kT", {"noise": -1.0}),
        ("Give kT", {"noise": True}),
        ("Give kT", {"noise": float("nan")}),
        ("whole number", {"seed": 0.5}),
    ],
)
def test_noise_that_cannot_be_drawn_is_refused(message, settings):
    with pytest.raises(nsn.ModelError, match=message):
        scalar_flow(**{"noise": 1e-4} | settings)


def test_an_adaptive_flow_refuses_noise():
    with pytest.raises(nsn.ModelError, match="fixed mesh"):
        nsn.AdaptiveFlow(lambda m: scalar_flow(m, noise=1e-4), box(2), tolerance=0.1)
