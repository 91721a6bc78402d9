"""Under-relaxation for saddle point systems that hide concave terms.

A spinodal Cahn-Hilliard step is like a Helmholtz equation with a complex shift. On the level whose
cells are a fraction of the unstable wavelength, a full Gauss-Seidel sweep grows along the mesh.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Block
from dolfinx_nsn._algebra.blocks import add_scaled
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._multigrid.entries import add_entry, clear_entry
from dolfinx_nsn._multigrid.set_up_kernels import Rows

# The largest imaginary part that is left. From 0.3 to 0.7 the cycle counts hardly differ.
LARGEST_TURN = 0.5


@kernel
def under_relax(matrix: Rows, primal: Block, dual: Block) -> None:
    """Shrink each row's inverse diagonal D^-1, so that relaxing it barely rotates a constant.

    With the row's sum S, that changes a constant x by -T x, T = D^-1 S. For a dual unknown a and
    the primal ones c that it moves, T has eigenvalues with the squared imaginary part
    -sum T_ac T_ca - (T_aa - mean T_cc)^2 / 4.
    """
    starts, values, inverses = flat(matrix[0][0]), flat(matrix[0][2]), flat(matrix[2])
    width = primal + dual
    p, n = len(primal), len(width)
    sums, response = scratch(width, width), scratch(width, width)
    for place in range(len(matrix[1])):
        clear_entry(sums, width, width)
        k, inverse = np.intp(starts[place]), shifted(inverses, place * n * n)
        while k < starts[place + 1]:
            add_entry(sums, 1.0, shifted(values, k * n * n), width, width)
            k = next_index(k)
        clear_entry(response, width, width)
        for a in range(n):
            for c in range(n):
                add_scaled(
                    shifted(response, a * n), inverse[a * n + c], shifted(sums, c * n), width
                )
        square = 0.0
        for a in range(p, n):
            rotation = weighted = 0.0
            for c in range(p):
                share = max(-response[a * n + c] * response[c * n + a], 0.0)
                rotation, weighted = rotation + share, weighted + share * response[c * n + c]
            if rotation > 0.0:
                square = max(
                    square, rotation - (response[a * n + a] - weighted / rotation) ** 2 / 4
                )
        if square > LARGEST_TURN**2:
            for item in range(n * n):
                inverse[item] *= LARGEST_TURN / np.sqrt(square)
