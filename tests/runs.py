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


def dendrite(msh, **settings):
    """A fourfold seed of radius 5 in an undercooled melt."""
    phi = function(msh, lambda x: -np.tanh((np.hypot(x[0], x[1]) - 5) / 2**0.5))
    heat = function(msh, lambda x: 0 * x[0] - 0.3)
    p, v = ufl.grad(phi), ufl.TestFunction(heat.function_space)
    a = 1 + 0.05 * ufl.cos(4 * ufl.atan2(p[1], p[0]))
    wells = phi**4 / 4 - phi**2 / 2 + 16 * heat * phi * (1 - 2 * phi**2 / 3 + phi**4 / 5)
    balance = (nsn.Dt(heat) - nsn.Dt(phi) / 2) * v + 10 * ufl.dot(ufl.grad(heat), ufl.grad(v))
    fields = [nsn.Nonconserved(phi, mobility=1 / a**2), nsn.Governed(heat, balance * ufl.dx)]
    return nsn.GradientFlow((a**2 * ufl.dot(p, p) / 2 + wells) * ufl.dx, fields, **settings)


def coupled_flow(msh=None, **settings):
    """One field of each kind: c is conserved, eta is not, z is in equilibrium, T is governed."""
    msh = msh or square()
    c, eta = function(msh, ripple), function(msh, lambda x: np.array([x[0], x[1] ** 2]), (2,))
    z, heat = function(msh), function(msh, lambda x: x[0] * x[1], element=("Lagrange", 2))
    c.name, eta.name, z.name, heat.name = "c", "eta", "z", "T"
    v, slopes = ufl.TestFunction(heat.function_space), sum(ufl.grad(f) ** 2 for f in (c, eta, z))
    energy = (
        0.01 * slopes - c**2 / 2 + (eta[0] * c) ** 2 + (z - c) ** 2 / 8 + heat * eta[1]
    ) * ufl.dx
    balance = (nsn.Dt(heat) - nsn.Dt(eta[0])) * v + ufl.dot(ufl.grad(heat), ufl.grad(v))
    fields = [
        nsn.Conserved(c, mobility=0.1),
        nsn.Nonconserved(eta),
        nsn.Equilibrium(z),
        nsn.Governed(heat, balance * ufl.dx),
    ]
    return nsn.GradientFlow(energy, fields, constraints=[abs(c) <= 1], **settings)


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
