"""A stationary problem on one mesh: its solvers and its multipliers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from math import isfinite
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._models.curved import Judge
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import Concavity, DiscreteModel
from dolfinx_nsn._models.rigid import free_rigid_motion
from dolfinx_nsn._models.start import eliminated_at, explain_infeasible, read_start
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.inequalities import Inequalities
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._solvers.convex.solver import Goal, Solver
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
        self._solvers = cache(lambda width: model.solver(width, _TOLERANCE))
        self._inequalities = Inequalities(model.nodes, dual.senses if dual else np.zeros(0))
        self._dual_functions = [*duals]
        if dual:
            self._dual_functions += map(fem.Function, dual.fields.spaces[len(duals) :])
        self.scalars = np.zeros(len(dual.integrals) if dual else 0)
        self._sum_multipliers = [fem.Function(model.layout.space) for _ in model.fixed_sums]
        self._nodal_multipliers = [fem.Function(model.layout.space) for _ in model.nodal_equations]

    def solve(self, *, is_first: bool) -> Report:
        """Solve from the present values; if it `is_first`, from coarser levels."""
        model = self.model
        with deferred_interrupts(model.layout.comm):
            recorder = Recorder(model.layout.comm)
            with recorder.timing("assembly"):
                model.refresh()
            start = Point(read_start(model), self._read_dual())
            self._eliminate(model.projected(start.u))

            try:
                found = self._on_equations(partial(self._minimum, is_first, recorder), start)
            except Infeasible as infeasible:
                raise explain_infeasible(model, infeasible) from None
            except ConvergenceError as failure:
                raise self._with_rigid_motions(failure, self._functional(), start.u) from None
            if elimination := model.energy.elimination:
                values = eliminated_at(model, found.u, elimination.at(found.u)[0])
                elimination.fields.write(values, model.eliminated)
                self._write_densities(elimination.multipliers, self._nodal_multipliers)
            self._write_dual(self._functional(), found)
            model.fields.write(found.u, model.unknowns)
            return recorder.report(converged=True)

    def _functional(self) -> Functional:
        model, dual = self.model, self.model.dual
        load = model.energy.load + dual.fixed_force if dual else model.energy.load
        objective = model.objective(model.energy.matrix, load)
        return functional_of(model, objective, dual.coupling if dual else None)

    def _minimum(self, is_first: bool, recorder: Recorder, start: Point) -> Point:
        model, functional = self.model, self._functional()

        def solve(coupling: Coupling | None, u: Floats, w: Dual) -> tuple[Floats, Dual]:
            solver = self._solvers(None if coupling is None else coupling.target.shape[1])
            if model.reading.concavity is Concavity.KEEP:
                restricted = replace(functional, coupling=coupling)
                return self._descend(solver, restricted, Point(u, w), recorder)
            goal = Goal("poor" if is_first else "plain")
            return solve_with_springs(solver, functional.objective, coupling, u, w, recorder, goal)

        tolerance = model.options.tolerance or _TOLERANCE
        return Point(*self._inequalities.solve(solve, functional.coupling, start, tolerance))

    def _on_equations(self, minimum: Callable[[Point], Point], point: Point) -> Point:
        """The result of a solve, which is repeated if nodal equations are not linear."""
        model, volumes = self.model, self.model.volumes[:, None]
        if model.curved is None:
            return minimum(point)

        def attempt(u: Floats) -> tuple[Floats, Floats]:
            nonlocal point
            point = minimum(point._replace(u=u))
            return point.u, point.dual.w

        def force(u: Floats) -> float:
            forces = Expansion(self._functional(), u).force() / volumes
            return float(model.nodes.max(np.abs(forces[: model.nodes.owned]).max(initial=0.0)))

        tolerance, judge = model.options.tolerance or _TOLERANCE, Judge(model.energy.value, force)
        model.curved.solve(model, attempt, model.projected(point.u), tolerance, judge)
        return point

    def energy(self) -> float:
        """That of the unknowns, projected onto their bounds."""
        model = self.model
        model.refresh()
        self._eliminate(u := model.projected(read_start(model)))
        return model.energy.value(u)

    def describe(self) -> str:
        """How the model was read."""
        return self.model.describe()

    def _eliminate(self, u: Floats) -> None:
        if elimination := self.model.energy.elimination:
            eliminated_at(self.model, u, elimination.fields.read(self.model.eliminated))

    def _descend(
        self, solver: Solver, functional: Functional, start: Point, recorder: Recorder
    ) -> Point:
        """A local minimiser: descend, and go on from any saddle that this ends at."""
        model, descent = self.model, Descent(solver)
        projected = start._replace(u=model.projected(start.u))
        functional = functional.beside_poles_of(projected.u)
        descend = partial(
            descent.descend, functional, tolerance=solver.tolerance, recorder=recorder
        )
        with np.errstate(all="ignore"):
            start = descent.lift(functional, projected, start.u, recorder)
            if not isfinite(functional.value(start)):
                raise ModelError(
                    "The energy is not defined at the start, once that meets its bounds and "
                    "Dirichlet values: a cell may be turned inside out. Start from values that "
                    "meet them, or apply the load in smaller steps."
                )
            found = descend(start)
            while True:
                with recorder.timing("stability"):
                    lower = leave_saddle(functional, found, solver)
                if lower is None:
                    return found
                if len(recorder.history) > 10 * model.options.max_iterations:
                    raise ConvergenceError(
                        "The descent goes from saddle to saddle. Raise Options.max_iterations."
                    )
                found = descend(lower, is_sound=True)

    def _with_rigid_motions(
        self, failure: ConvergenceError, functional: Functional, u: Floats
    ) -> ConvergenceError:
        model = self.model
        if model.dual is None:
            with np.errstate(all="ignore"):
                hessian = Expansion(functional, model.projected(u)).hessian()
            for field, unknown in enumerate(model.unknowns):
                if motion := free_rigid_motion(model, field, hessian):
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

    def _write_dual(self, functional: Functional, found: Point) -> None:
        dual, layout = self.model.dual, self.model.layout
        if self._sum_multipliers:
            force = dual.coupling.force(layout.graph, *found.dual) if dual else 0.0
            if functional.pointwise:
                force = force - functional.pointwise.expand(found.u)[0]
            self._write_densities(
                sum_multiplier(functional.objective, found.u, force), self._sum_multipliers
            )
        if dual:
            w = np.where(dual.held, dual.fixed, self._signs() * found.dual.w)
            dual.fields.write(w, self._dual_functions)
            self.scalars = found.dual.s

    def _write_densities(self, loads: Floats, functions: list[fem.Function]) -> None:
        layout = self.model.layout
        layout.nodes.update(values := loads / layout.volumes[:, None])
        Fields(layout, [layout.space] * len(functions)).write(values, functions)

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
        found.update(zip(map(id, model.nodal_equations), self._nodal_multipliers, strict=True))
        if dual:
            functions = self._dual_functions[len(model.statement.duals) :]
            found.update(zip(map(id, dual.nodewise), functions, strict=True))
            found.update(zip(map(id, dual.integrals), (0.0 - self.scalars).tolist(), strict=True))
        if curved := model.curved:
            found.update(zip(map(id, curved.tangents), curved.multipliers, strict=True))
        return [found[id(equation)] for equation in model.equations]
