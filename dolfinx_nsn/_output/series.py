"""A time series for ParaView.

DOLFINx writes each frame to an HDF5 file of its own, and one XDMF index lists them. So the mesh
and the number of ranks may change from frame to frame, and a killed run leaves a valid series.
"""

import json
import logging
import re
import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.components import Components, count_components
from dolfinx_nsn._output.files import check_writable, on_first_rank
from dolfinx_nsn._output.index import Frame, append_frame, last_frame, read_frames, write_frames

type Functions = Mapping[str, fem.Function]


class Series:
    """Adds frames to a new or existing series. All calls are collective.

    Args:
        path: The index.
        time: The time of the first frame to come.
        functions: Its functions, by name. They share a mesh, and may be of any element.
        provenance: What to record with the first frame that is written.
    """

    def __init__(
        self, path: Path, time: float, functions: Functions, provenance: Mapping[str, Any]
    ) -> None:
        if path.suffix != ".xdmf":
            raise ModelError(f"output is '{path}'; use a name that ends in .xdmf.")
        self._path, self._folder = path, path.with_name(f"{_plain(path.stem)}_frames")
        self._provenance: Mapping[str, Any] | None = provenance
        self._comm = _mesh_of(functions).comm
        self._components: Components | None = None
        # These two are kept on rank 0.
        self._last: Frame | None = None
        self._mesh_elements: list[ET.Element] = []
        _labels(functions)
        checksum = _checksum(functions)
        if not self._comm.bcast(on_first_rank(self._comm, lambda: self._take_up(time, checksum))):
            self.write(time, functions)

    def write(self, time: float, functions: Functions) -> None:
        """Add one frame."""
        mesh, checksum, labels = _mesh_of(functions), _checksum(functions), _labels(functions)
        components = self._components
        if components is None or components.mesh is not mesh:
            components = Components(mesh)
        is_new = components is not self._components
        size = _size(functions, with_mesh=is_new)
        piece = self._comm.bcast(on_first_rank(self._comm, lambda: self._next_piece(size)))
        parts = (part for function in functions.values() for part in components.of(function))
        with io.XDMFFile(mesh.comm, piece, "w") as file:
            if is_new:
                file.write_mesh(mesh)
            for label, part in zip(labels, parts, strict=True):
                part.name = _plain(label)
                file.write_function(part, 0.0, mesh_xpath="/Xdmf/Domain")
        on_first_rank(self._comm, lambda: self._list(piece, time, checksum, labels))
        self._components = components

    def _next_piece(self, size: int) -> Path:
        """The description of a frame whose HDF5 file does not exist, and has room."""
        numbers = count(self._last.number + 1 if self._last else 0)
        files = (self._folder / f"{number:06d}.h5" for number in numbers)
        free = next(file for file in files if not file.exists())
        # HDF5 aborts the process when the disk fills up under it.
        check_writable(free, size)
        return free.with_suffix(".xdmf")

    def _list(self, piece: Path, time: float, checksum: str, labels: list[str]) -> None:
        """Move DOLFINx's description of a frame into the index."""
        written = ET.parse(piece).getroot()
        for item in written.iter("DataItem"):
            item.text = f"{self._folder.name}/{item.text}"
        for attribute, label in zip(written.iter("Attribute"), labels, strict=True):
            attribute.set("Name", label)
        if elements := [*written.iter("Topology"), *written.iter("Geometry")]:
            self._mesh_elements = elements
        grid = ET.Element("Grid", Name="frame", GridType="Uniform")
        ET.SubElement(grid, "Time", Value=repr(float(time)))
        ET.SubElement(grid, "Information", Name="checksum", Value=checksum)
        if self._provenance is not None:
            text, self._provenance = json.dumps(self._provenance), None
            ET.SubElement(grid, "Information", Name="provenance").text = text
        grid.extend([*self._mesh_elements, *written.iter("Attribute")])
        frame = Frame.of(grid)
        if self._last:
            append_frame(self._path, frame, self._folder / "index.spare")
        else:
            write_frames(self._path, [frame])
        self._last = frame
        piece.unlink()

    def _take_up(self, time: float, checksum: str) -> bool:
        """Keep the frames that lead up to this state, and tell whether it is the last of them."""

        def leads_here(frame: Frame) -> bool:
            return frame.time < time or (frame.time, frame.checksum) == (time, checksum)

        check_writable(self._path)
        last = last_frame(self._path)
        if self._path.exists() and not (last and leads_here(last)):
            frames = read_frames(self._path)
            kept = list(filter(leads_here, frames))
            if len(kept) < len(frames):
                self._back_up(frames, time)
            write_frames(self._path, kept)
            last = kept[-1] if kept else None
        check_writable(self._folder / "frame")
        self._last = last
        return last is not None and last.time == time

    def _back_up(self, frames: list[Frame], time: float) -> None:
        names = (self._path.with_suffix(f".{k}.xdmf") for k in count(1))
        backup = next(name for name in names if not name.exists())
        write_frames(backup, frames)
        logging.getLogger("dolfinx_nsn").warning(
            f"{self._path} had frames up to t = {frames[-1].time:g}, and this run starts at "
            f"t = {time:g}. The earlier series is kept as {backup.name}."
        )


def _plain(name: str) -> str:
    """VTK's reader crashes on some other characters in the names of files and data sets."""
    return re.sub(r"[^A-Za-z0-9_.-]", lambda found: f"_{ord(found[0]):x}", name)


def _labels(functions: Functions) -> list[str]:
    """The name of each component."""
    labels = [
        f"{name}_{k}" if function.ufl_shape else name
        for name, function in functions.items()
        for k in range(count_components(function))
    ]
    label, uses = Counter(map(_plain, labels)).most_common(1)[0]
    if uses > 1:
        raise ModelError(f"Two fields would be written as '{label}'. Give one another name.")
    return labels


def _mesh_of(functions: Functions) -> Mesh:
    return next(iter(functions.values())).function_space.mesh


def _size(functions: Functions, *, with_mesh: bool) -> int:
    """An upper bound of a frame's bytes."""
    mesh = _mesh_of(functions)
    points, corners = mesh.geometry.index_map().size_global, mesh.geometry.dofmaps[0].shape[1]
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    size = 8 * (3 * points + corners * cells) * with_mesh + 4 * 8192
    for function in functions.values():
        values = points if function.ufl_element() in ufl.H1 else max(points, cells)
        size += count_components(function) * (8 * values + 8192)
    return int(size)


def _checksum(functions: Functions) -> str:
    """The sum of the first function's bit patterns, which no partition changes."""
    x = next(iter(functions.values())).x
    owned = x.array[: x.index_map.size_local * x.block_size]
    total = _mesh_of(functions).comm.allreduce(int(owned.view(np.uint64).sum()))
    return f"{total % 2**64:016x}"
