"""The `parallel` marker must never let a failure on some rank pass, hang or hide other tests."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

SUITE = """
import os
import pytest
from mpi4py import MPI

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel(2)

def test_fails_everywhere():
    assert comm.size == 1

def test_strands_a_rank():
    assert comm.rank == 0, "only here"
    comm.barrier()

def test_crashes():
    if comm.rank == 1:
        os._exit(3)

def test_hangs():
    comm.recv()

def test_shares_a_path(shared_path):
    assert comm.allgather(shared_path) == [shared_path] * 2
"""


def test_each_outcome_is_reported(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    (tmp_path / "test_suite.py").write_text(SUITE)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-v"],
        cwd=tmp_path,
        env=os.environ | {"NSN_TEST_TIMEOUT": "2", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert re.findall(r"\[ranks2\] (PASSED|FAILED)", run.stdout) == ["FAILED"] * 4 + ["PASSED"]
    assert "only here" in run.stdout
    assert "in test_hangs" in run.stdout
    assert run.returncode == 1
