"""What a skilled DOLFINx user would write: all unknowns in one Newton solver, with BDF2.

It uses nothing of the package, and is for one rank.
The unknowns are the components of one Q1 function.
"""

from dataclasses import dataclass, field
from itertools import count

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem

VERTEX = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
GAUSS = ufl.dx(degree=2)
# Exact for any function of a gradient on a simplex.
CENTRE = ufl.dx(degree=0)

_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0}
_CG = {"ksp_type": "cg", "ksp_rtol": 1e-3}
_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-3, "ksp_max_it": 300}
# The linear solvers, and after how many linear iterations a kept preconditioner is renewed.
SOLVERS = {
    "cholesky": ({"ksp_type": "preonly", **_MUMPS}, 0),
    "kept-cholesky": (_GMRES | _MUMPS, 8),
    "cg-jacobi": (_CG | {"pc_type": "jacobi"}, 0),
    "cg-sor": (_CG | {"pc_type": "sor"}, 0),
    "cg-icc": (_CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"}, 0),
    "cg-gamg": (_CG | {"pc_type": "gamg"}, 0),
    "kept-gamg": (_CG | {"pc_type": "gamg"}, 12),
    "gmres-ilu": (_GMRES | {"pc_type": "bjacobi", "sub_pc_type": "ilu"}, 0),
}
# A node that ends farther from its guess may have left its well, which a mean would not show.
_LARGEST_JUMP = 0.25
_PREFIXES = (f"newton{k}_" for k in count())


class PeerFailure(RuntimeError):
    """No step is short enough for the solver."""


@dataclass
class System:
    """A gradient flow of some components of `x`. The others minimise the energy.

    Attributes:
        x: All unknowns, the chemical potentials among them.
        energy: The functional.
        nonconserved: The mobility, by component.
        conserved: The mobility and the component of the chemical potential, by component.
        bcs: Dirichlet conditions.
        bounds: The lowest and the highest value, by component.
    """

    x: fem.Function
    energy: ufl.Form
    nonconserved: dict[int, float] = field(default_factory=dict)
    conserved: dict[int, tuple[float, int]] = field(default_factory=dict)
    bcs: list = field(default_factory=list)
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)


class NewtonFlow:
    """Fully implicit BDF2 with variable steps, from an extrapolated guess.

    A step's error is estimated by the distance from that guess, relative to the fields' variation.
    Newton's method stops when its residual has fallen as far as the tolerance needs. The mass is
    lumped like the wells, which lets it converge in longer steps.
    """

    def __init__(self, system, solver, tolerance, dt):
        x = self._x = system.x
        space = x.function_space
        self._base, self._tau = fem.Function(space), fem.Constant(space.mesh, 1e-3 * dt)
        v, change = ufl.TestFunction(space), x - self._base
        residual = ufl.derivative(system.energy, x, v)
        for k, mobility in system.nonconserved.items():
            residual += change[k] * v[k] / (mobility * self._tau) * VERTEX
        for k, (mobility, w) in system.conserved.items():
            flux = self._tau * mobility * ufl.dot(ufl.grad(x[w]), ufl.grad(v[w]))
            residual -= (x[w] * v[k] + change[k] * v[w]) * VERTEX + flux * GAUSS
        linear, self._patience = SOLVERS[solver]
        newton = {"snes_linesearch_type": "basic", "snes_rtol": 1e-2, "snes_stol": tolerance / 100}
        self._problem = NonlinearProblem(
            residual,
            x,
            bcs=system.bcs,
            petsc_options_prefix=next(_PREFIXES),
            petsc_options=newton | {"snes_max_it": 8} | linear,
            jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
        )
        self._problem.solver.getKSP().setPreSolve(self._before_linear_solve)
        self._energy, self._tolerance, self._dt = fem.form(system.energy), tolerance, dt
        self._evolving = [*system.nonconserved, *system.conserved]
        self._factorised_at, self.newton_steps = 0.0, 0
        self._base.x.array[:] = x.x.array
        if system.conserved:
            # A very short step finds the chemical potentials and the equilibria.
            self._problem.solve()
            evolving = np.isin(np.arange(len(x.x.array)) % space.dofmap.bs, self._evolving)
            x.x.array[evolving] = self._base.x.array[evolving]
        self.history, self._states = [0.0], [x.x.array.copy()]

    def energy(self):
        return fem.assemble_scalar(self._energy)

    def run(self, until):
        while (remaining := until - self.history[-1]) > 1e-9 * until:
            dt = remaining if remaining <= self._dt else min(self._dt, remaining / 2)
            if dt < 1e-7 * until:
                raise PeerFailure(f"the step fell to {dt:.1e}")
            error = self._attempt(dt) / self._tolerance
            if error <= 1:
                self.history.append(self.history[-1] + dt)
                self._states = [*self._states[-2:], self._x.x.array.copy()]
            self._dt = dt * np.clip(0.85 * max(error, 1e-9) ** (-1 / 3), 0.25, 2)

    def _before_linear_solve(self, ksp, *_):
        tau = float(self._tau.value)
        keep = 1 / 2 < self._factorised_at / tau < 2 and ksp.getIterationNumber() < self._patience
        ksp.getPC().setReusePreconditioner(keep)
        self._factorised_at = self._factorised_at if keep else tau
        self.newton_steps += 1

    def _attempt(self, dt):
        ages = self.history[-1] + dt - np.array(self.history[-3:])
        # Rows of the inverse Vandermonde matrix weigh the states for a value and for a slope.
        guess = np.linalg.inv(np.vander(ages, increasing=True))[0] @ self._states
        slope = -np.linalg.inv(np.vander([*ages[-2:], 0], increasing=True))[1]
        self._tau.value = tau = 1 / slope[-1]
        self._base.x.array[:] = -tau * slope[:-1] @ self._states[-2:]
        self._x.x.array[:] = guess
        self._problem.solve()
        if self._problem.solver.getConvergedReason() <= 0:
            self._factorised_at = 0.0
            return np.inf
        size = self._x.function_space.dofmap.bs
        new, guess = (a.reshape(-1, size)[:, self._evolving] for a in (self._x.x.array, guess))
        if abs(new - guess).max() > _LARGEST_JUMP:
            return np.inf
        distance = np.linalg.norm(new - guess) / np.linalg.norm(new - new.mean(axis=0))
        return tau / (tau + ages[0]) * distance
