"""The error of a step in time, on the scale of `step_tolerance`. All calls are collective."""

from collections.abc import Callable, Mapping
from math import log
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._stepping.norms import Norms
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import State, Values

# An error is relative to the change over so many steps like this one. The errors of a run then
# add up to a fixed share of its progress, however slowly it drifts ...
STEPS = 35.0
# ... plus this share of the field's deviation from its mean, so that steps grow as it rests ...
_RESTING = 0.07
# ... plus this share of the most that it has varied, so that they grow as it decays to a constant.
_DECAYED = 1e-4
# A field at rest in zero is stirred by this share of another's rounding.
_PASSED_ON = 0.1
# What a source or a residual passes on is measured, if the guess misses by this share of the
# change. An error below the second multiple of it does not count.
_NOISY, _STIRRED = 0.1, 100.0
# An error along the change is one of speed, and adds up. The rest is mostly the kinks of single
# nodes that reach a bound, which cancel. It has this weight at the default tolerance, and less at a
# tighter one: kinks shrink only like the step, where the error of the speed does like its square.
_ACROSS, DEFAULT_TOLERANCE = 0.15, 1e-3
# A field that a step changes by this multiple of its size starts from zero.
_WAKING = 1e3
# An error in the rate of an instability counts once for each e-fold. So while a pattern grows by
# this factor in a step, and has done for more e-folds than these, the rate must be more accurate.
_GROWING, _E_FOLDS, _TIGHTEST = 1.02, 3.0, 0.2
# A transient's errors die with it, so they are relative to this multiple of the deviation. The
# layer at a start that is no discrete profile, as in PFHub 1 and 8, would take half of the steps.
_FADING = 10.0
# A motion is a transient if its rate falls by this share in a step, for so many lifetimes to come.
_SLOWING, _LIFETIMES = 0.3, 10.0
# It is none if a node misses its guess by this share of the range, as a small nucleus does.
_SLIGHT = 0.05

# Behind a kink, as where a source is switched off, a step errs by this share of its distance from
# the guess. That distance is then as large as its change.
_KINK = 0.8
# Ripples below this share of the most that a field has varied are lost in the floor of its scale.
_FAINT = 1e-2
# A step spans at most this many e-folds of ripples that the estimate would not see.
_UNSEEN_GROWTH = 0.4


class Circumstances(NamedTuple):
    """Those of a step.

    Attributes:
        age: The time from the flow's start to its end.
        left: That from there to the end of the run.
        order: That of its estimate. In a rotation, one of first order lies across the change.
        may_kink: Whether the data may have jumped since the steps that it builds on.
        has_tips: Whether a field may feed the fastest part of a front, as heat does a dendrite's.
        shared: For each field of the energy, the size of the largest of them in its units.
        growth_rate: Gives the rate at which the energy lets such a field's ripples grow.
        stirring: Gives what the rounding of all others does to a field in this step, if known.
    """

    age: float
    left: float
    order: int
    may_kink: bool
    has_tips: bool
    shared: Mapping[str, float]
    growth_rate: Callable[[str], float]
    stirring: Callable[[str], Floats | None]


class Error(NamedTuple):
    """The estimated error of a step.

    Attributes:
        size: Its largest value over the fields.
        field: The field that has it.
        other: The values whose distance from the step's result shows it.
        roughness: That distance over the field's change. Near 1, the past was no guide.
        peaks: The state's `peaks` after the step.
        waking: Those of them whose fields the step takes from zero.
    """

    size: float
    field: str
    other: Values
    roughness: float
    peaks: Mapping[str, float]
    waking: Mapping[str, float]


def error_by_progress(
    norms: Norms,
    states: tuple[State, State],
    estimate: tuple[float, Values],
    tolerance: float,
    step: Circumstances,
) -> Error:
    """The largest over the fields of |error| / (STEPS |change| + a share of |deviation| + ...).

    Args:
        norms: Those of the fields.
        states: Those before and after the step.
        estimate: A factor and other values. The error is that times their distance from it.
        tolerance: The step tolerance, at which the rounding just counts.
        step: What else is known of it.
    """
    (factor, other), worst = estimate, (0.0, next(iter(estimate[1])), 0.0)
    motions = {name: _Motion(norms, name, states, other, step) for name in norms.weights}
    for name, motion in motions.items():
        size = motion.error(factor, tolerance) / (motion.scale(tolerance) or 1.0)
        worst = max(worst, (max(size, tolerance * motion.unseen_growth()), name, motion.roughness))
    peaks = {name: motion.peak for name, motion in motions.items()}
    waking = {name: peaks[name] for name, motion in motions.items() if motion.starts_from_zero()}
    return Error(*worst[:2], other, worst[2], peaks, waking)


