"""Several fields in one flow, against monolithic Newton steps and exact solutions."""

import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    VERTEX,
    assert_stationary,
    assert_stationary_on_simplex,
    boundary_condition,
    dirichlet,
    function,
    gather,
    integral,
    operators,
    ripple,
    square,
)
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import div, dot, dx, grad, inner

import dolfinx_nsn as nsn

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def quintic(n):
    return n**3 * (10 - 15 * n + 6 * n**2)


def newton_steps(energy, c, other, dt, steps, bcs=None):
    """Implicit Euler with lumped masses, for a conserved c and a second field.

    That field is in equilibrium if it has `bcs`, and else not conserved.
    """
    w, c_old, other_old = fem.Function(c.function_space.clone()), c.copy(), other.copy()
    v, q, z = (ufl.TestFunction(f.function_space) for f in (c, w, other))
    residuals = [
        ufl.derivative(energy, c, v) - w * v * VERTEX,
        (c - c_old) * q * VERTEX + dt * dot(grad(w), grad(q)) * dx,
        ufl.derivative(energy, other, z),
    ]
    if not bcs:
        residuals[2] += inner(other - other_old, z) / dt * VERTEX
    options = {"snes_rtol": 1e-12, "snes_error_if_not_converged": True, **LU}
    problem = NonlinearProblem(
        residuals, [c, w, other], bcs=bcs, petsc_options_prefix="whole", petsc_options=options
    )
    for _ in range(steps):
        c_old.x.array[:], other_old.x.array[:] = c.x.array, other.x.array
        problem.solve()
    return w


def precipitate(measure=dx):
    line = mesh.create_interval(COMM, 100, [0, 20])
    n = function(line, lambda x: (1 - np.tanh(x[0] - 6)) / 2)
    c = function(line, lambda x: 0.04 + 0.1 * (1 - np.tanh(x[0] - 6)) / 2)
    matrix, particle = 2 * c**2 - c**3 + 3 * c**4, 5 * (c - 0.25) ** 2
    bulk = (1 - quintic(n)) * matrix + quintic(n) * particle
    return bulk * measure + 0.1 * dirichlet(n), c, n


@pytest.mark.parallel(1, 2)
def test_a_precipitate_takes_the_steps_of_monolithic_newton():
    (energy, c, n), (lumped, *expected) = precipitate(), precipitate(VERTEX)
    fields = [nsn.Conserved(c), nsn.Nonconserved(n)]
    flow = nsn.GradientFlow(energy, fields, dt=0.5, scheme="implicit", lumped_mass=True)
    flow.run(5)
    expected.append(newton_steps(lumped, *expected, 0.5, 10))
    for found, right in zip((c, n, flow.potential(c)), expected, strict=True):
        assert gather(found) == pytest.approx(gather(right), abs=1e-6)
    assert flow.history.mass[:, 0] == pytest.approx(flow.history.mass[0, 0], abs=1e-10 * 20)


def misfit(measure=dx, rollers=(0, 1)):
    msh = square(10, cell_type=mesh.CellType.quadrilateral)
    c = function(msh, lambda x: (1 - np.tanh(10 * (np.hypot(x[0], 1.3 * x[1]) - 0.5))) / 2)
    u = function(msh, shape=(2,))
    strain = ufl.sym(grad(u)) - 0.1 * quintic(c) * ufl.Identity(2)
    elastic = (10 * strain**2 + 7 * ufl.tr(strain) ** 2) * dx(degree=2)
    sides = [(u.function_space.sub(i), lambda x, i=i: np.isclose(x[i], 0)) for i in rollers]
    bcs = [boundary_condition(space, 0.0, side) for space, side in sides]
    return c**2 * (1 - c) ** 2 * measure + 0.005 * dirichlet(c) + elastic, c, u, bcs


@pytest.mark.parallel(1, 2)
def test_an_elastic_precipitate_takes_the_steps_of_monolithic_newton():
    (energy, c, u, bcs), (lumped, *expected, their_bcs) = misfit(), misfit(VERTEX)
    fields = [nsn.Conserved(c), nsn.Equilibrium(u, bcs=bcs)]
    flow = nsn.GradientFlow(energy, fields, dt=1e-3, scheme="implicit", lumped_mass=True)
    assert abs(integral(ufl.derivative(energy, u, u))) < 1e-8 < np.abs(gather(u)).max()
    flow.run(4e-3)
    newton_steps(lumped, *expected, 1e-3, 4, their_bcs)
    for found, right in zip((c, u), expected, strict=True):
        assert gather(found) == pytest.approx(gather(right), abs=1e-6)


