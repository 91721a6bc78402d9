"""The solvers of governed fields: free constants, units, contrast, the user's options, failures."""

import gc
import logging

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import COMM, boundary_condition, dirichlet, function, gather, integral, matrix, square
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve
from ufl import div, dot, dx, grad

import dolfinx_nsn as nsn
from dolfinx_nsn._governed import defaults


def line(cells=16, length=1.0):
    return mesh.create_interval(COMM, cells, [0.0, length])


def named(msh, name, values=None, **keywords):
    f = function(msh, values, **keywords)
    f.name = name
    return f, ufl.TestFunction(f.function_space)


def rising(msh):
    """An energy, and a field in it that is 1 - exp(-t)."""
    n = function(msh)
    return (1 - n) ** 2 / 2 * dx, n


@pytest.fixture(params=["factorised", "multigrid"])
def any_solver(request, monkeypatch):
    if request.param == "multigrid":
        monkeypatch.setattr(defaults, "_SMALL", dict.fromkeys((1, 2, 3), 0))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("mean", [0.0, 5.0])
def test_a_potential_without_conditions_keeps_its_mean(mean, any_solver):
    msh = line(200)
    c, (p, v) = function(msh, lambda x: 0.3 * np.cos(6 * x[0])), named(msh, "p")
    p.x.array[:] = mean
    energy = (0.002 * c.dx(0) ** 2 + (1 - c**2) ** 2 / 4 + p * c) * dx
    poisson = nsn.Governed(p, (p.dx(0) * v.dx(0) - c * v) * dx)
    flow = nsn.GradientFlow(energy, [nsn.Conserved(c), poisson])
    flow.run(until=100)
    assert flow.history.mass[:, 1] == pytest.approx(mean, abs=1e-9)
    assert integral(flow.w.dx(0) ** 2 * dx) < 1e-8


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("unit", [1.0, 1e-20, 1e12])
def test_a_constant_that_is_free_at_first_is_held_later(unit, any_solver):
    energy, n = rising(msh := line())
    (p, v), scale = named(msh, "p"), fem.Constant(msh, unit)
    screened = nsn.Governed(p, scale * (p.dx(0) * v.dx(0) + n * (p - 3) * v) * dx)
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(n), screened])
    assert (gather(p) == 0).all()
    flow.run(until=1)
    assert gather(p) == pytest.approx(3, rel=1e-6)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("settings", [{}, {"dt": 0.1}], ids=["controlled", "fixed"])
def test_a_robin_term_that_is_switched_on_and_off(settings):
    energy, n = rising(msh := square(4, cell_type=mesh.CellType.quadrilateral))
    (p, v), (h, outside) = named(msh, "p"), (fem.Constant(msh, value) for value in (0.0, 3.0))
    robin = nsn.Governed(p, dot(grad(p), grad(v)) * dx + h * (p - outside) * v * ufl.ds)
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(n), robin], **settings)
    for h.value, outside.value, right in [(0, 3, 0), (2, 3, 3), (0, 7, 3), (1e-14, 7, 7)]:
        flow.run(until=flow.t + 0.3)
        assert gather(p) == pytest.approx(right, abs=1e-6)


def test_a_term_without_slope_at_the_start_still_holds_the_constant():
    energy, n = rising(msh := line())
    p, v = named(msh, "p")
    nsn.GradientFlow(
        energy, [nsn.Nonconserved(n), nsn.Governed(p, (p.dx(0) * v.dx(0) + (p**3 - 8) * v) * dx)]
    )
    assert gather(p) == pytest.approx(2, rel=1e-8)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("settings", [{}, {"dt": 0.1}], ids=["controlled", "fixed"])
def test_latent_heat_warms_a_film_of_ten_nanometres(settings, any_solver):
    energy, n = rising(msh := line(100, 1e-8))
    heat, v = named(msh, "T", lambda x: 1000 + 0 * x[0])
    balance = ((4e6 * nsn.Dt(heat) - 2e9 * nsn.Dt(n)) * v + 400 * heat.dx(0) * v.dx(0)) * dx
    nsn.GradientFlow(energy, [nsn.Nonconserved(n), nsn.Governed(heat, balance)], **settings).run(1)
    assert gather(n) == pytest.approx(1 - np.exp(-1), rel=0.03)
    assert gather(heat) == pytest.approx(1000 + 500 * gather(n), rel=1e-6)


def darcy(options):
    """The flux (1 + n, 0), and its error after a run."""
    energy, n = rising(msh := square(6))
    parts = [basix.ufl.element(name, "triangle", degree) for name, degree in (("RT", 1), ("DG", 0))]
    both = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)), name="darcy")
    (flux, p), (tau, q) = ufl.split(both), ufl.TestFunctions(both.function_space)
    outside = -(1 + n) * ufl.SpatialCoordinate(msh)[0] * dot(tau, ufl.FacetNormal(msh)) * ufl.ds
    law = (dot(flux, tau) - p * div(tau) - q * div(flux)) * dx + outside
    field = nsn.Governed(both, law, petsc_options=options)
    nsn.GradientFlow(energy, [nsn.Nonconserved(n), field]).run(until=0.5)
    return integral((flux - ufl.as_vector([1 + n, 0])) ** 2 * dx) ** 0.5


