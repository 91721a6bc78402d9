"""A diagonal that stands in for a Hessian of which only secants are known. Calls are collective."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import FeasibleSet
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm

# The first step moves no unknown by much more than this share of its range.
_FIRST_MOVE = 0.2
# The least and the largest factor by which a step changes the level of all masses.
_CHANGE = 0.5, 10
# The weight of a secant falls by this in each step.
_MEMORY = 0.7
# A node has a mass of its own if its squared steps exceed this share of their mean.
_AT_REST = 0.01
# With momentum, a step is stable on this share of the curvature.
_LIGHTNESS = 0.6


class Masses:
    """One for each unknown. At first, those under which a slope moves each function a fair way.

    Attributes:
        values: The masses.
    """

    def __init__(
        self, norm: RelativeNorm, volumes: Floats, feasible: FeasibleSet, u: Floats, slope: Floats
    ) -> None:
        self._nodes, self._volumes, self._units = norm.nodes, volumes, np.zeros_like(u)
        ranges = norm.sizes(np.nan_to_num(feasible.upper - feasible.lower, posinf=0.0))
        forces = norm.sizes(slope / volumes)
        for part, span, size, force in zip(norm.parts, ranges, norm.sizes(u), forces, strict=True):
            self._units[part] = (force or 1.0) / (_FIRST_MOVE * (span or size or 1.0))
        self.values, self._level = self._units * volumes, 1.0
        self._moves, self._turns = np.zeros_like(u), np.zeros_like(u)
        self._measure = self._nodes.dot(volumes, np.sign(self._units))

    def scale(self, factor: float) -> None:
        """Multiply them all."""
        self.values, self._level = factor * self.values, factor * self._level

    def fit(self, step: Floats, turn: Floats) -> None:
        """Give each the size of its gradient's recent changes, the `turn`s, over that of its steps.

        A twig is far stiffer than the trunk beside it, and one mass for both lets the trunk creep.
        """
        dot, volumes, units = self._nodes.dot, self._volumes, self._units
        moves = units * step**2
        if not (total := dot(volumes, moves)):
            return
        turns = np.where(moves > 0, (turn / volumes) ** 2 / units, 0.0)
        self._moves = _MEMORY * self._moves + moves / total
        self._turns = _MEMORY * self._turns + turns / total
        moves, turns = (v / (dot(volumes, v) or 1.0) for v in (self._moves, self._turns))
        rest = _AT_REST / self._measure
        shape = units * volumes * np.sqrt((turns + rest) / (moves + rest))
        # Their level follows the last step alone, as the curvature can fall by digits within a few.
        square = dot(turn, np.where(step != 0, turn / shape, 0.0)) / dot(step, shape * step)
        self._level *= np.clip(_LIGHTNESS * square**0.5 / self._level, *_CHANGE)
        self.values = self._level * shape
