"""Reading an energy as a list of terms."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from ufl import classes as uc

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.measures import Domain, Quadrature, stated_rule
from dolfinx_nsn._symbolic.nodes import ONE, ZERO, Node, add, leaves, mul, separate, summands, walk
from dolfinx_nsn._symbolic.polynomials import collect, expand, select
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.translation import Reader, show_node, subexpressions, ufl_summands

# Beyond this many distinct operations on the unknowns, compiling takes many minutes.
MAX_NONLINEAR = 10_000


@dataclass(frozen=True, eq=False)
class Source:
    """A summand of the energy as the user wrote it, for messages."""

    integrand: uc.Expr
    domain: Domain
    unknowns: Sequence[Any]

    def __str__(self) -> str:
        return f"{show(self.integrand, self.unknowns, as_factor=True)}*{self.domain}"


class Term(NamedTuple):
    """The integral of factor x core, where the factor is free of the unknowns.

    Attributes:
        rule: The quadrature rule; None leaves the choice open.
        sources: The user's summands that it comes from.
    """

    domain: Domain
    rule: Quadrature | None
    core: Node
    factor: Node
    sources: tuple[Source, ...] = ()

    @property
    def density(self) -> Node:
        """The integrand."""
        return mul(self.factor, self.core)


def is_nodal(core: Node) -> bool:
    """Whether a node is a function of the value of one component."""
    return len(core.variables) == 1 and min(core.variables).axis < 0


def has_gradient(core: Node) -> bool:
    """Whether a node contains a derivative of an unknown."""
    return any(variable.axis >= 0 for variable in core.variables)


def as_written(terms: Iterable[Term], limit: int = 3) -> str:
    """The first few of the user's summands that some terms come from."""
    sources = list(dict.fromkeys(source for term in terms for source in term.sources))
    return _sum_of(list(map(str, sources[:limit])), len(sources))


def show_terms(terms: Sequence[Term], unknowns: Sequence[Any], limit: int = 6) -> str:
    """The first few terms as they were read."""
    texts = []
    for term in terms[:limit]:
        scale, rest = separate(term.density, lambda part: part.op == "number")
        text = show_node(rest, unknowns)
        parts = [
            f"{scale.payload:.6g}",
            f"({text})" if rest.op == "add" else text,
            str(term.domain),
        ]
        text = "*".join(part for part in parts if part != "1")
        texts.append("-" + text[3:] if text.startswith("-1*") else text)
    return _sum_of(texts, len(terms))


def _sum_of(texts: list[str], count: int) -> str:
    more = [f"{count - len(texts)} more terms"] if count > len(texts) else []
    return " + ".join(texts + more).replace("+ -", "- ")


def read_energy(energy: Any, unknowns: Sequence[Any]) -> list[Term]:
    """The terms of an energy, which must depend on the unknowns."""
    terms = read_terms(energy, "The energy", unknowns)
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
    return terms


def read_terms(form: Any, name: str, unknowns: Sequence[Any]) -> list[Term]:
    """The terms of a form. Factors free of the unknowns are distributed; products stay whole."""
    _check_form(form, name, unknowns)
    return merge(_read(form, unknowns))


def multiplied_out(term: Term) -> list[Term]:
    """The monomials of a polynomial term."""
    return [
        term._replace(core=monomial, factor=mul(term.factor, coefficient))
        for monomial, coefficient in expand(term.core).items()
    ]


def merge(terms: Iterable[Term]) -> list[Term]:
    """Collect like terms, in an order that does not depend on the spelling."""
    groups: dict[tuple[Domain, Quadrature | None, Node], list[Term]] = {}
    for term in terms:
        groups.setdefault((term.domain, term.rule, term.core), []).append(term)
    merged = [
        Term(*key, factor, tuple(dict.fromkeys(s for term in group for s in term.sources)))
        for key, group in groups.items()
        if (factor := add(*(term.factor for term in group))) is not ZERO
    ]
    return sorted(merged, key=lambda t: (str(t.domain), str(t.rule), t.core.degree, t.core.order))


def nodes_in(terms: Iterable[Term]) -> list[Node]:
    """The factors and cores of some terms."""
    return [node for term in terms for node in (term.factor, term.core)]


def data_of(nodes: Sequence[Node]) -> list[Any]:
    """The UFL constants and fields in some nodes."""
    return [node.payload[0] for node in leaves(nodes, "constant", "field")]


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


def _read(form: ufl.Form, unknowns: Sequence[Any]) -> Iterator[Term]:
    reader, distributed = Reader(unknowns), dict[Node, dict[Node, Node]]()
    for integral in form.integrals():
        rule, tags = stated_rule(integral, form), integral.subdomain_data()
        subdomains = integral.subdomain_id()
        for subdomain in subdomains if isinstance(subdomains, tuple) else (subdomains,):
            domain = Domain(integral.integral_type())
            if subdomain != "everywhere":
                domain = Domain(domain.kind, int(subdomain), tags, id(tags))
            for summand in ufl_summands(integral.integrand()):
                sources = (Source(summand, domain, unknowns),)
                for core, factor in _distribute(reader(summand), distributed).items():
                    yield Term(domain, rule, core, factor, sources)


def _distribute(node: Node, found: dict[Node, dict[Node, Node]]) -> dict[Node, Node]:
    """Distribute the factors that are free of the unknowns over sums."""
    if node not in found:
        items = []
        for term in summands(node):
            core, factor = separate(term, lambda part: part.variables)
            if core.op == "add":
                inner = _distribute(core, found)
            elif core.op == "if" and not core.args[0].variables:
                inner = select(core.args[0], *(_distribute(a, found) for a in core.args[1:]))
            else:
                inner = {core: ONE}
            items += [(part, mul(factor, scale)) for part, scale in inner.items()]
        found[node] = collect(items)
    return found[node]
