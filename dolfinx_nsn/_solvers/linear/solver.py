"""Solving the truncated linear systems of the Newton methods."""

import logging
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import NodeShape
from dolfinx_nsn._multigrid.cycle import DirectSolver, Multigrid
from dolfinx_nsn._multigrid.fitted import fit_levels
from dolfinx_nsn._multigrid.krylov import GMRES, UNDERESTIMATE, KrylovResult
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.linear.systems import (
    SETTLED,
    UNSOUND,
    Correction,
    LinearGoal,
    Loads,
    NewtonSystem,
)
from dolfinx_nsn._solvers.linear.truncation import Truncation
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX

# Kept levels fail when a node turns inactive under a coarse function that had next to no energy.
# The first cycle then gives more than this multiple of the solution.
_AMPLIFIED = 3.0
# A correction within this factor of the tolerance rarely changes the active set, and may be final.
_IN_REACH = 2e4
# On levels that suit the operator, GMRES takes about one cycle for each digit.
_CYCLES_PER_DIGIT = 2.0
# About what it costs to fit levels and try them, in cycles.
_TRIAL_CYCLES = 40
# Fitted levels must gain this many times the digits in a cycle, since theirs may cost more. After
# the second gain, the solvers on finer levels of the same problem need no trial of their own.
_CLEARLY_FASTER, _FAR_FASTER = 1.5, 4.0


class _Attempt(NamedTuple):
    """One GMRES solve.

    Attributes:
        correction: Its result.
        excess: The size of the first cycle's result over that of the solution.
        interrupted: Whether it was broken off to try other levels.
        speed: The digits gained in a cycle.
    """

    correction: Correction
    excess: float
    interrupted: bool
    speed: float


