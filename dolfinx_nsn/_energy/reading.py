"""How an energy is to be read, and the refusal that another reading would lift."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from mpi4py import MPI

import ufl

from dolfinx_nsn._errors import ModelError


class Concavity(Enum):
    """What becomes of the parts of an energy that are not convex.

    Attributes:
        REFUSE: They are an error, as in a convex minimisation.
        SPLIT: One concave quadratic, valid for all states, is set apart from a convex rest.
        KEEP: They stay, and the caller builds convex models near each iterate.
    """

    REFUSE = auto()
    SPLIT = auto()
    KEEP = auto()


@dataclass(frozen=True)
class Reading:
    """How an energy is turned into matrices and kernels.

    Attributes:
        concavity: What becomes of its non-convex parts.
        explicit: Terms of the energy to leave out of the implicit part.
        lumped_mass: Whether the pointwise quadratic terms are lumped.
        lump_coupled: Under KEEP, whether pointwise terms that couple components are lumped.
        weight: The volume element that is written into the energy: an expression or a number.
        elliptic: Under KEEP, whether the density must be convex in the gradients.
        is_lagrangian: Whether the energy is the primal part of a saddle point problem.
    """

    concavity: Concavity
    explicit: ufl.Form | None = None
    lumped_mass: bool = False
    lump_coupled: bool = False
    weight: Any = None
    elliptic: bool = False
    is_lagrangian: bool = False

    def not_convex(self, cause: str, remedy_in_flows: str = "") -> "NotConvex":
        """The refusal of a non-convex energy, with the remedy that suits this reading."""
        if self.is_lagrangian:
            remedy = "A Lagrangian must be convex in u: take its concave terms at known values."
        elif self.concavity is Concavity.REFUSE:
            remedy = "Pass local=True to descend from the present values to a local minimiser."
        else:
            remedy = f"Leave out dt and scheme for steps that need no splitting. {remedy_in_flows}"
        return NotConvex(f"{cause} {remedy}".strip())


class NotConvex(ModelError):
    """The energy is not convex, or has no convex splitting. `Concavity.KEEP` can read it."""


def raise_first(comm: MPI.Comm, error: ModelError | None) -> None:
    """Raise on all ranks what any of them found. `NotConvex` comes last, as it can be lifted."""
    if comm.allreduce(error is not None, op=MPI.LOR):
        raise min(filter(None, comm.allgather(error)), key=lambda e: isinstance(e, NotConvex))
