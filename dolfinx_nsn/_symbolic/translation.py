"""From UFL to nodes, and back."""

from collections.abc import Callable, Sequence
from typing import Any

import ufl
from ufl import classes as uc
from ufl.algorithms import expand_derivatives

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.nodes import (
    FUNCTIONS,
    MINUS_ONE,
    TINY,
    ZERO,
    Node,
    Variable,
    add,
    call,
    divide,
    if_less,
    leaf,
    mul,
    number,
    power,
    walk,
)
from dolfinx_nsn._symbolic.polynomials import expand
from dolfinx_nsn._symbolic.printing import show

MAX_OPERATIONS = 100_000
_OPERATIONS = {
    uc.Product: "mul",
    uc.Power: "pow",
    uc.Atan2: "atan2",
    uc.Conditional: "if",
    uc.LT: "lt",
    uc.LE: "le",
    uc.EQ: "eq",
    uc.NE: "ne",
    uc.AndCondition: "And",
    uc.OrCondition: "Or",
    uc.NotCondition: "Not",
}
_COMPOUND = (uc.CompoundTensorOperator, uc.Derivative)

type Bindings = dict[int, int]


def _too_large(reason: str) -> ModelError:
    return ModelError(
        f"The expression is too large: {reason}. Interpolate the parts that are free of the "
        "unknown into Functions."
    )


def subexpressions(*roots: Any) -> list[Any]:
    """Every distinct object in some UFL expressions. Refuses those beyond the size limit."""
    seen, stack = {}, list(roots)
    while stack:
        item = stack.pop()
        if id(item) not in seen:
            seen[id(item)] = item
            stack.extend(item.ufl_operands)
            if len(seen) > MAX_OPERATIONS:
                raise _too_large(f"it has more than {MAX_OPERATIONS:,} operations")
    return list(seen.values())


