"""The Newton peer's linear solvers."""

from typing import NamedTuple


class LinearSolver(NamedTuple):
    """PETSc's options, and after how many iterations a kept preconditioner is renewed."""

    options: dict
    patience: int = 0


def _mumps(ordering, kind="cholesky", pivoting=False):
    # The matrices are quasi-definite or nearly so, and then need no pivoting.
    pivots = {"mat_mumps_icntl_14": 100} if pivoting else {"mat_mumps_cntl_1": 0}
    number = {"amd": 0, "amf": 2, "scotch": 3, "pord": 4, "metis": 5}[ordering]
    return {
        "pc_type": kind,
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": number,
    } | pivots


def _petsc(kind, ordering):
    return {"pc_type": kind, "pc_factor_mat_ordering_type": ordering}


_DIRECT = {"ksp_type": "preonly"}
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-3}
_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-3, "ksp_max_it": 300}
_FACTORISATIONS = {
    "cholesky": _mumps("amd"),
    **{f"cholesky-{name}": _mumps(name) for name in ("amf", "pord", "metis")},
    "cholesky-pivoting": _mumps("amd", pivoting=True),
    "lu": _mumps("amd", "lu", pivoting=True),
    "petsc-lu": _petsc("lu", "nd"),
    "petsc-cholesky": _petsc("cholesky", "nd"),
}
_ITERATIVE = {
    "cg-jacobi": _CG | {"pc_type": "jacobi"},
    "cg-sor": _CG | {"pc_type": "sor"},
    "cg-icc": _CG | {"pc_type": "icc"},
    "cg-gamg": _CG | {"pc_type": "gamg"},
    "gmres-ilu": _GMRES | {"pc_type": "ilu"},
    "gmres-ilu1": _GMRES | {"pc_type": "ilu", "pc_factor_levels": 1},
    "gmres-ilu2": _GMRES | {"pc_type": "ilu", "pc_factor_levels": 2},
    "bcgs-ilu": _GMRES | {"ksp_type": "bcgs", "pc_type": "ilu"},
    "bcgs-ilu1": _GMRES | {"ksp_type": "bcgs", "pc_type": "ilu", "pc_factor_levels": 1},
    # For one conserved field with bounds. The flow supplies the preconditioner.
    "fieldsplit-gamg": _GMRES
    | {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "pc_type": "python"},
}
SOLVERS = {
    **{name: LinearSolver(_DIRECT | options) for name, options in _FACTORISATIONS.items()},
    **{
        f"kept-{name}": LinearSolver(_GMRES | options, 8)
        for name, options in _FACTORISATIONS.items()
    },
    **{name: LinearSolver(options) for name, options in _ITERATIVE.items()},
    **{
        f"{name}-loose": LinearSolver(options | {"ksp_rtol": 1e-2})
        for name, options in _ITERATIVE.items()
    },
    "kept-gamg": LinearSolver(_ITERATIVE["cg-gamg"], 12),
    "banded-lu": LinearSolver(_DIRECT | _petsc("lu", "natural")),
}
