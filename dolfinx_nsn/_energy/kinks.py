"""Whether a density in several variables is differentiable, judged from samples."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.samples import Planes, Ranges, Samples, representative
from dolfinx_nsn._symbolic.calculus import Slots, derivatives, smallest_safe
from dolfinx_nsn._symbolic.measures import Domain
from dolfinx_nsn._symbolic.nodes import ONE, Node
from dolfinx_nsn._symbolic.wells import switches

# Enough halvings to take a segment of any sampled length down to rounding.
_BISECTIONS = 80


class KinkSearch:
    """Looks for a jump of the first derivatives: at zero, and wherever a branch changes.

    A jump is a difference across a point that is the same for two distances a thousandfold apart.
    """

    def __init__(self, lumping: Lumping, host: Domain, density: Node, planes: Planes) -> None:
        slots = Slots(lambda node: not node.variables)
        self._density = slots(density)
        self._slopes = list(derivatives(self._density, 1).values())
        self._samples = Samples(lumping, host, slots, density.variables, planes)

    def finds_kink(self, ranges: Ranges) -> bool:
        """Whether there is one, for this rank's data and values in these ranges. Collective."""
        rows = representative(self._samples.data(ONE))
        with np.errstate(all="ignore"):
            points = self._samples.points(ranges)
            return any(self._at_zero(row, points) or self._at_switch(row, points) for row in rows)

    def _at_zero(self, data: Floats, points: Floats) -> bool:
        some, tiny = points[:: len(points) // 48], max(1e-30, smallest_safe(self._slopes))
        for vanishing in (self._samples.is_gradient, ~self._samples.is_gradient):
            step = some * vanishing
            step /= np.linalg.norm(step, axis=1, keepdims=True)
            if vanishing.any() and self._jumps(data, some * ~vanishing, tiny * step):
                return True
        return False

    def _at_switch(self, data: Floats, points: Floats) -> bool:
        evaluator = self._samples.evaluator
        for switch in switches(self._density):
            sign = evaluator(data, points)(switch) > 0
            if not (pairs := min(sign.sum(), (~sign).sum(), 16)):
                continue
            a, b = points[sign][:pairs], points[~sign][:pairs]
            for _ in range(_BISECTIONS):
                middle = (a + b) / 2
                above = (evaluator(data, middle)(switch) > 0)[:, None]
                a, b = np.where(above, middle, a), np.where(above, b, middle)
            step = np.abs(a).max(axis=1, keepdims=True) * np.cos(1.0 + np.arange(a.shape[1]))
            if self._jumps(data, a, 1e-11 * step):
                return True
        return False

    def _jumps(self, data: Floats, centre: Floats, step: Floats) -> bool:
        near, far = (
            [self._samples.evaluator(data, centre + side * reach * step) for side in (1, -1)]
            for reach in (1, 1e3)
        )
        for slope in self._slopes:
            small, large = (abs(right(slope) - left(slope)) for right, left in (near, far))
            size = near[0].magnitude(slope) + near[1].magnitude(slope)
            if np.any((abs(small - large) < 0.1 * large) & (small > 1e-6 * size)):
                return True
        return False
