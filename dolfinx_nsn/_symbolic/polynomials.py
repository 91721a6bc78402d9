"""Nodes as polynomials in their variables."""

import math
from collections.abc import Sequence, Set
from functools import reduce

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.nodes import (
    ONE,
    ZERO,
    Node,
    Variable,
    add,
    call,
    is_natural,
    mul,
    remembered,
    walk,
)

# Multiplying out takes about a second for this many products.
MAX_PRODUCTS = 20_000


class TooManyProducts(ModelError):
    """Multiplying out would take too long."""


# A monomial is a product of nodes that contain variables; its coefficient contains none.
type Polynomial = dict[Node, Node]


@remembered
def expand(root: Node) -> Polynomial:
    """Multiply out sums, products and natural powers. Other functions stay as they are."""

    def opens(node: Node) -> bool:
        natural = node.op == "pow" and is_natural(node.args[1])
        by_data = node.op == "if" and node.degree < math.inf
        return bool(node.variables) and (natural or by_data or node.op in ("add", "mul"))

    found: dict[Node, Polynomial] = {}
    products = 0

    def multiply(p: Polynomial, q: Polynomial) -> Polynomial:
        nonlocal products
        products += len(p) * len(q)
        if products > MAX_PRODUCTS:
            raise TooManyProducts(
                f"The energy is too large: multiplying out one of its terms takes more than "
                f"{MAX_PRODUCTS:,} products. Lower its polynomial degree."
            )
        return collect([(mul(m, n), mul(a, b)) for m, a in p.items() for n, b in q.items()])

    for node in walk([root], opens):
        if not opens(node):
            found[node] = {node: ONE} if node.variables else {ONE: node}
        elif node.op == "add":
            found[node] = collect([item for a in node.args for item in found[a].items()])
        elif node.op == "mul":
            found[node] = reduce(multiply, (found[a] for a in node.args))
        elif node.op == "if":
            found[node] = select(node.args[0], *(found[a] for a in node.args[1:]))
        else:
            base = found[node.args[0]]
            found[node] = reduce(multiply, (base for _ in range(int(node.args[1].payload))))
    return found[root]


def select(condition: Node, then: Polynomial, otherwise: Polynomial) -> Polynomial:
    """A condition that is free of the variables only chooses between coefficients."""
    return collect(
        [
            (
                monomial,
                call("if", condition, then.get(monomial, ZERO), otherwise.get(monomial, ZERO)),
            )
            for monomial in then | otherwise
        ]
    )


def collect[Key](items: Sequence[tuple[Key, Node]]) -> dict[Key, Node]:
    """Add up the nodes of equal keys, and drop the sums that vanish."""
    groups: dict[Key, list[Node]] = {}
    for key, node in items:
        groups.setdefault(key, []).append(node)
    sums = {key: add(*nodes) for key, nodes in groups.items()}
    return {key: node for key, node in sums.items() if node is not ZERO}


def coefficients(polynomial: Node) -> list[Node]:
    """The constant, linear and quadratic coefficients of a quadratic in one variable."""
    by_degree = {int(m.degree): c for m, c in expand(polynomial).items()}
    return [by_degree.get(k, ZERO) for k in range(3)]


def degree_in(root: Node, variables: Set[Variable]) -> float:
    """The polynomial degree in some of the variables, or inf."""
    found: dict[Node, float] = {}
    for node in walk([root], lambda n: n.variables & variables):
        if not node.variables & variables or node.op == "variable":
            found[node] = len(node.variables & variables)
        elif node.op in ("add", "mul", "if"):
            degrees = [found[a] for a in node.args]
            found[node] = sum(degrees) if node.op == "mul" else max(degrees)
        elif node.op == "pow" and is_natural(node.args[1]):
            found[node] = found[node.args[0]] * node.args[1].payload
        else:
            found[node] = math.inf
    return found[root]
