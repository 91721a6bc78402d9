"""A minimisation under a state equation that is not linear. The state is eliminated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from math import inf, isfinite
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet, Objective
from dolfinx_nsn._energy.form_writer import total
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._governed.state import StateEquation
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._models.conditions import fields_of, listed_bcs
from dolfinx_nsn._models.eliminated import Eliminable
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.laplacians import laplacians_in
from dolfinx_nsn._models.model import Concavity, DiscreteModel, Reading, Statement
from dolfinx_nsn._models.start import explain_infeasible, read_start
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.inequalities import Inequalities
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._solvers.convex.solver import Goal
from dolfinx_nsn._solvers.linear.systems import LOOSEST, LinearGoal
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder, Report
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._solvers.nonconvex.projected_gradient import ProjectedGradient
from dolfinx_nsn._spaces.checks import read_unknowns
from dolfinx_nsn._spaces.compiling import tuned
from dolfinx_nsn._spaces.layout import values_kept
from dolfinx_nsn._spaces.repeated import repeated
from dolfinx_nsn._symbolic.constraints import (
    Constraint,
    Nonlinear,
    Weak,
    contains,
    derivative,
    read_constraints,
)
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.translation import ufl_summands

# The value is known to about the square of this, which is what its line search can resolve.
_TOLERANCE = 1e-7
# The models are solved no further than this, and limits are met so far.
_EXACT = 1e-10
# A limit is first relaxed by this share of its room. With 0.8, a cantilever loses its holes.
_RELAXED = 2 / 3


def has_state_equation(constraints: Any, unknowns: Sequence[fem.Function]) -> bool:
    """Whether some weak equation is not linear."""
    equations = read_constraints(constraints, unknowns).equations
    return any(isinstance(equation, Weak) and not equation.is_affine for equation in equations)


class _StateTerm:
    """The terms of the energy that hold the state, as a function of the design. A `CostlyTerm`."""

    def __init__(
        self, model: DiscreteModel, cost: ufl.Form, state: fem.Function, equation: Weak, bcs: Any
    ) -> None:
        self._model, self._state, layout = model, state, model.layout
        mesh = layout, None if model.options.linear_solver == "direct" else lambda: model.levels
        self.equation = StateEquation(show(state), state, (equation.form, cost), bcs, mesh)
        lagrangian = cost + ufl.replace(
            equation.form, {equation.form.arguments()[0]: self.equation.adjoint}
        )
        self._gradient = repeated(
            model.fields, [tuned(derivative(lagrangian, u)) for u in model.unknowns]
        )

    def solve(self, u: Floats, accuracy: float = 0.0) -> float:
        """The value, with the design and its state in their functions. A failure is raised."""
        self._model.fields.write(u, self._model.unknowns)
        self.equation.solve(accuracy)
        return self.equation.cost()

    def value(self, u: Floats, accuracy: float = 0.0) -> float:
        start = self._state.x.array.copy()
        with suppress(ConvergenceError):
            if isfinite(value := self.solve(u, accuracy)):
                return value
        self._state.x.array[:] = start
        return inf

    def gradient(self) -> Floats:
        self.equation.solve_adjoint()
        gradient = self._gradient()
        if self._model.nodes.max(not np.isfinite(gradient).all()):
            raise ModelError(
                "The state equation has a derivative in the design that is NaN or infinite, as a "
                "root has at zero. Move the bounds off that value."
            )
        return gradient

    def revised(self) -> float:
        return self.equation.cost()


class Design:
    """Solves such a problem in place. All calls are collective.

    Attributes:
        model: The terms and the constraints that hold the design alone.
        term: The other terms.
    """

    def __init__(
        self, energy: ufl.Form, unknowns: Sequence[fem.Function], statement: Statement
    ) -> None:
        if not isinstance(energy, ufl.Form) or energy.arguments():
            raise ModelError("The energy must be a UFL form without a test function.")
        read = read_constraints(statement.constraints, unknowns)
        self._place, self._equation = next(
            (k, e) for k, e in enumerate(read.equations) if isinstance(e, Weak) and not e.is_affine
        )
        state = _state_of(self._equation, unknowns)
        others = [item for item in statement.constraints if item is not self._equation.written.item]
        for other in (*read.bounds, *read.equations):
            holds_state = other is not self._equation and other.holds([state])
            if holds_state or isinstance(other, Nonlinear):
                raise _out_of_place(other, state)
        cost, rest = _split(energy, state)
        designs = read_unknowns([u for u in unknowns if u is not state])
        if laplacians := laplacians_in(energy, designs):
            raise _out_of_place(laplacians[0].equation(), state)
        if cost is None:
            raise ModelError(f"The energy does not hold {show(state)}. Leave out its equation.")
        bcs = listed_bcs(statement.bcs)
        own = [bc for bc in bcs if fields_of(bc, [state.function_space])]
        bcs = [bc for bc in bcs if not any(bc is other for other in own)]
        statement = replace(
            statement, constraints=others, bcs=bcs, eliminable=Eliminable(), is_part=True
        )
        self.model = model = DiscreteModel(rest, designs, statement, Reading(Concavity.KEEP))
        if model.dual and model.dual.nodewise:
            raise _out_of_place(model.dual.nodewise[0], state)
        self.term = _StateTerm(model, cost, state, self._equation, own)
        self._functions = [*unknowns, self.term.equation.adjoint]
        self._solvers = cache(lambda width: model.solver(width, _EXACT))
        self._inequalities = Inequalities(
            model.nodes, model.dual.senses if model.dual else np.zeros(0)
        )
        self._scalars = np.zeros(len(model.dual.integrals) if model.dual else 0)

    def solve(self, *, is_first: bool) -> Report:
        """Descend from the present design. The state's values only start Newton's method."""
        model, fields, comm = self.model, self.model.fields, self.model.layout.comm
        with deferred_interrupts(comm), values_kept(self._functions, unless_done=True):
            recorder, quiet = Recorder(comm), Recorder(comm, verbose=False)
            model.refresh()
            coupling = model.dual.coupling if model.dual else None
            objective = model.objective(model.energy.matrix, model.energy.load)
            minimise = partial(self._minimise, (recorder, quiet))
            parts = [(fields.owned_rows(k), slots) for k, slots in enumerate(fields.slots)]
            volumes = fields.zeros() + model.volumes[:, None]
            method = ProjectedGradient(
                minimise, RelativeNorm(model.nodes, parts), volumes, model.options
            )
            start = Point(
                model.projected(read_start(model)), Dual(model.nodes.zeros(0), self._scalars)
            )
            try:
                start = minimise(_distance(objective, start.u, volumes), coupling, start, _EXACT)
                start = Point(start.u, start.dual._replace(s=self._scalars))
                functional = functional_of(model, objective, coupling).beside_poles_of(start.u)
                if not isfinite(self.term.solve(start.u) + functional.value(start)):
                    raise ModelError("The energy is not defined at the start. Choose another.")
                tolerance = model.options.tolerance or _TOLERANCE
                begin = start, self._relaxation(start.u) * is_first
                found = method.descend(functional, self.term, begin, tolerance, recorder)
            except Infeasible as infeasible:
                raise explain_infeasible(model, infeasible) from None
            self._scalars = found.dual.s
            recorder.tnnmg_iterations = quiet.tnnmg_iterations
            recorder.linear_iterations = quiet.linear_iterations
            return recorder.report(converged=True)

    def _minimise(
        self,
        recorders: tuple[Recorder, Recorder],
        objective: Objective,
        whole: Coupling | None,
        start: Point,
        tolerance: float,
    ) -> Point:
        """A `Minimise`. The first recorder takes its time, and the second its work."""
        goal, quiet = Goal("plain" if tolerance <= _EXACT else "warm", tolerance), recorders[1]

        def solve(part: Coupling | None, u: Floats, dual: Dual) -> tuple[Floats, Dual]:
            solver = self._solvers(None if part is None else 0)
            if goal.start == "warm":
                # From where the momentum leads, one Newton step nearly always will do.
                forcing = LinearGoal(LOOSEST, tolerance, rough=True)
                step = solver.newton_step(objective, part, u, dual, quiet, forcing)
                found, error = (step.u, step.dual), step.error
                if error <= tolerance and solver.meets_equations(*found, error):
                    return found
            return solver.solve(objective, part, u, dual, quiet, goal)

        with recorders[0].timing("models"):
            return Point(*self._inequalities.solve(solve, whole, start, _EXACT))

    def _relaxation(self, u: Floats) -> Floats:
        """For a start that has no shape yet, a share of the room that bounds leave beyond a limit.

        A structure that is first built and then thinned out is far better than one that has to
        grow with too little material.
        """
        dual, nodes, feasible = self.model.dual, self.model.nodes, self.model.feasible
        lower, upper, u = (array[: nodes.owned] for array in (feasible.lower, feasible.upper, u))
        if dual is None or nodes.max((((u == lower) | (u == upper)) & (lower < upper)).any()):
            return np.zeros(len(self._scalars))
        upper = _reachable(feasible)[: nodes.owned]
        rows = dual.senses[:, None, None] * dual.coupling.integrals[:, : nodes.owned]
        ends = np.where(rows > 0, upper, np.where(rows < 0, lower, 0.0))
        room = nodes.sum((rows * ends).sum(axis=(1, 2))) - dual.senses * dual.coupling.totals
        return _RELAXED * dual.senses * np.where(np.isfinite(room), np.maximum(room, 0.0), 0.0)

    def energy(self) -> float:
        """That of the design, projected onto its bounds, and of its state."""
        model = self.model
        with values_kept(self._functions):
            model.refresh()
            u = model.projected(read_start(model))
            return model.energy.value(u) + self.term.solve(u)

    def multipliers(self) -> list[Any]:
        """One for each equation, in the user's order; None for a simplex."""
        scalars = iter((0.0 - self._scalars).tolist())
        found = [next(scalars) if isinstance(e, Weak) else None for e in self.model.equations]
        return [*found[: self._place], self.term.equation.adjoint, *found[self._place :]]

    def describe(self) -> str:
        """How the model was read."""
        solver = self.term.equation.describe()
        return f"{self.model.describe()}\nstate equation, by {solver}: {self._equation.name}"