def manufactured(n, steps):
    """The L2 errors at t = 1, and the values, of three fields with a velocity and sources."""
    line = mesh.create_unit_interval(COMM, n)
    x, clock = ufl.SpatialCoordinate(line), fem.Constant(line, 0.0)
    t, wave = ufl.variable(clock), ufl.cos(np.pi * x[0])
    exact = [wave * ufl.sin(2 * t + 1) / 2, wave * ufl.cos(3 * t) / 2, wave * ufl.exp(-t)]
    c, eta, heat = fields = [function(line) for _ in exact]
    for field, values in zip(fields, exact, strict=True):
        field.interpolate(fem.Expression(values, field.function_space.element.interpolation_points))
    velocity, v = ufl.as_vector([(1 + t) * x[0] * (1 - x[0])]), ufl.TestFunction(c.function_space)
    energy = (c**4 / 4 + c**2 * eta + eta**2 + heat * eta) * dx + 0.1 * (
        dirichlet(c) + dirichlet(eta)
    )

    a, b, d = exact
    w, force = a**3 + 2 * a * b - 0.1 * div(grad(a)), a**2 + 2 * b + d - 0.1 * div(grad(b))
    feed = ufl.diff(a, t) + div(velocity * a) - 0.1 * div(grad(w)) - b
    drive = ufl.diff(b, t) + dot(velocity, grad(b)) + force
    warmth = ufl.diff(d - b / 2, t) - 0.1 * div(grad(d))
    balance = (nsn.Dt(heat) - nsn.Dt(eta) / 2 - warmth) * v + 0.1 * dot(grad(heat), grad(v))
    dynamics = [
        nsn.Conserved(c, mobility=0.1, velocity=velocity, source=feed + eta),
        nsn.Nonconserved(eta, velocity=velocity, source=drive),
        nsn.Governed(heat, balance * dx),
    ]

    def update(time):
        clock.value = time

    nsn.GradientFlow(energy, dynamics, dt=1 / steps, scheme="bdf2", update=update).run(1)
    errors = [integral((f - e) ** 2 * dx) ** 0.5 for f, e in zip(fields, exact, strict=True)]
    return np.array(errors), np.array([gather(field) for field in fields])


@pytest.mark.parallel(1, 2)
def test_a_manufactured_solution_shows_second_order():
    coarse, fine = manufactured(16, 16)[0], manufactured(32, 32)[0]
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_its_error_in_time_has_that_order_by_itself():
    values = [manufactured(8, steps)[1] for steps in (64, 128, 256)]
    changes = np.abs(np.diff(values, axis=0)).max(axis=2)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parallel(1, 2)
def test_a_simplex_and_a_logarithm_hold_side_by_side():
    msh, dt = square(10), 0.01
    c = function(msh, lambda x: (1 + ripple(x)) / 2)
    p = function(msh, lambda x: np.array([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]]), (3,))
    entropy = 0.1 * (c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c))
    energy = (entropy - dot(p, p) + c * p[0] * p[1]) * dx + 0.01 * (dirichlet(c) + dirichlet(p))
    fields = [nsn.Conserved(c, mobility=0.1), nsn.Nonconserved(p, mobility=20)]
    settings = {"dt": dt, "scheme": "implicit", "lumped_mass": True}
    flow = nsn.GradientFlow(energy, fields, constraints=nsn.simplex(p), **settings)
    stiffness, _, volumes = operators(msh)
    for _ in range(3):
        c0, p0 = gather(c), gather(p)
        flow.step()
        c1, p1, w = gather(c), gather(p), gather(flow.w)
        slope = 0.01 * stiffness @ c1 / volumes + 0.1 * np.log(c1 / (1 - c1)) + p1[:, 0] * p1[:, 1]
        assert_stationary(slope - w, c1, 0, 1, tolerance=1e-5)
        assert (c1 - c0) / dt == pytest.approx(-0.1 * stiffness @ w / volumes, abs=1e-4)
        slope = (p1 - p0) / (20 * dt) + 0.01 * stiffness @ p1 / volumes[:, None] - 2 * p1
        slope[:, :2] += c1[:, None] * p1[:, 1::-1]
        assert_stationary_on_simplex(slope, p1, tolerance=1e-5)
    assert (p1 == 0).any()


@pytest.mark.parametrize("periodic", [False, True])
def test_two_conserved_fields_decay_at_the_rates_of_their_matrix(periodic):
    line, k = mesh.create_unit_interval(COMM, 128), 2 * np.pi
    a, b = function(line, lambda x: np.cos(k * x[0] + periodic)), function(line)
    start = gather(a)
    fields = [nsn.Conserved(a, mobility=1 / k**2), nsn.Conserved(b, mobility=1 / k**2)]
    flow = nsn.GradientFlow((a**2 + a * b + b**2) * dx, fields, periodic=periodic)
    flow.run(0.5)
    slow, fast = np.exp([-0.5, -1.5])
    assert gather(a) == pytest.approx((slow + fast) / 2 * start, abs=0.02 * slow)
    assert gather(b) == pytest.approx((fast - slow) / 2 * start, abs=0.02 * slow)
    assert gather(flow.potential(b)) == pytest.approx(gather(a) + 2 * gather(b), abs=1e-3)
    assert not hasattr(flow, "w")


def test_bad_lists_of_fields_are_refused_by_name():
    energy, c, u, bcs = misfit(rollers=[0])
    c.name, u.name = "solute", "shift"
    spare, far = function(c.function_space.mesh), function(square(2))
    spare.name, far.name, v = "spare", "far", ufl.TestFunction(spare.function_space)
    data = function(c.function_space.mesh)
    data.name = "data"
    others = {
        "solute is listed twice": lambda: nsn.Nonconserved(c),
        "spare is missing from the energy": lambda: nsn.Nonconserved(spare),
        "solute and far live on different meshes": lambda: nsn.Nonconserved(far),
        "shift has a free rigid motion": lambda: nsn.Equilibrium(u, bcs=bcs),
        r"Dt\(data\).* no field": lambda: nsn.Governed(spare, (spare - nsn.Dt(data)) * v * dx),
        "another Dt": lambda: nsn.Governed(spare, (spare - nsn.Dt(nsn.Dt(c))) * v * dx),
        "does not contain spare": lambda: nsn.Governed(spare, c * v * dx),
        "test function": lambda: nsn.Governed(spare, spare * dx),
        "Give each Function its dynamics": lambda: spare,
    }
    start = gather(c)
    for message, other in others.items():
        with pytest.raises(nsn.ModelError, match=message):
            nsn.GradientFlow(energy, [nsn.Conserved(c), other()]).step()
        assert (gather(c) == start).all()
