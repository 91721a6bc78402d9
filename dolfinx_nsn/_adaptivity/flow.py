"""A flow on a mesh that follows its solution, by Rothe's method."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_nsn._adaptivity.adapter import (
    MAX_NODES,
    Adapter,
    Stage,
    Trial,
    Unreachable,
    with_total_time,
)
from dolfinx_nsn._adaptivity.estimator import StepEstimator
from dolfinx_nsn._adaptivity.fronts import Fronts
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._adaptivity.record import forest_from, record_of
from dolfinx_nsn._adaptivity.transfer import Transfer
from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.cahn_hilliard import CahnHilliard
from dolfinx_nsn._flows.evolution import Attempt, Evolution
from dolfinx_nsn._flows.flow import Flow, SolvedStep
from dolfinx_nsn._flows.schemes import State
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._solvers.report import Recorder, Report

# A mesh that is fine enough is compared with a new one in these steps, and then in every 8th.
_EARLY_REVIEWS, _REVIEW_INTERVAL = (2, 4), 8


class AdaptiveFlow(Evolution):
    """Runs a flow on a mesh that is refined ahead of its interfaces and coarsened behind them.

    The first mesh is fitted to the start that `model` sets. The time step, the scheme and step
    control are those of the flow that it returns.

    Args:
        model: A function that builds the `CahnHilliard` or `AllenCahn` flow, with its start and
            all its data, on the mesh that it is given. It is called for every new mesh.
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
        model: Callable[..., Flow],
        coarse_mesh: Mesh,
        *,
        tolerance: float,
        tags: MeshTags | Sequence[MeshTags] | None = None,
        max_nodes: int = MAX_NODES,
    ) -> None:
        self._adapter = Adapter(model, coarse_mesh, tolerance, max_nodes, tags, _estimator)
        self._stage = self._adapter.first_stage()
        self.estimate, flow = None, self._flow
        # Why the start is not resolved, if it is not. A checkpoint may yet replace it.
        self._unresolved: Unreachable | None = None
        super().__init__(flow._comm, flow.dt, flow._step_tolerance, flow._update)
        self.t = flow.t
        if flow._nodes.max(flow.u.x.array.any()):
            with deferred_interrupts(self._comm):
                self._fit_to_start()

    @property
    def mesh(self) -> Mesh:
        """The current mesh."""
        return self._stage.mesh.mesh

    @property
    def u(self) -> fem.Function:
        """The unknown on the current mesh. Each new mesh has a new `Function`."""
        return self._flow.u

    @property
    def w(self) -> fem.Function:
        """The chemical potential of a Cahn-Hilliard flow, on the current mesh."""
        return self._stage.subject.w

    def energy(self) -> float:
        """The discrete energy of `u`, over all ranks."""
        return self._flow.energy()

    def __str__(self) -> str:
        self._flow.dt = self.dt
        return f"Adaptive {self._flow}"

    @property
    def _flow(self) -> Flow:
        return self._stage.subject

    def _largest_step(self) -> float:
        return self._flow._largest_step()

    def _adopt(self, stage: Stage, estimate: float | None) -> None:
        self._stage, self._update = stage, stage.subject._update
        self.estimate, self._unresolved = estimate, None

    def _fit_to_start(self) -> None:
        """Adapt to trial steps from the model's own start, which each mesh interpolates anew."""

        def solve(stage: Stage, last: Trial | None) -> Trial:
            flow = stage.subject
            start = _start_of(flow, self.t)
            if last is not None:
                start = _same_noise(self._stage, stage, start)
                flow._restore(start, _carried(last, stage, last.stage.transfer_to(stage)))
            trial = _trial(stage, self._first_step(flow, start), moving=False)
            flow._restore(start, trial.dual)
            flow._set_data(self.t)
            return trial

        try:
            self._adopt(
                self._adapter.adapt(solve(self._stage, None), solve, review=True).stage, None
            )
        except Unreachable as failure:
            self._unresolved = Unreachable(*failure.args)

    def _first_step(self, flow: Flow, start: list[State]) -> SolvedStep:
        """A step of size dt, unless it fails and step control may shorten it."""
        dt = self.dt
        if self._step_tolerance is not None:
            dt = min(dt, flow._largest_step() / 2)
            for _ in range(10):
                with suppress(ConvergenceError):
                    return _step(flow, start, self.t, dt)
                dt /= 4
        return _step(flow, start, self.t, dt)

    def _advance(self, until: float) -> Report:
        with _public_errors():
            if self._unresolved is not None:
                raise self._unresolved
            return super()._advance(until)

    def _attempt(self, dt: float) -> Attempt:
        began, current = time.perf_counter(), self._stage
        step = self._flow._attempt(dt)
        # The error in time is judged on the old mesh, where no remeshing disturbs it.
        error = 0.0 if self._step_tolerance is None else step.error()
        if error > (self._step_tolerance or 1.0):
            return Attempt(step.report, step.order, lambda: error, step.commit)

        def solve(stage: Stage, last: Trial) -> Trial:
            flow, transfer = stage.subject, current.transfer_to(stage)
            flow._set_data(self.t + dt)
            flow._model.refresh()
            past = _projected(step.past, transfer, stage)
            if last.stage is not current:
                transfer = last.stage.transfer_to(stage)
            flow._restore(past, _carried(last, stage, transfer))
            return _trial(stage, flow._attempt_after(past, dt, Recorder(self._comm)))

        number = max(len(self.history), 1)
        review = number in _EARLY_REVIEWS or number % _REVIEW_INTERVAL == 0
        trial = self._adapter.adapt(_trial(current, step), solve, review=review)
        estimate = trial.estimate

        def commit() -> None:
            trial.commit()
            self._adopt(trial.stage, estimate)

        return Attempt(with_total_time(trial.report, began), step.order, lambda: error, commit)

    def _mesh_record(self) -> dict[str, Any]:
        return record_of(self._stage.mesh.forest)

    def _flow_from(self, record: dict[str, Any]) -> tuple[Flow, Callable[[], None]]:
        stage = self._adapter.stage(ForestMesh(forest_from(self._adapter.roots, record)))
        return stage.subject, lambda: self._adopt(stage, None)

    def load(self, path: Any) -> None:
        """Take the mesh, and all that a fixed flow takes, from a file that `save` wrote."""
        super().load(path)
        self._set_data(self.t)


