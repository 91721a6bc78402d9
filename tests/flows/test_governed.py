"""Fields with equations of their own, against exact solutions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, integral, square
from dolfinx import fem, mesh
from runs import dendrite
from ufl import div, dot, dx, grad

import dolfinx_nsn as nsn


def decaying(msh, wave=lambda x: np.cos(np.pi * x[0])):
    """An energy and a field in it that is its start times exp(-t)."""
    u = function(msh, wave)
    return u**2 / 2 * dx, u


def error(f, exact):
    return (integral((f - exact) ** 2 * dx) / integral(exact**2 * dx(f.function_space.mesh))) ** 0.5


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_quadratic_potential_without_conditions_is_solved_for_from_the_start(periodic):
    msh, k = square(32), 2 * np.pi
    energy, u = decaying(msh, lambda x: np.cos(k * x[0] + periodic))
    phi = function(msh, element=("Lagrange", 2))
    v, wave = (
        ufl.TestFunction(phi.function_space),
        ufl.cos(k * ufl.SpatialCoordinate(msh)[0] + periodic),
    )
    poisson = nsn.Governed(phi, (dot(grad(phi), grad(v)) - k**2 * u * v) * dx)
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(u), poisson], periodic=periodic)
    assert error(phi, wave) < 0.02
    flow.run(0.5)
    assert error(phi, np.exp(-0.5) * wave) < 0.02


@pytest.mark.parallel(1, 2)
def test_a_mixed_field_carries_another():
    """Darcy's law gives the velocity (1, 0), so u = x - t."""
    msh = square(6)
    parts = [basix.ufl.element(name, "triangle", degree) for name, degree in (("RT", 1), ("DG", 0))]
    darcy = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    (flux, p), (tau, q) = ufl.split(darcy), ufl.TestFunctions(darcy.function_space)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    law = (dot(flux, tau) - p * div(tau) - q * div(flux)) * dx - x[0] * dot(tau, normal) * ufl.ds
    u = function(msh, lambda x: x[0])
    start = gather(u)
    fields = [nsn.Nonconserved(u, velocity=flux), nsn.Governed(darcy, law)]
    nsn.GradientFlow(1e-9 * dirichlet(u), fields, dt=0.02).run(0.1)
    assert gather(u) == pytest.approx(start - 0.1, abs=1e-5)


def test_a_nonlinear_field_with_moving_boundary_values_and_options_of_its_own():
    """T = sqrt(1 + t x) solves (T T')' = 0, and the linear interpolant of T^2 is exact."""
    line = mesh.create_unit_interval(COMM, 8)
    (energy, u), heat, end = (
        decaying(line),
        function(line, lambda x: 1 + 0 * x[0]),
        fem.Constant(line, 1.0),
    )
    space = heat.function_space
    bcs = [
        boundary_condition(space, value, lambda x, at=at: np.isclose(x[0], at))
        for at, value in enumerate((1.0, end))
    ]
    residual = heat * dot(grad(heat), grad(ufl.TestFunction(space))) * dx
    field = nsn.Governed(heat, residual, bcs=bcs, petsc_options={"pc_type": "lu"})

    def update(t):
        end.value = np.sqrt(1 + t)

    nsn.GradientFlow(energy, [nsn.Nonconserved(u), field], dt=1.0, update=update).run(3)
    assert heat.x.array**2 == pytest.approx(
        1 + 3 * space.tabulate_dof_coordinates()[:, 0], abs=1e-6
    )


def test_step_control_watches_a_governed_field():
    line = mesh.create_unit_interval(COMM, 2)
    (energy, u), spring = decaying(line, lambda x: 0 * x[0]), function(line, shape=(2,))
    spring.x.array[::2] = 1.0
    turning = nsn.Dt(spring) - ufl.as_vector([-spring[1], spring[0]])
    field = nsn.Governed(spring, dot(turning, ufl.TestFunction(spring.function_space)) * dx)
    nsn.GradientFlow(energy, [nsn.Nonconserved(u), field]).run(2)
    assert gather(spring)[0] == pytest.approx([np.cos(2), np.sin(2)], abs=0.02)


def test_an_equation_that_has_no_solution_names_its_field_and_keeps_the_state():
    line = mesh.create_unit_interval(COMM, 4)
    (energy, u), root = (
        decaying(line, lambda x: 1 + 0 * x[0]),
        function(line, lambda x: 1 + 0 * x[0]),
    )
    root.name = "root"
    residual = (root**2 - u + 0.6) * ufl.TestFunction(root.function_space) * dx
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(u), nsn.Governed(root, residual)], dt=1.0)
    with pytest.raises(nsn.ConvergenceError, match="root"):
        flow.step()
    assert (flow.t, *gather(u)) == (0, 1, 1, 1, 1, 1)
    assert gather(root) == pytest.approx(0.4**0.5)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_dendrite_grows_and_conserves_its_enthalpy(adaptive):
    msh = mesh.create_rectangle(COMM, [[0, 0], [16, 16]], [5 if adaptive else 20] * 2)
    flow = nsn.AdaptiveFlow(dendrite, msh, tolerance=0.1) if adaptive else dendrite(msh)
    flow.run(1)
    solid, heat = flow.history.mass.T
    assert solid[-1] > solid[0] + 1
    assert heat - solid / 2 == pytest.approx(heat[0] - solid[0] / 2, rel=1e-6)
