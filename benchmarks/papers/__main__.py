"""Reruns the papers' experiments, and writes their data, tables and plots."""

import argparse
import json
import time
from pathlib import Path

from mpi4py import MPI

from tqdm import tqdm

from benchmarks.papers import plots, runs, tables

ROOT = Path(__file__).parents[2]
SECTIONS = ("discs", "temperature", "adaptive", "control", "sines", "uzawa", "phases", "timings")


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to try the program")
    parser.add_argument("--redraw", action="store_true", help="use the data of an earlier run")
    parser.add_argument("--docs", action="store_true", help="also redraw the plots in docs/images")
    parser.add_argument("--output", type=Path, help="default: build/papers or build/papers/quick")
    options = parser.parse_args(arguments)
    options.sections = options.sections or SECTIONS
    options.output = options.output or ROOT / "build" / "papers" / ("quick" * options.quick)
    if MPI.COMM_WORLD.size > 1:
        parser.error("the counts are those of one rank: run without mpiexec")
    if options.quick and options.docs:
        parser.error("the docs show the full run: drop --quick or --docs")
    for name in options.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}: choose from {', '.join(SECTIONS)}")
        if options.redraw and not (options.output / f"{name}.json").exists():
            parser.error(f"{options.output} has no data for {name}: run it without --redraw")
    return options


def run(name, quick, path):
    """Run a section. Its rows are saved as they come, so that an interrupt loses none."""
    rows = []
    for row in tqdm(getattr(runs, name)(quick), name, unit=" rows", leave=False, disable=None):
        rows.append(row)
        path.with_suffix(".partial").write_text(json.dumps(rows))
    path.with_suffix(".partial").replace(path)


def main(arguments=None):
    options = parse(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.sections:
        print(f"## {name}\n", flush=True)
        path = options.output / f"{name}.json"
        if not options.redraw:
            began = time.process_time()
            run(name, options.quick, path)
            print(f"This took {time.process_time() - began:.0f} s of CPU time.\n")
        rows = json.loads(path.read_text())
        text = "\n".join(getattr(tables, name)(rows))
        path.with_suffix(".md").write_text(text)
        print(text, flush=True)
        if name in plots.FIGURES:
            figure = plots.FIGURES[name](rows)
            plots.save(figure, path.with_suffix(".png"))
            if options.docs and (shown := ROOT / "docs/images" / f"papers_{name}.png").exists():
                plots.save(figure, shown)
    print(f"Data, tables and plots are in {options.output}")


if __name__ == "__main__":
    main()
