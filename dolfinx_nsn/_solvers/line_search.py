"""Minimisation of a convex function of one variable from its slope."""

from collections.abc import Callable


def find_step(
    slope: Callable[[float], float], at_zero: float, at_one: float, slack: float
) -> float:
    """A step in (0, 1) at which the slope lies in [slack x at_zero, 0], so that the function fell.

    The slope must be negative at 0 and positive at 1. The result is the last step that was tried,
    or 0 if none would do.
    """
    low, high, at_low, at_high = 0.0, 1.0, at_zero, at_one
    aim, shrink = 0.1 * slack * at_zero, 2.0
    for count in range(60):
        step = low + (high - low) * (aim - at_low) / (at_high - at_low)
        # The secant is exact for a parabola; bisection bounds the work for anything else.
        if low == 0.0 and count > 0:
            shrink = min(shrink * shrink, 1e4)
            step = min(step, high / shrink)
        elif count > 0 and high > 4 * low:
            step = (low * high) ** 0.5
        elif count % 2:
            step = 0.5 * (low + high)
        value = slope(step)
        if value <= 0.0:
            if value >= slack * at_zero or high - step <= 0.01 * high:
                return step
            low, at_low = step, value
        elif step < 1e-20:
            break
        else:
            high, at_high = step, value
    return 0.0
