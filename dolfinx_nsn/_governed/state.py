"""The state of a design, and its adjoint. All calls are collective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._governed.defaults import choose_solver
from dolfinx_nsn._governed.dofs import Dofs
from dolfinx_nsn._governed.state_solvers import ByPetsc, OnLevels, StateSolver
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._spaces.checks import is_on_vertices
from dolfinx_nsn._spaces.compiling import compile_form, without_powers
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.constraints import contains, derivative

_NEWTON_STEPS, _HALVINGS = 50, 20
# A Newton step of the relative size s is taken to leave this times s^2.
_NONLINEARITY = 1e4
# A share that is far above the error of any solve.
_LARGE = 0.1


class StateEquation:
    """residual(state) = 0, with all other functions as data.

    Args:
        name: What messages call the state.
        state: Its function, with any element.
        residual: A form with a test function on its space.
        bcs: Dirichlet conditions on it.
        mesh: The nodes of its mesh, and what gives their multigrid levels if there are any.

    Attributes:
        adjoint: The multiplier of the equation.
    """

    def __init__(
        self,
        name: str,
        state: fem.Function,
        residual: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        mesh: tuple[Layout, Callable[[], Levels] | None],
    ) -> None:
        (layout, levels), space = mesh, state.function_space
        self._dofs, self.adjoint = Dofs(name, state, bcs, layout), fem.Function(space)
        jacobian = without_powers(derivative(residual, state))
        self._is_linear, self._accuracy = not contains(jacobian, [state]), NOISE
        self._residual = compile_form(without_powers(residual))
        self._choice = choice = choose_solver(state, layout, {})
        self._by_petsc = partial(ByPetsc, self._dofs, jacobian, choice)
        is_nodal = is_on_vertices(space) and not jacobian.integrals_by_type("interior_facet")
        self._linear: StateSolver = (
            OnLevels(self._dofs, jacobian, layout, levels())
            if levels and is_nodal and not choice.is_exact
            else self._by_petsc()
        )

    def describe(self) -> str:
        """Its linear solver."""
        first = "multigrid or, where that fails, " * isinstance(self._linear, OnLevels)
        return first + self._choice.name

    def solve(self, accuracy: float = 0.0) -> None:
        """Solve in place by Newton's method, whose steps are halved until the residual falls.

        This solve and that of its adjoint may leave a relative error of `accuracy`.

        Raises:
            ConvergenceError: No solution was found. The state then holds the last iterate.
        """
        dofs, state = self._dofs, self._dofs.function
        x = dofs.with_conditions(state.x.array)
        # An offset, as a temperature in kelvin has, must not loosen the solve.
        spread = dofs.nodes.max([x.max(initial=-np.inf), -x.min(initial=np.inf)]).sum()
        self._accuracy = max(accuracy * min(spread / (dofs.largest(x) or 1.0), 1.0), NOISE)
        (residual, size), last_step = self._residual_at(x), (self._accuracy / _NONLINEARITY) ** 0.5
        for _ in range(_NEWTON_STEPS if size < np.inf else 0):
            self._linear.set_up()
            step = self._change(-residual, x)
            if self._is_linear or dofs.largest(step) <= last_step * dofs.largest(x):
                return dofs.write(x + step, state)
            for share in 0.5 ** np.arange(_HALVINGS):
                if (trial := self._residual_at(x + share * step))[1] < size:
                    break
            else:
                break
            x, (residual, size) = x + share * step, trial
        raise ConvergenceError(
            f"Newton's method found no {dofs.name} that solves the state equation. Check that it "
            f"is defined for all values within the bounds, and start {dofs.name} near a solution."
        )

    def solve_adjoint(self, slope: Any) -> None:
        """After `solve`, make the multiplier balance a compiled derivative in the state."""
        dofs, linear = self._dofs, self._linear
        if not self._is_linear:
            linear.set_up()
        # Where the cost is the work of the load, the adjoint is a multiple of the state.
        known = np.array([dofs.of(f.x.array) * ~dofs.held for f in (self.adjoint, dofs.function)])
        right, images = -dofs.vector(slope), np.array([linear.transposed_times(x) for x in known])
        products = dofs.nodes.sum(known @ np.vstack([images, right]).T)
        scales = 1 / np.sqrt(np.where(products.diagonal() != 0, abs(products.diagonal()), np.inf))
        scaled = scales[:, None] * products
        weights = scales * np.linalg.lstsq(scaled[:, :2] * scales, scaled[:, 2], NOISE)[0]
        guess = weights @ known
        change = self._change(right - weights @ images, guess, transposed=True)
        if self._linear is not linear:
            return self.solve_adjoint(slope)
        return dofs.write(guess + change, self.adjoint)

    def _residual_at(self, x: Floats) -> tuple[Floats, float]:
        self._dofs.write(x, self._dofs.function)
        residual = self._dofs.vector(self._residual)
        size = float(self._dofs.nodes.sum(residual @ residual))
        return residual, size if size < np.inf else np.inf

    def _change(self, right: Floats, base: Floats, *, transposed: bool = False) -> Floats:
        found = self._linear.solve(right, base, self._accuracy, transposed)
        if found is not None and not self._choice.is_exact and self._is_idle(found, right, base):
            found = None
        if found is None and isinstance(self._linear, OnLevels):
            self._linear = self._by_petsc()
            self._linear.set_up()
            return self._change(right, base, transposed=transposed)
        if found is None:
            raise ConvergenceError(
                f"The state equation does not determine {self._dofs.name}. Hold it by a Dirichlet "
                "condition, and keep its coefficients above zero for all values within the bounds."
            )
        return found

    def _is_idle(self, change: Floats, right: Floats, base: Floats) -> bool:
        """Whether a large change fails to store its load's work, as one in a null space does."""
        dofs = self._dofs
        if dofs.largest(change) <= _LARGE * dofs.largest(base):
            return False
        work, stored = dofs.nodes.sum(
            [change @ right, change @ self._linear.transposed_times(change)]
        )
        return not abs(stored - work) <= _LARGE * abs(work)
