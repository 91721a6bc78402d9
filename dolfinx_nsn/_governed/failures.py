"""PETSc's failures, in words."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_nsn._errors import ConvergenceError, ModelError

_CAUSES = {
    "DIVERGED_MAX_IT": "it ran out of iterations",
    "DIVERGED_ITS": "it ran out of iterations",
    "DIVERGED_DTOL": "its residual grew",
    "DIVERGED_BREAKDOWN": "its iteration broke down",
    "DIVERGED_NANORINF": "it met a NaN",
    "DIVERGED_FUNCTION_NANORINF": "the residual became NaN or infinite",
    "DIVERGED_PCSETUP_FAILED": "its preconditioner met a zero pivot, or had no memory",
    "DIVERGED_INDEFINITE_MAT": "the matrix is not definite",
    "DIVERGED_INDEFINITE_PC": "the preconditioner is not definite",
    "DIVERGED_LINE_SEARCH": "no step lowered the residual",
    "DIVERGED_LINEAR_SOLVE": "a linear solve failed",
}
_UNIQUE = "Check that it has a unique solution, with enough Dirichlet conditions"


def _cause(solver: Any) -> str:
    reason = solver.getConvergedReason()
    if reason > 0:
        return "its result leaves a large residual"
    names = [name for name, value in vars(solver.ConvergedReason).items() if value == reason]
    return next((f"{_CAUSES[name]} ({name})" for name in names if name in _CAUSES), names[0])


def linear_failure(name: str, ksp: PETSc.KSP, options: Mapping[str, Any]) -> ConvergenceError:
    """The error for a linear solve that failed, or did not pass its check."""
    remedy = f"; or change or leave out petsc_options = {dict(options)}" if options else ""
    return ConvergenceError(
        f"The linear solver for {name}, {ksp.getType()} with {ksp.getPC().getType()}, failed: "
        f"{_cause(ksp)}. {_UNIQUE}{remedy}."
    )


def nonlinear_failure(name: str, snes: PETSc.SNES) -> ConvergenceError:
    """The error for an equation that Newton's method did not solve."""
    return ConvergenceError(
        f"PETSc did not solve the equation of {name}: {_cause(snes)}. {_UNIQUE}; try a smaller dt; "
        "or choose another solver, as with petsc_options={'pc_type': 'lu'}."
    )


@contextmanager
def petsc_errors_explained(name: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Turn PETSc's error code and its trace into the text at their end."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]
        text = " ".join(line for line in lines if line and "() at " not in line).rstrip(".")
        remedy = f"Check petsc_options = {dict(options)}" if options else _UNIQUE
        raise ModelError(f"PETSc failed on the field {name}: {text}. {remedy}.") from None
