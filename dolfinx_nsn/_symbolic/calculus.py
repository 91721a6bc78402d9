"""Derivatives and values of nodes, and slots for their data."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from dolfinx_nsn._symbolic.nodes import (
    CONDITIONS,
    EPS,
    FUNCTIONS,
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    Variable,
    add,
    call,
    divide,
    if_less,
    is_integer,
    leaf,
    leaves,
    mul,
    number,
    power,
    remembered,
    subtract,
    summands,
    walk,
)

_TWO, _MINUS_HALF = number(2), number(-0.5)
# A sum this small against its terms is rounding: theirs too, as in 1 - n^3 (6 n^2 - 15 n + 10).
_CANCELLATION = 128 * EPS
# Far below rounding, yet its first few negative powers are finite.
_NEARLY_ZERO = number(1e-60)

# The derivative of y = f(x).
_RULES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda x, y: if_less(x, ZERO, MINUS_ONE, ONE),
    "exp": lambda x, y: y,
    "ln": lambda x, y: divide(ONE, x),
    "lnabs": lambda x, y: divide(ONE, x),
    "erf": lambda x, y: mul(number(2 / math.sqrt(math.pi)), call("exp", mul(MINUS_ONE, x, x))),
    "sin": lambda x, y: call("cos", x),
    "cos": lambda x, y: mul(MINUS_ONE, call("sin", x)),
    "tan": lambda x, y: add(ONE, mul(y, y)),
    "sinh": lambda x, y: call("cosh", x),
    "cosh": lambda x, y: call("sinh", x),
    "tanh": lambda x, y: subtract(ONE, mul(y, y)),
    "asin": lambda x, y: power(subtract(ONE, mul(x, x)), _MINUS_HALF),
    "acos": lambda x, y: mul(MINUS_ONE, power(subtract(ONE, mul(x, x)), _MINUS_HALF)),
    "atan": lambda x, y: divide(ONE, add(ONE, mul(x, x))),
}


@remembered
def derivative(root: Node, variable: Variable) -> Node:
    """The derivative, taken branch by branch where there are conditions."""
    found: dict[Node, Node] = {}
    for node in walk([root], lambda n: variable in n.variables and n.op not in CONDITIONS):
        if variable not in node.variables or node.op in CONDITIONS:
            found[node] = ZERO
        else:
            found[node] = _chain_rule(node, [found[a] for a in node.args])
    return found[root]


@remembered
def derivatives(density: Node, order: int) -> dict[tuple[Variable, ...], Node]:
    """The derivatives of order 1 or 2 that do not vanish. Do not change the result."""
    first = {a: derivative(density, a) for a in sorted(density.variables)}
    if order == 1:
        return {(a,): node for a, node in first.items() if node is not ZERO}
    second: dict[tuple[Variable, ...], Node] = {}
    for a, slope in first.items():
        for b in sorted(slope.variables):
            if a <= b and (node := derivative(slope, b)) is not ZERO:
                second[a, b] = second[b, a] = node
    return second


def smallest_safe(nodes: Sequence[Node]) -> float:
    """How small the variables may be before negative powers of their squares overflow."""
    exponents = [node.args[1] for node in leaves(nodes, "pow") if node.args[0].variables]
    lowest = min([-1.0] + [n.payload for n in exponents if n.op == "number"])
    return 10.0 ** (125 / lowest)


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    op, args = node.op, node.args
    if op == "variable":
        return ONE
    if op == "add":
        return add(*slopes)
    if op == "mul":
        return add(*(mul(s, *args[:k], *args[k + 1 :]) for k, s in enumerate(slopes) if s != ZERO))
    if op == "if":
        return call("if", args[0], slopes[1], slopes[2])
    if op == "pow":
        base, n = args
        result = mul(n, power(base, subtract(n, ONE)), slopes[0])
        return add(result, mul(node, call("ln", base), slopes[1])) if n.variables else result
    if op == "atan2":
        y, x = args
        turn = subtract(mul(x, slopes[0]), mul(y, slopes[1]))
        return divide(turn, add(power(x, _TWO), power(y, _TWO)))
    return mul(_RULES[op](args[0], node), slopes[0])


class Values:
    """Evaluates nodes on NumPy arrays, and remembers the results.

    Args:
        given: The values of the leaves, other than numbers and constants, or of any other nodes.
        snap: Whether a sum that cancels to rounding is zero.
    """

    def __init__(self, given: Mapping[Node, Any] | None = None, *, snap: bool = False) -> None:
        self._values, self._snap = dict(given or {}), snap

    def __call__(self, root: Node) -> Any:
        """The value of a node."""
        if root in self._values:
            return self._values[root]
        if not root.args:
            return self._values.setdefault(root, self._compute(root))
        with np.errstate(all="ignore"):
            for node in walk([root], lambda n: n not in self._values):
                if node not in self._values:
                    self._values[node] = self._compute(node)
        return self._values[root]

    def magnitude(self, root: Node) -> Any:
        """The value without cancellation, which is the scale of its rounding error."""
        self(root)
        sizes: dict[Node, Any] = {}

        def combines(node: Node) -> bool:
            return bool(node.variables) and node.op in ("add", "mul", "if")

        with np.errstate(all="ignore"):
            for node in walk([root], combines):
                if not combines(node):
                    sizes[node] = abs(self._values[node] * 1.0)
                elif node.op == "if":
                    sizes[node] = np.where(*(sizes[a] for a in node.args))
                else:
                    operation = np.add if node.op == "add" else np.multiply
                    sizes[node] = reduce(operation, (sizes[a] for a in node.args))
        return sizes[root]

    def _compute(self, node: Node) -> Any:
        if node.op == "number":
            return np.float64(node.payload)
        if node.op == "constant":
            constant, component = node.payload
            return np.float64(np.asarray(constant.value)[component])
        args = [self._values[a] for a in node.args]
        if node.op == "mul":
            return reduce(np.multiply, args)
        if node.op != "add":
            return FUNCTIONS[node.op](*args)
        total = reduce(np.add, args)
        if self._snap:
            return np.where(abs(total) < _CANCELLATION * sum(map(abs, args)), 0.0, total)
        return total


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Apply a rule to each node that contains a variable, operands first."""
    new: dict[Node, Node] = {}
    for node in walk(roots, lambda n: n.variables):
        if node.variables:
            new[node] = rule(call(node.op, *(new[a] for a in node.args)) if node.args else node)
        else:
            new[node] = node
    return [new[root] for root in roots]


