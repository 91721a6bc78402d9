"""Published coupled models, as typed. The right values are those of a monolithic Newton solver."""

import numpy as np
import pytest
import ufl
from checks import COMM, VERTEX, boundary_condition, function, gather, integral
from dolfinx import mesh

import dolfinx_nsn as nsn
from benchmarks.models import coupled


@pytest.mark.parallel(1, 2)
def test_the_alloy_with_its_unguarded_normal():
    flow, area = coupled.alloy(40)()
    flow.run(until=5)
    assert area() == pytest.approx(195.46, rel=0.02)


@pytest.mark.parallel(1, 2)
def test_the_grand_potential_conserves_its_concentration():
    flow, phase = coupled.grand_potential(60)()
    total, masses = coupled.concentration(*flow.u) * VERTEX, []
    start = integral(total)
    flow.run(until=1, callbacks=[lambda _: masses.append(integral(total))])
    assert phase() == pytest.approx(1.4403, rel=0.02)
    assert np.abs(np.array(masses) / start - 1).max() < 1e-6 and len(masses) <= 400


@pytest.mark.parametrize(
    ("ions", "until", "right"), [(VERTEX, 1.338, 1.205), (ufl.dx(degree=4), 10, 9.7)]
)
def test_the_plating_runs_to_its_end(ions, until, right):
    flow, gain = coupled.plating(200, ions=ions)()
    flow.run(until=until)
    assert gain() == pytest.approx(right, rel=0.02)
    flow.run(until=10)
    assert flow.statistics["steps"] <= 2000


@pytest.mark.parallel(1, 2)
def test_the_bubble_rises_by_the_force_of_its_potential():
    flow, quantities = coupled.bubble(12)()
    flow.run(until=0.5)
    assert quantities() == pytest.approx([0.549, 0.184], rel=0.02)
    assert np.ptp(flow.history.mass[:, 0]) < 1e-12


def test_an_electric_enthalpy_is_refused_with_advice_that_works():
    """Between grounded plates phi' is P less its mean, so a uniform P feels no field."""
    line = mesh.create_unit_interval(COMM, 16)
    p, phi = function(line, lambda x: 0.5 + 0.1 * np.cos(np.pi * x[0])), function(line)
    phi.name = "phi"
    enthalpy = ((1 - p**2) ** 2 + 0.01 * p.dx(0) ** 2 + p * phi.dx(0) - phi.dx(0) ** 2 / 2) * ufl.dx
    with pytest.raises(nsn.ModelError, match=r"Governed\(phi, ufl.derivative\(energy, phi\)"):
        nsn.GradientFlow(
            enthalpy,
            [
                nsn.Nonconserved(p),
                nsn.Equilibrium(phi, bcs=[boundary_condition(phi.function_space)]),
            ],
        )
    gauss = nsn.Governed(
        phi, ufl.derivative(enthalpy, phi), bcs=[boundary_condition(phi.function_space)]
    )
    nsn.GradientFlow(enthalpy, [nsn.Nonconserved(p), gauss]).run(until=10)
    assert gather(p) == pytest.approx(1, abs=1e-4) and gather(phi) == pytest.approx(0, abs=1e-4)
