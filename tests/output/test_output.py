"""Time series, read back by VTK's own XDMF reader."""

import json
import xml.etree.ElementTree as ET

import dolfinx
import numpy as np
import pytest
from dolfinx import mesh
from runs import (
    COMM,
    DT,
    adaptive_flow,
    files_limited_to,
    in_order,
    phases_flow,
    scalar_flow,
    square,
    table,
)
from sample_meshes import box, triangles

import dolfinx_nsn as nsn


def read(path):
    """The grid of each frame, by its time."""
    import pyvista

    reader, frames = pyvista.get_reader(path), {}
    for time in reader.time_values:
        reader.set_active_time_value(time)
        frames[time] = reader.read().copy()
    return frames


def values_of(grid, name):
    names = sorted(key for key in grid.point_data if key.split("_")[0] == name)
    return in_order(grid.points, np.column_stack([grid[key] for key in names]))


def assert_frames_are_the_states(flow, path, steps=2):
    states = {}

    def keep(_):
        states[flow.t] = {name: table(getattr(flow, name)) for name in "uw" if hasattr(flow, name)}

    keep(flow)
    flow.run(steps * DT, output=path, callbacks=[keep])
    if COMM.rank == 0:
        frames = read(path)
        assert list(frames) == list(states)
        for grid, state in zip(frames.values(), states.values(), strict=True):
            sizes = grid.compute_cell_sizes()
            assert abs(sizes["Length"] + sizes["Area"] + sizes["Volume"]).sum() == pytest.approx(1)
            for name, expected in state.items():
                assert values_of(grid, name) == pytest.approx(expected, abs=1e-14)
    return states


FLOWS = {
    "periodic": lambda: scalar_flow(periodic=True),
    "phases": phases_flow,
    "interval": lambda: scalar_flow(box("interval", 9), nsn.AllenCahn),
    "one cell": lambda: scalar_flow(square(1, cell_type=mesh.CellType.quadrilateral)),
}


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("name", FLOWS)
def test_frames_are_the_states(name, shared_path):
    assert (
        len(assert_frames_are_the_states(FLOWS[name](), shared_path / "a b" / "ü & u:1.xdmf")) == 3
    )


@pytest.mark.parallel(1, 2)
def test_each_frame_of_an_adaptive_run_has_its_mesh(shared_path):
    states = assert_frames_are_the_states(adaptive_flow(), shared_path / "u.xdmf", 4)
    assert len({len(state["u"]) for state in states.values()}) > 1


def test_curved_cells_get_values_at_all_their_nodes(tmp_path):
    points = [[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]]
    flow = scalar_flow(triangles(points, [range(6)], 2), start=lambda x: x[0] / 2)
    flow.run(0.0, output=tmp_path / "u.xdmf")
    (grid,) = read(tmp_path / "u.xdmf").values()
    assert sorted(grid["u"]) == pytest.approx([0, 0, 0, 0.25, 0.25, 0.5])


def test_an_interval_thins_the_frames_and_leaves_the_steps(tmp_path):
    flow = scalar_flow()
    flow.run(7 * DT, output=tmp_path / "u.xdmf", output_every=2.5 * DT)
    assert list(read(tmp_path / "u.xdmf")) == pytest.approx(DT * np.array([0, 3, 5, 7]))
    assert flow.history.dt[1:] == pytest.approx(DT)


@pytest.mark.parallel(1, 2)
def test_later_runs_lose_no_frame(shared_path, caplog):
    flow, path = scalar_flow(), shared_path / "u.xdmf"
    flow.run(DT, output=path, checkpoint=shared_path / "c.h5")
    flow.run(3 * DT, output=path)
    assert not caplog.messages
    first = table(flow.u)
    restarted = scalar_flow(mobility=3.0)
    restarted.load(shared_path / "c.h5")
    restarted.run(2 * DT, output=path)
    second = table(restarted.u)
    scalar_flow(start=lambda x: x[0]).run(0.0, output=path)
    if COMM.rank == 0:
        assert "kept as u.1.xdmf" in caplog.messages[0]
        for name, count, last in (("u.1.xdmf", 4, first), ("u.2.xdmf", 3, second)):
            frames = read(shared_path / name)
            assert list(frames) == pytest.approx(DT * np.arange(count))
            assert values_of(frames[max(frames)], "u") == pytest.approx(last, abs=1e-14)
        (grid,) = read(path).values()
        assert grid["u"] == pytest.approx(grid.points[:, 0])


@pytest.mark.parallel(1, 2)
def test_another_programs_file_is_left_alone(shared_path):
    flow, path = scalar_flow(), shared_path / "mesh.xdmf"
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(flow.u.function_space.mesh)
    COMM.barrier()
    before = path.read_bytes()
    with pytest.raises(nsn.ModelError, match="is not a series"):
        flow.run(DT, output=path)
    assert path.read_bytes() == before


@pytest.mark.parallel(1, 2)
def test_a_series_records_versions_options_and_ranks(shared_path):
    flow = scalar_flow(options=nsn.Options(max_iterations=np.int64(77)))
    flow.run(DT, output=shared_path / "u.xdmf")
    found = ET.parse(shared_path / "u.xdmf").find(".//Information[@Name='provenance']")
    record = json.loads(found.text)
    assert (record["ranks"], record["options"]["max_iterations"]) == (COMM.size, 77)
    assert record["versions"]["dolfinx"] == dolfinx.__version__
    assert record["versions"]["dolfinx_nsn"] == nsn.__version__


@pytest.mark.parallel(1, 2)
def test_a_full_disk_is_an_error_and_leaves_the_series(shared_path):
    flow, path = scalar_flow(), shared_path / "u.xdmf"
    flow.run(DT, output=path)
    with pytest.raises(OSError, match="was not written"), files_limited_to(6000):
        flow.run(3 * DT, output=path)
    assert flow.t == 2 * DT
    assert list(read(path)) == [0, DT]
