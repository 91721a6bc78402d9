"""A time step by Newton's method on kept levels, which is the cheapest way where it applies."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Objective
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._multigrid.kronecker import Widths, is_factorised
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder, TooSlow
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._solvers.nonconvex.kept import Anisotropy, BoxProblem, OnKeptLevels
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy, Newton
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX
from dolfinx_nsn._spaces.assembly import stiffness_matrix
from dolfinx_nsn._step.equations import Solution, StepEquations
from dolfinx_nsn._step.trust import TOO_LONG, Record, Trust


class KeptStep:
    """States a step's equations as a `BoxProblem`, and solves that. All calls are collective.

    Args:
        model: The model, read without a splitting.
        equations: Those of the steps.
        has_many_phases: Whether bounds would let a step leave most phases out.

    Attributes:
        record: How the method has fared.
    """

    def __init__(
        self, model: DiscreteModel, equations: StepEquations, has_many_phases: bool
    ) -> None:
        self._model, self._equations, self._has_many_phases = model, equations, has_many_phases
        self.record, self._objective = Record(), Cache[Objective]()

    @property
    def _is_nonsmooth(self) -> bool:
        model = self._model
        is_bounded = model.nodes.max(model.feasible.has_inequalities)
        return bool(is_bounded or len(model.energy.potential.slopes))

    @property
    def applies(self) -> bool:
        """Whether the model is of a kind that the method takes, and it has not kept failing."""
        model, equations, smooth = self._model, self._equations, self._model.energy.smooth
        if model.has_stated_duals or model.feasible.sums or model.options.linear_solver == "direct":
            return False
        if model.laplacians and (model.laplacians.has_hinges or self._is_nonsmooth):
            return False
        if smooth and smooth.anisotropic_slot is None:
            return False
        if self.record.is_bad or not equations.has_terms:
            return False
        # Where little flows, only the truncated system can tell what holds a pure phase.
        is_uneven = any(d.mobility.vanishes for d in equations.conserved)
        return not (self._is_nonsmooth and (self._has_many_phases or is_uneven))

    def describe(self) -> str:
        """The method's name."""
        model = self._model
        if is_factorised(model.layout.graph, model.fields.width + self._equations.dual_width):
            return "Newton's method with a banded factorisation"
        return "Newton's method on levels that are kept"

    @cached_property
    def steps(self) -> OnKeptLevels:
        """Takes the steps."""
        model, fields = self._model, self._model.fields
        norm = RelativeNorm(
            model.nodes, [(fields.owned_rows(k), s) for k, s in enumerate(fields.slots)]
        )
        count = model.laplacians.count if model.laplacians else 0
        widths = Widths(fields.width, fields.width + self._equations.dual_width, count)
        return OnKeptLevels(model.layout.graph, lambda: model.levels, norm, widths, model.options)

    def _bounded(self) -> Objective:
        """The energy's potential, and the bounds of the step for the present data."""
        model, equations = self._model, self._equations

        def build() -> Objective:
            objective = model.objective(NO_MATRIX, model.energy.load)
            objective = replace(objective, feasible=equations.feasible())
            if not len(objective.potential.slopes):
                return objective
            return functional_of(model, objective).beside_poles_of(equations.old).objective

        # A governed field may move them within a step.
        inputs = equations.formula, model.feasible, model.energy.potential
        return self._objective.get(build, *inputs)

    def start(self, guess: Solution) -> Point | None:
        """The feasible point nearest to a guess; None if the potential is concave there."""
        model, objective = self._model, self._bounded()
        (u, dual), feasible = self._equations.point(guess.values, guess), objective.feasible
        if model.nodes.max(not feasible.is_everything):
            u = np.minimum(np.maximum(u, feasible.lower), feasible.upper)
        if len(objective.potential.slopes):
            is_concave = (
                (model.energy.curvature(u) < 0) & (feasible.lower < u) & (u < feasible.upper)
            )
            if model.nodes.max(is_concave[: model.nodes.owned].any()):
                return None
        return Point(u, dual)

    def newton(self, accuracy: Accuracy) -> Newton:
        """The method for a solve."""
        return self._equations.newton(accuracy, has_cycles=not self.steps.matrix.is_exact)

    def begun(self, recorder: Recorder) -> OnKeptLevels:
        """The steps, for the present data."""
        model, equations, energy = self._model, self._equations, self._model.energy
        with recorder.timing("assembly"):
            (load, target), anisotropy = equations.loads(), None
            load = np.hstack([load, -target]) if equations.dual_width else load
            if energy.smooth and (slot := energy.smooth.anisotropic_slot) is not None:
                anisotropy = Anisotropy(energy.smooth, slot, stiffness_matrix(model.layout))
            further = self._bounded(), energy.pointwise, anisotropy, self._is_nonsmooth
            terms, laplacians = equations.terms(), model.laplacians
            shift = partial(laplacians.shift, terms) if laplacians else None
            self.steps.begin(BoxProblem(terms, load, *further, shift))
        return self.steps

    def solve(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Point | None:
        """The solution; None if another method should try.

        Raises:
            TooSlow: The method has failed, and a shorter step is the cheaper remedy.
        """
        with recorder.timing("assembly"):
            start = self.start(guess)
        if start is None:
            return None
        steps = self.begun(recorder)
        with recorder.timing("assembly"):
            self._equations.check_loads()
        found = self.newton(accuracy).solve(steps, start, self._equations.old, recorder)
        is_too_long = found is None and trust is Trust.FULL and not steps.is_slow
        # The start of PFHub 1b fails thrice in a row, and the other method takes long to compile.
        self.record.add(found is not None, 0.5 if is_too_long else 1.0)
        if is_too_long and not self.record.is_bad:
            raise TooSlow(TOO_LONG)
        recorder.fall_back("kept_levels", found is None)
        return found
