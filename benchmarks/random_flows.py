"""Small random flows in 1D, and their errors against SciPy's Radau on the same mesh.

A `Model` is free of units. Its fields y live on the unit interval, and have the energy density

    sum of (stiffness y'^2 + curvature y^2) / 2 + quartic y^4 / 4, plus a coupling.

`Simulation` states it to the package in other units and with offsets, and `Reference` to SciPy with
matrices of its own. A new kind of field needs its part in those two, and a row in `STRUCTURES`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import Radau
from scipy.linalg import block_diag
from scipy.optimize import nnls

import dolfinx_nsn as nsn
from benchmarks.models.newton import VERTEX

# The share of its range by which a field may err, where the dynamics do not amplify errors.
BOUND = 0.02
# The manual lets each step err by this share of its change.
STEP_ERROR = 0.01
# Far more than any of these runs needs, so that one which crawls fails and does not hang.
MOST_STEPS = 3000
# The reference takes up a contact this far beyond a bound, and ends it at this force, so that
# rounding cannot make it chatter.
OVERSHOOT, LEAST_PULL = 1e-7, 1e-13
# A variation below this share of the values is not told from rounding.
ROUNDING_NOISE = 1e-8
# Radau's tolerances. It resolves no variation below ten times the first.
RTOL, ATOL = 1e-5, 1e-9
# After so many e-folds on an unstable state, errors below ATOL decide where and when it falls.
UNDECIDED = np.log(BOUND / ATOL)


class Structure(NamedTuple):
    """All that changes a model's forms. Each costs seconds of compiling, so there are few."""

    kinds: tuple[type, ...]
    is_quartic: bool
    lumped_mass: bool = False


STRUCTURES = [
    Structure((nsn.Nonconserved,), is_quartic=False, lumped_mass=True),
    Structure((nsn.Nonconserved,), is_quartic=True),
    # Not lumped: the manual leaves open whether that would lump a conserved field's source.
    Structure((nsn.Conserved,), is_quartic=False),
    Structure((nsn.Conserved,), is_quartic=True),
    Structure((nsn.Nonconserved, nsn.Nonconserved), is_quartic=False),
    Structure((nsn.Conserved, nsn.Nonconserved), is_quartic=True),
    # A governed field has the equation of a nonconserved one, but as a residual.
    Structure((nsn.Nonconserved, nsn.Governed), is_quartic=False),
    Structure((nsn.Conserved, nsn.Governed), is_quartic=True),
]

# How a source varies over a leg, as a function of the share of it that has passed.
ONSET = 0.37
SIGNALS = {
    "off": lambda s: 0.0,
    "steady": lambda s: 1.0,
    "ramp": lambda s: s,
    "sine": lambda s: np.sin(5 * s),
    "pulse": lambda s: np.sin(np.pi * s) ** 2,
    "late ramp": lambda s: max(s - ONSET, 0.0),
    "late jump": lambda s: float(s > ONSET),
}


@dataclass(frozen=True)
class Field:
    """The package sees it as `unit * (offset + y)`. `profile` is the shape of its source."""

    kind: type
    mobility: float
    stiffness: float
    curvature: float
    quartic: float
    bounds: tuple[float, float] | None
    profile: np.ndarray
    unit: float
    offset: float


@dataclass(frozen=True)
class Leg:
    """One call of `run`. Before it, the fields whose numbers are in `written` get those values."""

    duration: float
    written: dict[int, np.ndarray]
    signal: str
    strengths: np.ndarray

    def source(self, share):
        """For each field, the factor on its profile."""
        return SIGNALS[self.signal](share) * self.strengths


