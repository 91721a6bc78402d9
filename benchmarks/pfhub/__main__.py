"""Runs PFHub's benchmarks, writes a CSV file for each, and sets the results beside published ones.

Run `python -m benchmarks.pfhub [name ...] [--quick]`, also under `mpiexec`.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.pfhub import (
    dendrite,
    electrostatics,
    manufactured,
    nucleation,
    precipitate,
    report,
    ripening,
    spinodal,
)
from benchmarks.pfhub.common import COMM


class Run(NamedTuple):
    """A script, its mesh size (or adaptive tolerance) and times, and those of a quick check."""

    script: Callable
    size: float
    times: list[float]
    quick_size: float
    quick_time: float


RUNS = {
    "1a": Run(partial(spinodal.run, "a"), 1, [5, 10, 20, 100, 1000], 10, 1),
    "1b": Run(partial(spinodal.run, "b"), 1, [10, 20, 100, 1000], 10, 1),
    "1c": Run(partial(spinodal.run, "c"), 1, [10, 20, 100, 1000, 10_000], 10, 1),
    "1d": Run(partial(spinodal.run, "d"), 1.5, [20.9, 96.9, 1000], 20, 1),
    "2b": Run(ripening.run, 1, [1, 10, 50], 10, 0.05),
    "3": Run(dendrite.run, 0.15, [150, 750, 1500], 0.5, 0.1),
    "4a": Run(precipitate.run, 1.25, [100, 1000, 10_000, 100_000], 8, 0.1),
    "6a": Run(electrostatics.run, 1, [1, 10, 40, 400], 10, 1),
    **{f"7a-{h}": Run(manufactured.run, h, [8], 5 * h, 0.1) for h in (0.01, 0.005, 0.0025)},
    **{
        f"8a-{ratio:.2f}": Run(partial(nucleation.run, ratio), 0.4, [40, 100, 200], 4, 0.1)
        for ratio in (0.99, 1, 1.01)
    },
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"beginnings of {', '.join(RUNS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few steps on a coarse mesh")
    parser.add_argument("--size", type=float, help="another mesh size, or tolerance for 3")
    parser.add_argument("--until", type=float, help="another end time")
    parser.add_argument("--folder", type=Path, default=Path("output/pfhub"))
    options = parser.parse_args(arguments)
    if unknown := [start for start in options.names if not any(n.startswith(start) for n in RUNS)]:
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(RUNS)}")
    for name, run in RUNS.items():
        if not name.startswith(tuple(options.names or [""])):
            continue
        size, times = (run.quick_size, [run.quick_time]) if options.quick else (run.size, run.times)
        if options.until:
            times = [*(t for t in times if t < options.until), options.until]
        began = time.process_time()
        columns = run.script(options.size or size, times)
        seconds = COMM.allreduce(time.process_time() - began)
        if COMM.rank == 0:
            options.folder.mkdir(parents=True, exist_ok=True)
            table, header = np.column_stack(list(columns.values())), ",".join(columns)
            np.savetxt(
                options.folder / f"{name}.csv", table, "%.12g", ",", header=header, comments=""
            )
            print(f"{name}: {len(table) - 1} steps, {seconds:.1f} processor seconds")
            print(report.comparison(name, columns, times), flush=True)
    if COMM.rank == 0 and not options.quick:
        report.figure(options.folder).savefig(options.folder / "pfhub.png")


if __name__ == "__main__":
    main()
