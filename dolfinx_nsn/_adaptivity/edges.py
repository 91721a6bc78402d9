"""The edges of a simplex mesh, and their bubbles: 4 times the product of the ends' hats."""

from math import factorial
from typing import Any

import basix
import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._adaptivity.roots import DIRECTION
from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.jit import kernel
from dolfinx_nsn._spaces.layout import Layout


class Edges:
    """The edges that this rank owns, with periodic twins merged. All calls are collective.

    Attributes:
        ends: The local nodes at the two ends of each edge.
        vectors: From the first end to the second.
        integrals: The integral of each bubble.
        masses: The integral of its square.
        corners: The local nodes of each owned cell.
        volumes: The volume of each owned cell.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, graph, nodes, mesh = layout, layout.graph, layout.nodes, layout.mesh
        d, cells = mesh.topology.dim, layout.owned_cells
        self.corners: Indices = layout.nodes_of(layout.space)[layout.space.dofmap.list[:cells]]
        pairs = np.array(basix.topology(mesh.basix_cell())[1])

        # An edge is the entry of the graph that leads from its lower global number to its higher.
        numbers, rows = nodes.global_numbers(), graph.rows()[: graph.owned_entries]
        own = np.flatnonzero(numbers[rows] <= numbers[graph.columns[: len(rows)]])
        self._halo = graph.entry_halo()
        self._entries = np.empty((cells, len(pairs)), np.int32)
        self.volumes, self._gradients = np.empty(cells), np.empty((cells, d + 1, 3))
        sums, laplacian = np.zeros((graph.entries, 5)), nodes.zeros()
        _measure(
            mesh.geometry.x,
            mesh.geometry.dofmaps[0],
            self.corners,
            pairs,
            numbers,
            graph.starts,
            graph.columns,
            factorial(d),
            self._entries,
            self.volumes,
            self._gradients,
            sums,
            laplacian,
        )
        self._halo.accumulate(sums)
        nodes.accumulate(laplacian)
        nodes.update(laplacian)
        self._own = own = own[sums[own, 0] > 0]
        sums = sums.take(own, axis=0)
        self._patches, gdim = sums[:, 0].copy(), mesh.geometry.dim
        self.vectors = sums[:, 2 : 2 + gdim] / sums[:, :1]
        # Which end comes first must not depend on the partition.
        turned = self.vectors @ DIRECTION[:gdim] < 0
        self.vectors[turned] *= -1
        ends = np.array([rows[own], graph.columns[own]])
        self.ends: Indices = np.where(turned, ends[::-1], ends)
        self.integrals = 4 / ((d + 1) * (d + 2)) * self._patches
        self.masses = 64 * factorial(d) / factorial(d + 4) * self._patches
        self._stiffness = 32 / ((d + 1) * (d + 2)) * sums[:, 1]
        self._laplacian = laplacian

    def middle(self, vector: Floats) -> Floats:
        """The values at the midpoints, of a vector with current ghosts."""
        return 0.5 * (vector.take(self.ends[0], axis=0) + vector.take(self.ends[1], axis=0))

    def assemble(self, local: Floats, dofs: Indices) -> Floats:
        """Add up a vector of the bubble element, whose cells have these degrees of freedom."""
        sums = np.zeros((self._layout.graph.entries, local.shape[1]))
        _add_rows(self._entries, dofs, local, sums)
        self._halo.accumulate(sums)
        return sums.take(self._own, axis=0)

    def share(self, values: Floats) -> Floats:
        """Spread a number for each edge over the cells around it, by their volumes."""
        densities = np.zeros(self._layout.graph.entries)
        densities[self._own] = values / self._patches
        self._halo.update(densities)
        return self.volumes * (densities.take(self._entries) @ np.ones(self._entries.shape[1]))

    def diagonal(self, entries: Floats, combine: Any = np.minimum) -> Floats:
        """What P1 matrices, one in each column, would have on their diagonals for the bubbles.

        A matrix is read as diffusion plus reaction, with coefficients that `combine` takes from
        the ends. That is exact where they are constant and isotropic.
        """
        layout, graph = self._layout, self._layout.graph
        sums = np.ascontiguousarray(np.maximum(np.add.reduceat(entries, graph.starts[:-1]), 0.0))
        rest = np.ascontiguousarray(
            entries[graph.diagonal] - 2 / (layout.mesh.topology.dim + 2) * sums
        )
        layout.nodes.update(sums)
        layout.nodes.update(rest)
        diffusion = np.maximum(rest, 0.0) / self._laplacian[:, None]
        return sum(
            weights[:, None] * combine(*coefficient.take(self.ends, axis=0))
            for coefficient, weights in (
                (diffusion, self._stiffness),
                (sums / layout.volumes[:, None], self.masses),
            )
        )

    def gradients(self, vector: Floats) -> Floats:
        """The gradient in each owned cell, by axis and component."""
        slopes = self._gradients[:, :, : self.vectors.shape[1]]
        return np.einsum("iax,iac->ixc", slopes, vector.take(self.corners, axis=0))

    def sag(self, vector: Floats) -> Floats:
        """How far a smooth function with these nodal values lies above each chord's middle."""
        nodes, (cells, count) = self._layout.nodes, self.corners.shape
        starts = np.arange(0, cells * count + 1, count)
        weights = np.repeat(self.volumes / count, count)
        sums = sp.csc_array((weights, self.corners.ravel(), starts), (nodes.size, cells))
        shape = self.vectors.shape[1], vector.shape[1]
        mean = sums @ self.gradients(vector).reshape(cells, shape[0] * shape[1])
        mean = np.ascontiguousarray(mean / self._layout.volumes[:, None]).reshape(-1, *shape)
        nodes.accumulate(mean)
        nodes.update(mean)
        return np.einsum("ix,ixc->ic", self.vectors, mean[self.ends[0]] - mean[self.ends[1]]) / 8


