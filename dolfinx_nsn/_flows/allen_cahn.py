"""The Allen-Cahn equation."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._flows.flow import Flow
from dolfinx_nsn._flows.mobility import Mobility
from dolfinx_nsn._flows.schemes import Formula
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields

# Where the mobility vanishes, this fraction of its largest value stands in for it.
_FROZEN = 1e-14


class AllenCahn(Flow):
    """The flow du/dt = -mobility dE/du. Each step is a convex minimisation.

    The arguments are those of `CahnHilliard`. Any linear equation may be a constraint:
    `u * dx == volume` gives the volume-preserving flow.
    """

    def _set_up(self, mobility: Any) -> Dual:
        model, layout = self._model, self._model.layout
        self._mobility = Mobility(model, mobility, in_space=False)
        self._floor = fem.Constant(layout.mesh, 0.0)
        if self._mobility.couples_components:
            shape = self._mobility.expression.ufl_shape
            self._drag = fem.Function(fem.functionspace(layout.mesh, ("DG", 0, shape)))
            fields, drag = model.fields, self._drag
        else:
            fields = Fields(layout, [layout.space])
            drag = 1 / ufl.max_value(self._mobility.expression, self._floor)
        trial, test = ufl.TrialFunction(fields.spaces[0]), ufl.TestFunction(fields.spaces[0])
        self._metric_form = MatrixForm(fields, fields, [[ufl.inner(drag * trial, test) * self._dx]])
        dual = model.dual
        self._solver = model.solver(dual.fields.width if dual else None, 1e-8)
        return (
            Dual(dual.fields.zeros(), np.zeros(len(dual.integrals)))
            if dual
            else Dual(self._nodes.zeros(0), np.zeros(0))
        )

    def _metric(self) -> Floats:
        """The mass matrix over the mobility."""

        def assemble() -> Floats:
            floor = self._floor.value = _FROZEN * self._mobility.largest or 1e-100
            if not self._mobility.couples_components:
                return self._metric_form.assemble() * np.eye(len(self._plane))
            values, vectors = np.linalg.eigh(
                self._plane.T @ self._mobility.at_midpoints() @ self._plane
            )
            vectors = self._plane @ vectors
            drag = vectors / np.maximum(values, floor)[:, None, :] @ vectors.swapaxes(1, 2)
            self._drag.x.array[: drag.size] = drag.ravel()
            return self._metric_form.assemble()

        return self._cached("metric", assemble, self._mobility.version)

    def _solve(self, step: Formula, load: Floats, recorder: Recorder) -> tuple[Floats, Dual]:
        model = self._model
        with recorder.timing("assembly"):
            metric, energy = self._metric(), self._implicit_matrix()
            matrix = self._cached(
                "step", lambda: energy + metric / step.tau, energy, metric, step.tau
            )
            self._graph.multiply_add(metric, step.base, load, 1 / step.tau)
        coupling = model.dual.coupling if model.dual else None
        return self._solver.solve(
            model.objective(matrix, load), coupling, step.guess, self._dual, recorder
        )

    def _implicit_limit(self) -> float:
        return self._convexity.allen_cahn_limit(self._mobility.largest)

    def _dissipation(self, step: Formula, u: Floats, dual: Dual) -> float:
        change = u - step.base
        return self._nodes.dot(change, self._graph.multiply(self._metric(), change)) / step.tau

    def _error_scale(self, u: Floats) -> float:
        return max(self._norm(state) for state in (u, *(state.u for state in self._past)))
