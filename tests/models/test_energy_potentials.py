"""The lumped potential: its kernels, bounds, kinks and convex splitting."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from energy_tools import REFUSE, VERTEX, Setting, wave
from numpy.testing import assert_allclose, assert_array_equal
from ufl import conditional, exp, ln, max_value, sqrt

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.nodal import NodalValues

EPS = np.finfo(float).eps


@pytest.fixture(scope="module")
def s():
    return Setting()


ENTROPIES = {
    "plain": lambda u, c: c(0.1) / 2 * ((1 + u) * ln(1 + u) + (1 - u) * ln(1 - u)),
    "quotient": lambda u, c: 0.05 * (u * ln((1 + u) / (1 - u)) + ln(1 - u**2)),
    "apart": lambda u, c: 0.05 * (ln(1 + u) + u * ln(1 + u) + ln(1 - u) - u * ln(1 - u)),
    "halves": lambda u, c: (
        0.1 * sum(v * ln(v) for v in ((1 + u) / 2, (1 - u) / 2)) + 0.1 * np.log(2)
    ),
    "variable": lambda u, c: ENTROPIES["plain"](ufl.variable(u), c),
    "two constants": lambda u, c: c(0.05) * u * ln((1 + u) / (1 - u)) + c(0.05) * ln(1 - u * u),
    "constant root": lambda u, c: 0.05 * (u * ln(((a := c(1)) + u) / (a - u)) + ln(a**2 - u**2)),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_logarithms_are_accurate_up_to_their_bounds_however_they_are_spelled(s, name):
    energy, weights = s.read(ENTROPIES[name](s.u, s.constant)), s.weights()
    assert (energy.lower == -1).all() and (energy.upper == 1).all() and energy.shift is None
    for u in (-1 + 2 * EPS, -0.3, 1e-3, 1 - 1e-9, 1 - 2 * EPS):
        expected = 0.1 * np.outer([np.arctanh(u), 1 / ((1 - u) * (1 + u))], weights)
        assert_allclose(s.slopes(energy, u), expected, rtol=1e-11)
    assert energy.value(s.fields.zeros() + 1) == pytest.approx(0.1 * np.log(2), rel=1e-13)


@pytest.mark.parallel(1, 3)
def test_flory_huggins_with_unequal_weights_follows_its_constants():
    s = Setting(mesh.create_unit_square(MPI.COMM_WORLD, 1, 1))
    c, theta = s.u, s.constant(0.5)
    energy = s.read(theta * (c * ln(c) / 3 + (1 - c) * ln(1 - c) / 7))
    for theta.value in (0.5, 1e-27, 2.0):
        energy.refresh(*s.bounds)
        slope = theta.value * ((np.log(1e-80) + 1) / 3 - 1 / 7)
        assert_allclose(s.slopes(energy, 1e-80)[0], slope * s.weights(), rtol=1e-13)
        assert abs(energy.value(s.state(lambda x: x[0]))) < 1e-15 * theta.value
    assert not energy.refresh(*s.bounds)
    theta.value = np.nan
    with pytest.raises(ModelError, match="NaN"):
        energy.refresh(*s.bounds)
    theta.value = -1.0
    with pytest.raises(ModelError, match="falls without limit"):
        energy.refresh(*s.bounds)
    theta.value = 0.0
    assert energy.refresh(*s.bounds)
    assert (energy.potential.kind == -1).all()
    assert (energy.lower == 0).all() and (energy.upper == 1).all()


def test_a_well_is_the_same_factored_or_expanded(s):
    u = s.u
    for well in (
        100 * u**2 * (1 - u) ** 2,
        100 * u**2 * s.dx + 100 * (u**4 - 2 * u**3) * s.dx(degree=1),
    ):
        energy, weights = s.read(well), s.weights()
        assert not energy.matrix.any() and energy.concave is None
        assert_allclose(energy.shift[:, 0], 100 * weights, rtol=1e-13)
        assert energy.lumped_concavity == pytest.approx(100)
        assert_allclose(s.slopes(energy, 2.0), np.outer([1200 + 200, 2600 + 100], weights))
        state = s.state(wave)
        assert energy.value(state) == pytest.approx(
            100 * weights @ (state**2 * (1 - state) ** 2)[:, 0]
        )


@pytest.mark.parametrize(
    ("well", "bounds", "shift"),
    [
        (lambda u: (1 - u**2) ** 2 / 4, (0.5, 2), 0.25),
        (lambda u: u**3, (-1, 1), 6),
        (lambda u: u**6 - 5 * u**4, (-np.inf, np.inf), 30),
        (lambda u: ufl.cos(3 * u), (-np.inf, np.inf), 9),
        (lambda u: u * ln(u) + (1 - u) * ln(1 - u) + 0.5 * (2 * u - 1) ** 4 - 3 * u**2, (0, 1), 2),
        (lambda u: sqrt(u**2 + 1e-6) + ln(1 + exp(u)), (-np.inf, np.inf), 0),
    ],
)
def test_the_shift_is_the_smallest_that_convexifies(s, well, bounds, shift):
    energy = s.read(well(s.u), *bounds)
    assert energy.lumped_concavity == pytest.approx(shift, rel=1e-10)
    assert (energy.lower == bounds[0]).all() and (energy.upper == bounds[1]).all()


def test_a_temperature_field_in_the_potential():
    s = Setting(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8))
    u, temperature = s.u, s.function(lambda x: x[0] + 0.37 * x[1])
    m = 0.3 * ufl.atan(10 * (1 - temperature))
    quartic = u**4 / 4 - (0.5 - m / 3) * u**3 + (0.25 - m / 2) * u**2
    for density, extra in ((quartic, 0), (quartic + ufl.cosh(1e-9 * u) * temperature, 1)):
        energy = s.read(density, -2, 2)
        for _ in range(2):
            t = s.fields.read([temperature])[:, 0]
            drive = 0.3 * np.arctan(10 * (1 - t))
            shift = 3 * (0.5 - drive / 3) ** 2 - (0.5 - drive)
            assert_allclose(energy.shift[:, 0], shift * s.weights(), rtol=1e-10)
            value = 0.25 - (0.5 - drive / 3) + (0.25 - drive / 2) + extra * t
            assert energy.value(s.fields.zeros() + 1) == pytest.approx(s.weights() @ value)
            matrix = energy.matrix
            temperature.x.array[:] *= 0.9
            assert energy.refresh(*s.bounds) and energy.matrix is matrix


@pytest.mark.parametrize(
    ("potential", "kinks"),
    [
        (lambda u: abs(2 * u - 1), [0.5]),
        (lambda u: sqrt(u**2), [0]),
        (lambda u: u * ufl.sign(u), [0]),
        (lambda u: max_value(abs(u) - 1, 0), [-1, 1]),
        (lambda u: max_value(u**2, 2 - u), [-2, 1]),
        (lambda u: conditional(u > 3, 2 * (u - 3), 0) - ufl.min_value(u, 0), [0, 3]),
        (lambda u: conditional(abs(u) < 0.1, 5 * u**2, abs(u) - 0.05) + max_value(u, 0) ** 2, []),
        (lambda u: abs(u) ** 1.5, [0]),
    ],
)
def test_kinks_are_found(s, potential, kinks):
    energy = s.read(potential(s.u), concavity=REFUSE)
    assert_allclose(energy.potential.kinks[:, 0], np.tile(kinks, (len(s.points), 1)), rtol=4 * EPS)
    for kink in kinks:
        gap = 4 * EPS * abs(kink) + 1e-100
        assert (s.slopes(energy, kink + gap)[0] > s.slopes(energy, kink - gap)[0]).all()


@pytest.mark.parallel(1, 2)
def test_wall_terms_act_on_the_boundary_only():
    s = Setting()
    energy = s.read(abs(s.u - s.x[0]) * s.ds + (s.u + 1) * ln(s.u + 1) * s.ds)
    wall = ((s.points == 0) | (s.points == 1)).any(axis=1)
    assert_array_equal(energy.potential.kind[s.rows, 0] >= 0, wall)
    assert_array_equal(energy.lower[s.rows, 0], np.where(wall, -1, -np.inf))
    assert_allclose(energy.potential.kinks[s.rows, 0, 0], np.where(wall, s.points[:, 0], np.inf))
    assert_allclose(s.slopes(energy, 2.0)[0], 0.25 * wall * (2 + np.log(3)))


@pytest.mark.parallel(1, 2)
def test_materials_by_tag_or_by_coefficient():
    s = Setting()
    u, cells = s.u, mesh.locate_entities(s.mesh, 2, lambda x: x[0] <= 0.5)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, cells, 7))
    left = s.function(lambda x: 1.0 * (x[0] < 0.5), ("DG", 0))
    weights = s.vector(ufl.TestFunction(s.space) * dx(7))[s.rows, 0]
    for form in (u * ln(u) * dx(7) + exp(u) * dx, (left * u * ln(u) + exp(u)) * dx):
        energy = s.read(form)
        assert_array_equal(energy.lower[s.rows, 0], np.where(weights > 0, 0, -np.inf))
        assert_allclose(s.slopes(energy, 1.0)[0], weights + np.e * s.weights())
        assert_allclose(s.slopes(energy, 0.0)[0, weights == 0], s.weights()[weights == 0])
    kinks = s.read(abs(u - left)).potential.kinks[s.rows, 0, 0]
    assert_allclose(kinks, weights / s.weights())


@pytest.mark.parametrize(
    "setting",
    [
        lambda: Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 5)),
        lambda: Setting(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, mesh.CellType.hexahedron)),
        lambda: Setting(element=("DG", 0)),
    ],
    ids=["interval", "hexahedra", "DG0"],
)
def test_lumping_on_other_elements(setting):
    s = setting()
    energy, state = s.read(abs(s.u) * s.dx + 2 * abs(s.u) * s.ds), s.state(lambda x: 1 + x[0])
    mean = s.points[:, 0].mean()
    assert energy.value(state) == pytest.approx((1 + mean) * (1 + 4 * s.mesh.topology.dim))


def test_phases_share_one_kernel_and_its_data():
    s = Setting(shape=(3,))
    energy = s.read(0.1 * sum(v * ln(v) for v in s.u), fixed_sums=[0])
    assert len(set(energy.potential.slopes)) == 1 and energy.potential.data.shape[1] == 2
    assert (energy.lower == 0).all() and (energy.upper == np.inf).all()
    assert energy.value(s.fields.zeros() + np.array([0.5, 0, 0.5])) == pytest.approx(
        0.1 * np.log(0.5)
    )


def test_bounds_from_roots_and_powers(s):
    u, exponent = s.u, s.constant(2.5)
    energy = s.read(-sqrt(4 - u**2) + (u - s.x[0]) ** exponent)
    assert_array_equal(energy.lower[:, 0], s.points[:, 0])
    assert (energy.upper == 2).all()
    exponent.value = 4.0
    energy.refresh(*s.bounds)
    assert (energy.lower == -2).all()


def test_a_minimisation_accepts_a_convex_sum_of_a_well_and_a_concave_term(s):
    u, theta = s.u, s.constant(1.5)
    entropy = theta / 2 * ((1 + u) * ln(1 + u) + (1 - u) * ln(1 - u))
    energy, weights = s.read(entropy - u**2 / 2, concavity=REFUSE), s.weights()
    assert energy.shift is None and energy.concave is None
    assert_allclose(s.slopes(energy, 0.0)[1], 0.5 * weights)
    expected = -s.mass()
    s.layout.graph.add_to_diagonal(expected, weights[:, None])
    s.assert_same(energy.matrix, expected)
    state = s.state(wave)
    exact = s.integral(entropy * s.dx(metadata=VERTEX) - u**2 / 2 * s.dx)
    assert energy.value(state) == pytest.approx(exact)
    theta.value = 0.9
    with pytest.raises(ModelError, match="not convex"):
        energy.refresh(*s.bounds)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (lambda u: u**3, "falls without limit"),
        (lambda u: -exp(u), "falls without limit"),
        (lambda u: sqrt(u), "falls without limit towards u = "),
        (lambda u: -abs(2 * u - 1), "concave kink or a pole at u = 0.5"),
        (lambda u: 1 / u**2, "pole at u = 0"),
        (lambda u: ufl.sign(u - 2), "discontinuous at u = 2"),
        (lambda u: abs(ufl.sin(u)), "cannot be located"),
        (lambda u: -ln(1 - u**4), "state bounds"),
        (lambda u: -ln(u**2 - 1), "state bounds"),
        (lambda u: -ln(u - 1) - ln(-u), "no value"),
    ],
)
def test_unfit_potentials_are_refused(s, potential, message):
    with pytest.raises(ModelError, match=message):
        s.read(potential(s.u))


def test_stated_bounds_make_other_arguments_acceptable(s):
    assert_allclose(s.slopes(s.read(-ln(1 - s.u**4), -1, 1), 0.5)[0], 8 / 15 * s.weights())
    assert (s.read(-ln(s.u**2 - 1), 0, 5).lower == 1).all()


@pytest.mark.parallel(1, 3)
def test_nodal_values():
    s = Setting()

    def values(expression, **options):
        return NodalValues(s.fields, 0, expression).evaluate(**options)[s.rows]

    x, y = s.points.T
    assert (values(-np.inf) == -np.inf).all() and (values(s.constant(3)) == 3).all()
    assert_allclose(values(ufl.sin(s.x[0]) * s.function(lambda x: x[1])), np.sin(x) * y, atol=1e-15)
    assert_allclose(values(s.function(lambda x: x[0] ** 2, ("P", 2)).dx(0)), 2 * x, atol=1e-13)
    step = s.function(lambda x: np.where(x[0] < 0.5, 1.0, 3.0), ("DG", 0))
    assert_array_equal(values(step, reduce=np.maximum), np.where(x < 0.5, 1, 3))
    assert_array_equal(values(step, reduce=np.minimum), np.where(x <= 0.5, 1, 3))
    assert_allclose(values(step)[(y > 0) & (y < 1)], (2 + np.sign(x - 0.5))[(y > 0) & (y < 1)])
    assert_array_equal(values(conditional(step > 2, np.inf, 0)), np.where(x < 0.5, 0, np.inf))
