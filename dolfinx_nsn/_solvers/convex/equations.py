"""The equations of a saddle point problem: their residual, its scale, and their regularisation."""

from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._solvers.linear.solver import LinearSolver
from dolfinx_nsn._solvers.linear.systems import Correction, DualBlocks, LinearGoal, NewtonSystem
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.primal.objective import NO_VECTOR
from dolfinx_nsn._solvers.primal.problem import PrimalProblem
from dolfinx_nsn._solvers.primal.quadratic_model import NodalProblem

# Truncated unknowns keep this fraction of their compliance, so that the Schur complement is
# regular whatever is active. It changes the directions only, not the solution.
_LEAST_REGULARISATION = 1e-9
# A step shorter than this shows that the active set changes too much for a plain Newton direction.
_SHORT = 0.1
# A kink of the dual functional is sharp if truncation leaves less than this share of its curvature.
_SHARP = 0.01
# Schur-Newton copes with such kinks at a smaller share of the nodes, as along a pure phase's edge.
_MANY = 0.02
# The share of the penalty that keeps the primal block regular beside integral equations.
_SHIFT = 1e-6


class Dual(NamedTuple):
    """A dual vector: unknowns at the nodes, and a few numbers that every rank holds."""

    w: Floats
    s: Floats

    def plus(self, step: float, other: "Dual") -> "Dual":
        """This vector plus a multiple of another."""
        return Dual(self.w + step * other.w, self.s + step * other.s)


