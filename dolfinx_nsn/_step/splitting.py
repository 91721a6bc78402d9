"""Which terms of the energy a step takes from its end, and which from the past."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._models.model import Concavity, DiscreteModel


class Splitting:
    """The implicit and the explicit part of an energy.

    Attributes:
        is_split: Whether the energy was read as a convex part and one concave quadratic.
        lags: Whether that quadratic is taken from the past, so that every step is convex.
    """

    def __init__(self, model: DiscreteModel, scheme: str) -> None:
        self._energy, self._graph = model.energy, model.layout.graph
        self.is_split = model.reading.concavity is Concavity.SPLIT
        self.lags = self.is_split and scheme != "implicit"
        self._whole = Cache[BlockSum]()

    @property
    def matrix(self) -> BlockSum:
        """The quadratic terms that are taken from the end of the step."""
        energy, graph = self._energy, self._graph
        if self.lags or not self.is_split:
            return energy.implicit

        def whole() -> BlockSum:
            matrix = energy.implicit + energy.concave if energy.concave else energy.implicit
            if energy.shift is None:
                return matrix
            shifted = matrix.dense.copy()
            graph.add_to_diagonal(shifted, -energy.shift)
            return BlockSum.of(graph, shifted)

        return self._whole.get(whole, energy.implicit, energy.concave, energy.shift)

    def explicit_gradient(self, u: Floats, feasible: Floats) -> Floats:
        """The gradient of what is taken from the past: at u, or where need be at its projection."""
        energy = self._energy
        gradient = energy.explicit_gradient(feasible)
        gradient = np.zeros(u.shape) if gradient is None else gradient
        if self.lags and energy.concave is not None:
            gradient += energy.concave.multiply(u)
        if self.lags and energy.shift is not None:
            gradient -= energy.shift * u
        return gradient
