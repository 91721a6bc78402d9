"""A field with an equation of its own."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.fields import Governed, listed_conditions
from dolfinx_nsn._dynamics.rates import rates_in
from dolfinx_nsn._dynamics.setting import Setting
from dolfinx_nsn._dynamics.suspects import Suspects
from dolfinx_nsn._dynamics.unknowns import Copies
from dolfinx_nsn._energy.forms import Integrals
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._governed.dofs import Dofs, assembled_diagonal
from dolfinx_nsn._governed.inverse import Inverse, Linearised
from dolfinx_nsn._governed.snes import solve_alone
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._stepping.state import Values
from dolfinx_nsn._symbolic.constraints import contains
from dolfinx_nsn._symbolic.translation import subexpressions


class GovernedField:
    """The equation of a `Governed` field within a step. All calls are collective.

    Attributes:
        is_static: Whether it has no time derivative of its own field.
        drivers: The other fields whose time derivatives it holds.
        form: The residual, with differences in place of the time derivatives.
        jacobian: Its derivative in the field.
        has_own_newton: Whether the user has options for SNES, which then begins each step.
    """

    def __init__(self, name: str, field: Governed, setting: Setting) -> None:
        self.name, self.function, self._setting = name, field.u, setting
        u, what, layout = field.u, f"The residual of {name}", setting.model.layout
        _check_residual(field, what, layout)
        if not isinstance(field.petsc_options, Mapping | None):
            raise ModelError(f"petsc_options of {name} must be a dictionary.")
        self._written = field.residual
        self._rated = [rate.expression for rate in rates_in(field.residual)]
        rated = {f for expression in self._rated for f in extract_coefficients(expression)}
        self.is_static = u not in rated
        self.drivers = [f for f in setting.unknowns.functions.values() if f in rated - {u}]
        self.form = setting.discretised(field.residual, what)
        self._suspects = Suspects(field.residual, lambda form: setting.discretised(form, what))
        self._linearised = linearised = setting.tangent.linearised(self.form)
        self.jacobian = ufl.Form([])
        if contains(self.form, [u]):
            trial = ufl.TrialFunction(u.function_space)
            self.jacobian = expand_derivatives(ufl.derivative(linearised, u, trial))
        if self.jacobian.empty():
            raise ModelError(f"{what} does not contain {name}. Write it in this very Function.")
        self.bcs = listed_conditions(field.bcs, u, f"The bcs of {name}")
        self.dofs = Dofs(name, u, self.bcs, layout)
        options = {key.lstrip("-"): value for key, value in (field.petsc_options or {}).items()}
        self._for_snes = {
            k: options.pop(k) for k in list(options) if k.startswith(("snes_", "npc_"))
        }
        self.has_own_newton, self._has_options = bool(self._for_snes), bool(field.petsc_options)
        forms = Linearised(linearised, self.jacobian, setting.past.inverse_tau)
        self.inverse = Inverse(self.dofs, layout, forms, options)
        self._residual = compile_form(self.form)
        self._slope = compile_form(setting.tangent.slope(linearised))

    @property
    def is_linear_lagrange(self) -> bool:
        """Whether the field is a scalar or a vector of P1 or Q1 functions."""
        element = self.function.ufl_element()
        is_plain = not (element.is_mixed or element.is_quadrature or element.discontinuous)
        return (
            is_plain
            and len(self.function.ufl_shape) < 2
            and element.embedded_superdegree == 1
            and element.family_name == "P"
        )

    def residual(self) -> Floats:
        """The residual at the values of all functions."""
        return self.dofs.vector(self._residual)

    def slope(self) -> Floats:
        """Its derivative along the tangent's directions."""
        return self.dofs.vector(self._slope)

    @cached_property
    def _own_slope(self) -> Any:
        """That in its own direction, which may be finite where those in other fields are not."""
        return compile_form(self._setting.tangent.slope(self._linearised, [self.function]))

    def set_direction(self, direction: Floats) -> None:
        """Set the tangent's direction in this field."""
        self.dofs.write(direction, self._setting.tangent.directions.fields[self.name])

    def stirring(self, values: Values) -> Floats:
        """How far the last bits of the other fields have moved it in the last step."""
        directions = self._setting.tangent.directions
        directions.write_last_bits(values, but=self.name)
        self.set_direction(self.inverse.apply(self.slope(), checked=False))
        return directions.fields[self.name].x.array.reshape(values[self.name].shape)

    def solve(self, tolerance: float) -> None:
        """Solve in place, with the other fields as their functions hold them."""

        def slope(direction: Floats) -> Floats:
            self.set_direction(direction)
            return self.inverse.modes.with_secants(self.dofs.vector(self._own_slope), direction)

        if not self.dofs.largest(self.residual()) < np.inf:
            raise ConvergenceError(
                f"The residual of {self.name} is NaN or infinite. {self._suspects.explain()}"
            )
        self._setting.tangent.refresh()
        options = self._for_snes
        if not (self._has_options or contains(self.jacobian, [self.function])):
            options = {"snes_type": "ksponly"}
        solve_alone((self.dofs, self.inverse), (self.residual, slope), options, tolerance)

    @cached_property
    def weights(self) -> Floats:
        """The diagonal of the mass matrix of the components under a Dt: the weights of its norm."""
        u, space = self.function, self.function.function_space
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        moving = sorted({index for item in self._rated for index in _components(item, u)})
        form = self._setting.volume.integral(sum(trial[index] * test[index] for index in moving))
        return assembled_diagonal(form).reshape(-1, u.x.block_size)

    def masses(self) -> Floats:
        """The integral of each component of the function."""
        return np.array([integral.assemble() for integral in self._integrals])

    @cached_property
    def _integrals(self) -> list[Integrals]:
        u, layout, volume = self.function, self._setting.model.layout, self._setting.volume
        return [Integrals(layout, [volume.integral(u[k])]) for k in np.ndindex(u.ufl_shape)]

    @cached_property
    def _content(self) -> tuple[Any, Copies] | None:
        """The residual's terms under a Dt, without it, as a form in copies of the fields."""
        rates, setting = rates_in(self._written), self._setting
        if self.is_static or self.function.ufl_shape or not self.dofs.modes:
            return None
        if all(rate.is_selection for rate in rates):
            return None
        scale, copies = (
            ufl.variable(fem.Constant(setting.model.layout.mesh, 0.0)),
            Copies(setting.unknowns),
        )
        scaled = ufl.replace(self._written, {rate: scale * rate.expression for rate in rates})
        form = setting.tangent.guarded(
            expand_derivatives(ufl.diff(expand_derivatives(scaled), scale))
        )
        return compile_form(ufl.replace(form, copies.of(form))), copies

    def content(self, values: Values) -> float | None:
        """What the equation conserves, if that is the integral of a nonlinear expression."""
        if self._content is None:
            return None
        form, copies = self._content
        copies.write(values)
        return float(self.dofs.nodes.sum(self.dofs.vector(form).sum()))

    def tested_with(self, test: Any) -> ufl.Form:
        """The residual with another test function."""
        return ufl.replace(self.form, {self.form.arguments()[0]: test})


