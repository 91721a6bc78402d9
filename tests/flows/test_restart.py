"""Checkpoints: going on with other ranks, and refusing files that do not fit."""

import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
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

import dolfinx_nsn as nsn
from dolfinx_nsn._output.archive import import_h5py

h5py = import_h5py()
DATA = Path(__file__).parents[1] / "data"


def slit(comm):
    """Two halves of the square that are not joined, so that u comes to jump at x = 1/2."""
    half = np.array([[0, 0], [0.5, 0], [0, 1], [0.5, 1], [0.25, 0.5]])
    points = np.vstack([half, half + np.array([0.5, 0])])
    fan = np.array([[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]])
    share = slice(None if comm.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, np.vstack([fan, fan + 5])[share], domain, points[share])


def on_hierarchy(comm):
    hierarchy = nsn.MeshHierarchy(square(1, comm, 3e-9, cell_type=mesh.CellType.quadrilateral), 3)
    return scalar_flow(hierarchy.finest, size=3e-9, hierarchy=hierarchy)


FLOWS = {
    "controlled": lambda comm: scalar_flow(square(6, comm), scheme="bdf2", step_tolerance=0.02),
    "periodic": lambda comm: scalar_flow(square(6, comm), periodic=True, scheme="bdf2"),
    "phases": lambda comm: phases_flow(square(6, comm)),
    "Allen-Cahn": lambda comm: scalar_flow(square(6, comm), nsn.AllenCahn, mobility=30.0),
    "nanometres": on_hierarchy,
    "slit": lambda comm: scalar_flow(slit(comm)),
    "empty ranks": lambda comm: scalar_flow(square(1, comm)),
    "adaptive": adaptive_flow,
}


