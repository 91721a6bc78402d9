"""Newton's steps: on the truncated system, or more cheaply where nothing can be truncated."""

from collections.abc import Callable, Sequence
from math import isfinite
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._algebra.block_sum import Term
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._multigrid.kronecker import KroneckerMultigrid
from dolfinx_nsn._multigrid.krylov import GMRES, KrylovResult
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._solvers.descent_models import Expansion, Model, Point, PointwisePart
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.linear import SIMILAR, UNDERESTIMATE
from dolfinx_nsn._solvers.linear_systems import Forcing, Loads, Outer
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._solvers.semismooth import LARGEST_RELAXATION, NewtonStep
from dolfinx_nsn._solvers.solver import Solver

# A coarse level misses the slow motion of an interface, and then one cycle underrates an error
# tenfold. So with coarse levels, each solve gains this factor at least, at a rate that it has seen.
_LOOSEST = 0.3


class Truncated:
    """Semismooth steps on the Taylor models of any functional. It is a `Linearisation`.

    The coarse levels are derived in the first step, and may be kept for the others.

    Args:
        solver: Takes the steps.
        expansion: The functional's expansion at the guess.
    """

    def __init__(self, solver: Solver, expansion: Expansion) -> None:
        self._solver, self._expansion, self.gauge = solver, expansion, solver.gauge
        self._last: NewtonStep | None = None
        self._model: Model
        self.is_exact = False

    def step(
        self, point: Point, forcing: Forcing, recorder: Recorder, outer: Outer | None = None
    ) -> NewtonStep:
        """See `Linearisation`."""
        with recorder.timing("assembly"):
            if self._last is None or not self._model.is_exact:
                if self._last:
                    self._expansion = self._expansion.moved_to(point.u)
                self._model = model = self._expansion.model(0.0, 0.0)
                # The model holds a potential as it is, but the linear solve does not.
                self.is_exact = model.is_exact and not len(model.objective.potential.slopes)
        if self._last and self._last.correction < SIMILAR:
            self._solver.expect_similar_matrix()
        problem = self._model.objective, self._expansion.functional.coupling
        self._last = self._solver.newton_step(*problem, *point, recorder, forcing, outer)
        return self._last

    def confirms(self, point: Point, error: float) -> bool:
        """Whether the energy is defined, and the equations hold."""
        smooth = self._expansion.functional.objective.smooth
        is_defined = smooth is None or isfinite(smooth.value(point.u))
        return is_defined and self._solver.meets_equations(point.u, point.dual, error)


class UnboundedProblem(NamedTuple):
    """The stationary point of x' matrix x / 2 - load' x + pointwise(u), in x = (u, w).

    Attributes:
        terms: The matrix, as scalar matrices times symmetric blocks.
        fixed: The flat places in x of the local unknowns that keep their values.
    """

    terms: Sequence[Term]
    load: Floats
    pointwise: PointwisePart | None
    fixed: GlobalIndices


