"""How long an implicit step can be, and how much convexity a Cahn-Hilliard step can borrow.

Cahn-Hilliard is solved for w + alpha u in place of w (thesis, Theorem A.5). The solution is the
same, but the primal problem gains the mass term 2 alpha and loses alpha^2 tau mobility from its
gradient term. The implicit scheme needs that to be convex at all. Every scheme gains by it where
the step is small or the mesh coarse, because u is then far less sensitive to the dual unknown.
"""

from functools import cached_property

import numpy as np
from dolfinx.mesh import CellType

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._models.model import DiscreteModel

# The share of the largest safe alpha that is used. Near all of it, Newton's method slows again.
_SHARE = 0.25
# Against the time in which the roughest mode decays, that of a mode as long as a few cells.
_SPAN = 3e3


class Convexity:
    """Bounds from the energy's current data.

    Args:
        model: The flow's model.
        lumped: Whether its mass matrix is lumped.
        implicit: Whether its concave terms are taken from the new step.
    """

    def __init__(self, model: DiscreteModel, lumped: bool, implicit: bool) -> None:
        self._layout, self._energy, self._implicit = model.layout, model.energy, implicit
        topology = model.layout.mesh.topology
        box = topology.cell_type in (CellType.quadrilateral, CellType.hexahedron)
        # The lumped mass matrix is at most this times the flow's own.
        self._excess = 1 if lumped else 3**topology.dim if box else topology.dim + 2

    @property
    def smooth_concavity(self) -> float:
        """The multiple of the mass matrix that outweighs the concave terms on constants."""
        return self._implicit * (self._energy.concavity + self._energy.lumped_concavity)

    @property
    def _rough_concavity(self) -> float:
        """The same on any function: a lumped term is larger on those that vary within a cell."""
        energy = self._energy
        return self._implicit * (energy.concavity + self._excess * energy.lumped_concavity)

    @cached_property
    def _cell_eigenvalue(self) -> float:
        """Poincaré's bound on the gradient energy of those functions."""
        mesh, cells = self._layout.mesh, np.arange(self._layout.owned_cells, dtype=np.int32)
        diameter = self._layout.nodes.max(mesh.h(mesh.topology.dim, cells).max(initial=0))
        return float((np.pi / diameter) ** 2)

    def _net_rough_concavity(self) -> float:
        return self._rough_concavity - self._energy.ellipticity() * self._cell_eigenvalue

    def allen_cahn_limit(self, mobility: float) -> float:
        """The largest step for which the minimisation is convex."""
        return 1 / (mobility * max(self.smooth_concavity, self._net_rough_concavity()))

    def cahn_hilliard_limit(self, mobility: float) -> float:
        """The largest step for which some alpha makes the primal problem convex."""
        alpha = self._least_alpha()
        uncovered = max(self._rough_concavity - 2 * alpha, 0) / self._cell_eigenvalue
        return max(self._energy.ellipticity() - uncovered, 0.0) / (mobility * alpha**2)

    def _least_alpha(self) -> float:
        smooth = self.smooth_concavity
        if self._rough_concavity == smooth:
            return smooth / 2
        return max(smooth / 2, self._net_rough_concavity())

    def fastest_rate(self, flux: Floats) -> float:
        """An upper bound for the eigenvalues of a flux matrix against the mass matrix."""
        layout, nodes = self._layout, self._layout.nodes
        sums = layout.graph.multiply_powers(flux, 1, np.ones((nodes.size, flux.shape[2])))
        rates = (sums / layout.volumes[:, None])[: nodes.owned]
        return self._excess * float(nodes.max(rates.max(initial=0)))

    def alpha(self, tau: float, mobility: float, rate: float) -> float:
        """The alpha for a step, given the largest mobility and the `fastest_rate`."""
        if not rate:
            return self._least_alpha()
        # The larger root of (alpha^2 - affordable) tau rate = 2 alpha - concavity.
        centre, affordable = 1 / (tau * rate), self._energy.ellipticity() / (tau * mobility)
        square = centre**2 + affordable - self._rough_concavity * centre
        wanted = _SHARE * (centre + square**0.5) if square > 0 else 0.0
        return max(self._least_alpha(), wanted if 2 * wanted >= self._rough_concavity else 0.0)

    def spans_cells(self, tau: float, mobility: float, rate: float) -> bool:
        """Whether a step smooths u over about a cell or more, so that a coarser mesh can see it."""
        return tau * self._energy.ellipticity() * rate**2 > _SPAN * mobility
