"""A time series for ParaView.

DOLFINx writes each frame to an HDF5 file of its own, and one XDMF index lists them. So the mesh
and the number of ranks may change from frame to frame, and a killed run leaves a valid series.
"""

import json
import logging
import re
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from dolfinx_nsn._errors import ModelError, on_every_rank
from dolfinx_nsn._output.files import check_writable, on_first_rank, replacing

_NAME = "dolfinx_nsn"
_HEAD = f"""<?xml version="1.0"?>
<Xdmf Version="3.0">
<Domain>
<Grid Name="{_NAME}" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"


class _Frame(NamedTuple):
    time: float
    checksum: str
    xml: str


class Series:
    """Adds frames to a new or existing series. All calls are collective.

    Args:
        path: The index.
        time: The time of the first frame to come.
        functions: Its P1 or Q1 functions, by name.
        provenance: What to record with the first frame that is written.
    """

    def __init__(
        self, path: Path, time: float, functions: Mapping[str, fem.Function],
        provenance: Mapping[str, Any],
    ) -> None:  # fmt: skip
        if path.suffix != ".xdmf":
            raise ModelError(f"output is '{path}'; use a name that ends in .xdmf.")
        # VTK's reader crashes on some other characters in the names that an index holds.
        stem = re.sub(r"[^A-Za-z0-9_.-]", lambda found: f"_{ord(found[0]):x}", path.stem)
        self._path, self._folder = path, path.with_name(f"{stem}_frames")
        self._provenance: Mapping[str, Any] | None = provenance
        self._comm = _mesh_of(functions).comm
        self._mesh: Mesh | None = None
        # These two are kept on rank 0.
        self._frames: list[_Frame] = []
        self._mesh_elements: list[ET.Element] = []
        checksum = _checksum(functions)
        found = on_first_rank(self._comm, lambda: self._take_up(time, checksum))
        self._number, has_start = self._comm.bcast(found)
        if not has_start:
            self.write(time, functions)

    def write(self, time: float, functions: Mapping[str, fem.Function]) -> None:
        """Add one frame."""
        mesh, checksum = _mesh_of(functions), _checksum(functions)
        piece = self._folder / f"{self._number:06d}.xdmf"
        self._number += 1
        is_new, self._mesh = mesh is not self._mesh, mesh
        # HDF5 aborts the process when the disk fills up under it.
        size = _size(functions, with_mesh=is_new)
        on_first_rank(self._comm, lambda: check_writable(piece.with_suffix(".h5"), size))
        if is_new:
            degree = mesh.geometry.cmaps[0].degree
            self._scalar, self._written = (
                fem.Function(fem.functionspace(mesh, ("Lagrange", k))) for k in (1, degree)
            )
        with on_every_rank(self._comm), io.XDMFFile(mesh.comm, piece, "w") as file:
            if is_new:
                file.write_mesh(mesh)
            for name, function in functions.items():
                for k in range(function.function_space.dofmap.bs):
                    component = self._component(function, k)
                    component.name = f"{name}_{k}" if function.ufl_shape else name
                    file.write_function(component, 0.0, mesh_xpath="/Xdmf/Domain")
        on_first_rank(self._comm, lambda: self._list(piece, time, checksum))

    def _component(self, function: fem.Function, k: int) -> fem.Function:
        """One component, of the geometry's degree as XDMF needs. Phases are no vectors in space."""
        dofmap, scalar = function.function_space.dofmap, self._scalar
        values = function.x.array[k :: dofmap.bs]
        scalar.x.array[scalar.function_space.dofmap.list] = values[dofmap.list]
        if scalar.function_space.mesh.geometry.cmaps[0].degree == 1:
            return scalar
        self._written.interpolate(scalar)
        return self._written

    def _list(self, piece: Path, time: float, checksum: str) -> None:
        """Move DOLFINx's description of a frame into the index."""
        written = ET.parse(piece).getroot()
        for item in written.iter("DataItem"):
            item.text = f"{self._folder.name}/{item.text}"
            # Readers assume four bytes, and DOLFINx writes eight.
            item.set("Precision", "8")
        if elements := [*written.iter("Topology"), *written.iter("Geometry")]:
            self._mesh_elements = elements
        grid = ET.Element("Grid", Name="frame", GridType="Uniform")
        ET.SubElement(grid, "Time", Value=repr(float(time)))
        ET.SubElement(grid, "Information", Name="checksum", Value=checksum)
        if self._provenance is not None:
            text, self._provenance = json.dumps(self._provenance), None
            ET.SubElement(grid, "Information", Name="provenance").text = text
        grid.extend([*self._mesh_elements, *written.iter("Attribute")])
        self._frames.append(_frame(grid))
        _write_index(self._path, self._frames)
        piece.unlink()

    def _take_up(self, time: float, checksum: str) -> tuple[int, bool]:
        """Keep the frames that lead up to this state.

        Returns:
            The first free number for a file, and whether the state is the last frame already.
        """
        check_writable(self._path)
        frames = _read_index(self._path) if self._path.exists() else []
        check_writable(self._folder / "frame")
        self._frames = [f for f in frames if f.time < time or f[:2] == (time, checksum)]
        if len(self._frames) < len(frames):
            names = (self._path.with_suffix(f".{k}.xdmf") for k in count(1))
            backup = next(name for name in names if not name.exists())
            _write_index(backup, frames)
            _write_index(self._path, self._frames)
            logging.getLogger(_NAME).warning(
                "%s had frames up to t = %g, and this run starts at t = %g. The earlier series is "
                "kept as %s.", self._path, frames[-1].time, time, backup.name,
            )  # fmt: skip
        numbers = [int(file.stem) for file in self._folder.iterdir() if file.stem.isdecimal()]
        return max(numbers, default=-1) + 1, any(frame.time == time for frame in self._frames)