class LinearSolver:
    """Multigrid inside GMRES, for a level system with a few dense rows around it:

        [ K   -Z ] [x]   [b]
        [ -Z' -E ] [s] = [c].

    The columns of Z are a coupling's integrals. GMRES works on flat arrays: x with current ghosts,
    and then s.

    Args:
        levels: The multigrid levels.
        shape: The unknowns of a node.
        norm: Measures the changes in u.
        f_cycle: Whether to take F-cycles in place of V-cycles.
        options: The settings.

    Attributes:
        newton: The system that was last truncated.
        set_ups: How often coarse levels or a factorisation were derived.
    """

    def __init__(
        self, levels: Levels, shape: NodeShape, norm: RelativeNorm, f_cycle: bool, options: Options
    ) -> None:
        self.truncation, dual = Truncation(levels.graph, shape), shape.dual_width or 0
        self.inverse = (
            DirectSolver(levels.graph, shape.reduced, dual, options.petsc_options)
            if options.linear_solver == "direct"
            else Multigrid(levels, shape.reduced, dual, f_cycle)
        )
        self.system = self.inverse.fine
        self._nodes, self._norm = levels.graph.nodes, norm
        self._borders: list[Floats] = []
        self._set_up, self._gmres = Cache[None](), Cache[GMRES]()
        # The cycles that slow solves may waste until the next trial, and how many they were given.
        self._cycles_left = self._cycles_granted = 0
        self.set_ups, self._drift, self._is_stale = 0, 0.0, False

    def close(self) -> None:
        """Release what PETSc holds. Collective."""
        if isinstance(self.inverse, DirectSolver):
            self.inverse.close()
            self._set_up.clear()

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block."""
        self._set_up.clear()
        self.inverse.set_compliance(compliance)

    def truncate(self, newton: NewtonSystem, *, is_similar: bool = False) -> None:
        """Restrict a Newton system to the inactive unknowns, for one call of `cycle` or `solve`.

        If it `is_similar` to the last, the coarse levels are kept until the active set has drifted.
        A potential rules that out: its curvature can be slight on the finest level only.
        """
        if self.inverse.should_be_fitted:
            self._fit_levels(newton)
        truncation, system, model = self.truncation, self.system, newton.problem.model
        self.newton, self._b = newton, self._nodes.zeros(system.width)
        truncation.update(newton.problem, newton.u, newton.candidates, self._b)
        coupling = newton.dual.coupling if newton.dual else None
        mixed = (coupling.matrix, coupling.transpose) if coupling else (NO_MATRIX, NO_MATRIX)

        def set_up() -> None:
            self._drift += truncation.drift
            self._is_stale = may_keep and self._drift <= SETTLED
            self._drift *= self._is_stale
            truncation.taper(model, self._b, system, renew=not self._is_stale)
            truncation.fill(system, model, newton.shift, mixed)
            self.inverse.set_up(self._is_stale, concave=bool(coupling and coupling.convexified))
            self._redundant = truncation.redundant()
            self.set_ups += not self._is_stale

        may_keep = is_similar and self._set_up.is_filled and not len(newton.problem.terms.functions)
        may_keep = may_keep and self.inverse.keeps_levels
        self._set_up.get(set_up, model.matrix, *mixed, truncation.version)
        truncation.taper(model, self._b, system, renew=False)
        if newton.dual:
            self._b[:, system.primal :] = newton.dual.nodal_residual
            self._set_borders(newton.dual.coupling.integrals, newton.dual.corner)

    def relaxation(self) -> Floats:
        """How far the residual would move a single unknown of each function; 0 with equations."""
        if self.newton.dual:
            return np.zeros(len(self._norm.parts))
        pivots = np.where(self.system.pivots > 0, self.system.pivots, np.inf)
        return self._norm.sizes(self.truncation.expand(self._b / pivots))

    def cycle(self, *, rescale: bool) -> Floats:
        """The change in u from one cycle, for a system with no dual part.

        With `rescale` it is the multiple that minimises the truncated quadratic model.
        """
        x = np.empty_like(self._b)
        self.inverse.apply(self._b, x)
        if rescale:
            product = np.zeros_like(x)
            self.system.multiply(x, product)
            slope, curvature = self._nodes.sum([np.vdot(x, self._b), np.vdot(x, product)])
            x *= min(slope / curvature, 4.0) if slope > 0 and curvature > 0 else 1.0
        return self.truncation.expand(x)

    def solve(self, forcing: LinearGoal) -> Correction:
        """Solve by GMRES; if that fails, on new levels, and then on some that follow the matrix.

        GMRES measures its error against the first cycle's result. If that was far larger than the
        solution, the solve is repeated with a tolerance that makes up for it.
        """
        attempts = [first := self._attempt(forcing, may_interrupt=True)]
        if self._is_stale and not (first.correction.converged and first.excess <= _AMPLIFIED):
            self._set_up.clear()
            self.truncate(self.newton)
            attempts.append(self._attempt(forcing, may_interrupt=True))
        if attempts[-1].interrupted:
            attempts += self._try_fitted_levels(forcing, attempts[-1])
        if UNSOUND < (excess := attempts[-1].excess) < np.inf:
            self.truncate(self.newton)
            tighter = forcing._replace(relative=max(forcing.relative / excess, 1e-14))
            attempts.append(self._attempt(tighter))
        cycles = sum(attempt.correction.cycles for attempt in attempts)
        return attempts[-1].correction._replace(cycles=cycles, repeated=len(attempts) > 1)

    def _try_fitted_levels(self, forcing: LinearGoal, slow: _Attempt) -> list[_Attempt]:
        """Solve on levels that follow this matrix, and keep them if they are clearly faster."""
        assert isinstance(self.inverse, Multigrid)
        known, fitted = self.inverse.levels, self._fit_levels(self.newton)
        self.truncate(self.newton)
        trial = self._attempt(forcing._replace(max_cycles=slow.correction.cycles))
        helped = trial.speed > _CLEARLY_FASTER * slow.speed
        known.verdict.far_too_slow |= trial.speed > _FAR_FASTER * max(slow.speed, 0.0)
        logging.getLogger("dolfinx_nsn").debug(
            f"Levels fitted to the operator, {fitted}, gain {trial.speed:.2f} digits a cycle "
            f"against {slow.speed:.2f}, and are {'kept' if helped else 'dropped'}."
        )
        self._cycles_granted *= not helped
        if helped and trial.correction.converged:
            return [trial]
        if not helped:
            self.inverse.change_levels(known)
            self._set_up.clear()
        self.truncate(self.newton)
        return [trial, self._attempt(forcing)]

    def _fit_levels(self, newton: NewtonSystem) -> Levels:
        """Change to levels that follow this system, from the next `truncate` on."""
        assert isinstance(self.inverse, Multigrid)
        matrix = newton.problem.model.matrix
        fixed_sum = self.system.primal < matrix.shape[1]
        levels = fit_levels(self.inverse.levels, matrix, self.system.compliance(), fixed_sum)
        self.inverse.change_levels(levels)
        self._set_up.clear()
        # Doubling keeps the trials cheaper than the slow solves between them.
        self._cycles_left = self._cycles_granted = max(2 * self._cycles_granted, _TRIAL_CYCLES)
        return levels

    def _attempt(self, forcing: LinearGoal, *, may_interrupt: bool = False) -> _Attempt:
        """One GMRES solve, which uses up the right side."""
        weights, expand = self.weights, self.truncation.expand
        gmres = self._gmres.get(lambda: GMRES(len(weights), self._nodes.sum), len(weights))
        guess = gmres.first_guess
        self.respond(None, None, guess)
        first_size, tolerance = self._norm(expand(self._split(guess)[0])), forcing.relative
        if first_size > 0:
            # GMRES's norm is a mean, which the largest nodal error may exceed.
            aim = 0.5 * forcing.absolute / UNDERESTIMATE
            if forcing.finishes and first_size < _IN_REACH * forcing.absolute:
                tolerance = 0.0
            tolerance = max(tolerance, min(aim / first_size, 0.1))
        fair = round(1 - _CYCLES_PER_DIGIT * np.log10(np.clip(tolerance, 1e-16, 0.1)))
        limit, may_interrupt = forcing.max_cycles, may_interrupt and self.inverse.can_be_fitted
        limit = min(limit, fair + self._cycles_left) if may_interrupt else limit
        result = gmres.solve(lambda x, y: self.respond(x, None, y), weights, tolerance, limit)
        if may_interrupt:
            most = max(self._cycles_left, _TRIAL_CYCLES)
            self._cycles_left = min(self._cycles_left + fair - result.cycles, most)
        found = self.correction(result)
        return _Attempt(
            found,
            excess=first_size / found.size if found.size else 1.0,
            interrupted=not result.converged and result.cycles == limit < forcing.max_cycles,
            speed=result.digits / result.cycles,
        )

    def correction(self, result: KrylovResult) -> Correction:
        """What a solution of GMRES stands for."""
        (change, w), s = self.changes(result.x), self._split(result.x)[1].copy()
        error = self.truncation.expand(self._split(result.error)[0])
        sizes = self._norm(change), UNDERESTIMATE * self._norm.sizes(error)
        rows, cycles = self.truncation.rows, result.cycles + len(s)
        return Correction(change, rows, w, s, *sizes, cycles, result.converged)

    @property
    def weights(self) -> Floats:
        """See `Block`."""
        weights = self.system.pivots.ravel()
        if not self._borders:
            return weights
        return np.append(weights, self._border_pivots / self._nodes.comm.size)

    def changes(self, x: Floats) -> tuple[Floats, Floats]:
        """See `Block`."""
        system, nodal = self.system, self._split(x)[0]
        w = np.where(system.pivots[:, system.primal :] > 0, nodal[:, system.primal :], 0.0)
        if system.dual:
            self._nodes.update(w)
        return self.truncation.expand(nodal), w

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
        scaled = np.nan_to_num(schur * scale, posinf=0.0, neginf=0.0)
        self._schur_inverse = np.linalg.pinv(scaled, rtol=1e-14) * scale

    def _split(self, solution: Floats) -> tuple[Floats, Floats]:
        """Views of x and s."""
        end = self._nodes.size * self.system.width
        return solution[:end].reshape(self._nodes.size, self.system.width), solution[end:]

    def _border_products(self, x: Floats) -> Floats:
        return self._nodes.sum([np.vdot(border, x) for border in self._borders])

    def respond(self, x: Floats | None, loads: Loads | None, result: Floats) -> None:
        """See `Block`. This uses up the right side."""
        system, work, dual = self.system, self._b, self.newton.dual
        if x is None:
            sign, c = 1.0, dual.integral_residual if dual else np.zeros(0)
        else:
            sign, (nodal, s) = -1.0, self._split(x)
            system.multiply(nodal, work)
            for border, amount in zip(self._borders, s, strict=True):
                work -= amount * border
            c = -self._border_products(nodal) - self._corner * s if len(s) else s
        if loads:
            work += sign * self.truncation.reduce(loads.load, system.width)
            work[:, system.width - loads.target.shape[1] :] -= sign * loads.target
        self._precondition(work, c, result)

    def _precondition(self, b: Floats, c: Floats, result: Floats) -> None:
        x, s = self._split(result)
        self.inverse.apply(b, x)
        # Coarse levels leave rounding noise in the null space, which GMRES would take for error.
        for rows, vectors, spared in self._redundant:
            x[rows, vectors] -= x[rows, spared][:, None]
        if self._borders:
            s[:] = -self._schur_inverse @ (c + self._border_products(x))
            x += np.tensordot(s, self._responses, 1)
