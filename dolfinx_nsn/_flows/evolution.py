"""Stepping through time, and whole runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf, isfinite
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.checkpoint import Progress, provenance_of, read_checkpoint, write_checkpoint
from dolfinx_nsn._flows.retries import take_step
from dolfinx_nsn._flows.stepper import Attempt, Stepper
from dolfinx_nsn._flows.warnings import Warnings
from dolfinx_nsn._flows.watching import Schedule, View, Watchers
from dolfinx_nsn._interrupt import check_interrupt, deferred_interrupts
from dolfinx_nsn._output.archive import Arrays
from dolfinx_nsn._output.files import FilePath, as_path
from dolfinx_nsn._output.history import History, Table
from dolfinx_nsn._output.progress import is_watched, progress_bar
from dolfinx_nsn._solvers.monitor.report import Report, logger
from dolfinx_nsn._stepping.clock import Clock
from dolfinx_nsn._stepping.controller import Trial
from dolfinx_nsn._stepping.state import State
from dolfinx_nsn._stepping.statistics import Statistics, Tally

_STATUS = "t={time:.4g} dt={dt:.2g} iterations={iterations} energy={energy:.6g}"


class Evolution(ABC):
    """What flows on fixed and on adaptive meshes share."""

    report: Report | None
    """The counts and timings of the last step; None before the first."""
    history: History
    """The time, energy, mass and iteration counts of the start and of every step."""
    __stepper__: Stepper
    """How the package's other layers reach the flow on its current mesh. It is not for users."""

    def __init__(self, stepper: Stepper) -> None:
        self.__stepper__, self._comm = stepper, stepper.comm
        self._clock, self.report, self._tally = Clock(), None, Tally()
        self._dt: float | None = None
        if (dt := stepper.definition.timing.dt) is not None:
            self.dt = dt
        self._table = Table(stepper.definition.mass_labels)
        self.history, self._warnings = History(self._comm, self._table), Warnings(stepper)

    @property
    def t(self) -> float:
        """The current time. It starts at 0 and may be set."""
        return self._clock.t

    @t.setter
    def t(self, value: float) -> None:
        self._clock = Clock(value, began=value)

    @property
    def statistics(self) -> Statistics:
        """The work since the flow was built: counts by name, and `seconds` by part."""
        return Statistics(self._tally)

    @property
    def dt(self) -> float:
        """The size of the next step. Step control changes it, and so may the user."""
        if self._dt is None:
            return self.__stepper__.first_step_size(self._present())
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

    def energy(self) -> float:
        """The discrete energy of the fields, over all ranks."""
        stepper = self.__stepper__
        values = self._present().values
        stepper.refresh()
        return stepper.system.energy(values)

    def potential(self, field: fem.Function | str) -> fem.Function:
        """The chemical potential dE/du of a conserved field, given its function or its name.

        It is that of the last step. On the simplex its components sum to zero.
        """
        definition = self.__stepper__.definition
        for name, potential in definition.potentials.items():
            if field is definition.fields[name].u or (isinstance(field, str) and field == name):
                return potential
        raise ModelError(
            f"{getattr(field, 'name', field)} is no conserved field of this flow, so it has no "
            f"chemical potential. The conserved fields are {list(definition.potentials)}."
        )

    def __str__(self) -> str:
        stepper = self.__stepper__
        steps = "controlled steps" if self._dt is None else f"dt = {self._dt:g}"
        return f"{stepper.definition.kind}, {stepper.system.scheme}, {steps}\n{stepper.describe()}"

    def _present(self) -> State:
        return self.__stepper__.present(self.t)

    @abstractmethod
    def _attempt(self, trial: Trial) -> Attempt:
        """Solve one step after a state on the current mesh."""

    def _mesh_record(self) -> Arrays | None:
        """On rank 0, what a checkpoint needs to build the mesh again; None for a fixed mesh."""
        return None

    def _stepper_for(self, record: Arrays) -> tuple[Stepper, Callable[[], None]]:
        """The flow on the recorded mesh, and a function that makes that mesh this flow's."""
        return self.__stepper__, lambda: None

    def step(self) -> Report:
        """Advance by `dt`, or by less if step control finds that too inaccurate.

        Raises:
            ModelError: The data or the state are invalid, or the solution blows up.
            ConvergenceError: The solve failed. As after any error, the state is unchanged.
        """
        with deferred_interrupts(self._comm):
            self._clock = self._clock.running(inf)
            return self._advance()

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
            output: An `.xdmf` file for a time series of the fields and their potentials. An
                existing one is continued.
            output_every: The time between frames; by default every step is one. It does not
                change the steps. The first and the last state are always written.
            checkpoint: A file to `save` to at intervals and at the end.
            checkpoint_every: The time between checkpoints; by default ten minutes on the clock.
            progress: Whether rank 0 shows a progress bar; by default on a terminal or in a
                notebook.
        """
        if not (isinstance(until, Real) and isfinite(until)) or self._clock.is_past(
            until, self._dt or 0.0
        ):
            raise ModelError(f"until is {until!r}; use a finite time no earlier than t = {self.t}.")
        start, until = self.t, float(until)
        shown = self._comm.rank == 0 and (is_watched() if progress is None else progress)
        view = View(
            self._comm,
            lambda: self.__stepper__.definition.functions,
            lambda: provenance_of(self.__stepper__),
        )
        schedules = Schedule(output, output_every), Schedule(checkpoint, checkpoint_every)
        with deferred_interrupts(self._comm):
            watchers = Watchers(self, view, callbacks, *schedules)
            with progress_bar(shown) as show:
                self._clock = self._clock.running(until)
                while not self._clock.has_arrived:
                    self._advance()
                    show((self.t - start) / (until - start), self._status)
                    if watchers.after_step():
                        break
                    check_interrupt(self._comm)
                else:
                    self._clock = replace(self._clock, t=until, lost=0.0)
            watchers.finish()

    def save(self, path: FilePath) -> None:
        """Write all that is needed to go on to one HDF5 file. Call it on all ranks.

        Raises:
            OSError: The file could not be written. An earlier one at `path` is then still whole.
        """
        with deferred_interrupts(self._comm):
            target, progress = (
                as_path(path),
                Progress.of(self._present(), self._clock, self.dt, self._table),
            )
            write_checkpoint(target, self.__stepper__, progress, self._mesh_record())

    def load(self, path: FilePath) -> None:
        """Take the fields, `t`, `dt`, the past steps and the history from a file that `save` wrote.

        The number of ranks may differ from that of the saved run. Call it on all of them.

        Raises:
            ModelError: The file is damaged, foreign or too new, or is from another mesh or kind
                of flow. As after any error, the state is unchanged.
            OSError: The file could not be opened.
        """
        with deferred_interrupts(self._comm):
            is_adaptive = self._mesh_record() is not None
            checkpoint = read_checkpoint(as_path(path), self.__stepper__, is_adaptive)
            stepper, adopt_mesh = self._stepper_for(checkpoint.mesh_record)
            state, clock, dt, history = checkpoint.progress_on(stepper)
            with self._data_restored_on_error():
                stepper.set_data(state.t)
            stepper.adopt(state)
            adopt_mesh()
            self._clock, self.dt, self.report = clock, dt, None
            self._table.replace(history)

    def _advance(self) -> Report:
        """Take one step that does not pass the end of the run."""
        with self._timed(), self._data_restored_on_error():
            state = self._present()
            clock = self._clock if len(state.levels) > 1 else replace(self._clock, age=0.0)
            start = None if len(self._table) else self._row(state, self.energy(), 0.0, None)
            planned = self._dt or self.__stepper__.first_step_size(state)
            first = self.__stepper__.system.controller.first_trial(state, planned, clock)
            first = first._replace(number=max(len(self._table) - 1, 0))
            attempt, dt, next_dt, failures = take_step(
                self._attempt, self.__stepper__, first, planned, self._tally
            )
            step = attempt.step
            self._warnings.after(step, attempt.system, self._table)
            self._warnings.check_pace(step, attempt.system, failures, clock.remaining)
            attempt.commit()
            self._clock, self.report, self._dt = clock.after(dt), step.report, next_dt
            self._tally.counts["steps"] += 1
            row = self._row(step.after, step.energy, dt, step.report)
        if start:
            self._table.append(start)
        self._table.append(row)
        self._status = _STATUS.format_map(row)
        if self._comm.rank == 0:
            logger.info(self._status)
        return step.report

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Charge to "other" the time in a block that no part has claimed."""
        began = perf_counter() - sum(self._tally.seconds.values())
        try:
            yield
        finally:
            self._tally.add(
                {}, {"other": perf_counter() - sum(self._tally.seconds.values()) - began}
            )

    def _row(self, state: State, energy: float, dt: float, report: Report | None) -> dict[str, Any]:
        """The history's row for the state that the functions show."""
        system = self.__stepper__.system
        masses, (first, *others) = system.masses(state.values), system.unknowns.functions.values()
        counts = ("iterations", "tnnmg_iterations", "linear_iterations")
        return {name: getattr(report, name, 0) for name in counts} | {
            "time": self.t,
            "energy": energy,
            "mass": np.concatenate(masses).reshape(-1 if others else first.ufl_shape),
            "dt": dt,
            "nodes": system.model.nodes.sum(system.model.layout.owned_vertices),
        }

    @contextmanager
    def _data_restored_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if (update := self.__stepper__.definition.timing.update) is not None:
                update(self.t)
            raise
