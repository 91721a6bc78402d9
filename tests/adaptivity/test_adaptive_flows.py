"""AdaptiveFlow, against exact laws and finer meshes."""

import gc
import weakref

from mpi4py import MPI

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import adaptivity, problems
from benchmarks.adaptivity import integral, node_count, sine_profile

WORLD = MPI.COMM_WORLD
G = 2e-3


def function(msh, values, shape=()):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)), name="u")
    u.interpolate(values)
    return u


def energy_of(u, g=G):
    return (g / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) - ufl.inner(u, u) / 2) * ufl.dx


def drop(x, centre=(0.0, 0.0, 0.0), radius=0.3, g=G):
    return sine_profile(radius - np.linalg.norm(x.T - centre, axis=1), g)


def falling_drop(mobility=lambda u: 1, squeeze=1.0, g=G, dt=0.1, **keywords):
    """A drop that a field pulls along the x-axis."""

    def model(msh):
        u = function(msh, lambda x: drop((x.T * [1, squeeze, 1]).T, (-0.4, 0.03, 0), g=g))
        energy = energy_of(u, g) - 0.5 * ufl.SpatialCoordinate(msh)[0] * u * ufl.dx
        return nsn.CahnHilliard(
            energy, u, dt=dt, constraints=[abs(u) <= 1], mobility=mobility(u), **keywords
        )

    return model


def centre_of(flow):
    msh = flow.u.function_space.mesh
    inside = 1 + flow.u
    return integral(ufl.SpatialCoordinate(msh)[0] * inside, msh) / integral(inside, msh)


def remeshings(flow):
    return np.count_nonzero(np.diff(flow.history.nodes))


def by_position(function):
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    rows = np.column_stack([space.tabulate_dof_coordinates(), function.x.array])[:owned]
    rows = np.concatenate(space.mesh.comm.allgather(rows))
    return rows[np.lexsort(rows[:, :3].round(10).T)]


def test_a_drop_moves_as_on_a_uniform_mesh_and_takes_its_own_along(monkeypatch):
    hierarchy = problems.discs_hierarchy(64)
    uniform = falling_drop(hierarchy=hierarchy)(hierarchy.finest)
    uniform.run(until=3)
    flow = nsn.AdaptiveFlow(falling_drop(), problems.square(4), tolerance=0.2)
    mass, first = integral(flow.u, flow.mesh), weakref.ref(flow.mesh)
    behind = (flow.mesh.geometry.x[:, 0] < -0.66).mean()

    def check(flow):
        assert flow.estimate <= 0.2 and flow.report.iterations <= 7
        assert abs(flow.u.x.array).max() <= 1
        assert abs(integral(flow.u, flow.mesh) - mass) < 1e-13

    with monkeypatch.context() as patch:
        patch.setattr(
            ffcx.codegeneration.jit, "_compile_objects", lambda *_, **__: pytest.fail("Compiled.")
        )
        flow.run(until=3, callbacks=[check])
    assert centre_of(flow) + 0.4 == pytest.approx(centre_of(uniform) + 0.4, rel=0.03)
    assert flow.energy() == pytest.approx(uniform.energy(), abs=3e-3)
    gc.collect()  # Whether a cycle, such as Numba's compiler leaves, has gone yet is chance.
    # The room ahead of the drop makes a mesh last, and the cells behind it are given up.
    assert 1 <= remeshings(flow) <= 4 and first() is None
    assert (flow.mesh.geometry.x[:, 0] < -0.66).mean() < behind / 2
    assert flow.w.function_space.mesh is flow.mesh


def test_the_thesis_circle_has_the_estimated_error_and_bounded_counts():
    model = adaptivity.thesis_model(adaptivity.circle_start, g=1e-3)
    rows = adaptivity.first_step(model, (0.2, 0.08))
    assert adaptivity.slope(rows) == pytest.approx(-1 / 2, abs=0.1)
    assert max(row["iterations"] for row in rows) <= 7
    flow = nsn.AdaptiveFlow(model, problems.square(1), tolerance=0.15)
    flow.run(until=3 * flow.dt)
    error = adaptivity.radial_error(flow.u, *adaptivity.radial_reference(model, 3, cells=200))
    assert 1 / 1.5 < flow.estimate / error < 1.5


