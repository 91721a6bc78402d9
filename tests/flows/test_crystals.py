"""Flows whose energy holds div(grad(u))."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from checks import function, gather, integral, points
from dolfinx import mesh
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp
from ufl import div, dot, dx, grad

import dolfinx_nsn as nsn


def box(n, side, dimension=2):
    if dimension == 1:
        return mesh.create_interval(MPI.COMM_WORLD, n, [0, side])
    return mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [n, n])


def crystal(p, laplacian=None):
    laplacian = div(grad(p)) if laplacian is None else laplacian
    return ((p + laplacian) ** 2 / 2 - p**2 / 8 + p**4 / 4) * dx


def ripples(x):
    return -0.1 + 0.01 * np.cos(x[0]) + 0.01 * np.cos(0.75 * x[0])


def waves(x):
    return -0.2 + 0.2 * np.cos(x[0]) + 0.2 * np.cos(x[0] / 2) * np.cos(x[1])


def in_cosine_modes(until, is_conserved, modes=16):
    """The solution from `waves` on [0, 2 pi]^2, as a function of the position."""
    x, k = (np.arange(modes) + 0.5) * 2 * np.pi / modes, np.arange(modes) / 2
    squares = k[:, None] ** 2 + k**2

    def rate(_, p):
        p = p.reshape(modes, modes)
        force = ((1 - squares) ** 2 - 0.25) * dctn(p) + dctn(p**3)
        return -idctn(force * (squares if is_conserved else 1)).ravel()

    start = waves(np.meshgrid(x, x, indexing="ij")).ravel()
    end = solve_ivp(rate, (0, until), start, "BDF", rtol=1e-7, atol=1e-9).y[:, -1]
    weights = np.where(k > 0, 1.0, 0.5) / modes
    amplitudes = dctn(end.reshape(modes, modes)) * np.outer(weights, weights)
    return lambda x: np.einsum("ab,ai,bi->i", amplitudes, *(np.cos(np.outer(k, y)) for y in x[:2]))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_crystal_of_prisms_pf(dt):
    p = function(box(128, 8 * np.pi, 1), ripples)
    flow = nsn.CahnHilliard(crystal(p), p, dt=dt)
    flow.run(until=40)
    assert [gather(p).max(), gather(p).min()] == pytest.approx([0.448, -0.638], rel=0.02)
    assert np.diff(flow.history.energy).max() <= 1e-14 and np.ptp(flow.history.mass) < 1e-12


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", [nsn.CahnHilliard, nsn.AllenCahn])
def test_the_error_against_cosine_modes_has_order_two(kind):
    exact, errors = in_cosine_modes(3.0, kind is nsn.CahnHilliard), []
    for n in (16, 32):
        p = function(box(n, 2 * np.pi), waves)
        (flow := kind(crystal(p), p, step_tolerance=1e-6)).run(until=3.0)
        errors.append(integral((p - function(p.function_space.mesh, exact)) ** 2 * dx) ** 0.5)
        assert flow.statistics["fallbacks"] == 0
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "settings",
    [{}, {"dt": 2.0}, {"periodic": True}, {"options": nsn.Options(linear_solver="direct")}],
    ids=["controlled", "fixed", "periodic", "direct"],
)
def test_a_negative_gradient_term_gives_the_same_flow(settings):
    ends = []
    for is_square in (True, False):
        p = function(box(24, 4 * np.pi), waves)
        opened = ((p.dx(0, 0) + p.dx(1, 1)) ** 2 / 2 - grad(p) ** 2 + 3 * p**2 / 8 + p**4 / 4) * dx
        flow = nsn.CahnHilliard(crystal(p) if is_square else opened, p, **settings)
        flow.run(until=10)
        ends.append(gather(p))
    assert ends[1] == pytest.approx(ends[0], abs=0.01 * np.ptp(ends[0]))


@pytest.mark.parallel(1, 2)
def test_a_bounded_crystal_keeps_its_bound_and_its_mass():
    p = function(box(20, 4 * np.pi), lambda x: np.maximum(waves(x), -0.45))
    flow = nsn.CahnHilliard(crystal(p), p, constraints=[p >= -0.45])
    flow.run(until=10)
    assert gather(p).min() == -0.45 and np.ptp(flow.history.mass) < 1e-11
    assert np.diff(flow.history.energy).max() < 0 and "MUMPS" in str(flow)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_second_unknown_may_be_written_out_beside_a_conserved_field(dt):
    p = function(box(128, 8 * np.pi, 1), ripples)
    q, v = function(p.function_space.mesh), ufl.TestFunction(p.function_space)
    flow = nsn.GradientFlow(
        crystal(p, q),
        [nsn.Conserved(p), nsn.Equilibrium(q)],
        constraints=[(q * v + dot(grad(p), grad(v))) * dx == 0],
        dt=dt,
    )
    flow.run(until=40)
    assert [gather(p).max(), gather(p).min()] == pytest.approx([0.448, -0.638], rel=0.02)
    assert np.ptp(flow.history.mass[:, 0]) < 1e-12


def test_a_willmore_term_regularises_a_strong_anisotropy():
    u = function(box(32, 16), lambda x: np.tanh((6 - np.hypot(x[0] - 8, x[1] - 8)) / 2**0.5))
    energy = (nsn.anisotropy.kobayashi(grad(u), 0.15, 4) ** 2 / 2 + (1 - u**2) ** 2 / 4) * dx
    with pytest.raises(nsn.ModelError, match="add a Willmore term"):
        nsn.CahnHilliard(energy, u)
    flow = nsn.CahnHilliard(energy + (div(grad(u)) + u - u**3) ** 2 / 4 * dx, u)
    flow.run(until=200)
    assert np.diff(flow.history.energy).max() < 0
    # The corners of the Wulff shape lie on the axes, 1.15 / 0.85 times as far out as its sides.
    inside = points(u.function_space)[gather(u) > 0, :2] - 8
    assert np.abs(inside).max() > 1.1 * np.abs(inside.sum(axis=1)).max() / 2**0.5


def test_a_restart_takes_the_same_steps(tmp_path):
    flows = []
    for _ in range(2):
        p = function(box(16, 2 * np.pi), waves)
        flows.append(nsn.CahnHilliard(crystal(p), p))
    flows[0].run(until=1, checkpoint=tmp_path / "state.h5", output=tmp_path / "run.xdmf")
    flows[1].load(tmp_path / "state.h5")
    for flow in flows:
        flow.run(until=3)
    assert flows[1].history.time == pytest.approx(flows[0].history.time, rel=1e-9)
    assert gather(flows[1].u) == pytest.approx(gather(flows[0].u), abs=1e-9)


def test_si_units_take_the_same_steps():
    counts = []
    for length, depth in ((1.0, 1.0), (1e-10, 1e9)):
        p = function(box(12, 2 * np.pi * length), lambda x, length=length: waves(x / length))
        density = (p + length**2 * div(grad(p))) ** 2 / 2 - p**2 / 8 + p**4 / 4
        (flow := nsn.CahnHilliard(depth * density * dx, p, mobility=length**2 / depth)).run(until=3)
        counts.append(flow.statistics["steps"] + flow.statistics["rejections"])
    assert counts[0] == pytest.approx(counts[1], abs=1)
