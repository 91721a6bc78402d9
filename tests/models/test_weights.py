"""Volume elements, against integrals by hand on a radial mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from energy_tools import KEEP, Setting
from numpy.testing import assert_allclose
from ufl import ln

from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.regions import Regions
from dolfinx_nsn._energy.weight import suspected_weight
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.terms import read_energy

H = 0.125


@pytest.fixture
def s():
    return Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 8))


def shells(r):
    """The integral of r^2 times the hat at r."""
    left, right = (r**2 * H / 2 + side * r * H**2 / 3 + H**3 / 12 for side in (-1, 1))
    return left * (r > 0) + right * (r < 1)


@pytest.mark.parallel(1, 2)
def test_lumped_terms_and_concavities_follow_the_weight(s):
    u, r, scale, volumes = s.u, s.x[0], s.constant(1), shells(s.points[:, 0])
    weight = scale * r**2
    density = (3 * u.dx(0) ** 2 + u * ln(u) - 5 * u**2) * weight
    energy = s.read(density, weight=weight, lumped_mass=True)
    for scale.value in (1.0, 4.0):
        energy.refresh(*s.bounds)
        assert_allclose(energy.volumes[s.rows], scale.value * volumes)
        assert_allclose(s.slopes(energy, 1.0)[0], scale.value * volumes)
        diagonal = s.layout.graph.diagonal_of(energy.concave.dense)[s.rows, 0]
        assert_allclose(diagonal, -10 * scale.value * volumes)
        assert (energy.concavity, energy.ellipticity()) == pytest.approx((10, 6))
        assert (energy.lower == 0).all()
    well = (1 - u**2) ** 2 / 4 * r * r
    assert s.read(well, weight=r**2).lumped_concavity == pytest.approx(1)
    pointwise = s.read(well, concavity=KEEP, weight=r**2).pointwise
    assert_allclose(pointwise.expand(s.fields.zeros() + 2)[0][s.rows, 0], 6 * volumes)


def test_a_weight_need_not_be_spelled_as_in_the_energy(s):
    radius = s.function(lambda x: x[0])
    energy = s.read(s.u * ln(s.u) * s.x[0] ** 2, weight=radius**2)
    assert_allclose(s.slopes(energy, 1.0)[0], shells(s.points[:, 0]))


def test_the_axis_keeps_its_bounds_without_a_weight(s):
    assert (s.read(s.u * ln(s.u) * s.x[0] ** 2).lower == 0).all()


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda s: s.x[0] - 0.5, "negative"),
        (lambda s: np.nan, "NaN"),
        (lambda s: 0, "zero all around"),
        (lambda s: s.u, "no volume element"),
        (lambda s: "r", "no volume element"),
    ],
)
def test_bad_weights_are_refused(s, weight, message):
    with pytest.raises(ModelError, match=message):
        s.read(s.u**2, weight=weight(s))


def test_a_forgotten_weight_is_suspected(s):
    x, density = s.x[0], s.u.dx(0) ** 2 + (1 - s.u**2) / 2
    for form, text in (
        (density * x * s.dx + s.u * s.ds, "x[0]"),
        (2 * np.pi * x * density, "2*pi*x[0]"),
        (density * x**2, "x[0]**2"),
        (density * x + s.u, None),
        (density * s.function(lambda x: 1 + x[0]), None),
        (density * ufl.exp(x), None),
    ):
        terms = read_energy(form if isinstance(form, ufl.Form) else form * s.dx, [s.u])
        assert suspected_weight(Lumping(Regions(s.fields)), terms) == text
