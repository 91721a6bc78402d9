"""The small nonsmooth problem at the midpoint of each edge."""

from typing import Any

import numpy as np

from dolfinx_nsn._adaptivity.edges import Edges
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX, nonsmooth_terms
from dolfinx_nsn._solvers.primal.scalar import Nonsmooth, relax


class LocalProblems:
    """A model's present bounds and potential, moved to the midpoints. All calls are collective.

    Args:
        model: The model.
        edges: Its edges.
        walls: The integrals of the hats and of the bubbles over the facets with lumped terms.
    """

    def __init__(
        self, model: DiscreteModel, edges: Edges, walls: tuple[Floats, Floats] | None
    ) -> None:
        self._edges, self._nodes = edges, model.nodes
        feasible, potential = model.feasible, model.energy.potential
        bounds = feasible.lower, feasible.upper
        lower, upper = map(edges.middle, bounds)
        self._curved = [
            np.isfinite(middle) & np.not_equal(*bound.take(edges.ends, axis=0))
            for middle, bound in zip((lower, upper), bounds, strict=True)
        ]
        self._any_curved = model.nodes.max(any(curved.any() for curved in self._curved))
        terms = nonsmooth_terms(model.objective(NO_MATRIX, model.energy.load))
        total = edges.middle(self._whole(terms.total)) if len(terms.sums) else terms.total
        self._terms = terms._replace(lower=lower, upper=upper, total=total, kind=terms.kind[:0])
        self._added = None
        if not len(potential.slopes):
            return

        # A midpoint takes the potential of one end: of that with less, if a term stops between.
        kind, (first, second) = self._whole(potential.kind), edges.ends
        burden = ((kind >= 0) * (1 + np.isfinite(bounds).sum(axis=0))).sum(axis=1)
        if walls is not None:
            burden += 4 * kind.shape[1] * (walls[0] > 0)
        source = np.where(burden[second] < burden[first], second, first)
        weights = edges.integrals / model.layout.volumes[source]
        if walls is not None:
            on_wall = walls[1] > 0
            weights[on_wall] = walls[1][on_wall] / walls[0][source[on_wall]]
        data, kinks = (
            self._whole(t).take(source, axis=0) for t in (potential.data, potential.kinks)
        )
        self._terms = self._terms._replace(
            kind=kind[source], data=data, kinks=kinks, weights=weights
        )
        if (added := model.energy.added) is not None:
            self._added = weights[:, None] * self._whole(added)[source]

    def _whole(self, table: Any) -> Any:
        """A copy with current ghosts."""
        table = table.copy()
        self._nodes.update(table)
        return table

    def solve(self, u: Floats, lagged: Floats, force: Floats, stiffness: Floats) -> Floats:
        """The multiples of the bubbles that minimise a parabola plus the nonsmooth terms.

        Args:
            u: The solution.
            lagged: Where the quadratic that made the potential convex is taken off again.
            force: Minus the slope of the other terms.
            stiffness: Their curvature.
        """
        terms, start = self._terms, self._edges.middle(u)
        if self._added is not None:
            force = force + self._added * self._edges.middle(lagged)
        x = start.copy()
        if self._any_curved:
            # Obstacles and Dirichlet data are known at the nodes only, but where they bind, they
            # bend as u does.
            sag = self._edges.sag(u)
            lower, upper = terms.lower + self._curved[0] * sag, terms.upper + self._curved[1] * sag
            terms = terms._replace(lower=lower, upper=np.maximum(lower, upper))
            x = np.clip(x, terms.lower, terms.upper)
        size = self._nodes.max(np.abs(u).max(initial=0.0)) or 1.0
        sweeps = 1 + terms.kinks.shape[2] + 2 * (len(terms.total) > 0)
        _minimise(terms, force, stiffness, start, size, sweeps, x)
        return x - start


@kernel
def _minimise(
    terms: Nonsmooth,
    forces: Floats,
    stiffness: Floats,
    start: Floats,
    size: float,
    sweeps: int,
    x: Floats,
) -> None:
    width = x.shape[1]
    for edge in range(len(x)):
        for _ in range(sweeps):
            moved = False
            for c in range(width):
                # Under a fixed sum, a component trades with the one that has the most to give.
                pivot = -1
                for k in range(len(terms.sums)):
                    first, end = terms.sums[k, 0], terms.sums[k, 1]
                    for other in range(first, end if first <= c < end else first):
                        room = x[edge, other] - terms.lower[edge, other]
                        if pivot < 0 or room > x[edge, pivot] - terms.lower[edge, pivot]:
                            pivot = other
                curvature = stiffness[edge, c]
                force = forces[edge, c] - curvature * (x[edge, c] - start[edge, c])
                q, y = -1, 0.0
                if pivot >= 0:
                    q, y = edge * width + pivot, x[edge, pivot]
                    force -= forces[edge, pivot] - stiffness[edge, pivot] * (y - start[edge, pivot])
                    curvature += stiffness[edge, pivot]
                dof = edge * width + c
                # Most edges lie in a pure phase, where the force holds them on a bound.
                bound = terms.upper[edge, c] if force > 0.0 else terms.lower[edge, c]
                is_held = x[edge, c] == bound and not len(terms.functions)
                if c != pivot and curvature > 0.0 and not is_held:
                    new, y = relax(terms, edge, dof, x[edge, c], q, y, force, curvature, size)
                    moved |= new != x[edge, c]
                    x[edge, c] = new
                    if pivot >= 0:
                        x[edge, pivot] = y
            if not moved:
                break
