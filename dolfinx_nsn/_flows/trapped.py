"""Values that conservation alone holds on a bound.

Their chemical potential is infinite or not unique, and Newton's method would creep after it.
"""

import numpy as np

from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import Floats, Mask
from dolfinx_nsn._algebra.model import FeasibleSet
from dolfinx_nsn._flows.masses import Masses


def absent_phases(masses: Masses, u: Floats, feasible: FeasibleSet) -> Mask:
    """For the lower and the upper bound: which components lie on it throughout which piece."""
    return np.array([masses.of(u != bound) == 0 for bound in (feasible.lower, feasible.upper)])


def pinned(
    graph: Graph, feasible: FeasibleSet, absent: Mask, piece: np.ndarray, singular: Mask
) -> FeasibleSet:
    """The feasible set in which absent phases are fixed where their potential may be singular."""
    low, high = np.zeros((2, *singular.shape), bool)
    low[: len(piece)], high[: len(piece)] = absent[:, piece]
    lower = np.where(high & singular, feasible.upper, feasible.lower)
    upper = np.where(low & singular, feasible.lower, feasible.upper)
    graph.nodes.update(lower)
    graph.nodes.update(upper)
    return FeasibleSet(lower, upper, feasible.total, feasible.sums)


def frozen_sides(graph: Graph, immobile: Mask, u: Floats, feasible: FeasibleSet) -> Floats:
    """1 or -1 where a value has no mobility and lies, like its neighbours, on that bound.

    The consistent mass matrix then holds all of those neighbours on the bound.
    """
    ones = np.ones((graph.entries, 1, 1)) * np.eye(u.shape[1])
    on_lower, on_upper = (
        graph.multiply(ones, 1.0 * (u != bound)) == 0 for bound in (feasible.lower, feasible.upper)
    )
    sides = immobile * (1.0 * on_upper - on_lower)
    if feasible.total is not None:
        sides = np.minimum(sides, 0.0)
    graph.nodes.update(sides)
    return sides
