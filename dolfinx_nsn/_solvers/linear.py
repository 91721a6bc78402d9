"""The truncated linear systems of both Newton methods."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_nsn._algebra.jit import Floats, Indices
from dolfinx_nsn._algebra.model import Coupling
from dolfinx_nsn._multigrid.cycle import DirectSolver, Multigrid
from dolfinx_nsn._multigrid.krylov import GMRES, KrylovResult
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.primal import NO_MATRIX, QuadraticModel
from dolfinx_nsn._solvers.scalar import Nonsmooth
from dolfinx_nsn._solvers.truncation import Truncation

_MAX_CYCLES = 120
# The coarse levels are built anew after a larger drift of the active set.
_STALE = 0.003


class LinearSolver:
    """Multigrid inside GMRES, for a level system with a few dense rows around it:

        [ K   -Z ] [x]   [b]
        [ -Z' -E ] [s] = [c].

    A solution is one flat array: x with current ghosts, and then s.

    Attributes:
        struggling: Set it to have the coarse levels follow every change.
    """

    def __init__(
        self, levels: Levels, width: int, reduced: int, dual: int, f_cycle: bool, options: Options
    ) -> None:
        self.truncation = Truncation(levels.graph, width, reduced)
        self.inverse = (
            DirectSolver(levels.graph, reduced, dual, options.petsc_options)
            if options.linear_solver == "direct"
            else Multigrid(levels, reduced, dual, f_cycle)
        )
        self.system = self.inverse.fine
        self._nodes = levels.graph.nodes
        self._borders: list[Floats] = []
        self._coarsened_for: Floats | None = None
        self._gmres: GMRES | None = None
        self.struggling = False

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block."""
        self._coarsened_for = None
        self.inverse.set_compliance(compliance)

    def set_up(
        self, model: QuadraticModel, terms: Nonsmooth, load: Floats, u: Floats,
        candidates: Indices, shift: Floats, coupling: Coupling | None = None,
        corner: Floats | None = None,
    ) -> Floats:  # fmt: skip
        """Prepare the Newton system at u. Returns its b, with the dual slots left zero.

        Args:
            model: The primal matrix. Coarse levels are kept while it is the same object and the
                active set is nearly the same.
            terms: The bounds and the potential.
            load: The primal load.
            u: The iterate.
            candidates: Owned nodes among which are all inactive ones.
            shift: A vector to add to the primal diagonal; it may be empty.
            coupling: The dual part, whose integrals are the columns of Z.
            corner: The diagonal of E.
        """
        truncation, system = self.truncation, self.system
        b = self._nodes.zeros(system.width)
        rows = truncation.rows
        truncation.update(model, terms, load, u, candidates, b)
        # A potential's curvature can rule the coarse levels while it is slight on the finest.
        keep = self._coarsened_for is model.matrix and not truncation.has_potential
        keep = keep and self.inverse.keeps_levels
        keep = keep and truncation.drift() <= (1e-12 if self.struggling else _STALE)
        same = keep and terms.lower.shape[1] == 1
        same = same and not self._nodes.max(not np.array_equal(rows, truncation.rows))
        self._coarsened_for = None
        if not (keep or truncation.has_potential):
            truncation.remember()
        if system.dual:
            truncation.taper(model, b, not keep, system)
        if not same:
            mixed = (coupling.matrix, coupling.transpose) if coupling else (NO_MATRIX, NO_MATRIX)
            truncation.fill(system, model, shift, mixed)
            self.inverse.set_up(keep, concave=bool(coupling and coupling.convexified))
        self._coarsened_for, self._redundant = model.matrix, truncation.redundant()
        if coupling and corner is not None:
            self._set_borders(coupling.integrals, corner)
        return b

    def _set_borders(self, integrals: Floats, corner: Floats) -> None:
        self._borders = [self.truncation.reduce(row, self.system.width) for row in integrals]
        if not self._borders:
            return
        self._corner, self._responses = corner, np.empty_like(self._borders)
        for border, response in zip(self._borders, self._responses, strict=True):
            self.inverse.apply(border, response)
        schur = np.array([self._border_products(y) for y in self._responses]).T + np.diag(corner)
        self._border_pivots = np.abs(schur.diagonal())
        scale = 1 / np.sqrt(np.where(self._border_pivots > 0, self._border_pivots, np.inf))
        scale = np.outer(scale, scale)
        self._schur_inverse = np.linalg.pinv(schur * scale, rtol=1e-14) * scale

    def split(self, solution: Floats) -> tuple[Floats, Floats]:
        """Views of x and s."""
        end = self._nodes.size * self.system.width
        return solution[:end].reshape(self._nodes.size, self.system.width), solution[end:]

    def solve(self, b: Floats, c: Floats, tolerance_for: Callable[[Floats], float]) -> KrylovResult:
        """Solve to the relative tolerance that `tolerance_for` chooses from a first guess at x.

        b is overwritten.
        """
        weights = self.system.pivots.ravel()
        if self._borders:
            weights = np.append(weights, self._border_pivots / self._nodes.comm.size)
        if self._gmres is None or len(self._gmres.first_guess) != len(weights):
            self._gmres = GMRES(len(weights), self._nodes.sum)
        self._precondition(b, c, self._gmres.first_guess)
        tolerance = tolerance_for(self.split(self._gmres.first_guess)[0])
        return self._gmres.solve(partial(self._operator, b), weights, tolerance, _MAX_CYCLES)

    def _border_products(self, x: Floats) -> Floats:
        return self._nodes.sum([np.vdot(border, x) for border in self._borders])

    def _operator(self, work: Floats, solution: Floats, result: Floats) -> None:
        x, s = self.split(solution)
        self.system.multiply(x, work)
        for border, amount in zip(self._borders, s, strict=True):
            work -= amount * border
        self._precondition(
            work, -self._border_products(x) - self._corner * s if len(s) else s, result
        )

    def _precondition(self, b: Floats, c: Floats, result: Floats) -> None:
        x, s = self.split(result)
        self.inverse.apply(b, x)
        # Coarse levels leave rounding noise in the null space, which GMRES would take for error.
        rows, spared = self._redundant
        if len(rows):
            x[rows, : self.system.primal] -= x[rows, spared][:, None]
        if self._borders:
            s[:] = -self._schur_inverse @ (c + self._border_products(x))
            x += np.tensordot(s, self._responses, 1)
