"""Pictures of grids, rendered off-screen by pyvista. Each function returns a Pillow image."""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes.util import find_library
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output import charts
from dolfinx_nsn._output.files import replacing
from dolfinx_nsn._output.grids import Grid, optional

_SIZE = (800, 680)
_BAR = {
    "vertical": True,
    "position_x": 0.86,
    "position_y": 0.12,
    "height": 0.72,
    "width": 0.1,
    "title_font_size": 18,
    "label_font_size": 15,
    "fmt": "%.3g",
    "color": "black",
}


def field(grid: Grid, title: str, limits: tuple[float, float] | None, colormap: str) -> Any:
    """The values in colour; of a vector, the length."""
    if grid.values.shape[1] > 1:
        length = np.linalg.norm(grid.values, axis=1, keepdims=True)
        grid = replace(grid, values=length, name=f"|{grid.name}|")
    if grid.points.shape[1] == 1:
        return _curves(grid, title, limits)
    with _scene(grid, title) as (plotter, shape):
        bar = {**_BAR, "title": f"{grid.name}\n"}
        _add(plotter, shape, scalars=grid.name, cmap=colormap, clim=limits, scalar_bar_args=bar)
        return _shot(plotter, grid, beside=True)


def phases(grid: Grid, title: str) -> Any:
    """A colour for each component, mixed by their fractions."""
    if grid.points.shape[1] == 1:
        return _curves(grid, title, None)
    palette, weights = _palette(grid.values.shape[1]), np.maximum(grid.values, 0.0)
    totals = weights.sum(axis=1, keepdims=True)
    colours = np.round(255 * weights / np.where(totals > 0, totals, 1.0) @ palette)
    with _scene(replace(grid, values=colours.astype(np.uint8)), title) as (plotter, shape):
        _add(plotter, shape, scalars=grid.name, rgb=True)
        _legend(plotter, [f"{grid.name}[{k}]" for k in range(len(palette))], palette)
        return _shot(plotter, grid, beside=True)


def classes(grid: Grid, title: str, labels: Sequence[str]) -> Any:
    """Values 0, 1, 2, ... in a colour each, with 0 in grey."""
    if grid.points.shape[1] == 1:
        key = ", ".join(f"{k}: {label}" for k, label in enumerate(labels))
        return _curves(replace(grid, name=key), title, None)
    palette = np.vstack([[0.88] * 3, _palette(len(labels) - 1)])
    colours = np.round(255 * palette[grid.values[:, 0].astype(int)]).astype(np.uint8)
    with _scene(replace(grid, values=colours), title) as (plotter, shape):
        _add(plotter, shape, scalars=grid.name, rgb=True)
        _legend(plotter, labels, palette)
        return _shot(plotter, grid, beside=True)


def interface(grid: Grid, title: str, level: float | None) -> Any:
    """The level set of each component, in the outline of the domain."""
    palette = _palette(grid.values.shape[1])
    with _scene(grid, title) as (plotter, shape):
        shape = shape.cell_data_to_point_data() if grid.cellwise else shape
        values = np.asarray(shape.point_data[grid.name]).reshape(shape.n_points, -1)
        level = (np.nanmin(values) + np.nanmax(values)) / 2 if level is None else level
        plotter.add_mesh(shape.outline(), color="black")
        for column, colour in zip(values.T, palette, strict=True):
            surface = shape.contour([level], scalars=np.ascontiguousarray(column))
            if surface.n_points:
                smooth = bool(surface.n_faces)
                _add(
                    plotter,
                    surface,
                    color=colour,
                    line_width=3,
                    smooth_shading=smooth,
                    ambient=0.3 * smooth,
                    specular=0.4,
                )
        return _shot(plotter, grid)


def wires(grid: Grid, title: str) -> Any:
    """The edges of the cells; in 3D, those on the boundary."""
    with _scene(grid, title) as (plotter, shape):
        if grid.cells.shape[1] == 2:
            plotter.add_mesh(shape, color="black")
            plotter.add_points(shape.points, color="black", point_size=6)
        else:
            _add(plotter, shape, color="white", show_edges=True, edge_color="#203050")
        return _shot(plotter, grid)


