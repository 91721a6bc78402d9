"""A flow's mobility: any UFL expression, with the fields in it taken from the past."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._dynamics.forcing import as_expression
from dolfinx_nsn._dynamics.rates import refuse_rates
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._spaces.assembly import Watch
from dolfinx_nsn._spaces.compiling import compile_expression
from dolfinx_nsn._symbolic.constraints import contains
from dolfinx_nsn._symbolic.printing import show

# For a mobility that depends on a normal, UFL would choose a rule of up to a hundred points.
_DEGREE_WITH_NORMAL = 3


class Mobility:
    """Checks a mobility and follows its changes.

    Args:
        place: The field.
        mobility: A scalar; or a matrix, between the components of a vector-valued field, or in
            space for a scalar one if `in_space` is set.

    Attributes:
        expression: The mobility in terms of the lagged fields. On the simplex, a matrix has been
            made to leave the sum alone.
        cleaned: The same, but exactly zero where it is zero up to rounding.
        largest: Its largest eigenvalue anywhere, after `refresh`.
        vanishes: Whether it may be zero somewhere.
        follows_fields: Whether it depends on any field.
        follows_own_field: Whether it depends on its own field, or on eliminated ones that may.
        degree: That of the quadrature rule for its integrals; None for an exact one.
        version: Counts its changes.
    """

    def __init__(self, place: Place, mobility: Any, *, in_space: bool) -> None:
        self._layout, self._on_simplex = place.model.layout, place.on_simplex
        shape, mesh = place.function.ufl_shape, self._layout.mesh
        try:
            expression = as_expression(mobility, mesh)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The mobility must be a number, a matrix or a UFL expression: {error}"
            ) from None
        refuse_rates(expression, f"The mobility of {place.name}")
        text = show(expression) if expression is mobility else str(mobility)
        self._name = text if len(place.unknowns.functions) == 1 else f"{text} of {place.name}"
        size = shape[0] if shape else mesh.geometry.dim if in_space else None
        if expression.ufl_shape not in ((), (size, size)) or expression.ufl_free_indices:
            allowed = f"a scalar or a {size} x {size} matrix" if size else "a scalar"
            raise ModelError(
                f"The mobility of {place.name} has the shape {expression.ufl_shape}; use {allowed}."
            )
        self.couples_components = bool(expression.ufl_shape and shape)
        self.follows_fields = place.unknowns.are_in(expression)
        self.follows_own_field = contains(expression, [place.function, *place.model.eliminated])
        if self.follows_fields:
            expression = place.past.lagged(expression)
        written, expression = expression, place.tangent.guarded(expression)
        self.degree = None if expression is written else _DEGREE_WITH_NORMAL
        if self.couples_components and self._on_simplex:
            expression = _keeping_the_sum(expression)
        self.expression = expression
        self._samples = None
        if not isinstance(expression, fem.Constant):
            corners = basix.geometry(mesh.basix_cell())
            points = np.vstack([corners.mean(axis=0), corners])
            # The factor ties an expression of constants alone to the mesh.
            anchored = fem.Constant(mesh, 1.0) * expression
            self._samples = compile_expression(mesh.comm, anchored, points)
        self._watch, self._checked = Watch(mesh.comm, [expression]), Cache[None]()
        self.version, self.vanishes = 0, False
        self._noise = fem.Constant(mesh, 0.0)
        size = ufl.tr(expression) if expression.ufl_shape else expression
        self.cleaned = ufl.conditional(size > self._noise, 1.0, 0.0) * expression

    def refresh(self) -> None:
        """Evaluate at the lagged fields, and refuse what is negative or not finite."""
        self.version = self._watch.version()
        self._checked.get(self._check, self.version)

    def _check(self) -> None:
        values, layout = self._sample(), self._layout
        sound = np.isfinite(values).all()
        refuse_if(
            layout.comm,
            None if sound else f"The mobility {self._name} is NaN or infinite. Check its data.",
        )
        if self.expression.ufl_shape:
            skew = np.abs(values - values.swapaxes(-1, -2)).max(initial=0)
            if layout.nodes.max(skew) > 1e-10 * layout.nodes.max(np.abs(values).max(initial=0)):
                raise ModelError(f"The mobility {self._name} is not symmetric. Use ufl.sym of it.")
            values = np.linalg.eigvalsh(values)
        self.largest, negative = layout.nodes.max([values.max(initial=0), -values.min(initial=0)])
        if negative > 1e-10 * self.largest and not (self.follows_fields and negative < 1e-14):
            raise ModelError(
                f"The mobility {self._name} is negative, down to {-negative:g}, so the energy "
                "would rise. Bound u, or use ufl.max_value(mobility, 0)."
            )
        # On the simplex a matrix always has one zero eigenvalue.
        moving = values[..., 1:] if self.couples_components and self._on_simplex else values
        self.vanishes = bool(layout.nodes.max((moving <= LAST_DIGITS * self.largest).any()))
        self._noise.value = LAST_DIGITS * self.largest

    @property
    def number(self) -> float | None:
        """Its value, if it is a scalar that is the same everywhere."""
        is_number = isinstance(self.expression, fem.Constant) and not self.expression.ufl_shape
        return max(float(self.expression.value), 0.0) if is_number else None

    def size(self) -> float:
        """Its largest finite entry at the lagged fields, unchecked. Collective."""
        values = np.abs(self._sample())
        return float(self._layout.nodes.max(values.max(where=np.isfinite(values), initial=0.0)))

    def at_midpoints(self) -> Floats:
        """The mobility in each owned cell."""
        cells = self._layout.owned_cells
        return np.broadcast_to(self._sample()[:, 0], (cells, *self.expression.ufl_shape))

    def _sample(self) -> Floats:
        if self._samples is None:
            return np.asarray(self.expression.value, dtype=float)[None, None]
        layout = self._layout
        values = self._samples.eval(layout.mesh, np.arange(layout.owned_cells, dtype=np.int32))
        return values.reshape(
            layout.owned_cells, len(self._samples.X()), *self.expression.ufl_shape
        )


def _keeping_the_sum(matrix: Any) -> Any:
    """What is left of a mobility once a common pressure has cancelled the net flux."""
    ones = ufl.as_vector([1.0] * matrix.ufl_shape[0])
    flux = ufl.dot(matrix, ones)
    net = ufl.dot(ones, flux)
    share = ufl.conditional(net > 1e-12 * ufl.tr(matrix), 1 / ufl.max_value(net, 1e-300), 0)
    return matrix - share * ufl.outer(flux, flux)
