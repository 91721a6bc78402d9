"""The fields of a start that follow from the others: equilibria, and static governed fields."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._dynamics.governed import GovernedField
from dolfinx_nsn._dynamics.setting import Place, Setting
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._models.rigid import free_rigid_motion
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.coupled import Coupled, EnergyBlock
from dolfinx_nsn._solvers.nonconvex.descent import Descent
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy, Newton
from dolfinx_nsn._solvers.nonconvex.truncated import Truncated
from dolfinx_nsn._step.coupled import settle, with_governed
from dolfinx_nsn._step.equations import Solution
from dolfinx_nsn._step.links import Links
from dolfinx_nsn._stepping.controller import TOLERANCE


class Equilibration:
    """Solves for those fields, with the others fixed. All calls are collective."""

    def __init__(
        self, setting: Setting, places: Sequence[Place], governed: Sequence[GovernedField]
    ) -> None:
        self._setting, self._model, self._unknowns = setting, setting.model, setting.unknowns
        self._places, self._links = places, Links(setting, governed, None)
        self._recorder = Recorder(self._model.layout.comm, verbose=False)
        self._is_free = np.zeros(self._model.fields.width, bool)
        for place in places:
            self._is_free[place.slots] = True
        if laplacians := self._model.laplacians:
            self._is_free[laplacians.slots] = self._is_free[laplacians.operands]

    def solve(self, guess: Solution) -> Solution:
        """The solution that a guess leads to. The functions are overwritten."""
        if not self._links.governed:
            return self._minimise(guess, self._model.options.tolerance or TOLERANCE)
        if not self._places and len(self._links.governed) == 1:
            return with_governed(self._setting, self._links, guess, self._recorder)
        methods = self._minimise, self._by_newton
        return settle(self._setting, self._links, methods, guess, self._recorder)

    @cached_property
    def _solver(self) -> Solver:
        dual = self._model.dual if self._coupling() else None
        return self._model.solver(dual.fields.width if dual else None, TOLERANCE)

    def _coupling(self) -> Coupling | None:
        """The stated equations, if they concern these fields."""
        if self._model.dual is None:
            return None
        coupling = self._model.dual.coupling
        used = any(part[..., self._is_free].any() for part in (coupling.matrix, coupling.integrals))
        return coupling if self._model.nodes.max(used) else None

    def _start(self, guess: Solution) -> Point:
        model = self._model
        dual = guess.multipliers if self._coupling() else Dual(model.nodes.zeros(0), np.zeros(0))
        return Point(model.projected(self._unknowns.stack(guess.values)), dual)

    def _functional(self, u: Floats) -> Functional:
        model, energy, stated = self._model, self._model.energy, self._model.feasible
        lower, upper = (np.where(self._is_free, b, u) for b in (stated.lower, stated.upper))
        explicit = energy.explicit_gradient(u)
        objective = replace(
            model.objective(energy.matrix, energy.load - (0.0 if explicit is None else explicit)),
            feasible=replace(stated, lower=lower, upper=upper),
        )
        return functional_of(model, objective, self._coupling()).beside_poles_of(u)

    def _with_equilibria(self, guess: Solution, found: Floats) -> Solution:
        u = np.where(self._is_free, found, self._unknowns.stack(guess.values))
        return guess._replace(values={**guess.values, **self._unknowns.split(u)})

    def _minimise(self, guess: Solution, tolerance: float) -> Solution:
        if not self._places:
            return guess
        start = self._start(guess)
        functional = self._functional(start.u)
        if functional.coupling is None:
            self._refuse_rigid_motions(Expansion(functional, start.u).hessian())
        descent = Descent(self._solver)
        return self._with_equilibria(
            guess, descent.descend(functional, start, tolerance, self._recorder).u
        )

    def _by_newton(self, guess: Solution) -> Solution | None:
        links, options, found = self._links, self._model.options, None

        def linearised(point: Point) -> Truncated:
            return Truncated(self._solver, Expansion(self._functional(point.u), point.u))

        newton = Newton(Accuracy(options.tolerance or TOLERANCE), options.max_iterations)
        with suppress(ConvergenceError, ModelError):
            links.begin(guess, guess.values, self._recorder)
            start = self._start(guess)
            coupled = Coupled(EnergyBlock(self._solver.norm, linearised), links, newton)
            found = coupled.run((start, links.g), (start.u, links.old), self._recorder)
        if found is None:
            return None
        links.move_to(*found)
        return self._with_equilibria(
            guess._replace(values={**guess.values, **links.values()}), found[0].u
        )

    def _refuse_rigid_motions(self, matrix: Floats) -> None:
        for place in self._places:
            if motion := free_rigid_motion(self._model, place.index, matrix):
                raise ModelError(
                    f"The Equilibrium field {place.name} has a free rigid motion, {motion}, so its "
                    "minimiser is not unique. Hold it with bcs, such as rollers on two sides."
                )
