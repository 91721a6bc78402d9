"""The interface of the dynamics that conserve a field by means of a chemical potential."""

from abc import ABC, abstractmethod
from typing import Any

import ufl

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._dynamics.dynamics import Dynamics
from dolfinx_nsn._dynamics.masses import Masses
from dolfinx_nsn._dynamics.mobility import Mobility


class Conservation(Dynamics, ABC):
    """A step adds the equation M (u - base) + tau K w = tau forcing.

    M is the mass matrix, and K the stiffness matrix of the mobility. The solver's dual unknown z
    may differ from the potential w.

    Attributes:
        mobility: The mobility.
        masses: Measures and restores the field's masses.
    """

    mobility: Mobility
    masses: Masses

    @property
    @abstractmethod
    def has_reservoir(self) -> bool:
        """Whether the potential is fixed anywhere, so that the step does not fix the mass."""

    @property
    @abstractmethod
    def flux(self) -> Floats:
        """K. Its blocks are 1 x 1 unless the mobility couples the components."""

    @property
    @abstractmethod
    def scaled_flux(self) -> tuple[Floats, float]:
        """K as a matrix times a number, so that all uniform mobilities share the Laplacian."""

    @property
    @abstractmethod
    def accuracy_factor(self) -> float:
        """The factor on the solver's tolerance: an error in u reaches w through alpha."""

    @property
    @abstractmethod
    def spans_cells(self) -> bool:
        """Whether the step smooths u over about a cell, so that a coarser mesh can see it."""

    @property
    @abstractmethod
    def held(self) -> Mask | None:
        """Where `potential_bcs` fix the potential, if anywhere."""

    @abstractmethod
    def absorb(self, share: float) -> None:
        """Note the most that the source takes from u within this step, for a unit of w."""

    @abstractmethod
    def start(self, values: Floats, potential: Floats) -> Floats:
        """The z that belongs to these values and this potential."""

    @abstractmethod
    def potential(self, values: Floats, dual: Floats, *, is_change: bool = False) -> Floats:
        """The potential that belongs to these values and the whole dual vector; or its change."""

    @abstractmethod
    def restore_mass(self, values: Floats, size: float) -> bool:
        """Make it exact, in place, if the bounds leave room. `size` is a typical value."""

    @abstractmethod
    def check_sum(self) -> None:
        """Refuse the last forcing if it changes a fixed sum of the components."""

    @abstractmethod
    def mass_defect(self, values: Floats) -> Floats:
        """The mass of each component beyond what the forcing brings, as the functions stand."""

    @abstractmethod
    def mass_slope(self, direction: Floats | None) -> Floats:
        """Its derivative along the tangent's directions, of which this is the field's own."""

    @abstractmethod
    def balance(self, test: Any) -> list[ufl.Form]:
        """Forms that sum to zero by the conservation law."""
