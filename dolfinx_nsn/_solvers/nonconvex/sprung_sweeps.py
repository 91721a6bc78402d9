"""Nonlinear sweeps over u, for a problem whose matrix is a sum of terms in (u, w).

While w is held, nothing resists a smooth change of a conserved field. Springs to the present
values stand in for that resistance, and vanish at the solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import NodeShape, Objective
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.linear.systems import LinearGoal, Loads
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.nonconvex.expansion import limit_concavity
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._solvers.primal.pinning import sweep_after
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# A wave k costs kappa k^2 + 1 / (tau k^2), which is 2 sqrt(kappa / tau) at least. The springs have
# this multiple of the root. An obstacle quench takes a tenth more Newton steps with 1.
_SPRING = 3.0


class SprungSweeps:
    """Settles the active set around the linear solves. All calls are collective.

    Args:
        graph: The graph.
        primal: The number of primal unknowns of a node.
        norm: Measures changes in u.
        options: The settings.
    """

    def __init__(self, graph: Graph, primal: int, norm: RelativeNorm, options: Options) -> None:
        self._graph, self._primal = graph, primal
        self._problem = PrimalProblem(graph, NodeShape(primal), norm, options)
        self._force: Floats | None = None

    def begin(self, terms: Sequence[Term], totals: Callable[[], Floats], point: Point) -> None:
        """Choose the springs. `totals` gives the sums of the diagonal blocks, and of all blocks."""
        n, width = self._primal, len(terms[0][1])
        self._pulls, self._force = BlockSum(self._graph, (n, width)), None
        if width == n:
            return
        (diagonal, total), pulls = totals(), list[Term]()
        for scalars, block in terms:
            slots, duals = (mixed := -block[:n, n:]).nonzero()
            root = np.sqrt(abs(diagonal[slots, slots] / diagonal[n + duals, n + duals]))
            concavity = np.maximum(total[slots, slots] / total[slots, n + duals], 0.0)
            springs = np.zeros((n, n))
            springs[slots, slots] = concavity + _SPRING * root
            pulls.append((scalars, np.hstack([springs, mixed])))
        self._pulls = BlockSum(self._graph, (n, width), pulls)
        self._anchor_at(point)

    def _anchor_at(self, point: Point) -> None:
        if self._pulls.terms:
            self._force = self._pulls.multiply(np.hstack([point.u, point.dual.w]))

    def expand(
        self,
        objective: Objective,
        terms: Sequence[Term],
        load: Floats,
        nodal: Floats | None,
        u: Floats,
    ) -> None:
        """Take up a model: these terms and this load, and the nodal blocks about the point u."""
        graph, n = self._graph, self._primal
        primal = BlockSum(graph, (n, n), [(s, b[:n, :n]) for s, b in [*terms, *self._pulls.terms]])
        matrix, load = primal.dense, np.ascontiguousarray(load)
        if nodal is not None:
            matrix, nodal = matrix if len(primal.terms) > 1 else matrix.copy(), nodal.copy()
            own = matrix.take(graph.diagonal, axis=0)
            limit_concavity(nodal, own)
            matrix[graph.diagonal] = own + nodal
            load = load + np.einsum("iab,ib->ia", nodal, u)
        self._problem.begin(replace(objective, matrix=matrix, load=load, smooth=None), u)

    def _is_hasty(self, forcing: LinearGoal) -> bool:
        """While w is wrong, more than one sweep would overshoot."""
        return forcing.hasty and self._force is not None

    def before(self, start: Floats, forcing: LinearGoal) -> Floats:
        """The point at which to truncate."""
        self._problem.apply_force(self._force, u := self._problem.feasible_point(start))
        self._problem.smooth(u, 0.0, everywhere=True, once=self._is_hasty(forcing))
        return u

    def after(
        self, predicted: Point, change: Floats, loads: Loads | None, forcing: LinearGoal
    ) -> tuple[Floats, Floats, bool]:
        """The next iterate, its error in each function, and whether a front hangs.

        `change` is the linear solve's, and `loads` is what that has done to an outer system's.
        """
        problem, u = self._problem, self._problem.feasible_point(predicted.u)
        self._anchor_at(Point(u, predicted.dual))
        forces = [force for force in (self._force, loads and loads.load) if force is not None]
        problem.apply_force(sum(forces[1:], forces[0]) if forces else None, u)
        shortcuts = forcing.rough, self._is_hasty(forcing)
        errors, hangs = sweep_after(problem, u, predicted.u, change, *shortcuts)
        return u, errors, hangs