class Equations:
    """B u + C w = g and the integral equations, as a `Coupling` states them.

    Args:
        problem: The primal problem.
        linear: The solver for the saddle point systems, whose compliance is set from here.

    Attributes:
        has_sharp_kinks: Whether many equations have a compliance, but a very small one.
    """

    def __init__(self, problem: PrimalProblem, linear: LinearSolver) -> None:
        self._graph, self._nodes = problem.graph, problem.nodes
        self._problem, self._linear = problem, linear
        self._measured, self._regularised = Cache[None](), Cache[None]()

    def begin(self, coupling: Coupling, *, follow_matrix: bool) -> None:
        """Take up a coupling, after the primal problem has taken up its objective.

        The scales and the coarse compliances depend on the primal matrix only through its rough
        size. Without `follow_matrix`, they are kept when nothing else has changed.
        """
        self.coupling, objective = coupling, self._problem.objective
        parts = coupling.matrix, coupling.compliance, coupling.integrals, objective.feasible.lower
        matrix = objective.matrix if follow_matrix else None
        self._measured.get(self._measure, *(p if p.size else None for p in parts), matrix)
        self._regularise(_LEAST_REGULARISATION)

    @property
    def is_regularised(self) -> bool:
        """Whether the regularisation is strong enough to shorten a direction."""
        return self._regularisation > _LEAST_REGULARISATION

    def adapt_regularisation(self, step: float) -> bool:
        """Regularise more after a short step and less after a full one, as Levenberg does.

        At its largest, the direction is close to the steepest descent. Returns whether it changed.
        """
        level = known = self._regularisation
        if step < _SHORT:
            level = min(max(10 * level, _SHORT * level / (step or 1e-3), 1e-4), 1.0)
        elif step == 1.0:
            level = max(level / 30, _LEAST_REGULARISATION)
        self._regularise(level)
        return level != known

    def _regularise(self, level: float) -> None:
        def pass_on() -> None:
            with self._graph.diagonal_added(self.coupling.compliance, level * self._truncatable):
                self._linear.set_compliance(self.coupling.compliance)

        self._regularisation = level
        self._regularised.get(pass_on, level, self._truncatable)

    def _measure(self) -> None:
        """Find the diagonal of C + B diag(A)^-1 B', and the part of it that truncation removes."""
        graph, nodes, coupling = self._graph, self._nodes, self.coupling
        terms, stiffness = self._problem.terms, self._problem.model.stiffness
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
        compliance, removed = self._compliance_diagonal[:owned], self._truncatable[:owned]
        kinked = (compliance > _LEAST_REGULARISATION * removed) & (compliance < _SHARP * removed)
        self.has_sharp_kinks = bool(nodes.sum(kinked.any(axis=1).sum()) > _MANY * nodes.total)
        self._row_sums: list[Dual] = []

    def _sum_rows(self, part: tuple[slice, slice]) -> Dual:
        """What a function adds to each row when it is 1 everywhere, without cancellation."""
        nodes, coupling = self._nodes, self.coupling
        ones = nodes.zeros(coupling.matrix.shape[2])
        ones[part] = 1.0
        nodes.update(ones)
        integrals = nodes.sum(np.abs(coupling.integrals[:, *part]).sum(axis=(1, 2)))
        return Dual(self._graph.multiply_powers(coupling.matrix, 1, ones), integrals)

    def dot(self, a: Dual, b: Dual) -> float:
        """The Euclidean product."""
        return self._nodes.dot(a.w, b.w) + float(a.s @ b.s)

    def length(self, dual: Dual) -> float:
        """The norm given by the diagonal of the untruncated Schur complement."""
        square = self.dot(dual, Dual(self._schur.w * dual.w, self._schur.s * dual.s))
        return abs(square) ** 0.5  # Where nothing flows, the diagonal may round below zero.

    def force(self, dual: Dual) -> Floats:
        """B' w: what the dual unknowns add to the primal load."""
        return self.coupling.force(self._graph, *dual)

    def residual(self, u: Floats, dual: Dual) -> Dual:
        """B u + C w - g. For u = u(w) it is the dual functional's gradient."""
        coupling, owned = self.coupling, self._nodes.owned
        w = self._graph.defect(coupling.matrix, u, coupling.compliance, dual.w, coupling.target)
        s = coupling.totals
        if len(s):
            s = self._nodes.sum(np.tensordot(coupling.integrals[:, :owned], u[:owned])) - s
        return Dual(w, s)

    def relative(self, residual: Dual, dual: Dual) -> Dual:
        """The size of each entry of a residual, against the terms that make it up."""
        owned, coupling, norm = self._nodes.owned, self.coupling, self._problem.norm
        w = dual.w[:owned]
        high, low = self._nodes.max([w.max(initial=-np.inf), -w.min(initial=np.inf)])
        spread = max(high + low + 1e-5 * max(high, low), 0.0) if dual.w.shape[1] else 0.0
        scale = Dual(
            spread * self._compliance_diagonal + np.abs(coupling.target), np.abs(coupling.totals)
        )
        self._row_sums = self._row_sums or [self._sum_rows(part) for part in norm.parts]
        for size, sums in zip(norm.scales, self._row_sums, strict=True):
            scale = scale.plus(size, sums)
        return Dual(
            np.abs(residual.w[:owned]) / (scale.w[:owned] + 1e-300),
            np.abs(residual.s) / (scale.s + 1e-300),
        )

    def largest(self, relative: Dual) -> float:
        """The largest entry of a `relative` residual."""
        return float(self._nodes.max(max(relative.w.max(initial=0), relative.s.max(initial=0))))

    def newton_system(
        self, u: Floats, force: Floats, residual: Dual, candidates: Indices
    ) -> NewtonSystem:
        """The linear saddle point problem at u, which need not be the minimiser for the force.

        The penalty can be left out, because the step lands where its gradient is zero.
        """
        problem, model = self._problem, self._problem.model
        penalty = problem.penalty if len(residual.s) else None
        return NewtonSystem(
            NodalProblem(model, problem.terms, model.load + force),
            u,
            candidates,
            _SHIFT * penalty.shift if penalty else NO_VECTOR,
            self.blocks(residual),
        )

    def blocks(self, residual: Dual) -> DualBlocks:
        """The dual part of the Newton system that removes a residual."""
        return DualBlocks(self.coupling, self._regularisation * self._schur.s, *residual)

    def solve(
        self,
        system: NewtonSystem,
        forcing: LinearGoal,
        recorder: Recorder,
        *,
        is_similar: bool = False,
    ) -> Correction:
        """Truncate and solve a Newton system, and count the work."""
        self._linear.truncate(system, is_similar=is_similar)
        correction = self._linear.solve(forcing)
        recorder.linear_iterations += correction.cycles
        recorder.fall_back("coarse_levels", correction.repeated)
        recorder.count("newton_steps")
        return correction
