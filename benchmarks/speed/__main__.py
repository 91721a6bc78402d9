"""Runs each measurement in a process of its own, and prints and keeps the results.

Nothing else may run on the machine. The results go to output/speed/.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

OUTPUT = Path("output/speed")
# Keep these out of all tuning.
SEEDS = 11, 12, 13
# For each section: module, function, arguments and ranks of its measurements.
SECTIONS = {
    **{
        name: [("races", "flow", [name, seed], 1) for seed in SEEDS]
        for name in ("obstacle", "anisotropic", "logarithmic", "3d")
    },
    **{name: [("races", "flow", [name, SEEDS[0]], 1)] for name in ("large", "phases", "small")},
    **{name: [("races", "obstacle", [name], 1)] for name in ("ball", "spiral")},
    "inclusions": [("operators", "stationary", ["inclusions", seed], 1) for seed in SEEDS],
    **{name: [("operators", "stationary", [name], 1)] for name in ("layers", "beam", "graded")},
    "flat-cells": [("operators", "flat_cells", [], 1)],
    "facets": [("ratios", "anisotropies", [seed], 1) for seed in SEEDS],
    "allen-cahn-phases": [("ratios", "phases", ["AllenCahn", 36, 128, seed], 1) for seed in SEEDS],
    "cahn-hilliard-phases": [
        ("ratios", "phases", ["CahnHilliard", 8, 128, seed], 1) for seed in SEEDS
    ],
    "growing-drop": [("ratios", "growing_drop", [n], 1) for n in (256, 512)],
    "design": [
        *(("designs", "race", case, 1) for case in ([244, 0.4], [252, 0.4], [248, 0.35])),
        ("designs", "steps", [32, 256], 1),
    ],
    "noise": [("ratios", "noise", [seed], 1) for seed in SEEDS],
    "set-up": [("ratios", "set_up", [], 1)] * 3,
    "linear": [("races", "linear", [], 1)],
    "scaling": [("resources", "scaling", [n], 1) for n in (256, 512, 1024)],
    "growth": [("resources", "growth", [], 1)],
    # In turns, because the machine's speed wanders.
    "two-ranks": [("resources", "ranks", [512], ranks) for ranks in (1, 2) * 3],
    "eight-ranks": [("resources", "ranks", [256], ranks) for ranks in (1, 8)],
    "first-step": [],
}


def _python(*arguments, ranks=1, **environment):
    """The last line that a new process prints, as JSON."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] * (ranks > 1)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | environment
    if ranks > len(os.sched_getaffinity(0)):  # A rank that waits must then give way.
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "64"
    command = [*launcher, sys.executable, *["-m", "mpi4py"] * (ranks > 1), *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def measure(module, function, arguments, ranks):
    code = (
        f"import json, logging; from mpi4py import MPI; from benchmarks.speed import {module}\n"
        "logging.getLogger('dolfinx_nsn').setLevel('ERROR')\n"
        f"result = {module}.{function}(*{arguments!r})\n"
        "if MPI.COMM_WORLD.rank == 0: print(json.dumps(result))"
    )
    result = _python("-c", code, ranks=ranks)
    if "peers" in result:
        fastest = min(result["peers"].values())
        result |= {f"{key} speed-up": fastest / result[key] for key in ("hierarchy", "algebraic")}
    return result


def medians(results):
    """The median of each ratio and speed-up."""
    keys = [key for key in results[0] if key.endswith(("ratio", "speed-up"))]
    return {key: round(statistics.median(result[key] for result in results), 2) for key in keys}


def first_step():
    with tempfile.TemporaryDirectory() as cache:
        caches = {"NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        return [
            {
                key: _python("-m", "benchmarks.speed.first_step", **caches)
                for key in ("cold", "warm")
            }
        ]


def plot_scaling(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes, nodes = figure.subplots(), [result["nodes"] for result in results]
    for key, label in (("hierarchy", "with a hierarchy"), ("algebraic", "without")):
        axes.semilogx(nodes, [1e6 * result[key] for result in results], "o-", label=label)
    axes.set(xlabel="nodes", ylabel="microseconds per node and step", ylim=0)
    axes.set_xticks(nodes, [f"{count:,}" for count in nodes])
    axes.minorticks_off()
    axes.margins(x=0.1)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", choices=[[], *SECTIONS], metavar="section", help=", ".join(SECTIONS)
    )
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in parser.parse_args().sections or SECTIONS:
        results = [measure(*job) for job in SECTIONS[name]] or first_step()
        (OUTPUT / f"{name}.json").write_text(json.dumps(results, indent=1))
        for result in results:
            short = json.loads(
                json.dumps(result), parse_float=lambda text: float(f"{float(text):.3g}")
            )
            print(f"{name}: {short}", flush=True)
        if len(results) == len(SEEDS) and medians(results):
            print(f"{name}, medians: {medians(results)}", flush=True)
        if name == "scaling":
            plot_scaling(results, OUTPUT / "scaling.png")


if __name__ == "__main__":
    main()
