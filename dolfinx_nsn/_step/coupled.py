"""Solving for fields that depend on each other. All calls are collective.

One Newton method takes them all. Where it has no good start, as in a long step of a given size,
passes find it one: each governed field alone, and then the energy's by its proven methods. If
Newton's method still fails, the passes go on to the end.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_nsn._dynamics.governed import GovernedField
from dolfinx_nsn._dynamics.setting import Setting
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._solvers.monitor.report import Recorder, TooSlow
from dolfinx_nsn._solvers.monitor.stopping import remainder
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy
from dolfinx_nsn._step.balances import Balances
from dolfinx_nsn._step.equations import Solution, StepEquations
from dolfinx_nsn._step.links import Links
from dolfinx_nsn._step.problem import AtRest, StepProblem
from dolfinx_nsn._step.trust import TOO_LONG, Record, Trust
from dolfinx_nsn._stepping.controller import TOLERANCE

# The passes end at this multiple of the default tolerance, so that the solves' errors do not show.
_MARGIN = 10
# The first pass only gives Newton's method its start.
_FIRST_TOLERANCE = 1e-3
# A linear balance, such as that of the enthalpy, holds as well as the last governed solve.
_GOVERNED_TOLERANCE = 1e-11
# Passes that contract so fast, as those with a mild source do, end before Newton's method would.
_FAST = 0.05
# The most passes; and those after which Newton's method is tried, or growth is borne.
_MAX_PASSES, _FIRST_PASSES = 60, 4


class CoupledStep:
    """Solves the steps of a flow that has governed fields, or sources that hold fields."""

    def __init__(
        self,
        setting: Setting,
        governed: list[GovernedField],
        equations: StepEquations,
        problem: StepProblem,
    ) -> None:
        self._setting, self._equations, self._problem = setting, equations, problem
        self._links = Links(setting, governed, equations)
        conserved = [d for d in equations.conserved if d.forcing.is_coupled and not d.has_reservoir]
        # Shifts restore the mass of a whole mesh. That of each piece needs an accurate solve.
        self._has_pieces = bool(conserved) and setting.model.layout.pieces[0] > 1
        self._balanced = [] if self._has_pieces else conserved
        self._balances, self._record = Balances(setting, self._balanced, self._links), Record()

    def solve(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Solution:
        """The end of the step that the equations have begun. The functions end there too."""
        exact = Accuracy(min(accuracy.tolerance, TOLERANCE))
        if self._has_pieces:
            accuracy = exact
        found = self._by_newton(guess, trust, accuracy, recorder)
        if not found and (
            self._links.finds_own_noise(guess.values)
            or (self._is_at_rest and self._links.finds_more_noise(guess.values))
        ):
            found = self._by_newton(guess, trust, accuracy, recorder)
        is_patient = not self._record.is_bad
        self._record.add(found is not None)
        if found:
            return found
        if trust is Trust.FULL and is_patient and not self._is_at_rest:
            raise TooSlow(TOO_LONG)
        # A pass takes the sources as data, which a stiff one bears only in a shorter step.
        if trust is not Trust.NONE and self._links.reactions and self._links.reactions.is_stiff:
            raise TooSlow(TOO_LONG)
        recorder.fall_back("passes", trust is not Trust.NONE)

        def minimise(guess: Solution, tolerance: float) -> Solution:
            nonlocal trust
            # Later passes stay with the solution that the first has descended to.
            own, trust = Trust.NONE if trust is Trust.NONE else Trust.NEAREST, Trust.NEAREST
            return self._problem.solve(guess, own, Accuracy(tolerance), recorder)

        return settle(
            self._setting,
            self._links,
            (minimise, lambda guess: self._by_newton(guess, Trust.NEAREST, exact, recorder)),
            guess if trust is Trust.NONE else guess._replace(values=self._equations.formula.old),
            recorder,
        )

    def _by_newton(
        self, guess: Solution, trust: Trust, accuracy: Accuracy, recorder: Recorder
    ) -> Solution | None:
        links, equations = self._links, self._equations
        try:
            links.begin(guess, equations.formula.old, recorder)
            found = self._problem.solve_linked(guess, links, trust, accuracy, recorder)
        except (ConvergenceError, ModelError) as failure:
            # An iterate may leave the domain of a term. The passes tell that from a faulty model.
            self._is_at_rest = isinstance(failure, AtRest)
            return None
        for dynamics in self._balanced:
            dynamics.check_sum()
        guess = guess._replace(values={**guess.values, **links.values()})
        solution, has_masses = equations.solution(*found, guess, leaving=self._balanced)
        with recorder.timing("governed fields" if links.governed else "assembly"):
            restored = self._balances.restore(solution, equations.formula.old)
        if not (restored and has_masses) and accuracy.tolerance > TOLERANCE:
            recorder.fall_back("exact_mass")
            return self._by_newton(solution, Trust.NEAREST, Accuracy(TOLERANCE), recorder)
        if restored is None:
            self._setting.unknowns.write(solution.values)
        with recorder.timing("assembly"):
            self._setting.model.refresh()
        return restored or solution


def settle(
    setting: Setting,
    links: Links,
    methods: tuple[Callable[[Solution, float], Solution], Callable[[Solution], Solution | None]],
    guess: Solution,
    recorder: Recorder,
) -> Solution:
    """The solution by passes, and by Newton's method from their first results.

    Args:
        setting: The flow. Its functions are overwritten, and end at the solution.
        links: Has the governed fields to solve for.
        methods: One solves for the energy's fields to a tolerance, with the functions as data. The
            other is Newton's method from a guess, and gives None if it fails.
        guess: Where to start.
        recorder: Takes the timings.
    """
    (minimise, newton), model, unknowns = methods, setting.model, setting.unknowns
    stated, changes = model.options.tolerance, list[float]()
    # One governed field follows from the energy's, so those tell how far the pass moved.
    watched = list(unknowns.functions if len(links.governed) > 1 else unknowns.slots)

    for count in range(min(_MAX_PASSES, model.options.max_iterations)):
        given, tolerance = guess.values, stated or TOLERANCE
        guess = minimise(
            with_governed(setting, links, guess, recorder),
            tolerance if count else max(_FIRST_TOLERANCE, tolerance),
        )
        sizes = [max(unknowns.largest(n, v[n]) for v in (given, guess.values)) for n in watched]
        moves = [unknowns.largest(name, guess.values[name] - given[name]) for name in watched]
        changes.append(max(np.divide(moves, np.where(sizes, sizes, 1.0))))
        rest = remainder(changes[-1], changes[-2], np.inf) if count else np.inf
        if count and changes[-1] * min(rest, 9) <= (stated or _MARGIN * TOLERANCE):
            return with_governed(setting, links, guess, recorder)
        is_fast = rest < _FAST if count else not links.governed
        if count < _FIRST_PASSES and not is_fast and (found := newton(guess)):
            return found
        if count >= _FIRST_PASSES and not changes[-1] < max(changes[-_FIRST_PASSES - 1 : -1]):
            break
    raise ConvergenceError(
        "Newton's method did not solve the fields, their sources and their own equations together, "
        f"and they did not settle in {len(changes)} passes: the last changed them by "
        f"{changes[-1]:.1e}. Use a smaller dt, or leave dt out."
    )


def with_governed(setting: Setting, links: Links, guess: Solution, recorder: Recorder) -> Solution:
    """A guess, with each governed field solved for alone. The functions end there too."""
    model, values = setting.model, setting.unknowns.projected(guess.values)
    setting.unknowns.write(values, guess.potentials)
    with recorder.timing("governed fields"):
        for field in links.governed:
            field.solve(min(_GOVERNED_TOLERANCE, model.options.tolerance or 1.0))
    with recorder.timing("assembly"):
        model.refresh()
    return guess._replace(values={**values, **links.values()})
