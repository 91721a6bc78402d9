"""Newton's steps on levels that are kept, for a step whose only constraints are bounds."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import isfinite
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum, Term
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import Objective, SmoothPart
from dolfinx_nsn._multigrid.kronecker import KroneckerMultigrid, Widths
from dolfinx_nsn._multigrid.krylov import GMRES, UNDERESTIMATE, KrylovResult
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.semismooth import LARGEST_RELAXATION, NewtonStep
from dolfinx_nsn._solvers.linear.systems import LOOSEST, UNSOUND, LinearGoal, Loads, Outer
from dolfinx_nsn._solvers.linear.truncation_kernels import differentiate
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.functional import Point, PointwisePart
from dolfinx_nsn._solvers.nonconvex.sprung_sweeps import SprungSweeps
from dolfinx_nsn._solvers.primal.objective import nonsmooth_terms

# A shifted cycle takes up to this many times the iterations in a long step of a crystal.
_SHIFTED = 4


class Anisotropy(NamedTuple):
    """A smooth part that depends on the gradient of the unknown in one slot, and on nothing else.

    On the coarse levels, a multiple of the Laplacian stands in for its Hessian.
    """

    part: SmoothPart
    slot: int
    laplacian: Floats


class BoxProblem(NamedTuple):
    """The stationary point in x = (u, w) of x' matrix x / 2 - load' x + further terms in u.

    Attributes:
        terms: The matrix, as scalar matrices times symmetric blocks.
        objective: Has the bounds and the potential, which is convex near the solution.
        is_nonsmooth: Whether there is a potential, or a bound that is no Dirichlet value.
        shift: Gives what the cycle is to add to the nodal blocks.
    """

    terms: Sequence[Term]
    load: Floats
    objective: Objective
    pointwise: PointwisePart | None
    anisotropy: Anisotropy | None
    is_nonsmooth: bool
    shift: Callable[[Floats], Floats] | None = None


class OnKeptLevels:
    """Steps for a `BoxProblem`. It is a `Linearisation` and a `Block`.

    Where the problem is not smooth, sweeps settle the active set before and after the linear solve.

    Args:
        graph: The graph.
        levels: Gives the coarser levels, if they are needed.
        norm: Measures changes in u.
        widths: The unknowns of a node.
        options: The settings.

    Attributes:
        is_slow: Whether the last linear solve ran out of cycles.
    """

    def __init__(
        self,
        graph: Graph,
        levels: Callable[[], Levels],
        norm: RelativeNorm,
        widths: Widths,
        options: Options,
    ) -> None:
        self.norm, self._graph, self._nodes, self._options = norm, graph, graph.nodes, options
        self._primal, self._width = widths.primal, widths.total
        self.matrix = KroneckerMultigrid(graph, levels, widths)
        self._gmres = GMRES(graph.nodes.size * self._width, graph.nodes.sum)
        self._b = graph.nodes.zeros(self._width)
        self.is_exact = self.is_slow = False

    @cached_property
    def _sweeps(self) -> SprungSweeps:
        return SprungSweeps(self._graph, self._primal, self.norm, self._options)

    def begin(self, problem: BoxProblem) -> None:
        """Take up a problem."""
        self._problem = problem
        self._is_quadratic = problem.pointwise is None and problem.anisotropy is None
        self.is_exact = self._is_quadratic and not len(problem.objective.potential.slopes)
        self._is_first, self._rate, self.is_slow = True, 1.0, False

    def step(
        self, point: Point, forcing: LinearGoal, recorder: Recorder, outer: Outer | None = None
    ) -> NewtonStep:
        """See `Linearisation`."""
        (start, dual), norm, sweeps = point, self.norm, self._problem.is_nonsmooth
        u, hangs = start, False
        if self._is_first or not self._is_quadratic:
            with recorder.timing("assembly"):
                self._expand(point)
        if sweeps:
            with recorder.timing("tnnmg"):
                u = self._sweeps.before(start, forcing)
        self._linearise(Point(u, dual), recorder)
        with recorder.timing("linear"):
            moved = u - start if sweeps and outer else None
            result = outer.solve(self, forcing, moved) if outer else self._solve(forcing)
        recorder.linear_iterations += result.cycles
        (du, dw), self.is_slow = self.changes(result.x), not result.converged
        converged = result.converged and (outer is not None or 0 < result.gain < UNSOUND)
        errors = UNDERESTIMATE * norm.sizes(result.error.reshape(self._b.shape))
        changes = norm.sizes(du)
        u, dual = u + du, Dual(dual.w + dw, dual.s) if dw.shape[1] else dual
        if sweeps and converged:
            with recorder.timing("tnnmg"):
                loads = outer.loads_after(u - start, dw) if outer else None
                u, mismatch, hangs = self._sweeps.after(Point(u, dual), du, loads, forcing)
            recorder.tnnmg_iterations += 1
            errors, changes = np.maximum(errors, mismatch), norm.sizes(u - start)
        norm.observe(u)
        self._changes = np.maximum(changes, self._first_sizes)
        correction = norm.relative(changes) if converged else np.inf
        recorder.count("newton_steps")
        recorder.record(correction, error := norm.relative(errors), 1.0)
        return NewtonStep(u, dual, correction, error, converged, changes, errors, hangs)

    def confirms(self, point: Point, error: float) -> bool:
        """Whether the last step was as large as its residual suggested, and has an energy."""
        allowed = self._changes + self.norm.scales * max(error, 1e-13)
        if not (self._relaxation <= LARGEST_RELAXATION * allowed).all():
            return False
        anisotropy = self._problem.anisotropy
        return anisotropy is None or isfinite(anisotropy.part.value(point.u))

    def _expand(self, point: Point) -> None:
        """Replace the anisotropy and the pointwise terms by their Taylor polynomials."""
        problem, n, u = self._problem, self._primal, point.u
        terms, self._centre = problem.terms, u
        self._load = problem.load if self._is_quadratic else problem.load.copy()
        if problem.pointwise:
            gradient, self._nodal = problem.pointwise.expand(u)
            self._load[:, :n] -= gradient
        else:
            self._nodal = self._nodes.zeros(n, n)
        if problem.anisotropy:
            terms = self._with_anisotropy(problem.anisotropy, u)
        elif self._is_first:
            self.matrix.begin(terms, terms)
        if problem.is_nonsmooth:
            if self._is_first:
                self._sweeps.begin(terms, self.matrix.totals, point)
            nodal = self._nodal if problem.pointwise else None
            self._sweeps.expand(problem.objective, terms, self._load[:, :n], nodal, u)

    def _with_anisotropy(self, anisotropy: Anisotropy, u: Floats) -> list[Term]:
        (part, a, laplacian), graph, terms = anisotropy, self._graph, self._problem.terms
        (gradient, hessian), block = part.linearise(u), np.zeros((self._width,) * 2)
        # The levels tell a new matrix by its identity, which a view changes.
        scalars, block[a, a] = np.ascontiguousarray(hessian[:, a : a + 1, a : a + 1]), 1.0
        self._load[:, a] += graph.multiply(scalars, u[:, [a]])[:, 0] - gradient[:, a]
        if self._is_first:
            own = graph.diagonal[: self._nodes.owned]
            ratio = np.divide(*self._nodes.sum([m.take(own).sum() for m in (scalars, laplacian)]))
            self._isotropic = BlockSum(graph, (), [*terms, (laplacian, ratio * block)]).terms
        self.matrix.begin(whole := [*terms, (scalars, block)], self._isotropic)
        return whole

    def _linearise(self, point: Point, recorder: Recorder) -> None:
        """Set the Jacobian and the residual."""
        (u, dual), n, problem, matrix, b = point, self._primal, self._problem, self.matrix, self._b
        with recorder.timing("assembly"):
            matrix.multiply(np.hstack([u, dual.w]) if self._width > n else u, b, with_nodal=False)
            np.subtract(self._load, b, out=b)
            if problem.pointwise and u is not self._centre:
                b[:, :n] -= np.einsum("iab,ib->ia", self._nodal, u - self._centre)
            b[self._nodes.owned :], bends = 0.0, None
            if problem.is_nonsmooth:
                bends = np.empty((self._nodes.owned, n))
                differentiate(nonsmooth_terms(problem.objective), u, b, bends)
            elif self._nodes.max(not (feasible := problem.objective.feasible).is_everything):
                b[:, :n][is_fixed := feasible.lower == feasible.upper] = 0.0
                bends = np.where(is_fixed[: self._nodes.owned], np.inf, 0.0)
        if self._is_first or problem.is_nonsmooth or not self._is_quadratic:
            with recorder.timing("setup"):
                known = matrix.set_ups
                matrix.set_up(self._nodal, bends, problem.shift and problem.shift(self._nodal))
                recorder.count("setups", matrix.set_ups - known)
        # The sweeps after the solve make that check, and have set the norm.
        self._relaxation = 0.0 if problem.is_nonsmooth else self.norm.sizes(b / matrix.pivots)
        if self._is_first and not problem.is_nonsmooth:
            stiffness = matrix.pivots[:, :n]
            self.norm.reset(stiffness, lambda: problem.load[:, :n] / stiffness)
            self.norm.observe(u)
        self._is_first = False

    def _solve(self, forcing: LinearGoal) -> KrylovResult:
        norm, first = self.norm, self._gmres.first_guess
        self.respond(None, None, first)
        if self.matrix.is_exact:
            return KrylovResult(first, np.zeros(len(first)), 1, True, 16.0)
        tolerance = forcing.relative
        if forcing.absolute and (size := norm.relative(self._first_sizes)):
            # GMRES's norm is a mean, which the largest nodal error may exceed.
            aim = 0.5 * forcing.absolute / (UNDERESTIMATE * size)
            tolerance = max(tolerance, min(aim, LOOSEST))
        cycles = forcing.max_cycles * (_SHIFTED if self._problem.shift else 1)
        limits = tolerance, cycles, self._rate
        result = self._gmres.solve(lambda x, y: self.respond(x, None, y), self.weights, *limits)
        # Nothing but a second cycle checks the first on the equations for w.
        self._rate = 1.0 if self.matrix.depth or self._width > self._primal else result.rate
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
            self._first_sizes = self.norm.sizes(result.reshape(b.shape))

    def changes(self, x: Floats) -> tuple[Floats, Floats]:
        """See `Block`."""
        nodal = self.matrix.without_held(x.reshape(self._b.shape))
        return nodal[:, : self._primal], nodal[:, self._primal :]
