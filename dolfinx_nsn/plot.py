"""Pictures in one call: off-screen, in notebooks and under MPI.

Call these functions on all ranks. Rank 0 draws, writes the file if a `path` is given, and returns
the picture, which a notebook shows; other ranks return None. A picture of a mesh is a Pillow image
rendered by pyvista, and a chart is a Matplotlib figure. They need the extra `plot`.

A `source` is a flow or a problem, which stands for its `u` or the first of them; a `Function`; or a
UFL expression such as `u[0]`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_nsn._adaptivity.adapter import model_of
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.evolution import Evolution
from dolfinx_nsn._flows.watching import as_callbacks, has_passed
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._models.start import read_start
from dolfinx_nsn._output import charts, scenes
from dolfinx_nsn._output.files import FilePath, as_path, check_writable, on_first_rank
from dolfinx_nsn._output.grids import Grid, drawable, gather_grid

__all__ = [
    "active_set",
    "animation",
    "convergence",
    "energy",
    "field",
    "grid",
    "interface",
    "mesh",
    "phases",
    "wulff_shape",
]


def field(
    source: Any,
    path: FilePath | None = None,
    *,
    limits: tuple[float, float] | None = None,
    colormap: str = "viridis",
) -> Any:
    """A function in colour: in 1D as a curve, in 3D on the boundary, of a vector its length.

    Args:
        source: What to draw.
        path: An image file, such as "u.png".
        limits: The ends of the colour scale; by default the least and the largest value.
        colormap: The name of one of Matplotlib's.
    """
    draw = partial(scenes.field, limits=limits, colormap=colormap)
    return _scene(_function(source), _title(source), path, draw)


def phases(source: Any, path: FilePath | None = None) -> Any:
    """A colour for each component of a vector-valued function, mixed by their fractions."""
    function = _function(source)
    if len(function.ufl_shape) != 1:
        raise ModelError("phases draws a function with a component for each phase. Use field.")
    return _scene(function, _title(source), path, scenes.phases)


def interface(source: Any, path: FilePath | None = None, *, level: float | None = None) -> Any:
    """A level set: a surface in 3D and a curve in 2D, in a colour for each component.

    Args:
        source: What to draw.
        path: An image file.
        level: The value on the interface; by default midway between the least and the largest.
    """
    return _scene(_function(source), _title(source), path, partial(scenes.interface, level=level))


def active_set(source: Any, path: FilePath | None = None) -> Any:
    """Where the unknown of a flow or a problem is at a bound; of a vector, how many components are.

    Of several unknowns, it shows the first that has bounds. Dirichlet values do not count.
    """
    model = _model(source)
    u, feasible, held = read_start(model), model.feasible, model.bounds.dirichlet
    bounded = (np.isfinite(feasible.lower) | np.isfinite(feasible.upper)) & ~held
    fields, index = model.fields, 0
    for k in reversed(range(len(fields.spaces))):
        if model.nodes.max(bounded[fields.owned_rows(k), fields.slots[k]].any()):
            index = k
    slots, space = fields.slots[index], fields.spaces[index]
    low, high = (((u == bound) & ~held)[:, slots] for bound in (feasible.lower, feasible.upper))
    if low.shape[1] == 1:
        kinds, labels = np.where(low, 1, 2 * high), ["free", "lower bound", "upper bound"]
    else:
        kinds = (low | high).sum(axis=1, keepdims=True)
        labels = ["free", *(f"{k + 1} at a bound" for k in range(low.shape[1]))]
    function = fem.Function(space)
    function.x.array.reshape(-1, low.shape[1])[:] = kinds[fields.nodes[index]]
    return _scene(function, _title(source), path, partial(scenes.classes, labels=labels))


def mesh(source: Any, path: FilePath | None = None) -> Any:
    """The cells of a mesh, or of a source's mesh; in 3D, their faces on the boundary."""
    first = _first(source)
    cells = first if isinstance(first, Mesh) else drawable(first).function_space.mesh
    blank = fem.Function(fem.functionspace(cells, ("Lagrange", 1)))
    return _scene(blank, _title(source), path, scenes.wires)


def grid(source: Any) -> Any:
    """On rank 0, the whole function as a `pyvista.UnstructuredGrid`, for pictures of your own."""
    function = _function(source)
    return on_first_rank(function.function_space.mesh.comm, gather_grid(function).to_pyvista)


