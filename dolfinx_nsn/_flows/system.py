"""The equations of a flow on one mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._dynamics.dynamics import Dynamics, dynamics_of
from dolfinx_nsn._dynamics.fields import Governed
from dolfinx_nsn._dynamics.governed import GovernedField
from dolfinx_nsn._dynamics.instability import growth_rate
from dolfinx_nsn._dynamics.past import PastLevels
from dolfinx_nsn._dynamics.setting import Place, Setting
from dolfinx_nsn._dynamics.substitution import Substitution
from dolfinx_nsn._dynamics.tangent import Tangent
from dolfinx_nsn._dynamics.unknowns import Unknowns
from dolfinx_nsn._dynamics.volume import FlowVolume
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.definition import Definition
from dolfinx_nsn._models.model import Concavity, DiscreteModel
from dolfinx_nsn._models.start import checked_start
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.newton import Accuracy
from dolfinx_nsn._step.coupled import CoupledStep
from dolfinx_nsn._step.equations import Solution, StepEquations
from dolfinx_nsn._step.equilibrium import Equilibration
from dolfinx_nsn._step.problem import StepProblem
from dolfinx_nsn._step.splitting import Splitting
from dolfinx_nsn._step.trust import Trust
from dolfinx_nsn._stepping.controller import TOLERANCE
from dolfinx_nsn._stepping.norms import Norms
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import State, TimeLevel, Values
from dolfinx_nsn._symbolic.slopes import slope_along

# A mobility that falls by this factor holds an interface back under the consistent mass matrix.
_DEGENERATE = 1e-3
# The potentials of a start are those after this share of the shortest step.
_INSTANT = 1e-2


class System:
    """A model of the energy, and the dynamics or the equation of each field.

    It holds none of the fields' values, and all calls are collective.

    Args:
        definition: The flow.
        model: Its energy and constraints.

    Attributes:
        scheme: The scheme in use.
        controller: Chooses the steps, and the accuracy of their solves.
        is_coupled: Whether a step iterates, and overwrites the fields' functions as it does so.
        seed: That of the noise; None without any.
        is_closed: Whether nothing but the energy drives the fields.
        has_static_fields: Whether some fields, or potentials that forms read, follow from the
            others even at the start.
    """

    def __init__(self, definition: Definition, model: DiscreteModel) -> None:
        scheme, fields = definition.timing.wanted_scheme(), definition.fields
        self.model = model
        if limit := next((e for e in model.equations if e.written.sense), None):
            raise ModelError(
                f"A flow cannot hold the inequality {limit.name}; only a MinimizationProblem can. "
                "State the equation, from the time at which the integral reaches that value."
            )
        is_split = model.reading.concavity is Concavity.SPLIT
        self.scheme = scheme if is_split else scheme.without_splitting()
        self.controller = definition.timing.controller(self.scheme, model.options)
        self.splitting = Splitting(model, self.scheme.name)
        functions = {name: field.u for name, field in fields.items()}
        self.unknowns = Unknowns(
            model, functions, definition.potentials, definition.reads_potentials
        )
        self.past, self.volume = PastLevels(self.unknowns), FlowVolume(model)
        shared = (
            model,
            self.unknowns,
            self.past,
            Tangent(self.unknowns, model.layout),
            self.volume,
        )
        self._setting = setting = Setting(*shared)
        self.dynamics: dict[str, Dynamics] = {}
        is_implicit = self.splitting.is_split and not self.splitting.lags
        for index, name in enumerate(self.unknowns.slots):
            field = definition.energy_fields[name]
            first_dual = sum(d.dual_width for d in self.dynamics.values())
            convexity = Substitution(model, index, is_implicit)
            place = Place(*shared, name, index, first_dual, convexity, self.splitting.lags)
            self.dynamics[name] = dynamics_of(field)(place, field)
        self.governed = {
            name: GovernedField(name, field, setting)
            for name, field in fields.items()
            if isinstance(field, Governed)
        }
        dynamics, governed = list(self.dynamics.values()), list(self.governed.values())
        self.equations = StepEquations(model, self.unknowns, dynamics, self.splitting)
        self.problem = StepProblem(model, self.equations, self.splitting, scheme.is_controlled)
        self._at_rest = [d.place for d in dynamics if d.is_static]
        self._static = [field for field in governed if field.is_static]
        self.is_coupled = bool(governed or self.equations.driven)
        self._solver: StepProblem | CoupledStep = self.problem
        if self.is_coupled:
            self._solver = CoupledStep(setting, governed, self.equations, self.problem)
        self.is_closed = not (self.governed or any(d.is_open or d.noise for d in dynamics))
        self.seed = definition.seed if any(d.noise for d in dynamics) else None
        self.has_static_fields = bool(self._at_rest or self._static or model.eliminated)
        self.has_static_fields |= definition.reads_potentials
        self._norms, self._energies = Cache[Norms](), list[tuple[Values, int, float]]()

    @property
    def moving_fields(self) -> list[str]:
        """The fields that have a time derivative."""
        static = [place.name for place in self._at_rest] + [field.name for field in self._static]
        static += self.unknowns.eliminated
        return [name for name in self.unknowns.functions if name not in static]

    @property
    def norms(self) -> Norms:
        """The norms of those fields."""

        def weights(name: str) -> Floats:
            if name in self.governed:
                return self.governed[name].weights
            return self.model.volumes[: self.model.nodes.owned, None]

        return self._norms.get(
            lambda: Norms(self.model.nodes, {name: weights(name) for name in self.moving_fields}),
            self.model.volumes,
        )

    def describe(self) -> str:
        """How the energy was read, and how a step is solved."""
        solver = self.problem.describe()
        if self.is_coupled:
            solver = f"Newton's method for all fields; for the energy's alone, {solver}"
        blocks = [
            f"solver for {n}: {field.inverse.choice.name}" for n, field in self.governed.items()
        ]
        blocks += [] if self.seed is None else [f"noise: seed={self.seed}"]
        return "\n".join([self.model.describe(), f"solver: {solver}", *blocks])

    def blank_state(self, t: float, values: Values) -> State:
        """A start from these values, with zero for the dual unknowns."""
        dual, nodes = self.model.dual, self.model.nodes
        potentials = {n: 0 * values[n] for n, d in self.dynamics.items() if d.dual_width}
        w = dual.fields.zeros() if dual else nodes.zeros(0)
        multipliers = Dual(w, np.zeros(len(dual.integrals) if dual else 0))
        return State(t, (TimeLevel(values),), potentials, multipliers, {})

    def checked_start(self, values: Values) -> Values:
        """A user's start without its rounding errors. One that breaks the bounds is refused."""
        for name in self.governed:
            if not np.isfinite(self.unknowns.largest(name, values[name])):
                raise ModelError(f"The start of {name} is NaN or infinite. Give it finite values.")
        u = self.unknowns.stack(values)
        for place in self._at_rest:
            u = u.copy()
            u[:, place.slots] = self.model.projected(u)[:, place.slots]
        return {**values, **self.unknowns.split(checked_start(self.model, u))}

    def at_rest(self, values: Values) -> None:
        """Evaluate the mobilities at these values, as a first step would."""
        self.past.set_rest(self.unknowns.projected(values))
        self._refresh_dynamics()

    def has_degenerate_mobility(self) -> bool:
        """Whether a conserved field's mobility all but vanishes where the fields are on bounds."""
        mobilities = [d.mobility for d in self.equations.conserved if d.mobility.follows_fields]
        if not mobilities:
            return False
        lower, upper = self.model.feasible.lower, self.model.feasible.upper
        low = np.where(lower > -np.inf, lower, np.minimum(upper - 1, 0.0))
        high = np.where(upper < np.inf, upper, low + 1)
        middle, sizes = (low + high) / 2, []
        governed = {name: self.unknowns.copy_of(name) for name in self.governed}
        for u in (middle, *(np.where(np.isfinite(end), end, middle) for end in (lower, upper))):
            self.past.set_rest(governed | self.unknowns.split(u))
            sizes.append([mobility.size() for mobility in mobilities])
        return bool((np.array(sizes[1:]) < _DEGENERATE * np.array(sizes[0])).any())

    def _refresh_dynamics(self) -> None:
        self.volume.refresh()
        for dynamics in self.dynamics.values():
            dynamics.refresh()

    def with_static_fields(self, state: State, shortest: Callable[[State], float]) -> State:
        """A start, with its static fields solved for, and the potentials that forms read.

        `shortest` gives a step that barely changes a state.
        """
        equilibration = Equilibration(self._setting, self._at_rest, self._static)

        def settled(state: State) -> State:
            values = self.unknowns.with_eliminated(state.values)[0]
            self.past.set_rest(values)
            guess = Solution(values, state.potentials, state.multipliers)
            found = self.unknowns.with_eliminated(
                self._on_equations(equilibration.solve, guess).values
            )[0]
            static = {name: v for name, v in found.items() if name not in self.moving_fields}
            return state.started_from({**state.values, **static})

        state = settled(state)
        if not self.unknowns.has_read_potentials:
            return state
        formula = self.scheme.formula(state, _INSTANT * shortest(state))
        self.unknowns.write(state.values, state.potentials)
        self.equations.begin(formula, self.prepare(formula))
        guess = Solution(state.values, state.potentials, state.multipliers)
        recorder = Recorder(self.model.layout.comm, verbose=False)
        with self.equations.without_forcing():
            found = self.problem.solve(guess, Trust.NONE, Accuracy(TOLERANCE), recorder)
        return settled(replace(state, potentials=found.potentials))

    def prepare(self, formula: Formula) -> Values:
        """Set all forms to a step. Returns its lagged values, within the bounds if need be."""
        lagged = formula.lagged
        if self.past.lags or self.model.reading.explicit is not None:
            lagged = self.unknowns.projected(lagged)
            lagged = self.unknowns.with_eliminated(lagged, formula.old)[0]
        self.past.set_step(formula, lagged)
        self._refresh_dynamics()
        return lagged

    def draw_noise(self, formula: Formula, number: int) -> None:
        """Draw that of the step with this number."""
        if self.seed is None:
            return
        old = self.prepare(formula)

        def response(dynamics: Dynamics, values: Values, force: Floats) -> Floats:
            self.past.lags.write(self.unknowns.with_eliminated(values, old)[0])
            dynamics.refresh()
            return dynamics.response(force)

        for d in self.dynamics.values():
            if d.noise:
                d.noise.draw(stream := (number, d.place.index, *divmod(self.seed, 2**32)))
            if d.noise and d.noise.has_drift:
                spread = formula.tau * d.fastest_rate(1.0)
                d.noise.find_drift(stream, spread, old, partial(response, d))

    def solve(self, state: State, formula: Formula, trust: Trust, recorder: Recorder) -> Solution:
        """The end of a step."""
        # Extrapolation would double the noise in a guess.
        ahead = formula.guess if self.seed is None else formula.old
        formula = replace(formula, guess=self.unknowns.with_solutions(ahead, formula.old))
        with recorder.timing("assembly"):
            self.equations.begin(formula, self.prepare(formula))
        guess = Solution(formula.guess, formula.potentials, state.multipliers)
        accuracy = self.controller.accuracy(formula)

        def attempt(start: Solution) -> Solution:
            own = trust if start is guess else Trust.NEAREST
            return self._solver.solve(start, own, accuracy, recorder)

        found = self._on_equations(attempt, guess)
        values, is_solved = self.unknowns.with_eliminated(found.values, formula.old)
        if not is_solved:
            raise ConvergenceError(
                f"The step ends where no {' and '.join(self.unknowns.eliminated)} meet the nodal "
                "equations within their bounds. Try a smaller dt."
            )
        return found._replace(values=values)

    def _on_equations(self, attempt: Callable[[Solution], Solution], guess: Solution) -> Solution:
        """The result of a solve, which is repeated if nodal equations are not linear."""
        if (curved := self.model.curved) is None:
            return attempt(guess)

        def from_last(_: Floats) -> tuple[Floats, Floats]:
            nonlocal guess
            guess = attempt(guess)
            return self.unknowns.stack(guess.values), guess.multipliers.w

        start = self.model.projected(self.unknowns.stack(guess.values))
        curved.solve(self.model, from_last, start, self.model.options.tolerance or TOLERANCE)
        return guess

    def energy(self, values: Values) -> float:
        """The energy of these values, with the governed fields as at the last `model.refresh`."""
        # A step asks for that of its start, which is the end of the one before it.
        for known, version, energy in self._energies:
            if known is values and version == self.model.energy.version:
                return energy
        energy = self.model.energy.value(self.unknowns.stack(values))
        self._energies = [*self._energies[-2:], (values, self.model.energy.version, energy)]
        return energy

    def masses(self, values: Values) -> list[Floats]:
        """The integrals of each field's components; of a governed field, from its function."""
        nodes, volumes = self.model.nodes, self.model.volumes[: self.model.nodes.owned]
        return [
            self.governed[name].masses()
            if name in self.governed
            else nodes.sum(volumes @ values[name][: nodes.owned])
            for name in self.unknowns.functions
        ]

    def fastest_rate(self, values: Values) -> float:
        """About how fast the roughest function relaxes, leaving out the lumped potential."""
        model, nodes = self.model, self.model.nodes
        self.at_rest(values)
        u, energy = model.projected(self.unknowns.stack(values)), model.energy

        def measure(matrix: BlockSum) -> Floats:
            # A Laplacian has other units than its operand, so their entries cannot be added.
            return (matrix.diagonal() if model.laplacians else matrix).magnitudes

        sums = measure(energy.implicit).copy()
        if energy.smooth:
            # For an anisotropy the step needs `linearise` anyway, which spares a kernel.
            is_plain = energy.smooth.anisotropic_slot is not None
            hessian = energy.smooth.linearise(u)[1] if is_plain else energy.smooth.hessian(u)
            sums += measure(BlockSum.of(model.layout.graph, hessian))
        if energy.pointwise:
            blocks = np.abs(energy.pointwise.expand(u)[1])
            sums += np.einsum("iaa->ia", blocks) if model.laplacians else blocks.sum(axis=2)
        if model.laplacians:
            sums = model.laplacians.bending.added_to(sums)
        stiffness = (sums / model.volumes[:, None])[: nodes.owned]
        largest = nodes.max(stiffness.max(axis=0, initial=0.0))
        return max(d.fastest_rate(largest[d.place.slots].max()) for d in self.dynamics.values())

    def growth_rate(self, values: Values, name: str) -> float:
        """How fast the energy lets the ripples of one of its fields grow."""
        return growth_rate(self.dynamics[name], self.unknowns.stack(values))

    def stirring(self, values: Values, name: str) -> Floats | None:
        """What the rounding of the other fields has done to one in the last step."""
        return (self.governed.get(name) or self.dynamics[name]).stirring(values)

    def residual(self, name: str, test: Any) -> list[ufl.Form]:
        """Forms whose sum is a step's equation for a field, without its nonsmooth terms.

        They read the fields' functions and the past levels.
        """
        if name in self.governed:
            return [self.governed[name].tested_with(test)]
        parts, u, lagged = (
            self.model.energy.parts,
            self.unknowns.functions[name],
            self.past.lagged,
        )

        slope = partial(slope_along, function=u, direction=test)
        concave = map(lagged, slope(parts.concave)) if self.splitting.lags else slope(parts.concave)
        explicit = map(lagged, slope(parts.explicit))
        return [*slope(parts.implicit), *concave, *explicit, *self.dynamics[name].forces(test)]
