"""The lengths of a descent's steps, judged by the true functional. All calls are collective."""

from math import inf, isfinite

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.nonconvex.anderson import Anderson
from dolfinx_nsn._solvers.nonconvex.expansion import CONVEX_DAMPING, Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point, lagrangian

# A step must gain between these multiples of what its model promised. One that gains far more has
# leapt over a ridge, beyond which the functional may have no bottom.
_LEAST_GAIN, _MOST_GAIN = 1e-4, 10.0
# The share of that sum which the residual of the equations may make up.
_SOUND = 0.01
# Lest it leap over a ridge, no extrapolation changes a field by more than this share of its size.
_REACH = 0.3
# A bottom is looked for in strides of this factor, until beyond any quantity in SI units.
_STRIDE, _FAR = 10.0, 1e50
# The p-Laplacian grows from a tiny first iterate, but only what nothing holds grows to this size.
_DRIFTED = 1e12


def backtrack(
    functional: Functional, model: Objective, ends: tuple[Point, Point], value: float
) -> tuple[float, float]:
    """The first of the steps 1, 1/2, 1/4, ... that gains as its model says, and its value.

    The step is 0 if there is none. With an infinite `value`, any defined point will do.
    """
    (start, end), coupling = ends, functional.coupling
    promised = lagrangian(model, coupling, start) - lagrangian(model, coupling, end)
    noise, step = _noise(model, end, value), 1.0
    while promised >= -noise and step > 1e-3:
        new_value = functional.value(between(start, end, step, model))
        least, most = _LEAST_GAIN * step * promised - noise, _MOST_GAIN * promised + noise
        if isfinite(new_value) and least <= value - new_value <= most:
            return step, new_value
        step /= 2
    return 0.0, value


def between(start: Point, end: Point, step: float, objective: Objective) -> Point:
    """start + step (end - start), with rounding errors kept within the bounds."""
    if step == 1.0:
        return end
    feasible = objective.feasible
    u = np.clip(start.u + step * (end.u - start.u), feasible.lower, feasible.upper)
    return Point(u, start.dual.plus(step, end.dual.plus(-1.0, start.dual)))


def has_sound_value(functional: Functional, point: Point) -> bool:
    """Whether w' (B u + C w - target) is small, as the Lagrangian needs to be of any use.

    A wrong w lowers the Lagrangian without end, which would pass for a gain.
    """
    if (coupling := functional.coupling) is None:
        return True
    graph, (u, (w, _)) = functional.objective.graph, point
    defect = graph.defect(coupling.matrix, u, coupling.compliance, w, coupling.target)
    return abs(graph.nodes.dot(w, defect)) <= _SOUND * _size_of_terms(functional.objective, u)


def has_no_bottom(expansion: Expansion, point: Point) -> bool:
    """Whether the functional keeps falling along the multiples of an iterate that has grown.

    A convex one falls along its null space only, which those multiples miss by rounding.
    """
    functional, nodes = expansion.functional, expansion.functional.objective.graph.nodes

    def size(u: Floats) -> float:
        return float(nodes.max(np.abs(u).max(initial=0.0)))

    if expansion.is_convex and size(point.u) > _DRIFTED:
        return True
    point = Point(point.u, Dual(0 * point.dual.w, 0 * point.dual.s))
    value = functional.value(point)
    while size(point.u) < _FAR:
        farther = functional.feasible(point._replace(u=_STRIDE * point.u))
        last, value = value, functional.value(farther)
        if size(farther.u) < 2 * size(point.u) or not value < last:
            return last == -inf
        point = farther
    return True


def _size_of_terms(objective: Objective, u: Floats) -> float:
    graph = objective.graph
    return graph.nodes.dot(np.abs(graph.diagonal_of(objective.matrix)), u**2)


def _noise(objective: Objective, point: Point, value: float) -> float:
    return LAST_DIGITS * (abs(value) + _size_of_terms(objective, point.u)) if value < inf else inf


class Damping:
    """The damping of the models: more after a poor step, and less after full ones.

    A level that worked is kept for longer each time that a lower one fails after it.
    """

    # Below the first it is dropped; beyond the second, steps are lost in rounding.
    _LEAST, _MOST = 1e-3, 1e12
    _LONGEST_WAIT = 16

    def __init__(self, level: float) -> None:
        self.level = level
        self._drops, self._wait, self._waited = 1, 0, 0
        self._last_good: float | None = None

    def adapt(self, was_full: bool) -> None:
        """Choose the level after a step, which was taken in full or not."""
        if was_full:
            self._last_good, self._waited = self.level, self._waited + 1
            if self._waited > self._wait:
                self._drops += 1
                self.level /= 1.5 ** min(self._drops, 8)
                self.level *= self.level >= self._LEAST
            return
        level = max(4 * self.level, 30 * self._LEAST)
        if self._last_good is not None and self._last_good > self.level:
            level, self._wait = self._last_good, min(2 * self._wait + 1, self._LONGEST_WAIT)
        elif self.level < CONVEX_DAMPING:
            level = min(level, CONVEX_DAMPING)
        self.level, self._drops, self._waited = level, 0, 0
        if level > self._MOST:
            raise ConvergenceError(
                "No step from the present values lowers the energy, though they are no minimiser. "
                "Check that the energy is differentiable there; in a flow, try a smaller dt."
            )


class Acceleration:
    """Speeds up steps whose models are too stiff, and which therefore converge only linearly.

    Anderson's mixing finds where such steps lead. If they lead away from a saddle, the mixture lies
    behind them and is higher, and the last step is lengthened instead.
    """

    def __init__(self, functional: Functional, norm: RelativeNorm) -> None:
        self._functional, self._norm = functional, norm
        self.restart()

    def restart(self) -> None:
        """Forget the steps so far."""
        self._mixer = Anderson(self._norm.nodes.sum)
        self._scales = self._norm.scales.copy()

    def beyond(self, start: Point, end: Point, value: float) -> tuple[Point, float]:
        """A point no higher than the end of a step, which has this value, and its own value."""
        pairs = zip(self._norm.parts, self._scales, strict=True)
        changes = [(end.u - start.u)[part].ravel() / (scale or 1.0) for part, scale in pairs]
        u, w, s = self._mixer.next([end.u, *end.dual], np.concatenate(changes))
        if u is not end.u:
            mixed, new_value = self._towards(end, Point(u, Dual(w, s)), 1.0)
            if new_value <= value + _noise(self._functional.objective, end, value):
                return mixed, new_value
            self.restart()
        best = end, value
        for doublings in range(1, 10):
            longer = self._towards(end, start, 1.0 - 2.0**doublings)
            if not longer[1] < best[1] - _noise(self._functional.objective, end, value):
                break
            best = longer
        return best

    def _towards(self, point: Point, other: Point, step: float) -> tuple[Point, float]:
        """point + step (other - point), cut short at the first bound to keep the equations."""
        objective, change = self._functional.objective, step * (other.u - point.u)
        room = np.where(change > 0, objective.feasible.upper, objective.feasible.lower) - point.u
        moving = change != 0
        share = -self._norm.nodes.max(-(room[moving] / change[moving]).min(initial=1.0))
        share = min(share, _REACH / (self._norm(change) or 1.0))
        # `between` would return `other` itself for a step of 1, without clipping it.
        found = between(point, other, step * share * (1 - 1e-12), objective)
        return found, self._functional.value(found)
