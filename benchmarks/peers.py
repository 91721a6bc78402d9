"""What a skilled DOLFINx user would run without this package: PETSc's SNESVI and TAO.

The peers solve the same discrete problems as the package and use none of it, so the tests take
them as oracles. `python -m benchmarks.screen` compares their variants.
"""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.spatial import KDTree

from benchmarks import problems
from benchmarks.peer_solvers import (
    FLOW_VARIANTS,
    OBSTACLE_VARIANTS,
    BoundedSystem,
    InactiveFieldSplit,
    InactiveMultigrid,
    index_set,
)

# How far logarithms keep from their poles.
_MARGIN = 1e-12


def _assemble(form):
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def _stiffness_and_mass(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return _assemble(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), _assemble(u * v * ufl.dx)


def _to_scipy(matrix):
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sp.csr_array(matrix.getValuesCSR()[::-1], shape)


def _to_petsc(rows, owned_columns, comm):
    size = (rows.shape[0], None), (owned_columns, None)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


class _Flow:
    """Semi-implicit steps of a mixed P1 form, in which each node holds its u and then its w.

    Attributes:
        u: The solution, a function of its own in the space of the start.
        w: The chemical potential.
        iterations: The Newton steps of each time step so far.
        linear_iterations: The same for the linear solver.
    """

    def __init__(self, start, g, dt, mobility, bounds, entropy, terms, variant, tolerance):
        self.u, self.w = start.copy(), fem.Function(start.function_space)
        self.iterations, self.linear_iterations = [], []
        msh, n = start.function_space.mesh, len(mobility)
        stiffness, mass = map(
            _to_scipy, _stiffness_and_mass(fem.functionspace(msh, ("Lagrange", 1)))
        )
        owned, lumped = mass.shape[0], mass.sum(axis=1)

        def blocks(scalar, pattern):
            return sp.kron(scalar, sp.csr_array(pattern), format="coo")

        parts = [
            blocks(stiffness, sp.block_diag([g * sp.eye_array(n), -dt * sp.csr_array(mobility)])),
            blocks(mass, np.kron([[0, -1], [-1, 0]], np.eye(n))),
        ]
        # Joined by hand, as a sum would drop the zeros that an anisotropy fills in.
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("data", "row", "col")
        )
        joined = sp.csr_array((data, (rows, columns)), parts[0].shape)
        matrix = _to_petsc(joined, 2 * n * owned, msh.comm)
        self._old = _to_petsc(
            blocks(mass, np.kron([[1, 0], [-1, 0]], np.eye(n))).tocsr(), 2 * n * owned, msh.comm
        )
        self._is_u = is_u = np.tile(np.repeat([True, False], n), owned)
        if entropy:
            terms = [*terms, _Entropy(*entropy, lumped.repeat(n), is_u, bounds, matrix)]
        lower = np.where(is_u, bounds[0], PETSc.NINFINITY)
        upper = np.where(is_u, bounds[1], PETSc.INFINITY)
        self._system = BoundedSystem(
            matrix,
            lumped.repeat(2 * n),
            lower,
            upper,
            (variant, FLOW_VARIANTS[variant]),
            tolerance,
            terms,
        )
        if "fieldsplit" in variant:
            InactiveFieldSplit(self._system, is_u)

    def step(self):
        """Take one time step, and return its number of Newton steps."""
        system, owned = self._system, len(self._is_u) // 2
        system.x.array[self._is_u] = self.u.x.array[:owned]
        self._old.mult(system.x, system.load)
        system.x.array[:] = system.x.array.clip(system.lower.array_r, system.upper.array_r)
        newton, linear = system.solve()
        for function, mask in ((self.u, self._is_u), (self.w, ~self._is_u)):
            function.x.array[:owned] = system.x.array_r[mask]
            function.x.scatter_forward()
        self.iterations.append(newton)
        self.linear_iterations.append(linear)
        return newton


