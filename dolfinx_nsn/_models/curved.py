"""Nodal equations g(u) = 0 that are not linear and eliminate nothing, such as |m| = 1.

As in Robinson's method, each is replaced by its tangent at the last iterate, and the energy gains
multiplier g + penalty g^2 / 2, which is zero at a solution. So any solver can take the problem, and
repeating it converges quadratically. All calls are collective.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE, ROUNDING
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._models.bounds import NodalAffine
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.stopping import Stopping, Unbounded, remainder
from dolfinx_nsn._spaces.layout import Fields, is_cellwise
from dolfinx_nsn._symbolic.constraints import Nonlinear, functions_of
from dolfinx_nsn._symbolic.measures import CELLS, VERTEX
from dolfinx_nsn._symbolic.nodes import ONE
from dolfinx_nsn._symbolic.terms import Term
from dolfinx_nsn._symbolic.translation import Reader

if TYPE_CHECKING:
    from dolfinx_nsn._models.model import DiscreteModel

# A concave multiplier then moves a node off the equation by this share of its terms at most.
_REACH = 0.25
# A step below this is Newton's, and needs no judge.
_SMALL = 1e-3
_PROJECTIONS = 50


class Judge(NamedTuple):
    """For a start far from the solution: the energy, and its largest force per volume there."""

    energy: Callable[[Floats], float]
    force: Callable[[Floats], float]


class CurvedEquations:
    """Those of a model.

    Attributes:
        tangents: The linear equation that stands in for each.
        terms: What they add to the energy.
        multipliers: That of each, after a solve.
    """

    def __init__(self, equations: Sequence[Nonlinear], unknowns: Sequence[fem.Function]) -> None:
        self._centres = [u.copy() for u in unknowns]
        centres = dict(zip(unknowns, self._centres, strict=True))
        self.tangents = [equation.tangent(centres) for equation in equations]
        self.multipliers, self._penalties, self.terms = [], [], list[Term]()
        for equation in equations:
            g = equation.difference
            space = next(u for u in functions_of(g) if u in centres).function_space
            space = fem.functionspace(space.mesh, ("DG", 0) if is_cellwise(space) else ("P", 1))
            self.multipliers.append(multiplier := fem.Function(space))
            self._penalties.append(penalty := fem.Function(space))
            core = Reader(unknowns)(multiplier * g + penalty / 2 * g**2)
            self.terms.append(Term(CELLS, VERTEX, core, ONE))

    def solve(
        self,
        model: "DiscreteModel",
        attempt: Callable[[Floats], tuple[Floats, Floats]],
        u: Floats,
        tolerance: float,
        judge: Judge | None = None,
    ) -> None:
        """Call `attempt` until its result stands still.

        It takes a start, and gives the solution and its dual vector for the model as it then is.
        The multipliers of the tangents are moved out of that vector.
        """
        assert model.dual is not None
        fields, nodes = model.fields, model.nodes
        numbers = [
            next(k for k, e in enumerate(model.dual.nodewise) if e is t) for t in self.tangents
        ]
        self._model, self._nodal = model, [model.dual.nodal[k] for k in numbers]
        places = [(model.dual.fields.owned_rows(k), model.dual.fields.slot(k, 0)) for k in numbers]
        self._own = [Fields(model.layout, [m.function_space]) for m in self.multipliers]
        norm = RelativeNorm(nodes, [(fields.owned_rows(k), s) for k, s in enumerate(fields.slots)])
        multipliers = [own.read([m]) for own, m in zip(self._own, self.multipliers, strict=True)]
        stopping, last = (
            Stopping("The nodal equations' iteration", 10 * tolerance, model.options),
            0.0,
        )
        u = self._on_equations(u) if judge else u
        force, height = (judge.force(u), np.inf) if judge else (0.0, np.inf)
        try:
            while True:
                self._centre_at(u, multipliers, force)
                try:
                    found, w = attempt(u)
                except Unbounded:
                    # The tangent has no bounds, where the equation may.
                    if not judge or last:
                        raise
                    force, last = 100 * (force or 1.0), np.inf
                    continue
                norm.observe(found)
                size, ahead = norm(found - u), self._on_equations(found) if judge else found
                if judge and size > _SMALL and not (value := judge.energy(ahead)) < height:
                    stopping.is_reached(np.inf)
                    force = 10 * (force or judge.force(u))
                    continue
                height = value if judge and size > _SMALL else height
                for multiplier, (rows, slot) in zip(multipliers, places, strict=True):
                    multiplier[rows, 0] -= w[rows, slot]
                    w[rows, slot] = 0.0
                    nodes.update(multiplier)
                nodes.update(w)
                # Without the first multipliers, a start on a saddle would look like a minimiser.
                error = size * remainder(size, last, 1.0) if last else np.inf
                u, last, force = ahead, size or ROUNDING, force / 10
                if stopping.is_reached(error):
                    return self._centre_at(found, multipliers, 0.0)
        except (ConvergenceError, ModelError):
            for function in self.multipliers:
                function.x.array[:] = 0.0
            raise

    def _centre_at(self, u: Floats, multipliers: list[Floats], force: float) -> None:
        model, largest = self._model, self._model.nodes.max
        model.fields.write(u, self._centres)
        for k, (own, nodal) in enumerate(zip(self._own, self._nodal, strict=True)):
            slopes = np.abs(nodal.evaluate()[0])
            steepest, terms = largest([slopes.max(initial=0), (slopes * np.abs(u)).max(initial=0)])
            if not steepest:
                raise _no_tangent(nodal)
            penalty = (np.abs(multipliers[k]) + force / steepest) / (_REACH * (terms or steepest))
            own.write(multipliers[k], [self.multipliers[k]])
            own.write(penalty, [self._penalties[k]])
        model.refresh()

    def _on_equations(self, u: Floats) -> Floats:
        """A point nearby that meets them and the bounds, by Newton's method at each node."""
        model, feasible = self._model, self._model.feasible
        for _ in range(_PROJECTIONS):
            start = u
            for nodal in self._nodal:
                model.fields.write(u, self._centres)
                slopes, offset, _ = nodal.evaluate()
                excess = (offset + (slopes * u).sum(axis=1))[:, None]
                slopes *= np.where(slopes * excess > 0, u > feasible.lower, u < feasible.upper)
                squares = (slopes**2).sum(axis=1, keepdims=True)
                model.nodes.update(
                    u := u - slopes * excess / np.where(squares > 0, squares, np.inf)
                )
                u = model.projected(u)
            moved, size = model.nodes.max([np.abs(part).max(initial=0) for part in (u - start, u)])
            if moved <= NOISE * size:
                break
        return u


def _no_tangent(nodal: NodalAffine) -> ModelError:
    return ModelError(
        f"The constraint {nodal.name} has no slope at the start. Start from values that meet it."
    )
