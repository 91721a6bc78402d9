"""Short renderings of UFL objects, for messages."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any

import ufl
from ufl import classes as uc

from dolfinx_nsn._symbolic.names import names_in_callers

# Beyond the first length parts are named if possible, and at the second the text is cut.
_SHORT, _WIDTH = 80, 160
_SUM, _PRODUCT, _POWER, _ATOM = 1, 2, 3, 4
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_NAMES = {
    "MaxValue": "max_value",
    "MinValue": "min_value",
    "Trace": "tr",
    "ListTensor": "",
    "VariableDerivative": "diff",
}
_COMPARISONS = {
    uc.LT: "<",
    uc.LE: "<=",
    uc.GT: ">",
    uc.GE: ">=",
    uc.EQ: "==",
    uc.NE: "!=",
    uc.AndCondition: "&&",
    uc.OrCondition: "||",
}
_TRANSPARENT = (uc.Variable, uc.Conj, uc.Real, uc.ComponentTensor, uc.IndexSum)


def show(item: Any, unknowns: Any = (), *, as_factor: bool = False) -> str:
    """A short rendering of an expression, condition, form or equation.

    A Function or Constant without a name is called as the calling program calls it. So are the
    parts of an expression that is too long to write out.

    Args:
        item: What to render.
        unknowns: Functions that are called u (or u0, u1, ...) if no other name is found.
        as_factor: Whether a sum gets brackets.
    """
    context = _PRODUCT if as_factor else 0
    text = _Printer(list(unknowns), lambda part: False).text(item, context)
    if len(text) > _SHORT:
        text = _Printer(list(unknowns), lambda part: part is not item).text(item, context)
    if len(text) > _WIDTH:
        text = _Printer(list(unknowns), lambda part: True).text(item, context)
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."


def measure_name(kind: str, subdomain: Any) -> str:
    """A measure as it is written, such as ds(1)."""
    name = _MEASURES.get(kind, kind)
    return name if subdomain in ("everywhere", "otherwise") else f"{name}({subdomain})"


class _Printer:
    def __init__(self, unknowns: list[Any], by_name: Callable[[Any], bool]) -> None:
        self._by_name = by_name
        self._names = {
            id(u): "u" if len(unknowns) == 1 else f"u{k}" for k, u in enumerate(unknowns)
        }
        self._others: Counter[str] = Counter()
        self._indices: dict[Any, str] = {}
        self._budget = 150

    @cached_property
    def _variables(self) -> dict[int, str]:
        return names_in_callers()

    def text(self, item: Any, context: int = 0) -> str:
        self._budget -= 1
        if self._budget < 0:
            return "..."
        text, binding = self._render(item)
        return f"({text})" if binding < context else text

    def _render(self, item: Any) -> tuple[str, int]:
        if isinstance(item, ufl.equation.Equation):
            return f"{self.text(item.lhs)} == {self.text(item.rhs)}", 0
        if isinstance(item, ufl.Form):
            return " + ".join(map(self.text, item.integrals()[:20])) or "0", _SUM
        if isinstance(item, uc.Integral):
            measure = measure_name(item.integral_type(), item.subdomain_id())
            return f"{self.text(item.integrand(), _PRODUCT)}*{measure}", _PRODUCT
        if not isinstance(item, uc.Expr):
            return str(item), _ATOM
        if isinstance(item, uc.Terminal):
            return self._terminal(item), _ATOM
        if self._by_name(item) and id(item) in self._variables:
            return self._variables[id(item)], _ATOM
        return self._operator(item, *item.ufl_operands)

    def _operator(self, item: Any, *args: Any) -> tuple[str, int]:
        text = self.text
        if isinstance(item, _TRANSPARENT):
            return self._render(args[0])
        if isinstance(item, uc.Sum):
            # UFL puts numbers first, and holds u - 1 as -1 + u.
            negative = isinstance(args[0], uc.RealValue) and args[0].value() < 0
            first, second = map(text, args[::-1] if negative else args)
            return f"{first} + {second}".replace("+ -", "- "), _SUM
        if isinstance(item, uc.Product):
            first, second = text(args[0], _PRODUCT), text(args[1], _PRODUCT)
            return f"-{second}" if first == "-1" else f"{first}*{second}", _PRODUCT
        if isinstance(item, uc.Division):
            return f"{text(args[0], _PRODUCT)}/{text(args[1], _POWER)}", _PRODUCT
        if isinstance(item, uc.Power):
            return f"{text(args[0], _ATOM)}**{text(args[1], _ATOM)}", _POWER
        if isinstance(item, uc.Indexed):
            return f"{text(args[0], _ATOM)}[{text(args[1])}]", _ATOM
        if isinstance(item, uc.BinaryCondition):
            return f"{text(args[0], _SUM)} {_COMPARISONS[type(item)]} {text(args[1], _SUM)}", 0
        name = type(item).__name__
        inside = ", ".join(map(text, args[:20]))
        return f"{_NAMES.get(name, name.lower())}({inside})", _ATOM

    def _terminal(self, item: Any) -> str:
        if isinstance(item, uc.RealValue):
            return f"{item.value():.6g}"
        if isinstance(item, uc.Constant) and hasattr(item, "value"):
            value = "Constant" if item.ufl_shape else f"{float(item.value):.6g}"
            return self._variables.get(id(item), value)
        if isinstance(item, uc.Coefficient):
            # DOLFINx calls every Function "f" unless it is given a name.
            if getattr(item, "name", "f") != "f":
                return str(item.name)
            return self._variables.get(id(item)) or self._by_element(item)
        if isinstance(item, uc.Argument):
            return "trial" if item.number() else "v"
        if isinstance(item, uc.MultiIndex):
            return ", ".join(map(self._index, item))
        return "0" if isinstance(item, uc.Zero) else str(item)

    def _by_element(self, function: Any) -> str:
        """A name such as <DG0 Function>, numbered if there are several."""
        if id(function) not in self._names:
            element = function.ufl_element()
            kind = "mixed"
            if not element.is_mixed:
                family = element.family_name
                kind = (
                    f"{'DG' if family == 'P' and element.discontinuous else family}{element.degree}"
                )
            self._others[kind] += 1
            number = f" {self._others[kind]}" * (self._others[kind] > 1)
            self._names[id(function)] = f"<{kind} Function{number}>"
        return self._names[id(function)]

    def _index(self, index: Any) -> str:
        if isinstance(index, uc.FixedIndex):
            return str(index)
        return self._indices.setdefault(index, "ijklmn"[len(self._indices) % 6])
