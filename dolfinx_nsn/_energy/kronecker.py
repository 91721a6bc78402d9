"""The matrix of an energy's quadratic terms."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._energy.forms import Entries, TensorForms
from dolfinx_nsn._energy.regions import Measure, Regions
from dolfinx_nsn._spaces.assembly import lumped_mass_matrix, mass_matrix, stiffness_matrix
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.calculus import Values
from dolfinx_nsn._symbolic.measures import CELLS, VERTEX
from dolfinx_nsn._symbolic.nodes import ONE, Node, Variable, separate

# FFCx's time grows with the square of the components. Beyond these, scalar forms are quicker...
_FEW_COMPONENTS = 4
# ...unless the entries need more than this many different ones.
_FEW_SCALAR_FORMS = 16

# The uniform factor at each place in a block; and the entries of a scalar form with their block.
type _Block = dict[tuple[int, ...], Node]
type _Product = tuple[Entries, _Block]


class KroneckerForms:
    """A matrix as a sum of scalar matrices times constant blocks, where that pays.

    So many phases need no more compiling and no more memory than one, and an energy shares its
    stiffness and mass matrices with the dynamics.
    """

    def __init__(self, regions: Regions, groups: dict[Measure, Entries]) -> None:
        self._regions, self._fields = regions, regions.fields
        self._products: list[tuple[Callable[[], Floats], _Block]] = []
        others = {
            measure: entries
            for measure, entries in groups.items()
            if entries and not self._take(measure, entries)
        }
        self._others = TensorForms(regions, others, 2) if others else None

    def _take(self, measure: Measure, entries: Entries) -> bool:
        """Add the products of one measure, if they pay."""
        layout, products = self._fields.layout, _products(self._fields, entries)
        shared = [self._shared(measure, scalar) for scalar, _ in products]
        is_wide = self._fields.width > _FEW_COMPONENTS and len(products) <= _FEW_SCALAR_FORMS
        if layout.has_cells or not (is_wide or all(shared)):
            return False
        regions = Regions(Fields(layout, [layout.space]))
        self._products += [
            (known or TensorForms(regions, {measure: scalar}, 2).assemble, block)
            for known, (scalar, block) in zip(shared, products, strict=True)
        ]
        return True

    def _shared(self, measure: Measure, entries: Entries) -> Callable[[], Floats] | None:
        """The layout's own matrix, if it is that of these entries."""
        layout = self._fields.layout
        for rule, axes, matrix in (
            (None, [-1], mass_matrix),
            (VERTEX, [-1], lumped_mass_matrix),
            (None, range(layout.mesh.geometry.dim), stiffness_matrix),
        ):
            if measure == (CELLS, rule) and entries == {
                (Variable(0, 0, a),) * 2: ONE for a in axes
            }:
                return partial(matrix, layout)
        return None

    def assemble(self) -> BlockSum:
        """The matrix for the current data. Collective."""
        graph, shape, values = self._fields.layout.graph, (self._fields.width,) * 2, Values()
        terms = [(scalars(), np.zeros(shape)) for scalars, _ in self._products]
        for (_, block), (_, nodes) in zip(terms, self._products, strict=True):
            for place, node in nodes.items():
                block[place] = values(node)
        result = BlockSum(graph, shape, terms)
        return result + BlockSum.of(graph, self._others.assemble()) if self._others else result


def _products(fields: Fields, entries: Entries) -> list[_Product]:
    blocks: dict[tuple[tuple[Variable, ...], Node], _Block] = {}
    for key in sorted(entries):
        uniform, varying = separate(entries[key], lambda part: part.uniform)
        derivatives = tuple(Variable(0, 0, variable.axis) for variable in key)
        place = tuple(fields.slot(variable.field, variable.component) for variable in key)
        blocks.setdefault((derivatives, varying), {})[place] = uniform
    # The derivatives along all axes usually have the same block, and then share a form.
    products: dict[object, _Product] = {}
    for (derivatives, varying), block in blocks.items():
        products.setdefault((varying, *block.items()), ({}, block))[0][derivatives] = varying
    return list(products.values())
