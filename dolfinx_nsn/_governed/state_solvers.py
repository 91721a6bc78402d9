"""Linear solves with the Jacobian of a design's state, and with its transpose.

Vectors are those of `Dofs`. All calls are collective.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats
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
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields, Layout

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

    def transposed_times(self, x: Floats) -> Floats:
        """The product of its transpose with a vector that is zero where it is held."""

    def solve(
        self, right: Floats, base: Floats, accuracy: float, transposed: bool
    ) -> Floats | None:
        """A solution, with an error of `accuracy` times `base` plus it; None after a failure."""


class OnLevels:
    """The package's multigrid, for a symmetric Jacobian on P1 or Q1.

    With GAMG, a conductor or a cantilever of 60,000 unknowns takes half as long again.
    """

    def __init__(self, dofs: Dofs, jacobian: ufl.Form, layout: Layout, levels: Levels) -> None:
        self._dofs, self._graph, space = dofs, layout.graph, dofs.function.function_space
        self._fields = fields = Fields(layout, [space])
        self._form, self._scratch = MatrixForm(fields, fields, [[jacobian]]), fem.Function(space)
        self._is_free = self._nodal(np.where(dofs.held, 0.0, 1.0)) > 0
        parts = [(fields.owned_rows(0), fields.slots[0])]
        self._solver = Solver(levels, NodeShape(fields.width, (), None), parts, NOISE, Options())

    def _nodal(self, x: Floats) -> Floats:
        self._dofs.write(x, self._scratch)
        return self._fields.read([self._scratch])

    def _flat(self, vector: Floats) -> Floats:
        self._graph.nodes.update(vector)
        self._fields.write(vector * self._is_free, [self._scratch])
        return self._dofs.of(self._scratch.x.array)

    def set_up(self) -> None:
        """See `StateSolver`."""
        graph, dot = self._graph, self._graph.nodes.dot
        self._matrix = matrix = self._form.assemble()
        numbers = graph.nodes.global_numbers()[:, None] + np.linspace(1, 1.5, self._fields.width)
        x, y = np.cos(numbers), np.cos(2 * numbers)
        ahead, back = graph.multiply(matrix, x), graph.multiply(matrix, y)
        self._is_symmetric = abs(dot(y, ahead) - dot(x, back)) <= CANCELLED * dot(x, ahead)

    def transposed_times(self, x: Floats) -> Floats:
        """See `StateSolver`."""
        return self._flat(self._graph.multiply(self._matrix, self._nodal(x)))

    def solve(
        self, right: Floats, base: Floats, accuracy: float, transposed: bool
    ) -> Floats | None:
        """See `StateSolver`."""
        graph, u = self._graph, (start := self._nodal(base))
        load = self._nodal(right) + graph.multiply(self._matrix, u)
        bounds = FeasibleSet(
            np.where(self._is_free, -np.inf, u), np.where(self._is_free, np.inf, u)
        )
        objective = Objective(graph, self._matrix, load, bounds, Potential.none(*u.shape))
        dual, goal = Dual(graph.nodes.zeros(0), np.zeros(0)), LinearGoal(NOISE, accuracy)
        for _ in range(_RESTARTS * self._is_symmetric):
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
        self._cycles: list[int] = []

    def set_up(self) -> None:
        """See `StateSolver`."""
        ksp, self._matrix = self._ksp, self._jacobian.assemble()
        ksp.setOperators(self._matrix)
        ksp.getPC().setReusePreconditioner(False)
        defaults, cycles = dict(self._choice.defaults), self._cycles
        if cycles and max(cycles) > _SLOWER * cycles[0]:
            cycles.clear()
        if not self._choice.is_exact:
            defaults |= _KRYLOV | {"pc_gamg_reuse_interpolation": bool(cycles)}
        options = petsc_options_set(self._dofs.nodes.comm, _PREFIX, {}, defaults)
        with petsc_errors_explained(self._dofs.name, {}), options:
            if not self._vectors:
                self._vectors = list(self._matrix.createVecs())
                self._petsc += self._vectors
            ksp.setFromOptions()
            ksp.setUp()

    def transposed_times(self, x: Floats) -> Floats:
        """See `StateSolver`."""
        return self._times(self._matrix.multTranspose, x)

    def _times(self, product: Callable[[PETSc.Vec, PETSc.Vec], None], vector: Floats) -> Floats:
        x, image = self._vectors
        x.array_w[:] = vector
        product(x, image)
        return image.array_r.copy()

    def solve(
        self, right: Floats, base: Floats, accuracy: float, transposed: bool
    ) -> Floats | None:
        """See `StateSolver`."""
        (x, b), ksp, dofs, is_exact = self._vectors, self._ksp, self._dofs, self._choice.is_exact
        if transposed and not is_exact:
            # The sweeps of a cycle have no transpose, but a Krylov method can do with the cycle.
            ksp.getPC().setReusePreconditioner(True)
            ksp.setOperators(self._transposed().assemble(), self._matrix)
        b.array_w[:] = right
        ksp.setTolerances(rtol=NOISE, atol=max(accuracy * dofs.largest(base), 1e-300))
        with petsc_errors_explained(dofs.name, {}):
            (ksp.solveTranspose if transposed and is_exact else ksp.solve)(b, x)
        self._cycles.append(ksp.getIterationNumber())
        found, is_sound = x.array_r.copy(), ksp.getConvergedReason() >= 0
        if is_exact and is_sound:
            product = self._matrix.multTranspose if transposed else self._matrix.mult
            # With a pressure that no condition holds, rounding in the right side stays unsolved.
            rounding = CANCELLED * self._matrix.norm(PETSc.NormType.INFINITY) * dofs.largest(base)
            left = dofs.largest(self._times(product, found) - right)
            is_sound = left <= _SINGULAR * dofs.largest(right) + rounding
        return found if is_sound else None
