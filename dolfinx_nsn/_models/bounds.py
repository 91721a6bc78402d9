"""Nodal bounds, Dirichlet values and fixed sums, evaluated at the nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import FeasibleSet
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.conditions import Condition, dirichlet_values
from dolfinx_nsn._spaces.assembly import VectorForm, Watch
from dolfinx_nsn._spaces.layout import Fields, is_cellwise
from dolfinx_nsn._spaces.nodal import VERTEX_RULE, NodalValues
from dolfinx_nsn._symbolic.constraints import Affine


class NodalAffine:
    """The numbers in an `Affine` at each node."""

    def __init__(self, fields: Fields, affine: Affine) -> None:
        self._fields, self._affine = fields, affine
        self.cellwise = is_cellwise(fields.spaces[affine.field])
        if any(is_cellwise(fields.spaces[f]) != self.cellwise for f, _ in affine.slopes):
            raise ModelError(
                f"The constraint {self.name} joins values at vertices with values on cells. "
                "Write it as a weak equation, with a test function."
            )
        self.expressions = [affine.offset, *affine.slopes.values()]
        self._weights = None if affine.measure is None else self._lumped(1.0)
        self._values = [self._evaluator(expression) for expression in self.expressions]

    @property
    def name(self) -> str:
        """The constraint's text."""
        return self._affine.name

    def evaluate(self) -> tuple[Floats, Floats, Mask]:
        """The slopes, the offset, and the owned nodes at which the constraint applies."""
        fields = self._fields
        applies = np.zeros(fields.layout.nodes.size, bool)
        applies[fields.owned_rows(self._affine.field)] = True
        if self._weights is not None:
            applies &= self._weights.assemble()[:, 0] > 0
            if not fields.layout.nodes.max(applies.any()):
                raise ModelError(f"The part on which {self.name} holds is empty. Check its tag.")
        offset, *values = (np.where(applies, evaluate(), 0.0) for evaluate in self._values)
        slopes = fields.zeros()
        for (field, component), value in zip(self._affine.slopes, values, strict=True):
            slopes[:, fields.slot(field, component)] = value
        fields.layout.refuse_where(
            np.isnan(offset) | ~np.isfinite(slopes).all(axis=1),
            lambda _, place: f"The constraint {self.name} is NaN {place}. Check the data in it.",
        )
        return slopes, offset, applies

    def _lumped(self, expression: Any) -> VectorForm:
        layout, measure = self._fields.layout, self._affine.measure
        assert measure is not None
        space = layout.cell_space if self.cellwise else layout.space
        measure = measure.reconstruct(metadata=VERTEX_RULE)
        return VectorForm(Fields(layout, [space]), [expression * ufl.TestFunction(space) * measure])

    def _evaluator(self, expression: Any) -> Any:
        if not extract_type(expression, ufl.classes.GeometricFacetQuantity):
            return NodalValues(self._fields, self._affine.field, expression).evaluate
        weights, measure = self._weights, self._affine.measure
        if weights is None or measure is None or measure.integral_type() == "cell":
            raise ModelError(f"{self.name} uses a facet quantity. Write it as on(ds, ...).")
        integrals = self._lumped(expression)
        return lambda: integrals.assemble()[:, 0] / np.maximum(weights.assemble()[:, 0], 1e-300)


