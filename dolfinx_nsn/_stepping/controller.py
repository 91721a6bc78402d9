"""The sizes of steps: as the user gave them, or as their errors allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from dolfinx_nsn._solvers.nonconvex.newton import Accuracy
from dolfinx_nsn._stepping.clock import Clock
from dolfinx_nsn._stepping.error import STEPS, Error
from dolfinx_nsn._stepping.scheme import LARGEST_RATIO, Formula
from dolfinx_nsn._stepping.state import State

# The tolerance of a solve whose step has a given size: far below any error in time.
TOLERANCE = 1e-8
# Any other solve may leave this share of the step's estimated error, or of the allowed one.
_OF_ERROR, _OF_ALLOWED = 0.7, 0.03
# Steps aim at this share of the allowed error, so that a drop can vanish without a retry.
_AIM = 0.35
# The error of a splitting varies less, and its steps are this share of the largest that would pass.
_SAFETY = 0.85
# Steps grow by no more after a retry; nor do those of a splitting, which are stable to 1 + sqrt(2).
_MAX_GROWTH = 2.0
_MAX_RETRIES = 25
# After so many retries the past is taken to be useless, as it is behind a jump in the data.
_RETRIES_WITH_PAST = 3
# Data that depend on time are looked at so often in a run, however little happens.
_LEAST_STEPS = 20
# What happens within this share of a run, and faster than the mesh can relax, counts as a jump.
_INSTANT = 1e-6
# A step with this multiple of the allowed error has missed what happened, and tells no time scale.
_BLIND = 10.0


class Trial(NamedTuple):
    """A step that is to be tried.

    Attributes:
        start: The state, without its past if that has misled.
        clock: The time at its start.
        retries: How many have failed before it.
        may_jump: Whether it is so short that the fields may jump within it.
        number: How many steps the history holds before it.
    """

    start: State
    dt: float
    clock: Clock
    retries: int = 0
    may_jump: bool = False
    number: int = 0


@dataclass(frozen=True)
class Controller:
    """Takes steps of the size that the user gave. It is also the interface of `ErrorControl`.

    Attributes:
        stated: `Options.tolerance`.
        tolerance: `step_tolerance`, if there is one.
        chooses_steps: Whether the user gave no dt, and so relies on the flow for accuracy.
    """

    stated: float | None
    tolerance: float | None = None
    chooses_steps: bool = False

    def accuracy(self, formula: Formula) -> Accuracy:
        """How far a step is to be solved."""
        return Accuracy(self.stated or TOLERANCE)

    def first_trial(self, state: State, planned: float, clock: Clock) -> Trial:
        """The step to try first."""
        return Trial(
            state, planned if clock.remaining > planned * (1 - 1e-9) else clock.remaining, clock
        )

    def accepts(self, error: Error | None) -> bool:
        """Whether a step with this error will do."""
        return True

    def next_size(
        self, trial: Trial, formula: Formula, error: Error | None, planned: float
    ) -> float:
        """The size for the step after one that was accepted."""
        return planned

    def retry(
        self, trial: Trial, error: Error | None, shortest: Callable[[], float]
    ) -> Trial | None:
        """What to try after a step with this error, or one that was not solved; None to give up.

        `shortest` gives a step that resolves the roughest function on the mesh.
        """
        return None


@dataclass(frozen=True, kw_only=True)
class ErrorControl(Controller):
    """Keeps each step's estimated error within the tolerance.

    Attributes:
        splits: Whether concave terms may lag, so that the error is that of a splitting.
        has_update: Whether data depend on time.
    """

    tolerance: float
    splits: bool
    has_update: bool

    def accuracy(self, formula: Formula) -> Accuracy:
        if self.splits or not self.chooses_steps:
            return super().accuracy(formula)
        # Without enough past, the distance from the guess says nothing about the error.
        share = _OF_ERROR * formula.error_factor if formula.is_predicted else 0.0
        return Accuracy(self.stated or inf, share, _OF_ALLOWED * STEPS * self.tolerance)

    def first_trial(self, state: State, planned: float, clock: Clock) -> Trial:
        if self.chooses_steps and self.has_update:
            planned = min(planned, clock.span / _LEAST_STEPS)
        # Two equal steps are better than a full one and a sliver.
        left = clock.remaining
        return Trial(state, left if left <= planned * (1 + 1e-9) else min(planned, left / 2), clock)

    def accepts(self, error: Error | None) -> bool:
        return error is not None and error.size <= self.tolerance

    def next_size(
        self, trial: Trial, formula: Formula, error: Error | None, planned: float
    ) -> float:
        assert error is not None
        growth = _MAX_GROWTH if self.splits else LARGEST_RATIO
        longest = max(growth * formula.dt, planned)
        if trial.retries and not trial.may_jump:
            longest = trial.dt * (1 if self.splits else _MAX_GROWTH)
        return min(self._factor(error, formula.order) * trial.dt, longest)

    def retry(
        self, trial: Trial, error: Error | None, shortest: Callable[[], float]
    ) -> Trial | None:
        start, clock, retries = trial.start, trial.clock, trial.retries + 1
        if retries == _MAX_RETRIES:
            return None
        dt = trial.dt / (4 if trial.retries else 2)
        if error is not None:
            factor = self._factor(error, 2)
            if trial.retries:
                factor = min(factor, self.tolerance / error.size)
            dt = max(factor, 0.01) * trial.dt
            # A field that leaves zero has no scale of its own, so it borrows that of this attempt.
            start = replace(start, peaks={**start.peaks, **error.waking})
        if self.splits:
            return Trial(start, dt, clock, retries)
        is_blind = error is None or error.size > _BLIND * self.tolerance
        if is_blind and len(start.levels) == 1:
            dt = min(dt, shortest())
        may_jump = trial.may_jump
        if not may_jump and dt <= _INSTANT * clock.span:
            instant = min(_INSTANT * clock.span, shortest())
            if may_jump := dt <= instant and is_blind:
                dt = min(instant, trial.dt)
        if may_jump or retries >= _RETRIES_WITH_PAST:
            start = start.started_from(start.values)
        return Trial(start, dt, clock, retries, may_jump)

    def _factor(self, error: Error, order: int) -> float:
        excess = max(error.size / self.tolerance, 1e-10)
        if self.splits:
            return _SAFETY * excess ** (-1 / (order + 1))
        # The error grows like dt^2 against the change, and like dt^3 against the deviation.
        return (_AIM / excess) ** 0.4
