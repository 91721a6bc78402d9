"""Problems whose operators are far from the Laplacian of a regular mesh."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

TRIANGLE, QUADRILATERAL = mesh.CellType.triangle, mesh.CellType.quadrilateral


@dataclass
class Bounded:
    """Minimise a quadratic energy with the last component of u above a floor."""

    energy: ufl.Form
    u: fem.Function
    floor: float
    bc: fem.DirichletBC

    @property
    def constraints(self):
        height = self.u[len(self.u) - 1] if self.u.ufl_shape else self.u
        return [height >= self.floor]


def _clamped(msh, where, shape=()):
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, shape)), name="u")
    dofs = fem.locate_dofs_geometrical(u.function_space, where)
    return u, fem.dirichletbc(np.zeros(shape), dofs, u.function_space)


def _on_unit_square(x):
    return np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)


def _on_left(x):
    return np.isclose(x[0], 0.0)


def unit_square(n, cell=TRIANGLE):
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n, cell)


def inclusions(msh, stiffness=1e6, seed=1):
    """A membrane on the unit square, which is stiffer in 60 random discs."""
    centres = np.random.default_rng(seed).uniform(0, 1, (60, 2))
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    points = k.function_space.tabulate_dof_coordinates()[:, None, :2]
    k.x.array[:] = np.where(np.linalg.norm(points - centres, axis=2).min(1) < 0.04, stiffness, 1)
    u, bc = _clamped(msh, _on_unit_square)
    return Bounded((k / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) + 10 * u) * ufl.dx, u, -0.25, bc)


def layers(msh, across=1e-3):
    """A membrane on the unit square, which is far softer along y than along x."""
    u, bc = _clamped(msh, _on_unit_square)
    density = (u.dx(0) ** 2 + fem.Constant(msh, across) * u.dx(1) ** 2) / 2 + 10 * u
    return Bounded(density * ufl.dx, u, -0.8, bc)


def strain_energy(u, nu):
    """The density of linear elasticity with Young's modulus 1; plane strain in 2D."""
    moduli = [1 / (2 + 2 * nu), nu / (1 + nu) / (1 - 2 * nu)]
    mu, lame = fem.Constant(u.function_space.mesh, np.array(moduli))
    strain = ufl.sym(ufl.grad(u))
    return mu * ufl.inner(strain, strain) + lame / 2 * ufl.tr(strain) ** 2


def _sagging(msh, weight, floor, nu):
    u, bc = _clamped(msh, _on_left, (msh.geometry.dim,))
    load = fem.Constant(msh, weight) * u[len(u) - 1]
    return Bounded((strain_energy(u, nu) + load) * ufl.dx, u, floor, bc)


def beam_mesh(n, cell=TRIANGLE):
    """[0, 20] x [0, 1], with n cells across."""
    return mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [20, 1]], [20 * n, n], cell)


def beam(msh, nu=0.3, weight=1e-5):
    """A cantilever that sags onto a floor. Without it, the tip would sink four times as far."""
    return _sagging(msh, weight, -0.5, nu)


def graded_mesh(n, aspect=26.0):
    """Q1 cells on the unit square, which shrink geometrically towards the left and the bottom."""
    msh = unit_square(n, QUADRILATERAL)
    msh.geometry.x[:] = (aspect**msh.geometry.x - 1) / (aspect - 1)
    return msh


def block(msh, nu=0.3):
    """A square or a cube, clamped on the left, that sags onto a floor."""
    return _sagging(msh, 0.1, -0.1, nu)


def cracked(msh, nu=0.3):
    """The block, with a millionth of its stiffness in a crack from the top to below the middle."""
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    x = k.function_space.tabulate_dof_coordinates().T
    k.x.array[:] = np.where((abs(x[0] - 0.3 - 0.1 * x[1]) < 0.03) & (x[1] > 0.3), 1e-6, 1)
    u, bc = _clamped(msh, _on_left, (msh.geometry.dim,))
    return Bounded(k * (strain_energy(u, nu) + 0.1 * u[len(u) - 1]) * ufl.dx, u, -0.1, bc)


# The quench has the energy g/2 |grad u|^2 - u^2/2 with |u| <= 1, and steps of 4 g.
QUENCH_G = 1e-3


def slab_mesh(n, layers):
    """Hexahedra on [0, 1]^2 x [0, thickness], ten times as wide as they are thick."""
    corners = [[0, 0, 0], [1, 1, 0.1 * layers / n]]
    return mesh.create_box(MPI.COMM_WORLD, corners, [n, n, layers], mesh.CellType.hexahedron)


def noise(msh, seed=1):
    """A P1 or Q1 function with small random values, the same on equal meshes."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
    table = np.random.default_rng(seed).uniform(-0.1, 0.1, 1_000_003)
    keys = np.rint(u.function_space.tabulate_dof_coordinates() * 1e5).astype(np.int64)
    u.x.array[:] = table[keys @ [7_919, 104_729, 1_299_709] % len(table)]
    return u


def quench_energy(u, g=QUENCH_G):
    return (g / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) - u**2 / 2) * ufl.dx
