"""Newton's steps on the truncated system."""

from math import isfinite

from dolfinx_nsn._solvers.convex.semismooth import NewtonStep
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.linear.systems import SIMILAR, LinearGoal, Outer
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion, Model
from dolfinx_nsn._solvers.nonconvex.functional import Point


class Truncated:
    """Semismooth steps on the Taylor models of any functional. It is a `Linearisation`.

    Args:
        solver: Takes the steps.
        expansion: The functional's expansion at the guess.
    """

    def __init__(self, solver: Solver, expansion: Expansion) -> None:
        self._solver, self._expansion, self.norm = solver, expansion, solver.norm
        self._last: NewtonStep | None = None
        self._model: Model
        self.is_exact = False

    def step(
        self, point: Point, forcing: LinearGoal, recorder: Recorder, outer: Outer | None = None
    ) -> NewtonStep:
        """See `Linearisation`."""
        with recorder.timing("assembly"):
            if self._last is None or not self._model.is_exact:
                if self._last:
                    self._expansion = self._expansion.moved_to(point.u)
                self._model = model = self._expansion.model(0.0, 0.0)
                # The model holds a potential as it is, but the linear solve does not.
                self.is_exact = model.is_exact and not len(model.objective.potential.slopes)
        forcing = forcing._replace(is_similar=bool(self._last and self._last.correction < SIMILAR))
        problem = self._model.objective, self._expansion.functional.coupling
        self._last = self._solver.newton_step(*problem, *point, recorder, forcing, outer)
        return self._last

    def confirms(self, point: Point, error: float) -> bool:
        """Whether the energy is defined, and the equations hold."""
        smooth = self._expansion.functional.objective.smooth
        is_defined = smooth is None or smooth.is_polynomial or isfinite(smooth.value(point.u))
        return is_defined and self._solver.meets_equations(point.u, point.dual, error)
