"""Where the nodes of a level lie."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.distribution import Distribution


class Positions(NamedTuple):
    """A point for each local node, and the period of each axis: 0 if it is not periodic."""

    points: Floats
    periods: Floats

    def offsets(self, ends: Floats, starts: Floats) -> Floats:
        """ends - starts, by the shortest way along periodic axes."""
        result = ends - starts
        for axis in np.flatnonzero(self.periods):
            result[:, axis] -= self.periods[axis] * np.rint(result[:, axis] / self.periods[axis])
        return result

    def coarsened(self, weights: sp.csr_array, coarse: Distribution) -> "Positions":
        """The centroids of the coarse functions, given the owned rows of their prolongation."""
        points, periodic = self.points[: weights.shape[0]], np.flatnonzero(self.periods)
        # Along a periodic axis, the mean is that of points on a circle.
        wavenumbers = 2 * np.pi / self.periods[periodic]
        angles = points[:, periodic] * wavenumbers
        values = np.column_stack([np.ones(len(points)), points, np.sin(angles), np.cos(angles)])
        sums = np.ascontiguousarray(abs(weights).T @ values)
        coarse.accumulate(sums)
        coarse.update(sums)
        ends = np.cumsum([1, points.shape[1], len(periodic)])
        totals, moments, sines, cosines = np.split(sums, ends, axis=1)
        centroids = moments / np.where(totals > 0, totals, 1.0)
        centroids[:, periodic] = np.arctan2(sines, cosines) / wavenumbers
        return Positions(centroids, self.periods)
