"""Scalar expressions in a normal form, in which energies are analysed.

UFL keeps an expression as it was written. Here sums and products are flat, like terms are
collected, and equal expressions are one object, so that different spellings meet.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache, wraps
from typing import Any, NamedTuple, cast
from weakref import WeakValueDictionary

import numpy as np
import scipy.special

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300

# "lnabs" is ln|x|, and "if" takes a condition and two values.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "ln": np.log,
    "erf": scipy.special.erf,
    "lnabs": lambda x: np.log(np.maximum(np.abs(x), TINY)),
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "pow": np.power,
    "if": np.where,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Not": np.logical_not,
}
COMPARISONS = ("lt", "le", "eq", "ne")
CONDITIONS = (*COMPARISONS, "And", "Or", "Not")


class Variable(NamedTuple):
    """A component of an unknown (axis -1), or its derivative along an axis."""

    field: int
    component: int
    axis: int = -1


class Node:
    """An operation and its operands. Build nodes with the functions of this module.

    The leaves are "number", "variable", "constant" (an entry of a UFL Constant), "field" (a scalar
    UFL expression that varies in space) and "slot" (a numbered parameter).

    Attributes:
        variables: The variables that occur.
        varying: Whether a field occurs.
        has_data: Whether a field or a constant does. Without, it belongs to no mesh.
        degree: The polynomial degree in the variables, or inf.
        order: A sorting key that does not depend on values or on object counters.
    """

    def __init__(self, op: str, args: tuple["Node", ...], payload: Any) -> None:
        self.op, self.args, self.payload = op, args, payload
        self.variables: frozenset[Variable] = frozenset(
            [payload] if op == "variable" else []
        ).union(*(a.variables for a in args))
        self.varying: bool = op == "field" or any(a.varying for a in args)
        self.has_data: bool = op in ("field", "constant") or any(a.has_data for a in args)
        self.degree: float = self._degree()
        label = payload if op in ("variable", "slot") else 0
        plain = self.uniform and op != "slot" and not any(a.order for a in args)
        keys = tuple(a.order for a in args if a.order)
        self.order: int = 0 if plain else hash((zlib.crc32(op.encode()), label, keys)) | 1

    @property
    def uniform(self) -> bool:
        """Whether it is one number for the whole mesh."""
        return not (self.variables or self.varying)

    def _degree(self) -> float:
        if not self.variables or self.op == "variable":
            return len(self.variables)
        if self.op in ("add", "mul"):
            degrees = [a.degree for a in self.args]
            return max(degrees) if self.op == "add" else sum(degrees)
        if self.op == "pow" and is_natural(self.args[1]):
            return self.args[0].degree * self.args[1].payload
        if self.op == "if" and not self.args[0].variables:
            return max(a.degree for a in self.args)
        return math.inf


_known: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def _intern(key: Any, op: str, args: tuple[Node, ...] = (), payload: Any = None) -> Node:
    node = _known.get((op, key))
    if node is None:
        node = _known[op, key] = Node(op, args, payload)
    return node


def remembered[Function: Callable[..., Any]](function: Function) -> Function:
    """Keep the results for a node, or a tuple of them, for the same model on the next mesh.

    Nodes with data are not kept, as they would keep their mesh alive.
    """
    cached = lru_cache(maxsize=256)(function)

    @wraps(function)
    def either(roots: Any, *others: Any) -> Any:
        has_data = any(n.has_data for n in roots) if isinstance(roots, tuple) else roots.has_data
        return (function if has_data else cached)(roots, *others)

    return cast(Function, either)


def leaf(op: str, payload: Any, key: Any = None) -> Node:
    """A leaf, identified by `key` or else by its payload."""
    return _intern(payload if key is None else key, op, (), payload)


def number(value: float) -> Node:
    """A number."""
    return leaf("number", float(value) + 0.0)


ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)


def is_integer(node: Node) -> bool:
    """Whether a node is a literal integer."""
    return node.op == "number" and node.payload.is_integer()


def is_natural(node: Node) -> bool:
    """Whether a node is a literal integer that is not negative."""
    return is_integer(node) and node.payload >= 0


def factors(node: Node) -> tuple[Node, ...]:
    """The operands of a product, or the node itself."""
    return node.args if node.op == "mul" else (node,)


def summands(node: Node) -> tuple[Node, ...]:
    """The operands of a sum, or the node itself."""
    return node.args if node.op == "add" else (node,)


def separate(node: Node, test: Callable[[Node], Any]) -> tuple[Node, Node]:
    """The product of the factors that pass a test, and that of the others."""
    parts = factors(node)
    return _flat("mul", [a for a in parts if test(a)]), _flat(
        "mul", [a for a in parts if not test(a)]
    )


def _flat(op: str, args: list[Node]) -> Node:
    if len(args) < 2:
        return args[0] if args else ZERO if op == "add" else ONE
    ordered = tuple(sorted(args, key=lambda a: (a.op != "number", a.order)))
    return _intern(frozenset(map(id, args)), op, ordered)


def add(*args: Node) -> Node:
    """A sum. Numbers that cancel to rounding cancel exactly."""
    collected: dict[Node, list[float]] = {}
    for term in (term for arg in args for term in summands(arg)):
        first, *others = factors(term)
        if first.op == "number":
            collected.setdefault(_flat("mul", others), []).append(first.payload)
        else:
            collected.setdefault(term, []).append(1.0)
    terms = []
    for rest, values in collected.items():
        total = sum(values)
        if not abs(total) <= 2 * EPS * sum(map(abs, values)) < math.inf:
            scale = [] if total == 1 else [number(total)]
            terms.append(_flat("mul", scale + ([] if rest is ONE else list(factors(rest)))))
    return _flat("add", terms)


def mul(*args: Node) -> Node:
    """A product."""
    scale, exponents = 1.0, dict[Node, float]()
    for part in (part for arg in args for part in factors(arg)):
        if part.op == "number":
            scale *= part.payload
        elif part.op == "pow" and part.args[1].op == "number":
            exponents[part.args[0]] = exponents.get(part.args[0], 0) + part.args[1].payload
        else:
            exponents[part] = exponents.get(part, 0) + 1
    if scale == 0:
        return ZERO
    parts = [power(base, number(n)) for base, n in exponents.items() if n]
    if any(part.op in ("mul", "number") for part in parts) or len(set(parts)) < len(parts):
        return mul(number(scale), *parts)
    if scale != 1 and len(parts) == 1 and parts[0].op == "add" and math.isfinite(scale):
        return add(*(mul(number(scale), term) for term in parts[0].args))
    return _flat("mul", parts if scale == 1 else [number(scale), *parts])


def subtract(a: Node, b: Node) -> Node:
    """A difference."""
    return add(a, mul(MINUS_ONE, b))


def divide(a: Node, b: Node) -> Node:
    """A quotient."""
    if a.op == b.op == "number" and b.payload:
        return number(a.payload / b.payload)
    return mul(a, power(b, MINUS_ONE))


def power(base: Node, exponent: Node) -> Node:
    """A power."""
    if exponent is ONE or exponent is ZERO:
        return base if exponent is ONE else ONE
    if is_integer(exponent) and base.op == "mul":
        return mul(*(power(part, exponent) for part in base.args))
    if is_integer(exponent) and base.op == "abs" and exponent.payload % 2 == 0:
        return power(base.args[0], exponent)
    if base.op == "pow" and exponent.op == base.args[1].op == "number":
        inner, product = base.args[0], mul(base.args[1], exponent)
        if is_integer(exponent):
            return power(inner, product)
        if base.args[1].payload % 2 == 0:
            return power(call("abs", inner), product)
    return _operation("pow", (base, exponent))


def call(op: str, *args: Node) -> Node:
    """Any operation on operands."""
    if op in ("add", "mul"):
        return add(*args) if op == "add" else mul(*args)
    if op == "pow":
        return power(*args)
    if op == "if" and (args[0].op == "number" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    return _operation(op, args)


def _operation(op: str, args: tuple[Node, ...]) -> Node:
    if all(a.op == "number" for a in args):
        with np.errstate(all="ignore"):
            return number(FUNCTIONS[op](*(a.payload for a in args)))
    return _intern(tuple(map(id, args)), op, args)


def if_less(a: Node, b: Node, then: Node, otherwise: Node) -> Node:
    """`then` where a < b, else `otherwise`."""
    return call("if", call("lt", a, b), then, otherwise)


def walk(roots: Iterable[Node], enter: Callable[[Node], Any] = lambda node: True) -> list[Node]:
    """Every node once, operands first. Operands are visited only where `enter` holds."""
    seen: set[Node] = set()
    result: list[Node] = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            result.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.args and enter(node):
                stack.extend((a, False) for a in reversed(node.args))
    return result


def leaves(roots: Iterable[Node], *ops: str) -> list[Node]:
    """The nodes of some kinds."""
    return [node for node in walk(roots) if node.op in ops]
