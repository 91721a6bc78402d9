"""Hands the solvers the algebraic problem behind a public one, with parts of it replaced."""

from dataclasses import replace

import numpy as np
from checks import COMM

from dolfinx_nsn import Options
from dolfinx_nsn._algebra.problems import NodeShape
from dolfinx_nsn._models.start import read_start
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder


class Algebraic:
    """The objective, the coupling and a solver for a problem in one unknown."""

    def __init__(self, problem, sums=(), totals=()):
        model = self.model = problem.__stationary__.model
        self.graph, nodes = model.layout.graph, model.nodes
        self.objective = model.objective(model.energy.matrix, model.energy.load)
        if sums:
            total = np.tile(totals, (nodes.size, 1))
            self.objective.feasible = replace(model.feasible, total=total, sums=sums)
        self.coupling = model.dual.coupling if model.dual else None
        dual_width = model.dual.fields.width if model.dual else None
        shape = NodeShape(model.fields.width, sums, dual_width)
        parts = [(slice(0, nodes.owned), slice(0, shape.width))]
        self.solver = Solver(model.levels, shape, parts, 1e-10, Options())
        self.u, self.dual = read_start(model), Dual(nodes.zeros(dual_width or 0), np.zeros(0))
        self.recorder = Recorder(COMM)

    def solve(self, *goal):
        inputs = self.objective, self.coupling, self.u, self.dual, self.recorder
        self._take(*self.solver.solve(*inputs, *goal))

    def newton_step(self, forcing=1e-3, tolerance=1e-12):
        inputs = self.objective, self.coupling, self.u, self.dual, self.recorder
        step = self.solver.newton_step(*inputs, LinearGoal(forcing, tolerance))
        self._take(step.u, step.dual)
        return step

    def _take(self, u, dual):
        self.u, self.dual = u, dual
        self.model.fields.write(u, self.model.unknowns)
