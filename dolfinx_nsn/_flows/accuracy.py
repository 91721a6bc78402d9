"""The error of a step in time, on the scale of `step_tolerance`. All calls are collective."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._flows.schemes import Formula
from dolfinx_nsn._flows.state import State, Values
from dolfinx_nsn._flows.system import System

# An error is relative to the change over so many steps like this one. The errors of a run then
# add up to a fixed share of its progress, however slowly it drifts ...
_STEPS = 10
# ... plus this share of the field's variation in space, so that steps grow as it comes to rest.
_RESTING = 1e-2
# Errors within so many solver tolerances, of the largest that the field has been, are noise.
_NOISE = 10
# An error along the change is one of speed, and adds up. The rest counts with this weight: it is
# mostly the kinks of single nodes that reach a bound, which cancel, or fast modes, which decay.
_ACROSS = 0.15


def _weights(system: System, name: str) -> Floats:
    if name in system.governed:
        return system.governed[name].weights
    return system.model.volumes[system.unknowns.owned(name), None]


def _product(system: System, name: str, first: Floats, second: Floats) -> float:
    rows = system.unknowns.owned(name)
    return float(
        system.model.nodes.sum(np.vdot(_weights(system, name) * first[rows], second[rows]))
    )


def norm(system: System, name: str, array: Floats) -> float:
    """The L2 norm of a field's array, by its lumped mass matrix."""
    return _product(system, name, array, array) ** 0.5


def deviation(system: System, name: str, array: Floats) -> float:
    """The norm of a field less its mean."""
    weights, owned = _weights(system, name), array[system.unknowns.owned(name)]
    total = system.model.nodes.sum((weights * owned).sum(axis=0))
    volume = system.model.nodes.sum(weights.sum(axis=0))
    return norm(system, name, array - total / (volume + 1e-300))


def new_peaks(system: System, state: State, values: Values) -> dict[str, float]:
    """A state's `peaks`, after a step to these values."""
    return {
        name: max(
            state.peaks.get(name) or norm(system, name, state.values[name]),
            norm(system, name, values[name]),
        )
        for name in system.moving_fields
    }


def error_by_progress(
    system: System, before: State, after: State, estimate: tuple[float, Values], tolerance: float
) -> float:
    """The largest over the fields of |error| / (10 |change| + |deviation| / 100 + noise).

    Args:
        system: The equations.
        before: The state before the step.
        after: The state after it.
        estimate: A factor and other values. The error is that times their distance from `after`.
        tolerance: The step tolerance, at which the noise just counts.
    """
    (factor, other), worst = estimate, 0.0
    for name in system.moving_fields:
        new = after.values[name]
        change, error = new - before.values[name], factor * (new - other[name])
        size = norm(system, name, change)
        scale = _STEPS * size + _RESTING * deviation(system, name, new)
        scale += _NOISE * system.problem.tolerance * after.peaks[name] / tolerance
        along = abs(_product(system, name, error, change)) / (size or 1.0)
        worst = max(worst, max(along, _ACROSS * norm(system, name, error)) / (scale or 1.0))
    return worst


def error_of_splitting(
    system: System, before: State, after: State, formula: Formula, lag: float
) -> float:
    """The largest over the fields of (|error| + lag |change|) / size.

    The size of a conserved field is its deviation from the mean, since a small ripple can grow into
    the whole pattern. That of any other is its norm.
    """
    worst = 0.0
    for name in system.moving_fields:
        new = after.values[name]
        error = formula.error_factor * norm(system, name, new - formula.guess[name])
        error += lag * norm(system, name, new - before.values[name])
        if name in after.potentials:
            size = max(deviation(system, name, new), 1e-3 * norm(system, name, new))
        else:
            past = [level.values[name] for level in before.levels] if len(before.levels) > 1 else []
            size = max(norm(system, name, array) for array in (new, *past))
        worst = max(worst, error / (size or 1.0))
    return worst
