"""Small flows for the tests of runs, output and restarts."""

import resource
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import ufl
from checks import disc, function, obstacle_energy
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

COMM = MPI.COMM_WORLD
DT = 2e-3


def square(n=6, comm=COMM, size=1.0, **settings):
    return mesh.create_rectangle(comm, [[0.0, 0.0], [size, size]], [n, n], **settings)


def ripple(x):
    return 0.8 * np.sin(2 * np.pi * x[0] + 1) * np.cos(2 * np.pi * x[1] + 2) + 0.1


def scalar_flow(msh=None, kind=nsn.CahnHilliard, start=ripple, size=1.0, **settings):
    """A flow with the obstacle potential, on a mesh whose lengths are in units of `size`."""
    msh = msh or square()
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(lambda x: start(x / size))
    g = fem.Constant(msh, 2e-3 * size**2)
    energy = (g * ufl.dot(ufl.grad(u), ufl.grad(u)) - u**2 / 2) * ufl.dx
    settings = {"dt": DT, "mobility": size**2, **settings}
    return kind(energy, u, constraints=[abs(u) <= 1], **settings)


def obstacle_flow(msh=None, start=disc, g=4e-3, kind=nsn.CahnHilliard, **settings):
    """The flow of `obstacle_energy`, by default from a disc in the unit square."""
    u = function(msh or square(8), start)
    return kind(obstacle_energy(u, g), u, **{"dt": 1e-3, "constraints": [abs(u) <= 1], **settings})


def phases_flow(msh=None, **settings):
    """Three phases on the simplex."""
    msh = msh or square()
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (3,))))
    u.interpolate(
        lambda x: np.array([(1 + ripple(x)) / 4, x[0] / 2, (3 - ripple(x)) / 4 - x[0] / 2])
    )
    energy = (2e-3 * ufl.inner(ufl.grad(u), ufl.grad(u)) - ufl.dot(u, u) / 2) * ufl.dx
    return nsn.CahnHilliard(energy, u, dt=DT, constraints=nsn.simplex(u), **settings)


def adaptive_flow(comm=COMM, n=2):
    def blob(x):
        return np.sin(
            np.clip((0.3 - np.hypot(x[0] - 0.1, 0.6 * x[1])) / 0.1, -np.pi / 2, np.pi / 2)
        )

    return nsn.AdaptiveFlow(lambda m: scalar_flow(m, start=blob), square(n, comm), tolerance=0.1)


@contextmanager
def files_limited_to(size):
    """Stands in for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def in_order(points, values):
    """The points and the values side by side, sorted by position and then by value."""
    table = np.column_stack([points[:, :2], values])
    # The factor keeps halves, quarters and so on away from the ties of rounding.
    keys = (np.pi * np.column_stack([points[:, :2] / abs(points).max(), values])).round(5)
    return table[np.lexsort(keys.T[::-1])]


def table(function):
    """`in_order` of a function's vertices, the same on all its ranks."""
    space = function.function_space
    owned, comm = space.dofmap.index_map.size_local, space.mesh.comm
    parts = space.tabulate_dof_coordinates(), function.x.array.reshape(-1, space.dofmap.bs)
    return in_order(*(np.concatenate(comm.allgather(part[:owned])) for part in parts))