@dataclass(frozen=True)
class Model:
    """The coupling is (y0 y1)^2 / 2 if it is quartic, and else (y0 - y1)^2 / 2, times a factor.

    The fields gain `reactions @ y`. `metre`, `second` and `joule` are the units in which the
    package sees it, and `clock` is the time at its start.
    """

    structure: Structure
    cells: int
    fields: list[Field]
    coupling: float
    reactions: np.ndarray
    legs: list[Leg]
    metre: float
    second: float
    joule: float
    clock: float

    @property
    def has_update(self):
        return any(leg.signal != "off" for leg in self.legs)

    @property
    def has_sources(self):
        return self.has_update or self.reactions.any()

    def __str__(self):
        fields = " + ".join(
            field.kind.__name__
            + " bounded" * bool(field.bounds)
            + f" on {field.offset:.0e}" * bool(field.offset)
            for field in self.fields
        )
        legs = ", ".join(
            "write, " * bool(number and leg.written) + f"{leg.signal} for {leg.duration:.2g}"
            for number, leg in enumerate(self.legs)
        )
        traits = {
            "quartic": self.structure.is_quartic,
            "coupled": self.coupling,
            "reacting": self.reactions.any(),
            "from zero": not all(values.any() for values in self.legs[0].written.values()),
            f"from t = {self.clock:.0e}": self.clock,
        }
        return "; ".join([fields, *(name for name, holds in traits.items() if holds), legs])


class _Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def decades(self, low, high):
        return 10 ** self.random.uniform(low, high)

    def unit(self):
        return self.decades(-9, 9) if self.chance(0.5) else 1.0

    def wave(self, x):
        """Of the height 1 and the mean 0, on the mesh too."""
        return self.pick(-1, 1) * np.cos(self.pick(1, 2, 3) * np.pi * x)


def draw(seed):
    """A model whose slow rates are near 1. Consecutive seeds take the structures in turn."""
    dice, structure = _Dice(seed), STRUCTURES[seed % len(STRUCTURES)]
    cells, count = int(dice.random.integers(8, 25)), len(structure.kinds)
    x = np.linspace(0, 1, cells + 1)
    fields = [_draw_field(dice, kind, structure.is_quartic, x) for kind in structure.kinds]
    starts = {number: _draw_values(dice, field, x) for number, field in enumerate(fields)}
    for number, field in enumerate(fields):
        if dice.chance(0.4):
            starts[number] = np.zeros_like(x)
            # On a maximum of the energy, the rounding of an offset would decide where it falls.
            fields[number] = replace(field, offset=field.offset * (field.curvature >= 0))

    coupling, reactions = 0.0, np.zeros((count, count))
    if dice.chance(0.4):
        # A chain whose links may be reversible. Nothing in it oscillates or grows for ever.
        rates = [dice.decades(*dice.pick((-0.5, 1), (3, 6))) for _ in fields]
        reactions = np.diag(rates[:-1], -1) - np.diag(rates)
        if count > 1 and not fields[0].bounds and dice.chance(0.5):
            reactions[:, 1] += rates[0] * dice.decades(-0.5, 0.5) * np.array([1, -1])
    elif count > 1:
        coupling = dice.decades(-0.5, 0.5 if structure.is_quartic else 3)

    legs, is_fed = [], dice.chance(0.6)
    for number in range(dice.pick(1, 2, 3)):
        written = {} if number else starts
        if number and dice.chance(0.6):
            chosen = dice.pick(range(count), [dice.pick(*range(count))])
            written = {index: _draw_values(dice, fields[index], x) for index in chosen}
        duration = dice.decades(*dice.pick((-0.5, 0.5), (-0.5, 0.5), (-4, -1), (1, 3)))
        signal = dice.pick(*SIGNALS) if is_fed else "off"
        strengths = np.array([_draw_strength(dice, field, duration) for field in fields])
        legs.append(Leg(duration, written, signal, strengths))
    if not any(leg.signal != "off" or any(map(np.any, leg.written.values())) for leg in legs):
        # So far it only rests.
        written = {number: _draw_values(dice, field, x) for number, field in enumerate(fields)}
        legs.append(Leg(dice.decades(-0.5, 2), written, "off", np.zeros(count)))
    clock = dice.decades(2, 6) if dice.chance(0.2) else 0.0
    units = dice.unit(), dice.unit(), dice.unit()
    return Model(structure, cells, fields, coupling, reactions, legs, *units, clock)


