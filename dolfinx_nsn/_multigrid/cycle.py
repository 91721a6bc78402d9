"""Approximate inverses of a truncated linear system: a multigrid cycle, or a factorisation."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._multigrid.petsc import Factorisation, global_rows
from dolfinx_nsn._multigrid.set_up_kernels import Product, add_schur_complement
from dolfinx_nsn._multigrid.system import LevelSystem, coloured_schedule

# All sweeps come after the coarse correction, which spares a residual on each level.
_SWEEPS = 3
# Levels with less than this share of the entries get twice as many, at little cost.
_SMALL = 0.15


class Multigrid:
    """A cycle with Galerkin coarse matrices and block Gauss-Seidel smoothing.

    It goes no further down than the first level on which sweeps are enough. Fill `fine`, call
    `set_up`, and then `apply` as often as needed.

    Args:
        levels: The graphs and prolongations.
        primal: The number of primal unknowns of a node.
        dual: The number of dual ones; 0 for a minimisation.
        f_cycle: Whether to take an F-cycle, with a sweep less on each level, in place of a V-cycle.

    Attributes:
        levels: The levels in use.
        can_be_fitted: Whether there is any choice of coarse levels.
        keeps_levels: Whether coarse levels can outlive the finest one.
    """

    def __init__(self, levels: Levels, primal: int, dual: int, f_cycle: bool) -> None:
        self.fine = LevelSystem(levels.graph, primal, dual)
        self._f_cycle = f_cycle
        self.can_be_fitted = len(levels.transfers) > (levels.first_eliminated is not None)
        self._allocate(levels)

    def _allocate(self, levels: Levels) -> None:
        self.levels, self._systems = levels, [self.fine]
        self.keeps_levels = bool(levels.transfers) and levels.first_eliminated is None
        for transfer in levels.transfers:
            primal = self._systems[-1].primal + transfer.added
            self._systems.append(LevelSystem(transfer.coarse, primal, self.fine.dual))
        # A partition cuts through strong links, and Jacobi's method across those halves the rate.
        is_uneven = levels.fitted or levels.follows_lines
        schedule = coloured_schedule(self.fine.nodes) if is_uneven else [True]
        for system in self._systems:
            system.schedule = schedule
        coarse = self._systems[1:]
        self._vectors = [
            (system.nodes.zeros(system.width), system.nodes.zeros(system.width))
            for system in coarse
        ]
        sizes = self.fine.nodes.sum([s.graph.owned_entries * s.width**2 for s in self._systems])
        self._sweeps = ((_SWEEPS - self._f_cycle) * (1 + (sizes < _SMALL * sizes[0]))).tolist()
        self._coarsest, self._last = _GatheredSolver(self._systems[-1]), self._systems[-1]

    @property
    def should_be_fitted(self) -> bool:
        """Whether these are the mesh's levels, and another solver has found them far too slow."""
        return self.can_be_fitted and self.levels.verdict.far_too_slow and not self.levels.fitted

    def change_levels(self, levels: Levels) -> None:
        """Go on with other coarse levels, which the next `set_up` must derive."""
        self._allocate(levels)
        self._coarsen_compliance(self.fine.compliance())

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block on all levels."""
        self.fine.set_compliance(compliance)
        self._coarsen_compliance(compliance)

    def _coarsen_compliance(self, compliance: Floats) -> None:
        if not self.fine.dual:
            return
        for transfer, system in zip(self.levels.transfers, self._systems[1:], strict=True):
            compliance = transfer.galerkin(compliance)
            system.set_compliance(compliance)

    def set_up(self, keep_coarse: bool, *, concave: bool) -> None:
        """Take up the finest coupling, and derive the coarse ones unless the old ones will do.

        If the system hides `concave` terms, the sweeps are under-relaxed where need be.
        """
        eliminated = self.levels.first_eliminated
        if keep_coarse:
            self.fine.finish(concave)
            return
        for transfer, (fine, coarse) in zip(
            self.levels.transfers, pairwise(self._systems), strict=True
        ):
            # The product is summed in the room of the packed rows, and packed in place.
            graph, rows, product = coarse.graph, fine.packed_rows, coarse.packed[2]
            if self._may_stop_at(fine) and not fine.needs_coarser_levels():
                fine.finish()
                self._last = fine
                return
            if self.levels.fitted and not fine.dual and fine is not self.fine:
                transfer.leave_out(fine.pinned())
            total = Product(graph.sparse(product), coarse.coupled)
            transfer.galerkin_of_system(fine, total)
            fine.finish(concave)
            if eliminated is not None and fine is self.fine:
                first = int(np.searchsorted(rows, eliminated))
                add_schur_complement(fine.matrix, first, transfer.arrays, total, fine.block)
            _collect_rows(graph, product, coarse.coupled)
            coarse.take_rows(product)
        self._last = self._systems[-1]
        self._last.finish()
        self._coarsest.factorise()

    def _may_stop_at(self, system: LevelSystem) -> bool:
        """Whether constants are the smoothest functions of a level, and it eliminates nothing."""
        is_eliminating = system is self.fine and self.levels.first_eliminated is not None
        return not (is_eliminating or self.levels.fitted)

    def apply(self, b: Floats, x: Floats) -> None:
        """Overwrite x, ghosts included, with one cycle from zero."""
        self._cycle(0, x, b, self._f_cycle)

    def _cycle(
        self, level: int, x: Floats, b: Floats, repeats: bool, from_zero: bool = True
    ) -> None:
        if level == len(self.levels.transfers):
            self._coarsest.solve(b, x)
            return
        system, coarse = self._systems[level : level + 2]
        if system is self._last:
            x.fill(0.0)
            system.smooth(x, b, 2 * _SWEEPS)
            return
        transfer, first = self.levels.transfers[level], 0
        sweeps = self._sweeps[level]
        eliminates = level == 0 and self.levels.first_eliminated is not None
        if from_zero and (eliminates or not system.dual):
            x.fill(0.0)
        if eliminates:
            # One sweep solves for these nodes exactly.
            sweeps, first, from_zero = 1, self.levels.first_eliminated or 0, False
            system.smooth(x, b, sweeps, first)
        residual = b
        if not from_zero:
            residual = np.zeros_like(b)
            system.multiply(x, residual)
            np.subtract(b, residual, out=residual)

        coarse_x, coarse_b = self._vectors[level]
        coarse_b.fill(0.0)
        transfer.restrict(system.rows, residual, coarse_b)
        coarse.nodes.accumulate(coarse_b)
        self._cycle(level + 1, coarse_x, coarse_b, repeats)
        if repeats and coarse is not self._last:
            self._cycle(level + 1, coarse_x, coarse_b, False, from_zero=False)
        transfer.prolong(system.rows, coarse_x, x, from_zero)
        system.nodes.update(x)
        system.smooth(x, b, sweeps, first)


def _collect_rows(graph: Graph, matrix: Floats, reached: Mask) -> None:
    """Send the ghost rows of a Galerkin product to their owners."""
    if graph.nodes.comm.size == 1:
        return
    reached_here = reached.copy()
    graph.nodes.accumulate(reached, np.logical_or)
    stale = np.flatnonzero(reached & ~reached_here).astype(np.int32)
    graph.clear_rows(matrix, stale)
    graph.accumulate(matrix)


class _GatheredSolver:
    """A dense factorisation of the coarsest system, which every rank holds."""

    def __init__(self, system: LevelSystem) -> None:
        self._system, self._numbers = system, system.nodes.global_numbers()

    def factorise(self) -> None:
        system = self._system
        total, width = system.nodes.total, system.width
        rows, columns, blocks, scale = system.balanced()
        dense = np.zeros((total, width, total, width))
        np.add.at(dense.swapaxes(1, 2), (self._numbers[rows], self._numbers[columns]), blocks)
        self._factors = lapack.dgetrf(system.nodes.sum(dense).reshape(total * width, -1))[:2]
        self._scale = self._gather(scale)

    @np.errstate(all="ignore")  # What is not finite ends the solve, with a better message.
    def solve(self, b: Floats, x: Floats) -> None:
        whole = self._gather(b[: self._system.nodes.owned]) * self._scale
        solution = lapack.dgetrs(*self._factors, whole.ravel())[0].reshape(whole.shape)
        x[:] = (solution * self._scale)[self._numbers]

    def _gather(self, owned: Floats) -> Floats:
        nodes = self._system.nodes
        result = np.zeros((nodes.total, owned.shape[1]))
        result[nodes.first : nodes.first + nodes.owned] = owned
        return nodes.sum(result)


class DirectSolver:
    """A sparse factorisation with the members of `Multigrid`."""

    keeps_levels = can_be_fitted = should_be_fitted = False

    def __init__(
        self, graph: Graph, primal: int, dual: int, petsc_options: Mapping[str, object]
    ) -> None:
        self.fine = LevelSystem(graph, primal, dual)
        self.set_compliance = self.fine.set_compliance
        self._options = petsc_options
        self._factors: Factorisation | None = None

    def set_up(self, keep_coarse: bool, *, concave: bool) -> None:
        """Factorise the system."""
        self.close()
        self.fine.finish()
        graph = self.fine.graph
        *pairs, blocks, self._scale = self.fine.balanced()
        matrix = graph.zeros(*blocks.shape[1:])
        np.add.at(matrix, graph.find(*pairs), blocks)
        rows = global_rows(graph, matrix)
        rows.eliminate_zeros()
        self._factors = Factorisation(graph, rows, self._options)

    def apply(self, b: Floats, x: Floats) -> None:
        """Overwrite x, ghosts included, with the solution."""
        assert self._factors is not None
        nodes, scale = self.fine.nodes, self._scale
        solution = self._factors.solve((scale * b[: nodes.owned]).ravel())
        x[: nodes.owned] = scale * solution.reshape(scale.shape)
        nodes.update(x)

    def close(self) -> None:
        """Release the factors. Collective, so it cannot be left to the garbage collector."""
        if self._factors is not None:
            self._factors.close()
            self._factors = None
