"""Bad input gets a clear error on every rank, and changes nothing."""

import contextlib
import gc
import os
import signal

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, function, gather, obstacle_energy, ripple, square
from dolfinx import fem
from runs import obstacle_flow

import dolfinx_nsn as nsn


def convex_energy(u):
    return (ufl.inner(ufl.grad(u), ufl.grad(u)) + ufl.inner(u, u)) * ufl.dx


def state(flow):
    return flow.t, flow.dt, flow.u.x.array.tobytes(), flow.w.x.array.tobytes()


BAD_CONSTRAINTS = {
    r"bool.*ufl\.eq": lambda u, v: sum(u) == 1,
    "strict": lambda u, v: u[0] > 0,
    "cannot be read as bounds": lambda u, v: ufl.sin(u[0]) <= 0.5,
    "abs.*cannot be read as bounds": lambda u, v: abs(u[0]) >= 1,
    "joins several unknowns": lambda u, v: u[0] + u[1] <= 1,
    "derivative": lambda u, v: u[0].dx(0) <= 1,
    "not linear, so the problem is not convex": lambda u, v: ufl.eq(u[0] * u[1], 1),
    "is not linear": lambda u, v: u[0] ** 2 * ufl.dx == 1,
    "conditional.* is not linear": lambda u, v: (
        ufl.conditional(u[0] > 0, 1, 0) * v[0] * ufl.dx == 0
    ),
    "same test function": lambda u, v: u[0] * v[0] * ufl.dx == u[1] * ufl.dx,
    "does not contain the unknown": lambda u, v: (
        ufl.SpatialCoordinate(u.function_space.mesh)[0] <= 1
    ),
    "not a constraint": lambda u, v: "u >= 0",
    "cross at x": lambda u, v: [
        u[0] >= ufl.SpatialCoordinate(u.function_space.mesh)[0],
        u[0] <= 0.9,
    ],
    "is NaN": lambda u, v: u[0] >= fem.Constant(u.function_space.mesh, np.nan),
    "bounds only": lambda u, v: nsn.on(ufl.ds, ufl.eq(u[0], 1)),
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("message", BAD_CONSTRAINTS)
def test_constraints_that_cannot_be_used(message):
    u = function(square(4), shape=(2,))
    constraint = BAD_CONSTRAINTS[message](u, ufl.TestFunction(u.function_space))
    with pytest.raises(nsn.ModelError, match=message.replace("abs.*", r"(abs|\|).*")):
        nsn.MinimizationProblem(convex_energy(u), u, constraints=[constraint])


@pytest.mark.parametrize(
    "message", ["degree 2", "discontinuous", "mixed", "double precision", "tensor"]
)
def test_unsupported_elements(message):
    single = message == "double precision"
    msh = square(2, dtype=np.float32 if single else np.float64)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    element = {
        "degree 2": ("Lagrange", 2),
        "discontinuous": ("DG", 1),
        "mixed": basix.ufl.mixed_element([linear, linear]),
        "tensor": ("Lagrange", 1, (2, 2)),
    }.get(message, ("Lagrange", 1))
    u = fem.Function(fem.functionspace(msh, element), dtype=np.float32 if single else np.float64)
    with pytest.raises(nsn.ModelError, match=message):
        nsn.CahnHilliard(convex_energy(u), u, dt=1.0)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("dt is 0", {"dt": 0}),
        ("dt is -1", {"dt": -1.0}),
        ("dt is nan", {"dt": np.nan}),
        ("scheme is 'rk4'", {"scheme": "rk4"}),
        ("mobility -1 is negative", {"mobility": -1}),
        ("negative", {"mobility": [[1, 2], [2, 1]]}),
        ("not symmetric", {"mobility": [[1, 1], [0, 1]]}),
        ("shape", {"mobility": [1, 2, 3]}),
        ("NaN", {"mobility": np.nan}),
        ("options must be", {"options": {"tolerance": 1e-3}}),
        ("step_tolerance", {"step_tolerance": -1}),
        ("bcs must be", {"bcs": [0.0]}),
    ],
)
def test_bad_arguments(message, arguments):
    with pytest.raises(nsn.ModelError, match=message):
        obstacle_flow(**arguments)


@pytest.mark.parametrize(
    "settings", [{"damping": "wolfe"}, {"tolerance": 0}, {"max_iterations": 0}]
)
def test_bad_options(settings):
    with pytest.raises(nsn.ModelError, match=next(iter(settings))):
        nsn.Options(**settings)


def test_a_hierarchy_of_another_mesh():
    with pytest.raises(nsn.ModelError, match="another mesh"):
        obstacle_flow(hierarchy=nsn.MeshHierarchy(square(4), 1))


