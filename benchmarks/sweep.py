"""Four Cahn-Hilliard steps of the random discs, over many sizes, depths, seeds and potentials.

    python -m benchmarks.sweep SEED [--meshes 25] [--largest 512]

The seed draws all cases. No run may take more than 13 Newton steps in its first time step, or 7 in
a later one. Every fifth mesh is solved on two ranks. The exit code tells whether all runs passed.
"""

import argparse
import json
import logging
import shutil
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_nsn as nsn
from benchmarks import problems

FIRST_LIMIT, LATER_LIMIT, TIME_STEPS = 13, 7, 4
SMALLEST, RUNS_A_MESH = 96, 6
THETAS = 1e-3, 1e-2, 0.1, 0.3


@dataclass
class Group:
    """The runs on one mesh, each with its seed and theta; a theta of 0 is the obstacle."""

    n: int
    refinements: int
    ranks: int
    runs: list[tuple[int, float]]


def draw(seed, meshes, largest):
    """Sizes lean to the small end, as the cost grows like their square. The last is the largest."""
    rng, groups = np.random.default_rng(seed), []
    depths = rng.permutation(np.arange(meshes) % 6)
    for k, refinements in enumerate(depths.tolist()):
        share = min((k + rng.random()) / (meshes - 1), 1.0) ** 2
        n = round(SMALLEST * (largest / SMALLEST) ** share / 2**refinements) * 2**refinements
        thetas = [float(rng.choice(THETAS)) * (run % 3 == 2) for run in range(RUNS_A_MESH)]
        seeds = rng.integers(10**6, size=RUNS_A_MESH).tolist()
        groups.append(Group(n, refinements, 1 + (k % 5 == 2), [*zip(seeds, thetas, strict=True)]))
    return groups


def run(group):
    """For each run: the Newton steps of each time step (None if it failed), cycles, fallbacks."""
    msh, hierarchy = problems.discs_mesh(group.n >> group.refinements), None
    if group.refinements:
        hierarchy = nsn.MeshHierarchy(msh, group.refinements)
        msh = hierarchy.finest
    results = []
    for seed, theta in group.runs:
        u = problems.discs_start(msh, seed)
        energy = problems.discs_energy(u, fem.Constant(msh, theta) if theta else 0.0)
        flow = nsn.CahnHilliard(
            energy, u, dt=problems.DISCS_DT[2], constraints=[abs(u) <= 1], hierarchy=hierarchy
        )
        try:
            reports = [flow.step() for _ in range(TIME_STEPS)]
        except nsn.ConvergenceError:
            results.append((None, 0, 0))
            continue
        cycles = sum(report.linear_iterations for report in reports)
        fallbacks = sum(report.fallbacks for report in reports)
        results.append(([report.iterations for report in reports], cycles, fallbacks))
    return results


def launch(group):
    """`run` on the group's ranks."""
    if group.ranks == 1:
        return run(group)
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(group.ranks), sys.executable, "-m", "mpi4py", "-m"]
    command += ["benchmarks.sweep", "0", "--group", json.dumps(asdict(group))]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def passes(steps):
    return steps is not None and steps[0] <= FIRST_LIMIT and max(steps[1:]) <= LATER_LIMIT


def sweep(groups):
    """Print a line for each run and a summary. Returns the number of runs that broke a limit."""
    results = []
    print("   n  refinements  ranks    seed  theta  Newton steps      cycles  fallbacks")
    for group in groups:
        for (seed, theta), (steps, cycles, fallbacks) in zip(
            group.runs, launch(group), strict=True
        ):
            results.append((steps, cycles, fallbacks))
            print(
                f"{group.n:4} {group.refinements:12} {group.ranks:6} {seed:7} {theta:6g}  "
                f"{steps!s:17} {cycles:6} {fallbacks:10}{'' if passes(steps) else '  BROKEN'}",
                flush=True,
            )
    counts, cycles, fallbacks = zip(*results, strict=True)
    solved, broken = np.array([c for c in counts if c]), sum(not passes(c) for c in counts)
    print(
        f"{len(counts)} runs, {broken} broke a limit. Newton steps: at first "
        f"{solved[:, 0].mean():.1f} on average and {solved[:, 0].max()} at most, later "
        f"{solved[:, 1:].mean():.1f} and {solved[:, 1:].max()}. "
        f"{sum(cycles) / solved.size:.1f} cycles a time step, {sum(fallbacks)} fallbacks in all."
    )
    return broken


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seed", type=int, help="draws the cases")
    parser.add_argument("--meshes", type=int, default=25, help=f"{RUNS_A_MESH} runs on each")
    parser.add_argument("--largest", type=int, default=512, help="the largest n")
    parser.add_argument("--group", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    # The published step is long, and each flow would warn of its lag.
    logging.getLogger("dolfinx_nsn").setLevel(logging.ERROR)
    if not arguments.group:
        sys.exit(min(sweep(draw(arguments.seed, arguments.meshes, arguments.largest)), 1))
    results = run(Group(**json.loads(arguments.group)))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
