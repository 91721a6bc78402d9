"""Many phases, solved for where they are present. The checks are those of the whole problem."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from checks import (
    COMM,
    assert_stationary_on_simplex,
    dirichlet,
    function,
    gather,
    operators,
    square,
)
from dolfinx import fem

import dolfinx_nsn as nsn

G, CELLS = 6e-4, 42


def bricks(msh, phases, floor=0.0):
    """Three courses of bricks, which take the phases in turn."""

    def fractions(x):
        rows = np.arange(9) // 3
        centres = np.array([(np.arange(9) % 3 + 0.25 + rows % 2 / 2) / 3, (rows + 0.5) / 3])
        distances = np.linalg.norm(x[:2, None] - centres[:, :, None], axis=0)
        shares = np.maximum(1 - (distances - distances.min(axis=0)) / 0.07, 0)
        values = np.array([shares[phase::phases].sum(axis=0) for phase in range(phases)])
        return floor + (1 - phases * floor) * values / values.sum(axis=0)

    return function(msh, fractions, (phases,))


def tensions(phases):
    matrix = np.random.default_rng(phases).uniform(0.45, 0.55, (phases, phases))
    return (matrix + matrix.T) * (1 - np.eye(phases))


def density(u):
    interaction = fem.Constant(u.function_space.mesh, tensions(len(u)))
    return G / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) + ufl.dot(interaction * u, u) / 2


def solved_width(flow):
    return flow.__stepper__.system.problem.solver.norm.parts[-1][1].stop


def allen_cahn_slope(flow, u, lumped=False):
    """Take an implicit step of `density`. Returns its residual per volume, and the new values."""
    stiffness, mass, volumes = operators(u.function_space.mesh)
    mass, old = sp.diags_array(volumes) if lumped else mass, gather(u)
    flow.step()
    new = gather(u)
    new[abs(new) < 1e-14] = 0.0  # A sum's rounding has nowhere to go if the rest is on a bound.
    slope = G * stiffness @ new + mass @ (new @ tensions(len(u)) + (new - old) / flow.dt)
    return slope / volumes[:, None], new


def simplex_with_upper_bounds(u):
    """A pure phase then rests on a bound too, and leaves the sum's multiplier open."""
    return [*nsn.simplex(u), *(c <= 1 for c in u)]


def grow_and_nucleate(before_step=lambda u: None):
    """Take checked steps. Returns the width and the fallbacks of each, and the last values."""
    msh = square(CELLS)
    u, (_, mass, volumes) = bricks(msh, 9), operators(msh)
    drive = function(msh, lambda x: np.outer(np.eye(9)[0], -0.25 + 0 * x[0]), (9,))
    energy = (density(u) + ufl.dot(drive, u)) * ufl.dx
    constraints, selections = simplex_with_upper_bounds(u), []
    flow = nsn.AllenCahn(energy, u, dt=0.5, constraints=constraints, scheme="implicit")
    for step in range(12):
        if step == 10:
            drive.interpolate(lambda x: np.outer(np.eye(9)[0], -5.0 * (x[0] + x[1] > 1.85)))
        before_step(u)
        slope, new = allen_cahn_slope(flow, u)
        assert_stationary_on_simplex(slope + mass @ gather(drive) / volumes[:, None], new)
        assert solved_width(flow) < 9 and (step != 10 or flow.report.fallbacks > 0)
        selections.append((solved_width(flow), flow.report.fallbacks))
    assert new[gather(drive)[:, 0] < 0, 0].max() == 1
    return selections, new


@pytest.mark.parallel(1, 2)
def test_a_grain_that_grows_through_its_margin_and_one_that_appears_elsewhere():
    grow_and_nucleate()


def shake(u, random, leaves_traces):
    """Change the last bits of each value; with traces, by those of 1, so that zeros change too."""
    values = u.x.array
    errors = np.finfo(float).eps * random.integers(-2, 3, len(values))
    values[:] = np.clip(values + errors * (1 if leaves_traces else values), 0, 1)
    u.x.scatter_forward()


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("leaves_traces", [False, True])
def test_the_selection_does_not_hang_on_rounding(leaves_traces):
    selections, values = grow_and_nucleate()
    for seed in range(2):
        random = np.random.default_rng([seed, COMM.rank])
        shaken = grow_and_nucleate(partial(shake, random=random, leaves_traces=leaves_traces))
        assert shaken[0] == selections
        assert np.abs(shaken[1] - values).max() < 1e-6


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("smoother", ["gauss-seidel", "jacobi"])
@pytest.mark.parametrize("trace", [0.0, 2e-16])
def test_a_trace_beside_a_pure_phase_does_not_keep_a_better_phase_out(trace, smoother):
    """Phases 2 to 7 each beat the one before, and lose to phase 0. Only phase 8 beats that."""
    start, costs = np.eye(9)[0] + trace * np.eye(9)[1], np.array([0.0, 7, 6, 5, 4, 3, 2, 1, -1])
    u = function(square(4), lambda x: np.outer(start, 1 + 0 * x[0]), (9,))
    drive = fem.Constant(u.function_space.mesh, costs - np.eye(9)[0])
    energy = G * dirichlet(u) + ufl.dot(u / 2 + drive, u) * ufl.dx
    options = nsn.Options(smoother=smoother, nested_iteration=False)
    constraints = simplex_with_upper_bounds(u)
    nsn.MinimizationProblem(energy, u, constraints=constraints, options=options).solve()
    assert np.abs(gather(u) - (np.eye(9)[0] + np.eye(9)[8]) / 2).max() < 1e-8


def test_a_floor_under_each_phase_and_a_term_for_triple_junctions():
    msh, floor = square(CELLS), 0.01
    u = bricks(msh, 9, floor)
    energy = (density(u) + 3 * u[0] * u[1] * u[3]) * ufl.dx
    constraints = [*(c >= floor for c in u), ufl.eq(sum(u), 1)]
    flow = nsn.AllenCahn(
        energy, u, dt=0.3, constraints=constraints, scheme="implicit", lumped_mass=True
    )
    for _ in range(2):
        slope, new = allen_cahn_slope(flow, u, lumped=True)
        slope[:, [0, 1, 3]] += 3 * new[:, [1, 0, 0]] * new[:, [3, 3, 1]]
        assert_stationary_on_simplex(slope, (new - floor) / (1 - 9 * floor))
    assert solved_width(flow) < 9


@pytest.mark.parallel(1, 2)
def test_conserved_phases():
    msh, dt = square(CELLS), 1e-4
    u, (stiffness, mass, volumes) = bricks(msh, 6, 0.01), operators(msh)
    constraints = [*(c >= 0.01 for c in u), ufl.eq(sum(u), 1)]
    energy = (G / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) - ufl.dot(u, u) / 2) * ufl.dx
    flow = nsn.CahnHilliard(energy, u, dt=dt, constraints=constraints)
    for _ in range(2):
        old = gather(u)
        flow.step()
        new, w = gather(u), gather(flow.w)
        assert np.abs((mass @ (new - old) + dt * stiffness @ w) / volumes[:, None]).max() < 1e-6
        slope = (G * stiffness @ new - mass @ (old + w)) / volumes[:, None]
        assert_stationary_on_simplex(slope, (new - 0.01) / 0.94)
        assert np.abs(volumes @ (new - old)).max() < 1e-13
    assert solved_width(flow) < 6