def test_an_anisotropic_estimate_predicts_the_energy_of_a_finer_mesh():
    """The energy's error is of the order of the squared estimate."""
    model = adaptivity.thesis_model(adaptivity.smooth_circle_start, anisotropic=True, g=G)
    flows = [nsn.AdaptiveFlow(model, problems.square(1), tolerance=t) for t in (0.2, 0.13, 0.08)]
    for flow in flows:
        assert flow.step().iterations <= 7
    rows = [{"nodes": node_count(f.mesh), "estimate": f.estimate} for f in flows]
    # As in the thesis, the estimate falls faster on the first meshes.
    assert -0.7 < adaptivity.slope(rows) < -0.45
    errors = [abs(f.energy() - flows[-1].energy()) for f in flows[:-1]]
    # The squared norm of u is about the interface's energy.
    scale = np.pi * np.pi / 2 * G**0.5
    for flow, error in zip(flows, errors, strict=False):
        assert error < scale * flow.estimate**2


def test_nodes_follow_the_length_of_a_shrinking_circle():
    def model(msh):
        u = function(msh, lambda x: drop(x, radius=0.45, g=1e-3))
        return nsn.AllenCahn(
            energy_of(u, 1e-3), u, dt=0.9, constraints=[abs(u) <= 1], scheme="implicit"
        )

    flow = nsn.AdaptiveFlow(model, problems.square(2), tolerance=0.2)
    flow.run(until=81)
    squares = (flow.history.mass + 4) / (2 * np.pi)
    assert np.polyfit(flow.history.time, squares, 1)[0] == pytest.approx(-2e-3, rel=0.05)
    density = flow.history.nodes / np.sqrt(squares)
    assert squares[-1] < squares[0] / 4 and density.max() < 2.5 * density.min()
    flow.run(until=117)
    assert node_count(flow.mesh) == 13 and (flow.u.x.array == -1).all()


def test_a_weakly_driven_front_is_not_trapped_by_its_mesh():
    def model(msh):
        u = function(msh, lambda x: drop(x, (-1, -1, 0), radius=0.6, g=1e-4))
        energy = energy_of(u, 1e-4)
        return nsn.AllenCahn(energy, u, dt=0.9, constraints=[abs(u) <= 1], scheme="implicit")

    flow = nsn.AdaptiveFlow(model, problems.square(2), tolerance=0.15)
    flow.run(until=108)
    squares = 2 * (flow.history.mass + 4) / np.pi
    assert (squares[-1] - squares[0]) / flow.t == pytest.approx(-2e-4, rel=0.05)


def test_the_short_form_of_the_long_run():
    rows = adaptivity.long_run(steps=25, g=1e-3, dt=0.03, tolerance=0.25)
    assert max(row["drift"] for row in rows) < 1e-13
    assert any(row["remeshed"] for row in rows)
    density = [row["nodes"] / row["length"] for row in rows]
    assert max(density) < 2 * min(density)


@pytest.mark.parametrize(
    "keywords",
    [
        {"lumped_mass": True},
        {"mobility": lambda u: 1 - u**2, "dt": 1.0, "squeeze": 0.4, "lumped_mass": True},
        {"scheme": "bdf2", "step_tolerance": 2e-3},
    ],
    ids=["lumped", "degenerate", "bdf2"],
)
def test_other_schemes_keep_mass_and_bounds_across_meshes(keywords):
    flow = nsn.AdaptiveFlow(falling_drop(**keywords), problems.square(4), tolerance=0.25)
    while not remeshings(flow):
        assert flow.step().iterations <= 15
        assert len(flow.history) < 120
    assert np.ptp(flow.history.mass) < 1e-13 and abs(flow.u.x.array).max() <= 1


