"""The state of a design, and its adjoint. All calls are collective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.rounding import CANCELLED, NOISE
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._governed.defaults import choose_solver
from dolfinx_nsn._governed.dofs import Dofs
from dolfinx_nsn._governed.state_solvers import ByPetsc, OnLevels, StateSolver
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._spaces.assembly import Watch
from dolfinx_nsn._spaces.checks import is_on_vertices
from dolfinx_nsn._spaces.compiling import compile_form, tuned
from dolfinx_nsn._spaces.layout import Layout, values_kept
from dolfinx_nsn._symbolic.constraints import contains, derivative

_NEWTON_STEPS, _HALVINGS = 50, 20
# A Newton step of the relative size s is taken to leave this times s^2.
_NONLINEARITY = 1e4
# A rough linear solve leaves this share of its change. The conductor takes half the cycles for it.
_FORCING = 0.03
# A share that is far above the error of any solve.
_LARGE = 0.1


def _kept(
    layout: Layout, form: ufl.Form | None, assemble: Callable[[], Floats]
) -> Callable[[], Floats]:
    """Gives a vector, which is assembled again only if the data in a form have changed."""
    watch, vector = Watch(layout.comm, [form]), Cache[Floats]()
    return lambda: vector.get(assemble, watch.version())


def _is_affine(form: ufl.Form, state: fem.Function) -> bool:
    """A switch, like a thermostat's, is not, though it leaves no trace in the derivative."""
    parts = derivative(form, state), *extract_type(form, ufl.classes.Condition)
    return not any(contains(part, [state]) for part in parts)


def _at_zero(form: ufl.Form, state: fem.Function) -> ufl.Form:
    return ufl.replace(expand_derivatives(form), {state: ufl.zero(*state.ufl_shape)})


def _assembled_at_zero(dofs: Dofs, form: Any) -> Floats:
    with values_kept([dofs.function]):
        dofs.function.x.array[:] = 0.0
        return dofs.vector(form)


