"""The value of an objective, its projection, and the forces on its bounds and sums."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask, block
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._solvers.primal import kernels
from dolfinx_nsn._solvers.primal.scalar import Nonsmooth

NO_VECTOR = np.zeros((0, 0))
NO_MATRIX = np.zeros((0, 0, 0))


def nonsmooth_terms(objective: Objective) -> Nonsmooth:
    """The bounds and the potential of an objective, for the kernels."""
    feasible, potential = objective.feasible, objective.potential
    total = NO_VECTOR if feasible.total is None else feasible.total
    weights = np.zeros(0) if objective.potential_weights is None else objective.potential_weights
    sums = np.array([(slots.start, slots.stop) for slots in feasible.sums], np.int32).reshape(-1, 2)
    assert total.shape[1:] == (len(sums),), "FeasibleSet.total needs a column for each sum"
    functions = potential.kind, potential.slopes, potential.first, potential.data, potential.kinks
    return Nonsmooth(feasible.lower, feasible.upper, total, *functions, weights, sums)


def project(objective: Objective, u: Floats) -> None:
    """Move u onto the feasible set."""
    nodes = objective.graph.nodes
    if objective.feasible.sums:
        rows, terms = objective.graph.owned_rows, nonsmooth_terms(objective)
        kernels.move(terms, rows, u, 0.0, np.ones_like(u), False, u, block(u.shape[1]))
    else:
        np.minimum(np.maximum(u, objective.feasible.lower, out=u), objective.feasible.upper, out=u)
    nodes.update(u)


def nonsmooth_unknowns(objective: Objective) -> Mask:
    """The unknowns that can move, and have a bound or a potential."""
    lower, upper = objective.feasible.lower, objective.feasible.upper
    bounded = (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
    return bounded | (objective.potential.kind >= 0)


def objective_value(objective: Objective, u: Floats) -> float:
    """The objective at a feasible point with current ghosts."""
    graph = objective.graph
    value = graph.nodes.dot(u, graph.multiply(objective.matrix, u) / 2 - objective.load)
    value += graph.nodes.sum(
        objective.potential.total(u[: graph.nodes.owned], objective.potential_weights)
    )
    return value + (objective.smooth.value(u) if objective.smooth else 0.0)


def sum_multiplier(objective: Objective, u: Floats, force: Floats | float) -> Floats:
    """The force that holds each fixed sum, at the minimiser of the objective minus force' u."""
    graph = objective.graph
    residual = objective.load + force - graph.multiply(objective.matrix, u)
    if objective.smooth:
        residual -= objective.smooth.gradient(u)
    result = graph.nodes.zeros(len(objective.feasible.sums))
    kernels.sum_multiplier(
        nonsmooth_terms(objective), u, residual, False, result[: graph.nodes.owned]
    )
    return result


def pulls_off_lower_bounds(objective: Objective, u: Floats, force: Floats) -> Floats:
    """The net force on each owned unknown that could rise from its lower bound; 0 on the others.

    `force` is that of the smooth terms. The potential and the fixed sums add their own.
    """
    terms, owned = nonsmooth_terms(objective), objective.graph.nodes.owned
    multipliers, result = np.zeros((owned, len(terms.sums))), np.zeros_like(u)
    kernels.sum_multiplier(terms, u, force, True, multipliers)
    kernels.pulls(terms, u, force, multipliers, result)
    return result
