"""The HDF5 container of a checkpoint: a description and named arrays, all with checksums."""

import hashlib
import io
import json
import os
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.files import replacing

FORMAT = b"dolfinx_nsn checkpoint"
VERSIONS = (1, 2, 3)
_SIGNATURE = b"\x89HDF\r\n\x1a\n"

type Arrays = dict[str, NDArray[Any]]


def import_h5py() -> Any:
    """h5py, bound to the HDF5 library that it came with.

    Importing `dolfinx.fem.petsc` makes the symbols of PETSc's libraries global. If those include
    another HDF5, a plain import of h5py takes that one, and fails.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def write_archive(path: Path, description: Mapping[str, Any], arrays: Arrays, version: int) -> None:
    """Replace the file at `path` by one of this format version, or leave it as it was."""
    h5py = import_h5py()
    checksums = {name: _checksum(values) for name, values in arrays.items()}
    text = np.bytes_(json.dumps({**description, "checksums": checksums}, indent=1).encode())
    # HDF5 cannot close a file after a failed write, so it never meets the disk. The layout of
    # version 1.10 has checksums on HDF5's own records.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), version
        file.attrs["checksum"] = np.bytes_(hashlib.sha256(text).hexdigest())
        for name, values in {"description": text, **arrays}.items():
            file[name] = values
    with replacing(path) as target:
        target.write(image.getbuffer())


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    """The description and the arrays of a file that passes every check.

    The description holds the format version under "version".
    """
    h5py = import_h5py()
    if path.exists() and not path.is_file():
        raise _foreign(path)
    with path.open("rb") as source:
        if not _SIGNATURE.startswith(source.read(len(_SIGNATURE))):
            raise _foreign(path)
        try:
            with h5py.File(source, "r") as file:
                return _read(file, path)
        except ModelError:
            raise
        except (OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError) as error:
            raise damaged(path, str(error)) from None


def damaged(path: Path, reason: str) -> ModelError:
    """The error for a file that is not as it was written."""
    return ModelError(f"{path} is truncated or damaged ({reason}). Load another checkpoint.")


def _foreign(path: Path) -> ModelError:
    return ModelError(f"{path} is not a checkpoint of dolfinx_nsn. Load a file that save() wrote.")


def _read(file: Any, path: Path) -> tuple[dict[str, Any], Arrays]:
    if "format" not in file.attrs or not np.array_equal(file.attrs["format"], FORMAT):
        raise _foreign(path)
    if (version := int(file.attrs["version"])) not in VERSIONS:
        raise ModelError(
            f"{path} has format version {version}, and this dolfinx_nsn reads versions up to "
            f"{VERSIONS[-1]}. Load it with a newer dolfinx_nsn."
        )
    size = path.stat().st_size
    text = _dataset(file, "description", "S", size).item()
    if hashlib.sha256(text).hexdigest().encode() != file.attrs["checksum"]:
        raise ValueError("the checksum of the description is wrong")
    description, arrays = json.loads(text), {}
    for name, checksum in dict(description["checksums"]).items():
        arrays[name] = _dataset(file, name, "fiub", size)
        if _checksum(arrays[name]) != checksum:
            raise ValueError(f"the checksum of {name} is wrong")
    return {**description, "version": version}, arrays


def _dataset(file: Any, name: str, kinds: str, file_size: int) -> NDArray[Any]:
    """An array that lies plainly in this file. Links open other files, and filters load code."""
    h5py = import_h5py()
    item = file
    for part in name.split("/"):
        is_group = isinstance(item, h5py.Group)
        if not (is_group and isinstance(item.get(part, getlink=True), h5py.HardLink)):
            raise ValueError(f"{name} is missing or is a link")
        item = item[part]
    if (
        not isinstance(item, h5py.Dataset)
        or item.id.get_create_plist().get_layout() != h5py.h5d.CONTIGUOUS
        or item.external
        or item.dtype.kind not in kinds
        or item.nbytes > file_size
    ):
        raise ValueError(f"{name} is not a plain array in this file")
    return np.asarray(item[()])


def _checksum(values: NDArray[Any]) -> str:
    plain = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    digest = hashlib.sha256(f"{plain.dtype.str} {list(values.shape)}".encode())
    digest.update(plain)
    return digest.hexdigest()
