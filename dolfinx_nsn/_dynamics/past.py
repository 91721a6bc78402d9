"""The past of the fields, as functions that forms can read."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._dynamics.rates import Rate, rates_in
from dolfinx_nsn._dynamics.unknowns import Copies, Unknowns
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import KEPT_LEVELS, Values
from dolfinx_nsn._symbolic.constraints import contains


class PastLevels:
    """Copies of those fields whose past some form needs.

    Attributes:
        inverse_tau: 1 / tau of the present step; zero while the start is solved for.
        lags: The copies that mobilities read.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self.lags, self._base = unknowns, Copies(unknowns), Copies(unknowns)
        self._past = [Copies(unknowns) for _ in range(KEPT_LEVELS)]
        self._past_data: list[dict[Any, Any]] = [{} for _ in range(KEPT_LEVELS)]
        self._mesh = next(iter(unknowns.functions.values())).function_space.mesh
        self.inverse_tau = fem.Constant(self._mesh, 0.0)
        self._weights = fem.Constant(self._mesh, np.zeros(KEPT_LEVELS - 1))

    @property
    def has_past_data(self) -> bool:
        """Whether a time derivative holds data, whose past values `keep_data` must then see."""
        return bool(self._past_data[0])

    def lagged(self, expression: Any) -> Any:
        """An expression with the fields taken from the old step, or extrapolated."""
        copies = self.lags.of(expression)
        return ufl.replace(expression, copies) if copies else expression

    def with_differences(self, form: ufl.Form, what: str) -> ufl.Form:
        """A form with (f - base) / tau in place of each Dt(f). Messages call it `what`."""
        differences = {rate: self.inverse_tau * self._change(rate, what) for rate in rates_in(form)}
        return ufl.replace(form, differences) if differences else form

    def _change(self, rate: Rate, what: str) -> Any:
        now, unknowns = rate.expression, self._unknowns
        if contains(now, list(unknowns.potentials.values())):
            raise ModelError(
                f"{what} contains {rate.name}, but a chemical potential has no past to difference. "
                "Write that derivative in the fields."
            )
        if not contains(now, list(unknowns.functions.values())):
            raise ModelError(
                f"{what} contains {rate.name}, which holds no field of this flow. List its "
                "function among the fields, or write its time derivative as data."
            )
        data = extract_type(now, (ufl.Coefficient, ufl.Constant)) - set(unknowns.functions.values())
        if rate.is_selection and not data:
            return now - ufl.replace(now, self._base.of(now))
        old, *older = (
            ufl.replace(now, fields.of(now) | self._copies_of(data, known))
            for fields, known in zip(self._past, self._past_data, strict=True)
        )
        return now - old - sum(self._weights[k] * (past - old) for k, past in enumerate(older))

    def _copies_of(self, data: set[Any], known: dict[Any, Any]) -> dict[Any, Any]:
        for item in sorted(data - set(known), key=lambda item: item.count()):
            is_function = isinstance(item, fem.Function)
            known[item] = (
                item.copy() if is_function else fem.Constant(self._mesh, item.value.copy())
            )
        return {item: known[item] for item in data}

    def keep_data(self, level: int) -> None:
        """Take the data as they stand for those of a past level; 0 is the start of the step."""
        for item, copy in self._past_data[level].items():
            if isinstance(item, fem.Function):
                copy.x.array[:] = item.x.array
            else:
                copy.value = item.value

    def set_step(self, formula: Formula, lagged: Values) -> None:
        """Show a step's past. `lagged` is the formula's, within the bounds."""
        self.lags.write(lagged, formula.potentials)
        self._base.write(formula.base)
        levels = [(0.0, formula.old), *formula.older, *[(0.0, formula.old)] * KEPT_LEVELS]
        self._weights.value[:] = [weight for weight, _ in levels[1:KEPT_LEVELS]]
        for copies, (_, values) in zip(self._past, levels, strict=False):
            copies.write(values)
        self.inverse_tau.value = 1 / formula.tau

    def set_rest(self, values: Values) -> None:
        """Show a past in which nothing moved."""
        for copies in (self.lags, self._base, *self._past):
            copies.write(values)
        self.inverse_tau.value = 0.0
