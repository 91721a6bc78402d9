"""The truncated linear systems of both Newton methods."""

from collections.abc import Callable

import numpy as np

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._multigrid.cycle import SWEEPS, DirectSolver, Multigrid
from dolfinx_nsn._multigrid.krylov import KrylovResult, gmres
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.primal import Truncation

_MAX_CYCLES = 120
# The share of the inactive nodes that may change before the coarse levels are built anew.

_STALE = 0.003


class LinearSolver:
    """Multigrid inside GMRES, for a level system with a few dense rows around it:

        [ K   -Z ] [x]   [b]
        [ -Z' -E ] [s] = [c].

    A solution is one flat array: x with current ghosts, and then s.
    """

    def __init__(
        self, levels: Levels, truncation: Truncation, dual: int, f_cycle: bool, options: Options
    ) -> None:
        self._truncation, primal = truncation, truncation.reduced
        self.inverse = (
            DirectSolver(levels.graph, primal, dual, options.petsc_options)
            if options.linear_solver == "direct"
            else Multigrid(levels, primal, dual, f_cycle)
        )
        self.system = self.inverse.fine
        self._nodes = levels.graph.nodes
        self._borders: list[Floats] = []
        self._coarsened: tuple[Floats, Floats] | None = None
        self.struggling = False

    def expect_concavity(self, concave: bool) -> None:
        """Sweep only once if the system hides concave terms: a sweep amplifies their modes."""
        if isinstance(self.inverse, Multigrid):
            self.inverse.sweeps = 1 if concave else SWEEPS

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block."""
        self._coarsened = None
        self.inverse.set_compliance(compliance)

    def set_up(
        self, matrix: Floats, borders: list[Floats] | None = None,
        corner: Floats | None = None,
    ) -> None:  # fmt: skip
        """Prepare for solves, once `system` is filled. Z has the columns `borders`; E is diagonal.

        Under bounds alone, the coarse levels are kept for as long as the primal matrix is the same
        object and the fingerprint of the truncation is nearly the same.
        """
        keep, fingerprint = False, self._truncation.fingerprint()
        self._redundant = self._truncation.redundant()
        # A potential's curvature can rule the coarse levels while it is slight on the finest.
        if self._coarsened and self._coarsened[0] is matrix and not self._truncation.has_potential:
            drift = np.abs(fingerprint - self._coarsened[1]).sum()
            drift, size = self._nodes.sum([drift, fingerprint.sum()])
            keep = drift <= (0.0 if self.struggling else _STALE * size)
        known, self._coarsened = self._coarsened, None
        self.inverse.set_up(keep)
        self._coarsened = known if keep else (matrix, fingerprint)
        self._borders = borders or []
        if corner is not None and self._borders:
            self._corner = corner
            self._responses = np.array([self.inverse.apply(border) for border in self._borders])
            schur = np.array([self._border_products(y) for y in self._responses]).T + np.diag(
                corner
            )
            self._border_pivots = np.abs(schur.diagonal())
            scale = 1 / np.sqrt(np.where(self._border_pivots > 0, self._border_pivots, np.inf))
            scale = np.outer(scale, scale)
            self._schur_inverse = np.linalg.pinv(schur * scale, rtol=1e-14) * scale

    def split(self, solution: Floats) -> tuple[Floats, Floats]:
        """Views of x and s."""
        end = self._nodes.size * self.system.width
        return solution[:end].reshape(self._nodes.size, self.system.width), solution[end:]

    def solve(self, b: Floats, c: Floats, tolerance_for: Callable[[Floats], float]) -> KrylovResult:
        """Solve to the relative tolerance that `tolerance_for` chooses from a first guess at x."""
        guess = self._precondition(b, c)
        weights = self.system.pivots.ravel()
        if self._borders:
            weights = np.append(weights, self._border_pivots / self._nodes.comm.size)
        tolerance = tolerance_for(self.split(guess)[0])
        return gmres(guess, self._operator, weights, self._nodes.sum, tolerance, _MAX_CYCLES)

    def _border_products(self, x: Floats) -> Floats:
        return self._nodes.sum([np.vdot(border, x) for border in self._borders])

    def _operator(self, solution: Floats) -> Floats:
        x, s = self.split(solution)
        b = np.zeros_like(x)
        self.system.multiply_add(x, b, 1.0)
        if not self._borders:
            return self._precondition(b, s)
        for border, amount in zip(self._borders, s, strict=True):
            b -= amount * border
        return self._precondition(b, -self._border_products(x) - self._corner * s)

    def _precondition(self, b: Floats, c: Floats) -> Floats:
        x = self.inverse.apply(b)
        # Coarse levels leave rounding noise in the null space, which GMRES would take for error.
        rows, spared = self._redundant
        x[rows, : self.system.primal] -= x[rows, spared][:, None]
        if not self._borders:
            return x.ravel()
        s = -self._schur_inverse @ (c + self._border_products(x))
        return np.append(x + np.tensordot(s, self._responses, 1), s)
