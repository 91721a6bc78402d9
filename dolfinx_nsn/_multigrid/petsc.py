"""The parts that PETSc does: algebraic coarsening, and direct solves when the user asks."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._multigrid.levels import COARSEST_NODES, Prolongation
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set

_PREFIX = "dolfinx_nsn_"
_COARSENING = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": COARSEST_NODES,
    "pc_gamg_aggressive_coarsening": 1,
    # Only the prolongations are used, so PETSc need not prepare any solver.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_FACTORISATION = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_AMF, _METIS = 2, 5
# The values of INFOG(1) by which MUMPS says that an array or a buffer of its own is too small.
_MUMPS_WORKSPACE = -8, -9, -11, -14, -15, -17, -19, -20


def algebraic_prolongations(
    graph: Graph, laplacian: Floats, dimension: int, petsc_options: Mapping[str, object]
) -> list[Prolongation]:
    """Smoothed-aggregation prolongations, finest first, for a definite scalar matrix."""
    rows = global_rows(graph, laplacian)
    # Dropping weak links saves cycles, but in 3D it makes the lower levels dense.
    threshold = {"pc_gamg_threshold": "0.01,0" if dimension == 3 else "0.01"}
    result = []
    with _preconditioner(graph, rows, petsc_options, _COARSENING | threshold) as gamg:
        if gamg.getType() != "gamg":
            raise ModelError(
                f"petsc_options sets pc_type to {gamg.getType()!r}, but these options tune GAMG's "
                "coarsening. For a factorisation, use Options(linear_solver='direct')."
            )
        constant = np.ones(graph.nodes.owned)
        for level in range(gamg.getMGLevels() - 1, 0, -1):
            matrix = gamg.getMGInterpolation(level)
            constant = _make_nodal(matrix, constant)
            (owned, _), (coarse_owned, coarse_total) = matrix.getSizes()
            arrays = matrix.getValuesCSR()[::-1]
            matrix.destroy()
            result.append((sp.csr_array(arrays, (owned, coarse_total)), coarse_owned))
    return result


def _make_nodal(prolongation: PETSc.Mat, constant: Floats) -> Floats:
    """Scale a prolongation so that it maps ones to ones, as values at nodes need.

    GAMG has a scale of its own on each level. Takes the vector that stands for 1 on the finer
    level, and returns that of the coarser one.
    """
    with ExitStack() as resources:
        (coarse, fine), solver = prolongation.createVecs(), PETSc.KSP().create(prolongation.comm)
        for item in (coarse, fine, solver):
            resources.callback(item.destroy)
        solver.setType("lsqr")
        solver.getPC().setType("none")
        solver.setOperators(prolongation)
        solver.setTolerances(rtol=1e-6, max_it=60)
        fine.array_w[:] = constant
        solver.solve(fine, coarse)
        coarse.array[:] = np.where(coarse.array_r != 0, coarse.array_r, 1.0)
        fine.reciprocal()
        prolongation.diagonalScale(fine, coarse)
        return np.array(coarse.array_r)


class Factorisation:
    """A sparse factorisation of a distributed matrix. Call `close` on all ranks together."""

    def __init__(
        self, graph: Graph, rows: sp.csr_array, petsc_options: Mapping[str, object]
    ) -> None:
        self._resources = ExitStack()
        # MUMPS would order by Scotch, which is random, and on a plane twice as slow as AMF.
        is_solid = graph.nodes.sum(graph.owned_entries) > 10 * graph.nodes.total
        defaults = _FACTORISATION | {"mat_mumps_icntl_7": _METIS if is_solid else _AMF}
        solver = _preconditioner(graph, rows, petsc_options, defaults)
        self._solver = self._resources.enter_context(solver)
        self._vectors = self._solver.getOperators()[0].createVecs()
        for vector in self._vectors:
            self._resources.callback(vector.destroy)
        self.close = self._resources.close

    def solve(self, right_side: Floats) -> Floats:
        """The owned part of the solution."""
        x, b = self._vectors
        b.array_w[:] = right_side
        self._solver.apply(b, x)
        return np.array(x.array_r)


def global_rows(graph: Graph, matrix: Floats) -> sp.csr_array:
    """The owned rows of a matrix with square blocks, with scalar entries and global columns."""
    nodes, end, width = graph.nodes, graph.owned_entries, matrix.shape[1]
    columns = nodes.global_numbers().astype(PETSc.IntType)[graph.columns[:end]]
    shape = (nodes.owned * width, nodes.total * width)
    blocks = sp.bsr_array((matrix[:end], columns, graph.starts[: nodes.owned + 1]), shape)
    return blocks.tocsr(copy=True)


@contextmanager
def _preconditioner(
    graph: Graph, rows: sp.csr_array, options: Mapping[str, object], defaults: Mapping[str, object]
) -> Iterator[PETSc.PC]:
    comm = graph.nodes.comm
    rows.sort_indices()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    with ExitStack() as resources:
        matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=arrays, comm=comm)
        resources.callback(matrix.destroy)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solver = PETSc.PC().create(comm)
        resources.callback(solver.destroy)
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(matrix)
        try:
            with petsc_options_set(comm, _PREFIX, options, defaults):
                solver.setFromOptions()
                solver.setUp()
        except PETSc.Error as error:
            merged = {**defaults, **options}
            raise ModelError(f"PETSc failed with the options {merged}: {error}") from error
        _check_factors(solver, comm)
        yield solver


def _check_factors(solver: PETSc.PC, comm: MPI.Comm) -> None:
    """Raise if a factorisation has failed. PETSc would only return infinite solutions."""
    reasons = set(comm.allgather(solver.getFailedReason())) - {PETSc.PC.FailedReason.NOERROR}
    if not reasons:
        return
    status = ""
    if solver.getFactorSolverType() == "mumps":
        code = solver.getFactorMatrix().getMumpsInfog(1)
        status = f" (MUMPS error {code})"
        if code in _MUMPS_WORKSPACE:
            raise ModelError(
                f"The factorisation has too little workspace{status}. In petsc_options, raise "
                "mat_mumps_icntl_14, the percentage that MUMPS adds to its estimate (200 by "
                "default), and any limit in mat_mumps_icntl_23; or use linear_solver='multigrid'."
            )
    cause = "ran out of memory"
    if PETSc.PC.FailedReason.FACTOR_OUTMEMORY not in reasons:
        cause = "met a matrix that is singular or not finite"
    raise ConvergenceError(f"The factorisation {cause}{status}. Use linear_solver='multigrid'.")
