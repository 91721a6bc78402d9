"""The volume element, such as r or r^2, that a user has written into an energy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.regions import function_node
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._spaces.layout import Fields, is_cellwise
from dolfinx_nsn._spaces.nodal import functions_in, is_constant_in_cells
from dolfinx_nsn._symbolic.division import quotient
from dolfinx_nsn._symbolic.measures import CELLS, VERTEX, Domain, Quadrature
from dolfinx_nsn._symbolic.nodes import ONE, Node, leaves, mul, separate
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import Term
from dolfinx_nsn._symbolic.translation import Reader, show_node, subexpressions


class VolumeElement:
    """A weight w, and lumping that is consistent with it. All calls are collective.

    The vertex rule would give a node on the axis no weight. So in lumped terms w is replaced by
    the P1 function with the values (int w phi_i) / m_i, where m_i are the vertex rule's weights.

    Attributes:
        node: The weight; 1 if there is none.
    """

    def __init__(self, lumping: Lumping, weight: Any, unknowns: Sequence[fem.Function]) -> None:
        self._lumping, self._layout = lumping, lumping.layout
        self._weight = weight
        self.node = ONE if weight is None else _read(weight, unknowns)
        self._varying, self._uniform = separate(self.node, lambda part: part.varying)
        self._averages: dict[tuple[Domain, Node], fem.Function] = {}
        self._volumes: Floats | None = None

    @property
    def volumes(self) -> Floats:
        """The integral of w times each node's basis function, with current ghosts."""
        return self._layout.volumes if self._volumes is None else self._volumes

    def nodal_volumes(self, field: int) -> Floats:
        """What a term whose factor is w weighs at each node of a field, once it is lumped."""
        return self._lumping.weights(field, CELLS) if self._volumes is None else self._volumes

    def under(self, rule: Quadrature | None) -> Node:
        """What stands for w in the cell integrals with this rule."""
        if rule != VERTEX or is_constant_in_cells(self.node):
            return self.node
        return mul(self._uniform, self._average(CELLS, self._varying))

    def lumped(self, term: Term) -> Term:
        """A term with the vertex rule, and with the consistent weights."""
        spaces = (self._lumping.fields.spaces[v.field] for v in term.core.variables)
        factor, is_on_cells = term.factor, self._layout.has_cells and all(map(is_cellwise, spaces))
        if not (is_constant_in_cells(self.node) or factor.uniform or is_on_cells):
            if rest := quotient(factor, self._varying):
                factor = mul(rest, self._average(term.domain, self._varying))
            else:
                varying, uniform = separate(factor, lambda part: part.varying)
                factor = mul(uniform, self._average(term.domain, varying))
        return term._replace(rule=VERTEX, factor=factor)

    def _average(self, domain: Domain, node: Node) -> Node:
        if (domain, node) not in self._averages:
            self._averages[domain, node] = fem.Function(self._layout.space, name="weight")
        return function_node(self._averages[domain, node])

    def start_watching(self) -> list[Node]:
        """Call this after the last `lumped` and `under`. Returns the data that `refresh` reads."""
        self._data = [self.node, *(node for _, node in self._averages)]
        self._watch = self._lumping.regions.watch(self._data)
        self._weight_watch = self._lumping.regions.watch([self.node])
        self._current, self._checked = Cache[None](), Cache[Floats]()
        return self._data

    def refresh(self) -> None:
        """Follow changes in the data."""
        if self.node is not ONE:
            self._current.get(self._take_data, self._watch.version())

    def _take_data(self) -> None:
        for function in functions_in(self._data):
            function.x.scatter_forward()
        self._volumes = self._checked.get(self._checked_volumes, self._weight_watch.version())
        lumping, vertices = self._lumping, Fields(self._layout, [self._layout.space])
        for (domain, node), function in self._averages.items():
            weights = lumping.weights(None, domain)
            values = lumping.integrals(None, domain, node) / np.where(weights > 0, weights, np.inf)
            vertices.write(values[:, None], [function])

    def _checked_volumes(self) -> Floats:
        lumping, layout = self._lumping, self._layout
        values = np.concatenate(
            [lumping.sample(CELLS, [self.node], corners=fine).ravel() for fine in (True, False)]
        )

        def fault(what: str) -> str:
            return (
                f"The weight {show(self._weight)} is {what}. A volume element must be positive "
                "inside the mesh; check its data."
            )

        refuse_if(layout.comm, None if np.isfinite(values).all() else fault("NaN or infinite"))
        largest, negative = layout.nodes.max([values.max(initial=0), -values.min(initial=0)])
        if negative > CANCELLED * largest:
            raise ModelError(fault(f"negative, down to {-negative:g}"))
        volumes = lumping.integrals(None, CELLS, self.node)
        cellwise = [k for k, space in enumerate(lumping.fields.spaces) if is_cellwise(space)]
        if cellwise:
            volumes += lumping.integrals(cellwise[0], CELLS, self.node)
        layout.refuse_where(
            ~(volumes[: None if cellwise else layout.owned_vertices] > 0),
            lambda _, place: fault(f"zero all around a node {place}"),
        )
        return volumes


