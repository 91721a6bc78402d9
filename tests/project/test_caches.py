"""The caches of Numba's kernels and of FFCx's modules."""

import importlib
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import cffi
import numba
import pytest
import ufl
from dolfinx import fem, jit, mesh

from dolfinx_nsn._spaces.compiling import compile_form

ROOT = Path(__file__).parents[2]
IMPORT = "from dolfinx_nsn._algebra.jit import helper, kernel\n"
TOY = {
    "__init__": "",
    "constants": "FACTOR = 2",
    "helpers": IMPORT + "from .constants import FACTOR\n@helper\ndef times(x): return FACTOR * x",
    "kernels": IMPORT + "from toy import helpers\n@kernel\ndef scaled(x): return helpers.times(x)",
    "unrelated": "",
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Gives the kernel of a package that is written to a new folder, with changes."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def installed(**changes):
        folder = tmp_path / f"site{len(list(tmp_path.iterdir()))}"
        (folder / "toy").mkdir(parents=True)
        for name, text in (TOY | changes).items():
            (folder / "toy" / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(folder)
        for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
            del sys.modules[name]
        return importlib.import_module("toy.kernels").scaled

    return installed


def was_loaded(kernel):
    return bool(kernel.stats.cache_hits) and not kernel.stats.cache_misses


def test_a_kernel_is_kept_until_a_file_that_it_imports_changes(install):
    assert install()(3) == 6
    moved = install(unrelated="NEW = 1")
    assert moved(3) == 6 and was_loaded(moved)
    assert install(constants="FACTOR = 5")(3) == 15


def test_an_upgrade_during_a_run_does_not_get_that_runs_kernel(install):
    running = install()
    Path(sys.modules["toy.constants"].__file__).write_text("FACTOR = 5")
    assert running(3) == 6
    assert install(constants="FACTOR = 5")(3) == 15


def test_two_runs_keep_each_others_signatures(install):
    first, second = install(), install()
    assert (first(3), second(0.25)) == (6, 0.5)
    third = install()
    assert (third(3), third(0.25)) == (6, 0.5) and was_loaded(third)


def test_a_damaged_kernel_is_compiled_again(install, tmp_path):
    install()(3)
    (entry,) = (tmp_path / "cache" / "dolfinx_nsn").iterdir()
    entry.write_bytes(entry.read_bytes()[:-500] + bytes(500))
    repaired, kept = install(), install()
    assert repaired(3) == 6 and not was_loaded(repaired)
    assert kept(3) == 6 and was_loaded(kept)


def test_kernels_run_without_a_place_to_keep_them(install, tmp_path, caplog, monkeypatch):
    # Unlike a folder without permissions, a file stops the superuser too.
    (tmp_path / "cache").touch()
    assert install()(3) == 6
    assert "Set XDG_CACHE_HOME or NUMBA_CACHE_DIR" in caplog.text
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "advised"))
    install()(3)
    kept = install()
    assert kept(3) == 6 and was_loaded(kept)


def test_other_users_of_numba_are_left_alone():
    names = {}
    exec("def double(x): return 2 * x", names)
    assert numba.njit(names["double"])(4) == 8


@pytest.fixture
def form_cache(shared_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path / "fenics", ""))
    return shared_path / "fenics"


def length():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    return domain.comm.allreduce(fem.assemble_scalar(compile_form(1 * ufl.dx(domain))))


def before_the_compiler(monkeypatch, action):
    """Do something once, when FFCx has taken its lock and is about to call the C compiler."""
    original = cffi.FFI.compile

    def replacement(*arguments, **keywords):
        monkeypatch.setattr(cffi.FFI, "compile", original)
        action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(cffi.FFI, "compile", replacement)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parallel(1, 2)
def test_ctrl_c_in_ffcx_reaches_all_ranks_and_leaves_no_lock(form_cache, monkeypatch):
    handlers = list(logging.getLogger().handlers)
    before_the_compiler(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        length()
    assert logging.getLogger().handlers == handlers
    assert length() == pytest.approx(1)
    assert len(list((form_cache / "dolfinx_nsn").iterdir())) == 1


def test_a_run_killed_in_ffcx_leaves_no_lock(form_cache):
    script = """
import os, dolfinx_nsn, cffi, ufl
from mpi4py import MPI
from dolfinx import mesh
from dolfinx_nsn._spaces.compiling import compile_form
cffi.FFI.compile = lambda *arguments, **keywords: os.kill(os.getpid(), 9)
compile_form(1 * ufl.dx(mesh.create_unit_interval(MPI.COMM_WORLD, 4)))
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(form_cache.parent)}
    killed = subprocess.run([sys.executable, "-c", script], env=environment, cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL and list(form_cache.rglob("*.c"))
    assert length() == pytest.approx(1)


def test_a_run_that_another_overtakes_in_ffcx_takes_its_module(form_cache, monkeypatch):
    lengths = []
    before_the_compiler(monkeypatch, lambda: lengths.append(length()))
    lengths.append(length())
    assert lengths == pytest.approx([1, 1])
    assert len(list(form_cache.rglob("*.so"))) == 1


def test_a_module_is_kept_unless_it_is_damaged(form_cache, monkeypatch):
    length()
    (library,) = form_cache.rglob("*.so")
    library.unlink()
    library.write_bytes(b"damaged")
    assert length() == pytest.approx(1) and library.stat().st_size > 1000
    before_the_compiler(monkeypatch, lambda: pytest.fail("compiled again"))
    assert length() == pytest.approx(1)


@pytest.mark.parallel(1, 2)
def test_forms_compile_without_a_place_to_keep_them(form_cache):
    form_cache.touch()
    assert length() == pytest.approx(1)


def test_the_package_calls_ffcx_and_numbas_cache_in_one_place():
    for path in (ROOT / "dolfinx_nsn").rglob("*.py"):
        if path.name != "compiling.py":
            text = path.read_text()
            for call in ("fem.form(", "fem.Expression(", "compile_expressions(", "cache=True"):
                assert call not in text, (path, call)