def nonzero_arguments(root: Node, chosen: Callable[[Node], bool] = lambda node: True) -> Node:
    """The same function, with a tiny number where the argument of a logarithm or root is zero.

    So c ln(c) and its derivatives are finite at c = 0, and still undefined below.
    """

    def rule(node: Node) -> Node:
        root_like = node.op == "pow" and not is_integer(node.args[1])
        if not ((node.op == "ln" or root_like) and node.args[0].variables and chosen(node)):
            return node
        argument = call("if", call("eq", node.args[0], ZERO), _NEARLY_ZERO, node.args[0])
        return call(node.op, argument, *node.args[1:])

    return rewrite([root], rule)[0]


def _multiple_of_angle(node: Node) -> tuple[int, Node] | None:
    """The factor and the angle, if a node is a small whole multiple of an atan2."""
    if node.op == "mul" and len(node.args) == 2 and node.args[1].op == "atan2":
        factor, angle = node.args
        if is_integer(factor) and abs(factor.payload) <= 16:
            return int(factor.payload), angle
    return None


@remembered
def without_angles(roots: tuple[Node, ...]) -> list[Node]:
    """Write sin and cos of k atan2(y, x) by powers of (x + iy)/r, which are far cheaper."""

    def turn(x: Node, y: Node, count: int) -> tuple[Node, Node]:
        if count == 1:
            return x, y
        c, s = turn(x, y, count // 2)
        c, s = subtract(mul(c, c), mul(s, s)), mul(_TWO, c, s)
        return (subtract(mul(c, x), mul(s, y)), add(mul(c, y), mul(s, x))) if count % 2 else (c, s)

    def rule(node: Node) -> Node:
        if node.op not in ("sin", "cos"):
            return node
        moving = [part for part in summands(node.args[0]) if part.variables]
        if len(moving) != 1 or not (found := _multiple_of_angle(moving[0])):
            return node
        count, (y, x) = found[0], found[1].args
        scale = power(add(mul(x, x), mul(y, y)), _MINUS_HALF)
        c, s = turn(mul(x, scale), mul(y, scale, ONE if count > 0 else MINUS_ONE), abs(count))
        phase = subtract(node.args[0], moving[0])
        a, b = call("cos", phase), call("sin", phase)
        return subtract(mul(c, a), mul(s, b)) if node.op == "cos" else add(mul(s, a), mul(c, b))

    return rewrite(roots, rule)


class Slots:
    """Replaces the data in expressions by numbered parameters, so that kernels can be shared.

    Args:
        is_data: Which nodes count as data.

    Attributes:
        contents: The node that each slot stands for, and the context in which it was met.
    """

    def __init__(self, is_data: Callable[[Node], bool]) -> None:
        self._is_data = is_data
        self.contents: dict[tuple[Node, Any], Node] = {}

    def slot(self, node: Node, context: Any = None) -> Node:
        """The slot that stands for a node."""
        return self.contents.setdefault((node, context), leaf("slot", len(self.contents)))

    def __call__(self, root: Node, context: Any = None) -> Node:
        """The expression with slots for its data, other than small whole numbers and exponents."""
        new: dict[Node, Node] = {}

        def operand(node: Node) -> Node:
            if not self._is_data(node):
                return new[node]
            if node.op == "number" and node.payload in (-2, -1, 0, 1, 2):
                return node
            slot = self.slot(node, context)
            return call("ne", slot, ZERO) if node.op in CONDITIONS else slot

        for node in walk([root], lambda n: not self._is_data(n)):
            if self._is_data(node):
                continue
            args = node.args
            if node.op in ("add", "mul"):
                data = call(node.op, *filter(self._is_data, args))
                args = (data, *(a for a in args if not self._is_data(a)))
            if node.op == "pow" and args[1].op == "number" and args[1].payload % 0.5 == 0:
                new[node] = power(operand(args[0]), args[1])
            elif _multiple_of_angle(node):
                new[node] = mul(node.args[0], operand(node.args[1]))
            else:
                new[node] = call(node.op, *map(operand, args)) if args else node
        return operand(root)
