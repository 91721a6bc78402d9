"""Two classical iterations for a step of the obstacle Cahn-Hilliard equation with lumped mass.

With the stiffness matrix K and the nodal volumes m, the step is to find |u| <= 1 and w with

    m (u - old) + dt K w = 0,        (g K u - m (old + w)) . (v - u) >= 0 for all |v| <= 1.

Both are generators: they start from u = old and w = 0, and yield u and w after each iteration, in
arrays that the next one overwrites. They run on one rank.
"""

from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numba
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem


@dataclass(frozen=True)
class Step:
    """The data of one time step."""

    stiffness: sp.csr_matrix
    volumes: np.ndarray
    old: np.ndarray
    g: float
    dt: float

    @classmethod
    def after(cls, u, g, dt):
        """The step that starts from the P1 function `u`."""
        space = u.function_space
        if space.mesh.comm.size > 1:
            raise ValueError("The baselines run on one rank. Start them without mpiexec.")
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        form = fem.form(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        stiffness = fem.assemble_matrix(form).to_scipy().copy()
        volumes = fem.assemble_vector(fem.form(test * ufl.dx)).array.copy()
        return cls(stiffness, volumes, u.x.array.copy(), g, dt)

    @property
    def rows(self):
        """The stiffness matrix for the kernels. Unsigned indices spare Numba a check."""
        matrix = self.stiffness
        starts, columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        return starts, columns, matrix.data, matrix.diagonal()


def block_gauss_seidel(step):
    """Sweeps that solve for u and w together, node by node.

    See Barrett, Nürnberg and Styles, "Finite element approximation of a phase field model for void
    electromigration", for the method, and Blowey and Elliott, "The Cahn-Hilliard gradient theory
    for phase separation with non-smooth free energy, Part II", for the discrete problem.
    """
    u, w, rows = step.old.copy(), np.zeros_like(step.old), step.rows
    while True:
        _block_sweep(*rows, step.volumes, step.old, step.g, step.dt, u, w)
        yield u, w


def uzawa(step):
    """Gradient ascent in w, in the lumped inner product, with an obstacle problem for each u.

    This is (6) with S = I in Gräser and Kornhuber, "On Preconditioned Uzawa-type Iterations for a
    Saddle Point Problem with Inequality Constraints". The step size is near the stability limit
    of the term dt K w, and is halved within an iteration for as long as it overshoots.
    """
    rows, volumes = step.rows, step.volumes

    def respond(u, w):
        u = u.copy()
        _solve_obstacle(*rows, volumes, step.old, step.g, u, w)
        return u, step.old - u - step.dt * (step.stiffness @ w) / volumes

    usual = 1.8 / (1 + step.dt * (2 * step.stiffness.diagonal() / volumes).max())
    w = np.zeros_like(step.old)
    u, residual = respond(step.old, w)
    while True:
        size, slope = usual, volumes @ residual**2
        while True:
            new_u, new_residual = respond(u, w + size * residual)
            if volumes @ (new_residual * residual) >= -0.9 * slope or size < 1e-6 * usual:
                break
            size /= 2
        u, w, residual = new_u, w + size * residual, new_residual
        yield u, w


@numba.njit(cache=True)
def _block_sweep(starts, columns, values, diagonal, volumes, old, g, dt, u, w):
    for i in range(len(u)):
        stiff_u = stiff_w = 0.0
        for k in range(starts[i], starts[i + 1]):
            stiff_u += values[k] * u[columns[k]]
            stiff_w += values[k] * w[columns[k]]
        m, a, c = volumes[i], g * diagonal[i], dt * diagonal[i]
        force, defect = m * (old[i] + w[i]) - g * stiff_u, m * (old[i] - u[i]) - dt * stiff_w
        # Eliminating w leaves a convex problem in u alone, so clipping is exact.
        new = min(max(u[i] + (c * force + m * defect) / (a * c + m * m), -1.0), 1.0)
        w[i] += (defect - m * (new - u[i])) / c
        u[i] = new


@numba.njit(cache=True)
def _solve_obstacle(starts, columns, values, diagonal, volumes, old, g, u, w):
    """Projected Gauss-Seidel, until a sweep changes u a thousand times less than the first.

    The paper's penalty on the change of mass makes the minimiser unique.
    """
    weight = g / volumes.sum() ** 2
    excess, goal = (volumes * (u - old)).sum(), -1.0
    while True:
        largest = 0.0
        for i in range(len(u)):
            stiff = 0.0
            for k in range(starts[i], starts[i + 1]):
                stiff += values[k] * u[columns[k]]
            m = volumes[i]
            force = m * (old[i] + w[i] - weight * excess) - g * stiff
            if abs(u[i]) == 1.0 and force * u[i] >= 0.0:
                continue
            new = min(max(u[i] + force / (g * diagonal[i] + weight * m * m), -1.0), 1.0)
            largest = max(largest, abs(new - u[i]))
            excess += m * (new - u[i])
            u[i] = new
        if goal < 0.0:
            goal = max(1e-3 * largest, 1e-14)
        if largest <= goal:
            return
