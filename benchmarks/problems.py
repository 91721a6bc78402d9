"""The data of the reference problems: meshes, starts, energies and exact results."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

# Random discs, after chapter 7 of C. Gräser, "Convex Minimization and Phase Field Models".
# The energy has the factor g, the time step is 2 g, and the mobility is 1.
DISCS_G = {2: 4e-4, 3: 4e-3}
DISCS_DT = {dim: 2 * g for dim, g in DISCS_G.items()}
DISCS_STRENGTH = 0.124


def square(n, half_width=1.0, diagonal="crossed", comm=MPI.COMM_WORLD):
    """An n x n mesh of triangles, centred at the origin."""
    corners = half_width * np.array([[-1.0, -1.0], [1.0, 1.0]])
    return mesh.create_rectangle(comm, corners, [n, n], diagonal=mesh.DiagonalType[diagonal])


def discs_mesh(n, dim=2, comm=MPI.COMM_WORLD):
    """(-1, 1)^dim in n crossed squares, or n cubes of six tetrahedra, each way."""
    if dim == 2:
        return square(n, comm=comm)
    return mesh.create_box(comm, np.array([[-1.0] * 3, [1.0] * 3]), [n] * 3)


def level_sizes(n):
    """n and its repeated halves, as long as they are whole and at least 2; coarsest first."""
    return [*level_sizes(n // 2), n] if n % 2 == 0 and n >= 4 else [n]


def hierarchy_of(make_mesh, n):
    """A `MeshHierarchy` whose finest mesh has the cells of `make_mesh(n)`."""
    from dolfinx_nsn import MeshHierarchy  # The peers import this module, and must not need it.

    sizes = level_sizes(n)
    return MeshHierarchy(make_mesh(sizes[0]), len(sizes) - 1)


def discs_hierarchy(n, dim=2, comm=MPI.COMM_WORLD):
    """A `MeshHierarchy` whose finest mesh has the cells of `discs_mesh(n, dim)`."""
    return hierarchy_of(lambda size: discs_mesh(size, dim, comm), n)


def discs_profile(x, dim, discs=slice(None), seed=1):
    """1 in these discs and -1 outside, with the transition of a flat obstacle interface."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-0.85, 0.85, (20, dim))
    radii = rng.uniform(0.06, 0.2, 20) * (dim - 1)
    depth = np.full(x.shape[1], -np.inf)
    for centre, radius in zip(centres[discs], radii[discs], strict=True):
        depth = np.maximum(depth, radius - np.linalg.norm(x[:dim].T - centre, axis=1))
    return np.sin(np.clip(depth / np.sqrt(DISCS_G[dim]), -np.pi / 2, np.pi / 2))


def _interpolant(msh, expression, shape=()):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)), name="u")
    u.interpolate(expression)
    return u


def discs_start(msh, seed=1):
    """The start, as a new P1 function."""
    return _interpolant(msh, lambda x: discs_profile(x, msh.geometry.dim, seed=seed))


def threefold(p):
    """1 + strength cos(3 angle), for the angle between p and the x-axis. Convex in 3D too."""
    if len(p) == 2:
        return 1 + DISCS_STRENGTH * ufl.cos(3 * ufl.atan2(p[1], p[0]))
    cosine = p[0] / ufl.sqrt(ufl.dot(p, p))
    return 1 + DISCS_STRENGTH * (4 * cosine**3 - 3 * cosine)


def discs_energy(u, theta=0.0, anisotropic=False):
    """The energy, to be used with `abs(u) <= 1`. `theta` is a number or a `Constant`."""
    p = ufl.grad(u)
    gamma2 = (threefold(p) ** 2 if anisotropic else 1) * ufl.dot(p, p)
    entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
    return (DISCS_G[len(p)] / 2 * gamma2 + theta / 2 * entropy - u**2 / 2) * ufl.dx


def phases_start(msh, phases, seed=1):
    """The discs dealt out in turn to phases 1, 2, ..., on a background of phase 0.

    Later phases cover earlier ones. With two phases, u[1] - u[0] is `discs_start`.
    """

    def fractions(x):
        values = np.zeros((phases, x.shape[1]))
        values[0] = 1.0
        for phase in range(1, phases):
            discs = slice(phase - 1, None, phases - 1)
            cover = (1 + discs_profile(x, msh.geometry.dim, discs, seed)) / 2
            values *= 1 - cover
            values[phase] = cover
        return values

    return _interpolant(msh, fractions, (phases,))


