"""The rank-one terms that make a primal problem coercive."""

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.distribution import Distribution


class Penalty:
    """A sum of terms weight (row' u - total)^2 / 2, which is never formed as a matrix.

    The saddle point meets these equations anyway, so the terms do not change it. They pin the
    constants, on which a mere gradient energy has no hold.

    Args:
        nodes: The distribution.
        rows: One row for each equation, over the flattened vector, with owned entries only.
        stiffness: The diagonal of the primal matrix.
        spectral_gap: The wanted energy of a constant, as a fraction of that diagonal.

    Attributes:
        totals: The right sides, for the caller to set.
        shift: A diagonal matrix that bounds the Hessian from above and stands in for it.
    """

    def __init__(
        self, nodes: Distribution, rows: sp.csr_array, stiffness: Floats, spectral_gap: float
    ) -> None:
        self._nodes, self._rows, self._columns = nodes, rows, rows.T
        magnitudes = abs(rows)
        lengths = nodes.sum(magnitudes.sum(axis=1))
        supported = nodes.sum(magnitudes.sign() @ stiffness.ravel())
        self._weights = spectral_gap * supported / np.where(lengths > 0, lengths, 1) ** 2
        self.shift = (magnitudes.T @ (self._weights * lengths)).reshape(stiffness.shape)
        self.totals = np.zeros(rows.shape[0])

    def integrals(self, u: Floats) -> Floats:
        """The left sides of the equations."""
        return self._nodes.sum(self._rows @ u.ravel())

    def value(self, u: Floats) -> float:
        """The energy."""
        return float(self._weights @ (self.integrals(u) - self.totals) ** 2 / 2)

    def gradient(self, u: Floats) -> Floats:
        """Its gradient."""
        forces = self._weights * (self.integrals(u) - self.totals)
        return (self._columns @ forces).reshape(u.shape)

    def curvature(self, direction: Floats) -> float:
        """Its second derivative along a direction."""
        return float(self._weights @ self.integrals(direction) ** 2)
