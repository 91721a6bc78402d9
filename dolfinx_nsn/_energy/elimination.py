"""Unknowns without a gradient that nodal equations tie to the others, as in a KKS model.

At each node, their terms f and the equations g = 0 make the Lagrangian f(u, y) + m' g(u, y). Its
stationary value in y and m is a pointwise term in u, which is all that the solvers see.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats, Mask, block
from dolfinx_nsn._energy.elimination_kernel import Inner, Results, eliminate
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.pointwise import NodalInputs, Pointwise
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.calculus import derivative, nonzero_arguments, rewrite
from dolfinx_nsn._symbolic.nodes import Node, Variable, add, leaf, mul, number
from dolfinx_nsn._symbolic.terms import Term, nodes_in

# Where a phase is absent, its weight multiplies the whole equation for its concentration. So this
# share of that equation at some other weights is added, which in a KKS model changes no solution.
_ABSENT = 1e-9
# Tried in turn where the user's start lies outside a logarithm's domain, as 0 does.
_STARTS = 0.5, 0.1, 0.01, 2.0, -0.5


class Eliminated(NamedTuple):
    """Functions to eliminate, and what ties them. They are numbered after the other unknowns.

    Attributes:
        terms: The terms of the energy that hold any of them.
        equations: Expressions that vanish at each node.
    """

    functions: Sequence[fem.Function]
    terms: Sequence[Term]
    equations: Sequence[Node]


class Elimination:
    """The pointwise terms of an energy, with those that the eliminated unknowns leave.

    All calls but `expand` are collective.

    Args:
        lumping: The evaluator of data, on the unknowns that are kept.
        eliminated: The others, with their terms lumped.
        others: The plain pointwise terms.

    Attributes:
        fields: The eliminated unknowns side by side.
    """

    def __init__(self, lumping: Lumping, eliminated: Eliminated, others: Pointwise | None) -> None:
        self._others, self._nodes, kept = others, lumping.layout.nodes, lumping.fields
        self.fields = Fields(lumping.layout, [f.function_space for f in eliminated.functions])
        first = len(kept.spaces)

        def density(term: Term) -> Node:
            # A logarithm of an eliminated unknown must be undefined at 0, to keep it off there.
            core = nonzero_arguments(term.core, lambda node: max(node.variables).field < first)
            return mul(term.factor, core)

        self._inputs = inputs = NodalInputs(lumping, 0, eliminated.terms, density)
        equations = [inputs.slotted(equation) for equation in eliminated.equations]
        inner = [
            Variable(first + field, component)
            for field, space in enumerate(self.fields.spaces)
            for component in range(space.dofmap.bs)
        ]
        multipliers = [Variable(inner[-1].field + 1, k) for k in range(len(equations))]
        products = (
            mul(leaf("variable", m), g) for m, g in zip(multipliers, equations, strict=True)
        )
        lagrangian = add(inputs.density, *products)
        outer = sorted(v for v in lagrangian.variables if v.field < first)
        rows = [*_regular_rows(lagrangian, equations, inner), *equations]
        rows += [derivative(lagrangian, v) for v in outer]
        order = [*inner, *multipliers, *outer]
        system = [node for row in rows for node in (*(derivative(row, v) for v in order), row)]
        inputs.compile([[*system, lagrangian]], {v: k for k, v in enumerate(order)}, len(order))

        self._slots = np.array([kept.slot(v.field, v.component) for v in outer], np.int32)
        self._inner = self._nodes.zeros(len(inner) + len(multipliers))
        self._anchor = self._inner.copy()
        self._last: tuple[Floats, Results] | None = None
        self._watch = lumping.regions.watch([*nodes_in(eliminated.terms), *eliminated.equations])
        self.bounds = self.fields.zeros() - np.inf, self.fields.zeros() + np.inf

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Take up those of the eliminated unknowns."""
        self.bounds, self._last = (lower.copy(), upper.copy()), None

    def refresh(self) -> None:
        """Follow changes in the data."""
        self._last = None
        self._inputs.current.get(self._inputs.take_data, self._watch.version())
        if self._others:
            self._others.refresh()

    def value(self, u: Floats) -> float:
        """The sum over all ranks; NaN where the equations have no solution."""
        total = float(self._nodes.sum(self._solve(u).values.sum()))
        return total + (self._others.value(u) if self._others else 0.0)

    def expand(self, u: Floats) -> tuple[Floats, Floats]:
        """See `Pointwise`."""
        _, gradient, hessian = self._solve(u)
        others = self._others.expand(u) if self._others else (0.0, 0.0)
        return gradient + others[0], hessian + others[1]

    def start_from(self, values: Floats | None, anchor: Floats) -> None:
        """Let the next solve begin at these values, or the last; and where that fails, there."""
        self._anchor = self._inner.copy()
        self._anchor[:, : self.fields.width] = np.clip(anchor, *self.bounds)
        if values is not None:
            self._inner[:, : self.fields.width], self._last = np.clip(values, *self.bounds), None

    def at(self, u: Floats, *, searches: bool = False) -> tuple[Floats, Mask]:
        """The eliminated unknowns with current ghosts, and the owned nodes that have no solution.

        Those keep their last values. If it `searches`, other starts are tried there first.
        """
        width, has_failed = self.fields.width, np.isnan(self._solve(u).values)
        for start in (*u.T[self._slots, :, None], *_STARTS) if searches else ():
            if len(rows := np.flatnonzero(has_failed)):
                self._inner[rows], self._last = 0.0, None
                self._inner[rows, :width] = np.clip(start, *self.bounds)[rows]
                has_failed = np.isnan(self._solve(u).values)
        self._nodes.update(self._inner)
        if searches:
            self._anchor = self._inner.copy()
        return self._inner[:, :width].copy(), has_failed

    @property
    def multipliers(self) -> Floats:
        """Those of the equations at the last `at`, times the volume of each node."""
        return self._inner[:, self.fields.width :]

    def _solve(self, u: Floats) -> Results:
        """The value and the derivatives at each owned node. A step asks twice for most points."""
        if self._last and np.array_equal(self._last[0], u):
            return self._last[1]
        inputs, nodes, width = self._inputs, self._nodes, u.shape[1]
        size = self._inner.shape[1] + len(self._slots)
        results = Results(np.empty(nodes.owned), nodes.zeros(width), nodes.zeros(width, width))
        eliminate(
            np.uintp(inputs.kernels.addresses[0]),
            inputs.arrays,
            (u := u.copy(), self._slots),
            Inner(self._inner, self._anchor, *self.bounds),
            results,
            (np.empty(size * (size + 1) + 1), np.empty((3, self._inner.shape[1]))),
            (block(self._inner.shape[1]), block(len(self._slots) + 1)),
        )
        self._last = u, results
        return results


def _regular_rows(lagrangian: Node, equations: list[Node], inner: list[Variable]) -> list[Node]:
    """The derivatives in the eliminated unknowns, each plus a trace of it at generic weights."""
    slopes = [derivative(g, v) for g in equations for v in inner]
    weights = sorted({v for slope in slopes for v in slope.variables if v < inner[0]})
    generic = {leaf("variable", v): number(0.25 + 0.2 / (2 + k)) for k, v in enumerate(weights)}
    rows = [derivative(lagrangian, v) for v in inner]
    traces = rewrite(rows, lambda node: generic.get(node, node))
    return [add(row, mul(number(_ABSENT), t)) for row, t in zip(rows, traces, strict=True)]
