"""Common anisotropies of interfacial energy, as plain UFL.

Each function takes the gradient p and returns gamma(p), which is positively homogeneous of degree
one. The gradient energy is then `g / 2 * gamma**2`, which must be convex. A parameter may be a
number, a `Constant` or any UFL expression free of the unknown.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._wulff import missing_sectors

__all__ = ["convexified", "cubic", "elliptic", "kobayashi", "smoothed_l1"]


def kobayashi(p: Expr, strength: Any, folds: int, angle: Any = 0.0) -> Expr:
    """(1 + strength cos(folds (beta - angle))) |p| in 2D, where beta is the direction of p.

    Its square is strictly convex for |strength| < 1 / (folds^2 - 1), or |strength| < 1 with one
    fold. From R. Kobayashi, "Modeling and numerical simulations of dendritic crystal growth".

    Args:
        p: The gradient.
        strength: The relative amplitude.
        folds: The order of the rotational symmetry.
        angle: The rotation from the x-axis, in radians.
    """
    if _dimension(p) != 2:
        raise ModelError(f"kobayashi is for 2D, and this gradient is {len(p)}D. Use cubic instead.")
    if isinstance(folds, float | np.floating) and not folds.is_integer():
        raise ModelError(f"folds must be a whole number, not {folds}. It follows the strength.")
    beta = ufl.atan2(p[1], p[0])
    return (1 + strength * ufl.cos(folds * (beta - angle))) * ufl.sqrt(ufl.dot(p, p))


def smoothed_l1(p: Expr, epsilon: Any) -> Expr:
    """The sum over i of sqrt(p_i^2 + epsilon |p|^2), which gives nearly square or cubic crystals.

    Its square is strictly convex for every epsilon > 0. From C. Gräser, "Convex Minimization and
    Phase Field Models", Example 2.2.

    Args:
        p: The gradient.
        epsilon: The smoothing. As it tends to zero, gamma tends to the 1-norm.
    """
    return sum(ufl.sqrt(p[i] ** 2 + epsilon * ufl.dot(p, p)) for i in range(_dimension(p)))


def elliptic(p: Expr, matrix: Any) -> Expr:
    """sqrt(p . matrix p), which gives elliptic crystals.

    Its square is strictly convex if the matrix is positive definite.

    Args:
        p: The gradient.
        matrix: A symmetric matrix: nested lists, an array or a UFL expression.
    """
    dimension = _dimension(p)
    if not isinstance(matrix, Expr):
        matrix = ufl.as_tensor(matrix.tolist() if isinstance(matrix, np.ndarray) else matrix)
    if matrix.ufl_shape != (dimension, dimension):
        raise ModelError(
            f"elliptic needs a {dimension} x {dimension} matrix, not the shape {matrix.ufl_shape}."
        )
    return ufl.sqrt(ufl.dot(p, ufl.dot(matrix, p)))


def cubic(p: Expr, strength: Any) -> Expr:
    """(1 - 3 strength + 4 strength sum_i p_i^4 / |p|^4) |p|, which has the symmetry of a cube.

    In 2D it is `kobayashi` with four folds. In 2D and 3D its square is strictly convex for
    |strength| < 1/15.

    Args:
        p: The gradient.
        strength: The relative amplitude.
    """
    fourth_powers = sum(p[i] ** 4 for i in range(_dimension(p)))
    square = ufl.dot(p, p)
    return (1 - 3 * strength + 4 * strength * fourth_powers / square**2) * ufl.sqrt(square)


def convexified(p: Expr, gamma: Callable[[Expr], Expr]) -> Expr:
    """In 2D, the largest convex anisotropy below gamma. It has the same Wulff shape.

    It is c . p for the directions that the Wulff shape skips at a corner c, and gamma(p) for all
    others. A convex gamma comes back as it is. The square has a continuous gradient if that of
    gamma has, and a singular Hessian in the skipped directions.

    The corners are found in this call, from the present values of any Constants in gamma. The
    result follows a Constant that scales gamma. A change that moves the corners leaves kinks,
    which a problem refuses: call this again, and build the problem anew.

    Args:
        p: The gradient.
        gamma: Gives the anisotropy for a UFL vector, as `lambda q: kobayashi(q, 0.04, 6)` does. It
            must not vary in space: scale the result, or rotate `p`, instead.
    """
    if _dimension(p) != 2:
        raise ModelError(
            f"convexified is for 2D, and this gradient is {len(p)}D. Lower the strength until "
            "gamma is convex."
        )
    sectors, result = missing_sectors(gamma), gamma(p)
    for angles in sectors:
        a, b = (ufl.as_vector([math.cos(angle), math.sin(angle)]) for angle in angles)
        at_a, at_b = (_as_number_if_fixed(gamma(end)) for end in (a, b))
        # The c with c . a = gamma(a) and c . b = gamma(b).
        corner = [
            (at_a * b[1] - at_b * a[1]) / _cross(a, b),
            (at_b * a[0] - at_a * b[0]) / _cross(a, b),
        ]
        is_missing = ufl.And(ufl.ge(_cross(a, p), 0), ufl.ge(_cross(p, b), 0))
        result = ufl.conditional(is_missing, corner[0] * p[0] + corner[1] * p[1], result)
    return result


def _cross(a: Expr, b: Expr) -> Expr:
    return a[0] * b[1] - a[1] * b[0]


def _as_number_if_fixed(value: Any) -> Any:
    value = ufl.as_ufl(value)
    return value if extract_constants(value) else float(value((0, 0)))


def _dimension(p: Expr) -> int:
    if len(getattr(p, "ufl_shape", ())) != 1:
        raise ModelError(
            "An anisotropy takes the gradient of one scalar: ufl.grad(u), or ufl.grad(u[i])."
        )
    return p.ufl_shape[0]
