"""The lumped potentials of all components, and their compiled kernels."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.intrinsics import flat, scratch, shifted, tabulate
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._energy.kernels import Kernels, compile_nodes
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.profile import Profile
from dolfinx_nsn._energy.reading import Reading
from dolfinx_nsn._energy.well import Well
from dolfinx_nsn._symbolic.nodes import EPS, Variable, leaf, mul
from dolfinx_nsn._symbolic.terms import Term, nodes_in
from dolfinx_nsn._symbolic.wells import X, finite_at_bounds, finite_at_poles

# Stands for an infinite curvature, and leaves room to multiply it.
_HUGE = 1e200


class LumpedPotential:
    """The sum over the nodes i and the components c of m_i f_c(u_ic, x_i).

    Attributes:
        wells: The potential of each component that has one.
        potential: The functions that the solvers take; convex, unless concavity is kept.
        lower: The stated lower bounds, narrowed to where the potential is defined.
        upper: The upper ones.
        shift: The weights of u^2/2 that made the functions convex, or None.
        added: All weights of u^2/2 that are in `potential` but not in the terms, or None.
        watch: Notices changes in the terms' data.
    """

    lower: Floats
    upper: Floats

    def __init__(self, lumping: Lumping, terms: Sequence[Term], reading: Reading) -> None:
        self._fields, self._nodes = lumping.fields, lumping.layout.nodes
        self.wells = {
            variable: Well(lumping, [t for t in terms if variable in t.core.variables], reading)
            for variable in sorted({min(term.core.variables) for term in terms})
        }
        self.potential = Potential.none(self._nodes.size, self._fields.width)
        self.shift: Floats | None = None
        self.added: Floats | None = None
        self.watch = lumping.regions.watch(nodes_in(terms))
        self._poles = self.potential.kinks
        self._offset = 0.0

    @cached_property
    def _kernels(self) -> list[Kernels]:
        """The slopes and the value of each well. Equal wells share them."""
        profiles = {(w.profile.function, w.columns): w.profile for w in self.wells.values()}
        compiled = {key: _compile(self._nodes.comm, p, key[1]) for key, p in profiles.items()}
        return [compiled[well.profile.function, well.columns] for well in self.wells.values()]

    @cached_property
    def _square_kernels(self) -> Kernels:
        return _compile(self._nodes.comm, Profile(mul(leaf("slot", 0), X, X), []), 1)

    def place(self, variable: Variable) -> tuple[slice, int]:
        """Where a component's owned values are in a vector."""
        fields = self._fields
        return fields.owned_rows(variable.field), fields.slot(variable.field, variable.component)

    def refresh(self, lower: Floats, upper: Floats, extra: Floats | None) -> None:
        """Rebuild everything from the data. `extra` holds weights of u^2/2 to add. Collective."""
        if not self.wells:
            self.lower, self.upper = lower, upper
            return
        nodes, owned = self._nodes, self._nodes.owned
        new_lower, new_upper, shift = lower.copy(), upper.copy(), self._fields.zeros()
        kind = np.full(lower.shape, -1, np.int32)
        tables, kinks, poles, offset = [], [], [], 0.0
        for number, (variable, well) in enumerate(self.wells.items()):
            rows, slot = place = self.place(variable)
            added = np.zeros(owned)
            added[rows] = 0.0 if extra is None else extra[place]
            data = well.evaluate(lower[:owned, slot], upper[:owned, slot], added)
            kind[place] = np.where(data.active[rows], number, -1)
            new_lower[place], new_upper[place] = data.lower[rows], data.upper[rows]
            shift[place] = data.shift[rows]
            tables.append(data.constants)
            kinks.append(data.kinks[rows])
            poles.append(data.poles[rows])
            offset += data.offset

        first, constants = self._side_by_side(tables)
        slopes, values = np.array([k.addresses for k in self._kernels], np.uintp).T.copy()
        self.potential = Potential(kind, slopes, values, first, constants, self._points(kinks))
        self._poles = self._points(poles)
        for vector in (new_lower, new_upper, shift):
            nodes.update(vector)
        self.lower, self.upper, self._offset = new_lower, new_upper, offset
        self.shift = shift if nodes.max(shift.max(initial=0.0)) > 0 else None
        self.added = self.shift if extra is None else shift + extra

    def _side_by_side(self, tables: list[Floats]) -> tuple[np.ndarray, Floats]:
        """Each table's first column in one table. Phases usually have equal ones, stored once."""
        distinct, first = list[Floats](), []
        for table in tables:
            same = (k for k, known in enumerate(distinct) if np.array_equal(known, table))
            index = next(same, len(distinct))
            first.append(sum(known.shape[1] for known in distinct[:index]))
            if index == len(distinct):
                distinct.append(table)
        constants = self._nodes.zeros(sum(table.shape[1] for table in distinct))
        constants[: self._nodes.owned] = np.hstack(distinct)
        return np.array(first, np.int64), constants

    def _points(self, of_wells: list[Floats]) -> Floats:
        """The wells' kinks or poles in one array, padded with inf."""
        count = int(self._nodes.max(max(points.shape[1] for points in of_wells)))
        result = np.full((self._nodes.size, self._fields.width, count), np.inf)
        for variable, points in zip(self.wells, of_wells, strict=True):
            result[*self.place(variable), : points.shape[1]] = points
        return result

    def local_value(self, u: Floats) -> float:
        """This rank's share of the terms."""
        if not self.wells:
            return 0.0
        own = u[: self._nodes.owned]
        total = self._offset + self.potential.total(own)
        if self.added is not None:
            total -= float(np.vdot(self.added[: len(own)] * own, own)) / 2
        return total

    def curvature(self, u: Floats) -> Floats:
        """The second derivatives of `potential` at the owned nodes; at a kink, from above."""
        result = self._fields.zeros()
        if self.wells:
            own = np.ascontiguousarray(u[: self._nodes.owned])
            _curvatures(self.potential, self.lower, self.upper, own, result)
        return result

    def with_square(self, weights: Floats) -> Potential:
        """`potential` plus weights u^2/2 for each unknown. Collective."""
        potential, wells, width = self.potential, list(self.wells.values()), self._fields.width
        kind, bare = potential.kind, (weights != 0) & (potential.kind < 0)
        bare[self._nodes.owned :] = False
        addresses = [k.addresses for k in self._kernels]
        sizes = [well.columns for well in wells]
        if self._nodes.max(bare.any()):
            # An unknown with no function gets a plain square, with a column for each slot.
            kind = np.where(bare, len(wells) + np.arange(width, dtype=np.int32), kind)
            addresses += [self._square_kernels.addresses] * width
            sizes += [1] * width
        if not sizes:
            return potential
        first = np.cumsum([0, *sizes[:-1]], dtype=np.int64)
        data = np.empty((self._nodes.size, sum(sizes)))
        for variable, well, old, new in zip(
            self.wells, wells, potential.first, first, strict=False
        ):
            data[:, new : new + well.columns] = potential.data[:, old : old + well.columns]
            place = self.place(variable)
            data[place[0], new + well.square] += weights[place] / 2
        if len(sizes) > len(wells):
            data[:, -width:] = weights / 2
        slopes, values = np.array(addresses, np.uintp).T.copy()
        return Potential(kind, slopes, values, first, data, potential.kinks)

    def between_poles(self, u: Floats) -> tuple[Floats, Floats]:
        """The bounds, narrowed to the poles on either side of u. Collective."""
        if not self._poles.shape[2]:
            return self.lower, self.upper
        below = self._poles <= np.clip(u, self.lower, self.upper)[:, :, None]
        lower = np.maximum(self.lower, np.where(below, self._poles, -np.inf).max(axis=2))
        upper = np.minimum(self.upper, np.where(below, np.inf, self._poles).min(axis=2))
        self._nodes.update(lower)
        self._nodes.update(upper)
        return lower, upper


