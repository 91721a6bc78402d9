"""Exact division of nodes, which stays finite where the divisor vanishes."""

from dolfinx_nsn._symbolic.nodes import (
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    add,
    call,
    divide,
    factors,
    is_natural,
    mul,
    number,
    separate,
    subtract,
)


def quotient(node: Node, divisor: Node) -> Node | None:
    """node / divisor, if every summand of the node has the divisor's varying factors."""
    varying, uniform = separate(divisor, lambda part: part.varying)
    result: Node | None = node
    for factor in factors(varying) if varying is not ONE else ():
        repeated = factor.op == "pow" and is_natural(factor.args[1])
        base, count = (factor.args[0], int(factor.args[1].payload)) if repeated else (factor, 1)
        for _ in range(count):
            result = result and _cancel(result, base)
    return result and divide(result, uniform)


def _cancel(node: Node, base: Node) -> Node | None:
    if node is base or node is ZERO:
        return ONE if node is base else ZERO
    if node.op == "pow" and node.args[1].op == "number" and node.args[1].payload >= 1:
        inner = _cancel(node.args[0], base)
        return inner and mul(inner, call("pow", node.args[0], add(node.args[1], MINUS_ONE)))
    if node.op == "mul":
        for k, factor in enumerate(node.args):
            if inner := _cancel(factor, base):
                return mul(inner, *node.args[:k], *node.args[k + 1 :])
    if node.op == "add":
        if ratio := ratio_of_sums(node, base):
            return ratio
        parts = [_cancel(summand, base) for summand in node.args]
        return add(*filter(None, parts)) if all(parts) else None
    return None


def ratio_of_sums(node: Node, base: Node) -> Node | None:
    """The number by which one sum is a multiple of another: numbers are multiplied into sums."""
    if not node.op == base.op == "add":
        return None

    def coefficients(total: Node) -> dict[Node, float]:
        pairs = (separate(summand, lambda part: part.op == "number") for summand in total.args)
        return {rest: scale.payload for scale, rest in pairs}

    shape, scale = next(iter(coefficients(base).items()))
    ratio = number(coefficients(node).get(shape, 0.0) / scale)
    return ratio if subtract(node, mul(ratio, base)) is ZERO else None
