"""What a solve did."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._interrupt import check_interrupt

logger = logging.getLogger("dolfinx_nsn")


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One outer step of a solve.

    Attributes:
        correction: The largest nodal change, relative to the largest value.
        error: The estimated error after the step, on the same scale.
        step_size: The damping factor.
        tnnmg_iterations: The TNNMG steps that it took.
        linear_iterations: The linear multigrid cycles that it took.
    """

    correction: float
    error: float
    step_size: float
    tnnmg_iterations: int
    linear_iterations: int


@dataclass(frozen=True, kw_only=True)
class Report:
    """The counts and timings of one solve or time step, on the finest mesh.

    Attributes:
        converged: Whether the tolerance was met.
        iterations: Outer steps: of Schur-Newton, or of TNNMG when there are only bounds.
        tnnmg_iterations: TNNMG steps in all.
        linear_iterations: Multigrid cycles for the linear systems of the outer steps.
        fallbacks: How often a shortcut failed its check, and a more careful step took its place.
        history: One record for each outer step.
        timings: Seconds on this rank, by part; "total" is their sum.
    """

    converged: bool
    iterations: int
    tnnmg_iterations: int
    linear_iterations: int
    fallbacks: int = 0
    history: tuple[Iteration, ...] = field(repr=False)
    timings: Mapping[str, float] = field(repr=False, compare=False)


class TooSlow(ConvergenceError):
    """A solve is given up, since its caller has a cheaper way, such as a shorter time step."""


class Recorder:
    """Collects a `Report` while one solve runs, or several in a row.

    Attributes:
        counts: What else happened, by name.
    """

    def __init__(self, comm: MPI.Comm, verbose: bool = True) -> None:
        self.tnnmg_iterations = self.linear_iterations = self._fallbacks = 0
        self.counts = Counter[str]()
        self.history: list[Iteration] = []
        self._comm, self._verbose = comm, verbose and comm.rank == 0
        self._counted, self._limit = (0, 0), float("inf")
        self._timings, self._outer = dict[str, float](), list[str]()
        self._part, self._since = "other", time.perf_counter()

    def count(self, name: str, times: int = 1) -> None:
        """Add to a count."""
        self.counts[name] += times

    def fall_back(self, name: str, times: int = 1) -> None:
        """Note that the shortcut of this name has failed its check."""
        if times:
            self._fallbacks += times
            self.count("fallbacks", times)
            self.count(f"fallback_{name}", times)

    def timing(self, part: str) -> "Recorder":
        """Charge the time in a `with` block to a part, and not to the block around it."""
        self._outer.append(self._switch(part))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self._switch(self._outer.pop())

    @contextmanager
    def limited(self, steps: float) -> Iterator[None]:
        """Raise `TooSlow` in a block that records more steps than this, of all methods together."""
        self._limit = len(self.history) + steps
        try:
            yield
        finally:
            self._limit = float("inf")

    def record(self, correction: float, error: float, step_size: float) -> None:
        """Close one outer step. Collective."""
        check_interrupt(self._comm)
        step = Iteration(
            correction=float(correction),
            error=float(error),
            step_size=float(step_size),
            tnnmg_iterations=self.tnnmg_iterations - self._counted[0],
            linear_iterations=self.linear_iterations - self._counted[1],
        )
        self._counted = self.tnnmg_iterations, self.linear_iterations
        self.history.append(step)
        if self._verbose:
            logger.debug("iteration %d: %s", len(self.history), step)
        if len(self.history) > self._limit:
            raise TooSlow(f"The solver had not converged after {len(self.history)} steps.")

    def report(self, converged: bool) -> Report:
        """The report so far."""
        self._switch(self._part)
        return Report(
            converged=converged,
            iterations=len(self.history),
            tnnmg_iterations=self.tnnmg_iterations,
            linear_iterations=self.linear_iterations,
            fallbacks=self._fallbacks,
            history=tuple(self.history),
            timings={**self._timings, "total": sum(self._timings.values())},
        )

    def totals(self) -> tuple[Mapping[str, int], Mapping[str, float]]:
        """All counts so far, and the seconds by part."""
        self._switch(self._part)
        steps = {"tnnmg_steps": self.tnnmg_iterations, "cycles": self.linear_iterations}
        return {**self.counts, **steps}, self._timings

    def _switch(self, part: str) -> str:
        now, outer = time.perf_counter(), self._part
        self._timings[outer] = self._timings.get(outer, 0.0) + now - self._since
        self._part, self._since = part, now
        return outer
