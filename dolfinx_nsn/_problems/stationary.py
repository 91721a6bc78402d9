"""A stationary problem on one mesh: its solvers and its multipliers."""

from collections.abc import Sequence
from math import isfinite
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import Concavity, DiscreteModel
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._solvers.convex.solver import Goal
from dolfinx_nsn._solvers.convex.springs import solve_with_springs
from dolfinx_nsn._solvers.monitor.report import Recorder, Report
from dolfinx_nsn._solvers.nonconvex.descent import Descent
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point
from dolfinx_nsn._solvers.nonconvex.saddles import leave_saddle
from dolfinx_nsn._solvers.primal.objective import sum_multiplier
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.printing import show

_TOLERANCE = 1e-10


class Stationary:
    """Solves a model in place. All calls are collective.

    Attributes:
        scalars: The solver's multipliers of the integral equations.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self.model, dual, duals = model, model.dual, model.statement.duals
        self._solver = model.solver(dual.fields.width if dual else None, _TOLERANCE)
        self._dual_functions = [*duals]
        if dual:
            self._dual_functions += map(fem.Function, dual.fields.spaces[len(duals) :])
        self.scalars = np.zeros(len(dual.integrals) if dual else 0)
        self._sum_multipliers = [fem.Function(model.layout.space) for _ in model.fixed_sums]

    def solve(self, *, is_first: bool) -> Report:
        """Solve from the present values; if it `is_first`, from coarser levels."""
        model, dual = self.model, self.model.dual
        with deferred_interrupts(model.layout.comm):
            recorder = Recorder(model.layout.comm)
            with recorder.timing("assembly"):
                model.refresh()
            load = model.energy.load + dual.fixed_force if dual else model.energy.load
            objective = model.objective(model.energy.matrix, load)
            functional = functional_of(model, objective, dual.coupling if dual else None)
            start = Point(model.read(), self._read_dual())
            try:
                if model.reading.concavity is Concavity.KEEP:
                    found = self._descend(functional, start, recorder)
                else:
                    problem = objective, functional.coupling, *start
                    goal = Goal("poor" if is_first else "plain")
                    found = Point(*solve_with_springs(self._solver, *problem, recorder, goal))
            except Infeasible as infeasible:
                raise model.explain(infeasible) from None
            except ConvergenceError as failure:
                raise self._with_rigid_motions(failure, functional, start.u) from None
            self._write_dual(objective, functional, found)
            model.fields.write(found.u, model.unknowns)
            return recorder.report(converged=True)

    def _descend(self, functional: Functional, start: Point, recorder: Recorder) -> Point:
        """A local minimiser: descend, and go on from any saddle that this ends at."""
        model, solver, descent = self.model, self._solver, Descent(self._solver)
        lower: Point | None
        lower = start._replace(u=model.projected(start.u))
        functional = functional.beside_poles_of(lower.u)
        with np.errstate(all="ignore"):
            lower = descent.lift(functional, lower, start.u, recorder)
            if not isfinite(functional.value(lower)):
                raise ModelError(
                    "The energy is not defined at the start, once that meets its bounds and "
                    "Dirichlet values: a cell may be turned inside out. Start from values that "
                    "meet them, or apply the load in smaller steps."
                )
            while lower is not None:
                found = descent.descend(functional, lower, solver.tolerance, recorder)
                with recorder.timing("stability"):
                    lower = leave_saddle(functional, found, solver)
                if lower is not None and len(recorder.history) > 10 * model.options.max_iterations:
                    raise ConvergenceError(
                        "The descent goes from saddle to saddle. Raise Options.max_iterations."
                    )
        return found

    def _with_rigid_motions(
        self, failure: ConvergenceError, functional: Functional, u: Floats
    ) -> ConvergenceError:
        model = self.model
        if model.dual is None:
            with np.errstate(all="ignore"):
                hessian = Expansion(functional, model.projected(u)).hessian()
            for field, unknown in enumerate(model.unknowns):
                if motion := model.free_rigid_motion(field, hessian):
                    return ConvergenceError(
                        f"{show(unknown, model.unknowns)} has a free rigid motion, {motion}, so "
                        f"the minimiser is not unique. Hold it by a Dirichlet condition. {failure}"
                    )
        return failure

    def _read_dual(self) -> Dual:
        dual = self.model.dual
        if dual is None:
            return Dual(self.model.nodes.zeros(0), self.scalars)
        w = np.nan_to_num(dual.fields.read(self._dual_functions), posinf=0.0, neginf=0.0)
        return Dual(np.where(dual.held, 0.0, self._signs() * w), self.scalars)

    def _write_dual(self, objective: Objective, functional: Functional, found: Point) -> None:
        model, dual, layout = self.model, self.model.dual, self.model.layout
        if self._sum_multipliers:
            force = dual.coupling.force(layout.graph, *found.dual) if dual else 0.0
            if functional.pointwise:
                force = force - functional.pointwise.expand(found.u)[0]
            values = sum_multiplier(objective, found.u, force) / layout.volumes[:, None]
            model.nodes.update(values)
            Fields(layout, [layout.space] * values.shape[1]).write(values, self._sum_multipliers)
        if dual:
            w = np.where(dual.held, dual.fixed, self._signs() * found.dual.w)
            dual.fields.write(w, self._dual_functions)
            self.scalars = found.dual.s

    def _signs(self) -> Floats:
        """A multiplier is minus the solver's dual unknown; a Lagrangian's w is the same."""
        assert self.model.dual is not None
        fields = self.model.dual.fields
        signs = fields.zeros() - 1.0
        for field in range(len(self.model.statement.duals)):
            signs[fields.owned_rows(field), fields.slots[field]] = 1.0
        self.model.nodes.update(signs)
        return signs

    def multipliers(self) -> list[Any]:
        """One for each equation, in the user's order."""
        model, dual = self.model, self.model.dual
        sums: Sequence[Any] = [model.fixed_sums[field] for field in sorted(model.fixed_sums)]
        found = dict(zip(map(id, sums), self._sum_multipliers, strict=True))
        if dual:
            functions = self._dual_functions[len(model.statement.duals) :]
            found.update(zip(map(id, dual.nodewise), functions, strict=True))
            found.update(zip(map(id, dual.integrals), (0.0 - self.scalars).tolist(), strict=True))
        return [found[id(equation)] for equation in model.equations]
