"""The public classes of the stationary problems."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import partial
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._models.eliminated import Eliminable
from dolfinx_nsn._models.model import Concavity, DiscreteModel, Reading, Statement
from dolfinx_nsn._options import Options
from dolfinx_nsn._problems.design import Design, has_state_equation
from dolfinx_nsn._problems.stationary import Stationary
from dolfinx_nsn._solvers.monitor.report import Report
from dolfinx_nsn._spaces.checks import check_spaces, listed_functions, read_unknowns
from dolfinx_nsn._symbolic.constraints import contains, listed_constraints

_is_local = ContextVar("is_local", default=False)


def with_local_problems[T](model: Callable[..., T], *arguments: Any) -> T:
    """model(*arguments), with `local=True` for each `MinimizationProblem` that it builds."""
    context = copy_context()
    context.run(_is_local.set, True)
    return context.run(model, *arguments)


class Problem:
    """What the stationary problems share."""

    u: Any
    """The unknown, or the list of them, as it was passed."""
    report: Report | None
    """The counts and timings of the last solve; None before the first."""
    multipliers: list[Any]
    """One for each equation, in their order: a float for an integral, else a `Function`.

    The solution is stationary for the energy plus each multiplier times (left side - right
    side). A nodal equation is integrated with vertex quadrature.
    """

    __stationary__: Stationary | Design
    """How the package's other layers reach the problem. It is not for users."""

    def __init__(self, build: Callable[[], Stationary | Design], u: Any) -> None:
        self.u, self.report, self._build = u, None, build
        self.__stationary__ = build()
        self.multipliers = self.__stationary__.multipliers()

    def solve(self) -> Any:
        """Solve from the current values of `u`, and return `u`, updated in place.

        Raises:
            ModelError: The data are invalid, or the constraints cannot be met.
            ConvergenceError: The tolerance was not reached.
        """
        stationary = self._on_present_mesh()
        self.report = stationary.solve(is_first=self.report is None)
        self.multipliers = stationary.multipliers()
        return self.u

    def energy(self) -> float:
        """The discrete energy of `u`, projected onto its bounds; for a Lagrangian, at w = 0.

        Eliminated unknowns and the state of a design are first solved for, though not changed.
        """
        return self._on_present_mesh().energy()

    def __str__(self) -> str:
        return f"{type(self).__name__}\n{self.__stationary__.describe()}"

    def _on_present_mesh(self) -> Stationary | Design:
        if self.__stationary__.model.layout.has_moved():
            self.__stationary__ = self._build()
        return self.__stationary__


def _stationary(energy: ufl.Form, u: Any, statement: Statement, reading: Reading) -> Stationary:
    model = DiscreteModel(energy, read_unknowns(u), statement, reading)
    if model.laplacians and (model.energy.smooth or len(model.energy.potential.slopes)):
        # The interior point method has no line search, so it needs a descent around it.
        model = model.with_reading(Reading(Concavity.KEEP))
    return Stationary(model)


class MinimizationProblem(Problem):
    """Minimises an energy: by TNNMG under bounds alone, else by Schur-Newton.

    Args:
        energy: A UFL functional of `u`.
        u: A P1, Q1 or DG0 `Function`, scalar or vector-valued, or a list of them. Its values are
            the start, and are projected onto the bounds.
        constraints: Bounds, `at_most` and `at_least`, and nodal, integral or weak linear equations.
            With `local`, also nodal equations and one state equation that are not linear.
        bcs: Dirichlet conditions. One on the space of a test function also makes that equation's
            multiplier zero there. If several unknowns share its space, it applies to those whose
            derivatives are in the model.
        local: Whether to accept an energy that is not convex. The solve then descends from the
            present values to a local minimiser, and never steps to where the energy is undefined.
        periodic: True for a box that is periodic along all axes, or a tuple of axes.
        hierarchy: Nested meshes that end in the mesh of `u`. They only make the solve faster.
        options: The solver settings.
    """

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        *,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        local: bool = False,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        statement = Statement(listed_constraints(constraints), bcs, periodic, hierarchy, options)
        functions, reading = listed_functions(u), Reading(Concavity.REFUSE)
        if local or _is_local.get():
            statement = replace(statement, eliminable=Eliminable(functions))
            reading = Reading(Concavity.KEEP)
            if has_state_equation(statement.constraints, functions):
                super().__init__(partial(Design, energy, functions, statement), u)
                return
        super().__init__(partial(_stationary, energy, functions, statement, reading), u)


class SaddlePointProblem(Problem):
    """Finds the saddle point of a functional that is convex in `u` and concave quadratic in `w`.

    Args:
        lagrangian: A UFL functional of `u` and `w`. Its terms in both must be linear in each.
        u: The unknown that is minimised over, or a list of them.
        w: The unknown that is maximised over, or a list of them. It is updated in place too.
        constraints: Bounds and linear equations on `u`.
        bcs: Dirichlet conditions. Each applies to `u`, `w` or both, whichever has its space.
        periodic: As for `MinimizationProblem`.
        hierarchy: As for `MinimizationProblem`.
        options: The solver settings.
    """

    def __init__(
        self,
        lagrangian: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        w: fem.Function | Sequence[fem.Function],
        *,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        unknowns, duals = read_unknowns(u), read_unknowns(w, "w")
        check_spaces([dual.function_space for dual in duals], unknowns[0], "w")
        if not set(unknowns).isdisjoint(duals):
            raise ModelError("u and w share a Function. Give w one of its own.")
        if isinstance(lagrangian, ufl.Form) and not all(contains(lagrangian, [f]) for f in duals):
            raise ModelError("The Lagrangian does not contain w. Use MinimizationProblem instead.")
        statement = Statement(
            listed_constraints(constraints), bcs, periodic, hierarchy, options, duals
        )
        reading = Reading(Concavity.REFUSE)
        super().__init__(partial(_stationary, lagrangian, unknowns, statement, reading), u)
        self.w: Any = w
        """The dual unknown, or the list of them, as it was passed."""
