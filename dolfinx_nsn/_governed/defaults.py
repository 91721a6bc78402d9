"""Which of PETSc's solvers a governed field gets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dolfinx import fem

from dolfinx_nsn._spaces.layout import Layout

# By dimension, the most unknowns that are factorised. In 2D, GAMG draws mode there on the alloy.
_SMALL = {1: float("inf"), 2: 10_000, 3: 1_000}
_MULTIGRID = {
    "pc_type": "gamg",
    # Aggregates must not span a jump in a coefficient, and must follow it when it moves.
    "pc_gamg_threshold": 0.02,
    "pc_gamg_reuse_interpolation": False,
    # Unlike Chebyshev's method, these sweeps need no eigenvalues, and bear some advection.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    # Each piece of a mesh may have a free constant.
    "mat_mumps_icntl_24": 1,
}
# PETSc takes a pivot for zero by its absolute size, which depends on the units.
_ANY_UNITS = {"pc_factor_zeropivot": 1e-300}
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_gmres_restart": 300}


class Choice(NamedTuple):
    """A linear solver.

    Attributes:
        name: What `print(flow)` calls it.
        defaults: PETSc's options, which the user's override.
        is_exact: Whether it solves, where a cycle only preconditions.
    """

    name: str
    defaults: Mapping[str, object]
    is_exact: bool = True


def choose_solver(u: fem.Function, layout: Layout, options: Mapping[str, Any]) -> Choice:
    """The solver for a field, beneath the user's options for it. Collective.

    Multigrid needs a definite operator on nodal values, so any other element is factorised.
    """
    element, dofmap = u.ufl_element(), u.function_space.dofmap
    is_nodal = not element.is_mixed and element.pullback.is_identity
    is_small = (
        dofmap.index_map.size_global * dofmap.index_map_bs <= _SMALL[layout.mesh.topology.dim]
    )
    is_plain = is_nodal and not u.ufl_shape and layout.comm.size == 1 and layout.pieces[0] == 1
    direct = {"ksp_type": "preonly", "pc_type": "lu"} | (_ANY_UNITS if is_plain else _MUMPS)
    if options:
        kind = options.get("pc_type", "gamg" if is_nodal else "lu")
        iterative = _KRYLOV | _ANY_UNITS | _MULTIGRID
        return Choice("its petsc_options", direct if kind in ("lu", "cholesky") else iterative)
    if not is_nodal:
        return Choice("LU factorisation, as its element is mixed or not nodal", direct)
    if is_small:
        return Choice("LU factorisation, as it is small", direct)
    return Choice("GAMG", {"ksp_type": "preonly"} | _MULTIGRID, is_exact=False)
