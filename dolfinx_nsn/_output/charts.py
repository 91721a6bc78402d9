"""Line charts. Each function returns a Matplotlib figure, and does not touch pyplot."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.files import replacing
from dolfinx_nsn._output.grids import optional

_DIRECTIONS = 360


def energy(times: Floats, energies: Floats, log_time: bool) -> Any:
    """The energy over time."""
    figure, axes = _figure(xlabel="time", ylabel="energy", xscale="log" if log_time else "linear")
    shown = times > 0 if log_time else slice(None)
    axes.plot(times[shown], energies[shown])
    return figure


def convergence(corrections: Sequence[float], errors: Sequence[float]) -> Any:
    """The sizes of a solve's outer steps. A zero has no place on the scale, and is left out."""
    figure, axes = _figure(xlabel="iteration", ylabel="relative size", yscale="log")
    for values, style, label in (
        (corrections, "o-", "correction"),
        (errors, "s--", "error estimate"),
    ):
        sizes = np.array(values, float)
        axes.plot(np.arange(len(sizes)) + 1, np.where(sizes > 0, sizes, np.nan), style, label=label)
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def profile(
    x: Floats, values: Floats, name: str, title: str, limits: tuple[float, float] | None
) -> Any:
    """The components of a function on an interval."""
    figure, axes = _figure(xlabel="x", ylabel=name, title=title)
    lines = axes.plot(x, values)
    if len(lines) > 1:
        axes.legend(lines, [f"{name}[{k}]" for k in range(len(lines))])
    if limits is not None:
        margin = 0.05 * (limits[1] - limits[0])
        axes.set_ylim(limits[0] - margin, limits[1] + margin)
    return figure


def wulff_shape(gamma: Callable[[Any], Any]) -> Any:
    """The points x with x . n <= gamma(n) for all unit vectors n, and the polar plot of gamma."""
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS + 1)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    try:
        values = np.array([_evaluate(gamma, normal) for normal in normals.tolist()])
    except (ArithmeticError, IndexError, TypeError, ValueError) as error:
        raise ModelError(
            "gamma must be a function that gives a scalar for a 2D vector, such as "
            f"lambda p: anisotropy.kobayashi(p, 0.05, 4). Evaluating it gave: {error}"
        ) from error
    if not (np.isfinite(values).all() and values.min() > 0):
        raise ModelError("gamma is not positive in every direction. Lower its strength.")
    radii = 1 / (normals @ normals.T / values).max(axis=1)
    figure, axes = _figure(aspect="equal")
    axes.fill(*(radii * normals.T), alpha=0.5, label="Wulff shape")
    axes.plot(*(values * normals.T), "k--", label=r"$\gamma(n)\,n$")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    kind = path.suffix[1:].lower()
    if kind not in figure.canvas.get_supported_filetypes():
        raise ModelError(f"'{path}' names no format of figures. End it in .png, .pdf or .svg.")
    with replacing(path) as file:
        figure.savefig(file, format=kind)


def _evaluate(gamma: Callable[[Any], Any], normal: list[float]) -> float:
    # UFL recurses without end when it is asked for the value of a Function.
    if isinstance(gamma, ufl.core.expr.Expr):
        raise TypeError("it is a UFL expression")
    value = ufl.as_ufl(gamma(ufl.as_vector(normal)))
    if ufl.algorithms.extract_coefficients(value):
        raise TypeError("it holds a Function; use numbers or Constants")
    return float(value((0, 0)))


def _figure(**settings: Any) -> tuple[Any, Any]:
    figure = optional("matplotlib.figure").Figure((6, 4.2), dpi=110, layout="constrained")
    # Without pyplot, a notebook has no other way to show a figure.
    figure._repr_png_ = partial(_png, figure)
    axes = figure.add_subplot(**settings)
    axes.grid(alpha=0.3)
    return figure, axes


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
