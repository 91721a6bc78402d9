"""The data of an energy at the nodes: lumped weights, values and samples."""

from collections.abc import Sequence

import numpy as np
import ufl
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._energy.parameters import Parameters
from dolfinx_nsn._energy.regions import Regions
from dolfinx_nsn._spaces.assembly import VectorForm
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import CellPoints, NodeSampler, is_constant_in_cells, is_continuous
from dolfinx_nsn._symbolic.calculus import Slots, Values
from dolfinx_nsn._symbolic.measures import CELLS, VERTEX, Domain, Quadrature
from dolfinx_nsn._symbolic.nodes import CONDITIONS, ONE, ZERO, Node, call, leaves, separate


class Lumping:
    """Evaluates expressions that are free of the unknowns. All calls are collective.

    A `field` selects the nodes of that unknown; None selects the vertices.
    """

    def __init__(self, regions: Regions) -> None:
        self.regions, self.fields, self.layout = regions, regions.fields, regions.layout
        self.corners = CellPoints(self.layout, corners=True)
        self.midpoints = CellPoints(self.layout, corners=False)
        self._samplers: dict[bool, NodeSampler] = {}
        self._weights: dict[tuple[bool, Domain], Floats] = {}
        self._forms: dict[tuple[object, ...], tuple[Parameters, VectorForm]] = {}

    def weights(self, field: int | None, domain: Domain, factor: Node = ONE) -> Floats:
        """The integral of a factor times each basis function, by the vertex rule."""
        sampler = self._sampler(field)
        key, rule = (sampler.cellwise, domain), None if sampler.cellwise else VERTEX
        if domain == CELLS and self.regions.affine and not self.layout.has_cells:
            self._weights[key] = self.layout.volumes  # The rule is exact there.
        elif key not in self._weights:
            self._weights[key] = self.integrals(field, domain, ONE, rule)
        weights = self._weights[key]
        if factor is ONE:
            return weights
        with np.errstate(all="ignore"):
            if factor.uniform:
                return weights * Values(snap=True)(factor)
            if is_continuous(factor):
                return np.where(weights > 0, weights * sampler.extreme(factor, snap=True), 0.0)
            uniform, rest = separate(factor, lambda part: part.uniform)
            result = Values(snap=True)(uniform) * self.integrals(field, domain, rest, rule)
            if domain.kind == "cell" and leaves([rest], "add") and is_constant_in_cells(rest):
                # A form does not know a sum that cancels to rounding from a negative one.
                sizes = self.regions.masked(domain, call("abs", rest))
                result[sampler.extreme(sizes, snap=True) == 0] = 0.0
            return result

    def integrals(
        self, field: int | None, domain: Domain, factor: Node, rule: Quadrature | None = None
    ) -> Floats:
        """The integral of a factor times each basis function, by a rule or else exactly."""
        sampler = self._sampler(field)
        key = (sampler.cellwise, domain, factor, rule)
        if key not in self._forms:
            parameters = Parameters(self.layout)
            (density,) = parameters.to_ufl([parameters(self.regions.masked(domain, factor))])
            form = self.regions.integral(
                density * ufl.TestFunction(sampler.space), domain.host, rule
            )
            self._forms[key] = parameters, VectorForm(sampler.fields, [form])
        parameters, compiled = self._forms[key]
        parameters.update()
        return compiled.assemble()[:, 0]

    def support(self, field: int, domain: Domain, factor: Node) -> Mask:
        """The nodes of a domain in or around which a factor is not zero."""
        support = self.weights(field, domain, factor) != 0
        if domain.kind != "cell" or factor.uniform or not is_continuous(factor):
            return support
        missing = ~support & (self.weights(field, domain) > 0)
        if not self.layout.nodes.max(missing.any()):
            return support
        nonzero = self.regions.masked(domain, call("lt", ZERO, call("abs", factor)))
        (cells,) = self.midpoints.evaluate([nonzero], snap=True)
        return support | self._sampler(field).nodes_of_cells(cells != 0)

    def values(self, field: int | None, domain: Domain, node: Node) -> Floats:
        """The values at the nodes; where the data jump, their lumped average over the domain."""
        if is_continuous(node):
            return self._sampler(field).extreme(node)
        node = call("if", node, ONE, ZERO) if node.op in CONDITIONS else node
        with np.errstate(all="ignore"):
            return self.weights(field, domain, node) / self.weights(field, domain)

    def table(self, field: int, items: Sequence[tuple[Node, Domain]]) -> list[Floats]:
        """The `values` of several nodes, which share what they have in common."""
        nodes = [node for node, _ in items if is_continuous(node)]
        known = dict(zip(nodes, self._sampler(field).continuous(nodes), strict=True))
        return [known[n] if n in known else self.values(field, domain, n) for n, domain in items]

    def sample(self, host: Domain, nodes: Sequence[Node], *, corners: bool = True) -> Floats:
        """A row of values for each of many points on this rank, or one row if nothing varies."""
        if all(node.uniform for node in nodes):
            return np.array([[float(x) for x in map(Values(snap=True), nodes)]])
        if host.kind == "cell":
            fine = corners and not all(map(is_constant_in_cells, nodes))
            columns = (self.corners if fine else self.midpoints).evaluate(nodes, snap=True)
            return np.column_stack(np.broadcast_arrays(*columns)).astype(float)
        inside = self.weights(None, host) > 0
        return np.column_stack([self.values(None, host, node)[inside] for node in nodes])

    def is_finite(self, host: Domain, density: Node) -> bool:
        """Whether the data in a density are finite on this rank."""
        slots = Slots(lambda node: not node.variables)
        slots(density)
        data = [node for node, _ in slots.contents]
        table = self.sample(host, [*data, ZERO], corners=False)
        # A density that is masked has no use for its data elsewhere.
        masks = [k for k, node in enumerate(data) if self.regions.is_mask(node)]
        return bool(np.isfinite(table[table[:, masks].all(axis=1)]).all())

    def _sampler(self, field: int | None) -> NodeSampler:
        space = self.layout.space if field is None else self.fields.spaces[field]
        cellwise = is_cellwise(space)
        if cellwise not in self._samplers:
            self._samplers[cellwise] = NodeSampler(self.layout, space)
        return self._samplers[cellwise]


def distinct_rows(table: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One index for each distinct row of a table, and for each row its place among those."""
    if (table == table[:1]).all():
        return np.arange(min(len(table), 1)), np.zeros(len(table), np.intp)
    keys = np.zeros(len(table), np.uint64)
    for column in table.T:
        keys = (keys ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return first, places
