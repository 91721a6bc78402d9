"""Every demo at its small size, on one rank and on two, and one of them as a notebook."""

import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from small_demos import shrunk

DEMOS = sorted((Path(__file__).parents[2] / "demos").glob("demo_*.py"))


@pytest.fixture(autouse=True)
def _in_a_new_folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo_writes_its_files(demo):
    from PIL import Image

    text = demo.read_text()
    assert "$$" in text
    assert f"demos/{demo.name}" in (demo.parents[1] / "docs/demos.md").read_text()
    exec(compile(shrunk(demo), demo, "exec"), {"__name__": "__main__"})
    MPI.COMM_WORLD.barrier()
    files = [Path(name) for name in re.findall(r'"(output/[\w.]+)"', text)]
    assert all(file.exists() for file in files)
    picture = next(file for file in files if file.suffix == ".png")
    assert np.asarray(Image.open(picture).convert("L")).std() > 5


def test_a_notebook_shows_its_pictures_and_the_bar():
    import jupytext
    import nbclient

    demo = DEMOS[0].with_name("demo_anisotropic_spinodal.py")
    notebook = jupytext.reads(shrunk(demo), "py:percent")
    nbclient.execute(notebook, kernel_name="python3", timeout=280)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert any("100%" in output.get("text", "") for output in outputs)
