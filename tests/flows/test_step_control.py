"""Automatic steps from exact zeros, at onsets, under offsets, after writes and at large times.

The right values are exact, or come from SciPy on the same mesh. Unless a test says otherwise, a
field may err by 2% of the range that it covers.
"""

import logging
import re
from itertools import count

import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, operators, points
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import dolfinx_nsn as nsn
from benchmarks import problems

SHARE = 0.02
# Far more than any of these runs needs, so that one which crawls fails and does not hang.
MOST_STEPS = 2000

in_any_units = pytest.mark.parametrize(
    ("second", "unit"), [(1.0, 1.0), (1e-9, 1e6), (1e7, 1e-9)], ids=["plain", "fast", "slow"]
)


def line(cells=16):
    return mesh.create_unit_interval(COMM, cells)


def constant(u, value):
    return fem.Constant(u.function_space.mesh, float(value))


def dense_operators(u):
    stiffness, mass, volumes = operators(u.function_space.mesh)
    return stiffness.toarray(), mass.toarray(), volumes


def cosine_eigenvalue(cells):
    """That of -u'' for cos(pi x) on `line(cells)`, with the consistent mass."""
    cosine = np.cos(np.pi / cells)
    return 6 * cells**2 * (1 - cosine) / (2 + cosine)


def radau(rate, start, duration, jacobian=None):
    found = solve_ivp(
        lambda t, y: rate(y),
        (0, duration),
        start,
        "Radau",
        rtol=1e-7,
        atol=1e-10,
        jac=jacobian and (lambda t, y: jacobian(y)),
    )
    assert found.success
    return found.y[:, -1]


def run(flow, until):
    steps = count(1)

    def refuse_to_crawl(flow):
        assert next(steps) < MOST_STEPS, f"The run crawls at t = {flow.t}."

    flow.run(until=until, callbacks=[refuse_to_crawl])
    assert flow.t == until


def step_past(flow, time):
    for _ in range(MOST_STEPS):
        flow.step()
        if flow.t >= time:
            return
    pytest.fail(f"The steps crawl at t = {flow.t}.")


def assert_near(found, right, extent):
    error = float(np.abs(found - right).max() / extent)
    assert error <= SHARE


# Values that are written to a flow at rest


class Rivals:
    """Two phases in 0. From (0.3, 0.2) the smaller wins, since it is ten times as mobile."""

    def __init__(self, second=1.0, unit=1.0):
        msh, self.unit = line(), unit
        self.fields = function(msh), function(msh)
        a, b = (u / constant(u, unit) for u in self.fields)
        wells = (a**4 + b**4) / 4 - (a**2 + b**2) / 2 + 1.5 * a**2 * b**2
        dynamics = [
            nsn.Nonconserved(u, mobility=constant(u, mobility * unit**2 / second))
            for u, mobility in zip(self.fields, (1, 10), strict=True)
        ]
        energy = (wells + 1e-3 * (a.dx(0) ** 2 + b.dx(0) ** 2)) * ufl.dx
        self.flow = nsn.GradientFlow(energy, dynamics)

    def write(self, *values):
        for u, value in zip(self.fields, values, strict=True):
            u.x.array[:] = value * self.unit

    def assert_aged(self, duration):
        right = radau(lambda y: [1, 10] * y * (1 - y**2 - 3 * y[::-1] ** 2), [0.3, 0.2], duration)
        for u, value, extent in zip(self.fields, right, (0.3, 0.8), strict=True):
            assert_near(gather(u) / self.unit, value, extent)


@pytest.mark.parallel(1, 2)
@in_any_units
def test_the_faster_phase_wins_after_a_long_rest(second, unit):
    rivals = Rivals(second, unit)
    run(rivals.flow, 100 * second)
    rivals.write(0.3, 0.2)
    run(rivals.flow, 200 * second)
    rivals.assert_aged(100)
    assert_near(gather(rivals.fields[1]) / unit, 1, 0.8)


