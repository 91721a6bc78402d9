"""Linear solves with the Jacobian of a design's state, and with its transpose.

Vectors are those of `Dofs`. All calls are collective.
"""

from functools import cache, partial
from typing import Protocol

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import FeasibleSet, NodeShape, Objective
from dolfinx_nsn._algebra.rounding import CANCELLED, NOISE
from dolfinx_nsn._governed.defaults import Choice
from dolfinx_nsn._governed.dofs import Dofs, Jacobian
from dolfinx_nsn._governed.failures import petsc_errors_explained
from dolfinx_nsn._governed.lifetime import owned_by
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._spaces.repeated import repeated

_PREFIX = "dolfinx_nsn_state_"
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 1000}
# A direct solve whose residual is above this share of its right side has met a singular matrix.
_SINGULAR = 1e-4
# How often GMRES on the package's levels is restarted before GAMG takes over.
_RESTARTS = 8
# GAMG keeps its prolongations until a solve takes this many times the cycles that the first did.
_SLOWER = 2


class StateSolver(Protocol):
    """One for a Jacobian."""

    def set_up(self) -> None:
        """Take it up at the functions' present values."""

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        """Its product with a vector. Both are zero where they are held."""

    def solve(
        self, right: Floats, base: Floats, goal: LinearGoal, transposed: bool
    ) -> Floats | None:
        """A change to `base`, against whose sum the absolute error counts; None after a failure."""


class OnLevels:
    """The package's multigrid, for a symmetric Jacobian on P1 or Q1.

    With GAMG, a conductor or a cantilever of 60,000 unknowns takes half as long again.
    """

    def __init__(self, dofs: Dofs, jacobian: ufl.Form, layout: Layout, levels: Levels) -> None:
        self._dofs, self._graph, space = dofs, layout.graph, dofs.function.function_space
        self._fields = fields = Fields(layout, [space])
        self._assemble = repeated(fields, [jacobian])
        # The place of each unknown in a nodal vector.
        items = fields.nodes[0][:, None] * fields.width + np.arange(float(fields.width))
        self._items, self._free = dofs.of(items).astype(np.intp), np.where(dofs.held, 0.0, 1.0)
        self._is_free = self._nodal(self._free) > 0
        parts = [(fields.owned_rows(0), fields.slots[0])]
        self._solver = Solver(levels, NodeShape(fields.width, (), None), parts, NOISE, Options())

    def _nodal(self, x: Floats) -> Floats:
        vector = self._fields.zeros()
        vector.ravel()[self._items] = x
        # Another rank may own the node of an owned unknown.
        self._graph.nodes.accumulate(vector)
        self._graph.nodes.update(vector)
        return vector

    def _flat(self, vector: Floats) -> Floats:
        self._graph.nodes.update(vector)
        return vector.ravel()[self._items] * self._free

    def set_up(self) -> None:
        """See `StateSolver`."""
        self._matrix = self._assemble()

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        """See `StateSolver`."""
        return self._flat(self._graph.multiply(self._matrix, self._nodal(x)))

    def solve(
        self, right: Floats, base: Floats, goal: LinearGoal, transposed: bool
    ) -> Floats | None:
        """See `StateSolver`."""
        graph, u = self._graph, (start := self._nodal(base))
        load = self._nodal(right) + graph.multiply(self._matrix, u)
        bounds = FeasibleSet(
            np.where(self._is_free, -np.inf, u), np.where(self._is_free, np.inf, u)
        )
        objective = Objective(graph, self._matrix, load, bounds, Potential.none(*u.shape))
        dual = Dual(graph.nodes.zeros(0), np.zeros(0))
        for _ in range(_RESTARTS):
            recorder = Recorder(graph.nodes.comm, verbose=False)
            step = self._solver.newton_step(objective, None, u, dual, recorder, goal)
            if not step.error < np.inf:
                break
            if step.converged:
                return self._flat(step.u - start)
            u = step.u
        return None


class ByPetsc:
    """The solver that a governed field would get."""

    def __init__(self, dofs: Dofs, jacobian: ufl.Form, choice: Choice) -> None:
        self._dofs, self._choice, self._jacobian = dofs, choice, Jacobian(dofs, jacobian)
        self._transposed = cache(partial(Jacobian, dofs, ufl.adjoint(jacobian)))
        self._ksp = PETSc.KSP().create(dofs.nodes.comm)
        self._petsc, self._vectors = owned_by(self, dofs.nodes.comm), list[PETSc.Vec]()
        self._petsc.append(self._ksp)
        self._ksp.setOptionsPrefix(_PREFIX)
        self._cycles, self._prepared = list[int](), Cache[None]()

    def set_up(self) -> None:
        """See `StateSolver`."""
        self._matrix = self._jacobian.assemble()
        self._prepared.clear()
        if not self._vectors:
            self._vectors = list(self._matrix.createVecs())
            self._petsc += self._vectors

    def _prepare(self) -> None:
        ksp = self._ksp
        ksp.setOperators(self._matrix)
        ksp.getPC().setReusePreconditioner(False)
        defaults, cycles = dict(self._choice.defaults), self._cycles
        if cycles and max(cycles) > _SLOWER * cycles[0]:
            cycles.clear()
        if not self._choice.is_exact:
            defaults |= _KRYLOV | {"pc_gamg_reuse_interpolation": bool(cycles)}
        options = petsc_options_set(self._dofs.nodes.comm, _PREFIX, {}, defaults)
        with petsc_errors_explained(self._dofs.name, {}), options:
            ksp.setFromOptions()
            ksp.setUp()

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        """See `StateSolver`."""
        given, image = self._vectors
        given.array_w[:] = x
        (self._matrix.multTranspose if transposed else self._matrix.mult)(given, image)
        return image.array_r.copy()

    def solve(
        self, right: Floats, base: Floats, goal: LinearGoal, transposed: bool
    ) -> Floats | None:
        """See `StateSolver`."""
        (x, b), ksp, dofs, is_exact = self._vectors, self._ksp, self._dofs, self._choice.is_exact
        self._prepared.get(self._prepare)
        if transposed and not is_exact:
            # The sweeps of a cycle have no transpose, but a Krylov method can do with the cycle.
            ksp.getPC().setReusePreconditioner(True)
            ksp.setOperators(self._transposed().assemble(), self._matrix)
        b.array_w[:] = right
        ksp.setTolerances(rtol=goal.relative, atol=max(goal.absolute * dofs.largest(base), 1e-300))
        with petsc_errors_explained(dofs.name, {}):
            (ksp.solveTranspose if transposed and is_exact else ksp.solve)(b, x)
        self._cycles.append(ksp.getIterationNumber())
        found, is_sound = x.array_r.copy(), ksp.getConvergedReason() >= 0
        if is_exact and is_sound:
            # With a pressure that no condition holds, rounding in the right side stays unsolved.
            rounding = CANCELLED * self._matrix.norm(PETSc.NormType.INFINITY) * dofs.largest(base)
            left = dofs.largest(self.times(found, transposed) - right)
            is_sound = left <= _SINGULAR * dofs.largest(right) + rounding
        return found if is_sound else None
