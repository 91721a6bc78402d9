"""The nonlinear smoother of TNNMG, which visits only the nodes that may move."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.blocks import Sparse, mark_row, net_force
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.jit import (
    Block,
    Floats,
    Indices,
    Mask,
    block,
    flat,
    helper,
    kernel,
    scratch,
    shifted,
)
from dolfinx_nsn._solvers.primal import QuadraticModel
from dolfinx_nsn._solvers.scalar import Nonsmooth, has_potential, piece, relax, relax_single

# A round is a sweep, at most this many more over the nodes that stay awake, and an exchange.
_ROUNDS, _EXTRA_SWEEPS = 2, 12


class Smoother:
    """Minimises node by node.

    A node is awake if it or a neighbour has moved notably since its last visit. So the sweeps after
    the first gather where the active set changes, and an active region that rests costs nothing.

    Args:
        graph: The graph.
        width: The number of unknowns of a node.
        fixed_sum: Whether their sum is fixed.
        jacobi: Whether all nodes move at the same time.
    """

    def __init__(self, graph: Graph, width: int, fixed_sum: bool, jacobi: bool) -> None:
        self._graph, self._nodes, self._jacobi = graph, graph.nodes, jacobi
        self._sweep: Callable[..., Any] = _sweep_simplex if fixed_sum else _sweep_box
        self._block = block(width)
        self._awake, self._free = np.zeros((2, graph.nodes.size), bool)
        self._rows = np.empty(graph.nodes.owned + 1, np.int32)

    def free_rows(self) -> Indices:
        """The owned nodes with an unknown off its bounds. Valid until the next call."""
        return self._rows[: _list(self._free[: self._nodes.owned], self._rows)]

    def smooth(
        self, model: QuadraticModel, terms: Nonsmooth, load: Floats, u: Floats, size: float,
        notable: float, *, everywhere: bool,
    ) -> None:  # fmt: skip
        """Lower u' matrix u / 2 - load' u + terms, in place.

        Args:
            model: The matrix. If it holds only near its point, extra sweeps would do harm.
            terms: The bounds and the potential.
            load: The load.
            u: The iterate, with current ghosts.
            size: A typical value of the unknowns.
            notable: The change of an inactive unknown that is worth another visit.
            everywhere: Whether more than the inactive unknowns has changed since the last call.
        """
        graph, awake, owned = self._graph, self._awake, self._nodes.owned
        if everywhere or 2 * np.count_nonzero(self._free) > owned:
            awake.fill(True)
        else:
            graph.mark_neighbours(self.free_rows(), awake)

        def sweep(first_frozen: int) -> int:
            return self._sweep(
                model.arrays, graph.diagonal[:owned], model.stiffness, load, terms,
                u.copy() if self._jacobi else u, u, awake, self._free, first_frozen, size,
                0.0 if self._jacobi else notable, self._block,
            )  # fmt: skip

        for _ in range(_ROUNDS):
            awake[graph.beside_ghosts] = True
            sweep(self._nodes.size)
            # The damping beside other ranks holds for one move between two exchanges.
            visits = np.count_nonzero(self._free)
            for _ in range(_EXTRA_SWEEPS if model.is_exact and not self._jacobi else 0):
                visits -= (count := sweep(owned))
                if visits <= 0 or not count:
                    break
            self._nodes.update(u)


@kernel
def _list(marks: Mask, rows: Indices) -> int:
    count = 0
    for i in range(len(marks)):
        flat(rows)[count] = i
        count += flat(marks)[i]
    return count


@helper
def _is_due(matrix: Sparse, awake: Mask, i: int, first_frozen: int) -> bool:
    """Whether a node is awake, and has no neighbour from `first_frozen` on."""
    return flat(awake)[i] != 0 and flat(matrix[1])[flat(matrix[0])[i + 1] - 1] < first_frozen


@helper
def _settle(matrix: Sparse, awake: Mask, free: Mask, i: int, inside: bool, restless: bool) -> None:
    flat(awake)[i], flat(free)[i] = False, inside
    if restless:
        mark_row(matrix[0], matrix[1], i, awake)


@kernel
def _sweep_box(
    matrix: Sparse, diagonal: Indices, stiffness: Floats, load: Floats, terms: Nonsmooth,
    source: Floats, u: Floats, awake: Mask, free: Mask, first_frozen: int, size: float,
    notable: float, width: Block,
) -> int:  # fmt: skip
    """One sweep under bounds: Gauss-Seidel if `source` is `u`, else Jacobi. Counts its visits."""
    n, visits = len(width), 0
    force = scratch(width, (0,))
    for i in range(len(diagonal)):
        if not _is_due(matrix, awake, i, first_frozen):
            continue
        net_force(force, matrix, load, source, i, width)
        inside = restless = False
        for a in range(n):
            dof = i * n + a
            old, resistance = flat(u)[dof], flat(stiffness)[dof]
            lower, upper = flat(terms.lower)[dof], flat(terms.upper)[dof]
            if has_potential(terms, dof) or resistance <= 0.0:
                new = relax_single(terms, i, dof, old, force[a], resistance, size)
            else:
                new = min(max(old + force[a] * (1.0 / resistance), lower), upper)
            if new != old:
                flat(u)[dof] = new
                restless |= abs(new - old) > notable or not lower < new < upper
            inside |= lower < new < upper
            for b in range(a + 1, n):
                force[b] -= flat(matrix[2])[(flat(diagonal)[i] * n + b) * n + a] * (new - old)
        _settle(matrix, awake, free, i, inside, restless)
        visits += 1
    return visits


@helper
def _roomiest(terms: Nonsmooth, u: Floats, i: int, n: int) -> tuple[int, int]:
    """The component of a node that is furthest from a bound or kink, and how many are off them."""
    roomiest, most_room, count = 0, 0.0, 0
    for a in range(n):
        x = flat(u)[i * n + a]
        left, right = piece(terms, i * n + a, x, 1.0)
        room = min(x - left, right - x)
        count += room > 0.0
        if room > most_room:
            roomiest, most_room = a, room
    return roomiest, count


@kernel
def _sweep_simplex(
    matrix: Sparse, diagonal: Indices, stiffness: Floats, load: Floats, terms: Nonsmooth,
    source: Floats, u: Floats, awake: Mask, free: Mask, first_frozen: int, size: float,
    notable: float, width: Block,
) -> int:  # fmt: skip
    """As `_sweep_box`, but each move trades one component of a node for another."""
    n, visits = len(width), 0
    force = scratch(width, (0,))
    for i in range(len(diagonal)):
        if not _is_due(matrix, awake, i, first_frozen):
            continue
        net_force(force, matrix, load, source, i, width)
        x, own = shifted(flat(u), i * n), shifted(flat(matrix[2]), flat(diagonal)[i] * n * n)
        (roomiest, inactive), largest = _roomiest(terms, u, i, n), 0.0
        # Trades with one inactive component span all others; without one, try every pair.
        for q in range(roomiest, roomiest + 1 if inactive else n):
            for p in range(n if inactive else q):
                if p == q:
                    continue
                resistance = flat(stiffness)[i * n + p] + flat(stiffness)[i * n + q]
                resistance -= 2 * own[p * n + q]
                pull = force[p] - force[q]
                plain = not (has_potential(terms, i * n + p) or has_potential(terms, i * n + q))
                if plain and pull <= 0.0 and x[p] == flat(terms.lower)[i * n + p]:
                    continue
                new = relax(terms, i, i * n + p, x[p], i * n + q, x[q], pull, resistance, size)
                change = new[0] - x[p]
                x[p], x[q] = new
                largest = max(largest, abs(change))
                for b in range(n):
                    force[b] -= (own[b * n + p] - own[b * n + q]) * change
        inside = (_roomiest(terms, u, i, n)[1] if largest else inactive) > 1
        _settle(matrix, awake, free, i, inside, largest > (notable if inside else 0.0))
        visits += 1
    return visits
