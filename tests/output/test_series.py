"""The cost of a frame, killed runs, and functions of any element."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from checks import COMM, function, square
from dolfinx import fem
from test_output import read

import dolfinx_nsn as nsn
from dolfinx_nsn._output.series import Series

DATA = Path(__file__).parents[1] / "data"


def bytes_moved():
    """What this process has read and written."""
    counters = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counters["rchar"]) + int(counters["wchar"])


def add_frame(path, time):
    """As a run of its own does, with the time as the value."""
    Series(path, time, {"u": function(square(2), lambda x: time + 0 * x[0])}, {})


def assert_frames(path, times):
    frames = read(path)
    assert list(frames) == times
    assert [grid["u"].mean() for grid in frames.values()] == times


def test_the_ten_thousandth_frame_costs_as_much_as_an_early_one(tmp_path):
    def cost(path):
        add_frame(path, 1.0)
        before = bytes_moved()
        add_frame(path, 2.0)
        return bytes_moved() - before

    short, long = tmp_path / "a.xdmf", tmp_path / "b.xdmf"
    for path, copies in ((short, 10), (long, 10_000)):
        add_frame(path, 0.0)
        text = path.read_text()
        frame = text[text.index('<Grid Name="frame"') : text.rindex("</Grid>")]
        path.write_text(text.replace(frame, copies * frame))
    assert cost(long) < 1.2 * cost(short)
    assert long.read_text().count("<Time ") == 10_002


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moment", ["link", "copy", "fsync", "first rename", "second rename"])
def test_a_killed_runs_series_opens_and_goes_on(moment, tmp_path, monkeypatch):
    path, replace = tmp_path / "u.xdmf", Path.replace
    for time in (0.0, 1.0, 2.0):
        add_frame(path, time)

    def die(*arguments):
        raise Killed

    def copy_a_part(source, target):
        target.write(source.read(100))
        die()

    killers = {
        "link": (os, "link", die),
        "copy": (shutil, "copyfileobj", copy_a_part),
        "fsync": (os, "fsync", die),
        "first rename": (Path, "replace", die),
        "second rename": (Path, "replace", lambda *names: die(replace(*names))),
    }
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(*killers[moment])
        add_frame(path, 3.0)
    times = [0.0, 1.0, 2.0, 3.0] if moment == "second rename" else [0.0, 1.0, 2.0]
    assert_frames(path, times)
    add_frame(path, 4.0)
    add_frame(path, 5.0)
    assert_frames(path, [*times, 4.0, 5.0])


def test_a_series_grows_without_hard_links(tmp_path, monkeypatch):
    def refuse(*names):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    for time in (0.0, 1.0, 2.0):
        add_frame(tmp_path / "u.xdmf", time)
    assert_frames(tmp_path / "u.xdmf", [0.0, 1.0, 2.0])


def test_a_series_of_the_first_release_goes_on(tmp_path):
    shutil.copytree(DATA / "series-v1", tmp_path, dirs_exist_ok=True)
    add_frame(tmp_path / "u.xdmf", 2.0)
    add_frame(tmp_path / "u.xdmf", 3.0)
    assert_frames(tmp_path / "u.xdmf", [0.0, 1.0, 2.0, 3.0])
    text = (tmp_path / "u.xdmf").read_text()
    assert text.count("<DataItem") == text.count("NumberType=")
    assert text.count("<Information") + text.count("<Time") == text.count(" Value=")


@pytest.mark.parallel(1, 2)
def test_functions_of_any_element_are_written_under_their_names(shared_path):
    domain = square(3)
    parts = [element("P", "triangle", 2, shape=(2,)), element("DG", "triangle", 1)]
    mixed = fem.Function(fem.functionspace(domain, mixed_element(parts)))
    mixed.sub(0).interpolate(lambda x: x[:2] ** 2)
    mixed.sub(1).interpolate(lambda x: x[0] - x[1])
    functions = {
        "flow": mixed,
        "η / T:1": function(domain, lambda x: x[0] * x[1], element=("P", 2)),
        "grain": function(domain, lambda x: x[1], element=("DG", 0)),
    }
    Series(shared_path / "u.xdmf", 0.0, functions, {}).write(1.0, functions)
    if COMM.rank == 0:
        grid = read(shared_path / "u.xdmf")[1.0]
        (x, y, _), (a, b, _) = np.array(grid.points.T), np.array(grid.cell_centers().points.T)
        for name, expected in {"flow_0": x**2, "flow_1": y**2, "η / T:1": x * y}.items():
            assert grid.point_data[name] == pytest.approx(expected, abs=1e-14)
        for name, expected in {"flow_2": a - b, "grain": b}.items():
            assert grid.cell_data[name] == pytest.approx(expected, abs=1e-14)
    with pytest.raises(nsn.ModelError, match="written as 'flow_1'"):
        Series(shared_path / "v.xdmf", 0.0, functions | {"flow_1": functions["grain"]}, {})
