"""The parts of a mesh that an energy integrates over, and forms on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.assembly import VectorForm, Watch, compile_form
from dolfinx_nsn._spaces.layout import Fields, Layout, is_cellwise
from dolfinx_nsn._spaces.nodal import (
    VERTEX_RULE,
    CellPoints,
    NodeSampler,
    is_constant_in_cells,
    is_continuous,
)
from dolfinx_nsn._symbolic.calculus import Slots, Values
from dolfinx_nsn._symbolic.nodes import ONE, ZERO, Node, if_less, leaf, mul, separate
from dolfinx_nsn._symbolic.terms import Domain, data_of
from dolfinx_nsn._symbolic.translation import to_ufl

CELLS = Domain("cell")
_MAX_DEGREE = 20


class Regions:
    """Measures, lumped weights and samples of the data, for each domain of integration.

    A tagged set of cells becomes a mask on an integral over all cells, so that terms whose domains
    overlap can be judged together.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.layout = fields, fields.layout
        self._masks: dict[Domain, Node] = {}
        self._samplers: dict[bool, NodeSampler] = {}
        self._weights: dict[tuple[bool, Domain], Floats] = {}
        self._forms: dict[tuple[bool, Domain, Node], tuple[Parameters, VectorForm]] = {}
        self.corners = CellPoints(self.layout, corners=True)
        self.midpoints = CellPoints(self.layout, corners=False)

    @staticmethod
    def host(domain: Domain) -> Domain:
        """The domain over which a term is integrated once it is masked."""
        return CELLS if domain.kind == "cell" else domain

    def masked(self, domain: Domain, node: Node) -> Node:
        """A node on a domain, as a node on its host. NaN outside of the domain does no harm."""
        if self.host(domain) == domain:
            return node
        if domain not in self._masks:
            mask = fem.Function(self.layout.cell_space, name=str(domain))
            mask.x.array[mask.function_space.dofmap.list[self._tagged(domain), 0]] = 1.0
            mask.x.scatter_forward()
            self._masks[domain] = leaf("field", (mask, ()), (id(mask), 0, ()))
        uniform, rest = separate(node, lambda part: part.uniform)
        return mul(uniform, if_less(ZERO, self._masks[domain], rest, ZERO))

    def _tagged(self, domain: Domain) -> Any:
        if not hasattr(domain.tags, "find"):
            found = [cells for tag, cells in domain.tags if tag == domain.subdomain]
            return np.concatenate([np.zeros(0, np.int32), *found])
        if domain.tags.dim != self.layout.mesh.topology.dim:
            raise ModelError(f"The tags of {domain} do not mark cells. Give dx the cell tags.")
        return domain.tags.find(domain.subdomain)

    def integral(self, integrand: Any, host: Domain, rule: Any = None) -> ufl.Form | None:
        """An integral by the vertex rule, a rule of some degree, or else exactly."""
        if isinstance(integrand, ufl.classes.Zero):
            return None
        mesh = self.layout.mesh
        if rule is None and estimate_total_polynomial_degree(integrand) > _MAX_DEGREE:
            rule = _MAX_DEGREE
        metadata: dict[str, Any] = {} if rule is None else {"quadrature_degree": rule}
        if rule == "vertex":
            metadata = VERTEX_RULE if host.kind == "cell" or mesh.topology.dim > 1 else {}
        return integrand * ufl.Measure(host.kind, mesh, host.subdomain, metadata, host.tags)

    def sampler(self, field: int | None) -> NodeSampler:
        """The sampler for the nodes of a field; for None, the vertices."""
        space = self.layout.space if field is None else self.fields.spaces[field]
        cellwise = is_cellwise(space)
        if cellwise not in self._samplers:
            self._samplers[cellwise] = NodeSampler(self.layout, space)
        return self._samplers[cellwise]

    def weights(self, field: int | None, domain: Domain, factor: Node = ONE) -> Floats:
        """The integral of a factor times each basis function, by the vertex rule."""
        sampler = self.sampler(field)
        key = (sampler.cellwise, domain)
        if key not in self._weights:
            self._weights[key] = self._assemble(sampler, domain, ONE)
        weights = self._weights[key]
        if factor is ONE:
            return weights
        with np.errstate(all="ignore"):
            if factor.uniform:
                return weights * Values(snap=True)(factor)
            if is_continuous(factor):
                return np.where(weights > 0, weights * sampler.extreme(factor, snap=True), 0.0)
            uniform, rest = separate(factor, lambda part: part.uniform)
            return Values(snap=True)(uniform) * self._assemble(sampler, domain, rest)

    def values(self, field: int | None, domain: Domain, node: Node) -> Floats:
        """The values at the nodes; where the data jump, their lumped average over the domain."""
        if is_continuous(node):
            return self.sampler(field).extreme(node)
        with np.errstate(all="ignore"):
            return self.weights(field, domain, node) / self.weights(field, domain)

    def _assemble(self, sampler: NodeSampler, domain: Domain, factor: Node) -> Floats:
        key = (sampler.cellwise, domain, factor)
        if key not in self._forms:
            parameters = Parameters(self.layout)
            (density,) = parameters.to_ufl([parameters(self.masked(domain, factor))])
            test = ufl.TestFunction(sampler.space)
            rule = None if sampler.cellwise else "vertex"
            form = self.integral(density * test, self.host(domain), rule)
            self._forms[key] = parameters, VectorForm(sampler.fields, [form])
        parameters, compiled = self._forms[key]
        parameters.update()
        return compiled.assemble()[:, 0]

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
        """Whether the data in a density are finite on this rank. Collective."""
        slots = Slots(lambda node: not node.variables)
        slots(density)
        data = [node for node, _ in slots.contents]
        table = self.sample(host, [*data, ZERO], corners=False)
        # A density that is masked has no use for its data elsewhere.
        masks = [
            k
            for k, node in enumerate(data)
            if node.op == "lt" and node.args[1] in self._masks.values()
        ]
        return bool(np.isfinite(table[table[:, masks].all(axis=1)]).all())

    def watch(self, nodes: Sequence[Node]) -> Watch:
        """A watch on the data in some nodes."""
        masks = [mask.payload[0] for mask in self._masks.values()]
        return Watch(self.layout.comm, data_of(nodes), masks)


