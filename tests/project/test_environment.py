"""Importing the package beside stand-ins for unsuitable installations."""

import subprocess
import sys
from pathlib import Path

import pytest

from dolfinx_nsn import _environment

ROOT = Path(__file__).parents[2]


def dolfinx(version, scalar="float64"):
    return (
        "import sys; assert 'mpi4py.MPI' in sys.modules\n"
        f"__version__ = {version!r}; default_scalar_type = type({scalar!r}, (), {{}})"
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mpi4py/MPI.py": None, "dolfinx.py": None}, "importing mpi4py.MPI failed"),
        ({"mpi4py/MPI.py": "raise RuntimeError('no MPI library')"}, "no MPI library"),
        ({"dolfinx.py": None}, "No module named 'dolfinx'"),
        ({"petsc4py/PETSc.py": None}, "importing petsc4py.PETSc failed"),
        ({"dolfinx.py": dolfinx("0.5.2")}, "DOLFINx 0.5.2"),
        ({"dolfinx.py": dolfinx("0.9.0")}, "DOLFINx 0.9.0"),
        ({"dolfinx.py": dolfinx("0.11.0", "complex128")}, "complex128"),
        ({"dolfinx.py": dolfinx("0.11.0", "float32")}, "float32"),
    ],
)
def test_an_unsuitable_dolfinx_is_named_with_the_remedy(tmp_path, changes, cause):
    files = {"mpi4py/MPI.py": "", "petsc4py/PETSc.py": "", "dolfinx.py": dolfinx("0.11.0")}
    for name, text in (files | changes).items():
        if text is not None:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
    # These flags hide the installed packages.
    script = f"import sys; sys.path += {[str(tmp_path), str(ROOT)]}; import dolfinx_nsn"
    run = subprocess.run([sys.executable, "-IS", "-c", script], capture_output=True, text=True)
    message = run.stderr.splitlines()[-1]
    assert message.startswith("ImportError: dolfinx_nsn")
    assert cause in message
    assert "dolfinx-solver-real" in message


@pytest.mark.parametrize("version", ["0.12.0.dev0", "1.0.0"])
def test_a_newer_dolfinx_gets_a_warning(version, monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", version)
    with pytest.warns(UserWarning, match=f"this is {version}.*dolfinx-solver-real"):
        _environment.check()
