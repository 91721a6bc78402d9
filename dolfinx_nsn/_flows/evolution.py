"""Stepping through time: step sizes, their control, and whole runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

from dolfinx_nsn._errors import ConvergenceError, ModelError, on_every_rank
from dolfinx_nsn._flows.restart import read_checkpoint, write_checkpoint
from dolfinx_nsn._flows.watching import Watchers
from dolfinx_nsn._interrupt import check_interrupt, deferred_interrupts
from dolfinx_nsn._output.archive import Arrays
from dolfinx_nsn._output.files import FilePath, as_path
from dolfinx_nsn._output.history import History
from dolfinx_nsn._output.progress import is_watched, progress_bar
from dolfinx_nsn._solvers.report import Report, logger

if TYPE_CHECKING:
    from dolfinx_nsn._flows.flow import Flow

_SAFETY = 0.85
_MAX_GROWTH = 2.0
_MAX_RETRIES = 25
_STATUS = "t={time:.4g} dt={dt:.2g} iterations={iterations} energy={energy:.6g}"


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
    history: History
    """The time, energy, mass and iteration counts of the start and of every step."""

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
        self.history = History(comm)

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

    def _on_this_mesh(self) -> "Flow":
        """The flow that holds the state: this one, or an adaptive flow's `_flow`."""
        return cast("Flow", getattr(self, "_flow", self))

    def _mesh_record(self) -> Arrays:
        """On rank 0, what a checkpoint needs in order to build the mesh again. Collective."""
        return {}

    def _flow_from(self, record: Arrays) -> tuple["Flow", Callable[[], None]]:
        """A flow on the recorded mesh, and a function that makes it this one's. Collective."""
        return self._on_this_mesh(), lambda: None

    def step(self) -> Report:
        """Advance by `dt`, or by less if step control finds that too inaccurate.

        Raises:
            ModelError: The data or the state are invalid.
            ConvergenceError: The solve failed. As after any error, the state is unchanged.
        """
        with deferred_interrupts(self._comm):
            return self._advance(float("inf"))

    def run(
        self,
        until: float,
        *,
        callbacks: Iterable[Callable[[Any], Any]] = (),
        output: FilePath | None = None,
        output_every: float | None = None,
        checkpoint: FilePath | None = None,
        checkpoint_every: float | None = None,
        progress: bool | None = None,
    ) -> None:
        """Step until the time is exactly `until`. The last step is shortened to fit.

        Args:
            until: The time to reach.
            callbacks: Functions that get the flow after each step, on all ranks. One that raises
                `StopIteration` ends the run there.
            output: An `.xdmf` file for a time series of `u` and `w`. An existing one is continued.
            output_every: The time between frames; by default every step is one. It does not
                change the steps. The first and the last state are always written.
            checkpoint: A file to `save` to at intervals and at the end.
            checkpoint_every: The time between checkpoints; by default ten minutes on the clock.
            progress: Whether rank 0 shows a progress bar; by default on a terminal or in a
                notebook.
        """
        if not (isinstance(until, Real) and isfinite(until)) or until < self.t - 1e-9 * self.dt:
            raise ModelError(f"until is {until!r}; use a finite time no earlier than t = {self.t}.")
        start, until = self.t, float(until)
        shown = self._comm.rank == 0 and (is_watched() if progress is None else progress)
        with deferred_interrupts(self._comm):
            watchers = Watchers(self, callbacks, output, output_every, checkpoint, checkpoint_every)
            with progress_bar(shown) as show:
                while until - self.t > 1e-9 * self.dt:
                    self._advance(until)
                    show((self.t - start) / (until - start), self._status)
                    if watchers.after_step():
                        break
                    check_interrupt(self._comm)
                else:
                    self.t = until
            watchers.finish()

    def save(self, path: FilePath) -> None:
        """Write all that is needed to go on to one HDF5 file. Call it on all ranks.

        Raises:
            OSError: The file could not be written. An earlier one at `path` is then still whole.
        """
        with deferred_interrupts(self._comm):
            write_checkpoint(self, as_path(path))

    def load(self, path: FilePath) -> None:
        """Take `u`, `w`, `t`, `dt`, the past steps and the history from a file that `save` wrote.

        The number of ranks may differ from that of the saved run. Call it on all of them.

        Raises:
            ModelError: The file is damaged, foreign or too new, or is from another mesh or kind
                of flow. As after any error, the state is unchanged.
            OSError: The file could not be opened.
        """
        with deferred_interrupts(self._comm):
            restart = read_checkpoint(self, as_path(path))
            with self._data_restored_on_error():
                self._set_data(restart.t)
            restart.commit()
            self.t, self.dt, self.report = restart.t, restart.dt, None
            self.history._replace(restart.history)

    def _advance(self, until: float) -> Report:
        """Take one step that does not pass `until`."""
        start = None if len(self.history) else self._row(0.0, None)
        with self._data_restored_on_error():
            attempt, dt, next_dt = self._accepted_attempt(until - self.t)
        attempt.commit()
        self.t = until if until - self.t - dt <= 1e-9 * dt else self.t + dt
        self.report, self._dt = attempt.report, next_dt
        row = self._row(dt, attempt.report)
        if start:
            self.history._append(start)
        self.history._append(row)
        self._status = _STATUS.format_map(row)
        if self._comm.rank == 0:
            logger.info(self._status)
        return attempt.report

    def _row(self, dt: float, report: Report | None) -> dict[str, Any]:
        """The history's row for a step that was just committed, or else for the start."""
        flow = self._on_this_mesh()
        model, nodes = flow._model, flow._nodes
        if report is None:
            model.refresh()
        u = (flow._past if report else flow._states())[-1].u
        mass = nodes.sum(model.layout.volumes[: nodes.owned] @ u[: nodes.owned])
        counts = ("iterations", "tnnmg_iterations", "linear_iterations")
        return {name: getattr(report, name, 0) for name in counts} | {
            "time": self.t,
            "energy": model.energy.value(u),
            "mass": mass.reshape(flow.u.ufl_shape),
            "dt": dt,
            "nodes": nodes.sum(model.layout.owned_vertices),
        }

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
        self._set_data(self.t + dt)
        return self._attempt(dt)

    def _set_data(self, time: float) -> None:
        if self._update is not None:
            with on_every_rank(self._comm):
                self._update(time)

    @contextmanager
    def _data_restored_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if self._update is not None:
                self._update(self.t)
            raise
