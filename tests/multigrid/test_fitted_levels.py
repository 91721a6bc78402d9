"""Levels that follow the operator: what they reproduce, and how many cycles they leave."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh

import dolfinx_nsn as nsn
from benchmarks import operators, peers, problems
from benchmarks.speed.races import discs_flow
from dolfinx_nsn._meshes.levels import build_levels
from dolfinx_nsn._multigrid.cycle import Multigrid
from dolfinx_nsn._multigrid.fitted import fit_levels
from dolfinx_nsn._multigrid.levels import COARSEST_NODES
from dolfinx_nsn._multigrid.rigid import Plane, find_planes
from dolfinx_nsn._multigrid.set_up_kernels import Product
from dolfinx_nsn._multigrid.system import LevelSystem
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields, Layout

COMM = MPI.COMM_WORLD
# The problem, its mesh, and the cells each way.
CASES = {
    "inclusions": (operators.inclusions, operators.unit_square, 96),
    "layers": (operators.layers, operators.unit_square, 96),
    "beam": (operators.beam, operators.beam_mesh, 8),
    "heavy beam": (lambda msh: operators.beam(msh, weight=1e-3), operators.beam_mesh, 8),
    "graded": (operators.block, operators.graded_mesh, 32),
    "cracked": (operators.cracked, operators.unit_square, 64),
}


@pytest.fixture
def changes(monkeypatch):
    """The levels to which any solver changes."""
    found, change = [], Multigrid.change_levels
    monkeypatch.setattr(
        Multigrid,
        "change_levels",
        lambda self, levels: (found.append(levels), change(self, levels)),
    )
    return found


def assert_optimal(case):
    """Compare the forces, as DOLFINx assembles them, with the loads that they must balance."""
    u, space = case.u, case.u.function_space
    owned, width = space.dofmap.index_map.size_local, space.dofmap.bs
    gradient = fem.form(ufl.derivative(case.energy, u))

    def forces():
        vector = fem.assemble_vector(gradient)
        vector.scatter_reverse(la.InsertMode.add)
        vector.array[case.bc.dof_indices()[0]] = 0.0
        return vector.array.reshape(-1, width)[:owned].copy()

    force, height = forces(), u.x.array[width - 1 :: width][:owned].copy()
    u.x.array[:] = 0.0
    load = COMM.allreduce(np.abs(forces()).max(), MPI.MAX)
    resting = height == case.floor
    force[resting, -1] = np.minimum(force[resting, -1], 0.0)
    assert COMM.allreduce(resting.sum()) > 0 and height.min() >= case.floor
    assert COMM.allreduce(np.abs(force).max(), MPI.MAX) < 1e-4 * load


def solve_case(name, refinements):
    problem, make_mesh, n = CASES[name]
    hierarchy = nsn.MeshHierarchy(make_mesh(n >> refinements), refinements) if refinements else None
    case = problem(hierarchy.finest if hierarchy else make_mesh(n))
    solver = nsn.MinimizationProblem(
        case.energy, case.u, constraints=case.constraints, bcs=[case.bc], hierarchy=hierarchy
    )
    solver.solve()
    assert_optimal(case)
    return solver.report.linear_iterations


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("refinements", [0, 3])
def test_hard_operators_take_few_cycles(name, refinements):
    assert solve_case(name, refinements) <= 50


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["inclusions", "heavy beam"])
def test_hard_operators_take_few_cycles_in_parallel(name):
    assert solve_case(name, 0) <= 50


def test_levels_are_fitted_below_eliminated_cell_unknowns():
    case = operators.inclusions(operators.unit_square(48))
    q = fem.Function(fem.functionspace(case.u.function_space.mesh, ("DG", 0)))
    case.energy += (q - case.u) ** 2 * ufl.dx
    problem = nsn.MinimizationProblem(
        case.energy, [case.u, q], constraints=[case.u >= -0.05], bcs=[case.bc]
    )
    problem.solve()
    case.floor = -0.05
    assert_optimal(case)
    assert problem.report.linear_iterations <= 50


def test_a_quench_on_flat_cells_takes_few_cycles_and_fits_once(changes):
    u = operators.noise(operators.slab_mesh(16, 6))
    g = operators.QUENCH_G
    peer = peers.CahnHilliardPeer(u, g=g, dt=4 * g)
    flow = nsn.CahnHilliard(operators.quench_energy(u), u, dt=4 * g, constraints=[abs(u) <= 1])
    for _ in range(3):
        assert flow.step().linear_iterations <= 25
        peer.step()
    assert np.abs(u.x.array - peer.u.x.array).max() < 1e-7
    assert len(changes) <= 2  # The saddle point system, and the primal one.


@pytest.mark.parallel(2)
def test_flat_cells_take_few_cycles_in_parallel_once_the_levels_are_found():
    u, g = operators.noise(operators.slab_mesh(16, 10)), operators.QUENCH_G
    flow = nsn.CahnHilliard(operators.quench_energy(u), u, dt=4 * g, constraints=[abs(u) <= 1])
    flow.step()
    assert max(flow.step().linear_iterations for _ in range(2)) <= 25


@pytest.mark.parametrize("nested", [False, True])
def test_the_discs_and_the_ball_keep_the_levels_of_their_mesh(nested, changes):
    flow = discs_flow(64, nested)
    for _ in range(3):
        flow.step()
    hierarchy = problems.hierarchy_of(problems.Ball.mesh, 64)
    u, psi, bc = problems.obstacle_data(problems.Ball, hierarchy.finest)
    energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    nsn.MinimizationProblem(
        energy, u, constraints=[u >= psi], bcs=[bc], hierarchy=hierarchy if nested else None
    ).solve()
    assert not changes


def elastic_matrix(msh, periodic=()):
    """The levels of a mesh, and the stiffness of a free elastic body on it."""
    layout = Layout(msh, periodic=periodic)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (msh.geometry.dim,))))
    form = ufl.derivative(ufl.derivative(operators.strain_energy(u, 0.3) * ufl.dx, u), u)
    fields = Fields(layout, [u.function_space])
    matrix = MatrixForm(fields, fields, [[ufl.algorithms.expand_derivatives(form)]]).assemble()
    return build_levels(layout, None, nsn.Options()), matrix


@pytest.mark.parametrize("periodic", [(), (0, 1)])
def test_a_displacement_is_found_among_other_fields(periodic):
    levels, elastic = elastic_matrix(operators.unit_square(8), periodic)
    graph, laplacian = levels.graph, np.einsum("kaa->k", elastic)
    matrix = laplacian[:, None, None] * np.eye(4)
    assert find_planes(graph, matrix, levels.positions()) == []
    matrix[:, 1:3, 1:3] = 1e-9 * elastic
    assert find_planes(graph, matrix, levels.positions()) == [Plane(1, 0, 1)]


def test_a_solid_rotates_in_three_planes():
    levels, matrix = elastic_matrix(mesh.create_unit_cube(COMM, 2, 2, 2))
    planes = find_planes(levels.graph, matrix, levels.positions())
    assert planes == [Plane(0, 0, 1), Plane(0, 0, 2), Plane(0, 1, 2)]


@pytest.mark.parallel(1, 3)
def test_every_level_holds_the_rigid_motions():
    levels, matrix = elastic_matrix(operators.beam_mesh(6))
    fitted = fit_levels(levels, matrix, levels.graph.zeros(0, 0), False)
    positions = fine = levels.positions()
    for transfer in fitted.transfers:
        positions = transfer.coarsened(positions)
    x, y = positions.points.T
    motion = np.column_stack([np.ones_like(x), 2 - y, 3 + x])
    for transfer in reversed(fitted.transfers):
        coarse, motion = motion, transfer.fine.nodes.zeros(3 - transfer.added)
        transfer.prolong(transfer.fine.owned_rows, coarse, motion, True)
        transfer.fine.nodes.update(motion)
    x, y = fine.points.T
    assert len(fitted.transfers) > 1
    np.testing.assert_allclose(motion, np.column_stack([2 - y, 3 + x]), atol=1e-12)


def test_a_rigid_transfer_gives_the_galerkin_product():
    levels, matrix = elastic_matrix(operators.unit_square(10))
    graph, rng = levels.graph, np.random.default_rng(0)
    transfer = fit_levels(levels, matrix, graph.zeros(0, 0), False).transfers[0]
    coarse, system = transfer.coarse, LevelSystem(graph, 2, 0)
    system.coupled[:] = True
    system.take_rows(matrix)
    product = coarse.zeros(3, 3)
    transfer.galerkin_of_system(system, Product(coarse.sparse(product), coarse.nodes.zeros() > 0))

    x, fine = rng.normal(size=(coarse.nodes.size, 3)), graph.nodes.zeros(2)
    transfer.prolong(graph.owned_rows, x, fine, True)
    force = (sp.bsr_array(graph.sparse(matrix)[::-1]) @ fine.ravel()).reshape(-1, 2)
    found = np.zeros_like(x)
    transfer.restrict(graph.owned_rows, force, found)
    expected = sp.bsr_array(coarse.sparse(product)[::-1]) @ x.ravel()
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-12)
    assert np.vdot(x, found) == pytest.approx(np.vdot(fine, force))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["indefinite", "zero", "positive", "not finite"])
def test_any_matrix_gives_convex_weights_and_a_small_coarsest_level(kind):
    levels = build_levels(Layout(operators.unit_square(24)), None, nsn.Options())
    matrix = np.random.default_rng(COMM.rank).normal(size=(levels.graph.entries, 1, 1))
    if kind == "not finite":
        matrix[::7], matrix[::11], matrix[::13] = np.nan, np.inf, -np.inf
    matrix = {"zero": np.zeros_like(matrix), "positive": abs(matrix)}.get(kind, matrix)
    fitted = fit_levels(levels, matrix, levels.graph.zeros(0, 0), False)
    assert fitted.coarsest.total <= COARSEST_NODES
    for transfer in fitted.transfers:
        assert (transfer.matrix().data > 0).all()
        np.testing.assert_allclose(transfer.matrix().sum(axis=1), 1.0)


def test_trials_are_rare_if_no_levels_help(changes):
    """A nearly incompressible body is slow on any levels. Each failed trial doubles the wait."""
    case, cycles = operators.block(operators.unit_square(24), nu=0.499), 0
    problem = nsn.MinimizationProblem(case.energy, case.u, bcs=[case.bc])
    for _ in range(12):
        case.u.x.array[:] = 0
        problem.solve()
        cycles += problem.report.linear_iterations
    # A trial costs about 40 cycles, and they should take about a tenth of the work.
    assert (
        0 < 40 * len({levels.transfers[0] for levels in changes if levels.fitted}) < 0.15 * cycles
    )
