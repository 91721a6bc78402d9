"""Numbers, vectors and matrices from the entries of a density's derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._models.parameters import Meaning, Parameters
from dolfinx_nsn._models.regions import Measure, Regions
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._symbolic.calculus import Values
from dolfinx_nsn._symbolic.nodes import Node, Variable, separate
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of

# The factor of each product of no, one or two test and trial functions or their derivatives.
type Entries = dict[tuple[Variable, ...], Node]

# FFCx's time grows with the square of the components. Beyond these, scalar forms are quicker...
_FEW_COMPONENTS = 4
# ...unless the entries need more than this many different ones.
_FEW_SCALAR_FORMS = 16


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
            if rank == 2 and not slotted and KroneckerForm.pays(self._fields, entries):
                self._forms.append(KroneckerForm(regions, measure, entries))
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
            return Functional(fields.layout, [forms[()]])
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


class KroneckerForm:
    """A matrix as the sum over k of S_k x C_k, with scalar matrices S_k and constant blocks C_k.

    So many phases need no more compiling than one.
    """

    def __init__(self, regions: Regions, measure: Measure, entries: Entries) -> None:
        self._fields = fields = regions.fields
        scalar = Regions(Fields(fields.layout, [fields.layout.space]))
        self._parts = [
            (TensorForms(scalar, {measure: {key: factor}}, 2), block)
            for (key, factor), block in _by_scalar_form(fields, entries).items()
        ]

    @staticmethod
    def pays(fields: Fields, entries: Entries) -> bool:
        """Whether it is quicker to build than one form in all the components."""
        if fields.layout.has_cells or fields.width <= _FEW_COMPONENTS:
            return False
        return len(_by_scalar_form(fields, entries)) <= _FEW_SCALAR_FORMS

    def assemble(self) -> Floats:
        """A new matrix."""
        width, values = self._fields.width, Values()
        scalars = np.column_stack([form.assemble().ravel() for form, _ in self._parts])
        blocks = np.zeros((len(self._parts), width, width))
        for block, (_, nodes) in zip(blocks, self._parts, strict=True):
            for place, node in nodes.items():
                block[place] = values(node)
        return np.tensordot(scalars, blocks, 1)


def _by_scalar_form(
    fields: Fields, entries: Entries
) -> dict[tuple[tuple[Variable, ...], Node], dict[tuple[int, ...], Node]]:
    """For each pair of derivatives and varying factor, the uniform factors by their place."""
    groups: dict[tuple[tuple[Variable, ...], Node], dict[tuple[int, ...], Node]] = {}
    for key in sorted(entries):
        uniform, varying = separate(entries[key], lambda part: part.uniform)
        derivatives = tuple(Variable(0, 0, variable.axis) for variable in key)
        place = tuple(fields.slot(variable.field, variable.component) for variable in key)
        groups.setdefault((derivatives, varying), {})[place] = uniform
    return groups


class Functional:
    """The sum of some forms without arguments."""

    def __init__(self, layout: Layout, forms: Sequence[ufl.Form | None]) -> None:
        self._nodes = layout.nodes
        self._forms = [compile_form(form) for form in forms if form is not None]

    def assemble(self) -> float:
        """The value over all ranks."""
        return float(self._nodes.sum(sum(map(fem.assemble_scalar, self._forms), 0.0)))
