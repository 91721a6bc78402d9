"""Descent on a functional plus a costly term that has no sparse Hessian, as in optimal design.

As in L. Blank and C. Rupprecht, "An extension of the projected gradient method to a Banach space
setting with application in structural topology optimization", 2015, gradient steps are projected
in a metric that holds the functional's own Hessian. A mass at each node stands in for the curvature
of the costly term. All calls are collective.

Their BFGS updates gain nothing where interfaces travel, as old secants lie where those were.
Momentum and a mass for each node do better, also on convex problems.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Protocol

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Coupling, Objective
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.monitor.stopping import Runaway, Stopping
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point
from dolfinx_nsn._solvers.nonconvex.masses import Masses

# A step must gain this share of what its model promises.
_LEAST_GAIN = 1e-4
# Unless the user states a tolerance, the method also ends when so many steps have not shrunk by a
# digit, and have gained less than a share of the value. The second is for a costly term that is
# concave in places: on a fine mesh, the conductor's trunks creep for 1,700 steps, and gain 0.5%.
_WINDOW, _STALLED, _CREEPING = 10, 1e-4, 1e-3
# After k full steps, the next carries on with the share k / (k + this) of the last.
_FRICTION = 1.5
# The gradient is extrapolated over this share of that motion, which damps the stiff modes.
_FORESIGHT = 0.5
# The costly term may err by this share of the last gain, and by the second of itself.
_OF_GAIN, _ROUGHEST = 0.1, 1e-4
# A relaxed limit is tightened within so many steps. The conductor's value is a third lower for it.
# With half as many, its interfaces then creep for the steps that were saved, and it ends higher.
_TIGHTENING = 80
# It takes this multiple of Options.max_iterations, as `Descent` does.
_STEPS = 4

# Minimises a convex objective under integral constraints, from a start and to a tolerance.
type Minimise = Callable[[Objective, Coupling | None, Point, float], Point]


class CostlyTerm(Protocol):
    """A smooth function of all unknowns."""

    def value(self, u: Floats, accuracy: float = 0.0) -> float:
        """Its value, to a relative accuracy that the gradient shares; inf where it has none."""

    def gradient(self) -> Floats:
        """Its gradient at the point of the last `value`, with current ghosts."""

    def revised(self) -> float:
        """That value again, which the work for the gradient may have made more accurate."""


class ProjectedGradient:
    """Finds local minimisers.

    Args:
        minimise: Solves the models.
        norm: Measures changes.
        volumes: The lumped mass of each unknown.
        options: The settings.
    """

    def __init__(
        self, minimise: Minimise, norm: RelativeNorm, volumes: Floats, options: Options
    ) -> None:
        self._minimise, self._norm, self._volumes = minimise, norm, volumes
        self._options = replace(options, max_iterations=_STEPS * options.max_iterations)
        self._dot = norm.nodes.dot

    @np.errstate(all="ignore")
    def descend(
        self,
        functional: Functional,
        costly: CostlyTerm,
        start: tuple[Point, Floats],
        tolerance: float,
        recorder: Recorder,
    ) -> Point:
        """A minimiser, for which `costly` was last called.

        `start` holds a point at which `costly` is defined, and by how much the total of each
        integral is relaxed at first.
        """
        (point, relaxed), norm, own = start, self._norm, replace(functional, coupling=None)
        own_value = own.value(point)
        values, slope = [own_value + costly.value(point.u)], costly.gradient()
        stopping, runaway = Stopping("The design iteration", tolerance, self._options), Runaway()
        masses, sizes = Masses(norm, self._volumes, own.objective.feasible, point.u, slope), [1.0]
        step = turn = np.zeros_like(point.u)
        streak, is_concave, has_stalled = 0, False, False
        expansion = Expansion(own, point.u, own.objective.matrix.copy())
        while True:
            relaxed = relaxed * (len(sizes) <= _TIGHTENING and sizes[-1] > tolerance)
            shift = relaxed * (1 - (len(sizes) - 1) / _TIGHTENING)
            coupling = functional.coupling and _shifted(functional.coupling, shift)
            momentum = streak / (streak + _FRICTION)
            ahead, foreseen = momentum * step, slope + _FORESIGHT * momentum * turn
            expansion = expansion.moved_to(point.u)
            model = _model(expansion, (point.u, ahead), masses.values, foreseen)
            # At its worst node, a model may err by as much as the last step: the conductor does no
            # better with 3% of that. The last one is solved closely, so that the integrals hold.
            closeness = max(sizes[-1] * (not has_stalled), 0.1 * tolerance)
            target = self._minimise(model, coupling, point._replace(u=point.u + ahead), closeness)
            norm.observe(target.u)
            runaway.check(norm.scales)
            sizes.append(size := norm(change := target.u - point.u))
            # A step that also has to restore a limit may spend what the multiplier says it costs.
            cost = self._dot(coupling.force(model.graph, *target.dual), change) if coupling else 0.0
            promised = own_value - own.value(target) - self._dot(slope, change)
            accuracy = min(_OF_GAIN * abs(promised + cost) / (abs(values[-1]) or inf), _ROUGHEST)
            rough = partial(costly.value, accuracy=accuracy)
            share, u = _search(own, rough, (point, change), values[-1], promised, cost)
            recorder.record(share * size, size, share)
            if share:
                turn, step = (new_slope := costly.gradient()) - slope, u - point.u
                is_concave |= self._dot(step, turn) < 0 and size > _ROUGHEST
                masses.fit(step, turn)
                slope, own_value = new_slope, own.value(point._replace(u=u))
                values.append(own_value + costly.revised())
            elif not streak:
                # The last value may have been too low.
                values[-1], slope = own_value + costly.value(u), costly.gradient()
                masses.scale(100)
            point, streak = Point(u, target.dual), streak + 1 if share == 1 else 0
            error = inf if relaxed.any() else 0.0 if has_stalled and share == 1 else size
            has_stalled = self._has_stalled(values, sizes, is_concave)
            if stopping.is_reached(error):
                costly.value(u)
                costly.gradient()
                return point

    def _has_stalled(self, values: list[float], sizes: list[float], is_concave: bool) -> bool:
        if self._options.tolerance is not None or len(values) <= 2 * _WINDOW:
            return False
        share = _CREEPING if is_concave else _STALLED
        scale = min(abs(values[-1]), max(values) - min(values))
        creeps = max(sizes[-_WINDOW:]) > 0.1 * max(sizes[-2 * _WINDOW : -_WINDOW])
        return creeps and bool(np.ptp(values[-1 - _WINDOW :]) < share * scale)


def _model(
    expansion: Expansion, motion: tuple[Floats, Floats], masses: Floats, slope: Floats
) -> Objective:
    """The convex model at u. Its masses and its damping pull towards where the momentum leads."""
    (u, ahead), model = motion, expansion.model(1.0, 0.0).objective
    model.graph.add_to_diagonal(model.matrix, masses)
    model.load += masses * (u + ahead) - slope
    if expansion.convexifier is not None:
        model.load += np.einsum("iab,ib->ia", expansion.convexifier, ahead)
    return model


def _shifted(coupling: Coupling, shift: Floats) -> Coupling:
    """Integrals with other totals."""
    totals, conserved = coupling.totals + shift, coupling.conserved
    return replace(coupling, totals=totals, conserved=conserved and (conserved[0], totals))


def _search(
    own: Functional,
    costly: Callable[[Floats], float],
    line: tuple[Point, Floats],
    value: float,
    promised: float,
    cost: float,
) -> tuple[float, Floats]:
    """The first share of a change that gains, and the point there; 0 if there is none."""
    (point, change), feasible = line, own.objective.feasible
    share, cost, noise = 1.0, max(cost, 0.0), CANCELLED * abs(value)
    while promised + cost > -noise and share > 1e-3:
        u = np.clip(point.u + share * change, feasible.lower, feasible.upper)
        new = own.value(point._replace(u=u)) + costly(u)
        if value - new + share * cost >= _LEAST_GAIN * share * (promised + cost) - noise:
            return share, u
        share /= 3
    return 0.0, point.u
