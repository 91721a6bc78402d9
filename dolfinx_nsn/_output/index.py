"""The XDMF file that lists the frames of a series. For one rank."""

import os
import re
import shutil
import xml.etree.ElementTree as ET
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.files import replacing

_NAME = "dolfinx_nsn"
_HEAD = f"""<?xml version="1.0"?>
<Xdmf Version="3.0">
<Domain>
<Grid Name="{_NAME}" GridType="Collection" CollectionType="Temporal">
""".encode()
_TAIL = b"</Grid>\n</Domain>\n</Xdmf>\n"
_FRAME = b'<Grid Name="frame"'
# Enough of an index's end to hold the name of a frame's file, which no other frame has.
_END_BYTES = 4096


class Frame(NamedTuple):
    """An entry of the index."""

    time: float
    checksum: str
    xml: bytes

    @classmethod
    def of(cls, grid: ET.Element) -> Self:
        """The entry for a `Grid` element, with what ParaView needs and others leave out."""
        # Its reader aborts without a value, and reads single precision unless told both.
        for information in grid.iter("Information"):
            information.attrib.setdefault("Value", "JSON")
        for item in grid.iter("DataItem"):
            item.set("Precision", "8")
            item.attrib.setdefault("NumberType", "Float")
        (time,), (checksum,) = grid.findall("Time"), grid.findall("Information[@Name='checksum']")
        ET.indent(grid)
        grid.tail = "\n"
        xml = ET.tostring(grid, encoding="unicode").encode()
        return cls(float(time.attrib["Value"]), checksum.attrib["Value"], xml)

    @property
    def number(self) -> int:
        """The number of the file with its values."""
        return max(map(int, re.findall(rb"/(\d+)\.h5:", self.xml)), default=0)


def read_frames(path: Path) -> list[Frame]:
    """All entries."""
    try:
        (collection,) = ET.parse(path).findall(f"Domain/Grid[@Name='{_NAME}']")
        return [Frame.of(grid) for grid in collection]
    except (ET.ParseError, KeyError, ValueError):
        raise ModelError(
            f"{path} exists and is not a series that run() wrote. Remove it, or give output "
            "another name."
        ) from None


def write_frames(path: Path, frames: list[Frame]) -> None:
    """Replace the index."""
    with replacing(path) as file:
        file.write(b"".join([_HEAD, *(frame.xml for frame in frames), _TAIL]))


def last_frame(path: Path) -> Frame | None:
    """The last entry, read from the file's end. None unless `write_frames` could have left it."""
    with suppress(FileNotFoundError, ET.ParseError, KeyError, ValueError), path.open("rb") as file:
        if file.read(len(_HEAD)) == _HEAD:
            size, length = file.seek(0, os.SEEK_END), _END_BYTES
            while _FRAME not in (end := _before(file, size, length)) and length < size:
                length *= 2
            if end.endswith(_TAIL):
                frame = Frame.of(ET.fromstring(text := end[end.rindex(_FRAME) : -len(_TAIL)]))
                # An earlier release's index is to be written anew.
                return frame if frame.xml == text else None
    return None


def append_frame(path: Path, frame: Frame, spare: Path) -> None:
    """Add an entry to an index that has one, at a cost that does not grow with its length.

    A write in place could be cut short by a kill. So the entry goes into `spare`, a copy that is
    one entry behind, and the two files then trade names.
    """
    path, former = path.resolve(), spare.with_suffix(".former")
    try:
        former.unlink(missing_ok=True)
        os.link(path, former)
    except OSError:
        # Some file systems have no hard links.
        write_frames(path, [*read_frames(path), frame])
        return
    try:
        # A spare with a second name, as in a backup by links, is not ours to change.
        if spare.exists() and spare.stat().st_nlink > 1:
            spare.unlink()
        spare.touch()
        with path.open("rb") as index, spare.open("r+b") as copy:
            copy.seek(index.seek(_shared_bytes(index, copy)))
            shutil.copyfileobj(index, copy)
            copy.seek(-len(_TAIL), os.SEEK_CUR)
            copy.write(frame.xml + _TAIL)
            copy.truncate()
            os.fsync(copy.fileno())
        spare.replace(path)
        former.replace(spare)
    except OSError as error:
        message = f"{path} was not written, and is as it was: {error.strerror}"
        raise OSError(error.errno, message) from error


def _shared_bytes(index: BinaryIO, copy: BinaryIO) -> int:
    """The length of the copy without its tail, if it is an earlier state of the index; else 0."""
    length = copy.seek(0, os.SEEK_END) - len(_TAIL)
    if length <= 0:
        return 0
    is_earlier = _before(copy, length, _END_BYTES) == _before(index, length, _END_BYTES)
    return length if is_earlier and copy.read() == _TAIL else 0


def _before(file: BinaryIO, position: int, length: int) -> bytes:
    return file.read(position - file.seek(max(position - length, 0)))