def _draw_field(dice, kind, is_quartic, x):
    is_conserved, bounds = kind is nsn.Conserved, None
    if dice.chance(0.35) and kind is not nsn.Governed:
        bounds = (-0.8, 0.8) if is_conserved else dice.pick((-0.8, 0.8), (0.0, 0.8))
    may_be_concave = is_quartic or bounds is not None
    curvature = -1.0 if may_be_concave and dice.chance(0.6) else dice.pick(0.0, 1.0)
    speed = dice.decades(2, 5) if dice.chance(0.25) else dice.decades(-0.3, 0.7)
    # A net gain could overfill the bounds of a conserved field.
    mean = 0.0 if is_conserved and bounds else dice.pick(0.0, 1.0, -1.0)
    # The powers of a quartic well are multiplied out, which a large offset would not survive.
    offset = dice.pick(-1, 1) * dice.decades(0, 1 if is_quartic else 6) * dice.chance(0.5)
    return Field(
        kind,
        mobility=speed / np.pi**2 if is_conserved else speed,
        stiffness=dice.decades(-2.3, -1),
        curvature=curvature,
        quartic=dice.decades(-0.3, 0.3) if is_quartic else 0.0,
        bounds=bounds,
        profile=mean + dice.wave(x) * (not mean or dice.chance(0.5)),
        unit=dice.unit(),
        offset=offset,
    )


def _draw_values(dice, field, x):
    front = np.tanh((x - dice.random.uniform(0.3, 0.7)) / 0.1)
    shape = dice.pick(dice.wave(x), front, dice.random.uniform(-1, 1, len(x)), np.ones_like(x))
    values = dice.pick(0.0, 0.3) + dice.pick(1.0, 0.3, 0.01) * shape
    if field.bounds is None:
        return values
    # A conserved field that fills its bounds has no chemical potential.
    return np.clip(values / 2 if values.min() >= field.bounds[1] else values, *field.bounds)


def _draw_strength(dice, field, duration):
    """One that moves the field by up to about 1, in this time and against its own relaxation."""
    is_held = field.kind is not nsn.Conserved and (field.curvature > 0 or field.quartic > 0)
    return dice.pick(0, 1, 1, 1) * dice.decades(-1, 0) * (1 / duration + is_held * field.mobility)


