"""Telling a local minimiser from a saddle, and leaving the saddle. All calls are collective."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet, Objective
from dolfinx_nsn._algebra.rounding import CANCELLED, NOISE, ROUNDING
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.linear.systems import LinearGoal
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.expansion import Expansion
from dolfinx_nsn._solvers.nonconvex.functional import Functional, Point

# Inverse iteration with this shift, in the metric of a Laplacian, finds the eigenvalues near zero.
_SHIFT = 0.05
# A mode that so many inverse iterations do not show is barely unstable, if at all.
_VECTORS = 8
# Up to this curvature, in that metric, higher derivatives decide, as for u^6 - u^4 at 0.
_FLAT = 1e-7
# These take a change from the size of rounding errors to that of the unknowns.
_DOUBLINGS = 64


def leave_saddle(functional: Functional, point: Point, solver: Solver) -> Point | None:
    """A lower point along a direction whose curvature is not positive; None if none is found."""
    norm, value = solver.norm, functional.value(point)
    for direction in _suspect_directions(functional, point, solver):
        norm.observe(point.u)
        # Steps are relative to the unknowns' sizes. Where those are about zero, they say nothing.
        units = norm(direction), norm.sizes(direction).max()
        for step in np.outer(np.reciprocal(units), 0.25 ** np.arange(1, 9)).flat:
            for change in (step * direction, -step * direction):
                if lower := _downhill(functional, point, change, value):
                    return lower
    return None


def _downhill(functional: Functional, point: Point, change: Floats, value: float) -> Point | None:
    """The point after a change, doubled for as long as that gains; None if it gains nothing.

    Just beside an inflection, the curvature is lost in rounding, and Newton's method turns back.
    """
    best = None
    for length in 2.0 ** np.arange(_DOUBLINGS):
        trial = functional.feasible(Point(point.u + length * change, point.dual))
        if not (lower := functional.value(trial)) < value - ROUNDING * abs(value):
            break
        best, value = trial, lower
    return best


def _suspect_directions(functional: Functional, point: Point, solver: Solver) -> Iterator[Floats]:
    """The lowest mode of the Hessian H, and then each component's constants, unless H holds them.

    The mode is the lowest Ritz vector of H x = mu D x on the unknowns that no force holds on a
    bound. The Krylov space is that of (H + S + shift D)^-1 D, with S and D as in `Expansion`.
    However inexact it is, a negative Ritz value proves that H is indefinite.
    """
    objective, u = functional.objective, point.u
    graph, nodes, expansion = objective.graph, objective.graph.nodes, Expansion(functional, u)
    hessian, metric = expansion.hessian(), expansion.metric(solver.spectral_gap)
    if functional.nodal is not None:
        graph.add_to_diagonal(hessian, functional.nodal.curvature(u))
    is_free = _free_unknowns(expansion, point, graph.diagonal_of(metric))
    tangent = _tangent_problem(objective, is_free, hessian + _SHIFT * metric)
    if expansion.convexifier is not None:
        tangent.matrix[graph.diagonal] += expansion.convexifier
    basis = _krylov_basis(tangent, functional.coupling, metric, point.dual, solver)
    if basis:
        products = [graph.multiply(hessian, x) for x in basis]
        values, vectors = scipy.linalg.eigh([[nodes.dot(x, y) for y in products] for x in basis])
        if values[0] < _FLAT:
            yield np.tensordot(vectors[:, 0], basis, 1)
    for unit in np.eye(u.shape[1]) if functional.coupling is None else ():
        constant = is_free * unit
        curvature, size = (
            nodes.dot(constant, graph.multiply(m, constant)) for m in (hessian, metric)
        )
        if nodes.max(constant.any()) and curvature <= _FLAT * size:
            yield constant


def _free_unknowns(expansion: Expansion, point: Point, stiffness: Floats) -> Mask:
    """Those that lie off their bounds and kinks, or on a bound with no force on them."""
    objective, coupling = expansion.functional.objective, expansion.functional.coupling
    u, feasible, nodes = point.u, objective.feasible, objective.graph.nodes
    force = expansion.force()
    if coupling is not None:
        force += coupling.force(objective.graph, *point.dual)
    is_inside = (feasible.lower < u) & (u < feasible.upper)
    for slots in feasible.sums:
        # Within a sum, what counts is the force against that on the largest component.
        largest = (u - feasible.lower)[:, slots].argmax(axis=1, keepdims=True)
        force[:, slots] -= np.take_along_axis(force[:, slots], largest, axis=1)
    is_loose = (np.abs(force) <= NOISE * stiffness * np.abs(u)) & (feasible.lower < feasible.upper)
    is_free = (is_inside | is_loose) & ~(objective.potential.kinks == u[:, :, None]).any(axis=2)
    nodes.update(is_free)
    return is_free


def _krylov_basis(
    tangent: Objective, coupling: Coupling | None, metric: Floats, dual: Dual, solver: Solver
) -> list[Floats]:
    """Inverse iterations on the tangent problem, orthonormal in the metric."""
    graph, nodes, zero = tangent.graph, tangent.graph.nodes, Dual(0 * dual.w, 0 * dual.s)
    rows = None
    if coupling is not None:
        coupling = replace(coupling, target=0 * coupling.target, totals=0 * coupling.totals)
        rows = coupling.integrals * (tangent.feasible.upper > 0)
    # Any start will do that has no symmetry.
    slots = np.sqrt(2 + np.arange(tangent.load.shape[1]))
    noise = np.cos(np.outer(nodes.global_numbers() + 1.0, slots) ** 2)
    load, basis = graph.diagonal_of(metric) * (0.1 + noise), list[Floats]()
    recorder, forcing = Recorder(nodes.comm, verbose=False), 0.03 if coupling is None else 1e-6
    for _ in range(_VECTORS):
        problem = replace(tangent, load=load)
        x = solver.newton_step(problem, coupling, 0 * load, zero, recorder, LinearGoal(forcing)).u
        length = nodes.dot(x, graph.multiply(metric, x))
        for earlier in basis:
            x -= nodes.dot(earlier, graph.multiply(metric, x)) * earlier
        # What is left may be tiny, and then is mostly the solve's error, which breaks an integral.
        if rows is not None and len(rows):
            gram = [[nodes.dot(row, other) for other in rows] for row in rows]
            excess = [nodes.dot(row, x) for row in rows]
            x -= np.tensordot(np.linalg.lstsq(gram, excess)[0], rows, 1)
        load = graph.multiply(metric, x)
        if not (left := nodes.dot(x, load)) > CANCELLED * length:
            break
        basis.append(x / left**0.5)
    return basis


def _tangent_problem(objective: Objective, is_free: Mask, matrix: Floats) -> Objective:
    """A quadratic on the changes that leave the other unknowns, and the sums, as they are."""
    feasible, room = objective.feasible, np.where(is_free, np.inf, 0.0)
    total = None if feasible.total is None else 0 * feasible.total
    tangents = FeasibleSet(-room, room, total, feasible.sums)
    load, potential = np.zeros(room.shape), Potential.none(*room.shape)
    return Objective(objective.graph, matrix, load, tangents, potential)
