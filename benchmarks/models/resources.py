"""How a default run's time and memory grow with the mesh, and what a second rank gains."""

import ctypes
import gc
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

from benchmarks.models.cases import CASES

RANKS_NODES = 500_000


def _memory(kind):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(kind))


def _short_time(case):
    """A quench runs until its phases have separated, since bounds cost nothing before that."""
    return case.times[-1] / 100 if case.known else case.times[0]


def _load_code(case):
    """A short run on a mesh that is small, but has several levels."""
    until = _short_time(case) / (10 if case.known else 1)
    case.build(min(case.n, 48 if case.dim < 3 else 12))()[0].run(until=until)


def scaling(case, _):
    """Time and peak memory per node, above the mesh's, over the start of the run."""
    _load_code(case)
    for factor in (1, 10**0.5, 10):
        sized = case.varied(round(factor ** (1 / case.dim) * case.n))
        make, flow, nodes = sized.build(sized.n), None, sized.nodes
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        before, began = _memory("VmRSS"), time.process_time()
        flow = make()[0]
        flow.run(until=_short_time(case))
        seconds, steps = time.process_time() - began, len(flow.history) - 1
        print(
            f"  {nodes:9,} nodes {steps:4} steps {seconds:7.1f} s "
            f"{1e6 * seconds / steps / nodes:6.1f} µs a node and step "
            f"{(_memory('VmHWM') - before) / nodes / 1e3:6.2f} kB a node",
            flush=True,
        )


def ranks(case, options):
    """Wall time of the start of a run, with set-up, on one rank and on two in turn."""
    launcher = Path(sys.executable).with_name("mpiexec")
    worker = [sys.executable, "-m", "mpi4py", "-m", __name__, options.name, case.n, options.seed]
    seconds = {1: [], 2: []}
    for count in [1, 2] * options.rounds:
        command = [launcher if launcher.exists() else "mpiexec", "-n", count, *worker]
        output = subprocess.check_output(list(map(str, command)), text=True)
        wall, steps, value = map(float, output.split()[-3:])
        seconds[count].append(wall)
        print(f"  on {count}: {wall:7.2f} s {steps:4.0f} steps, ending at {value:.6g}", flush=True)
    ratio = np.median(seconds[1]) / np.median(seconds[2])
    print(f"  Two ranks are {ratio:.2f} times as fast as one. The target is 1.6.")


def _timed_on_all_ranks(name, n, seed):
    case, comm = CASES[name].varied(int(n), int(seed)), MPI.COMM_WORLD
    _load_code(case)
    make = case.build(case.n)
    comm.barrier()
    began = time.perf_counter()
    flow, quantity = make()
    flow.run(until=_short_time(case))
    seconds, value = comm.allreduce(time.perf_counter() - began, MPI.MAX), quantity()
    if comm.rank == 0:
        print(seconds, len(flow.history) - 1, value)


if __name__ == "__main__":
    _timed_on_all_ranks(*sys.argv[1:])
