"""Multigrid on levels that outlive the time steps.

Without bounds, a step's Jacobian is a sum of scalar matrices times constant blocks, plus a block at
each node. The step size enters the constant blocks only, and the iterate the nodal ones. So the
policy is:

- Galerkin products of a scalar matrix are kept for as long as that matrix is.
- Nodal blocks are restricted like a lumped mass, and inverted, for each Jacobian.
- A level is built only once sweeps on the finer ones leave a smooth error.

A solve therefore does not depend on the solves before it, and a restarted run repeats itself.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import is_

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, block
from dolfinx_nsn._algebra.block_sum import Term
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid import kronecker_kernels as kernels
from dolfinx_nsn._multigrid.banded import BandedSolver
from dolfinx_nsn._multigrid.levels import COARSEST_NODES, Levels, Transfer

_SWEEPS = 2
# If relaxing a node removes this share of a constant, sweeps are cheaper than a coarser level.
_HELD = 0.3
# With more unknowns at a node, a band takes more time and memory than sweeps on a chain.
_WIDEST_BAND = 8
# A nodal block that is this much stiffer than the rest of its row holds an unknown exactly.
_RIGID = 1e30


def is_factorised(graph: Graph, width: int) -> bool:
    """Whether a banded factorisation solves a level faster than a cycle would."""
    nodes = graph.nodes
    is_chain = nodes.comm.size == 1 and graph.entries <= 3 * nodes.size
    return nodes.total <= COARSEST_NODES or (is_chain and width <= _WIDEST_BAND)


class _Level:
    """One level's matrix and smoother.

    Attributes:
        hold: The least share of a constant that relaxing a node removes.
    """

    def __init__(self, graph: Graph, primal: int, width: int, is_coarse: bool) -> None:
        self.graph, self.nodes, self._is_coarse = graph, graph.nodes, is_coarse
        self._sizes = block(primal), block(width)
        self.inverses = np.empty((graph.nodes.owned, width, width))
        self.pivots = graph.nodes.zeros(width)
        self.banded = BandedSolver(graph, primal, width) if is_factorised(graph, width) else None
        self.scalars: tuple[Floats, ...] = ()
        self._products: dict[int, tuple[Floats, Floats]] = {}

    def take_scalars(self, scalars: tuple[Floats, ...]) -> None:
        if len(scalars) == len(self.scalars) and all(map(is_, scalars, self.scalars)):
            return
        graph, self.scalars = self.graph, scalars
        diagonal, ones = graph.diagonal[: self.nodes.owned], self.nodes.zeros(1) + 1
        self._diagonals = np.hstack([matrix[diagonal, 0] for matrix in scalars])
        self._row_sums = np.hstack([graph.multiply(matrix, ones) for matrix in scalars])
        if self.banded:
            self.banded.take_scalars(scalars)

    def coarse_scalars(self, transfer: Transfer) -> tuple[Floats, ...]:
        known = self._products
        self._products = {
            id(s): known.get(id(s)) or (s, transfer.galerkin(s)) for s in self.scalars
        }
        return tuple(product for _, product in self._products.values())

    def set_up(self, blocks: Floats, nodal: Floats) -> None:
        graph = self.graph
        self.operator = kernels.Operator(graph.starts, graph.columns, self.scalars, blocks, nodal)
        factors, results = (self._diagonals, self._row_sums), (self.inverses, self.pivots)
        self.hold = kernels.invert(self.operator, *factors, self._is_coarse, *results, *self._sizes)

    def multiply(self, x: Floats, y: Floats, with_nodal: bool) -> None:
        kernels.multiply(self.operator, with_nodal, x, y[: self.nodes.owned], *self._sizes)

    def smooth(self, x: Floats, b: Floats, sweeps: int) -> None:
        """Gauss-Seidel within a rank; then the rows beside other ranks catch up on their news."""
        graph, matrix = self.graph, (self.operator, self.inverses)
        kernels.smooth(*matrix, graph.owned_rows, (sweeps, graph.bandwidth + 2), x, b, *self._sizes)
        self.nodes.update(x)
        for _ in range(2 if self.nodes.comm.size > 1 else 0):
            kernels.smooth(*matrix, graph.near_ghosts, (1, 0), x, b, *self._sizes)
            self.nodes.update(x)


class _Coarsening:
    """A transfer, the level that it leads to, and that level's vectors."""

    def __init__(self, transfer: Transfer, primal: int, width: int) -> None:
        self.transfer, self.level = transfer, _Level(transfer.coarse, primal, width, True)
        self.x, self.b = (transfer.coarse.nodes.zeros(width) for _ in range(2))

    @cached_property
    def _restriction(self) -> sp.csc_array:
        return self.transfer.matrix().T

    def restricted(self, nodal: Floats) -> Floats:
        """Nodal blocks, whose ghosts are zero, on the coarse nodes."""
        size = nodal.shape[1]
        result = self._restriction @ nodal.reshape(len(nodal), size * size)
        self.level.nodes.accumulate(result)
        result[self.level.nodes.owned :] = 0.0
        return result.reshape(len(result), size, size)


