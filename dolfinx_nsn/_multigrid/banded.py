"""A banded factorisation, for a level that is small or is a chain of nodes."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.graph import Graph


class BandedSolver:
    """Solves with a sum of scalar matrices times blocks, plus nodal blocks, on every rank.

    All calls are collective.

    Args:
        graph: The graph.
        primal: The size of the nodal blocks.
        width: The number of unknowns of a node.
    """

    def __init__(self, graph: Graph, primal: int, width: int) -> None:
        self._graph, self._nodes, end = graph, graph.nodes, graph.owned_entries
        numbers, total = graph.nodes.global_numbers(), graph.nodes.total
        rows, columns = (self._gathered(numbers[k[:end]]) for k in (graph.rows(), graph.columns))
        pattern = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (total, total))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.intp)
        places = np.argsort(self._order)
        self._places = places[numbers]
        self._reach = width * (int(np.abs(places[rows] - places[columns]).max()) + 1) - 1
        self._shape = total * width, 3 * self._reach + 1

        def positions(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
            """Where LAPACK stores each item of these entries."""
            i = width * rows[:, None, None] + np.arange(size)[:, None]
            j = width * columns[:, None, None] + np.arange(size)
            return (j * self._shape[1] + 2 * self._reach + i - j).ravel()

        self._entries = positions(places[rows], places[columns], width)
        self._diagonal = positions(places, places, primal)

    def take_scalars(self, scalars: Sequence[Floats]) -> None:
        """Take up the scalar matrices."""
        end = self._graph.owned_entries
        self._scalars = self._gathered(np.hstack([matrix[:end, 0] for matrix in scalars]))

    def factorise(self, blocks: Floats, nodal: Floats, pivots: Floats) -> None:
        """Take up the blocks. `pivots` make the unknowns comparable, whatever their units."""
        owned, primal = self._nodes.owned, nodal.shape[1]
        self._scale = self._nodes.max(-pivots[:owned].min(axis=0, initial=np.inf))
        self._scale = (-self._scale) ** -0.5
        scale, band = self._scale[:, None] * self._scale, np.zeros(self._shape)
        items = band.ravel()
        items[self._entries] = (self._scalars @ (blocks * scale).reshape(len(blocks), -1)).ravel()
        items[self._diagonal] += (self._gathered(nodal[:owned]) * scale[:primal, :primal]).ravel()
        self._factors = lapack.dgbtrf(band.T, self._reach, self._reach, overwrite_ab=True)[:2]

    def solve(self, b: Floats, x: Floats) -> None:
        """Overwrite x, ghosts included, with the solution."""
        whole = self._gathered(b[: self._nodes.owned]).take(self._order, axis=0) * self._scale
        factors, swaps = self._factors
        solution = lapack.dgbtrs(factors, self._reach, self._reach, whole.ravel(), swaps)[0]
        np.multiply(solution.reshape(whole.shape).take(self._places, axis=0), self._scale, out=x)

    def _gathered(self, owned: np.ndarray) -> np.ndarray:
        comm = self._nodes.comm
        return owned if comm.size == 1 else np.concatenate(comm.allgather(owned))
