"""Times one side of a race, and finds the values that it should reach."""

import gc
import time
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from benchmarks.models.newton import NewtonFlow
from benchmarks.peer_solvers import PeerFailure

# A thirtieth of the package's default.
TIGHT = 1e-3 / 30
# By dimension, the cells each way of the run that loads the compiled code.
_WARM_UP = {1: 24, 2: 24, 3: 8}


class Result(NamedTuple):
    """The processor seconds of a run, and its largest relative error."""

    seconds: float
    error: float


class Run(NamedTuple):
    flow: Any
    seconds: float
    values: np.ndarray


def run_through(make, times):
    """Set up a flow, and measure its quantity at these times."""
    began = time.process_time()
    (flow, quantity), values = make(), []
    for until in times:
        flow.run(until=until)
        values.append(quantity())
    return Run(flow, time.process_time() - began, np.hstack(values))


def tight_values(case, *, for_peer, tolerance=TIGHT):
    """The quantity in a side's discrete problem, nearly without error in time.

    The package finds it for the peer too, which would take far longer. The tests compare the two.
    """
    lumped = {"lumped_mass": True} if for_peer and case.peer_lumps else {}
    return run_through(case.build(case.n, step_tolerance=tolerance, **lumped), case.times).values


def right_values(case, *, for_peer):
    return case.known or tight_values(case, for_peer=for_peer)


def warm_up(case, build):
    build(_WARM_UP[case.dim])()[0].run(until=case.times[0] / 1000)


def timed_side(label, case, build, right, verbose=False):
    """Print a side's seconds, steps and errors."""
    warm_up(case, build)
    gc.collect()
    runs = [run_through(build(case.n), case.times) for _ in range(case.repeats)]
    seconds, flow = np.median([run.seconds for run in runs]), runs[0].flow
    errors = runs[0].values / right - 1
    shown = " ".join(f"{error:+.2%}" for error in errors)
    print(f"  {seconds:8.3f} s {len(flow.history) - 1:5} steps   {shown:30} {label}", flush=True)
    if verbose and hasattr(flow, "statistics"):
        print(flow.statistics, flush=True)
    return Result(seconds, abs(errors).max())


def timed_peer(case, settings, right, verbose=False):
    """The same for the Newton peer. The result is None if it fails."""
    build = partial(case.build, peer=partial(NewtonFlow, settings=settings))
    label = f"Newton, {settings}"
    try:
        return timed_side(label, case, build, right, verbose)
    except (PeerFailure, PETSc.Error) as failure:
        print(f"  {label} failed: {str(failure).splitlines()[-1]}", flush=True)
        return None
