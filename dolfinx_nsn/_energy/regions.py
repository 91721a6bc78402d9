"""The parts of a mesh that an energy integrates over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_nsn._algebra.arrays import Indices
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.assembly import Watch
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.measures import VERTEX, Domain, Quadrature
from dolfinx_nsn._symbolic.nodes import ZERO, Node, if_less, leaf, mul, separate
from dolfinx_nsn._symbolic.terms import data_of

# UFL's estimate runs away for nested functions, and a rule beyond this degree gains nothing.
_MAX_DEGREE = 20

# What is integrated over, and by which rule; None stands for an exact one.
type Measure = tuple[Domain, Quadrature | None]


def function_node(function: fem.Function) -> Node:
    """The node of a scalar Function."""
    return leaf("field", (function, ()), (id(function), 0, ()))


class Regions:
    """Masks and measures for the domains of integration.

    A tagged set of cells becomes a mask on an integral over all cells, so that terms whose domains
    overlap can be judged together.

    Attributes:
        affine: Whether the cells are straight simplices, in which a gradient is constant.
    """

    def __init__(self, fields: Fields) -> None:
        self.fields, self.layout = fields, fields.layout
        self.affine = bool(self.layout.mesh.ufl_domain().is_piecewise_linear_simplex_domain())
        self._masks: dict[Domain, Node] = {}

    def masked(self, domain: Domain, node: Node) -> Node:
        """A node on a domain, as a node on its host. NaN outside of the domain does no harm."""
        if domain.host == domain:
            return node
        if domain not in self._masks:
            mask = fem.Function(self.layout.cell_space, name=str(domain))
            mask.x.array[mask.function_space.dofmap.list[self._tagged(domain), 0]] = 1.0
            mask.x.scatter_forward()
            self._masks[domain] = function_node(mask)
        uniform, rest = separate(node, lambda part: part.uniform)
        return mul(uniform, if_less(ZERO, self._masks[domain], rest, ZERO))

    def is_mask(self, node: Node) -> bool:
        """Whether a node is the condition that `masked` adds."""
        return node.op == "lt" and node.args[1] in self._masks.values()

    def _tagged(self, domain: Domain) -> Indices:
        if not hasattr(domain.tags, "find"):
            found = [cells for tag, cells in domain.tags if tag == domain.subdomain]
            return np.concatenate([np.zeros(0, np.int32), *found])
        if domain.tags.dim != self.layout.mesh.topology.dim:
            raise ModelError(f"The tags of {domain} do not mark cells. Give dx the cell tags.")
        return domain.tags.find(domain.subdomain)

    def integral(
        self, integrand: Any, domain: Domain, rule: Quadrature | None = None
    ) -> ufl.Form | None:
        """An integral by a rule, or else exactly."""
        if isinstance(integrand, ufl.classes.Zero):
            return None
        mesh = self.layout.mesh
        if rule is None and estimate_total_polynomial_degree(integrand) > _MAX_DEGREE:
            rule = Quadrature(_MAX_DEGREE)
        # A facet of an interval is one point, for which FFCx has no vertex rule.
        if rule == VERTEX and domain.kind != "cell" and mesh.topology.dim == 1:
            rule = None
        metadata = rule.metadata if rule else {}
        return integrand * ufl.Measure(domain.kind, mesh, domain.subdomain, metadata, domain.tags)

    def watch(self, nodes: Sequence[Node]) -> Watch:
        """A watch on the data in some nodes."""
        masks = [mask.payload[0] for mask in self._masks.values()]
        return Watch(self.layout.comm, data_of(nodes), masks)