def test_the_faster_phase_wins_in_a_loop_of_steps():
    rivals = Rivals()
    step_past(rivals.flow, 100)
    rivals.write(0.3, 0.2)
    written = rivals.flow.t
    for age in (1, 100):
        step_past(rivals.flow, written + age)
        rivals.assert_aged(rivals.flow.t - written)


def test_the_faster_phase_wins_when_a_callback_writes_over_a_minimiser():
    rivals, written = Rivals(), []

    def write_once(flow):
        if flow.t > 100 and not written:
            rivals.write(0.3, 0.2)
            written.append(flow.t)

    rivals.write(0.9, 0.0)
    rivals.flow.run(until=1e4, callbacks=[write_once])
    run(rivals.flow, 2e4)
    rivals.assert_aged(2e4 - written[0])


def quench(u, second=1.0, **settings):
    energy = (5e-4 * u.dx(0) ** 2 + (1 - u**2) ** 2 / 4) * ufl.dx
    return nsn.CahnHilliard(energy, u, mobility=constant(u, 1 / second), **settings)


def quenched(u, duration):
    """What `quench` makes of the present values."""
    stiffness, mass, volumes = dense_operators(u)
    spread = np.linalg.solve(mass, np.linalg.solve(mass, stiffness).T)
    return radau(
        lambda y: -spread @ (1e-3 * stiffness @ y + volumes * (y**3 - y)),
        gather(u),
        duration,
        lambda y: -spread @ (1e-3 * stiffness + np.diag(volumes * (3 * y**2 - 1))),
    )


def nodal_noise(x):
    """At the nodes of `line(64)`, the same on any number of ranks.

    Its coarsening forgives errors: 5% on each mode moves SciPy's result by 0.2% of its range.
    """
    return np.random.default_rng(3).uniform(-0.01, 0.01, 65)[np.rint(64 * x[0]).astype(int)]


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("rest", "second"), [(0, 1.0), (100, 1.0), (1e5, 1e-6)])
def test_noise_separates_after_a_rest_as_it_does_at_the_start(rest, second):
    u = function(line(64))
    flow = quench(u, second)
    run(flow, rest * second)
    u.interpolate(nodal_noise)
    right = quenched(u, 100)
    run(flow, (rest + 100) * second)
    assert np.count_nonzero(np.diff(np.sign(right[points(u.function_space)[:, 0].argsort()]))) > 1
    assert_near(gather(u), right, 2)


# Starts from exact zeros

# A source, and its integral from 0.
SOURCES = {
    "linear": (lambda t: t, lambda t: t**2 / 2),
    "sine": (np.sin, lambda t: 1 - np.cos(t)),
    "quartic": (lambda t: t**4, lambda t: t**5 / 5),
    "late ramp": (lambda t: max(t - 0.3, 0), lambda t: max(t - 0.3, 0) ** 2 / 2),
    "late jump": (lambda t: float(t > 0.3), lambda t: max(t - 0.3, 0)),
}


def fed(source, second=1.0, unit=1.0, kind=nsn.AllenCahn, start=0.0):
    """A uniform field that gains `source(t)`, with both in the given units."""
    u = function(line(), lambda x: start * unit + 0 * x[0])
    rate = constant(u, 0)

    def update(t):
        rate.value = source(t / second) * unit / second

    mobility = constant(u, 1 / second)
    return kind(1e-3 * dirichlet(u), u, mobility=mobility, source=rate, update=update)


@in_any_units
@pytest.mark.parametrize("name", SOURCES)
def test_a_source_that_rises_from_zero_fills_an_empty_field(name, second, unit):
    source, gain = SOURCES[name]
    flow = fed(source, second, unit)
    run(flow, second)
    assert_near(gather(flow.u) / unit, gain(1), gain(1))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("name", ["linear", "late jump"])
