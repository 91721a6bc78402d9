"""Random loads that do not depend on how a mesh is numbered or shared out.

Each random number is a hash of its place in space, and of the stream that the caller names.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.jit import helper, kernel
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._spaces.element_matrices import BilinearForm
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._spaces.vertices import geometry_nodes

type Keys = NDArray[np.uint64]
type Singles = NDArray[np.float32]

# Coordinates count up to so many bits of the mesh's diameter.
_BITS = 36
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def _mixed(z: Any) -> Any:
    """The finaliser of Steele, Lea and Flood's SplitMix64, for one key or an array of them."""
    z = (z ^ z >> np.uint64(30)) * _FACTORS[0]
    z = (z ^ z >> np.uint64(27)) * _FACTORS[1]
    return z ^ z >> np.uint64(31)


_mixed_in_kernel = helper(_mixed)


def normals(keys: Keys, stream: Sequence[int], count: int) -> Singles:
    """`count` rows of standard normal numbers, with a column for each key, by Box and Muller."""
    offsets = np.random.SeedSequence(list(stream)).generate_state((count + 1) // 2, np.uint64)
    x, y = result = np.empty((2, len(offsets), len(keys)), np.float32)
    _uniforms(keys, offsets, x, y)
    radii = np.sqrt(np.abs(np.log(x, out=x), out=x) * 2)
    np.multiply(radii, np.cos(y, out=x), out=x)
    np.multiply(radii, np.sin(y, out=y), out=y)
    return result.reshape(2 * len(offsets), len(keys))[:count]


@kernel
def _uniforms(keys: Keys, offsets: Keys, shares: Singles, angles: Singles) -> None:
    """Two from each hash."""
    for pair in range(len(offsets)):
        for k in range(len(keys)):
            z = _mixed_in_kernel(keys[k] + offsets[pair])
            shares[pair, k] = (np.uint32(z) + 0.5) * 2.0**-32
            angles[pair, k] = np.uint32(z >> np.uint64(32)) * (2 * np.pi * 2.0**-32)


def _dof_keys(layout: Layout, space: fem.FunctionSpace) -> Keys:
    """One for each block of dofs. Periodic twins have different ones."""
    points = layout.mesh.geometry.x[geometry_nodes(space)]
    keys = np.zeros(len(points), np.uint64)
    for column in np.rint(points.T * (2.0**_BITS / layout.diameter)).astype(np.int64):
        keys = _mixed(keys + column.view(np.uint64) + _GOLDEN)
    return keys


def node_keys(layout: Layout) -> Keys:
    """One for each node, with current ghosts. Collective."""
    keys = np.zeros(layout.nodes.size, np.uint64)
    np.maximum.at(keys, layout.nodes_of(layout.space), _dof_keys(layout, layout.space))
    layout.nodes.accumulate(keys, np.maximum)
    layout.nodes.update(keys)
    return keys


class GaussianLoad:
    """Vectors whose covariance is the matrix of a symmetric form on a P1 or Q1 space.

    Each cell adds the Cholesky factor of its element matrix times its own random numbers. Where
    that matrix is indefinite, the negative part is left out. All calls are collective.
    """

    def __init__(self, layout: Layout, form: ufl.Form) -> None:
        self._nodes, self._form = layout.nodes, BilinearForm(layout, form, (0, 0))
        space = form.arguments()[0].ufl_function_space()
        self._width = space.dofmap.bs
        dofs = space.dofmap.list[: layout.owned_cells]
        corners = _dof_keys(layout, space)[dofs]
        self._keys, order = _mixed(corners.sum(axis=1)), corners.argsort(axis=1)
        self._rows = layout.nodes_of(space)[np.take_along_axis(dofs, order, 1)].T.copy()
        self._places = order.argsort(axis=1)

    def refresh(self) -> None:
        """Follow the form's data."""
        self._factors = factors = self._form.element_matrices(self._places)
        floors = CANCELLED * np.abs(np.einsum("aac->ac", factors))
        for k in range(len(factors)):
            pivot, column = factors[k, k], factors[k:, k]
            column /= np.sqrt(np.where(pivot > floors[k], pivot, np.inf))
            # A semidefinite matrix meets this by itself. In others, a small pivot would not.
            most = np.sqrt(np.maximum(np.einsum("aac->ac", factors[k + 1 :, k + 1 :]), 0.0))
            np.clip(column[1:], -1.001 * most, 1.001 * most, out=column[1:])
            factors[k + 1 :, k + 1 :] -= column[1:, None] * column[None, 1:]
            factors[k, k + 1 :] = 0.0

    def draw(self, stream: Sequence[int], width: int) -> Floats:
        """A vector with current ghosts. A scalar form gives `width` independent columns."""
        result, size = self._nodes.zeros(width), len(self._factors)
        for copy in range(width // self._width):
            numbers = normals(self._keys, [*stream, copy], size)
            _add_loads(self._factors, numbers, self._rows, result, copy * self._width)
        self._nodes.accumulate(result)
        self._nodes.update(result)
        return result


@kernel
def _add_loads(
    factors: Floats, numbers: Singles, rows: Indices, result: Floats, first: int
) -> None:
    """Add each cell's triangular factor times its numbers, from the slot `first` on."""
    width = len(factors) // len(rows)
    for a in range(len(factors)):
        corner, slot = a // width, first + a % width
        for cell in range(rows.shape[1]):
            load = 0.0
            for b in range(a + 1):
                load += factors[a, b, cell] * numbers[b, cell]
            result[rows[corner, cell], slot] += load
