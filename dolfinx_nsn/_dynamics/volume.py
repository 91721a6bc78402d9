"""The measure of a flow's dynamics."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._spaces.assembly import lumped_mass_matrix, mass_matrix, scalar_matrix
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._spaces.nodal import VERTEX_RULE


class FlowVolume:
    """weight * dx, and the quadrature of products of values.

    Attributes:
        lumped: Whether those products use vertex quadrature.
    """

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self.lumped, weight = model, model.reading.lumped_mass, model.reading.weight
        self._weight = 1 if weight is None else weight
        # A vertex rule would give a node on the axis no mass, so it takes the mean weight there.
        self._mean = None
        if self.lumped and weight is not None:
            self._mean = fem.Function(model.layout.space)
        self._shown, self._mass = Cache[None](), Cache[Floats]()

    def refresh(self) -> None:
        """Follow the model's weight."""
        model, layout = self._model, self._model.layout
        if (mean := self._mean) is not None:

            def show() -> None:
                means = (model.volumes / layout.volumes)[:, None]
                Fields(layout, [layout.space]).write(means, [mean])

            self._shown.get(show, model.volumes)

    def integral(self, integrand: Any, kind: str = "dx", degree: int | None = None) -> ufl.Form:
        """The weighted integral over the cells or, with "ds", over the boundary."""
        rule = {} if degree is None else {"quadrature_degree": degree}
        return self._weight * integrand * ufl.Measure(kind, self._model.layout.mesh, metadata=rule)

    def product(self, integrand: Any, degree: int | None = None) -> ufl.Form:
        """The weighted integral of a product of values, lumped if the flow is."""
        if not self.lumped:
            return self.integral(integrand, degree=degree)
        dx = ufl.Measure("dx", self._model.layout.mesh, metadata=VERTEX_RULE)
        return (1 if self._mean is None else self._mean) * integrand * dx

    @property
    def mass(self) -> Floats:
        """The scalar mass matrix."""
        layout = self._model.layout
        if self._model.reading.weight is None:
            return (lumped_mass_matrix if self.lumped else mass_matrix)(layout)
        return self._mass.get(
            lambda: scalar_matrix(layout, lambda u, v: self.product(u * v)), self._model.volumes
        )

    def apply(self, matrix: Floats, vector: Floats) -> Floats:
        """A matrix times a vector. One with 1 x 1 blocks acts on each column."""
        graph, width = self._model.layout.graph, vector.shape[1]
        if matrix.shape[2] == width:
            return graph.multiply(matrix, np.ascontiguousarray(vector))
        return BlockSum.of(graph, matrix, np.eye(width)).multiply(vector)

    def solve(self, matrix: Floats, vector: Floats) -> Floats:
        """The reverse of `apply` for a mass matrix with any weight, by conjugate gradients."""
        nodes, diagonal = self._model.nodes, self._model.layout.graph.diagonal_of(matrix)
        scale = 1 / np.where(diagonal > 0, diagonal, np.inf)
        x, direction, residual = np.zeros_like(vector), np.zeros_like(vector), vector.copy()
        first = last = nodes.dot(residual, scale * residual)
        while (size := nodes.dot(residual, scale * residual)) > NOISE**2 * first:
            direction, last = scale * residual + size / last * direction, size
            nodes.update(direction)
            image = self.apply(matrix, direction)
            step = size / nodes.dot(direction, image)
            x += step * direction
            residual -= step * image
        return x
