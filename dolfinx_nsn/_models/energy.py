"""An energy in UFL, as the matrices, vectors and kernels that the solvers take."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._errors import ModelError, refuse_if
from dolfinx_nsn._models.convexity import Density, Ranges, explain
from dolfinx_nsn._models.potential import LumpedPotential
from dolfinx_nsn._models.quadratic import Entries, QuadraticPart, Rule, TensorForms, not_finite
from dolfinx_nsn._models.regions import CELLS, Parameters, Regions
from dolfinx_nsn._models.smooth import SmoothTerms
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._spaces.nodal import functions_in
from dolfinx_nsn._symbolic.nodes import MINUS_ONE, Variable, add, leaf, mul, number
from dolfinx_nsn._symbolic.terms import Domain, Term, data_of, has_gradient, show_terms, sort_terms
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of, subexpressions


class Parts(NamedTuple):
    """The energy without its lumped potential, as forms in the user's unknowns; None is zero.

    They hold private Constants, which `refresh` keeps current.

    Attributes:
        implicit: The quadratic terms less their concave part, and the guarded smooth terms.
        concave: The concave pointwise quadratic part.
        explicit: The terms named by `explicit=`.
    """

    implicit: ufl.Form | None
    concave: ufl.Form | None
    explicit: ufl.Form | None


class DiscreteEnergy:
    """An energy, sorted into a quadratic, a smooth and a lumped part. All calls are collective.

    The attributes are set by `refresh`. An array is replaced when it changes, never overwritten.

    Args:
        energy: The energy.
        unknowns: One function for each space of `fields`.
        fields: Their places in the vectors.
        split: Whether concave parts are set aside, as in a flow, or else refused.
        explicit: Terms of the energy to leave out of the implicit part.
        sum_constrained: Whether the components of the one unknown sum to a constant at each node.
        lumped: Whether the pointwise quadratic terms use vertex quadrature.

    Attributes:
        lower: The stated lower bounds, narrowed to where the potential is defined.
        upper: The upper ones.
        matrix: The implicit quadratic part is u' matrix u / 2 - load' u.
        load: See `matrix`.
        potential: The lumped part, made convex.
        smooth: The other implicit terms, if any. Their sum with the quadratic part is convex.
        concave: The negative semidefinite matrix that was left out of `matrix`, if any.
        shift: The weights of u^2/2 that were added to make the potential convex, if any.
        concavity: The largest value of minus the lowest eigenvalue of the concave density.
        lumped_concavity: The largest shift per unit volume.
    """

    lower: Floats
    upper: Floats
    matrix: Floats
    load: Floats
    potential: Potential
    concave: Floats | None = None
    shift: Floats | None = None
    concavity = lumped_concavity = 0.0

    def __init__(
        self, energy: ufl.Form, unknowns: Sequence[fem.Function], fields: Fields, *, split: bool,
        explicit: ufl.Form | None = None, sum_constrained: bool = False, lumped: bool = False,
    ) -> None:  # fmt: skip
        self._unknowns, self._fields, self._split = list(unknowns), fields, split
        self._comm, self._nodes = fields.layout.comm, fields.layout.nodes
        self._terms, taken = sort_terms(energy, explicit, unknowns)
        if lumped:
            self._terms.quadratic[:] = map(_with_vertex_rule, self._terms.quadratic)
            taken.quadratic[:] = map(_with_vertex_rule, taken.quadratic)
        self._taken = (
            taken.quadratic + taken.smooth + [t._replace(rule="vertex") for t in taken.lumped]
        )
        self._regions = regions = Regions(fields)
        quadratic, nodal, smooth = self._terms
        self._all_terms = quadratic + nodal + smooth + self._taken
        everything = _nodes_of(self._all_terms)
        self._constants = [item for item in data_of(everything) if isinstance(item, fem.Constant)]
        self._functions = functions_in(everything)
        self._refuse_views()

        self._lumped = LumpedPotential(regions, nodal, unknowns)
        plane = sum_constrained and fields.width > 1
        # In a minimisation, a well may make up for the concavity of its own component.
        coupled = {v for t in quadratic if len(t.core.variables) > 1 for v in t.core.variables}
        self._lenders = [v for v in self._lumped.wells if v not in coupled]
        among = [Variable(0, c) for c in range(fields.width)] if split else self._lenders
        self._quadratic = QuadraticPart(regions, quadratic, unknowns, among, plane and split)
        self._concave_forms = TensorForms(
            regions, self._quadratic.concave_entries if split else {}, 2
        )
        self.smooth = SmoothTerms(regions, smooth, hessian=True) if smooth else None
        self._explicit = SmoothTerms(regions, self._taken, hessian=False) if self._taken else None
        hosts = dict.fromkeys([CELLS] + [regions.host(t.domain) for t in quadratic + smooth])
        self._densities = [self._density(host, plane) for host in hosts]

        self._watch = regions.watch(everything)
        self._lumped_watch = regions.watch(_nodes_of(nodal))
        self._smooth_watch = regions.watch(_nodes_of(smooth + self._taken))
        self._density_watch = regions.watch([n for d in self._densities for n in d.data])
        self._stated: tuple[Floats, Floats] | None = None
        self._ranges: Ranges = {}
        self._ellipticity = 0.0
        self._part_parameters: list[Parameters] = []

    def _refuse_views(self) -> None:
        shared = any(
            np.may_share_memory(function.x.array, unknown.x.array)
            for function in self._functions
            for unknown in self._unknowns
        )
        message = (
            "The energy contains a Function that shares its values with the unknown, such as "
            "u.sub(0), and would be taken for data. Write components as u[0]."
        )
        refuse_if(self._comm, message if shared else None)

    def _refuse_nan(self) -> None:
        """Conditions, minima and maxima would hide NaN from the checks on what is assembled."""
        arrays = [(f, f.x.array) for f in self._functions] + [(c, c.value) for c in self._constants]
        broken = {id(item) for item, values in arrays if np.isnan(values).any()}
        terms = [
            term
            for term in (self._all_terms if broken else [])
            if broken & set(map(id, subexpressions(*data_of([term.factor, term.core]))))
        ]
        refuse_if(self._comm, not_finite(terms, self._unknowns) if terms else None)

    def _density(self, host: Domain, plane: bool) -> Density:
        def on_host(groups: dict[Rule, Any]) -> list[Any]:
            return [item for (d, _), item in groups.items() if d in (host, Domain(host.kind))]

        hessians = on_host(self._quadratic.entries[2]) + [
            {key: mul(MINUS_ONE, node) for key, node in entries.items()}
            for entries in on_host(self._quadratic.concave_entries)
        ]
        smooth = add(*on_host(self.smooth.densities if self.smooth else {}))
        return Density(self._regions, host, hessians, smooth, plane)

    def refresh(self, lower: Floats, upper: Floats) -> bool:
        """Rebuild what depends on changed data or bounds, and tell whether anything did.

        Args:
            lower: The stated lower bounds; the same array for as long as they are the same.
            upper: The stated upper bounds.
        """
        stated = self._stated
        moved = stated is None or stated[0] is not lower or stated[1] is not upper
        if not (self._watch.changed() or moved):
            return False
        # Should this fail half way, the next call starts afresh.
        force, self._stated = stated is None, None
        for function in self._functions:
            function.x.scatter_forward()
        self._refuse_nan()

        new_matrix, new_load = self._quadratic.refresh(force)
        if new_load:
            self.load = -self._quadratic.linear.value
        new_potential = moved or self._lumped_watch.changed() or (new_matrix and not self._split)
        if new_potential:
            self._refresh_potential(lower, upper)
        if self._split and new_matrix:
            self._split_matrix()
        elif not self._split and (new_matrix or new_potential):
            self._balance_matrix()
        if force or self._smooth_watch.changed():
            self._refresh_smooth()
        ranges = self._value_ranges() if new_potential else self._ranges
        if force or new_matrix or ranges != self._ranges or self._density_watch.changed():
            self._check_convexity(ranges)
        for parameters in self._part_parameters:
            parameters.update()
        self._watch.accept()
        self._stated = lower, upper
        return True

    def _refresh_potential(self, lower: Floats, upper: Floats) -> None:
        lumped, quadratic = self._lumped, self._quadratic
        borrowed = not self._split and quadratic.is_split
        lumped.refresh(
            lower, upper, self._diagonal(quadratic.concave_entries) if borrowed else None
        )
        self.potential, self.lower, self.upper = lumped.potential, lumped.lower, lumped.upper
        if self._split:
            self.shift, self.lumped_concavity = lumped.shift, 0.0
            if self.shift is not None:
                rows = self._fields.owned_rows(0)
                density = self.shift[rows] / self._regions.weights(0, CELLS)[rows, None]
                self.lumped_concavity = float(self._nodes.max(density.max(initial=0.0)))
        self._lumped_watch.accept()

    def _diagonal(self, groups: dict[Rule, Entries]) -> Floats:
        result = self._fields.zeros()
        for variable in self._lenders:
            rows, slot = self._lumped.place(variable)
            result[rows, slot] = self._quadratic.lumped_diagonal(groups, variable)[rows]
        return result

    def _split_matrix(self) -> None:
        self.matrix, self.concave = self._quadratic.total.value, None
        self.concavity = self._quadratic.concavity
        if self._quadratic.is_split:
            self._concave_forms.update()
            self.concave = self._concave_forms.assemble()
            self.matrix -= self.concave  # It is new, so nothing has been built from it yet.

    def _balance_matrix(self) -> None:
        """Take off the matrix what was added to the potential, if both are then convex."""
        graph, lumped, total = self._fields.layout.graph, self._lumped, self._quadratic.total.value
        if lumped.shift is not None:
            quadratic = self._quadratic
            spare = self._diagonal(quadratic.entries[2]) - self._diagonal(quadratic.concave_entries)
            # A mass matrix is above 1/27 of its lumped form, and all of it for smooth functions.
            stiff = graph.diagonal_of(total) >= 2 * spare
            excess = (
                lumped.shift > np.where(stiff | self._is_diagonal(total), 1 + 1e-12, 1 / 27) * spare
            )
            faults = [
                f"The energy is not convex: the second derivative of {well} is negative between "
                "the bounds, and the quadratic terms do not make up for it. A minimisation needs "
                "a convex energy; AllenCahn finds local minima of others."
                for variable, well in lumped.wells.items()
                if excess[lumped.place(variable)].any()
            ]
            refuse_if(self._comm, faults[0] if faults else None)
        if lumped.added is not None:
            self.matrix = total.copy()
            graph.add_to_diagonal(self.matrix, -lumped.added)
        else:
            self.matrix = total

    def _is_diagonal(self, matrix: Floats) -> Any:
        graph = self._fields.layout.graph
        sums = graph.multiply_powers(matrix, 1, np.ones_like(self.lower))
        return sums <= (1 + 1e-12) * graph.diagonal_of(matrix)

    def _refresh_smooth(self) -> None:
        for part, terms in ((self.smooth, self._terms.smooth), (self._explicit, self._taken)):
            if part is not None:
                part.update()
                finite = [self._regions.is_finite(h, d) for (h, _), d in part.densities.items()]
                refuse_if(self._comm, None if all(finite) else not_finite(terms, self._unknowns))
        self._smooth_watch.accept()

    def _value_ranges(self) -> Ranges:
        ranges: Ranges = {}
        if self.smooth is None:
            return ranges
        for field, slots in enumerate(self._fields.slots):
            rows = self._fields.owned_rows(field)
            ends = np.stack([-self.lower[rows, slots], self.upper[rows, slots]])
            low, high = self._nodes.max(ends.max(axis=1, initial=-np.inf))
            for component in range(len(low)):
                ranges[Variable(field, component)] = (
                    -low[component],
                    max(high[component], -low[component]),
                )
        return ranges

    def _check_convexity(self, ranges: Ranges) -> None:
        for density in self._densities:
            verdict = density.judge(ranges)
            context = density.host, self._terms, self._unknowns, self._split
            refuse_if(self._comm, verdict.fault and explain(verdict, *context))
            if density.host == CELLS:
                self._ellipticity = -float(self._nodes.max(-verdict.ellipticity))
                if self.smooth is not None:
                    best = max(self._comm.allgather(verdict), key=lambda v: v.quality)
                    self.smooth.set_direction(best.direction)
        self._ranges = ranges
        self._density_watch.accept()

    def ellipticity(self) -> float:
        """A lower bound of the density's Hessian with respect to the gradient."""
        return self._ellipticity

    def explicit_gradient(self, u: Floats) -> Floats | None:
        """The gradient of the terms named by `explicit=`, if there are any."""
        if self._explicit is None:
            return None
        gradient = self._explicit.gradient(u)
        if self._nodes.max(not np.isfinite(gradient).all()):
            raise ModelError(
                f"The explicit terms {show_terms(self._taken, self._unknowns)} have no finite "
                "derivative at the current state. Keep singular terms out of explicit=."
            )
        return gradient

    def value(self, u: Floats) -> float:
        """The whole discrete energy of a vector whose ghosts are current."""
        quadratic, owned = self._quadratic, self._nodes.owned
        force = quadratic.linear.value.copy()
        for matrix in (quadratic.total.value, self.concave):
            if matrix is not None:
                self._fields.layout.graph.multiply_add(matrix, u, force, 0.5)
        local = np.vdot(force[:owned], u[:owned]) + self._lumped.local_value(u)
        others = sum(part.value(u) for part in (self.smooth, self._explicit) if part is not None)
        return float(self._nodes.sum(local) + quadratic.constant.value + others)

    def describe(self) -> str:
        """How the terms were sorted, a line for each treatment."""
        split = self._split and any(self._quadratic.concave_entries.values())
        groups = {
            "quadratic": self._terms.quadratic,
            "lumped potential": self._terms.lumped,
            "smooth": self._terms.smooth,
            "explicit": self._taken,
        }
        lines = [
            f"{name}: {show_terms(terms, self._unknowns, 12)}"
            for name, terms in groups.items()
            if terms
        ]
        if split and (self._stated is None or self.concave is not None):
            lines.append("split: the concave part of the pointwise quadratic terms is set apart")
        if self.shift is not None:
            lines.append(
                f"split: up to {self.lumped_concavity:.6g}*u**2/2 makes the potential convex"
            )
        return "\n".join(lines)

    @property
    def added(self) -> Floats | None:
        """The weights of u^2/2 that are in `potential`, but not in the energy's lumped terms."""
        return self._lumped.added

    def over_lumped_facets(self, integrand: Any) -> ufl.Form | None:
        """An integral over the facets that have lumped terms, if any do."""
        domains = dict.fromkeys(t.domain for t in self._terms.lumped if t.domain.kind != "cell")
        return _total([self._regions.integral(integrand, domain) for domain in domains])

    @cached_property
    def parts(self) -> Parts:
        """The sorted terms as UFL forms."""

        def forms(groups: dict[Rule, Entries], scale: float) -> list[ufl.Form | None]:
            result = []
            for rule, entries in groups.items():
                self._part_parameters.append(parameters := Parameters(self._fields.layout))
                nodes = [
                    mul(
                        parameters.coefficient(mul(number(scale), node)),
                        *(leaf("variable", v) for v in key),
                    )
                    for key, node in sorted(entries.items(), key=lambda entry: entry[0])
                ]
                terms = parameters.to_ufl(nodes, lambda v: component_of(self._unknowns[v.field], v))
                parameters.update()
                result.append(self._regions.integral(balanced_sum(terms), *rule))
            return result

        concave = self._quadratic.concave_entries if self._split else {}
        constant, linear, hessian = self._quadratic.entries
        implicit = (
            forms(constant, 1) + forms(linear, 1) + forms(hessian, 0.5) + forms(concave, -0.5)
        )
        smooth, explicit = (
            p.form(self._unknowns) if p else [] for p in (self.smooth, self._explicit)
        )
        return Parts(_total(implicit + smooth), _total(forms(concave, 0.5)), _total(explicit))


def _with_vertex_rule(term: Term) -> Term:
    pointwise = term.core.degree == 2 and not has_gradient(term.core)
    return term._replace(rule="vertex") if pointwise else term


def _total(forms: list[ufl.Form | None]) -> ufl.Form | None:
    integrals = [integral for form in forms if form is not None for integral in form.integrals()]
    return ufl.Form(integrals) if integrals else None


def _nodes_of(terms: Sequence[Term]) -> list[Any]:
    return [node for term in terms for node in (term.factor, term.core)]