SCHUR = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "diag",
}
SCHUR |= {"pc_fieldsplit_schur_precondition": "selfp"}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    "options",
    [None, {"pc_type": "jacobi"}, SCHUR, SCHUR | {"pc_fieldsplit_detect_saddle_point": None}],
    ids=["default", "jacobi", "schur", "detected"],
)
def test_a_users_preconditioner_for_a_mixed_field_gives_its_solution(options):
    assert darcy(options) < 1e-8


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"ksp_type": "preonly"},
            nsn.ConvergenceError,
            "darcy, preonly with jacobi.* large residual",
        ),
        ({"ksp_max_it": 2}, nsn.ConvergenceError, "darcy.* ran out of iterations.* petsc_options"),
        ({"pc_type": "magic"}, nsn.ModelError, "darcy: .*PC type magic.* petsc_options"),
    ],
)
def test_a_solver_that_does_not_solve_is_named(options, error, message):
    with pytest.raises(error, match=message) as caught:
        darcy({"pc_type": "jacobi"} | options)
    assert "error code" not in str(caught.value)


@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "ksp_rtol": 1e-3}, {"ksp_type": "preonly", "pc_type": "gamg"}]
)
def test_a_users_rough_solver_gives_the_solution_too(options):
    energy, n = rising(msh := square(48))
    (p, v), x = named(msh, "p"), ufl.SpatialCoordinate(msh)
    walls = [boundary_condition(p.function_space, 0.0, lambda x: np.isclose(x[0] * (1 - x[0]), 0))]
    residual = (dot(grad(p), grad(v)) - 2 * (1 + n) * v) * dx
    field = nsn.Governed(p, residual, bcs=walls, petsc_options=options)
    nsn.GradientFlow(energy, [nsn.Nonconserved(n), field]).run(until=1)
    assert integral((p - (1 + n) * x[0] * (1 - x[0])) ** 2 * dx) ** 0.5 < 1e-3


@pytest.mark.parallel(1, 2)
def test_inner_options_reach_a_field_that_starts_at_rest(caplog):
    energy, n = rising(msh := square(8))
    p, v = named(msh, "p")
    options = {"pc_type": "bjacobi", "sub_pc_type": "lu", "snes_max_it": 20}
    options |= {"ksp_max_it": 2} if COMM.size == 1 else {}
    field = nsn.Governed(
        p, (dot(grad(p), grad(v)) + (p + p**3 - 2 * n) * v) * dx, petsc_options=options
    )
    with caplog.at_level(logging.WARNING, "dolfinx_nsn"):
        nsn.GradientFlow(energy, [nsn.Nonconserved(n), field]).run(until=30)
    assert not caplog.records and gather(p) == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel(1, 2)
def test_inclusions_of_high_contrast_move_through_a_poisson_equation(any_solver):
    energy, n = rising(msh := square(48))
    (p, v), x = named(msh, "p"), ufl.SpatialCoordinate(msh)
    pattern = ufl.sin(19 * (x[0] - 0.3 * n)) * ufl.sin(17 * x[1])
    flux = ufl.conditional(pattern > 0.4, 1e5, 1.0) * dot(grad(p), grad(v)) * dx(degree=0)
    wall = boundary_condition(p.function_space, 0.0, lambda x: np.isclose(x[1], 0))
    poisson = nsn.Governed(p, flux - v * dx, bcs=[wall])
    flow = nsn.GradientFlow(energy, [nsn.Nonconserved(n), poisson], dt=0.1)
    flow.run(until=0.8)
    free, stiffness = gather(function(msh, lambda x: x[1])) > 1e-9, matrix(ufl.derivative(flux, p))
    load = matrix(ufl.TrialFunction(p.function_space) * v * dx).sum(axis=1)
    assert gather(p)[free] == pytest.approx(spsolve(stiffness[free][:, free], load[free]), abs=1e-6)
    assert ("GAMG" in str(flow)) != ("LU factorisation, as it is small" in str(flow))


@pytest.mark.parallel(2)
def test_one_rank_may_keep_a_flow_that_the_other_drops():
    kept = []
    for _ in range(3):
        energy, n = rising(msh := square(4))
        p, v = named(msh, "p")
        flow = nsn.GradientFlow(energy, [nsn.Nonconserved(n), nsn.Governed(p, (p - n) * v * dx)])
        flow.run(until=1)
        assert gather(p) == pytest.approx(1 - np.exp(-1), rel=0.02)
        kept += [flow] * (COMM.rank == 0)
        del flow
        gc.collect()


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("is_static", [True, False])
def test_an_undefined_term_is_named(is_static):
    energy, n = rising(msh := line())
    (p, v), (depth, _) = named(msh, "p"), named(msh, "depth", lambda x: x[0] - 0.2)
    residual = (p.dx(0) * v.dx(0) + ((p if is_static else nsn.Dt(p)) - ufl.ln(depth)) * v) * dx
    with pytest.raises(nsn.ConvergenceError, match=r"residual of p is NaN.* term \S*ln\(depth\)"):
        nsn.GradientFlow(energy, [nsn.Nonconserved(n), nsn.Governed(p, residual)]).run(until=1)
    with pytest.raises(nsn.ModelError, match=r"source .* NaN.* term \S*sqrt\(depth\)"):
        nsn.AllenCahn(dirichlet(n), n, source=1 - n + ufl.sqrt(depth)).run(until=1)
