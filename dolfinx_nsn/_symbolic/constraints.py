"""Reading constraints: bounds, and nodal, integral and weak equations."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.equation import Equation

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.translation import subexpressions

_EXAMPLES = "u >= psi, abs(u) <= 1, ufl.eq(sum(u), 1) or u * dx == 0.3"


@dataclass(frozen=True)
class _OnPart:
    measure: ufl.Measure
    constraints: tuple[Any, ...]


def on(measure: ufl.Measure, *bounds: Any) -> Any:
    """Restrict bounds to the nodes of part of the mesh or of its boundary.

    Args:
        measure: Where they hold, such as `ds`, `ds(2)` or `dx(1)`.
        bounds: Inequalities, such as `u[1] >= -gap`.

    Returns:
        An entry for a list of constraints.
    """
    if not isinstance(measure, ufl.Measure) or measure.integral_type() not in (
        "cell",
        "exterior_facet",
    ):
        raise ModelError(f"on() takes dx or ds first, as in on(ds(1), u >= 0), not {measure!r}.")
    return _OnPart(measure, bounds)


@dataclass(frozen=True, eq=False)
class _Limit:
    equation: Equation
    sense: int


def at_most(form: ufl.Form, value: Any) -> Any:
    """The constraint that a linear integral, such as `u * dx`, does not exceed a value.

    Args:
        form: A form without a test function that is linear in the unknowns.
        value: A number or a `Constant`.

    Returns:
        An entry for the constraints of a `MinimizationProblem`.
    """
    return _limit(form, value, 1)


def at_least(form: ufl.Form, value: Any) -> Any:
    """The constraint that a linear integral is no less than a value. See `at_most`."""
    return _limit(form, value, -1)


def _limit(form: ufl.Form, value: Any, sense: int) -> _Limit:
    if not isinstance(form, ufl.Form) or form.arguments():
        raise ModelError(
            "at_most and at_least take an integral without a test function, as in "
            "at_most(u * dx, 0.4). For a bound at each node, write u <= 0.4."
        )
    return _Limit(Equation(form, value), sense)


def simplex(u: Any) -> list[Any]:
    """The constraints of the Gibbs simplex: the components of `u` are fractions that sum to 1."""
    if len(getattr(u, "ufl_shape", ())) != 1 or len(u) < 2:
        raise ModelError(
            "simplex(u) needs a vector-valued u with a component for each phase. Use the element "
            "('Lagrange', 1, (N,)), or the bounds u >= 0 and u <= 1 for a single fraction."
        )
    return [*(component >= 0 for component in u), ufl.eq(sum(u), 1)]


@dataclass(frozen=True, eq=False)
class Written:
    """A constraint as the user wrote it. It is put into words only if a message needs them."""

    item: Any
    unknowns: Sequence[Any]
    sense: int = 0

    def __str__(self) -> str:
        return show(self.item, self.unknowns).replace(" == ", (" == ", " <= ", " >= ")[self.sense])


@dataclass(frozen=True)
class Constraint:
    """A constraint that has been read."""

    written: Written

    @property
    def name(self) -> str:
        """Its text."""
        return str(self.written)

    def holds(self, functions: Sequence[Any]) -> bool:
        """Whether it depends on any of these functions."""
        return contains(self.form if isinstance(self, Weak) else self.written.item, functions)


@dataclass(frozen=True)
class Affine(Constraint):
    """offset + the sum of slopes[f, c] times component c of unknown f, at each node."""

    slopes: dict[tuple[int, int], Any]
    offset: Any
    measure: ufl.Measure | None = None

    @property
    def field(self) -> int:
        """One of the unknowns in it."""
        return next(iter(self.slopes))[0]


@dataclass(frozen=True)
class Weak(Constraint):
    """A form with or without a test function, and its value.

    Only one with a test function may be other than affine, and only one without an inequality.
    """

    form: ufl.Form
    value: Any
    is_affine: bool = True

    @property
    def sense(self) -> int:
        """1 if the form is at most the value, -1 if at least, and 0 if equal."""
        return self.written.sense


@dataclass(frozen=True)
class Nonlinear(Constraint):
    """An equation at each node that is not affine."""

    @property
    def difference(self) -> Any:
        """Its left side less its right."""
        return self.written.item.ufl_operands[0] - self.written.item.ufl_operands[1]

    def tangent(self, centres: Mapping[Any, Any]) -> Affine:
        """Its linearisation at other functions, which stand for the unknowns."""
        at = ufl.replace(expand_derivatives(self.difference), centres)
        slopes = (ufl.derivative(at, c, u - c) for u, c in centres.items() if contains(at, [c]))
        tangent = _affine(at + sum(slopes), self.written, None)
        assert tangent is not None
        return tangent


@dataclass
class Constraints:
    """The inequalities, each meaning "at most zero", and the equations in the user's order."""

    bounds: list[Affine] = field(default_factory=list)
    equations: list[Affine | Weak | Nonlinear] = field(default_factory=list)


