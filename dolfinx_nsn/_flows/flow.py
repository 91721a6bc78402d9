"""The gradient flows on a fixed mesh."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_nsn._dynamics.conserved import Conserved
from dolfinx_nsn._dynamics.fields import Field, named_fields
from dolfinx_nsn._dynamics.nonconserved import Nonconserved
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.definition import Definition, Timing
from dolfinx_nsn._flows.evolution import Evolution
from dolfinx_nsn._flows.stepper import Attempt, Stepper
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._models.model import Statement
from dolfinx_nsn._options import Options
from dolfinx_nsn._spaces.checks import read_unknowns
from dolfinx_nsn._stepping.controller import Trial
from dolfinx_nsn._symbolic.constraints import listed_constraints


class GradientFlow(Evolution):
    """Several fields that share an energy, each with its own dynamics.

    Args:
        energy: A UFL functional of the fields. It need not be convex.
        fields: A list of `Conserved`, `Nonconserved`, `Equilibrium` and `Governed` fields. Their
            functions hold the start, and are updated in place.
        dt: Leave it out for accurate steps that the flow chooses. Otherwise the
            time step; with `step_tolerance`, the first one to try.
        constraints: Bounds, `simplex(u)`, integral equations, and nodal equations that hold an
            `Equilibrium` field without a gradient.
        bcs: Dirichlet conditions, each for the fields of the energy that have its space.
        scheme: "semi-implicit", the default with a `dt`, takes the concave terms from the old step.
            "implicit" takes none. Both never raise the energy. "bdf2" is of second order.
        lumped_mass: Whether products of values, in the scheme and in the energy's pointwise
            quadratic terms, use vertex quadrature. By default they do only if there is no `dt`,
            and the mobility of a conserved field vanishes at a bound.
        explicit: Terms of the energy to take from the old step.
        step_tolerance: Sets the error of each step against its change; 1e-3 by default if there is
            no `dt`. With a `dt`, it switches step control on.
        update: Called with the time at the end of a step before it is solved, to set data that
            depend on time.
        seed: Chooses the fields' `noise`. The same seed gives the same run on any number of ranks,
            and across a restart. By default each flow draws a new one, which `print` shows.
        weight: The volume element that is written into the energy, such as `r` or `r**2`. The
            dynamics, the masses and the norms then use `weight * dx`.
        periodic: True for a box that is periodic along all axes, or a tuple of axes.
        hierarchy: Nested meshes that end in the mesh of the fields. They only make solves faster.
        options: The solver settings.
    """

    u: Any
    """The list of the fields' functions, in their order. Values set between steps are taken up."""

    def __init__(
        self,
        energy: ufl.Form,
        fields: Sequence[Field] | Field,
        *,
        dt: float | None = None,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        scheme: str | None = None,
        lumped_mass: bool | None = None,
        explicit: ufl.Form | None = None,
        step_tolerance: float | None = None,
        update: Callable[[float], Any] | None = None,
        seed: int | None = None,
        weight: Any = None,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        named = named_fields(fields)
        functions = [field.u for field in named.values()]
        self.u = functions if isinstance(fields, list | tuple) else functions[0]
        kind = next(c for c in type(self).__mro__ if c.__module__ == __name__).__name__
        statement = Statement(listed_constraints(constraints), bcs, periodic, hierarchy, options)
        timing = Timing(dt, scheme, step_tolerance, update, seed)
        definition = Definition(
            kind, energy, named, statement, timing, lumped_mass, explicit, weight
        )
        super().__init__(Stepper(definition))

    @property
    def w(self) -> fem.Function:
        """The chemical potential, if exactly one field is conserved. See also `potential`."""
        potentials = list(self.__stepper__.definition.potentials.values())
        if len(potentials) != 1:
            raise AttributeError(
                f"This flow has {len(potentials)} conserved fields, and so no single w. Use "
                "potential(c) for a conserved field c."
            )
        return potentials[0]

    def _attempt(self, trial: Trial) -> Attempt:
        stepper = self.__stepper__
        step = stepper.attempt(trial, self._tally)
        return Attempt(step, stepper.system, partial(stepper.adopt, step.after))


class CahnHilliard(GradientFlow):
    """The flow of one `Conserved` field: du/dt = div(mobility grad w), with w = dE/du.

    `mobility`, `source`, `velocity`, `potential_bcs`, `potential` and `noise` are as for
    `Conserved`, and the other keywords as for `GradientFlow`. On the simplex a scalar mobility M
    stands for M (I - 11'/N).
    """

    u: fem.Function
    """The user's `Function`. Values set between steps are taken up."""

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        mobility: Any = 1,
        source: Any = None,
        velocity: Any = None,
        potential_bcs: Sequence[fem.DirichletBC] | None = None,
        potential: fem.Function | None = None,
        noise: Any = None,
        dt: float | None = None,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        scheme: str | None = None,
        lumped_mass: bool | None = None,
        explicit: ufl.Form | None = None,
        step_tolerance: float | None = None,
        update: Callable[[float], Any] | None = None,
        seed: int | None = None,
        weight: Any = None,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        field = Conserved(
            _single(u),
            mobility=mobility,
            source=source,
            velocity=velocity,
            potential_bcs=potential_bcs,
            potential=potential,
            noise=noise,
        )
        super().__init__(
            energy,
            field,
            dt=dt,
            constraints=constraints,
            bcs=bcs,
            scheme=scheme,
            lumped_mass=lumped_mass,
            explicit=explicit,
            step_tolerance=step_tolerance,
            update=update,
            seed=seed,
            weight=weight,
            periodic=periodic,
            hierarchy=hierarchy,
            options=options,
        )


class AllenCahn(GradientFlow):
    """The flow of one `Nonconserved` field: du/dt = -mobility dE/du.

    `mobility`, `source`, `velocity` and `noise` are as for `Nonconserved`, and the other keywords
    as for `GradientFlow`. Any linear equation may be a constraint: `u * dx == volume` gives the
    volume-preserving flow.
    """

    u: fem.Function
    """The user's `Function`. Values set between steps are taken up."""

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        mobility: Any = 1,
        source: Any = None,
        velocity: Any = None,
        noise: Any = None,
        dt: float | None = None,
        constraints: Any = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        scheme: str | None = None,
        lumped_mass: bool | None = None,
        explicit: ufl.Form | None = None,
        step_tolerance: float | None = None,
        update: Callable[[float], Any] | None = None,
        seed: int | None = None,
        weight: Any = None,
        periodic: bool | Sequence[int] = False,
        hierarchy: MeshHierarchy | None = None,
        options: Options | None = None,
    ) -> None:
        field = Nonconserved(
            _single(u), mobility=mobility, source=source, velocity=velocity, noise=noise
        )
        super().__init__(
            energy,
            field,
            dt=dt,
            constraints=constraints,
            bcs=bcs,
            scheme=scheme,
            lumped_mass=lumped_mass,
            explicit=explicit,
            step_tolerance=step_tolerance,
            update=update,
            seed=seed,
            weight=weight,
            periodic=periodic,
            hierarchy=hierarchy,
            options=options,
        )


def _single(u: Any) -> fem.Function:
    function, *others = read_unknowns(u)
    if others:
        raise ModelError(
            "This flow needs one continuous Function. Use the element ('Lagrange', 1, (N,)) for "
            "several components, or GradientFlow for several fields."
        )
    return function
