"""The sorted terms of an energy as UFL forms, for the error estimator and for couplings."""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem

from dolfinx_nsn._energy.forms import Entries
from dolfinx_nsn._energy.parameters import Parameters
from dolfinx_nsn._energy.regions import Measure, Regions
from dolfinx_nsn._symbolic.calculus import nonzero_arguments
from dolfinx_nsn._symbolic.measures import Quadrature
from dolfinx_nsn._symbolic.nodes import Node, leaf, mul, number
from dolfinx_nsn._symbolic.terms import Term
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of

type Forms = list[ufl.Form | None]


class Parts(NamedTuple):
    """The energy without its lumped potential, as forms in the user's unknowns; None is zero.

    They hold private Constants, which the energy's `refresh` keeps current.

    Attributes:
        implicit: The quadratic terms less their concave part, and the smooth and pointwise terms.
        concave: The concave pointwise quadratic part.
        explicit: The terms named by `explicit=`.
    """

    implicit: ufl.Form | None
    concave: ufl.Form | None
    explicit: ufl.Form | None


class FormWriter:
    """Writes forms in the unknowns, and keeps their private Constants current."""

    def __init__(self, regions: Regions, unknowns: Sequence[fem.Function]) -> None:
        self._regions, self._unknowns = regions, unknowns
        self._parameters: list[Parameters] = []

    def monomials(self, groups: dict[Measure, Entries], scale: float) -> Forms:
        """The integrals of scale x entry x the variables in its key."""
        forms = []
        for measure, entries in groups.items():
            parameters = Parameters(self._regions.layout)
            nodes = [
                mul(
                    parameters.coefficient(mul(number(scale), entries[key])),
                    *(leaf("variable", variable) for variable in key),
                )
                for key in sorted(entries)
            ]
            forms.append(self._integral(parameters, nodes, measure))
        return forms

    def terms(self, terms: Sequence[Term], rule: Quadrature | None) -> Forms:
        """The integrals of some terms by this rule, whichever rule they have."""
        forms = []
        for host in dict.fromkeys(term.domain.host for term in terms):
            parameters = Parameters(self._regions.layout)
            nodes = [
                parameters(self._regions.masked(t.domain, mul(t.factor, nonzero_arguments(t.core))))
                for t in terms
                if t.domain.host == host
            ]
            forms.append(self._integral(parameters, nodes, (host, rule)))
        return forms

    def _integral(
        self, parameters: Parameters, nodes: list[Node], measure: Measure
    ) -> ufl.Form | None:
        terms = parameters.to_ufl(nodes, lambda v: component_of(self._unknowns[v.field], v))
        parameters.update()
        self._parameters.append(parameters)
        return self._regions.integral(balanced_sum(terms), *measure)

    def refresh(self) -> None:
        """Take over the current values of the user's Constants."""
        for parameters in self._parameters:
            parameters.update()


def total(forms: Forms) -> ufl.Form | None:
    """The sum of some forms; None stands for zero."""
    integrals = [integral for form in forms if form is not None for integral in form.integrals()]
    return ufl.Form(integrals) if integrals else None
