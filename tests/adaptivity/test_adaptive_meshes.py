"""Bisected meshes, and what is carried between them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry, mesh

from dolfinx_nsn import ModelError
from dolfinx_nsn._adaptivity.forest import Forest
from dolfinx_nsn._adaptivity.marking import dorfler, wanted_depths
from dolfinx_nsn._adaptivity.meshes import ForestMesh
from dolfinx_nsn._adaptivity.record import forest_from, record_of
from dolfinx_nsn._adaptivity.roots import Roots
from dolfinx_nsn._adaptivity.transfer import MeshTransfer
from dolfinx_nsn._meshes.nesting import nesting_of
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._spaces.vertices import vertex_coordinates

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def bent_box(comm, dim):
    """The unit box, with its vertices moved so that no two cells are alike but faces match."""
    make = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = make(comm, *[3] * dim)
    x = msh.geometry.x[:, :dim]
    x += 0.1 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(9 * x[:, ::-1] + 1)
    return msh


def towards(roots, point, depth):
    """A forest that is fine around a point, where it has this depth."""
    forest = Forest.uniform(roots, 0)
    for _ in range(depth):
        vertices = forest.vertices()
        corners = vertices.x[vertices.cells]
        size = np.ptp(corners, axis=1).max(axis=1)
        near = np.linalg.norm(corners.mean(axis=1) - point[: corners.shape[2]], axis=1) < size
        forest = forest.adapted(forest.depths + near)
    return forest


def cell_points(msh):
    owned = msh.topology.index_map(msh.topology.dim).size_local
    return msh.geometry.x[msh.geometry.dofmaps[0][:owned], : msh.geometry.dim]


def volumes(corners):
    edges = corners[:, 1:] - corners[:, :1]
    return np.linalg.det(edges @ edges.swapaxes(1, 2)) ** 0.5 / [1, 1, 2, 6][edges.shape[1]]


def entity_points(msh, dim, entities):
    msh.topology.create_connectivity(dim, msh.topology.dim)
    owned = entities[entities < msh.topology.index_map(dim).size_local].astype(np.int32)
    return msh.geometry.x[mesh.entities_to_geometry(msh, dim, owned), : msh.geometry.dim]


def everywhere(rows):
    return np.concatenate(WORLD.allgather(rows))


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_meshes_are_conforming_balanced_and_the_same_on_any_ranks(dim):
    point = np.array([0.31, 0.02, 0.6])
    forest, serial = (towards(Roots(bent_box(c, dim)), point, 4 * dim) for c in (WORLD, SELF))
    assert np.array_equal(everywhere(forest.depths), serial.depths)
    assert serial.depths.max() >= 4 * dim
    assert np.ptp(WORLD.allgather(len(forest.depths))) <= 1

    msh = ForestMesh(forest).mesh
    corners = everywhere(cell_points(msh))
    assert volumes(corners).sum() == pytest.approx(1, rel=1e-12)
    # A hanging node would leave a facet inside the box with only one cell.
    msh.topology.create_connectivity(dim - 1, dim)
    outer = entity_points(msh, dim - 1, mesh.exterior_facet_indices(msh.topology))
    assert (abs(abs(outer.mean(axis=1) - 0.5).max(axis=1) - 0.5) < 1e-12).all()

    def flatness(corners):
        return (np.ptp(corners, axis=1).max(axis=1) ** dim / volumes(corners)).max()

    assert flatness(corners) < 5 * flatness(cell_points(bent_box(SELF, dim)))


@pytest.mark.parallel(1, 3)
def test_coarsening_gives_the_mesh_that_was_never_refined():
    roots = Roots(bent_box(WORLD, 2))
    fine = towards(roots, np.array([0.3, 0.4]), 9)
    assert fine.adapted(0 * fine.depths).equals(Forest.uniform(roots, 0))
    assert fine.adapted(0 * fine.depths + 2).equals(Forest.uniform(roots, 1))
    assert fine.adapted(fine.depths).equals(fine)


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("dim", [2, 3])
def test_periodic_faces_stay_alike(dim):
    roots = Roots(bent_box(WORLD, dim))
    roots.periodic = tuple(range(dim))
    built = ForestMesh(towards(roots, np.array([0.01, 0.02, 0.4]), 3 * dim))
    x = everywhere(built.mesh.geometry.x[:, :dim])
    for axis in range(dim):
        faces = [np.delete(x[abs(x[:, axis] - end) < 1e-12], axis, 1) for end in (0, 1)]
        low, high = (np.unique(face.round(10), axis=0) for face in faces)
        assert np.array_equal(low, high)
        assert len(low) > 4 ** (dim - 1) or axis == 2


@pytest.mark.parallel(1, 3)
def test_levels_shrink_geometrically_and_reproduce_linear_functions():
    built = ForestMesh(towards(Roots(bent_box(WORLD, 2)), np.array([0.3, 0.4]), 24))
    owned = built.space.dofmap.index_map.size_local
    x, sizes = everywhere(vertex_coordinates(built.space)[:owned]), []
    for rows, _ in nesting_of(built.mesh).prolongations(()):
        matrix = sp.vstack(WORLD.allgather(rows), format="csr")
        kept = np.diff(matrix.indptr) == 1
        assert np.allclose(matrix @ x[kept], x, atol=1e-14, rtol=0)
        sizes.append(len(x))
        x = x[kept]
    assert len(x) == 16
    assert sum(sizes) < 2 * sizes[0]


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_reach_the_pieces_of_their_entities(dim):
    coarse = bent_box(WORLD, dim)
    built = ForestMesh(towards(Roots(coarse), np.array([0.3, 0.02, 0.5]), 3 * dim))
    for kind in (dim, dim - 1):
        coarse.topology.create_connectivity(kind, dim)
        entities = mesh.locate_entities(coarse, kind, lambda x: x[0] < 0.9)
        values = np.where(mesh.compute_midpoints(coarse, kind, entities)[:, 1] < 0.3, 4, 7)
        tags = mesh.meshtags(coarse, kind, entities, values.astype(np.int32))
        (fine,) = built.transfer_tags([tags])
        for value in (4, 7):
            moments = []
            for msh, marked in ((coarse, tags), (built.mesh, fine)):
                corners = everywhere(entity_points(msh, kind, marked.find(value)))
                moments.append(volumes(corners) @ corners.mean(axis=1))
            assert np.allclose(*moments, rtol=1e-12)


def test_a_surface_keeps_its_orientation():
    flat = mesh.create_unit_square(SELF, 2, 2)
    x, cells = flat.geometry.x.copy(), flat.geometry.dofmaps[0].astype(np.int64)
    x[:, 2] = x[:, 0] ** 2

    def upward(corners):
        return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] > 0

    cells = np.where(upward(x[cells])[:, None], cells, cells[:, ::-1])
    element = flat.ufl_domain().ufl_coordinate_element().sub_elements[0]
    surface = mesh.create_mesh(SELF, cells, ufl.Mesh(basix.ufl.blocked_element(element, (3,))), x)
    forest = towards(Roots(surface), np.array([0.4, 0.4, 0.2]), 5)
    built, vertices = ForestMesh(forest), forest.vertices()
    assert upward(cell_points(built.mesh)).all()
    assert np.array_equal(
        vertex_coordinates(built.space)[built.corners], vertices.x[vertices.cells]
    )


def sample(space, values, points):
    """A P1 function on one rank at any points, by DOLFINx's own search."""
    msh, function = space.mesh, fem.Function(space)
    function.x.array[:] = values
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=1e-12)
    hits = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(msh, hits, points)
    return function.eval(points, cells.array[cells.offsets[:-1]])[:, 0]