def test_dirichlet_conditions_that_do_not_fit():
    u = function(square(4))
    with pytest.raises(nsn.ModelError, match=r"Dirichlet value 2 .* outside the bounds"):
        nsn.MinimizationProblem(
            convex_energy(u),
            u,
            constraints=[u <= 1],
            bcs=[boundary_condition(u.function_space, 2.0)],
        )
    with pytest.raises(nsn.ModelError, match="space that no unknown has"):
        nsn.MinimizationProblem(
            convex_energy(u), u, bcs=[boundary_condition(u.function_space.clone())]
        )


@pytest.mark.parametrize(
    ("message", "term"),
    [
        ("not concave", lambda u, w: w**2),
        ("quadratic in w", lambda u, w: -(w**4)),
        ("linear in each", lambda u, w: u**2 * w),
    ],
)
def test_lagrangians_that_cannot_be_used(message, term):
    msh = square(4)
    u, w = function(msh), function(msh)
    with pytest.raises(nsn.ModelError, match=message):
        nsn.SaddlePointProblem(convex_energy(u) + (u * w + term(u, w)) * ufl.dx, u, w)


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize(
    ("value", "message"), [(1.001, r"1\.001 .* outside the bounds"), (np.nan, "NaN")]
)
def test_a_bad_start_on_one_rank(value, message):
    flow = obstacle_flow()
    if COMM.rank == COMM.size - 1:
        flow.u.x.array[0] = value
    flow.u.x.scatter_forward()
    before = state(flow)
    with pytest.raises(nsn.ModelError, match=message):
        flow.step()
    assert state(flow) == before


def test_rounding_errors_in_the_start_are_projected():
    flow = obstacle_flow()
    flow.u.x.array[:] *= 1 + 1e-14
    flow.step()
    assert np.abs(flow.u.x.array).max() == 1


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("where", ["source", "mobility", "bound", "dirichlet"])
def test_data_that_turn_nan_and_are_repaired(where):
    msh = square(8)
    u = function(msh, ripple)
    data = {
        name: fem.Function(u.function_space)
        for name in ("source", "mobility", "bound", "dirichlet")
    }
    wall = fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(x[0], 0))
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 4e-3) + data["source"] * u * ufl.dx,
        u,
        dt=1e-3,
        mobility=1 + data["mobility"],
        constraints=[abs(u) <= 1 + data["bound"]],
        bcs=[fem.dirichletbc(data["dirichlet"], wall)],
    )
    flow.step()
    before = state(flow)
    data[where].interpolate(lambda x: np.where(np.hypot(x[0], x[1]) < 0.01, np.nan, 0))
    for _ in range(2):
        with pytest.raises(nsn.ModelError, match="NaN"):
            flow.step()
    assert state(flow) == before
    data[where].x.array[:] = 0
    assert flow.step().converged


@pytest.mark.parallel(1, 2)
def test_a_failed_solve_leaves_the_state():
    flow = obstacle_flow(square(24), options=nsn.Options(max_iterations=1))
    before = state(flow)
    with pytest.raises(nsn.ConvergenceError, match="max_iterations"):
        flow.step()
    assert state(flow) == before


def test_a_mass_that_the_bounds_cannot_hold():
    u = function(square(8), lambda x: 0.5 + 0 * x[0])
    ceiling = fem.Constant(u.function_space.mesh, 1.0)
    flow = nsn.CahnHilliard(obstacle_energy(u, 4e-3), u, dt=1e-3, constraints=[abs(u) <= ceiling])
    flow.step()
    ceiling.value = 0.4
    with pytest.raises(nsn.ModelError, match="infeasible"):
        flow.step()


@pytest.mark.parallel(1, 2)
def test_ctrl_c_on_one_rank_leaves_the_last_completed_step():
    def interrupt(t):
        if t > 2.5e-3 and COMM.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)

    flow, unbroken = obstacle_flow(update=interrupt), obstacle_flow()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        flow.run(until=1.0)
    signal.signal(signal.SIGINT, previous)
    unbroken.run(until=2e-3)
    assert flow.t == pytest.approx(2e-3) and np.array_equal(gather(flow.u), gather(unbroken.u))


def free_communicators():
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


def test_making_and_dropping_problems_leaks_nothing():
    """`benchmarks.speed` makes a thousand, and measures the resident memory."""
    msh = square(8)

    def held_after(count):
        for _ in range(count):
            u = function(msh, ripple)
            nsn.MinimizationProblem(convex_energy(u), u, constraints=[u >= 0.1]).solve()
            nsn.CahnHilliard(convex_energy(u), u, dt=1.0).step()
        gc.collect()
        return free_communicators(), len(gc.get_objects())

    (free, objects), (free_later, objects_later) = held_after(5), held_after(20)
    assert free_later == free and objects_later - objects < 20