def animation(
    flow: Any,
    path: FilePath,
    *,
    until: float,
    frames: int = 40,
    picture: Callable[[Any], Any] | None = None,
    callbacks: Iterable[Callable[[Any], Any]] = (),
) -> None:
    """Run a flow and write a GIF of it. If the run fails, the frames so far are written.

    Args:
        flow: The flow, which ends at the time `until`.
        path: A file that ends in .gif.
        until: The time to reach.
        frames: How many frames follow that of the start, evenly in time; at most one a step.
        picture: Makes an image of the flow, such as `mesh` or `active_set`. By default it is
            `phases` for a vector, else `interface` in 3D, else `field` between the bounds.
        callbacks: As for `run`.
    """
    target, others = as_path(path), as_callbacks(callbacks)
    if not isinstance(flow, Evolution):
        raise ModelError(f"animation needs a flow, not a {type(flow).__name__}.")
    if target.suffix.lower() != ".gif":
        raise ModelError(f"path is '{target}'; use a name that ends in .gif.")
    if not (isinstance(frames, Integral) and frames > 0):
        raise ModelError(f"frames is {frames!r}; use a positive integer.")
    comm = _model(flow).layout.comm
    on_first_rank(comm, lambda: check_writable(target))
    draw = picture or _usual_picture(flow)
    images, times = [draw(flow)], [flow.t]

    def capture(_: Any) -> None:
        if has_passed(times[-1] - times[0], flow.t - times[0], (until - times[0]) / frames):
            images.append(draw(flow))
            times.append(flow.t)

    def write() -> None:
        scenes.save_image(
            images[0], target, save_all=True, append_images=images[1:], duration=100, loop=0
        )

    if not comm.bcast(hasattr(images[0], "save")):
        raise ModelError("picture must return an image, as field, phases and mesh do.")
    try:
        flow.run(until, callbacks=[*others, capture])
    except BaseException:
        # Without messages, since a second Ctrl-C may have stopped this rank alone.
        if comm.rank == 0 and len(images) > 1:
            write()
        raise
    on_first_rank(comm, write)


def energy(flow: Any, path: FilePath | None = None, *, log_time: bool = False) -> Any:
    """A chart of a flow's energy over time, which with `log_time` is on a logarithmic scale."""
    if not isinstance(flow, Evolution) or not len(flow.history):
        raise ModelError("energy draws the history of a flow. Pass one that has taken a step.")
    history, comm = flow.history, _model(flow).layout.comm
    return _chart(comm, path, lambda: charts.energy(history.time, history.energy, log_time))


def convergence(source: Any, path: FilePath | None = None) -> Any:
    """A chart of the corrections and errors in a problem's last solve or a flow's last step."""
    comm = _model(source).layout.comm
    if source.report is None:
        raise ModelError("convergence draws the last solve, and there is none yet. Solve first.")
    steps = source.report.history
    sizes = [step.correction for step in steps], [step.error for step in steps]
    return _chart(comm, path, lambda: charts.convergence(*sizes))


def wulff_shape(
    gamma: Callable[[Any], Any], path: FilePath | None = None, *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Any:
    """A chart of the equilibrium shape of a 2D anisotropy.

    It is the shape of a region of low u, out of which the gradient points. A region of high u has
    that shape turned by 180 degrees.

    Args:
        gamma: Gives the anisotropy for a UFL vector, as `lambda p: anisotropy.cubic(p, 0.05)` does.
        path: A file, such as "wulff.png" or "wulff.pdf".
        comm: The ranks that call this function.
    """
    return _chart(comm, path, lambda: charts.wulff_shape(gamma))


def _first(source: Any) -> Any:
    """What a source stands for: of a flow or a problem with several functions, the first."""
    unknown = getattr(source, "u", source)
    return unknown[0] if isinstance(unknown, list | tuple) and hasattr(source, "u") else unknown


def _function(source: Any) -> fem.Function:
    function = drawable(_first(source))
    # DOLFINx calls every unnamed function f.
    if hasattr(source, "u") and function.name == "f":
        function.name = "u"
    return function


def _title(source: Any) -> str:
    return f"t = {source.t:.4g}" if isinstance(source, Evolution) else ""


def _model(source: Any) -> DiscreteModel:
    if (model := model_of(source)) is None:
        raise ModelError(f"This picture needs a flow or a problem, not a {type(source).__name__}.")
    return model


def _usual_picture(flow: Evolution) -> Callable[[Any], Any]:
    model = _model(flow)
    if _first(flow).ufl_shape:
        return phases
    if model.layout.mesh.topology.dim == 3:
        return interface
    if _first(flow) is not model.unknowns[0]:
        return field
    place = model.fields.owned_rows(0), model.fields.slots[0]
    ends = np.hstack([-model.feasible.lower[place], model.feasible.upper[place]])
    low, high = model.nodes.max(ends.max(axis=0, initial=-np.inf))
    return partial(field, limits=(-low, high) if np.isfinite([low, high]).all() else None)


def _scene(
    function: fem.Function, title: str, path: FilePath | None, draw: Callable[[Grid, str], Any]
) -> Any:
    whole, comm = gather_grid(function), function.function_space.mesh.comm
    return _drawn(comm, path, lambda: draw(whole, title), scenes.save_image)


def _chart(comm: MPI.Comm, path: FilePath | None, draw: Callable[[], Any]) -> Any:
    return _drawn(comm, path, draw, charts.save_figure)


def _drawn(comm: MPI.Comm, path: FilePath | None, draw: Callable[[], Any], save: Any) -> Any:
    target = None if path is None else as_path(path)

    def work() -> Any:
        picture = draw()
        if target:
            save(picture, target)
        return picture

    return on_first_rank(comm, work)