def moved(comm, dim, lumped):
    """Two meshes that are fine in different places, a rough function, and its projection."""
    roots = Roots(bent_box(comm, dim))
    old, new = (ForestMesh(towards(roots, np.full(3, at), dim + 2)) for at in (0.1, 0.8))
    layouts = [Layout(built.mesh) for built in (old, new)]
    x = [layout.coordinates() for layout in layouts]
    u = layouts[0].nodes.zeros(1)
    u[: len(x[0]), 0] = np.sin(40 * x[0] @ [1.0, 0.7, 0.4][:dim])
    layouts[0].nodes.update(u)
    transfer = MeshTransfer(*zip((old, new), layouts, strict=True))
    projection = transfer.project(u, volumes(cell_points(new.mesh))[new.cells], lumped=lumped)
    return layouts, x, u[: len(x[0]), 0], projection[: len(x[1]), 0], roots


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_transfer_is_the_l2_projection(dim):
    (old, new), x, u, projection, roots = moved(SELF, dim, lumped=False)
    common = ForestMesh(Forest.uniform(roots, {1: 3, 2: 3, 3: 2}[dim]))
    points, cells = vertex_coordinates(common.space), common.space.dofmap.list
    sizes = volumes(points[cells]) / ((dim + 1) * (dim + 2))

    def product(a, b):
        return sizes @ (a[cells].sum(axis=1) * b[cells].sum(axis=1) + (a * b)[cells].sum(axis=1))

    defect = sample(old.space, u, points) - sample(new.space, projection, points)
    test = sample(new.space, np.cos(17 * x[1].sum(axis=1)), points)
    assert product(defect, defect) > 1e-4
    assert abs(product(defect, np.ones_like(defect))) < 1e-14
    assert abs(product(defect, test)) < 1e-6 * product(defect, defect) ** 0.5


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("lumped", [False, True])
def test_the_transfer_keeps_the_mass_on_any_ranks(lumped):
    (old, new), x, u, projection, _ = moved(WORLD, 2, lumped)
    masses = [WORLD.allreduce(a.volumes[: len(b)] @ b) for a, b in ((old, u), (new, projection))]
    assert masses[0] == pytest.approx(masses[1], abs=1e-15)
    _, serial_x, _, serial, _ = moved(SELF, 2, lumped)
    order, serial_order = (np.lexsort(p.round(10).T) for p in (everywhere(x[1]), serial_x[1]))
    assert np.allclose(everywhere(projection)[order], serial[serial_order], atol=1e-13, rtol=0)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_finer_mesh_takes_a_function_as_it_is(lumped):
    roots = Roots(bent_box(SELF, 2))
    old, new = (ForestMesh(towards(roots, np.full(2, 0.4), depth)) for depth in (3, 7))
    u = np.random.default_rng(0).uniform(-1, 1, (old.node_count, 1))
    transfer = MeshTransfer(*((built, Layout(built.mesh)) for built in (old, new)))
    result = transfer.project(u, volumes(cell_points(new.mesh))[new.cells], lumped=lumped)
    expected = sample(old.space, u[:, 0], vertex_coordinates(new.space))
    assert np.allclose(result[:, 0], expected, atol=1e-12, rtol=0)


