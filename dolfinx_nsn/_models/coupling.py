"""The dual part of a Lagrangian: from linear equations, or from the user's own Lagrangian."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._models.bounds import NodalAffine
from dolfinx_nsn._models.conditions import Condition, dirichlet_values, fields_of
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm, Watch, compile_form
from dolfinx_nsn._spaces.layout import Fields, Layout, is_cellwise
from dolfinx_nsn._spaces.nodal import NodalValues
from dolfinx_nsn._symbolic.constraints import Affine, Weak, derivative, is_affine


def at_zero(form: ufl.Form, functions: Sequence[fem.Function]) -> ufl.Form:
    """A form with zero in place of some functions."""
    return ufl.replace(form, {f: fem.Function(f.function_space, name=f.name) for f in functions})


class DiscreteCoupling:
    """Assembles a `Coupling`.

    The dual fields are the given dual functions' and then one for each nodal or weak equation.

    Args:
        primal: The fields of the unknowns.
        unknowns: Their functions.
        equations: The linear equations.
        bcs: Dirichlet conditions. One on a multiplier's space makes it zero there.
        lagrangian: A functional that is concave and quadratic in `duals`.
        duals: Its dual functions.

    Attributes:
        fields: The dual fields.
        coupling: The result of `refresh`, with each integral as an equation. A new object whenever
            it changes.
        nodal: The numbers of each nodal equation, by its dual field.
        dropped: Where the last equations are left out, if anywhere.
        senses: The `Weak.sense` of each integral.
        fixed: The values of dual unknowns with a Dirichlet condition, which `coupling` leaves out.
    """

    dropped: Mask | None = None

    def __init__(
        self,
        primal: Fields,
        unknowns: Sequence[fem.Function],
        equations: Sequence[Affine | Weak],
        bcs: Sequence[fem.DirichletBC],
        lagrangian: ufl.Form | None = None,
        duals: Sequence[fem.Function] = (),
    ) -> None:
        self._primal, self._layout, self._duals = primal, primal.layout, len(duals)
        layout = self._layout
        self.integrals = [e for e in equations if isinstance(e, Weak) and not e.form.arguments()]
        self.senses = np.array([equation.sense for equation in self.integrals], float)
        self.nodewise = [e for e in equations if not any(e is other for other in self.integrals)]
        self.nodal = {
            len(duals) + k: NodalAffine(primal, equation)
            for k, equation in enumerate(self.nodewise)
            if isinstance(equation, Affine)
        }
        # Each dual field's equation, in the form "matrix u + compliance w - target".
        residuals: list[ufl.Form | None] = [-derivative(lagrangian, w) for w in duals]
        spaces = [w.function_space for w in duals]
        for equation in self.nodewise:
            if isinstance(equation, Weak):
                spaces.append(equation.form.arguments()[0].ufl_function_space())
            else:
                cellwise = is_cellwise(primal.spaces[equation.field])
                spaces.append(layout.cell_space if cellwise else layout.space)
            residuals.append(equation.form if isinstance(equation, Weak) else None)
        self.fields = fields = Fields(layout, spaces)

        variables = [*unknowns, *duals]
        blocks = [[None if r is None else derivative(r, f) for f in variables] for r in residuals]
        for residual, row in zip(residuals[: len(duals)], blocks, strict=False):
            if not is_affine(residual, row, variables):
                raise ModelError(
                    "The Lagrangian must be quadratic in w, and its terms in both u and w must be "
                    "linear in each. Move other terms in w to the side of u."
                )
        mixed = [row[: len(unknowns)] for row in blocks]
        self._matrix = MatrixForm(fields, primal, mixed)
        self._compliance = MatrixForm(fields, fields, [row[len(unknowns) :] for row in blocks])
        self._offset = VectorForm(
            fields, [r if r is None else at_zero(r, variables) for r in residuals]
        )
        self._rows = [
            VectorForm(primal, [derivative(e.form, u) for u in unknowns]) for e in self.integrals
        ]
        self._constants = [compile_form(at_zero(e.form, unknowns)) for e in self.integrals]
        self._values = [NodalValues(primal, 0, equation.value) for equation in self.integrals]

        weak = [k for k, residual in enumerate(residuals) if residual is not None]
        self._conditions = [
            Condition(bc, [k for k in fields_of(bc, spaces) if k in weak]) for bc in bcs
        ]
        data = [*residuals, *(part for e in self.integrals for part in (e.form, e.value))]
        data += [expression for nodal in self.nodal.values() for expression in nodal.expressions]
        values = [c.bc for c in self._conditions if any(k < len(duals) for k in c.fields)]
        self._watch, self._current = Watch(layout.comm, data, variables, values), Cache[None]()

    def refresh(self) -> None:
        """Follow changes in the data."""
        self._current.get(self._take_data, self._watch.version())

    def _take_data(self) -> None:
        held, fixed = dirichlet_values(self.fields, self._conditions)
        fixed[~held] = 0.0
        if self.dropped is not None:
            held[:, -self.dropped.shape[1] :] |= self.dropped
        for field in range(self._duals, len(self.fields.spaces)):
            fixed[self.fields.owned_rows(field), self.fields.slots[field]] = 0.0
        self._layout.nodes.update(fixed)
        self.coupling, self.fixed_force = self._assemble(held, fixed)
        self.fixed, self.held = fixed, held

    def _assemble(self, held: Mask, fixed: Floats) -> tuple[Coupling, Floats]:
        layout, graph, fields = self._layout, self._layout.graph, self.fields
        matrix, compliance = self._matrix.assemble(), self._compliance.assemble()
        target = -self._offset.assemble()
        for field, nodal in self.nodal.items():
            slopes, offset, applies = nodal.evaluate()
            volumes, slot = applies * layout.volumes, fields.slots[field].start
            matrix[graph.diagonal, slot] += volumes[:, None] * slopes
            target[:, slot] -= volumes * offset
        integrals = np.zeros((len(self._rows), layout.nodes.size, self._primal.width))
        totals = np.zeros(len(self._rows))
        for k, (row, constant, value) in enumerate(
            zip(self._rows, self._constants, self._values, strict=True)
        ):
            integrals[k] = row.assemble()
            given = value.evaluate()[self._primal.owned_rows(0)]
            number = np.nan_to_num(given, nan=np.inf, posinf=np.inf, neginf=np.inf).max(
                initial=-np.inf
            )
            totals[k] = layout.nodes.max(number) - layout.nodes.sum(fem.assemble_scalar(constant))
        sound = all(np.isfinite(p).all() for p in (matrix, compliance, target, integrals, totals))
        if layout.nodes.max(not sound):
            names = "; ".join(e.name for e in (*self.nodewise, *self.integrals))
            raise ModelError(f"NaN or infinite data in {names or 'the Lagrangian'}. Check it.")
        if self._duals:
            _check_concave(layout, compliance)

        force = graph.multiply(graph.transpose(matrix), fixed)
        graph.multiply_add(compliance, fixed, target, -1.0)
        free, rows = ~held, graph.rows()
        matrix *= free[rows, :, None]
        compliance *= free[rows, :, None] & free[graph.columns, None, :]
        coupling = Coupling(
            matrix, graph.transpose(matrix), compliance, target * free, integrals, totals
        )
        if len(self._primal.spaces) == 1:
            left, flux = (BlockSum.of(graph, part) for part in (coupling.transpose, compliance))
            conserved = conserved_rows(layout, left, flux, integrals)
            coupling = with_conserved(coupling, conserved, layout)
        return coupling, force


def _check_concave(layout: Layout, compliance: Floats) -> None:
    """Test the compliance on single nodes, on constants, and on a few smooth and rough vectors."""
    graph, nodes = layout.graph, layout.nodes
    diagonal = graph.diagonal_of(compliance)
    negative = bool((diagonal < 0).any())
    rough = np.cos(np.outer(nodes.global_numbers(), 1 + np.arange(diagonal.shape[1])) ** 2.0)
    for probe in (np.ones_like(diagonal), rough):
        for _ in range(10):
            product = graph.multiply(compliance, probe)
            negative |= nodes.dot(probe, product) < -1e-10 * nodes.dot(probe, diagonal * probe)
            probe = probe - 0.5 * product / np.where(diagonal > 0, diagonal, np.inf)
            nodes.update(probe)
    fault = "The Lagrangian is not concave in w. Check the sign of its quadratic terms in w."
    refuse_if(layout.comm, fault if negative else None)


def conserved_rows(
    layout: Layout, transpose: BlockSum, compliance: BlockSum, integrals: Floats
) -> tuple[sp.csr_array, list[int]]:
    """The integrals of u that a coupling with these parts fixes on each piece of the mesh.

    A dual slot gives one if the compliance is blind to its constants. Returns the rows, with
    those of the coupling's own integrals last, and these slots.
    """
    nodes, (count, piece), (width, dual_width) = layout.nodes, layout.pieces, transpose.shape
    owned, size = nodes.owned * width, nodes.size * width
    rows, slots, ones = [], [], np.ones((nodes.size, 1))
    for slot, unit in enumerate(np.eye(dual_width)):
        columns = [
            part.between(np.eye(part.shape[0]), unit[None]) for part in (transpose, compliance)
        ]
        row, leak = (column.multiply(ones).ravel() for column in columns)
        parts = row, leak, *(column.magnitudes for column in columns)
        length, leak, entries, flux = nodes.sum([np.abs(part).sum() for part in parts])
        if leak <= 1e-12 * flux and length > 1e-12 * entries:
            where = np.repeat(piece, width), np.arange(owned, dtype=np.int32)
            rows.append(sp.csr_array((row[:owned], where), (count, size)))
            slots.append(slot)
    integrals = integrals.reshape(len(integrals), size).copy()
    integrals[:, owned:] = 0.0
    result = sp.vstack([*rows, sp.csr_array(integrals)], format="csr")
    result.eliminate_zeros()
    return result, slots


def with_conserved(
    coupling: Coupling, conserved: tuple[sp.csr_array, list[int]], layout: Layout
) -> Coupling:
    """The coupling with the result of `conserved_rows` and the values of those integrals."""
    (rows, slots), (count, piece) = conserved, layout.pieces
    if not rows.shape[0]:
        return coupling
    sums = [np.bincount(piece, coupling.target[: len(piece), slot], count) for slot in slots]
    return replace(coupling, conserved=(rows, np.append(layout.nodes.sum(sums), coupling.totals)))
