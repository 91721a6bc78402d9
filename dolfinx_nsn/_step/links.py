"""How the equations of a step depend on each other's fields."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import ufl

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import ROUNDING
from dolfinx_nsn._dynamics.governed import GovernedField
from dolfinx_nsn._dynamics.setting import Setting
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._solvers.linear.systems import Loads
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.coupled import Feedback
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._spaces.assembly import VectorForm
from dolfinx_nsn._step.equations import Solution, StepEquations
from dolfinx_nsn._step.reactions import Reactions
from dolfinx_nsn._step.selection import AllUnknowns
from dolfinx_nsn._stepping.controller import TOLERANCE
from dolfinx_nsn._stepping.state import Values
from dolfinx_nsn._symbolic.slopes import slope_along


class Links:
    """Governed fields, sources and transport within Newton's method. It is an `Extension`.

    All calls are collective, and overwrite the fields' functions.

    Args:
        setting: The flow.
        governed: The governed fields to solve for.
        equations: Those of a step; None at the start, where nothing moves.

    Attributes:
        g: The governed unknowns of the last iterate.
        old: Those before the step.
        reactions: The stiff part of the sources, which the energy's block then holds.
    """

    def __init__(
        self, setting: Setting, governed: Sequence[GovernedField], equations: StepEquations | None
    ) -> None:
        self._setting, self._model, self._unknowns = setting, setting.model, setting.unknowns
        self.governed, self._equations, self._directions = (
            governed,
            equations,
            setting.tangent.directions,
        )
        ends = pairwise([0, *accumulate(field.dofs.size for field in governed)])
        self.blocks = [
            (slice(*e), field.dofs.parts) for e, field in zip(ends, governed, strict=True)
        ]
        self._each = [(field, rows) for field, (rows, _) in zip(governed, self.blocks, strict=True)]
        self._driven = equations.driven if equations else []
        self.reactions: Reactions | None = None
        self.feedback, self.noise = Feedback(), np.zeros(len(governed))
        self.own_noise = np.zeros(len(self._model.unknowns))

    @cached_property
    def _energy_slope(self) -> VectorForm | None:
        """The derivative of the energy's gradient in the governed fields."""
        model, functions = self._model, [field.function for field in self.governed]
        energy, forms = model.energy.terms_with(functions), []
        for u in model.unknowns:
            gradient = slope_along(energy, u, ufl.TestFunction(u.function_space))
            forms.append(self._setting.tangent.slope(gradient[0], functions) if gradient else None)
        return VectorForm(model.fields, forms) if any(forms) else None

    def begin(self, guess: Solution, old: Values, recorder: Recorder) -> None:
        """Take up a step, and move to its guess."""
        _ = self._energy_slope
        self._unknowns.write(self._unknowns.projected(guess.values), guess.potentials)
        self._setting.tangent.refresh()
        self.g, self.old = np.zeros((2, self.blocks[-1][0].stop if self.blocks else 0))
        with recorder.timing("governed fields"):
            for field, rows in self._each:
                if field.has_own_newton:
                    field.solve(TOLERANCE)
                self.g[rows] = field.dofs.with_conditions(field.function.x.array)
                self.old[rows] = field.dofs.of(old[field.name])
            self.show(self.g)
            self._renew(recorder)
            for field, rows in self._each:
                field.inverse.modes.keep_means(self.g[rows], self.old[rows])
            self.show(self.g)
        with recorder.timing("assembly"):
            self._model.refresh()
            if self._equations:
                self.reactions = Reactions.if_stiff(self._setting, self._equations)
        self.select(AllUnknowns(self._model.fields.slots), self._model.feasible.lower)

    def select(self, selection: AllUnknowns, lower: Floats) -> None:
        """From now on, u holds these unknowns, with the others on these bounds."""
        self._selection, self._lower = selection, lower

    def show(self, g: Floats) -> None:
        """Write the governed fields' functions."""
        self.g = g
        for field, rows in self._each:
            field.dofs.write(g[rows], field.function)

    def values(self) -> Values:
        """The governed fields as their functions hold them."""
        return {field.name: self._unknowns.copy_of(field.name) for field in self.governed}

    def finds_more_noise(self, values: Values) -> bool:
        """Measure `noise`, and tell whether it is above what was known."""
        known, largest = self.noise, self._unknowns.largest
        self.noise = np.array([largest(f.name, f.stirring(values)) for f in self.governed])
        return bool((self.noise > 2 * known).any())

    def finds_own_noise(self, values: Values) -> bool:
        """The same for `own_noise`, where it exceeds a field's own rounding."""
        known, largest = self.own_noise.copy(), self._unknowns.largest
        for dynamics in self._driven:
            if (moves := dynamics.stirring(values)) is not None:
                name, index = dynamics.place.name, dynamics.place.index
                noise = largest(name, moves)
                self.own_noise[index] = noise * (noise > ROUNDING * largest(name, values[name]))
        return bool((self.own_noise > 2 * known).any())

    def _renew(self, recorder: Recorder) -> None:
        for field in self.governed:
            recorder.count("governed_setups", field.inverse.refresh())

    def move_to(self, point: Point, g: Floats) -> None:
        """Show an iterate in the functions, and in the energy's data."""
        self._whole = Point(self._selection.scatter(point.u, self._lower), point.dual)
        self._unknowns.write(*self._named(self._whole.u, point.dual.w))
        self.show(g)
        self._model.refresh()

    def _named(self, u: Floats, dual: Floats, *, is_change: bool = False) -> tuple[Values, Values]:
        values = self._unknowns.split(u)
        if not (self._equations and self._unknowns.has_read_potentials):
            return values, {}
        return values, self._equations.potentials(values, dual, is_change=is_change)

    def linearise(self, point: Point, g: Floats, renews: bool, recorder: Recorder) -> None:
        """See `Extension`."""
        with recorder.timing("assembly"):
            self.move_to(point, g)
        with recorder.timing("governed fields"):
            self._residuals = [field.residual() for field in self.governed]
            if any(
                f.dofs.largest(r) == np.inf
                for f, r in zip(self.governed, self._residuals, strict=True)
            ):
                raise ConvergenceError("An iterate has left the domain of a residual.")
            if renews:
                self._setting.tangent.refresh()
                self._renew(recorder)
        if self.reactions:
            self.reactions.linearise_at(self._whole)
        self._recorder = recorder

    def _set_direction(self, du: Floats, dw: Floats, dg: Floats) -> Floats:
        nodes = self._model.nodes
        du = np.ascontiguousarray(self._selection.scatter(du, np.zeros(self._lower.shape)))
        nodes.update(du)
        self._directions.write(*self._named(du, dw, is_change=True))
        for field, rows in self._each:
            field.set_direction(dg[rows])
        return du

    def loads_along(self, du: Floats, dw: Floats, dg: Floats) -> Loads | None:
        """See `Extension`."""
        slope = (
            self._energy_slope if self._energy_slope and self._model.nodes.max(dg.any()) else None
        )
        if not (slope or self._driven):
            return None
        with self._recorder.timing("assembly"):
            du, nodes = self._set_direction(du, dw, dg), self._model.nodes
            load = -slope.assemble() if slope else np.zeros(du.shape)
            target = nodes.zeros(self._equations.dual_width if self._equations else 0)
            for dynamics in self._driven:
                dynamics.add_forcing(dynamics.forcing.slope(), load, target)
            if self.reactions:
                self.reactions.take_from(Loads(load, target), du, dw)
            return Loads(self._selection.gather(load), target)

    def respond(self, du: Floats, dw: Floats, dg: Floats | None, result: Floats) -> None:
        """See `Extension`."""
        if not self.governed:
            return
        with self._recorder.timing("governed fields"):
            is_first, dg = dg is None, np.zeros(len(result)) if dg is None else dg
            self._set_direction(du, dw, dg)
            for (field, rows), residual in zip(self._each, self._residuals, strict=True):
                b = -residual - field.slope() if is_first else field.slope()
                result[rows] = field.inverse.apply(b, checked=is_first)
                if field is not self.governed[-1]:
                    field.set_direction(result[rows] if is_first else dg[rows] - result[rows])
