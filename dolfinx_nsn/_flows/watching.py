"""What happens between the steps of a run: callbacks, frames and checkpoints."""

import time
from collections.abc import Callable, Iterable, Mapping
from math import floor, isfinite
from numbers import Real
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

from dolfinx import fem

from dolfinx_nsn._errors import ModelError, on_any_rank, on_every_rank
from dolfinx_nsn._output.archive import import_h5py
from dolfinx_nsn._output.files import FilePath, as_path, check_writable, on_first_rank
from dolfinx_nsn._output.series import Series

_CHECKPOINT_SECONDS = 600.0


class Watched(Protocol):
    """The public members of a flow that its watchers use."""

    t: float

    def energy(self) -> float:
        """The energy. It raises for a state that is invalid."""

    def save(self, path: FilePath) -> None:
        """Write a checkpoint."""


class View(NamedTuple):
    """What a frame holds of a flow: its functions by name, and what they were computed with."""

    comm: MPI.Comm
    functions: Callable[[], Mapping[str, fem.Function]]
    provenance: Callable[[], Mapping[str, Any]]


class Schedule(NamedTuple):
    """A user's path and the time between its writes, unchecked."""

    path: Any
    every: Any


class Watchers:
    """The arguments of a flow's `run`, checked and carried out. All calls are collective."""

    def __init__(
        self, flow: Watched, view: View, callbacks: Any, output: Schedule, checkpoint: Schedule
    ) -> None:
        self._flow, self._comm, self._functions = flow, view.comm, view.functions
        self._callbacks = as_callbacks(callbacks)
        self._output_every = _interval("output", *output)
        self._checkpoint_every = _interval("checkpoint", *checkpoint)
        path = None if checkpoint.path is None else as_path(checkpoint.path, "checkpoint")
        self._checkpoint = path
        if path:
            # Whatever would fail the first save should do so before the steps.
            on_first_rank(self._comm, import_h5py)
            on_first_rank(self._comm, lambda: check_writable(path))
        self._series = None
        if output.path is not None:
            index = as_path(output.path, "output")
            if path and path.resolve() == index.resolve():
                raise ModelError(f"output and checkpoint are both {index}. Give each its own file.")
            # A start that is refused must not reach the series.
            flow.energy()
            self._series = Series(index, flow.t, view.functions(), view.provenance())
        self._before, self._saved_at = flow.t, time.monotonic()
        self._is_written, self._is_saved = True, False

    def after_step(self) -> bool:
        """Do what is due, and tell whether a callback has asked to stop."""
        stop = False
        for callback in self._callbacks:
            with on_every_rank(self._comm):
                try:
                    callback(self._flow)
                except StopIteration:
                    stop = True
        self._is_written = self._is_saved = False
        if self._output_every is None or self._has_passed(self._output_every):
            self._write()
        if self._checkpoint and self._is_checkpoint_due():
            self._save()
        self._before = self._flow.t
        return on_any_rank(self._comm, stop)

    def finish(self) -> None:
        """Write and save the last state, unless that is done."""
        if not self._is_written:
            self._write()
        if not self._is_saved:
            self._save()

    def _has_passed(self, interval: float) -> bool:
        return has_passed(self._before, self._flow.t, interval)

    def _is_checkpoint_due(self) -> bool:
        if self._checkpoint_every is not None:
            return self._has_passed(self._checkpoint_every)
        return bool(self._comm.bcast(time.monotonic() - self._saved_at >= _CHECKPOINT_SECONDS))

    def _write(self) -> None:
        if self._series:
            self._series.write(self._flow.t, self._functions())
        self._is_written = True

    def _save(self) -> None:
        if self._checkpoint:
            self._flow.save(self._checkpoint)
        self._is_saved, self._saved_at = True, time.monotonic()


def has_passed(before: float, now: float, interval: float) -> bool:
    """Whether a step has reached or passed a multiple of an interval, allowing for rounding."""
    if now - before >= interval:
        return True
    return floor(now / interval + 1e-6) > floor(before / interval + 1e-6)


def as_callbacks(callbacks: Any) -> list[Callable[[Any], Any]]:
    """A user's function, or functions, as a list."""
    found = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
    if callbacks is not None and not all(map(callable, found)):
        raise ModelError(f"callbacks is {callbacks!r}; use a list of functions of the flow.")
    return [] if callbacks is None else found


def _interval(name: str, path: Any, every: Any) -> float | None:
    if every is None:
        return None
    if not (isinstance(every, Real) and isfinite(every) and float(every) > 0):
        raise ModelError(f"{name}_every is {every!r}; use a positive span of the flow's time.")
    if path is None:
        raise ModelError(f"{name}_every is set, but {name} is not. Give the path of a file.")
    return float(every)
