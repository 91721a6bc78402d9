"""Sources and transport: what drives a field besides its energy."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.rates import refuse_rates
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._dynamics.suspects import Suspects
from dolfinx_nsn._energy.form_writer import total
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.assembly import VectorForm
from dolfinx_nsn._symbolic.constraints import contains


class Forcing:
    """A field's source and its transport, as linear forms in its test function.

    Args:
        place: The field.
        source: The source, as it enters the field's equation.
        transport: The same for the velocity.
        written: The source as messages show it.

    Attributes:
        is_coupled: Whether they contain any field or potential.
        causes: The energy's fields in the source, each with whether its potential is meant.
        is_muted: While this is set, they count as absent.
    """

    is_muted = False

    def __init__(
        self,
        place: Place,
        source: ufl.Form | None = None,
        transport: ufl.Form | None = None,
        written: ufl.Form | None = None,
    ) -> None:
        self._place, self._written, unknowns = place, written, place.unknowns
        self._discretised = partial(place.discretised, what=f"The source of {place.name}")
        source, transport = (
            self._discretised(f) if f and not f.empty() else None for f in (source, transport)
        )
        self._form = total([source, transport])
        self._compiled = VectorForm(unknowns.nodal[place.name], [self._form])
        self.is_coupled = self._form is not None and unknowns.are_in(self._form)
        self.causes = [
            (name, is_potential)
            for is_potential, functions in (
                (False, unknowns.functions),
                (True, unknowns.potentials),
            )
            for name in unknowns.slots
            if source and name in functions and contains(source, [functions[name]])
        ]
        slope = self._form and place.tangent.slope(place.tangent.linearised(self._form))
        self._slope = VectorForm(unknowns.nodal[place.name], [slope])

    def __bool__(self) -> bool:
        return self._form is not None and not self.is_muted

    def assemble(self) -> Floats:
        """A new vector, for the present values of the fields' functions. Collective."""
        with np.errstate(invalid="ignore"):
            self._last = self._compiled.assemble()
        return self._last

    def slope(self) -> Floats:
        """Its derivative along the tangent's directions. Collective."""
        return self._slope.assemble()

    def check(self) -> None:
        """Refuse the last vector if it is not finite. Collective."""
        if self and self._place.model.nodes.max(not np.isfinite(self._last).all()):
            raise ModelError(
                f"The source or the velocity of {self._place.name} is NaN or infinite. "
                f"{self._suspects.explain()} It must be defined for all values within the bounds."
            )

    @cached_property
    def _suspects(self) -> Suspects:
        return Suspects(self._written or ufl.Form([]), self._discretised)

    def negated(self, test: Any) -> list[ufl.Form]:
        """Minus the forms, with another test function."""
        form = self._form
        return [-ufl.replace(form, {form.arguments()[0]: test})] if form else []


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
