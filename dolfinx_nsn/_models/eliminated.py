"""Which unknowns are eliminated node by node."""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem

from dolfinx_nsn._energy.elimination import Eliminated
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.laplacians import Laplacian
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._symbolic.constraints import Affine, Constraints, Nonlinear, Weak, functions_of
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import Term, as_written, has_gradient, read_energy
from dolfinx_nsn._symbolic.translation import Reader


class Eliminable(NamedTuple):
    """The unknowns that may be eliminated, and whether a linear equation calls for that too."""

    functions: Sequence[fem.Function] = ()
    from_linear: bool = False


def choose_eliminated(
    energy: ufl.Form, unknowns: Sequence[fem.Function], read: Constraints, allowed: Eliminable
) -> list[fem.Function]:
    """Those of the allowed unknowns, with no gradient, that nodal equations tie to the others."""
    nodal = [e for e in read.equations if not isinstance(e, Weak)]
    due = [e for e in nodal if isinstance(e, Nonlinear) or (allowed.from_linear and _joins(e))]
    if not due:
        return []
    terms, weak = read_energy(energy, unknowns), [e for e in read.equations if isinstance(e, Weak)]
    differentiated = {v.field for t in terms if has_gradient(t.core) for v in t.core.variables}
    free = {
        u
        for k, u in enumerate(unknowns)
        if any(u is other for other in allowed.functions) and k not in differentiated
        if not any(equation.holds([u]) for equation in weak)
    }
    free -= {q.laplacian_of[0] for q in unknowns if isinstance(q, Laplacian)}
    if any(is_cellwise(u.function_space) for u in unknowns):
        free = set()
    chosen = {u for e in due for u in functions_of(e.written.item)} & free
    return [u for u in unknowns if u in chosen] if len(chosen) < len(unknowns) else []


def _joins(equation: Affine) -> bool:
    return len({field for field, _ in equation.slopes}) > 1


def set_apart(
    unknowns: Sequence[fem.Function], count: int, terms: list[Term], read: Constraints
) -> tuple[Eliminated, list[Term], Constraints, Constraints]:
    """The last `count` unknowns with their terms; the other terms; and the constraints of each."""
    first, functions = len(unknowns) - count, unknowns[-count:]
    own, rest = Constraints(), Constraints()
    for bound in read.bounds:
        (own if bound.holds(functions) else rest).bounds.append(bound)
    for equation in read.equations:
        is_own = not isinstance(equation, Weak) and equation.holds(functions)
        (own if is_own else rest).equations.append(equation)
    if len(own.equations) > sum(f.function_space.dofmap.bs for f in functions):
        raise ModelError(
            f"{len(own.equations)} nodal equations hold {', '.join(show(f) for f in functions)}, "
            "which is more than they have components. Leave out those that follow from the others."
        )
    held = [t for t in terms if any(v.field >= first for v in t.core.variables)]
    if not held and len(own.equations) < count:
        raise ModelError(f"Nothing in {as_written(terms)} determines {show(functions[-1])}.")
    reader = Reader(unknowns)
    sides = [equation.written.item.ufl_operands for equation in own.equations]
    eliminated = Eliminated(functions, held, [reader(left - right) for left, right in sides])
    return eliminated, [t for t in terms if not any(t is other for other in held)], own, rest
