"""The connected pieces of a distributed graph, or of parts of it. All calls are collective."""

import numpy as np

from dolfinx_nsn._algebra.arrays import GlobalIndices, Indices, Mask
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.intrinsics import Pointer, flat
from dolfinx_nsn._algebra.jit import helper, kernel


def find_pieces(graph: Graph, members: Mask) -> tuple[int, Indices]:
    """The pieces of the subgraph that each column of `members` marks, whose ghosts are current.

    Returns:
        Their number, and the piece of each marked item, in the order of `members.nonzero()`.
    """
    nodes, width = graph.nodes, members.shape[1]
    starts = np.append(0, members.sum(axis=1).cumsum())
    rows, slots = np.divmod(np.flatnonzero(members), width)
    roots = np.arange(len(rows))
    _unite((graph.starts, graph.columns), starts, slots, roots)
    is_root = roots == np.arange(len(roots))
    fragment = (is_root.cumsum() - 1)[roots]
    if nodes.comm.size == 1:
        return int(is_root.sum()), fragment.astype(np.int32)

    # Each piece takes the lowest number among its items, which spreads one rank at a time.
    labels, table = nodes.global_numbers()[rows] * width + slots, np.zeros(members.shape, np.int64)
    while True:
        lowest = np.full(is_root.sum(), nodes.total * width)
        np.minimum.at(lowest, fragment, labels)
        table[members] = lowest[fragment]
        nodes.update(table)
        if not nodes.max((table[members] != labels).any()):
            break
        labels = table[members]
    names = np.unique(np.concatenate(nodes.comm.allgather(lowest)))
    return len(names), np.searchsorted(names, labels).astype(np.int32)


@helper
def _root(parents: Pointer, item: int) -> int:
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item


@kernel
def _unite(
    pattern: tuple[Indices, Indices],
    first: GlobalIndices,
    slots: GlobalIndices,
    roots: GlobalIndices,
) -> None:
    """Join the items of neighbours that have the same slot. Those of node i start at first[i]."""
    (starts, columns), parents = pattern, flat(roots)
    for i in range(len(first) - 1):
        for k in range(starts[i], starts[i + 1]):
            j = flat(columns)[k]
            mine, other = flat(first)[i], flat(first)[j]
            while j != i and mine < flat(first)[i + 1] and other < flat(first)[j + 1]:
                gap = flat(slots)[mine] - flat(slots)[other]
                if gap == 0:
                    a, b = _root(parents, mine), _root(parents, other)
                    parents[max(a, b)] = min(a, b)
                mine, other = mine + (gap <= 0), other + (gap >= 0)
    for item in range(len(roots)):
        parents[item] = parents[parents[item]]
