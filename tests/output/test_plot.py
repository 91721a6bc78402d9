"""Pictures, judged by their pixels and by the data in the charts."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from PIL import Image
from runs import COMM, DT, scalar_flow, square
from sample_meshes import box

import dolfinx_nsn as nsn

BLUE, ORANGE, GREEN, GREY = (31, 119, 180), (255, 127, 14), (44, 160, 44), (224, 224, 224)


def function(msh, values, element=("Lagrange", 1)):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(values)
    return result


def where(image, colour):
    """The pixels of a colour, left of the legend."""
    return abs(np.asarray(image.convert("RGB"), int)[:, :660] - colour).max(axis=2) <= 3


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(("size", "scale"), [(1.0, 1.0), (1e-9, 1e-27)])
def test_field_shows_the_whole_mesh_in_any_units(size, scale, shared_path):
    u = function(square(4, size=size), lambda x: scale * (x[0] + x[1]) / size)
    image = nsn.plot.field(u, shared_path / "u.png", limits=(0, scale), colormap="bwr")
    assert (image is None) == (COMM.rank > 0)
    image = Image.open(shared_path / "u.png")
    rows, columns = np.nonzero(where(image, (255, 0, 0)))
    # The upper right half is above the limit.
    assert len(rows) == pytest.approx(np.ptp(rows) * np.ptp(columns) / 2, rel=0.04)
    assert np.ptp(rows) > 500
    assert (rows.mean() - rows.min()) / np.ptp(rows) == pytest.approx(1 / 3, abs=0.02)
    assert (columns.mean() - columns.min()) / np.ptp(columns) == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parallel(1, 2)
def test_phases_have_their_areas():
    def fractions(x):
        return 1.0 * np.array(
            [x[0] < 0.5, (x[0] > 0.5) & (x[1] < 0.25), (x[0] > 0.5) & (x[1] > 0.25)]
        )

    if image := nsn.plot.phases(function(square(4), fractions, ("DG", 0, (3,)))):
        areas = np.array([where(image, colour).sum() for colour in (BLUE, ORANGE, GREEN)])
        assert areas / areas.sum() == pytest.approx([0.5, 0.125, 0.375], abs=0.01)


@pytest.mark.parallel(1, 2)
def test_active_set_is_where_the_bounds_hold():
    msh = square(8)
    target = function(msh, lambda x: 8 * x[0] - 2, ("DG", 0))
    c = fem.Function(target.function_space)
    problem = nsn.MinimizationProblem((c - target) ** 2 * ufl.dx, c, constraints=[abs(c) <= 1])
    problem.solve()
    if image := nsn.plot.active_set(problem):
        areas = np.array([where(image, colour).sum() for colour in (BLUE, GREY, ORANGE)])
        assert areas / areas.sum() == pytest.approx([1 / 8, 2 / 8, 5 / 8], abs=0.01)


@pytest.mark.parallel(1, 2)
def test_the_interface_of_a_ball_is_round():
    u = function(box("hexahedron", 10), lambda x: ((x - 0.5) ** 2).sum(axis=0))
    images = [nsn.plot.interface(u, level=level) for level in (0.4**2, -1.0)]
    if COMM.rank == 0:
        ball, empty = (np.ptp(np.asarray(image), axis=2) > 10 for image in images)
        rows, columns = np.nonzero(ball)
        assert len(rows) == pytest.approx(np.pi / 4 * np.ptp(rows) * np.ptp(columns), rel=0.05)
        assert not empty.any()


def test_mesh_shows_each_edge():
    image = nsn.plot.mesh(square(5, cell_type=mesh.CellType.quadrilateral))
    dark = np.asarray(image.convert("L"))[image.height // 2] < 200
    assert (np.diff(dark.astype(int)) == 1).sum() == 6


@pytest.mark.parallel(1, 3)
def test_grid_joins_the_ranks():
    u = function(square(1), lambda x: np.array([x[0], 2 * x[1]]), ("Lagrange", 1, (2,)))
    grids = [nsn.plot.grid(source) for source in (u.sub(1), u[1], ufl.div(u))]
    if COMM.rank == 0:
        for grid in grids[:2]:
            assert (grid.n_points, grid.area) == (4, pytest.approx(1))
            assert grid.active_scalars == pytest.approx(2 * grid.points[:, 1])
        assert grids[2].cell_data["value"] == pytest.approx([3, 3])


def test_an_interval_is_drawn_as_curves():
    flow = scalar_flow(box("interval", 9), nsn.AllenCahn)
    for picture in (nsn.plot.field, nsn.plot.active_set):
        assert where(picture(flow), BLUE).sum() > 100


@pytest.mark.parallel(1, 2)
def test_animation_has_its_frames_even_after_a_failure(shared_path):
    def fail(flow):
        if flow.t > 5.5 * DT:
            raise KeyError

    flow = scalar_flow()
    nsn.plot.animation(flow, shared_path / "a.gif", until=4 * DT, frames=2)
    assert (flow.t, Image.open(shared_path / "a.gif").n_frames) == (4 * DT, 3)
    with pytest.raises(KeyError):
        nsn.plot.animation(flow, shared_path / "b.gif", until=8 * DT, callbacks=[fail])
    COMM.barrier()
    assert Image.open(shared_path / "b.gif").n_frames == 2


def test_charts_hold_the_histories(tmp_path):
    flow = scalar_flow()
    flow.run(2 * DT)
    (line,) = nsn.plot.energy(flow, tmp_path / "e.pdf").axes[0].lines
    assert line.get_xydata()[-1] == pytest.approx([2 * DT, flow.energy()])
    assert (tmp_path / "e.pdf").read_bytes().startswith(b"%PDF")
    line, _ = nsn.plot.convergence(flow).axes[0].lines
    assert line.get_ydata()[0] == flow.report.history[0].correction
    assert line.get_xdata()[-1] == flow.report.iterations


def test_wulff_shapes_are_the_known_ones():
    def outline(gamma):
        return nsn.plot.wulff_shape(gamma).axes[0].patches[0].get_xy().T

    x, y = outline(lambda p: nsn.anisotropy.elliptic(p, [[4, 0], [0, 1]]))
    assert x**2 / 4 + y**2 == pytest.approx(1, abs=1e-3)
    assert abs(outline(lambda p: abs(p[0]) + abs(p[1]))).max(axis=0) == pytest.approx(1)
    x, _ = outline(lambda p: nsn.anisotropy.kobayashi(p, fem.Constant(square(1), 0.1), 3))
    assert (x.min(), x.max()) == pytest.approx((-0.9, 1.1), abs=1e-3)


@pytest.mark.parallel(1, 2)
def test_bad_requests_are_refused_on_every_rank(shared_path):
    flow, plot = scalar_flow(), nsn.plot
    for call, message in [
        (lambda: plot.field(np.zeros(3)), "cannot be drawn"),
        (lambda: plot.field(flow, shared_path / "u.what"), "no format"),
        (lambda: plot.phases(flow), "Use field"),
        (lambda: plot.active_set(flow.u), "flow or a problem"),
        (lambda: plot.energy(flow), "taken a step"),
        (lambda: plot.convergence(flow), "Solve first"),
        (lambda: plot.wulff_shape(lambda p: p[0]), "not positive"),
        (lambda: plot.wulff_shape(flow.u), "must be a function"),
        (lambda: plot.wulff_shape(lambda p: flow.u * p[0]), "holds a Function"),
        (lambda: plot.animation(flow, shared_path / "a.mp4", until=1), ".gif"),
    ]:
        with pytest.raises(nsn.ModelError, match=message):
            call()


def test_heavy_packages_are_imported_only_when_used():
    heavy = "{'pyvista', 'vtkmodules', 'matplotlib', 'PIL', 'h5py', 'tqdm'}"
    code = f"import sys, dolfinx_nsn; dolfinx_nsn.plot.field; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
