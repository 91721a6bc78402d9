"""Implicit steps of any length on drawn polynomials, checked with matrices from DOLFINx."""

import numpy as np
import pytest
import ufl
from checks import assert_stationary, dirichlet, function, gather, operators, square
from dolfinx import fem
from numpy.polynomial import Polynomial

import dolfinx_nsn as nsn


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("kind", [nsn.AllenCahn, nsn.CahnHilliard])
@pytest.mark.parametrize("bounded", [True, False])
def test_steps_are_stationary_feasible_conservative_and_lower(kind, bounded, seeds=range(6)):
    msh = square(12)
    stiffness, mass, volumes = operators(msh)
    for seed in seeds:
        random = np.random.default_rng(seed)
        well = Polynomial([0, *random.normal(size=5), random.normal() if bounded else 1.0])
        waves, g, dt = random.normal(0, 6, (4, 3)), *10 ** random.uniform([-2.7, -3], [-1.5, 1])
        u = function(msh, lambda x, k=waves: 0.2 * np.cos(k[:, :2] @ x[:2] + k[:, 2:]).sum(axis=0))
        weights, g_constant = fem.Constant(msh, well.coef), fem.Constant(msh, g)
        energy = g_constant * dirichlet(u) + sum(weights[k] * u**k for k in range(1, 7)) * ufl.dx
        bound = 1.0 if bounded else np.inf
        flow = kind(energy, u, dt=dt, scheme="implicit", constraints=[abs(u) <= 1] * bounded)
        for _ in range(2):
            old = gather(u)
            flow.step()
            new = gather(u)
            slope = g * stiffness @ new + volumes * well.deriv()(new)
            if kind is nsn.AllenCahn:
                slope += mass @ (new - old) / dt
                dissipated = (new - old) @ mass @ (new - old) / dt
            else:
                w = gather(flow.w)
                slope, dissipated = slope - mass @ w, dt * w @ stiffness @ w
                defect = mass @ (new - old) + dt * stiffness @ w
                assert np.abs(defect / (volumes + dt * stiffness.diagonal())).max() < 1e-6, seed
                assert abs(volumes @ (new - old)) < 1e-13, seed
            assert_stationary(slope / volumes, new, -bound, bound, scale=1 + 1 / dt, tolerance=1e-5)
            before, after = (g / 2 * v @ stiffness @ v + volumes @ well(v) for v in (old, new))
            assert after + dissipated / 2 <= before + 1e-9, seed
            assert flow.energy() == pytest.approx(after, abs=1e-12), seed


def test_a_long_step_does_not_stay_on_the_unstable_mixture():
    """Newton's method from the old values ends at a stationary point with |u| < 1e-3."""
    u = function(square(16), lambda x: 0.01 * np.cos(np.pi * x[0]))
    energy = 4e-3 * dirichlet(u) + (1 - u**2) ** 2 / 4 * ufl.dx
    nsn.CahnHilliard(energy, u, dt=10.0, scheme="implicit").step()
    assert np.abs(gather(u)).max() > 0.9


def test_data_that_spoil_the_splitting_make_the_steps_implicit():
    u = function(square(4), lambda x: 0.5 + 0 * x[0])
    cubic = fem.Constant(u.function_space.mesh, 0.0)
    flow = nsn.AllenCahn(dirichlet(u) + (u**2 / 2 + cubic * u**3 / 3) * ufl.dx, u, dt=1.0)
    flow.step()
    cubic.value = 1.0
    flow.step()
    assert gather(u) == pytest.approx(np.sqrt(1.25) - 1, abs=1e-8)
