"""What each shortcut or special case of the solvers is worth, over the tests that reach it.

    python -m benchmarks.ablation [mechanism ...]

The one-rank tests run once as they are, which finds those that reach each mechanism; delete
build/ablation to repeat that. Those tests then run without it. A mechanism earns its place if one
fails, or needs a tenth more cycles. Check it on a benchmark before deleting it, as the tests are
small. This module is also the pytest plugin that does the counting.
"""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path
from pkgutil import resolve_name

from mpi4py import MPI  # noqa: F401

import pytest

FOLDER = Path(__file__).parents[1] / "build" / "ablation"
CYCLES = ["_multigrid.cycle:Multigrid.apply", "_multigrid.kronecker:KroneckerMultigrid.apply"]
_ALPHA = "_dynamics.substitution:Substitution."
# For each mechanism, the function that is called when it acts, and what stands in for that.
MECHANISMS = {
    "contact-rounds": ("_solvers.convex.contact:_held_point", lambda *_: None),
    "active-set": ("_solvers.convex.active_set:ActiveSetMethod.applies", lambda _: False),
    "anderson": ("_solvers.nonconvex.anderson:Anderson.next", lambda _, image, residual: image),
    "polished-start": ("_solvers.convex.tnnmg:TNNMG.polished", lambda _, objective, u: u),
    "lifted-start": ("_solvers.nonconvex.descent:Descent.lift", lambda _, f, point, *rest: point),
    "wary-newton": ("_solvers.nonconvex.newton:Accuracy.wary", lambda accuracy: accuracy),
    "nodal-alpha": (_ALPHA + "nodal_alpha", lambda s, step, c, *_: s.local_alpha(step, c)),
    "reservoir-alpha": (_ALPHA + "reservoir_alpha", lambda *_: 0.0),
    "holding-potential": ("_dynamics.held:HeldValues.holding", lambda _, w, *rest: w),
}


def _replace(patch, target, counts, name, stand_in=None):
    module, _, path = f"dolfinx_nsn.{target}".partition(":")
    parent, _, attribute = path.rpartition(".")
    owner = resolve_name(f"{module}:{parent}")
    function = stand_in or getattr(owner, attribute)

    def counted(*arguments, **keywords):
        counts[name] += 1
        return function(*arguments, **keywords)

    patch.setattr(owner, attribute, counted)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    without, counts = os.environ["NSN_WITHOUT"], Counter()
    with pytest.MonkeyPatch.context() as patch:
        for target in CYCLES:
            _replace(patch, target, counts, "cycles")
        for name, (target, stand_in) in MECHANISMS.items():
            _replace(patch, target, counts, name, stand_in if name == without else None)
        try:
            return (yield)
        except BaseException:
            counts["failed"] = 1
            raise
        finally:
            with (FOLDER / f"{without}.jsonl").open("a") as file:
                file.write(json.dumps([item.nodeid, counts]) + "\n")


def _run(without, *selection):
    (FOLDER / f"{without}.jsonl").unlink(missing_ok=True)
    command = [sys.executable, "-m", "pytest", "-p", __spec__.name, "-n", "2", "--dist=worksteal"]
    with (FOLDER / f"{without}.log").open("w") as log:
        environment = os.environ | {"NSN_WITHOUT": without}
        subprocess.run([*command, "--tb=short", *selection], env=environment, stdout=log)
    return _read(without)


def _read(without):
    rows = map(json.loads, (FOLDER / f"{without}.jsonl").read_text().splitlines())
    return {test: Counter(counts) for test, counts in rows}


def main(names):
    FOLDER.mkdir(parents=True, exist_ok=True)
    is_known = (FOLDER / "nothing.jsonl").exists()
    whole = _read("nothing") if is_known else _run("nothing", "-m", "not launched")
    for name in names or MECHANISMS:
        tests = [test for test, counts in whole.items() if counts[name]]
        found = _run(name, *tests) if tests else {}
        before, after = (
            [counts[test]["cycles"] + 1 for test in found] for counts in (whole, found)
        )
        worst = max((b / a for a, b in zip(before, after, strict=True)), default=1)
        failed = sum(counts["failed"] for counts in found.values())
        print(
            f"{name:18} {len(tests):4} tests. Without it {failed} fail; {sum(before)} cycles "
            f"become {sum(after)}, and those of one test up to {worst:.2f} times as many.",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
