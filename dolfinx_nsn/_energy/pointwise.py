"""Lumped terms of any shape in the values at a node, which an outer iteration linearises."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.intrinsics import flat, next_index, shifted, tabulate
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._energy.data import not_finite
from dolfinx_nsn._energy.kernels import compile_nodes
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import is_continuous
from dolfinx_nsn._symbolic.calculus import Slots, Values, derivatives, nonzero_arguments
from dolfinx_nsn._symbolic.measures import CELLS
from dolfinx_nsn._symbolic.nodes import ONE, ZERO, Node, Variable, add, call, mul
from dolfinx_nsn._symbolic.polynomials import collect
from dolfinx_nsn._symbolic.terms import Term, multiplied_out, nodes_in


class Pointwise:
    """The sum over the nodes i of m_i f(u_i, x_i), with the vertex rule's weights m_i.

    All calls but `expand` are collective.
    """

    def __init__(self, lumping: Lumping, terms: Sequence[Term]) -> None:
        self._fields, self._nodes = lumping.fields, lumping.layout.nodes
        groups: dict[bool, list[Term]] = {}
        for term in terms:
            space = self._fields.spaces[min(term.core.variables).field]
            groups.setdefault(is_cellwise(space), []).append(term)
        self._densities = [_NodalDensity(lumping, group) for group in groups.values()]
        self._watch = lumping.regions.watch(nodes_in(terms))

    def refresh(self) -> None:
        """Follow changes in the data."""
        version = self._watch.version()
        for density in self._densities:
            density.current.get(density.take_data, version)

    def value(self, u: Floats) -> float:
        """The sum over all ranks; NaN or inf where f is not defined."""
        values = self._nodes.zeros(1)
        for density in self._densities:
            density.evaluate(0, u, values, np.zeros((0, 0, 0)))
        with np.errstate(all="ignore"):
            return float(self._nodes.sum(values.sum()))

    def expand(self, u: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the Hessian's block at each node, as new arrays with zero ghosts."""
        width = self._fields.width
        gradient, hessian = self._nodes.zeros(width), self._nodes.zeros(width, width)
        for density in self._densities:
            density.evaluate(1, u, gradient, hessian)
        return gradient, hessian


class NodalInputs:
    """Some terms as a function of one array: a slot for each datum and weight, then the variables.

    Args:
        lumping: The evaluator of data.
        field: An unknown that lives on their nodes.
        terms: The terms.
        density: Gives the integrand of each.

    Attributes:
        density: Their sum at a node, with its weights.
    """

    def __init__(
        self, lumping: Lumping, field: int, terms: Sequence[Term], density: Callable[[Term], Node]
    ) -> None:
        self._lumping, self._terms, self._field = lumping, terms, field
        self._slots, parts = Slots(lambda node: not node.variables), []
        for domain, part in collect([(term.domain, density(term)) for term in terms]).items():
            weight = self._slots.slot(ONE, domain)
            weighted = mul(weight, self._slots(part, domain))
            parts.append(weighted if domain == CELLS else _unless_zero(weight, weighted))
        self.density, self.current = add(*parts), Cache[None]()

    def slotted(self, node: Node) -> Node:
        """Another function of a node's unknowns, in the same slots. Call it before `compile`."""
        return self._slots(node, CELLS)

    def compile(
        self, outputs: Sequence[Sequence[Node]], places: Mapping[Variable, int], width: int
    ) -> None:
        """Make a kernel for each list of outputs. The variables have these places among `width`."""
        self._data, layout = list(self._slots.contents), self._lumping.layout

        def position(node: Node) -> int:
            return int(
                node.payload if node.op == "slot" else len(self._data) + places[node.payload]
            )

        self._inputs = np.zeros(len(self._data) + width)
        self.kernels = compile_nodes(layout.comm, outputs, len(self._inputs), position)
        varying = [k for k, (node, _) in enumerate(self._data) if node.varying or node is ONE]
        self._columns = np.zeros((len(varying), layout.nodes.size))
        self.arrays = self._inputs, np.array(varying, np.int32), self._columns

    def take_data(self) -> None:
        """Evaluate the data and the weights. Collective."""
        lumping, values, finite = self._lumping, Values(), True
        columns, rows = iter(self._columns), lumping.fields.owned_rows(self._field)
        varying = iter(lumping.table(self._field, [item for item in self._data if item[0].varying]))
        for k, (node, domain) in enumerate(self._data):
            weights = lumping.weights(self._field, domain)
            if node is ONE:
                next(columns)[:] = weights
            elif node.varying:
                (column := next(columns))[:] = next(varying)
                finite &= bool(np.isfinite(column[rows]).all(where=weights[rows] > 0))
            else:
                self._inputs[k] = values(node)
                finite &= math.isfinite(self._inputs[k])
        refuse_if(lumping.layout.comm, None if finite else not_finite(self._terms))


