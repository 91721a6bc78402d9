"""What a kind of dynamics adds to the problem of a time step.

That problem is to minimise over u, and to maximise over w,

    E(u) + u' matrix u / 2 - load' u + w' (target - right u) - w' compliance w / 2.

u holds all fields of the energy side by side, and w the potentials of the conserved ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import helmert

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.model import FeasibleSet
from dolfinx_nsn._dynamics.stencil import Stencil
from dolfinx_nsn._dynamics.tangent import Tangent
from dolfinx_nsn._dynamics.unknowns import Unknowns
from dolfinx_nsn._dynamics.volume import FlowVolume
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import Values


@dataclass(frozen=True)
class Setting:
    """What the equations of all fields of a flow share."""

    model: DiscreteModel
    unknowns: Unknowns
    stencil: Stencil
    tangent: Tangent
    volume: FlowVolume

    def discretised(self, form: ufl.Form, what: str) -> ufl.Form:
        """A user's form, with differences for its time derivatives, and defined in a pure phase."""
        return self.tangent.guarded(self.stencil.with_differences(form, what))


@dataclass(frozen=True)
class Place(Setting):
    """A field of the energy within its flow.

    Attributes:
        index: Its number among the model's unknowns.
        first_dual: The slot of w at which its potential would start.
    """

    name: str
    index: int
    first_dual: int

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


class Blocks(NamedTuple):
    """The matrices of a step. `left` is the transpose of `right`."""

    matrix: BlockSum
    right: BlockSum
    left: BlockSum
    compliance: BlockSum

    def plus(self, own: "Blocks", place: Place) -> "Blocks":
        """These matrices, with those of one field added in its slots."""
        (d, n), first = self.right.shape, place.first_dual
        u, w = np.eye(n)[:, place.slots], np.eye(d)[:, first : first + own.right.shape[0]]
        parts = zip(self, own, [(u, u), (w, u), (u, w), (w, w)], strict=True)
        return Blocks(*(total + part.between(*sides) for total, part, sides in parts))

    @classmethod
    def of(cls, matrix: BlockSum, dual_width: int = 0) -> "Blocks":
        """A primal matrix, and zero for the others."""
        n, d = matrix.shape[0], dual_width
        return cls(matrix, *(BlockSum(matrix.graph, shape) for shape in ((d, n), (n, d), (d, d))))


class Dynamics:
    """The dynamics of an `Equilibrium`, which add nothing, and the interface of the others.

    For a step, call `begin_step`. Then take its `terms`; or call `convexify`, and take its `blocks`
    unless `inputs` are as before. Call `add_loads` before each solve. All calls are collective.

    Attributes:
        dual_width: The slots that it takes in w.
        inputs: What its blocks are built from.
        has_terms: Whether its matrices are scalar ones times constant blocks.
        is_open: Whether anything but the energy drives the field.
    """

    dual_width = 0
    inputs: tuple[Any, ...] = ()
    has_terms, is_open = True, False

    def __init__(self, place: Place) -> None:
        self.place = place

    def refresh(self) -> None:
        """Follow changes in the data and in the stencil's lagged fields."""

    def convex_limit(self) -> float:
        """The longest fully implicit step that a splitting shows to be a convex problem."""
        return 0.0

    def fastest_rate(self, stiffness: float) -> float:
        """How fast the roughest function relaxes, if the energy's curvature on it is this."""
        return 0.0

    def growth_of(self, ripple: Floats, release: float) -> float:
        """The rate at which a ripple grows, given minus the energy's second derivative along it."""
        return 0.0

    def stirring(self, values: Values) -> Floats | None:
        """How far the last bits of the other fields move it in this step, through its sources."""
        return None

    def begin_step(self, formula: Formula) -> None:
        """Take up a step."""

    def terms(self, width: int) -> list[Term]:
        """What it adds to the symmetric matrix in (u, w), whose blocks have this width."""
        return []

    def convexify(self, concavity: float | None) -> None:
        """Make the problem in u alone as convex as can be, for the methods that truncate.

        Unless the step is known to be convex, `concavity` is -min E'' per volume.
        """

    def blocks(self) -> Blocks | None:
        """What it adds to the matrices, in its own slots."""
        return None

    def add_loads(self, load: Floats, target: Floats) -> None:
        """Add to the vectors. Sources read the fields from the user's functions."""

    def check_loads(self) -> None:
        """Refuse those last loads, if the sources are undefined or ask for the impossible."""

    def restricted(self, feasible: FeasibleSet) -> FeasibleSet:
        """The bounds, narrowed to what the step can reach."""
        return feasible

    def dissipation(self, values: Floats, potential: Floats | None) -> float:
        """The energy that the mobility dissipates in the step that ends at these values."""
        return 0.0

    def forces(self, test: Any) -> list[ufl.Form]:
        """Forms that, with dE/du along `test`, sum to zero where no bound holds the field."""
        return []
