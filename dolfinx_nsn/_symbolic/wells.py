"""Functions of one variable: their logarithms in a normal form, their domains and their kinks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dolfinx_nsn._symbolic.calculus import Values, rewrite
from dolfinx_nsn._symbolic.nodes import (
    COMPARISONS,
    EPS,
    MINUS_ONE,
    ONE,
    TINY,
    ZERO,
    Node,
    Variable,
    add,
    call,
    divide,
    factors,
    if_less,
    is_integer,
    is_natural,
    leaf,
    mul,
    number,
    power,
    separate,
    subtract,
    walk,
)
from dolfinx_nsn._symbolic.polynomials import coefficients, collect, expand

# Every potential is written in this variable, so that components can share kernels.
VARIABLE = Variable(0, 0)
X = leaf("variable", VARIABLE)
_MAX_BRANCHES = 256


class Restriction(NamedTuple):
    """An argument that must not be negative, unless `exponent` has a whole value."""

    argument: Node
    exponent: Node | None = None


def in_one_variable(core: Node) -> Node:
    """A function of one component, as a function of `X`."""
    return rewrite([core], lambda node: X if node.op == "variable" else node)[0]


def finite_at_bounds(core: Node) -> Node:
    """The same function, but finite where an argument of ln or of a root vanishes."""

    def rule(node: Node) -> Node:
        if node.op == "ln":
            return call("lnabs", node.args[0])
        if node.op == "pow" and node.args[1].op == "number" and not is_integer(node.args[1]):
            floor = ZERO if node.args[1].payload > 0 else number(TINY)
            return power(if_less(node.args[0], floor, floor, node.args[0]), node.args[1])
        return node

    return rewrite([core], rule)[0]


def with_factored_roots(core: Node) -> Node:
    """The same function, with square roots of products of distances in place of quadratics.

    Near the ends of its range, asin(x) has the slope 1/sqrt(1 - x^2), which has lost all its
    digits. As atan2(x, sqrt((1 - x)(1 + x))) it keeps them, and cancels against other roots.
    """

    def factored(node: Node) -> Node:
        if node.degree == 2 and node.op == "add":
            c, b, a = coefficients(node)
            if (
                all(x.op == "number" for x in (a, b, c))
                and b.payload**2 > 4 * a.payload * c.payload
            ):
                lead, roots = _factorise(node)
                return mul(lead, *(subtract(X, root) for root in roots))
        return node

    def rule(node: Node) -> Node:
        if node.op in ("asin", "acos"):
            x = node.args[0]
            y = power(mul(factored(subtract(ONE, x)), factored(add(ONE, x))), number(0.5))
            return call("atan2", x, y) if node.op == "asin" else call("atan2", y, x)
        if node.op == "pow" and node.args[1].op == "number" and not is_integer(node.args[1]):
            return power(factored(node.args[0]), node.args[1])
        return node

    return rewrite([core], rule)[0]


def finite_at_poles(nodes: Sequence[Node]) -> list[Node]:
    """The same functions, but constant where their negative powers would overflow.

    Two powers that overflow would leave inf - inf.
    """
    powers = [node for node in walk(nodes) if node.op == "pow" and node.args[0].variables]
    exponents = [node.args[1].payload for node in powers if node.args[1].op == "number"]
    # Slopes are asked for no nearer to a pole than 1e-100, whose inverse square is finite.
    if (lowest := min(exponents, default=0.0)) >= -2:
        return list(nodes)
    floor = 10.0 ** (250 / lowest)

    def rule(node: Node) -> Node:
        if node.op != "pow" or node.args[1].op != "number" or node.args[1].payload > 0:
            return node
        base, exponent = node.args
        nearest = if_less(base, ZERO, number(-floor), number(floor))
        nearest = nearest if is_integer(exponent) else number(floor)
        return power(if_less(call("abs", base), number(floor), nearest, base), exponent)

    return rewrite(nodes, rule)


class Logarithms:
    """Rewrites polynomials times logarithms as sums of d^k ln|d|, with d = u - root.

    Terms like 1/d that cancel on paper then cancel in the coefficients, before any rounding.
    """

    def __init__(self) -> None:
        self._roots: list[Node] = []

    def __call__(self, core: Node) -> dict[Node, Node]:
        """A function as a combination of others, with coefficients that are free of u."""
        if not any(n.op == "ln" for n in walk([core], lambda n: n.op in ("add", "mul"))):
            return {core: ONE}
        items = []
        for monomial, coefficient in expand(core).items():
            cofactor, rest = separate(monomial, lambda part: part.degree < math.inf)
            pieces = self._pieces(cofactor, rest.args[0]) if rest.op == "ln" else [(monomial, ONE)]
            items += [(piece, mul(coefficient, scale)) for piece, scale in pieces]
        return collect(items)

    def _pieces(self, cofactor: Node, argument: Node) -> Iterator[tuple[Node, Node]]:
        degree = int(cofactor.degree)
        for base, exponent in map(_base_and_exponent, factors(argument)):
            lead, roots = _factorise(base)
            logarithm = call("lnabs", lead)
            yield (
                (mul(cofactor, logarithm), exponent)
                if lead.variables
                else (cofactor, mul(exponent, logarithm))
            )
            for root in map(self._merged, roots):
                distance = subtract(X, root)
                for k in range(degree + 1):
                    taylor = mul(number(math.comb(degree, k)), power(root, number(degree - k)))
                    yield (
                        mul(power(distance, number(k)), call("lnabs", distance)),
                        mul(exponent, taylor),
                    )

    def _merged(self, root: Node) -> Node:
        if root.op == "number":
            for known in self._roots:
                if abs(known.payload - root.payload) <= 2 * EPS * abs(root.payload):
                    return known
            self._roots.append(root)
        return root


def _base_and_exponent(node: Node) -> tuple[Node, Node]:
    if node.op == "pow" and not node.args[1].variables:
        return node.args[0], node.args[1]
    return node, ONE


def _factorise(node: Node) -> tuple[Node, list[Node]]:
    """A leading factor and real roots, if a polynomial that can be positive must have them."""
    if not 0 < node.degree <= 2:
        return node, []
    c, b, a = coefficients(node)
    if a is ZERO:
        return (c, []) if b is ZERO else (b, [divide(mul(MINUS_ONE, c), b)])
    discriminant = subtract(mul(b, b), mul(number(4), a, c))
    real = discriminant.op == "number" and discriminant.payload >= 0
    if not (real or c is ZERO or (a.uniform and Values()(a) < 0)):
        return node, []
    # Either sign of the square root will do, so that of c^2 is c.
    parts = [_base_and_exponent(part) for part in factors(discriminant)]
    even = [is_integer(n) and n.payload % 2 == 0 for _, n in parts]
    half = number(0.5)
    outside = [power(x, mul(n, half)) for (x, n), e in zip(parts, even, strict=True) if e]
    inside = [power(x, n) for (x, n), e in zip(parts, even, strict=True) if not e]
    root = mul(*outside, power(mul(*inside), half))
    if b.op == root.op == "number" and b is not ZERO:
        large = number(-(b.payload + math.copysign(root.payload, b.payload)) / 2)
        return a, [divide(large, a), divide(c, large)]
    return a, [divide(x, mul(number(-2), a)) for x in (add(b, root), subtract(b, root))]


def restrictions(core: Node, *, conditional: bool = False) -> list[Restriction]:
    """What must not be negative for a function to be defined.

    Those inside the branches of a condition count only if `conditional` is set.
    """
    found = []
    for node in walk([core], lambda n: n.variables and (conditional or n.op != "if")):
        if not (node.args and node.args[0].variables):
            continue
        if node.op == "ln":
            found.append(Restriction(node.args[0]))
        elif node.op in ("asin", "acos"):
            found += [Restriction(add(ONE, node.args[0])), Restriction(subtract(ONE, node.args[0]))]
        elif node.op == "pow" and not is_integer(exponent := node.args[1]):
            fixed = exponent.op == "number" or exponent.variables
            found.append(Restriction(node.args[0], None if fixed else exponent))
    return found


def sign_factors(node: Node) -> list[Node] | None:
    """Polynomials of degree at most 2 among whose roots are all zeros and poles of a function."""
    result: list[Node] = []
    for base, _ in map(_base_and_exponent, factors(node)):
        if not base.variables or base.op in ("exp", "cosh"):
            continue
        if base.op in ("abs", "mul"):
            found = sign_factors(base.args[0] if base.op == "abs" else base)
        else:
            found = _branches(base)
        if found is None:
            return None
        result += found
    return [polynomial for polynomial in result if polynomial.variables]


def _branches(node: Node) -> list[Node] | None:
    """The polynomials of degree at most 2 of which a function is pieced together."""
    if node.degree <= 2:
        return [node]
    natural = node.op == "pow" and is_natural(node.args[1])
    if not (natural or node.op in ("abs", "if", "add", "mul")):
        return None
    options = []
    for operand in node.args[1:] if node.op == "if" else node.args:
        if (found := _branches(operand)) is None:
            return None
        options.append(found)
    if math.prod(map(len, options)) > _MAX_BRANCHES:
        return None
    if node.op == "abs":
        result = options[0] + [mul(MINUS_ONE, option) for option in options[0]]
    elif node.op == "if":
        result = options[0] + options[1]
    else:
        result = [call(node.op, *choice) for choice in itertools.product(*options)]
    return list(dict.fromkeys(result)) if all(r.degree <= 2 for r in result) else None


def switches(core: Node) -> list[Node]:
    """The functions at whose zeros an expression changes its branch."""
    return [
        node.args[0] if node.op == "abs" else subtract(*node.args)
        for node in walk([core], lambda n: n.variables)
        if node.variables and node.op in ("abs", *COMPARISONS)
    ]


def singular_arguments(core: Node) -> list[Node]:
    """The functions at whose zeros an expression or its derivatives may be infinite."""
    return [
        node.args[0]
        for node in walk([core], lambda n: n.variables)
        if node.op in ("ln", "lnabs") or (node.op == "pow" and not is_natural(node.args[1]))
        if node.args[0].variables
    ]