@pytest.mark.parallel(1, 3)
def test_dorfler_marks_the_fewest_cells_of_all_ranks():
    squares = 0.9 ** np.random.default_rng(1).permutation(300)
    own = np.array_split(squares, WORLD.size)[WORLD.rank]
    marked = everywhere(dorfler(WORLD, own, own, 0.64))
    # 1 - 0.9^9 = 0.61 and 1 - 0.9^10 = 0.65.
    assert np.array_equal(marked, squares > 0.9**9.5)


@pytest.mark.parametrize("goal", [0.01, 0.1, 0.6])
def test_marking_is_predicted_to_meet_its_goal(goal):
    forest = Forest.uniform(Roots(bent_box(SELF, 2)), 4)
    squares = np.random.default_rng(2).lognormal(0, 2, forest.cell_count)
    squares *= 0.1**2 / squares.sum()
    change = wanted_depths(forest, squares, goal, coarsen=True) - forest.depths
    assert 0.95 * goal < (squares @ 0.5**change) ** 0.5 <= goal * (1 + 1e-6)
    # By Hölder's inequality no mesh needs fewer cells than this.
    assert (2.0**change).sum() < 1.1 * (np.sqrt(squares).sum() / goal) ** 2


@pytest.mark.parallel(1, 3)
def test_a_record_from_one_rank_gives_the_same_forest_on_any():
    point = np.array([0.3, 0.2, 0.6])
    record = record_of(towards(Roots(bent_box(SELF, 3)), point, 5))
    roots = Roots(bent_box(WORLD, 3))
    assert forest_from(roots, record).equals(towards(roots, point, 5))
    with pytest.raises(ModelError, match="another mesh"):
        forest_from(Roots(mesh.create_unit_cube(WORLD, 3, 3, 3)), record)
    hanging = np.append([1, 1], np.zeros(len(roots.cells) - 1, int))
    for depths in (record["depths"][1:], record["depths"] + 0.5, -record["depths"], hanging):
        with pytest.raises(ModelError, match="damaged"):
            forest_from(roots, record | {"depths": depths})


def test_the_record_format_is_fixed():
    """The example in docs/checkpoint-format.md."""
    roots = Roots(mesh.create_unit_square(SELF, 1, 1))
    record = {
        "points": np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]),
        "cells": np.array([[0, 2, 3], [0, 1, 3]]),
        "depths": np.array([2, 2, 1, 1, 1]),
    }
    vertices = forest_from(roots, record).vertices()
    assert vertices.x[vertices.cells[:3]].tolist() == [
        [[0, 0], [0, 0.5], [0.5, 0.5]],
        [[0, 1], [0, 0.5], [0.5, 0.5]],
        [[0, 1], [1, 1], [0.5, 0.5]],
    ]
