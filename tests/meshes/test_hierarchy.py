import numpy as np
import pytest
from dolfinx import fem, mesh
from sample_meshes import BOXES, COMM, box, gathered, octahedron, triangles

from dolfinx_nsn import ModelError
from dolfinx_nsn._meshes import refinement
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._meshes.nesting import nesting_of
from dolfinx_nsn._spaces.vertices import number_vertices


def p1(msh):
    return fem.functionspace(msh, ("Lagrange", 1))


def owned_cells(msh):
    return msh.topology.index_map(msh.topology.dim).size_local


def corners(msh):
    return msh.geometry.x[msh.geometry.dofmaps[0][: owned_cells(msh)]]


def cell_set(msh):
    return sorted(sorted(cell) for cell in np.round(gathered(corners(msh)), 9).tolist())


def numbered(function, periodic=()):
    """The values of a function, by global vertex number."""
    _, numbers = number_vertices(function.function_space, periodic)
    numbers = gathered(numbers)
    result = np.zeros(numbers.max() + 1)
    result[numbers] = gathered(function.x.array)
    return result


def prolong(hierarchy, values, periodic=()):
    for matrix, coarse_owned in reversed(nesting_of(hierarchy).prolongations(periodic)):
        assert COMM.allreduce(coarse_owned) == matrix.shape[1]
        values = gathered(matrix @ values)
    return values


def interpolant(msh, expression):
    function = fem.Function(p1(msh))
    function.interpolate(expression)
    return function


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("kind", BOXES)
def test_structured_meshes_keep_their_pattern(kind):
    coarse = box(kind, 1)
    finest = MeshHierarchy(coarse, 2).finest
    assert finest.geometry.dim == coarse.geometry.dim
    assert cell_set(finest) == cell_set(box(kind, 4))


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("kind", BOXES)
@pytest.mark.parametrize("periodic", [(), (0,)])
def test_prolongations_reproduce_coarse_functions(kind, periodic, monkeypatch):
    # With this, a level that happens to be balanced stays where it is.
    monkeypatch.setattr(refinement, "_CHEAP_CELLS", 0)
    coarse = box(kind, 2)
    hierarchy = MeshHierarchy(coarse, 2)

    def kinked(x):
        tents = abs(x - 0.5)
        product = tents.prod(axis=0) if kind in ("quadrilateral", "hexahedron") else 0
        return tents[0] + 3 * tents[1] + 5 * x[1] + 7 * x[2] + product

    found = prolong(hierarchy, numbered(interpolant(coarse, kinked), periodic), periodic)
    expected = numbered(interpolant(hierarchy.finest, kinked), periodic)
    np.testing.assert_allclose(found, expected, atol=1e-13)
    rows = nesting_of(hierarchy).prolongations(periodic)[0][0].shape[0]
    assert rows == number_vertices(p1(hierarchy.finest), periodic)[0]


@pytest.mark.parallel(1, 2)
def test_the_sides_of_a_slit_stay_apart():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    coarse = triangles(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    hierarchy = MeshHierarchy(coarse, 3)

    def jump(msh):
        function = fem.Function(p1(msh))
        x = msh.geometry.x[msh.geometry.dofmaps[0]]
        side = np.sign(x[:, :, 1].mean(axis=1, keepdims=True))
        function.x.array[function.function_space.dofmap.list] = side * x[:, :, 0].clip(min=0)
        return numbered(function)

    np.testing.assert_allclose(prolong(hierarchy, jump(coarse)), jump(hierarchy.finest))


@pytest.mark.parallel(1, 2)
def test_a_surface_keeps_its_area_and_orientation():
    x = gathered(corners(MeshHierarchy(octahedron(), 2).finest))
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) / 2
    assert np.linalg.norm(normals, axis=1).sum() == pytest.approx(4 * np.sqrt(3))
    assert ((normals * x[:, 0]).sum(axis=1) > 0).all()


@pytest.mark.parallel(2, 3)
def test_the_finest_mesh_is_balanced_and_has_ghost_cells():
    finest = MeshHierarchy(box("right", 1), 6).finest
    counts = COMM.allgather(owned_cells(finest))
    assert max(counts) <= 1.05 * np.mean(counts)
    finest.topology.create_connectivity(1, 2)
    neighbours = np.diff(finest.topology.connectivity(1, 2).offsets)
    assert (neighbours[finest.topology.interprocess_facets()] == 2).all()


def test_neighbours_have_nearby_numbers():
    dofs = p1(MeshHierarchy(box("crossed", 1), 5).finest).dofmap.list
    assert np.ptp(dofs, axis=1).mean() < 3 * np.sqrt(dofs.max())


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("kind", BOXES)
def test_tags_cover_the_same_places(kind):
    coarse = box(kind, 2)
    hierarchy = MeshHierarchy(coarse, 2)
    top = coarse.topology.dim

    def tag(msh, dim):
        def region(end):
            # Half of the box, or its intersection with enough planes to leave `dim` dimensions.
            return lambda x: (
                (abs(x[0] - end) <= 0.5 * (dim > 0) + 1e-9)
                & (abs(x[(dim > 0) : top - dim + (dim > 0)] - end) < 1e-9).all(axis=0)
            )

        found = [mesh.locate_entities(msh, dim, region(end)) for end in (0, 1)]
        entities, values = np.concatenate(found), np.repeat([4, 7], [len(f) for f in found])
        order = np.argsort(entities)
        return mesh.meshtags(msh, dim, entities[order], values[order].astype(np.int32))

    for dim in range(top + 1):
        found, expected = hierarchy.transfer_tags(tag(coarse, dim)), tag(hierarchy.finest, dim)
        assert set(gathered(expected.values)) == {4, 7}
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_array_equal(found.values, expected.values)
    with pytest.raises(ModelError, match="of the coarse mesh"):
        hierarchy.transfer_tags(expected)


def test_repr_lists_the_levels():
    rows = [line.split() for line in repr(MeshHierarchy(box("right", 2), 1)).splitlines()]
    assert rows[2:] == [["0", "9", "8"], ["1", "25", "32"]]


def test_no_refinement_gives_the_mesh_itself():
    coarse = box("right", 2)
    hierarchy = MeshHierarchy(coarse, 0)
    assert hierarchy.finest is coarse
    assert nesting_of(hierarchy).prolongations(()) == []


@pytest.mark.parametrize("refinements", [-1, 1.5, True, "2", None, 256])
def test_bad_refinements_are_refused(refinements):
    with pytest.raises(ModelError, match="refinements"):
        MeshHierarchy(box("right", 2), refinements)


def test_bad_meshes_are_refused():
    curved = triangles([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]], [range(6)], 2)
    for msh, cause in [
        ("mesh.msh", "DOLFINx mesh"),
        (curved, "curved"),
        (box("prism", 1), "prism"),
        (mesh.create_unit_square(COMM, 1, 1, dtype=np.float32), "single precision"),
    ]:
        with pytest.raises(ModelError, match=cause):
            MeshHierarchy(msh, 1)
