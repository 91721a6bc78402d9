"""The mass of each component on each piece of the mesh, held to rounding."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._errors import ModelError

# The share of its distance to a bound by which a value may move.
LARGEST_SHARE = 0.25


class Overfull(ModelError):
    """A step brings a mass that the bounds cannot hold. A shorter one might not."""


class Masses:
    """Measures a field's masses, and removes the defect that a solver's tolerance leaves in them.

    Attributes:
        piece: The piece of the mesh that each owned node belongs to.
    """

    def __init__(self, place: Place) -> None:
        self._place, self._nodes = place, place.model.nodes
        self._count, self.piece = place.model.layout.pieces

    @property
    def _volumes(self) -> Floats:
        return self._place.model.volumes[: len(self.piece)]

    @property
    def _bounds(self) -> tuple[Floats, Floats]:
        feasible, slots = self._place.model.feasible, self._place.slots
        return feasible.lower[:, slots], feasible.upper[:, slots]

    def of(self, u: Floats) -> Floats:
        """The masses, by piece and component."""
        owned = u[: len(self.piece)]
        if self._count == 1:
            return self._nodes.sum([self._volumes @ owned])
        sums = [np.bincount(self.piece, self._volumes * column, self._count) for column in owned.T]
        return self._nodes.sum(sums).T

    def check_room(self, old: Floats, new: Floats) -> None:
        """Refuse a change of the masses that the bounds do not allow."""
        place, (lower, upper), masses = self._place, self._bounds, self.of(new)
        rounding = 1e-12 * self.of(np.abs(old) + np.abs(new))
        for excess, verb in (
            (masses - self.of(upper), "brings in more mass than the upper bounds can hold"),
            (self.of(lower) - masses, "takes out more mass than the lower bounds leave"),
        ):
            if (excess > rounding).any():
                raise Overfull(
                    f"The source of {place.name} {verb}. End the run earlier, or let the source "
                    f"vanish as {place.name} reaches the bound."
                )

    def check_sum(self, old: Floats, new: Floats) -> None:
        """Refuse one that a fixed sum does not allow."""
        if not (place := self._place).on_simplex:
            return
        change, sizes = (self.of(u).sum(axis=1) for u in (new - old, np.abs(old) + np.abs(new)))
        if (np.abs(change) > 1e-10 * sizes).any():
            raise ModelError(
                f"The source or the velocity of {place.name} changes the sum of its components, "
                "which is fixed. Let the sources sum to zero, and as much flow in as flows out."
            )

    def _room(self, u: Floats, size: float) -> Floats:
        lower, upper = self._bounds
        return np.minimum(np.minimum(u - lower, upper - u), size)

    def shifts(self, u: Floats, size: float) -> list[Floats]:
        """For each component, how `restore` would move u for the share 1."""
        room = self._room(u, size)
        units = np.eye(u.shape[1])
        return [self._shift(room, np.tile(unit, (self._count, 1))) for unit in units]

    def _shift(self, room: Floats, shares: Floats) -> Floats:
        """Each value's room times the share of its piece; less a mean that keeps a fixed sum."""
        shift, own = np.zeros(room.shape), room[: len(self.piece)]
        moves = own * (shares[0] if self._count == 1 else shares[self.piece])
        if self._place.on_simplex:
            moves -= own * (moves.sum(axis=1) / _totals(own))[:, None]
        shift[: len(own)] = moves
        self._nodes.update(shift)
        return shift

    def _response(self, room: Floats) -> Floats:
        """How the masses of each piece answer to the shares in `_shift`."""
        identity, own = np.eye(room.shape[1]), room[: len(self.piece)]
        if not self._place.on_simplex:
            return self.of(room)[:, :, None] * identity
        weighted = own * (self._volumes / _totals(own))[:, None]
        pieces = (
            [slice(None)] if self._count == 1 else [self.piece == k for k in range(self._count)]
        )
        exchange = self._nodes.sum([weighted[rows].T @ own[rows] for rows in pieces]) * (
            1 - identity
        )
        return exchange.sum(axis=2)[:, :, None] * identity - exchange

    def restore(self, u: Floats, reference: Floats, size: float) -> bool:
        """Give u the masses of `reference`. Values move by shares of their distance to a bound.

        That distance counts up to `size`. Tells whether it was enough.
        """
        defect = self.of(reference - u)
        if self._count == 1 and not self._nodes.max(not self._place.model.feasible.is_everything):
            u += defect / self._nodes.sum(self._volumes.sum())
            return True
        response = self._response(room := self._room(u, size))
        shares = np.einsum("pab,pb->pa", np.linalg.pinv(response, rtol=1e-13), defect)
        u += self._shift(room, shares := np.clip(shares, -LARGEST_SHARE, LARGEST_SHARE))
        left = np.abs(defect - np.einsum("pab,pb->pa", response, shares)).max()
        return bool(left <= 1e-14 * size * self._nodes.sum(self._volumes.sum()))


def _totals(room: Floats) -> Floats:
    """The room of all components of each node; inf where there is none."""
    totals = room.sum(axis=1)
    return np.where(totals > 0, totals, np.inf)
