"""An energy in UFL, as the matrices, vectors and kernels that the solvers take."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._energy.balance import Balance, balanced_components
from dolfinx_nsn._energy.convexity import Convexity
from dolfinx_nsn._energy.data import Data
from dolfinx_nsn._energy.elimination import Eliminated, Elimination
from dolfinx_nsn._energy.form_writer import FormWriter, Parts, total
from dolfinx_nsn._energy.kronecker import KroneckerForms
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.pointwise import Pointwise
from dolfinx_nsn._energy.potential import LumpedPotential
from dolfinx_nsn._energy.quadratic import QuadraticPart
from dolfinx_nsn._energy.quadrature import treat
from dolfinx_nsn._energy.reading import Concavity, Reading
from dolfinx_nsn._energy.regions import Regions
from dolfinx_nsn._energy.smooth import SmoothTerms
from dolfinx_nsn._energy.weight import VolumeElement, suspected_weight
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._symbolic.constraints import contains, derivative
from dolfinx_nsn._symbolic.measures import Quadrature
from dolfinx_nsn._symbolic.nodes import MINUS_ONE, Variable, mul
from dolfinx_nsn._symbolic.terms import Term, as_written, data_of, nodes_in, show_terms

# The estimator tests the pointwise terms with quadratic bubbles, which the vertex rule cannot see.
_BUBBLE_DEGREE = 3


class DiscreteEnergy:
    """An energy in parts. All calls are collective.

        E(u) = u' (implicit + concave) u / 2 - load' u + potential(u) - shift' u^2 / 2
               + pointwise(u) + smooth(u) + explicit(u) + a constant

    The attributes are set by `refresh`. An array is replaced when it changes, never overwritten.
    Unless concavity is kept, `potential` is convex, and so is the sum of `implicit` and `smooth`.

    Args:
        written: The terms of the energy. The reading sorts and splits them.
        unknowns: One function for each space of `fields`.
        fields: Their places in the vectors.
        reading: How to read the energy.
        fixed_sums: The unknowns whose components sum to a constant at each node.
        nodal: Further unknowns, whose terms become a pointwise one in these; and further terms
            that are pointwise as they stand.

    Attributes:
        lower: The stated lower bounds, narrowed to where the potential is defined.
        upper: The upper ones.
        potential: The lumped functions of one component. If concavity is kept, these are the ones
            that are no polynomials.
        pointwise: The other lumped terms, if concavity is kept and there are any.
        elimination: The same, if it has eliminated unknowns.
        smooth: The implicit terms that are neither quadratic nor lumped, if any.
        concave: The negative semidefinite matrix that was split off, if any.
        shift: The weights of u^2/2 that were added to make the potential convex, if any.
        concavity: Minus the lowest eigenvalue of the concave density, per unit volume.
        lumped_concavity: The largest shift per unit volume.
        version: Counts the changes.
    """

    lower: Floats
    upper: Floats
    implicit: BlockSum
    load: Floats
    potential: Potential
    concave: BlockSum | None = None
    shift: Floats | None = None
    concavity = lumped_concavity = 0.0

    def __init__(
        self,
        written: list[Term],
        unknowns: Sequence[fem.Function],
        fields: Fields,
        reading: Reading,
        fixed_sums: Collection[int] = (),
        nodal: tuple[Eliminated | None, Sequence[Term]] = (None, ()),
    ) -> None:
        self._unknowns, self._fields, self._reading = list(unknowns), fields, reading
        self._nodes, self._split = fields.layout.nodes, reading.concavity is Concavity.SPLIT
        self._graph = fields.layout.graph
        self._regions = regions = Regions(fields)
        self._lumping = lumping = Lumping(regions)
        self._written = written
        self._eliminated = eliminated = nodal[0] or Eliminated([], [], [])
        self._data = Data([*written, *eliminated.terms], unknowns)
        self._volume = VolumeElement(lumping, reading.weight, unknowns)
        self._terms, explicit = treat(self._written, unknowns, reading, regions, self._volume)
        terms, self._explicit_terms = self._terms, explicit.all()

        components = [
            [Variable(field, c) for c in range(space.dofmap.bs)]
            for field, space in enumerate(fields.spaces)
        ]
        planes = [components[field] for field in sorted(fixed_sums)]
        self._potential = LumpedPotential(lumping, terms.lumped, reading)
        self._build_quadratic([v for group in components for v in group], planes)
        checked = reading.concavity is not Concavity.KEEP
        pointwise, self.elimination = [*terms.pointwise, *nodal[1]], None
        plain = Pointwise(lumping, pointwise) if pointwise else None
        if eliminated.functions:
            lumped = eliminated._replace(terms=list(map(self._volume.lumped, eliminated.terms)))
            self.elimination = Elimination(lumping, lumped, plain)
        self.pointwise = self.elimination or plain
        self.smooth, self._explicit = (
            SmoothTerms(lumping, group, checked=checked) if group else None
            for group in (terms.smooth, self._explicit_terms)
        )
        self._convexity = Convexity(lumping, terms, unknowns, reading, planes)
        self._add_densities()

        self._writer = FormWriter(regions, unknowns)
        data = [*nodes_in([*written, *eliminated.terms, *nodal[1]]), *eliminated.equations]
        self._watch = regions.watch([*data, *self._volume.start_watching()])
        self._current, self._load, self._direction = Cache[None](), Cache[Floats](), Cache[None]()
        self._has_potential, self._has_matrix, self.version = Cache[None](), Cache[None](), 0

    def _build_quadratic(self, components: list[Variable], planes: list[list[Variable]]) -> None:
        terms, refusing = self._terms.quadratic, self._reading.concavity is Concavity.REFUSE
        if not self._split:
            components, planes = balanced_components(self._potential, terms) if refusing else [], []
        self._quadratic = QuadraticPart(self._lumping, terms, set(components), planes, self._volume)
        self._balance = None
        if refusing:
            self._balance = Balance(self._lumping, self._quadratic, self._potential, components)

    def _add_densities(self) -> None:
        hessians = list(self._quadratic.total.entries.items()) + [
            (measure, {key: mul(MINUS_ONE, node) for key, node in entries.items()})
            for measure, entries in self._quadratic.concave_entries.items()
        ]
        smooth = self.smooth.densities if self.smooth else {}
        self._convexity.add_densities(hessians, smooth, self._volume.node)

    def refresh(self, lower: Floats, upper: Floats) -> bool:
        """Rebuild what depends on changed data or bounds, and tell whether anything did.

        Args:
            lower: The stated lower bounds; the same array for as long as they are the same.
            upper: The stated upper bounds.
        """
        known = self.version
        self._current.get(lambda: self._rebuild(lower, upper), self._watch.version(), lower, upper)
        return self.version != known

    def _rebuild(self, lower: Floats, upper: Floats) -> None:
        self.version += 1
        self._volume.refresh()
        self._data.refresh()
        self._quadratic.refresh(self.volumes)
        linear, matrix = self._quadratic.linear.value, self._quadratic.total.value
        self.load = self._load.get(lambda: -linear, linear)
        inputs = self._potential.watch.version(), self.volumes, matrix if self._balance else None
        self._has_potential.get(lambda: self._take_potential(lower, upper), lower, upper, *inputs)
        for terms in (self.pointwise, self.smooth, self._explicit):
            if terms:
                terms.refresh()
        self._convexity.refresh(self.lower, self.upper)
        if smooth := self.smooth:
            direction = self._convexity.direction
            self._direction.get(lambda: smooth.set_direction(direction), direction)
            smooth.compile(2)
        if self._explicit:
            self._explicit.compile(1)
        if not self._balance:
            self._has_matrix.get(self._take_matrix, matrix, self.volumes)
        self._writer.refresh()

    def _take_potential(self, lower: Floats, upper: Floats) -> None:
        part = self._potential
        part.refresh(lower, upper, self._balance.concave_weights() if self._balance else None)
        self.potential, self.lower, self.upper = part.potential, part.lower, part.upper
        if self._split:
            self.shift, self.lumped_concavity = part.shift, 0.0
        if self.shift is not None:
            largest = 0.0
            for variable in part.wells:
                rows, slot = part.place(variable)
                volumes = self._volume.nodal_volumes(variable.field)[rows]
                largest = (self.shift[rows, slot] / volumes).max(initial=largest)
            self.lumped_concavity = float(self._nodes.max(largest))
        if self._balance:
            self.implicit = BlockSum.of(self._graph, self._balance.matrix(self._reading))

    def _take_matrix(self) -> None:
        self.implicit, self.concave = self._quadratic.total.value, None
        self.concavity = self._quadratic.concavity
        if self._quadratic.is_split:
            self.concave = self._concave_forms.assemble()
            self.implicit = self.implicit - self.concave

    @cached_property
    def _concave_forms(self) -> KroneckerForms:
        return KroneckerForms(self._regions, self._quadratic.concave_entries)

    @property
    def matrix(self) -> Floats:
        """`implicit` with all its blocks."""
        return self.implicit.dense

    @property
    def volumes(self) -> Floats:
        """The integral of the weight times each node's basis function, with current ghosts."""
        return self._volume.volumes

    @property
    def added(self) -> Floats | None:
        """The weights of u^2/2 that are in `potential`, but not in the energy's lumped terms."""
        return self._potential.added

    def ellipticity(self, field: int | None = None) -> float:
        """A lower bound, per unit volume, of the density's Hessian with respect to a gradient.

        It is that of one unknown, or else of all together. Zero if the reading asks for none.
        """
        bounds = self._convexity.ellipticity
        return float(bounds.min() if field is None else bounds[field])

    def curvature(self, u: Floats) -> Floats:
        """The second derivative of `potential` for each owned unknown, of either sign."""
        return self._potential.curvature(u)

    def potential_with_square(self, weights: Floats) -> Potential:
        """`potential` with weights u^2/2 added for each unknown."""
        return self._potential.with_square(weights)

    def between_poles(self, u: Floats) -> tuple[Floats, Floats]:
        """`lower` and `upper`, narrowed to the poles of the potential on either side of u."""
        return self._potential.between_poles(u)

    def explicit_gradient(self, u: Floats) -> Floats | None:
        """The gradient of the terms named by `explicit=`, if there are any."""
        if self._explicit is None:
            return None
        gradient = self._explicit.gradient(u)
        if self._nodes.max(not np.isfinite(gradient).all()):
            raise ModelError(
                f"The explicit terms {as_written(self._explicit_terms)} have no finite "
                "derivative at the current state. Keep singular terms out of explicit=."
            )
        return gradient

    def value(self, u: Floats) -> float:
        """The whole discrete energy of a vector whose ghosts are current."""
        quadratic, owned = self._quadratic, self._nodes.owned
        force = quadratic.linear.value + quadratic.total.value.multiply(u) / 2
        with np.errstate(all="ignore"):
            local = np.vdot(force[:owned], u[:owned]) + self._potential.local_value(u)
            others = [
                part.value(u) for part in (self.pointwise, self.smooth, self._explicit) if part
            ]
            return float(self._nodes.sum(local) + quadratic.constant.value + sum(others))

    def suspected_weight(self) -> str | None:
        """The text of a factor of all cell terms that looks like a volume element, if any."""
        return suspected_weight(self._lumping, [*self._written, *self._eliminated.terms])

    def describe(self) -> str:
        """How the terms were sorted, a line for each treatment."""
        groups = {
            "quadratic": self._terms.quadratic,
            "lumped potential": self._terms.lumped,
            "lumped pointwise": self._terms.pointwise,
            "eliminated at each node": self._eliminated.terms,
            "smooth": self._terms.smooth,
            "explicit": self._explicit_terms,
        }
        lines = [
            f"{name}: {show_terms(terms, [*self._unknowns, *self._eliminated.functions], 12)}"
            for name, terms in groups.items()
            if terms
        ]
        if self.concave is not None:
            lines.append("split: the concave part of the pointwise quadratic terms is set apart")
        if self.shift is not None:
            lines.append(
                f"split: up to {self.lumped_concavity:.6g}*u**2/2 makes the potential convex"
            )
        return "\n".join(lines)

    def terms_with(self, data: Sequence[fem.Function]) -> ufl.Form | None:
        """The implicit terms that hold an unknown and some of these data, each by its own rule."""
        terms, groups = self._terms, dict[Quadrature | None, list[Term]]()
        for term in (*terms.quadratic, *terms.lumped, *terms.pointwise):
            if term.core.variables and any(contains(x, data) for x in data_of(nodes_in([term]))):
                groups.setdefault(term.rule, []).append(term)
        forms = [form for rule, group in groups.items() for form in self._writer.terms(group, rule)]
        smooth = self.smooth.form(self._unknowns) if self.smooth else []
        return total([*forms, *(form for form in smooth if form and contains(form, data))])

    def quadratic_hessian(self, fields: Sequence[int], lags: bool) -> ufl.Form | None:
        """That of the quadratic terms in some unknowns; a concave part that `lags` is negated.

        Several unknowns stand side by side in a vector-valued space.
        """
        quadratic, writer, own = self._quadratic, self._writer, [self._unknowns[k] for k in fields]
        concave = quadratic.concave_entries if lags else {}
        form = total(
            [*writer.monomials(quadratic.total.entries, 0.5), *writer.monomials(concave, -1)]
        )
        u = own[0]
        if form and len(own) > 1:
            ends = np.cumsum([part.function_space.dofmap.bs for part in own]).tolist()
            u = fem.Function(fem.functionspace(u.function_space.mesh, ("P", 1, (ends[-1],))))
            parts = [ufl.as_vector([u[k] for k in range(*span)]) for span in pairwise([0, *ends])]
            pairs = zip(own, parts, strict=True)
            form = ufl.replace(form, {f: part if f.ufl_shape else part[0] for f, part in pairs})
        hessian = form and derivative(derivative(form, u), u)
        return None if hessian is None or hessian.empty() else hessian

    def over_lumped_facets(self, integrand: Any) -> ufl.Form | None:
        """An integral over the facets whose terms are in `potential`, if any are."""
        domains = dict.fromkeys(t.domain for t in self._terms.lumped if t.domain.kind != "cell")
        return total([self._regions.integral(integrand, domain) for domain in domains])

    @cached_property
    def parts(self) -> Parts:
        """The sorted terms as UFL forms."""
        quadratic, writer = self._quadratic, self._writer
        concave = quadratic.concave_entries if self._split else {}
        smooth, explicit = (
            part.form(self._unknowns) if part else [] for part in (self.smooth, self._explicit)
        )
        implicit = [
            *writer.monomials(quadratic.constant.entries, 1),
            *writer.monomials(quadratic.linear.entries, 1),
            *writer.monomials(quadratic.total.entries, 0.5),
            *writer.monomials(concave, -0.5),
            *writer.terms(self._terms.pointwise, Quadrature(_BUBBLE_DEGREE)),
            *smooth,
        ]
        return Parts(total(implicit), total(writer.monomials(concave, 0.5)), total(explicit))
