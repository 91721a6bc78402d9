"""The dual side of a saddle point problem: its residual, and its Newton directions."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.jit import Floats, Indices
from dolfinx_nsn._algebra.model import Coupling
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.linear import LinearSolver
from dolfinx_nsn._solvers.primal import NO_VECTOR
from dolfinx_nsn._solvers.tnnmg import TNNMG

# Truncated unknowns keep this fraction of their compliance, so that the Schur complement is
# regular whatever is active. It changes the directions only, not the solution.
_LEAST_REGULARISATION = 1e-9
# The same for the share of the penalty that keeps the primal block regular.
_SHIFT = 1e-6


class Dual(NamedTuple):
    """A dual vector: unknowns at the nodes, and a few numbers that every rank holds."""

    w: Floats
    s: Floats

    def plus(self, step: float, other: "Dual") -> "Dual":
        """This vector plus a multiple of another."""
        return Dual(self.w + step * other.w, self.s + step * other.s)


class Direction(NamedTuple):
    """A Newton direction, the change in u that it predicts, and the error left in that change."""

    dual: Dual
    primal: Floats
    rows: Indices
    size: float
    error: float
    cycles: int


class DualSide:
    """The coupling of a saddle point problem, with the linear solver for its Newton systems.

    Args:
        levels: The multigrid levels.
        primal: The solver of the primal problem, whose model is shared.
        width: The number of dual unknowns of a node.
        options: The settings.
    """

    def __init__(self, levels: Levels, primal: TNNMG, width: int, options: Options) -> None:
        self._graph, self._nodes, self._primal = levels.graph, levels.graph.nodes, primal
        self._linear = LinearSolver(levels, *primal.widths, width, False, options)
        self.close = self._linear.inverse.close
        self._prepared_for: tuple[Floats, ...] = (NO_VECTOR,) * 5

    def begin(self, coupling: Coupling) -> None:
        """Take up a coupling, after the primal solver has taken up its objective."""
        self.coupling, objective = coupling, self._primal.objective
        inputs = (
            coupling.matrix, coupling.compliance, coupling.integrals, objective.matrix,
            objective.feasible.lower,
        )  # fmt: skip
        if any(new is not old for new, old in zip(inputs, self._prepared_for, strict=True)):
            self._measure()
            self._prepared_for, self._regularisation = inputs, 0.0
        self._regularise(_LEAST_REGULARISATION)

    def adapt_regularisation(self, step: float) -> None:
        """Regularise more after a short step and less after a full one, as Levenberg does."""
        level = self._regularisation
        if step < 0.1:
            level = min(max(10 * level, 0.1 * level / step, 1e-4), 1.0)
        elif step == 1.0:
            level = max(level / 30, _LEAST_REGULARISATION)
        self._regularise(level)

    def _regularise(self, level: float) -> None:
        if level != self._regularisation:
            self._regularisation = 0.0
            with self._graph.diagonal_added(self.coupling.compliance, level * self._truncatable):
                self._linear.set_compliance(self.coupling.compliance)
            self._regularisation = level

    def _measure(self) -> None:
        graph, nodes, coupling = self._graph, self._nodes, self.coupling
        terms, stiffness = self._primal.terms, self._primal.model.stiffness
        softness = 1 / np.where((terms.lower < terms.upper) & (stiffness > 0), stiffness, np.inf)
        nodes.update(softness)
        owned = nodes.owned
        self._compliance_diagonal = graph.diagonal_of(coupling.compliance)
        self._schur = Dual(
            self._compliance_diagonal + graph.multiply_powers(coupling.matrix, 2, softness),
            nodes.sum(np.tensordot(coupling.integrals[:, :owned] ** 2, softness[:owned])),
        )
        softness *= np.isfinite(terms.lower) | np.isfinite(terms.upper) | (terms.kind >= 0)
        nodes.update(softness)
        self._truncatable = graph.multiply_powers(coupling.matrix, 2, softness)

        # What each function adds to a row when it is 1 everywhere: the scale of the residual.
        self._reach = []
        for part in self._primal.gauge.parts:
            ones = np.zeros_like(softness)
            ones[part] = 1.0
            nodes.update(ones)
            integrals = nodes.sum(np.abs(coupling.integrals[:, *part]).sum(axis=(1, 2)))
            self._reach.append(Dual(graph.multiply_powers(coupling.matrix, 1, ones), integrals))

    def dot(self, a: Dual, b: Dual) -> float:
        """The Euclidean product."""
        return self._nodes.dot(a.w, b.w) + float(a.s @ b.s)

    def length(self, dual: Dual) -> float:
        """The norm given by the diagonal of the untruncated Schur complement."""
        return self.dot(dual, Dual(self._schur.w * dual.w, self._schur.s * dual.s)) ** 0.5

    def residual(self, u: Floats, dual: Dual) -> Dual:
        """The defect in the equations. For u = u(dual) it is the dual functional's gradient."""
        coupling, owned = self.coupling, self._nodes.owned
        w = self._graph.defect(coupling.matrix, u, coupling.compliance, dual.w, coupling.target)
        s = coupling.totals
        if len(s):
            s = self._nodes.sum(np.tensordot(coupling.integrals[:, :owned], u[:owned])) - s
        return Dual(w, s)

    def relative(self, residual: Dual, dual: Dual) -> Dual:
        """The size of each entry of a residual, against the terms that make it up."""
        owned, coupling = self._nodes.owned, self.coupling
        w = dual.w[:owned]
        high, low = self._nodes.max([w.max(initial=-np.inf), -w.min(initial=np.inf)])
        spread = max(high + low + 1e-5 * max(high, low), 0.0) if dual.w.shape[1] else 0.0
        scale = Dual(
            spread * self._compliance_diagonal + np.abs(coupling.target), np.abs(coupling.totals)
        )
        for size, reach in zip(self._primal.gauge.scales, self._reach, strict=True):
            scale = scale.plus(size, reach)
        return Dual(
            np.abs(residual.w[:owned]) / (scale.w[:owned] + 1e-300),
            np.abs(residual.s) / (scale.s + 1e-300),
        )

    def direction(
        self, u: Floats, force: Floats, residual: Dual, forcing: float, tolerance: float
    ) -> Direction:
        """Solve the truncated linear saddle point problem at u.

        The penalty can be left out, because the step lands where its gradient is zero.

        Args:
            u: The primal iterate. It need not solve its problem exactly.
            force: The force of the dual iterate.
            residual: The residual of both.
            forcing: The relative accuracy to reach ...
            tolerance: ... unless the error in u is below this before.
        """
        primal, linear, model = self._primal, self._linear, self._primal.model
        truncation, system, reduced = linear.truncation, linear.system, primal.widths[1]
        primal.renew_model(u)
        shift = _SHIFT * primal.penalty.shift if primal.penalty and len(residual.s) else NO_VECTOR
        b = linear.set_up(
            model, primal.terms, model.load + force, u, primal.candidate_rows(), shift,
            self.coupling, self._regularisation * self._schur.s,
        )  # fmt: skip
        b[:, reduced:] = residual.w

        def tolerance_for(guess: Floats) -> float:
            size = primal.gauge(truncation.expand(guess))
            return min(max(forcing, 0.3 * tolerance / size), 0.1) if size > 0 else forcing

        result = linear.solve(b, residual.s, tolerance_for)
        linear.struggling = result.cycles > 8
        x, s = linear.split(result.x)
        change = truncation.expand(x)
        w = np.where(system.pivots[:, reduced:] > 0, x[:, reduced:], 0.0)
        self._nodes.update(w)
        error = primal.gauge(truncation.expand(linear.split(result.error)[0]))
        cycles = result.cycles + len(s)
        return Direction(
            Dual(w, s.copy()), change, truncation.rows, primal.gauge(change), error, cycles
        )
