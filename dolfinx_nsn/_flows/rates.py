"""Time derivatives in a user's forms."""

from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.printing import show


class Rate(fem.Function):
    """Stands for the time derivative of a function, until a scheme replaces it.

    Attributes:
        function: The function.
        part: The function, or those of its components that `Dt` was given.
    """

    def __init__(self, function: fem.Function, part: Any) -> None:
        super().__init__(function.function_space, name=f"Dt({function.name})")
        self.function, self.part = function, part


def Dt(f: Any) -> Any:
    """The time derivative of a field or of its components, for a residual or a source.

    Args:
        f: A field's `Function`, a component such as `eta[0]`, or a part from `ufl.split`.
    """
    functions = _selected_functions(f)
    if not functions:
        raise ModelError(
            f"Dt({show(f)}) is the derivative of something that is no field. Apply Dt to a field "
            "or its component, and write out the chain rule, as in 2 * u * Dt(u)."
        )
    return ufl.replace(f, {function: Rate(function, f) for function in functions})


def _selected_functions(f: Any) -> set[fem.Function]:
    """The functions from which an expression only picks components; none for any other."""
    if isinstance(f, classes.Indexed | classes.ComponentTensor | classes.Variable):
        return _selected_functions(f.ufl_operands[0])
    if isinstance(f, classes.ListTensor):
        parts = [_selected_functions(operand) for operand in f.ufl_operands]
        return set().union(*parts) if all(parts) else set()
    return {f} if isinstance(f, fem.Function) and not isinstance(f, Rate) else set()


def rates_in(item: Any) -> list[Rate]:
    """The time derivatives in a form or an expression; none in anything else."""
    if not isinstance(item, ufl.Form | classes.Expr):
        return []
    return [function for function in extract_coefficients(item) if isinstance(function, Rate)]


def refuse_rates(item: Any, what: str) -> None:
    """Raise a `ModelError` if something that can hold no time derivative does."""
    if rates := rates_in(item):
        raise ModelError(f"{what} contains {rates[0].name}. Use Dt in a residual or a source only.")
