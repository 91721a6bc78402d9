"""Races on operators that the levels of a mesh do not suit. Set-up counts on both sides."""

import time
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.interpolate import RegularGridInterpolator

import dolfinx_nsn as nsn
from benchmarks import operators, peers, problems
from benchmarks.peer_solvers import OBSTACLE_VARIANTS, BoundedSystem, index_set
from benchmarks.speed.races import by_position, compared, later_steps

DIRECT, ALGEBRAIC = "rsls-cholesky-amd", "rsls-cg-gamg"
# The problem, its mesh, the cells each way, the peers, and their residual over the largest load.
# With the inclusions, rounding alone leaves a residual of 1e-6.
CASES = {
    "inclusions": (operators.inclusions, operators.unit_square, 256, (DIRECT,), 1e-5),
    "layers": (operators.layers, operators.unit_square, 256, (DIRECT, ALGEBRAIC), 1e-8),
    "beam": (operators.beam, operators.beam_mesh, 32, (DIRECT,), 1e-5),
    "graded": (operators.block, operators.graded_mesh, 128, (DIRECT,), 1e-7),
}


class BoundedPeer:
    """SNESVI for an `operators.Bounded`, which is assembled here and solved in place."""

    def __init__(self, case, variant, tolerance):
        self._u, space = case.u, case.u.function_space
        gradient = ufl.derivative(case.energy, case.u)
        matrix = petsc.assemble_matrix(fem.form(ufl.derivative(gradient, case.u)))
        matrix.assemble()
        load = -fem.assemble_vector(fem.form(gradient)).array
        self._free = free = ~np.isin(np.arange(len(load)), case.bc.dof_indices()[0])
        lower = np.full((len(load) // space.dofmap.bs, space.dofmap.bs), PETSc.NINFINITY)
        lower[:, -1] = case.floor
        weights = np.abs(load).reshape(lower.shape).max(axis=1).repeat(space.dofmap.bs)
        unknowns = index_set(matrix.createVecLeft(), free)
        self._system = BoundedSystem(
            matrix.createSubMatrix(unknowns, unknowns),
            weights[free],
            lower.ravel()[free],
            PETSc.INFINITY,
            (variant, OBSTACLE_VARIANTS[variant]),
            tolerance,
        )
        self._system.load.array[:] = load[free]

    def solve(self):
        """Solve from the present values, and return the number of Newton steps."""
        system = self._system
        system.x.array[:] = np.maximum(self._u.x.array[self._free], system.lower.array_r)
        steps, _ = system.solve()
        self._u.x.array[self._free] = system.x.array_r
        return steps


def sequenced(cases, variant, tolerance):
    """Solve on tensor grids, each from the solution on the one before. Returns the Newton steps."""
    steps, coarse = [], None
    for case in cases:
        peer = BoundedPeer(case, variant, tolerance)
        points = case.u.function_space.tabulate_dof_coordinates()[:, :2].round(9)
        if coarse:
            case.u.x.array[:] = coarse(points).ravel()
        steps.append(peer.solve())
        x, y = map(np.unique, points.T)
        values = by_position(case.u).reshape(len(y), len(x), -1).swapaxes(0, 1)
        coarse = RegularGridInterpolator((x, y), values)
    return steps


def stationary(name, seed=None):
    """Seconds to build and solve a problem on a given mesh, once its forms are compiled."""
    make_case, make_mesh, n, variants, tolerance = CASES[name]
    make_case = make_case if seed is None else partial(make_case, seed=seed)
    hierarchy, plain = problems.hierarchy_of(make_mesh, n), make_mesh(n)
    if name == "graded":  # Refinement halves the cells, and does not grade them.
        hierarchy = nsn.MeshHierarchy(make_mesh(n // 4), 2)
        plain = hierarchy.finest
    result, answers = {"peers": {}}, []
    for label, levels in (("hierarchy", hierarchy), ("algebraic", None)):
        seconds = []
        for _ in range(4):
            case, began = make_case(levels.finest if levels else plain), time.perf_counter()
            problem = nsn.MinimizationProblem(
                case.energy, case.u, constraints=case.constraints, bcs=[case.bc], hierarchy=levels
            )
            problem.solve()
            seconds.append(time.perf_counter() - began)
        result[label] = np.median(seconds[1:])  # The first run loads the kernels.
        result[f"{label} cycles"] = problem.report.linear_iterations
        answers.append(by_position(case.u))
    meshes = [*map(make_mesh, problems.level_sizes(n)[-5:-1]), plain]
    for variant in variants:
        BoundedPeer(make_case(meshes[0]), variant, tolerance)  # Compiles the forms.
        cases, began = [make_case(msh) for msh in meshes], time.perf_counter()
        result[f"{variant} Newton steps"] = sequenced(cases, variant, tolerance)
        result["peers"][variant] = time.perf_counter() - began
        answers.append(by_position(cases[-1].u))
    return result | {"nodes": len(answers[0]), "difference": compared(answers)}


def flat_cells(n=50, layers=10):
    """Seconds a step of a quench on hexahedra that are ten times as wide as they are thick."""
    hierarchy = nsn.MeshHierarchy(operators.slab_mesh(n // 2, layers // 2), 1)
    plain, g = operators.slab_mesh(n, layers), operators.QUENCH_G
    result, answers = {}, []
    for label, levels in (("hierarchy", hierarchy), ("algebraic", None)):
        u = operators.noise(levels.finest if levels else plain)
        energy = operators.quench_energy(u)
        flow = nsn.CahnHilliard(energy, u, dt=4 * g, constraints=[abs(u) <= 1], hierarchy=levels)
        result[label], reports = later_steps(flow)
        result[f"{label} cycles"] = [report.linear_iterations for report in reports]
        answers.append(by_position(u))
    variant = "rsls-cholesky-amd-nopivot"
    peer = peers.CahnHilliardPeer(operators.noise(plain), g=g, dt=4 * g, variant=variant)
    result["peers"] = {variant: later_steps(peer)[0]}
    answers.append(by_position(peer.u))
    return result | {"nodes": len(answers[0]), "difference": compared(answers)}
