"""The loop of solving, estimating and remeshing, which flows and problems share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import factorial
from numbers import Integral, Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_nsn._adaptivity.forest import Forest
from dolfinx_nsn._adaptivity.fronts import Fronts
from dolfinx_nsn._adaptivity.marking import ideal_pieces, wanted_depths
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._adaptivity.roots import Roots
from dolfinx_nsn._adaptivity.transfer import MeshTransfer
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dolfinx_internals import are_tags_of
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.evolution import Evolution
from dolfinx_nsn._interrupt import check_interrupt
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._problems.design import Design
from dolfinx_nsn._problems.stationary import Stationary
from dolfinx_nsn._solvers.monitor.report import Report, logger
from dolfinx_nsn._spaces.layout import Layout

MAX_NODES = 2_000_000
# The first mesh has about this many nodes or more, so that it sees the features of the data.
_FIRST_NODES = 1000
# A new mesh has this many times the cells that the tolerance needs, so that one round is enough.
_SURPLUS = 1.4
# With no surplus, it is planned for this share of the tolerance.
_CLOSE = 0.95
# The most that one solve's indicators are trusted to multiply the cells by.
_GROWTH = 8.0
# A mesh that meets the tolerance is given up if it has this many times the cells of a new one.
_WASTE = 1.4
# How much faster than on a new mesh the squared error may grow as the fronts move on.
_CRAMPED = 1.08
# Planning a mesh costs several steps. It waits until the need for cells has fallen by this factor.
_WORTH_A_PLAN = 1.1
_COARSENING_ROUNDS, _MAX_ROUNDS = 12, 60


class Unreachable(Exception):
    """The tolerance cannot be met. No `ConvergenceError`, so that step control does not retry."""

    def public(self) -> ConvergenceError:
        """The error that the user sees."""
        return ConvergenceError(*self.args)


@dataclass(frozen=True)
class MeshStage[Subject]:
    """A mesh, and on it the user's flow or problem with its estimator."""

    mesh: ForestMesh
    subject: Subject
    layout: Layout

    def transfer_to(self, other: "MeshStage[Subject]") -> MeshTransfer:
        """The transfer to another stage's mesh."""
        return MeshTransfer((self.mesh, self.layout), (other.mesh, other.layout))


@dataclass(frozen=True)
class MeshTrial[Subject, Result]:
    """A solution on one stage.

    Attributes:
        squares: Each owned cell's share of the squared estimate.
        fronts: For a flow, gives its fronts.
    """

    stage: MeshStage[Subject]
    result: Result
    report: Report
    squares: Floats
    fronts: Callable[[], Fronts] | None = None

    @property
    def estimate(self) -> float:
        """The estimated relative error. Collective."""
        return float(self.stage.layout.nodes.sum(self.squares.sum()) ** 0.5)


class Request(NamedTuple):
    """The arguments that adaptive flows and problems share, unchecked."""

    model: Any
    coarse_mesh: Mesh
    tolerance: Any
    tags: Any
    max_nodes: Any


class Solve(NamedTuple):
    """What is remembered of a trial."""

    nodes: int
    estimate: float
    report: Report


