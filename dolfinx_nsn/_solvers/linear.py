"""Solving the truncated linear systems of the Newton methods."""

import logging
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import NodeShape
from dolfinx_nsn._multigrid.cycle import DirectSolver, Multigrid
from dolfinx_nsn._multigrid.fitted import fit_levels
from dolfinx_nsn._multigrid.krylov import GMRES, KrylovResult
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._multigrid.patience import Patience
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.linear_systems import Correction, LinearGoal, Loads, NewtonSystem
from dolfinx_nsn._solvers.primal import NO_MATRIX
from dolfinx_nsn._solvers.truncation import Truncation

# After a smaller relative correction, the coarse levels of the last model will do.
SIMILAR = 0.05
# The coarse levels are built anew after a larger drift of the active set.
_STALE = 0.003
# After a solve with more cycles than this, they follow every change.
_SLOW = 8
# A sound cycle gives about the solution. One that gives this multiple of it amplifies some mode.
_AMPLIFIED = 3.0
# On current levels the only remedy is more cycles, which are spent only on a clear case.
_MUCH_AMPLIFIED = 100.0
# GMRES extrapolates its last rate, and the slowest modes come last. Against direct solves, the
# true error was one to three times its estimate.
UNDERESTIMATE = 2.0
# A correction within this factor of the tolerance rarely changes the active set, and may be final.
_IN_REACH = 2e4
# Other levels must gain this many times the digits in a cycle, since theirs may cost more.
_CLEARLY_FASTER = 1.5
# After such a gain, the solvers on finer levels of the same problem need no trial of their own.
_FAR_FASTER = 4.0