class StateEquation:
    """residual(state) = 0, with all other functions as data.

    Args:
        name: What messages call the state.
        state: Its function, with any element.
        forms: The residual, with a test function on its space; and the cost.
        bcs: Dirichlet conditions on it.
        mesh: The nodes of its mesh, and what gives their multigrid levels if there are any.

    Attributes:
        adjoint: The multiplier of the equation.
    """

    def __init__(
        self,
        name: str,
        state: fem.Function,
        forms: tuple[ufl.Form, ufl.Form],
        bcs: Sequence[fem.DirichletBC],
        mesh: tuple[Layout, Callable[[], Levels] | None],
    ) -> None:
        (layout, levels), (residual, cost), space = mesh, forms, state.function_space
        self._dofs, self.adjoint = Dofs(name, state, bcs, layout), fem.Function(space)
        jacobian = tuned(derivative(residual, state))
        self._is_linear, self._goal = _is_affine(residual, state), LinearGoal(NOISE, NOISE)
        self._residual, self._cost = compile_form(tuned(residual)), compile_form(tuned(cost))
        slope = derivative(cost, state)
        self._slope = _kept(layout, slope, partial(self._dofs.vector, compile_form(tuned(slope))))
        self._cost_is_linear = _is_affine(cost, state) and _at_zero(cost, state).empty()
        at_zero = partial(_assembled_at_zero, self._dofs, self._residual)
        load = _at_zero(residual, state) if self._is_linear else None
        self._residual_at_zero = _kept(layout, load, at_zero)
        self._load: Floats | None = None
        numbers = np.arange(1.0, self._dofs.size + 1) + layout.comm.rank / 2
        self._probes = np.cos([numbers, 2 * numbers]) * ~self._dofs.held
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

        With an `accuracy`, this solve and that of its adjoint may leave that relative error, or a
        small share of their change.

        Raises:
            ConvergenceError: No solution was found. The state then holds the last iterate.
        """
        dofs, state = self._dofs, self._dofs.function
        x = dofs.with_conditions(state.x.array)
        # An offset, as a temperature in kelvin has, must not loosen the solve.
        spread = dofs.nodes.max([x.max(initial=-np.inf), -x.min(initial=np.inf)]).sum()
        error = max(accuracy * min(spread / (dofs.largest(x) or 1.0), 1.0), NOISE)
        self._goal = LinearGoal(_FORCING if accuracy and self._is_linear else NOISE, error)
        dofs.write(x, state)
        self._set_up()
        (residual, size), last_step = self._first_residual(x), (error / _NONLINEARITY) ** 0.5
        for _ in range(_NEWTON_STEPS if size < np.inf else 0):
            step = self._change(-residual, x)
            if self._is_linear or dofs.largest(step) <= last_step * dofs.largest(x):
                dofs.write(x + step, state)
                self._left = residual + self._linear.times(step)
                self._own_cost = self._assemble_cost(x + step)
                return
            for share in 0.5 ** np.arange(_HALVINGS):
                if (trial := self._residual_at(x + share * step))[1] < size:
                    break
            else:
                break
            x, (residual, size) = x + share * step, trial
            self._set_up()
        raise ConvergenceError(
            f"Newton's method found no {dofs.name} that solves the state equation. Check that it "
            f"is defined for all values within the bounds, and start {dofs.name} near a solution."
        )

    def cost(self) -> float:
        """That after the last `solve`, corrected by the latest adjoint for the residual left."""
        adjoint = self._dofs.of(self.adjoint.x.array)
        return float(self._dofs.nodes.sum(self._own_cost + adjoint @ self._left))

    def solve_adjoint(self) -> None:
        """After `solve`, make the multiplier balance the cost's derivative in the state."""
        if not self._is_linear:
            self._set_up()
        dofs, linear = self._dofs, self._linear
        right = -self._slope()
        if self._load is not None and self._is_symmetric:
            # Where the cost is the work of the load, the adjoint is a multiple of the state.
            along, square = dofs.nodes.sum([right @ self._load, self._load @ self._load])
            factor = along / (square or np.inf)
            if dofs.largest(right - factor * self._load) <= CANCELLED * dofs.largest(right):
                return dofs.write(factor * dofs.of(dofs.function.x.array), self.adjoint)
        # With an offset in the state, or a weak nonlinearity, it is still near one.
        known = np.array([dofs.of(f.x.array) * ~dofs.held for f in (self.adjoint, dofs.function)])
        images = np.array([linear.times(x, transposed=True) for x in known])
        products = dofs.nodes.sum(known @ np.vstack([images, right]).T)
        scales = 1 / np.sqrt(np.where(products.diagonal() != 0, abs(products.diagonal()), np.inf))
        scaled = scales[:, None] * products
        weights = scales * np.linalg.lstsq(scaled[:, :2] * scales, scaled[:, 2], NOISE)[0]
        guess = weights @ known
        change = self._change(right - weights @ images, guess, transposed=True)
        if self._linear is not linear:
            return self.solve_adjoint()
        return dofs.write(guess + change, self.adjoint)

    def _assemble_cost(self, x: Floats) -> float:
        """This rank's share."""
        if self._cost_is_linear and self._load is not None:
            return float(self._slope() @ x)
        return float(fem.assemble_scalar(self._cost))

    def _set_up(self) -> None:
        self._linear.set_up()
        (x, y), (ahead, back) = self._probes, map(self._linear.times, self._probes)
        skew, size = self._dofs.nodes.sum([y @ ahead - x @ back, x @ ahead])
        self._is_symmetric = abs(skew) <= CANCELLED * size

    def _first_residual(self, x: Floats) -> tuple[Floats, float]:
        """A linear equation with zeros as its conditions needs no assembly beside its matrix."""
        dofs, self._load = self._dofs, None
        if not self._is_linear or dofs.largest(x[dofs.held]):
            return self._residual_at(x)
        self._load = -self._residual_at_zero()
        return self._with_size(self._linear.times(x) - self._load)

    def _residual_at(self, x: Floats) -> tuple[Floats, float]:
        self._dofs.write(x, self._dofs.function)
        return self._with_size(self._dofs.vector(self._residual))

    def _with_size(self, residual: Floats) -> tuple[Floats, float]:
        size = float(self._dofs.nodes.sum(residual @ residual))
        return residual, size if size < np.inf else np.inf

    def _change(self, right: Floats, base: Floats, *, transposed: bool = False) -> Floats:
        suits = self._is_symmetric or not isinstance(self._linear, OnLevels)
        found = self._linear.solve(right, base, self._goal, transposed) if suits else None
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
        work, stored = dofs.nodes.sum([change @ right, change @ self._linear.times(change)])
        return not abs(stored - work) <= _LARGE * abs(work)
