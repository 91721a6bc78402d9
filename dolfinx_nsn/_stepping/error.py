"""The error of a step in time, on the scale of `step_tolerance`. All calls are collective."""

from collections.abc import Callable, Mapping, Sequence
from math import log
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import State, TimeLevel, Values

# An error is relative to the change over so many steps like this one. The errors of a run then
# add up to a fixed share of its progress, however slowly it drifts ...
STEPS = 35.0
# ... plus this share of the field's deviation from its mean, so that steps grow as it rests ...
_RESTING = 0.07
# ... plus this share of the most that it has varied, so that they grow as it decays to a constant.
_DECAYED = 1e-4
# An error below this share of the values is their rounding, whatever the tolerance.
_ROUNDING = 1e-12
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
# For that, its rate must fall by this share in a step, and the run last so many of its lifetimes.
_SLOWING, _LIFETIMES = 0.3, 10.0
# And no node may be further from its guess than this share of the range, as a small nucleus is.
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


class Norms:
    """The L2 norms of the fields that have a time derivative.

    Args:
        nodes: Adds over the ranks.
        weights: For each field, the lumped mass of its owned rows, with one column or all.
    """

    def __init__(self, nodes: Distribution, weights: Mapping[str, Floats]) -> None:
        self._nodes, self.weights = nodes, weights
        self._volumes = {name: nodes.sum(w.sum(axis=0)) + 1e-300 for name, w in weights.items()}

    def norm(self, name: str, array: Floats) -> float:
        """The norm of a field's array."""
        weights = self.weights[name]
        owned = array[: len(weights)]
        return float(self._nodes.sum(np.vdot(weights * owned, owned))) ** 0.5

    def mean_and_deviation(self, name: str, array: Floats) -> tuple[float, float]:
        """The norms of a field's mean, and of the rest."""
        weights, volume = self.weights[name], self._volumes[name]
        owned = array[: len(weights)]
        total = weights[:, 0] @ owned if weights.shape[1] == 1 else (weights * owned).sum(axis=0)
        mean = self._nodes.sum(total) / volume
        return float(np.vdot(volume * mean, mean)) ** 0.5, self.norm(name, owned - mean)

    def error_by_progress(
        self,
        states: tuple[State, State],
        estimate: tuple[float, Values],
        tolerance: float,
        step: Circumstances,
    ) -> Error:
        """The largest over the fields of |error| / (STEPS |change| + a share of |deviation| + ...).

        Args:
            states: Those before and after the step.
            estimate: A factor and other values. The error is that times their distance from it.
            tolerance: The step tolerance, at which the rounding just counts.
            step: What else is known of it.
        """
        (before, after), (factor, other), dt = states, estimate, states[1].levels[-1].dt
        age, left, order, may_kink, has_tips, shared, growth_rate, stirring = step
        worst, peaks, waking = (0.0, next(iter(other)), 0.0), dict[str, float](), dict[str, float]()
        across = _ACROSS * min(tolerance / DEFAULT_TOLERANCE, 1.0) ** 0.5 if order > 1 else 1.0
        for name, weights in self.weights.items():
            new = after.values[name][: len(weights)]
            change, distance = (new - v[name][: len(weights)] for v in (before.values, other))
            weighted = weights * change
            products = (weighted, change), (weighted, distance), (weights * distance, distance)
            square, overlap, far = self._nodes.sum([np.vdot(*p) for p in products]).tolist()
            size, (mean, deviation) = square**0.5, self.mean_and_deviation(name, new)
            peak = peaks[name] = max(before.peaks.get(name, 0.0), size, deviation)
            if size > mean / 2 and size > _WAKING * self.norm(name, before.values[name]):
                waking[name] = peak
            steps, growth = STEPS, peak / (before.peaks.get(name) or peak or 1.0)
            if growth > _GROWING:
                e_folds = log(growth) * age / dt
                steps *= min(max(_E_FOLDS / e_folds, _TIGHTEST), 1.0)
            scale = steps * size
            if scale < _FADING * deviation:
                known = size if after.levels[-2].values is before.values else None
                if (
                    fading := _FADING * self._fading(name, after.levels, known, left) * deviation
                ) > scale:
                    scale = max(scale, fading * self._slightness(new, distance))
            others = _PASSED_ON * shared.get(name, 0.0) * self._volumes[name].sum() ** 0.5
            scale += (
                _RESTING * deviation + _DECAYED * peak + _ROUNDING * (mean + others) / tolerance
            )
            if has_tips and name in shared:
                overlap = max(
                    abs(overlap), square * self._lag_of_fastest(weights, change, distance)
                )
            error = factor * max(abs(overlap) / (size or 1.0), across * far**0.5)
            roughness = far**0.5 / (size or 1.0)
            if roughness > _NOISY and (noise := stirring(name)) is not None:
                scale += _STIRRED * self.norm(name, noise) / tolerance
            if may_kink:
                error = max(error, _KINK * min(roughness, 1.0) ** 2 * far**0.5)
            worst = max(worst, (error / (scale or 1.0), name, roughness))
            is_real = name in shared and deviation > _ROUNDING * max(mean, peak)
            if is_real and deviation < max(STEPS * size, _FAINT * peak):
                drift = self.mean_and_deviation(name, change)[0]
                if deviation < max(STEPS * drift, _FAINT * peak):
                    excess = (dt * growth_rate(name) / _UNSEEN_GROWTH) ** 2.5
                    worst = max(worst, (tolerance * excess, name, roughness))
        return Error(*worst[:2], other, worst[2], peaks, waking)

    def _lag_of_fastest(self, weights: Floats, change: Floats, distance: Floats) -> float:
        """The distance along the change, as a share of it, where that is largest.

        A tip is a small part of its front, but an error in its speed decides the whole shape.
        """
        shares = change / (self._nodes.max(np.abs(change).max(initial=0.0)) or 1.0)
        focus = weights * shares * (shares * shares) ** 2
        along, whole = self._nodes.sum([np.vdot(focus, distance), np.vdot(focus, change)])
        return float(abs(along) / whole) if whole else 0.0

    def _fading(
        self, name: str, levels: Sequence[TimeLevel], change: float | None, left: float
    ) -> float:
        """From 0 to 1: how surely a field's motion is a transient that dies before the run ends."""
        if len(levels) < 3:
            return 0.0
        first, middle, last = levels[-3:]
        if change is None:
            change = self.norm(name, last.values[name] - middle.values[name])
        earlier = self.norm(name, middle.values[name] - first.values[name]) * last.dt / middle.dt
        if not change < earlier:
            return 0.0
        slowing = 1 - change / earlier
        return min(slowing / _SLOWING, 1.0) * min(slowing * left / last.dt / _LIFETIMES, 1.0)

    def _slightness(self, values: Floats, distance: Floats) -> float:
        """1 if a distance is slight at every node, and the less the larger it is."""
        ends = values.max(initial=-np.inf), -values.min(initial=np.inf)
        high, low, largest = self._nodes.max([*ends, np.abs(distance).max(initial=0.0)])
        return min(_SLIGHT * (high + low) / (largest or 1.0), 1.0) ** 2

    def error_of_splitting(
        self, before: State, after: State, formula: Formula, lag: float
    ) -> Error:
        """The largest over the fields of (|error| + lag |change|) / size.

        The size of a conserved field is its deviation from the mean, since a small ripple can grow
        into the whole pattern. That of any other is its norm.
        """
        worst = 0.0, next(iter(after.values))
        for name in self.weights:
            new = after.values[name]
            error = formula.error_factor * self.norm(name, new - formula.guess[name])
            error += lag * self.norm(name, new - before.values[name])
            if name in after.potentials:
                size = max(self.mean_and_deviation(name, new)[1], 1e-3 * self.norm(name, new))
            else:
                past = before.levels if len(before.levels) > 1 else []
                size = max(self.norm(name, a) for a in (new, *(old.values[name] for old in past)))
            worst = max(worst, (error / (size or 1.0), name))
        return Error(*worst, formula.guess, 0.0, {}, {})