def _mesh_of(functions: Mapping[str, fem.Function]) -> Mesh:
    return next(iter(functions.values())).function_space.mesh


def _size(functions: Mapping[str, fem.Function], *, with_mesh: bool) -> int:
    """An upper bound of a frame's bytes."""
    mesh = _mesh_of(functions)
    points, corners = mesh.geometry.index_map().size_global, mesh.geometry.dofmaps[0].shape[1]
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    components = sum(function.function_space.dofmap.bs for function in functions.values())
    numbers = components * points + (3 * points + corners * cells if with_mesh else 0)
    return int(8 * numbers + 8192 * (components + 4))


def _checksum(functions: Mapping[str, fem.Function]) -> str:
    """The sum of the first function's bit patterns, which no partition changes."""
    x = next(iter(functions.values())).x
    owned = x.array[: x.index_map.size_local * x.block_size]
    total = _mesh_of(functions).comm.allreduce(int(owned.view(np.uint64).sum()))
    return f"{total % 2**64:016x}"


def _frame(grid: ET.Element) -> _Frame:
    (time,), (checksum,) = grid.findall("Time"), grid.findall("Information[@Name='checksum']")
    ET.indent(grid)
    grid.tail = "\n"
    xml = ET.tostring(grid, encoding="unicode")
    return _Frame(float(time.attrib["Value"]), checksum.attrib["Value"], xml)


def _read_index(path: Path) -> list[_Frame]:
    try:
        (collection,) = ET.parse(path).findall(f"Domain/Grid[@Name='{_NAME}']")
        return [_frame(grid) for grid in collection]
    except (ET.ParseError, KeyError, ValueError):
        raise ModelError(
            f"{path} exists and is not a series that run() wrote. Remove it, or give output "
            "another name."
        ) from None


def _write_index(path: Path, frames: list[_Frame]) -> None:
    with replacing(path) as file:
        file.write("".join([_HEAD, *(frame.xml for frame in frames), _TAIL]).encode())
