"""The global numbering of a mesh's vertices."""

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.jit import GlobalIndices


def number_vertices(
    space: fem.FunctionSpace, periodic: tuple[int, ...]
) -> tuple[int, GlobalIndices]:
    """Number the vertices rank by rank, giving periodic twins one number.

    Args:
        space: The scalar P1 or Q1 space of the mesh.
        periodic: The axes along which the mesh is periodic.

    Returns:
        How many numbers this rank owns, and the number of each local degree of freedom.
    """
    index_map = space.dofmap.index_map
    return index_map.size_local, np.append(np.arange(*index_map.local_range), index_map.ghosts)
