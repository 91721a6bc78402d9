"""A flow on one mesh: its state, and attempts at a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dolfinx_nsn._dynamics.masses import Overfull
from dolfinx_nsn._errors import ConvergenceError, ModelError, on_every_rank
from dolfinx_nsn._flows.blow_up import blow_up, refuse_overflow
from dolfinx_nsn._flows.definition import Definition
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._models.model import NotConvex, Reading
from dolfinx_nsn._models.start import explain_infeasible
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._solvers.monitor.report import Recorder, Report
from dolfinx_nsn._solvers.monitor.stopping import Unbounded
from dolfinx_nsn._spaces.layout import values_kept
from dolfinx_nsn._step.trust import Trust
from dolfinx_nsn._stepping.controller import Trial
from dolfinx_nsn._stepping.error import Circumstances, Error, error_by_progress, error_of_splitting
from dolfinx_nsn._stepping.scheme import Formula, useful_levels
from dolfinx_nsn._stepping.state import State, Values
from dolfinx_nsn._stepping.statistics import Tally

# The first step where the start shows no time scale. Its error estimate corrects it.
_BLIND_STEP = 1e-6
# A first-order step over this share of a decay time has an error of about 1% of its change.
_FIRST_SHARE = 0.05
# What spans a few cells, as an interface does, decays at least this many times more slowly.
_SMOOTH = 100.0


@dataclass(frozen=True)
class Step:
    """A solved step, which has changed nothing yet.

    Attributes:
        formula: That of its last part, if it was taken in halves.
        energy: The energy after it.
        lag: Estimates the share by which explicit terms slowed it. Collective, and valid only
            until the next attempt.
        error: Its estimated error, if steps are controlled.
    """

    before: State
    after: State
    formula: Formula
    report: Report
    energy: float
    lag: Callable[[], float]
    error: Error | None = None


@dataclass(frozen=True)
class Attempt:
    """A solved step, the equations on its mesh, and the function that makes it the flow's state."""

    step: Step
    system: System
    commit: Callable[[], None]