def _components(expression: Any, u: Any) -> set[tuple[int, ...]]:
    """The components of a function that an expression holds."""
    found = set[tuple[int, ...]]()
    for item in subexpressions(expression):
        if any(operand is u for operand in item.ufl_operands) or expression is u:
            if not isinstance(item, ufl.classes.Indexed) or item.ufl_free_indices:
                return set(np.ndindex(u.ufl_shape))
            found.add(tuple(map(int, item.ufl_operands[1])))
    return found


def _check_residual(field: Governed, what: str, layout: Layout) -> None:
    residual, space = field.residual, field.u.function_space
    is_form = isinstance(residual, ufl.Form)
    arities = {len(ufl.Form([i]).arguments()) for i in residual.integrals()} if is_form else set()
    if arities != {1} or residual.arguments()[0].ufl_element() != space.ufl_element():
        raise ModelError(
            f"{what} must be a form with a test function on the field's space in every term, and "
            "no trial function, such as (Dt(T) * v + dot(grad(T), grad(v))) * dx."
        )
    if any(domain != space.ufl_domain() for domain in residual.ufl_domains()):
        raise ModelError(f"{what} lives on another mesh than the field. Use one mesh.")
    if layout.periodic and residual.integrals_by_type("interior_facet"):
        raise ModelError(
            f"{what} has a dS integral, which would miss the facets between periodic faces. Use a "
            "continuous element and no dS, or leave out periodic=."
        )
