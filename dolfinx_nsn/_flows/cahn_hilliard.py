"""The Cahn-Hilliard equation."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.model import Coupling, FeasibleSet
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.flow import Flow
from dolfinx_nsn._flows.masses import Masses
from dolfinx_nsn._flows.mobility import Mobility
from dolfinx_nsn._flows.schemes import Formula, State
from dolfinx_nsn._flows.trapped import absent_phases, frozen_sides, pinned
from dolfinx_nsn._models.coupling import conserved_rows, with_conserved
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder, logger
from dolfinx_nsn._solvers.solver import Goal
from dolfinx_nsn._spaces.assembly import MatrixForm, scalar_matrix
from dolfinx_nsn._spaces.layout import Fields

_PINNED = (
    "The mobility is zero throughout a pure phase. With the consistent mass matrix an interface "
    "cannot advance into such a region. Pass lumped_mass=True to let it."
)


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
        flux = self._mobility.cleaned * ufl.grad(trial)
        self._flux_form = MatrixForm(fields, fields, [[ufl.inner(flux, ufl.grad(test)) * ufl.dx]])
        self._mass = scalar_matrix(layout, lambda u, v: u * v * self._dx)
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
            return matrix * np.eye(self._plane.shape[1]) if self._plane.shape[1] > 1 else matrix

        return self._cached("flux", assemble, self._mobility.version)

    def _solve(self, step: Formula, load: Floats, recorder: Recorder) -> tuple[Floats, Dual]:
        model, plane, flux = self._model, self._plane, self._flux_matrix()
        with recorder.timing("assembly"):
            rate = self._cached("rate", lambda: self._convexity.fastest_rate(flux), flux)
            alpha = self._convexity.alpha(step.tau, self._mobility.largest, rate)
            inputs = self._implicit_matrix(), flux, step.tau, alpha
            matrix, coupling = self._cached("step", lambda: self._operators(*inputs), *inputs)
            coupling = self._with_targets(coupling, step.base)
            load += alpha * coupling.target @ plane.T
            objective = replace(model.objective(matrix, load), feasible=self._feasible(step.base))
            # The size of the forces that a change of u by its own size calls up.
            force = model.energy.concavity + model.energy.lumped_concavity
            force += model.energy.ellipticity() * rate / (self._mobility.largest or 1.0)
            w = self._start_for_w(step.base, force) + alpha * step.guess @ plane
        # An error in u reaches w through alpha.
        sharpen = max(force / (force + alpha), 1e-5) if force else 1.0
        warm = bool(self._past)
        nested = not warm and self._convexity.spans_cells(step.tau, self._mobility.largest, rate)
        start = "warm" if warm else "poor" if nested else "plain"
        u, dual = self._solver.solve(
            objective, coupling, step.guess, Dual(w, self._dual.s), recorder,
            Goal(start, sharpen * self._solver.tolerance),
        )  # fmt: skip
        w = dual.w - alpha * u @ plane
        self._masses.restore(u, step.base, objective.feasible, self._solver.gauge.scales[0])
        return u, Dual(w, dual.s)

    def _operators(
        self, matrix: Floats, flux: Floats, tau: float, alpha: float
    ) -> tuple[Floats, Coupling]:
        """The primal matrix and the coupling, in terms of w + alpha u."""
        plane, compliance = self._plane, tau * flux
        left = _between(plane, compliance, None) * -alpha
        left += self._mass * plane
        right = left
        if plane.size > 1:
            right = self._mass * plane.T - alpha * _between(None, compliance, plane)
        added = self._mass * plane
        added += left
        added = _between(None, added, plane)
        added *= alpha
        added += matrix
        nothing = np.zeros(0)
        matrix, right, left = map(np.ascontiguousarray, (added, right, left))
        return matrix, Coupling(right, left, compliance, nothing, self._no_integrals, nothing)

    def _with_targets(self, coupling: Coupling, base: Floats) -> Coupling:
        model = self._model
        masses = [self._graph.multiply(self._mass, column[:, None].copy()) for column in base.T]
        convexified = self._convexity.smooth_concavity > 0
        coupling = replace(
            coupling, target=np.hstack(masses) @ self._plane, convexified=convexified
        )
        if model.dual:
            stated = model.dual.coupling
            coupling = replace(coupling, integrals=stated.integrals, totals=stated.totals)
        rows = self._cached(
            "rows", lambda: conserved_rows(model.layout, coupling), coupling.integrals
        )
        return with_conserved(coupling, rows, model.layout)

    def _implicit_limit(self) -> float:
        return self._convexity.cahn_hilliard_limit(self._mobility.largest)

    def _feasible(self, base: Floats) -> FeasibleSet:
        feasible, potential = self._model.feasible, self._model.energy.potential
        if not len(potential.slopes):
            return feasible
        absent = absent_phases(self._masses, base, feasible)
        if not absent.any():
            return feasible
        return self._cached(
            "pinned",
            lambda: pinned(self._graph, feasible, absent, self._masses.piece, potential.kind >= 0),
            feasible, potential, absent.tobytes(),
        )  # fmt: skip

    def _start_for_w(self, base: Floats, force: float) -> Floats:
        """The last w; but where the mobility vanishes, one that holds a pure phase for certain."""
        w, plane = self._dual.w, self._plane
        if self._lumped or not self._mobility.vanishes:
            return w
        mobile = np.einsum("ab,ibc,ac->ia", plane, self._flux_matrix()[self._graph.diagonal], plane)
        immobile = mobile <= 1e-14 * self._nodes.max(mobile.max(initial=0))
        sides = frozen_sides(self._graph, immobile, base, self._model.feasible)
        self._nodes.update(immobile)
        if self._nodes.max(sides.any()) and self._comm.rank == 0:
            self._cached("warned", lambda: logger.warning(_PINNED))
        w = w @ plane.T
        ordinary = self._nodes.max(np.abs(w[~immobile.any(axis=1)]).max(initial=0))
        hold = 10 * (ordinary + force * self._nodes.max(np.abs(base).max(initial=0)))
        return np.where(sides != 0, hold * sides, w) @ plane

    def _dissipation(self, step: Formula, u: Floats, dual: Dual) -> float:
        flux = self._graph.multiply(self._flux_matrix(), dual.w)
        return step.tau * abs(self._nodes.dot(dual.w, flux))

    def _error_scale(self, u: Floats) -> float:
        """The deviation from the mean, since a small ripple can grow into the whole pattern."""
        mean = self._masses.of(u).sum(axis=0) / self._masses.of(np.ones_like(u)).sum(axis=0)
        return max(self._norm(u - mean), 1e-3 * self._norm(u))


def _between(left: Floats | None, matrix: Floats, right: Floats | None) -> Floats:
    """left block right' for each block of a matrix. None, like a 1 x 1 plane, is the identity."""
    if left is not None and left.size > 1:
        matrix = np.einsum("ab,kbc->kac", left, matrix, optimize=True)
    if right is not None and right.size > 1:
        matrix = np.tensordot(matrix, right.T, 1)
    return matrix