def read_constraints(constraints: Any, unknowns: Sequence[Any]) -> Constraints:
    """Sort the user's constraints, or raise a `ModelError` that names the one at fault."""
    result = Constraints()
    for item, measure in _flatten(constraints, None):
        if isinstance(item, classes.LE | classes.GE):
            small, large = item.ufl_operands[:: 1 if isinstance(item, classes.LE) else -1]
            result.bounds += [
                _bound(side, Written(item, unknowns), measure)
                for side in _sides(small, large, unknowns)
            ]
        elif isinstance(item, classes.EQ) and measure is None:
            difference = item.ufl_operands[0] - item.ufl_operands[1]
            written = Written(item, unknowns)
            result.equations.append(_affine(difference, written, None) or Nonlinear(written))
        elif isinstance(item, Equation) and measure is None:
            result.equations.append(_weak(Written(item, unknowns)))
        elif isinstance(item, _Limit) and measure is None:
            result.equations.append(_weak(Written(item.equation, unknowns, item.sense)))
        else:
            raise ModelError(_why_not(item))
    return result


def listed_constraints(constraints: Any) -> list[Any]:
    """A user's constraints as a flat list, which unlike a generator can be read again."""
    return [
        item if part is None else _OnPart(part, (item,))
        for item, part in _flatten(constraints, None)
    ]


def _flatten(item: Any, measure: ufl.Measure | None) -> Iterator[tuple[Any, ufl.Measure | None]]:
    if isinstance(item, _OnPart):
        if measure is not None:
            raise ModelError(
                "on() cannot be nested. Tag the intersection of the two parts instead."
            )
        yield from _flatten(item.constraints, item.measure)
    elif isinstance(item, classes.AndCondition):
        yield from _flatten(item.ufl_operands, measure)
    elif isinstance(item, Iterable) and not isinstance(item, str | classes.Expr):
        for member in item:
            yield from _flatten(member, measure)
    elif item is not None:
        yield item, measure


def _why_not(item: Any) -> str:
    if isinstance(item, bool | np.bool_):
        return (
            f"A constraint is the Python bool {item}: between expressions, as in sum(u) == 1, the "
            "operator == compares at once. Write ufl.eq(sum(u), 1)."
        )
    if isinstance(item, classes.LT | classes.GT):
        return f"The constraint {show(item)} is strict, so it may have no minimiser. Use <= or >=."
    if isinstance(item, classes.EQ | Equation | _Limit):
        return "on() takes bounds only. Use a Dirichlet condition or a weak equation on that part."
    text = show(item) if isinstance(item, classes.Expr | ufl.Form) else repr(item)
    return f"{text} is not a constraint that can be read. Write, for example, {_EXAMPLES}."


def contains(item: Any, unknowns: Sequence[Any]) -> bool:
    """Whether an expression or form depends on any of the unknowns."""
    return not set(unknowns).isdisjoint(functions_of(item))


def functions_of(item: Any) -> Sequence[Any]:
    """The functions in an expression, or in a form, which remembers them."""
    return item.coefficients() if isinstance(item, ufl.Form) else extract_coefficients(item)


def is_affine(item: Any, derivatives: Iterable[Any], unknowns: Sequence[Any]) -> bool:
    """Whether an expression or form, with these derivatives, is affine in the unknowns."""
    jumps = extract_type(item, (classes.Condition,))
    return not any(contains(part, unknowns) for part in (*derivatives, *jumps))


def _sides(small: Any, large: Any, unknowns: Sequence[Any]) -> Iterator[Any]:
    """Expressions that are all at most zero exactly if small <= large."""
    if isinstance(small, classes.Abs) and contains(small, unknowns):
        yield from _sides(small.ufl_operands[0], large, unknowns)
        yield from _sides(-small.ufl_operands[0], large, unknowns)
    elif isinstance(small, classes.MaxValue) and all(
        contains(o, unknowns) for o in small.ufl_operands
    ):
        for operand in small.ufl_operands:
            yield from _sides(operand, large, unknowns)
    elif isinstance(large, classes.MinValue) and all(
        contains(o, unknowns) for o in large.ufl_operands
    ):
        for operand in large.ufl_operands:
            yield from _sides(small, operand, unknowns)
    else:
        yield small - large


