"""Step size rules for the descent on the dual functional."""

from typing import Protocol

from dolfinx_nsn._solvers.primal.line_search import find_step

# The thesis's constants: the accuracy of the bisection, and the contraction that switches it off.
_ACCURACY = 0.8
_CONTRACTION = 0.8
# Armijo's rule asks for this share of the fall that the slope promises; any small one will do.
_ARMIJO_FRACTION = 1e-3
# A regularised direction is too long by less than the inverse of this.
_SHORTEST = 1e-20
# An inexact direction may pass the minimum by this little.
_OVERSHOOT = 0.05


class SearchLine(Protocol):
    """The dual functional along a direction. Each new step costs a primal solve."""

    def slope(self, step: float) -> float:
        """The derivative."""

    def value(self, step: float) -> float:
        """The functional."""


class StepRule:
    """Damps a sequence of Newton steps, except while their directions shrink.

    Args:
        name: "bisection", "armijo" or "none".
        trusted_length: The longest first direction that is taken whole.
    """

    def __init__(self, name: str, trusted_length: float) -> None:
        self._name, self._trusted = name, trusted_length
        self._shortest, self._last_step = float("inf"), 0.0

    def is_off(self, length: float) -> bool:
        """Whether a direction of this length is taken whole. Ask once for each direction."""
        shrinking = self._last_step == 1.0 and length <= _CONTRACTION * self._shortest
        self._shortest = min(self._shortest, length)
        if self._name == "none" or length <= self._trusted or shrinking:
            self._trusted = _CONTRACTION * length
            return True
        return False

    def search(self, line: SearchLine) -> float:
        """A step that lowers the functional enough, or 0 if the direction does not descend."""
        self._last_step = self._search(line)
        return self._last_step

    def _search(self, line: SearchLine) -> float:
        at_zero = line.slope(0.0)
        if not at_zero < 0.0:
            return 0.0
        if self._name == "bisection":
            at_one = line.slope(1.0)
            if at_one <= -_OVERSHOOT * at_zero:
                return 1.0
            return find_step(line.slope, at_zero, at_one, _ACCURACY, _SHORTEST)
        start, step = line.value(0.0), 1.0
        # A falling slope proves descent where rounding hides it in the values.
        while line.slope(step) > 0 and line.value(step) > start + _ARMIJO_FRACTION * step * at_zero:
            step /= 2
            if step < _SHORTEST:
                return 0.0
        return step
