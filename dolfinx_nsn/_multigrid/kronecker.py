"""Multigrid on levels that outlive the time steps.

A step's Jacobian is a sum of scalar matrices times constant blocks, plus a block at each node. The
step size enters the constant blocks only, and the iterate the nodal ones: an unknown on its bound
is held by a large one. So the policy is:

- Galerkin products of a scalar matrix are kept for as long as that matrix is.
- Nodal blocks are restricted like a lumped mass, and inverted, for each Jacobian.
- A level is built only once sweeps on the finer ones leave a smooth error.

A solve therefore does not depend on the solves before it, and a restarted run repeats itself.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import is_
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, block
from dolfinx_nsn._algebra.block_sum import Term
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid import kronecker_kernels as kernels
from dolfinx_nsn._multigrid.banded import BandedSolver
from dolfinx_nsn._multigrid.levels import COARSEST_NODES, Levels, Transfer
from dolfinx_nsn._multigrid.system import SWEEPS_SUFFICE

# With more unknowns at a node, a band takes more time and memory than sweeps on a chain.
_WIDEST_BAND = 8
_SMOOTH = kernels.Stiff(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)))


def is_factorised(graph: Graph, width: int) -> bool:
    """Whether a banded factorisation solves a level faster than a cycle would."""
    nodes = graph.nodes
    is_chain = nodes.comm.size == 1 and graph.entries <= 3 * nodes.size
    return nodes.total <= COARSEST_NODES or (is_chain and width <= _WIDEST_BAND)


class Widths(NamedTuple):
    """The numbers of a node's primal unknowns, and of all.

    The last `laplacians` of the former are such, and as many of the latter are their multipliers.
    """

    primal: int
    total: int
    laplacians: int = 0


class _PerMatrix[T]:
    """What was derived from each of the last scalar matrices."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Floats, T]] = {}

    def of(self, scalars: tuple[Floats, ...], derive: Callable[[Floats], T]) -> tuple[T, ...]:
        self._known = {id(s): self._known.get(id(s)) or (s, derive(s)) for s in scalars}
        return tuple(self._known[id(s)][1] for s in scalars)