@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_a_source_that_rises_from_zero_feeds_a_conserved_field(name, start):
    source, gain = SOURCES[name]
    flow = fed(source, kind=nsn.CahnHilliard, start=start)
    run(flow, 1)
    assert_near(gather(flow.u) - start, gain(1), gain(1))


@pytest.mark.parametrize("name", ["linear", "late ramp", "late jump"])
def test_a_source_that_rises_from_zero_in_a_loop_of_steps(name):
    source, gain = SOURCES[name]
    flow = fed(source)
    step_past(flow, 1)
    assert_near(gather(flow.u), gain(flow.t), gain(flow.t))


@pytest.mark.parallel(1, 2)
@in_any_units
def test_a_governed_field_integrates_another_that_starts_from_zero(second, unit):
    msh = line()
    n, heat = function(msh), function(msh)
    v, rate = ufl.TestFunction(heat.function_space), constant(n, 1 / second)
    balance = (nsn.Dt(heat) - rate * constant(n, unit) * n) * v + rate * heat.dx(0) * v.dx(0) / 1e3
    fields = [nsn.Nonconserved(n, mobility=rate), nsn.Governed(heat, balance * ufl.dx)]
    run(nsn.GradientFlow((1 - n) ** 2 / 2 * ufl.dx + 1e-3 * dirichlet(n), fields), second)
    assert_near(gather(n), 1 - 1 / np.e, 1 - 1 / np.e)
    assert_near(gather(heat) / unit, 1 / np.e, 1 / np.e)


@in_any_units
@pytest.mark.parametrize("kind", [nsn.Nonconserved, nsn.Conserved])
def test_a_chain_of_reactions_fills_its_empty_species(kind, second, unit):
    msh = line()
    a, b, c = function(msh, lambda x: unit + 0 * x[0]), function(msh), function(msh)
    rate = constant(a, 1 / second)
    fields = [
        kind(u, mobility=rate, source=rate * gain) for u, gain in [(a, -a), (b, a - b), (c, b)]
    ]
    run(nsn.GradientFlow(1e-3 * (dirichlet(a) + dirichlet(b) + dirichlet(c)), fields), second)
    assert_near(gather(a) / unit, 1 / np.e, 1 - 1 / np.e)
    assert_near(gather(b) / unit, 1 / np.e, 1 / np.e)
    assert_near(gather(c) / unit, 1 - 2 / np.e, 1 - 2 / np.e)


def stretched_bar(second=1.0, unit=1.0):
    """Its damage a stays uniform, and obeys da/dt = max((1 - a) t^2 - 1/4, 0)."""
    msh = line()
    a, d = function(msh), function(msh)
    end = constant(d, 0)

    def update(t):
        end.value = unit * t / second

    held = [
        boundary_condition(d.function_space, 0.0, lambda x: x[0] == 0),
        boundary_condition(d.function_space, end, lambda x: x[0] == 1),
    ]
    strain = d.dx(0) / constant(d, unit)
    energy = ((1 - a) ** 2 * strain**2 / 2 + a / 4 + a.dx(0) ** 2) * ufl.dx
    fields = [nsn.Nonconserved(a, mobility=constant(a, 1 / second)), nsn.Equilibrium(d, bcs=held)]
    return nsn.GradientFlow(energy, fields, constraints=[a >= 0, a <= 1], update=update), a


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("second", "unit"), [(1.0, 1.0), (1e-6, 1e-3)])
def test_damage_sets_in_during_a_run(second, unit):
    flow, a = stretched_bar(second, unit)
    run(flow, second)
    assert_near(gather(a), 0.147893, 0.147893)


def test_damage_sets_in_where_a_run_begins():
    flow, a = stretched_bar()
    run(flow, 0.5)
    assert_near(gather(a), 0, 1e-6)
    run(flow, 1)
    assert_near(gather(a), 0.147893, 0.147893)


