"""Springs for primal unknowns that the energy does not hold.

The dual functional is differentiable only if each dual vector has one minimiser. An unknown that
appears only in the equations, or linearly in the energy, breaks that. It is tied by a weak spring
to its last value, and the solve is repeated until the spring exerts no force.
"""

from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Goal, Solver
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import ROUNDING_FLOOR, Stopping
from dolfinx_nsn._solvers.primal.objective import nonsmooth_unknowns
from dolfinx_nsn._solvers.primal.quadratic_model import QuadraticModel

# Against the largest stiffness of its function: the spring of an unknown with none.
_UNHELD = 1e-8
# Against the stiffness of the smoothest deformation: the spring of a body that floats. A step then
# gains two digits or more, and the Schur complement is not ruled by the rigid motions.
_FLOATING = 1e-2
# The error of a proximal step, against the last change. Its springs leave about as much.
_PROXIMAL_ERROR = 1e-3


def solve_with_springs(
    solver: Solver,
    objective: Objective,
    coupling: Coupling | None,
    u: Floats,
    dual: Dual,
    recorder: Recorder,
    goal: Goal,
) -> tuple[Floats, Dual]:
    """As `Solver.solve`, for an objective that need not be strictly convex.

    This is the proximal point method, u <- argmin objective(v) + |v - u|^2_springs / 2.
    """
    stiffness = None
    if coupling is not None and objective.bending is None:
        stiffness = _springs(objective, coupling, u, solver.norm, solver.spectral_gap)
    if stiffness is None:
        return solver.solve(objective, coupling, u, dual, recorder, goal)
    tolerance = goal.tolerance or solver.tolerance
    stopping = Stopping("The proximal iteration", tolerance, solver.options)
    kinked = bool(solver.norm.sizes(stiffness * nonsmooth_unknowns(objective)).any())
    correction, anchored, inner = np.inf, None, max(_PROXIMAL_ERROR, tolerance)
    while True:
        if anchored is None:
            anchored = replace(objective, matrix=objective.matrix.copy())
            objective.graph.add_to_diagonal(anchored.matrix, stiffness)
        anchor, anchored.load = u, objective.load + stiffness * u
        u, dual = solver.solve(
            anchored, coupling, u, dual, recorder, Goal("plain", inner, has_springs=kinked)
        )
        previous, correction = correction, solver.norm(u - anchor)
        # The change holds the errors of two solves, and more than the error that is left.
        if stopping.is_reached(max(correction / 3, inner)):
            return u, dual
        inner = max(_PROXIMAL_ERROR * min(correction, 1.0), tolerance)
        # Weaker springs contract faster, but magnify the rounding along a free rigid motion.
        if correction > max(0.2 * previous, ROUNDING_FLOOR):
            stiffness, anchored = _weakened(objective, stiffness, u - anchor, solver.norm), None


def _springs(
    objective: Objective, coupling: Coupling, u: Floats, norm: RelativeNorm, spectral_gap: float
) -> Floats | None:
    """The stiffness of each unknown's spring, or None if none needs one."""
    graph, nodes, feasible = objective.graph, objective.graph.nodes, objective.feasible
    model = QuadraticModel(graph, jacobi=False)
    model.expand_at(objective, u)
    diagonal = graph.diagonal_of(model.matrix)
    movable = feasible.lower < feasible.upper
    largest = norm.sizes(diagonal)
    result = np.zeros_like(diagonal)
    for part, size in zip(norm.parts, largest, strict=True):
        ones = np.zeros_like(diagonal)
        ones[part] = movable[part]
        nodes.update(ones)
        if size == 0:
            result[part] = _from_equations(graph, objective, coupling, diagonal, ones, norm)[part]
            # With no bound there is no kink in the dual functional for a stiff spring to round off.
            result[part] *= np.where(nonsmooth_unknowns(objective)[part], 1.0, spectral_gap)
            continue
        result[part] = np.where(diagonal[part] > 0, 0.0, _UNHELD * size)
        floats = nodes.dot(ones, graph.multiply(model.matrix, ones)) < 1e-12 * nodes.dot(
            ones, diagonal
        )
        if floats and coupling.conserved is None:
            result[part] += _FLOATING * spectral_gap * diagonal[part]
    result *= movable
    return result if nodes.max(result[: nodes.owned].any()) else None


def _weakened(
    objective: Objective, stiffness: Floats, change: Floats, norm: RelativeNorm
) -> Floats:
    """The springs, with a tenth of the stiffness where they held back a change the most.

    Each function's nonsmooth unknowns count as one group, and its others as another.
    """
    energy, nonsmooth, result = (
        stiffness * change**2,
        nonsmooth_unknowns(objective),
        stiffness.copy(),
    )
    groups = [(part, mask[part]) for part in norm.parts for mask in (nonsmooth, ~nonsmooth)]
    energies = norm.nodes.sum([energy[part][members].sum() for part, members in groups])
    for (part, members), held in zip(groups, energies, strict=True):
        result[part][members] /= 10 if held >= 0.1 * energies.max() else 1
    return result


def _from_equations(
    graph: Graph,
    objective: Objective,
    coupling: Coupling,
    diagonal: Floats,
    ones: Floats,
    norm: RelativeNorm,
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
    fallback = 1e-2 * (force or total) / (norm.sizes(span).max() or 1.0) * weights / total
    return np.where(result > 0, result, fallback)
