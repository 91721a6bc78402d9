"""Signs that a flow is solved as written, but not as it was meant."""

import numpy as np

from dolfinx_nsn._flows.stepper import Step, Stepper
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._output.history import Table
from dolfinx_nsn._solvers.monitor.report import logger
from dolfinx_nsn._stepping.crawl import Pace
from dolfinx_nsn._stepping.error import Error

# The share of the true rate that may be lost without a word.
_LAG = 0.2
# The lag costs two matrix products, so after the first steps it is measured in every so many.
_LAG_INTERVAL = 8
# A smaller relative change is at rest, or lost in the solver's tolerance.
_RESTING = 1e-6
_CRAWLS = {
    "solver": "The solver fails on longer ones. Check that the mesh has six to eight cells across "
    "an interface there, and that no source or coupling is far stiffer than the model needs.",
    "rough": "The past steps do not predict the next, so the data are not smooth in time. If "
    "`update` or a callback draws noise, or switches something on and off, pass a dt.",
    "fast": "It really changes that fast. Check the units of the mobilities, sources and `until`; "
    "or raise step_tolerance, or pass a dt, if that motion need not be resolved.",
}
_LUMP = " If its equation conserves something that saturates, integrate it by the vertex rule."


class Warnings:
    """Gives each warning once for a flow. All calls are collective."""

    def __init__(self, stepper: Stepper) -> None:
        definition, self._is_first_rank = stepper.definition, stepper.comm.rank == 0
        self._watches_lag = definition.timing.tolerance is None
        self._pace: Pace | None = Pace()
        if definition.weight is None and (factor := stepper.system.model.energy.suspected_weight()):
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
            self._watches_lag, remedy = False, "Pass scheme='implicit' or a smaller dt."
            if system.seed is None:
                remedy = (
                    "Leave out dt, scheme and explicit= for accurate steps, or pass "
                    "scheme='implicit' or a smaller dt."
                )
            self._warn(
                f"With dt = {step.formula.dt:g}, the terms that are taken from the past slow the "
                f"dynamics to about {1 - step.lag():.2g} of the true rate. {remedy}"
            )

    def check_pace(self, step: Step, system: System, failures: int, remaining: float) -> None:
        """Say why the run crawls, if it does. `failures` counts the step's unsolved attempts."""
        if self._pace is None or step.error is None:
            return
        self._pace.add(dt := step.formula.dt, step.error, failures)
        if cause := self._pace.crawl(remaining):
            self._pace = None
            rest = f", and would need {remaining / dt:.0e} more" if remaining < np.inf else ""
            remedy = _CRAWLS[cause] + _LUMP * (
                cause != "rough" and step.error.field in system.governed
            )
            self._warn(
                f"At t = {step.after.t:g} the run crawls: its steps are {dt:.1e} long{rest}. They "
                f"are limited by {step.error.field} near {_place(step, step.error, system)}. "
                f"{remedy} The run goes on."
            )

    def _warn(self, message: str) -> None:
        if self._is_first_rank:
            logger.warning(message)


def _place(step: Step, error: Error, system: System) -> str:
    """Where a step's error is largest."""
    name, layout = error.field, system.model.layout
    distances = np.abs(step.after.values[name] - error.other[name])[system.unknowns.owned(name)]
    found: tuple[float, list[float]] = -1.0, []
    if len(distances):
        row = distances.max(axis=1).argmax()
        if name in system.governed:
            dofs, geometry = (
                system.governed[name].function.function_space.dofmap.list,
                layout.mesh.geometry,
            )
            point = geometry.x[geometry.dofmaps[0][(dofs == row).any(axis=1).argmax()]].mean(axis=0)
        else:
            point = layout.coordinates()[row]
        found = distances.max(), point[: layout.mesh.geometry.dim].tolist()
    return f"x = ({', '.join(f'{x:.4g}' for x in max(layout.comm.allgather(found))[1])})"


def _moves(step: Step, system: System) -> bool:
    old, new = step.before.values, step.after.values
    return any(
        system.norms.norm(name, new[name] - old[name])
        > _RESTING * system.norms.norm(name, new[name])
        for name in system.moving_fields
    )
