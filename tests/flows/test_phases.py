"""Flows on the Gibbs simplex."""

import numpy as np
import pytest
import ufl
from checks import (
    assert_stationary_on_simplex,
    function,
    gather,
    obstacle_energy,
    operators,
    points,
    square,
)
from dolfinx import fem

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.peers import SimplexPeer

DT, G = problems.DISCS_DT[2], problems.DISCS_G[2]


def phases_flow(msh, phases, theta=0.0, **kwargs):
    u = problems.phases_start(msh, phases)
    energy = problems.phases_energy(u, theta and fem.Constant(msh, theta))
    return nsn.CahnHilliard(energy, u, dt=DT, constraints=nsn.simplex(u), **kwargs)


@pytest.mark.parametrize("theta", [0.0, 0.1])
def test_two_phases_are_the_scalar_model(theta):
    msh = problems.discs_mesh(32)
    flow, u = phases_flow(msh, 2, theta / 2), problems.discs_start(msh)
    energy = problems.discs_energy(u, theta and fem.Constant(msh, theta))
    nsn.CahnHilliard(energy, u, dt=DT, constraints=[abs(u) <= 1]).run(until=3 * DT)
    flow.run(until=3 * DT)
    assert np.abs(gather(flow.u) @ [-1, 1] - gather(u)).max() < 1e-6


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("theta", [0.0, 0.1])
def test_three_phases_match_the_peer(theta):
    flow = phases_flow(problems.discs_mesh(24), 3, theta)
    peer = SimplexPeer(flow.u, theta=theta)
    for _ in range(3):
        flow.step()
        peer.step()
    assert np.abs(gather(flow.u) - gather(peer.u)).max() < 1e-6


@pytest.mark.parametrize("phases", [3, 4])
def test_sums_masses_and_newton_steps(phases):
    flow = phases_flow(problems.discs_mesh(48), phases)
    volumes = operators(flow.u.function_space.mesh)[2]
    masses, steps = volumes @ gather(flow.u), [flow.step().iterations for _ in range(4)]
    u = gather(flow.u)
    assert u.min() == 0 and np.abs(u.sum(axis=1) - 1).max() < 1e-13
    assert np.abs(volumes @ u - masses).max() < 1e-13 and max(steps[1:]) <= 15
    assert flow.report.linear_iterations < 25
    assert np.abs(gather(flow.w).sum(axis=1)).max() < 1e-13


@pytest.mark.parametrize("theta", [0.0, 0.1])
def test_an_absent_phase_changes_nothing(theta):
    msh = problems.discs_mesh(24)
    two, three = phases_flow(msh, 2, theta), phases_flow(msh, 3, theta)
    three.u.x.array[:] = np.insert(two.u.x.array.reshape(-1, 2), 1, 0.0, axis=1).ravel()
    for flow in (two, three):
        flow.run(until=3 * DT)
    assert np.abs(np.insert(gather(two.u), 1, 0.0, axis=1) - gather(three.u)).max() < 1e-6


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("scheme", ["semi-implicit", "implicit"])
@pytest.mark.parametrize("kind", [nsn.CahnHilliard, nsn.AllenCahn])
def test_interaction_and_mobility_matrices(kind, scheme):
    msh = problems.discs_mesh(24)
    u = problems.phases_start(msh, 3)
    interaction = np.array([[0, 1, 0.7], [1, 0, 1.2], [0.7, 1.2, 0]])
    mobility = np.array([[1.5, -1, -0.5], [-1, 1.2, -0.2], [-0.5, -0.2, 0.7]])
    density = (
        2e-3 * ufl.inner(ufl.grad(u), ufl.grad(u)) + ufl.dot(ufl.as_matrix(interaction) * u, u) / 2
    )
    dt = 1e-3 if kind is nsn.CahnHilliard else 0.1
    flow = kind(
        density * ufl.dx, u, dt=dt, constraints=nsn.simplex(u), mobility=mobility, scheme=scheme
    )
    stiffness, mass, volumes = operators(msh)
    old = gather(u)
    flow.step()
    new = gather(u)
    if kind is nsn.CahnHilliard:
        w = gather(flow.w)
        assert (
            np.abs((mass @ (new - old) + dt * stiffness @ w @ mobility) / volumes[:, None]).max()
            < 1e-6
        )
    else:
        w = -(new - old) @ np.linalg.pinv(mobility) / dt
    slope = 4e-3 * stiffness @ new + mass @ (
        (new if scheme == "implicit" else old) @ interaction - w
    )
    assert_stationary_on_simplex(slope / volumes[:, None], new)


def test_three_equal_phases_meet_at_120_degrees():
    """A T-junction whose ends are held on the walls relaxes to the Steiner point of those ends."""
    msh = square(64)

    def tee(x):
        right, top = (np.clip(0.5 + 12 * (x[k] - 0.5), 0, 1) for k in (0, 1))
        return np.array([top, (1 - top) * right, (1 - top) * (1 - right)])

    u = function(msh, tee, (3,))
    walls = fem.locate_dofs_geometrical(
        u.function_space, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0)
    )
    flow = nsn.AllenCahn(
        obstacle_energy(u, 8e-4),
        u,
        dt=0.9,
        constraints=nsn.simplex(u),
        scheme="implicit",
        bcs=[fem.dirichletbc(u.copy(), walls)],
    )
    flow.run(until=500)
    weights = gather(u).prod(axis=1)
    junction = weights @ points(u.function_space) / weights.sum()
    assert 2 * np.degrees(np.arctan2(0.5, 0.5 - junction[1])) == pytest.approx(120, abs=4)


def test_a_start_off_the_simplex_is_refused():
    flow = phases_flow(problems.discs_mesh(4), 3)
    flow.u.x.array[:] *= 0.9
    with pytest.raises(nsn.ModelError, match=r"off the simplex.*u\[0\]"):
        flow.step()
