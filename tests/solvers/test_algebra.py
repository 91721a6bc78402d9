"""Sums of Kronecker products, pieces and colours, against dense matrices and SciPy."""

from mpi4py import MPI

import numpy as np
import pytest
from checks import COMM, square
from dolfinx import mesh
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.colouring import colour_pieces, dilated
from dolfinx_nsn._algebra.pieces import find_pieces
from dolfinx_nsn._spaces.layout import Layout


@pytest.mark.parametrize("seed", range(3))
def test_a_block_sum_is_its_blocks(seed):
    graph, rng = Layout(square(3)).graph, np.random.default_rng(seed)
    scalars, blocks = rng.normal(size=(2, graph.entries, 1, 1)), rng.normal(size=(2, 3, 3))
    rest, left = rng.normal(size=(graph.entries, 3, 3)), rng.normal(size=(2, 3))
    first, second = map(BlockSum.of, [graph] * 2, scalars, blocks)
    matrix = (first - second * 2.0 + BlockSum.of(graph, rest)).between(left, np.eye(3))
    dense = left @ (scalars[0] * blocks[0] - 2 * scalars[1] * blocks[1] + rest)
    x = rng.normal(size=(graph.nodes.size, 3))
    assert_allclose(matrix.dense, dense)
    assert_allclose(matrix.multiply(x), graph.row_sums(dense @ x[graph.columns, :, None])[:, :, 0])
    assert (matrix.magnitudes >= graph.row_sums(abs(dense)).sum(axis=2)).all()
    slots = rng.integers(-1, 3, (graph.nodes.size, 2), np.int32)
    columns = slots[graph.columns, None]
    expected = np.take_along_axis(dense, columns, axis=2) * (columns >= 0)
    assert_allclose(matrix.selected(None, slots), expected)


def drops(layout):
    """For three phases, five discs each."""
    x = layout.nodes.zeros(2)
    x[: layout.nodes.owned] = layout.coordinates()
    layout.nodes.update(x)
    centres = np.random.default_rng(4).random((3, 5, 2))
    return (np.linalg.norm(x[:, None, None] - centres, axis=3) < 0.08).any(axis=2)


@pytest.mark.parallel(1, 2)
def test_pieces_and_their_colours():
    whole = Layout(mesh.create_unit_square(MPI.COMM_SELF, 30, 30))
    links = whole.graph.pattern(whole.nodes.size)
    grown = links @ drops(whole)
    expected = sum(connected_components(links[kept][:, kept])[0] for kept in grown.T)
    layout = Layout(square(30))
    members = dilated(layout.graph, drops(layout), 1)
    assert layout.nodes.sum(members[: layout.nodes.owned].sum()) == grown.sum()
    count, piece = find_pieces(layout.graph, members)
    colours = colour_pieces(layout.graph, members)
    assert count == expected
    pairs = set().union(*COMM.allgather(set(zip(piece, colours, strict=True))))
    assert len(pairs) == count
    assert len(set(zip(members.nonzero()[0], colours, strict=True))) == len(colours)
