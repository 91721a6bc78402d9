"""Races whole runs against PETSc's Newton solvers, and measures how they grow with the mesh.

Run `python -m benchmarks.models task [case ...]` on an idle machine. The package has its default
options. Times are processor seconds of one rank, or wall time in `ranks`, with set-up, but without
making the mesh and without compiling.
"""

import argparse
from pathlib import Path

from mpi4py import MPI  # noqa: F401

from benchmarks.models import precision, races, resources
from benchmarks.models.cases import CASES
from benchmarks.models.linear_solvers import SOLVERS
from benchmarks.models.newton import Settings

# Each task's function of a case and the options, and the cases that it takes by default.
_TASKS = {
    "race": (races.race, list(CASES)),
    "screen": (races.screen, list(CASES)),
    "precision": (precision.curves, ["obstacle", "1b", "allen-cahn"]),
    "scaling": (resources.scaling, ["obstacle", "2b", "4a", "alloy"]),
    "ranks": (resources.ranks, ["obstacle"]),
}
_IMAGE = Path(__file__).parents[2] / "docs" / "images" / "work_precision.png"


def _parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=_TASKS)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--n", type=int, help="cells each way")
    parser.add_argument("--seed", type=int, default=1, help="of the random starts")
    parser.add_argument("--side", choices=("ours", "peer"), help="run one side alone")
    parser.add_argument("--solver", choices=SOLVERS, help="another linear solver for the peer")
    for name in Settings._fields[1:]:
        parser.add_argument(f"--{name}", type=float, help=f"another {name} for the peer")
    parser.add_argument("--verbose", action="store_true", help="print each flow's statistics")
    parser.add_argument("--rounds", type=int, default=3, help="how often `ranks` runs each count")
    parser.add_argument("--image", type=Path, default=_IMAGE, help="where `precision` draws")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    return options


def _size(task, case):
    if task == "ranks":
        return round(resources.RANKS_NODES ** (1 / case.dim)) - 1
    return case.n // 2 if task == "screen" and case.dim > 1 else case.n


def main(arguments=None):
    options, results = _parse(arguments), {}
    task, default_cases = _TASKS[options.task]
    given = {k: v for k in Settings._fields if (v := getattr(options, k)) is not None}
    for name in options.cases or default_cases:
        case = CASES[name].varied(options.n or _size(options.task, CASES[name]), options.seed)
        case = case._replace(peer=case.peer._replace(**given))
        title = f"{name}, {case.nodes:,} nodes"
        has_errors = options.task in ("race", "screen", "precision")
        print(title + has_errors * f": errors at t = {', '.join(map(str, case.times))}", flush=True)
        results[title] = task(case, argparse.Namespace(name=name, **vars(options)))
    if options.task == "precision":
        precision.draw(results, options.image)


if __name__ == "__main__":
    main()
