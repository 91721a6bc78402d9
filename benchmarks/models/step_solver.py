"""The Newton peer's solver for one step: PETSc's Newton method, or SNESVI if there are bounds."""

from collections import Counter
from itertools import count

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from benchmarks.models.linear_solvers import SOLVERS
from benchmarks.peer_solvers import InactiveFieldSplit, _options

_NEWTON = {"snes_linesearch_type": "basic", "snes_max_it": 8}
# SNESVI ignores snes_stol, so at rest only an absolute tolerance can stop it.
_BOUNDED = {"snes_type": "vinewtonrsls", "snes_max_it": 7, "snes_atol": 1e-10}
# A value leaves the neighbourhood of a pole only by some factor in each Newton step.
_NEAR_POLES = {"snes_max_it": 12}
_PREFIXES = (f"newton{k}_" for k in count())


class _ImplicitFieldSplit(InactiveFieldSplit):
    """GAMG for the Schur complement only. It fails on the first block, which is indefinite here."""

    def _configure(self, pc, inactive):
        return super()._configure(pc, inactive) | {"fieldsplit_u_pc_type": "sor"}


class StepSolver:
    """Solves `residual = 0` for the unknowns of a `System`, at the present value of the step `tau`.

    Attributes:
        counts: The work so far, by name.
    """

    def __init__(self, residual, system, tau, settings):
        linear, self._patience = SOLVERS[settings.solver]
        self._options = _NEWTON | linear
        self._options |= {"snes_rtol": settings.reduction, "snes_stol": settings.tolerance / 100}
        self._options |= _BOUNDED if system.bounds else {}
        self._options |= _NEAR_POLES if system.has_poles else {}
        self._tau, self._prefix = tau, next(_PREFIXES)
        jacobian = expand_derivatives(ufl.derivative(residual, system.x))
        self._problem = petsc.NonlinearProblem(
            residual,
            system.x,
            J=jacobian,
            bcs=system.bcs,
            petsc_options_prefix=self._prefix,
            petsc_options=self._options,
            jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
        )
        self.solver, self.x = self._problem.solver, self._problem.x
        self.solver.getKSP().setPreSolve(self._before_linear_solve)
        self._factorised_at, self.counts, self._bounds = 0.0, Counter(), None
        if system.bounds:
            self._set_bounds(system, settings.margin if system.has_poles else 0.0)
        if not (jacobian.coefficients() or system.nonconserved or system.bcs):
            self._assemble_once()

    def within_bounds(self, guess, last):
        """A node on a bound stays there: a parabola through its arrival would lead it away."""
        if self._bounds is None:
            return guess
        return np.where((last == self._bounds).any(axis=0), last, guess.clip(*self._bounds))

    def solve(self):
        """Update the unknowns, and return whether that converged."""
        # DOLFINx takes the options back before a factorisation has read its own.
        with _options(self._prefix, self._options):
            self._problem.solve()
        converged = self.solver.getConvergedReason() > 0
        self._factorised_at = self._factorised_at if converged else 0.0
        self.counts["solves"] += 1
        self.counts["failures"] += not converged
        self.counts["Newton steps"] += self.solver.getIterationNumber()
        self.counts["linear iterations"] += self.solver.getLinearSolveIterations()
        return converged

    def _set_bounds(self, system, margin):
        size = system.x.function_space.dofmap.bs
        limits = np.tile([PETSc.NINFINITY, PETSc.INFINITY], (size, 1))
        for k, (lower, upper) in system.bounds.items():
            limits[k] = lower + margin, upper - margin
        components = np.arange(self.x.size) % size
        self._bounds, vectors = limits[components].T, [self.x.duplicate() for _ in range(2)]
        for vector, values in zip(vectors, self._bounds, strict=True):
            vector.array[:] = values
        self.solver.setVariableBounds(*vectors)
        if self._options["pc_type"] == "python":
            _ImplicitFieldSplit(self, components == 0)

    def _assemble_once(self):
        """With a quadratic energy and conserved fields, the Jacobian is fixed + tau slope."""
        tau, before, same = self._tau, float(self._tau), PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        fixed, slope = self._problem.A, petsc.create_matrix(self._problem.J)
        for matrix, value in ((fixed, 0.0), (slope, 1.0)):
            tau.value = value
            petsc.assemble_matrix(matrix, self._problem.J)
            matrix.assemble()
        slope.axpy(-1.0, fixed, same)
        tau.value = before

        def combine(_, __, jacobian, ___):
            fixed.copy(jacobian, same)
            jacobian.axpy(float(tau), slope, same)

        total = fixed.copy()
        self.solver.setJacobian(combine, total, total)

    def _before_linear_solve(self, ksp, *_):
        tau = float(self._tau)
        keep = 1 / 2 < self._factorised_at / tau < 2 and ksp.getIterationNumber() < self._patience
        ksp.getPC().setReusePreconditioner(keep)
        self._factorised_at = self._factorised_at if keep else tau
