"""The connected pieces of a distributed graph."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_nsn._algebra.arrays import Indices
from dolfinx_nsn._algebra.graph import Graph


def find_pieces(graph: Graph) -> tuple[int, Indices]:
    """The number of pieces, and the piece of each owned node."""
    nodes = graph.nodes
    links = sp.csr_array((np.ones(graph.entries), graph.columns, graph.starts), (nodes.size,) * 2)
    count, fragment = connected_components(links, directed=False)
    # Each piece takes the lowest number among its nodes, which spreads one rank at a time.
    labels = nodes.global_numbers()
    while True:
        lowest = np.full(count, nodes.total)
        np.minimum.at(lowest, fragment, labels)
        spread = lowest[fragment]
        nodes.update(spread)
        if not nodes.max((spread != labels).any()):
            break
        labels = spread
    names = np.unique(
        np.concatenate(nodes.comm.allgather(lowest[np.unique(fragment[: nodes.owned])]))
    )
    return len(names), np.searchsorted(names, labels[: nodes.owned]).astype(np.int32)
