"""The lumped potentials of all components, and their compiled kernels."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._models.regions import Regions
from dolfinx_nsn._models.well import Well
from dolfinx_nsn._spaces.compiling import compile_kernels
from dolfinx_nsn._symbolic.nodes import Variable
from dolfinx_nsn._symbolic.terms import Term
from dolfinx_nsn._symbolic.translation import to_ufl
from dolfinx_nsn._symbolic.wells import finite_at_bounds


class LumpedPotential:
    """The nodal terms of an energy.

    Attributes:
        wells: The potential of each component that has one.
        potential: The convex functions that the solvers take.
        lower: The stated lower bounds, narrowed to where the potential is defined.
        upper: The upper ones.
        shift: The weights of u^2/2 that made the functions convex, or None.
        added: All weights of u^2/2 that are in `potential` but not in the terms, or None.
    """

    lower: Floats
    upper: Floats

    def __init__(self, regions: Regions, terms: Sequence[Term], unknowns: Sequence[Any]) -> None:
        self._fields, self._nodes = regions.fields, regions.layout.nodes
        self.wells = {
            variable: Well(regions, [t for t in terms if variable in t.core.variables], unknowns)
            for variable in sorted({min(term.core.variables) for term in terms})
        }
        kinds = {(well.profile.function, well.columns): well for well in self.wells.values()}
        compiled = {key: _compile(self._nodes.comm, well) for key, well in kinds.items()}
        self._modules = [module for _, module in compiled.values()]
        pairs = [compiled[well.profile.function, well.columns][0] for well in self.wells.values()]
        self._slopes, self._values = np.array(pairs, np.uintp).reshape(-1, 2).T.copy()
        self.potential = Potential.none(self._nodes.size, self._fields.width)
        self.shift: Floats | None = None
        self.added: Floats | None = None
        self._offset = 0.0

    def place(self, variable: Variable) -> tuple[slice, int]:
        """Where a component's owned values are in a vector."""
        slot = self._fields.slots[variable.field].start + variable.component
        return self._fields.owned_rows(variable.field), slot

    def refresh(self, lower: Floats, upper: Floats, extra: Floats | None) -> None:
        """Rebuild everything from the data. `extra` holds weights of u^2/2 to add. Collective."""
        if not self.wells:
            self.lower, self.upper = lower, upper
            return
        nodes, owned = self._nodes, self._nodes.owned
        new_lower, new_upper, shift = lower.copy(), upper.copy(), self._fields.zeros()
        kind = np.full(lower.shape, -1, np.int32)
        tables: list[Floats] = []
        first, kinks, offset = [], [], 0.0
        for number, (variable, well) in enumerate(self.wells.items()):
            rows, slot = place = self.place(variable)
            added = None if extra is None else extra[:owned, slot] * _indicator(rows, owned)
            data = well.evaluate(lower[:owned, slot], upper[:owned, slot], added)
            kind[place] = np.where(data.active[rows], number, -1)
            new_lower[place], new_upper[place] = data.lower[rows], data.upper[rows]
            shift[place] = data.shift[rows]
            kinks.append((place, data.kinks[rows]))
            offset += data.offset
            # Phases usually have the same constants, which are then stored once.
            same = (k for k, table in enumerate(tables) if np.array_equal(table, data.constants))
            index = next(same, len(tables))
            first.append(sum(table.shape[1] for table in tables[:index]))
            if index == len(tables):
                tables.append(data.constants)

        constants = nodes.zeros(sum(table.shape[1] for table in tables))
        constants[:owned] = np.hstack(tables)
        count, largest = nodes.max([max(k.shape[1] for _, k in kinks), shift.max(initial=0.0)])
        all_kinks = np.full((*lower.shape, int(count)), np.inf)
        for (rows, slot), points in kinks:
            all_kinks[rows, slot, : points.shape[1]] = points
        for vector in (new_lower, new_upper, shift):
            nodes.update(vector)
        self.potential = Potential(
            kind, self._slopes, self._values, np.array(first, np.int64), constants, all_kinks
        )
        self.lower, self.upper, self._offset = new_lower, new_upper, offset
        self.shift = shift if largest > 0 else None
        self.added = self.shift if extra is None else shift + extra

    def local_value(self, u: Floats) -> float:
        """This rank's share of the terms."""
        if not self.wells:
            return 0.0
        own = u[: self._nodes.owned]
        total = self._offset + self.potential.total(own)
        if self.added is not None:
            total -= float(np.vdot(self.added[: len(own)] * own, own)) / 2
        return total


def _indicator(rows: slice, size: int) -> Floats:
    result = np.zeros(size)
    result[rows] = 1.0
    return result


def _compile(comm: Any, well: Well) -> tuple[list[int], Any]:
    """The addresses of the kernels for the slopes and the value, and the module that owns them."""
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    value = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "interval", 0)))
    constants = ufl.Constant(mesh, (well.columns,))
    profile = well.profile
    slope, curvature, function = to_ufl(
        [profile.slope, profile.curvature, finite_at_bounds(profile.function)],
        lambda node: constants[node.payload] if node.op == "slot" else value,
    )
    point = np.array([[0.5]])
    return compile_kernels(comm, [(ufl.as_vector([slope, curvature]), point), (function, point)])
