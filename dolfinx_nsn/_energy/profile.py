"""The shape of a function of one variable, for many sets of parameters at once.

A table has one row of slot values for each set. Nothing here communicates.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._symbolic.calculus import Values, derivative
from dolfinx_nsn._symbolic.nodes import EPS, ZERO, Node, leaf, walk
from dolfinx_nsn._symbolic.polynomials import coefficients
from dolfinx_nsn._symbolic.wells import VARIABLE, X

_DECADES = 24
_CHUNK = 4_000_000


class ShapeError(Exception):
    """A function is unfit as a potential. Holds what is wrong, and the value of the unknown."""


def at(table: Floats, x: Any = None, *, snap: bool = False) -> Values:
    """An evaluator for each row of a table, at the points in the same row of `x`."""
    given = {leaf("slot", k): table[:, k, None] for k in range(table.shape[1])}
    return Values(given if x is None else given | {X: x}, snap=snap)


def real_roots(polynomials: Sequence[Node], table: Floats) -> Floats:
    """The roots of polynomials of degree at most 2, as columns; NaN where there is none."""
    values, columns = at(table, snap=True), [np.zeros((len(table), 0))]
    for polynomial in polynomials:
        nodes = coefficients(polynomial)
        c, b, a = (np.broadcast_to(values(node), (len(table), 1)) for node in nodes)
        if nodes[2] is ZERO:
            columns.append(-c / b)
        else:
            large = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
            even = np.sqrt(-c / a)
            columns += [np.where(b == 0, -even, large / a), np.where(b == 0, even, c / large)]
    roots = np.hstack(columns) + 0.0
    return np.where(np.isfinite(roots), roots, np.nan)


def positive_range(
    arguments: Sequence[tuple[Node, list[Node], Mask]], table: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """The interval on which some functions are not negative. The bounds choose among several.

    Args:
        arguments: Each function, its `sign_factors`, and the rows in which it counts.
        table: The parameters.
        lower: The stated lower bounds.
        upper: The stated upper bounds.
    """
    roots = [np.where(on[:, None], real_roots(p, table), np.nan) for _, p, on in arguments]
    edges = np.sort(np.nan_to_num(np.hstack(roots), nan=np.inf), axis=1)
    far = np.full((len(table), 1), np.inf)
    left, right = np.hstack([-far, edges]), np.hstack([edges, far])
    size = np.abs(np.where(np.isfinite(edges), edges, 0)).max(axis=1, keepdims=True, initial=0)
    size = np.where(size > 0, size, 1.0)
    middle = np.where(
        np.isfinite(left),
        np.where(np.isfinite(right), (left + right) / 2, left + size),
        np.where(np.isfinite(right), right - size, 0.3),
    )
    wide = right - left > 8 * EPS * np.abs(middle)
    valid, values = wide.copy(), at(table, middle)
    for argument, _, on in arguments:
        valid &= (values(argument) >= 0) | ~on[:, None]
    if not valid.any(axis=1).all():
        raise ShapeError("empty", np.nan)
    chosen = valid
    for overlap in (np.less_equal, np.less):
        within = valid & overlap(left, upper[:, None]) & overlap(lower[:, None], right)
        chosen = np.where(within.any(axis=1, keepdims=True), within, chosen)
    low = np.where(chosen, left, np.inf).min(axis=1)
    high = np.where(chosen, right, -np.inf).max(axis=1)
    _refuse("undefined", wide & ~valid & (left >= low[:, None]) & (right <= high[:, None]), middle)
    return low, high


def _refuse(fault: str, where: Any, x: Floats) -> None:
    if np.any(where):
        points = x[np.broadcast_to(where, x.shape)]
        raise ShapeError(fault, float(points[np.argmin(np.abs(points))]))


def _gap(x: Floats) -> Floats:
    return 8 * EPS * np.abs(np.where(np.isfinite(x), x, 0.0))


class Profile:
    """A function of `X` and of slots, and the polynomials at whose roots it may not be smooth."""

    def __init__(self, function: Node, breaks: Sequence[Node]) -> None:
        self.function, self._breaks = function, breaks
        self.slope = derivative(function, VARIABLE)
        self.curvature = derivative(self.slope, VARIABLE)
        self._size = len(walk([self.function, self.curvature]))

    def _inner_breaks(self, table: Floats, lower: Floats, upper: Floats) -> Floats:
        points = real_roots(self._breaks, table)
        gap = 2 * _gap(points)
        inside = (points - gap > lower[:, None]) & (points + gap < upper[:, None])
        points = np.sort(np.where(inside, points, np.inf), axis=1)
        points[:, 1:][np.diff(points, axis=1) <= 4 * _gap(points[:, 1:])] = np.inf
        return _packed(points)

    def kinks(
        self, table: Floats, lower: Floats, upper: Floats, *, convex: bool
    ) -> tuple[Floats, Floats]:
        """The points between the bounds at which the slope jumps, and the poles among them.

        Both ascend, and are padded with inf. If `convex`, poles and concave kinks are refused.
        """
        points = self._inner_breaks(table, lower, upper)
        kink, pole = np.zeros((2, *points.shape), bool)
        step = max(_CHUNK // (self._size * max(points.shape[1], 1)), 1)
        for start in range(0, len(table) if points.size else 0, step):
            rows = slice(start, start + step)
            kink[rows], pole[rows] = self._classify(table[rows], points[rows], convex)
        return _packed(np.where(kink, points, np.inf)), _packed(np.where(pole, points, np.inf))

    def _classify(self, table: Floats, x: Floats, convex: bool) -> tuple[Mask, Mask]:
        real, gap = np.isfinite(x), _gap(x) + 1e-100
        left, middle, right = (at(table, x + side * gap) for side in (-1, 0, 1))

        def noise(node: Node, slope: Node) -> Any:
            size = left.magnitude(node) + right.magnitude(node)
            return 1e-11 * size + 4 * gap * (abs(left(slope)) + abs(right(slope)))

        before, after = left(self.slope), right(self.slope)
        # Where the slope is infinite its noise is too, so that is told by its growth. Over three
        # decades it grows by 1000 at the mildest pole, a logarithm, and by less at a cusp.
        inner, floor = abs(before) + abs(after), 1e-11 * right.magnitude(self.slope)
        outer = sum(abs(at(table, x + side * 1e3 * gap)(self.slope)) for side in (-1, 1))
        pole = real & ((inner > 500 * outer + floor) | ~np.isfinite(inner))
        steep = pole | (inner > 2 * outer + floor)
        step = right(self.function) - left(self.function)
        _refuse("discontinuous", real & ~pole & (abs(step) > noise(self.function, self.slope)), x)
        tolerance = noise(self.slope, self.curvature)
        if convex:
            _refuse("concave kink", real & (steep | (after - before < -tolerance)), x)
        centre = middle(self.slope)
        smooth = (abs(after - centre) <= tolerance) & (abs(centre - before) <= tolerance)
        return real & (steep | ~(smooth & np.isfinite(middle(self.curvature)))), pole

    def samples(self, table: Floats, lower: Floats, upper: Floats) -> Iterator[Any]:
        """Slices of the rows, points of every scale for each, and which of them are extreme."""
        breaks = self._inner_breaks(table, lower, upper)
        anchors = np.column_stack([lower, upper, np.zeros(len(table)), breaks])
        anchors = np.where(np.isfinite(anchors), anchors, 0.0)
        bounded = np.isfinite(upper - lower)
        budget = _CHUNK // max(anchors.size * self._size, 1)
        count = int(np.clip(budget, 13 if bounded.all() else 97, 1921))
        offsets = np.logspace(-_DECADES, _DECADES, count)
        fractions = np.linspace(0, 1, 2 * count + 1)
        step = max(_CHUNK // (2 * count * (anchors.shape[1] + 1) * self._size), 1)
        for rows in (slice(start, start + step) for start in range(0, len(table), step)):
            centres, low, high = anchors[rows], lower[rows, None], upper[rows, None]
            floor = np.maximum(_gap(centres), offsets[0])[:, :, None]
            reach = np.concatenate([np.maximum(offsets, floor), 2e3 * floor], axis=2)
            around = np.concatenate([centres[:, :, None] + side * reach for side in (-1, 1)], 1)
            across = np.where(bounded[rows, None], low + fractions * (high - low), 0.1)
            far = np.broadcast_to(offsets[-1] * np.array([-5e-4, 5e-4]), (len(centres), 2))
            x = np.hstack([around.reshape(len(centres), -1), across, far])
            x = np.sort(np.clip(x, low + floor[:, 0], high - floor[:, 1]), axis=1)
            extreme = np.abs(x) > 1e-3 * offsets[-1]
            for k in range(centres.shape[1]):
                extreme |= np.abs(x - centres[:, k, None]) < 1e3 * floor[:, k]
            yield rows, x, extreme

    def check_defined(
        self,
        arguments: Sequence[tuple[Node, Mask | None]],
        table: Floats,
        lower: Floats,
        upper: Floats,
    ) -> None:
        """Refuse negative arguments in the rows given, or else wherever they spoil the value."""
        for rows, x, _ in self.samples(table, lower, upper):
            values = at(table[rows], x)
            for argument, on in arguments:
                counts = np.isnan(values(self.function)) if on is None else on[rows, None]
                negative = values(argument) < -8 * EPS * values.magnitude(argument)
                _refuse("undefined", negative & counts, x)

    def concavity(self, table: Floats, lower: Floats, upper: Floats) -> Floats:
        """The largest value of minus the curvature between the bounds, or zero."""
        result = np.zeros(len(table))
        if self.curvature is ZERO:
            return result
        for rows, x, extreme in self.samples(table, lower, upper):
            depth = self._depth(table[rows], x)
            extreme |= self._beside_singular_ends(table[rows], x, lower[rows], upper[rows])
            largest, usual = depth.max(axis=1), np.where(extreme, 0.0, depth).max(axis=1)
            best = np.take_along_axis(x, depth.argmax(axis=1)[:, None], axis=1)
            _refuse("unbounded", ((largest > 1.5 * usual) | (largest > 1e100))[:, None], best)
            if (found := largest > 0).any():
                x, best = x[found], best[found]
                low = np.where(x < best, x, x[:, :1]).max(axis=1, keepdims=True)
                high = np.where(x > best, x, x[:, -1:]).min(axis=1, keepdims=True)
                largest[found] = self._peak(table[rows][found], low, high, largest[found])
            result[rows] = largest
        return result

    def _beside_singular_ends(self, table: Floats, x: Floats, lower: Floats, upper: Floats) -> Mask:
        """The samples so near an end of infinite curvature that they may hold only rounding."""
        result, width = np.zeros(x.shape, bool), (upper - lower)[:, None]
        for end in (lower[:, None], upper[:, None]):
            singular = np.isfinite(width) & ~np.isfinite(at(table, end)(self.curvature))
            result |= singular & (np.abs(x - end) < 1e3 * EPS * width)
        return result

    def _peak(self, table: Floats, low: Floats, high: Floats, largest: Floats) -> Floats:
        """Close in on the lowest curvature between two samples."""
        each, history = np.arange(len(table)), []
        for _ in range(10):
            x = low + np.linspace(0, 1, 9) * (high - low)
            depth = np.broadcast_to(np.fmax(-at(table, x)(self.curvature), 0.0), x.shape)
            k = depth.argmax(axis=1)
            low, high = x[each, np.maximum(k - 1, 0), None], x[each, np.minimum(k + 1, 8), None]
            history.append(largest := np.maximum(largest, depth[each, k]))
        _refuse("unbounded", (largest > 10 * history[4])[:, None], low)
        return largest

    def _depth(self, table: Floats, x: Floats) -> Floats:
        values = at(table, x)
        depth = -values(self.curvature)
        real = depth > 64 * EPS * values.magnitude(self.curvature)
        return np.broadcast_to(np.where(real, depth, 0.0), x.shape)


def _packed(points: Floats) -> Floats:
    points = np.sort(points, axis=1)
    return points[:, : np.isfinite(points).sum(axis=1).max(initial=0)]


def quartic_concavity(weights: dict[int, Floats], lower: Floats, upper: Floats) -> Floats:
    """`Profile.concavity` in closed form, for a polynomial with these coefficients."""
    c, b, a = (k * (k - 1) * weights.get(k, np.zeros(len(lower))) for k in (2, 3, 4))
    vertex = np.clip(np.where(a > 0, -b / (2 * a), 0.0), lower, upper)
    result = np.zeros(len(lower))
    for x in (lower, upper, vertex):
        slope = np.where(a == 0, b, b + a * x)
        change = np.where(slope == 0, 0.0, slope * x)
        _refuse("unbounded", change == -np.inf, x)
        depth = -(c + change)
        result = np.maximum(result, np.where(depth > 16 * EPS * np.abs(c), depth, 0.0))
    return result
