"""A flow on one mesh: its state, and attempts at a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dolfinx_nsn._errors import ConvergenceError, ModelError, on_every_rank
from dolfinx_nsn._flows import accuracy
from dolfinx_nsn._flows.blow_up import blow_up, refuse_overflow
from dolfinx_nsn._flows.definition import Definition
from dolfinx_nsn._flows.masses import Overfull
from dolfinx_nsn._flows.schemes import ORDERS, Formula, backward_difference, useful_levels
from dolfinx_nsn._flows.state import KEPT_LEVELS, State, TimeLevel
from dolfinx_nsn._flows.step_problem import Solution
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._models.model import NotConvex
from dolfinx_nsn._solvers.report import Recorder, Report
from dolfinx_nsn._solvers.schur_newton import Infeasible
from dolfinx_nsn._solvers.tnnmg import Unbounded

# The first step where the start shows no time scale. Its error estimate corrects it.
_BLIND_STEP = 1e-6
# A first-order step over this share of a decay time has an error of about 1% of its change.
_FIRST_SHARE = 0.05


@dataclass(frozen=True)
class Step:
    """A solved step, which has changed nothing yet.

    Attributes:
        formula: That of its last part, if it was taken in halves.
        energy: The energy after it.
        error: Estimates its error, on the scale of `step_tolerance`. Collective.
        lag: Estimates the share by which explicit terms slowed it. Collective, and valid only
            until the next attempt.
    """

    before: State
    after: State
    formula: Formula
    report: Report
    energy: float
    error: Callable[[], float]
    lag: Callable[[], float]


class Stepper:
    """Keeps a flow's state and the user's functions in step. All calls are collective."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self.system = definition, System(definition)
        is_free = definition.lumped_mass is None and definition.timing.dt is None
        if is_free and self.system.has_degenerate_mobility():
            self.definition = replace(definition, lumped_mass=True)
            self.system = System(self.definition)
        self.comm = self.system.model.layout.comm
        self._state: State | None = None
        # Blank functions may still be waiting for their values, or for `load`.
        with suppress(*((ModelError, ConvergenceError) if self.is_blank else ())):
            if self.system.has_static_fields or not self.is_blank:
                self.system.at_rest(self._new_start(0.0).values)

    @property
    def is_blank(self) -> bool:
        """Whether all fields that have dynamics are zero."""
        functions = self.system.unknowns.functions
        is_set = any(functions[name].x.array.any() for name in self.system.moving_fields)
        return not self.system.model.nodes.max(is_set)

    def describe(self) -> str:
        """How the fields and the energy were read."""
        fields = self.definition.fields
        kinds = ", ".join(f"{type(field).__name__}({name})" for name, field in fields.items())
        return f"fields: {kinds}\n" * (len(fields) > 1) + self.system.model.describe()

    def set_data(self, time: float) -> None:
        """Let the user set the data that depend on time."""
        if (update := self.definition.timing.update) is not None:
            with on_every_rank(self.comm):
                update(time)

    def refresh(self) -> None:
        """Follow changes in the data and in the mesh's points."""
        if self.system.model.layout.has_moved():
            self.system = System(self.definition, may_split=self.system.splitting.is_global)
        try:
            self.system.model.refresh()
        except NotConvex:
            self.system = System(self.definition, may_split=False)

    def present(self, t: float) -> State:
        """The state at the time t. If the user has changed a field, that is a new start."""
        if (state := self._state) is not None:
            values = self.system.unknowns.read()
            same = all(np.array_equal(values[name], state.values[name]) for name in values)
            if not self.system.model.nodes.max(not same):
                return replace(state, t=t)
        if self.system.has_static_fields:
            self.set_data(t)
        return self._new_start(t)

    def _new_start(self, t: float) -> State:
        self.refresh()
        system = self.system
        values = system.checked_start(system.unknowns.read())
        state = system.blank_state(t, values)
        if self._state is not None:
            state = replace(self._state, t=t, peaks={}).started_from(values)
        if system.has_static_fields:
            with self._functions_kept():
                state = state.started_from(system.with_static_fields(state))
            system.unknowns.write(state.values)
        return state

    def adopt(self, state: State) -> None:
        """Make this the flow's state, and show it in the user's functions."""
        self._state = state
        self._show(state)

    def _show(self, state: State) -> None:
        self.system.unknowns.write(state.values)
        self.system.unknowns.write(state.potentials, self.definition.potentials)

    @contextmanager
    def _functions_kept(self) -> Iterator[None]:
        kept = [(f, f.x.array.copy()) for f in self.definition.functions.values()]
        try:
            yield
        finally:
            for function, values in kept:
                function.x.array[:] = values

    @contextmanager
    def showing(self, step: Step) -> Iterator[None]:
        """For a while, let the system's residual forms be those of the last attempt."""
        with self._functions_kept():
            self._show(step.after)
            self.system.prepare(step.formula)
            yield

    def first_step_size(self, state: State) -> float:
        """A step that is short even for the roughest function on the mesh."""
        rate = self.system.fastest_rate(state.values)
        return _FIRST_SHARE / rate if 0 < rate < np.inf else _BLIND_STEP

    def attempt(self, state: State, dt: float) -> Step:
        """Solve one step after a state, whose values need not be feasible."""
        recorder, timing = Recorder(self.comm), self.definition.timing
        is_start = len(useful_levels(state.levels, dt)) == 1
        if timing.tolerance is not None and is_start and not self.system.splitting.is_global:
            return self._in_halves(state, dt, timing.tolerance, recorder)
        step = self._solve(state, dt, recorder)
        if timing.dt is None and self._gains_energy(step):
            recorder.fallbacks += 1
            step = self._solve(state, dt, recorder, descend=True)
        return step

    def _in_halves(self, state: State, dt: float, tolerance: float, recorder: Recorder) -> Step:
        """Two half steps, whose error is their distance from one whole step.

        That needs no past, and is not misled where the start jumps to meet its data.
        """
        state = state.started_from(state.values)
        whole = self._solve(state, dt, recorder, descend=True).after
        guided = replace(state, potentials=whole.potentials, multipliers=whole.multipliers)
        middle = self._solve(guided, dt / 2, recorder, descend=True).after
        step = self._solve(middle.started_from(middle.values), dt / 2, recorder, descend=True)
        estimate = 1.0, whole.values
        error = partial(accuracy.error_by_progress, self.system, state, step.after, estimate)
        return replace(step, before=state, error=cache(partial(error, tolerance)))

    def _gains_energy(self, step: Step) -> bool:
        """Whether a closed system's energy rose, which only a step of first order rules out."""
        system, old = self.system, step.before.values
        if not system.is_closed or self.definition.timing.update is not None:
            return False
        before = system.energy(old)
        if not step.energy > before + 1e-14 * abs(before):
            return False
        # If the user has moved a bound or a Dirichlet value, the rise is real.
        u = system.unknowns.stack(old)
        return not system.model.nodes.max(not np.allclose(system.model.projected(u), u, 1e-12, 0))

    def _solve(self, state: State, dt: float, recorder: Recorder, descend: bool = False) -> Step:
        """One step of the scheme; or with `descend`, one of first order from the old values."""
        self.set_data(state.t + dt)
        with recorder.timing("assembly"):
            self.refresh()
        system, tolerance = self.system, self.definition.timing.tolerance
        formula = backward_difference(1 if descend else ORDERS[system.scheme], state.levels, dt)
        try:
            found, energy = self._solution(
                state, formula, bool(tolerance and not descend), recorder
            )
        except (Infeasible, Overfull) as failure:
            # Second order builds on an extrapolation, which may break the bounds.
            if formula.order > 1:
                recorder.fallbacks += 1
                return self._solve(state, dt, recorder, descend=True)
            if isinstance(failure, Overfull):
                raise
            raise system.model.explain(failure) from None
        except Unbounded:
            raise blow_up(system, state) from None
        levels = (*state.levels, TimeLevel(found.values, dt))[-KEPT_LEVELS:]
        peaks = accuracy.new_peaks(system, state, found.values) if tolerance else {}
        after = State(state.t + dt, levels, found.potentials, found.multipliers, peaks)
        lag = cache(partial(system.problem.lag, formula, found))

        def error() -> float:
            assert tolerance is not None
            if system.splitting.is_global:
                return accuracy.error_of_splitting(system, state, after, formula, lag())
            estimate = formula.error_factor, formula.guess
            return accuracy.error_by_progress(system, state, after, estimate, tolerance)

        return Step(state, after, formula, recorder.report(True), energy, cache(error), lag)

    def _solution(
        self, state: State, formula: Formula, trusted: bool, recorder: Recorder
    ) -> tuple[Solution, float]:
        system = self.system
        with (
            self._functions_kept() if system.is_coupled else nullcontext(),
            np.errstate(all="ignore"),
        ):
            found = system.solve(state, formula, trusted, recorder)
            energy = system.energy(found.values)
        refuse_overflow(system, state, found.values, energy)
        return found, energy
