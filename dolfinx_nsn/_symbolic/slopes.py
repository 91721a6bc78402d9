"""Directional derivatives of forms that may be absent."""

from typing import Any

import ufl

from dolfinx_nsn._symbolic.constraints import contains


def slope_along(form: ufl.Form | None, function: Any, direction: Any) -> list[ufl.Form]:
    """The derivative of a form in a function, in a list that is empty if it is zero."""
    if form is None or not contains(form, [function]):
        return []
    return [ufl.derivative(form, function, direction)]
