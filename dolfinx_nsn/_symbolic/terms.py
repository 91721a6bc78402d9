"""Sorting the terms of an energy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ufl
from ufl import classes as uc

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.calculus import collect, expand
from dolfinx_nsn._symbolic.nodes import (
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    Variable,
    call,
    leaves,
    mul,
    separate,
    summands,
    walk,
)
from dolfinx_nsn._symbolic.printing import measure_name, show
from dolfinx_nsn._symbolic.translation import Reader, show_node, subexpressions

MAX_NONLINEAR = 10_000


@dataclass(frozen=True)
class Domain:
    """What an integral runs over."""

    kind: str
    subdomain: Any = "everywhere"
    tags: Any = field(default=None, compare=False)
    tags_id: int = 0

    def __str__(self) -> str:
        return measure_name(self.kind, self.subdomain)


class Term(NamedTuple):
    """The integral of factor x core. The factor is free of the unknowns.

    `rule` is "vertex", a stated quadrature degree, or None.
    """

    domain: Domain
    rule: Any
    core: Node
    factor: Node


class Sorted(NamedTuple):
    """The terms of an energy by their treatment. Quadratic cores are monomials."""

    quadratic: list[Term]
    lumped: list[Term]
    smooth: list[Term]


def is_nodal(core: Node) -> bool:
    """Whether a node is a function of the value of one component."""
    return len(core.variables) == 1 and min(core.variables).axis < 0


def has_gradient(core: Node) -> bool:
    """Whether a node contains a derivative of an unknown."""
    return any(variable.axis >= 0 for variable in core.variables)


def show_terms(terms: Sequence[Term], unknowns: Sequence[Any], limit: int = 6) -> str:
    """Some terms as they would be written."""
    texts = []
    for term in terms[:limit]:
        scale, rest = separate(mul(term.factor, term.core), lambda part: part.op == "number")
        text = show_node(rest, unknowns)
        parts = [
            f"{scale.payload:.6g}",
            f"({text})" if rest.op == "add" else text,
            str(term.domain),
        ]
        text = "*".join(part for part in parts if part != "1")
        texts.append("-" + text[3:] if text.startswith("-1*") else text)
    more = f" + {len(terms) - limit} more terms" if len(terms) > limit else ""
    return " + ".join(texts).replace("+ -", "- ") + more


def sort_terms(energy: Any, explicit: Any, unknowns: Sequence[Any]) -> tuple[Sorted, Sorted]:
    """Sort the terms of an energy that are not explicit, and those that are."""
    reader = Reader(unknowns)
    _check_form(energy, "The energy", unknowns)
    terms = _merge(list(_read(energy, reader)))
    if not any(term.core.variables for term in terms):
        raise ModelError(
            f"The energy {show(energy, unknowns)} does not depend on the unknown. Write it in "
            "terms of the very Function that is passed as u, not a copy or a trial function."
        )
    nonlinear = walk([term.core for term in terms], lambda node: node.variables)
    if len(nonlinear) > MAX_NONLINEAR:
        raise ModelError(
            f"The energy is too large: it applies {len(nonlinear):,} distinct operations to the "
            f"unknown, and the limit is {MAX_NONLINEAR:,}. Simplify its nonlinear terms."
        )
    taken: list[Term] = []
    if explicit is not None:
        _check_form(explicit, "explicit=", unknowns)
        taken = _match(_merge(list(_read(explicit, reader))), terms, unknowns)
    rest = _merge(terms + [term._replace(factor=mul(MINUS_ONE, term.factor)) for term in taken])

    # A coupled polynomial is convex only as a whole, so its powers of one component stay with it.
    wells = _above_quadratic(terms, nodal=True) - _above_quadratic(rest, nodal=False)
    wells -= _above_quadratic(taken, nodal=False) - _above_quadratic(rest, nodal=True)
    return _sort(rest, wells), _sort(taken, wells)


def _above_quadratic(terms: list[Term], *, nodal: bool) -> set[tuple[str, Variable]]:
    """The components in pointwise monomials of degree above 2, by the kind of integral."""
    return {
        (term.domain.kind, variable)
        for term in terms
        if 2 < term.core.degree < float("inf") and not has_gradient(term.core)
        if is_nodal(term.core) == nodal
        for variable in term.core.variables
    }


def _sort(terms: list[Term], wells: set[tuple[str, Variable]]) -> Sorted:
    result = Sorted([], [], [])
    for term in terms:
        core = term.core
        if is_nodal(core) and (
            core.degree == float("inf") or (term.domain.kind, min(core.variables)) in wells
        ):
            result.lumped.append(term)
        else:
            (result.quadratic if core.degree <= 2 else result.smooth).append(term)
    return result


def _match(taken: list[Term], terms: list[Term], unknowns: Sequence[Any]) -> list[Term]:
    """The explicit terms, each with the quadrature that it has in the energy."""
    rules = {(term.domain, term.core): term.rule for term in terms}
    exact = {term[:3] for term in terms}
    taken = [term for term in taken if term.core.variables]
    for term in taken:
        if (term.domain, term.core) not in rules:
            raise ModelError(
                f"explicit= contains {show_terms([term], unknowns)}, which is not a term of the "
                "energy. It names terms of the energy to take from the old step; it adds none."
            )
    return [t if t[:3] in exact else t._replace(rule=rules[t.domain, t.core]) for t in taken]


def _check_form(form: Any, name: str, unknowns: Sequence[Any]) -> None:
    if not isinstance(form, ufl.Form):
        raise ModelError(
            f"{name} must be a UFL form, but it is {show(form, unknowns)}, of type "
            f"{type(form).__name__}. Multiply the energy density by a measure, such as ufl.dx."
        )
    domain = unknowns[0].ufl_function_space().ufl_domain()
    for item in subexpressions(*(integral.integrand() for integral in form.integrals())):
        if isinstance(item, uc.Argument):
            raise ModelError(
                f"{name} contains a test or trial function, so it is a residual: "
                f"{show(form, unknowns)}. Pass the energy itself, such as "
                "inner(grad(u), grad(u))/2*dx; its derivatives are taken for you."
            )
        if isinstance(item, uc.Coefficient) and item.ufl_function_space().ufl_domain() != domain:
            raise ModelError(
                f"{name} contains the function {show(item)}, which lives on another mesh than the "
                "unknown. Interpolate it onto the unknown's mesh."
            )
    for integral in form.integrals():
        text = f"{name} contains {show(integral, unknowns)}"
        if integral.integral_type() not in ("cell", "exterior_facet"):
            raise ModelError(
                f"{text}. Only dx and ds integrals are supported: others, such as dS, couple "
                "nodes that share no cell. Write the term as an integral over cells."
            )
        if integral.ufl_domain() != domain:
            raise ModelError(f"{text}, over another mesh than the unknown's. Use one mesh.")
        if integral.subdomain_id() != "everywhere" and integral.subdomain_data() is None:
            raise ModelError(
                f"{text}, but its measure has no tags. Create it with "
                "ufl.Measure(..., domain=mesh, subdomain_data=tags)."
            )


def _read(form: ufl.Form, reader: Reader) -> Iterator[Term]:
    for integral in form.integrals():
        metadata, tags = integral.metadata(), integral.subdomain_data()
        vertex = metadata.get("quadrature_rule") == "vertex"
        rule = "vertex" if vertex else metadata.get("quadrature_degree")
        subdomains = integral.subdomain_id()
        pieces = _distribute(reader(integral.integrand()), {})
        for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
            domain = Domain(integral.integral_type())
            if subdomain != "everywhere":
                domain = Domain(domain.kind, int(subdomain), tags, id(tags))
            yield from _with_rules(domain, rule, pieces)


def _with_rules(domain: Domain, rule: Any, pieces: dict[Node, Node]) -> Iterator[Term]:
    """The terms of one integral. Those that are integrated exactly or lumped need no rule."""
    monomials = []
    for core, factor in pieces.items():
        if core.degree <= 2 or (core.degree < float("inf") and not has_gradient(core)):
            monomials += [Term(domain, rule, m, mul(factor, c)) for m, c in expand(core).items()]
        else:
            yield Term(domain, None if is_nodal(core) else rule, core, factor)
    coupled = {variable for _, variable in _above_quadratic(monomials, nodal=False)}
    for term in monomials:
        exact = term.core.degree <= 2 or not coupled & set(term.core.variables)
        yield term._replace(rule=None) if exact and rule != "vertex" else term


def _distribute(node: Node, found: dict[Node, dict[Node, Node]]) -> dict[Node, Node]:
    """Distribute the factors that are free of the unknowns over sums."""
    if node not in found:
        items = []
        for term in summands(node):
            core, factor = separate(term, lambda part: part.variables)
            if core.op == "add":
                inner = _distribute(core, found)
            elif core.op == "if" and not core.args[0].variables:
                inner = _select(core.args[0], *(_distribute(a, found) for a in core.args[1:]))
            else:
                inner = {core: ONE}
            items += [(part, mul(factor, scale)) for part, scale in inner.items()]
        found[node] = collect(items)
    return found[node]


def _select(condition: Node, then: dict[Node, Node], other: dict[Node, Node]) -> dict[Node, Node]:
    """A condition that is free of the unknowns only chooses between factors."""
    return {
        core: call("if", condition, then.get(core, ZERO), other.get(core, ZERO))
        for core in then | other
    }


def _merge(terms: list[Term]) -> list[Term]:
    """Collect like terms, in an order that does not depend on the spelling."""
    sums = collect([((t.domain, t.rule, t.core), t.factor) for t in terms])
    merged = [Term(*key, factor) for key, factor in sums.items()]
    return sorted(merged, key=lambda t: (str(t.domain), str(t.rule), t.core.degree, t.core.order))


def data_of(nodes: Sequence[Node]) -> list[Any]:
    """The UFL constants and fields in some nodes."""
    return [node.payload[0] for node in leaves(nodes, "constant", "field")]
