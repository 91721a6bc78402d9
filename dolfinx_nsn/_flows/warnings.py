"""Signs that a flow is solved as written, but not as it was meant."""

from dolfinx_nsn._flows import accuracy
from dolfinx_nsn._flows.stepper import Step, Stepper
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._output.history import Table
from dolfinx_nsn._solvers.report import logger

# The share of the true rate that may be lost without a word.
_LAG = 0.2
# The lag costs two matrix products, so after the first steps it is measured in every so many.
_LAG_INTERVAL = 8
# A smaller relative change is at rest, or lost in the solver's tolerance.
_RESTING = 1e-6


class Warnings:
    """Gives each warning once for a flow. All calls are collective."""

    def __init__(self, stepper: Stepper) -> None:
        definition, self._is_first_rank = stepper.definition, stepper.comm.rank == 0
        self._watches_lag = definition.timing.tolerance is None
        if definition.weight is None and (factor := stepper.system.model.suspected_weight()):
            self._warn(
                f"Every term of the energy has the factor {factor}, which looks like a volume "
                f"element. If it is one, pass weight={factor}; without that, the dynamics and the "
                "mass use plain dx. Pass weight=1 if that is meant."
            )

    def after(self, step: Step, system: System, history: Table) -> None:
        """Look at a step that was accepted, and is not yet in the history."""
        has_lag = system.splitting.lags or system.model.reading.explicit is not None
        is_due = len(history) <= _LAG_INTERVAL or len(history) % _LAG_INTERVAL == 0
        if self._watches_lag and has_lag and is_due and step.lag() > _LAG and _moves(step, system):
            self._watches_lag = False
            self._warn(
                f"With dt = {step.formula.dt:g}, the terms that are taken from the past slow the "
                f"dynamics to about {1 - step.lag():.2g} of the true rate. Leave out dt, scheme "
                "and explicit= for accurate steps, or pass scheme='implicit' or a smaller dt."
            )

    def _warn(self, message: str) -> None:
        if self._is_first_rank:
            logger.warning(message)


def _moves(step: Step, system: System) -> bool:
    old, new = step.before.values, step.after.values
    return any(
        accuracy.norm(system, name, new[name] - old[name])
        > _RESTING * accuracy.norm(system, name, new[name])
        for name in system.moving_fields
    )
