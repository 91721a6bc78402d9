"""Shrinks a scalar basis towards the active set, as the response to a smooth force does.

Coarse functions that are cut off there would be far too stiff, and a Cahn-Hilliard step with an
obstacle would take up to 30% more cycles.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.intrinsics import flat, next_index
from dolfinx_nsn._algebra.jit import kernel

# Enough to spread the hold of the active set over a few cells; each round ends in an exchange.
ROUNDS, SWEEPS = 2, 3
# No basis vector shrinks by more, which would make it as good as active.
_LEAST_TAPER = 0.02


@kernel
def pack_scalar(
    matrix: Sparse, rows: Indices, inactive: Mask, basis: Floats, packed: Sparse, held: Floats
) -> None:
    """Prepare `taper_sweeps`: each row's pull towards its inactive neighbours, and the rest."""
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    count = 0
    for place, i in enumerate(rows):
        k, first, own, total = np.intp(starts[i]), count, 0.0, 0.0
        while k < starts[i + 1]:
            j = columns[k]
            # Positive entries go to the diagonal, which keeps the result between 0 and 1.
            own, total = own + max(values[k], 0.0), total + values[k]
            flat(packed[1])[count], flat(packed[2])[count] = j, values[k]
            count += flat(inactive)[j] & (values[k] < 0.0)
            k = next_index(k)
        flat(packed[0])[place + 1] = count
        scale = flat(basis)[i] / own if own > 0.0 else 0.0
        flat(held)[place] = max(total, 0.0) * scale if own > 0.0 else flat(basis)[i]
        k = np.intp(first)
        while k < count:
            flat(packed[2])[k] *= -scale
            k = next_index(k)


@kernel
def taper_sweeps(packed: Sparse, held: Floats, rows: Indices, sweeps: int, taper: Floats) -> None:
    """Relax towards the response to the force that would move all nodes by 1 if none were held."""
    starts, columns, values = flat(packed[0]), flat(packed[1]), flat(packed[2])
    for _ in range(sweeps):
        k = 0
        for place, i in enumerate(rows):
            total = flat(held)[place]
            while k < starts[place + 1]:
                total += values[k] * flat(taper)[columns[k]]
                k = next_index(k)
            flat(taper)[i] = total


@kernel
def apply_taper(rows: Indices, taper: Floats, basis: Floats, residual: Floats) -> None:
    """Shrink the basis of scalar unknowns, and their residual with it."""
    for i in rows:
        factor = min(max(flat(taper)[i] / flat(basis)[i], _LEAST_TAPER), 1.0)
        flat(basis)[i] *= factor
        flat(residual)[i * residual.shape[1]] *= factor
