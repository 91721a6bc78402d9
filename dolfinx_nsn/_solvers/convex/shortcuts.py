"""How accurate each part of a Schur-Newton step is: which shortcuts it takes, and for how long."""

from enum import IntEnum
from typing import NamedTuple

from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder


class Stage(IntEnum):
    """From the cheapest step to the one whose convergence is proven."""

    SWEEPS = 0
    """Nonlinear sweeps stand in for all primal solves but the last. There is no line search."""
    INEXACT = 1
    """Primal solves and directions are about as accurate as the step can use."""
    TIGHT = 2
    """Both have three digits."""
    EXACT = 3
    """Both are solved to the tolerance."""


# By stage: the largest relative error of a direction, which two cycles reach at first ...
_FORCING = 0.03, 0.03, 1e-3, 1e-10
# ... and the error that a primal solve leaves, relative to its change.
_PRIMAL = 0.1, 0.1, 1e-3, 0.0
# Within this factor of the tolerance, one accurate step is cheaper than two, even on a model.
_IN_REACH = 3e3
# Sweeps that change u by less than this share of the tolerance leave no smooth error either.
_SETTLED = 0.02
# Sweeps on a quadratic model need a step that checks the true energy if they change u by more than
# this: after a Newton step, and before the first, where only a vanishing Hessian is to be feared.
_BEYOND_MODEL, _OVERSHOT = 5e-3, 0.5
# They also need one if they undo this share of a Newton step, which then jumped across a facet.
_UNDONE = 0.3
# Beside facets u(w) magnifies the error of a direction, and primal solves then undo the step.
_MODEL_FORCING = 3e-3
# A sound TNNMG solve takes a tenth of this.
_MAX_PRIMAL_STEPS = 100
# The most TNNMG steps with an anisotropy. More cost a seventh on `smoothed_l1(p, 1e-4)`.
_MODEL_STEPS = 4
# The steps within which the error must lose a digit. With sound directions it takes one or two.
_PATIENCE = 3
# A damped step has lowered the dual functional, so it counts for less against that.
_DAMPED = 0.1


class PrimalWork(NamedTuple):
    """How far a primal solve goes.

    Attributes:
        steps: The most TNNMG steps.
        share: It ends when its error is below this share of its largest change.
    """

    steps: int
    share: float = 0.0


class Shortcuts:
    """Chooses the accuracies of one solve, and gives up a shortcut whenever its check fails.

    Args:
        stage: The stage to begin with.
        tolerance: The tolerance of the solve.
        recorder: Counts the fallbacks.
    """

    def __init__(self, stage: Stage, tolerance: float, recorder: Recorder) -> None:
        self.stage, self.tolerance, self._recorder = stage, tolerance, recorder
        # The exact stage is so dear that it is left again once it has made progress.
        self._kept = max(stage, Stage.TIGHT)
        self._error = self._best = float("inf")
        self._waited = 0.0
        self._was_misled = False

    def forcing(self, *, on_model: bool) -> LinearGoal:
        """The accuracy of the next direction."""
        # Where multigrid is slow, GMRES underrates its error by a digit or more.
        absolute = self.tolerance * (0.03 if self.stage >= Stage.TIGHT else 1.0)
        relative = _FORCING[self.stage]
        if on_model and (self.stage > Stage.SWEEPS or self._was_misled):
            relative = min(relative, _MODEL_FORCING)
        is_in_reach = self._error < _IN_REACH * self.tolerance
        return LinearGoal(relative, absolute, finishes=is_in_reach or not on_model)

    def primal(self, swept: float, moved: float, *, on_model: bool, searching: bool) -> PrimalWork:
        """The TNNMG steps to take after a change of size `moved`, and sweeps that changed u by
        `swept`. `on_model` tells that those saw only a quadratic model of the energy."""
        share = _PRIMAL[max(self.stage, Stage.TIGHT) if searching else self.stage]
        if swept <= _SETTLED * self.tolerance and not (on_model and self.stage > Stage.INEXACT):
            return PrimalWork(0)
        if self.stage > Stage.SWEEPS or swept <= self.tolerance:
            is_capped = on_model and self.stage == Stage.INEXACT and swept > self.tolerance
            return PrimalWork(_MODEL_STEPS if is_capped else _MAX_PRIMAL_STEPS, share)
        # Another Newton step follows, and removes the smooth error too.
        is_far = swept > (_BEYOND_MODEL if moved else _OVERSHOT)
        is_misled = swept > _UNDONE * moved > 100 * self.tolerance
        self._was_misled |= is_misled
        return PrimalWork(int(on_model and (is_far or is_misled)))

    def tighten(self) -> bool:
        """Give up a shortcut. Returns whether there was one left."""
        if self.stage == Stage.EXACT:
            return False
        self.stage, self._waited = Stage(self.stage + 1), 0
        self._recorder.fall_back("schur_newton_stage")
        return True

    def observe(self, error: float, step: float) -> None:
        """Follow a step of this length, which left this error."""
        self._error = error
        self._waited += _DAMPED if 0 < step < 1 else 1
        if error < 0.1 * self._best:
            self._best, self._waited = error, 0
            self.stage = min(self.stage, self._kept)
        elif self._waited >= _PATIENCE:
            self.tighten()
