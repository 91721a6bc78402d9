"""One governed field solved alone, by PETSc's SNES: at the start, and where a step falls back."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._governed.dofs import Dofs
from dolfinx_nsn._governed.failures import nonlinear_failure, petsc_errors_explained
from dolfinx_nsn._governed.inverse import Inverse
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set

_PREFIX = "dolfinx_nsn_alone_"
# Under the inverse, a residual is an error in the field's own units.
_DEFAULTS = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_max_it": 300, "snes_rtol": 1e-14}

# The share of the field that the residual may stand for, after a success and after a failure.
_CHECK, _ROUNDING = 1e-5, 1e-8


class _Callbacks:
    """The residual, the Jacobian and the preconditioner, as SNES calls them.

    An exception cannot pass through PETSc. It is kept, and a NaN ends the solve.
    """

    def __init__(
        self,
        dofs: Dofs,
        inverse: Inverse,
        residual: Callable[[], Floats],
        slope: Callable[[Floats], Floats],
    ) -> None:
        self._dofs, self._inverse, self._residual, self._slope = dofs, inverse, residual, slope
        self._given = dofs.with_conditions(dofs.function.x.array)
        self.error: Exception | None = None
        self.has_jacobian = False

    def residual(self, solver: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._dofs.write(x.array_r, self._dofs.function)
        result.array_w[:] = np.where(self._dofs.held, x.array_r - self._given, self._residual())

    def jacobian(self, solver: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._dofs.write(x.array_r, self._dofs.function)
        self._attempt(self._inverse.refresh)
        self._is_first = self.has_jacobian = True

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = np.where(self._dofs.held, x.array_r, self._slope(x.array_r))

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, result: PETSc.Vec) -> None:
        free = np.where(self._dofs.held, 0.0, b.array_r)
        found = self._attempt(lambda: self._inverse.apply(free, checked=self._is_first))
        result.array_w[:], self._is_first = np.where(self._dofs.held, b.array_r, found), False

    def _attempt(self, task: Callable[[], Any]) -> Any:
        try:
            return np.nan if self.error else task()
        except (ConvergenceError, ModelError) as error:
            self.error = error
            return np.nan


def solve_alone(
    parts: tuple[Dofs, Inverse],
    equation: tuple[Callable[[], Floats], Callable[[Floats], Floats]],
    options: Mapping[str, Any],
    tolerance: float,
) -> None:
    """Solve in place, to an error of `tolerance` times the size of the field. Collective.

    Args:
        parts: The field's unknowns and the inverse of its Jacobian.
        equation: Its residual at the function's values, and that one's slope along a direction.
        options: The user's options for SNES.
        tolerance: That tolerance.
    """
    (dofs, inverse), callbacks = parts, _Callbacks(*parts, *equation)
    comm, sizes = dofs.nodes.comm, (dofs.size, None)
    with ExitStack() as stack, petsc_errors_explained(dofs.name, options):
        x, b = (PETSc.Vec().createMPI(sizes, comm=comm) for _ in range(2))
        matrix = PETSc.Mat().createPython((sizes, sizes), callbacks, comm)
        snes = PETSc.SNES().create(comm)
        for item in (x, b, matrix, snes):
            stack.callback(item.destroy)
        x.array_w[:] = dofs.of(dofs.function.x.array)
        size = dofs.largest(x.array_r)
        snes.setFunction(callbacks.residual, b)
        snes.setJacobian(callbacks.jacobian, matrix)
        snes.setOptionsPrefix(_PREFIX)
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(callbacks)
        limits = {"snes_stol": tolerance, "ksp_atol": max(0.03 * tolerance * x.norm(), 1e-300)}
        with petsc_options_set(comm, _PREFIX, options, _DEFAULTS | limits):
            snes.setFromOptions()
            snes.solve(None, x)
        if callbacks.error:
            raise callbacks.error
        # SNES also stops where a singular Jacobian gives it no step, and fails on rounding errors.
        callbacks.residual(snes, x, b)
        has_converged = snes.getConvergedReason() > 0
        if has_converged and (
            not snes.getIterationNumber() or any("tol" in key for key in options)
        ):
            return
        if dofs.largest(b.array_r) < np.inf and callbacks.has_jacobian:
            error = inverse.apply(np.where(dofs.held, 0.0, b.array_r), checked=False)
            allowed = (_CHECK if has_converged else _ROUNDING) * max(dofs.largest(x.array_r), size)
            if dofs.largest(error) <= allowed:
                return
        raise nonlinear_failure(dofs.name, snes)
