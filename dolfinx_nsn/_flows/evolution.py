"""Stepping through time: step sizes, their control, and whole runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

from mpi4py import MPI

from dolfinx_nsn._errors import ConvergenceError, ModelError, on_every_rank
from dolfinx_nsn._interrupt import check_interrupt, deferred_interrupts
from dolfinx_nsn._solvers.report import Report, logger

_SAFETY = 0.85
_MAX_GROWTH = 2.0
_MAX_RETRIES = 25


@dataclass(frozen=True)
class Attempt:
    """A solved step that has changed nothing yet.

    Attributes:
        order: The order of its formula.
        error: Estimates its relative error. Collective.
        commit: Makes it the flow's state. Collective.
    """

    report: Report
    order: int
    error: Callable[[], float]
    commit: Callable[[], None]


class Evolution(ABC):
    """What flows on fixed and on adaptive meshes share."""

    t: float
    """The current time. It starts at 0 and may be set."""
    report: Report | None
    """The counts and timings of the last step; None before the first."""

    def __init__(
        self, comm: MPI.Comm, dt: Any, step_tolerance: float | None,
        update: Callable[[float], Any] | None,
    ) -> None:  # fmt: skip
        if step_tolerance is not None and not (
            isinstance(step_tolerance, Real) and 0 < step_tolerance < 1
        ):
            raise ModelError(f"step_tolerance is {step_tolerance!r}; use a number such as 1e-3.")
        if update is not None and not callable(update):
            raise ModelError(f"update must be a function of the time, not {update!r}.")
        self._comm, self._step_tolerance, self._update = comm, step_tolerance, update
        self.t, self.report, self.dt = 0.0, None, dt

    @property
    def dt(self) -> float:
        """The size of the next step. Step control changes it, and so may the user."""
        return self._dt

    @dt.setter
    def dt(self, value: Any) -> None:
        value = getattr(value, "value", value)
        try:
            size = float(value)
        except (TypeError, ValueError):
            size = float("nan")
        if not (isfinite(size) and size > 0):
            raise ModelError(f"dt is {value!r}, but a time step must be a positive, finite number.")
        self._dt = size

    @abstractmethod
    def energy(self) -> float:
        """The discrete energy of `u`, over all ranks."""

    @abstractmethod
    def _attempt(self, dt: float) -> Attempt:
        """Solve one step from the current state, with the data set for the end of the step."""

    @abstractmethod
    def _largest_step(self) -> float:
        """The largest step that the scheme allows."""

    def step(self) -> Report:
        """Advance by `dt`, or by less if step control finds that too inaccurate.

        Raises:
            ModelError: The data or the state are invalid.
            ConvergenceError: The solve failed. As after any error, the state is unchanged.
        """
        with deferred_interrupts(self._comm):
            return self._advance(float("inf"))

    def run(self, until: float) -> None:
        """Step until the time is exactly `until`. The last step is shortened to fit."""
        if not (isinstance(until, Real) and isfinite(until)) or until < self.t - 1e-9 * self.dt:
            raise ModelError(f"until is {until!r}; use a finite time no earlier than t = {self.t}.")
        with deferred_interrupts(self._comm):
            while until - self.t > 1e-9 * self.dt:
                self._advance(until)
                check_interrupt(self._comm)
            self.t = float(until)

    def _advance(self, until: float) -> Report:
        """Take one step that does not pass `until`."""
        try:
            attempt, dt, next_dt = self._accepted_attempt(until - self.t)
        except BaseException:
            if self._update is not None:
                self._update(self.t)
            raise
        attempt.commit()
        self.t = until if until - self.t - dt <= 1e-9 * dt else self.t + dt
        self.report, self._dt = attempt.report, next_dt
        return attempt.report

    def _accepted_attempt(self, remaining: float) -> tuple[Attempt, float, float]:
        """A step that is good enough, its size, and the size for the one after it."""
        tolerance, planned = self._step_tolerance, self.dt
        if tolerance is None:
            dt = planned if remaining > planned * (1 - 1e-9) else remaining
            return self._attempt_with_data(dt), dt, planned

        planned = min(planned, _SAFETY * self._largest_step())
        # Two equal steps are better than a full one and a sliver.
        dt = remaining if remaining <= planned * (1 + 1e-9) else min(planned, remaining / 2)
        failure = None
        for retry in range(_MAX_RETRIES):
            try:
                attempt = self._attempt_with_data(dt)
            except ConvergenceError as error:
                failure, factor = error, 0.25
            else:
                excess = max(attempt.error() / tolerance, 1e-10)
                factor = _SAFETY * excess ** (-1 / (attempt.order + 1))
                if excess <= 1:
                    longest = dt if retry else max(_MAX_GROWTH * dt, planned)
                    return attempt, dt, min(factor * dt, longest)
                factor = max(factor if retry == 0 else min(factor, 1 / excess), 0.01)
            if self._comm.rank == 0:
                logger.info("t = %g: the step %g is retried with a smaller one", self.t, dt)
            dt *= factor
            if self.t + dt == self.t:
                break
        raise ConvergenceError(
            f"No step down to {dt:.1e} met step_tolerance = {tolerance:g} at t = {self.t:g}. Raise "
            "it, or take one step without control across a jump in the data."
        ) from failure

    def _attempt_with_data(self, dt: float) -> Attempt:
        if self._update is not None:
            with on_every_rank(self._comm):
                self._update(self.t + dt)
        return self._attempt(dt)
