"""Dirichlet conditions: the unknowns to which they apply, and their values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._dolfinx_internals import is_made_on
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.constraints import contains
from dolfinx_nsn._symbolic.printing import show


class Condition(NamedTuple):
    """A Dirichlet condition, and the fields to which it applies."""

    bc: fem.DirichletBC
    fields: Sequence[int]


def dirichlet_values(fields: Fields, conditions: Sequence[Condition]) -> tuple[Mask, Floats]:
    """Which unknowns the conditions fix, and at what."""
    values = np.full((fields.layout.nodes.size, fields.width), -np.inf)
    for bc, targets in conditions:
        for field in targets:
            nodes, slots = fields.nodes[field], fields.slots[field]
            width, dofs = slots.stop - slots.start, bc.dof_indices()[0]
            local = np.zeros(len(nodes) * width)
            bc.set(local)
            given = np.where(np.isfinite(local[dofs]), local[dofs], np.nan)
            values[nodes[dofs // width], slots.start + dofs % width] = given
    with np.errstate(invalid="ignore"):
        fields.layout.nodes.accumulate(values, np.maximum)
    fields.layout.nodes.update(values)
    fields.layout.refuse_where(
        np.isnan(values),
        lambda _, place: f"A Dirichlet value is NaN or infinite {place}. Check it.",
    )
    return values > -np.inf, values


def fields_of(bc: fem.DirichletBC, spaces: Sequence[fem.FunctionSpace]) -> list[int]:
    """The spaces on which, or on a component of which, a condition was made."""
    if not isinstance(bc, fem.DirichletBC):
        raise ModelError(f"bcs must be a list of dolfinx.fem.dirichletbc objects, not of {bc!r}.")
    return [k for k, space in enumerate(spaces) if is_made_on(bc, space)]


def listed_bcs(bcs: Any) -> list[fem.DirichletBC]:
    """A user's Dirichlet conditions as a list."""
    return list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]


def own_target(bc: fem.DirichletBC, field: int, unknowns: Sequence[fem.Function]) -> list[int]:
    """The unknown for which a condition was given, if it has its space."""
    if not fields_of(bc, [unknowns[field].function_space]):
        raise ModelError(
            f"A Dirichlet condition for {show(unknowns[field], unknowns)} was made on another "
            "space. Make it on that unknown's own function_space, or on a sub-space of that."
        )
    return [field]


def targets(
    bc: fem.DirichletBC,
    unknowns: Sequence[fem.Function],
    forms: Sequence[ufl.Form],
    dual_spaces: Sequence[fem.FunctionSpace],
) -> list[int]:
    """The unknowns on a condition's space; of several, those whose derivatives are in the model."""
    fields = fields_of(bc, [u.function_space for u in unknowns])
    if not fields and not fields_of(bc, dual_spaces):
        raise ModelError(
            "A Dirichlet condition was made on a space that no unknown has. Make it on the "
            "unknown's own function_space, or on a sub-space of that."
        )
    if len(fields) > 1:
        gradients = [
            g for form in forms for g in extract_type(expand_derivatives(form), ufl.classes.Grad)
        ]
        return [f for f in fields if any(contains(g, [unknowns[f]]) for g in gradients)] or fields
    return fields
