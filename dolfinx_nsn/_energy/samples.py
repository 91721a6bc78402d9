"""Points at which a density is examined: its data on the mesh, and values of its variables."""

from collections.abc import Collection, Sequence
from itertools import groupby

import numpy as np
import scipy.linalg

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._energy.lumping import Lumping, distinct_rows
from dolfinx_nsn._symbolic.calculus import Slots, Values
from dolfinx_nsn._symbolic.measures import Domain
from dolfinx_nsn._symbolic.nodes import Node, Variable, leaf

# In the plane, these many directions are an eighth of a degree apart.
_POINTS = 2880
# With no more distinct sets of data than these, each is sampled.
_FEW_ROWS = 12

type Ranges = dict[Variable, tuple[float, float]]
type Point = dict[Variable, float]
# The components of each unknown whose sum is fixed.
type Planes = Sequence[Collection[Variable]]


class Samples:
    """The sample points for some variables, and for the data in some slots.

    Attributes:
        variables: The variables, with all components of those on a plane; values come first.
        is_gradient: Which of them are derivatives.
        tangents: Orthonormal columns that span the directions which keep the fixed sums.
        leading: For each column, the index of a variable of the same unknown and axis.
    """

    def __init__(
        self,
        lumping: Lumping,
        host: Domain,
        slots: Slots,
        variables: Collection[Variable],
        planes: Planes,
    ) -> None:
        self._lumping, self._host, self._slots = lumping, host, slots
        self._planes = {min(plane).field: plane for plane in planes}
        completed = {
            other._replace(axis=v.axis)
            for v in variables
            for other in self._planes.get(v.field, [v])
        }
        self.variables = sorted(completed, key=lambda v: (v.axis, v))
        self.is_gradient = np.array([v.axis >= 0 for v in self.variables], bool)
        blocks = []
        for (field, _), group in groupby(self.variables, lambda v: (v.field, v.axis)):
            ones = np.ones((1, len(list(group))))
            on_plane = field in self._planes
            blocks.append(scipy.linalg.null_space(ones) if on_plane else np.eye(ones.size))
        self.tangents = scipy.linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))
        self.leading = np.abs(self.tangents).argmax(axis=0) if blocks else np.zeros(0, int)

    def data(self, volume: Node) -> Floats:
        """This rank's distinct rows of slot values, then the volume element. Collective."""
        columns = [node for node, _ in self._slots.contents] + [volume]
        corners = len(self.variables) <= 4 or not self.is_gradient.all()
        table = self._lumping.sample(self._host, columns, corners=corners)
        # Data may be singular at a vertex. Assembly finds what matters of that.
        table = table[np.isfinite(table).all(axis=1) & (table[:, -1] > 0)]
        return table[distinct_rows(table)[0]]

    def evaluator(self, data: Floats, points: Floats | None) -> Values:
        """Evaluates nodes for one row of data at many points, or for many rows with no points."""
        given = dict(zip(self._slots.contents.values(), data, strict=False))
        if points is not None:
            given |= {leaf("variable", v): x for v, x in zip(self.variables, points.T, strict=True)}
        return Values(given)

    def named(self, point: Floats) -> Point:
        """A point by its variables."""
        return dict(zip(self.variables, map(float, point), strict=True))

    def points(self, ranges: Ranges) -> Floats:
        """Gradients of all directions and many sizes, with values within their ranges."""
        random = np.random.default_rng(0)
        points = random.standard_normal((_POINTS, len(self.variables)))
        free = len(self.leading) == len(self.variables)
        points = points if free else points @ self.tangents @ self.tangents.T
        slopes = points[:, self.is_gradient]
        if free and slopes.shape[1] in (2, 3):
            slopes = _even_directions(slopes.shape[1])
        sizes = 10 ** random.uniform(-3, 5, (_POINTS, 1)) / self._lumping.layout.diameter
        points[:, self.is_gradient] = sizes * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

        reach = 10 ** random.uniform(-4, 4, _POINTS)
        values = {k: ranges[v] for k, v in enumerate(self.variables) if v.axis < 0}
        for k, (a, b) in values.items():
            x = reach * points[:, k]
            if np.isfinite(b - a):
                points[:, k] = random.uniform(a, b, _POINTS)
            else:
                points[:, k] = a + abs(x) if a > -np.inf else b - abs(x) if b < np.inf else x
        presence = np.ones_like(points)
        presence[:, list(values)] = _few_present(random, len(values))
        for k, (a, b) in values.items():
            absent = np.clip(0.0, a, b)
            points[:, k] = absent + presence[:, k] * (points[:, k] - absent)
        for field in self._planes:
            columns = [k for k in values if self.variables[k].field == field]
            low = np.array([values[k][0] for k in columns])
            if columns and np.isinf(low).all():
                shares = presence[:, columns] / presence[:, columns].sum(axis=1)[:, None]
                points[:, columns] += (1 - points[:, columns].sum(axis=1)[:, None]) * shares
            elif columns and -np.inf < low.sum() < 1:
                shares = random.dirichlet(np.ones(len(low)), _POINTS) * presence[:, columns]
                points[:, columns] = low + (1 - low.sum()) * shares / shares.sum(axis=1)[:, None]
        return points


def _few_present(random: np.random.Generator, count: int) -> Floats:
    """Factors that leave only two or three of many values in every other point.

    Few phases meet anywhere, and random values of many phases never look like that.
    """
    ranks = random.random((_POINTS, count)).argsort(axis=1)
    kept = np.resize([count, 2, count, 3], _POINTS)
    return np.where(ranks < kept[:, None], 1.0, 1e-3)


def _even_directions(dimension: int) -> Floats:
    """Points spread evenly over the circle, or along Fibonacci's spiral over the sphere."""
    # The offset keeps them off the axes, on which some anisotropies are singular.
    steps = np.arange(_POINTS) + 0.37
    if dimension == 2:
        return np.column_stack([f(2 * np.pi * steps / _POINTS) for f in (np.cos, np.sin)])
    z, angle = 1 - 2 * steps / _POINTS, np.pi * (3 - np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z * z) * f(angle) for f in (np.cos, np.sin)] + [z])


def representative(table: Floats) -> Floats:
    """A few rows: those with the extremes of each column, and some in between."""
    if len(table) <= _FEW_ROWS:
        return table
    between = np.linspace(0, len(table) - 1, 8).astype(int)
    return table[np.unique(np.concatenate([table.argmin(axis=0), table.argmax(axis=0), between]))]
