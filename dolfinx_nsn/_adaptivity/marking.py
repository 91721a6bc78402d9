"""Choosing how often to bisect each cell. All calls are collective."""

from mpi4py import MPI

import numpy as np

from dolfinx_nsn._adaptivity.bisection import Depths
from dolfinx_nsn._adaptivity.forest import Forest
from dolfinx_nsn._algebra.arrays import Floats, Mask

# The share of the squared error that one round of marking takes, as in Gräser's thesis.
_FRACTION = 0.64
# Indicators are compared in classes, so that rounding does not part equal ones.
_CLASSES_PER_OCTAVE, _CLASSES = 12, 2400


def dorfler(comm: MPI.Comm, indicators: Floats, squares: Floats, fraction: float) -> Mask:
    """The cells with the largest indicators that hold at least a fraction of all the squares."""
    largest = comm.allreduce(indicators.max(initial=0.0), MPI.MAX) or 1.0
    octaves = -np.log2(np.maximum(indicators / largest, 1e-300))
    classes = np.minimum(_CLASSES_PER_OCTAVE * octaves + 0.37, _CLASSES - 1).astype(np.int64)
    sums = np.bincount(classes, squares, _CLASSES).astype(float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    held = sums.cumsum()
    return classes <= np.searchsorted(held, fraction * held[-1])


def ideal_pieces(forest: Forest, squares: Floats, goal: float) -> Floats:
    """Into how many pieces to cut each leaf so that all have the same error, and `goal` in all."""
    d = forest.roots.dimension
    shares = squares ** (d / (d + 2))
    return shares * (forest.roots.comm.allreduce(shares.sum()) / goal**2) ** (d / 2)


def wanted_depths(forest: Forest, squares: Floats, goal: float, *, coarsen: bool) -> Depths:
    """The depths at which the estimate is predicted to reach a goal.

    Dörfler's marking is repeated on predicted indicators, since a solve between the rounds would
    cost far more than the prediction's errors do. To coarsen, it starts from too coarse a mesh.

    Args:
        forest: The mesh.
        squares: Each leaf's share of the squared estimate.
        goal: The estimate to reach.
        coarsen: Whether depths may fall.
    """
    comm, bits = forest.roots.comm, forest.roots.bits
    gain = 0.5 ** (2 / forest.roots.dimension)
    change = np.zeros(len(squares))
    if coarsen:
        pieces = np.maximum(ideal_pieces(forest, squares, goal), 1e-300)
        change = np.clip(np.floor(np.log2(pieces) - 0.5), -forest.depths, bits - forest.depths)
    predicted = squares * gain**change
    indicators = predicted * 0.5**change
    for _ in range(10 * bits):
        total = comm.allreduce(predicted.sum())
        if total <= (1 + 1e-6) * goal**2:
            break
        fraction = min(_FRACTION, (1 - goal**2 / total) / (1 - gain))
        marked = np.flatnonzero(dorfler(comm, indicators, predicted, fraction))
        change[marked] += 1
        predicted[marked] *= gain
        indicators[marked] *= gain / 2
    return np.minimum(forest.depths + change, bits).astype(np.int8)
