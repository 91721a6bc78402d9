"""A stated quadrature rule is the one that is used."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from energy_tools import REFUSE, Setting, wave

import dolfinx_nsn as nsn


def test_a_timoshenko_beam_with_reduced_integration_does_not_lock():
    s = Setting(mesh.create_unit_interval(MPI.COMM_WORLD, 16), shape=(2,))
    deflection, angle = s.u
    energy = (angle.dx(0) ** 2 / 2 - deflection) * s.dx
    energy += 5e4 * (deflection.dx(0) - angle) ** 2 * s.dx(degree=0)
    clamped = fem.locate_dofs_geometrical(s.space, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(np.zeros(2), clamped, s.space)
    nsn.MinimizationProblem(energy, s.u, bcs=[bc]).solve()
    # Bending gives 1/8, and shear 1/(2 x 1e5).
    assert s.u.x.array[::2].max() == pytest.approx(0.125, rel=1e-3)


@pytest.mark.parametrize("degree", [{"quadrature_degree": 1}, {}])
def test_the_gll_rule(degree):
    s = Setting(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral))
    form = s.u**2 * s.dx(metadata={"quadrature_rule": "GLL"} | degree)
    state = s.state(lambda x: np.cos(4 * np.pi * x[0]))
    expected = 1 if degree else s.integral(form)
    assert s.read(form).value(state) == pytest.approx(expected, rel=1e-13)


def test_a_condition_on_the_data_leaves_a_product_quadratic():
    s = Setting()
    form = (s.u - 1) * ufl.conditional(s.x[0] < 0.5, s.u, 2 * s.u) * s.dx
    assert s.read(form).value(s.state(wave)) == pytest.approx(s.integral(form), rel=1e-13)


def test_a_reduced_rule_cannot_make_up_for_an_exact_concave_term():
    s = Setting()
    with pytest.raises(nsn.ModelError, match="not convex"):
        s.read(s.u**2 * s.dx(degree=0) - 0.5 * s.u**2 * s.dx, concavity=REFUSE)
