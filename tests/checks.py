"""Global SciPy matrices and optimality conditions, with no help from the package."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc

COMM = MPI.COMM_WORLD
VERTEX = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})


def function(msh, values=None, shape=(), element=("Lagrange", 1)):
    result = fem.Function(fem.functionspace(msh, (*element, shape)))
    if values is not None:
        result.interpolate(values)
    return result


def square(n, **kwargs):
    return mesh.create_unit_square(COMM, n, n, **kwargs)


def gather(f):
    """All nodal values, on every rank; a column for each component of a vector."""
    dofmap = f.function_space.dofmap
    owned = f.x.array[: dofmap.index_map.size_local * dofmap.bs]
    return np.concatenate(COMM.allgather(owned)).reshape(-1, *f.ufl_shape)


def points(space):
    owned = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    return np.concatenate(COMM.allgather(owned))


def matrix(form):
    assembled = petsc.assemble_matrix(fem.form(form))
    assembled.assemble()
    shape = assembled.getLocalSize()[0], assembled.getSize()[1]
    rows = sp.csr_array(assembled.getValuesCSR()[::-1], shape)
    assembled.destroy()
    return sp.vstack(COMM.allgather(rows), format="csr")


def vector(form):
    assembled = fem.assemble_vector(fem.form(form))
    assembled.scatter_reverse(la.InsertMode.add)
    owned = assembled.array[: assembled.index_map.size_local * assembled.block_size]
    return np.concatenate(COMM.allgather(owned))


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def operators(msh):
    """The stiffness matrix, the mass matrix and the lumped masses of the scalar space."""
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass = matrix(u * v * ufl.dx)
    return matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), mass, mass.sum(axis=1)


def boundary_condition(space, value=0.0, where=lambda x: np.full(x.shape[1], True)):
    msh = space.mesh
    facets = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological(space, msh.topology.dim - 1, facets)
    value = value if isinstance(value, fem.Constant) else fem.Constant(msh, value)
    return fem.dirichletbc(value, dofs, space)


def on_unit_boundary(x, dim=2):
    return (np.isclose(x[:, :dim], 0) | np.isclose(x[:, :dim], 1)).any(axis=1)


def assert_stationary(slope, u, lower=-np.inf, upper=np.inf, scale=1.0, tolerance=1e-6):
    """The bounds hold exactly, and the slope per unit volume pushes against them or is zero."""
    assert np.all(u >= lower) and np.all(u <= upper)
    wrong = np.where(u > lower, np.maximum(slope, 0), 0) + np.where(
        u < upper, np.minimum(slope, 0), 0
    )
    assert np.abs(wrong).max() <= tolerance * scale


def assert_stationary_on_simplex(slope, u, tolerance=1e-6):
    """No present phase has a higher slope than any other."""
    assert u.min() >= 0 and np.abs(u.sum(axis=1) - 1).max() < 1e-12
    highest = np.where(u > 0, slope, -np.inf).max(axis=1)
    assert (highest - slope.min(axis=1)).max() <= tolerance


def assert_obstacle_step(flow, g, flux=None, lumped=False, implicit=False):
    """Take a Cahn-Hilliard step of `obstacle_energy` with |u| <= 1, and check both equations."""
    stiffness, mass, volumes = operators(flow.u.function_space.mesh)
    mass = sp.diags_array(volumes) if lumped else mass
    flux = stiffness if flux is None else flux
    old, dt = gather(flow.u), flow.dt
    report = flow.step()
    u, w = gather(flow.u), gather(flow.w)
    slope = g * stiffness @ u - mass @ (w + (u if implicit else old))
    # On tiny cells the residual is that of a nodal error of 1e-8.
    assert_stationary(slope / np.maximum(volumes, 1e-2 * g * stiffness.diagonal()), u, -1, 1)
    defect = mass @ (u - old) + dt * flux @ w
    assert np.abs(defect / (volumes + dt * flux.diagonal())).max() < 1e-6
    assert abs(volumes @ (u - old)) < 1e-13 * volumes.sum()
    return report


def disc(x, g=4e-3, radius=0.3):
    """A disc in the unit square, with the profile of an obstacle interface."""
    depth = radius - np.hypot(x[0] - 0.5, x[1] - 0.5)
    return np.sin(np.clip(depth / np.sqrt(g), -np.pi / 2, np.pi / 2))


def ripple(x):
    return 0.9 * np.cos(7 * x[0] + 3 * x[2]) * np.cos(5 * x[1] + 1)


def dirichlet(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx


def obstacle_energy(u, g):
    g = fem.Constant(u.function_space.mesh, g)
    return (g / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) - ufl.inner(u, u) / 2) * ufl.dx