class KroneckerMultigrid:
    """The Jacobian of a step without bounds, and a cycle for it. All calls are collective.

    Args:
        graph: The finest graph.
        levels: Gives the coarser ones, and is not called unless they are needed.
        primal: The number of primal unknowns of a node.
        width: That of all its unknowns.

    Attributes:
        is_exact: Whether the cycle is a factorisation.
        depth: The number of coarse levels that it visits.
        set_ups: How often Galerkin products were formed.
    """

    def __init__(self, graph: Graph, levels: Callable[[], Levels], primal: int, width: int) -> None:
        self._fine, self._levels = _Level(graph, primal, width, False), levels
        self._shape, self._coarsenings = (primal, width), list[_Coarsening]()
        self.is_exact, self.set_ups = self._fine.banded is not None, 0

    @property
    def pivots(self) -> Floats:
        """The size of each owned unknown's diagonal, in the Schur complement for primal ones."""
        return self._fine.pivots

    def begin(self, terms: Sequence[Term], fixed: GlobalIndices) -> None:
        """Take up the scalar matrices and their blocks, and the flat places of fixed unknowns."""
        self._fine.take_scalars(tuple(scalars for scalars, _ in terms))
        self._blocks, self._fixed = np.array([block for _, block in terms]), fixed

    def set_up(self, nodal: Floats) -> None:
        """Take up the nodal blocks, whose ghosts are zero. They may be overwritten."""
        level, self.depth = self._fine, 0
        level.set_up(self._blocks, nodal)
        if len(self._fixed):
            nodal = self._hold_fixed(nodal)
        while not level.banded and level.nodes.max(not level.hold >= _HELD):
            if self.depth == len(self._coarsenings):
                if self.depth == len(transfers := self._levels().transfers):
                    return
                self._coarsenings.append(_Coarsening(transfers[self.depth], *self._shape))
            coarsening, self.depth = self._coarsenings[self.depth], self.depth + 1
            known = coarsening.level.scalars
            coarsening.level.take_scalars(level.coarse_scalars(coarsening.transfer))
            self.set_ups += self.depth == 1 and coarsening.level.scalars is not known
            level, nodal = coarsening.level, coarsening.restricted(nodal)
            level.set_up(self._blocks, nodal)
        if level.banded:
            level.banded.factorise(self._blocks, nodal, level.pivots)

    def _hold_fixed(self, nodal: Floats) -> Floats:
        """Let no sweep move the fixed unknowns. Returns nodal blocks that hold coarse ones too."""
        fine, (rows, slots) = self._fine, np.divmod(self._fixed, self._shape[1])
        rows, slots = rows[rows < fine.nodes.owned], slots[rows < fine.nodes.owned]
        stiffness, held = fine.pivots[rows, slots], nodal.copy()
        nodal[rows, slots, slots] += _RIGID * stiffness
        fine.set_up(self._blocks, nodal)
        fine.pivots[rows, slots] = stiffness
        held[rows, slots, slots] += stiffness
        return nodal if self.is_exact else held

    def multiply(self, x: Floats, y: Floats, *, with_nodal: bool = True) -> None:
        """y = matrix x, in the owned rows. The ghosts of x must be current."""
        self._fine.multiply(x, y, with_nodal)

    def apply(self, b: Floats, x: Floats) -> None:
        """Overwrite x, ghosts included, with one cycle from zero. Fixed rows of b are zeroed."""
        b.ravel()[self._fixed] = 0.0
        self._cycle(0, self._fine, x, b)
        x.ravel()[self._fixed] = 0.0

    def _cycle(self, depth: int, level: _Level, x: Floats, b: Floats) -> None:
        if level.banded:
            level.banded.solve(b, x)
            return
        if depth == self.depth:
            x.fill(0.0)
        else:
            coarse, rows = self._coarsenings[depth], level.graph.owned_rows
            coarse.b.fill(0.0)
            coarse.transfer.restrict(rows, b, coarse.b)
            coarse.level.nodes.accumulate(coarse.b)
            self._cycle(depth + 1, coarse.level, coarse.x, coarse.b)
            coarse.transfer.prolong(rows, coarse.x, x, True)
            level.nodes.update(x)
            if not depth:
                x.ravel()[self._fixed] = 0.0
        level.smooth(x, b, _SWEEPS * (2 if depth else 1))
