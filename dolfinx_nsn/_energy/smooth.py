"""The terms that are neither quadratic nor lumped: anisotropies and couplings."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._energy.data import not_finite
from dolfinx_nsn._energy.forms import Entries, TensorForms, times_arguments
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.parameters import Meaning, Parameters
from dolfinx_nsn._energy.regions import Measure
from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.nodal import is_constant_in_cells
from dolfinx_nsn._spaces.patch import Cells, Patched
from dolfinx_nsn._spaces.secant import SecantModels
from dolfinx_nsn._symbolic.calculus import (
    derivatives,
    nonzero_arguments,
    rewrite,
    smallest_safe,
    without_angles,
)
from dolfinx_nsn._symbolic.measures import CELLS, Quadrature
from dolfinx_nsn._symbolic.nodes import Node, Variable, call
from dolfinx_nsn._symbolic.polynomials import collect, degree_in
from dolfinx_nsn._symbolic.terms import Term, has_gradient, nodes_in
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of

# The length of the vector that is added to a gradient, times the mesh's diameter.
_GUARD = 1e-20
# A rule of this degree has twice the order of P1 elements, so more would only cost time.
_MODEST_DEGREE = 4
# Up to this degree a polynomial that must be convex is integrated exactly.
_EXACT_DEGREE = 8
# With more unknowns in a cell, its secant model would take too much time and memory.
_MOST_SECANT_UNKNOWNS = 12


class SmoothTerms:
    """A differentiable energy, assembled from forms. It is a `SmoothPart`. Calls are collective.

    Anisotropies have no second derivative at zero gradient, which is every pure phase. So a fixed
    vector, far below rounding for any other gradient, is added to it. That also takes it off the
    axes and planes on which angles and sums of roots are singular.

    Args:
        lumping: The evaluator of data.
        terms: The terms.
        checked: Whether the terms are known to be defined between the bounds. If they are not,
            the value is NaN or inf wherever they are undefined.

    Attributes:
        densities: The integrand for each measure.
    """

    def __init__(self, lumping: Lumping, terms: Sequence[Term], *, checked: bool) -> None:
        self._lumping, self._terms, self._checked = lumping, terms, checked
        self._regions, self._fields = lumping.regions, lumping.fields
        self.densities: dict[Measure, Node] = collect(
            [
                ((t.domain.host, self._rule(t)), self._regions.masked(t.domain, t.density))
                for t in terms
            ]
        )
        self._variables = sorted({v for d in self.densities.values() for v in d.variables})
        self._parameters = Parameters(lumping.layout)
        self._shapes = {measure: self._parameters(d) for measure, d in self.densities.items()}
        self._guard = fem.Constant(lumping.layout.mesh, np.zeros(len(self._variables) or 1))
        self._forms: list[tuple[Patched | None, TensorForms | None]] = []
        self._secant: SecantModels | None = None
        self._floor, self._direction = 0.0, dict[Variable, float]()
        self._watch, self._current = self._regions.watch(nodes_in(terms)), Cache[None]()

    @property
    def anisotropic_slot(self) -> int | None:
        """That of a component, if the terms depend on its gradient and on nothing else."""
        components = {(v.field, v.component) for v in self._variables}
        is_uniform = not any(density.varying for density in self.densities.values())
        is_plain = len(components) == 1 and is_uniform and all(v.axis >= 0 for v in self._variables)
        return self._fields.slot(*components.pop()) if is_plain else None

    @property
    def is_polynomial(self) -> bool:
        """Whether the terms are polynomials."""
        return all(term.core.degree < np.inf for term in self._terms)

    def _rule(self, term: Term) -> Quadrature | None:
        spaces, affine = self._fields.spaces, self._regions.affine
        values = {v for v in term.core.variables if v.axis < 0 and not is_cellwise(spaces[v.field])}
        custom = term.rule is not None and term.rule.scheme == "custom"
        if affine and not values and not custom and is_constant_in_cells(term.density):
            return Quadrature(0)
        if term.rule is not None or term.core.degree <= 2:
            return term.rule
        if not values:
            return Quadrature(2)
        if self._checked:
            exact = term.core.degree <= _EXACT_DEGREE
            return Quadrature(int(term.core.degree) if exact else _MODEST_DEGREE)
        constant = affine and is_constant_in_cells(term.density)
        degree = degree_in(term.core, values) if constant else term.core.degree
        # Never fewer points than the quadratic terms get: they may be parts of one convex whole.
        return Quadrature(int(np.clip(degree, 2, _MODEST_DEGREE)))

    def refresh(self) -> None:
        """Follow changes in the data."""
        self._current.get(self._take_data, self._watch.version())

    def _take_data(self) -> None:
        self._parameters.update()
        self._forget()
        finite = [self._lumping.is_finite(host, d) for (host, _), d in self.densities.items()]
        refuse_if(self._fields.layout.comm, None if all(finite) else not_finite(self._terms))

    def compile(self, order: int) -> None:
        """Compile the derivatives up to some order. That is slow, so it follows all refusals."""
        if len(self._forms) <= order:
            self._forms += [self._compile(rank) for rank in range(len(self._forms), order + 1)]
            self._parameters.update()
            self.set_direction(self._direction)

    def _compile(self, rank: int) -> tuple[Patched | None, TensorForms | None]:
        """The cell integrals of continuous unknowns, and the rest."""
        forms, others = list[ufl.Form | None](), dict[Measure, Entries]()
        for measure, shape in self._shapes.items():
            entries: Entries = derivatives(shape, rank) if rank else {(): self._for_values(shape)}
            keys = sorted(entries)
            nodes = without_angles(tuple(entries[key] for key in keys))
            self._floor = max(self._floor, smallest_safe(nodes))
            entries = dict(zip(keys, nodes, strict=True))
            if measure[0] == CELLS and not self._fields.layout.has_cells:
                forms.append(self._regions.integral(self._joint_integrand(entries), *measure))
            else:
                others[measure] = entries
        patched = Patched(self._cells, list(filter(None, forms)), rank) if any(forms) else None
        if patched and not others:
            return patched, None
        slotted = self._parameters, self._meaning(self._work)
        return patched, TensorForms(self._regions, others, rank, slotted)

    def _for_values(self, shape: Node) -> Node:
        """The density with c ln(c) = 0 at c = 0."""
        if self._checked:
            return rewrite([shape], lambda n: call("lnabs", *n.args) if n.op == "ln" else n)[0]
        return nonzero_arguments(shape, lambda n: n.op == "ln" and not has_gradient(n))

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._fields)

    @cached_property
    def _work(self) -> list[fem.Function]:
        return [fem.Function(space) for space in self._fields.spaces]

    def _joint_integrand(self, entries: Entries) -> Any:
        """The integrand in one function that has the components of all the unknowns."""
        function = self._cells.function

        def component(of: Any, v: Variable) -> Any:
            return component_of(of, Variable(0, self._fields.slot(v.field, v.component), v.axis))

        def argument(variable: Variable, position: int) -> Any:
            return component(ufl.Argument(function.function_space, position), variable)

        factors = self._parameters.to_ufl(
            list(entries.values()), lambda v: self._guarded(component(function, v), v)
        )
        pairs = zip(entries, factors, strict=True)
        return balanced_sum([times_arguments(key, factor, argument) for key, factor in pairs])

    def _guarded(self, expression: Any, variable: Variable) -> Any:
        return expression + self._guard[self._variables.index(variable)]

    def _meaning(self, functions: Sequence[fem.Function]) -> Meaning:
        return lambda v: self._guarded(component_of(functions[v.field], v), v)

    def set_direction(self, direction: dict[Variable, float]) -> None:
        """Choose the direction of the gradient that stands in for zero."""
        self._direction = direction
        self._forget()
        for k, variable in enumerate(self._variables):
            size = _GUARD / self._fields.layout.diameter if variable.axis >= 0 else _GUARD**1.5
            share = direction.get(variable, 1 / np.sqrt(k + 2))
            self._guard.value[k] = max(size, self._floor) * share

    def _forget(self) -> None:
        for part in [self._secant, *(patched for patched, _ in self._forms)]:
            if part:
                part.forget()

    def form(self, functions: Sequence[fem.Function]) -> list[ufl.Form | None]:
        """The guarded integrals, as forms in some functions."""
        integrands = self._parameters.to_ufl(list(self._shapes.values()), self._meaning(functions))
        pairs = zip(integrands, self._shapes, strict=True)
        return [self._regions.integral(integrand, *measure) for integrand, measure in pairs]

    def value(self, u: Floats) -> float:
        """The energy."""
        return float(self._assemble(0, u))

    def gradient(self, u: Floats) -> Floats:
        """Its gradient, as a new vector."""
        return self._assemble(1, u).copy()

    def hessian(self, u: Floats) -> Floats:
        """A generalised Hessian. Do not change it; the next call may."""
        return self._assemble(2, u)

    def linearise(self, u: Floats) -> tuple[Floats, Floats]:
        """The gradient, and a Hessian that is raised where a facet is near. Change neither."""
        secant = self._secant_models()
        return secant.at(u) if secant else (self.gradient(u), self.hessian(u))

    def begin_rough_solve(self) -> None:
        """Let `linearise` forget the iterates so far, and look for sharp facets only."""
        if secant := self._secant_models():
            secant.begin_rough_solve()

    def _secant_models(self) -> SecantModels | None:
        (gradient, _), (hessian, rest) = self._forms[1:3]
        if gradient and hessian and not rest and self._cells.unknowns <= _MOST_SECANT_UNKNOWNS:
            self._secant = self._secant or SecantModels(gradient, hessian)
        return self._secant

    def _assemble(self, rank: int, u: Floats) -> Any:
        patched, rest = self._forms[rank]
        with np.errstate(all="ignore"):
            if patched and not rest:
                return patched.at(u)
            assert rest is not None
            self._fields.write(u, self._work)
            return rest.assemble() + (patched.at(u) if patched else 0.0)
