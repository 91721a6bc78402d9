"""A minimisation on a mesh that is fitted to its solution."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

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
from dolfinx_nsn._adaptivity.estimator import Estimator
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._models.start import read_start
from dolfinx_nsn._problems.public import MinimizationProblem, with_local_problems
from dolfinx_nsn._problems.stationary import Stationary
from dolfinx_nsn._solvers.monitor.report import Report
from dolfinx_nsn._symbolic.slopes import slope_along


class _Subject:
    """A user's problem on one mesh, and its estimator."""

    def __init__(self, problem: Any) -> None:
        if not isinstance(problem, MinimizationProblem):
            raise ModelError(
                f"model(mesh) returned a {type(problem).__name__}, but AdaptiveProblem needs a "
                "MinimizationProblem. Use AdaptiveFlow for a flow, and a fixed mesh for a saddle "
                "point."
            )
        if not isinstance(problem.__stationary__, Stationary):
            raise ModelError(
                "The error cannot be estimated for a problem with a state equation. Solve it on a "
                "fixed mesh."
            )
        self.problem, self.stationary = problem, problem.__stationary__
        model = self.stationary.model
        self.estimator = Estimator(
            model, lambda k, test: slope_along(model.energy.parts.implicit, model.unknowns[k], test)
        )


class AdaptiveProblem:
    """Solves a minimisation on a mesh that is refined until the estimated error is small enough.

    Args:
        model: A function that builds the `MinimizationProblem`, with all its data, on the mesh
            that it is given. It is called for every new mesh.
        coarse_mesh: A mesh of straight-sided intervals, triangles or tetrahedra.
        tolerance: The largest estimated error in the energy norm, over the solution's norm.
        tags: `MeshTags` of the coarse mesh, or a list of them. `model` then gets each of them,
            carried to its mesh, as a further argument.
        max_nodes: The most nodes that a mesh may have.
        local: The same as `local=True` in `model`. Each mesh then descends from the solution on
            the last.
    """

    report: Report | None
    """The counts of the solve on the last mesh, and the timings of all; None before the first."""
    estimate: float | None
    """The estimated relative error of `u`; None before the first solve."""

    def __init__(
        self,
        model: Callable[..., MinimizationProblem],
        coarse_mesh: Mesh,
        *,
        tolerance: float,
        tags: MeshTags | Sequence[MeshTags] | None = None,
        max_nodes: int = MAX_NODES,
        local: bool = False,
    ) -> None:
        if local and callable(model):
            model = partial(with_local_problems, model)
        self._adapter = Adapter(Request(model, coarse_mesh, tolerance, tags, max_nodes), _Subject)
        self._stage = self._adapter.first_stage()
        self.report = self.estimate = None

    @property
    def __stationary__(self) -> Stationary:
        """How the package's other layers reach the problem on its mesh. It is not for users."""
        return self._stage.subject.stationary

    @property
    def mesh(self) -> Mesh:
        """The current mesh."""
        return self._stage.mesh.mesh

    @property
    def u(self) -> Any:
        """The unknown, or the list of them, on the current mesh. `solve` replaces it."""
        return self._stage.subject.problem.u

    @property
    def multipliers(self) -> list[Any]:
        """Those of the problem on the current mesh."""
        return self.__stationary__.multipliers()

    def energy(self) -> float:
        """The discrete energy of `u`, over all ranks."""
        return self._stage.subject.problem.energy()

    def __str__(self) -> str:
        return f"Adaptive {self._stage.subject.problem}"

    def solve(self) -> Any:
        """Call `model` again, solve from the current mesh and values, and return the new `u`.

        Raises:
            ModelError: The data are invalid, or the constraints cannot be met.
            ConvergenceError: A solve failed, or the tolerance cannot be met within `max_nodes`.
                As after any error, the mesh and `u` are unchanged.
        """
        began = time.perf_counter()
        with deferred_interrupts(self._adapter.roots.comm):
            stage = self._adapter.stage(self._stage.mesh)
            first = _solved(stage, read_start(self.__stationary__.model), self.report is None)
            try:
                trial = self._adapter.adapt(first, _solve_after, review=True)
            except Unreachable as failure:
                raise failure.public() from None
            self._stage, self.estimate = trial.stage, trial.estimate
            self.report = with_total_time(trial.report, began)
        return self.u


def _solve_after(
    stage: MeshStage[_Subject], last: MeshTrial[_Subject, Floats]
) -> MeshTrial[_Subject, Floats]:
    stage.subject.stationary.scalars = last.stage.subject.stationary.scalars
    return _solved(stage, last.stage.transfer_to(stage).interpolate(last.result), False)


def _solved(
    stage: MeshStage[_Subject], start: Floats, is_first: bool
) -> MeshTrial[_Subject, Floats]:
    stationary, model = stage.subject.stationary, stage.subject.stationary.model
    model.fields.write(start, model.unknowns)
    report, u = stationary.solve(is_first=is_first), read_start(model)
    return MeshTrial(stage, u, report, stage.subject.estimator.of_minimiser(u, stationary.scalars))