class Reader:
    """Turns scalar UFL expressions into nodes, writing out tensors and indices."""

    def __init__(self, unknowns: Sequence[Any] = ()) -> None:
        self._unknowns = list(unknowns)
        self._fields = {id(u): k for k, u in enumerate(unknowns)}
        self._laplacians = {
            (id(of[0]), of[1]): k
            for k, q in enumerate(unknowns)
            if (of := getattr(q, "laplacian_of", None))
        }
        # The expressions are kept, so that their ids stay theirs.
        self._read: dict[Any, tuple[Any, Node]] = {}
        self._expanded: dict[int, Any] = {}

    def __call__(self, expression: Any) -> Node:
        """The node of a scalar expression."""
        try:
            node = self._node(expression, (), {})
        except RecursionError:
            raise _too_large("its functions and products are nested too deeply") from None
        if _has_strays(node):
            raise self._not_an_energy(expression)
        return node

    def _node(self, item: Any, component: tuple[int, ...], bound: Bindings) -> Node:
        free = () if isinstance(item, uc.Condition) else item.ufl_free_indices
        key = (id(item), component, *(bound[i] for i in free))
        if key not in self._read:
            if len(self._read) > MAX_OPERATIONS:
                raise _too_large(f"written out, it has more than {MAX_OPERATIONS:,} operations")
            self._read[key] = item, self._translate(item, component, bound)
        return self._read[key][1]

    def _translate(self, item: Any, component: tuple[int, ...], bound: Bindings) -> Node:
        args, node = item.ufl_operands, self._node
        if isinstance(item, uc.Sum):
            return _sum(*(node(term, component, bound) for term in ufl_summands(item)))
        if isinstance(item, uc.Indexed):
            fixed = (int(i) if isinstance(i, uc.FixedIndex) else bound[i.count()] for i in args[1])
            return node(args[0], tuple(fixed), bound)
        if isinstance(item, uc.ComponentTensor):
            indices = {i.count(): k for i, k in zip(args[1], component, strict=True)}
            return node(args[0], (), bound | indices)
        if isinstance(item, uc.IndexSum):
            index, size = args[1][0].count(), item.dimension()
            return _sum(*(node(args[0], component, bound | {index: k}) for k in range(size)))
        if isinstance(item, uc.ListTensor):
            return node(args[component[0]], component[1:], bound)
        if isinstance(item, (uc.Variable, uc.Conj, uc.Real)):
            return node(args[0], component, bound)
        if isinstance(item, uc.Terminal) or _is_plain_gradient(item):
            return self._terminal(item, component)
        if isinstance(item, uc.Grad) and _is_plain_gradient(args[0]):
            return self._second_derivative(item, component)
        if isinstance(item, _COMPOUND):
            if id(item) not in self._expanded:
                self._expanded[id(item)] = item, expand_derivatives(item)
            expanded = self._expanded[id(item)][1]
            if expanded is item or (type(expanded) is type(item) and expanded == item):
                return self._field(item, component)
            return node(expanded, component, bound)
        if isinstance(item, uc.Abs):
            return call("abs", node(args[0], component, bound))
        return self._function(item, component, bound)

    def _function(self, item: Any, component: tuple[int, ...], bound: Bindings) -> Node:
        def operands() -> list[Node]:
            def is_tensor(a: Any) -> bool:
                return bool(component) and not isinstance(a, uc.Condition) and bool(a.ufl_shape)

            parts = item.ufl_operands
            return [self._node(a, component if is_tensor(a) else (), bound) for a in parts]

        if type(item) in _OPERATIONS:
            return call(_OPERATIONS[type(item)], *operands())
        if isinstance(item, (uc.GT, uc.GE)):
            return call("lt" if isinstance(item, uc.GT) else "le", *operands()[::-1])
        if isinstance(item, uc.Division):
            return divide(*operands())
        if isinstance(item, uc.Sqrt):
            return power(operands()[0], number(0.5))
        if isinstance(item, (uc.MaxValue, uc.MinValue)):
            a, b = operands()
            first, second = (a, b) if isinstance(item, uc.MaxValue) else (b, a)
            return if_less(first, second, b, a)
        if isinstance(item, uc.MathFunction) and (name := type(item).__name__.lower()) in FUNCTIONS:
            return call(name, *operands())
        return self._field(item, component)

    def _terminal(self, item: Any, component: tuple[int, ...]) -> Node:
        if isinstance(item, uc.Zero):
            return ZERO
        if isinstance(item, uc.RealValue):
            return number(item.value())
        if isinstance(item, (uc.Identity, uc.PermutationSymbol)):
            return number(float(item[component]))
        if isinstance(item, uc.ComplexValue):
            raise ModelError(f"The number {item} is complex. Only real models can be solved.")
        if isinstance(item, uc.Constant):
            return leaf("constant", (item, component), (id(item), component))
        gradient = isinstance(item, uc.Grad)
        field = self._fields.get(id(item.ufl_operands[0] if gradient else item))
        if field is None:
            return self._field(item, component)
        value, axis = (component[:-1], component[-1]) if gradient else (component, -1)
        return leaf("variable", Variable(field, _flat(value, self._unknowns[field]), axis))

    def _second_derivative(self, item: Any, component: tuple[int, ...]) -> Node:
        """The Laplacian's unknown, and stray variables that cancel in a trace."""
        u, (*value, i, j) = item.ufl_operands[0].ufl_operands[0], component
        if (field := self._laplacians.get((id(u), _flat(value, u)))) is None:
            return self._field(item, component)

        def stray(i: int, j: int) -> Node:
            return leaf("variable", Variable(-field, 3 * i + j))

        others = (mul(MINUS_ONE, stray(k, k)) for k in range(1, item.ufl_shape[-1]))
        return stray(i, j) if i or j else add(leaf("variable", Variable(field, 0)), *others)

    def _not_an_energy(self, item: Any) -> ModelError:
        return ModelError(
            f"{show(item, self._unknowns)} cannot be used here. An energy may contain an unknown, "
            "its gradient and div(grad(u)), inside algebraic and elementary functions; a "
            "Lagrangian only the first two. Integrate higher derivatives by parts: u times the "
            "Laplacian of its Laplacian is div(grad(u))**2."
        )

    def _field(self, item: Any, component: tuple[int, ...]) -> Node:
        if item.ufl_free_indices or any(id(x) in self._fields for x in subexpressions(item)):
            raise self._not_an_energy(item)
        inner, depth = item, 0
        while isinstance(inner, uc.Grad):
            inner, depth = inner.ufl_operands[0], depth + 1
        geometric = isinstance(inner, uc.GeometricQuantity)
        identity = (type(inner), id(inner.ufl_domains()[0])) if geometric else id(inner)
        return leaf("field", (item, component), (identity, depth, component))


def _flat(index: Sequence[int], function: Any) -> int:
    flat = 0
    for k, size in zip(index, function.ufl_shape, strict=True):
        flat = flat * size + k
    return flat


