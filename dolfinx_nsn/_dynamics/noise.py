"""Thermal noise on one field. All calls are collective.

With the mobility operator L(u), the density exp(-E / kT) is stationary for

    du = (-L dE/du + kT div L) dt + sqrt(2 kT L) dW.

An implicit step damps the fast modes too much. A random force whose covariance is kT times the
step's quadratic terms makes up for that, exactly for a quadratic energy and any step.
"""

from collections.abc import Callable, Sequence
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._dynamics.mobility import Mobility
from dolfinx_nsn._dynamics.setting import Place
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.laplacians import Laplacian
from dolfinx_nsn._spaces.gaussian import GaussianLoad, node_keys, normals
from dolfinx_nsn._stepping.state import Values

# The factors of the quadratic terms take memory by the square of the components. With more than
# these the random force is left out, which is an error of first order in the step.
_FEW_COMPONENTS = 4
# The mobility is differenced over this share of a node's random move. A far smaller one would blow
# up where it depends on a normal.
_PROBE = 0.1


def thermal_energy(noise: Any, name: str) -> float:
    """The present value of a user's kT."""
    value = noise.value if isinstance(noise, fem.Constant) and not noise.ufl_shape else noise
    value = float(value) if isinstance(value, np.ndarray) and not value.shape else value
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < inf):
        raise ModelError(
            f"The noise of {name} is {value!r}. Give kT, in the units of the energy, as a number "
            "or a Constant that is not negative."
        )
    return float(value)


def is_noisy(field: Any) -> bool:
    """Whether a user's field has noise, or a `Constant` that may switch it on."""
    noise = getattr(field, "noise", None)
    if noise is None:
        return False
    return thermal_energy(noise, "a field") > 0 or isinstance(noise, fem.Constant)


class Noise:
    """The random parts of a field's steps.

    Args:
        place: The field.
        noise: kT, as the user gave it.
        mobility: The field's mobility.
        dissipation: The bilinear form of its friction, or of its flux.

    Attributes:
        load: Its covariance is 2 kT times the matrix of that form.
        force: The random force on the field and its Laplacians, as a vector of all unknowns.
        drift: An estimate of kT div L whose mean is right, in the units of the `response`.
    """

    def __init__(self, place: Place, noise: Any, mobility: Mobility, dissipation: ufl.Form) -> None:
        self._place, self._noise, self._mobility = place, noise, mobility
        self._width, layout = len(place.plane), place.model.layout
        self._dissipation, self._stiffness = GaussianLoad(layout, dissipation), None
        unknowns, every = place.model.unknowns, np.arange(place.model.fields.width)
        own = [place.index] + [
            k
            for k, q in enumerate(unknowns)
            if isinstance(q, Laplacian) and q.laplacian_of[0] is unknowns[place.index]
        ]
        self._slots = np.hstack([every[place.model.fields.slots[k]] for k in own])
        if self._width <= _FEW_COMPONENTS:
            form = place.model.energy.quadratic_hessian(own, place.lags)
            self._stiffness = form and GaussianLoad(layout, form)
        self._keys = node_keys(layout)
        self._has_dissipation, self._has_stiffness = Cache[None](), Cache[None]()

    def draw(self, stream: Sequence[int]) -> None:
        """Draw the load and the force of a step, whose mobility is current."""
        model, kT = self._place.model, thermal_energy(self._noise, self._place.name)
        self._has_dissipation.get(self._dissipation.refresh, self._mobility.version, model.volumes)
        self.load = (2 * kT) ** 0.5 * self._dissipation.draw([*stream, 0], self._width)
        self.force: Floats | float = 0.0
        self.drift: Floats | None = None
        if self._stiffness:
            self._has_stiffness.get(self._stiffness.refresh, model.energy.implicit)
            self.force = force = model.fields.zeros()
            force[:, self._slots] = kT**0.5 * self._stiffness.draw([*stream, 1], len(self._slots))

    @property
    def has_drift(self) -> bool:
        """Whether the mobility depends on the field itself."""
        return self._mobility.follows_own_field

    def find_drift(
        self,
        stream: Sequence[int],
        spread: float,
        old: Values,
        response: Callable[[Values, Floats], Floats],
    ) -> None:
        """Estimate div L by a difference of L z along random signs z, as Delong and others do.

        Args:
            stream: Names the random numbers.
            spread: How far a unit force per volume moves a node within the step.
            old: The values before the step.
            response: L at some values, times a force.
        """
        place, nodes = self._place, self._place.model.nodes
        kT, plane = thermal_energy(self._noise, place.name), place.plane
        volume = nodes.sum(place.model.volumes[: nodes.owned].sum()) / nodes.total
        if not (length := _PROBE * (kT * spread / volume) ** 0.5):
            return
        signs = np.where(normals(self._keys, [*stream, 2], plane.shape[1]).T < 0, -1.0, 1.0)
        signs = signs @ plane.T
        moved = place.unknowns.projected({**old, place.name: old[place.name] + length * signs})
        self.drift = kT / length * (response(moved, signs) - response(old, signs))