class _Level:
    """One level's matrix and smoother.

    Attributes:
        hold: The least share of a constant that relaxing a node removes.
    """

    def __init__(self, graph: Graph, widths: Widths, is_coarse: bool) -> None:
        primal, width, self._laplacians = widths
        self.graph, self.nodes, self._is_coarse = graph, graph.nodes, is_coarse
        self._sizes = block(primal), block(width)
        self.inverses = np.empty((graph.nodes.owned, width, width))
        self.pivots = graph.nodes.zeros(width)
        self.banded = BandedSolver(graph, primal, width) if is_factorised(graph, width) else None
        self.scalars: tuple[Floats, ...] = ()
        self._summaries, self._products = _PerMatrix[Floats](), _PerMatrix[Floats]()

    def take_scalars(self, scalars: tuple[Floats, ...]) -> None:
        if len(scalars) == len(self.scalars) and all(map(is_, scalars, self.scalars)):
            return
        self.scalars = scalars
        self.summaries = self._summaries.of(scalars, self._diagonal_and_row_sums)
        if self.banded:
            self.banded.take_scalars(scalars)

    def _diagonal_and_row_sums(self, matrix: Floats) -> Floats:
        diagonal = matrix.take(self.graph.diagonal[: self.nodes.owned])
        return np.column_stack([diagonal, self.graph.row_sums(matrix.ravel())])

    def coarsened(self, scalars: tuple[Floats, ...], transfer: Transfer) -> tuple[Floats, ...]:
        return self._products.of(scalars, transfer.galerkin)

    def take_blocks(self, blocks: Floats, nodal: Floats) -> None:
        graph = self.graph
        self.operator = kernels.Operator(graph.starts, graph.columns, self.scalars, blocks, nodal)

    def set_up(self, blocks: Floats, nodal: Floats, stiff: kernels.Stiff = _SMOOTH) -> None:
        self.take_blocks(blocks, nodal)
        inputs = self.operator, self.summaries, (self._is_coarse, block(self._laplacians)), stiff
        self.hold = kernels.invert(*inputs, self.inverses, self.pivots, *self._sizes)

    def multiply(self, x: Floats, y: Floats, whole: kernels.Operator | None) -> None:
        """y = matrix x, with the nodal blocks if it is given `whole`."""
        operator = whole or self.operator, whole is not None
        kernels.multiply(*operator, x, y[: self.nodes.owned], *self._sizes)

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

    def __init__(self, transfer: Transfer, widths: Widths) -> None:
        self.transfer, self.level = transfer, _Level(transfer.coarse, widths, True)
        self.x, self.b = (transfer.coarse.nodes.zeros(widths.total) for _ in range(2))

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
    """The Jacobian of a step, and a cycle for it. All calls are collective.

    Args:
        graph: The finest graph.
        levels: Gives the coarser ones, and is not called unless they are needed.
        widths: The unknowns of a node.

    Attributes:
        is_exact: Whether the cycle is a factorisation.
        depth: The number of coarse levels that it visits.
        set_ups: How often Galerkin products were formed.
    """

    def __init__(self, graph: Graph, levels: Callable[[], Levels], widths: Widths) -> None:
        self._fine, self._levels = _Level(graph, widths, False), levels
        self._widths, self._coarsenings = widths, list[_Coarsening]()
        self.is_exact, self.set_ups = self._fine.banded is not None, 0

    @property
    def pivots(self) -> Floats:
        """The size of each owned unknown's diagonal, in the Schur complement for primal ones."""
        return self._fine.pivots

    def begin(self, terms: Sequence[Term], coarse_terms: Sequence[Term]) -> None:
        """Take up the scalar matrices with their blocks, and similar ones for the coarse levels."""
        self._fine.take_scalars(tuple(scalars for scalars, _ in terms))
        self._fine.take_blocks(np.array([block for _, block in terms]), _SMOOTH.coarse)
        self._coarse_scalars = tuple(scalars for scalars, _ in coarse_terms)
        self._coarse_blocks = np.array([block for _, block in coarse_terms])

    def totals(self) -> Floats:
        """The sum of the matrix's diagonal blocks, and that of all its blocks."""
        fine = self._fine
        ones = np.ones(fine.nodes.owned)
        sums = fine.nodes.sum([ones @ summary for summary in fine.summaries])
        return np.tensordot(sums.T, fine.operator.blocks, 1)

    def set_up(self, nodal: Floats, bends: Floats | None, shift: Floats | None = None) -> None:
        """Take up the nodal blocks, whose ghosts are zero, and the bends of `kernels.Stiff`.

        The cycle, but not the matrix, gets the `shift` added to those blocks.
        """
        level, self.depth, self._softness = self._fine, 0, None
        scalars, blocks = self._coarse_scalars, level.operator.blocks
        shift = None if self.is_exact else shift
        nodal = nodal if shift is None else nodal + shift
        if bends is None:
            level.set_up(blocks, nodal)
        else:
            self._softness = np.ones_like(level.pivots)
            stiff = kernels.Stiff(bends, self._softness, nodal.copy())
            level.set_up(blocks, nodal.copy(), stiff)
            level.nodes.update(self._softness)
            nodal = level.operator.nodal if self.is_exact else stiff.coarse
        self._exact = level.operator
        if shift is not None:
            self._exact = level.operator._replace(nodal=level.operator.nodal - shift)
        while not level.banded and level.nodes.max(not level.hold >= SWEEPS_SUFFICE):
            if self.depth == len(self._coarsenings):
                if self.depth == len(transfers := self._levels().transfers):
                    return
                self._coarsenings.append(_Coarsening(transfers[self.depth], self._widths))
            coarsening, self.depth = self._coarsenings[self.depth], self.depth + 1
            scalars, known = level.coarsened(scalars, coarsening.transfer), coarsening.level.scalars
            level, nodal = coarsening.level, coarsening.restricted(nodal)
            level.take_scalars(scalars)
            self.set_ups += self.depth == 1 and level.scalars is not known
            level.set_up(self._coarse_blocks, nodal)
        if level.banded:
            level.banded.factorise(level.operator.blocks, nodal, level.pivots)

    def without_held(self, x: Floats) -> Floats:
        """A change, with an exact zero for each held unknown."""
        return x if self._softness is None else x * (self._softness > 0)

    def multiply(self, x: Floats, y: Floats, *, with_nodal: bool = True) -> None:
        """y = matrix x, in the owned rows. The ghosts of x must be current."""
        self._fine.multiply(x, y, self._exact if with_nodal else None)

    def apply(self, b: Floats, x: Floats) -> None:
        """Overwrite x, ghosts included, with one cycle from zero."""
        self._cycle(0, self._fine, x, b)

    def _cycle(self, depth: int, level: _Level, x: Floats, b: Floats) -> None:
        if level.banded:
            level.banded.solve(b, x)
            return
        if depth == self.depth:
            x.fill(0.0)
        else:
            coarse, rows = self._coarsenings[depth], level.graph.owned_rows
            coarse.b.fill(0.0)
            softness = None if depth else self._softness
            coarse.transfer.restrict(rows, b if softness is None else softness * b, coarse.b)
            coarse.level.nodes.accumulate(coarse.b)
            self._cycle(depth + 1, coarse.level, coarse.x, coarse.b)
            coarse.transfer.prolong(rows, coarse.x, x, True)
            level.nodes.update(x)
            if softness is not None:
                x *= softness
        # Sweeps are cheap on a coarse level, and gain less on a saddle point system.
        is_saddle = x.shape[1] > self._widths.primal
        level.smooth(x, b, (2 + 2 * is_saddle if depth else 1 + (is_saddle or not self.depth)))
