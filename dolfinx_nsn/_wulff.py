"""The directions that a non-convex 2D anisotropy leaves out of its Wulff shape.

The curve n / gamma(n), for unit vectors n, bounds the set {gamma <= 1}. The largest convex
anisotropy below gamma has the convex hull of that set. Where the hull bridges a dent, the
directions are missing from the Wulff shape, which has a corner instead.
"""

from collections.abc import Callable

import basix.ufl
import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.calculus import Values
from dolfinx_nsn._symbolic.nodes import leaf, leaves
from dolfinx_nsn._symbolic.translation import Reader

# Several times as many as the check of an energy's convexity takes, so that it finds no more dents.
_DIRECTIONS = 2**14
# Each zoom narrows the search for a bridge's ends eightfold, from the spacing of the directions to
# rounding. That accuracy matters for an end at a kink of gamma.
_ZOOMS = 13
_WINDOW = np.linspace(-1, 1, 33)

type Curve = Callable[[Floats], Floats]


def missing_sectors(gamma: Callable[[Expr], Expr]) -> list[tuple[float, float]]:
    """The angles a < b at which a common tangent touches n / gamma(n), on both sides of a dent."""
    from scipy.spatial import ConvexHull  # Slow to import.

    curve, spacing = _unit_curve(gamma), 2 * np.pi / _DIRECTIONS
    points = curve(np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False))
    starts = np.sort(ConvexHull(points).vertices)
    ends = np.append(starts[1:], starts[0] + _DIRECTIONS)
    sectors = []
    for start, end in zip(starts[ends > starts + 1], ends[ends > starts + 1], strict=True):
        arc = points.take(np.arange(start, end + 1), axis=0, mode="wrap")
        if (arc @ _normal(arc[0], arc[-1])).min() < 1 - LAST_DIGITS / (spacing * (end - start)):
            width = spacing * min(2, (end - start) / 3)
            sectors.append(_common_tangent(curve, spacing * start, spacing * end, width))
    return sectors


def _normal(a: Floats, b: Floats) -> Floats:
    """The c with c . a = c . b = 1."""
    return np.array([b[1] - a[1], a[0] - b[0]]) / (a[0] * b[1] - a[1] * b[0])


def _common_tangent(curve: Curve, start: float, end: float, width: float) -> tuple[float, float]:
    """Move each end of a chord to the point nearby that lies farthest beyond it, and repeat."""
    ends = np.array([start, end])
    for _ in range(_ZOOMS):
        angles = ends[:, None] + width * _WINDOW
        heights = curve(angles) @ _normal(*curve(ends))
        ends, width = angles[[0, 1], heights.argmax(axis=1)], width / 8
    return float(ends[0]), float(ends[1])


def _unit_curve(gamma: Callable[[Expr], Expr]) -> Curve:
    """The function from angles to the points n / gamma(n), at the present values of Constants."""
    mesh = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    p = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "triangle", 0, shape=(2,))))
    value = None if isinstance(gamma, Expr) or not callable(gamma) else gamma(p)
    if not isinstance(value, Expr) or value.ufl_shape:
        raise ModelError(
            "gamma must be a function that gives a scalar for a 2D vector, such as "
            "lambda q: anisotropy.kobayashi(q, 0.04, 6)."
        )
    node = Reader([p])(value)
    if leaves([node], "field"):
        raise ModelError(
            "convexified needs a gamma that is the same everywhere, but this one holds a Function "
            "or the position. Use only its argument, numbers and Constants. Multiply the result by "
            "a factor that varies, and rotate p by an angle that varies."
        )

    def values(vectors: Floats) -> Floats:
        return Values({leaf("variable", v): vectors[..., v.component] for v in node.variables})(
            node
        )

    def curve(angles: Floats) -> Floats:
        normals = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        lengths = values(normals)
        if not (np.isfinite(lengths).all() and lengths.min() > 0):
            raise ModelError("gamma is not positive in every direction. Lower its strength.")
        if not np.allclose(values(3 * normals), 3 * lengths, rtol=1e-9, atol=0):
            raise ModelError(
                "gamma(3 p) is not 3 gamma(p). Write gamma as a function of the direction times "
                "|p|, without a square or a guard against zero."
            )
        return normals / lengths[..., None]

    return curve
