"""The scale on which changes and errors are measured."""

from collections.abc import Sequence

import numpy as np

from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.jit import Floats

# A function counts as zero at this fraction of its own past, or of the other functions.
_NEGLIGIBLE = 1e-4


class Gauge:
    """Measures a vector in the maximum norm, relative to each unknown function's own size.

    Args:
        nodes: The distribution.
        parts: The owned rows and the slots of each function.
    """

    def __init__(self, nodes: Distribution, parts: Sequence[tuple[slice, slice]]) -> None:
        self.nodes, self.parts = nodes, parts
        self.scales = np.zeros(len(parts))
        self._peaks = np.zeros(len(parts))
        self._units = np.zeros(len(parts))

    def sizes(self, vector: Floats) -> Floats:
        """The largest magnitude in each function; inf if there is a NaN."""
        views = [vector[part] for part in self.parts]
        local = np.array([max(view.max(initial=0), -view.min(initial=0)) for view in views])
        local[np.isnan(local)] = np.inf
        return self.nodes.max(local)

    def reset(self, stiffness: Floats) -> None:
        """Begin a solve. The stiffness makes functions with different units comparable."""
        self._peaks[:] = 0.0
        if len(self.parts) > 1:
            self._units = np.sqrt(self.sizes(stiffness))

    def observe(self, u: Floats) -> None:
        """Take the scales from an iterate."""
        sizes = self.sizes(u)
        self._peaks = np.maximum(self._peaks, sizes)
        self.scales = np.maximum(sizes, _NEGLIGIBLE * self._peaks)
        if self._units.all() and np.isfinite(sizes).all():
            shared = (self.scales * self._units).max() / self._units
            self.scales = np.maximum(self.scales, _NEGLIGIBLE * shared)

    def __call__(self, change: Floats) -> float:
        """The relative size of a change."""
        sizes = self.sizes(change)
        return float((sizes / np.where(self.scales > 0, self.scales, sizes + 1e-300)).max())
