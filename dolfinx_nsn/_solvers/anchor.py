"""Primal unknowns that need special care beside equations.

The dual functional is differentiable only if each dual vector has one minimiser. An unknown that
appears only in the equations, or linearly in the energy, breaks that. It is tied by a weak spring
to its last value, and the solve is repeated until the spring exerts no force.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.primal import QuadraticModel

# Against the largest stiffness of its function: the spring of an unknown with none.
_UNHELD = 1e-8
# Against the stiffness of the smoothest deformation: the spring of a body that floats. A step then
# gains two digits or more, and the Schur complement is not ruled by the rigid motions.
_FLOATING = 1e-2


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
            # With no bound there is no kink in the dual functional for a stiff spring to round off.
            result[part] *= np.where(nonsmooth_unknowns(objective)[part], 1.0, gap)
            continue
        result[part] = np.where(diagonal[part] > 0, 0.0, _UNHELD * size)
        floats = nodes.dot(ones, graph.multiply(model.matrix, ones)) < 1e-12 * nodes.dot(
            ones, diagonal
        )
        if floats and coupling.conserved is None:
            result[part] += _FLOATING * gap * diagonal[part]
    result *= movable
    return result if nodes.max(result[: nodes.owned].any()) else None


def weakened(objective: Objective, stiffness: Floats, change: Floats, gauge: Gauge) -> Floats:
    """The springs, with a tenth of the stiffness where they held back a change the most.

    Each function's nonsmooth unknowns count as one group, and its others as another.
    """
    energy, nonsmooth, result = (
        stiffness * change**2,
        nonsmooth_unknowns(objective),
        stiffness.copy(),
    )
    groups = [(part, mask[part]) for part in gauge.parts for mask in (nonsmooth, ~nonsmooth)]
    energies = gauge.nodes.sum([energy[part][members].sum() for part, members in groups])
    for (part, members), held in zip(groups, energies, strict=True):
        result[part][members] /= 10 if held >= 0.1 * energies.max() else 1
    return result


def nonsmooth_unknowns(objective: Objective) -> Mask:
    """The unknowns that can move, and have a bound or a potential."""
    lower, upper = objective.feasible.lower, objective.feasible.upper
    bounded = (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
    return bounded | (objective.potential.kind >= 0)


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
    nonsmooth = nonsmooth_unknowns(objective)
    result = np.zeros_like(nonsmooth)
    for part in gauge.parts:
        result[part] = not nodes.max(nonsmooth[part].any())
    others = (~result & (feasible.lower < feasible.upper)).astype(np.float64)
    nodes.update(others)
    coupled = graph.multiply_powers(objective.matrix, 1, others)[result].any()
    return None if nodes.max(coupled) or not nodes.max(result.any()) else result