class Simulation:
    """A model as a flow with default options. Every number is a `Constant`."""

    def __init__(self, model):
        self._model = model
        self._mesh = mesh.create_interval(MPI.COMM_SELF, model.cells, [0.0, model.metre])
        self._space = fem.functionspace(self._mesh, ("Lagrange", 1))
        self._order = self._space.tabulate_dof_coordinates()[:, 0].argsort()
        self._functions = [
            fem.Function(self._space, name=f"u{n}") for n in range(len(model.fields))
        ]
        self._factors = [self._number(0) for _ in model.fields]
        self._write(model.legs[0].written)
        self._leg, self._span = model.legs[0], (0.0, 1.0)

        pairs = list(zip(model.fields, self._functions, strict=True))
        y = [u * self._number(1 / field.unit) - self._number(field.offset) for field, u in pairs]
        constraints = []
        for field, u in pairs:
            if field.bounds:
                lower, upper = (self._number(field.unit * (field.offset + b)) for b in field.bounds)
                constraints += [u >= lower, u <= upper]
        self._energy = self._number(model.joule) * self._functional(y)
        self.flow = nsn.GradientFlow(
            self._energy,
            [self._dynamics(number, y) for number in range(len(y))],
            constraints=constraints,
            lumped_mass=model.structure.lumped_mass or None,
            update=self._update if model.has_update else None,
        )
        self.flow.t = model.clock * model.second

    def _number(self, value):
        return fem.Constant(self._mesh, float(value))

    def _functional(self, y):
        model, number, slopes, density = self._model, self._number, 0, 0
        for field, own in zip(model.fields, y, strict=True):
            slopes += number(field.stiffness * model.metre**2 / 2) * own.dx(0) ** 2
            density += number(field.curvature / 2) * own**2
            if model.structure.is_quartic:
                density += number(field.quartic / 4) * own**4
        if len(y) > 1:
            link = y[0] * y[1] if model.structure.is_quartic else y[0] - y[1]
            density += number(model.coupling / 2) * link**2
        # The package lumps the wells of its own fields, but takes a residual as it is written.
        is_lumped = model.structure.is_quartic and nsn.Governed in model.structure.kinds
        return slopes * ufl.dx + density * (VERTEX if is_lumped else ufl.dx)

    def _dynamics(self, index, y):
        model, field, source = self._model, self._model.fields[index], None
        mobility = field.mobility * field.unit**2 / (model.second * model.joule)
        mobility *= model.metre**2 if field.kind is nsn.Conserved else 1
        if model.has_sources:
            profile = fem.Function(self._space)
            profile.x.array[self._order] = field.profile
            gain = self._factors[index] * profile
            # A source that is free of the fields takes another path through the package.
            if model.reactions.any():
                gain += ufl.dot(fem.Constant(self._mesh, model.reactions[index]), ufl.as_vector(y))
            source = self._number(field.unit / model.second) * gain
        u, mobility = self._functions[index], self._number(mobility)
        if field.kind is not nsn.Governed:
            return field.kind(u, mobility=mobility, source=source)
        v, rate = ufl.TestFunction(self._space), nsn.Dt(u) - (0 if source is None else source)
        return nsn.Governed(u, rate * v * ufl.dx + mobility * ufl.derivative(self._energy, u, v))

    def _update(self, t):
        begin, end = self._span
        values = self._leg.source((t - begin) / (end - begin))
        for factor, value in zip(self._factors, values, strict=True):
            factor.value = value

    def _write(self, written):
        for index, values in written.items():
            field = self._model.fields[index]
            self._functions[index].x.array[self._order] = field.unit * (field.offset + values)

    def _read(self):
        pairs = zip(self._model.fields, self._functions, strict=True)
        return [u.x.array[self._order] / field.unit - field.offset for field, u in pairs]

    def run(self, leg):
        """The share of the leg that has passed after each step, and y there by field and node."""
        begin, shares, states = self.flow.t, [], []
        end = begin + leg.duration * self._model.second

        def record(flow):
            if len(flow.history) > MOST_STEPS:
                raise RuntimeError(f"The run crawls at t = {flow.t:g}, with dt = {flow.dt:g}.")
            shares.append((flow.t - begin) / (end - begin))
            states.append(self._read())

        self._leg, self._span = leg, (begin, end)
        self._write(leg.written)
        self.flow.run(until=end, callbacks=[record])
        # The end counts even if no step was taken.
        return np.array([*shares, 1.0]), np.array([*states, self._read()])


