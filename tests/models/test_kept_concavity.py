"""Energies that are read with their concavity, against what DOLFINx assembles."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from energy_tools import KEEP, REFUSE, SPLIT, VERTEX, Setting, assert_derivatives, wave
from numpy.testing import assert_allclose
from ufl import dot, grad, inner, ln, sqrt

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.model import DiscreteModel, NotConvex, Reading, Statement
from dolfinx_nsn._models.rigid import free_rigid_motion


@pytest.fixture(scope="module")
def s():
    return Setting()


def quintic(n):
    return n**3 * (6 * n**2 - 15 * n + 10)


def obstacle_wave(p):
    return 8 / np.pi * ((2 * p - 1) * sqrt(p * (1 - p)) / 4 + ufl.asin(2 * p - 1) / 8)


def strain_energy(u):
    strain = ufl.sym(grad(u))
    return inner(strain, strain) + ufl.tr(strain) ** 2 / 2


def rubber(u):
    f = ufl.Identity(2) + grad(u)
    return (inner(f, f) - 2) / 2 - ln(ufl.det(f)) + ln(ufl.det(f)) ** 2


@pytest.mark.parallel(1, 2)
def test_coupled_wells_are_lumped_and_follow_a_temperature_without_assembly(monkeypatch):
    s = Setting()
    c, n, temperature = s.u, s.function(lambda x: x[0] * x[1]), s.function(lambda x: 1 + x[1])
    c.interpolate(wave)
    gradients = (dot(grad(c), grad(c)) + 2 * dot(grad(n), grad(n))) * s.dx
    wells = (1 - quintic(n)) * (c - 0.3) ** 4 + ufl.atan(temperature) * quintic(n) - 3 * c * n
    reading = Reading(KEEP, lump_coupled=True, elliptic=True)
    model = DiscreteModel(gradients + wells * s.dx, [c, n], Statement(), reading)
    energy, matrix = model.energy, model.energy.matrix
    assert energy.smooth is None and energy.concave is None and energy.shift is None
    assert [energy.ellipticity(0), energy.ellipticity(1), energy.ellipticity()] == [2, 4, 2]
    temperature.x.array[:] *= 2
    with monkeypatch.context() as patch:
        for name in ("pack_coefficients", "assemble_vector", "assemble_scalar"):
            patch.setattr(fem, name, None)
        patch.setattr("dolfinx_nsn._energy.lumping.Lumping.sample", None)
        model.refresh()
    assert energy.matrix is matrix
    assert_derivatives(model, gradients + wells * s.dx(metadata=VERTEX))
    exact = s.integral(gradients + wells * s.dx(degree=3))
    assert s.integral(energy.parts.implicit) == pytest.approx(exact)


@pytest.mark.parallel(1, 2)
def test_fracture_in_both_unknowns():
    s = Setting(shape=(2,))
    u, a = s.u, s.function(lambda x: x[0] * x[1])
    u.interpolate(lambda x: np.array([wave(x), x[0] ** 2]))
    form = (((1 - a) ** 2 + 1e-3) * strain_energy(u) + a + dot(grad(a), grad(a))) * s.dx
    statement = Statement([a >= 0, a <= 1])
    with pytest.raises(NotConvex, match="local=True"):
        DiscreteModel(form, [u, a], statement, Reading(REFUSE))
    model = DiscreteModel(form, [u, a], statement, Reading(KEEP, elliptic=True))
    assert model.energy.ellipticity(1) == pytest.approx(2)
    assert_derivatives(model, form)


def test_a_stiffness_that_is_negative_far_from_the_wells_gives_no_ellipticity(s):
    s.u.interpolate(lambda x: x[0])
    density = (1 + 0.1 * quintic(s.u)) * dot(grad(s.u), grad(s.u))
    assert s.read(density, concavity=KEEP, elliptic=True).ellipticity() == 0
    assert s.read(density, 0, 1, KEEP, elliptic=True).ellipticity() == pytest.approx(2, rel=1e-6)
    with pytest.raises(ModelError, match="not convex in the gradient at u = -"):
        s.read(density, -2, 2, KEEP, elliptic=True)


def test_rubber_is_undefined_once_it_is_turned_inside_out():
    s = Setting(shape=(2,))
    with pytest.raises(NotConvex, match="local=True") as refusal:
        s.read(rubber(s.u), concavity=REFUSE)
    assert "simplex" not in str(refusal.value)
    energy = s.read(rubber(s.u), concavity=KEEP)
    assert np.isnan(energy.value(s.state(lambda x: np.array([-2 * x[0], 0 * x[0]]))))
    stretched = s.state(lambda x: np.array([x[0], 0 * x[0]]))
    assert energy.value(stretched) == pytest.approx(1.5 - np.log(2) + np.log(2) ** 2)


def test_the_obstacle_wave_has_no_splitting_and_accurate_slopes_at_its_ends(s):
    with pytest.raises(NotConvex, match="falls without limit"):
        s.read(obstacle_wave(s.u), 0, 1)
    energy, weights = s.read(obstacle_wave(s.u), concavity=KEEP), s.weights()
    assert (energy.lower == 0).all() and (energy.upper == 1).all()
    for p in (1e-13, 1e-9, 0.3, 1 - 1e-9):
        root = np.sqrt(p * (1 - p))
        # The terms that cancel are of size 1 / root in the slope, and 1 / root^3 in the curvature.
        assert_allclose(s.slopes(energy, p)[0] / weights, 8 / np.pi * root, atol=1e-14 / root)
        curvature = energy.curvature(s.fields.zeros() + p)[:, 0] / weights
        assert_allclose(curvature, 4 / np.pi * (1 - 2 * p) / root, atol=1e-14 / root**3)
    assert np.isfinite(energy.curvature(s.fields.zeros())).all()
    assert energy.value(s.fields.zeros() + 1) == pytest.approx(0.5)


def test_a_pole_ends_a_piece_and_is_never_nan(s):
    film = 1 / (8 * s.u**8) - 1 / (2 * s.u**4)
    with pytest.raises(NotConvex, match="pole at u = 0"):
        s.read(film)
    energy, zero = s.read(film - abs(s.u - 3), concavity=KEEP), s.fields.zeros()
    assert (energy.potential.kinks[:, 0] == [0, 3]).all()
    assert energy.value(zero) > 1e100 and (s.slopes(energy, 1e-100)[0] < -1e100).all()
    assert_allclose(energy.curvature(zero + 2)[:, 0], (9 / 2**10 - 10 / 2**6) * s.weights())
    assert [bound[0, 0] for bound in energy.between_poles(zero + 6)] == [0, np.inf]
    assert [bound[0, 0] for bound in energy.between_poles(zero - 6)] == [-np.inf, 0]


def test_a_square_is_added_to_each_unknown_with_or_without_a_potential():
    s = Setting(shape=(3,))
    energy = s.read(s.u[0] * ln(s.u[0]) + s.u[2] * ln(s.u[2]) + s.u[1] ** 2, concavity=KEEP)
    weights, u = np.random.default_rng(0).random((2, *s.fields.zeros().shape))
    added = energy.potential_with_square(weights).total(u) - energy.potential.total(u)
    assert added == pytest.approx((weights * u**2).sum() / 2)


@pytest.mark.parametrize(
    "density",
    [
        quintic,
        lambda u: -abs(u),
        lambda u: sqrt(u),
        lambda u: (1 + u**2) * dot(grad(u), grad(u)),
        lambda u: (1 + u) ** 500,
    ],
)
@pytest.mark.parametrize("concavity", [REFUSE, SPLIT])
def test_what_is_refused_as_not_convex_can_be_kept(s, density, concavity):
    with pytest.raises(NotConvex, match="local=True" if concavity is REFUSE else "Leave out dt"):
        s.read(density(s.u), concavity=concavity)
    energy = s.read(density(s.u), concavity=KEEP, elliptic=True)
    state = s.state(lambda x: 0.5 + 0 * x[0])
    assert energy.value(state) == pytest.approx(s.integral(density(s.u) * s.dx(degree=1)))


@pytest.mark.parametrize("concavity", [SPLIT, KEEP])
def test_no_flow_takes_a_non_convex_anisotropy_or_a_kink_in_the_gradient(s, concavity):
    p = grad(s.u)
    sixfold = (1 + 0.04 * ufl.cos(6 * ufl.atan2(p[1], p[0]))) ** 2 * dot(p, p)
    for density, message in (sixfold, "convexified"), (sqrt(dot(p, p)), "not differentiable"):
        with pytest.raises(ModelError, match=message) as refusal:
            s.read(density, concavity=concavity, elliptic=True)
        assert not isinstance(refusal.value, NotConvex)


def test_several_unknowns_are_split_together(s):
    a, b = s.function(wave), s.function(wave)
    energy = DiscreteModel(a * b * s.dx, [a, b], Statement(), Reading(SPLIT)).energy
    s.assert_same(energy.concave.dense, s.mass() * np.array([[-0.5, 0.5], [0.5, -0.5]]))
    assert energy.concavity == pytest.approx(1)


@pytest.mark.parallel(1, 2)
def test_free_rigid_motions_are_named():
    s = Setting(mesh.create_rectangle(MPI.COMM_WORLD, [[5, 0], [25, 1]], [8, 2]), shape=(2,))

    def free(*places):
        bcs = []
        for component, where in places:
            vertices = mesh.locate_entities(s.mesh, 0, where)
            s.mesh.topology.create_connectivity(0, 2)
            dofs = fem.locate_dofs_topological(s.space.sub(component), 0, vertices)
            bcs.append(fem.dirichletbc(0.0, dofs, s.space.sub(component)))
        form = strain_energy(s.u) * s.dx
        model = DiscreteModel(form, [s.u], Statement(own_bcs=[bcs]), Reading(KEEP))
        return free_rigid_motion(model, 0, model.energy.matrix)

    def corner(x):
        return (x[0] < 5.1) & (x[1] < 0.1)

    assert free() == "a translation along x"
    assert free((0, lambda x: x[0] < 5.1)) == "a translation along y"
    assert free((0, corner), (1, corner)) == "a rotation in the xy plane"
    assert free((0, lambda x: x[0] < 5.1), (1, corner)) is None
