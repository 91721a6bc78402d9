"""Carrying P1 functions from one forest's mesh to another's, exactly. All calls are collective."""

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._adaptivity import bisection
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._spaces.layout import Layout

# Enough to solve with a mass matrix to 1e-6, and that for a correction that is small itself.
_CHEBYSHEV_STEPS = 16


class MeshTransfer:
    """The pieces in which the old and the new cells overlap. Each is a cell of one of the meshes.

    Args:
        old: The old mesh and its layout.
        new: The new ones.
    """

    def __init__(self, old: tuple[ForestMesh, Layout], new: tuple[ForestMesh, Layout]) -> None:
        source, target = old[0].forest, new[0].forest
        self._layout, self._bits, comm = new[1], target.roots.bits, target.roots.comm
        self._old_nodes, self._new_nodes = (
            layout.nodes_of(layout.space)[mesh.corners] for mesh, layout in (old, new)
        )
        self._sent = [
            slice(
                np.searchsorted(source.positions[1:], first, "right"),
                np.searchsorted(source.positions[:-1], end) if first < end else 0,
            )
            for first, end in comm.allgather(target.positions[[0, -1]])
        ]
        starts, depths = self._receive(source.positions[:-1]), self._receive(source.depths)
        inner = starts[starts > target.start]
        merged = np.sort(np.concatenate([target.positions[:-1], inner]), kind="stable")
        self._pieces = merged[np.diff(merged, prepend=-1) > 0]
        self._old = np.searchsorted(starts, self._pieces, "right") - 1
        self._new = np.searchsorted(target.positions, self._pieces, "right") - 1
        self._old_depths, new_depths = depths[self._old], target.depths[self._new]
        self._depths = np.maximum(self._old_depths, new_depths)

        # Only where the old mesh is finer is a piece not a new cell.
        self._finer = finer = np.flatnonzero(self._depths > new_depths)
        self._basis = np.tile(np.eye(target.roots.dimension + 1), (len(finer), 1, 1))
        bisection.restrict(
            self._bits, self._pieces[finer], new_depths[finer], self._depths[finer], self._basis
        )
        self._shares = 0.5 ** (self._depths - new_depths)[finer]

    def _receive(self, by_old_leaf: np.ndarray) -> np.ndarray:
        return np.concatenate(self._layout.comm.alltoall([by_old_leaf[s] for s in self._sent]))

    def interpolate(self, old: Floats) -> Floats:
        """The vector with the same values at the new nodes. Ghosts are current in both."""
        return self._interpolant(self._on_pieces(old))

    def shared_nodes(self) -> Mask:
        """Which of the new nodes are old ones too."""
        basis = np.tile(np.eye(self._new_nodes.shape[1]), (len(self._pieces), 1, 1))
        bisection.restrict(self._bits, self._pieces, self._old_depths, self._depths, basis)
        return self._interpolant(basis.max(axis=2, keepdims=True))[:, 0] == 1

    def project(self, old: Floats, volumes: Floats, *, lumped: bool) -> Floats:
        """The L2 projection, which has the same integral and changes nothing that it can hold.

        Args:
            old: The vector.
            volumes: The volume of each new leaf.
            lumped: Whether to spread what interpolation misses with the lumped mass matrix.
        """
        nodes, corners = self._layout.nodes, self._new_nodes.shape[1]
        values = self._on_pieces(old)
        result = self._interpolant(values)
        leaves = self._new[self._finer]
        targets = self._new_nodes[leaves]
        # As differences from one corner, so that constants leave no rounding error.
        base = result[targets[:, :1]]
        defect = values[self._finer] - base - self._basis @ (result[targets] - base)
        defect += defect.sum(axis=1, keepdims=True)
        weights = volumes / (corners * (corners + 1))
        moments = (
            self._basis.swapaxes(1, 2) @ defect * (weights[leaves] * self._shares)[:, None, None]
        )
        load = _summing(targets.reshape(-1, 1), nodes.size).T @ moments.reshape(-1, old.shape[1])
        load = np.ascontiguousarray(load)
        nodes.accumulate(load)
        if not nodes.max(load.any()):
            return result

        cell_sums, lumps = _summing(self._new_nodes, nodes.size), self._layout.volumes[:, None]
        # The mass matrix over the lumped one has its eigenvalues between `lowest` and 1.
        lowest, count = 1 / (corners + 1), 0 if lumped else _CHEBYSHEV_STEPS
        angles = np.pi * (np.arange(count) + 0.5) / max(count, 1)
        correction = np.zeros_like(result)
        # The last step, of length 1, makes the integral exact.
        for eigenvalue in [*((1 + lowest + (1 - lowest) * np.cos(angles)) / 2), 1.0]:
            product = np.ascontiguousarray(
                cell_sums.T @ (weights[:, None] * (cell_sums @ correction))
            )
            nodes.accumulate(product)
            correction += ((load - product) / lumps - lowest * correction) / eigenvalue
            nodes.update(correction)
        return result + correction

    def _on_pieces(self, old: Floats) -> Floats:
        values = self._receive(old.take(self._old_nodes, axis=0)).take(self._old, axis=0)
        bisection.restrict(self._bits, self._pieces, self._old_depths, self._depths, values)
        return values

    def _interpolant(self, values: Floats) -> Floats:
        nodes = self._layout.nodes
        result = np.full((nodes.size, values.shape[2]), -np.inf)
        whole = np.delete(np.arange(len(values)), self._finer)
        result[self._new_nodes[self._new[whole]]] = values[whole]
        piece, corner, vertex = np.nonzero(self._basis == 1)
        piece = self._finer[piece]
        result[self._new_nodes[self._new[piece], vertex]] = values[piece, corner]
        nodes.accumulate(result, np.maximum)
        nodes.update(result)
        return result


def _summing(members: np.ndarray, columns: int) -> sp.csr_array:
    """The matrix whose row i sums the columns `members[i]`."""
    starts = np.arange(0, members.size + 1, members.shape[1], dtype=np.int32)
    return sp.csr_array((np.ones(members.size), members.ravel(), starts), (len(members), columns))
