"""Truncated Nonsmooth Newton Multigrid.

See C. Gräser, "Convex Minimization and Phase Field Models", 2011, chapter 4.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.jit import Floats, Indices, Mask, block
from dolfinx_nsn._algebra.model import Objective
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers import kernels
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.line_search import find_step
from dolfinx_nsn._solvers.linear import LinearSolver
from dolfinx_nsn._solvers.penalty import Penalty
from dolfinx_nsn._solvers.primal import NO_VECTOR, QuadraticModel, nonsmooth_terms
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._solvers.smoother import Smoother

# Growth beyond this leaves the data below the rounding error of the iterate.
_RUNAWAY = 1e12
# The Hessian of the smooth part is kept while the steps contract at least this fast.
_LAG = 0.2
# Steps that contract more slowly than these get fresh coarse levels, and then GMRES too.
_SLOW, _CRAWLING = 0.1, 0.5
# The share of a correction that is worth another visit of the smoother.
_NOTABLE = 1e-3


class Progress(NamedTuple):
    """The outcome of one step, on the gauge's scale."""

    correction: float
    error: float
    step_size: float


class TNNMG:
    """Minimises convex objectives that share their levels and the shape of their unknowns.

    Args:
        levels: The multigrid levels.
        width: The number of unknowns of a node.
        fixed_sum: Whether the feasible sets fix their sum.
        gauge: Measures the corrections.
        options: The settings.
        alone: Whether it solves whole problems. Its steps are then more thorough than those
            within Schur-Newton need to be.

    Attributes:
        widths: The number of unknowns of a node, and of independent ones among them.
        frozen: Unknowns that `steps` leaves alone, if any.
    """

    def __init__(
        self,
        levels: Levels,
        width: int,
        fixed_sum: bool,
        gauge: Gauge,
        options: Options,
        *,
        alone: bool,
    ) -> None:
        self._graph, self._nodes = levels.graph, levels.graph.nodes
        self._options, self._block, self.gauge = options, block(width), gauge
        jacobi = options.smoother == "jacobi"
        self.model = QuadraticModel(self._graph, jacobi)
        self._smoother = Smoother(self._graph, width, fixed_sum, jacobi)
        self.widths = width, width - fixed_sum
        self._linear = LinearSolver(levels, *self.widths, 0, alone, options)
        self.close = self._linear.inverse.close
        self.penalty: Penalty | None = None
        self.cycles, self._alone = 0, alone
        self.frozen: Mask | None = None

    def solve(self, objective: Objective, u: Floats, tolerance: float, recorder: Recorder) -> None:
        """Minimise in place, from a feasible u with current ghosts."""
        self.begin(objective, u)
        counted = self.cycles
        with recorder.timing("tnnmg"):
            self.relax(u)
            for progress in self.steps(u):
                recorder.tnnmg_iterations += 1
                recorder.linear_iterations += self.cycles - counted
                counted = self.cycles
                recorder.record(*progress)
                if recorder.has_converged(tolerance, self._options):
                    return
                if len(recorder.history) >= self._options.max_iterations:
                    raise recorder.failure("TNNMG", tolerance)

    def begin(self, objective: Objective, u: Floats) -> None:
        """Take up an objective, near the feasible point u."""
        self.objective, self.terms = objective, nonsmooth_terms(objective)
        self.model.expand_at(objective, u)
        self._smoother.begin(self.terms)
        self.gauge.reset(self.model.stiffness)
        self.gauge.observe(u)

    def relax(self, u: Floats, force: Floats | float = 0.0, moved: float = 0.0) -> Progress:
        """Begin to lower the objective minus force' u, in place, by nonlinear sweeps alone.

        `moved` is the size of the change that led to u, if there was one.
        """
        self._force, self._stepping = force, self.terms
        if self.frozen is not None:
            lower, upper = (np.where(self.frozen, u, bound) for bound in self.terms[:2])
            self._stepping = self.terms._replace(lower=lower, upper=upper)
        self._start, self._stepped = u.copy(), False
        self._load = self._load_at(u)
        self._smooth(u, moved, everywhere=True)
        self._first_scale = self._observe(u, None)
        correction = self.gauge(u - self._start)
        return Progress(correction, correction, 0.0)

    def steps(self, u: Floats) -> Iterator[Progress]:
        """Go on from `relax` with whole steps, for as long as the caller does."""
        start, first_scale, self._stepped = self._start, self._first_scale, True
        correction, rate = np.inf, 0.0
        while True:
            step_size, moved = self._correct(u, rate)
            self._smooth(u, moved, everywhere=False)
            if self.objective.smooth is not None:
                step_size = self._search_true_energy(u, start, renew=rate > _LAG)
            first_scale = self._observe(u, first_scale)
            previous, correction = correction, self.gauge(u - start)
            rate = min(correction / previous, 0.99) if previous else 0.0
            yield Progress(correction, correction * max(1, rate / (1 - rate)), step_size)
            start = u.copy()
            if self.objective.smooth is not None:
                self._load = self._load_at(u)
                self._smooth(u, correction, everywhere=True)
            elif self.penalty:
                self._load = self._load_at(u)

    def jump(self, start: Floats, step: float, direction: Floats, rows: Indices) -> Floats:
        """A new iterate from which `relax` can go on: the projection of start + step direction."""
        u = start.copy()
        kernels.move(self.terms, rows, start, step, direction, False, u, self._block)
        self._nodes.update(u)
        self.model.expand_at(self.objective, u)
        return u

    def renew_model(self, u: Floats) -> None:
        """Expand the model at u again, if more than sweeps have moved it since the last time."""
        if self._stepped:
            self.model.expand_at(self.objective, u)

    def candidate_rows(self) -> Indices:
        """Owned nodes among which are all that the last step left inactive."""
        return self._smoother.free_rows() if self.frozen is None else self._graph.owned_rows

    def _observe(self, u: Floats, first_scale: Floats | None) -> Floats:
        self.gauge.observe(u)
        scale = self.gauge.scales
        if first_scale is None or not first_scale.all():
            first_scale = scale
        if not (scale < np.inf).all() or (scale > _RUNAWAY * first_scale).any():
            raise ModelError(
                "The energy is unbounded below: it keeps falling as the unknown grows. Add a "
                "bound, a Dirichlet condition or a convex term that holds it."
            )
        return first_scale

    def _load_at(self, u: Floats) -> Floats:
        """The model's load. The penalty is so soft that its gradient can be frozen for a while."""
        load = self.model.load + self._force
        if self.penalty:
            load -= self.penalty.gradient(u)
        return load

    def _smooth(self, u: Floats, moved: float, *, everywhere: bool) -> None:
        scales = self.gauge.scales
        self._smoother.smooth(
            self.model, self._stepping, self._load, u, float(scales.max()) or 1.0,
            _NOTABLE * moved * float(scales.min()), everywhere=everywhere,
        )  # fmt: skip

    def _correct(self, u: Floats, rate: float) -> tuple[float, float]:
        """Add the truncated Newton correction, projected and damped.

        `rate` is the contraction of the step before.

        Returns:
            The damping, and the size of the change.
        """
        linear, truncation, load = self._linear, self._linear.truncation, self._load
        linear.struggling, shift = rate > _SLOW, self.penalty.shift if self.penalty else NO_VECTOR
        free = self._smoother.free_rows()
        residual = linear.set_up(self.model, self._stepping, load, u, free, shift)
        if rate > _CRAWLING:
            result = linear.solve(residual.copy(), np.zeros(0), lambda _: 0.02)
            x, cycles = linear.split(result.x)[0], result.cycles
        else:
            x, cycles = np.empty_like(residual), 1
            linear.inverse.apply(residual, x)
        self.cycles += cycles
        newton, rows = truncation.expand(x), truncation.rows

        length = self._best_length(x, residual) if self._alone else 1.0
        direction, step, gain = self._search(u, load, rows, newton, length)
        if step < 0.1:
            # Projection ruins a correction along a rigid motion; stop at the first contact instead.
            contact = self._search(u, load, rows, newton, self._first_contact(u, rows, newton))
            direction, step, gain = max((direction, step, gain), contact, key=lambda c: c[2])
        kernels.move(self.terms, rows, u, step, direction, True, u, self._block)
        self._nodes.update(u)
        return step, step * self.gauge(direction)

    def _best_length(self, x: Floats, residual: Floats) -> float:
        """The multiple of a correction that minimises the truncated quadratic model."""
        product = np.zeros_like(x)
        self._linear.system.multiply(x, product)
        slope, curvature = self._nodes.sum([np.vdot(x, residual), np.vdot(x, product)])
        return min(slope / curvature, 4.0) if slope > 0 and curvature > 0 else 1.0

    def _first_contact(self, u: Floats, rows: Indices, direction: Floats) -> float:
        change = direction[rows]
        room = np.where(change > 0, self.terms.upper[rows], self.terms.lower[rows]) - u[rows]
        moving = change != 0
        return float(-self._nodes.max(-(room[moving] / change[moving]).min(initial=1.0)))

    def _search(
        self, u: Floats, load: Floats, rows: Indices, newton: Floats, length: float
    ) -> tuple[Floats, float, float]:
        """Project a correction and minimise along it. Returns direction, step and rough gain."""
        direction = u.copy()
        kernels.move(self.terms, rows, u, length, newton, True, direction, self._block)
        direction -= u
        self._nodes.update(direction)
        slope = self._slope_along(self.model.matrix, load, rows, u, direction)
        at_zero = slope(0.0)
        if not at_zero < 0.0:
            return direction, 0.0, 0.0
        at_one = slope(1.0)
        if at_one <= 0.0:
            step = 1.0
        elif len(self.terms.functions) == 0:
            step = at_zero / (at_zero - at_one)
        else:
            step = find_step(slope, at_zero, at_one, slack=0.05)
        return direction, step, -at_zero * step

    def _slope_along(
        self, matrix: Floats, load: Floats, rows: Indices, u: Floats, direction: Floats
    ) -> Callable[[float], float]:
        """The slope of a quadratic, the penalty and the potential, as a function of the step."""
        arrays = self._graph.sparse(matrix)
        slope, curvature = self._nodes.sum(
            kernels.parabola(arrays, load, rows, u, direction, self._block)
        )
        if self.penalty:
            curvature += self.penalty.curvature(direction)

        def total(step: float) -> float:
            nodal = 0.0
            if len(self.terms.functions):
                nodal = self._nodes.sum(
                    kernels.potential_slope(self.terms, rows, u, step, direction)
                )
            return float(slope + step * curvature + nodal)

        return total

    def _search_true_energy(self, u: Floats, start: Floats, renew: bool) -> float:
        """Damp a change that lowered the model until it lowers the objective; move the model."""
        objective, model, smooth = self.objective, self.model, self.objective.smooth
        assert smooth is not None
        direction = u - start
        rows = direction[: self._nodes.owned].any(axis=1).nonzero()[0].astype(np.int32)
        load = self._load - model.load + objective.load
        rest = self._slope_along(objective.matrix, load, rows, start, direction)
        gradient = None

        def slope(step: float) -> float:
            nonlocal gradient
            if step != 1.0:
                kernels.move(self.terms, rows, start, step, direction, False, u, self._block)
                self._nodes.update(u)
            gradient = smooth.gradient(u)
            return rest(step) + self._nodes.dot(gradient, direction)

        step, at_one = 1.0, slope(1.0)
        bend = kernels.parabola(model.arrays, load, rows, start, direction, self._block)[1]
        # The model fell by about half its curvature, which a smaller slope cannot have undone.
        if not at_one <= 0.5 * self._nodes.sum(bend) and self.gauge(direction) > 1e-12:
            at_zero = self._slope_along(model.matrix, self._load, rows, start, direction)(0.0)
            if at_zero < 0.0:
                step = find_step(slope, at_zero, min(at_one, -1e30 * at_zero), slack=0.3)
        if renew or step < 1.0:
            model.expand_at(objective, u)
        else:
            model.shift_to(objective, u, gradient)
        return step
