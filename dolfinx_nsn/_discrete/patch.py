"""Assembling again only where the unknown has changed. In a pure phase, that is nowhere."""

from collections.abc import Callable

import numpy as np

from dolfinx_nsn._algebra.jit import Floats, Indices, Mask, flat, kernel
from dolfinx_nsn._discrete.layout import Layout


class Patched:
    """A vector or matrix that depends on u, kept up to date row by row. Calls are collective.

    Args:
        layout: The layout.
        assemble: Assembles for a given u, over at least the given cells; None stands for all.
    """

    def __init__(
        self, layout: Layout, assemble: Callable[[Floats, Indices | None], Floats]
    ) -> None:
        self._layout, self._assemble = layout, assemble
        self._corners = layout.nodes_of(layout.space)[
            layout.space.dofmap.list[: layout.owned_cells]
        ]
        self._known: tuple[Floats, Floats] | None = None

    def forget(self) -> None:
        """Note that other data have changed."""
        self._known = None

    def at(self, u: Floats) -> Floats:
        """The result for u, whose ghosts are current. The next call overwrites it."""
        known, self._known, nodes = self._known, None, self._layout.nodes
        if known is None or self._layout.has_cells:
            result = self._assemble(u, None)
        else:
            result, stale = known[1], np.zeros(nodes.size, bool)
            _mark_corners(self._corners, (u != known[0]).any(axis=1), stale)
            nodes.accumulate(stale, np.logical_or)
            nodes.update(stale)
            if nodes.max(stale.any()):
                cells = np.empty(len(self._corners), np.int32)
                fresh = self._assemble(u, cells[: _cells_at(self._corners, stale, cells)])
                rows = (
                    stale
                    if result.ndim == 2
                    else np.repeat(stale, np.diff(self._layout.graph.starts))
                )
                np.copyto(result.T, fresh.T, where=rows)
        self._known = u.copy(), result
        return result


@kernel
def _mark_corners(corners: Indices, changed: Mask, stale: Mask) -> None:
    count = corners.shape[1]
    for cell in range(len(corners)):
        touched = 0
        for k in range(cell * count, (cell + 1) * count):
            touched |= flat(changed)[flat(corners)[k]]
        for k in range(cell * count, (cell + 1) * count if touched else 0):
            flat(stale)[flat(corners)[k]] = True


@kernel
def _cells_at(corners: Indices, stale: Mask, cells: Indices) -> int:
    count, found = corners.shape[1], 0
    for cell in range(len(corners)):
        touched = 0
        for k in range(cell * count, (cell + 1) * count):
            touched |= flat(stale)[flat(corners)[k]]
        flat(cells)[found] = cell
        found += touched
    return found
