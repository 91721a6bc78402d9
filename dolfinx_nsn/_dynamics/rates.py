"""Time derivatives in a user's forms."""

from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_unique_domain

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.constraints import functions_of
from dolfinx_nsn._symbolic.printing import show


class Rate(ufl.Coefficient):
    """Stands for the time derivative of an expression, until a scheme replaces it."""

    def __init__(self, expression: Any) -> None:
        domain = extract_unique_domain(expression)
        # UFL would take the derivatives of a lower degree for zero.
        shape, cell = expression.ufl_shape or None, domain.ufl_coordinate_element().cell_type
        super().__init__(ufl.FunctionSpace(domain, basix.ufl.element("P", cell, 3, shape=shape)))
        self.expression = expression

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"Dt({show(self.expression)})"

    @property
    def is_selection(self) -> bool:
        """Whether the expression only picks components of functions."""
        return _is_selection(self.expression)


def Dt(f: Any) -> Any:
    """The time derivative of an expression in the fields, for a residual or a source.

    The expression itself is differenced in time, so an equation conserves what it conserves on
    paper.

    Args:
        f: A field's `Function`, a component of it, or any UFL expression in fields and data.
    """
    if not isinstance(f, classes.Expr) or not extract_coefficients(f):
        raise ModelError(f"Dt({show(f)}) holds no field. Apply Dt to an expression in the fields.")
    if rates_in(f) or f.ufl_free_indices or extract_type(f, classes.Argument):
        raise ModelError(
            f"Dt({show(f)}) holds another Dt, a free index or a test function. Keep those outside, "
            "as in Dt(h(u)) * v, and give a second derivative a field of its own."
        )
    return Rate(f)


def _is_selection(f: Any) -> bool:
    if isinstance(f, classes.Indexed | classes.ComponentTensor | classes.Variable):
        return _is_selection(f.ufl_operands[0])
    if isinstance(f, classes.ListTensor):
        return all(map(_is_selection, f.ufl_operands))
    return isinstance(f, ufl.Coefficient)


def rates_in(item: Any) -> list[Rate]:
    """The time derivatives in a form or an expression; none in anything else."""
    if not isinstance(item, ufl.Form | classes.Expr):
        return []
    return [function for function in functions_of(item) if isinstance(function, Rate)]


def refuse_rates(item: Any, what: str) -> None:
    """Raise a `ModelError` if something that can hold no time derivative does."""
    if rates := rates_in(item):
        raise ModelError(f"{what} contains {rates[0].name}. Use Dt in a residual or a source only.")