class Stepper:
    """Keeps a flow's state and the user's functions in step. All calls are collective."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.system = System(definition, definition.model(*definition.readings))
        is_free = definition.lumped_mass is None and definition.timing.dt is None
        if is_free and self.system.has_degenerate_mobility():
            self.definition = replace(definition, lumped_mass=True)
            self._read_again(*self.definition.readings)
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
        return f"fields: {kinds}\n" * (len(fields) > 1) + self.system.describe()

    def set_data(self, time: float) -> None:
        """Let the user set the data that depend on time."""
        if (update := self.definition.timing.update) is not None:
            with on_every_rank(self.comm):
                update(time)

    def refresh(self) -> None:
        """Follow changes in the data and in the mesh's points."""
        definition, model = self.definition, self.system.model
        if model.layout.has_moved():
            self.system = System(
                definition, definition.model(model.reading, definition.readings[-1])
            )
        try:
            self.system.model.refresh()
        except NotConvex:
            self._read_again(definition.readings[-1])

    def _read_again(self, *readings: Reading) -> None:
        self.system = System(self.definition, self.system.model.with_reading(*readings))

    def present(self, t: float) -> State:
        """The state at the time t. If the user has changed a field, that is a new start."""
        if (state := self._state) is not None and self.system.unknowns.show(state.values):
            return state if state.t == t else replace(state, t=t)
        if self.system.has_static_fields:
            self.set_data(t)
        return self._new_start(t)

    def _new_start(self, t: float) -> State:
        self.refresh()
        system = self.system
        values = system.checked_start(system.unknowns.read())
        state = system.blank_state(t, values)
        if self._state is not None:
            # A field that has decayed to its rounding keeps its scale when another is written.
            old, largest = self._state, system.unknowns.largest
            peaks = {
                n: p for n, p in old.peaks.items() if not largest(n, values[n] - old.values[n])
            }
            state = replace(old, t=t, peaks=peaks).started_from(values)
        if system.has_static_fields:
            with values_kept(self.definition.functions.values()):
                state = system.with_static_fields(state, self.shortest_step)
            self._show(state)
        return state

    def adopt(self, state: State) -> None:
        """Make this the flow's state, and show it in the user's functions."""
        self._state = state
        self._show(state)

    def _show(self, state: State) -> None:
        self.system.unknowns.write(state.values, state.potentials)

    @contextmanager
    def showing(self, step: Step) -> Iterator[None]:
        """For a while, let the system's residual forms be those of the last attempt."""
        with values_kept(self.definition.functions.values()):
            self._show(step.after)
            self.system.prepare(step.formula)
            yield

    def first_step_size(self, state: State) -> float:
        """The step to try first. It resolves a smooth start, and a rough one has it rejected.

        Nothing would reject a step that passes over an early change in the data, and the energy
        does not tell how fast a governed field is.
        """
        system, update = self.system, self.definition.timing.update
        is_wary = system.scheme.splits or system.governed or update is not None
        return self.shortest_step(state) * (1 if is_wary else _SMOOTH)

    def shortest_step(self, state: State) -> float:
        """A step that is short even for the roughest function on the mesh."""
        rate = self.system.fastest_rate(state.values)
        return _FIRST_SHARE / rate if 0 < rate < np.inf else _BLIND_STEP

    def attempt(self, trial: Trial, tally: Tally) -> Step:
        """Solve one step after a state, whose values need not be feasible, and count the work."""
        recorder, (state, dt, *_) = Recorder(self.comm), trial
        try:
            controller = self.system.controller
            if controller.tolerance is None and self.system.model.laplacians:
                # Their descent has no cycle, and takes tens of times as long.
                return self._without_gain(state, dt, recorder, number=trial.number)
            if controller.tolerance is None:
                return self._solve(state, dt, recorder, Trust.NONE, number=trial.number)
            if len(useful_levels(state.levels, dt)) == 1 and not self.system.scheme.splits:
                return self._in_halves(trial, recorder)
            trust = Trust.FULL
            step = self._with_error(trial, self._solve(state, dt, recorder, trust))
            if controller.chooses_steps and controller.accepts(step.error) and self._gains(step):
                recorder.fall_back("energy_rise")
                step = self._with_error(
                    trial, self._without_gain(state, dt, recorder, first_order=True)
                )
            return step
        finally:
            tally.add(*recorder.totals())

    def _in_halves(self, trial: Trial, recorder: Recorder) -> Step:
        """Two half steps of first order, for a state without a useful past.

        Their error is the difference of their changes, which is large if the first has done all.
        Where the fields may jump to meet their data, it is their distance from one whole step.
        """
        state, dt = trial.start.started_from(trial.start.values), trial.dt
        middle = self._without_gain(state, dt / 2, recorder).after
        half = middle.started_from(middle.values) if trial.may_jump else middle
        step = self._without_gain(half, dt / 2, recorder, first_order=True)
        other = step.formula.guess
        if trial.may_jump:
            guided = replace(state, potentials=middle.potentials, multipliers=middle.multipliers)
            other = self._solve(guided, dt, recorder).after.values
        step = replace(step, before=state, report=recorder.report(True))
        return self._with_error(trial, step, (1.0, other))

    def _with_error(
        self, trial: Trial, step: Step, estimate: tuple[float, Values] | None = None
    ) -> Step:
        system, formula, before, after = self.system, step.formula, step.before, step.after
        if system.scheme.splits:
            error = error_of_splitting(system.norms, before, after, formula, step.lag())
        else:
            estimate = estimate or (formula.error_factor, formula.guess)
            tolerance = system.controller.tolerance or 1.0
            clock, has_update = trial.clock, self.definition.timing.update is not None
            may_kink = formula.order > 1 and (has_update or clock.remaining >= clock.span)
            known = Circumstances(
                age=clock.age + trial.dt,
                left=clock.remaining - trial.dt,
                order=formula.order,
                may_kink=may_kink,
                has_tips=bool(system.governed),
                shared=dict(zip(system.dynamics, system.problem.norm.shared, strict=False)),
                growth_rate=partial(system.growth_rate, after.values),
                stirring=partial(system.stirring, after.values),
            )
            error = error_by_progress(system.norms, (before, after), estimate, tolerance, known)
        return replace(step, after=replace(after, peaks=error.peaks), error=error)

    def _without_gain(
        self,
        state: State,
        dt: float,
        recorder: Recorder,
        first_order: bool = False,
        number: int = 0,
    ) -> Step:
        """A step of first order. If Newton's method ends above the start's energy, a descent."""
        step = self._solve(state, dt, recorder, first_order=first_order, number=number)
        if not self._gains(step):
            return step
        recorder.fall_back("energy_rise")
        return self._solve(state, dt, recorder, Trust.NONE, first_order=True)

    def _gains(self, step: Step) -> bool:
        """Whether a closed system's energy rose, which only a descent of first order rules out."""
        system, old = self.system, step.before.values
        if not system.is_closed or self.definition.timing.update is not None:
            return False
        before = system.energy(old)
        if not step.energy > before + 1e-14 * abs(before):
            return False
        # If the user has moved a bound or a Dirichlet value, the rise is real.
        u = system.unknowns.stack(old)
        return not system.model.nodes.max(not np.allclose(system.model.projected(u), u, 1e-12, 0))

    def _show_past_data(self, state: State) -> None:
        """A Dt of an expression with data needs those at the past levels too."""
        time, past = state.t, self.system.past
        for number, level in enumerate(state.levels[::-1] if past.has_past_data else ()):
            self.set_data(time)
            past.keep_data(number)
            time -= level.dt

    def _solve(
        self,
        state: State,
        dt: float,
        recorder: Recorder,
        trust: Trust = Trust.NEAREST,
        *,
        first_order: bool = False,
        number: int = 0,
    ) -> Step:
        """One step of the scheme, or of first order. Its number chooses its noise."""
        self._show_past_data(state)
        self.set_data(state.t + dt)
        with recorder.timing("assembly"):
            self.refresh()
        system = self.system
        formula = system.scheme.formula(state, dt, first_order)
        kept = (
            values_kept(self.definition.functions.values()) if system.is_coupled else nullcontext()
        )
        try:
            with kept, np.errstate(all="ignore"):
                with recorder.timing("assembly"):
                    system.draw_noise(formula, number)
                found = system.solve(state, formula, trust, recorder)
                energy = system.energy(found.values)
        except (Infeasible, Overfull) as failure:
            # Second order builds on an extrapolation, which may break the bounds.
            if formula.order > 1:
                recorder.fall_back("second_order")
                return self._solve(state, dt, recorder, Trust.NONE, first_order=True)
            if isinstance(failure, Overfull):
                raise
            raise explain_infeasible(system.model, failure) from None
        except Unbounded:
            raise blow_up(system, state) from None
        refuse_overflow(system, state, found.values, energy)
        keeps = system.scheme.predicts or bool(system.past.lags.potentials)
        after = state.followed_by(dt, *found, keeps_potentials=keeps)
        lag = cache(partial(system.equations.lag, formula, found))
        return Step(state, after, formula, recorder.report(True), energy, lag)
