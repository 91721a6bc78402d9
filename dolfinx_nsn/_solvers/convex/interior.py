"""A primal-dual interior point method, for a convex problem of fourth order.

An unknown that only its Laplacian holds has no stiffness of its own. Schur-Newton's dual functional
is then all kinks, and a plate over an obstacle is not solved in 300 steps from 64 x 64 cells on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.semismooth import NewtonStep
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.stopping import Runaway, Stopping

# A step goes this share of the way to where a slack or a force would vanish.
_TO_BOUNDARY = 0.99
# The gap that a step aims at, as a share of the present one, after a full step and a short one.
_BOLD, _CAUTIOUS = 0.02, 0.5


def solve_by_barriers(
    newton_step: Callable[[Objective, Floats, Dual], NewtonStep],
    objective: Objective,
    start: tuple[Floats, Dual],
    scales: tuple[RelativeNorm, float],
    stopping: Stopping,
) -> tuple[Floats, Dual]:
    """The solution, for an objective with `bending` and no smooth part. Collective.

    `scales` are the norm that the steps keep current, and the levels' spectral gap. The bounds of
    a potential or a sum are left to the steps.
    """
    graph, feasible, (u, dual), (norm, gap) = objective.graph, objective.feasible, start, scales
    nodes, signs = graph.nodes, np.array([1.0, -1.0])[:, None, None]
    bounds = np.array([feasible.lower, feasible.upper])
    barred = np.isfinite(bounds) & (bounds[0] < bounds[1]) & (objective.potential.kind < 0)
    for slots in feasible.sums:
        barred[:, :, slots] = False
    lower, upper = np.where(barred, -signs * np.inf, bounds)
    relaxed = replace(objective, feasible=replace(feasible, lower=lower, upper=upper))
    bounds, diagonal, bending = (
        np.where(barred, bounds, 0.0),
        graph.diagonal_of(objective.matrix),
        objective.bending,
    )
    assert bending is not None
    stiffness, anchors = bending.added_to(diagonal), bending.anchors(diagonal)

    def step(springs: Floats, load: Floats) -> NewtonStep:
        graph.add_to_diagonal(matrix := objective.matrix.copy(), springs + anchors)
        load = objective.load + load + anchors * u
        return newton_step(replace(relaxed, matrix=matrix, load=load), u, dual)

    def total(array: Floats) -> float:
        return float(nodes.sum(array[:, : nodes.owned].sum()))

    def size(change: Floats) -> float:
        """A Laplacian magnifies the rounding of its operand, and follows from it."""
        return norm(change * is_measured)

    is_measured, weights = np.ones(u.shape[1]), barred * stiffness * gap**2
    is_measured[bending.slots] = 0.0
    slacks, forces, centring, runaway = np.ones_like(bounds), 0 * weights, _CAUTIOUS, Runaway()
    if total(weights) > 0:
        # Springs as stiff as the smoothest mode show how far the load moves the unknowns.
        moved = step(weights.sum(axis=0), weights.sum(axis=0) * u).u
        reach = nodes.max(np.maximum(np.abs(moved), np.abs(u)).max(axis=0, initial=0.0))
        slacks = np.maximum(signs * (u - bounds), np.where(reach > 0, reach, 1.0))
        forces = weights * np.where(reach > 0, reach, 1.0) ** 2 / slacks
    while True:
        aims = centring * weights * total(slacks * forces) / (total(weights) or 1.0) / slacks
        springs = forces / slacks
        found = step(springs.sum(axis=0), (signs * (aims + forces) + springs * bounds).sum(axis=0))
        new_slacks = np.where(barred, signs * (found.u - bounds), 1.0)
        new_forces = aims + forces - springs * new_slacks
        pairs = (slacks, new_slacks), (forces, new_forces)
        loss = max((1 - new[barred] / old[barred]).max(initial=0.0) for old, new in pairs)
        share = min(_TO_BOUNDARY / (nodes.max(loss) or _TO_BOUNDARY), 1.0)
        slacks, forces = (old + share * (new - old) for old, new in pairs)
        # Each unknown ends on its bound or without a force, whichever is nearer.
        pushes = forces / np.where(barred, stiffness, np.inf)
        error = max(size(found.u - u), size(np.minimum(slacks, pushes).sum(axis=0)))
        u, dual = u + share * (found.u - u), dual.plus(share, found.dual.plus(-1.0, dual))
        centring = np.clip((1 - share) ** 2, _BOLD, _CAUTIOUS)
        runaway.check(norm.scales)
        if stopping.is_reached(error if found.correction < np.inf else np.inf):
            u = np.select(barred & (slacks < pushes), bounds, u)
            return np.clip(u, feasible.lower, feasible.upper), dual
