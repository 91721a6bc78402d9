"""Primal unknowns that need special care beside equations.

The dual functional is differentiable only if each dual vector has one minimiser. An unknown that
appears in the equations alone, or linearly in the energy, breaks that. It is tied by a weak spring
to its last value, and the solve is repeated until the spring exerts no force.
"""

import numpy as np

from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import Floats, Mask
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.primal import QuadraticModel

_WEAKNESS = 1e-4


def springs(
    objective: Objective, coupling: Coupling, u: Floats, gauge: Gauge, gap: float
) -> Floats | None:
    """The stiffness of each unknown's spring, or None if none needs one."""
    graph, nodes, feasible = objective.graph, objective.graph.nodes, objective.feasible
    model = QuadraticModel(graph, jacobi=False)
    model.expand_at(objective, u)
    diagonal = graph.diagonal_of(model.matrix)
    movable = feasible.lower < feasible.upper
    largest = gauge.sizes(diagonal)
    result = np.zeros_like(diagonal)
    for part, size in zip(gauge.parts, largest, strict=True):
        ones = np.zeros_like(diagonal)
        ones[part] = movable[part]
        nodes.update(ones)
        if size == 0:
            result[part] = _from_equations(graph, objective, coupling, diagonal, ones, gauge)[part]
            continue
        result[part] = np.where(diagonal[part] > 0, 0.0, _WEAKNESS**2 * size)
        floats = nodes.dot(ones, graph.multiply(model.matrix, ones)) < 1e-12 * nodes.dot(
            ones, diagonal
        )
        if floats and coupling.conserved is None:
            result[part] += _WEAKNESS * gap * diagonal[part]
    result *= movable
    return result if nodes.max(result[: nodes.owned].any()) else None


def _from_equations(
    graph: Graph,
    objective: Objective,
    coupling: Coupling,
    diagonal: Floats,
    ones: Floats,
    gauge: Gauge,
) -> Floats:
    """A stiffness for a function with no quadratic term, which `ones` marks."""
    nodes, owned = graph.nodes, graph.nodes.owned
    # Weaker than what the other functions put up through the equations that they share ...
    softness = 1 / np.where(diagonal > 0, diagonal, np.inf)
    compliance = graph.multiply_powers(coupling.matrix, 2, softness) + graph.diagonal_of(
        coupling.compliance
    )
    resistance = 1 / np.where(compliance > 0, compliance, np.inf)
    nodes.update(resistance)
    result = 0.1 * graph.multiply_powers(coupling.transpose, 2, resistance)
    # ... or else than its load over its range.
    span = ones * np.nan_to_num(objective.feasible.upper - objective.feasible.lower, posinf=0.0)
    weights = ones * graph.multiply_powers(coupling.transpose, 1, np.ones_like(resistance))
    weights += ones * np.abs(coupling.integrals).sum(axis=0)
    force = nodes.sum(np.abs(ones * objective.load)[:owned].sum())
    total = nodes.sum(weights[:owned].sum()) or 1.0
    fallback = 1e-2 * (force or total) / (gauge.sizes(span).max() or 1.0) * weights / total
    return np.where(result > 0, result, fallback)


def unconstrained_functions(objective: Objective, gauge: Gauge) -> Mask | None:
    """Among several functions, those with no bounds and a quadratic energy of their own.

    The state of a control problem is one. The linear Newton step finds it, so the primal solver
    need not; doing so would magnify the error of the multiplier by the state equation's condition.
    """
    if len(gauge.parts) == 1 or objective.smooth is not None:
        return None
    graph, nodes, feasible = objective.graph, objective.graph.nodes, objective.feasible
    bounded = (np.isfinite(feasible.lower) | np.isfinite(feasible.upper)) & (
        feasible.lower < feasible.upper
    )
    nonsmooth = bounded | (objective.potential.kind >= 0)
    result = np.zeros_like(nonsmooth)
    for part in gauge.parts:
        result[part] = not nodes.max(nonsmooth[part].any())
    others = (~result & (feasible.lower < feasible.upper)).astype(np.float64)
    nodes.update(others)
    coupled = graph.multiply_powers(objective.matrix, 1, others)[result].any()
    return None if nodes.max(coupled) or not nodes.max(result.any()) else result