# Short runs after long ones


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("begin", "length", "start"),
    [(100, 1, 0.0), (100, 1, 1.0), (1e6, 1e-2, 0.0), (1e-3, 1e-9, 1.0)],
)
def test_a_pulse_is_seen_by_a_run_of_its_own(begin, length, start):
    def pulse(t):
        return np.sin(np.pi * (t - begin) / length) ** 2 / length * (begin < t < begin + length)

    flow = fed(pulse, start=start)
    for until, gain in [(begin, 0), (begin + length, 0.5), (2 * begin, 0.5)]:
        run(flow, until)
        assert_near(gather(flow.u) - start, gain, 0.5)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("rest", [0, 1e6, 1e8])
@pytest.mark.parametrize("pieces", [1, 4])
def test_a_nucleus_shrinks_in_a_short_run_at_a_large_time(rest, pieces):
    """The clock resolves the run to 1.5e-4 of its length at worst."""
    u, mobility, length = function(line(), lambda x: -1 + 0 * x[0]), 2e4, 1e-4
    energy = (5e-3 * u.dx(0) ** 2 + (1 - u**2) ** 2 / 4) * ufl.dx
    flow = nsn.AllenCahn(energy, u, mobility=mobility)
    run(flow, rest)
    u.interpolate(lambda x: -1 + 1.5 * np.exp(-(((x[0] - 0.5) / 0.15) ** 2)))
    (stiffness, mass, volumes), start = dense_operators(u), gather(u)
    right = radau(
        lambda y: -mobility * np.linalg.solve(mass, 1e-2 * stiffness @ y + volumes * (y**3 - y)),
        start,
        length,
    )
    for piece in range(1, pieces + 1):
        run(flow, rest + length * piece / pieces)
    assert_near(gather(u), right, np.abs(right - start).max())


def test_a_clock_that_is_set_to_a_large_time_changes_nothing():
    u = function(line(), lambda x: np.cos(np.pi * x[0]))
    flow, start = nsn.AllenCahn(dirichlet(u), u, mobility=1e3), gather(u)
    flow.t = 1e8
    run(flow, 1e8 + 1e-4)
    decay = np.exp(-0.1 * cosine_eigenvalue(16))
    assert_near(gather(u), decay * start, 1 - decay)


# Small variations on a large offset


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("step_tolerance", [None, 1e-5])
@pytest.mark.parametrize(
    ("offset", "height", "second"),
    [(0, 1e-3, 1), (1000, 1e-3, 1), (-1e9, 100, 1e-6), (1e-6, 1e-14, 1e6)],
)
def test_a_ripple_decays_at_its_rate_under_any_offset(offset, height, second, step_tolerance):
    """A hundredth of the default tolerance must give a tenth of its bound, at the least."""
    u = function(line(), lambda x: offset + height * np.cos(np.pi * x[0]))
    start, mobility = gather(u) - offset, constant(u, 1 / second)
    flow = nsn.AllenCahn(dirichlet(u), u, mobility=mobility, step_tolerance=step_tolerance)
    run(flow, 0.3 * second)
    decay = np.exp(-0.3 * cosine_eigenvalue(16))
    assert decay == pytest.approx(0.0513, abs=5e-5)
    extent = (1 - decay) * height
    assert_near(gather(u) - offset, decay * start, extent / 10 if step_tolerance else extent)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("mean", "is_bounded"), [(0.0, False), (0.5, False), (0.5, True)])
def test_a_faint_ripple_grows_at_its_rate_on_any_mean(mean, is_bounded):
    """Only this mode is unstable. It multiplies its errors too, so the 2% are of its exponent."""
    u = function(line(), lambda x: mean + 1e-8 * np.cos(np.pi * x[0]))
    energy = 0.05 * dirichlet(u) - u**2 / 2 * ufl.dx
    flow = nsn.CahnHilliard(energy, u, constraints=[abs(u) <= 1] if is_bounded else [])
    eigenvalue, exponent = cosine_eigenvalue(16), np.log(0.1 / 1e-8)
    run(flow, exponent / (eigenvalue * (1 - 0.05 * eigenvalue)))
    assert_near(np.log(np.ptp(gather(u)) / 2e-8), exponent, exponent)