def _has_strays(node: Node) -> bool:
    return any(variable.field < 0 for variable in node.variables)


def _sum(*nodes: Node) -> Node:
    """Their sum, multiplied out if that cancels its second derivatives to a Laplacian."""
    if not _has_strays(total := add(*nodes)):
        return total
    opened = add(*(mul(*item) for item in expand(total).items()))
    return total if _has_strays(opened) else opened


def _is_plain_gradient(item: Any) -> bool:
    return isinstance(item, uc.Grad) and isinstance(item.ufl_operands[0], uc.Coefficient)


def ufl_summands(total: Any) -> list[Any]:
    """The operands of nested sums, without recursion. A repeated sum is left whole."""
    terms, stack, opened = [], [total], set()
    while stack:
        item = stack.pop()
        if isinstance(item, uc.Sum) and id(item) not in opened:
            opened.add(id(item))
            stack.extend(reversed(item.ufl_operands))
        else:
            terms.append(item)
    return terms


def to_ufl(roots: Sequence[Node], meaning: Callable[[Node], Any]) -> list[Any]:
    """UFL expressions for some nodes. `meaning` gives those of the variables and slots."""
    found: dict[Node, Any] = {}
    for node in walk(roots):
        args = [found[a] for a in node.args]
        if node.op == "number":
            whole = node.payload.is_integer() and abs(node.payload) < 100
            found[node] = ufl.as_ufl(int(node.payload) if whole else node.payload)
        elif node.op in ("constant", "field"):
            item, component = node.payload
            found[node] = item[component] if component else item
        elif not args:
            found[node] = meaning(node)
        else:
            found[node] = ufl.as_ufl(_operation(node, args))
    return [found[root] for root in roots]


def balanced_sum(terms: Sequence[Any]) -> Any:
    """A sum of logarithmic depth, as UFL's algorithms recurse."""
    if len(terms) < 2:
        return terms[0] if terms else ufl.zero()
    return balanced_sum(terms[: len(terms) // 2]) + balanced_sum(terms[len(terms) // 2 :])


def _operation(node: Node, args: list[Any]) -> Any:
    if node.op == "add":
        return balanced_sum(args)
    if node.op == "mul":
        result = args[0]
        for factor in args[1:]:
            result = result * factor
        return result
    if node.op == "pow":
        exponent = node.args[1]
        if exponent.op == "number" and exponent.payload % 0.5 == 0 and abs(exponent.payload) < 64:
            return _cheap_power(args[0], exponent.payload)
        return args[0] ** args[1]
    if node.op == "lnabs":
        return ufl.ln(abs(args[0]) + TINY)
    if node.op == "abs":
        return abs(args[0])
    return getattr(ufl, "conditional" if node.op == "if" else node.op)(*args)


def _cheap_power(base: Any, exponent: float) -> Any:
    """A power by multiplications and at most one root and one division, all shared with others."""
    if exponent == 1:
        return base
    if exponent == 0.5:
        return ufl.sqrt(base)
    if exponent < 0 and exponent % 1 == 0:
        return _cheap_power(1 / base, -exponent)
    if exponent % 1:
        return ufl.sqrt(base) * _cheap_power(base, exponent - 0.5)
    half = _cheap_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def show_node(node: Node, unknowns: Sequence[Any]) -> str:
    """A node as it would be written, for messages."""

    def meaning(item: Node) -> Any:
        return component_of(unknowns[item.payload.field], item.payload)

    found: dict[Node, Any] = {}
    for part in walk([node])[:2000]:
        args = [found[a] for a in part.args]
        if part.op == "pow":
            found[part] = ufl.sqrt(args[0]) if part.args[1].payload == 0.5 else args[0] ** args[1]
        elif part.op == "lnabs":
            found[part] = ufl.ln(abs(args[0]))
        else:
            found[part] = _operation(part, args) if args else to_ufl([part], meaning)[0]
    return show(found[node], unknowns) if node in found else "(a long expression)"


def component_of(function: Any, variable: Variable) -> Any:
    """What a variable stands for, in a function or in a test function."""
    index, flat = list[int](), variable.component
    for size in reversed(function.ufl_shape):
        flat, last = divmod(flat, size)
        index.insert(0, last)
    if variable.axis >= 0:
        return ufl.grad(function)[(*index, variable.axis)]
    return function[tuple(index)] if index else function