@kernel
def _add_rows(targets: Indices, sources: Indices, rows: Floats, result: Floats) -> None:
    for cell in range(len(targets)):
        for k in range(targets.shape[1]):
            for c in range(rows.shape[1]):
                result[targets[cell, k], c] += rows[sources[cell, k], c]


@kernel
def _measure(
    x: Floats,
    points: Indices,
    corners: Indices,
    pairs: Any,
    numbers: Any,
    starts: Indices,
    columns: Indices,
    simplices: int,
    entries: Indices,
    volumes: Floats,
    gradients: Floats,
    sums: Floats,
    laplacian: Floats,
) -> None:
    """Find each cell's edges, volume and hat gradients, and add its share of the integrals.

    An entry of `sums` gets the volume, and that times its stiffness and times its vector.
    """
    d = corners.shape[1] - 1
    for cell in range(len(corners)):
        g, volume = gradients[cell], 1.0 / simplices
        # Each corner in turn joins the face of those before it, and stands at a height above it.
        for k in range(d + 1):
            for axis in range(3):
                g[k, axis] = x[points[cell, k], axis] - x[points[cell, 0], axis]
            e0, e1, e2 = g[k, 0], g[k, 1], g[k, 2]
            for j in range(1, k):
                weight = e0 * g[j, 0] + e1 * g[j, 1] + e2 * g[j, 2]
                for axis in range(3):
                    g[k, axis] -= weight * (x[points[cell, j], axis] - x[points[cell, 0], axis])
            if k > 0:
                square = g[k, 0] ** 2 + g[k, 1] ** 2 + g[k, 2] ** 2
                volume *= square**0.5
                for axis in range(3):
                    g[k, axis] /= square
            for j in range(k):
                weight = e0 * g[j, 0] + e1 * g[j, 1] + e2 * g[j, 2] + (j == 0)
                for axis in range(3):
                    g[j, axis] -= weight * g[k, axis]
        volumes[cell] = volume
        for k in range(d + 1):
            laplacian[corners[cell, k]] += volume * (g[k, 0] ** 2 + g[k, 1] ** 2 + g[k, 2] ** 2)
        for k in range(len(pairs)):
            a, b = pairs[k, 0], pairs[k, 1]
            if numbers[corners[cell, a]] > numbers[corners[cell, b]]:
                a, b = b, a
            entry = starts[corners[cell, a]]
            while columns[entry] != corners[cell, b]:
                entry += 1
            entries[cell, k] = entry
            sums[entry, 0] += volume
            for axis in range(3):
                p, q = g[a, axis], g[b, axis]
                sums[entry, 1] += volume * (p * p + p * q + q * q)
                sums[entry, 2 + axis] += volume * (
                    x[points[cell, b], axis] - x[points[cell, a], axis]
                )
