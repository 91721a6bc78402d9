"""Descent on a functional plus a costly term that has no sparse Hessian, as in optimal design.

As in L. Blank and C. Rupprecht, "An extension of the projected gradient method to a Banach space
setting with application in structural topology optimization", 2015, gradient steps are projected
in a metric that holds the functional's own Hessian. A mass at each node stands in for the curvature
of the costly term. All calls are collective.
"""

from collections.abc import Callable
from dataclasses import replace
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

# The first step moves no unknown by much more than this share of its range.
_FIRST_MOVE = 0.2
# A step must gain this share of what its model promises.
_LEAST_GAIN = 1e-4
# A model is minimised to this share of the last step.
_MODEL_ACCURACY = 0.01
# Interfaces creep for long at no gain. So unless the user states a tolerance, the method also ends
# when so many steps have gained less than this share of the value, and have not shrunk by a digit.
_WINDOW, _STALLED = 10, 1e-4
# A relaxed limit is tightened within so many steps. The conductor's value is a third lower for it;
# twice as many gain another 3%.
_TIGHTENING = 40
# It takes this multiple of Options.max_iterations, as `Descent` does.
_STEPS = 4

# Minimises a convex objective under integral constraints, from a start and to a tolerance.
type Minimise = Callable[[Objective, Coupling | None, Point, float], Point]


class CostlyTerm(Protocol):
    """A smooth function of all unknowns."""

    def value(self, u: Floats) -> float:
        """Its value; inf where it is not defined."""

    def gradient(self) -> Floats:
        """Its gradient at the point of the last `value`, with current ghosts."""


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
        values, slope = [own.value(point) + costly.value(point.u)], costly.gradient()
        stopping, runaway = Stopping("The design iteration", tolerance, self._options), Runaway()
        masses, sizes = self._first_masses(own.objective, point.u, slope), [1.0]
        while True:
            relaxed = relaxed * (len(sizes) <= _TIGHTENING and sizes[-1] > tolerance)
            shift = relaxed * (1 - (len(sizes) - 1) / _TIGHTENING) ** 2
            coupling = functional.coupling and _shifted(functional.coupling, shift)
            model = Expansion(own, point.u).model(1.0, 0.0).objective
            model.graph.add_to_diagonal(model.matrix, masses)
            model.load += masses * point.u - slope
            accuracy = max(_MODEL_ACCURACY * sizes[-1], 0.1 * tolerance)
            target = self._minimise(model, coupling, point, accuracy)
            norm.observe(target.u)
            runaway.check(norm.scales)
            sizes.append(size := norm(change := target.u - point.u))
            # A step that also has to restore a limit may spend what the multiplier says it costs.
            cost = self._dot(coupling.force(model.graph, *target.dual), change) if coupling else 0.0
            promised = own.value(point) - own.value(target) - self._dot(slope, change)
            share, u, value = _search(own, costly, (point, change), values[-1], promised, cost)
            recorder.record(share * size, size, share)
            if share:
                old_slope, slope = slope, costly.gradient()
                masses = self._masses_after(masses, u - point.u, slope - old_slope)
                values.append(value)
            else:
                masses = 100 * masses
            point = Point(u, target.dual)
            has_stalled = share == 1 and self._has_stalled(values, sizes)
            if stopping.is_reached(inf if relaxed.any() else 0.0 if has_stalled else size):
                if not share:
                    costly.value(u)
                    costly.gradient()
                return point

    def _has_stalled(self, values: list[float], sizes: list[float]) -> bool:
        if self._options.tolerance is not None or len(values) <= 2 * _WINDOW:
            return False
        scale = min(abs(values[-1]), max(values) - min(values))
        creeps = max(sizes[-_WINDOW:]) > 0.1 * max(sizes[-2 * _WINDOW : -_WINDOW])
        return creeps and bool(np.ptp(values[-1 - _WINDOW :]) < _STALLED * scale)

    def _first_masses(self, objective: Objective, u: Floats, slope: Floats) -> Floats:
        """For each function, the mass under which the costly term moves it by a fair share."""
        norm, feasible, masses = self._norm, objective.feasible, np.zeros_like(u)
        ranges = norm.sizes(np.nan_to_num(feasible.upper - feasible.lower, posinf=0.0))
        forces = norm.sizes(slope / self._volumes)
        for part, span, size, force in zip(norm.parts, ranges, norm.sizes(u), forces, strict=True):
            masses[part] = (force or 1.0) / (_FIRST_MOVE * (span or size or 1.0))
        return masses * self._volumes

    def _masses_after(self, masses: Floats, step: Floats, change: Floats) -> Floats:
        """Scale them to the costly term's curvature along a step, as Barzilai and Borwein do."""
        inertia = self._dot(step, masses * step)
        response = self._dot(change, np.where(step != 0, change / masses, 0.0))
        return masses * np.clip((response / inertia) ** 0.5 if inertia else 1.0, 0.1, 10.0)


def _shifted(coupling: Coupling, shift: Floats) -> Coupling:
    """Integrals with other totals."""
    totals, conserved = coupling.totals + shift, coupling.conserved
    return replace(coupling, totals=totals, conserved=conserved and (conserved[0], totals))


def _search(
    own: Functional,
    costly: CostlyTerm,
    line: tuple[Point, Floats],
    value: float,
    promised: float,
    cost: float,
) -> tuple[float, Floats, float]:
    """The first share of a change that gains, the point there and its value; 0 if there is none."""
    (point, change), feasible = line, own.objective.feasible
    share, cost, noise = 1.0, max(cost, 0.0), CANCELLED * abs(value)
    while promised + cost > -noise and share > 1e-3:
        u = np.clip(point.u + share * change, feasible.lower, feasible.upper)
        new = own.value(point._replace(u=u)) + costly.value(u)
        if value - new + share * cost >= _LEAST_GAIN * share * (promised + cost) - noise:
            return share, u, new
        share /= 3
    return 0.0, point.u, value
