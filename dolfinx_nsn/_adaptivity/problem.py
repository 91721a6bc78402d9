"""A minimisation on a mesh that is fitted to its solution."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from dolfinx.mesh import Mesh, MeshTags

from dolfinx_nsn._adaptivity.adapter import (
    MAX_NODES,
    Adapter,
    Stage,
    Trial,
    Unreachable,
    with_total_time,
)
from dolfinx_nsn._adaptivity.estimator import Estimator
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._interrupt import deferred_interrupts
from dolfinx_nsn._problems import MinimizationProblem
from dolfinx_nsn._solvers.report import Report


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
    ) -> None:
        self._adapter = Adapter(model, coarse_mesh, tolerance, max_nodes, tags, _estimator)
        self._stage = self._adapter.first_stage()
        self.report = self.estimate = None

    @property
    def mesh(self) -> Mesh:
        """The current mesh."""
        return self._stage.mesh.mesh

    @property
    def u(self) -> Any:
        """The unknown, or the list of them, on the current mesh. `solve` replaces it."""
        return self._stage.subject.u

    @property
    def multipliers(self) -> list[Any]:
        """Those of the problem on the current mesh."""
        return self._stage.subject.multipliers

    def energy(self) -> float:
        """The discrete energy of `u`, over all ranks."""
        return self._stage.subject.energy()

    def __str__(self) -> str:
        return f"Adaptive {self._stage.subject}"

    def solve(self) -> Any:
        """Call `model` again, solve from the current mesh and values, and return the new `u`.

        Raises:
            ModelError: The data are invalid, or the constraints cannot be met.
            ConvergenceError: A solve failed, or the tolerance cannot be met within `max_nodes`.
                As after any error, the mesh and `u` are unchanged.
        """
        began, old = time.perf_counter(), self._stage
        with deferred_interrupts(self._adapter.roots.comm):
            stage = self._adapter.stage(old.mesh)
            model = stage.subject._model
            model.fields.write(old.subject._model.read(), model.unknowns)
            first = _solved(stage, nested=self.report is None)
            try:
                trial = self._adapter.adapt(first, _solve_after, review=True)
            except Unreachable as failure:
                raise failure.public() from None
            self._stage, self.estimate = trial.stage, trial.estimate
            self.report = with_total_time(trial.report, began)
        return self.u


def _estimator(problem: Any) -> Estimator:
    if not isinstance(problem, MinimizationProblem):
        raise ModelError(
            f"model(mesh) returned a {type(problem).__name__}, but AdaptiveProblem needs a "
            "MinimizationProblem. Use AdaptiveFlow for a flow, and a fixed mesh for a saddle point."
        )
    return Estimator(problem._model)


def _solve_after(stage: Stage, last: Trial) -> Trial:
    problem, model = stage.subject, stage.subject._model
    model.fields.write(last.stage.transfer_to(stage).interpolate(last.u), model.unknowns)
    problem._scalars = last.dual.s
    return _solved(stage, nested=False)


def _solved(stage: Stage, *, nested: bool) -> Trial:
    problem = stage.subject
    problem._solve(nested)
    u, dual = problem._model.read(), problem._read_dual()
    return Trial(stage, u, dual, problem.report, stage.estimator.of_minimiser(u, dual.s))
