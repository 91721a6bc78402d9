"""The solver settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin, get_type_hints

from dolfinx_nsn._errors import ModelError


@dataclass(frozen=True, kw_only=True)
class Options:
    """Solver settings. The defaults suit every problem in the manual.

    Attributes:
        tolerance: The largest nodal error of the algebraic solve, relative to the largest value
            of the same function. By default 1e-10 for a problem and 1e-8 for a step of a given
            size; or, if rounding stops all progress before that, at most 1e-7. A step that the flow
            chooses is by default solved only as far as its error in time needs.
        max_iterations: The most outer steps, of Schur-Newton or TNNMG, in one solve.
        damping: The Schur-Newton step size rule. It is switched off while the directions shrink.
        directions: Whether Newton systems are solved only as far as the step needs, or fully.
        smoother: The nonlinear smoother of TNNMG. "jacobi" is damped so that the energy falls.
        linear_solver: "direct" factorises each truncated linear system with MUMPS.
        nested_iteration: Whether the first solve starts from coarser levels. Problems with DG0
            unknowns or integral equations never do.
        petsc_options: PETSc options, without a prefix. With the direct solver they are for the
            factorisation. Otherwise GAMG builds the algebraic levels with them.
    """

    tolerance: float | None = None
    max_iterations: int = 300
    damping: Literal["bisection", "armijo", "none"] = "bisection"
    directions: Literal["inexact", "exact"] = "inexact"
    smoother: Literal["gauss-seidel", "jacobi"] = "gauss-seidel"
    linear_solver: Literal["multigrid", "direct"] = "multigrid"
    nested_iteration: bool = True
    petsc_options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(Options).items():
            if get_origin(hint) is Literal and getattr(self, name) not in get_args(hint):
                self._refuse(name, "one of " + ", ".join(map(repr, get_args(hint))))
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            self._refuse("tolerance", "a number between 0 and 1")
        if not (isinstance(self.max_iterations, Integral) and self.max_iterations > 0):
            self._refuse("max_iterations", "a positive integer")
        if not isinstance(self.petsc_options, Mapping | None):
            self._refuse("petsc_options", "a dictionary")
        object.__setattr__(self, "petsc_options", dict(self.petsc_options or {}))

    def _refuse(self, name: str, remedy: str) -> None:
        raise ModelError(f"Options.{name} is {getattr(self, name)!r}; use {remedy}.")
