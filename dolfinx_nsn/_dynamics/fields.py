"""The fields of a flow as the user lists them, and the checks on that list."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._errors import ModelError, on_any_rank
from dolfinx_nsn._models.conditions import fields_of, listed_bcs
from dolfinx_nsn._spaces.checks import read_unknowns
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._symbolic.constraints import contains, read_constraints
from dolfinx_nsn._symbolic.names import names_in_callers


class EnergyField:
    """A field that the energy drives. Each kind is a dataclass, and has a `Dynamics`."""

    u: fem.Function
    bcs: Sequence[fem.DirichletBC] | None


@dataclass(frozen=True, eq=False)
class Governed:
    """A field with an equation of its own, residual = 0. In the energy it counts as data.

    Args:
        u: A `Function` with any element.
        residual: A form with a test function on the space of `u`. It may contain all fields, and
            `Dt` of expressions in them. If no `Dt` holds `u`, it is solved at the start too.
        bcs: Dirichlet conditions on `u`.
        petsc_options: Options without a prefix for PETSc's SNES and its linear solver.
    """

    u: fem.Function
    residual: ufl.Form
    _: KW_ONLY
    bcs: Sequence[fem.DirichletBC] | None = None
    petsc_options: Mapping[str, Any] | None = None


type Field = EnergyField | Governed

_EXAMPLE = "[Conserved(c), Nonconserved(eta)]"


def listed_conditions(bcs: Any, u: fem.Function, what: str) -> list[fem.DirichletBC]:
    """A user's Dirichlet conditions for a function, as a list. Messages call them `what`."""
    listed = listed_bcs(bcs)
    if not all(fields_of(bc, [u.function_space]) for bc in listed):
        raise ModelError(
            f"{what} were made on another space. Make them on the field's own function_space, or "
            "on a sub-space of that."
        )
    return listed


def named_fields(fields: Any) -> dict[str, Field]:
    """A user's fields by distinct names, in their order, or a `ModelError` that names the fault."""
    listed = list(fields) if isinstance(fields, list | tuple) else [fields]
    for field in listed:
        if not isinstance(field, EnergyField | Governed):
            raise ModelError(
                f"fields holds a {type(field).__name__}. Give each Function its dynamics, as in "
                f"{_EXAMPLE}."
            )
        if not isinstance(field.u, fem.Function):
            raise ModelError(
                f"{type(field).__name__} needs a whole dolfinx.fem.Function, not "
                f"{type(field.u).__name__}. Give each field a Function of its own."
            )
    if all(isinstance(field, Governed) for field in listed):
        raise ModelError(f"No field follows the energy. List at least one, as in {_EXAMPLE}.")
    named: dict[str, Field] = {}
    variables = names_in_callers()
    for number, field in enumerate(listed):
        # DOLFINx calls every unnamed function f. The user's variable is a better name.
        name = field.u.name if field.u.name != "f" else variables.get(id(field.u), "")
        if field.u.name == "f" and not name.isidentifier():
            name = "u" if len(listed) == 1 else f"u{number}"
        _check(name, field, named)
        while name in named:
            name += f"_{number}"
        named[name] = field
    return named


def _check(name: str, field: Field, earlier: Mapping[str, Field]) -> None:
    space = field.u.function_space
    for other_name, other in earlier.items():
        if other.u is field.u:
            raise ModelError(
                f"The field {other_name} is listed twice. Give each Function one kind of dynamics."
            )
        if other.u.function_space.mesh.ufl_domain() != space.mesh.ufl_domain():
            raise ModelError(
                f"The fields {other_name} and {name} live on different meshes. Build all function "
                "spaces on one mesh."
            )
    if isinstance(field, Governed):
        return
    read_unknowns(field.u, name)
    if is_cellwise(space):
        raise ModelError(
            f"{name} is DG0, but a flow needs one continuous Function for each field of the "
            "energy. Use the element ('Lagrange', 1), or ('Lagrange', 1, (N,)) for N components."
        )


def check_drivers(fields: Mapping[str, Field], energy: Any, constraints: Any) -> None:
    """Refuse a field of the energy that is neither in it nor in an equation."""
    driven = {name: field.u for name, field in fields.items() if not isinstance(field, Governed)}
    if len(fields) < 2 or not isinstance(energy, ufl.Form):
        return
    for name in (name for name, u in driven.items() if not contains(energy, [u])):
        equations = read_constraints(constraints, list(driven.values())).equations
        if not any(equation.holds([driven[name]]) for equation in equations):
            raise ModelError(
                f"The field {name} is missing from the energy, so nothing drives it. Write the "
                "energy in this very Function, tie it to the other fields by a constraint, or give "
                "it an equation of its own with Governed."
            )


def check_potentials(fields: Mapping[str, Field], energy: Any) -> None:
    """Refuse a user's function that cannot hold the potential that it is given for."""
    taken = [field.u for field in fields.values()]
    for name, field in fields.items():
        if (w := getattr(field, "potential", None)) is None:
            continue
        space, what = field.u.function_space, f"The potential of {name}"
        fits = isinstance(w, fem.Function) and w.ufl_element() == space.ufl_element()
        fits = fits and w.function_space.ufl_domain() == space.ufl_domain()
        differs = not fits or not np.array_equal(w.function_space.dofmap.list, space.dofmap.list)
        if on_any_rank(space.mesh.comm, differs):
            raise ModelError(f"{what} needs its space. Use fem.Function({name}.function_space).")
        if any(w is other for other in taken):
            raise ModelError(f"{what} is a field, or another potential. Give it its own Function.")
        if isinstance(energy, ufl.Form) and contains(energy, [w]):
            raise ModelError(
                f"{what} is in the energy, whose derivative it is. Use it in residuals, sources, "
                "velocities and mobilities only."
            )
        taken.append(w)
