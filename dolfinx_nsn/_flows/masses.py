"""The mass of each component on each piece of the mesh, held to rounding."""

import numpy as np

from dolfinx_nsn._algebra.jit import Floats, Indices, kernel
from dolfinx_nsn._algebra.model import FeasibleSet
from dolfinx_nsn._spaces.layout import Layout


class Masses:
    """Measures masses, and removes the defect that a solver's tolerance leaves in them."""

    def __init__(self, layout: Layout) -> None:
        self._nodes, (self._count, self.piece) = layout.nodes, layout.pieces
        self._volumes = layout.volumes[: len(self.piece)]

    def of(self, u: Floats) -> Floats:
        """The masses, by piece and component."""
        owned = u[: len(self.piece)]
        if self._count == 1:
            return self._nodes.sum([self._volumes @ owned])
        sums = [np.bincount(self.piece, self._volumes * column, self._count) for column in owned.T]
        return self._nodes.sum(sums).T

    def restore(self, u: Floats, reference: Floats, feasible: FeasibleSet, size: float) -> None:
        """Give u the masses of `reference`. Values move by shares of their distance to a bound."""
        width, fixed_sum = u.shape[1], feasible.total is not None
        room = np.minimum(np.minimum(u - feasible.lower, feasible.upper - u), size)
        response = np.zeros((self._count, width, width))
        _add_response(room, self._volumes, self.piece, fixed_sum, response)
        inverse = np.linalg.pinv(self._nodes.sum(response), rtol=1e-13)
        shares = np.einsum("pab,pb->pa", inverse, self.of(reference - u))
        _move(room, self.piece, fixed_sum, np.clip(shares, -0.25, 0.25), u)
        self._nodes.update(u)


@kernel
def _add_response(
    room: Floats, volumes: Floats, piece: Indices, fixed_sum: bool, result: Floats
) -> None:
    """Add how the masses answer to the shares in `_move`."""
    width = room.shape[1]
    for i in range(len(piece)):
        total = 0.0
        for a in range(width):
            total += room[i, a]
        for a in range(width if total > 0.0 else 0):
            for b in range(width):
                if not fixed_sum:
                    result[piece[i], a, b] += volumes[i] * room[i, a] * (a == b)
                elif a != b:
                    exchange = volumes[i] * room[i, a] * room[i, b] / total
                    result[piece[i], a, a] += exchange
                    result[piece[i], a, b] -= exchange


@kernel
def _move(room: Floats, piece: Indices, fixed_sum: bool, shares: Floats, u: Floats) -> None:
    width = room.shape[1]
    for i in range(len(piece)):
        total = weighted = 0.0
        for a in range(width):
            total += room[i, a]
            weighted += room[i, a] * shares[piece[i], a]
        common = weighted / total if fixed_sum and total > 0.0 else 0.0
        for a in range(width):
            u[i, a] += room[i, a] * (shares[piece[i], a] - common)
