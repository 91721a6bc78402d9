"""The peers are the oracles of other tests, so they are checked against something else."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from sample_meshes import gathered

from benchmarks import peers, problems


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def assemble(form):
    vector = fem.assemble_vector(fem.form(form))
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local]


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("variant", ["rsls-lu", "rsls-cg-mg"])
def test_ball_errors_match_the_published_digits(variant):
    for nodes, mean, largest in problems.Ball.ERRORS:
        meshes = [problems.Ball.mesh(n) for n in problems.level_sizes(nodes - 1)]
        u = peers.ObstaclePeer(problems.Ball, meshes, variant=variant).solve()
        exact = fem.Function(u.function_space)
        exact.interpolate(problems.Ball.exact)
        errors = gathered(abs(owned(u) - owned(exact)))
        assert f"{errors.mean():.3e} {errors.max():.3e}" == f"{mean:.3e} {largest:.3e}"


def test_spiral_variants_agree():
    meshes = [problems.Spiral.mesh(n, "crossed") for n in problems.level_sizes(16)]
    direct, *others = (
        peers.ObstaclePeer(problems.Spiral, meshes, variant=variant).solve().x.array
        for variant in ("rsls-lu", "rsls-cg-mg", "rsls-cg-gamg")
    )
    np.testing.assert_allclose(others, [direct, direct], rtol=0, atol=1e-7)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("theta", [0.0, 0.2])
def test_an_anisotropic_step_is_optimal_for_the_stated_energy(theta):
    msh = problems.discs_mesh(12)
    start = problems.discs_start(msh)
    peer = peers.CahnHilliardPeer(start, theta=theta, anisotropic=True)
    peer.step()
    u, w, v = peer.u, peer.w, ufl.TestFunction(start.function_space)
    # The shift keeps the angle defined in the pure phases.
    p = ufl.variable(ufl.grad(u) + ufl.as_vector([1e-20, 0]))
    flux = ufl.diff(problems.DISCS_G[2] / 2 * problems.threefold(p) ** 2 * ufl.dot(p, p), p)
    weights = assemble(v * ufl.dx)
    force = assemble((ufl.dot(flux, ufl.grad(v)) - (start + w) * v) * ufl.dx(degree=2)) / weights
    best = np.tanh(-force / theta) if theta else np.clip(owned(u) - force, -1, 1)
    np.testing.assert_allclose(owned(u), best, rtol=0, atol=1e-7)
    balance = (u - start) * v + problems.DISCS_DT[2] * ufl.dot(ufl.grad(w), ufl.grad(v))
    assert abs(assemble(balance * ufl.dx) / weights).max() < 1e-8


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("theta", [0.0, 0.1])
def test_two_phases_are_the_scalar_model(theta):
    msh = problems.discs_mesh(12)
    scalar = peers.CahnHilliardPeer(problems.discs_start(msh), theta=2 * theta)
    vector = peers.SimplexPeer(problems.phases_start(msh, 2), theta=theta)
    for _ in range(2):
        scalar.step()
        vector.step()
    phases = vector.u.x.array.reshape(-1, 2)
    np.testing.assert_allclose(phases @ [-1, 1], scalar.u.x.array, rtol=0, atol=1e-7)


def test_four_phases_stay_on_the_simplex():
    start = problems.phases_start(problems.discs_mesh(12), 4)
    peer = peers.SimplexPeer(start)
    peer.step()
    phases = peer.u.x.array.reshape(-1, 4)
    assert phases.min() >= 0
    np.testing.assert_allclose(phases.sum(axis=1), 1, rtol=0, atol=1e-9)
    assert abs(peer.u.x.array - start.x.array).max() > 1e-3


def test_the_pfhub_start_has_the_published_energy():
    energy = problems.pfhub_energy(problems.pfhub_start(problems.pfhub_mesh()))
    found = fem.assemble_scalar(fem.form(energy))
    assert found == pytest.approx(problems.PFHUB_1B_SPECTRAL[0], abs=0.01)
