"""A flow on a mesh that follows its solution, by Rothe's method."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_nsn._adaptivity.adapter import (
    MAX_NODES,
    Adapter,
    MeshStage,
    MeshTrial,
    Request,
    Unreachable,
    with_total_time,
)
from dolfinx_nsn._adaptivity.carrying import Carrier, contents, with_contents
from dolfinx_nsn._adaptivity.fronts import Fronts
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._adaptivity.record import forest_from, record_of
from dolfinx_nsn._adaptivity.step_estimator import StepEstimator
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.blow_up import BlowUp
from dolfinx_nsn._flows.evolution import Evolution
from dolfinx_nsn._flows.flow import GradientFlow
from dolfinx_nsn._flows.stepper import Attempt, Step, Stepper
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._solvers.monitor.report import Report
from dolfinx_nsn._stepping import controller
from dolfinx_nsn._stepping.state import State, Values

# A mesh that is fine enough is compared with a new one in these steps, and then in every 8th.
_EARLY_REVIEWS, _REVIEW_INTERVAL = (2, 4), 8


class _Subject:
    """A user's flow on one mesh, and its estimator."""

    def __init__(self, flow: Any) -> None:
        if not isinstance(flow, GradientFlow):
            raise ModelError(
                f"model(mesh) returned a {type(flow).__name__}, but AdaptiveFlow needs a "
                "CahnHilliard or AllenCahn flow, or a GradientFlow. Use AdaptiveProblem for a "
                "minimisation."
            )
        self.flow, self.stepper = flow, flow.__stepper__
        if self.stepper.system.seed is not None:
            raise ModelError(
                "A flow with noise is rough on every mesh, so no tolerance can be met. Run it on a "
                "fixed mesh, whose cells set the smallest scale of the noise."
            )
        self._estimator = StepEstimator(self.stepper.system)

    @property
    def estimator(self) -> StepEstimator:
        """The estimator of the flow's present equations."""
        if self._estimator.system is not self.stepper.system:
            self._estimator = StepEstimator(self.stepper.system)
        return self._estimator


type _Stage = MeshStage[_Subject]
type _Trial = MeshTrial[_Subject, Step]


class AdaptiveFlow(Evolution):
    """Runs a flow on a mesh that is refined ahead of its interfaces and coarsened behind them.

    The first mesh is fitted to the start that `model` sets. The time step, the scheme and step
    control are those of the flow that it returns.

    Args:
        model: A function that builds the flow, with its start and all its data,
            on the mesh that it is given. It is called for every new mesh.
        coarse_mesh: A mesh of straight-sided intervals, triangles or tetrahedra.
        tolerance: The largest estimated error of a step in space, in the energy norm, over the
            solution's norm.
        tags: `MeshTags` of the coarse mesh, or a list of them. `model` then gets each of them,
            carried to its mesh, as a further argument.
        max_nodes: The most nodes that a mesh may have. A step that needs more raises
            `ConvergenceError` and changes nothing.
    """

    estimate: float | None
    """The estimated relative error in space of the last step; None before the first."""

    def __init__(
        self,
        model: Callable[..., GradientFlow],
        coarse_mesh: Mesh,
        *,
        tolerance: float,
        tags: MeshTags | Sequence[MeshTags] | None = None,
        max_nodes: int = MAX_NODES,
    ) -> None:
        self._adapter = Adapter(Request(model, coarse_mesh, tolerance, tags, max_nodes), _Subject)
        self._adopt(self._adapter.first_stage(), None)
        super().__init__(self.__stepper__)
        self.t = self._stage.subject.flow.t
        if self.__stepper__.definition.timing.dt is not None:
            self.dt = self._stage.subject.flow.dt
        if not self.__stepper__.is_blank:
            with deferred_interrupts(self._comm):
                self._fit_to_start()

    @property
    def mesh(self) -> Mesh:
        """The current mesh."""
        return self._stage.mesh.mesh

    @property
    def u(self) -> Any:
        """The flow's `u` on the current mesh. Each new mesh has new functions."""
        return self._stage.subject.flow.u

    @property
    def w(self) -> fem.Function:
        """The chemical potential on the current mesh, if exactly one field is conserved."""
        return self._stage.subject.flow.w

    def __str__(self) -> str:
        return f"Adaptive {super().__str__()}"

    def _adopt(self, stage: _Stage, estimate: float | None) -> None:
        self._stage, self.__stepper__, self.estimate = stage, stage.subject.stepper, estimate
        # Why the start is not resolved, if it is not. A checkpoint may yet replace it.
        self._unresolved: Unreachable | None = None

    def _fit_to_start(self) -> None:
        """Adapt to trial steps from the model's own start, which each mesh interpolates anew."""

        def solve(stage: _Stage, last: _Trial | None) -> _Trial:
            stepper = stage.subject.stepper
            stepper.set_data(self.t)
            start = stepper.present(self.t)
            if last is not None:
                start = _same_noise(self._stage, stage, start)
                start = _carrier(last.stage, stage).with_duals(start, last.result.after)
            trial = _trial(stage, self._first_step(stepper, start), moving=False)
            found = trial.result.after
            stepper.adopt(
                replace(start, potentials=found.potentials, multipliers=found.multipliers)
            )
            stepper.set_data(self.t)
            return trial

        try:
            fitted = self._adapter.adapt(solve(self._stage, None), solve, review=True)
            self._adopt(fitted.stage, None)
        except Unreachable as failure:
            self._unresolved = Unreachable(*failure.args)

    def _first_step(self, stepper: Stepper, start: State) -> Step:
        """A step of size dt, unless it fails and step control may shorten it."""
        dt = self._dt or stepper.first_step_size(start)
        for _ in range(10 if stepper.definition.timing.tolerance else 0):
            with suppress(ConvergenceError, BlowUp):
                return stepper.attempt(controller.Trial(start, dt, self._clock), self._tally)
            dt /= 4
        return stepper.attempt(controller.Trial(start, dt, self._clock), self._tally)

    def _advance(self) -> Report:
        try:
            if self._unresolved is not None:
                raise self._unresolved
            return super()._advance()
        except Unreachable as failure:
            raise failure.public() from None

    def _attempt(self, asked: controller.Trial) -> Attempt:
        began, current, stepper = time.perf_counter(), self._stage, self.__stepper__
        first, (state, dt, *_) = stepper.attempt(asked, self._tally), asked
        # The error in time is judged on the old mesh, where no remeshing disturbs it.
        if not stepper.system.controller.accepts(first.error):
            return Attempt(first, stepper.system, partial(stepper.adopt, first.after))

        def solve(stage: _Stage, last: _Trial) -> _Trial:
            stepper = stage.subject.stepper
            stepper.set_data(state.t + dt)
            stepper.refresh()
            carrier = _carrier(current, stage)
            before, (expected,) = carrier.state(first.before, first.after.values)
            if last.stage is not current:
                carrier = _carrier(last.stage, stage)
            start = carrier.with_duals(before, last.result.after)
            step = stepper.attempt(asked._replace(start=start), self._tally)
            if not stepper.system.scheme.splits:
                step = replace(step, after=_without_jump(stepper.system, step.after, expected))
            return _trial(stage, step)

        number = max(len(self.history), 1)
        review = number in _EARLY_REVIEWS or number % _REVIEW_INTERVAL == 0
        trial = self._adapter.adapt(_trial(current, first), solve, review=review)
        estimate, final = trial.estimate, trial.stage.subject.stepper

        def commit() -> None:
            final.adopt(trial.result.after)
            self._adopt(trial.stage, estimate)

        step = replace(trial.result, report=with_total_time(trial.report, began), error=first.error)
        return Attempt(step, final.system, commit)

    def _mesh_record(self) -> dict[str, Any]:
        return record_of(self._stage.mesh.forest)

    def _stepper_for(self, record: dict[str, Any]) -> tuple[Stepper, Callable[[], None]]:
        stage = self._adapter.stage(ForestMesh(forest_from(self._adapter.roots, record)))
        return stage.subject.stepper, lambda: self._adopt(stage, None)


