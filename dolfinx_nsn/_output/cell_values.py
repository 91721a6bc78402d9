"""A function of any element as a table that no numbering or partition of its mesh changes."""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices, Indices
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._output.files import on_first_rank
from dolfinx_nsn._output.gathering import gather_rows, scatter_rows
from dolfinx_nsn._spaces.compiling import compile_expression

# Points that differ by this fraction of their cell are the same.
_TOLERANCE = 1e-7
# The dense matrices of so many entries are held at a time.
_BATCH_ENTRIES = 2**21


class CellValues:
    """Saves and restores the functions of a space. All calls are collective.

    A table has a row for each cell, in any order: the coordinates of its corners, and then the
    function's values on a lattice in it. The lattice has the symmetries of the cell and determines
    the function. So `scatter` recovers it to rounding on the same mesh, however that is partitioned
    and however its cells, and the corners of each, are ordered::

        table = CellValues(f.function_space).gather(f.x.array)  # write it on rank 0
        g.x.array[:] = CellValues(g.function_space).scatter(table)  # read on rank 0

    Args:
        space: A space of any element, vector-valued and mixed ones included.

    Attributes:
        columns: The length of a table's rows.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, element = space.mesh, space.ufl_element()
        self._space, self._comm = space, mesh.comm
        if element.is_quadrature:
            self._lattice = space.element.interpolation_points
        else:
            pieces = 1 if element.polyset_type == basix.PolysetType.standard else 2
            self._lattice = basix.create_lattice(
                mesh.basix_cell(),
                pieces * element.embedded_superdegree,
                basix.LatticeType.equispaced,
                exterior=True,
            )
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        self._corner_weights = linear.tabulate(0, self._lattice)[0, :, :, 0]
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self._cells = np.arange(owned, dtype=np.int32)
        self._corner_shape = linear.dim, mesh.geometry.dim
        self._corner_columns = linear.dim * mesh.geometry.dim
        self._value_columns = len(self._lattice) * int(np.prod(space.value_shape))
        self.columns = self._corner_columns + self._value_columns

    def gather(self, array: Floats) -> Floats:
        """On rank 0, the table of a function's `x.array`; elsewhere, a table without rows."""
        function, expression = self._sampler
        function.x.array[:] = array
        function.x.scatter_forward()
        values = expression.eval(self._space.mesh, self._cells).reshape(-1, self._value_columns)
        corners = self._corners().reshape(-1, self._corner_columns)
        return gather_rows(self._comm, np.hstack([corners, values]))

    def scatter(self, table: Floats | None) -> Floats:
        """The `x.array`, ghosts included, of the function whose table rank 0 passes.

        Raises:
            ModelError: The table is of another mesh or element. The message is a clause that says
                how they differ.
        """
        midpoints = gather_rows(self._comm, self._corners().mean(axis=1))
        ordered = on_first_rank(self._comm, lambda: self._in_order(table, midpoints))
        rows = scatter_rows(self._comm, ordered, len(self._cells))
        dofmap = self._space.dofmap
        dofs = dofmap.list[self._cells, :, None] * dofmap.bs + np.arange(dofmap.bs)
        coefficients = self._fit(rows, dofmap.list.shape[1] * dofmap.bs)
        sums, counts = (la.vector(dofmap.index_map, dofmap.index_map_bs) for _ in range(2))
        for vector, weights in ((sums, coefficients.ravel()), (counts, None)):
            vector.array[:] = np.bincount(dofs.ravel(), weights, len(vector.array))
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        return sums.array / counts.array

    @cached_property
    def _sampler(self) -> tuple[fem.Function, fem.Expression]:
        function = fem.Function(self._space)
        return function, compile_expression(self._comm, function, self._lattice)

    @cached_property
    def _basis(self) -> fem.Expression:
        return compile_expression(self._comm, ufl.TestFunction(self._space), self._lattice)

    def _corners(self) -> Floats:
        geometry, (corners, dimension) = self._space.mesh.geometry, self._corner_shape
        return geometry.x[geometry.dofmaps[0][self._cells, :corners], :dimension]

    def _saved_corners(self, rows: Floats) -> Floats:
        return rows[:, : self._corner_columns].reshape(-1, *self._corner_shape)

    def _in_order(self, table: Floats | None, midpoints: Floats) -> Floats:
        """The row of the cell that is nearest to each midpoint."""
        from scipy.spatial import KDTree  # Slow to import.

        if table is None or table.shape[1:] != (self.columns,):
            raise ModelError("it has another element")
        if len(table) != len(midpoints):
            raise ModelError(f"it has {len(table):,} cells, and this one has {len(midpoints):,}")
        if not np.isfinite(table).all():
            raise ModelError("it has values that are not finite")
        saved = self._saved_corners(table).mean(axis=1)
        rows: GlobalIndices = KDTree(saved, balanced_tree=False).query(midpoints)[1]
        return table[rows]

    def _fit(self, rows: Floats, dofs: int) -> Floats:
        """In each cell, the c that minimises |B c - v|: B is the basis, and v the saved values."""
        basis, corners, fault = self._basis, self._corners(), None
        result = np.empty((len(rows), dofs))
        for cells in self._batches(self._value_columns * max(dofs, len(self._lattice))):
            here = self._corner_weights @ corners[cells]
            saved = self._corner_weights @ self._saved_corners(rows[cells])
            distances = abs(here[:, :, None] - saved[:, None]).max(axis=3)
            size = np.ptp(corners[cells], axis=1).max(axis=1)
            tolerance = _TOLERANCE * size + 64 * np.finfo(float).eps * abs(here).max()
            if (distances.min(axis=2).max(axis=1) > tolerance).any():
                fault = "it has other cells"
            values = rows[cells, self._corner_columns :].reshape(len(cells), len(self._lattice), -1)
            values = np.take_along_axis(values, distances.argmin(axis=2)[:, :, None], axis=1)
            q, r = np.linalg.qr(basis.eval(self._space.mesh, cells).reshape(len(cells), -1, dofs))
            result[cells] = np.linalg.solve(r, q.mT @ values.reshape(len(cells), -1, 1))[:, :, 0]
        refuse_if(self._comm, fault)
        return result

    def _batches(self, entries_per_cell: int) -> Iterator[Indices]:
        size = max(_BATCH_ENTRIES // entries_per_cell, 1)
        return (self._cells[start : start + size] for start in range(0, len(self._cells), size))
