"""Between a flow's functions, its named arrays and the solvers' vectors."""

from collections.abc import Mapping
from itertools import starmap
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._models.start import eliminated_at, read_start
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._stepping.state import Values
from dolfinx_nsn._symbolic.constraints import contains, functions_of


class Unknowns:
    """The fields of a flow on one mesh.

    Args:
        model: The model of the energy.
        functions: Each field's function. Those that the model does not know are governed.
        potentials: The function that shows each conserved field's potential.
        has_read_potentials: Whether the user's forms may hold any of those.

    Attributes:
        slots: Where each field of the energy lies in the model's vectors.
        eliminated: Where each of the others lies in the vectors of the model's elimination.
        nodal: The nodes of each of both kinds alone, in the user's order.
    """

    def __init__(
        self,
        model: DiscreteModel,
        functions: Mapping[str, fem.Function],
        potentials: Mapping[str, fem.Function],
        has_read_potentials: bool,
    ) -> None:
        self._model, self.functions, self.potentials = model, functions, potentials
        self.has_read_potentials = has_read_potentials
        names = {id(function): name for name, function in functions.items()}
        self.slots = {
            names[id(u)]: slots
            for u, slots in zip(model.unknowns, model.fields.slots, strict=True)
            if id(u) in names
        }
        self.eliminated: dict[str, slice] = {}
        if elimination := model.energy.elimination:
            pairs = zip(model.eliminated, elimination.fields.slots, strict=True)
            self.eliminated = {names[id(u)]: slots for u, slots in pairs}
        nodal = [name for name in functions if name in self.slots | self.eliminated]
        self.nodal = {
            name: Fields(model.layout, [functions[name].function_space])
            if len(nodal) > 1 or model.laplacians
            else model.fields
            for name in nodal
        }

    def read(self) -> Values:
        """The values of the functions. Collective."""
        values = self.split(read_start(self._model))
        values |= {name: self.nodal[name].read([self.functions[name]]) for name in self.eliminated}
        return values | {name: self.copy_of(name) for name in self.functions if name not in values}

    def show(self, values: Values) -> bool:
        """Whether the functions hold these values. Collective."""

        def holds(name: str, function: fem.Function) -> bool:
            if name in self.nodal:
                return self.nodal[name].shows(values[name], [function])
            return np.array_equal(function.x.array, values[name].ravel())

        return not self._model.nodes.max(not all(starmap(holds, self.functions.items())))

    def copy_of(self, name: str) -> Floats:
        """The values of a governed field's function. Collective."""
        x = self.functions[name].x
        x.scatter_forward()
        return x.array.reshape(-1, x.block_size).copy()

    def write(self, values: Values, potentials: Values | None = None) -> None:
        """Copy the arrays of some fields, and of some potentials, into their functions."""
        self.copy(values, self.functions)
        self.copy(potentials or {}, self.potentials)

    def copy(self, values: Values, targets: Mapping[str, fem.Function]) -> None:
        """Copy arrays into those functions on their spaces that have their names."""
        for name, function in targets.items():
            if name in values and name in self.nodal:
                self.nodal[name].write(values[name], [function])
            elif name in values:
                function.x.array[:] = values[name].ravel()

    def are_in(self, item: Any) -> bool:
        """Whether a form or an expression depends on any field or potential."""
        return contains(item, [*self.functions.values(), *self.potentials.values()])

    def stack(self, values: Values) -> Floats:
        """The fields of the energy as one vector. Do not change it."""
        parts = [values[name] for name in self.slots]
        if laplacians := self._model.laplacians:
            laplacians.fill_in(u := np.hstack([*parts, self._model.nodes.zeros(laplacians.count)]))
            return u
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def split(self, u: Floats) -> dict[str, Floats]:
        """The reverse of `stack`."""
        return {name: np.ascontiguousarray(u[:, slots]) for name, slots in self.slots.items()}

    def with_eliminated(self, values: Values, start: Values | None = None) -> tuple[Values, bool]:
        """The values with the eliminated fields solved for, and whether all nodes have a solution.

        Without a `start` that follows the last solve, the values are taken for a user's, and any
        node without a solution is refused. Collective.
        """
        model = self._model
        if (elimination := model.energy.elimination) is None:
            return values, True
        guess, has_failed = np.hstack([(start or values)[name] for name in self.eliminated]), False
        if start is None:
            found = eliminated_at(model, self.stack(values), guess)
        else:
            elimination.start_from(None, guess)
            found, failures = elimination.at(self.stack(values))
            has_failed = model.nodes.max(failures.any())
        own = {name: np.ascontiguousarray(found[:, s]) for name, s in self.eliminated.items()}
        return {**values, **own}, not has_failed

    def with_solutions(self, guess: Values, old: Values) -> Values:
        """A guess, with the old values at those nodes where no eliminated fields fit it."""
        if (elimination := self._model.energy.elimination) is None:
            return guess
        elimination.start_from(*(np.hstack([v[n] for n in self.eliminated]) for v in (guess, old)))
        u, (rows,) = (
            self.stack(guess).copy(),
            elimination.at(self.stack(self.projected(guess)))[1].nonzero(),
        )
        u[rows] = self.stack(old)[rows]
        self._model.nodes.update(u)
        return {**guess, **self.split(u)}

    def projected(self, values: Values) -> Values:
        """The nearest values that meet the bounds."""
        return {**values, **self.split(self._model.projected(self.stack(values)))}

    def owned(self, name: str) -> slice:
        """This rank's rows of a field's array."""
        if name in self.nodal:
            return slice(0, self._model.nodes.owned)
        return slice(0, self.functions[name].function_space.dofmap.index_map.size_local)

    def largest(self, name: str, array: Floats) -> float:
        """The largest magnitude over all ranks; inf if there is a NaN. Collective."""
        local = np.abs(array[self.owned(name)]).max(initial=0.0)
        return float(self._model.nodes.max(local if local == local else np.inf))


class Copies:
    """Further functions for those fields and potentials that some form needs, by name."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.fields: dict[str, fem.Function] = {}
        self.potentials: dict[str, fem.Function] = {}

    def __bool__(self) -> bool:
        return bool(self.fields or self.potentials)

    def of(self, item: Any, among: Any = None) -> dict[fem.Function, fem.Function]:
        """The copy of each that a form or an expression holds; of all, or of some functions."""
        unknowns, held, found = self._unknowns, set(functions_of(item)), {}
        held &= held if among is None else set(among)
        for functions, copies in (
            (unknowns.functions, self.fields),
            (unknowns.potentials, self.potentials),
        ):
            for name, function in functions.items():
                if function in held:
                    if name not in copies:
                        copies[name] = fem.Function(function.function_space, name=function.name)
                    found[function] = copies[name]
        return found

    def write(self, values: Values, potentials: Values | None = None) -> None:
        """Set those for which there is an array."""
        self._unknowns.copy(values, self.fields)
        self._unknowns.copy(potentials or {}, self.potentials)

    def write_last_bits(self, values: Values, but: str) -> None:
        """Set one field to zero, and the others to a pattern of their rounding errors."""
        self.clear()
        others = {name: array for name, array in values.items() if name != but}
        self.write({n: np.spacing(v) * (1 + v.view(np.int64) % 2) for n, v in others.items()})

    def clear(self) -> None:
        """Set all to zero."""
        for function in (*self.fields.values(), *self.potentials.values()):
            function.x.array[:] = 0.0
