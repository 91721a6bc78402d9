"""Sources and transport: what drives a field besides its energy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._flows.dynamics import Place
from dolfinx_nsn._flows.rates import refuse_rates
from dolfinx_nsn._spaces.assembly import VectorForm


class Forcing:
    """A sum of linear forms in the test function of a field.

    Attributes:
        is_coupled: Whether they contain any field.
    """

    def __init__(self, place: Place, forms: Sequence[ufl.Form | None]) -> None:
        self._place, what = place, f"The source of {place.name}"
        present = [form for form in forms if form is not None and not form.empty()]
        self._forms = [place.stencil.with_differences(form, what) for form in present]
        self._compiled = [VectorForm(place.unknowns.nodal[place.name], [f]) for f in self._forms]
        self.is_coupled = any(map(place.stencil.has_fields, self._forms))

    def __bool__(self) -> bool:
        return bool(self._forms)

    def assemble(self) -> Floats:
        """A new vector, for the present values of the fields' functions. Collective."""
        with np.errstate(invalid="ignore"):
            total = np.sum([form.assemble() for form in self._compiled], axis=0)
        fault = (
            f"The source or the velocity of {self._place.name} is NaN or infinite. Check its data, "
            "and that it is defined for all values within the bounds."
        )
        refuse_if(self._place.model.layout.comm, None if np.isfinite(total).all() else fault)
        return total

    def negated(self, test: Any) -> list[ufl.Form]:
        """Minus the forms, with another test function."""
        return [-ufl.replace(form, {form.arguments()[0]: test}) for form in self._forms]


def source_form(
    place: Place, source: Any, test: Any, integral: Callable[[Any], ufl.Form]
) -> ufl.Form | None:
    """A user's source with `test` as its test function. `integral` integrates an expression."""
    what, function = f"The source of {place.name}", place.function
    if source is None or (isinstance(source, ufl.Form) and source.empty()):
        return None
    if not isinstance(source, ufl.Form):
        return integral(ufl.inner(_expression(place, source, function.ufl_shape, what), test))
    arities = {len(ufl.Form([part]).arguments()) for part in source.integrals()}
    if arities != {1} or source.arguments()[0].ufl_element() != function.ufl_element():
        raise ModelError(
            f"{what} is a form, so each term needs a test function on the space of {place.name}, "
            "as in flux * v * ds. For a rate per volume, pass the expression alone."
        )
    if any(domain != function.ufl_function_space().ufl_domain() for domain in source.ufl_domains()):
        raise ModelError(f"{what} lives on another mesh than {place.name}. Use one mesh.")
    return ufl.replace(source, {source.arguments()[0]: test})


def velocity_of(place: Place, velocity: Any) -> Any:
    """A user's velocity as a vector in UFL, or None."""
    if velocity is None:
        return None
    what, dimension = f"The velocity of {place.name}", place.model.layout.mesh.geometry.dim
    refuse_rates(velocity, what)
    is_scalar = np.isscalar(velocity) or getattr(velocity, "ufl_shape", None) == ()
    listed = [velocity] if dimension == 1 and is_scalar else velocity
    return _expression(place, listed, (dimension,), what)


def _expression(place: Place, given: Any, shape: tuple[int, ...], what: str) -> Any:
    """UFL of this shape. Numbers become a `Constant`, so that each value needs no new form."""
    try:
        expression = as_expression(given, place.model.layout.mesh)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be made of numbers or UFL expressions: {error}.") from None
    if expression.ufl_shape != shape or expression.ufl_free_indices:
        wanted = f"a vector of {shape[0]} components" if shape else "a scalar"
        raise ModelError(f"{what} has the shape {expression.ufl_shape}; use {wanted}.")
    return expression


def as_expression(given: Any, mesh: Any) -> Any:
    """UFL for a number, an expression or nested lists of them; else `TypeError` or `ValueError`."""
    if not isinstance(given, classes.Expr):
        if not _has_expressions(given):
            return fem.Constant(mesh, np.array(given, dtype=np.float64))
        given = ufl.as_tensor(given)
    if extract_type(given, classes.Argument):
        raise ValueError("it holds a test or trial function")
    return given


def _has_expressions(given: Any) -> bool:
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        return any(map(_has_expressions, given))
    return isinstance(given, classes.Expr)
