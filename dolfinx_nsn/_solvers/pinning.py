"""The error that is left where a front still hangs on its bounds.

A sweep releases such a node, but moves it only by its force over its own stiffness. The whole
front, which has been waiting for it, will then move by far more: by that times the number of cells
over which the response decays. On a finely resolved front, a change that looks final is not.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.intrinsics import flat, following
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._solvers.primal import QuadraticModel

# Where a mass term and a concave one cancel, the response is taken to span so many cells.
_MOST_CELLS = 100.0


def pinned_errors(model: QuadraticModel, owned: int, change: Floats, mismatch: Floats) -> Floats:
    """The error of each unknown after a Newton step.

    Args:
        model: The step's model.
        owned: The number of owned nodes.
        change: The linear solve's change.
        mismatch: How far the projection and the sweeps after it have moved on.
    """
    errors = np.abs(mismatch)
    _amplify(model.arrays, model.stiffness, change, errors[:owned])
    return errors


@kernel
def _amplify(matrix: Sparse, stiffness: Floats, change: Floats, errors: Floats) -> None:
    """Multiply by sqrt(diagonal / |row sum|) where the linear solve has held an unknown."""
    starts, values, n = flat(matrix[0]), flat(matrix[2]), errors.shape[1]
    for i in range(len(errors)):
        for a in range(n):
            dof = i * n + a
            if abs(flat(change)[dof]) < 0.5 * flat(errors)[dof]:
                k, total = np.intp(starts[i]), 0.0
                while k < starts[i + 1]:
                    total, k = total + values[(k * n + a) * n + a], following(k)
                square = min(abs(flat(stiffness)[dof] / total), _MOST_CELLS**2)
                flat(errors)[dof] *= np.sqrt(square) if square > 1.0 else 1.0
