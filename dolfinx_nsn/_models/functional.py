"""A model as `Descent` takes it."""

from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._models.model import Concavity, DiscreteModel
from dolfinx_nsn._solvers.nonconvex.functional import Functional


def functional_of(
    model: DiscreteModel, objective: Objective, coupling: Coupling | None = None
) -> Functional:
    """An objective of the model, with the nodal terms that its reading has left out of it."""
    energy, reading = model.energy, model.reading
    if reading.concavity is not Concavity.KEEP:
        return Functional(objective, None, True, coupling)
    densities = energy.smooth.densities.values() if energy.smooth else ()
    # An elliptic reading has checked the convexity in the gradients, but not that in the values.
    is_convex = all(reading.elliptic and v.axis >= 0 for d in densities for v in d.variables)
    return Functional(objective, energy, is_convex and not model.laplacians, coupling)
