"""Sorting the terms of an energy by the treatment that they get."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.measures import VERTEX
from dolfinx_nsn._symbolic.nodes import MINUS_ONE, Variable, mul
from dolfinx_nsn._symbolic.terms import (
    Term,
    as_written,
    has_gradient,
    is_nodal,
    merge,
    multiplied_out,
)

# Components, each with a kind of integral: cells and facets are judged apart.
type Components = set[tuple[str, Variable]]


class Sorted(NamedTuple):
    """The terms of an energy by their treatment.

    Attributes:
        quadratic: Monomials of degree at most 2.
        lumped: Functions of one component's value, for the potential that the smoother sees.
        pointwise: Other lumped functions of the values at a node.
        smooth: The rest.
    """

    quadratic: list[Term]
    lumped: list[Term]
    pointwise: list[Term]
    smooth: list[Term]

    def all(self) -> list[Term]:
        """All terms in one list."""
        return self.quadratic + self.lumped + self.pointwise + self.smooth


def sort_for_convexity(terms: list[Term], explicit: list[Term]) -> tuple[Sorted, Sorted]:
    """The implicit and the explicit terms, with a component's polynomial in its potential."""
    terms = _monomials(terms)
    rest, taken = _without(terms, _monomials(explicit))
    return _sort(rest, wells := _wells(terms, rest, taken)), _sort(taken, wells)


def sort_keeping_concavity(
    terms: list[Term], explicit: list[Term], can_lump: Callable[[Term], bool]
) -> tuple[Sorted, Sorted]:
    """The implicit and the explicit terms, with lumped polynomials apart from the potential.

    Products stay as they were written, unless there are explicit terms to find among them.

    Args:
        terms: All terms.
        explicit: Those to set apart.
        can_lump: Whether a term without gradients that couples components may be lumped.
    """
    if explicit:
        terms, explicit = _monomials(terms), _monomials(explicit)
    rest, taken = _without(terms, explicit)

    def is_lumped_coupling(term: Term) -> bool:
        coupled = len(term.core.variables) > 1 and not has_gradient(term.core)
        return coupled and term.core.degree > 2 and term.rule in (None, VERTEX) and can_lump(term)

    coupled = _components(filter(is_lumped_coupling, terms))
    others = [[t for t in group if not is_lumped_coupling(t)] for group in (terms, rest, taken)]
    wells = _wells(*others) | coupled

    def is_pointwise(term: Term) -> bool:
        if is_nodal(term.core):
            return term.core.degree < math.inf and _components([term]) <= wells
        if term.core.degree == 2 and not has_gradient(term.core):
            return term.rule in (None, VERTEX) and _components([term]) <= coupled and can_lump(term)
        return is_lumped_coupling(term)

    def sort(group: list[Term]) -> Sorted:
        group = merge(
            part
            for term in group
            for part in (
                [term] if is_pointwise(term) or term.core.degree > 2 else multiplied_out(term)
            )
        )
        pointwise = merge(term._replace(rule=VERTEX) for term in group if is_pointwise(term))
        return _sort([t for t in group if not is_pointwise(t)], set())._replace(pointwise=pointwise)

    return sort(rest), sort(taken)


def _monomials(terms: list[Term]) -> list[Term]:
    """The same terms, with the quadratics and the pointwise polynomials multiplied out."""

    def is_opened(term: Term) -> bool:
        degree = term.core.degree
        return degree <= 2 or (degree < math.inf and not has_gradient(term.core))

    return merge(part for t in terms for part in (multiplied_out(t) if is_opened(t) else [t]))


def _without(terms: list[Term], explicit: list[Term]) -> tuple[list[Term], list[Term]]:
    """The terms less the explicit ones, and those, each with the rule that it has in the energy."""
    rules = {(term.domain, term.core): term.rule for term in terms}
    exact = {term[:3] for term in terms}
    taken = [term for term in explicit if term.core.variables]
    for term in taken:
        if (term.domain, term.core) not in rules:
            raise ModelError(
                f"explicit= contains {as_written([term])}, which is not a term of the "
                "energy. It names terms of the energy to take from the old step; it adds none."
            )
    taken = [t if t[:3] in exact else t._replace(rule=rules[t.domain, t.core]) for t in taken]
    opposite = [term._replace(factor=mul(MINUS_ONE, term.factor), sources=()) for term in taken]
    return merge(terms + opposite), taken


def _components(terms: Iterable[Term]) -> Components:
    return {(term.domain.kind, variable) for term in terms for variable in term.core.variables}


def _wells(terms: list[Term], rest: list[Term], taken: list[Term]) -> Components:
    """The components whose polynomials are lumped.

    A coupled polynomial is convex only as a whole, so its powers of one component stay with it.
    """

    def above_quadratic(group: list[Term], *, nodal: bool) -> Components:
        return _components(
            term
            for term in group
            if 2 < term.core.degree < math.inf and not has_gradient(term.core)
            if is_nodal(term.core) == nodal
        )

    wells = above_quadratic(terms, nodal=True) - above_quadratic(rest, nodal=False)
    return wells - (above_quadratic(taken, nodal=False) - above_quadratic(rest, nodal=True))


def _sort(terms: list[Term], wells: Components) -> Sorted:
    result = Sorted([], [], [], [])
    for term in terms:
        if is_nodal(term.core) and (term.core.degree == math.inf or _components([term]) <= wells):
            result.lumped.append(term._replace(rule=VERTEX))
        else:
            (result.quadratic if term.core.degree <= 2 else result.smooth).append(term)
    return result._replace(lumped=merge(result.lumped))
