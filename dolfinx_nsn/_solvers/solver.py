"""The entry to the solvers: picks the method, and finds it a start on coarser meshes."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.model import Coupling, Objective
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.anchor import springs
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.gauge import Gauge
from dolfinx_nsn._solvers.nested import Coarsening
from dolfinx_nsn._solvers.primal import objective_value, project
from dolfinx_nsn._solvers.report import ROUNDING_FLOOR, Recorder
from dolfinx_nsn._solvers.schur_newton import SchurNewton
from dolfinx_nsn._solvers.tnnmg import TNNMG

# A coarse solution need not be much better than the discretisation.
_NESTED_TOLERANCE = 1e-3


class Solver:
    """Solves a sequence of problems of one shape. Inputs are never changed.

    Args:
        levels: The multigrid levels.
        width: The number of primal unknowns of a node.
        fixed_sum: Whether the feasible sets fix their sum.
        dual_width: The number of dual unknowns of a node, or None if there is no coupling.
        parts: The owned rows and the slots of each unknown function.
        tolerance: The relative tolerance.
        options: The settings.
    """

    def __init__(
        self, levels: Levels, width: int, fixed_sum: bool, dual_width: int | None,
        parts: Sequence[tuple[slice, slice]], tolerance: float, options: Options,
    ) -> None:  # fmt: skip
        self._levels, self._options, self.tolerance = levels, options, tolerance
        self._shape = width, fixed_sum, dual_width
        self.gauge = Gauge(levels.graph.nodes, parts)
        self._method: TNNMG | SchurNewton = (
            TNNMG(levels, width, fixed_sum, self.gauge, options, alone=True)
            if dual_width is None
            else SchurNewton(levels, width, fixed_sum, dual_width, self.gauge, options)
        )

    def solve(
        self, objective: Objective, coupling: Coupling | None, u: Floats, dual: Dual,
        recorder: Recorder, *, nested: bool = False, warm: bool = False, sharpen: float = 1.0,
    ) -> tuple[Floats, Dual]:  # fmt: skip
        """The solution, with current ghosts, from any start.

        `nested` marks a poor start and `warm` a good one; `sharpen` is a factor on the tolerance.
        """
        tolerance = max(sharpen * self.tolerance, min(self.tolerance, 1e-13))
        u = u.copy()
        project(objective, u)
        if nested and self._options.nested_iteration and self._can_coarsen(coupling):
            with recorder.timing("coarser meshes"):
                u, dual = self._nested_start(objective, coupling, u, dual)
        with closing(self._method) as method:
            if isinstance(method, TNNMG):
                method.solve(objective, u, tolerance, recorder)
                return u, dual
            assert coupling is not None
            return method.solve(objective, coupling, u, dual, tolerance, recorder, warm)

    def solve_anchored(
        self, objective: Objective, coupling: Coupling | None, u: Floats, dual: Dual,
        recorder: Recorder, *, nested: bool = False,
    ) -> tuple[Floats, Dual]:  # fmt: skip
        """As `solve`, for an objective that need not be strictly convex."""
        stiffness = None
        if coupling is not None:
            stiffness = springs(objective, coupling, u, self.gauge, self._levels.gap)
        if stiffness is None:
            return self.solve(objective, coupling, u, dual, recorder, nested=nested)
        correction, anchored = np.inf, None
        for _ in range(self._options.max_iterations):
            if anchored is None:
                anchored = replace(objective, matrix=objective.matrix.copy())
                objective.graph.add_to_diagonal(anchored.matrix, stiffness)
            anchor, anchored.load = u, objective.load + stiffness * u
            u, dual = self.solve(anchored, coupling, anchor, dual, recorder)
            previous, correction = correction, self.gauge(u - anchor)
            if correction <= 3 * self.tolerance or previous <= correction < ROUNDING_FLOOR:
                return u, dual
            if correction > 0.2 * previous:
                stiffness, anchored = stiffness / 10, None
        raise recorder.failure("The proximal iteration", self.tolerance)

    def _can_coarsen(self, coupling: Coupling | None) -> bool:
        levels = self._levels
        if coupling is not None:
            return levels.nested > 0 and not len(coupling.totals)
        return bool(levels.transfers) and levels.first_eliminated is None

    def _nested_start(
        self, objective: Objective, coupling: Coupling | None, u: Floats, dual: Dual
    ) -> tuple[Floats, Dual]:
        levels = self._levels.without_finest()
        coarsening = Coarsening(self._levels.transfers[0], objective.feasible)
        if coupling is not None:
            # Meshes that do not resolve the interface cost many steps and give a poor start.
            levels.nested = 0
        rows = slice(0, levels.graph.nodes.owned)
        parts = [(rows, slots) for _, slots in self.gauge.parts]
        tolerance = _NESTED_TOLERANCE if coupling is None else 1e-2
        options = replace(self._options, max_iterations=30)
        coarse = Solver(levels, *self._shape, parts, tolerance, options)
        # The coarse problem only offers a start: its bounds may leave it without a solution.
        with suppress(ConvergenceError, ModelError):
            coarse_u, coarse_dual = coarse.solve(
                coarsening.objective(objective, u),
                None if coupling is None else coarsening.coupling(coupling),
                coarsening.inject(u),
                Dual(coarsening.inject(dual.w), dual.s),
                Recorder(levels.graph.nodes.comm, verbose=False),
                nested=True,
            )
            start = coarsening.prolong(coarse_u)
            project(objective, start)
            if coupling is not None:
                return start, Dual(coarsening.prolong(coarse_dual.w), dual.s)
            if objective_value(objective, start) < objective_value(objective, u):
                return start, dual
        return u, dual
