"""Lets plain `pytest` cover MPI.

A test marked `@pytest.mark.parallel(1, 2, 3)` runs once for each number of ranks. One rank is this
process. For more, the first such test launches pytest under `mpiexec` on all the selected tests
for that number, and each then reports what the ranks wrote down for it. If a test leaves the ranks
out of step, that launch ends and another takes the remaining tests.
"""

import faulthandler
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# These are read when the libraries load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from mpi4py import MPI

import pytest

TEST_SECONDS = float(os.environ.get("NSN_TEST_TIMEOUT", 300))
# How long a rank that has failed waits for the others to finish the test.
GRACE_SECONDS = min(5, TEST_SECONDS / 4)
LAUNCH_FOLDER = "NSN_TEST_LAUNCH"
_launched = set()


@pytest.fixture
def shared_path(tmp_path_factory):
    """A temporary directory that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture(autouse=True)
def _ranks():
    """Carries the number of ranks as a parameter."""


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("parallel"):
        metafunc.parametrize("_ranks", marker.args, indirect=True, ids="ranks{}".format)


def pytest_itemcollected(item):
    if (ranks := ranks_of(item)) > 1:
        item.add_marker("launched")
        if (case := (item.path, item.originalname, ranks)) in _launched:
            item.add_marker("further")
        _launched.add(case)


def pytest_configure(config):
    # Taken out of the environment, so that a test can run pytest itself.
    if folder := os.environ.pop(LAUNCH_FOLDER, None):
        config.pluginmanager.register(Rank(Path(folder)))
    elif MPI.COMM_WORLD.size > 1:
        raise pytest.UsageError("Run pytest without mpiexec: it launches the ranks itself.")
    else:
        config.pluginmanager.register(Launcher())


def ranks_of(item):
    return item.callspec.params.get("_ranks", 1) if hasattr(item, "callspec") else 1


class Launcher:
    """Runs the tests for several ranks elsewhere, and reports them as its own."""

    def __init__(self):
        self.results = {}

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item, nextitem):
        ranks = ranks_of(item)
        if ranks == 1:
            return None
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        if item.nodeid not in self.results:
            waiting = item.session.items[item.session.items.index(item) :]
            self.launch([other for other in waiting if ranks_of(other) == ranks], item.config)
        failure, seconds = self.results[item.nodeid]
        outcome = "failed" if failure else "passed"
        report = pytest.TestReport(
            item.nodeid, item.location, {}, outcome, failure or None, "call", duration=seconds
        )
        item.ihook.pytest_runtest_logreport(report=report)
        # The fixtures of earlier tests that the next one does not share must still be torn down.
        item.session._setupstate.teardown_exact(nextitem)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def launch(self, items, config):
        """Record results for `items`, up to and including one that ends the launch."""
        ranks = ranks_of(items[0])
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "tests").write_text(json.dumps([item.nodeid for item in items]))
            output = run_ranks(items, folder, config.rootpath)
            records = {path.name: json.loads(path.read_text()) for path in folder.glob("*.json")}
        for number, item in enumerate(items):
            found = [records.get(f"{number}-{rank}.json") for rank in range(ranks)]
            if not any(found) and number > 0 and self.results[items[number - 1].nodeid][0]:
                return
            failures = [
                f"On rank {rank} of {ranks}:\n{record['failure']}"
                for rank, record in enumerate(found)
                if record and record["failure"]
            ]
            if not all(found) and not failures:
                failures = [f"The ranks crashed or timed out:\n{output[-20_000:]}"]
            seconds = max((record["seconds"] for record in found if record), default=0.0)
            self.results[item.nodeid] = "\n\n".join(failures), seconds
            if not all(found):
                return


def run_ranks(items, folder, root):
    """Run pytest under the environment's own mpiexec, and return what it printed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=path) or "mpiexec"
    command = [mpiexec, "-n", str(ranks_of(items[0])), sys.executable, "-m", "mpi4py", "-m"]
    command += ["pytest", "-q", "-p", "no:cacheprovider", f"--rootdir={root}"]
    command += dict.fromkeys(str(item.path) for item in items)
    environment = {**os.environ, LAUNCH_FOLDER: str(folder), "PYTEST_ADDOPTS": ""}
    if ranks_of(items[0]) > len(os.sched_getaffinity(0)):  # A rank that waits must then give way.
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "64"
    with (folder / "output").open("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, cwd=root, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        try:
            process.wait(60 + TEST_SECONDS * len(items))
        except subprocess.TimeoutExpired:
            pass
        finally:
            process.terminate()
            process.wait()
        log.seek(0)
        return log.read()


class Rank:
    """Writes down this rank's outcome of each test, and keeps the ranks in step."""

    def __init__(self, folder):
        self.folder = folder
        self.tests = json.loads((folder / "tests").read_text())
        self.comm = MPI.COMM_WORLD.Dup()
        self.stderr = os.dup(2)

    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self.tests]

    def pytest_runtest_logstart(self):
        self.record = {"failure": "", "seconds": 0.0}
        faulthandler.dump_traceback_later(TEST_SECONDS, exit=True, file=self.stderr)

    def pytest_runtest_logreport(self, report):
        self.record["seconds"] += report.duration
        if not report.passed:
            captured = "".join(f"\n--- {title}\n{text}" for title, text in report.sections)
            self.record["failure"] += f"{report.longreprtext}{captured}\n"
        if self.record["failure"] or report.when == "teardown":
            path = self.folder / f"{self.tests.index(report.nodeid)}-{self.comm.rank}"
            path.write_text(json.dumps(self.record))
            path.replace(path.with_suffix(".json"))

    def pytest_runtest_logfinish(self):
        failed = bool(self.record["failure"])
        deadline = time.monotonic() + (GRACE_SECONDS if failed else TEST_SECONDS)
        arrived = self.comm.Ibarrier()
        while not arrived.Test():
            if time.monotonic() > deadline:
                self.comm.Abort(1)
            time.sleep(0.001)
        # After a failure on some ranks only, stray messages may be on their way.
        if len(set(self.comm.allgather(failed))) > 1:
            self.comm.Abort(1)
        faulthandler.cancel_dump_traceback_later()