def save_image(image: Any, path: Path, **settings: Any) -> None:
    """Write an image in the format that the suffix names."""
    kind = optional("PIL.Image").registered_extensions().get(path.suffix.lower())
    if kind is None:
        raise ModelError(f"'{path}' names no format of images. End it in .png or .jpg.")
    with replacing(path) as file:
        image.save(file, kind, **settings)


@contextmanager
def _scene(grid: Grid, title: str) -> Iterator[tuple[Any, Any]]:
    """A plotter, and the grid in a unit box: graphics libraries work in single precision."""
    _check_graphics()
    points = grid.points - grid.points.min(axis=0)
    shape = replace(grid, points=points / points.max()).to_pyvista()
    pyvista = optional("pyvista")
    # VTK warns that there is no screen before it turns to EGL.
    log = optional("vtkmodules.vtkCommonCore").vtkLogger
    verbosity = log.GetCurrentVerbosityCutoff()
    log.SetStderrVerbosity(log.VERBOSITY_ERROR)
    try:
        plotter = pyvista.Plotter(
            off_screen=True,
            notebook=False,
            window_size=list(_SIZE),
            theme=pyvista.themes.DocumentTheme(),
        )
    finally:
        log.SetStderrVerbosity(verbosity)
    try:
        if title:
            plotter.add_text(title, position="upper_edge", font_size=11, color="black")
        yield plotter, shape
    finally:
        plotter.close()


@cache
def _check_graphics() -> None:
    """VTK ends the process when it finds nothing to render with."""
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY")
    if not (has_screen or find_library("EGL") or find_library("OSMesa")):
        raise ImportError(
            "Pictures need a screen, EGL or OSMesa, and none was found. On Debian or Ubuntu, run "
            "sudo apt-get install libegl1 libegl-mesa0 libgl1-mesa-dri libgl1."
        )


def _add(plotter: Any, shape: Any, **style: Any) -> None:
    # Light would falsify the colours of a flat picture.
    plotter.add_mesh(shape, lighting=shape.bounds[5] > shape.bounds[4], **style)


def _legend(plotter: Any, labels: Sequence[str], palette: Floats) -> None:
    spacing = min(30, (_SIZE[1] - 120) // len(labels))
    for k, (label, colour) in enumerate(zip(labels, palette, strict=True)):
        place = (int(0.84 * _SIZE[0]), _SIZE[1] - 90 - spacing * k)
        text = plotter.add_text(f" {label} ", position=place, font_size=8, color="black")
        text.prop.background_color, text.prop.background_opacity = colour, 1.0


def _shot(plotter: Any, grid: Grid, beside: bool = False) -> Any:
    """Render the whole domain, with room `beside` it for a legend."""
    extent = np.ptp(grid.points, axis=0)
    extent = np.pad(extent / extent.max(), (0, 3 - len(extent)))
    camera = plotter.camera
    if extent[2] == 0:
        plotter.view_xy()
        plotter.enable_parallel_projection()
        room = (0.79 if beside else 0.95) * _SIZE[0] / _SIZE[1]
        camera.parallel_scale = max(extent[1] / 0.88, extent[0] / room) / 2
    else:
        plotter.view_vector((1.0, -1.6, 0.9), (0, 0, 1))
        camera.zoom(0.93)
    camera.SetWindowCenter(0.15 if beside else 0.0, 0.03)
    return optional("PIL.Image").fromarray(np.array(plotter.screenshot(return_img=True)))


def _palette(count: int) -> Floats:
    maps = optional("matplotlib").colormaps
    if count <= 10:
        return np.array(maps["tab10"].colors[:count])
    return maps["turbo"](np.linspace(0.1, 0.9, count))[:, :3]


def _curves(grid: Grid, title: str, limits: tuple[float, float] | None) -> Any:
    x = grid.points[grid.cells, 0].mean(axis=1) if grid.cellwise else grid.points[:, 0]
    order, buffer = np.argsort(x), io.BytesIO()
    charts.profile(x[order], grid.values[order], grid.name, title, limits).savefig(
        buffer, format="png"
    )
    return optional("PIL.Image").open(buffer).convert("RGB")
