"""Approximate inverses of a truncated linear system: a multigrid cycle, or a factorisation."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import lapack

from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import Floats, Mask
from dolfinx_nsn._multigrid import cycle_kernels, set_up_kernels
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._multigrid.petsc import Factorisation, global_rows
from dolfinx_nsn._multigrid.system import LevelSystem

# All sweeps come after the coarse correction, which spares a residual on each level.
SWEEPS = 3


class Multigrid:
    """A cycle with Galerkin coarse matrices and block Gauss-Seidel smoothing.

    Fill `fine`, call `set_up`, and then `apply` as often as needed.

    Args:
        levels: The graphs and prolongations.
        primal: The number of primal unknowns of a node.
        dual: The number of dual ones; 0 for a minimisation.
        f_cycle: Whether to take an F-cycle, for a third more work, in place of a V-cycle.
    """

    sweeps = SWEEPS

    def __init__(self, levels: Levels, primal: int, dual: int, f_cycle: bool) -> None:
        self._levels, self._f_cycle = levels, f_cycle
        self._systems = [LevelSystem(graph, primal, dual) for graph in levels.graphs]
        self.fine = self._systems[0]
        self._products = [graph.zeros(primal + dual, primal + dual) for graph in levels.graphs[1:]]
        self._coarsest = _GatheredSolver(self._systems[-1])

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block on all levels."""
        self.fine.set_compliance(compliance)
        for transfer, system in zip(self._levels.transfers, self._systems[1:], strict=True):
            compliance = transfer.galerkin(compliance)
            system.set_compliance(compliance)

    def set_up(self, keep_coarse: bool = False) -> None:
        """Take up the finest coupling, and derive the coarse ones unless the old ones will do."""
        self.fine.invert()
        eliminated = self._levels.first_eliminated
        if keep_coarse and self._levels.transfers and eliminated is None:
            self.fine.merge()
            return
        for transfer, (fine, coarse), product in zip(
            self._levels.transfers, pairwise(self._systems), self._products, strict=True
        ):
            graph, rows = coarse.graph, fine.packed_rows
            transfer.galerkin_of_rows(fine.packed, rows, product, coarse.coupled)
            if eliminated is not None and fine is self.fine:
                set_up_kernels.add_schur_complement(
                    fine.packed, rows, int(np.searchsorted(rows, eliminated)), fine.inverses,
                    transfer.arrays, (graph.starts, graph.columns, product), coarse.coupled,
                    fine.block,
                )  # fmt: skip
            fine.merge()
            _collect_rows(graph, product, coarse.coupled)
            coarse.pack()
            set_up_kernels.pack_values(graph.starts, product, coarse.packed_rows, coarse.packed[2])
            coarse.invert()
        self._systems[-1].merge()
        self._coarsest.factorise()

    def apply(self, b: Floats) -> Floats:
        """One cycle from zero, as a new vector with current ghosts."""
        self.fine.b, self.fine.x = b, self.fine.nodes.zeros(self.fine.width)
        self._cycle(0, self._f_cycle)
        return self.fine.x

    def close(self) -> None:
        """Nothing to release; a `DirectSolver` has."""

    def _cycle(self, level: int, repeats: bool, from_zero: bool = True) -> None:
        if level == len(self._levels.transfers):
            self._coarsest.solve()
            return
        system, coarse = self._systems[level : level + 2]
        prolongation, sweeps, first = self._levels.transfers[level].arrays, self.sweeps, 0
        residual = system.b
        if level == 0 and self._levels.first_eliminated is not None:
            # One sweep solves for these nodes exactly.
            sweeps, first, from_zero = 1, self._levels.first_eliminated, False
            system.smooth(first)
        if not from_zero:
            residual = residual.copy()
            system.multiply_add(system.x, residual, -1.0)

        coarse.x.fill(0.0)
        coarse.b.fill(0.0)
        cycle_kernels.restrict(prolongation, system.rows, residual, coarse.b, system.block)
        coarse.nodes.accumulate(coarse.b)
        self._cycle(level + 1, repeats)
        if repeats and level + 1 < len(self._levels.transfers):
            self._cycle(level + 1, False, from_zero=False)
        cycle_kernels.prolong(prolongation, system.rows, coarse.x, system.x, system.block)
        system.nodes.update(system.x)
        for _ in range(sweeps):
            system.smooth(first)


def _collect_rows(graph: Graph, matrix: Floats, reached: Mask) -> None:
    """Send the ghost rows of a Galerkin product to their owners."""
    if graph.nodes.comm.size == 1:
        return
    reached_here = reached.copy()
    graph.nodes.accumulate(reached, np.logical_or)
    stale = np.flatnonzero(reached & ~reached_here).astype(np.int32)
    set_up_kernels.clear_rows(graph.starts, matrix, stale)
    graph.accumulate(matrix)


class _GatheredSolver:
    """A dense factorisation of the coarsest system, which every rank holds."""

    def __init__(self, system: LevelSystem) -> None:
        self._system = system
        graph, self._numbers = system.graph, system.nodes.global_numbers()
        self._rows = self._numbers[graph.rows()[: graph.owned_entries]]
        self._columns = self._numbers[graph.columns[: graph.owned_entries]]

    def factorise(self) -> None:
        system = self._system
        total, width = system.nodes.total, system.width
        matrix, scale = system.balanced()
        dense = np.zeros((total, width, total, width))
        dense[self._rows, :, self._columns, :] = matrix[: len(self._rows)]
        self._factors = lapack.dgetrf(system.nodes.sum(dense).reshape(total * width, -1))[:2]
        self._scale = self._gather(scale)

    def solve(self) -> None:
        system = self._system
        b = self._gather(system.b[: system.nodes.owned]) * self._scale
        x = lapack.dgetrs(*self._factors, b.ravel())[0].reshape(b.shape) * self._scale
        system.x[:] = x[self._numbers]

    def _gather(self, owned: Floats) -> Floats:
        nodes = self._system.nodes
        result = np.zeros((nodes.total, owned.shape[1]))
        result[nodes.first : nodes.first + nodes.owned] = owned
        return nodes.sum(result)


class DirectSolver:
    """A sparse factorisation with the members of `Multigrid`."""

    def __init__(
        self, graph: Graph, primal: int, dual: int, petsc_options: Mapping[str, Any]
    ) -> None:
        self.fine = LevelSystem(graph, primal, dual)
        self.set_compliance = self.fine.set_compliance
        self._options = petsc_options
        self._factors: Factorisation | None = None

    def set_up(self, keep_coarse: bool = False) -> None:
        """Factorise the system."""
        self.close()
        self.fine.invert()
        self.fine.merge()
        matrix, self._scale = self.fine.balanced()
        rows = global_rows(self.fine.graph, matrix)
        rows.eliminate_zeros()
        self._factors = Factorisation(self.fine.graph, rows, self._options)

    def apply(self, b: Floats) -> Floats:
        """The solution, as a new vector with current ghosts."""
        assert self._factors is not None
        nodes, scale = self.fine.nodes, self._scale
        x = nodes.zeros(self.fine.width)
        solution = self._factors.solve((scale * b[: nodes.owned]).ravel())
        x[: nodes.owned] = scale * solution.reshape(scale.shape)
        nodes.update(x)
        return x

    def close(self) -> None:
        """Release the factors. Collective, so it cannot be left to the garbage collector."""
        if self._factors is not None:
            self._factors.close()
            self._factors = None