class Reference:
    """A model as ordinary differential equations.

    Bounds are exact: between two events the same values rest on them, held by multipliers.

    Args:
        model: The model.
        distortion: Given a field's response, a matrix that multiplies its rates.

    Attributes:
        e_folds: The most that the fastest perturbation has grown, as a logarithm.
    """

    def __init__(self, model, distortion=lambda response: np.eye(len(response))):
        fields, nodes, is_quartic = model.fields, model.cells + 1, model.structure.is_quartic
        slopes, volumes = np.diff(np.eye(nodes), axis=0), np.r_[0.5, [1] * (nodes - 2), 0.5]
        laplacian, lumped = model.cells * slopes.T @ slopes, np.diag(volumes / model.cells)
        mass = lumped if model.structure.lumped_mass else lumped - laplacian / (6 * model.cells**2)
        inverse = np.linalg.inv(mass)

        def response(field):
            """From the energy's gradient to minus the rate."""
            spread = inverse @ laplacian if field.kind is nsn.Conserved else np.eye(nodes)
            return field.mobility * spread @ inverse

        pointwise = np.diag([field.curvature for field in fields])
        if len(fields) > 1 and not is_quartic:
            pointwise = pointwise + model.coupling * np.array([[1, -1], [-1, 1]])
        self._quadratic = np.kron(np.diag([field.stiffness for field in fields]), laplacian)
        # The lower powers of a quartic well are lumped with it.
        self._quadratic += np.kron(pointwise, lumped if is_quartic else mass)
        self._volumes = np.tile(lumped.diagonal(), len(fields))
        self._quartic = np.repeat([field.quartic for field in fields], nodes)
        self._cross = model.coupling if is_quartic else 0.0
        # The place of the other field's value at the same node.
        self._partner = np.roll(np.arange(len(self._volumes)), nodes)
        bounds = [field.bounds or (-np.inf, np.inf) for field in fields]
        self._lower, self._upper = np.repeat(bounds, nodes, axis=0).T

        responses = [response(field) for field in fields]
        factor = block_diag(*map(distortion, responses))
        self._response = factor @ block_diag(*responses)
        self._reactions = factor @ np.kron(model.reactions, np.eye(nodes))
        self._profiles = factor @ block_diag(*(field.profile[:, None] for field in fields))
        self._y = np.zeros((len(fields), nodes))
        self.e_folds = self._growth = 0.0
        self._watches_growth = any(field.curvature < 0 for field in fields)

    def _free_rate(self, y, source):
        slope = self._quartic * y**3 + self._cross * y * y[self._partner] ** 2
        gradient = self._quadratic @ y + self._volumes * slope
        return self._reactions @ y + self._profiles @ source - self._response @ gradient

    def _free_jacobian(self, y):
        other = y[self._partner]
        bend = np.diag(3 * self._quartic * y**2 + self._cross * other**2)
        bend[np.arange(len(y)), self._partner] += 2 * self._cross * y * other
        return self._reactions - self._response @ (self._quadratic + self._volumes[:, None] * bend)

    def _contacts(self, y, rate):
        """The values that bounds hold, their inward directions, and the map from rates to pushes.

        Pushes are not negative, and just stop those values: a problem of least squares.
        """
        touching = np.flatnonzero((y == self._lower) | (y == self._upper))
        inward = np.where(y == self._lower, 1.0, -1.0)[:, None] * np.eye(len(y))[:, touching]
        compliance = inward.T @ self._response @ inward
        # A conserved field that is on its bounds everywhere leaves one push open.
        compliance += 1e-11 * np.diag(compliance.diagonal())
        is_held = np.zeros(0, bool)
        if len(touching):
            root = np.linalg.cholesky(compliance)
            is_held = nnls(root.T, -np.linalg.solve(root, rate @ inward), maxiter=10_000)[0] > 0
        pushes = -np.linalg.solve(compliance[np.ix_(is_held, is_held)], inward[:, is_held].T)
        return touching[is_held], inward[:, is_held], pushes

    def _until_event(self, source, duration, begin, end):
        """Radau's steps over shares of a leg, up to the end or a change in the contacts."""
        start = self._y.flatten()
        held, inward, pushes = self._contacts(start, self._free_rate(start, source(begin)))
        scale = duration * (np.eye(len(start)) + self._response @ inward @ pushes)
        scale[held] = 0.0
        # The clock starts at 0, where it resolves the fastest transient.
        solver = Radau(
            lambda s, y: scale @ self._free_rate(y, source(begin + s)),
            0.0,
            start,
            end - begin,
            jac=lambda s, y: scale @ self._free_jacobian(y),
            rtol=RTOL,
            atol=ATOL,
            max_step=0.05,
        )

        def has_changed(s, y):
            pulls = -pushes @ self._free_rate(y, source(begin + s))
            beyond = np.maximum(self._lower - y, y - self._upper)
            return (beyond > OVERSHOOT).any() or (pulls > LEAST_PULL).any()

        while solver.status == "running":
            if failure := solver.step():
                raise RuntimeError(f"The reference failed: {failure}")
            path, early, late = solver.dense_output(), solver.t_old, solver.t
            is_event = has_changed(late, solver.y)
            for _ in range(20 if is_event else 0):
                middle = (early + late) / 2
                early, late = (
                    (early, middle) if has_changed(middle, path(middle)) else (middle, late)
                )
            y = np.clip(path(late), self._lower, self._upper)
            y[held] = start[held]
            self._y = y.reshape(self._y.shape)
            if self._watches_growth:
                rate = np.linalg.eigvals(scale @ self._free_jacobian(y)).real.max()
                self._growth = max(self._growth + rate * (late - solver.t_old), 0.0)
                self.e_folds = max(self.e_folds, self._growth)
            yield end if late == solver.t_bound else begin + late, lambda s, p=path: p(s - begin)
            if is_event:
                return

    def run(self, leg):
        """The shares of the leg at which Radau stepped, and y as a function of such shares."""
        for index, values in leg.written.items():
            self._y[index] = values
        ends, paths = [0.0], []
        for span in pairwise([0.0, ONSET, 1.0] if leg.signal.startswith("late") else [0.0, 1.0]):
            # Each span must see the source on its own side of a jump.
            first, last = np.nextafter(span, span[::-1])

            def source(share, first=first, last=last):
                return leg.source(min(max(share, first), last))

            while ends[-1] < span[1]:
                for end, path in self._until_event(source, leg.duration, ends[-1], span[1]):
                    ends.append(end)
                    paths.append(path)
                    if len(paths) > 10 * MOST_STEPS:
                        raise RuntimeError("The reference crawls.")

        def states(shares):
            steps = np.searchsorted(ends[1:-1], shares)
            y = [paths[step](share) for step, share in zip(steps, shares, strict=True)]
            return np.clip(y, self._lower, self._upper).reshape(-1, *self._y.shape)

        return np.array(ends), states


