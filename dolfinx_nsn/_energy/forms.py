"""Numbers, vectors and matrices from the entries of a density's derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import ufl
from dolfinx import fem

from dolfinx_nsn._energy.parameters import Meaning, Parameters
from dolfinx_nsn._energy.regions import Measure, Regions
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.nodes import Node, Variable
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of

# The factor of each product of no, one or two test and trial functions or their derivatives.
type Entries = dict[tuple[Variable, ...], Node]


class Assembler(Protocol):
    """A compiled form."""

    def assemble(self) -> Any:
        """A new number, vector or matrix. Collective."""


def times_arguments(
    key: tuple[Variable, ...], factor: Any, argument: Callable[[Variable, int], Any]
) -> Any:
    """A factor times the test and trial functions that `argument` gives for a key's variables."""
    for position, variable in enumerate(key):
        factor = factor * argument(variable, position)
    return factor


class TensorForms:
    """The sum over measures and keys of the integrals of entry x test (x trial) function.

    Args:
        regions: The regions.
        groups: The entries for each measure, with `rank` variables as their keys.
        rank: 0 for a number, 1 for a vector and 2 for a matrix.
        slotted: If the entries have slots and variables, the owner of the former and the meaning
            of the latter.
    """

    def __init__(
        self,
        regions: Regions,
        groups: dict[Measure, Entries],
        rank: int,
        slotted: tuple[Parameters, Meaning] | None = None,
    ) -> None:
        self._regions, self._fields, self._rank = regions, regions.fields, rank
        self._parameters: list[Parameters] = []
        self._forms: list[Assembler] = []
        for measure, entries in groups.items():
            if not entries:
                continue
            keys = sorted(entries)
            parameters, meaning = slotted or (Parameters(regions.layout), None)
            nodes = [entries[k] if slotted else parameters.coefficient(entries[k]) for k in keys]
            factors = dict(zip(keys, parameters.to_ufl(nodes, meaning), strict=True))
            self._parameters.append(parameters)
            self._forms.append(self._compile(measure, factors))

    def _compile(self, measure: Measure, factors: dict[tuple[Variable, ...], Any]) -> Assembler:
        fields, blocks = self._fields, dict[tuple[int, ...], list[Any]]()

        def argument(variable: Variable, position: int) -> Any:
            return component_of(ufl.Argument(fields.spaces[variable.field], position), variable)

        for key, factor in factors.items():
            term = times_arguments(key, factor, argument)
            blocks.setdefault(tuple(v.field for v in key), []).append(term)
        forms = {k: self._regions.integral(balanced_sum(v), *measure) for k, v in blocks.items()}
        each = range(len(fields.spaces))
        if self._rank == 0:
            return Integrals(fields.layout, [forms[()]])
        if self._rank == 1:
            return VectorForm(fields, [forms.get((i,)) for i in each])
        return MatrixForm(fields, fields, [[forms.get((i, j)) for j in each] for i in each])

    def assemble(self) -> Any:
        """A new number, vector or matrix, from the current data."""
        if not self._forms:
            if self._rank == 2:
                return self._fields.layout.graph.zeros(self._fields.width, self._fields.width)
            return self._fields.zeros() if self._rank else 0.0
        for parameters in dict.fromkeys(self._parameters):
            parameters.update()
        result = self._forms[0].assemble()
        for form in self._forms[1:]:
            result += form.assemble()
        return result


class Integrals:
    """The sum of some forms without arguments."""

    def __init__(self, layout: Layout, forms: Sequence[ufl.Form | None]) -> None:
        self._nodes = layout.nodes
        self._forms = [compile_form(form) for form in forms if form is not None]

    def assemble(self) -> float:
        """The value over all ranks."""
        return float(self._nodes.sum(sum(map(fem.assemble_scalar, self._forms), 0.0)))
