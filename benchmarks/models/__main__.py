"""Races whole runs against DOLFINx's Newton solver, and measures how they grow with the mesh.

Run `python -m benchmarks.models race|screen|scaling [case ...]` on an idle machine. The package
has its default options. Times are processor seconds of one rank, with set-up, but without making
the mesh and without compiling.
"""

import argparse
import ctypes
import gc
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from benchmarks.models.cases import CASES, TOLERANCES
from benchmarks.models.newton import SOLVERS, NewtonFlow, PeerFailure

# Cells each way of the run that loads the compiled code.
_WARM_UP = 24


def timed_run(label, build, n, right):
    """Print one side's errors, and return its seconds and the largest of them."""
    build(_WARM_UP)()[0].run(until=min(right) / 1000)
    make = build(n)
    began = time.process_time()
    (flow, quantity), errors = make(), []
    for until, value in right.items():
        flow.run(until=until)
        errors.append(quantity() / value - 1)
    seconds = time.process_time() - began
    shown = " ".join(f"{error:+.2%}" for error in errors)
    print(f"  {label:32}{seconds:7.2f} s {len(flow.history) - 1:5} steps   {shown}", flush=True)
    return seconds, max(map(abs, errors))


def timed_peer(case, n, solver, tolerance):
    peer = partial(NewtonFlow, solver=solver, tolerance=tolerance)
    label = f"Newton, {solver}, {tolerance:g}"
    try:
        return timed_run(label, partial(case.build, peer=peer), n, case.right)
    except (PeerFailure, PETSc.Error) as failure:
        print(f"  {label:32}failed: {str(failure).splitlines()[-1]}", flush=True)
        return None


def race(case, options):
    n = options.n or case.n
    ours = timed_run("dolfinx_nsn", case.build, n, case.right)
    for label, build in case.others.items():
        timed_run(label, build, n, case.right)
    solver, tolerance = options.solver or case.solver, options.tolerance or case.tolerance
    if peer := timed_peer(case, n, solver, tolerance):
        print(f"  Newton takes {peer[0] / ours[0]:.2f} times as long.")
        if max(peer[1], ours[1]) > 0.02:
            print("  An error is above 2%, so this is no fair race.")


def screen(case, options):
    """The peer with each linear solver that suits it, and then with each tolerance."""
    n = options.n or case.n // 2
    for solver in [options.solver] if options.solver else case.solvers:
        timed_peer(case, n, solver, case.tolerance)
    for tolerance in [options.tolerance] if options.tolerance else TOLERANCES:
        timed_peer(case, n, options.solver or case.solver, tolerance)


def _memory(kind):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(kind))


def scaling(case, options):
    """Time and peak memory per node, above the mesh's, over the first hundredth of the run."""
    until = max(case.right) / 100
    case.build(_WARM_UP)()[0].run(until=until / 10)
    for factor in (1, 10**0.25, 10**0.5):
        n = round(factor * (options.n or case.n))
        make, flow, nodes = case.build(n), None, (n + 1) ** 2
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before, began = _memory("VmRSS"), time.process_time()
        flow = make()[0]
        flow.run(until=until)
        seconds, steps = time.process_time() - began, len(flow.history) - 1
        print(
            f"  {nodes:9,} nodes {steps:4} steps {seconds:7.1f} s "
            f"{1e6 * seconds / steps / nodes:6.1f} µs a node and step "
            f"{(_memory('VmHWM') - before) / nodes / 1e3:6.1f} kB a node",
            flush=True,
        )


def main(arguments=None):
    tasks = {task.__name__: task for task in (race, screen, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--n", type=int, help="cells each way")
    parser.add_argument("--solver", choices=SOLVERS, help="another linear solver for the peer")
    parser.add_argument("--tolerance", type=float, help="another step tolerance for the peer")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    for name in options.cases or CASES:
        print(f"{name}: errors at t = {', '.join(map(str, CASES[name].right))}", flush=True)
        tasks[options.task](CASES[name], options)


if __name__ == "__main__":
    main()
