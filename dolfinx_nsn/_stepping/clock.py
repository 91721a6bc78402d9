"""The time of a flow, to more digits than a float holds."""

from dataclasses import dataclass, replace
from math import inf, ulp

# A user's time that is off by this share of a step, or by so many units in the last place, was
# meant to be the same.
_SLIVER, _ULPS = 1e-9, 8


@dataclass(frozen=True)
class Clock:
    """Steps far below the rounding error of the time still add up.

    Attributes:
        t: The time, rounded.
        lost: What that rounding has taken off.
        age: The time since the fields were last set from outside.
        began: The time at which the present run began.
        until: That at which it ends; inf outside a run.
    """

    t: float = 0.0
    lost: float = 0.0
    age: float = 0.0
    began: float = 0.0
    until: float = inf

    @property
    def remaining(self) -> float:
        """The time that is left of the run."""
        return (self.until - self.t) - self.lost

    @property
    def span(self) -> float:
        """The length of the run."""
        return self.until - self.began

    @property
    def has_arrived(self) -> bool:
        """Whether the run is over."""
        rounding = 0.0 if self.t > self.began or self.lost > 0 else _ULPS * ulp(self.t)
        return self.remaining <= rounding

    def is_past(self, time: float, dt: float) -> bool:
        """Whether a time lies behind, by more than the rounding errors of steps of this size."""
        return self.t - time > max(_SLIVER * min(dt, abs(self.t)), _ULPS * ulp(self.t))

    def running(self, until: float) -> "Clock":
        """The clock of a run to this time. One that was broken off goes on as it was."""
        return self if until == self.until else replace(self, began=self.t, until=until)

    def after(self, dt: float) -> "Clock":
        """The clock after a step."""
        t, lost = self.until, 0.0
        if self.remaining - dt > _SLIVER * dt:
            t = self.t + (dt + self.lost)
            lost = (dt + self.lost) - (t - self.t)
        return Clock(t, lost, self.age + dt, self.began, self.until)
