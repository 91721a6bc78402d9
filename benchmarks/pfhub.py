"""PFHub benchmark 1b with controlled steps, beside DOLFINx's Newton solver with MUMPS.

Run with `python -m benchmarks.pfhub [hierarchy] [algebraic] [peer]`. Each side takes second-order
BDF steps on 200 x 200 squares, under its own error control.
"""

import sys
import time

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_nsn as nsn
from benchmarks import problems

# Of 2e-2, 1e-2 and 5e-3, the loosest that keeps each side within 2% of the spectral energies.
TOLERANCES = {"hierarchy": 5e-3, "algebraic": 5e-3, "peer": 1e-2}
SQUARES = mesh.CellType.quadrilateral


class NewtonPeer:
    """Fully implicit BDF2 on the mixed form, with the well lumped as the package does."""

    def __init__(self, start, tolerance):
        msh, self._tolerance = start.function_space.mesh, tolerance
        space = fem.functionspace(msh, basix.ufl.mixed_element([start.ufl_element()] * 2))
        self._x, self._base = fem.Function(space), fem.Function(space)
        self._x.sub(0).interpolate(start)
        self._dofs = np.ravel(space.sub(0).collapse()[1])
        self._tau = fem.Constant(msh, 1.0)
        (c, w), (v, q) = ufl.split(self._x), ufl.TestFunctions(space)
        vertex = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        gradient = ufl.dot(ufl.grad(c), ufl.grad(c)) * ufl.dx
        energy = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 * vertex + gradient
        flux = self._tau * problems.PFHUB_MOBILITY * ufl.dot(ufl.grad(w), ufl.grad(q))
        residual = ufl.derivative(energy, self._x, ufl.as_vector([v, q]))
        residual -= (w * v + (c - self._base[0]) * q + flux) * ufl.dx
        options = {
            "snes_linesearch_type": "basic", "snes_rtol": 1e-6, "snes_stol": 1e-6, "snes_max_it": 8,
            "ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": 0,
        }  # fmt: skip
        self._problem = NonlinearProblem(
            residual, self._x, petsc_options_prefix="pfhub_", petsc_options=options
        )
        self._energy = fem.form(energy)
        self._times, self._states, self._dt = [0.0], [self._x.x.array.copy()], 0.01
        self.history = self._times

    def energy(self):
        return fem.assemble_scalar(self._energy)

    def run(self, until):
        while (remaining := until - self._times[-1]) > 1e-9:
            dt = remaining if remaining <= self._dt else min(self._dt, remaining / 2)
            error = self._attempt(dt) / self._tolerance
            if error <= 1:
                self._times.append(self._times[-1] + dt)
                self._states = [*self._states[-2:], self._x.x.array.copy()]
            self._dt = dt * np.clip(0.85 * error ** (-1 / 3), 0.25, 2)

    def _attempt(self, dt):
        ages = self._times[-1] + dt - np.array(self._times[-3:])
        # Rows of the inverse Vandermonde matrix weigh the states for a value and for a slope.
        guess = np.linalg.inv(np.vander(ages, increasing=True))[0] @ self._states
        slope = -np.linalg.inv(np.vander([*ages[-2:], 0], increasing=True))[1]
        self._tau.value = tau = 1 / slope[-1]
        self._base.x.array[:] = -tau * slope[:-1] @ self._states[-2:]
        self._x.x.array[:] = guess
        self._problem.solve()
        if self._problem.solver.getConvergedReason() <= 0:
            return np.inf
        c = self._x.x.array[self._dofs]
        return tau / (tau + ages[0]) * np.std(c - guess[self._dofs]) / np.std(c)


def our_flow(tolerance, nested):
    hierarchy = nsn.MeshHierarchy(problems.pfhub_mesh(25, SQUARES), 3) if nested else None
    c = problems.pfhub_start(hierarchy.finest if nested else problems.pfhub_mesh(200, SQUARES))
    return nsn.CahnHilliard(
        problems.pfhub_energy(c), c, dt=0.01, mobility=problems.PFHUB_MOBILITY, scheme="bdf2",
        step_tolerance=tolerance, hierarchy=hierarchy,
    )  # fmt: skip


def main(side, tolerance):
    if side == "peer":
        flow = NewtonPeer(problems.pfhub_start(problems.pfhub_mesh(200, SQUARES)), tolerance)
    else:
        our_flow(tolerance, side == "hierarchy").run(until=0.1)  # Loads the kernels.
        flow = our_flow(tolerance, side == "hierarchy")
    began = time.perf_counter()
    for until, spectral in problems.PFHUB_1B_SPECTRAL.items():
        flow.run(until=until)
        energy = flow.energy()
        print(
            f"{side}, tolerance {tolerance:g}: t = {until:4}, energy {energy:.2f} "
            f"({energy / spectral - 1:+.2%}), {max(len(flow.history) - 1, 0)} steps, "
            f"{time.perf_counter() - began:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or TOLERANCES:
        main(name, TOLERANCES[name])
