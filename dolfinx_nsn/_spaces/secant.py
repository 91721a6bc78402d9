"""Element Hessians that see a facet coming.

Beside a facet of an anisotropy the density is almost flat, and on it very stiff. Newton's method
then jumps across the facet and back. The cure follows T. Chan, G. Golub and P. Mulet, "A nonlinear
primal-dual method for total variation-based image restoration", 1999: the flux that the last model
predicted is far more reliable than the one at the new iterate. Each cell's Hessian is raised until
it tells how far away that flux is. As the iterates settle, it becomes the true Hessian again.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.intrinsics import Pointer, flat, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._spaces.patch import (
    Connectivity,
    Integral,
    Patched,
    Work,
    add_matrix,
    add_vector,
    gather,
    is_touched,
    tabulate_cell,
)

# A prediction this near to the flux, against its size, needs no look ahead.
_AGREEMENT = 1e-3
# The same in a rough solve, which a smooth anisotropy then spares in nearly all cells.
_ROUGH_AGREEMENT = 0.1
# A Hessian is raised if the density ahead is stiffer by more than this factor.
_STIFFER = 1.5
# The share of its trace that makes a Hessian definite, and so about the shortest step to look for.
_DEFINITE = 1e-6
# These locate a facet to 3% of its distance.
_BISECTIONS = 9


class _Models(NamedTuple):
    """An integral's kernels, and each cell's gradient and raised Hessian at the last iterate."""

    slope: Integral
    curvature: Integral
    gradients: Floats
    hessians: Floats


class SecantModels:
    """The gradients and Hessians for a sequence of Newton iterates. Calls are collective.

    Args:
        gradient: The gradient of a convex energy.
        hessian: Its Hessian, from the same integrals.
    """

    def __init__(self, gradient: Patched, hessian: Patched) -> None:
        self._gradient, self._hessian, self._cells = gradient, hessian, hessian.cells
        self._known: tuple[Floats, tuple[Floats, Floats], list[_Models]] | None = None
        self._agreement, self._is_afresh = _AGREEMENT, False
        self._raised = np.zeros(self._cells.graph.nodes.size, bool)

    def forget(self) -> None:
        """Note that other data have changed."""
        self._known = None

    def begin_rough_solve(self) -> None:
        """Give the true Hessian next, whatever came before, so that a restart changes nothing."""
        self._agreement, self._is_afresh = _ROUGH_AGREEMENT, True

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """Those at the next iterate, whose ghosts are current. Do not change them."""
        cells, known, self._known = self._cells, self._known, None
        if known is None:
            old = np.full(u.shape, np.nan)
            totals = np.zeros_like(u), cells.graph.zeros(cells.width, cells.width)
            pairs = zip(self._gradient.integrals(), self._hessian.integrals(), strict=True)
            shapes = [(len(cells.corners), *[cells.unknowns] * rank) for rank in (1, 2)]
            models = [_Models(*pair, *map(np.zeros, shapes)) for pair in pairs]
        else:
            old, totals, models = known
        agreement = np.inf if self._is_afresh else self._agreement
        if self._is_afresh:
            old[self._raised] = np.nan
            self._raised[:] = self._is_afresh = False
        stale = cells.near(u != old)
        for total in totals:
            cells.clear_rows(total, stale)
        for model in models:
            _assemble(
                model, *cells.for_kernels(2), stale, (old, u), totals, (agreement, self._raised)
            )
        for total in totals:
            cells.collect(total)
        self._known = u.copy(), totals, models
        return totals


@kernel
def _assemble(
    models: _Models,
    mesh: Connectivity,
    work: Work,
    stale: Mask,
    iterates: tuple[Floats, Floats],
    totals: tuple[Floats, Floats],
    raising: tuple[float, Mask],
) -> None:
    """Move the models of the cells from one iterate to the next, and add them to the stale rows.

    `raising` holds the agreement that spares a look ahead, and marks a node of each other cell.
    """
    m = len(work.corners) * len(work.width)
    old, u = scratch(work.corners, work.width), scratch(work.corners, work.width)
    defect = scratch(work.corners, work.width)
    for cell in range(len(mesh.nodes)):
        if not is_touched(cell, mesh, work, stale):
            continue
        gradient = shifted(flat(models.gradients), cell * m)
        hessian = shifted(flat(models.hessians), cell * m * m)
        gather(cell, mesh, work, iterates[0], old)
        gather(cell, mesh, work, iterates[1], u)
        has_moved = False
        for a in range(m):
            has_moved |= u[a] != old[a]
            defect[a] = gradient[a]
            for b in range(m):
                defect[a] += hessian[a * m + b] * (u[b] - old[b])
        if has_moved:
            tabulate_cell(models.slope, cell, work, u, gradient, m)
            tabulate_cell(models.curvature, cell, work, u, hessian, m * m)
            for a in range(m):
                defect[a] -= gradient[a]
            if _dot(defect, defect, m) > raising[0] * raising[0] * _dot(gradient, gradient, m):
                flat(raising[1])[flat(mesh.nodes)[cell * len(work.corners)]] = True
                _raise(models.slope, cell, work, u, (gradient, hessian), defect)
        add_vector(cell, mesh, work, stale, gradient, totals[0])
        add_matrix(cell, mesh, work, stale, hessian, totals[1])


@helper
def _raise(
    slope: Integral, cell: int, work: Work, u: Pointer, model: tuple[Pointer, Pointer], r: Pointer
) -> None:
    """Stiffen the Hessian H of a cell whose gradient g falls short of its prediction by r.

    The model reaches g + r at u + d, with d = H^-1 r. The density does so along that line at
    u + t d, where its gradient exceeds the model's by y. If t is small, H gains the multiple of
    y y' that makes d' H d = r' d / t.
    """
    (g, hessian), m = model, len(work.corners) * len(work.width)
    d, ahead = scratch(work.corners, work.width), scratch(work.corners, work.width)
    y, excess = scratch(work.corners, work.width), scratch(work.corners, work.width)
    if not _solve(hessian, r, flat(work.tensor), d, m):
        return
    wanted, low, high, t = _dot(r, d, m), _DEFINITE, 1.0, 1 / _STIFFER
    for _ in range(1 + _BISECTIONS):
        for a in range(m):
            ahead[a] = u[a] + t * d[a]
        tabulate_cell(slope, cell, work, ahead, excess, m)
        if _dot(excess, d, m) - _dot(g, d, m) > wanted:
            high = t
            for a in range(m):
                y[a] = excess[a] - g[a] - t * r[a]
        elif high == 1.0:
            return
        else:
            low = t
        t = np.sqrt(low * high)
    along = _dot(y, d, m)
    factor = wanted * (1 / t - 1) / (along * along)
    for a in range(m if 0.0 < factor < np.inf else 0):
        for b in range(m):
            hessian[a * m + b] += factor * y[a] * y[b]


@helper
def _dot(x: Pointer, y: Pointer, m: int) -> float:
    total = 0.0
    for a in range(m):
        total += x[a] * y[a]
    return total


@helper
def _solve(matrix: Pointer, b: Pointer, work: Pointer, x: Pointer, m: int) -> bool:
    """x = (matrix + a small shift)^-1 b, by elimination. False if that matrix is not definite."""
    trace = 0.0
    for a in range(m):
        x[a], trace = b[a], trace + matrix[a * m + a]
    for item in range(m * m):
        work[item] = matrix[item] + _DEFINITE * trace * (item % (m + 1) == 0)
    for a in range(m):
        if not work[a * m + a] > 0.0:
            return False
        for c in range(a + 1, m):
            factor = work[c * m + a] / work[a * m + a]
            x[c] -= factor * x[a]
            for e in range(a + 1, m):
                work[c * m + e] -= factor * work[a * m + e]
    for a in range(m - 1, -1, -1):
        for c in range(a + 1, m):
            x[a] -= work[a * m + c] * x[c]
        x[a] /= work[a * m + a]
    return True
