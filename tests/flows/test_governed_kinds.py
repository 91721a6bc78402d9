"""Governed fields of any element, and couplings that have no slope."""

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import dirichlet, function, gather, integral, square
from dolfinx import fem
from ufl import dx

import dolfinx_nsn as nsn

ELEMENTS = {
    "cells": basix.ufl.element("DG", "triangle", 0),
    "points": basix.ufl.quadrature_element("triangle", degree=2),
    "edges": basix.ufl.element("N1curl", "triangle", 1),
    "tensor": basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True),
    "cubic": basix.ufl.element("P", "triangle", 3, shape=(2,)),
}


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("name", ELEMENTS)
def test_a_field_of_any_element_integrates_another(name):
    msh = square(1 if name == "cells" else 3)
    n, g = function(msh), fem.Function(fem.functionspace(msh, ELEMENTS[name]))
    ones = ufl.as_tensor(np.ones(g.ufl_shape).tolist()) if g.ufl_shape else 1
    rate = ufl.inner(nsn.Dt(g) - n * ones, ufl.TestFunction(g.function_space))
    measure = dx(degree=2 if name == "points" else 6)
    fields = [nsn.Nonconserved(n), nsn.Governed(g, rate * measure)]
    nsn.GradientFlow((1 - n) ** 2 / 2 * dx, fields).run(until=1)
    assert integral((g - ones * float(np.exp(-1))) ** 2 * measure) ** 0.5 < 0.02 * np.exp(-1)


def test_a_field_may_enter_through_a_condition_alone():
    msh = square(3)
    u, clock = function(msh), function(msh)
    energy = dirichlet(u) - ufl.conditional(clock > -1, 1.0, 0.0) * u * dx
    ticks = (nsn.Dt(clock) - 1) * ufl.TestFunction(clock.function_space) * dx
    source = ufl.conditional(u > -1, 1.0, 0.0)
    fields = [nsn.Nonconserved(u, source=source), nsn.Governed(clock, ticks)]
    nsn.GradientFlow(energy, fields).run(until=1)
    assert gather(u) == pytest.approx(2, rel=1e-3)


def test_a_root_may_have_no_slope_at_the_start():
    """With n = t, g' = sqrt(n) gives 2 / 3."""
    msh = square(3)
    n, g = function(msh), function(msh)
    growth = (nsn.Dt(g) - ufl.sqrt(n)) * ufl.TestFunction(g.function_space) * dx(degree=2)
    fields = [nsn.Nonconserved(n), nsn.Governed(g, growth)]
    nsn.GradientFlow(dirichlet(n) - n * dx, fields, constraints=[n >= 0]).run(until=1)
    assert gather(g) == pytest.approx(2 / 3, rel=0.02)


def test_a_root_of_a_field_with_a_pure_phase_costs_few_steps():
    msh = square(12)
    n = function(msh, lambda x: np.sin(np.clip(8 * (0.3 - x[0]), 0, np.pi / 2)))
    g = function(msh)
    growth = (nsn.Dt(g) - ufl.sqrt(abs(n))) * ufl.TestFunction(g.function_space) * dx(degree=2)
    energy = 0.02 * dirichlet(n) + (n * (1 - n) / 2 - 0.1 * n) * dx
    fields = [nsn.Nonconserved(n), nsn.Governed(g, growth)]
    flow = nsn.GradientFlow(energy, fields, constraints=[n >= 0, n <= 1])
    flow.run(until=3)
    assert gather(n).min() == 0 and flow.statistics["steps"] < 100


def test_rounding_in_one_field_does_not_stir_another_into_short_steps():
    msh = square(4)
    heat, n = function(msh, lambda x: 32655.47 + 0 * x[0]), function(msh)
    energy = 0.02 * (dirichlet(heat) + dirichlet(n)) + (70 * (heat - 32655.47 - n) ** 2 + n**2) * dx
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(heat), nsn.Nonconserved(n)])
    flow.run(until=1)
    assert flow.statistics["steps"] < 100 and np.abs(gather(n)).max() < 1e-8
