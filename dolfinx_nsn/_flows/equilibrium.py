"""The `Equilibrium` fields of a start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.model import Coupling
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.dynamics import Place
from dolfinx_nsn._flows.step_equations import Solution
from dolfinx_nsn._models.functional import functional_of
from dolfinx_nsn._solvers.descent import Descent
from dolfinx_nsn._solvers.descent_models import Expansion, Point
from dolfinx_nsn._solvers.dual import Dual
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._stepping.controller import TOLERANCE


class Equilibration:
    """Minimises the energy over some fields, with the others fixed. All calls are collective."""

    def __init__(self, places: Sequence[Place]) -> None:
        self._places, self._model, self._unknowns = places, places[0].model, places[0].unknowns
        self._is_free = np.zeros(self._model.fields.width, bool)
        for place in places:
            self._is_free[place.slots] = True
        dual = self._model.dual if self._coupling() else None
        solver = self._model.solver(dual.fields.width if dual else None, TOLERANCE)
        self._descent = Descent(solver, self._model.levels.gap, self._model.options)

    def _coupling(self) -> Coupling | None:
        """The stated equations, if they concern these fields."""
        if self._model.dual is None:
            return None
        coupling = self._model.dual.coupling
        used = any(part[..., self._is_free].any() for part in (coupling.matrix, coupling.integrals))
        return coupling if self._model.nodes.max(used) else None

    def solve(self, guess: Solution, tolerance: float, recorder: Recorder) -> Solution:
        """The minimiser that the guess descends to."""
        model, energy, coupling = self._model, self._model.energy, self._coupling()
        given, stated = self._unknowns.stack(guess.values), model.feasible
        u = model.projected(given)
        lower, upper = (np.where(self._is_free, b, u) for b in (stated.lower, stated.upper))
        explicit = energy.explicit_gradient(u)
        objective = replace(
            model.objective(energy.matrix, energy.load - (0.0 if explicit is None else explicit)),
            feasible=replace(stated, lower=lower, upper=upper),
        )
        functional = functional_of(model, objective, coupling).beside_poles_of(u)
        if coupling is None:
            self._refuse_rigid_motions(Expansion(functional, u).hessian())
        dual = guess.multipliers if coupling else Dual(model.nodes.zeros(0), np.zeros(0))
        found = self._descent.descend(functional, Point(u, dual), tolerance, recorder).u
        values = self._unknowns.split(np.where(self._is_free, found, given))
        return guess._replace(values={**guess.values, **values})

    def _refuse_rigid_motions(self, matrix: Floats) -> None:
        for place in self._places:
            if motion := self._model.free_rigid_motion(place.index, matrix):
                raise ModelError(
                    f"The Equilibrium field {place.name} has a free rigid motion, {motion}, so its "
                    "minimiser is not unique. Hold it with bcs, such as rollers on two sides."
                )
