"""Every call of FFCx, through a cache that has no locks. All calls are collective.

FFCx marks a module as in the making by a file, and later runs wait for it even if its maker has
died. Here a module is built in a private folder, which a rename then publishes whole.
"""

import atexit
import functools
import hashlib
import logging
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import mul
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.codegeneration.jit import compile_expressions, compile_forms
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import IntValue, Power
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import on_every_rank

type Sources = list[ufl.Form] | list[tuple[Expr, Floats]]

_LARGEST_PRODUCT = 8


def compile_form(form: ufl.Form | None, **keywords: Any) -> Any:
    """`fem.form` of one form, with its keywords. An empty form gives None."""
    if form is None or form.empty():
        return None
    comm = form.ufl_domains()[0].ufl_cargo().comm
    folder = _built(comm, [form], keywords.get("form_compiler_options"))
    return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF, **keywords)


def without_powers(form: ufl.Form) -> ufl.Form:
    """A form with its small whole powers as products. FFCx calls `pow`, which is far slower."""

    def rebuilt(item: Expr, *operands: Expr) -> Expr:
        if isinstance(item, Power) and isinstance(operands[1], IntValue):
            base, exponent = operands[0], int(operands[1])
            if 1 < exponent <= _LARGEST_PRODUCT:
                return functools.reduce(mul, [base] * exponent)
        return plain.reuse_if_untouched(item, *operands)

    plain = MultiFunction()
    return map_integrands(lambda integrand: map_expr_dag(rebuilt, integrand), form)


def compile_expression(comm: MPI.Comm, expression: Expr, points: Floats) -> fem.Expression:
    """`fem.Expression` at points of the reference cell, which has a row for each."""
    options = {"cache_dir": _built(comm, [(expression, points)])}
    return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64)


def compile_kernels(
    comm: MPI.Comm, expressions: list[tuple[Expr, Floats]]
) -> tuple[list[int], Any]:
    """The addresses of the C kernels of expressions at points, and the module that owns them."""
    compiled, module, _ = _ffcx(expressions, _options(), _built(comm, expressions))
    kernels = [expression.tabulate_tensor_float64 for expression in compiled]
    return [int(module.ffi.cast("uintptr_t", kernel)) for kernel in kernels], module


def _options(chosen: dict[str, Any] | None = None) -> dict[str, Any]:
    return _default_options() | (chosen or {})


@functools.cache
def _default_options() -> dict[str, Any]:
    """FFCx formats them for its log in each call, which takes as long as loading a form."""
    return ffcx.get_options({"scalar_type": np.float64})


def _ffcx(sources: Sources, options: dict[str, Any], folder: Path) -> Any:
    compiler = compile_forms if isinstance(sources[0], ufl.Form) else compile_expressions
    return compiler(list(sources), options=options, **jit.get_options({"cache_dir": folder}))


def _built(comm: MPI.Comm, sources: Sources, chosen: dict[str, Any] | None = None) -> Path:
    """A folder in which FFCx finds the finished module.

    Rank 0 goes first, so that only the ranks which cannot see its folder compile too.
    """
    for builds in (comm.rank == 0, comm.rank > 0):
        with on_every_rank(comm):
            if builds:
                folder = _find_or_build(sources, _options(chosen))
    return folder


def _find_or_build(sources: Sources, options: dict[str, Any]) -> Path:
    settings = jit.get_options()
    # All that FFCx names a module by.
    tag = [sorted(options.items()), settings["cffi_extra_compile_args"], settings["cffi_debug"]]
    tag += sysconfig.get_config_vars("CFLAGS", "SOABI")
    name = ffcx.naming.compute_signature(sources, str(tag))
    with suppress(OSError):
        return _publish(sources, options, settings["cache_dir"] / "dolfinx_nsn" / name)
    try:
        return _publish(sources, options, _temporary_cache() / name)
    except OSError as error:
        raise OSError(
            f"FFCx can compile neither in {settings['cache_dir']} nor in a temporary folder: "
            f"{error}. Set XDG_CACHE_HOME or TMPDIR to a folder that you can write to."
        ) from error


def _publish(sources: Sources, options: dict[str, Any], folder: Path) -> Path:
    """Make sure that `folder` holds the module, undamaged."""
    if _is_intact(folder):
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".draft", dir=folder.parent) as private:
        draft = Path(private, "module")
        with _log_handlers_restored():
            _ffcx(sources, options, draft)
        for object_file in draft.glob("*.o"):
            object_file.unlink()
        (draft / "checksum").write_bytes(_checksum(draft))
        try:
            draft.rename(folder)
        except OSError:
            # Another run was faster, or what it left is damaged.
            if not _is_intact(folder):
                shutil.rmtree(folder)
                draft.rename(folder)
    return folder


def _checksum(folder: Path) -> bytes:
    """A hash of the names of FFCx's files, and of the library among them."""
    digest = hashlib.sha256()
    for file in sorted(folder.glob("libffcx*")):
        digest.update(file.name.encode() + (file.read_bytes() if file.suffix == ".so" else b""))
    return digest.digest()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False


@functools.cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="dolfinx_nsn-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def _log_handlers_restored() -> Iterator[None]:
    """FFCx takes the root logger's handlers away, and returns them only if it succeeds."""
    root = logging.getLogger()
    handlers = root.handlers
    try:
        yield
    finally:
        root.handlers = handlers