class Adapter[Subject]:
    """Builds stages, and finds one that meets the tolerance. All calls are collective.

    Args:
        request: What the user asked for.
        subject: Makes a stage's subject from what the user's `model` returned.

    Attributes:
        solves: The trials of the last call to `adapt`.
    """

    def __init__(self, request: Request, subject: Callable[[Any], Subject]) -> None:
        model, coarse_mesh, tolerance, tags, max_nodes = request
        if not callable(model):
            raise ModelError(
                f"model must be a function that takes a mesh, not a {type(model).__name__}. Move "
                "the lines that build the model into one."
            )
        if not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
            raise ModelError(f"tolerance is {tolerance!r}; use a relative error such as 0.1.")
        self.roots = roots = Roots(coarse_mesh)
        whole = isinstance(max_nodes, Integral) or (
            isinstance(max_nodes, float) and max_nodes.is_integer()
        )
        if not (whole and max_nodes >= len(roots.points)):
            raise ModelError(
                f"max_nodes is {max_nodes!r}; use a whole number no smaller than the "
                f"{len(roots.points):,} nodes of the coarse mesh."
            )
        self._tags = [] if tags is None else list(tags) if isinstance(tags, Sequence) else [tags]
        if not all(are_tags_of(item, coarse_mesh) for item in self._tags):
            raise ModelError("tags must be MeshTags of the coarse mesh, or a list of them.")
        self._model, self._subject = model, subject
        self._tolerance, self._max_nodes = float(tolerance), int(max_nodes)
        self.solves: list[Solve] = []
        # For a mesh, the cells that were needed when it last compared well with a new one.
        self._planned = WeakKeyDictionary[ForestMesh, float]()

    def first_stage(self) -> MeshStage[Subject]:
        """The model on a uniform refinement of the coarse mesh."""
        roots, d = self.roots, self.roots.dimension
        halvings, cells = 0, _FIRST_NODES * factorial(d)
        while len(roots.cells) << (d * halvings) < cells:
            halvings += 1
        while (mesh := ForestMesh(Forest.uniform(roots, halvings))).node_count > self._max_nodes:
            halvings -= 1
        stage = self.stage(mesh)
        roots.periodic = stage.layout.periodic
        return stage

    def stage(self, mesh: ForestMesh) -> MeshStage[Subject]:
        """The model on a mesh."""
        built = self._model(mesh.mesh, *mesh.transfer_tags(self._tags))
        model = model_of(built)
        if model is not None and model.layout.mesh.ufl_domain() != mesh.mesh.ufl_domain():
            raise ModelError(
                "model(mesh) returned a model on another mesh. Build its function spaces on the "
                "mesh that it is given."
            )
        subject = self._subject(built)
        assert model is not None
        return MeshStage(mesh, subject, model.layout)

    def adapt[Result](
        self,
        trial: MeshTrial[Subject, Result],
        solve: Callable[
            [MeshStage[Subject], MeshTrial[Subject, Result]], MeshTrial[Subject, Result]
        ],
        *,
        review: bool,
    ) -> MeshTrial[Subject, Result]:
        """A trial that meets the tolerance.

        Args:
            trial: The first one.
            solve: Solves on a new stage, given the last trial.
            review: Whether to look for a smaller mesh if one is fine enough.

        Raises:
            Unreachable: The tolerance cannot be met.
        """
        self.solves, coarsen, good = [], True, None
        try:
            for count in range(_MAX_ROUNDS):
                if (estimate := self._note(trial)) > self._tolerance:
                    aim = self._aim(trial)
                    goal = max(aim, estimate * _GROWTH ** (-1 / self.roots.dimension))
                    mesh = self._finer(trial, goal, coarsen and count < _COARSENING_ROUNDS)
                    # Near the goal, only refining makes sure that the loop ends.
                    coarsen = coarsen and goal > aim
                elif review and (better := self._better(trial)) is not None:
                    mesh, good, review, coarsen = better, trial, False, False
                else:
                    return trial
                check_interrupt(self.roots.comm)
                trial = solve(self.stage(mesh), trial)
            raise self._unreachable(trial, f"in {_MAX_ROUNDS} rounds of refinement")
        except Unreachable:
            if good is None:
                raise
            return good

    def _aim(self, trial: MeshTrial) -> float:
        """The estimate to plan for. The room around a flow's fronts lowers it by itself."""
        return self._tolerance * (
            _CLOSE if trial.fronts else _SURPLUS ** (-1 / self.roots.dimension)
        )

    def _better(self, trial: MeshTrial) -> ForestMesh | None:
        """A new mesh, if the present one is wasteful or hinders the fronts."""
        old, fronts = trial.stage.mesh, trial.fronts and trial.fronts()
        squares, needed = trial.squares[old.cells], self._needed_cells(trial)
        growth = fronts.error_growth(squares, old.forest) if fronts else 1.0
        if growth <= _CRAMPED and _WORTH_A_PLAN * needed > self._planned.get(old, np.inf):
            return None
        planned = self._plan(trial, self._aim(trial), coarsen=True)
        if _WASTE * planned.cell_count <= old.forest.cell_count:
            return self._within_cap(planned, old)
        self._planned[old] = needed
        if not (fronts and growth > _CRAMPED * fronts.error_growth(squares, planned)):
            return None
        if (mesh := self._within_cap(planned, old)) is None:
            how = f"within max_nodes = {self._max_nodes:,} with room for the fronts to move"
            raise self._unreachable(trial, how)
        return mesh

    def _needed_cells(self, trial: MeshTrial) -> float:
        pieces = ideal_pieces(trial.stage.mesh.forest, trial.squares, self._tolerance)
        return float(self.roots.comm.allreduce(pieces.sum()))

    def _within_cap(self, forest: Forest, old: ForestMesh) -> ForestMesh | None:
        if forest.cell_count > 1.1 * self._most_cells(old):
            return None
        mesh = ForestMesh(forest)
        return mesh if mesh.node_count <= self._max_nodes else None

    def _most_cells(self, like: ForestMesh) -> float:
        ratio = max(like.forest.cell_count / like.node_count, factorial(self.roots.dimension))
        return ratio * self._max_nodes

    def _note(self, trial: MeshTrial) -> float:
        estimate, nodes = trial.estimate, trial.stage.mesh.node_count
        if not np.isfinite(estimate):
            raise ModelError(
                "The error estimate is not finite: the energy or its data are NaN or infinite "
                "between the nodes. Check them, or pass the data as a P1 Function."
            )
        self.solves.append(Solve(nodes, estimate, trial.report))
        if self.roots.comm.rank == 0:
            logger.debug("%d nodes: the estimated error is %.3g", nodes, estimate)
        return estimate

    def _plan(self, trial: MeshTrial, goal: float, *, coarsen: bool, room: bool = True) -> Forest:
        forest = trial.stage.mesh.forest
        depths = wanted_depths(forest, trial.squares[trial.stage.mesh.cells], goal, coarsen=coarsen)
        if room and trial.fronts is not None:
            return forest.adapted(depths, trial.fronts().requests(depths))
        return forest.adapted(depths)

    def _finer(self, trial: MeshTrial, goal: float, coarsen: bool) -> ForestMesh:
        """A mesh for a goal; if that is above the cap, one with no surplus."""
        old, needed = trial.stage.mesh, self._needed_cells(trial)
        # The better a mesh resolves the solution, the more its prediction can be trusted.
        if needed < self._most_cells(old) * (2 + (10 * trial.estimate) ** 4):
            room = goal <= self._aim(trial)
            for target in sorted({goal, max(_CLOSE * self._tolerance, goal)}):
                forest = self._plan(trial, target, coarsen=coarsen, room=room)
                if forest.equals(old.forest):
                    forest = self._plan(trial, target, coarsen=False, room=room)
                if forest.equals(old.forest):
                    raise self._unreachable(trial, "by cells above the size of rounding errors")
                if (mesh := self._within_cap(forest, old)) is not None:
                    return mesh
        raise self._unreachable(trial, f"within max_nodes = {self._max_nodes:,}")

    def _unreachable(self, trial: MeshTrial, how: str) -> Unreachable:
        return Unreachable(
            f"tolerance = {self._tolerance:g} cannot be met {how}: the estimated error is "
            f"{trial.estimate:.3g} on {trial.stage.mesh.node_count:,} nodes, and falls at best "
            f"like nodes^(-1/{self.roots.dimension}). Raise tolerance or max_nodes, or smooth any "
            "data that jump."
        )


def model_of(source: object) -> DiscreteModel | None:
    """The model of a flow or a problem, on its current mesh; None for anything else."""
    if isinstance(source, Evolution):
        return source.__stepper__.system.model
    stationary = getattr(source, "__stationary__", None)
    return stationary.model if isinstance(stationary, Stationary | Design) else None


def with_total_time(report: Report, since: float) -> Report:
    """A report whose timings also hold all the rest of the time since a `perf_counter` value."""
    total = time.perf_counter() - since
    rest = total - report.timings["total"]
    return replace(report, timings={**report.timings, "adaptivity": rest, "total": total})
