"""Local minimisers of energies that are not convex."""

import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, integral, square
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad

import dolfinx_nsn as nsn


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def rubber(u, load):
    strain = ufl.Identity(2) + grad(u)
    dilation = ufl.ln(ufl.det(strain))
    return ((strain**2 - 2) / 2 - dilation + 2 * dilation**2 + load * u[1]) * dx


@pytest.mark.parallel(1, 2)
def test_rubber_on_a_floor_agrees_with_snesvi():
    msh = square(12)
    u, load = function(msh, shape=(2,)), fem.Constant(msh, 0.0)
    bcs, energy = [boundary_condition(u.function_space, np.zeros(2), left)], rubber(u, load)
    options = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-12, "snes_error_if_not_converged": True}
    options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    peer = NonlinearProblem(
        ufl.derivative(energy, u), u, bcs=bcs, petsc_options_prefix="vi", petsc_options=options
    )
    lower = function(msh, lambda x: np.array([0 * x[0] - 1e9, -0.2 - x[1]]), (2,))
    upper = function(msh, lambda x: 0 * x[:2] + 1e9, (2,))
    peer.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    for load.value in np.linspace(0.1, 1, 10):
        peer.solve()
    expected, u.x.array[:] = gather(u), 0.0
    floor = [u[1] + ufl.SpatialCoordinate(msh)[1] >= -0.2]
    with pytest.raises(nsn.ModelError, match="local=True"):
        nsn.MinimizationProblem(energy, u, constraints=floor, bcs=bcs).solve()
    nsn.MinimizationProblem(energy, u, constraints=floor, bcs=bcs, local=True).solve()
    assert gather(u) == pytest.approx(expected, abs=1e-6)
    assert np.isclose(gather(u), gather(lower), rtol=0, atol=1e-14).any()


@pytest.mark.parallel(1, 2)
def test_a_push_that_would_turn_the_last_cells_inside_out_is_spread_first():
    u = function(square(8), shape=(2,))
    space = u.function_space
    bcs = [
        boundary_condition(space.sub(0), 0.0, left),
        boundary_condition(space.sub(0), -0.2, right),
        boundary_condition(space.sub(1), 0.0),
    ]
    nsn.MinimizationProblem(rubber(u, 0), u, bcs=bcs, local=True).solve()
    assert u.x.array[::2] == pytest.approx(-0.2 * space.tabulate_dof_coordinates()[:, 0], abs=1e-8)


@pytest.mark.parallel(1, 2)
def test_a_bar_breaks_at_its_critical_load_with_one_crack():
    """One cell breaks fully, so the crack's energy is the width times 1 + 3 h / (8 l)."""
    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 0.1]], [40, 4], mesh.CellType.quadrilateral)
    u, a, last, pull = function(msh), function(msh), function(msh), fem.Constant(msh, 0.0)
    crack = 3 / 8 * (a / 0.1 + 0.1 * grad(a) ** 2) * dx
    energy = ((1 - a) ** 2 + 1e-6) * 50 * grad(u) ** 2 * dx + crack
    bcs = [
        boundary_condition(u.function_space, 0.0, left),
        boundary_condition(u.function_space, pull, right),
        boundary_condition(a.function_space, 0.0, lambda x: left(x) | right(x)),
    ]
    bounds = [a >= last, a <= 1]
    problem = nsn.MinimizationProblem(energy, [u, a], constraints=bounds, bcs=bcs, local=True)
    for share in (0.5, 0.99, 1.1, 1.5):
        pull.value, last.x.array[:] = share * np.sqrt(3 / 80), a.x.array
        problem.solve()
        expected = 0.1 * (1 + 3 / 8 / 40 / 0.1) * (share > 1)
        assert integral(crack) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("start, end", [(0.1, 1), (-0.1, -1), (0.0, None)])
def test_descent_ends_in_the_nearest_well_and_never_on_the_ridge(start, end):
    u = function(square(6), lambda x: start + 0 * x[0])
    nsn.MinimizationProblem(dirichlet(u) + (1 - u**2) ** 2 * dx, u, local=True).solve()
    assert gather(u) == pytest.approx(end or np.sign(gather(u)[0]) or 1, abs=1e-8)


def test_an_energy_without_a_bottom_is_refused_and_the_start_stays():
    u = function(square(4), lambda x: 2 + 0 * x[0])
    problem = nsn.MinimizationProblem(dirichlet(u) + (u**2 - u**3) * dx, u, local=True)
    with pytest.raises((nsn.ModelError, nsn.ConvergenceError), match="unbounded"):
        problem.solve()
    assert (gather(u) == 2).all()


@pytest.mark.parallel(1, 2)
def test_an_adaptive_mesh_finds_the_energy_of_a_kink():
    def kink(msh):
        u = function(msh, lambda x: 2 * x[0] - 1)
        bcs = [boundary_condition(u.function_space, *end) for end in ((-1.0, left), (1.0, right))]
        energy = 0.1 * dirichlet(u) + 2.5 * (1 - u**2) ** 2 * dx
        return nsn.MinimizationProblem(energy, u, bcs=bcs)

    problem = nsn.AdaptiveProblem(kink, square(8), tolerance=0.08, local=True)
    problem.solve()
    assert problem.energy() == pytest.approx(2 * 2**0.5 / 3, rel=0.02)


def test_a_mesh_that_moved_between_solves_is_followed():
    """-u'' = 1 on an interval of length L has the peak L^2 / 8."""
    line = mesh.create_unit_interval(COMM, 8)
    u = function(line)
    bcs = [boundary_condition(u.function_space)]
    problem = nsn.MinimizationProblem(dirichlet(u) - u * dx, u, bcs=bcs)
    for length in (1, 2):
        line.geometry.x[:] *= length
        problem.solve()
        assert gather(u).max() == pytest.approx(length**2 / 8)
