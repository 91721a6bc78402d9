"""The iteration between the energy's fields and their data: governed fields and sources."""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._flows.governed import GovernedField
from dolfinx_nsn._flows.step_equations import Solution
from dolfinx_nsn._flows.unknowns import Unknowns
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.anderson import Anderson
from dolfinx_nsn._solvers.report import Recorder
from dolfinx_nsn._stepping.controller import TOLERANCE
from dolfinx_nsn._stepping.state import Values

# The passes end at this multiple of the default tolerance, so that the solves' errors do not show.
_MARGIN = 10
# The first pass needs little accuracy, since its data are only extrapolated.
_FIRST_TOLERANCE = 1e-3
# Passes that contract faster than this gain nothing by mixing.
_FAST = 0.05
# A linear balance, such as that of the enthalpy, holds as well as the last governed solve.
_LAST_TOLERANCE = 1e-11
_MAX_PASSES = 60
# Mixing can cure passes that grow, but not beyond this.
_DIVERGENCE = 1e4
# A field counts as zero at this fraction of its size in the first pass.
_VANISHED = 1e-4


def solve_together(
    parts: tuple[DiscreteModel, Unknowns, Sequence[GovernedField]],
    minimise: Callable[[Solution, float], Solution],
    guess: Solution,
    recorder: Recorder,
    step: tuple[float, Values] = (0.0, {}),
) -> Solution:
    """A fixed point of: solve each governed field, then the energy's. Collective.

    The fields' functions are overwritten, and end at the solution.

    Args:
        parts: The flow's model, its unknowns, and the governed fields to solve for.
        minimise: Solves for the energy's fields to a tolerance, with the functions as data.
        guess: Where to start.
        recorder: Takes the timings.
        step: The share of the change that a step may err by, or 0; and the values before it.
    """
    (model, unknowns, governed), (share, old) = parts, step
    chosen = model.options.tolerance
    goal, tightest = chosen or _MARGIN * TOLERANCE, chosen or TOLERANCE
    # One governed field follows from the energy's, so those tell how far the pass moved.
    watched = list(unknowns.functions if len(governed) > 1 else unknowns.slots)
    mixer, changes, scales = Anderson(model.nodes.sum), list[float](), dict[str, float]()
    tolerance = max(_FIRST_TOLERANCE, tightest)

    def with_governed(values: Values, tolerance: float) -> Values:
        unknowns.write(values)
        with recorder.timing("governed fields"):
            for field in governed:
                field.solve(tolerance)
        with recorder.timing("assembly"):
            model.refresh()
        return {**values, **{field.name: unknowns.copy_of(field.name) for field in governed}}

    for _ in range(min(_MAX_PASSES, model.options.max_iterations)):
        given = unknowns.projected(guess.values)
        found = minimise(
            guess._replace(values=with_governed(given, max(tolerance, _LAST_TOLERANCE) / 10)),
            tolerance,
        )
        steps = {name: found.values[name] - given[name] for name in watched}
        sizes = {name: unknowns.largest(name, found.values[name]) for name in watched}
        # The mixer compares passes, so their scales must stay.
        scales = {name: scales.get(name) or sizes[name] for name in watched}
        moves = {name: unknowns.largest(name, steps[name]) for name in watched}
        changes.append(max(moves[name] / (scales[name] or 1.0) for name in watched))
        rate = _contraction(changes)
        change = max(moves[n] / (max(sizes[n], _VANISHED * scales[n]) or 1.0) for n in watched)
        if share:
            progress = [
                unknowns.largest(n, found.values[n] - old[n]) / (sizes[n] or 1.0) for n in watched
            ]
            needed = share / _MARGIN * min(filter(None, progress), default=1.0)
            goal = tightest = min(max(needed, _LAST_TOLERANCE), chosen or 1.0)
        if change * rate / (1 - rate) <= goal and tolerance <= goal:
            return found._replace(values=with_governed(found.values, min(_LAST_TOLERANCE, goal)))
        if not changes[-1] < _DIVERGENCE * max(changes[0], _FIRST_TOLERANCE):
            break
        residual = [steps[n][unknowns.owned(n)].ravel() / (scales[n] or 1.0) for n in watched]
        mixed = mixer.next(list(found.values.values()), np.concatenate(residual))
        guess = found
        if rate > _FAST:
            guess = found._replace(values=dict(zip(found.values, mixed, strict=True)))
        # A pass need only be more accurate than the one after it can make use of.
        tolerance = max(min(tolerance, 0.3 * min(rate, 0.3) ** 2 * changes[-1]), tightest)
    raise ConvergenceError(
        f"The fields, their sources and their own equations did not settle in {len(changes)} "
        f"passes: the last changed them by {changes[-1]:.1e}. They are coupled too strongly for "
        "this step. Use a smaller dt, or leave dt out."
    )


def _contraction(changes: Sequence[float]) -> float:
    """The factor by which a pass shrinks the change: the worse of the last two, or 1/2."""
    pairs = list(zip(changes[-3:], changes[-3:][1:], strict=False))
    return min(max((new / old if old else 0.0 for old, new in pairs), default=0.5), 0.9)
