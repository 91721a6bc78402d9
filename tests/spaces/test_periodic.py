import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from sample_meshes import BOXES, COMM, box, gathered, octahedron

from dolfinx_nsn import ModelError
from dolfinx_nsn._spaces.assembly import MatrixForm
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._spaces.vertices import number_vertices, periodic_axes


def p1(msh):
    return fem.functionspace(msh, ("Lagrange", 1))


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("kind", BOXES)
@pytest.mark.parametrize(("n", "scale", "shift"), [(1, 1, 0), (3, 1e-9, 0), (3, 1e3, 1e9)])
def test_exactly_the_twins_share_a_number(kind, n, scale, shift):
    msh = box(kind, n)
    space = p1(msh)
    lattice = np.rint(2 * n * space.tabulate_dof_coordinates()).astype(int)
    msh.geometry.x[:, : msh.geometry.dim] *= scale
    msh.geometry.x[:, : msh.geometry.dim] += shift
    for axes in [(msh.geometry.dim - 1,), periodic_axes(msh, True)]:
        owned, numbers = number_vertices(space, axes)
        wrapped = lattice.copy()
        wrapped[:, axes] %= 2 * n
        pairs = np.unique(gathered(np.column_stack([numbers, wrapped])), axis=0)
        np.testing.assert_array_equal(pairs[:, 0], np.arange(COMM.allreduce(owned)))
        assert len(np.unique(pairs[:, 1:], axis=0)) == len(pairs)


@pytest.mark.parallel(1, 3)
def test_the_periodic_laplacian_has_the_five_point_spectrum():
    n = 6
    layout = Layout(box("right", n), periodic=(0, 1))
    fields, nodes, graph = Fields(layout, [layout.space]), layout.nodes, layout.graph
    u, v = ufl.TrialFunction(layout.space), ufl.TestFunction(layout.space)
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    values = MatrixForm(fields, fields, [[form]]).assemble()[:, 0, 0]
    dense = np.zeros((nodes.size, nodes.total))
    dense[graph.rows(), nodes.global_numbers()[graph.columns]] = values
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(n) / n)
    found = scipy.linalg.eigvalsh(gathered(dense[: nodes.owned]))
    np.testing.assert_allclose(found, np.sort(np.add.outer(waves, waves).ravel()), atol=1e-12)


@pytest.mark.parallel(1, 2)
def test_faces_that_differ_are_refused():
    msh = box("right", 4)
    x = msh.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] = 0.51
    with pytest.raises(ModelError, match=r"axis 0: the vertex at \(0, 0.5\) has no twin.*gmsh"):
        number_vertices(p1(msh), (0, 1))
    assert COMM.allreduce(number_vertices(p1(msh), (1,))[0]) == 20


def test_a_shape_without_faces_is_refused():
    with pytest.raises(ModelError, match="two flat faces"):
        number_vertices(p1(octahedron()), (2,))


def test_axes_are_read():
    msh = box("right", 1)
    written = [True, False, None, (), [1, 0], np.array([1])]
    assert [periodic_axes(msh, value) for value in written] == [(0, 1), (), (), (), (0, 1), (1,)]


@pytest.mark.parametrize("periodic", [0, 1, "x", (2,), (-1,), (0, 0), (0.0,), (True, False)])
def test_bad_axes_are_refused(periodic):
    with pytest.raises(ModelError, match=r"periodic=\(0,\)"):
        periodic_axes(box("right", 1), periodic)