def _carrier(old: _Stage, new: _Stage) -> Carrier:
    systems = old.subject.stepper.system, new.subject.stepper.system
    return Carrier(
        *systems, old.transfer_to(new), new.subject.estimator.edges.volumes[new.mesh.cells]
    )


def _without_jump(system: System, state: State, expected: Values) -> State:
    """A state whose past is shifted by what the new mesh has changed in the present.

    The next steps would take that change for a motion in time, and extrapolate it.
    """
    *past, present = state.levels
    jumps = {name: present.values[name] - expected[name] for name in expected}

    def moved(values: Values) -> Values:
        result = {name: values[name] + jumps[name] for name in jumps}
        return with_contents(system, result, contents(system, values))

    shifted = [level._replace(values=moved(level.values)) for level in past]
    return replace(state, levels=(*shifted, present))


def _same_noise(first: _Stage, stage: _Stage, start: State) -> State:
    """The start on a stage; but any field that was drawn at random, from the first stage.

    New noise on each mesh is no function that finer meshes could resolve.
    """
    transfer, nodes, system = (
        first.transfer_to(stage),
        stage.layout.nodes,
        stage.subject.stepper.system,
    )
    shared, drawn = np.flatnonzero(transfer.shared_nodes()[: nodes.owned]), {}
    originals = first.subject.stepper.present(start.t).values
    for name in _fronted_fields(system):
        old, new = transfer.interpolate(originals[name]), start.values[name]
        mean = nodes.sum(old[shared].sum(axis=0)) / nodes.sum(len(shared))
        squares = [((old[shared] - other) ** 2).sum() for other in (new[shared], mean)]
        difference, variation = nodes.sum(squares)
        if difference > variation / 2:
            drawn[name] = old
    if not drawn:
        return start
    return start.started_from(system.unknowns.projected({**start.values, **drawn}))


def _fronted_fields(system: System) -> list[str]:
    """The conserved and the non-conserved fields."""
    return [name for name in system.moving_fields if name in system.dynamics]


def _trial(stage: _Stage, step: Step, *, moving: bool = True) -> _Trial:
    """With `moving` unset, the step only settles the start, and says nothing about speeds."""
    stepper, estimator = stage.subject.stepper, stage.subject.estimator
    with stepper.showing(step):
        squares = estimator.of_step(step)
    names = _fronted_fields(stepper.system) or list(stepper.system.dynamics)

    @cache
    def fronts() -> Fronts:
        states = step.before if moving else step.after, step.after
        old, new = (np.hstack([state.values[name] for name in names]) for state in states)
        return Fronts(stage.mesh, estimator.edges, stage.layout.nodes, old, new)

    return MeshTrial(stage, step, step.report, squares, fronts)