def _read(weight: Any, unknowns: Sequence[fem.Function]) -> Node:
    if isinstance(weight, int | float | np.number):
        weight = ufl.as_ufl(float(weight))
    if isinstance(weight, uc.Expr) and not (weight.ufl_shape or weight.ufl_free_indices):
        mesh = unknowns[0].ufl_function_space().ufl_domain()
        tested = any(isinstance(item, uc.Argument) for item in subexpressions(weight))
        here = all(domain == mesh for domain in ufl.domain.extract_domains(weight))
        if here and not tested and not (node := Reader(unknowns)(weight)).variables:
            return node
    raise ModelError(
        f"The weight {show(weight, unknowns)} is no volume element. Pass a number or a scalar "
        "expression on the unknown's mesh that is free of the unknowns, such as x[0] or x[0]**2."
    )


def suspected_weight(lumping: Lumping, terms: Sequence[Term]) -> str | None:
    """The text of a coordinate, or of its square, that is a factor of all cell terms."""
    cell_terms = [term for term in terms if term.domain.kind == "cell" and term.core.variables]
    if not cell_terms:
        return None
    for candidate in leaves([cell_terms[0].factor], "field"):
        for factor in (mul(candidate, candidate), candidate):
            shared = all(quotient(term.factor, factor) for term in cell_terms)
            if shared and _is_radial(lumping, factor):
                return _angle(cell_terms) + show_node(factor, ())
    return None


def _is_radial(lumping: Lumping, node: Node) -> bool:
    """Whether a node's values are a positive multiple of a coordinate or of its square."""
    (field,) = leaves([node], "field")
    if not isinstance(field.payload[0], uc.SpatialCoordinate | uc.Coefficient):
        return False
    layout = lumping.layout
    coordinates = list(map(Reader(), ufl.SpatialCoordinate(layout.mesh)))
    table = lumping.sample(CELLS, [node, *coordinates, *(mul(x, x) for x in coordinates)])
    largest = layout.nodes.max(np.abs(table).max(axis=0, initial=0))
    with np.errstate(all="ignore"):
        table = np.nan_to_num(table / largest, nan=-1.0)
    gaps = layout.nodes.max(np.abs(table[:, 1:] - table[:, :1]).max(axis=0, initial=0))
    negative = layout.nodes.max(-table[:, 0].min(initial=0))
    return bool(gaps.min() < 1e-8 and negative <= CANCELLED)


def _angle(terms: Sequence[Term]) -> str:
    """The text of 2 pi or 4 pi as a factor, if all the user's summands have it."""

    def multiple(item: Any) -> float:
        if isinstance(item, uc.Product):
            return math.prod(map(multiple, item.ufl_operands))
        return float(item.value()) if isinstance(item, uc.RealValue) else 1.0

    multiples = [multiple(source.integrand) / math.pi for term in terms for source in term.sources]
    return next((f"{k}*pi*" for k in (2, 4) if np.allclose(multiples, k)), "")
