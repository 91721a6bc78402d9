"""The terms that are neither quadratic nor nodal: anisotropies and couplings of components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._models.quadratic import Entries, Rule, TensorForms, weak_forms
from dolfinx_nsn._models.regions import CELLS, Parameters, Regions
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import is_constant_in_cells
from dolfinx_nsn._spaces.patch import Cells, Patched
from dolfinx_nsn._symbolic.calculus import collect, derivative, rewrite, without_angles
from dolfinx_nsn._symbolic.nodes import ZERO, Node, Variable, call, leaves, mul
from dolfinx_nsn._symbolic.terms import Term
from dolfinx_nsn._symbolic.translation import component_of

_GUARD = 1e-20


def derivatives(density: Node, order: int) -> Entries:
    """The derivatives of order 1 or 2 that do not vanish."""
    variables = sorted(density.variables)
    first = {a: derivative(density, a) for a in variables}
    if order == 1:
        return {(a,): node for a, node in first.items() if node is not ZERO}
    second: Entries = {}
    for a in variables:
        for b in sorted(first[a].variables):
            if a <= b and (node := derivative(first[a], b)) is not ZERO:
                second[a, b] = second[b, a] = node
    return second


def smallest_safe(nodes: Sequence[Node]) -> float:
    """How small the variables may be before negative powers of their squares overflow."""
    exponents = [node.args[1] for node in leaves(nodes, "pow") if node.args[0].variables]
    lowest = min([-1.0] + [n.payload for n in exponents if n.op == "number"])
    return 10.0 ** (125 / lowest)


class SmoothTerms:
    """A differentiable energy, assembled from forms. It is a `SmoothPart` if it has a Hessian.

    Anisotropies have no second derivative at zero gradient, which is every pure phase. So a fixed
    vector, far below rounding for any other gradient, is added to it. That also takes it off the
    axes and planes on which angles and sums of roots are singular.

    Args:
        regions: The regions.
        terms: The terms.
        hessian: Whether the Hessian is needed.

    Attributes:
        densities: The integrand for each domain and quadrature rule.
    """

    def __init__(self, regions: Regions, terms: Sequence[Term], *, hessian: bool) -> None:
        self._regions, self._fields = regions, regions.fields
        self._work = [fem.Function(space) for space in self._fields.spaces]
        self.densities: dict[Rule, Node] = collect(
            [
                (
                    (regions.host(term.domain), self._rule(term)),
                    regions.masked(term.domain, mul(term.factor, term.core)),
                )
                for term in terms
            ]
        )
        self._variables = sorted({v for d in self.densities.values() for v in d.variables})
        self._parameters = Parameters(regions.layout)
        self._shapes = {rule: self._parameters(d) for rule, d in self.densities.items()}
        self._guard = fem.Constant(regions.layout.mesh, np.zeros(len(self._variables) or 1))
        self._floor = 0.0
        layout = regions.layout
        simple = len(self._work) == 1 and not layout.has_cells
        self._cells = Cells(self._fields, self._work[0]) if simple else None
        self._forms = [self._compile(rank) for rank in range(3 if hessian else 2)]
        self.set_direction({})

    def _compile(self, rank: int) -> tuple[Patched | None, TensorForms | None]:
        """The cell integrals of one continuous unknown, and the rest."""
        meaning, patched, others = self._meaning(self._work), list[Any](), {}
        for rule, shape in self._shapes.items():
            entries: Entries = derivatives(shape, rank) if rank else {(): _finite_logarithms(shape)}
            keys = sorted(entries)
            nodes = without_angles([entries[key] for key in keys])
            self._floor = max(self._floor, smallest_safe(nodes))
            if self._cells and rule[0] == CELLS:
                integrands = dict(zip(keys, self._parameters.to_ufl(nodes, meaning), strict=True))
                patched += filter(None, weak_forms(self._regions, rule, integrands).values())
            else:
                others[rule] = dict(zip(keys, nodes, strict=True))
        rest = TensorForms(self._regions, others, rank, self._parameters, meaning)
        if self._cells and patched:
            return Patched(self._cells, patched, rank), rest if others else None
        return None, rest

    def _rule(self, term: Term) -> Any:
        mesh, variables = self._regions.layout.mesh, term.core.variables
        values = [
            v for v in variables if v.axis < 0 and not is_cellwise(self._fields.spaces[v.field])
        ]
        affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        if affine and not values and is_constant_in_cells(mul(term.factor, term.core)):
            return 0
        if term.rule == "vertex" or term.core.degree <= 2:
            return term.rule
        # Never fewer points than the quadratic terms get: they may be parts of one convex whole.
        exact = int(term.core.degree) if values and term.core.degree <= 8 else 4
        return max(exact if values else 2, term.rule or 0)

    def _meaning(self, functions: Sequence[Any]) -> Any:
        return lambda v: component_of(functions[v.field], v) + self._guard[self._variables.index(v)]

    def set_direction(self, direction: dict[Variable, float]) -> None:
        """Choose the direction of the gradient that stands in for zero."""
        self.forget()
        for k, variable in enumerate(self._variables):
            size = _GUARD / self._regions.layout.diameter if variable.axis >= 0 else _GUARD**1.5
            self._guard.value[k] = max(size, self._floor) * direction.get(
                variable, 1 / np.sqrt(k + 2)
            )

    def forget(self) -> None:
        """Note that data have changed since the last assembly."""
        for patched, _ in self._forms:
            if patched:
                patched.forget()

    def update(self) -> None:
        """Take over the current values of the Constants."""
        self._parameters.update()
        self.forget()

    def form(self, functions: Sequence[Any]) -> list[ufl.Form | None]:
        """The guarded integrals, as forms in some functions."""
        integrands = self._parameters.to_ufl(list(self._shapes.values()), self._meaning(functions))
        pairs = zip(integrands, self._shapes, strict=True)
        return [self._regions.integral(integrand, *rule) for integrand, rule in pairs]

    def value(self, u: Floats) -> float:
        """The energy."""
        return float(self._assemble(0, u))

    def gradient(self, u: Floats) -> Floats:
        """Its gradient, as a new vector."""
        return self._assemble(1, u).copy()

    def hessian(self, u: Floats) -> Floats:
        """A generalised Hessian. Do not change it; the next call may."""
        return self._assemble(2, u)

    def _assemble(self, rank: int, u: Floats) -> Any:
        patched, rest = self._forms[rank]
        if patched and not rest:
            return patched.at(u)
        assert rest is not None
        self._fields.write(u, self._work)
        return rest.assemble() + (patched.at(u) if patched else 0.0)


def _finite_logarithms(density: Node) -> Node:
    return rewrite([density], lambda n: call("lnabs", *n.args) if n.op == "ln" else n)[0]
