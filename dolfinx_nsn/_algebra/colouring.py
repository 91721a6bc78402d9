"""Colours for sets of nodes, such that sets which share a node differ."""

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import GlobalIndices, Indices, Mask
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._algebra.pieces import find_pieces

# Colouring again, class by class, never takes more colours and often fewer (Culberson, 1992).
_ROUNDS = 8


def colour_pieces(graph: Graph, members: Mask) -> GlobalIndices:
    """One colour for each of `find_pieces`, given for each marked item. Collective."""
    count, piece = find_pieces(graph, members)
    starts = np.append(0, members.sum(axis=1).cumsum())
    incidence = sp.csr_array((np.ones(len(piece), bool), piece, starts), (len(members), count))
    conflicts = graph.nodes.comm.allreduce(incidence.T.tocsr() @ incidence)
    pattern = conflicts.indptr.astype(np.int32), conflicts.indices.astype(np.int32)
    order = np.argsort(-np.diff(conflicts.indptr), kind="stable")
    for _ in range(_ROUNDS):
        colours = np.full(count, count)
        _colour_in_order(pattern, order, np.full(count + 1, -1), colours)
        order = order[np.argsort(-colours[order], kind="stable")]
    return colours[piece]


def dilated(graph: Graph, members: Mask, rings: int) -> Mask:
    """Each of at most 64 columns of a mask, with so many rings of neighbours. Collective."""
    words = np.zeros((len(members), 8), np.uint8)
    words[:, : (members.shape[1] + 7) // 8] = np.packbits(members, axis=1)
    bits = words.view(np.int64)[:, 0]
    graph.nodes.update(bits)
    for _ in range(rings):
        _spread((graph.starts, graph.columns), bits.copy(), bits[: graph.nodes.owned])
        graph.nodes.update(bits)
    return np.unpackbits(words, axis=1, count=members.shape[1]).view(bool)


@kernel
def _colour_in_order(
    pattern: tuple[Indices, Indices],
    order: GlobalIndices,
    barred: GlobalIndices,
    colours: GlobalIndices,
) -> None:
    """Give each vertex the least colour that no neighbour has."""
    starts, neighbours = pattern
    for vertex in order:
        for k in range(starts[vertex], starts[vertex + 1]):
            barred[colours[neighbours[k]]] = vertex
        colours[vertex] = 0
        while barred[colours[vertex]] == vertex:
            colours[vertex] += 1


@kernel
def _spread(pattern: tuple[Indices, Indices], bits: GlobalIndices, result: GlobalIndices) -> None:
    starts, columns = pattern
    for i in range(len(result)):
        for k in range(starts[i], starts[i + 1]):
            result[i] |= bits[columns[k]]
