"""The stationary problems."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.model import Objective
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._models.model import Concavity, DiscreteModel, Reading, Statement
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.primal import sum_multiplier
from dolfinx_nsn._solvers.report import Recorder, Report
from dolfinx_nsn._solvers.schur_newton import Infeasible
from dolfinx_nsn._solvers.solver import Goal
from dolfinx_nsn._spaces.checks import check_spaces, read_unknowns
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.constraints import contains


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

    def __init__(self, model: DiscreteModel, u: Any, duals: Sequence[fem.Function]) -> None:
        self.u, self.report, self._model = u, None, model
        dual = model.dual
        self._solver = model.solver(dual.fields.width if dual else None, 1e-10)
        self._duals = list(duals)
        self._dual_functions = [*duals]
        if dual:
            self._dual_functions += map(fem.Function, dual.fields.spaces[len(duals) :])
        self._scalars = np.zeros(len(dual.integrals) if dual else 0)
        self._sum_multiplier = fem.Function(model.layout.space) if model.fixed_sum else None
        self._list_multipliers()

    def solve(self) -> Any:
        """Solve from the current values of `u`, and return `u`, updated in place.

        Raises:
            ModelError: The data are invalid, or the constraints cannot be met.
            ConvergenceError: The tolerance was not reached.
        """
        return self._solve(nested=self.report is None)

    def energy(self) -> float:
        """The discrete energy of `u`, projected onto its bounds; for a Lagrangian, at w = 0."""
        model = self._model
        model.refresh()
        return model.energy.value(model.projected(model.read()))

    def __str__(self) -> str:
        return f"{type(self).__name__}\n{self._model.describe()}"

    def _solve(self, nested: bool) -> Any:
        model, dual = self._model, self._model.dual
        with deferred_interrupts(model.layout.comm):
            recorder = Recorder(model.layout.comm)
            with recorder.timing("assembly"):
                model.refresh()
            load = model.energy.load + dual.fixed_force if dual else model.energy.load
            objective = model.objective(model.energy.matrix, load)
            try:
                u, solution = self._solver.solve_anchored(
                    objective, dual.coupling if dual else None, model.read(), self._read_dual(),
                    recorder, Goal("poor" if nested else "plain"),
                )  # fmt: skip
            except Infeasible as infeasible:
                raise model.explain(infeasible) from None
            self._write_dual(objective, u, solution)
            model.fields.write(u, model.unknowns)
            self.report = recorder.report(converged=True)
        return self.u

    def _read_dual(self) -> Dual:
        dual = self._model.dual
        if dual is None:
            return Dual(self._model.nodes.zeros(0), self._scalars)
        w = np.nan_to_num(dual.fields.read(self._dual_functions), posinf=0.0, neginf=0.0)
        return Dual(np.where(dual.held, 0.0, self._signs() * w), self._scalars)

    def _write_dual(self, objective: Objective, u: Floats, solution: Dual) -> None:
        model, dual = self._model, self._model.dual
        if self._sum_multiplier is not None:
            layout = model.layout
            force = dual.coupling.force(layout.graph, *solution) if dual else 0.0
            values = sum_multiplier(objective, u, force) / layout.volumes[:, None]
            model.nodes.update(values)
            Fields(layout, [layout.space]).write(values, [self._sum_multiplier])
        if dual:
            dual.fields.write(
                np.where(dual.held, dual.fixed, self._signs() * solution.w), self._dual_functions
            )
            self._scalars = solution.s
        self._list_multipliers()

    def _signs(self) -> Floats:
        """A multiplier is minus the solver's dual unknown; a Lagrangian's w is the same."""
        assert self._model.dual is not None
        fields = self._model.dual.fields
        signs = fields.zeros() - 1.0
        for field in range(len(self._duals)):
            signs[fields.owned_rows(field), fields.slots[field]] = 1.0
        self._model.nodes.update(signs)
        return signs

    def _list_multipliers(self) -> None:
        model, dual = self._model, self._model.dual
        found: dict[int, Any] = {id(model.fixed_sum): self._sum_multiplier}
        if dual:
            functions = self._dual_functions[len(self._duals) :]
            found.update(zip(map(id, dual.nodewise), functions, strict=True))
            found.update(zip(map(id, dual.integrals), (0.0 - self._scalars).tolist(), strict=True))
        self.multipliers = [found[id(equation)] for equation in model.equations]


class MinimizationProblem(Problem):
    """Minimises a convex energy: by TNNMG under bounds alone, else by Schur-Newton.

    Args:
        energy: A UFL functional of `u`.
        u: A P1, Q1 or DG0 `Function`, scalar or vector-valued, or a list of them. Its values are
            the start, and are projected onto the bounds.
        constraints: Bounds, and nodal, integral or weak linear equations.
        bcs: Dirichlet conditions. One on the space of a test function also makes that equation's
            multiplier zero there. If several unknowns share its space, it applies to those whose
            derivatives are in the model.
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
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        statement = Statement(constraints, bcs, periodic, hierarchy, options)
        model = DiscreteModel(energy, read_unknowns(u), statement, Reading(Concavity.REFUSE))
        super().__init__(model, u, ())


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
        statement = Statement(constraints, bcs, periodic, hierarchy, options, duals)
        model = DiscreteModel(lagrangian, unknowns, statement, Reading(Concavity.REFUSE))
        super().__init__(model, u, duals)
        self.w: Any = w
        """The dual unknown, or the list of them, as it was passed."""
