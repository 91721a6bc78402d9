"""How fast the ripples of a nearly uniform field grow.

A long implicit step damps an unstable wave, so the error estimate would never see it coming.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.dynamics import Dynamics
from dolfinx_nsn._solvers.nonconvex.functional import nodal_curvature


def growth_rate(dynamics: Dynamics, u: Floats) -> float:
    """That of a field's deviation from its mean, with the other fields held. Collective."""
    model, slots = dynamics.place.model, dynamics.place.slots
    nodes, energy, feasible = model.nodes, model.energy, model.feasible
    volumes, ripple = model.volumes[: nodes.owned], np.zeros_like(u)
    mean = nodes.sum(volumes @ u[: nodes.owned, slots]) / nodes.sum(volumes.sum())
    ripple[:, slots] = u[:, slots] - mean
    ripple *= (feasible.lower < u) & (u < feasible.upper)
    if model.laplacians:
        model.laplacians.fill_in(ripple, is_change=True)
    force = energy.implicit.multiply(ripple) + nodal_curvature(energy, feasible, u) * ripple
    if energy.smooth:
        force += model.layout.graph.multiply(energy.smooth.hessian(u), ripple)
    release = -nodes.dot(ripple, force)
    return max(dynamics.growth_of(ripple[:, slots].copy(), release), 0.0) if release > 0 else 0.0
