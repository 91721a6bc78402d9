"""Which terms of an energy are lumped, and by which rules the others are integrated."""

from collections.abc import Sequence

from dolfinx import fem

from dolfinx_nsn._energy.reading import Concavity, Reading
from dolfinx_nsn._energy.regions import Regions
from dolfinx_nsn._energy.weight import VolumeElement
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import is_constant_in_cells
from dolfinx_nsn._symbolic.polynomials import TooManyProducts
from dolfinx_nsn._symbolic.sorting import Sorted, sort_for_convexity, sort_keeping_concavity
from dolfinx_nsn._symbolic.terms import Term, has_gradient, merge, read_terms


def treat(
    terms: list[Term],
    unknowns: Sequence[fem.Function],
    reading: Reading,
    regions: Regions,
    volume: VolumeElement,
) -> tuple[Sorted, Sorted]:
    """The implicit and the explicit terms, each with its final rule and weight."""

    def with_rule(term: Term) -> Term:
        pointwise = term.core.degree == 2 and not has_gradient(term.core)
        if reading.lumped_mass and pointwise and not (term.rule and term.rule.is_reduced):
            return volume.lumped(term)
        # Terms whose rules are exact are assembled, and split, as one.
        return term._replace(rule=None) if _is_exact(term, regions) else term

    implicit, explicit = (
        Sorted(
            merge(map(with_rule, group.quadratic)),
            list(map(volume.lumped, group.lumped)),
            list(map(volume.lumped, group.pointwise)),
            group.smooth,
        )
        for group in _sorted(terms, unknowns, reading)
    )
    return implicit, explicit


def _sorted(
    terms: list[Term], unknowns: Sequence[fem.Function], reading: Reading
) -> tuple[Sorted, Sorted]:
    def can_lump(term: Term) -> bool:
        kinds = {is_cellwise(unknowns[v.field].function_space) for v in term.core.variables}
        return reading.lump_coupled and len(kinds) == 1

    named = reading.explicit
    explicit = [] if named is None else read_terms(named, "explicit=", unknowns)
    if reading.concavity is Concavity.KEEP:
        implicit, taken = sort_keeping_concavity(terms, explicit, can_lump)
        # A Laplacian has no bounds or kinks, and its curvature is needed in the matrix.
        own = [
            t
            for t in implicit.lumped
            if hasattr(unknowns[min(t.core.variables).field], "laplacian_of")
        ]
        lumped = [term for term in implicit.lumped if not any(term is other for other in own)]
        return implicit._replace(lumped=lumped, pointwise=implicit.pointwise + own), taken
    try:
        return sort_for_convexity(terms, explicit)
    except TooManyProducts as error:
        if explicit:
            raise
        raise reading.not_convex(str(error)) from None


def _is_exact(term: Term, regions: Regions) -> bool:
    """Whether a monomial's stated rule integrates it exactly."""
    if term.rule is None or term.rule.scheme != "default" or not regions.affine:
        return False
    variables = term.core.variables
    values = sum(v.axis < 0 for v in variables)
    degree = term.core.degree if values == len(variables) else values
    return term.rule.degree >= degree and is_constant_in_cells(term.factor)
