"""A field with an equation of its own."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.fields import Governed, listed_conditions
from dolfinx_nsn._flows.rates import rates_in
from dolfinx_nsn._flows.snes import Equation, PetscSolver, assembled_diagonal
from dolfinx_nsn._flows.stencil import Stencil
from dolfinx_nsn._flows.volume import VolumeElement
from dolfinx_nsn._models.forms import Functional
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._symbolic.constraints import contains


class GovernedField:
    """The equation of a `Governed` field within a step. All calls are collective.

    Attributes:
        is_static: Whether it has no time derivative of its own field.
        drivers: The other fields whose time derivatives it holds.
        residual: The residual, with differences in place of the time derivatives.
        jacobian: Its derivative in the field.
    """

    def __init__(
        self, name: str, field: Governed, layout: Layout, stencil: Stencil, volume: VolumeElement
    ) -> None:
        self.name, self.function, self._layout, self._volume = name, field.u, layout, volume
        u, what = field.u, f"The residual of {name}"
        _check_residual(field, what, layout)
        self._moving = [rate.part for rate in rates_in(field.residual) if rate.function is u]
        self.is_static = not self._moving
        rated = [rate.function for rate in rates_in(field.residual)]
        self.drivers = [f for f in dict.fromkeys(rated) if f is not u]
        self.residual = stencil.with_differences(field.residual, what)
        if not contains(self.residual, [u]):
            raise ModelError(f"{what} does not contain {name}. Write it in this very Function.")
        self.jacobian = expand_derivatives(
            ufl.derivative(self.residual, u, ufl.TrialFunction(u.function_space))
        )
        self.bcs = listed_conditions(field.bcs, u, f"The bcs of {name}")
        equation = Equation(name, u, self.residual, self.jacobian, self.bcs, layout.periodic)
        self._solver = PetscSolver(equation, field.petsc_options)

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

    def solve(self, tolerance: float) -> None:
        """Solve in place, with the other fields as their functions hold them."""
        self._solver.solve(tolerance)

    @cached_property
    def weights(self) -> Floats:
        """The diagonal of the mass matrix of the components under a Dt: the weights of its norm."""
        u, space = self.function, self.function.function_space
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        products = sum(
            ufl.inner(ufl.replace(part, {u: trial}), ufl.replace(part, {u: test}))
            for part in dict.fromkeys(self._moving)
        )
        return assembled_diagonal(self._volume.integral(products)).reshape(-1, u.x.block_size)

    def masses(self) -> Floats:
        """The integral of each component of the function."""
        return np.array([integral.assemble() for integral in self._integrals])

    @cached_property
    def _integrals(self) -> list[Functional]:
        u = self.function
        components = [u[index] for index in np.ndindex(u.ufl_shape)] if u.ufl_shape else [u]
        return [Functional(self._layout, [self._volume.integral(c)]) for c in components]

    def tested_with(self, test: Any) -> ufl.Form:
        """The residual with another test function."""
        return ufl.replace(self.residual, {self.residual.arguments()[0]: test})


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
