"""The loop that takes a step: it tries, judges, and tries again."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from dolfinx_nsn._dynamics.masses import Overfull
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows.blow_up import BlowUp, blow_up, is_growing
from dolfinx_nsn._flows.stepper import Attempt, Stepper
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._solvers.monitor.report import logger
from dolfinx_nsn._stepping.controller import Trial
from dolfinx_nsn._stepping.state import State
from dolfinx_nsn._stepping.statistics import Tally

# If a source overfills the bounds within this share of the run so far, no shorter step is tried.
_FULL = 1e-3
# A step below the first share of the time since the start ends in a singularity if a field grows,
# and one below the second in any case.
_SINGULAR, _HOPELESS = 1e-16, 1e-30
_CAUSES: dict[type, str] = {BlowUp: "blow_up", Overfull: "overfull", type(None): "error"}


class Taken(NamedTuple):
    """An accepted step, its size, the next size, and how many attempts were not solved."""

    attempt: Attempt
    dt: float
    next_dt: float
    failures: int


def take_step(
    attempt: Callable[[Trial], Attempt],
    stepper: Stepper,
    trial: Trial,
    planned: float,
    tally: Tally,
) -> Taken:
    """Try steps, from this one on, until the controller accepts one. Collective."""
    state, failures = trial.start, 0
    shortest = cache(partial(stepper.shortest_step, state))
    while not _is_singular(stepper.system, state, trial):
        error = failure = None
        try:
            found = attempt(trial)
        except (ConvergenceError, BlowUp, Overfull) as caught:
            is_full = isinstance(caught, Overfull) and trial.dt < _FULL * max(
                trial.clock.age, planned
            )
            if is_full or stepper.system.controller.tolerance is None:
                raise
            failure, failures = caught, failures + 1
        else:
            step, controller = found.step, stepper.system.controller
            if controller.accepts(error := step.error):
                next_dt = controller.next_size(trial, step.formula, error, planned)
                return Taken(found, trial.dt, next_dt, failures)
        tally.counts.update(["rejections", f"rejected_{_CAUSES.get(type(failure), 'solver')}"])
        if stepper.comm.rank == 0:
            logger.info("t = %g: the step %g is retried with a smaller one", state.t, trial.dt)
        if (shorter := stepper.system.controller.retry(trial, error, shortest)) is None:
            raise _defeat(stepper.system, state, trial.dt, failure) from failure
        trial = shorter
    raise _defeat(stepper.system, state, trial.dt, None)


def _is_singular(system: System, state: State, trial: Trial) -> bool:
    """Whether step control has come to a step so short that the run will never get on."""
    dt, clock = trial.dt, trial.clock
    if system.controller.tolerance is None or dt >= min(_SINGULAR * clock.age, clock.remaining / 2):
        return False
    return dt < _HOPELESS * clock.age or is_growing(system, state)


def _defeat(system: System, state: State, dt: float, failure: Exception | None) -> Exception:
    """The error for a state from which no step was short enough."""
    if isinstance(failure, BlowUp) or is_growing(system, state):
        return blow_up(system, state)
    remedy = "Raise it, or take one step without control across a jump in the data."
    return ConvergenceError(
        f"No step down to {dt:.1e} met step_tolerance = {system.controller.tolerance:g} at "
        f"t = {state.t:g}. {failure or remedy}"
    )
