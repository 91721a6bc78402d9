"""How far a cycle's own estimate of its error can be trusted.

The coarse levels follow the Laplacian. Where coefficients vary, or fields are coupled in space,
they may miss a smooth function, such as the value in a stiff inclusion. A cycle then barely changes
it, and a loose solve would leave it as it was guessed without noticing.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._spaces.assembly import stiffness_matrix
from dolfinx_nsn._spaces.layout import Layout

# Coefficients may vary by this factor before the cycles slow down.
_HARMLESS = 10.0
# The trust in any operator but the Laplacian, which may be an anisotropic one; in one that couples
# components, as elasticity does; and the least, at which a solve has about seven digits.
UNEVEN, COUPLED, _LEAST = 0.1, 1e-3, 1e-5


def trust(layout: Layout, matrices: Sequence[BlockSum]) -> float:
    """The factor by which linear solves with these matrices must be more accurate. Collective."""
    found = [COUPLED if matrix.rest is not None else 1.0 for matrix in matrices]
    for matrix in matrices:
        parts = [scalars for scalars, _ in matrix.terms]
        if matrix.rest is not None:
            parts += list(np.einsum("kaa->ak", matrix.rest)[:, :, None, None])
        found += [_of_scalars(layout, part) for part in parts]
    return min(found)


def _of_scalars(layout: Layout, matrix: Floats) -> float:
    graph, nodes = layout.graph, layout.nodes
    if any(matrix is own for own in (layout.stiffness, layout.mass, layout.lumped_mass)):
        return 1.0
    # What the diagonal has beyond the row's sum is diffusion, unless a mass term outweighs it.
    diagonal = graph.diagonal[: nodes.owned]
    own, sums = matrix[diagonal, 0, 0], graph.row_sums(matrix)[:, 0, 0]
    ratios = (own - np.minimum(sums, own)) / stiffness_matrix(layout)[diagonal, 0, 0]
    ratios[np.abs(own - sums) <= 1e-12 * np.abs(own)] = 0.0
    largest, least = nodes.max([ratios.max(initial=0.0), -ratios.min(initial=np.inf)])
    return float(np.clip(_HARMLESS * -least / largest, _LEAST, UNEVEN)) if largest else 1.0
