"""What a kind of dynamics adds to the problem of a time step.

That problem is to minimise over u, and to maximise over w,

    E(u) + u' matrix u / 2 - load' u + w' (target - right u) - w' compliance w / 2.

u holds all fields of the energy side by side, and w the potentials of the conserved ones.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.problems import FeasibleSet
from dolfinx_nsn._dynamics.fields import EnergyField
from dolfinx_nsn._dynamics.forcing import Forcing
from dolfinx_nsn._dynamics.noise import Noise
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import Values


class Blocks(NamedTuple):
    """The matrices of a step. `left` is the transpose of `right`."""

    matrix: BlockSum
    right: BlockSum
    left: BlockSum
    compliance: BlockSum

    def plus(self, own: "Blocks", slots: slice, first: int) -> "Blocks":
        """These matrices, with others added in some slots of u, and in those of w from one on."""
        d, n = self.right.shape
        u, w = np.eye(n)[:, slots], np.eye(d)[:, first : first + own.right.shape[0]]
        parts = zip(self, own, [(u, u), (w, u), (u, w), (w, w)], strict=True)
        return Blocks(*(total + part.between(*sides) for total, part, sides in parts))

    @classmethod
    def of(cls, matrix: BlockSum, dual_width: int = 0) -> "Blocks":
        """A primal matrix, and zero for the others."""
        n, d = matrix.shape[0], dual_width
        return cls(matrix, *(BlockSum(matrix.graph, shape) for shape in ((d, n), (n, d), (d, d))))


_KINDS: dict[type, type["Dynamics"]] = {}


def dynamics_of(field: EnergyField) -> type["Dynamics"]:
    """The class that gives a user's field its equations."""
    return next(_KINDS[kind] for kind in type(field).__mro__ if kind in _KINDS)


class Dynamics:
    """The interface of a kind of field. Its defaults add nothing.

    A new kind is one file, with the user's dataclass and a subclass that names it as its `kind`.
    One that conserves its field by means of a potential derives from `Conservation`.

    For a step, call `begin_step`. Then take its `terms`; or call `convexify`, and take its `blocks`
    unless `inputs` are as before. Call `add_loads` before each solve. All calls are collective.

    Attributes:
        is_static: Whether the field follows from the others at all times, the start included.
        dual_width: The slots that it takes in w.
        inputs: What its blocks are built from.
        has_terms: Whether its matrices are scalar ones times constant blocks.
        is_open: Whether anything but the energy drives the field.
        forcing: Its source and its transport.
        noise: Its thermal noise, if any. That is drawn before `add_loads`.
    """

    is_static, dual_width = False, 0
    inputs: tuple[Any, ...] = ()
    has_terms, is_open = True, False
    noise: Noise | None = None

    def __init_subclass__(cls, kind: type[EnergyField] | None = None) -> None:
        if kind is not None:
            _KINDS[kind] = cls

    def __init__(self, place: Place, field: Any) -> None:
        self.place, self.forcing = place, Forcing(place)

    def refresh(self) -> None:
        """Follow changes in the data and in the lagged fields."""

    def convex_limit(self) -> float:
        """The longest fully implicit step that a splitting shows to be a convex problem."""
        return 0.0

    def fastest_rate(self, stiffness: float) -> float:
        """How fast the roughest function relaxes, if the energy's curvature on it is this."""
        return 0.0

    def growth_of(self, ripple: Floats, release: float) -> float:
        """The rate at which a ripple grows, given minus the energy's second derivative along it."""
        return 0.0

    def response(self, force: Floats) -> Floats:
        """The rate that a force on the nodes causes, in the units in which it takes a drift."""
        return 0 * force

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
        self.forcing.check()

    def add_forcing(self, forcing: Floats, load: Floats, target: Floats) -> None:
        """Add what a vector of its forcing does to the step's vectors."""
        load[:, self.place.slots] += forcing

    def inertia(self) -> Floats:
        """The forcing that moves the whole field by 1 within the step."""
        return self.place.model.nodes.zeros(len(self.place.plane))

    def stirring(self, values: Values) -> Floats | None:
        """How far the last bits of the other fields move it in this step, through its sources.

        Its own reaction is not counted on: the sum of two fields that exchange fast is undamped.
        """
        name, directions = self.place.name, self.place.tangent.directions
        if all(cause == name for cause, _ in self.forcing.causes):
            return None
        directions.write_last_bits(values, but=name)
        push = self.forcing.slope()
        directions.clear()
        with np.errstate(all="ignore"):
            moves = push / self.inertia()
        return np.where(np.isfinite(moves), moves, 0.0)

    def gain_along(self, ripple: Floats) -> float:
        """The product of a change in the field with what it adds to the forcing."""
        if not self.forcing.is_coupled:
            return 0.0
        directions = self.place.tangent.directions
        directions.clear()
        directions.write({self.place.name: ripple})
        return self.place.model.nodes.dot(ripple, self.forcing.slope())

    def restricted(self, feasible: FeasibleSet) -> FeasibleSet:
        """The bounds, narrowed to what the step can reach."""
        return feasible

    def dissipation(self, values: Floats, potential: Floats | None) -> float:
        """The energy that the mobility dissipates in the step that ends at these values."""
        return 0.0

    @property
    def metric(self) -> Floats | None:
        """The matrix that times (u - base) / tau is its friction, for the error estimator."""
        return None

    def forces(self, test: Any) -> list[ufl.Form]:
        """Forms that, with dE/du along `test`, sum to zero where no bound holds the field."""
        return []
