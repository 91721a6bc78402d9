"""When an iteration ends: at its tolerance, at rounding, or because it runs away."""

from collections.abc import Callable
from math import inf

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._options import Options

# The largest error that is put down to rounding once further steps no longer lower it.
ROUNDING_FLOOR = 1e-7
# Rounding noise varies from step to step, so the least errors of two runs of steps are compared.
_RUN = 4
# No unknown of a problem with a solution gets this large, and its square is still finite.
HUGE = 1e100
# Growth by this factor leaves the data below the rounding error of the iterate.
_RUNAWAY = 1e12


class Unbounded(ModelError):
    """The iterates grow without bound while the energy falls."""

    def __init__(self) -> None:
        super().__init__(
            "The energy is unbounded below: it keeps falling as the unknown grows. Add a bound, a "
            "Dirichlet condition or a convex term that holds it; or, if it has local minimisers, "
            "start nearer to one."
        )


class Runaway:
    """Follows the size of each function in the iterates of one solve."""

    def __init__(self) -> None:
        self._first: Floats | None = None

    def check(self, sizes: Floats, is_confirmed: Callable[[], bool] = lambda: True) -> None:
        """Raise `Unbounded` if one has grown too far since all were first other than zero.

        Growth from a tiny start looks the same, so `is_confirmed` may deny it.
        """
        if self._first is None or not self._first.all():
            self._first = sizes
        if not (sizes <= 0.1 * HUGE).all():
            raise Unbounded
        if (sizes > _RUNAWAY * self._first).any():
            if is_confirmed():
                raise Unbounded
            self._first = sizes


def remainder(size: float, last_size: float, otherwise: float) -> float:
    """The sum of the steps to come over the last one, if each shrinks as much as that did.

    It is `otherwise` if that was the first, or did not shrink.
    """
    return size / (last_size - size) if size < last_size < inf else otherwise


class Stopping:
    """Follows the estimated errors of one solve.

    Args:
        method: The method's name, for the message.
        tolerance: The error to reach.
        options: The settings.
    """

    def __init__(self, method: str, tolerance: float, options: Options) -> None:
        self._method, self.tolerance, self._options = method, tolerance, options
        self._errors: list[float] = []

    def spend(self, steps: int) -> None:
        """Count steps of another method against the limit."""
        self._errors += [float("inf")] * steps

    def is_reached(self, error: float, *, can_go_on: bool = True) -> bool:
        """Whether the tolerance is met or, unless the user chose it, rounding bars the way.

        Raises:
            ConvergenceError: It is not, and this step was the last.
        """
        self._errors.append(error)
        before, lately = self._errors[-2 * _RUN : -_RUN], self._errors[-_RUN:]
        stagnant = not can_go_on or (len(before) == _RUN and min(lately) > 0.9 * min(before))
        # One small error among large ones is luck.
        is_steady = not can_go_on or max(lately) <= 100 * ROUNDING_FLOOR
        at_rounding = stagnant and is_steady and error <= ROUNDING_FLOOR
        if error <= self.tolerance or (at_rounding and self._options.tolerance is None):
            return True
        if can_go_on and len(self._errors) < self._options.max_iterations:
            return False
        if at_rounding or min(lately) <= LAST_DIGITS:
            remedy = "Rounding stops all progress. Raise Options.tolerance, or leave it out."
        elif stagnant:
            remedy = (
                "It makes no progress. Check that the solution is unique: that a Dirichlet "
                "condition or a bound holds every constant and rigid motion. In a flow, try a "
                "smaller dt."
            )
        else:
            remedy = (
                "Raise Options.max_iterations or Options.tolerance; in a flow, try a smaller dt."
            )
        raise ConvergenceError(
            f"{self._method} stopped after {len(self._errors)} steps with an estimated error of "
            f"{error:.1e}, above the tolerance {self.tolerance:.1e}. {remedy}"
        )
