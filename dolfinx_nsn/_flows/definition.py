"""A flow as the user stated it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from numbers import Integral, Real
from secrets import randbits
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.dynamics import dynamics_of
from dolfinx_nsn._dynamics.fields import (
    EnergyField,
    Field,
    Governed,
    check_drivers,
    check_potentials,
)
from dolfinx_nsn._dynamics.noise import is_noisy
from dolfinx_nsn._dynamics.rates import refuse_rates
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.eliminated import Eliminable
from dolfinx_nsn._models.model import Concavity, DiscreteModel, Reading, Statement
from dolfinx_nsn._options import Options
from dolfinx_nsn._stepping.controller import Controller, ErrorControl
from dolfinx_nsn._stepping.error import DEFAULT_TOLERANCE
from dolfinx_nsn._stepping.scheme import ORDERS, Scheme


@dataclass(frozen=True)
class Timing:
    """How a flow moves through time. The entries are the arguments of `GradientFlow`."""

    dt: Any
    scheme: str | None
    step_tolerance: float | None
    update: Callable[[float], Any] | None
    seed: int | None

    def __post_init__(self) -> None:
        scheme, tolerance = self.scheme, self.step_tolerance
        if not (scheme is None or (isinstance(scheme, str) and scheme in ORDERS)):
            raise ModelError(f"scheme is {scheme!r}; use one of {', '.join(map(repr, ORDERS))}.")
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
            raise ModelError(f"step_tolerance is {tolerance!r}; use a number such as 1e-3.")
        if self.update is not None and not callable(self.update):
            raise ModelError(f"update must be a function of the time, not {self.update!r}.")
        seed = self.seed
        if not (seed is None or (isinstance(seed, Integral) and 0 <= seed < 2**64)):
            raise ModelError(f"seed is {seed!r}; use a whole number from 0 to 2**64 - 1.")

    def check_for_noise(self, name: str) -> None:
        """Refuse steps that cannot carry the noise of this field."""
        if self.tolerance is not None:
            raise ModelError(
                f"{name} has noise, which no step is short enough to predict. Pass a dt that "
                "resolves the dynamics, and no step_tolerance."
            )
        if self.scheme == "bdf2":
            raise ModelError(
                f"{name} has noise, which the scheme 'bdf2' would give the wrong strength. Leave "
                "scheme out, or use 'implicit'."
            )

    @property
    def tolerance(self) -> float | None:
        """That of step control; None for steps of a given size."""
        return self.step_tolerance or (DEFAULT_TOLERANCE if self.dt is None else None)

    def wanted_scheme(self) -> Scheme:
        """The scheme, if the energy has a splitting."""
        name = self.scheme or ("bdf2" if self.dt is None else "semi-implicit")
        splits = self.dt is not None or name == "semi-implicit"
        return Scheme(name, splits, self.tolerance is not None)

    def controller(self, scheme: Scheme, options: Options) -> Controller:
        """What chooses the steps of a scheme, and the accuracy of their solves."""
        if self.tolerance is None:
            return Controller(options.tolerance)
        return ErrorControl(
            stated=options.tolerance,
            tolerance=self.tolerance,
            chooses_steps=self.dt is None,
            splits=scheme.splits,
            has_update=self.update is not None,
        )


@dataclass(frozen=True)
class Definition:
    """The arguments of a flow.

    Attributes:
        kind: The name of the public class.
        fields: The fields by name, in the user's order.
    """

    kind: str
    energy: ufl.Form
    fields: Mapping[str, Field]
    statement: Statement
    timing: Timing
    lumped_mass: bool | None
    explicit: ufl.Form | None
    weight: Any

    def __post_init__(self) -> None:
        refuse_rates(self.energy, "The energy")
        refuse_rates(self.weight, "weight")
        check_potentials(self.fields, self.energy)
        check_drivers(self.fields, self.energy, self.statement.constraints)
        for name in (name for name, field in self.fields.items() if is_noisy(field)):
            self.timing.check_for_noise(name)

    @cached_property
    def seed(self) -> int:
        """That of the noise: the user's, or else a new one. Collective."""
        comm = next(iter(self.fields.values())).u.function_space.mesh.comm
        return int(comm.bcast(randbits(63) if self.timing.seed is None else self.timing.seed))

    @cached_property
    def energy_fields(self) -> dict[str, EnergyField]:
        """The fields that the energy drives."""
        return {name: f for name, f in self.fields.items() if not isinstance(f, Governed)}

    @property
    def readings(self) -> list[Reading]:
        """With a convex splitting, if the flow wants one; and last, with the energy whole.

        A field at equilibrium, or an energy whose data change within a step, needs it whole.
        """
        split = Reading(Concavity.SPLIT, self.explicit, bool(self.lumped_mass), weight=self.weight)
        whole = replace(split, concavity=Concavity.KEEP, lump_coupled=True, elliptic=True)
        all_move = all(
            isinstance(f, EnergyField) and not dynamics_of(f).is_static
            for f in self.fields.values()
        )
        return [split, whole] if self.timing.wanted_scheme().splits and all_move else [whole]

    def model(self, *readings: Reading) -> DiscreteModel:
        """The energy and the constraints on the mesh as it stands."""
        fields = self.energy_fields.values()
        static = [field.u for field in fields if dynamics_of(field).is_static and not field.bcs]
        eliminable = Eliminable(static, from_linear=bool(self._conserved))
        own_bcs = [field.bcs for field in fields]
        statement = replace(self.statement, own_bcs=own_bcs, eliminable=eliminable)
        return DiscreteModel(self.energy, [field.u for field in fields], statement, *readings)

    @cached_property
    def potentials(self) -> dict[str, fem.Function]:
        """The function that shows the chemical potential of each conserved field."""
        return {
            name: fem.Function(field.u.function_space, name=self._potential_name(name))
            if (own := getattr(field, "potential", None)) is None
            else own
            for name, field in self._conserved.items()
        }

    @property
    def _conserved(self) -> dict[str, EnergyField]:
        fields = self.energy_fields.items()
        return {name: f for name, f in fields if issubclass(dynamics_of(f), Conservation)}

    @property
    def reads_potentials(self) -> bool:
        """Whether the user has a function for some potential, which forms may then hold."""
        return any(getattr(field, "potential", None) is not None for field in self.fields.values())

    def _potential_name(self, name: str) -> str:
        own = getattr(getattr(self.fields[name], "potential", None), "name", "f")
        if own != "f" and own not in self.fields:
            return str(own)
        return "w" if len(self._conserved) == 1 and "w" not in self.fields else f"w_{name}"

    @property
    def mass_labels(self) -> list[str]:
        """The names in a CSV file of the integrals of all components."""
        labels = []
        for name, field in self.fields.items():
            stem, shape = "mass" if len(self.fields) == 1 else f"mass_{name}", field.u.ufl_shape
            labels += [f"{stem}_{k}" for k in range(prod(shape))] if shape else [stem]
        return labels

    @property
    def functions(self) -> dict[str, fem.Function]:
        """Every function that shows the flow, under its name in a time series."""
        listed = self.kind == "GradientFlow"
        shown = {name if listed else "u": field.u for name, field in self.fields.items()}
        for name, w in self.potentials.items():
            label = self._potential_name(name) if listed else "w"
            shown[f"{label}_{name}" if label in shown else label] = w
        return shown
