"""The state of a design, and its adjoint. All calls are collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._governed.defaults import choose_solver
from dolfinx_nsn._governed.dofs import Dofs, Jacobian
from dolfinx_nsn._governed.failures import petsc_errors_explained
from dolfinx_nsn._governed.lifetime import owned_by
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.constraints import contains, derivative

_PREFIX = "dolfinx_nsn_state_"
_NEWTON_STEPS, _HALVINGS = 50, 20
# A Newton step below this share of the state leaves about its square.
_LAST_STEP = 1e-7
# A direct solve whose residual is above this share of its right side has met a singular matrix.
_SINGULAR = 1e-4


class StateEquation:
    """residual(state) = 0, with all other functions as data.

    Args:
        name: What messages call the state.
        state: Its function, with any element.
        residual: A form with a test function on its space.
        bcs: Dirichlet conditions on it.
        layout: The nodes of its mesh.

    Attributes:
        adjoint: The multiplier of the equation.
        choice: The linear solver.
    """

    def __init__(
        self,
        name: str,
        state: fem.Function,
        residual: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        layout: Layout,
    ) -> None:
        self._dofs, self.adjoint = (
            Dofs(name, state, bcs, layout),
            fem.Function(state.function_space),
        )
        jacobian = derivative(residual, state)
        self._is_linear, self._residual = not contains(jacobian, [state]), compile_form(residual)
        self._jacobian = Jacobian(self._dofs, jacobian)
        self.choice, self._transposed = choose_solver(state, layout, {}), None
        if not self.choice.is_exact:
            # The sweeps of a cycle have no transpose, but a Krylov method can do with the cycle.
            self._transposed = Jacobian(self._dofs, expand_derivatives(ufl.adjoint(jacobian)))
        self._ksp, self._petsc = PETSc.KSP().create(layout.comm), owned_by(self, layout.comm)
        self._petsc.append(self._ksp)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._vectors: list[PETSc.Vec] = []

    def solve(self) -> None:
        """Solve in place by Newton's method, whose steps are halved until the residual falls.

        Raises:
            ConvergenceError: No solution was found. The state then holds the last iterate.
        """
        dofs, state = self._dofs, self._dofs.function
        x = dofs.with_conditions(state.x.array)
        residual, size = self._residual_at(x)
        for _ in range(_NEWTON_STEPS if size < np.inf else 0):
            self._set_up()
            step = self._solve(residual, dofs.largest(x))
            if self._is_linear or dofs.largest(step) <= _LAST_STEP * dofs.largest(x):
                return dofs.write(x - step, state)
            for share in 0.5 ** np.arange(_HALVINGS):
                if (trial := self._residual_at(x - share * step))[1] < size:
                    break
            else:
                break
            x, (residual, size) = x - share * step, trial
        raise ConvergenceError(
            f"Newton's method found no {dofs.name} that solves the state equation. Check that it "
            f"is defined for all values within the bounds, and start {dofs.name} near a solution."
        )

    def solve_adjoint(self, slope: Any) -> None:
        """After `solve`, make the multiplier balance a compiled derivative in the state."""
        dofs = self._dofs
        if not self._is_linear:
            self._set_up()
        if self._transposed:
            self._ksp.getPC().setReusePreconditioner(True)
            self._ksp.setOperators(self._transposed.assemble(), self._matrix)
        guess = dofs.of(self.adjoint.x.array)
        found = self._solve(-dofs.vector(slope), 0.0, guess)
        dofs.write(found, self.adjoint)

    def _residual_at(self, x: Floats) -> tuple[Floats, float]:
        self._dofs.write(x, self._dofs.function)
        residual = self._dofs.vector(self._residual)
        size = float(self._dofs.nodes.sum(residual @ residual))
        return residual, size if size < np.inf else np.inf

    def _set_up(self) -> None:
        ksp, self._matrix = self._ksp, self._jacobian.assemble()
        ksp.setOperators(self._matrix)
        ksp.getPC().setReusePreconditioner(False)
        iterative = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 1000}
        defaults = {**self.choice.defaults, **({} if self.choice.is_exact else iterative)}
        options = petsc_options_set(self._dofs.nodes.comm, _PREFIX, {}, defaults)
        with petsc_errors_explained(self._dofs.name, {}), options:
            if not self._vectors:
                self._vectors = list(self._matrix.createVecs())
                self._petsc += self._vectors
                ksp.setFromOptions()
            ksp.setUp()

    def _solve(self, right: Floats, size: float, adjoint: Floats | None = None) -> Floats:
        """A change of a state of this size; or, given a guess at it, the `adjoint`."""
        (x, b), ksp, dofs = self._vectors, self._ksp, self._dofs
        is_transposed = adjoint is not None and self.choice.is_exact
        b.array_w[:], x.array_w[:] = right, 0.0 if adjoint is None else adjoint
        ksp.setInitialGuessNonzero(not self.choice.is_exact)
        ksp.setTolerances(rtol=NOISE, atol=max(NOISE * size, 1e-300))
        with petsc_errors_explained(dofs.name, {}):
            (ksp.solveTranspose if is_transposed else ksp.solve)(b, x)
        found, has_failed = x.array_r.copy(), ksp.getConvergedReason() < 0
        if self.choice.is_exact and not has_failed:
            (self._matrix.multTranspose if is_transposed else self._matrix.mult)(x, b)
            has_failed = not dofs.largest(b.array_r - right) <= _SINGULAR * dofs.largest(right)
        if has_failed:
            raise ConvergenceError(
                f"The state equation does not determine {dofs.name}. Hold it by a Dirichlet "
                "condition, and keep its coefficients above zero for all values within the bounds."
            )
        return found
