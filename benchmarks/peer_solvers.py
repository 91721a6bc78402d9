"""PETSc's solvers for bounded problems, in the variants that the peers can use."""

import weakref
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_RSLS = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    # Nodes this close to a bound count as on it. It must lie below the tolerance.
    "snes_vi_zero_tolerance": 1e-9,
}
_SSLS = {"snes_type": "vinewtonssls"}
_ORDERINGS = {"": 7, "-amd": 0, "-amf": 2, "-pord": 4, "-metis": 5, "-qamd": 6}


def _mumps(factorisation, ordering=7):
    return {
        "ksp_type": "preonly",
        "pc_type": factorisation,
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": ordering,
        "mat_mumps_icntl_14": 100,  # Room for delayed pivots.
    }


_DIRECT = {
    f"rsls-{kind}{name}": _RSLS | _mumps(kind, ordering)
    for kind in ("lu", "cholesky")
    for name, ordering in _ORDERINGS.items()
} | {"ssls-lu": _SSLS | _mumps("lu"), "ssls-lu-basic": _RSLS | _SSLS | _mumps("lu")}

FLOW_VARIANTS = _DIRECT | {
    # The flows' matrices are quasi-definite or nearly so, and then need no pivoting.
    **{
        f"rsls-cholesky{name}-nopivot": _DIRECT[f"rsls-cholesky{name}"] | {"mat_mumps_cntl_1": 0}
        for name in ("-amd", "-amf")
    },
    "rsls-fieldsplit-gamg": _RSLS
    | {"ksp_type": "fgmres", "ksp_rtol": 1e-4, "ksp_gmres_restart": 100, "pc_type": "python"},
}

_CG = {"ksp_type": "cg", "ksp_rtol": 1e-3, "ksp_norm_type": "unpreconditioned"}
OBSTACLE_VARIANTS = _DIRECT | {
    "rsls-cg-gamg": _RSLS | _CG | {"pc_type": "gamg"},
    "rsls-cg-mg": _RSLS | _CG | {"pc_type": "python"},
    "rsls-cg-mg-loose": _RSLS | _CG | {"pc_type": "python", "ksp_rtol": 1e-2},
    "rsls-cg-mg-tight": _RSLS | _CG | {"pc_type": "python", "ksp_rtol": 1e-5},
    "tao-tron-gamg": {"tao_type": "tron", "pc_type": "gamg", "ksp_rtol": 1e-3},
    "tao-bnls-gamg": {"tao_type": "bnls", "tao_bnk_pc_type": "gamg"},
}


class PeerFailure(RuntimeError):
    """A peer did not reach its tolerance."""


@contextmanager
def _options(prefix, options):
    """Hold options in PETSc's database, from which the solvers read them again as they go."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


class BoundedSystem:
    """matrix x + nonlinear(x) = load, in the sense of complementarity with bounds on x.

    All variants stop by one test: the projected residual, over the lumped mass, is below
    `tolerance` at every unknown.

    Args:
        matrix: The constant, symmetric part, which is assembled once.
        weights: The lumped mass of each owned unknown.
        lower: The lower bounds.
        upper: The upper bounds.
        variant: The name of the solver, and its options.
        tolerance: See above.
        terms: The nonlinear parts, with `add_residual(x, f)` and `add_jacobian(x, matrix)`.
            The first returns how much of the residual rounding in x can explain.
    """

    def __init__(self, matrix, weights, lower, upper, variant, tolerance, terms=()):
        self.matrix, self.weights, self.terms, self.tolerance = matrix, weights, terms, tolerance
        self.x, self.load = matrix.createVecs()
        self.lower, self.upper, self._work = (self.x.duplicate() for _ in range(3))
        self.lower.array[:], self.upper.array[:] = lower, upper
        self.comm = matrix.comm.tompi4py()
        self.name, options = variant
        if "tao_type" in options:
            self.solver = PETSc.TAO().create(matrix.comm)
            self.solver.setObjectiveGradient(self._objective, self.x.duplicate())
            self.solver.setHessian(lambda *_: None, matrix)
            self.solver.setVariableBounds((self.lower, self.upper))
        else:
            # vinewtonssls overwrites the Jacobian.
            self._constant = not terms and options["snes_type"] == "vinewtonrsls"
            self.solver = PETSc.SNES().create(matrix.comm)
            self.solver.setFunction(self._residual, self.x.duplicate())
            self.solver.setJacobian(self._jacobian, matrix if self._constant else matrix.copy())
            self.solver.setVariableBounds(self.lower, self.upper)
        limits = {
            "snes_max_it": 200,
            "snes_stol": 0,
            "tao_max_it": 200,
            "tao_gatol": 0,
            "tao_grtol": 0,
        }
        self._options = limits | options
        self.solver.setOptionsPrefix("peer_")
        with _options("peer_", self._options):
            self.solver.setFromOptions()
        test = self._tao_test if "tao_type" in options else self._snes_test
        self.solver.setConvergenceTest(test)

    def solve(self):
        """Update `x`, and return the numbers of Newton steps and of linear iterations."""
        with _options("peer_", self._options):
            self.solver.solve(x=self.x)
        if not (error := self._error(self.x)) <= self.tolerance:
            reason = self.solver.getConvergedReason()
            raise PeerFailure(f"{self.name} stopped at residual {error:.1e}, for reason {reason}")
        return self.solver.getIterationNumber(), self._linear_iterations()

    def _linear_iterations(self):
        # petsc4py does not give TAO's count.
        return (
            None if isinstance(self.solver, PETSc.TAO) else self.solver.getLinearSolveIterations()
        )

    def _residual(self, _, x, f):
        self.matrix.mult(x, f)
        f.axpy(-1.0, self.load)
        self._rounding = sum(term.add_residual(x.array_r, f.array) for term in self.terms)

    def _jacobian(self, _, x, jacobian, __):
        if not self._constant:
            self.matrix.copy(jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            for term in self.terms:
                term.add_jacobian(x.array_r, jacobian)

    def _objective(self, _, x, gradient):
        self._residual(None, x, gradient)
        return (x.dot(gradient) - x.dot(self.load)) / 2

    def _error(self, x):
        self._residual(None, x, self._work)
        f, values = self._work.array_r, x.array_r
        step = np.sign(f) * np.maximum(abs(f) - self._rounding, 0) / self.weights
        projected = np.clip(step, values - self.upper.array_r, values - self.lower.array_r)
        error = np.nan_to_num(abs(projected).max(initial=0), nan=np.inf)
        return self.comm.allreduce(error, op=MPI.MAX)

    def _snes_test(self, snes, iteration, _):
        if self._error(snes.getSolution()) <= self.tolerance:
            return snes.ConvergedReason.CONVERGED_FNORM_ABS
        return snes.ConvergedReason.ITERATING

    def _tao_test(self, tao):
        if self._error(tao.getSolution()) <= self.tolerance:
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)
        elif tao.getIterationNumber() >= tao.getMaximumIterations():
            tao.setConvergedReason(tao.ConvergedReason.DIVERGED_MAXITS)


def index_set(vector, mask):
    """The global indices of a vector's owned entries that a mask selects."""
    indices = np.flatnonzero(mask) + vector.getOwnershipRange()[0]
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=vector.comm)