def state(flow):
    functions = [table(getattr(flow, name)).tolist() for name in "uw" if hasattr(flow, name)]
    return functions, flow.t, flow.dt, flow.history.energy.tolist()


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", FLOWS)
def test_a_run_saved_on_two_ranks_goes_on_with_one_or_three(name, shared_path):
    group, path, expected = COMM.Split(COMM.rank // 2), shared_path / "c.h5", None
    if group.size == 2:
        flow = FLOWS[name](group)
        flow.run(3 * DT, checkpoint=path)
        flow.run(5 * DT)
        expected = state(flow)
    functions, t, dt, energies = COMM.bcast(expected)
    for comm in (COMM, MPI.COMM_SELF)[: 1 + (COMM.rank == 0)]:
        flow = FLOWS[name](comm)
        flow.load(path)
        assert flow.t == 3 * DT
        flow.run(5 * DT)
        found = state(flow)
        assert np.array(found[0]) == pytest.approx(np.array(functions), abs=1e-6)
        assert found[1:3] == pytest.approx((t, dt), rel=1e-5)
        assert found[3] == pytest.approx(energies, rel=1e-6, abs=0)


def test_load_restores_every_bit_and_the_data(tmp_path):
    flow, times = scalar_flow(), []
    flow.run(2 * DT)
    flow.dt = 0.25
    flow.save(tmp_path / "c.h5")
    blank = scalar_flow(start=lambda x: 0 * x[0], update=times.append)
    blank.load(tmp_path / "c.h5")
    assert state(blank) == state(flow)
    assert times == [2 * DT]


@pytest.mark.parametrize("make", [scalar_flow, phases_flow])
def test_a_flow_can_be_saved_before_its_first_step(make, tmp_path):
    flow = make()
    start = table(flow.u)
    flow.save(tmp_path / "c.h5")
    flow.step()
    flow.load(tmp_path / "c.h5")
    assert table(flow.u) == pytest.approx(start, abs=1e-15)
    assert (flow.t, len(flow.history)) == (0, 0)
    flow.step()
    assert len(flow.history.mass) == 2


def test_run_saves_at_intervals(tmp_path):
    path, other, seen = tmp_path / "c.h5", scalar_flow(), []

    def look(_):
        if path.exists():
            other.load(path)
        seen.append(round(other.t / DT))

    scalar_flow().run(5 * DT, checkpoint=path, checkpoint_every=2 * DT, callbacks=[look])
    look(None)
    assert seen == [0, 0, 2, 2, 4, 5]


def test_checkpoints_work_beside_the_hdf5_of_petsc(tmp_path):
    code = "import sys, runs, dolfinx.fem.petsc; f = runs.scalar_flow(); f.save(sys.argv[1])"
    command = [sys.executable, "-c", code, tmp_path / "c.h5"]
    subprocess.run(command, cwd=DATA.parent, check=True, timeout=200)
    assert h5py.is_hdf5(tmp_path / "c.h5")


def assert_refused(flow, path, message, error=nsn.ModelError):
    before = state(flow)
    with pytest.raises(error, match=message):
        flow.load(path)
    assert state(flow) == before


@pytest.mark.parallel(1, 2)
def test_another_mesh_or_flow_is_refused(shared_path):
    path = shared_path / "c.h5"
    scalar_flow().run(DT, checkpoint=path)
    for flow, message in [
        (scalar_flow(square(5)), "another mesh: it has 49 vertices"),
        (scalar_flow(square(size=1.001)), "another mesh: it has no vertex at"),
        (scalar_flow(square(diagonal=mesh.DiagonalType.left)), "same vertices, but other cells"),
        (scalar_flow(square(cell_type=mesh.CellType.quadrilateral)), "kind of cell"),
        (scalar_flow(periodic=(1,)), "periodic axes"),
        (scalar_flow(kind=nsn.AllenCahn), "CahnHilliard in the file, AllenCahn here"),
        (phases_flow(), "shape of u"),
    ]:
        assert_refused(flow, path, message)
    assert_refused(flow, shared_path / "absent.h5", "absent.h5", FileNotFoundError)
    assert_refused(flow, shared_path, "not a checkpoint")
    assert_refused(scalar_flow(), DATA / "adaptive-v1.h5", "an adaptive mesh")
    assert_refused(adaptive_flow(n=3), DATA / "adaptive-v1.h5", "another mesh")


@pytest.fixture
def saved(tmp_path):
    """A flow, and a checkpoint of its state a step ago."""
    flow = scalar_flow()
    flow.run(DT, checkpoint=tmp_path / "c.h5")
    flow.step()
    return flow, tmp_path / "c.h5"


def test_truncated_foreign_and_newer_files_are_refused(saved):
    flow, path = saved
    whole = path.read_bytes()
    for size in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        assert_refused(flow, path, "truncated or damaged")
    path.write_text("time,free_energy\n")
    assert_refused(flow, path, "not a checkpoint")
    with h5py.File(path, "w") as file:
        file["u"] = np.zeros(49)
    assert_refused(flow, path, "not a checkpoint")
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 4
    assert_refused(flow, path, "format version 4.*newer dolfinx_nsn")


def test_a_changed_byte_is_refused_or_was_padding(saved):
    flow, path = saved
    whole, refused = path.read_bytes(), 0
    flow.load(path)
    expected = state(flow)
    for place in range(0, len(whole), 67):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            flow.load(path)
        except nsn.ModelError:
            refused += 1
        assert state(flow) == expected
    assert refused > len(whole) / 67 / 2


@pytest.mark.parametrize("kind", ["link", "group link", "virtual", "external", "filter"])
def test_data_from_elsewhere_are_refused(kind, saved):
    flow, path = saved
    twin = str(shutil.copy(path, path.with_name("twin.h5")))
    with h5py.File(path, "r+") as file:
        name = "history" if kind == "group link" else "u"
        u = file["u"][()]
        del file[name]
        if kind == "virtual":
            layout = h5py.VirtualLayout(u.shape, u.dtype)
            layout[:] = h5py.VirtualSource(twin, "u", u.shape)
            file.create_virtual_dataset("u", layout)
        elif kind == "external":
            file.create_dataset("u", data=u, external=[(f"{twin}.raw", 0, u.nbytes)])
        elif kind == "filter":
            file.create_dataset("u", data=u, compression="gzip")
        else:
            file[name] = h5py.ExternalLink(twin, name)
    assert_refused(flow, path, "is a link|not a plain array")


@pytest.mark.parametrize(
    ("change", "message"), [({"cells": "0" * 16}, "other cells"), ({"dt": -1}, "not positive")]
)
def test_right_checksums_do_not_excuse_wrong_contents(change, message, saved):
    flow, path = saved
    with h5py.File(path, "r+") as file:
        text = json.dumps(json.loads(file["description"][()]) | change).encode()
        del file["description"]
        file["description"] = np.bytes_(text)
        file.attrs["checksum"] = np.bytes_(hashlib.sha256(text).hexdigest())
    assert_refused(flow, path, message)


@pytest.mark.parallel(1, 2)
def test_a_full_disk_leaves_the_previous_checkpoint(shared_path):
    flow, path = scalar_flow(), shared_path / "c.h5"
    flow.run(DT, checkpoint=path)
    before = path.read_bytes()
    flow.step()
    with pytest.raises(OSError, match="is as it was") as caught, files_limited_to(len(before) // 2):
        flow.save(path)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == before
    assert os.listdir(shared_path) == ["c.h5"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_leaves_the_previous_checkpoint(saved):
    flow, path = saved
    if (child := os.fork()) == 0:
        try:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
            flow.save(path)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    flow.load(path)
    assert flow.t == DT


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("name", ["fixed", "adaptive"])
def test_files_of_version_1_still_load(name):
    """Two ranks wrote them after three steps. They must never be written anew."""
    path = DATA / f"{name}-v1.h5"
    flow = FLOWS["periodic" if name == "fixed" else name](COMM)
    flow.load(path)
    with h5py.File(path, locking=False) as file:
        record = json.loads(file["description"][()])["provenance"]
        columns = file["points"][()], file["u"][:, -1], file["w"][()]
    assert (record["ranks"], record["versions"]["dolfinx_nsn"]) == (2, "0.1.0")
    assert table(flow.u) == pytest.approx(in_order(columns[0], columns[1]), abs=1e-14)
    assert table(flow.w) == pytest.approx(in_order(columns[0], columns[2]), abs=1e-14)
    assert flow.history.time == pytest.approx(DT * np.arange(4))
    assert flow.energy() == pytest.approx(flow.history.energy[-1], rel=1e-12)
    flow.step()
    assert flow.history.mass == pytest.approx(flow.history.mass[0], rel=1e-10)
    if name == "fixed":
        unbroken = FLOWS["periodic"](COMM)
        unbroken.run(4 * DT)
        assert table(flow.u) == pytest.approx(table(unbroken.u), abs=1e-6)
