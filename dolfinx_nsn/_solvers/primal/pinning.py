"""The error that is left where a front still hangs on its bounds.

A sweep releases such a node, but moves it only by its force over its own stiffness. The whole
front, which has been waiting for it, will then move by far more: by that times the number of cells
over which the response decays. On a finely resolved front, a change that looks final is not.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.intrinsics import flat, next_index
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._solvers.primal.problem import PrimalProblem

# Where a mass term and a concave one cancel, the response is taken to span so many cells.
_MOST_CELLS = 100.0
# Where a front's error is this multiple of what one sweep has moved, it has many cells to cross.
_FINE_FRONT = 8.0


def sweep_after(
    problem: PrimalProblem, u: Floats, predicted: Floats, change: Floats, rough: bool, hasty: bool
) -> tuple[Floats, bool]:
    """Sweep over u, in place, after a Newton step.

    Args:
        problem: The step's model.
        u: The projection of `predicted`.
        predicted: Where the linear solve has led.
        change: The linear solve's change.
        rough: Whether the step's own error is so large that a front may hang.
        hasty: Whether to stop after one sweep, unless a front has many cells to cross.

    Returns:
        The error in each function, and whether a front hangs.
    """
    norm, model = problem.norm, problem.model
    for once in (True, False) if hasty else (False,):
        problem.smooth(u, 0.0 if once else norm(change), everywhere=True, once=once)
        mismatch = np.abs(u - predicted)
        errors = moves = norm.sizes(mismatch)
        if rough:
            owned = mismatch[: problem.nodes.owned]
            _amplify(model.arrays, model.stiffness, np.ascontiguousarray(change), owned)
            errors = norm.sizes(mismatch)
        if once and not (errors > _FINE_FRONT * moves).any():
            return errors, False
    return errors, bool((errors > moves).any())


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
                    total, k = total + values[(k * n + a) * n + a], next_index(k)
                square = min(abs(flat(stiffness)[dof] / total), _MOST_CELLS * _MOST_CELLS)
                flat(errors)[dof] *= np.sqrt(square) if square > 1.0 else 1.0
