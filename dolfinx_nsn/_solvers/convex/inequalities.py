"""Inequalities for a few integrals, met by solving with some of them as equations."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, combinations

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._solvers.monitor.stopping import Unbounded

# Solves under a coupling, or none, from a start.
type Solve = Callable[[Coupling | None, Floats, Dual], tuple[Floats, Dual]]


class Inequalities:
    """Finds which integrals are binding. All calls are collective.

    Args:
        nodes: The distribution.
        senses: For each integral, 1 if it is at most its total, -1 if at least, and 0 if equal.
    """

    def __init__(self, nodes: Distribution, senses: Floats) -> None:
        self._nodes, self._senses = nodes, senses

    def solve(
        self, solve: Solve, coupling: Coupling | None, start: tuple[Floats, Dual], tolerance: float
    ) -> tuple[Floats, Dual]:
        """The solution, with a zero multiplier for each integral that is not binding.

        One inequality at a time is added, if it is broken, or dropped, if it pulls. Where that
        leads to no solution or in a circle, the other choices are tried.
        """
        if coupling is None or not self._senses.any():
            return solve(coupling, *start)
        (u, dual), slack, senses = start, 10 * tolerance, self._senses
        binding, excess = (senses == 0) | (senses * dual.s < 0), self._excess(coupling, u)
        binding[excess.argmax()] |= excess.max() > slack
        others, tried = self._choices(), list[bytes]()
        failure: Exception = ConvergenceError(
            "Each choice of binding inequalities leads to another. Start nearer to a minimiser."
        )
        while True:
            tried.append(binding.tobytes())
            try:
                found, multipliers = self._solve_with(solve, coupling, binding, (u, dual))
            except (Infeasible, Unbounded) as error:
                failure = error if not isinstance(failure, Infeasible) else failure
            else:
                excess = np.where(binding, 0.0, self._excess(coupling, found))
                pulls, binding = senses * multipliers.s, binding.copy()
                if excess.max() <= slack and pulls.max() <= 0:
                    return found, multipliers
                if excess.max() > slack:
                    binding[excess.argmax()] = True
                else:
                    binding[pulls.argmax()], (u, dual) = False, (found, multipliers)
                # A descent from the last solution may end elsewhere than that from the start did.
                if tried.count(binding.tobytes()) < 2:
                    continue
            if (binding := next((b for b in others if b.tobytes() not in tried), None)) is None:
                raise failure

    def _choices(self) -> Iterator[Mask]:
        free, numbers = np.flatnonzero(self._senses), np.arange(len(self._senses))
        return chain.from_iterable(
            ((self._senses == 0) | np.isin(numbers, some) for some in combinations(free, count))
            for count in range(len(free) + 1)
        )

    def _excess(self, coupling: Coupling, u: Floats) -> Floats:
        """By how much each is broken, against the size of its terms."""
        rows, own = coupling.integrals[:, : self._nodes.owned], u[: self._nodes.owned]
        values, sizes = self._nodes.sum(
            [np.tensordot(rows, own), np.tensordot(abs(rows), abs(own))]
        )
        return self._senses * (values - coupling.totals) / (sizes + abs(coupling.totals) + 1e-300)

    def _solve_with(
        self, solve: Solve, whole: Coupling, binding: Mask, start: tuple[Floats, Dual]
    ) -> tuple[Floats, Dual]:
        (u, dual), s = start, np.zeros(len(binding))
        try:
            u, found = solve(_restricted(whole, binding), u, dual._replace(s=dual.s[binding]))
        except Infeasible as infeasible:
            s[binding] = infeasible.defect.s
            infeasible.defect = infeasible.defect._replace(s=s)
            raise
        s[binding] = found.s
        return u, found._replace(s=s)


def _restricted(coupling: Coupling, binding: Mask) -> Coupling | None:
    """The coupling with only some of its integrals; None if nothing is left."""
    if not (binding.any() or coupling.target.shape[1]):
        return None
    conserved = coupling.conserved
    if conserved is not None:
        rows = np.append(np.ones(len(conserved[1]) - len(binding), bool), binding)
        conserved = (conserved[0][np.flatnonzero(rows)], conserved[1][rows]) if rows.any() else None
    integrals, totals = coupling.integrals[binding], coupling.totals[binding]
    return replace(coupling, integrals=integrals, totals=totals, conserved=conserved)