def hastened(response):
    """Each step errs by `STEP_ERROR` of its change, and along it."""
    return (1 + STEP_ERROR) * np.eye(len(response))


def deflected(response):
    """Each step errs by up to as much in another direction, which breaks any symmetry.

    The response stays symmetric, and a conserved mass stays conserved.
    """
    rates, modes = np.linalg.eigh(response)
    rates = np.maximum(rates, 1e-14 * rates.max())
    mixing = np.random.default_rng(0).standard_normal(response.shape)
    mixing = (mixing + mixing.T) / np.linalg.norm(mixing + mixing.T, 2)
    error = modes @ (mixing * np.minimum(rates[:, None] / rates, 1)) @ modes.T
    return np.eye(len(response)) + STEP_ERROR * error


class Outcome(NamedTuple):
    """Of the field and the leg that did worst.

    Attributes:
        error: The largest at any node after any step, as a share of the field's range, divided by
            the amplification. It should be within `BOUND`.
        amplification: How many times `STEP_ERROR` of that range the distorted references stray
            from the true one; at least 1. It is infinite if no leg could be compared.
        steps: Those of the whole run.
    """

    error: float
    amplification: float
    steps: int


def compare(model):
    """Run a model both ways.

    A field's range is over space and time, up to the end of the leg. It begins again when all
    fields are written, since earlier errors are then gone. From a leg on which the reference has
    rested on an unstable state for too long, the flow only has to reach its end.
    """
    simulation, reference = Simulation(model), Reference(model)
    distorted = [Reference(model, distortion) for distortion in (hastened, deflected)]
    noise = np.array([ROUNDING_NOISE * (1 + abs(field.offset)) for field in model.fields])
    noise += 10 * OVERSHOOT / BOUND * any(field.bounds for field in model.fields)
    results = []
    for leg in model.legs:
        if len(leg.written) == len(model.fields):
            lowest, highest, strayed = np.inf, -np.inf, 0.0
        shares, found = simulation.run(leg)
        samples, right = reference.run(leg)
        path = right(samples)
        lowest = np.minimum(lowest, path.min(axis=(0, 2)))
        highest = np.maximum(highest, path.max(axis=(0, 2)))
        if reference.e_folds > UNDECIDED:
            results.append((0.0, np.inf))
            continue
        for other in distorted:
            strayed = np.maximum(
                strayed, np.abs(other.run(leg)[1](samples) - path).max(axis=(0, 2))
            )
        extent = np.maximum(highest - lowest, noise + 10 * RTOL * np.abs(path).max(axis=(0, 2)))
        amplifications = np.maximum(strayed / (STEP_ERROR * extent), 1)
        errors = np.abs(found - right(shares)).max(axis=(0, 2)) / (extent * amplifications)
        results += zip(np.nan_to_num(errors, nan=np.inf), amplifications, strict=True)
    return Outcome(*map(float, max(results)), len(simulation.flow.history) - 1)
