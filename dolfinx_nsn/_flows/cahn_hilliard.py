"""The Cahn-Hilliard equation."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.model import Coupling, FeasibleSet
from dolfinx_nsn._discrete.assembly import MatrixForm, scalar_matrix
from dolfinx_nsn._discrete.coupling import conserved_rows, with_conserved
from dolfinx_nsn._discrete.layout import Fields
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.flow import Flow
from dolfinx_nsn._flows.masses import Masses
from dolfinx_nsn._flows.mobility import Mobility
from dolfinx_nsn._flows.schemes import Formula, State
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder


class CahnHilliard(Flow):
    """The flow du/dt = div(mobility grad w), w = dE/du, with no flux through the boundary.

    For a scalar `u`, a matrix mobility acts in space; for a vector-valued one, between the
    components. On the simplex a scalar mobility M stands for M (I - 11'/N).
    """

    w: fem.Function
    """The chemical potential. On the simplex its components sum to zero."""

    def _set_up(self, mobility: Any) -> Dual:
        model, layout = self._model, self._model.layout
        if model.dual and model.dual.nodewise:
            raise ModelError(
                f"CahnHilliard cannot hold the constraint {model.dual.nodewise[0].name}. It takes "
                "bounds, a fixed sum of all components, and integral equations."
            )
        self.w = fem.Function(self.u.function_space, name="w")
        self._mobility = Mobility(model, mobility, in_space=True)
        fields = (
            model.fields if self._mobility.couples_components else Fields(layout, [layout.space])
        )
        trial, test = ufl.TrialFunction(fields.spaces[0]), ufl.TestFunction(fields.spaces[0])
        flux = self._mobility.expression * ufl.grad(trial)
        self._flux_form = MatrixForm(fields, fields, [[ufl.inner(flux, ufl.grad(test)) * ufl.dx]])
        mass = scalar_matrix(layout, lambda u, v: u * v * self._dx)
        # The solver's w has one coordinate for each column of the plane.
        self._mass = np.ascontiguousarray(mass * self._plane.T)
        self._mass_transposed = np.ascontiguousarray(self._mass.swapaxes(1, 2))
        self._masses, self._no_integrals = (
            Masses(layout),
            np.zeros((0, self._nodes.size, len(self._plane))),
        )
        self._solver = model.solver(self._plane.shape[1], 1e-8)
        integrals = len(model.dual.integrals) if model.dual else 0
        return Dual(self._nodes.zeros(self._plane.shape[1]), np.zeros(integrals))

    def _restore(self, past: list[State], dual: Dual) -> None:
        super()._restore(past, dual)
        self._model.fields.write(dual.w @ self._plane.T, [self.w])

    def _flux_matrix(self) -> Floats:
        """The stiffness matrix of the mobility."""

        def assemble() -> Floats:
            matrix = self._flux_form.assemble()
            if self._mobility.couples_components:
                return np.ascontiguousarray(self._plane.T @ matrix @ self._plane)
            return matrix * np.eye(self._plane.shape[1])

        return self._cached("flux", assemble, self._mobility.version)

    def _solve(self, step: Formula, load: Floats, recorder: Recorder) -> tuple[Floats, Dual]:
        model, plane = self._model, self._plane
        with recorder.timing("assembly"):
            alpha, inputs = (
                self._convexifier(),
                (self._implicit_matrix(), self._flux_matrix(), step.tau),
            )
            matrix, coupling = self._cached(
                "step", lambda: self._operators(*inputs, alpha), *inputs, alpha
            )
            coupling = replace(coupling, target=self._graph.multiply(self._mass, step.base))
            if model.dual:
                stated = model.dual.coupling
                coupling = replace(coupling, integrals=stated.integrals, totals=stated.totals)
            rows = self._cached(
                "rows", lambda: conserved_rows(model.layout, coupling), coupling.integrals
            )
            coupling = with_conserved(coupling, rows, model.layout)
            dual = self._dual
            if alpha:
                load += alpha * coupling.target @ plane.T
                dual = dual._replace(w=dual.w + alpha * step.lagged @ plane)
            objective = replace(model.objective(matrix, load), feasible=self._feasible(step.base))
        first = not self._past
        u, dual = self._solver.solve(objective, coupling, step.guess, dual, recorder, nested=first)
        self._masses.restore(u, step.base, objective.feasible, self._solver.gauge.scales[0])
        return u, dual._replace(w=dual.w - alpha * u @ plane) if alpha else dual

    def _operators(
        self, matrix: Floats, flux: Floats, tau: float, alpha: float
    ) -> tuple[Floats, Coupling]:
        """The primal matrix and the coupling, in terms of w + alpha u (thesis, Theorem A.5)."""
        plane, compliance = self._plane, tau * flux
        mixed, transposed = self._mass, self._mass_transposed
        if alpha:
            matrix = matrix + plane @ (2 * alpha * mixed - alpha**2 * compliance @ plane.T)
            mixed = mixed - alpha * compliance @ plane.T
            transposed = self._graph.transpose(mixed)
        nothing = np.zeros(0)
        return matrix, Coupling(mixed, transposed, compliance, nothing, self._no_integrals, nothing)

    def _convexifier(self) -> float:
        """The multiple of u to add to w so that the primal problem is convex for most steps."""
        if self._scheme != "implicit":
            return 0.0
        smooth, rough = self._concavities()
        return max(smooth / 2, rough - self._gradient_weight()) if rough > smooth else smooth / 2

    def _gradient_weight(self) -> float:
        return self._model.energy.ellipticity() * self._cell_eigenvalue()

    def _implicit_limit(self) -> float:
        alpha, (_, rough) = self._convexifier(), self._concavities()
        spare = (
            self._model.energy.ellipticity() - max(rough - 2 * alpha, 0) / self._cell_eigenvalue()
        )
        return max(spare, 0.0) / (self._mobility.largest * alpha**2)

    def _feasible(self, base: Floats) -> FeasibleSet:
        """The feasible set, in which an absent phase with a logarithm is held at its bound.

        It has to stay there anyway, but only an infinite chemical potential would keep it.
        """
        feasible, kind, piece = (
            self._model.feasible,
            self._model.energy.potential.kind,
            self._masses.piece,
        )
        if not len(self._model.energy.potential.slopes):
            return feasible
        with np.errstate(invalid="ignore"):
            absent = [
                self._masses.of(base != bound) == 0 for bound in (feasible.lower, feasible.upper)
            ]
        if not np.any(absent):
            return feasible

        def pinned() -> FeasibleSet:
            low, high = np.zeros((2, *base.shape), bool)
            low[: len(piece)], high[: len(piece)] = absent[0][piece], absent[1][piece]
            lower = np.where(high & (kind >= 0), feasible.upper, feasible.lower)
            upper = np.where(low & (kind >= 0), feasible.lower, feasible.upper)
            self._nodes.update(lower)
            self._nodes.update(upper)
            return FeasibleSet(lower, upper, feasible.total)

        return self._cached("pinned", pinned, feasible, kind, np.array(absent).tobytes())

    def _dissipation(self, step: Formula, u: Floats, dual: Dual) -> float:
        flux = self._graph.multiply(self._flux_matrix(), dual.w)
        return step.tau * abs(self._nodes.dot(dual.w, flux))

    def _error_scale(self, u: Floats) -> float:
        """The deviation from the mean, since a small ripple can grow into the whole pattern."""
        mean = self._masses.of(u).sum(axis=0) / self._masses.of(np.ones_like(u)).sum(axis=0)
        return max(self._norm(u - mean), 1e-3 * self._norm(u))
