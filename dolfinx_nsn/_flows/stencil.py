"""The past of the fields, as functions that forms can read."""

from typing import Any

import ufl
from dolfinx import fem

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.rates import rates_in
from dolfinx_nsn._flows.unknowns import Unknowns
from dolfinx_nsn._stepping.scheme import Formula
from dolfinx_nsn._stepping.state import Values
from dolfinx_nsn._symbolic.constraints import contains


class Stencil:
    """Copies of those fields whose past some form needs.

    Attributes:
        inverse_tau: 1 / tau of the present step; zero while the start is solved for.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._lagged: dict[str, fem.Function] = {}
        self._base: dict[str, fem.Function] = {}
        mesh = next(iter(unknowns.functions.values())).function_space.mesh
        self.inverse_tau = fem.Constant(mesh, 0.0)

    @property
    def has_lagged(self) -> bool:
        """Whether any form reads lagged fields."""
        return bool(self._lagged)

    def has_fields(self, item: Any) -> bool:
        """Whether a form or an expression depends on any field."""
        return contains(item, list(self._unknowns.functions.values()))

    def lagged(self, expression: Any) -> Any:
        """An expression with the fields taken from the old step, or extrapolated."""
        copies = {
            function: self._copy(self._lagged, name)
            for name, function in self._unknowns.functions.items()
            if contains(expression, [function])
        }
        return ufl.replace(expression, copies) if copies else expression

    def with_differences(self, form: ufl.Form, what: str) -> ufl.Form:
        """A form with (u - base) / tau in place of each Dt(u). Messages call it `what`."""
        names = {id(function): name for name, function in self._unknowns.functions.items()}
        differences = {}
        for rate in rates_in(form):
            if id(rate.function) not in names:
                raise ModelError(
                    f"{what} contains {rate.name}, but {rate.function.name} is no field of this "
                    "flow. List it among the fields, or write its time derivative as data."
                )
            base = self._copy(self._base, names[id(rate.function)])
            differences[rate] = self.inverse_tau * (rate.function - base)
        return ufl.replace(form, differences) if differences else form

    def set_step(self, formula: Formula, lagged: Values) -> None:
        """Show a step's past. `lagged` is the formula's, within the bounds."""
        self._unknowns.write(lagged, self._lagged)
        self._unknowns.write(formula.base, self._base)
        self.inverse_tau.value = 1 / formula.tau

    def set_rest(self, values: Values) -> None:
        """Show a past in which nothing moved."""
        self._unknowns.write(values, self._lagged)
        self._unknowns.write(values, self._base)
        self.inverse_tau.value = 0.0

    def _copy(self, copies: dict[str, fem.Function], name: str) -> fem.Function:
        if name not in copies:
            copies[name] = fem.Function(self._unknowns.functions[name].function_space, name=name)
        return copies[name]
