"""The derivatives of residuals and sources in the fields, and what keeps them finite.

A derivative is never assembled. It is a linear form in directions, which are functions here.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._dynamics.unknowns import Copies, Unknowns
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.translation import subexpressions

# Far below any gradient that matters, while its eighth power is still a number.
_TINY_GRADIENT = 1e-30
# The slope of a normal is 1 / |gradient|, which in a pure phase only measures the solver's error.
# So derivatives add this share of a function's range over the mesh's diameter.
_FAINT = 1e-6


class Tangent:
    """Guards gradients, and differentiates along directions.

    Attributes:
        directions: The direction in each field and potential that a derivative holds.
    """

    def __init__(self, unknowns: Unknowns, layout: Layout) -> None:
        self.directions, self._layout = Copies(unknowns), layout
        self._guards: dict[fem.Function, tuple[fem.Constant, fem.Constant]] = {}

    def guarded(self, item: Any) -> Any:
        """A form or an expression, but defined in a pure phase if it depends on a normal."""
        if not _singular_parts(item):
            return item
        item = expand_derivatives(item)
        parts = _singular_parts(item)
        gradients = [g for part in parts for g in subexpressions(part) if _is_plain_gradient(g)]
        shifts = {gradient: gradient + self._shift(gradient) for gradient in gradients}
        return ufl.replace(item, {part: ufl.replace(part, shifts) for part in parts})

    def _shift(self, gradient: Any) -> Any:
        (function,), mesh = gradient.ufl_operands, self._layout.mesh
        if function not in self._guards:
            self._guards[function] = tuple(fem.Constant(mesh, _TINY_GRADIENT) for _ in range(2))
        # No two are parallel, and none lies on an axis or a diagonal.
        first = 2 + list(self._guards).index(function)
        direction = (first + np.arange(np.prod(gradient.ufl_shape))) ** -0.5
        return self._guards[function][0] * ufl.as_tensor(
            direction.reshape(gradient.ufl_shape).tolist()
        )

    def linearised(self, form: ufl.Form) -> ufl.Form:
        """A guarded form as it is to be differentiated."""
        form = ufl.replace(form, dict(self._guards.values())) if self._guards else form
        # A root has no slope at zero, where a pure phase sits. Zero stands in for it.
        roots = {
            root: ufl.conditional(root.ufl_operands[0] > 0, root, 0.0)
            for root in extract_type(form, (classes.Sqrt, classes.Power))
            if _is_root(root) and not root.ufl_free_indices
        }
        return ufl.replace(form, roots) if roots else form

    def slope(self, form: ufl.Form, among: Any = None) -> ufl.Form | None:
        """The derivative of such a form along the directions, or those of some functions."""
        directions = self.directions.of(form, among)
        if not directions:
            return None
        return ufl.derivative(form, tuple(directions), tuple(directions.values()))

    def refresh(self) -> None:
        """Follow the functions' ranges. Collective."""
        for function, (_, faint) in self._guards.items():
            values = function.x.array
            ends = values.max(initial=-np.inf), -values.min(initial=np.inf)
            size = _FAINT * self._layout.nodes.max(ends).sum() / self._layout.diameter
            faint.value = max(size, _TINY_GRADIENT)


def _is_plain_gradient(item: Any) -> bool:
    return isinstance(item, classes.Grad) and isinstance(item.ufl_operands[0], fem.Function)


def _is_root(node: Any) -> bool:
    exponent = node.ufl_operands[-1]
    is_fraction = isinstance(exponent, classes.RealValue) and 0 < float(exponent) < 1
    return isinstance(node, classes.Sqrt) or is_fraction


def _singular_parts(item: Any) -> list[Any]:
    """The quotients, roots, logarithms and angles whose argument holds a derivative in space."""
    roots = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]

    def arguments(node: Any) -> tuple[Any, ...]:
        if isinstance(node, classes.Division):
            return node.ufl_operands[1:]
        if isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            is_whole = isinstance(exponent, classes.RealValue) and float(exponent).is_integer()
            return () if is_whole and float(exponent) > 0 else node.ufl_operands[:1]
        is_singular = isinstance(node, classes.Sqrt | classes.Ln | classes.Atan2)
        return node.ufl_operands if is_singular else ()

    return [
        node
        for node in subexpressions(*roots)
        if any(extract_type(argument, classes.Derivative) for argument in arguments(node))
    ]