class _Entropy:
    """A potential under vertex quadrature, given by its first two derivatives."""

    def __init__(self, first, second, weights, is_u, bounds, matrix):
        self._bounds = bounds
        self._first, self._second, self._weights = first, second, weights
        self._rows, self._diagonal = np.flatnonzero(is_u), matrix.createVecLeft()

    def _values(self, x):
        return x[self._rows].clip(*self._bounds)  # vinewtonssls leaves the bounds.

    def add_residual(self, x, f):
        u, rounding = self._values(x), np.zeros(len(x))
        f[self._rows] += self._weights * self._first(u)
        rounding[self._rows] = 2 * self._weights * self._second(u) * np.spacing(abs(u))
        return rounding

    def add_jacobian(self, x, matrix):
        self._diagonal.array[self._rows] = self._weights * self._second(self._values(x))
        matrix.setDiagonal(self._diagonal, PETSc.InsertMode.ADD)


class _Anisotropy:
    """What the threefold anisotropy adds to the isotropic gradient energy."""

    def __init__(self, space, g):
        self._u = fem.Function(space)
        p = ufl.variable(ufl.grad(self._u))
        # cos(3 angle) as a polynomial in the direction, kept finite at zero gradient.
        cosine = p[0] / ufl.sqrt(ufl.dot(p, p) + 1e-16)
        factor = 1 + problems.DISCS_STRENGTH * (4 * cosine**3 - 3 * cosine)
        density = fem.Constant(space.mesh, g / 2) * (factor**2 - 1) * ufl.dot(p, p)
        dx = ufl.dx(degree=0) if space.mesh.ufl_cell().is_simplex else ufl.dx
        residual = ufl.dot(ufl.diff(density, p), ufl.grad(ufl.TestFunction(space))) * dx
        self._residual, self._jacobian = fem.form([residual, ufl.derivative(residual, self._u)])
        self._vector, self._matrix = fem.Function(space).x, petsc.create_matrix(self._jacobian)

    def _set(self, x):
        self._u.x.array[: len(x) // 2] = x[::2]
        self._u.x.scatter_forward()

    def add_residual(self, x, f):
        self._set(x)
        self._vector.array[:] = 0.0
        fem.assemble_vector(self._vector.array, self._residual)
        self._vector.scatter_reverse(la.InsertMode.add)
        f[::2] += self._vector.array[: len(x) // 2]
        return 0.0

    def add_jacobian(self, x, matrix):
        self._set(x)
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._jacobian)
        self._matrix.assemble()
        starts, columns, values = self._matrix.getValuesCSR()
        matrix.setValuesCSR(starts.repeat(2)[1:], 2 * columns, values, PETSc.InsertMode.ADD)
        matrix.assemble()


def _parameters(start, g, dt):
    g = problems.DISCS_G[start.function_space.mesh.geometry.dim] if g is None else g
    return g, 2 * g if dt is None else dt


class CahnHilliardPeer(_Flow):
    """The flow of `problems.discs_energy` from a P1 function, which is left as it is."""

    def __init__(
        self,
        start,
        *,
        theta=0.0,
        anisotropic=False,
        g=None,
        dt=None,
        variant="rsls-cholesky-amd",
        tolerance=1e-8,
    ):
        g, dt = _parameters(start, g, dt)
        limit = 1 - _MARGIN if theta else 1.0
        entropy = theta and (lambda u: theta * np.arctanh(u), lambda u: theta / (1 - u) / (1 + u))
        terms = [_Anisotropy(start.function_space, g)] if anisotropic else []
        bounds = -limit, limit
        super().__init__(start, g, dt, np.eye(1), bounds, entropy, terms, variant, tolerance)


class SimplexPeer(_Flow):
    """The flow of `problems.phases_energy`, with the mobility I - 11'/N.

    That mobility keeps the sum of the phases, so u >= 0 is the only constraint to state, and the
    mean of the components of `w` is the multiplier of the sum. Every phase must be present.
    """

    def __init__(
        self, start, *, theta=0.0, g=None, dt=None, variant="rsls-cholesky-amd", tolerance=1e-8
    ):
        g, dt = _parameters(start, g, dt)
        n = start.ufl_shape[0]
        entropy = theta and (lambda u: theta * (np.log(u) + 1), lambda u: theta / u)
        bounds = _MARGIN if theta else 0.0, PETSc.INFINITY
        super().__init__(start, g, dt, np.eye(n) - 1 / n, bounds, entropy, [], variant, tolerance)
        # This multiplier starts with absent phases active. From zero, the first step is far slower.
        self._system.x.array[~self._is_u] = theta - 1


class ObstaclePeer:
    """`problems.Ball` or `problems.Spiral` by grid sequencing. `solve` does no assembly.

    Args:
        problem: One of those two.
        meshes: Nested meshes of triangles, coarsest first, each with the edges of the one before
            it halved: `[problem.mesh(k) for k in problems.level_sizes(n)]`.
        variant: A key of `OBSTACLE_VARIANTS`.
        tolerance: For the residual, as in `BoundedSystem`.

    Attributes:
        u: The solution on the last mesh.
        iterations: The Newton steps on each mesh.
        linear_iterations: The same for the linear solver.
    """

    def __init__(self, problem, meshes, *, variant="rsls-cg-mg", tolerance=1e-7):
        self._levels, transfers, coarser = [], [], None
        for msh in meshes:
            self.u, psi, bc = problems.obstacle_data(problem, msh)
            bc.set(self.u.x.array)
            stiffness, mass = _stiffness_and_mass(self.u.function_space)
            values, load = stiffness.createVecs()
            owned = values.getLocalSize()
            values.array[:] = self.u.x.array[:owned]
            stiffness.mult(values, load)
            free = ~np.isin(np.arange(owned), bc.dof_indices()[0])
            unknowns = index_set(values, free)
            system = BoundedSystem(
                stiffness.createSubMatrix(unknowns, unknowns),
                mass.getRowSum().array[free],
                psi.x.array[:owned][free],
                PETSc.INFINITY,
                (variant, OBSTACLE_VARIANTS[variant]),
                tolerance,
            )
            system.load.array[:] = -load.array_r[free]
            prolongation = None
            if coarser:
                prolongation, injection = _transfers(coarser[0], self.u.function_space)
                pair = (m.createSubMatrix(unknowns, coarser[1]) for m in (prolongation, injection))
                transfers = [tuple(pair), *transfers]
            if "-mg" in variant:
                InactiveMultigrid(system, transfers)
            self._levels.append((system, prolongation, values, free))
            coarser = self.u.function_space, unknowns

    def solve(self):
        """Solve on each mesh from the solution on the one before, and return `u`."""
        counts, previous = [], None
        for system, prolongation, values, free in self._levels:
            start = 0.0 if previous is None else (prolongation @ previous).array_r[free]
            system.x.array[:] = np.maximum(start, system.lower.array_r)
            counts.append(system.solve())
            values.array[free] = system.x.array_r
            previous = values
        self.iterations, self.linear_iterations = map(list, zip(*counts, strict=True))
        self.u.x.array[: len(free)] = values.array_r
        self.u.x.scatter_forward()
        return self.u


def _transfers(coarse, fine):
    """The prolongation and the transposed injection between P1 spaces on nested meshes."""
    comm, index_map = coarse.mesh.comm, coarse.dofmap.index_map
    cells = coarse.dofmap.list
    # Each fine vertex is the midpoint of two corners, perhaps the same, of a coarse cell.
    ends = np.stack([cells[:, corners].ravel() for corners in np.triu_indices(3)], axis=1)
    midpoints = coarse.tabulate_dof_coordinates()[ends].mean(axis=1)
    numbers = index_map.local_to_global(ends.ravel()).reshape(-1, 2)
    midpoints, numbers = (np.concatenate(comm.allgather(a)) for a in (midpoints, numbers))
    points = fine.tabulate_dof_coordinates()[: fine.dofmap.index_map.size_local]
    distances, nearest = KDTree(midpoints, balanced_tree=False).query(points)
    if comm.allreduce(distances.max(initial=0) > 1e-10):
        raise ValueError("The meshes are not nested.")
    prolongation = sp.csr_array(
        (np.full(2 * len(points), 0.5), numbers[nearest].ravel(), 2 * np.arange(len(points) + 1)),
        (len(points), index_map.size_global),
    )
    prolongation.sum_duplicates()
    injection = (prolongation == 1).astype(float)
    return (_to_petsc(m, index_map.size_local, comm) for m in (prolongation, injection))
