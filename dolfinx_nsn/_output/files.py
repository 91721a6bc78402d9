"""Writing a file so that it is either whole or as it was."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

from dolfinx_nsn._errors import ModelError, on_every_rank

type FilePath = str | os.PathLike[str]


def as_path(value: Any, name: str = "path") -> Path:
    """A user's argument as a path."""
    if not isinstance(value, str | os.PathLike) or not Path(value).name:
        raise ModelError(f"{name} is {value!r}; use the path of a file.")
    return Path(value).expanduser()


def on_first_rank[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """What `work` returns on rank 0, and None elsewhere. Its errors reach all ranks."""
    with on_every_rank(comm):
        return work() if comm.rank == 0 else None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once all of it is on the disk."""
    path = path.resolve()
    with _beside(path) as partial:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    # This makes the new name last, on those file systems that can sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path, size: int = 0) -> None:
    """Raise now what writing a file of this many bytes would raise about the place."""
    with _beside(path.resolve()) as partial, partial.open("xb") as file:
        if size and hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                # Some file systems cannot reserve space.
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():
        raise ModelError(f"{path} is a folder or a device. Give the path of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:40]}.{os.urandom(4).hex()}.partial")
    try:
        yield partial
    except OSError as error:
        if error.errno is None:
            raise
        message = f"{path} was not written, and is as it was: {error.strerror}"
        raise OSError(error.errno, message) from error
    finally:
        partial.unlink(missing_ok=True)
