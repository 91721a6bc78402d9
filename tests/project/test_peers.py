"""The peers are the oracles of other tests, so they are checked against something else."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from sample_meshes import gathered
from scipy.integrate import solve_ivp

from benchmarks import peers, problems
from benchmarks.models import quenches
from benchmarks.models.common import stacked
from benchmarks.models.linear_solvers import SOLVERS
from benchmarks.models.newton import CENTRE, VERTEX, NewtonFlow, Settings, System
from benchmarks.pfhub.common import field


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


def newton_flow(u, well, settings, **bounds):
    x = stacked([u], 1)
    energy = well(x[0]) * VERTEX + ufl.grad(x[0]) ** 2 / 2 * CENTRE
    return NewtonFlow(System(x, energy, conserved={0: (1, 1)}, **bounds), settings, 0.1), x


def test_the_bounded_newton_peer_ends_in_the_obstacle_interface():
    u = field(quenches.box(60, 6.0, 1), "u", lambda x: 0.1 * (x[0] - 3))
    settings = Settings("petsc-lu", 1e-2, 1e-6)
    flow, x = newton_flow(u, lambda u: (1 - u**2) / 2, settings, bounds={0: (-1, 1)})
    flow.run(until=200)
    distance = u.function_space.tabulate_dof_coordinates()[:, 0] - 3
    assert abs(x.x.array[::2]).max() == 1
    assert x.x.array[::2] == pytest.approx(np.sin(distance.clip(-np.pi / 2, np.pi / 2)), abs=2e-3)
    assert flow.energy() == pytest.approx(np.pi / 2, rel=1e-3)


def test_the_logarithmic_newton_peer_follows_radau():
    n, h, theta = 16, 0.5, 0.4
    u = field(quenches.box(n, n * h, 1), "u", lambda x: 0.1 + 0.2 * np.cos(np.pi * x[0] / (n * h)))
    order = u.function_space.tabulate_dof_coordinates()[:, 0].argsort()

    def laplacian(values):
        return np.diff(np.pad(values, 1, "reflect"), 2) / h**2

    def rate(_, values):
        return laplacian(theta * np.arctanh(values) - values - laplacian(values))

    def well(u):
        return theta / 2 * ((1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)) - u**2 / 2

    expected = solve_ivp(rate, (0, 30), u.x.array[order], "Radau", rtol=1e-8, atol=1e-10).y[:, -1]
    flow, x = newton_flow(u, well, Settings("petsc-lu", 1e-5), bounds={0: (-1, 1)}, has_poles=True)
    flow.run(until=30)
    assert expected.max() > 0.95
    assert x.x.array[::2][order] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("folds", [3, 4])
def test_the_guarded_anisotropy_is_the_stated_one(folds):
    u = quenches.ripples(quenches.box(6, 3.0), seed=1)
    stated, guarded = (
        fem.assemble_scalar(fem.form(gamma2(u, 0.05, folds) * CENTRE))
        for gamma2 in (quenches.gamma2, quenches.guarded_gamma2)
    )
    assert guarded == pytest.approx(stated, rel=1e-9)


def quench_energy(solver):
    peer = partial(NewtonFlow, settings=Settings(solver, 1e-2))
    flow, energy = quenches.obstacle(14, peer)()
    flow.run(until=30)
    return energy()


@pytest.mark.parametrize("solver", ["cholesky", "gmres-ilu2-loose", "fieldsplit-gamg"])
def test_the_newton_peers_linear_solvers_agree(solver):
    assert quench_energy(solver) == pytest.approx(quench_energy("petsc-lu"), rel=5e-3)


def test_a_factorisation_of_the_newton_peer_reads_its_options():
    peer = partial(NewtonFlow, settings=Settings("cholesky-amf", 1e-2))
    flow = quenches.obstacle(6, peer)()[0]
    flow.run(until=1)
    factor = flow._newton.solver.getKSP().getPC().getFactorMatrix()
    assert factor.getMumpsIcntl(7) == SOLVERS["cholesky-amf"].options["mat_mumps_icntl_7"]
