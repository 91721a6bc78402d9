"""The steps of the Dockerfile, carried out in a folder and a virtual environment of their own."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from small_demos import shrunk

ROOT = Path(__file__).parents[2]
STEPS = [line.split() for line in (ROOT / "docker/Dockerfile").read_text().splitlines() if line]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The folder that the Dockerfile fills, and a function that runs a command as it would."""
    folder, python = tmp_path_factory.mktemp("image"), tmp_path_factory.mktemp("python")
    for _, *sources, target in (step for step in STEPS if step[0] == "COPY"):
        (folder / target).mkdir(exist_ok=True)
        for source in (ROOT / name for name in sources):
            if source.is_dir():
                ignore = shutil.ignore_patterns("__pycache__", "output")
                shutil.copytree(source, folder / target, ignore=ignore, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / target)
    for demo in folder.glob("demos/demo_*.py"):
        demo.write_text(shrunk(demo))
    # It sees this environment's packages, as the image's pip sees DOLFINx, and cannot change them.
    venv.create(python, symlinks=True)
    (packages,) = python.glob("lib/*/site-packages")
    (packages / "outer.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("lib", "share"):
        for item in Path(sys.prefix, name).glob("*"):
            if not (link := python / name / item.name).exists():
                link.parent.mkdir(exist_ok=True)
                link.symlink_to(item)
    (python / "bin/jupyter").write_text('#!/bin/sh\necho "jupyter $*"\n')
    (python / "bin/jupyter").chmod(0o755)
    path = [python / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    environment = os.environ | {"PATH": os.pathsep.join(map(str, path)), "PIP_NO_INDEX": "1"}
    environment |= {"PYTHONPATH": ""}

    def run(*command, cwd, status=0, **variables):
        done = subprocess.run(
            command,
            cwd=cwd,
            env=environment | variables,
            capture_output=True,
            text=True,
            timeout=280,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    libraries, installation = (step[1:] for step in STEPS if step[0] == "RUN")
    run(*(word.replace("install", "check") for word in libraries), cwd=folder)
    run(*installation, cwd=folder)
    assert (packages / "dolfinx_nsn/plot.py").exists()
    return folder / "docker/start", run


def test_the_pins_are_the_tested_ones():
    added, tested = (
        {line for line in (ROOT / name).read_text().splitlines() if not line.startswith("#")}
        for name in ("docker/requirements.txt", ".ci/requirements.txt")
    )
    assert added <= tested
    assert ["FROM", "dolfinx/lab:v0.11.0"] in STEPS


def test_a_demo_writes_to_the_mounted_folder(image, tmp_path):
    start, run = image
    # The checkout has the same code, with its kernels compiled already.
    run(start, "demo", "obstacle", "2", cwd=tmp_path, PYTHONPATH=str(ROOT))
    assert (tmp_path / "output/obstacle.png").read_bytes().startswith(b"\x89PNG")
    assert "dendrite" in run(start, "demo", "unknown", cwd=tmp_path, status=2)


def test_notebooks_are_served_with_the_token_and_edits_are_kept(image, tmp_path):
    start, run = image
    (tmp_path / "notebooks").mkdir()
    *edited, new = (
        tmp_path / "notebooks" / f"{demo.stem}.ipynb" for demo in ROOT.glob("demos/demo_*.py")
    )
    for notebook in edited:
        notebook.write_text("mine")
    output = run(start, "notebooks", cwd=tmp_path)
    assert "jupyter lab" in output
    assert "token" not in output.lower()
    assert '"kernelspec"' in new.read_text()
    assert {notebook.read_text() for notebook in edited} == {"mine"}