def phases_energy(u, theta=0.0):
    """The energy on the Gibbs simplex. For two phases it is half of `discs_energy`."""
    p = ufl.grad(u)
    entropy = sum(c * ufl.ln(c) for c in u)
    g = DISCS_G[p.ufl_shape[1]]
    return (g / 2 * ufl.inner(p, p) + theta * entropy - ufl.dot(u, u) / 2) * ufl.dx


class Ball:
    """Minimise |grad u|^2 / 2 above a hemisphere (E. Bueler, "PETSc for PDEs", chapter 12)."""

    # By the number of nodes each way: the mean and the largest nodal error of PETSc's SNES ex9.
    ERRORS = ((9, 3.076e-3, 1.334e-2), (33, 8.182e-4, 5.747e-3))

    @staticmethod
    def mesh(n, diagonal="right", comm=MPI.COMM_WORLD):
        return square(n, 2.0, diagonal, comm)

    @staticmethod
    def obstacle(x):
        r = np.hypot(x[0], x[1])
        near = np.minimum(r, 0.9)
        height = np.sqrt(1 - near**2)
        return height - near / height * (r - near)

    @staticmethod
    def exact(x):
        r, contact = np.hypot(x[0], x[1]), 0.697965148223374
        free = 0.471519893402112 - 0.680259411891719 * np.log(np.maximum(r, contact))
        return np.where(r <= contact, Ball.obstacle(x), free)

    boundary = exact


class Spiral:
    """The same above a spiral (Gräser and Kornhuber, "Multigrid methods for obstacle problems")."""

    @staticmethod
    def mesh(n, diagonal="right", comm=MPI.COMM_WORLD):
        return square(n, 1.0, diagonal, comm)

    @staticmethod
    def obstacle(x):
        r = np.hypot(x[0], x[1])
        away = r > 1e-12
        wave = np.sin(2 * np.pi / np.where(away, r, 1) + np.pi / 2 - np.arctan2(x[1], x[0]))
        return np.where(away, wave + r * (r + 1) / (r - 2) - 3 * r, 0) + 3.6

    @staticmethod
    def boundary(x):
        return np.zeros(x.shape[1])


def obstacle_data(problem, msh):
    """For `Ball` or `Spiral`: a zero P1 function, the obstacle, and the Dirichlet condition."""
    psi = _interpolant(msh, problem.obstacle)
    u, values = fem.Function(psi.function_space, name="u"), fem.Function(psi.function_space)
    values.interpolate(problem.boundary)
    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    return u, psi, fem.dirichletbc(values, fem.locate_dofs_topological(u.function_space, 1, facets))


# PFHub benchmark 1 (Jokisaari et al., "Benchmark problems for numerical implementations of phase
# field models"): 1a is periodic and 1b has no flux. The energies are by time.
PFHUB_MOBILITY = 5.0
# A cosine-spectral solution, in which 200^2 and 256^2 modes agree to 0.01.
PFHUB_1B_SPECTRAL = {0: 319.04, 10: 304.12, 20: 209.43, 100: 129.88, 1000: 73.98}
# R. Dingreville's uploads to PFHub, computed with MEMPHIS.
PFHUB_1B_MEMPHIS = {0: 319.05, 10: 304.08, 20: 206.01, 100: 128.07, 1000: 72.77}
PFHUB_1A_MEMPHIS = {5: 316.42, 10: 297.76}


def pfhub_mesh(n=200, cell_type=mesh.CellType.triangle, comm=MPI.COMM_WORLD):
    return mesh.create_rectangle(comm, np.array([[0.0, 0.0], [200.0, 200.0]]), [n, n], cell_type)


def pfhub_start(msh):
    """The start, as a new P1 or Q1 function."""

    def concentration(points):
        x, y = points[:2]
        return 0.5 + 0.01 * (
            np.cos(0.105 * x) * np.cos(0.11 * y)
            + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
            + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
        )

    return _interpolant(msh, concentration)


def pfhub_energy(c):
    return (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + ufl.dot(ufl.grad(c), ufl.grad(c))) * ufl.dx
