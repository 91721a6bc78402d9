"""The checks of a user's start, and what is said of equations that it cannot meet. Collective."""

from collections.abc import Collection

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.bounds import finite
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.convex.equations import Dual
from dolfinx_nsn._solvers.convex.schur_newton import Infeasible
from dolfinx_nsn._symbolic.printing import show


def read_start(model: DiscreteModel) -> Floats:
    """The values of the unknowns, which must be finite."""
    u = model.fields.read(model.unknowns)
    model.layout.refuse_where(
        ~np.isfinite(u),
        lambda at, place: (
            f"The start{_of(model, _field_at(model, *at))} is {u[at]} {place}, and NaN or inf "
            "cannot be solved from. Give the unknown finite values."
        ),
    )
    if model.laplacians:
        model.laplacians.fill_in(u)
        model.laplacians.check(u)
    return u


def eliminated_at(model: DiscreteModel, u: Floats, start: Floats) -> Floats:
    """The eliminated unknowns that belong to u, from a user's start; or a refusal."""
    elimination = model.energy.elimination
    assert elimination is not None
    elimination.start_from(start, start)
    found, has_failed = elimination.at(u, searches=True)
    model.layout.refuse_where(
        has_failed,
        lambda _, place: (
            f"No {' and '.join(map(show, model.eliminated))} were found that meet "
            f"{_some([e.name for e in model.nodal_equations])} {place}. Start the other "
            "unknowns where that has a solution within the bounds, and these near to it."
        ),
    )
    return found


def explain_infeasible(model: DiscreteModel, infeasible: Infeasible) -> ModelError:
    """Name the equations with a large defect."""
    names, worst = [], infeasible.worst
    if (dual := model.dual) is not None:
        defect: Dual = infeasible.defect
        for field, equation in enumerate(
            dual.nodewise, len(dual.fields.slots) - len(dual.nodewise)
        ):
            part = defect.w[dual.fields.owned_rows(field), dual.fields.slots[field]]
            if model.nodes.max(part.max(initial=0)) > 1e-3 * worst:
                names.append(equation.name)
        names += [e.name for e, s in zip(dual.integrals, defect.s, strict=True) if s > 1e-3 * worst]
    subject = f"The constraint {' and '.join(names)}" if names else "The equation for w"
    return ModelError(
        f"{subject} is infeasible: it cannot be met within the bounds, the Dirichlet "
        f"conditions and the other equations (relative defect {worst:.1e}). Relax one of them."
    )


def checked_start(model: DiscreteModel, u: Floats) -> Floats:
    """A start with its rounding errors removed. One that is further off is refused."""
    lower, upper, total = model.feasible.lower, model.feasible.upper, model.feasible.total
    free = ~model.bounds.dirichlet
    rounding = NOISE * model.nodes.max(np.abs(finite(u, lower, upper)).max(initial=0))

    def outside(at: tuple[int, int], place: str) -> str:
        field = _field_at(model, *at)
        names = dict.fromkeys(b.name for b in model.inequalities if b.field == field)
        origin = f"the constraints {_some(names)}" if names else "the domain of the potential"
        return (
            f"The start{_of(model, field)} is {u[at]:.12g} {place}, outside the bounds "
            f"[{lower[at]:g}, {upper[at]:g}] from {origin}. Clip it before the first step."
        )

    def off_the_sum(at: tuple[int, int], place: str) -> str:
        field = sorted(model.fixed_sums)[at[1]]
        return (
            f"The start{_of(model, field)} is off the simplex: its components sum to "
            f"{sums[at]:.12g} {place}, against the constraint {model.fixed_sums[field].name}. "
            "Normalise it."
        )

    model.layout.refuse_where(free & ((u < lower - rounding) | (u > upper + rounding)), outside)
    if total is not None:
        sums = np.column_stack([u[:, slots].sum(axis=1) for slots in model.feasible.sums])
        model.layout.refuse_where(np.abs(sums - total) > rounding, off_the_sum)
    start = np.where(free, model.projected(u), u)
    model.nodes.update(start)
    return start


def _field_at(model: DiscreteModel, node: int, slot: int) -> int:
    """The unknown that has a slot of an owned node."""
    return next(
        field
        for field, slots in enumerate(model.fields.slots)
        for rows in [model.fields.owned_rows(field)]
        if rows.start <= node < rows.stop and slots.start <= slot < slots.stop
    )


def _of(model: DiscreteModel, field: int) -> str:
    """Words that tell one unknown from the others, if there are others."""
    return f" of {show(model.unknowns[field], model.unknowns)}" * (len(model.unknowns) > 1)


def _some(names: Collection[str]) -> str:
    """The first few of some names."""
    return ", ".join([*list(names)[:4], *["..."] * (len(names) > 4)])
