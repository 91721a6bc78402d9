"""How time, memory and messages grow, and what the first step costs."""

import gc
import resource
import time
from collections import Counter
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.speed.races import discs_flow, later_steps, median_run
from dolfinx_nsn._algebra.distribution import Distribution, Halo


def resident():
    """The bytes in memory now."""
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _peak():
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def _release_freed_memory():
    import ctypes

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)


def scaling(n):
    """Seconds a step and peak bytes, per node, above those of the mesh and its space."""
    for nested in (True, False):
        later_steps(discs_flow(64, nested))  # Loads the kernels.
    hierarchy = problems.discs_hierarchy(n)
    start = problems.discs_start(hierarchy.finest)
    nodes, result = len(start.x.array), {}
    for label, nested in (("hierarchy", hierarchy), ("algebraic", False)):
        _release_freed_memory()
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before = resident()

        def timed(nested=nested):
            gc.collect()
            return *later_steps(discs_flow(n, nested, mesh=hierarchy.finest)), _peak()

        runs = [timed() for _ in range(3)]
        seconds, reports = np.median([run[0] for run in runs]), runs[0][1]
        result[label] = seconds / nodes
        result[f"{label} bytes"] = (runs[0][2] - before) / nodes
        result[f"{label} cycles"] = sum(report.linear_iterations for report in reports) / 3
    return result | {"nodes": nodes}


def growth():
    """Megabytes gained over 1,000 steps, and over 1,000 problems that are made and dropped."""
    flow = discs_flow(32, True)
    flow.run(until=100 * flow.dt)
    before = resident()
    flow.run(until=1100 * flow.dt)
    result, msh = {"1,000 steps": (resident() - before) / 1e6}, problems.discs_mesh(6)
    for count in (50, 1000):
        before = resident()
        for _ in range(count):
            u = problems.discs_start(msh)
            energy = (ufl.dot(ufl.grad(u), ufl.grad(u)) + u**2) * ufl.dx
            nsn.MinimizationProblem(energy, u, constraints=[u >= 0.1]).solve()
    return result | {"1,000 problems": (resident() - before) / 1e6}


def ranks(n):
    """Seconds, iterations, exchanges and reductions of a step. Run it under mpiexec."""
    calls = Counter()

    def counted(owner, name, label):
        method = getattr(owner, name)

        def wrapper(*arguments):
            calls[label] += 1
            return method(*arguments)

        setattr(owner, name, wrapper)

    counted(Halo, "update", "exchanges")
    counted(Halo, "accumulate", "exchanges")
    counted(Distribution, "_reduce", "reductions")
    result, hierarchy = {"ranks": MPI.COMM_WORLD.size}, problems.discs_hierarchy(n)

    def timed(nested):
        flow = discs_flow(n, nested, mesh=hierarchy.finest)
        flow.step()
        calls.clear()
        began = time.perf_counter()
        reports = [flow.step() for _ in range(3)]
        return MPI.COMM_WORLD.allreduce(time.perf_counter() - began, MPI.MAX) / 3, reports

    for label, nested in (("hierarchy", hierarchy), ("algebraic", False)):
        seconds, reports = median_run(partial(timed, nested))
        result[label] = {
            "seconds": seconds,
            "Newton": sum(report.iterations for report in reports) / 3,
            "TNNMG": sum(report.tnnmg_iterations for report in reports) / 3,
            "cycles": sum(report.linear_iterations for report in reports) / 3,
            **{name: count / 3 for name, count in calls.items()},
        }
    return result