class _NodalDensity(NodalInputs):
    """The terms on the vertices, or those on the cells."""

    def __init__(self, lumping: Lumping, terms: Sequence[Term]) -> None:
        super().__init__(lumping, min(terms[0].core.variables).field, terms, _density)
        fields, density = lumping.fields, self.density
        slots = {v: fields.slot(v.field, v.component) for v in density.variables}
        entries = derivatives(density, 1) | derivatives(density, 2)
        keys = [key for key in entries if key[0] <= key[-1]]
        # The row and the column of each output; no column for the value and the gradient.
        places = [[*(slots[v] for v in key), -1][:2] for key in keys]
        self._places = np.array([[0, -1]], np.int32), np.array(places, np.int32).reshape(-1, 2)
        self.compile([[density], [entries[key] for key in keys]], slots, fields.width)

    def evaluate(self, number: int, u: Floats, vector: Floats, blocks: Floats) -> None:
        """Write the outputs of the first or the second kernel for the owned nodes."""
        rows, places = self._lumping.fields.owned_rows(self._field), self._places[number]
        _evaluate(
            np.uintp(self.kernels.addresses[number]),
            self.arrays,
            (np.zeros(len(places)), places),
            (rows.start, rows.stop),
            np.ascontiguousarray(u),
            vector,
            blocks,
        )


def _density(term: Term) -> Node:
    if term.core.degree < math.inf:
        # As factors of monomials, data that jump go into the weights exactly.
        parts = [term] if is_continuous(term.core) else multiplied_out(term)
        return add(*(part.density for part in parts))
    density = mul(term.factor, nonzero_arguments(term.core))
    return _unless_zero(term.factor, density) if term.factor.varying else density


def _unless_zero(factor: Node, node: Node) -> Node:
    """Where its factor vanishes, a term need not be defined."""
    return call("if", call("ne", factor, ZERO), node, ZERO)


@kernel
def _evaluate(
    address: np.uintp,
    data: tuple[Floats, Indices, Floats],
    outputs: tuple[Floats, Indices],
    rows: tuple[int, int],
    u: Floats,
    vector: Floats,
    blocks: Floats,
) -> None:
    (inputs, varying, columns), (work, places) = data, outputs
    width, count, given = u.shape[1], len(work), flat(inputs)
    unknowns, results = shifted(given, len(inputs) - width), flat(work)
    for node in range(rows[0], rows[1]):
        k = a = j = np.intp(0)
        while k < len(varying):
            given[flat(varying)[k]], k = flat(columns)[k * columns.shape[1] + node], next_index(k)
        while a < width:
            unknowns[a], a = flat(u)[node * width + a], next_index(a)
        tabulate(address, results, given, given, given)
        while j < count:
            a, b = flat(places)[2 * j], flat(places)[2 * j + 1]
            if b < 0:
                flat(vector)[node * vector.shape[1] + a] = results[j]
            else:
                own = shifted(flat(blocks), node * width * width)
                own[a * width + b] = own[b * width + a] = results[j]
            results[j], j = 0.0, next_index(j)
