"""Telling a local minimiser from a saddle, and leaving the saddle. All calls are collective."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import FeasibleSet, Objective
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point
from dolfinx_nsn._solvers.primal.objective import project

# Inverse iteration with this shift, in the metric of a Laplacian, finds the eigenvalues near zero.
_SHIFT = 0.05
# A mode that so many inverse iterations do not show is barely unstable, if at all.
_VECTORS = 8
# A lower curvature than this, in that metric, is no rounding error.
_NEGATIVE = -1e-7


def leave_saddle(functional: Functional, point: Point, solver: Solver) -> Point | None:
    """A lower point along a direction of negative curvature, or None if none is found."""
    direction = _negative_curvature(functional, point, solver)
    if direction is None:
        return None
    norm, value = solver.norm, functional.value(point)
    norm.observe(point.u)
    # Steps are relative to the unknowns' sizes. Where those are about zero, they say nothing.
    units = norm(direction), norm.sizes(direction).max()
    for step in np.outer(np.reciprocal(units), 0.25 ** np.arange(1, 9)).flat:
        trials = [point.u + step * direction, point.u - step * direction]
        for u in trials:
            project(functional.objective, u)
        values = np.nan_to_num([functional.value(Point(u, point.dual)) for u in trials], nan=np.inf)
        if values.min() < value - 1e-13 * abs(value):
            return Point(trials[values.argmin()], point.dual)
    return None


def _negative_curvature(functional: Functional, point: Point, solver: Solver) -> Floats | None:
    """The lowest Ritz vector of H x = mu D x on the inactive unknowns, if mu is negative.

    The Krylov space is that of (H + S + shift D)^-1 D, with S and D as in `Expansion`. However
    inexact it is, a negative Ritz value proves that H is indefinite.
    """
    objective, u = functional.objective, point.u
    graph, nodes, expansion = objective.graph, objective.graph.nodes, Expansion(functional, u)
    hessian, metric = expansion.hessian(), expansion.metric(solver.spectral_gap)
    if functional.nodal is not None:
        graph.add_to_diagonal(hessian, functional.nodal.curvature(u))
    tangent = _tangent_problem(objective, u, hessian + _SHIFT * metric)
    if expansion.convexifier is not None:
        tangent.matrix[graph.diagonal] += expansion.convexifier
    coupling, zero = functional.coupling, Dual(0 * point.dual.w, 0 * point.dual.s)
    if coupling is not None:
        coupling = replace(coupling, target=0 * coupling.target, totals=0 * coupling.totals)
    # Any start will do that has no symmetry.
    noise = np.cos(np.outer(nodes.global_numbers() + 1.0, np.sqrt(2 + np.arange(u.shape[1]))) ** 2)
    load, basis = graph.diagonal_of(metric) * (0.1 + noise), list[Floats]()
    recorder, forcing = Recorder(nodes.comm, verbose=False), 0.03 if coupling is None else 1e-6
    for _ in range(_VECTORS):
        problem = replace(tangent, load=load)
        x = solver.newton_step(problem, coupling, 0 * u, zero, recorder, LinearGoal(forcing)).u
        length = nodes.dot(x, graph.multiply(metric, x))
        for earlier in basis:
            x -= nodes.dot(earlier, graph.multiply(metric, x)) * earlier
        load = graph.multiply(metric, x)
        if not (left := nodes.dot(x, load)) > 1e-12 * length:
            break
        basis.append(x / left**0.5)
    if not basis:
        return None
    products = [graph.multiply(hessian, x) for x in basis]
    values, vectors = scipy.linalg.eigh([[nodes.dot(x, y) for y in products] for x in basis])
    return np.tensordot(vectors[:, 0], basis, 1) if values[0] < _NEGATIVE else None


def _tangent_problem(objective: Objective, u: Floats, matrix: Floats) -> Objective:
    """A quadratic on the changes that leave the active unknowns, and the sums, as they are."""
    feasible = objective.feasible
    at_kink = (objective.potential.kinks == u[:, :, None]).any(axis=2)
    room = np.where((feasible.lower < u) & (u < feasible.upper) & ~at_kink, np.inf, 0.0)
    objective.graph.nodes.update(room)
    total = None if feasible.total is None else 0 * feasible.total
    tangents = FeasibleSet(-room, room, total, feasible.sums)
    return Objective(objective.graph, matrix, 0 * u, tangents, Potential.none(*u.shape))