def _estimator(flow: Any) -> StepEstimator:
    if not isinstance(flow, Flow):
        raise ModelError(
            f"model(mesh) returned a {type(flow).__name__}, but AdaptiveFlow needs a CahnHilliard "
            "or AllenCahn flow. Use AdaptiveProblem for a minimisation."
        )
    return StepEstimator(flow)


@contextmanager
def _public_errors() -> Iterator[None]:
    try:
        yield
    except Unreachable as failure:
        raise failure.public() from None


def _start_of(flow: Flow, t: float) -> list[State]:
    flow._set_data(t)
    flow._model.refresh()
    return flow._states()


def _same_noise(first: Stage, stage: Stage, start: list[State]) -> list[State]:
    """The start on a stage; but if that was drawn at random, the one from the first stage.

    New noise on each mesh is no function that finer meshes could resolve.
    """
    transfer, nodes = first.transfer_to(stage), stage.subject._nodes
    old, new = transfer.interpolate(first.subject._past[-1].u), start[-1].u
    shared = np.flatnonzero(transfer.shared_nodes()[: nodes.owned])
    mean = nodes.sum(old[shared].sum(axis=0)) / nodes.sum(len(shared))
    difference, variation = nodes.sum([((old[shared] - v) ** 2).sum() for v in (new[shared], mean)])
    if difference <= variation / 2:
        return start
    return [State(stage.subject._model.projected(old), start[-1].dt)]


def _step(flow: Flow, past: list[State], t: float, dt: float) -> SolvedStep:
    flow._set_data(t + dt)
    flow._model.refresh()
    return flow._attempt_after(past, dt, Recorder(flow._comm))


def _carried(last: Trial, stage: Stage, transfer: Transfer) -> Any:
    """The last trial's dual unknowns, as a start on a new stage."""
    w = transfer.interpolate(last.dual.w) if last.dual.w.shape[1] else stage.subject._dual.w
    return last.dual._replace(w=w)


def _projected(past: list[State], transfer: Transfer, stage: Stage) -> list[State]:
    """The past states on a new stage."""
    flow, volumes = stage.subject, stage.estimator.edges.volumes[stage.mesh.cells]
    together = transfer.project(
        np.hstack([state.u for state in past]), volumes, lumped=flow._lumped
    )
    vectors = [np.ascontiguousarray(part) for part in np.hsplit(together, len(past))]
    if isinstance(flow, CahnHilliard) and not isinstance(flow._mobility.expression, fem.Constant):
        vectors = [_within_bounds(flow, u) for u in vectors]
    return [State(u, state.dt) for u, state in zip(vectors, past, strict=True)]


def _within_bounds(flow: CahnHilliard, u: Floats) -> Floats:
    """A feasible state with the same masses, if one is near.

    Where the mobility vanishes, a step could not remove what a projection leaves beyond a bound.
    """
    feasible, masses = flow._model.projected(u), flow._masses
    size = flow._nodes.max(np.abs(u).max(initial=0.0))
    masses.restore(feasible, u, flow._model.feasible, size)
    intact = np.abs(masses.of(feasible - u)) <= 1e-14 * size * masses.of(np.ones_like(u))
    return feasible if intact.all() else u


def _trial(stage: Stage, step: SolvedStep, *, moving: bool = True) -> Trial:
    """With `moving` unset, the step only settles the start, and says nothing about speeds."""
    estimator, old = stage.estimator, step.past[-1].u if moving else step.u
    fronts = cache(lambda: Fronts(stage.mesh, estimator.edges, stage.subject._nodes, old, step.u))
    return Trial(
        stage, step.u, step.dual, step.report, estimator.of_step(step), step.commit, fronts
    )
