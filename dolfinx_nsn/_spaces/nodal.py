"""Values of expressions that are free of the unknowns, at the cells' corners and at the nodes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.assembly import compile_form
from dolfinx_nsn._spaces.compiling import compile_expression
from dolfinx_nsn._spaces.elements import corner_points, nodal_dofs, nodal_order
from dolfinx_nsn._spaces.layout import Fields, Layout, is_cellwise
from dolfinx_nsn._symbolic.calculus import Values
from dolfinx_nsn._symbolic.nodes import Node, leaves
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.translation import Reader, subexpressions

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}
_continuity = WeakKeyDictionary[Node, bool]()


def is_continuous(node: Node) -> bool:
    """Whether all cells around a vertex give a node the same value there."""
    if node not in _continuity:
        _continuity[node] = all(
            isinstance(item, uc.SpatialCoordinate)
            or (isinstance(item, uc.Coefficient) and item.ufl_element() in ufl.H1)
            for item, _ in (field.payload for field in leaves([node], "field"))
        )
    return _continuity[node]


def is_constant_in_cells(node: Node) -> bool:
    """Whether a node's data are constant in each cell."""
    return all(
        ufl.checks.is_cellwise_constant(field.payload[0]) for field in leaves([node], "field")
    )


class CellPoints:
    """The corners, or else the midpoints, of the owned cells."""

    def __init__(self, layout: Layout, *, corners: bool) -> None:
        self._layout, self._corners = layout, corners
        vertices = basix.geometry(layout.mesh.basix_cell())
        self._points = vertices if corners else vertices.mean(axis=0, keepdims=True)
        self.shape = (layout.owned_cells, len(self._points))
        # Each Function is kept, so that its id stays its own.
        self._nodal: dict[int, tuple[fem.Function, Indices | None]] = {}
        self._compiled: dict[Node, fem.Expression] = {}

    def evaluate(
        self, nodes: Sequence[Node], chosen: Any = slice(None), *, snap: bool = False
    ) -> list[Any]:
        """Flat arrays with the values at the chosen points; a number for a uniform node."""
        fields = {field: self._field(field, chosen) for field in leaves(nodes, "field")}
        return list(map(Values(fields, snap=snap), nodes))

    def _field(self, field: Node, chosen: Any) -> Floats:
        item, component = field.payload
        mesh, cells = self._layout.mesh, self.shape[0]
        if stored := self._stored(item, component):
            values, dofs = stored[0], stored[1][:cells]
            if self._corners or dofs.shape[1] == 1:
                dofs = dofs if dofs.shape == self.shape else np.broadcast_to(dofs, self.shape)
                return values.take(dofs.ravel()[chosen])
            return values[dofs[chosen]].mean(axis=1)
        if field not in self._compiled:
            if any(isinstance(x, uc.GeometricFacetQuantity) for x in subexpressions(item)):
                raise ModelError(
                    f"{show(item)} is defined on facets only, so it has no value in a cell or at "
                    "a node. Use it in a ds integral."
                )
            self._compiled[field] = compile_expression(
                mesh.comm, item[component] if component else item, self._points
            )
        return self._compiled[field].eval(mesh, np.arange(cells, dtype=np.int32)).ravel()[chosen]

    def _stored(self, item: Any, component: tuple[int, ...]) -> tuple[Floats, Indices] | None:
        """An array with the values at the corners or in the cells, and each cell's places in it."""
        mesh = self._layout.mesh
        if isinstance(item, uc.SpatialCoordinate):
            straight = mesh.geometry.cmaps[0].degree == 1
            stored = mesh.geometry.x[:, component[0]], corner_points(mesh)
            return stored if straight or self._corners else None
        if not isinstance(item, fem.Function):
            return None
        space, element = item.function_space, item.ufl_element()
        offset = int(np.ravel_multi_index(component, item.ufl_shape)) if component else 0
        values = item.x.array[offset :: space.dofmap.bs]
        if id(item) not in self._nodal:
            self._nodal[id(item)] = item, None if nodal_order(space) is None else nodal_dofs(space)
        if (dofs := self._nodal[id(item)][1]) is not None:
            return values, dofs
        if element.is_quadrature and not (element.is_symmetric or space.component()):
            # It has values at its own points only, so their mean stands for the cell.
            means = np.average(values[space.dofmap.list], 1, element.custom_quadrature()[1])
            return means, np.arange(len(means), dtype=np.int32)[:, None]
        return None


