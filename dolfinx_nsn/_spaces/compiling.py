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
from collections.abc import Callable, Iterator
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
from ufl.classes import IntValue, Power
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import on_every_rank

type Sources = list[ufl.Form] | list[tuple[Expr, Floats]]

_LARGEST_PRODUCT = 8
# These let the compiler take what is constant in a cell out of the quadrature loop, which makes a
# conductor's matrix three times as fast. Unlike -ffast-math, they keep NaN and infinity.
_TUNED_FLAGS = ["-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]
_TUNED = "dolfinx_nsn_tuned"


def compile_form(form: ufl.Form | None, **keywords: Any) -> Any:
    """`fem.form` of one form, with its keywords. An empty form gives None."""
    if form is None or form.empty():
        return None
    comm = form.ufl_domains()[0].ufl_cargo().comm
    is_tuned = any(_TUNED in integral.metadata() for integral in form.integrals())
    settings = _built(comm, [form], keywords.get("form_compiler_options"), is_tuned=is_tuned)
    return fem.form(form, jit_options=settings, jit_comm=MPI.COMM_SELF, **keywords)


def tuned(form: ufl.Form) -> ufl.Form:
    """A form that takes longer to compile and less to assemble.

    Its small whole powers become products, since FFCx calls `pow`.
    """

    def rebuilt(item: Expr, *operands: Expr) -> Expr:
        if isinstance(item, Power) and isinstance(operands[1], IntValue):
            base, exponent = operands[0], int(operands[1])
            if 1 < exponent <= _LARGEST_PRODUCT:
                return functools.reduce(mul, [base] * exponent)
        return plain.reuse_if_untouched(item, *operands)

    plain = MultiFunction()
    return ufl.Form(
        [
            part.reconstruct(
                map_expr_dag(rebuilt, part.integrand()), metadata=part.metadata() | {_TUNED: 1}
            )
            for part in form.integrals()
        ]
    )


def compile_expression(comm: MPI.Comm, expression: Expr, points: Floats) -> fem.Expression:
    """`fem.Expression` at points of the reference cell, which has a row for each."""
    options = _built(comm, [(expression, points)])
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


def _ffcx(sources: Sources, options: dict[str, Any], settings: dict[str, Any]) -> Any:
    compiler = compile_forms if isinstance(sources[0], ufl.Form) else compile_expressions
    return compiler(list(sources), options=options, **settings)


def _built(
    comm: MPI.Comm,
    sources: Sources,
    chosen: dict[str, Any] | None = None,
    *,
    is_tuned: bool = False,
) -> dict[str, Any]:
    """The JIT options under which FFCx finds the finished module.

    Rank 0 goes first, so that only the ranks which cannot see its folder compile too.
    """
    settings = jit.get_options()
    settings["cffi_extra_compile_args"] = [
        *settings["cffi_extra_compile_args"],
        *_TUNED_FLAGS * is_tuned,
    ]
    for builds in (comm.rank == 0, comm.rank > 0):
        with on_every_rank(comm):
            if builds:
                folder = _find_or_build(sources, _options(chosen), settings)
    return settings | {"cache_dir": folder}


def _find_or_build(sources: Sources, options: dict[str, Any], settings: dict[str, Any]) -> Path:
    def build(folder: Path) -> None:
        _ffcx(sources, options, settings | {"cache_dir": folder})

    # All that FFCx names a module by.
    tag = [sorted(options.items()), settings["cffi_extra_compile_args"], settings["cffi_debug"]]
    tag += sysconfig.get_config_vars("CFLAGS", "SOABI")
    name = ffcx.naming.compute_signature(sources, str(tag))
    with suppress(OSError):
        return _publish(build, settings["cache_dir"] / "dolfinx_nsn" / name)
    try:
        return _publish(build, _temporary_cache() / name)
    except OSError as error:
        raise OSError(
            f"FFCx can compile neither in {settings['cache_dir']} nor in a temporary folder: "
            f"{error}. Set XDG_CACHE_HOME or TMPDIR to a folder that you can write to."
        ) from error


def _publish(build: Callable[[Path], None], folder: Path) -> Path:
    """Make sure that `folder` holds the module, undamaged."""
    if _is_intact(folder):
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".draft", dir=folder.parent) as private:
        draft = Path(private, "module")
        with _log_handlers_restored():
            build(draft)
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
