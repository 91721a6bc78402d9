"""The quadratic and smooth parts of energies, and the energies that are refused."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from energy_tools import REFUSE, VERTEX, Setting, wave
from numpy.testing import assert_allclose
from ufl import dot, grad, inner, sqrt

from dolfinx_nsn._energy.energy import DiscreteEnergy
from dolfinx_nsn._energy.reading import Reading
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._symbolic import nodes
from dolfinx_nsn._symbolic.calculus import Values, derivative
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import read_energy
from dolfinx_nsn._symbolic.translation import Reader


@pytest.fixture(scope="module")
def s():
    return Setting()


def stiffness(s):
    return s.matrix(inner(grad(ufl.TrialFunction(s.space)), grad(ufl.TestFunction(s.space))) * s.dx)


def kobayashi(u, strength, fold):
    p = grad(u)
    return (1 + strength * ufl.cos(fold * ufl.atan2(p[1], p[0]))) ** 2 * dot(p, p) / 2


def hessian(energy, state):
    return energy.matrix + energy.smooth.hessian(state)


def test_spellings_of_a_quadratic_energy_agree(s):
    u, p, i = s.u, grad(s.u), ufl.Index()
    v = ufl.variable(u)
    for form in (
        (0.1 * inner(p, p) + (1 - u**2) / 2 + 3 * u) * s.dx,
        s.constant(0.1) * p[i] * p[i] * s.dx + ((1 - u) * (1 + u) / 2 + 3 * u) * s.dx(degree=2),
        (sqrt(0.1 * dot(grad(v), p)) ** 2 - abs(v) ** 2 / 2 + ufl.diff(1.5 * v**2, v) + 0.5) * s.dx,
        (0.1 * (u.dx(0) ** 2 + u.dx(1) ** 2) + (u + 1.5) ** 2 - 1.5 * u**2 - 1.75) * s.dx,
    ):
        energy, state = s.read(form), s.state(wave)
        assert energy.smooth is None and not len(energy.potential.slopes)
        s.assert_same(energy.matrix, 0.2 * stiffness(s))
        s.assert_same(energy.concave.dense, -s.mass())
        assert_allclose(energy.load[:, 0], -3 * s.weights())
        exact = s.integral((0.1 * inner(p, p) + (1 - u**2) / 2 + 3 * u) * s.dx)
        assert energy.value(state) == pytest.approx(exact, rel=1e-13)
        assert (energy.concavity, energy.ellipticity()) == pytest.approx((1, 0.2))
    assert "quadratic: " in energy.describe() and "- 0.5*u**2*dx" in energy.describe()


def test_vertex_quadrature_is_respected(s):
    energy = s.read(s.u**2 / 2 * s.dx(metadata=VERTEX))
    assert_allclose(s.layout.graph.diagonal_of(energy.matrix)[:, 0], s.weights())


@pytest.mark.parallel(1, 2)
def test_only_what_changed_is_rebuilt():
    s = Setting()
    u, c, f = s.u, s.constant(-1), s.function(lambda x: x[0])
    energy = s.read(inner(grad(u), grad(u)) / 2 + c * u**2 / 2 - f * u)
    matrix, load = energy.matrix, energy.load
    u.x.array[:] = 5
    assert not energy.refresh(*s.bounds)
    f.x.array[:] *= 2
    assert energy.refresh(*s.bounds) and energy.matrix is matrix
    assert_allclose(energy.load, 2 * load)
    c.value, load = 2.0, energy.load
    assert energy.refresh(*s.bounds) and energy.load is load and energy.concave is None
    s.assert_same(energy.matrix, stiffness(s) + 2 * s.mass())
    kept = f.x.array.copy()
    if s.mesh.comm.rank == 0:
        f.x.array[0] = np.nan
    with pytest.raises(ModelError, match=r"(f\*u|u\*f)\*dx are NaN"):
        energy.refresh(*s.bounds)
    f.x.array[:] = kept
    assert energy.refresh(*s.bounds)
    assert_allclose(energy.load, load)
    energy.value(s.fields.zeros())
    assert (u.x.array == 5).all()


def test_the_total_over_overlapping_domains_is_split(s):
    cells = mesh.locate_entities(s.mesh, 2, lambda x: x[0] <= 0.5)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=mesh.meshtags(s.mesh, 2, cells, 1))
    energy = s.read(s.u**2 * dx - 3 * s.u**2 * dx(1))
    left = s.function(lambda x: 1.0 * (x[0] < 0.5), ("DG", 0))
    s.assert_same(energy.concave.dense, -4 * s.mass(left))
    s.assert_same(energy.matrix, 2 * (s.mass() - s.mass(left)))
    assert energy.concavity == 4


@pytest.mark.parametrize("varying", [False, True])
def test_an_interaction_matrix_is_split_on_the_plane(varying):
    s = Setting(shape=(3,))
    interaction = np.array([[0, 1, 6], [1, 0, 1], [6, 1, 0.0]])
    scale = s.function(lambda x: 1 + 0 * x[0]) if varying else 1
    density = inner(grad(s.u), grad(s.u)) + scale * dot(s.u, s.constant(interaction) * s.u) / 2
    energy = s.read(density, fixed_sums=[0])
    # The eigenvectors on the plane are (1, 0, -1) and (1, -2, 1).
    concave = -6 * np.outer([1, 0, -1], [1, 0, -1]) / 2
    mass = s.mass()[:, :1, :1]
    s.assert_same(energy.concave.dense, mass * concave)
    s.assert_same(energy.matrix, 2 * stiffness(s) + mass * (interaction - concave))
    assert (energy.concavity, energy.ellipticity()) == pytest.approx((6, 2))


def test_elasticity():
    s = Setting(shape=(2,))
    lame, strain = s.constant(-0.9), ufl.sym(grad(s.u))
    form = (inner(strain, strain) + lame / 2 * ufl.tr(strain) * ufl.div(s.u)) * s.dx
    energy = s.read(form, concavity=REFUSE)
    s.assert_same(energy.matrix, s.matrix(ufl.derivative(ufl.derivative(form, s.u), s.u)))
    lame.value = -1.1
    with pytest.raises(ModelError, match="not convex in the gradient"):
        energy.refresh(*s.bounds)


def test_several_unknowns(s):
    spaces = [s.space, fem.functionspace(s.mesh, ("DG", 0)), s.space]
    y, c, _ = unknowns = [fem.Function(space) for space in spaces]
    fields = Fields(Layout(s.mesh, cells=True), spaces)
    terms = read_energy(((y - c) ** 2 + abs(c)) * s.dx, unknowns)
    energy = DiscreteEnergy(terms, unknowns, fields, Reading(REFUSE))
    energy.refresh(fields.zeros() - np.inf, fields.zeros() + np.inf)
    y.interpolate(lambda x: x[0])
    c.x.array[:] = -2
    assert energy.value(fields.read(unknowns)) == pytest.approx(19 / 3 + 2)
    assert (energy.potential.kind[fields.owned_rows(0)] == -1).all()


@pytest.mark.parallel(1, 2)
def test_an_anisotropy_has_the_derivatives_of_ufl_and_is_finite_at_zero_gradient():
    s = Setting()
    density = kobayashi(s.u, 0.124, 3)
    energy, state = s.read(density), s.state(lambda x: wave(x) + 0.1 * x[1])
    form = density * s.dx(degree=0)
    assert energy.value(state) == pytest.approx(s.integral(form))
    residual = ufl.derivative(form, s.u)
    assert_allclose(energy.smooth.gradient(state), s.vector(residual), atol=1e-13)
    s.assert_same(hessian(energy, state), s.matrix(ufl.derivative(residual, s.u)))
    flat = s.fields.zeros() + 1
    assert np.abs(energy.smooth.gradient(flat)).max() < 1e-18
    # The worst direction has a condition number above 100.
    ratios = s.layout.graph.diagonal_of(hessian(energy, flat)) / s.layout.graph.diagonal_of(
        stiffness(s)
    )
    assert (ratios > 0.3).all() and (ratios < 3).all()
    assert 0 < energy.ellipticity() < 0.01


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_local_changes_of_u_and_new_data_reach_the_smooth_terms(cell):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 9, 7, mesh.CellType[cell])
    s, dx = Setting(msh, shape=(2,)), ufl.dx(degree=2)
    c, p = s.function(lambda x: 1 + x[0]), grad(s.u)
    form = c * sqrt(1 + inner(p, p)) * dx + ufl.exp(s.u[0] + s.u[1]) * ufl.ds(degree=4)
    form += (s.u[0] + s.u[1]) ** 4 / (1 + s.x[0]) * ufl.dx(degree=5)
    energy, owned = s.read(form), s.layout.graph.owned_entries
    slope = ufl.derivative(form, s.u)
    for centre, factor in (0.2, 1), (0.3, 1), (0.3, 1), (0.3, 2), (0.9, 1):
        c.x.array[:] *= factor
        energy.refresh(*s.bounds)
        state = s.state(lambda x, at=centre: x[:2] + np.maximum(0.2 - abs(x[:2] - at).max(0), 0))
        assert energy.value(state) == pytest.approx(s.integral(form), rel=1e-13)
        assert_allclose(energy.smooth.gradient(state), s.vector(slope), atol=1e-13)
        wanted = s.matrix(ufl.derivative(slope, s.u))
        assert_allclose(hessian(energy, state)[:owned], wanted[:owned], atol=1e-13)


def test_spellings_of_an_anisotropy_agree(s):
    p = grad(s.u)
    n = p / sqrt(dot(p, p))
    cosine = 4 * (n[0] ** 4 + n[1] ** 4) - 3
    state = s.state(wave)
    expected = s.read(kobayashi(s.u, 0.06, 4))
    for density in (
        ((1 + 0.06 * cosine) * sqrt(dot(p, p))) ** 2 / 2,
        dot(p, p) / 2 + 0.06 * cosine * dot(p, p) + 0.0018 * cosine**2 * dot(p, p),
    ):
        energy = s.read(density * s.dx(degree=7))
        assert energy.value(state) == pytest.approx(expected.value(state))
        s.assert_same(hessian(energy, state), hessian(expected, state))
        assert np.isfinite(hessian(energy, 0 * state)).all()


def test_an_anisotropy_in_3d_is_finite_along_its_singular_axis():
    s = Setting(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2))
    p = grad(s.u)
    angle = ufl.atan2(p[1], p[0])
    energy = s.read((1 + 0.02 * ufl.cos(4 * angle)) * (p[0] ** 2 + p[1] ** 2) + p[2] ** 2)
    for slope in (0, 2):
        state = s.state(lambda x, slope=slope: slope * x[2])
        assert energy.value(state) == pytest.approx(slope**2)
        assert np.isfinite(hessian(energy, state)).all()


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize(("length", "scale"), [(1, 1), (1e-9, 1e-27)])
def test_the_limit_of_convexity_is_sharp_in_any_units(length, scale):
    s = Setting(mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, length]], [1, 1]))
    strength = s.constant(0.028)
    energy = s.read(scale * kobayashi(s.u, strength, 6), concavity=REFUSE)
    assert energy.value(s.state(lambda x: x[0] / length)) == pytest.approx(
        scale * 1.028**2 / 2, rel=1e-12, abs=0
    )
    for strength.value in (0.029, 0.04):
        with pytest.raises(ModelError, match=r"not convex for gradients in the direction \("):
            energy.refresh(*s.bounds)


def test_coupled_terms_are_convex_or_explicit():
    s = Setting(shape=(2,))
    u, coupling = s.u, s.u[0] ** 2 * s.u[1] ** 2 * s.dx
    state = s.state(lambda x: np.array([x[0], 1 + 0 * x[0]]))
    assert s.read(dot(u, u) ** 2, concavity=REFUSE).value(state) == pytest.approx(1 / 5 + 2 / 3 + 1)
    with pytest.raises(ModelError, match=r"not convex near u = .*explicit="):
        s.read(dot(u, u) * s.dx + coupling, -2, 2)
    energy = s.read(dot(u, u) * s.dx + coupling, explicit=coupling)
    assert energy.smooth is None and energy.value(state) == pytest.approx(5 / 3)
    assert_allclose(energy.explicit_gradient(state).sum(axis=0), [1, 2 / 3])


def test_explicit_terms_leave_the_discrete_energy_alone(s):
    u, c, state = s.u, s.constant(1), s.state(wave)
    well = (u**4 / 4 - c * u**2 / 2) * s.dx
    energy = s.read(well, explicit=-c * u**2 / 2 * s.dx)
    assert energy.shift is None
    assert energy.value(state) == pytest.approx(s.read(well).value(state))
    assert_allclose(energy.explicit_gradient(state)[:, 0], -s.weights() * state[:, 0])
    with pytest.raises(ModelError, match="not a term of the energy"):
        s.read(well, explicit=ufl.cos(u) * s.dx)


def test_the_parts_add_up_to_the_energy(s):
    energy = s.read(kobayashi(s.u, 0.1, 3) + (1 - s.u**2) / 2 + s.u)
    state, parts = s.state(wave), energy.parts
    assert parts.explicit is None
    assert s.integral(parts.implicit + parts.concave) == pytest.approx(energy.value(state))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda s: s.u * ufl.TestFunction(s.space) * s.dx, "is a residual"),
        (lambda s: s.u.copy() ** 2 * s.dx, "does not depend on the unknown"),
        (lambda s: ufl.jump(s.u) ** 2 * ufl.dS, "Only dx and ds"),
        (lambda s: s.u**2 * s.dx(3), "has no tags"),
        (lambda s: s.u.dx(0, 1) ** 2 * s.dx, "its gradient and div"),
        (lambda s: -(s.u**2) * s.dx, r"not convex, because of -u\*\*2\*dx"),
        (lambda s: (1 - s.u**2) ** 2 * s.dx, "not convex"),
        (lambda s: (s.x[0] - 0.1) * dot(grad(s.u), grad(s.u)) * s.dx, "not convex in the gradient"),
        (lambda s: s.u**2 * dot(grad(s.u), grad(s.u)) * s.dx, "not convex near u"),
        (lambda s: sqrt(dot(grad(s.u), grad(s.u))) * s.dx, "not differentiable"),
        (lambda s: (abs(s.u.dx(0)) + abs(s.u.dx(1))) ** 2 * s.dx, "not differentiable"),
        (lambda s: kobayashi(s.u, s.constant(np.nan), 6) * s.dx, "NaN"),
        (lambda s: (1 + s.u) ** 500 * s.dx, "too large"),
    ],
)
def test_refusals(s, form, message):
    with pytest.raises(ModelError, match=message):
        s.read(form(s), concavity=REFUSE)


def test_a_density_without_a_measure_is_refused(s):
    with pytest.raises(ModelError, match="Multiply the energy density by a measure"):
        read_energy(s.u**2, [s.u])


def test_an_expression_beyond_the_size_limit_is_refused(s):
    density = sum(sum(ufl.sin(s.u + k + j / 7) for k in range(200)) for j in range(130))
    with pytest.raises(ModelError, match="more than 100,000 operations"):
        s.read(density)


def test_an_energy_of_500_terms(s):
    u, p, k = s.u, grad(s.u), np.arange(1.0, 126)
    density = sum(
        (u - a) ** 2 / a + a * dot(p, p) + (u / a) ** 4 + ufl.exp(u / a) for a in map(float, k)
    )
    value = ((1 - k) ** 2 / k + k**-4 + np.exp(1 / k)).sum()
    assert s.read(density).value(s.fields.zeros() + 1) == pytest.approx(value)


def test_a_rebuilt_model_compiles_nothing_and_leaves_nothing_behind(monkeypatch):
    def build(n, number):
        s = Setting(mesh.create_unit_square(MPI.COMM_WORLD, n, n))
        c, u = number(s), s.u
        s.read(c(0.3 / n) * kobayashi(u, c(0.1), 3) + c(0.7) * u * ufl.ln(u) - u**2 / c(n))

    build(2, lambda s: float)
    gc.collect()
    count = len(nodes._known)
    monkeypatch.setattr("ffcx.codegeneration.jit._compile_objects", None)
    for n in range(3, 6):
        build(n, lambda s: s.constant)
    gc.collect()
    assert len(nodes._known) == count


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "ln",
        "sqrt",
        "erf",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
    ],
)
def test_derivatives_agree_with_those_of_ufl(s, name):
    def function(u):
        return getattr(ufl, name)(u**2 / (1 + u)) * u**u + ufl.atan2(u, 1 - u)

    variable = nodes.Variable(0, 0)
    slope = derivative(Reader([s.u])(function(s.u)), variable)
    point = ufl.variable(s.x[0])
    expected = Reader()(ufl.diff(function(point), point))
    values = Values({nodes.leaf("variable", variable): 0.4, Reader()(s.x[0]): 0.4})
    assert values(slope) == pytest.approx(values(expected), rel=1e-13)


def test_show(s):
    assert show(abs(s.u) <= s.constant(2) * s.x[0], [s.u]) == "abs(u) <= 2*x[0]"
    assert show((1 - s.u) ** 2 * s.ds(2), [s.u]) == "(1 - u)**2*ds(2)"
    assert len(show(sum(ufl.sin(k * s.u) for k in range(500)))) <= 160


def test_angles_with_a_phase_and_high_powers_of_normals():
    s = Setting(mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1e4, 1e4]], [2, 2]))
    p, turn = grad(s.u), s.constant(0.3)
    n = p / sqrt(dot(p, p))
    state = s.state(lambda x: np.cos(2.0) * x[0] + np.sin(2.0) * x[1])
    turned = 0.01 * ufl.sin(5 * (turn - ufl.atan2(p[1], p[0])))
    energy = s.read((1 + turned + 0.001 * n[0] ** 16) * dot(p, p))
    expected = 1 + 0.01 * np.sin(5 * (0.3 - 2)) + 0.001 * np.cos(2.0) ** 16
    assert energy.value(state) == pytest.approx(1e8 * expected, rel=1e-12)
    assert np.isfinite(hessian(energy, 0 * state)).all()
