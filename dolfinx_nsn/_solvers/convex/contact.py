"""Newton corrections that bend at the bounds, where projection would ruin them.

A correction may carry a stiff or slender body far through an obstacle. Its projection then crushes
the body, and the line search takes next to no step. The better the linear solver, the worse that
gets. Holding a few points of the body on the obstacle lets the rest come to lie above it.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import Correction, LinearGoal
from dolfinx_nsn._solvers.primal.line_search import Line, search_model
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# A correction is bent if its projection allows a shorter step than this, until it allows the other.
_SHORT, _LONG = 0.3, 0.5
# Each round about halves the distance between the held points along a line of contact.
_ROUNDS = 8
# Moving single nodes leaves a residual far larger than the one that matters.
_HELD_FORCING = LinearGoal(3e-3)


def solve_with_contacts(
    problem: PrimalProblem, linear: LinearSolver, forcing: LinearGoal
) -> Correction:
    """Solve the system that `linear` has truncated, holding more unknowns if that gains more.

    Each round puts those nodes on their bounds that pass them further than all their neighbours,
    and solves again. The result is the correction whose projection lowers the model most.
    """
    system, best = linear.newton, linear.solve(forcing)
    u, rows, cycles = system.u, best.rows, best.cycles
    line = Line(problem, u, rows, best.primal)
    minimum = search_model(problem, line.projected(1.0))
    if minimum.step >= _SHORT or not best.size < np.inf:
        return best
    newton, gain = line, minimum.gain
    for _ in range(_ROUNDS):
        held = _held_point(problem, newton)
        if held is None:
            break
        linear.truncate(system._replace(u=held))
        correction = linear.solve(_HELD_FORCING)
        newton = Line(problem, held, rows, correction.primal)
        line = Line(problem, u, rows, held - u + correction.primal)
        minimum, cycles = search_model(problem, line.projected(1.0)), cycles + correction.cycles
        if minimum.gain > gain:
            gain = minimum.gain
            best = best._replace(primal=line.direction, size=problem.norm(line.direction))
        if minimum.step >= _LONG or not correction.size < np.inf:
            break
    if linear.newton is not system:
        linear.truncate(system)
    return best._replace(cycles=cycles)


def _held_point(problem: PrimalProblem, newton: Line) -> Floats | None:
    """The line's first contact, with the nodes that go deepest on their bounds; None if none do."""
    projection, held = newton.u.copy(), newton.u.copy()
    newton.move(1.0, projection, within_piece=True)
    deepest = _deepest(problem, newton.u + newton.direction, projection)
    if not problem.nodes.max(deepest.any()):
        return None
    # From there the held nodes have the shortest way, which leaves the least to the inexact solve.
    newton.move(min(newton.first_contact(), 1.0), held, within_piece=True)
    held[deepest] = projection[deepest]
    problem.nodes.update(held)
    return held


def _deepest(problem: PrimalProblem, point: Floats, projection: Floats) -> Mask:
    """The owned nodes at which |point - projection| has a local maximum, in some unknown."""
    graph, owned = problem.graph, problem.nodes.owned
    depth = np.abs(point - projection)
    depth[depth <= LAST_DIGITS * np.abs(point).max(axis=1, keepdims=True)] = 0.0
    problem.nodes.update(depth)
    result = np.zeros(len(depth), bool)
    for values in depth.T:
        around = values[graph.columns[: graph.owned_entries]]
        largest = np.maximum.reduceat(around, graph.starts[:owned])
        result[:owned] |= (largest > 0) & (values[:owned] == largest)
    return result
