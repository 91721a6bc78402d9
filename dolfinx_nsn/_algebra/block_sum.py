"""Block matrices as sums of scalar matrices times constant blocks.

With N components, such a sum takes 1 / N^2 of the memory of its blocks.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dolfinx_nsn._algebra import arrays
from dolfinx_nsn._algebra.arrays import Block, Floats, GlobalIndices, Indices
from dolfinx_nsn._algebra.blocks import Sparse, add_scaled, copy
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.intrinsics import flat, next_index, scratch, shifted
from dolfinx_nsn._algebra.jit import kernel

# A matrix with 1 x 1 blocks, and the block that each of its entries multiplies.
type Term = tuple[Floats, Floats]


class BlockSum:
    """The sum over k of S_k x C_k, plus any other matrix. Neither it nor its parts may change.

    Args:
        graph: The graph.
        shape: The shape of a block.
        terms: The pairs S_k, C_k. Those with the same object for S_k are merged.
        rest: The other matrix, if any.
    """

    def __init__(
        self,
        graph: Graph,
        shape: tuple[int, ...],
        terms: Sequence[Term] = (),
        rest: Floats | None = None,
    ) -> None:
        merged: dict[int, Term] = {}
        for scalars, block in terms:
            merged[id(scalars)] = scalars, block + merged.get(id(scalars), (None, 0.0))[1]
        self.graph, self.shape, self.rest = graph, shape, rest
        self.terms = [(scalars, block) for scalars, block in merged.values() if block.any()]

    @classmethod
    def of(cls, graph: Graph, matrix: Floats, block: Floats | None = None) -> "BlockSum":
        """A matrix. If its blocks are 1 x 1, they multiply `block`, if that is given."""
        if matrix.shape[1:] != (1, 1):
            return cls(graph, matrix.shape[1:], rest=matrix)
        block = np.ones((1, 1)) if block is None else block
        return cls(graph, block.shape, [(matrix, block)])

    def __add__(self, other: "BlockSum") -> "BlockSum":
        rests = [rest for rest in (self.rest, other.rest) if rest is not None]
        rest = np.add(*rests) if len(rests) == 2 else next(iter(rests), None)
        return BlockSum(self.graph, self.shape, self.terms + other.terms, rest)

    def __sub__(self, other: "BlockSum") -> "BlockSum":
        return self + other * -1.0

    def __mul__(self, factor: float | Floats) -> "BlockSum":
        """The product with a number, or entry by entry with a matrix of 1 x 1 blocks."""
        if isinstance(factor, np.ndarray):
            terms = [(factor * scalars, block) for scalars, block in self.terms]
        else:
            terms = [(scalars, factor * block) for scalars, block in self.terms]
        rest = None if self.rest is None else factor * self.rest
        return BlockSum(self.graph, self.shape, terms, rest)

    def between(self, left: Floats, right: Floats) -> "BlockSum":
        """left block right', for each block."""
        terms = [(scalars, left @ block @ right.T) for scalars, block in self.terms]
        rest = self.rest
        if rest is not None and not (_is_identity(left) and _is_identity(right)):
            rest = np.ascontiguousarray(
                np.einsum("ab,kbc,dc->kad", left, rest, right, optimize=True)
            )
        return BlockSum(self.graph, (len(left), len(right)), terms, rest)

    @cached_property
    def dense(self) -> Floats:
        """The matrix with all its blocks. Do not change it."""
        if self.rest is not None and not self.terms:
            return self.rest
        if self.rest is None and len(self.terms) == 1 and self.terms[0][1].tolist() == [[1.0]]:
            return self.terms[0][0]
        terms = self.terms
        if self.shape == (1, 1) and self.rest is None and terms:
            result, terms = terms[0][0] * terms[0][1][0, 0], terms[1:]
        else:
            result = self.graph.zeros(*self.shape) if self.rest is None else self.rest.copy()
        for scalars, block in terms:
            items = np.flatnonzero(block)
            _add_term(scalars, items, block.ravel()[items], result)
        return result

    def selected(self, rows: Indices | None, columns: Indices | None) -> Floats:
        """A new matrix of some rows and columns of the blocks, as listed for each node.

        None lists all of them, and -1 gives zeros.
        """
        graph = self.graph
        rows, columns = (
            np.arange(size, dtype=np.int32)[None] if slots is None else slots
            for slots, size in zip((rows, columns), self.shape, strict=True)
        )
        result = graph.zeros(rows.shape[1], columns.shape[1])
        terms = [(scalars, np.ascontiguousarray(block[None])) for scalars, block in self.terms]
        terms += [] if self.rest is None else [(np.ones((graph.entries, 1, 1)), self.rest)]
        for term in terms:
            _add_selected((graph.starts, graph.columns), term, (rows, columns), result)
        return result

    def multiply(self, x: Floats) -> Floats:
        """The product with a vector whose ghosts are current. The result's ghosts are zero."""
        graph, x = self.graph, np.ascontiguousarray(x)
        result = graph.nodes.zeros(self.shape[0])
        if self.rest is not None:
            graph.multiply_add(self.rest, x, result, 1.0)
        rows, width = result[: graph.nodes.owned], arrays.block(self.shape[0])
        for scalars, block in self.terms:
            if block.size == 1:
                graph.multiply_add(scalars, x, result, block[0, 0])
            else:
                _add_products(graph.sparse(scalars), x @ block.T, rows, width)
        return result

    @cached_property
    def magnitudes(self) -> Floats:
        """For each owned row, a bound on the sum of its entries' magnitudes. Do not change it."""
        graph, result = self.graph, self.graph.nodes.zeros(self.shape[0])
        if self.rest is not None:
            result += graph.multiply_powers(self.rest, 1, graph.nodes.zeros(self.shape[1]) + 1)
        for scalars, block in self.terms:
            result += graph.multiply_powers(scalars, 1, graph.nodes.zeros(1) + 1) * abs(block).sum(
                1
            )
        return result

    def diagonal(self) -> "BlockSum":
        """The same without the coupling between components."""
        identity = np.eye(self.shape[0])
        terms = [(scalars, block * identity) for scalars, block in self.terms]
        rest = None if self.rest is None else self.rest * identity
        return BlockSum(self.graph, self.shape, terms, rest)

    def has_terms_of(self, other: "BlockSum") -> bool:
        """Whether both consist of the same scalar matrices with equal blocks, and nothing else."""
        mine, others = ([(id(s), c.tolist()) for s, c in part.terms] for part in (self, other))
        return mine == others and self.rest is other.rest

    def is_finite(self) -> bool:
        """Whether all entries on this rank are."""
        parts = [part for term in self.terms for part in term]
        return bool(
            np.isfinite([np.sum(part) for part in [*parts, self.rest] if part is not None]).all()
        )


