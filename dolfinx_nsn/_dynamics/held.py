"""Values that conservation alone holds on a bound.

Their chemical potential is infinite or not unique, and Newton's method would creep after it.
"""

from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import FeasibleSet
from dolfinx_nsn._dynamics.masses import Masses
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._solvers.monitor.report import logger

_PINNED = (
    "The mobility is zero throughout a pure phase. With the consistent mass matrix an interface "
    "cannot advance into such a region. Pass lumped_mass=True to let it."
)


class HeldValues:
    """Finds such values of one conserved field. All calls are collective."""

    def __init__(self, place: Place, masses: Masses) -> None:
        self._place, self._model, self._masses = place, place.model, masses
        self._pinned, self._has_warned = Cache[FeasibleSet](), False

    def without_absent(self, feasible: FeasibleSet, u: Floats) -> FeasibleSet:
        """The bounds that fix each phase which is absent from a whole piece of the mesh.

        That is done only where it has a potential, which may be singular there.
        """
        potential, slots = self._model.energy.potential, self._place.slots
        if not len(potential.slopes):
            return feasible
        bounds = feasible.lower[:, slots], feasible.upper[:, slots]
        absent = np.array([self._masses.of(u != bound) == 0 for bound in bounds])
        if not absent.any():
            return feasible

        def pin() -> FeasibleSet:
            low, high = np.zeros((2, *feasible.lower.shape), bool)
            piece = self._masses.piece
            low[: len(piece), slots], high[: len(piece), slots] = absent[:, piece]
            lower = np.where(high & (potential.kind >= 0), feasible.upper, feasible.lower)
            upper = np.where(low & (potential.kind >= 0), feasible.lower, feasible.upper)
            self._model.nodes.update(lower)
            self._model.nodes.update(upper)
            return replace(feasible, lower=lower, upper=upper)

        return self._pinned.get(pin, feasible, potential, absent.tobytes())

    def holding(self, w: Floats, flux: Floats, u: Floats, force: float) -> Floats:
        """The potential w; but where the mobility vanishes, one that surely holds a pure phase.

        Args:
            w: The potential.
            flux: The stiffness matrix of the mobility.
            u: The field.
            force: The size of the energy's forces, per unit of u.
        """
        nodes, plane = self._model.nodes, self._place.plane
        diagonal = flux[self._model.layout.graph.diagonal]
        if diagonal.shape[1] != plane.shape[1]:
            diagonal = diagonal * np.eye(plane.shape[1])
        mobile = np.einsum("ab,ibc,ac->ia", plane, diagonal, plane)
        immobile = mobile <= 1e-14 * nodes.max(mobile.max(initial=0))
        sides = self._frozen_sides(immobile, u)
        nodes.update(immobile)
        if nodes.max(sides.any()) and nodes.comm.rank == 0 and not self._has_warned:
            self._has_warned = True
            logger.warning(_PINNED)
        ordinary = nodes.max(np.abs(w[~immobile.any(axis=1)]).max(initial=0))
        hold = 10 * (ordinary + force * nodes.max(np.abs(u).max(initial=0)))
        return np.where(sides != 0, hold * sides, w)

    def _frozen_sides(self, immobile: Mask, u: Floats) -> Floats:
        """1 or -1 where a value has no mobility and lies, like its neighbours, on that bound.

        The consistent mass matrix then holds all of those neighbours on the bound.
        """
        place, feasible = self._place, self._model.feasible
        ones = np.ones((self._model.layout.graph.entries, 1, 1))
        on_lower, on_upper = (
            place.volume.apply(ones, 1.0 * (u != bound[:, place.slots])) == 0
            for bound in (feasible.lower, feasible.upper)
        )
        sides = immobile * (1.0 * on_upper - on_lower)
        if place.on_simplex:
            sides = np.minimum(sides, 0.0)
        self._model.nodes.update(sides)
        return sides
