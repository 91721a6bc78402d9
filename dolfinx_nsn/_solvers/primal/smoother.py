"""The nonlinear smoother of TNNMG, which visits only the nodes that may move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Block, Floats, Indices, Mask, block
from dolfinx_nsn._algebra.blocks import Sparse, mark_row, net_force
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._algebra.problems import NodeShape
from dolfinx_nsn._solvers.primal.kernels import trace_size
from dolfinx_nsn._solvers.primal.quadratic_model import NodalProblem
from dolfinx_nsn._solvers.primal.scalar import (
    Nonsmooth,
    evaluate,
    has_potential,
    piece,
    relax,
    relax_single,
    sum_around,
)

# A round is a sweep, at most this many more over the nodes that stay awake, and an exchange.
_ROUNDS, _EXTRA_SWEEPS = 2, 12


class _Flags(NamedTuple):
    """The state of each node, and whether a sweep visits the nodes beside other ranks too."""

    awake: Mask
    awake_words: NDArray[np.uint64]
    free: Mask
    beside_ghosts: bool


class _Sweep(NamedTuple):
    """What a sweep reads, beside the matrix and the nonsmooth terms.

    `diagonal` lists the owned rows' own entries, and `end_slopes` caches the potential's slope at
    each bound. `size` and `notable` are as in `Smoother.smooth`.
    """

    diagonal: Indices
    stiffness: Floats
    load: Floats
    end_slopes: Floats
    size: float
    notable: float


class Smoother:
    """Minimises node by node.

    A node is awake if it or a neighbour has moved notably since its last visit. So the sweeps after
    the first gather where the active set changes, and an active region that rests costs nothing.

    Args:
        graph: The graph.
        shape: The unknowns of a node.
        jacobi: Whether all nodes move at the same time.
    """

    def __init__(self, graph: Graph, shape: NodeShape, jacobi: bool) -> None:
        self._graph, self._nodes, self._jacobi = graph, graph.nodes, jacobi
        self._sweep: Callable[..., Any] = _sweep_sums if shape.sums else _sweep_box
        self._block = block(shape.width)
        # Padded to whole words, so that a sweep can skip eight sleeping nodes at a time.
        self._awake, self._free = np.zeros((2, graph.nodes.size // 8 * 8 + 8), bool)
        self._rows = np.empty(graph.nodes.owned + 1, np.int32)
        self._end_slopes = np.empty((0, shape.width, 2))

    def begin(self, terms: Nonsmooth) -> None:
        """Take up new bounds and a new potential."""
        if len(terms.functions):
            self._end_slopes = np.full((self._nodes.owned, len(self._block), 2), np.nan)

    def free_rows(self) -> Indices:
        """The owned nodes with an unknown off its bounds. Valid until the next call."""
        return self._rows[: _list(self._free[: self._nodes.owned], self._rows)]

    def smooth(
        self,
        problem: NodalProblem,
        u: Floats,
        size: float,
        notable: float,
        *,
        everywhere: bool,
        once: bool = False,
    ) -> None:
        """Lower a problem's energy by nonlinear Gauss-Seidel or Jacobi sweeps, in place.

        Args:
            problem: The problem. If its matrix holds only near one point, extra sweeps would harm.
            u: The iterate, with current ghosts.
            size: A typical value of the unknowns.
            notable: The change of an inactive unknown that is worth another visit.
            everywhere: Whether more than the inactive unknowns has changed since the last call.
            once: Whether to take a single sweep.
        """
        graph, awake, owned = self._graph, self._awake, self._nodes.owned
        if everywhere or 2 * np.count_nonzero(self._free) > owned:
            awake.fill(True)
        else:
            graph.mark_neighbours(self.free_rows(), awake)

        model, notable = problem.model, 0.0 if self._jacobi else notable
        data = _Sweep(
            graph.diagonal[:owned], model.stiffness, problem.load, self._end_slopes, size, notable
        )

        def sweep(beside_ghosts: bool) -> int:
            flags = _Flags(awake, awake.view(np.uint64), self._free, beside_ghosts)
            source = u.copy() if self._jacobi else u
            return self._sweep(model.arrays, problem.terms, data, source, u, flags, self._block)

        for _ in range(1 if once else _ROUNDS):
            awake[graph.beside_ghosts] = True
            sweep(beside_ghosts=True)
            # The damping beside other ranks holds for one move between two exchanges.
            visits = np.count_nonzero(self._free)
            for _ in range(_EXTRA_SWEEPS if model.is_exact and not (once or self._jacobi) else 0):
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


@helper
def _relax_slot(
    terms: Nonsmooth, sweep: _Sweep, i: int, dof: int, old: float, force: float
) -> float:
    """The value of an unknown under bounds that lowers the energy, with all others held."""
    lower, upper = flat(terms.lower)[dof], flat(terms.upper)[dof]
    on_bound, side = old <= lower or old >= upper, 1 if old >= upper else 0
    if on_bound and _is_held(terms, sweep.end_slopes, i, dof, old, force, side):
        return old
    resistance = flat(sweep.stiffness)[dof]
    if has_potential(terms, dof) or resistance <= 0.0:
        return relax_single(terms, i, dof, old, force, resistance, sweep.size)
    return min(max(old + force * (1.0 / resistance), lower), upper)


@kernel
def _sweep_box(
    matrix: Sparse,
    terms: Nonsmooth,
    sweep: _Sweep,
    source: Floats,
    u: Floats,
    flags: _Flags,
    width: Block,
) -> int:
    """One sweep under bounds: Gauss-Seidel if `source` is `u`, else Jacobi. Counts its visits."""
    n, owned, visits = len(width), len(sweep.diagonal), 0
    force, i = scratch(width, (0,)), _next_due(matrix, flags, np.intp(0), owned)
    while i < owned:
        net_force(force, matrix, sweep.load, source, i, width)
        inside = restless = np.bool_(False)
        for a in range(n):
            dof = i * n + a
            old = flat(u)[dof]
            new = _relax_slot(terms, sweep, i, dof, old, force[a])
            free = flat(terms.lower)[dof] < new < flat(terms.upper)[dof]
            inside |= free
            if new != old:
                flat(u)[dof] = new
                restless |= abs(new - old) > (sweep.notable if free else 0.0)
                own = shifted(flat(matrix[2]), flat(sweep.diagonal)[i] * n * n)
                for b in range(a + 1, n):
                    force[b] -= own[b * n + a] * (new - old)
        _settle(matrix, flags, i, inside, restless)
        visits, i = visits + 1, _next_due(matrix, flags, i + 1, owned)
    return visits


@helper
def _roomiest(terms: Nonsmooth, u: Floats, offset: int, first: int, end: int) -> tuple[int, int]:
    """The slot in a range that is furthest from a bound or kink, and how many are off them.

    The slot is -1 if even that one has only a trace of room.
    """
    roomiest, most_room, count = -1, trace_size(u, offset, first, end), 0
    a = first
    while a < end:
        x = flat(u)[offset + a]
        left, right = piece(terms, offset + a, x, 1.0)
        room = min(x - left, right - x)
        count += room > 0.0
        if room > most_room:
            roomiest, most_room = a, room
        a = next_index(a)
    return roomiest, count


@kernel
def _sweep_sums(
    matrix: Sparse,
    terms: Nonsmooth,
    sweep: _Sweep,
    source: Floats,
    u: Floats,
    flags: _Flags,
    width: Block,
) -> int:
    """As `_sweep_box`, but within a fixed sum each move trades one component for another."""
    n, owned, visits = len(width), len(sweep.diagonal), 0
    force, i = scratch(width, (0,)), _next_due(matrix, flags, np.intp(0), owned)
    while i < owned:
        net_force(force, matrix, sweep.load, source, i, width)
        x, stiffness = shifted(flat(u), i * n), shifted(flat(sweep.stiffness), i * n)
        own = shifted(flat(matrix[2]), flat(sweep.diagonal)[i] * n * n)
        inside, restless, end = False, False, 0
        while end < n:
            first, end = sum_around(terms, end)
            if end - first == 1:
                dof, old = i * n + first, x[first]
                x[first] = _relax_slot(terms, sweep, i, dof, old, force[first])
                free = flat(terms.lower)[dof] < x[first] < flat(terms.upper)[dof]
                largest = abs(x[first] - old)
                for b in range(n):
                    force[b] -= own[b * n + first] * (x[first] - old)
            else:
                (roomiest, inactive), largest = _roomiest(terms, u, i * n, first, end), 0.0
                # Trades with one roomy component span all others; without one, try every pair.
                spans = roomiest >= 0
                for q in range(roomiest if spans else first, roomiest + 1 if spans else end):
                    for p in range(first, end if spans else q):
                        pull, dofs = force[p] - force[q], (i * n + p, i * n + q)
                        plain = not (has_potential(terms, dofs[0]) or has_potential(terms, dofs[1]))
                        is_held = (plain and pull <= 0.0) or x[p] == flat(terms.upper)[dofs[0]]
                        if p == q or (is_held and x[p] == flat(terms.lower)[dofs[0]]):
                            continue
                        resistance = stiffness[p] + stiffness[q] - 2 * own[p * n + q]
                        new = relax(
                            terms, i, dofs[0], x[p], dofs[1], x[q], pull, resistance, sweep.size
                        )
                        change = new[0] - x[p]
                        x[p], x[q] = new
                        largest = max(largest, abs(change))
                        for b in range(n):
                            force[b] -= (own[b * n + p] - own[b * n + q]) * change
                free = (_roomiest(terms, u, i * n, first, end)[1] if largest else inactive) > 1
            inside |= free
            restless |= largest > (sweep.notable if free else 0.0)
        _settle(matrix, flags, i, inside, restless)
        visits, i = visits + 1, _next_due(matrix, flags, i + 1, owned)
    return visits