def _is_identity(matrix: Floats) -> bool:
    return np.array_equal(matrix, np.eye(len(matrix)))


@kernel
def _add_term(scalars: Floats, items: GlobalIndices, factors: Floats, result: Floats) -> None:
    """Add each entry times the factors to these items of its block."""
    size = result.shape[1] * result.shape[2]
    if size == 1:
        factor = factors[0]
        for k in range(len(scalars)):
            flat(result)[k] += flat(scalars)[k] * factor
        return
    for k in range(len(scalars)):
        m = np.intp(0)
        while m < len(items):
            flat(result)[k * size + flat(items)[m]] += flat(scalars)[k] * flat(factors)[m]
            m = next_index(m)


@kernel
def _add_selected(
    pattern: tuple[Indices, Indices], term: Term, slots: tuple[Indices, Indices], result: Floats
) -> None:
    """result_kab += S_k C_k[rows_ia, columns_jb]. A table with one row holds everywhere."""
    (starts, neighbours), (scalars, blocks), (rows, columns) = pattern, term, slots
    _, height, width = result.shape
    for i in range(len(starts) - 1):
        own = shifted(flat(rows), min(i, len(rows) - 1) * height)
        for k in range(starts[i], starts[i + 1]):
            other = shifted(flat(columns), min(neighbours[k], len(columns) - 1) * width)
            first = min(k, len(blocks) - 1) * blocks.shape[1]
            for a in range(height):
                source = shifted(flat(blocks), (first + own[a]) * blocks.shape[2])
                target, b = shifted(flat(result), (k * height + a) * width), np.intp(0)
                while own[a] >= 0 and b < width:
                    if other[b] >= 0:
                        target[b] += flat(scalars)[k] * source[other[b]]
                    b = next_index(b)


@kernel
def _add_products(matrix: Sparse, x: Floats, y: Floats, width: Block) -> None:
    """y += S x, for a matrix with 1 x 1 blocks."""
    starts, columns, values = flat(matrix[0]), flat(matrix[1]), flat(matrix[2])
    n, total = len(width), scratch(width, (0,))
    for i in range(len(y)):
        copy(total, shifted(flat(y), i * n), width)
        k = np.intp(starts[i])
        while k < starts[i + 1]:
            add_scaled(total, values[k], shifted(flat(x), columns[k] * n), width)
            k = next_index(k)
        copy(shifted(flat(y), i * n), total, width)
