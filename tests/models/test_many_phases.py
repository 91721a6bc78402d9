"""Energies of many phases, and fixed sums beside other unknowns."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from energy_tools import KEEP, SPLIT, Setting, compile_without_optimising
from numpy.testing import assert_allclose
from ufl import grad, inner

import dolfinx_nsn as nsn
from dolfinx_nsn._models.model import DiscreteModel, NotConvex, Reading, Statement
from dolfinx_nsn._models.start import checked_start, read_start


def line(phases):
    return Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 4), shape=(phases,))


def chain(s):
    """The stiffness and the mass matrix of a scalar on that line."""
    scalar = Setting(s.mesh)
    u, v = ufl.TrialFunction(scalar.space), ufl.TestFunction(scalar.space)
    return scalar.matrix(inner(grad(u), grad(v)) * s.dx), scalar.mass()


@pytest.mark.parametrize("phases", [12, 36])
def test_an_interaction_matrix_of_many_phases_on_the_simplex(phases):
    s = line(phases)
    u, (stiffness, mass) = s.u, chain(s)
    tensions = np.random.default_rng(phases).random((phases, phases))
    tensions += tensions.T
    energy = (inner(grad(u), grad(u)) / 2 + inner(s.constant(tensions) * u, u) / 2) * s.dx
    model = DiscreteModel(energy, [u], Statement(nsn.simplex(u)), Reading(SPLIT))
    whole = model.energy.matrix + model.energy.concave.dense
    s.assert_same(whole, stiffness * np.eye(phases) + mass * tensions)
    plane = np.eye(phases) - 1 / phases
    assert model.energy.concavity == pytest.approx(-np.linalg.eigvalsh(plane @ tensions @ plane)[0])


def test_36_grains_are_lumped(monkeypatch):
    compile_without_optimising(monkeypatch)
    s = line(36)
    e = s.u
    wells = sum(e[i] ** 4 / 4 - e[i] ** 2 / 2 for i in range(36))
    wells += 1.5 * sum(e[i] ** 2 * e[j] ** 2 for i in range(36) for j in range(i))
    density = wells + inner(grad(e), grad(e))
    energy = s.read(density, concavity=KEEP, lump_coupled=True, elliptic=True)
    u = np.random.default_rng(0).random(s.fields.zeros().shape)
    others, weights = (u**2).sum(axis=1, keepdims=True) - u**2, energy.volumes[:, None]
    gradient, hessian = energy.pointwise.expand(u)
    assert_allclose(gradient, weights * (u**3 - u + 3 * u * others), rtol=1e-13)
    expected = 6 * u[:, :, None] * u[:, None, :]
    np.einsum("iaa->ia", expected)[:] = 3 * u**2 - 1 + 3 * others
    assert_allclose(hessian, weights[:, :, None] * expected, rtol=1e-13)


def test_wells_that_are_concave_only_where_two_of_many_phases_meet_have_no_splitting():
    s = line(20)
    e = s.u
    pairs = sum(e[i] ** 2 * e[j] ** 2 for i in range(20) for j in range(i))
    # For two phases x^4/4 + y^4/4 + g x^2 y^2 is convex only up to g = 3/2.
    with pytest.raises(NotConvex, match=r"^.{,600}$"):
        s.read(sum(x**4 / 4 for x in e) + 2 * pairs)


def test_more_components_than_the_limit_are_refused():
    u = line(65).u
    with pytest.raises(nsn.ModelError, match="65 components at a node, and the limit is 64"):
        nsn.MinimizationProblem(inner(u, u) * ufl.dx, u)


@pytest.mark.parallel(1, 2)
def test_a_simplex_beside_another_unknown():
    s = line(3)
    c, eta = s.function(lambda x: x[0]), s.u
    energy = ((c - eta[0]) ** 2 - inner(eta, eta) + inner(grad(eta), grad(eta))) * s.dx
    model = DiscreteModel(energy, [c, eta], Statement(nsn.simplex(eta)), Reading(SPLIT))
    assert list(model.fixed_sums) == [1] and model.dual is None
    assert model.feasible.sums == (slice(1, 4),) and (model.feasible.total[s.rows] == 1).all()
    assert [model.energy.ellipticity(k) for k in (0, 1)] == pytest.approx([0, 2])
    assert model.energy.concavity == pytest.approx(2)
    with pytest.raises(nsn.ModelError, match="The start of eta is off the simplex"):
        checked_start(model, read_start(model))
    assert_allclose(model.projected(read_start(model))[s.rows, 1:], 1 / 3)
