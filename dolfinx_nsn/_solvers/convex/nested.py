"""Nested iteration: a problem on the next coarser level, formed without assembly."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, Indices, block
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet, Objective
from dolfinx_nsn._multigrid.cycle_kernels import restrict
from dolfinx_nsn._multigrid.levels import Transfer
from dolfinx_nsn._solvers.primal.quadratic_model import QuadraticModel

# Less than the half by which a twin on nested meshes outweighs its neighbours.
_FIXED_BONUS = 0.45


class Coarsening:
    """Carries problems and vectors across a transfer.

    Operators are Galerkin products. Bounds and nodal data are taken from the twin of each coarse
    node: the fine one on which it weighs most. Between nested meshes, the two coincide.

    Args:
        transfer: The transfer.
        feasible: The fine bounds. Fixed nodes are preferred as twins, or an aggregate would lose
            its Dirichlet condition.
    """

    def __init__(self, transfer: Transfer, feasible: FeasibleSet) -> None:
        self._transfer = transfer
        self._fine, self._coarse = transfer.fine.nodes, transfer.coarse.nodes
        self._prolongation = transfer.matrix()
        # The second term breaks ties in the same way on every rank.
        bonus = _FIXED_BONUS * (feasible.lower == feasible.upper).any(axis=1)
        bonus += 1e-3 * self._fine.global_numbers() / self._fine.total
        best, twins = np.full(self._coarse.size, -np.inf), np.zeros(self._coarse.size, np.int32)
        _find_twins(transfer.arrays, bonus[: self._fine.owned], best, twins)
        overall = best.copy()
        self._coarse.accumulate(overall, np.maximum)
        self._coarse.update(overall)
        self._parents = np.flatnonzero(best == overall)
        self._twins = twins[self._parents]

    def prolong(self, coarse: Floats) -> Floats:
        """Interpolate a vector; the ghosts of both are current."""
        return np.ascontiguousarray(self._prolongation @ coarse)

    def inject(self, fine: NDArray[Any]) -> NDArray[Any]:
        """Nodal values on the coarse mesh, with current ghosts."""
        lowest = -np.inf if fine.dtype.kind == "f" else np.iinfo(fine.dtype).min
        coarse = np.full((self._coarse.size, *fine.shape[1:]), lowest, fine.dtype)
        coarse[self._parents] = fine[self._twins]
        self._coarse.accumulate(coarse, np.maximum)
        self._coarse.update(coarse)
        return coarse

    def restrict(self, fine: Floats) -> Floats:
        """A load on the coarse mesh."""
        coarse, transfer = self._coarse.zeros(fine.shape[1]), self._transfer
        restrict(transfer.arrays, transfer.fine.owned_rows, fine, coarse, block(fine.shape[1]))
        self._coarse.accumulate(coarse)
        return coarse

    def objective(self, fine: Objective, u: Floats) -> Objective:
        """The coarse objective. The smooth part is replaced by its quadratic model at u."""
        model = QuadraticModel(fine.graph, jacobi=False)
        model.expand_at(fine, u)
        bounds, potential = fine.feasible, fine.potential
        total = None if bounds.total is None else self.inject(bounds.total)
        # A coarse node stands for this many fine ones.
        weights = self.restrict(np.ones((self._fine.size, 1)))[:, 0].copy()
        if fine.potential_weights is not None:
            weights *= self.inject(fine.potential_weights)
        return Objective(
            self._transfer.coarse,
            self._transfer.galerkin(model.matrix),
            self.restrict(model.load),
            FeasibleSet(self.inject(bounds.lower), self.inject(bounds.upper), total, bounds.sums),
            potential._replace(
                kind=self.inject(potential.kind),
                data=self.inject(potential.data),
                kinks=self.inject(potential.kinks),
            ),
            potential_weights=weights,
        )

    def coupling(self, fine: Coupling) -> Coupling:
        """The coarse coupling, for one with no integrals."""
        galerkin = self._transfer.galerkin
        return replace(
            fine,
            matrix=galerkin(fine.matrix),
            transpose=galerkin(fine.transpose),
            compliance=galerkin(fine.compliance),
            target=self.restrict(fine.target),
            integrals=np.zeros((0, self._coarse.size, fine.matrix.shape[2])),
            conserved=None if fine.conserved is None else (self._rows(fine), fine.conserved[1]),
        )

    def _rows(self, fine: Coupling) -> sp.csr_array:
        assert fine.conserved is not None
        rows, width = fine.conserved[0], fine.matrix.shape[2]
        coarse = [
            self.restrict(rows[[k]].toarray().reshape(-1, width)) for k in range(rows.shape[0])
        ]
        for row in coarse:
            row[self._coarse.owned :] = 0.0
        return sp.vstack([sp.csr_array(row.reshape(1, -1)) for row in coarse], format="csr")


@kernel
def _find_twins(prolongation: Sparse, bonus: Floats, best: Floats, twins: Indices) -> None:
    starts, parents, weights = prolongation
    for i in range(len(bonus)):
        for k in range(starts[i], starts[i + 1]):
            if weights[k] + bonus[i] > best[parents[k]]:
                best[parents[k]], twins[parents[k]] = weights[k] + bonus[i], i
