"""Smoothed aggregation along the strong links of one or several scalar operators.

See P. Vaněk, J. Mandel and M. Brezina, Computing 56 (1996). Here the smoothing uses strong
negative entries only. So every fine value is a convex combination of coarse ones, whatever the
matrices are: they need not even be definite.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices, Mask
from dolfinx_nsn._algebra.blocks import Sparse
from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.intrinsics import flat
from dolfinx_nsn._algebra.jit import helper, kernel

# The least pull of a strong link. Across stretched Q1 cells it tends to 1/4, which must be weak,
# and to the corners of a cube it is 1/2.
_STRONG = 0.35
# A row whose negative entries are all below this share of its diagonal is held by a mass term.
_HELD = 1e-3
# A sweep reduces the error at a node whose diagonal is this dominant by as much.
_DOMINANT = 4.0
_FREE = -1


def aggregate(graph: Graph, operators: Sequence[Floats]) -> tuple[sp.csr_array, int]:
    """Group the nodes, and interpolate from the groups. Collective.

    With T_ik = 1 if node i is in group k, and S the strong pulls with each row scaled to the sum
    1, the weights are ((1 - omega) I + omega S) T. The damping omega = n / (n + 1), for a node with
    n strong links, makes them linear along a line, and follows the usual 4 / (3 rho) elsewhere.

    Args:
        graph: The graph.
        operators: Matrices with blocks of one item.

    Returns:
        The weights, with a row for each owned node and global columns; and the number of groups
        that this rank owns.
    """
    nodes, end = graph.nodes, graph.owned_entries
    rows, columns = graph.rows()[:end], graph.columns[:end]
    starts, diagonal = graph.starts[: nodes.owned], graph.diagonal[: nodes.owned]
    pulls = np.ones(end)
    for operator in operators:
        # Each pull is lowered to -a_ij / max_k(-a_ik), in the rows in which the operator diffuses.
        links = np.nan_to_num(-operator.ravel()[:end], copy=False, posinf=0.0, neginf=0.0)
        links[diagonal] = 0.0
        largest = np.maximum.reduceat(links, starts)
        diffuses = largest > _HELD * np.abs(operator.ravel()[diagonal])
        links /= np.where(diffuses, largest, 1.0)[rows]
        np.minimum(pulls, links, out=pulls, where=diffuses[rows])
    # The floor leaves a node some links where the operators have none in common.
    np.maximum(pulls, 1e-30, out=pulls)[diagonal] = 1e-30
    # Regular meshes are full of ties, which rounding errors must not break.
    pulls = (pulls / np.maximum.reduceat(pulls, starts)[rows]).round(6)
    pulls[diagonal] = 0.0
    pulls *= pulls >= _STRONG
    groups, count = _group(graph, rows, pulls)

    strong, totals = (np.add.reduceat(part, starts, dtype=float) for part in (pulls > 0, pulls))
    weights = pulls * (strong / (strong + 1) / np.maximum(totals, _STRONG))[rows]
    weights[diagonal] = 1 / (strong + 1)
    kept = np.flatnonzero(weights)
    shape = nodes.owned, int(nodes.sum(count))
    return sp.coo_array((weights[kept], (rows[kept], groups[columns[kept]])), shape).tocsr(), count


def _group(graph: Graph, rows: Indices, pulls: Floats) -> tuple[GlobalIndices, int]:
    """The global group of each local node, and the number of groups that this rank owns.

    A root takes the owned neighbours with which it has a strong link in both directions. Every
    other node joins the neighbour that pulls it most, on any rank. So a soft node may follow a
    stiff one, but no stiff one follows a soft one.
    """
    nodes, columns = graph.nodes, graph.columns[: len(rows)]
    links, numbers = (graph.starts, graph.columns, pulls), nodes.global_numbers()
    # Until the groups are counted, each goes by the global number of its root.
    groups = np.full(nodes.size, _FREE, np.int64)
    owned = groups[: nodes.owned]
    _seed(links, nodes.first, owned)
    # Nodes without neighbours share a group, or many pieces of a mesh would never get fewer.
    lone = np.flatnonzero(np.diff(graph.starts[: nodes.owned + 1]) == 1)
    owned[lone] = numbers[lone[:1]]
    nodes.update(groups)
    while nodes.max((owned == _FREE).any()):
        _join(links, groups.copy(), owned)
        nodes.update(groups)
        # Where strong links cross ranks, long chains are left. They need roots of their own: the
        # nodes that come before all free ones that pull them.
        if not nodes.max((owned == _FREE).any()):
            break
        open_links = np.flatnonzero((pulls > 0) & (groups[columns] == _FREE))
        starts, ends = rows[open_links], columns[open_links]
        new = np.setdiff1d(starts, starts[numbers[ends] < numbers[starts]])
        new = new[owned[new] == _FREE]
        owned[new] = numbers[new]
        nodes.update(groups)

    roots = np.flatnonzero(owned == numbers[: nodes.owned])
    needed = Distribution(nodes.comm, nodes.owned, groups)
    coarse = np.zeros(needed.size, np.int64)
    coarse[roots] = Distribution(nodes.comm, len(roots), groups[:0]).global_numbers()
    needed.update(coarse)
    return coarse[needed.local(groups)], len(roots)


@helper
def _is_mutual(links: Sparse, i: int, k: int, owned: int) -> bool:
    """Whether the entry k of row i is a strong link to an owned node, and that has one back."""
    starts, columns, pulls = flat(links[0]), flat(links[1]), flat(links[2])
    if pulls[k] > 0.0 and columns[k] < owned:
        for back in range(starts[columns[k]], starts[columns[k] + 1]):
            if columns[back] == i:
                return pulls[back] > 0.0
    return False


@kernel
def _seed(links: Sparse, first: int, groups: GlobalIndices) -> None:
    """Make a group of each node that has mutual links, if it and all their ends are free."""
    starts, columns, _ = links
    for i in range(len(groups)):
        count, free = 0, groups[i] == _FREE
        for k in range(starts[i], starts[i + 1]):
            if free and _is_mutual(links, i, k, len(groups)):
                count, free = count + 1, groups[columns[k]] == _FREE
        if free and count:
            groups[i] = first + i
            for k in range(starts[i], starts[i + 1]):
                if _is_mutual(links, i, k, len(groups)):
                    groups[columns[k]] = first + i


@kernel
def _join(links: Sparse, before: GlobalIndices, groups: GlobalIndices) -> None:
    """Add each free node to the group, of those there were `before`, that pulls it most."""
    starts, columns, pulls = links
    for i in range(len(groups)):
        best = 0.0
        for k in range(starts[i], starts[i + 1] if before[i] == _FREE else 0):
            if pulls[k] > best and before[columns[k]] != _FREE:
                best, groups[i] = pulls[k], before[columns[k]]


@kernel
def mark_dominant(packed: Sparse, rows: Indices, marks: Mask) -> None:
    """Mark the nodes i with A_ii > _DOMINANT sum_j |A_ij|, for each unknown among its like."""
    starts, columns, values = packed
    for place, i in enumerate(rows):
        marks[i] = True
        for a in range(values.shape[1]):
            excess = 0.0
            for k in range(starts[place], starts[place + 1]):
                entry = values[k, a, a]
                excess += entry if columns[k] == i else -_DOMINANT * abs(entry)
            marks[i] &= excess >= 0.0
