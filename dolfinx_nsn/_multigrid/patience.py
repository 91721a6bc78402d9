"""When slow solves call for other levels."""

import numpy as np

# On levels that suit the operator, GMRES takes about one cycle for each digit.
_CYCLES_PER_DIGIT = 2.0
# About what it costs to fit levels and try them, in cycles.
_PRICE = 40.0
_LIFE = 10 * _PRICE


class Patience:
    """An account of cycles, which fast solves pay into and slow ones draw on.

    Other levels are tried when it is empty, as it is at first. A trial then pays in a deposit,
    which doubles with each trial and halves over each `_LIFE` cycles. So trials never cost much
    more than the slowness that led to them. If none helps for long, as when the operator changes
    with each solve, they take about a tenth of the work.
    """

    def __init__(self) -> None:
        self._balance = self._deposit = 0.0

    def allowed_cycles(self, tolerance: float) -> int:
        """After how many cycles a solve to this relative tolerance has emptied the account."""
        return round(_fair_cycles(tolerance) + self._balance)

    def record(self, cycles: int, tolerance: float) -> None:
        """Take up a solve. Savings stop at the price of one trial."""
        balance = self._balance + _fair_cycles(tolerance) - cycles
        self._balance = min(max(balance, 0.0), max(self._balance, _PRICE))
        self._deposit *= 0.5 ** (cycles / _LIFE)

    def record_trial(self) -> None:
        """Take up a trial of other levels, whatever came of it."""
        self._balance = self._deposit = max(2 * self._deposit, _PRICE)


def _fair_cycles(tolerance: float) -> float:
    return 1 + _CYCLES_PER_DIGIT * float(-np.log10(np.clip(tolerance, 1e-16, 0.1)))
