"""What multigrid needs of nested meshes, and how it finds them."""

from collections.abc import Iterable
from typing import Protocol
from weakref import WeakKeyDictionary

from dolfinx_nsn._multigrid.levels import Prolongation


class Nesting(Protocol):
    """A sequence of meshes, each of which refines the one before."""

    def prolongations(self, periodic: tuple[int, ...]) -> Iterable[Prolongation]:
        """The interpolation from each mesh to the next finer one, finest first. Collective.

        Rows are owned and columns global, as `number_vertices` numbers them. The matrices must not
        be changed.
        """


# Kept beside their owners, which users hold and which should show no more members for it.
_NESTINGS: WeakKeyDictionary[object, Nesting] = WeakKeyDictionary()


def attach_nesting(owner: object, nesting: Nesting) -> None:
    """Record the nesting of a `MeshHierarchy` or an adaptive mesh, to which it must not refer."""
    _NESTINGS[owner] = nesting


def nesting_of(owner: object) -> Nesting | None:
    """The nesting that was attached to an object, if any."""
    return _NESTINGS.get(owner)