class _InactivePreconditioner:
    """A preconditioner that is built anew for each inactive set of a `BoundedSystem`."""

    def __init__(self, system):
        self._system, self._pc = weakref.proxy(system), None
        system.solver.getKSP().getPC().setPythonContext(self)

    def setUp(self, pc):
        if self._pc is not None:
            self._pc.destroy()
        self._pc = PETSc.PC().create(pc.comm)
        self._pc.setOptionsPrefix("peer_inner_")
        self._pc.setOperators(*pc.getOperators())
        inactive = self._system.solver.getVIInactiveSet()
        with _options("peer_inner_", self._configure(self._pc, inactive)):
            self._pc.setFromOptions()
            self._pc.setUp()

    def apply(self, _, x, y):
        self._pc.apply(x, y)


class InactiveFieldSplit(_InactivePreconditioner):
    """A Schur complement split with GAMG on both blocks.

    vinewtonrsls drops the fields of a plain PCFIELDSPLIT whenever its inactive set changes.
    """

    def __init__(self, system, is_first):
        super().__init__(system)
        self._is_first = is_first

    def _configure(self, pc, inactive):
        first = self._is_first[inactive.array - self._system.x.getOwnershipRange()[0]]
        reduced = pc.getOperators()[0].createVecLeft()
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(("u", index_set(reduced, first)), ("w", index_set(reduced, ~first)))
        return {
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_precondition": "selfp",
            **{f"fieldsplit_{field}_ksp_type": "preonly" for field in "uw"},
            **{f"fieldsplit_{field}_pc_type": "gamg" for field in "uw"},
        }


class InactiveMultigrid(_InactivePreconditioner):
    """Geometric multigrid on the inactive nodes, coarsened by injection as on a DMDA.

    `transfers` are pairs of a prolongation and the transposed injection, finest first.
    """

    def __init__(self, system, transfers):
        super().__init__(system)
        self._transfers = transfers

    def _configure(self, pc, rows):
        prolongations = []
        for prolongation, injection in self._transfers:
            coarse, fine = injection.createVecs()
            fine.array[rows.array - fine.getOwnershipRange()[0]] = 1.0
            injection.multTranspose(fine, coarse)
            columns = index_set(coarse, coarse.array_r > 0)
            if rows.size < 200 or columns.size == 0:
                break
            prolongations.append(prolongation.createSubMatrix(rows, columns))
            rows = columns
        if not prolongations:
            return {"pc_type": "redundant"}
        pc.setType("mg")
        pc.setMGLevels(len(prolongations) + 1)
        for level, prolongation in enumerate(reversed(prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)
        return {
            "pc_mg_galerkin": "both",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
