"""The scale on which changes and errors are measured."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.rounding import ROUNDING

# A function's scale is at least this fraction of what the data, or the other functions, suggest.
# That keeps the rounding errors of a solution near zero from counting as large.
NEGLIGIBLE = 1e-4


class RelativeNorm:
    """Measures a vector in the maximum norm, relative to each unknown function's own size.

    Args:
        nodes: The distribution.
        parts: The owned rows and the slots of each function.

    Attributes:
        shared: The size of the largest of several functions, in the units of each.
    """

    def __init__(self, nodes: Distribution, parts: Sequence[tuple[slice, slice]]) -> None:
        self.nodes, self.parts = nodes, parts
        self.scales = np.zeros(len(parts))
        self.shared = np.zeros(len(parts))
        self._peaks = np.zeros(len(parts))
        self._units = np.zeros(len(parts))
        self._suggested: Callable[[], Floats] = lambda: nodes.zeros(0)

    def sizes(self, vector: Floats) -> Floats:
        """The largest magnitude in each function; inf if there is a NaN."""
        views = [vector[part] for part in self.parts]
        local = [np.maximum.reduce(np.abs(view), None, initial=0.0) for view in views]
        return self.nodes.max([size if size == size else np.inf for size in local])

    def reset(self, stiffness: Floats, suggested: Callable[[], Floats]) -> None:
        """Begin a solve.

        Args:
            stiffness: The diagonal, which makes functions with different units comparable.
            suggested: Gives a vector of the size that the data suggest for the solution.
        """
        self._peaks[:], self._suggested = 0.0, suggested
        if len(self.parts) > 1:
            self._units = np.sqrt(self.sizes(stiffness))

    def observe(self, u: Floats) -> None:
        """Take the scales from an iterate. Only one near zero needs more to go by."""
        self.scales = sizes = self.sizes(u)
        self._peaks = peaks = np.maximum(self._peaks, sizes)
        if (sizes < NEGLIGIBLE * peaks).any():
            data = np.minimum(self.sizes(self._suggested()), peaks)
            vanished = np.where(sizes < ROUNDING * peaks, peaks, 0.0)
            self.scales = np.maximum(sizes, NEGLIGIBLE * np.where(data > 0, data, vanished))
        if len(sizes) > 1 and self._units.all() and np.isfinite(sizes).all():
            self.shared = (self.scales * self._units).max() / self._units
            self.scales = np.maximum(self.scales, NEGLIGIBLE * self.shared)

    def __call__(self, change: Floats) -> float:
        """The relative size of a change."""
        return self.relative(self.sizes(change))

    def relative(self, sizes: Floats) -> float:
        """The same from the change's `sizes`. Against a function that is zero, any change is 1."""
        pairs = zip(sizes.tolist(), self.scales.tolist(), strict=True)
        ratios = [size / (scale if scale > 0 else size + 1e-300) for size, scale in pairs]
        return max(ratio if ratio == ratio else np.inf for ratio in ratios)
