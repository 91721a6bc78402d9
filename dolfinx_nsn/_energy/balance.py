"""A convex sum of a potential and a pointwise quadratic term, of which one is not convex."""

from collections.abc import Sequence

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._energy.forms import Entries
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.potential import LumpedPotential
from dolfinx_nsn._energy.quadratic import QuadraticPart
from dolfinx_nsn._energy.reading import Reading, raise_first
from dolfinx_nsn._energy.regions import Measure
from dolfinx_nsn._symbolic.nodes import Variable
from dolfinx_nsn._symbolic.terms import Term

# A mass matrix is above this share of its lumped form; on hexahedra no more.
_LEAST_MASS = 1 / 27
_EQUAL = 1 + 1e-12


def balanced_components(potential: LumpedPotential, quadratic: Sequence[Term]) -> list[Variable]:
    """The components that have a potential and that no quadratic term joins with anything else."""
    coupled = {v for term in quadratic if len(term.core.variables) > 1 for v in term.core.variables}
    return [variable for variable in potential.wells if variable not in coupled]


class Balance:
    """Moves a lumped square between the potential and the matrix, so that both are convex.

    The potential takes the lumped concave part of the matrix, and then the least square that
    makes it convex. The matrix gives up both, and must be able to spare the second.
    """

    def __init__(
        self,
        lumping: Lumping,
        quadratic: QuadraticPart,
        potential: LumpedPotential,
        components: Sequence[Variable],
    ) -> None:
        self._lumping, self._quadratic, self._potential = lumping, quadratic, potential
        self._components, self._graph = components, lumping.layout.graph

    def concave_weights(self) -> Floats | None:
        """The weights of u^2/2 that the potential takes over, if any."""
        quadratic = self._quadratic
        return self._diagonal(quadratic.concave_entries) if quadratic.is_split else None

    def matrix(self, reading: Reading) -> Floats:
        """The matrix less what was added to the potential."""
        potential, total = self._potential, self._quadratic.total.value.dense
        if potential.shift is not None:
            excess = potential.shift > self._spare(total)
            errors = (
                reading.not_convex(
                    f"The energy is not convex: the second derivative of {well} is negative "
                    "between the bounds, and the quadratic terms do not make up for it."
                )
                for variable, well in potential.wells.items()
                if excess[potential.place(variable)].any()
            )
            raise_first(self._lumping.layout.comm, next(errors, None))
        if potential.added is None:
            return total
        matrix = total.copy()
        self._graph.add_to_diagonal(matrix, -potential.added)
        return matrix

    def _spare(self, total: Floats) -> Floats:
        """The weights of u^2/2 that can be taken off the convex part of the matrix."""

        def resolved(groups: dict[Measure, Entries]) -> dict[Measure, Entries]:
            return {m: group for m, group in groups.items() if not (m[1] and m[1].is_reduced)}

        quadratic, diagonal = self._quadratic, self._graph.diagonal_of(total)
        lumped = self._diagonal(resolved(quadratic.total.entries))
        lumped -= self._diagonal(resolved(quadratic.concave_entries))
        # On smooth functions a mass matrix equals its lumped form; rough ones need a gradient term.
        stiff = diagonal >= 2 * lumped
        is_lumped = self._graph.multiply_powers(total, 1, np.ones_like(lumped)) <= _EQUAL * diagonal
        return np.where(stiff | is_lumped, _EQUAL, _LEAST_MASS) * lumped

    def _diagonal(self, groups: dict[Measure, Entries]) -> Floats:
        """The lumped weights of the diagonal entries."""
        result = self._lumping.fields.zeros()
        for v in self._components:
            rows, slot = self._potential.place(v)
            for (host, _), entries in groups.items():
                if (v, v) in entries:
                    result[rows, slot] += self._lumping.weights(v.field, host, entries[v, v])[rows]
        return result
