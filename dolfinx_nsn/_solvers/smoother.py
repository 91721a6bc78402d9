"""The nonlinear smoother of TNNMG, which visits only the nodes that may move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
from dolfinx_nsn._solvers.scalar import (
    Nonsmooth,
    evaluate,
    has_potential,
    piece,
    relax,
    relax_single,
)

# A round is a sweep, at most this many more over the nodes that stay awake, and an exchange.
_ROUNDS, _EXTRA_SWEEPS = 2, 12


class _Flags(NamedTuple):
    """The state of each node, and whether a sweep visits the nodes beside other ranks too."""

    awake: Mask
    awake_words: NDArray[np.uint64]
    free: Mask
    beside_ghosts: bool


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
        # Padded to whole words, so that a sweep can skip eight sleeping nodes at a time.
        self._awake, self._free = np.zeros((2, graph.nodes.size // 8 * 8 + 8), bool)
        self._rows = np.empty(graph.nodes.owned + 1, np.int32)
        self._end_slopes = np.empty((graph.nodes.owned, width, 2))

    def begin(self, terms: Nonsmooth) -> None:
        """Take up new bounds and a new potential."""
        if len(terms.functions):
            self._end_slopes.fill(np.nan)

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

        def sweep(beside_ghosts: bool) -> int:
            return self._sweep(
                model.arrays, graph.diagonal[:owned], model.stiffness, load, terms,
                self._end_slopes, u.copy() if self._jacobi else u, u,
                _Flags(awake, awake.view(np.uint64), self._free, beside_ghosts), size,
                0.0 if self._jacobi else notable, self._block,
            )  # fmt: skip

        for _ in range(_ROUNDS):
            awake[graph.beside_ghosts] = True
            sweep(beside_ghosts=True)
            # The damping beside other ranks holds for one move between two exchanges.
            visits = np.count_nonzero(self._free)
            for _ in range(_EXTRA_SWEEPS if model.is_exact and not self._jacobi else 0):
                visits -= (count := sweep(beside_ghosts=False))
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
def _next_due(matrix: Sparse, flags: _Flags, i: int, end: int) -> int:
    """The first node from i on that a sweep must visit; `end` or more if there is none."""
    while i < end:
        if flat(flags.awake)[i] and (
            flags.beside_ghosts or flat(matrix[1])[flat(matrix[0])[i + 1] - 1] < end
        ):
            break
        i = i + 1 if flat(flags.awake_words)[i >> 3] else (i | 7) + 1
    return i


@helper
def _settle(matrix: Sparse, flags: _Flags, i: int, inside: bool, restless: bool) -> None:
    flat(flags.awake)[i], flat(flags.free)[i] = False, inside
    if restless:
        mark_row(matrix[0], matrix[1], i, flags.awake)


@helper
def _is_held(
    terms: Nonsmooth, end_slopes: Floats, i: int, dof: int, x: float, force: float, side: int
) -> bool:
    """Whether the force holds an unknown on its lower (0) or upper (1) bound, where it is."""
    if has_potential(terms, dof):
        if np.isnan(flat(end_slopes)[2 * dof + side]):
            left, right = piece(terms, dof, x, 0.5 - side)
            flat(end_slopes)[2 * dof + side] = evaluate(terms, i, dof, x, left, right)[0]
        force -= flat(end_slopes)[2 * dof + side]
    return force >= 0.0 if side else force <= 0.0


@kernel
def _sweep_box(
    matrix: Sparse, diagonal: Indices, stiffness: Floats, load: Floats, terms: Nonsmooth,
    end_slopes: Floats, source: Floats, u: Floats, flags: _Flags, size: float, notable: float,
    width: Block,
) -> int:  # fmt: skip
    """One sweep under bounds: Gauss-Seidel if `source` is `u`, else Jacobi. Counts its visits."""
    n, visits, i = len(width), 0, _next_due(matrix, flags, 0, len(diagonal))
    force = scratch(width, (0,))
    while i < len(diagonal):
        net_force(force, matrix, load, source, i, width)
        inside = restless = False
        for a in range(n):
            dof = i * n + a
            old, lower, upper = flat(u)[dof], flat(terms.lower)[dof], flat(terms.upper)[dof]
            on_bound, side = old <= lower or old >= upper, 1 if old >= upper else 0
            if on_bound and _is_held(terms, end_slopes, i, dof, old, force[a], side):
                continue
            resistance = flat(stiffness)[dof]
            if has_potential(terms, dof) or resistance <= 0.0:
                new = relax_single(terms, i, dof, old, force[a], resistance, size)
            else:
                new = min(max(old + force[a] * (1.0 / resistance), lower), upper)
            flat(u)[dof] = new
            inside |= lower < new < upper
            restless |= abs(new - old) > (notable if lower < new < upper else 0.0)
            for b in range(a + 1, n):
                force[b] -= flat(matrix[2])[(flat(diagonal)[i] * n + b) * n + a] * (new - old)
        _settle(matrix, flags, i, inside, restless)
        visits, i = visits + 1, _next_due(matrix, flags, i + 1, len(diagonal))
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
    end_slopes: Floats, source: Floats, u: Floats, flags: _Flags, size: float, notable: float,
    width: Block,
) -> int:  # fmt: skip
    """As `_sweep_box`, but each move trades one component of a node for another."""
    n, visits, i = len(width), 0, _next_due(matrix, flags, 0, len(diagonal))
    force = scratch(width, (0,))
    while i < len(diagonal):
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
        _settle(matrix, flags, i, inside, largest > (notable if inside else 0.0))
        visits, i = visits + 1, _next_due(matrix, flags, i + 1, len(diagonal))
    return visits
