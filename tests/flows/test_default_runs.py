"""Runs without dt solve each step roughly. What must hold all the same."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from checks import (
    COMM,
    boundary_condition,
    dirichlet,
    function,
    gather,
    matrix,
    operators,
    points,
    ripple,
    square,
)
from dolfinx import fem, mesh
from runs import coupled_flow, table
from scipy.sparse.linalg import spsolve

import dolfinx_nsn as nsn

G = 4e-3
DATA = Path(__file__).parents[1] / "data"


def quench(kind, well, msh=None, **settings):
    u = function(msh or square(24), lambda x: 0.3 * ripple(x))
    p, g = ufl.grad(u), fem.Constant(u.function_space.mesh, G)
    factor = 1 + 0.05 * ufl.cos(4 * ufl.atan2(p[1], p[0])) if well == "fourfold" else 1
    entropy = 0.1 * ((1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u))
    convex = {"quartic": u**4 / 4, "logarithmic": entropy}.get(well, 0)
    energy = (g / 2 * factor**2 * ufl.dot(p, p) + convex - u**2 / 2) * ufl.dx
    bounds = [] if well == "quartic" else [abs(u) <= 1]
    mobility = 1.0 if kind is nsn.CahnHilliard else 50.0
    return kind(energy, u, constraints=bounds, mobility=mobility, **settings)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("well", ["quartic", "obstacle", "logarithmic", "fourfold"])
@pytest.mark.parametrize("kind", [nsn.CahnHilliard, nsn.AllenCahn])
def test_the_energy_never_rises_and_the_bounds_and_the_mass_are_exact(kind, well):
    flow, largest = quench(kind, well), []
    flow.run(until=3.0, callbacks=[lambda flow: largest.append(abs(gather(flow.u)).max())])
    energy = flow.history.energy
    assert np.diff(energy).max() <= 1e-13 * np.abs(energy).max()
    assert max(largest) <= 1 or well == "quartic"
    assert np.ptp(flow.history.mass) < 1e-14 or kind is nsn.AllenCahn


def driven(**settings):
    msh = square(24)
    rate = fem.Constant(msh, 0.0)

    def update(t):
        rate.value = 2 * np.sin(60 * t)

    source = rate * ufl.cos(ufl.pi * ufl.SpatialCoordinate(msh)[0])
    return quench(nsn.CahnHilliard, "quartic", msh, source=source, update=update, **settings)


RESTARTED = {
    "quartic": lambda: quench(nsn.CahnHilliard, "quartic"),
    "obstacle": lambda: quench(nsn.CahnHilliard, "obstacle"),
    "fourfold": lambda: quench(nsn.CahnHilliard, "fourfold"),
    "logarithmic": lambda: quench(nsn.AllenCahn, "logarithmic"),
    "driven": driven,
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("name", RESTARTED)
def test_a_restarted_run_takes_the_steps_of_an_unbroken_one(name, shared_path):
    unbroken, restarted, path = RESTARTED[name](), RESTARTED[name](), shared_path / "c.h5"

    def save(flow):
        if flow.t > 0.02 and not path.exists():
            flow.save(path)
        COMM.barrier()

    unbroken.run(until=0.1, callbacks=[save])
    restarted.load(path)
    assert 0.02 < restarted.t < 0.05
    restarted.run(until=0.1)
    assert restarted.history.time == pytest.approx(unbroken.history.time, rel=1e-6)
    assert gather(restarted.u) == pytest.approx(gather(unbroken.u), abs=1e-6)


@pytest.mark.parallel(1, 2)
def test_a_restarted_coupled_run_matches_to_the_accuracy_of_its_steps(shared_path):
    unbroken, restarted = (coupled_flow(square(12)) for _ in range(2))
    unbroken.run(until=0.05, checkpoint=shared_path / "c.h5")
    restarted.load(shared_path / "c.h5")
    for flow in (unbroken, restarted):
        flow.run(until=0.2)
    for found, right in zip(restarted.u, unbroken.u, strict=True):
        assert gather(found) == pytest.approx(gather(right), abs=1e-3 * np.ptp(gather(right)))


@pytest.mark.parallel(1, 2)
def test_a_file_of_version_3_loads():
    """Two ranks wrote it in a run without dt, at t = 0.01. It must never be written anew."""
    flow, unbroken = (coupled_flow(square(3)) for _ in range(2))
    flow.load(DATA / "automatic-v3.h5")
    assert flow.t == flow.history.time[-1] == 0.01
    assert flow.energy() == pytest.approx(flow.history.energy[-1], rel=1e-12)
    for each in (flow, unbroken):
        each.run(until=0.02)
    for found, right in zip(flow.u, unbroken.u, strict=True):
        assert table(found) == pytest.approx(table(right), abs=0.02 * np.ptp(gather(right)))


def test_a_file_of_version_2_goes_on_with_automatic_steps():
    flow, unbroken = (coupled_flow(square(3)) for _ in range(2))
    flow.load(DATA / "coupled-v2.h5")
    for each in (flow, unbroken):
        each.run(until=0.05)
    for found, right in zip(flow.u, unbroken.u, strict=True):
        assert table(found) == pytest.approx(table(right), abs=0.02 * np.ptp(gather(right)))


@pytest.mark.parallel(1, 2)
def test_the_statistics_count_all_work_since_the_flow_was_built():
    flow = quench(nsn.CahnHilliard, "obstacle")
    assert set(flow.statistics.values()) == {0}
    flow.dt = 1.0
    flow.run(until=0.1)
    found, history = flow.statistics, flow.history
    assert COMM.allgather(dict(found)) == [dict(found)] * COMM.size
    assert found["steps"] == len(history) - 1
    for total, prefix in (("rejections", "rejected_"), ("fallbacks", "fallback_")):
        assert found[total] == sum(n for name, n in found.items() if name.startswith(prefix))
    # The history leaves out the rejected steps.
    assert found["rejections"] > 0 and found["cycles"] > history.linear_iterations.sum()
    assert 0 < found["setups"] <= found["cycles"] and found["newton_steps"] >= found["steps"]
    assert min(found.seconds.values()) >= 0 < found.seconds["total"]
    assert all(name in str(found) for name in [*found, *found.seconds])
    flow.step()
    assert flow.statistics["steps"] == found["steps"] + 1


def test_a_model_without_bounds_takes_no_sweep_and_forms_its_levels_once():
    flow = quench(nsn.CahnHilliard, "quartic")
    flow.run(until=1.0)
    assert "levels that are kept" in str(flow)
    assert (flow.statistics["tnnmg_steps"], flow.statistics["setups"]) == (0, 1)


@pytest.mark.parametrize("cells", [20, 100])
def test_a_finely_resolved_front_between_obstacles_keeps_its_speed(cells):
    """u = sin(x - c t) solves u_t = u'' + u + c sqrt(1 - u^2), and spans `cells` cells."""
    speed, length = 0.2, 4 * np.pi
    u = function(
        mesh.create_interval(COMM, 4 * cells, [0.0, length]),
        lambda x: np.sin(np.clip(0.75 * length - x[0], -np.pi / 2, np.pi / 2)),
    )
    drive = speed / 2 * (u * ufl.sqrt(1 - u**2) + ufl.asin(u))
    flow = nsn.AllenCahn(dirichlet(u) + (drive - u**2 / 2) * ufl.dx, u, constraints=[abs(u) <= 1])
    flow.run(until=25)
    moved = (flow.history.mass[0] - flow.history.mass[-1]) / 2
    assert moved == pytest.approx(25 * speed, rel=0.02)


@pytest.mark.parametrize("cells", [20, 60])
def test_a_finely_resolved_front_grows_from_a_reservoir_at_its_speed(cells):
    """Behind the front u = 1, so w is linear, and the front's place s has s' = w(0) / (2 s)."""
    start, length, potential = 6 * np.pi, 12 * np.pi, 0.1
    u = function(
        mesh.create_interval(COMM, 12 * cells, [0.0, length]),
        lambda x: np.sin(np.clip(start - x[0], -np.pi / 2, np.pi / 2)),
    )
    held = boundary_condition(u.function_space, potential, lambda x: np.isclose(x[0], 0))
    energy = dirichlet(u) - u**2 / 2 * ufl.dx
    flow = nsn.CahnHilliard(energy, u, constraints=[abs(u) <= 1], potential_bcs=[held])
    flow.run(until=4000)
    moved = (flow.history.mass[-1] - flow.history.mass[0]) / 2
    assert moved == pytest.approx(np.sqrt(start**2 + potential * 4000) - start, rel=0.02)


def exact_diffusion(stiffness, mass, start, time, free):
    """Crank and Nicolson's steps, graded so that they damp the fastest modes."""
    values, ends = start.copy(), time * np.r_[0, np.geomspace(1e-9, 1, 400)]
    for dt in np.diff(ends):
        system = sp.csc_array((mass + dt / 2 * stiffness)[free][:, free])
        values[free] -= spsolve(system, dt * (stiffness @ values)[free])
    return values


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("cells", "contrast"), [(4, 1.0), (24, 1.0), (24, 1e6), (32, 1e8), (24, 1e-6)]
)
def test_heat_enters_from_a_wall_and_passes_an_inclusion(cells, contrast):
    """The coarse levels follow the Laplacian, so a cycle barely moves a stiff inclusion."""
    msh = square(cells)
    inside = function(msh, lambda x: np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.2, element=("DG", 0))
    inside.x.array[:] = np.where(inside.x.array, contrast, 1.0)
    u = function(msh, lambda x: (1 - x[0]) ** 8)
    wall = boundary_condition(u.function_space, 1.0, lambda x: np.isclose(x[0], 0))
    energy, start = inside * ufl.grad(u) ** 2 / 2 * ufl.dx, gather(u)
    stiffness, free = matrix(ufl.derivative(ufl.derivative(energy, u), u)), points(u.function_space)
    right = exact_diffusion(stiffness, operators(msh)[1], start, 0.2, free[:, 0] > 1e-9)
    nsn.AllenCahn(energy, u, bcs=[wall]).run(until=0.2)
    assert gather(u) == pytest.approx(right, abs=0.02)
    assert (gather(u)[free[:, 0] < 1e-9] == 1).all()


def test_a_flow_that_waits_for_its_start_names_its_solver():
    u = function(square(10), lambda x: 0 * x[0])
    flow = nsn.CahnHilliard((ufl.grad(u) ** 2 - u**2) * ufl.dx, u, constraints=[abs(u) <= 1])
    assert "levels that are kept" in str(flow)


@pytest.mark.parallel(1, 2)
def test_a_bound_follows_a_governed_field_within_the_step():
    """The ceiling rises as 2 - exp(-t), and u is pressed against it."""
    msh = square(10)
    u, ceiling = (function(msh, lambda x: 1 + 0 * x[0]) for _ in range(2))
    law = (nsn.Dt(ceiling) + ceiling - 2) * ufl.TestFunction(ceiling.function_space) * ufl.dx
    fields = [nsn.Nonconserved(u), nsn.Governed(ceiling, law)]
    energy = (ufl.grad(u) ** 2 - 50 * u) * ufl.dx
    nsn.GradientFlow(energy, fields, constraints=[u <= ceiling]).run(until=1)
    assert gather(ceiling) == pytest.approx(2 - np.exp(-1), rel=0.02)
    assert gather(u) == pytest.approx(gather(ceiling), rel=1e-4)