class Untruncated:
    """Plain steps for an `UnboundedProblem`, on levels that are kept.

    It is a `Linearisation` and a `Block`.

    Args:
        graph: The graph.
        levels: Gives the coarser levels, if they are needed.
        gauge: Measures changes in u.
        widths: The numbers of primal and of dual unknowns of a node.

    Attributes:
        is_slow: Whether the last linear solve ran out of cycles.
    """

    def __init__(
        self, graph: Graph, levels: Callable[[], Levels], gauge: Gauge, widths: tuple[int, int]
    ) -> None:
        self.gauge, self._nodes, self._primal = gauge, graph.nodes, widths[0]
        self._width = sum(widths)
        self.matrix = KroneckerMultigrid(graph, levels, self._primal, self._width)
        self._gmres = GMRES(graph.nodes.size * self._width, graph.nodes.sum)
        self._b = graph.nodes.zeros(self._width)
        self.is_exact = self.is_slow = False

    def begin(self, problem: UnboundedProblem) -> None:
        """Take up a problem."""
        self._problem, self.is_exact = problem, problem.pointwise is None
        self.matrix.begin(problem.terms, problem.fixed)
        self._is_first, self._rate, self.is_slow = True, 1.0, False

    def step(
        self, point: Point, forcing: Forcing, recorder: Recorder, outer: Outer | None = None
    ) -> NewtonStep:
        """See `Linearisation`."""
        (u, dual), n, gauge = point, self._primal, self.gauge
        self._linearise(point, recorder)
        with recorder.timing("linear"):
            result = outer.solve(self, forcing, None) if outer else self._solve(forcing)
        recorder.linear_iterations += result.cycles
        change, converged = result.x.reshape(self._b.shape), result.converged
        errors = UNDERESTIMATE * gauge.sizes(result.error.reshape(self._b.shape))
        u, changes = u + change[:, :n], gauge.sizes(change)
        if self._width > n:
            dual = Dual(dual.w + change[:, n:], dual.s)
        gauge.observe(u)
        self._changes, self.is_slow = np.maximum(changes, self._first_sizes), not converged
        correction = gauge.relative(changes) if converged else np.inf
        recorder.count("newton_steps")
        recorder.record(correction, error := gauge.relative(errors), 1.0)
        return NewtonStep(u, dual, correction, error, converged, changes, errors)

    def confirms(self, point: Point, error: float) -> bool:
        """Whether the last step was as large as its residual suggested."""
        allowed = self._changes + self.gauge.scales * max(error, 1e-13)
        return bool((self._relaxation <= LARGEST_RELAXATION * allowed).all())

    def _linearise(self, point: Point, recorder: Recorder) -> None:
        """Set the Jacobian and the residual."""
        (u, dual), n, problem, matrix, b = point, self._primal, self._problem, self.matrix, self._b
        with recorder.timing("assembly"):
            expanded = problem.pointwise.expand(u) if problem.pointwise else None
        if expanded or self._is_first:
            with recorder.timing("setup"):
                known = matrix.set_ups
                matrix.set_up(expanded[1] if expanded else self._nodes.zeros(n, n))
                recorder.count("setups", matrix.set_ups - known)
        with recorder.timing("assembly"):
            matrix.multiply(np.hstack([u, dual.w]) if self._width > n else u, b, with_nodal=False)
            np.subtract(problem.load, b, out=b)
            if expanded:
                b[:, :n] -= expanded[0]
            b.ravel()[problem.fixed] = b[self._nodes.owned :] = 0.0
            self._relaxation = self.gauge.sizes(b / matrix.pivots)
        if self._is_first:
            stiffness = matrix.pivots[:, :n]
            self.gauge.reset(stiffness, lambda: problem.load[:, :n] / stiffness)
            self.gauge.observe(u)
            self._is_first = False

    def _solve(self, forcing: Forcing) -> KrylovResult:
        gauge, first = self.gauge, self._gmres.first_guess
        self.respond(None, None, first)
        if self.matrix.is_exact:
            return KrylovResult(first, np.zeros(len(first)), 1, True, 16.0)
        tolerance = forcing.relative
        if forcing.absolute and (size := gauge.relative(self._first_sizes)):
            # GMRES's norm is a mean, which the largest nodal error may exceed.
            aim = 0.5 * forcing.absolute / (UNDERESTIMATE * size)
            tolerance = max(tolerance, min(aim, _LOOSEST))
        limits = tolerance, forcing.max_cycles, self._rate
        result = self._gmres.solve(lambda x, y: self.respond(x, None, y), self.weights, *limits)
        self._rate = 1.0 if self.matrix.depth else result.rate
        return result

    @property
    def weights(self) -> Floats:
        """See `Block`."""
        return self.matrix.pivots.ravel()

    def respond(self, x: Floats | None, loads: Loads | None, result: Floats) -> None:
        """See `Block`. This uses up the right side."""
        b, sign = self._b, 1.0 if x is None else -1.0
        if x is not None:
            self.matrix.multiply(x.reshape(b.shape), b)
        if loads:
            b[:, : self._primal] += sign * loads.load
            b[:, self._primal :] -= sign * loads.target
        self.matrix.apply(b, result.reshape(b.shape))
        if x is None:
            self._first_sizes = self.gauge.sizes(result.reshape(b.shape))

    def changes(self, x: Floats) -> tuple[Floats, Floats]:
        """See `Block`."""
        nodal = x.reshape(self._b.shape)
        return nodal[:, : self._primal], nodal[:, self._primal :]
