"""Orders in time, and step control."""

import numpy as np
import pytest
import ufl
from checks import COMM, disc, function, gather, integral, obstacle_energy, square
from dolfinx import mesh

import dolfinx_nsn as nsn
from benchmarks import problems


def smooth_flow(kind, **kwargs):
    u = function(
        mesh.create_unit_interval(COMM, 64), lambda x: 0.1 + 0.5 * np.cos(2 * np.pi * x[0])
    )
    energy = (5e-3 * u.dx(0) ** 2 + (1 - u**2) ** 2 / 4) * ufl.dx
    mobility = (1.5 - u**2) / (40 if kind is nsn.CahnHilliard else 1)
    return kind(energy, u, mobility=mobility, options=nsn.Options(tolerance=1e-11), **kwargs)


@pytest.mark.parametrize("kind", [nsn.AllenCahn, nsn.CahnHilliard])
@pytest.mark.parametrize(("scheme", "order"), [("semi-implicit", 1), ("implicit", 1), ("bdf2", 2)])
def test_orders_with_uneven_steps(kind, scheme, order):
    results = []
    for pairs in (20, 40, 80):
        flow = smooth_flow(kind, dt=1.0, scheme=scheme)
        for share in [0.4, 0.6] * pairs:
            flow.dt = share / pairs
            flow.step()
        results.append(gather(flow.u))
    coarse, fine = np.linalg.norm(np.diff(results, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "mobility", [lambda u: 1, lambda u: 1 - u**2], ids=["constant", "degenerate"]
)
def test_bdf2_keeps_bounds_and_mass(mobility):
    u = function(square(32), lambda x: disc(np.array([x[0], 1.6 * x[1] - 0.3]), 2e-3))
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 2e-3),
        u,
        dt=2e-3,
        constraints=[abs(u) <= 1],
        scheme="bdf2",
        mobility=mobility(u),
    )
    mass, energy = integral(u * ufl.dx), flow.energy()
    for _ in range(12):
        flow.step()
        assert np.abs(gather(u)).max() == 1
    assert integral(u * ufl.dx) == pytest.approx(mass, abs=1e-13) and flow.energy() < energy


@pytest.mark.parametrize("kind", [nsn.AllenCahn, nsn.CahnHilliard])
@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit", "bdf2"])
def test_controlled_steps_follow_the_tolerance(kind, scheme):
    reference = smooth_flow(kind, dt=0.01, scheme="bdf2")
    reference.run(until=2.0)
    errors = []
    for tolerance in (3e-3, 3e-4):
        flow = smooth_flow(kind, dt=100.0, scheme=scheme, step_tolerance=tolerance)
        flow.run(until=2.0)
        assert flow.t == 2.0
        errors.append(np.abs(gather(flow.u) - gather(reference.u)).max())
    assert errors[1] < min(errors[0] / 2, 0.02)


def test_a_failed_step_is_retried_with_a_smaller_one():
    u = function(square(32), disc)
    energy, options = obstacle_energy(u, 1e-3), nsn.Options(max_iterations=2)
    arguments = {"dt": 10.0, "constraints": [abs(u) <= 1], "options": options}
    with pytest.raises(nsn.ConvergenceError):
        nsn.AllenCahn(energy, u, **arguments).step()
    flow = nsn.AllenCahn(energy, u, step_tolerance=0.5, **arguments)
    assert flow.step().converged and 0 < flow.t < 10


def test_a_controlled_run_ends_in_equilibrium_with_long_steps():
    u = function(square(24), lambda x: np.sign(0.3 - np.abs(x[:2] - 0.5).max(axis=0)))
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 4e-3),
        u,
        dt=1e-3,
        constraints=[abs(u) <= 1],
        scheme="bdf2",
        step_tolerance=1e-2,
    )
    flow.run(until=10.0)
    assert np.ptp(gather(flow.w)) < 1e-3 and flow.dt > 0.1


def test_pfhub_1b_follows_the_spectral_solution():
    hierarchy = nsn.MeshHierarchy(problems.pfhub_mesh(25, mesh.CellType.quadrilateral), 3)
    c = problems.pfhub_start(hierarchy.finest)
    steps = {"dt": 0.01, "scheme": "bdf2", "step_tolerance": 5e-3}
    flow = nsn.CahnHilliard(problems.pfhub_energy(c), c, mobility=5, hierarchy=hierarchy, **steps)
    for time, energy in problems.PFHUB_1B_SPECTRAL.items():
        flow.run(until=time)
        assert flow.energy() == pytest.approx(energy, rel=0.02)


@pytest.mark.parallel(2)
def test_pfhub_1a_has_the_published_energies():
    c = problems.pfhub_start(problems.pfhub_mesh(200))
    flow = nsn.CahnHilliard(
        problems.pfhub_energy(c),
        c,
        dt=0.01,
        mobility=problems.PFHUB_MOBILITY,
        periodic=True,
        scheme="bdf2",
        step_tolerance=3e-3,
    )
    for time, energy in problems.PFHUB_1A_MEMPHIS.items():
        flow.run(until=time)
        assert flow.energy() == pytest.approx(energy, rel=0.01)