def test_a_random_start_is_drawn_once():
    rng, draws = np.random.default_rng(4), []

    def model(msh):
        u = function(msh, lambda x: rng.uniform(-0.05, 0.05, x.shape[1]))
        draws.append(by_position(u))
        return nsn.CahnHilliard(energy_of(u), u, dt=4e-3, constraints=[abs(u) <= 1])

    flow = nsn.AdaptiveFlow(model, mesh.create_unit_square(WORLD, 32, 32), tolerance=0.2)
    flow_start, first = by_position(flow.u), draws[0]
    kept = ((flow_start[:, :2] * 32).round(8) % 1 == 0).all(axis=1)
    assert len(first) < len(flow_start) < 10 * len(first)
    assert np.allclose(flow_start[kept], first, atol=1e-15)


def test_short_steps_do_not_hide_a_poor_mesh():
    flows = [
        nsn.AdaptiveFlow(falling_drop(dt=dt), problems.square(4), tolerance=0.2)
        for dt in (1e-3, 1e-9)
    ]
    for flow in flows:
        flow.run(until=9 * flow.dt)
    assert 0.5 < node_count(flows[1].mesh) / node_count(flows[0].mesh) < 2
    assert flows[1].energy() == pytest.approx(flows[1].history.energy[0], rel=1e-4)


@pytest.mark.parallel(2)
def test_three_phases():
    def model(msh):
        def start(x):
            inside, right = (1 + drop(x, (-0.4, 0, 0), 0.4)) / 2, (1 + sine_profile(x[1], G)) / 2
            return np.array([1 - inside, inside * right, inside * (1 - right)])

        u = function(msh, start, (3,))
        energy = energy_of(u) + 0.5 * ufl.SpatialCoordinate(msh)[0] * u[0] * ufl.dx
        return nsn.CahnHilliard(energy, u, dt=0.2, constraints=nsn.simplex(u))

    flow = nsn.AdaptiveFlow(model, problems.square(4), tolerance=0.25)
    flow.run(until=3.2)
    values = flow.u.x.array.reshape(-1, 3)
    assert remeshings(flow) >= 1 and flow.history.iterations.max() <= 15
    assert values.min() >= 0 and abs(values.sum(axis=1) - 1).max() < 1e-12
    assert np.ptp(flow.history.mass, axis=0).max() < 1e-13


@pytest.mark.parallel(2)
def test_an_eighth_of_a_drop_rounds_off_in_three_dimensions():
    def model(msh):
        u = function(msh, lambda x: drop((x.T * [0.4, 1.3, 1.3]).T))
        return nsn.CahnHilliard(energy_of(u), u, dt=0.2, constraints=[abs(u) <= 1])

    flow = nsn.AdaptiveFlow(model, mesh.create_unit_cube(WORLD, 3, 3, 3), tolerance=0.3)
    flow.run(until=3.2)
    assert remeshings(flow) >= 1 and np.ptp(flow.history.mass) < 1e-13
    assert flow.history.iterations.max() <= 7 and flow.energy() < flow.history.energy[1]


@pytest.mark.parallel(2)
def test_a_drop_across_periodic_faces_is_one_in_the_middle():
    def run(shift):
        def model(msh):
            def start(x):
                x = (x + np.array([[shift + 1.1], [shift + 1.05], [1]])) % 2 - 1
                return drop(x * [[0.5], [1.4], [0]])

            u = function(msh, start)
            return nsn.CahnHilliard(
                energy_of(u), u, dt=0.1, constraints=[abs(u) <= 1], periodic=True
            )

        flow = nsn.AdaptiveFlow(model, problems.square(4), tolerance=0.25)
        flow.run(until=2.4)
        return flow

    middle, corner = run(0.0), run(1.0)
    assert remeshings(corner) >= 1 and np.ptp(corner.history.mass) < 1e-13
    assert np.allclose(corner.history.nodes, middle.history.nodes, rtol=0.02)
    assert np.allclose(corner.history.energy, middle.history.energy, rtol=1e-4)