class Parameters(Slots):
    """The numbers and Constants of some forms, in one private Constant.

    The forms then compile to the same code whatever the numbers are, and however they are written.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(lambda node: node.uniform)
        self._mesh = layout.mesh
        self._constant: Any = None

    def coefficient(self, node: Node) -> Node:
        """A node with slots for its data. A number gets a slot even if it is whole."""
        return self.slot(node) if node.uniform and node is not ZERO else self(node)

    def to_ufl(self, nodes: Sequence[Node], meaning: Any = None) -> list[Any]:
        """UFL for nodes with slots; `meaning` maps variables. No slot may be added afterwards."""
        if self._constant is None and self.contents:
            self._constant = fem.Constant(self._mesh, np.zeros(len(self.contents)))
        return to_ufl(
            nodes, lambda n: self._constant[n.payload] if n.op == "slot" else meaning(n.payload)
        )

    def update(self) -> None:
        """Take over the current values."""
        if self._constant is not None:
            values = Values()
            self._constant.value[:] = [values(node) for node, _ in self.contents]


class Functional:
    """The sum of some forms without arguments."""

    def __init__(self, layout: Layout, forms: Sequence[ufl.Form | None]) -> None:
        self._nodes = layout.nodes
        self._forms = [compile_form(form) for form in forms if form is not None]

    def assemble(self) -> float:
        """The value over all ranks."""
        return float(self._nodes.sum(sum(map(fem.assemble_scalar, self._forms), 0.0)))


def distinct_rows(table: Floats) -> tuple[Any, Any]:
    """One index for each distinct row of a table, and for each row its place among those."""
    if (table == table[:1]).all():
        return np.arange(min(len(table), 1)), np.zeros(len(table), np.intp)
    keys = np.zeros(len(table), np.uint64)
    for column in table.T:
        keys = (keys ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return first, places