# The solver's tolerance


def spinodal(cells, tolerance=None):
    """PFHub 1b in a corner of its box."""
    corners = [[0.0, 0.0], [2.0 * cells, 2.0 * cells]]
    c = problems.pfhub_start(
        mesh.create_rectangle(COMM, corners, [cells, cells], mesh.CellType.quadrilateral)
    )
    options = nsn.Options(tolerance=tolerance)
    return nsn.CahnHilliard(problems.pfhub_energy(c), c, mobility=5, options=options)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_the_solvers_tolerance_does_not_change_the_steps(tolerance):
    default, stated = spinodal(24), spinodal(24, tolerance)
    for flow in (default, stated):
        run(flow, 100)
    assert len(stated.history) - 1 == pytest.approx(len(default.history) - 1, rel=0.05)
    energies = np.interp(default.history.time, stated.history.time, stated.history.energy)
    assert_near(energies, default.history.energy, np.ptp(default.history.energy))


def distance_from_an_implicit_step(states, dt, matrices):
    """The root mean square error of the last state of `spinodal`, as the solution of a step.

    The step's formula is not public. So this fits one: any multistep formula says that the last
    change is a multiple of the rate at its end, plus multiples of the changes before it.
    """
    (stiffness, mass, volumes), s = matrices, states[-1] - 0.5
    spread = 5 * np.linalg.solve(mass, np.linalg.solve(mass, stiffness).T)
    rate = -spread @ (2 * stiffness @ s + volumes * (20 * s**3 - 0.8 * s))
    jacobian = -spread @ (2 * stiffness + np.diag(volumes * (60 * s**2 - 0.8)))
    *earlier, last = np.diff(states, axis=0)
    terms, share = np.column_stack([last, dt * rate, *earlier]), 1.0
    for _ in range(3):
        # Newton's correction turns a residual into an error of the values.
        corrections = np.linalg.solve(np.eye(len(s)) - share * dt * jacobian, terms)
        weights = np.linalg.lstsq(corrections[:, 1:], corrections[:, 0])[0]
        share = weights[0]
    return np.sqrt(np.mean((corrections[:, 0] - corrections[:, 1:] @ weights) ** 2))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("tolerance", [1e-7, 1e-11])
def test_a_stated_tolerance_is_met(tolerance):
    """The manual allows twice the tolerance, relative to the largest value."""
    flow = spinodal(12, tolerance)
    matrices, states = dense_operators(flow.u), [gather(flow.u)]
    flow.run(until=60, callbacks=[lambda flow: states.append(gather(flow.u))])
    # The first steps may be taken in parts, whose states are not shown.
    checked = range(6, len(states), 3)
    assert len(checked) >= 3
    for step in checked:
        recent, dt = states[step - 4 : step + 1], flow.history.dt[step]
        error = distance_from_an_implicit_step(recent, dt, matrices)
        assert error <= 2 * tolerance * states[step].max()


# Runs that crawl


def warnings_in(caplog):
    """Those of all ranks."""
    own = [r for r in caplog.records if r.name == "dolfinx_nsn" and r.levelno >= logging.WARNING]
    return [message for part in COMM.allgather([r.getMessage() for r in own]) for message in part]


def run_for_steps(flow, steps, until):
    last_row = max(len(flow.history), 1) + steps

    def stop(flow):
        if len(flow.history) == last_row:
            raise StopIteration

    flow.run(until=until, callbacks=[stop])
    assert len(flow.history) == last_row and flow.t < until