class Bounds:
    """The feasible set as the user states it.

    Args:
        fields: The unknowns.
        inequalities: The bounds.
        fixed_sums: For some fields, an equation for the plain sum of their components.
        conditions: The Dirichlet conditions.

    Attributes:
        stated: The result of `refresh`. A new object whenever it changes.
        dirichlet: The unknowns that a Dirichlet condition fixes.
    """

    def __init__(
        self,
        fields: Fields,
        inequalities: Sequence[Affine],
        fixed_sums: dict[int, Affine],
        conditions: Sequence[Condition],
    ) -> None:
        self._fields, self._layout, self._conditions = fields, fields.layout, conditions
        self._inequalities = [NodalAffine(fields, affine) for affine in inequalities]
        self._sums = [NodalAffine(fields, fixed_sums[field]) for field in sorted(fixed_sums)]
        self._summed = tuple(fields.slots[field] for field in sorted(fixed_sums))
        parts = self._inequalities + self._sums
        data = [expression for part in parts for expression in part.expressions]
        self._watch = Watch(self._layout.comm, data, bcs=[c.bc for c in conditions])
        self._stated = Cache[FeasibleSet]()

    def refresh(self) -> None:
        """Follow changes in the data."""
        self.stated = self._stated.get(self._evaluate, self._watch.version())

    def _evaluate(self) -> FeasibleSet:
        fields, nodes = self._fields, self._layout.nodes
        self.dirichlet, values = dirichlet_values(fields, self._conditions)
        lower, upper = fields.zeros(), fields.zeros()
        for field, slots in enumerate(fields.slots):
            lower[fields.owned_rows(field), slots] = -np.inf
            upper[fields.owned_rows(field), slots] = np.inf
        for inequality in self._inequalities:
            below, above = self._limits(inequality)
            np.maximum(lower, below, out=lower)
            np.minimum(upper, above, out=upper)
        nodes.update(lower)
        nodes.update(upper)
        self.check(FeasibleSet(lower, upper), "The bounds")

        values[~self.dirichlet] = 0.0
        rounding = NOISE * nodes.max(np.abs(finite(lower, upper, values)).max(initial=0))
        self._layout.refuse_where(
            self.dirichlet & ((values < lower - rounding) | (values > upper + rounding)),
            lambda at, place: (
                f"The Dirichlet value {values[at]:g} {place} lies outside the bounds "
                f"[{lower[at]:g}, {upper[at]:g}]. Change one of them."
            ),
        )
        fixed = np.clip(values, lower, upper)[self.dirichlet]
        lower[self.dirichlet] = upper[self.dirichlet] = fixed
        if not self._sums:
            return FeasibleSet(lower, upper)
        totals = []
        for equation, slots in zip(self._sums, self._summed, strict=True):
            slopes, offset, applies = equation.evaluate()
            totals.append(-offset / np.where(applies, slopes[:, slots.start], 1.0))
        return FeasibleSet(lower, upper, np.column_stack(totals), self._summed)

    def _limits(self, inequality: NodalAffine) -> tuple[Floats, Floats]:
        slopes, offset, applies = inequality.evaluate()
        present = np.abs(slopes) > NOISE * np.abs(slopes).max(axis=1, keepdims=True)
        self._layout.refuse_where(
            present.sum(axis=1) > 1,
            lambda _, place: (
                f"The constraint {inequality.name} joins several unknowns {place}, so "
                "it cannot be read as bounds. Bound single components. Or, for a <= b, add a slack "
                "unknown s >= 0 and the weak equation (a + s - b)*v*m == 0, where v is a test "
                "function and m the measure on which it holds."
            ),
        )
        self._layout.refuse_where(
            applies & np.where(present.any(axis=1), offset == np.inf, offset > 0),
            lambda _, place: f"No value meets the constraint {inequality.name} {place}. Check it.",
        )
        limit = 0.0 - offset[:, None] / np.where(present, slopes, 1.0)
        return (
            np.where(present & (slopes < 0), limit, -np.inf),
            np.where(present & (slopes > 0), limit, np.inf),
        )

    def check(self, feasible: FeasibleSet, subject: str) -> None:
        """Refuse a feasible set that is empty at some node. Bounds that touch are made equal."""
        lower, upper = feasible.lower, feasible.upper
        largest = self._layout.nodes.max(np.abs(finite(lower, upper)).max(initial=0))
        # Rounding in the bounds themselves, and in larger numbers from which they may come.
        overlap = np.minimum(NOISE * largest, 1e-14 * np.abs(finite(upper)[0]) + 1e-16 * largest)
        self._layout.refuse_where(
            lower > upper + overlap,
            lambda at, place: (
                f"{subject} cross {place}: the lower bound {lower[at]:g} is above the "
                f"upper bound {upper[at]:g}. Change the constraints so that some value meets them."
            ),
        )
        np.minimum(lower, upper, out=lower)
        if feasible.total is None:
            return
        for equation, slots, total in zip(self._sums, feasible.sums, feasible.total.T, strict=True):
            rounding = NOISE * np.abs(total) + 1e-14 * largest
            least, most = lower[:, slots].sum(axis=1), upper[:, slots].sum(axis=1)
            self._refuse_sum(equation, (least > total + rounding) | (most < total - rounding))

    def _refuse_sum(self, equation: NodalAffine, infeasible: Mask) -> None:
        self._layout.refuse_where(
            infeasible,
            lambda _, place: (
                f"The constraint {equation.name} is infeasible {place}: no values within the "
                "bounds and Dirichlet conditions have that sum. Change one of them."
            ),
        )


def finite(*arrays: Floats) -> Floats:
    """The arrays stacked, with zero for each infinity."""
    return np.nan_to_num(arrays, posinf=0.0, neginf=0.0)