class NodeSampler:
    """Evaluates nodes of expressions at the vertices or, for DG0, in the middle of the cells."""

    def __init__(self, layout: Layout, space: fem.FunctionSpace) -> None:
        self.layout, self.cellwise = layout, is_cellwise(space)
        self.space = layout.cell_space if self.cellwise else layout.space
        self.fields = Fields(layout, [self.space])
        self._points = CellPoints(layout, corners=not self.cellwise)
        self._volumes: Floats | None = None

    def extreme(self, node: Node, reduce: Any = np.maximum, *, snap: bool = False) -> Floats:
        """The largest or smallest value that the cells around each node give it."""
        nodes = self.layout.nodes
        if node.uniform:
            return np.full(nodes.size, float(Values(snap=snap)(node)))
        if is_continuous(node):
            return self.continuous([node], reduce, snap=snap)[0]
        (values,) = self._points.evaluate([node], snap=snap)
        return self._reduced(self.fields.nodes[0][self._dofs()], values, reduce)

    def continuous(
        self, items: Sequence[Node], reduce: Any = np.maximum, *, snap: bool = False
    ) -> list[Floats]:
        """The same for several continuous nodes, for which one cell at each vertex will do."""
        chosen, targets = self._representatives
        found = self._points.evaluate(items, chosen, snap=snap)
        return [self._reduced(targets, values, reduce) for values in found]

    def _reduced(self, targets: Indices, values: Any, reduce: Any) -> Floats:
        nodes = self.layout.nodes
        result = np.full(nodes.size, -np.inf if reduce is np.maximum else np.inf)
        with np.errstate(invalid="ignore"):
            reduce.at(result, targets, np.asarray(values, float))
            nodes.accumulate(result, reduce)
        nodes.update(result)
        return result

    def average(self, node: Node) -> Floats:
        """The mean of those values, weighted by the cells' volumes."""
        if self.cellwise or is_continuous(node):
            return self.extreme(node)
        nodes, (cells, count) = self.layout.nodes, self._points.shape
        if self._volumes is None:
            space = self.layout.cell_space
            form = compile_form(ufl.TestFunction(space) * ufl.dx)
            self._volumes = fem.assemble_vector(form).array[space.dofmap.list[:cells, 0]]
        weights, targets = np.repeat(self._volumes, count), self.fields.nodes[0][self._dofs()]
        (values,) = self._points.evaluate([node])
        sums = np.column_stack(
            [np.bincount(targets, w, nodes.size) for w in (weights * values, weights)]
        ).astype(float)
        with np.errstate(invalid="ignore"):
            nodes.accumulate(sums)
            nodes.update(sums)
            mean = sums[:, 0] / sums[:, 1]
        # Where all cells agree, rounding must not move the value.
        return np.clip(mean, self.extreme(node, np.minimum), self.extreme(node, np.maximum))

    def nodes_of_cells(self, cells: Mask) -> Mask:
        """The nodes that belong to any of the marked cells, on any rank."""
        nodes, marks = self.layout.nodes, np.zeros(self.layout.nodes.size, bool)
        marks[self.fields.nodes[0][self._dofs().reshape(self._points.shape)[cells]]] = True
        nodes.accumulate(marks, np.logical_or)
        nodes.update(marks)
        return marks

    def _dofs(self) -> Any:
        return self.space.dofmap.list[: self.layout.owned_cells].ravel()

    @cached_property
    def _representatives(self) -> tuple[Any, Indices]:
        """One corner of a cell for each dof, and its node."""
        dofs, found = self._dofs(), np.full(len(self.fields.nodes[0]), -1)
        found[dofs] = np.arange(len(dofs))
        return found[found >= 0], self.fields.nodes[0][found >= 0]


class NodalValues:
    """The values of a scalar expression, free of the unknowns, at the nodes of one field."""

    def __init__(self, fields: Fields, field: int, expression: Any) -> None:
        self._node = Reader()(ufl.as_ufl(expression))
        self._sampler = NodeSampler(fields.layout, fields.spaces[field])

    def evaluate(self, reduce: Callable[..., Any] | None = None) -> Floats:
        """A new array with a value for each node; only the field's own nodes count. Collective.

        Args:
            reduce: Where the expression jumps, `np.maximum` or `np.minimum` takes the largest or
                smallest one-sided value. The default is their lumped average.
        """
        for function in functions_in([self._node]):
            function.x.scatter_forward()
        if reduce is None:
            return self._sampler.average(self._node)
        return self._sampler.extreme(self._node, reduce)


def functions_in(nodes: Sequence[Node]) -> list[fem.Function]:
    """The functions that some nodes read."""
    items = subexpressions(*(field.payload[0] for field in leaves(nodes, "field")))
    return [item for item in items if isinstance(item, fem.Function)]