def white_noise(msh, height, beyond=-1.0):
    """A function, and the `update` that draws it again where x is beyond a value."""
    noise, random = function(msh), np.random.default_rng(COMM.rank)
    heights = height * (noise.function_space.tabulate_dof_coordinates()[:, 0] > beyond)

    def update(t):
        noise.x.array[:] = heights * random.standard_normal(len(heights))
        noise.x.scatter_forward()

    return noise, update


def assert_crawls_with_one_warning(flow, caplog, until, field):
    """Returns the first coordinate of the place that the warning names."""
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        run_for_steps(flow, 150, until)
        messages, warned_at = warnings_in(caplog), flow.t
        assert len(messages) == 1
        run_for_steps(flow, 150, until)
        assert flow.t > warned_at and warnings_in(caplog) == messages
    for word in (field, "update", "dt"):
        assert re.search(rf"\b{word}\b", messages[0]), messages[0]
    place = re.search(r"x = \(([^,)]+)", messages[0])
    assert place, messages[0]
    return float(place[1])


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("second", [1.0, 1e8])
def test_white_noise_in_update_is_named_once_and_the_run_goes_on(second, caplog):
    solute = function(line(64), nodal_noise)
    solute.name = "solute"
    noise, update = white_noise(solute.function_space.mesh, 100 / second)
    flow = quench(solute, second, source=noise, update=update)
    assert 0 <= assert_crawls_with_one_warning(flow, caplog, 10 * second, "solute") <= 1


@pytest.mark.parallel(1, 2)
def test_the_warning_names_the_noisy_field_and_the_noisy_place(caplog):
    msh = line()
    solute, crystal = (function(msh, lambda x: np.cos(np.pi * x[0])) for _ in range(2))
    solute.name, crystal.name = "solute", "crystal"
    noise, update = white_noise(msh, 1e3, beyond=0.7)
    fields = [nsn.Conserved(solute), nsn.Nonconserved(crystal, source=noise)]
    flow = nsn.GradientFlow(1e-2 * (dirichlet(solute) + dirichlet(crystal)), fields, update=update)
    assert 0.65 <= assert_crawls_with_one_warning(flow, caplog, 100, "crystal") <= 1
    assert "solute" not in warnings_in(caplog)[0]


@pytest.mark.parametrize("kind", [nsn.CahnHilliard, nsn.AllenCahn])
@pytest.mark.parametrize("well", ["quartic", "obstacle"])
def test_a_long_coarsening_gives_no_warning(kind, well, caplog):
    """Its first hundred steps cover a vanishing share of the run, and so does each collapse."""
    u = function(line(256))
    u.x.array[:] = np.random.default_rng(1).uniform(-0.01, 0.01, 257)
    density, bounds = ((1 - u**2) ** 2 / 4, []) if well == "quartic" else (-(u**2) / 2, abs(u) <= 1)
    flow = kind((5e-5 * u.dx(0) ** 2 + density) * ufl.dx, u, constraints=bounds)
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        run(flow, 1e4)
    assert np.ptp(gather(u)) > 1.9 and not warnings_in(caplog)


def test_many_periods_of_a_smooth_source_give_no_warning(caplog):
    """Its steps do not grow, and `update` does limit them, but they make progress."""
    flow = fed(np.cos)
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        run(flow, 20 * np.pi)
    assert not warnings_in(caplog)


@pytest.mark.parallel(1, 2)
def test_a_faint_ripple_grows_while_a_source_carries_the_mean_along():
    """In a parabola, the wave k grows at the rate k^2 (1 - g k^2), whatever the mean."""
    msh, g, k = mesh.create_unit_interval(COMM, 50), 0.02, np.pi
    u = function(msh, lambda x: 1e-8 * np.cos(k * x[0]))
    flow = nsn.CahnHilliard((g * u.dx(0) ** 2 - u**2) / 2 * ufl.dx, u, source=0.1)
    flow.run(until=1.0)
    assert np.log(np.ptp(gather(u)) / 2e-8) == pytest.approx(k**2 * (1 - g * k**2), rel=0.02)