class _Attempt(NamedTuple):
    """One GMRES solve.

    Attributes:
        correction: Its result.
        excess: The size of the first cycle's result over that of the solution.
        interrupted: Whether it was so slow that patience ran out.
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
        gauge: Measures the changes in u.
        f_cycle: Whether to take F-cycles in place of V-cycles.
        options: The settings.

    Attributes:
        newton: The system that was last truncated.
        has_kept_levels: Whether its active set is so near an earlier one that those levels do.
        set_ups: How often coarse levels or a factorisation were derived.
    """

    def __init__(
        self, levels: Levels, shape: NodeShape, gauge: Gauge, f_cycle: bool, options: Options
    ) -> None:
        self.truncation, dual = Truncation(levels.graph, shape), shape.dual_width or 0
        self.inverse = (
            DirectSolver(levels.graph, shape.reduced, dual, options.petsc_options)
            if options.linear_solver == "direct"
            else Multigrid(levels, shape.reduced, dual, f_cycle)
        )
        self.system = self.inverse.fine
        self._nodes, self._gauge = levels.graph.nodes, gauge
        self._borders: list[Floats] = []
        self._coarsened_for: Floats | None = None
        self._is_similar = self._ignores_drift = False
        self._gmres: GMRES | None = None
        self._cycles, self._patience = 0, Patience()
        self.set_ups = 0

    def close(self) -> None:
        """Release what PETSc holds. Collective."""
        self.inverse.close()

    def set_compliance(self, compliance: Floats) -> None:
        """Replace the dual block."""
        self._coarsened_for = None
        self.inverse.set_compliance(compliance)

    def scale_compliance(self, factor: float) -> None:
        """Multiply the dual block."""
        self._coarsened_for = None
        self.inverse.scale_compliance(factor)

    def expect_similar_matrix(self, *, whatever_drift: bool = False) -> None:
        """Let the next `truncate` keep the coarse levels, though the matrix is another object."""
        self._is_similar, self._ignores_drift = True, whatever_drift

    def truncate(self, newton: NewtonSystem, *, current_levels: bool = False) -> None:
        """Restrict a Newton system to the inactive unknowns, for one call of `cycle` or `solve`.

        The coarse levels are kept while the model's matrix is the same object and the active set is
        nearly the same; with `current_levels`, only while it is the same.
        """
        if self.inverse.should_be_fitted:
            self._fit_levels(newton)
        truncation, system, model = self.truncation, self.system, newton.problem.model
        rows, self.newton, self._b = truncation.rows, newton, self._nodes.zeros(system.width)
        truncation.update(newton.problem, newton.u, newton.candidates, self._b)
        is_new = self._coarsened_for is not model.matrix
        is_similar, self._is_similar = self._is_similar and self._coarsened_for is not None, False
        # A potential's curvature can rule the coarse levels while it is slight on the finest.
        keep = (is_similar or not is_new) and not truncation.has_potential
        drift = truncation.drift() if keep and self.inverse.keeps_levels else np.inf
        allowed = 1e300 if is_similar and self._ignores_drift else _STALE
        keep = drift <= (1e-12 if current_levels or self._cycles > _SLOW else allowed)
        keep &= not is_new or self._cycles <= _SLOW
        same = keep and not is_new and newton.u.shape[1] == 1
        same = same and not self._nodes.max(not np.array_equal(rows, truncation.rows))
        self._coarsened_for, self._cycles = None, 0
        self.has_kept_levels, self._is_stale = keep, keep and (is_new or drift > 1e-12)
        if not (keep or truncation.has_potential):
            truncation.remember()
        if system.dual:
            truncation.taper(model, self._b, not keep, system)
        coupling = newton.dual.coupling if newton.dual else None
        if not same:
            mixed = (coupling.matrix, coupling.transpose) if coupling else (NO_MATRIX, NO_MATRIX)
            truncation.fill(system, model, newton.shift, mixed)
            self.inverse.set_up(keep, concave=bool(coupling and coupling.convexified))
            self.set_ups += not keep
        self._coarsened_for, self._redundant = model.matrix, truncation.redundant()
        if newton.dual:
            self._b[:, system.primal :] = newton.dual.nodal_residual
            self._set_borders(newton.dual.coupling.integrals, newton.dual.corner)

    def relaxation(self) -> Floats:
        """How far the residual would move a single unknown of each function; 0 with equations."""
        if self.newton.dual:
            return np.zeros(len(self._gauge.parts))
        pivots = np.where(self.system.pivots > 0, self.system.pivots, np.inf)
        return self._gauge.sizes(self.truncation.expand(self._b / pivots))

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
        """Solve by GMRES, and again on new coarse levels if kept ones fail.

        They fail when a node turns inactive under a coarse function that had next to no energy.
        A cycle then amplifies that function by many decades, and an error that is small beside
        the first cycle's result, which is what GMRES looks at, may still exceed the solution.
        If that happens on current levels, the second solve goes on for longer.
        A solve that exhausts the `Patience` is broken off, to try levels that follow the matrix.
        """
        attempts, was_stale = [self._attempt(forcing, impatient=True)], self._is_stale
        if was_stale and not (
            attempts[0].correction.converged and attempts[0].excess <= _AMPLIFIED
        ):
            self.truncate(self.newton, current_levels=True)
            attempts.append(self._attempt(forcing, impatient=True))
        if attempts[-1].interrupted:
            attempts += self._try_fitted_levels(forcing, attempts[-1])
        if not was_stale and _MUCH_AMPLIFIED < (excess := attempts[-1].excess) < np.inf:
            self.truncate(self.newton, current_levels=True)
            tighter = forcing._replace(relative=max(forcing.relative / excess, 1e-14))
            attempts.append(self._attempt(tighter, impatient=False))
        cycles = sum(attempt.correction.cycles for attempt in attempts)
        return attempts[-1].correction._replace(cycles=cycles, repeated=len(attempts) > 1)

    def _try_fitted_levels(self, forcing: LinearGoal, slow: _Attempt) -> list[_Attempt]:
        """Solve on levels that follow this matrix, and keep them if they are clearly faster."""
        assert isinstance(self.inverse, Multigrid)
        known, fitted = self.inverse.levels, self._fit_levels(self.newton)
        self.truncate(self.newton)
        trial = self._attempt(forcing._replace(max_cycles=slow.correction.cycles), impatient=False)
        helped = trial.speed > _CLEARLY_FASTER * slow.speed
        known.experience.far_too_slow |= trial.speed > _FAR_FASTER * max(slow.speed, 0.0)
        logging.getLogger("dolfinx_nsn").debug(
            f"Levels fitted to the operator, {fitted}, gain {trial.speed:.2f} digits a cycle "
            f"against {slow.speed:.2f}, and are {'kept' if helped else 'dropped'}."
        )
        if helped and trial.correction.converged:
            return [trial]
        if not helped:
            self.inverse.change_levels(known)
            self._coarsened_for = None
        self.truncate(self.newton)
        return [trial, self._attempt(forcing, impatient=False)]

    def _fit_levels(self, newton: NewtonSystem) -> Levels:
        """Change to levels that follow this system, from the next `truncate` on."""
        assert isinstance(self.inverse, Multigrid)
        matrix = newton.problem.model.matrix
        fixed_sum = self.system.primal < matrix.shape[1]
        levels = fit_levels(self.inverse.levels, matrix, self.system.compliance(), fixed_sum)
        self.inverse.change_levels(levels)
        self._coarsened_for = None
        self._patience.record_trial()
        return levels

    def _attempt(self, forcing: LinearGoal, *, impatient: bool) -> _Attempt:
        """One GMRES solve, which uses up the right side."""
        weights, expand = self.weights, self.truncation.expand
        if self._gmres is None or len(self._gmres.first_guess) != len(weights):
            self._gmres = GMRES(len(weights), self._nodes.sum)
        guess = self._gmres.first_guess
        self.respond(None, None, guess)
        first_size, tolerance = self._gauge(expand(self._split(guess)[0])), forcing.relative
        if first_size > 0:
            # GMRES's norm is a mean, which the largest nodal error may exceed.
            aim = 0.5 * forcing.absolute / UNDERESTIMATE
            if forcing.finishes and first_size < _IN_REACH * forcing.absolute:
                tolerance = 0.0
            tolerance = max(tolerance, min(aim / first_size, 0.1))
        limit = forcing.max_cycles
        if impatient and self.inverse.can_be_fitted:
            limit = min(limit, self._patience.allowed_cycles(tolerance))
        result = self._gmres.solve(lambda x, y: self.respond(x, None, y), weights, tolerance, limit)
        if impatient:
            self._patience.record(result.cycles, tolerance)
        self._cycles, found = result.cycles, self.correction(result)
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
        sizes = self._gauge(change), UNDERESTIMATE * self._gauge.sizes(error)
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
