"""A field without inertia."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from dolfinx import fem

from dolfinx_nsn._dynamics.dynamics import Dynamics
from dolfinx_nsn._dynamics.fields import EnergyField


@dataclass(frozen=True, eq=False)
class Equilibrium(EnergyField):
    """A field that minimises the energy at all times, the start included.

    Args:
        u: A scalar or vector-valued P1 or Q1 `Function`, such as a displacement.
        bcs: Dirichlet conditions on `u`. They must leave no rigid motion free.
    """

    u: fem.Function
    _: KW_ONLY
    bcs: Sequence[fem.DirichletBC] | None = None


class EquilibriumDynamics(Dynamics, kind=Equilibrium):
    """dE/du = 0, which adds nothing to a step."""

    is_static = True
