"""Finding the term that makes a form NaN. That compiles each, so it waits until one is."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dolfinx_nsn._errors import on_any_rank
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._symbolic.printing import show

# Each takes a second to compile.
_MOST_TERMS = 12


class Suspects:
    """The terms of a linear form as the user wrote it, and a function that discretises a form."""

    def __init__(self, form: ufl.Form, discretised: Callable[[ufl.Form], ufl.Form]) -> None:
        self._form, self._discretised, self._compiled = form, discretised, dict[int, Any]()

    @cached_property
    def _terms(self) -> list[Any]:
        integrals = self._form.integrals()
        terms = [i.reconstruct(term) for i in integrals for term in _summands(i.integrand())]
        return terms if len(terms) <= _MOST_TERMS else list(integrals)

    def explain(self) -> str:
        """A sentence that names the first term which is not finite, and a remedy. Collective."""
        text = next((show(t) for k, t in enumerate(self._terms) if self._is_undefined(k)), None)
        return (
            f"{f'The term {text}' if text else 'A term'} divides by zero, overflows, takes the "
            "root or the logarithm of a negative number, or has such data. Check its data and the "
            "start."
        )

    def _is_undefined(self, number: int) -> bool:
        if number not in self._compiled:
            self._compiled[number] = compile_form(
                self._discretised(ufl.Form([self._terms[number]]))
            )
        form = self._compiled[number]
        return on_any_rank(form.mesh.comm, not np.isfinite(fem.assemble_vector(form).array).all())


def _summands(item: Any) -> Iterator[Any]:
    """The terms of a sum, with a product multiplied out where a factor has the test function."""
    if isinstance(item, classes.Sum):
        for operand in item.ufl_operands:
            yield from _summands(operand)
        return
    if isinstance(item, classes.Product) and not item.ufl_free_indices:
        for factor, other in (item.ufl_operands, item.ufl_operands[::-1]):
            is_plain = isinstance(other, classes.Terminal | classes.Conj | classes.Indexed)
            if (
                is_plain
                and not other.ufl_free_indices
                and len(terms := list(_summands(factor))) > 1
            ):
                yield from (term * other for term in terms)
                return
    yield item
