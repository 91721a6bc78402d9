"""Compiled kernels on disk, named by everything that their machine code depends on.

Numba's own cache looks only at a kernel's own file, so it misses a changed helper, and two
processes can spoil the index that its signatures share. Here each signature has one file, which
appears by a rename and begins with its checksum.
"""

import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize, sigutils, types

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Numba's settings that change the machine code.
_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
# Parsing all sources would add a fifth to the time of importing the package.
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*|.*)", re.MULTILINE)


def keep_on_disk(dispatcher: Any) -> Callable[..., Any]:
    """Give a Numba dispatcher this cache. One whose source is not in a file gets none."""
    if not config.DISABLE_JIT:
        with suppress(OSError):
            dispatcher._cache = _KernelCache(dispatcher.py_func)  # noqa: SLF001
    return dispatcher


class _KernelCache(caching.NullCache):
    """The compiled signatures of one function."""

    def __init__(self, function: Any) -> None:
        module, path = function.__module__ or "", Path(function.__code__.co_filename)
        self._name = f"{path.stem}.{function.__name__}"
        # The sources are read on import: by the first call, they may have been replaced.
        self._identity = (
            module,
            function.__qualname__,
            function.__code__.co_firstlineno,
            [cell.cell_contents for cell in function.__closure__ or ()],
            _digest_with_imports(module, path),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None if its file is missing or damaged."""
        context.refresh()
        with suppress(OSError):
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                parts = pickle.loads(payload)
                return compiler.CompileResult._rebuild(context, *parts)  # noqa: SLF001
        _explain_the_pause()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled function, if it holds no address of this process."""
        if compiled.library.has_dynamic_globals:
            return
        payload = serialize.dumps(compiled._reduce())  # noqa: SLF001
        path = self._path(signature, compiled.codegen)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.draft")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError:
            _explain_the_loss(path.parent)
        finally:
            with suppress(OSError):
                draft.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments, result = sigutils.normalize_signature(signature)
        key = (
            self._identity,
            [_describe(argument) for argument in (*arguments, result)],
            codegen.magic_tuple(),
            [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__],
            [getattr(config, name, None) for name in _SETTINGS],
        )
        return _folder() / f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


def _folder() -> Path:
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(config.CACHE_DIR or user) / "dolfinx_nsn"


def _describe(kind: Any) -> object:
    """A Numba type, with the field names that the text of a named tuple leaves out."""
    if isinstance(kind, types.BaseTuple):
        return str(kind), getattr(kind, "fields", ()), [_describe(member) for member in kind]
    return str(kind)


@functools.cache
def _digest_with_imports(module: str, path: Path) -> str:
    """A hash of a module's source, and of all that it imports from its package, however deeply."""
    depth = module.count(".") + (path.stem == "__init__")
    root = path.parents[min(depth, len(path.parents) - 1)]
    found, waiting = {path}, [path]
    while waiting:
        new = _read(waiting.pop(), root, module.partition(".")[0])[1] - found
        found |= new
        waiting += new
    digests = [_read(file, root, module.partition(".")[0])[0] for file in sorted(found)]
    return hashlib.sha256(b"".join(digests)).hexdigest()


@functools.cache
def _read(path: Path, root: Path, package: str) -> tuple[bytes, set[Path]]:
    """The hash of a source file, and the files that it imports from the package under `root`."""
    source = path.read_bytes()
    imported = set()
    for choices in _imports(source, path.relative_to(root).parent.parts):
        stems = [root.joinpath(*name) for name in choices if name[:1] == [package]]
        files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
        imported.update([file for file in files if file.is_file()][:1])
    return hashlib.sha256(source).digest(), imported


def _imports(source: bytes, folder: tuple[str, ...]) -> Iterator[list[list[str]]]:
    """For each imported name, the modules that it may come from, the most specific first."""
    for dots, origin, names in _IMPORT.findall(source.decode()):
        parent = list(folder[: len(folder) + 1 - len(dots)]) if dots else []
        parent += origin.split(".") if origin else []
        yield from ([parent + name.split("."), parent] for name in re.findall(r"[\w.]+", names))


@functools.cache
def _explain_the_pause() -> None:
    _tell(
        "dolfinx_nsn is compiling its kernels for this kind of problem. That takes up to a "
        "minute, once: they are kept on disk."
    )


@functools.cache
def _explain_the_loss(folder: Path) -> None:
    _tell(
        f"dolfinx_nsn cannot keep its kernels in {folder}, so the next run will compile them "
        "again. Set XDG_CACHE_HOME or NUMBA_CACHE_DIR to a folder that you can write to."
    )


def _tell(message: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        logging.getLogger("dolfinx_nsn").warning(message)
