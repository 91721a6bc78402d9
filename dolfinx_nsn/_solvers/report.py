"""What a solve did."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._interrupt import check_interrupt
from dolfinx_nsn._options import Options

# The largest error that is put down to rounding once further steps no longer lower it.
ROUNDING_FLOOR = 1e-7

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
        history: One record for each outer step.
        timings: Seconds on this rank, by part; "total" is their sum.
    """

    converged: bool
    iterations: int
    tnnmg_iterations: int
    linear_iterations: int
    history: tuple[Iteration, ...] = field(repr=False)
    timings: Mapping[str, float] = field(repr=False, compare=False)


class Recorder:
    """Collects a `Report` while a solve runs."""

    def __init__(self, comm: MPI.Comm, verbose: bool = True) -> None:
        self.tnnmg_iterations = self.linear_iterations = 0
        self.history: list[Iteration] = []
        self._comm, self._verbose = comm, verbose and comm.rank == 0
        self._counted = 0, 0
        self._timings: dict[str, float] = {}
        self._part, self._since = "other", time.perf_counter()

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """Charge the time in a block to a part, and not to the block around it."""
        outer = self._switch(part)
        try:
            yield
        finally:
            self._switch(outer)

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

    def has_converged(self, tolerance: float, options: Options) -> bool:
        """Whether the tolerance is met or, unless the user chose it, rounding bars the way."""
        errors = [step.error for step in self.history[-8:]]
        if errors[-1] <= tolerance:
            return True
        stagnant = len(errors) == 8 and min(errors[4:]) > 0.9 * min(errors[:4])
        return stagnant and options.tolerance is None and errors[-1] <= ROUNDING_FLOOR

    def report(self, converged: bool) -> Report:
        """The report so far."""
        self._switch(self._part)
        return Report(
            converged=converged,
            iterations=len(self.history),
            tnnmg_iterations=self.tnnmg_iterations,
            linear_iterations=self.linear_iterations,
            history=tuple(self.history),
            timings={**self._timings, "total": sum(self._timings.values())},
        )

    def failure(self, method: str, tolerance: float) -> ConvergenceError:
        """The error for a solve that ran out of steps."""
        error = self.history[-1].error if self.history else float("inf")
        return ConvergenceError(
            f"{method} stopped after {len(self.history)} steps with an estimated error of "
            f"{error:.1e}, above the tolerance {tolerance:.1e}. Raise Options.max_iterations or "
            "Options.tolerance; in a flow, try a smaller dt."
        )

    def _switch(self, part: str) -> str:
        now, outer = time.perf_counter(), self._part
        self._timings[outer] = self._timings.get(outer, 0.0) + now - self._since
        self._part, self._since = part, now
        return outer