def _compile(comm: MPI.Comm, profile: Profile, columns: int) -> Kernels:
    """The kernels for the first two derivatives, and for the value."""
    *slopes, value = finite_at_poles(
        [profile.slope, profile.curvature, finite_at_bounds(profile.function)]
    )
    return compile_nodes(
        comm, [slopes, [value]], columns, lambda node: node.payload if node.op == "slot" else None
    )


@kernel
def _curvatures(
    potential: Potential, lower: Floats, upper: Floats, u: Floats, result: Floats
) -> None:
    work, data = scratch((0, 0, 0), (0,)), potential.data
    for node in range(len(u)):
        for slot in range(u.shape[1]):
            kind, x = potential.kind[node, slot], u[node, slot]
            if kind < 0:
                continue
            left, right = lower[node, slot], upper[node, slot]
            for k in range(potential.kinks.shape[2]):
                kink = potential.kinks[node, slot, k]
                left, right = (max(left, kink), right) if kink <= x else (left, min(right, kink))
            # As near to the ends as `Potential` allows.
            size = max(abs(left) if left > -np.inf else 0.0, abs(right) if right < np.inf else 0.0)
            gap = 4 * EPS * size + 1e-100
            if right - left > 2 * gap:
                work[0], work[1], work[2] = 0.0, 0.0, min(max(x, left + gap), right - gap)
                constants = shifted(flat(data), node * data.shape[1] + potential.first[kind])
                tabulate(potential.slopes[kind], work, shifted(work, 2), constants, work)
                result[node, slot] = (
                    _HUGE if np.isnan(work[1]) else min(max(work[1], -_HUGE), _HUGE)
                )
