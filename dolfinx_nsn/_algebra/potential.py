"""The lumped nonlinearity, as kernels and their data."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.intrinsics import flat, scratch, shifted, tabulate
from dolfinx_nsn._algebra.jit import kernel


class Potential(NamedTuple):
    """The lumped nonlinearity: one convex function of one variable for each unknown.

    The functions are FFCx expression kernels. Each gets the unknown's value as its only
    coefficient and `data[node, first[kind]:]` as its constants; the lumped weights are in `data`.
    Slopes are asked for strictly between the bounds, as near as a few units in the last place.

    Attributes:
        kind: For each unknown, its function's number, or -1 if it has none.
        slopes: For each function, the address of the kernel for its first two derivatives.
        values: For each function, the address of the kernel for its value.
        first: For each function, the column of `data` at which its constants start.
        data: The constants of each node.
        kinks: For each unknown, the points at which its slope jumps, ascending, padded with inf.
    """

    kind: NDArray[np.int32]
    slopes: NDArray[np.uintp]
    values: NDArray[np.uintp]
    first: GlobalIndices
    data: Floats
    kinks: Floats

    @classmethod
    def none(cls, size: int, width: int) -> "Potential":
        """The potential that is zero everywhere."""
        addresses = np.zeros(0, np.uintp)
        kind = np.full((size, width), -1, np.int32)
        first = np.zeros(0, np.int64)
        return cls(
            kind, addresses, addresses, first, np.zeros((size, 0)), np.zeros((size, width, 0))
        )

    def total(self, u: Floats, weights: Floats | None = None) -> float:
        """The sum over the first nodes, whose values u holds, each with its weight if given."""
        if not len(self.values):
            return 0.0
        return _total(self, np.ascontiguousarray(u), np.zeros(0) if weights is None else weights)


@kernel
def _total(potential: Potential, u: Floats, weights: Floats) -> float:
    work, data = scratch((0, 0), (0,)), potential.data
    total = lost = 0.0
    for node in range(len(u)):
        for slot in range(u.shape[1]):
            kind = potential.kind[node, slot]
            if kind >= 0:
                work[0], work[1] = 0.0, u[node, slot]
                constants = shifted(flat(data), node * data.shape[1] + potential.first[kind])
                tabulate(potential.values[kind], work, shifted(work, 1), constants, work)
                # Compensated, as changes of the energy near its rounding error are looked at.
                term = work[0] * (weights[node] if len(weights) else 1.0) + lost
                new = total + term
                total, lost = new, term - (new - total)
    return total