def _out_of_place(constraint: Constraint, state: fem.Function) -> ModelError:
    return ModelError(
        f"The constraint {constraint.name} cannot stand beside a state equation. The design takes "
        f"bounds, simplex, and integrals free of {show(state)}. Put further equations into one "
        "mixed state, and penalise a limit on it in the energy."
    )


@np.errstate(invalid="ignore")
def _reachable(feasible: FeasibleSet) -> Floats:
    """The upper bounds, with those that fixed sums imply."""
    lower, upper = feasible.lower, feasible.upper.copy()
    for k, slots in enumerate(feasible.sums):
        assert feasible.total is not None
        spare = feasible.total[:, k] - lower[:, slots].sum(axis=1)
        upper[:, slots] = np.fmin(upper[:, slots], lower[:, slots] + spare[:, None])
    return upper


def _distance(objective: Objective, u: Floats, volumes: Floats) -> Objective:
    """Half the square of the distance from u, on the objective's feasible set."""
    graph = objective.graph
    graph.add_to_diagonal(matrix := graph.zeros(u.shape[1], u.shape[1]), volumes)
    return Objective(graph, matrix, volumes * u, objective.feasible, Potential.none(*u.shape))


def _state_of(equation: Weak, unknowns: Sequence[fem.Function]) -> fem.Function:
    """The unknown on the test function's space; of several, that with derivatives in the form."""
    space = equation.form.arguments()[0].ufl_function_space()
    gradients = extract_type(expand_derivatives(equation.form), ufl.classes.Grad)
    held = [u for u in unknowns if contains(equation.form, [u])]
    alike = [u for u in held if u.ufl_element() == space.ufl_element()]
    found = [u for u in alike if u.function_space is space] or alike * (len(alike) > 1)
    if len(found) > 1:
        found = [u for u in found if any(contains(gradient, [u]) for gradient in gradients)]
    if len(found) != 1 or len(unknowns) < 2:
        raise ModelError(
            f"The constraint {equation.name} is not linear, so it must be the equation of one "
            "state beside a design. List both, and give the state alone the test function's space."
        )
    return found[0]


def _split(energy: ufl.Form, state: fem.Function) -> tuple[ufl.Form | None, ufl.Form]:
    """The summands that hold the state, and the others."""
    parts: dict[bool, list[Any]] = {True: [], False: []}
    for integral in energy.integrals():
        for summand in ufl_summands(integral.integrand()):
            parts[contains(summand, [state])].append(ufl.Form([integral.reconstruct(summand)]))
    return total(parts[True]), total(parts[False]) or ufl.Form([])
