"""What users can do wrong with `petsc_options`, and the remedies that they are told."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from petsc4py import PETSc

import dolfinx_nsn as nsn
from benchmarks.problems import Ball, obstacle_data
from dolfinx_nsn._meshes.levels import build_levels
from dolfinx_nsn._multigrid.levels import COARSEST_NODES
from dolfinx_nsn._multigrid.petsc_options import _warn_once
from dolfinx_nsn._spaces.layout import Layout

COMM = MPI.COMM_WORLD


def solve_ball(petsc_options, hierarchy=None, **options):
    """Solve on 33 x 33 nodes, and compare the error with that of PETSc's tutorial."""
    u, psi, bc = obstacle_data(Ball, hierarchy.finest if hierarchy else Ball.mesh(32))
    energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    options = nsn.Options(petsc_options=petsc_options, **options)
    nsn.MinimizationProblem(
        energy, u, constraints=[u >= psi], bcs=[bc], hierarchy=hierarchy, options=options
    ).solve()
    error = np.abs(u.x.array - Ball.exact(u.function_space.tabulate_dof_coordinates().T)).max()
    assert COMM.allreduce(error, MPI.MAX) == pytest.approx(Ball.ERRORS[1][2], rel=1e-3)


def warnings_of(caplog):
    return [text for text in COMM.bcast(caplog.messages) if "compiling" not in text]


@pytest.mark.parallel(1, 2)
def test_too_little_workspace_is_named_and_the_remedies_work():
    tight = {"mat_mumps_icntl_14": -90}
    with pytest.raises(nsn.ModelError, match=r"too little workspace.*mat_mumps_icntl_14"):
        solve_ball(tight, linear_solver="direct")
    solve_ball({"mat_mumps_icntl_14": 200}, linear_solver="direct")
    solve_ball(tight, linear_solver="multigrid")


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("options", [{"pc_gamg_threshold": 0.5}, {"pc_gamg_coarse_eq_limit": 500}])
def test_the_coarsest_level_is_small_where_gamg_stops_early(options):
    levels = build_levels(Layout(Ball.mesh(32)), None, nsn.Options(petsc_options=options))
    assert levels.coarsest.total <= COARSEST_NODES
    solve_ball(options)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("solver", "wrong", "right"),
    [
        ("multigrid", "pc_gamg_treshold", "pc_gamg_threshold"),
        ("direct", "mat_mumps_ctnl_1", "mat_mumps_cntl_1"),
    ],
)
def test_a_misspelt_option_is_reported_once(solver, wrong, right, caplog):
    _warn_once.cache_clear()
    solve_ball({right: 0.02}, linear_solver=solver)
    assert not warnings_of(caplog)
    solve_ball({wrong: 0.02}, linear_solver=solver)
    (warning,) = warnings_of(caplog)
    assert wrong in warning and "spelling" in warning
    assert not [name for name in PETSc.Options().getAll() if "dolfinx_nsn" in name]


def test_options_that_nothing_reads_are_reported(caplog):
    solve_ball({"pc_gamg_treshold": 0.02}, nsn.MeshHierarchy(Ball.mesh(4), 3))
    (warning,) = warnings_of(caplog)
    assert "pc_gamg_treshold" in warning and "no effect" in warning
