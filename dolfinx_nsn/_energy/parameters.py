"""Numbers and Constants as parameters of compiled forms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.calculus import Slots, Values
from dolfinx_nsn._symbolic.nodes import ZERO, Node, Variable
from dolfinx_nsn._symbolic.translation import to_ufl

# The UFL expression that each variable stands for.
type Meaning = Callable[[Variable], Any]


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

    def to_ufl(self, nodes: Sequence[Node], meaning: Meaning | None = None) -> list[Any]:
        """UFL for nodes with slots; `meaning` maps variables. No slot may be added afterwards."""
        if self._constant is None and self.contents:
            self._constant = fem.Constant(self._mesh, np.zeros(len(self.contents)))

        def terminal(node: Node) -> Any:
            if node.op == "slot":
                return self._constant[node.payload]
            assert meaning is not None
            return meaning(node.payload)

        return to_ufl(nodes, terminal)

    def update(self) -> None:
        """Take over the current values."""
        if self._constant is not None:
            values = Values()
            self._constant.value[:] = [values(node) for node, _ in self.contents]