def _bound(expression: Any, name: Written, measure: ufl.Measure | None) -> Affine:
    if affine := _affine(expression, name, measure):
        return affine
    raise ModelError(
        f"The constraint {name} cannot be read as bounds. Write u >= psi, u[i] <= psi or "
        "abs(u - centre) <= radius."
    )


def _affine(expression: Any, name: Written, measure: ufl.Measure | None) -> Affine | None:
    expression, unknowns = expand_derivatives(expression), name.unknowns
    if expression.ufl_shape:
        raise ModelError(f"The constraint {name} is not scalar. State it for each component.")
    if any(contains(part, unknowns) for part in extract_type(expression, classes.Grad)):
        raise ModelError(
            f"The constraint {name} holds a derivative, which has no value at a node. Write it as "
            "a weak equation, with a slack unknown s >= 0 for an inequality."
        )
    zeros = {u: ufl.zero(*u.ufl_shape) for u in unknowns}
    slopes = {}
    for number, u in enumerate(unknowns):
        units = np.eye(u.ufl_shape[0] if u.ufl_shape else 1)
        for component in _components_in(expression, u):
            direction = ufl.as_vector(units[component].tolist()) if u.ufl_shape else ufl.as_ufl(1.0)
            slope = _literal(expand_derivatives(ufl.derivative(expression, u, direction)))
            if not isinstance(slope, classes.Zero):
                slopes[number, component] = slope
    if not is_affine(expression, slopes.values(), unknowns):
        return None
    if not slopes:
        raise ModelError(
            f"The constraint {name} does not contain the unknown. Write it in terms of u."
        )
    return Affine(name, slopes, _literal(ufl.replace(expression, zeros)), measure)


def _components_in(expression: Any, u: Any) -> list[int]:
    """The components of u that an expression may contain. Most bounds name only one."""
    found: set[int] = set()
    for item in subexpressions(expression):
        if isinstance(item, classes.Indexed) and item.ufl_operands[0] is u:
            (index,) = item.ufl_operands[1]
            found |= {int(index)} if isinstance(index, classes.FixedIndex) else set(range(len(u)))
        elif any(part is u for part in (item, *item.ufl_operands)) and not (
            item is u and u.ufl_shape
        ):
            return list(range(u.ufl_shape[0] if u.ufl_shape else 1))
    return sorted(found)


def _literal(expression: Any) -> Any:
    """A number, if the expression holds nothing else."""
    if isinstance(expression, classes.ScalarValue):
        return ufl.as_ufl(float(expression))
    terminals = extract_type(expression, classes.Terminal)
    if all(
        isinstance(terminal, classes.ConstantValue | classes.MultiIndex) for terminal in terminals
    ):
        return ufl.as_ufl(float(expression(())))
    return expression


def _weak(name: Written) -> Weak:
    form, value, unknowns = name.item.lhs, name.item.rhs, name.unknowns
    if isinstance(value, ufl.Form):
        form, value = form - value, 0.0
    try:
        value = ufl.as_ufl(value)
        arities = {len(ufl.Form([integral]).arguments()) for integral in form.integrals()}
        arguments = form.arguments()
    except ValueError as error:
        raise ModelError(f"The constraint {name} cannot be read: {error}") from error
    if len(arities) > 1 or any(argument.number() > 0 for argument in arguments):
        raise ModelError(
            f"The constraint {name} must have the same test function in every term, or none, and "
            "no trial function. Write it with the unknown Function itself."
        )
    uniform = classes.ConstantValue | classes.MultiIndex | classes.Constant
    if value.ufl_shape or not all(
        isinstance(t, uniform) for t in extract_type(value, classes.Terminal)
    ):
        raise ModelError(f"The right side of {name} must be a number, a Constant or a form.")
    if arguments and not isinstance(value, classes.Zero):
        raise ModelError(f"The right side of {name} must be 0 or a form with the test function.")
    if any(integral.integral_type() == "interior_facet" for integral in form.integrals()):
        raise ModelError(f"The constraint {name} has a dS integral. Only dx and ds are supported.")
    if not contains(form, unknowns):
        raise ModelError(
            f"The constraint {name} does not contain the unknown. Write it in terms of u."
        )
    is_linear = is_affine(form, [derivative(form, u) for u in unknowns], unknowns)
    if not (is_linear or arguments):
        raise ModelError(
            f"The constraint {name} is not linear, and an integral must be. Add it to the energy "
            "with a multiplier or a penalty of your own."
        )
    return Weak(name, form, value, is_linear)


def derivative(form: ufl.Form, u: Any) -> ufl.Form:
    """The expanded derivative of a form, which is empty if the form is free of u."""
    if not contains(form, [u]):
        return ufl.Form([])
    argument = ufl.Argument(u.ufl_function_space(), len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, u, argument))