@pytest.mark.parallel(2)
def test_a_front_inside_one_cell_is_found_and_data_follow_the_time():
    """A field that is switched on drives a thin front out, and leaves one cell for all ranks."""
    g = 1e-8

    def model(msh):
        u, field = function(msh, lambda x: np.sign(x[0] - 0.3001)), fem.Constant(msh, 0.0)

        def update(t):
            field.value = 50.0 * (t > 10.5)

        energy = energy_of(u, g) - field * u * ufl.dx
        return nsn.AllenCahn(energy, u, dt=1, constraints=[abs(u) <= 1], update=update)

    flow = nsn.AdaptiveFlow(model, mesh.create_unit_interval(WORLD, 1), tolerance=0.05)
    flow.run(until=10)
    assert flow.energy() + 0.5 == pytest.approx(np.pi / 2 * g**0.5, rel=0.01)
    assert node_count(flow.mesh) < 100
    flow.run(until=18)
    assert node_count(flow.mesh) == 2 and flow.energy() == pytest.approx(-50.5)


@pytest.mark.parallel(2)
def test_errors_leave_the_last_good_state():
    calls = []

    def model(msh):
        if calls == ["fail"]:
            raise ZeroDivisionError
        return falling_drop()(msh)

    def step_until(error, flow):
        with pytest.raises(error) as caught:
            for _ in range(30):
                before = flow.mesh, flow.t, flow.u.x.array.copy(), flow.w.x.array.copy()
                flow.step()
        assert (flow.mesh, flow.t) == before[:2]
        assert np.array_equal(flow.u.x.array, before[2])
        assert np.array_equal(flow.w.x.array, before[3])
        return str(caught.value)

    flow = nsn.AdaptiveFlow(model, problems.square(4), tolerance=0.25)
    calls.append("fail")
    step_until(ZeroDivisionError, flow)
    calls.clear()
    flow.step()
    assert remeshings(flow) == 1

    def growing(msh):
        u = function(msh, lambda x: 0.05 * np.cos(3 * np.pi * x[0]) * np.cos(2 * np.pi * x[1]))
        return nsn.CahnHilliard(
            energy_of(u), u, dt=0.01, constraints=[abs(u) <= 1], step_tolerance=0.3
        )

    flow = nsn.AdaptiveFlow(growing, problems.square(4), tolerance=0.15, max_nodes=2500)
    assert "max_nodes = 2,500" in step_until(nsn.ConvergenceError, flow)
    assert flow.t > 0
    flow = nsn.AdaptiveFlow(model, problems.square(4), tolerance=1e-5)
    assert "cannot be met" in step_until(nsn.ConvergenceError, flow)


@pytest.mark.parallel(2)
def test_a_run_saved_on_one_rank_goes_on_with_any(shared_path):
    model, path = falling_drop(scheme="bdf2", dt=0.02), shared_path / "drop.h5"
    expected = None
    if WORLD.rank == 0:
        whole = nsn.AdaptiveFlow(model, problems.square(4, comm=MPI.COMM_SELF), tolerance=0.25)
        whole.run(until=0.2, checkpoint=path)
        whole.run(until=0.5)
        assert np.ptp(whole.history.nodes[10:]) > 0
        expected = by_position(whole.u)
    expected = WORLD.bcast(expected)

    flow = nsn.AdaptiveFlow(model, problems.square(4), tolerance=0.25)
    flow.load(path)
    flow.run(until=0.5)
    assert np.allclose(by_position(flow.u), expected, atol=1e-6, rtol=0)
    other = nsn.AdaptiveFlow(model, problems.square(3), tolerance=0.4)
    msh = other.mesh
    with pytest.raises(nsn.ModelError, match="another mesh"):
        other.load(path)
    assert other.mesh is msh and other.t == 0
