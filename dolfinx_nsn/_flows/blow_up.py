"""Recognising a run whose solution grows without limit. All calls are collective."""

from math import isfinite

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._stepping.state import State, Values

# Beyond any quantity in SI units, while the fourth power and its sums are still numbers.
_HUGE = 1e50
# Growth by this share in a step too short to move the clock is a singularity.
_SINGULAR_GROWTH = 1e-3


class BlowUp(ModelError):
    """A step has no solution near its start. A shorter one might."""


def blow_up(system: System, state: State) -> BlowUp:
    """The error for a step after this state, which names the field that grows fastest."""
    growths = _growths(system, state)
    name = max(growths, key=lambda name: growths[name])
    remedy = "Check the signs in its equation."
    if name not in system.governed:
        remedy = (
            f"The energy is unbounded below there, or a source feeds it. If {name} should stay "
            f"in a range, add the missing bounds, such as constraints=[abs({name}) <= 1]; else add "
            "a term that holds it, or start nearer to a well."
        )
    return BlowUp(
        f"The solution blows up after t = {state.t:g}, where the largest |{name}| is "
        f"{system.unknowns.largest(name, state.values[name]):.3g}. The flow keeps that last finite "
        f"state. {remedy}"
    )


def refuse_overflow(system: System, state: State, values: Values, energy: float) -> None:
    """Raise `blow_up` if a step after this state has ended near the end of the numbers."""
    sizes = [system.unknowns.largest(name, array) for name, array in values.items()]
    if not (max(sizes) < _HUGE and isfinite(energy)):
        raise blow_up(system, state)


def is_growing(system: System, state: State) -> bool:
    """Whether some field grew notably in the last step."""
    return max(_growths(system, state).values()) > 1 + _SINGULAR_GROWTH


def _growths(system: System, state: State) -> dict[str, float]:
    earlier, largest = state.levels[-2:][0].values, system.unknowns.largest
    return {
        name: largest(name, state.values[name]) / (largest(name, earlier[name]) or 1.0)
        for name in system.moving_fields
    }
