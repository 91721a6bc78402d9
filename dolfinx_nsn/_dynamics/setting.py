"""What the equations of a flow's fields are built from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import helmert

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.past import PastLevels
from dolfinx_nsn._dynamics.substitution import Substitution
from dolfinx_nsn._dynamics.tangent import Tangent
from dolfinx_nsn._dynamics.unknowns import Unknowns
from dolfinx_nsn._dynamics.volume import FlowVolume
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._symbolic.constraints import contains


@dataclass(frozen=True)
class Setting:
    """What the equations of all fields of a flow share."""

    model: DiscreteModel
    unknowns: Unknowns
    past: PastLevels
    tangent: Tangent
    volume: FlowVolume

    def discretised(self, form: ufl.Form, what: str) -> ufl.Form:
        """A user's form, with differences for its time derivatives, and defined in a pure phase."""
        if contains(form, self.model.eliminated):
            raise ModelError(
                f"{what} contains one of {', '.join(self.unknowns.eliminated)}, which are "
                "eliminated at each node. Only the energy, nodal constraints and mobilities may "
                "hold them. Write it in the other fields, or in a chemical potential."
            )
        return self.tangent.guarded(self.past.with_differences(form, what))


@dataclass(frozen=True)
class Place(Setting):
    """A field of the energy within its flow.

    Attributes:
        index: Its number among the model's unknowns.
        first_dual: The slot of w at which its potential would start.
        convexity: How convex the energy is in this field.
        lags: Whether the steps take the energy's concave part from the past.
    """

    name: str
    index: int
    first_dual: int
    convexity: Substitution
    lags: bool

    @property
    def function(self) -> fem.Function:
        """The user's function."""
        return self.model.unknowns[self.index]

    @property
    def slots(self) -> slice:
        """Its slots in u."""
        return self.model.fields.slots[self.index]

    @property
    def on_simplex(self) -> bool:
        """Whether its components have a fixed sum."""
        return self.index in self.model.fixed_sums

    @cached_property
    def plane(self) -> Floats:
        """Orthonormal columns that span the directions in which it can move."""
        width = self.slots.stop - self.slots.start
        return helmert(width).T if self.on_simplex else np.eye(width)
