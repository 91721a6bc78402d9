"""The norms in which the error of a step is measured. All calls are collective."""

from collections.abc import Mapping

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.distribution import Distribution


class Norms:
    """The L2 norms of the fields that have a time derivative.

    Args:
        nodes: Adds over the ranks.
        weights: For each field, the lumped mass of its owned rows, with one column or all.
    """

    def __init__(self, nodes: Distribution, weights: Mapping[str, Floats]) -> None:
        self.nodes, self.weights = nodes, weights
        self.volumes = {name: nodes.sum(w.sum(axis=0)) + 1e-300 for name, w in weights.items()}

    def norm(self, name: str, array: Floats) -> float:
        """The norm of a field's array."""
        weights = self.weights[name]
        owned = array[: len(weights)]
        return float(self.nodes.sum(np.vdot(weights * owned, owned))) ** 0.5

    def mean_and_deviation(self, name: str, array: Floats) -> tuple[float, float]:
        """The norms of a field's mean, and of the rest."""
        weights, volume = self.weights[name], self.volumes[name]
        owned = array[: len(weights)]
        total = weights[:, 0] @ owned if weights.shape[1] == 1 else (weights * owned).sum(axis=0)
        mean = self.nodes.sum(total) / volume
        return float(np.vdot(volume * mean, mean)) ** 0.5, self.norm(name, owned - mean)
