"""Opens the series of `paraview-series.py` in ParaView, and compares their values."""

import sys
from pathlib import Path

import numpy as np
from paraview import servermanager, simple
from paraview.vtk.util.numpy_support import vtk_to_numpy

FOLDER = Path(sys.argv[1])


def frames(reader):
    """For each time, a row of x, y and u for each point."""
    found = {}
    for time in reader.TimestepValues:
        reader.UpdatePipeline(time)
        grid = servermanager.Fetch(reader)
        arrays = grid.GetPoints().GetData(), grid.GetPointData().GetArray("u")
        points, values = map(vtk_to_numpy, arrays)
        assert grid.GetNumberOfCells() > 0
        found[time] = np.column_stack([points[:, :2], values])
    return found


def in_order(rows):
    return rows[np.lexsort(rows[:, :2].round(9).T)]


earlier = frames(simple.XDMFReader(FileNames=[str(FOLDER / "earlier.xdmf")]))
for name in ("fixed", "adaptive", "restarted", "u"):
    right = {float(f.stem.partition("-")[2]): np.load(f) for f in FOLDER.glob(f"{name}-*.npy")}
    right.update(earlier if name == "u" else {})
    found = frames(simple.OpenDataFile(str(FOLDER / f"{name}.xdmf")))
    assert sorted(found) == sorted(right), (name, sorted(found), sorted(right))
    for time, rows in found.items():
        # Single precision would be off by 1e-8.
        np.testing.assert_allclose(in_order(rows), in_order(right[time]), 0, 1e-14)
    print(f"ParaView reads the {len(found)} frames of {name}.xdmf.")