class _Motion:
    """What one field has done in a step, and its distance from the values of the estimate."""

    def __init__(
        self,
        norms: Norms,
        name: str,
        states: tuple[State, State],
        other: Values,
        step: Circumstances,
    ) -> None:
        self._norms, self._nodes, self._name, self._step = norms, norms.nodes, name, step
        (self._before, self._after), weights = states, norms.weights[name]
        self._new = new = self._after.values[name][: len(weights)]
        change, distance = (new - v[name][: len(weights)] for v in (self._before.values, other))
        weighted, self._change, self._distance = weights * change, change, distance
        products = (weighted, change), (weighted, distance), (weights * distance, distance)
        square, self._overlap, far = self._nodes.sum([np.vdot(*p) for p in products]).tolist()
        self._size, self._far = square**0.5, far**0.5
        self._mean, self._deviation = norms.mean_and_deviation(name, new)
        self.peak = max(self._before.peaks.get(name, 0.0), self._size, self._deviation)
        self.roughness = self._far / (self._size or 1.0)

    def starts_from_zero(self) -> bool:
        size, old = self._size, self._before.values[self._name]
        return size > self._mean / 2 and size > _WAKING * self._norms.norm(self._name, old)

    def error(self, factor: float, tolerance: float) -> float:
        step, along = self._step, abs(self._overlap) / (self._size or 1.0)
        if step.has_tips and self._name in step.shared:
            along = max(along, self._size * self._lag_of_fastest())
        across = _ACROSS * min(tolerance / DEFAULT_TOLERANCE, 1.0) ** 0.5 if step.order > 1 else 1.0
        kink = _KINK * min(self.roughness, 1.0) ** 2 * self._far if step.may_kink else 0.0
        return max(factor * max(along, across * self._far), kink)

    def _lag_of_fastest(self) -> float:
        """The distance along the change, as a share of it, where that is largest.

        A tip is a small part of its front, but an error in its speed decides the whole shape.
        """
        shares = self._change / (self._nodes.max(np.abs(self._change).max(initial=0.0)) or 1.0)
        focus = self._norms.weights[self._name] * shares * (shares * shares) ** 2
        along, whole = self._nodes.sum([np.vdot(focus, v) for v in (self._distance, self._change)])
        return float(abs(along) / whole) if whole else 0.0

    def scale(self, tolerance: float) -> float:
        """The error that is allowed, over the tolerance."""
        name, step, scale = self._name, self._step, STEPS * self._size
        if (growth := self.peak / (self._before.peaks.get(name) or self.peak or 1.0)) > _GROWING:
            e_folds = log(growth) * step.age / self._after.levels[-1].dt
            scale *= min(max(_E_FOLDS / e_folds, _TIGHTEST), 1.0)
        most = _FADING * self._deviation
        if scale < most and (fading := most * self._fading()) > scale:
            scale = max(scale, fading * self._slightness())
        others = _PASSED_ON * step.shared.get(name, 0.0) * self._norms.volumes[name].sum() ** 0.5
        noise = CANCELLED * (self._mean + others)
        if self.roughness > _NOISY and (stirring := step.stirring(name)) is not None:
            noise += _STIRRED * self._norms.norm(name, stirring)
        return scale + _RESTING * self._deviation + _DECAYED * self.peak + noise / tolerance

    def _fading(self) -> float:
        """From 0 to 1: how surely the motion is a transient that dies before the run ends."""
        if len(self._after.levels) < 3:
            return 0.0
        (first, middle, last), name, change = self._after.levels[-3:], self._name, self._size
        if middle.values is not self._before.values:
            change = self._norms.norm(name, last.values[name] - middle.values[name])
        earlier = self._norms.norm(name, middle.values[name] - first.values[name])
        if not change < (earlier := earlier * last.dt / middle.dt):
            return 0.0
        slowing = 1 - change / earlier
        lifetimes = slowing * self._step.left / last.dt
        return min(slowing / _SLOWING, 1.0) * min(lifetimes / _LIFETIMES, 1.0)

    def _slightness(self) -> float:
        """1 if the distance is slight at every node, and the less the larger it is."""
        ends = self._new.max(initial=-np.inf), -self._new.min(initial=np.inf)
        high, low, largest = self._nodes.max([*ends, np.abs(self._distance).max(initial=0.0)])
        return min(_SLIGHT * (high + low) / (largest or 1.0), 1.0) ** 2

    def unseen_growth(self) -> float:
        """Above 1 if the step is too long for ripples that are too faint for the estimate."""
        name, deviation, faint = self._name, self._deviation, _FAINT * self.peak
        is_real = name in self._step.shared and deviation > CANCELLED * max(self._mean, self.peak)
        if not (is_real and deviation < max(STEPS * self._size, faint)):
            return 0.0
        drift = self._norms.mean_and_deviation(name, self._change)[0]
        if deviation >= max(STEPS * drift, faint):
            return 0.0
        return (self._after.levels[-1].dt * self._step.growth_rate(name) / _UNSEEN_GROWTH) ** 2.5


def error_of_splitting(
    norms: Norms, before: State, after: State, formula: Formula, lag: float
) -> Error:
    """The largest over the fields of (|error| + lag |change|) / size.

    The size of a conserved field is its deviation from the mean, since a small ripple can grow
    into the whole pattern. That of any other is its norm.
    """
    worst = 0.0, next(iter(after.values))
    for name in norms.weights:
        new = after.values[name]
        error = formula.error_factor * norms.norm(name, new - formula.guess[name])
        error += lag * norms.norm(name, new - before.values[name])
        if name in after.potentials:
            size = max(norms.mean_and_deviation(name, new)[1], 1e-3 * norms.norm(name, new))
        else:
            past = before.levels if len(before.levels) > 1 else []
            size = max(norms.norm(name, a) for a in (new, *(old.values[name] for old in past)))
        worst = max(worst, (error / (size or 1.0), name))
    return Error(*worst, formula.guess, 0.0, {}, {})
