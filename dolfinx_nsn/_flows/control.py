"""Step control: the size of a step, and what follows when it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows.blow_up import BlowUp, blow_up, is_growing
from dolfinx_nsn._flows.masses import Overfull
from dolfinx_nsn._flows.state import State
from dolfinx_nsn._flows.stepper import Step
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._solvers.report import logger

# Aiming at this share of the largest step that would pass spares most retries.
_SAFETY = 0.85
# Variable steps of second order are stable while each is below 1 + sqrt(2) times the last.
_MAX_GROWTH = 2.0
# While the error is this far within the tolerance, as at the start, a few may grow by more.
_TRIVIAL, _START_GROWTH = 3e-3, 4.0
_MAX_RETRIES = 25
# After so many retries the past is taken to be useless, as it is behind a jump in the data.
_RETRIES_WITH_PAST = 3
# Bounds that are full after a step of this share of the run so far are full for good.
_FULL = 1e-3


@dataclass(frozen=True)
class Attempt:
    """A solved step, the equations on its mesh, and the function that makes it the flow's state."""

    step: Step
    system: System
    commit: Callable[[], None]


class Span(NamedTuple):
    """The planned size of a step, the time that is left, and the time that the run has covered."""

    planned: float
    remaining: float
    elapsed: float


def controlled_step(
    attempt: Callable[[State, float], Attempt],
    system: System,
    state: State,
    span: Span,
    tolerance: float,
) -> tuple[Attempt, float, float]:
    """A step whose error is within the tolerance, its size, and the size for the one after it.

    The next size is 0.85 dt (tolerance / error)^(1 / (order + 1)). Collective.
    """
    planned, remaining = span.planned, span.remaining
    # Two equal steps are better than a full one and a sliver.
    dt = remaining if remaining <= planned * (1 + 1e-9) else min(planned, remaining / 2)
    start, failure = state, None
    for retry in range(_MAX_RETRIES):
        if state.t + dt / 4 == state.t:
            break
        if retry == _RETRIES_WITH_PAST and not system.splitting.is_global:
            start = state.started_from(state.values)
        try:
            found = attempt(start, dt)
        except (ConvergenceError, BlowUp, Overfull) as error:
            if isinstance(error, Overfull) and dt < _FULL * max(span.elapsed, planned):
                raise
            failure, factor = error, 0.25
        else:
            formula, excess = found.step.formula, max(found.step.error() / tolerance, 1e-10)
            factor = _SAFETY * excess ** (-1 / (formula.order + 1))
            if excess <= 1:
                is_trivial = excess < _TRIVIAL and not system.splitting.is_global
                growth = _START_GROWTH if is_trivial else _MAX_GROWTH
                longest = dt if retry else max(growth * formula.dt, planned)
                return found, dt, min(factor * dt, longest)
            factor = max(factor if retry == 0 else min(factor, 1 / excess), 0.01)
        if system.model.layout.comm.rank == 0:
            logger.info("t = %g: the step %g is retried with a smaller one", state.t, dt)
        dt *= factor
    if isinstance(failure, BlowUp) or is_growing(system, state):
        raise blow_up(system, state) from None
    remedy = "Raise it, or take one step without control across a jump in the data."
    raise ConvergenceError(
        f"No step down to {dt:.1e} met step_tolerance = {tolerance:g} at t = {state.t:g}. "
        f"{failure or remedy}"
    ) from failure
