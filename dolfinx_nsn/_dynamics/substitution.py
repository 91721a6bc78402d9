"""How long a convex implicit step can be, and how much convexity a conserved field can borrow.

Such a field is solved for w + alpha u in place of w (Gräser, "Convex Minimization and Phase Field
Models", Theorem A.5). The solution is the same, but the primal problem gains the mass term 2 alpha
and loses alpha^2 tau mobility from its gradient term. An implicit step needs that to be convex at
all. Every scheme gains by it where the step is small or the mesh coarse, because u is then far less
sensitive to the dual unknown.
"""

from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import CellType

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._models.model import DiscreteModel

# The share of the largest safe alpha that is used. Near all of it, Newton's method slows again.
_SHARE = 0.25
# The share that may be used to outweigh concave terms, so that some gradient term is left.
_LARGEST_SHARE = 0.9
# A wave of a few cells decays this many times more slowly than the roughest one.
_SPAN = 3e3


class Diffusion(NamedTuple):
    """A conserved field's step: tau, the largest mobility, and `Substitution.fastest_rate`."""

    tau: float
    mobility: float
    rate: float


class Substitution:
    """Bounds for one field, from the energy's current data.

    Args:
        model: The flow's model.
        field: The field's number in it.
        implicit: Whether the concave part of a splitting is taken from the new step.

    Attributes:
        excess: The lumped mass matrix is at most this times the flow's own.
    """

    def __init__(self, model: DiscreteModel, field: int, implicit: bool) -> None:
        self._model, self._energy, self._field = model, model.energy, field
        self._implicit, topology = implicit, model.layout.mesh.topology
        box = topology.cell_type in (CellType.quadrilateral, CellType.hexahedron)
        consistent = 3**topology.dim if box else topology.dim + 2
        self.excess = 1 if model.reading.lumped_mass else consistent

    @property
    def _ellipticity(self) -> float:
        return self._energy.ellipticity(self._field)

    @property
    def smooth_concavity(self) -> float:
        """The multiple of the mass matrix that outweighs the concave terms on constants."""
        return self._implicit * (self._energy.concavity + self._energy.lumped_concavity)

    @property
    def _rough_concavity(self) -> float:
        """The same on any function: a lumped term is larger on those that vary within a cell."""
        energy = self._energy
        return self._implicit * (energy.concavity + self.excess * energy.lumped_concavity)

    @cached_property
    def _cell_eigenvalue(self) -> float:
        """Poincaré's bound on the gradient energy of those functions."""
        layout = self._model.layout
        cells = np.arange(layout.owned_cells, dtype=np.int32)
        diameter = layout.nodes.max(layout.mesh.h(layout.mesh.topology.dim, cells).max(initial=0))
        return float((np.pi / diameter) ** 2)

    def _net_rough_concavity(self) -> float:
        return self._rough_concavity - self._ellipticity * self._cell_eigenvalue

    def allen_cahn_limit(self, mobility: float) -> float:
        """The largest step for which the minimisation is convex: 1 / (mobility concavity)."""
        if not (self.smooth_concavity and mobility):
            return inf
        return 1 / (mobility * max(self.smooth_concavity, self._net_rough_concavity()))

    def cahn_hilliard_limit(self, mobility: float) -> float:
        """The largest step for which some alpha makes it so: ellipticity / (mobility alpha^2)."""
        if not (self.smooth_concavity and mobility):
            return inf
        alpha = self._least_alpha()
        uncovered = max(self._rough_concavity - 2 * alpha, 0) / self._cell_eigenvalue
        return max(self._ellipticity - uncovered, 0.0) / (mobility * alpha**2)

    def _least_alpha(self) -> float:
        smooth = self.smooth_concavity
        if self._rough_concavity == smooth:
            return smooth / 2
        return max(smooth / 2, self._net_rough_concavity())

    def fastest_rate(self, flux: Floats) -> float:
        """An upper bound for the eigenvalues of a flux matrix against the mass matrix."""
        return self.excess * float(self._model.nodes.max(self._rates(flux).max(initial=0)))

    def _rates(self, flux: Floats) -> Floats:
        """Gershgorin's bound at each node, against the lumped mass; zero for ghosts."""
        graph, nodes = self._model.layout.graph, self._model.nodes
        sums = graph.multiply_powers(flux, 1, np.ones((nodes.size, flux.shape[2])))
        return sums.max(axis=1, keepdims=True) / self._model.volumes[:, None]

    def _safe_alpha(self, step: Diffusion, concavity: float) -> float:
        """The larger root of (alpha^2 - affordable) tau rate = 2 alpha - concavity, or 0."""
        centre, affordable = (
            1 / (step.tau * step.rate),
            self._ellipticity / step.tau / step.mobility,
        )
        square = centre**2 + affordable - concavity * centre
        return centre + square**0.5 if square > 0 else 0.0

    def alpha(self, step: Diffusion) -> float:
        """The alpha for a step that a splitting shows to be convex."""
        if not step.rate:
            return self._least_alpha()
        wanted = _SHARE * self._safe_alpha(step, self._rough_concavity)
        return max(self._least_alpha(), wanted if 2 * wanted >= self._rough_concavity else 0.0)

    def local_alpha(self, step: Diffusion, concavity: float) -> float:
        """The alpha for any other step: above half the concavity, if the gradient term affords it.

        With just half, the primal block would vanish on coarse levels, and smooth poorly.
        In a longer step it falls like 1 / tau, so that an interface gains more than it loses.
        """
        if not step.rate:
            return concavity
        safe = self._safe_alpha(step, 0.0)
        if concavity / 2 <= _LARGEST_SHARE * safe:
            return min(concavity / 2 + 2 * _SHARE * safe, _LARGEST_SHARE * safe)
        return (_LARGEST_SHARE * safe) ** 2 / (concavity / 2)

    def nodal_alpha(self, step: Diffusion, concavity: float, flux: Floats, force: float) -> Floats:
        """`local_alpha` for a lumped mass, raised at each node by 1 / (2 tau rate), up to `force`.

        Where little flows, the step is convex though the energy is not, and this shows it.
        """
        extra = 1 / np.maximum(2 * step.tau * self._rates(flux), 1 / (force or inf) + 1e-300)
        self._model.nodes.update(extra)
        # The gradient term loses (a + b)^2 <= 2 a^2 + 2 b^2, so a shrinks by the root of 2.
        return self.local_alpha(step, concavity) / 2**0.5 + extra * (force > 0)

    def reservoir_alpha(self, step: Diffusion) -> float:
        """The alpha where w is fixed on some nodes. The substitution then jumps beside those.

        Without any, the short first steps after a sharp start take twice the Newton steps.
        """
        if not step.rate:
            return 0.0
        cell_stiffness = self._ellipticity * step.rate / (step.mobility * self.excess**2)
        return _SHARE * min(1 / (step.tau * step.rate), cell_stiffness)

    def typical_force(self, step: Diffusion) -> float:
        """The size of the forces that a change of u by its own size calls up, per unit of u."""
        concavity = self._energy.concavity + self._energy.lumped_concavity
        return concavity + self._ellipticity * step.rate / (step.mobility or 1.0)

    def spans_cells(self, step: Diffusion) -> bool:
        """Whether a step smooths u over about a cell or more."""
        return step.tau * self._ellipticity * step.rate**2 > _SPAN * step.mobility
