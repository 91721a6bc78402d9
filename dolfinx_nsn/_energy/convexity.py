"""The checks that the quadratic and smooth terms must pass, and what is said if they fail."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._energy.density import Density, Fault, Terms
from dolfinx_nsn._energy.forms import Entries
from dolfinx_nsn._energy.kinks import KinkSearch
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.reading import Concavity, Reading, raise_first
from dolfinx_nsn._energy.regions import Measure
from dolfinx_nsn._energy.samples import Planes, Point, Ranges
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._symbolic.measures import CELLS, Domain
from dolfinx_nsn._symbolic.nodes import ONE, Node, Variable, add
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.sorting import Sorted
from dolfinx_nsn._symbolic.terms import Term, as_written, has_gradient


class Convexity:
    """Checks that a density is differentiable, and as convex as the reading asks. Collective.

    Args:
        lumping: The evaluator of data.
        terms: The implicit terms.
        unknowns: The unknowns.
        reading: The reading.
        planes: The components of each unknown whose sum is fixed.

    Attributes:
        ellipticity: For each unknown, a lower bound of the Hessian with respect to its gradient.
        direction: The unit gradient at which that Hessian is conditioned best, if it was sought.
    """

    def __init__(
        self,
        lumping: Lumping,
        terms: Sorted,
        unknowns: Sequence[fem.Function],
        reading: Reading,
        planes: Planes,
    ) -> None:
        self._lumping, self._terms, self._unknowns = lumping, terms, unknowns
        self._reading, self._planes = reading, planes
        self._keep = reading.concavity is Concavity.KEEP
        self._densities: list[Density] = []
        self._volume = ONE
        self._judged: Ranges | None = None
        self._ranges, self._is_checked = Cache[Ranges](), Cache[None]()
        self._watch = lumping.regions.watch([])
        self.ellipticity = np.zeros(len(unknowns))
        self.direction: Point = {}

    def add_densities(
        self, hessians: Sequence[tuple[Measure, Entries]], smooth: dict[Measure, Node], volume: Node
    ) -> None:
        """Name what is to be convex: the quadratic terms' Hessians and the smooth densities."""
        if self._keep and not self._reading.elliptic:
            return
        numbers = {u: field for field, u in enumerate(self._unknowns)}
        operands = filter(None, (getattr(q, "laplacian_of", None) for q in numbers))
        exempt = [(numbers[u], component) for u, component in operands]
        measures = [measure for measure, _ in hessians] + list(smooth)
        for host in dict.fromkeys([CELLS] + [host for host, _ in measures]):
            here = {m for m in measures if m[0] in (host, Domain(host.kind))}
            reduced = {m for m in here if m[1] and m[1].is_reduced}
            # A reduced rule sees a projection of u. By Jensen's inequality the whole is convex if
            # the sum of the densities is, and also that of the others. The last gives ellipticity.
            exact = {m for m in reduced & set(smooth) if self._is_exact(host, smooth[m].variables)}
            parts = [([e for m, e in hessians if m in here], here)]
            if reduced - exact or any(m in reduced for m, _ in hessians):
                resolved = [
                    {k: n for k, n in e.items() if m not in reduced or self._is_exact(host, k)}
                    for m, e in hessians
                    if m in here
                ]
                parts.append((resolved, (here - reduced) | exact))
            for quadratic, chosen in parts:
                terms = Terms(
                    quadratic, add(*(d for m, d in smooth.items() if m in chosen)), exempt
                )
                self._densities.append(
                    Density(self._lumping, host, terms, self._planes, self._keep)
                )
        self._volume = volume
        data = [volume, *(node for density in self._densities for node in density.data)]
        self._watch = self._lumping.regions.watch(data)

    def _is_exact(self, host: Domain, variables: Collection[Variable]) -> bool:
        """Whether one point in a cell sees all of these variables."""
        spaces, affine = self._lumping.fields.spaces, self._lumping.regions.affine
        return host == CELLS and all(
            is_cellwise(spaces[v.field]) or (affine and v.axis >= 0) for v in variables
        )

    def refresh(self, lower: Floats, upper: Floats) -> None:
        """Check again if the data have changed, or the bounds in a way that matters."""
        has_values = self._terms.smooth or self._terms.pointwise
        ranges = (
            self._ranges.get(lambda: self._extremes(lower, upper), lower, upper)
            if has_values
            else {}
        )
        if self._is_outdated(ranges):
            self._is_checked.clear()
        self._is_checked.get(lambda: self._check(ranges), self._watch.version())

    def _check(self, ranges: Ranges) -> None:
        if self._judged is None or not self._keep:
            self._refuse_kinks(ranges)
        for density in self._densities:
            self._judge(density, ranges)
        self._judged = ranges

    def _is_outdated(self, ranges: Ranges) -> bool:
        if (old := self._judged) is None or not self._keep:
            return ranges != old
        values = {v for density in self._densities for v in density.variables if v.axis < 0}
        return any(ranges[v][0] < old[v][0] or ranges[v][1] > old[v][1] for v in values)

    def _extremes(self, lower: Floats, upper: Floats) -> Ranges:
        """For each component, the least of one vector and the largest of another."""
        fields, ranges = self._lumping.fields, {}
        for field, slots in enumerate(fields.slots):
            rows = fields.owned_rows(field)
            ends = np.stack([-lower[rows, slots], upper[rows, slots]])
            below, above = fields.layout.nodes.max(ends.max(axis=1, initial=-np.inf))
            for component, (low, high) in enumerate(zip(-below, above, strict=True)):
                ranges[Variable(field, component)] = low, max(low, high)
        return ranges

    def _likely(self, ranges: Ranges) -> Ranges:
        """The ranges, with the present values in place of those that are unbounded.

        An interpolant such as h(u) = u^3 (6 u^2 - 15 u + 10) is meant for its wells only.
        """
        u = np.nan_to_num(self._lumping.fields.read(self._unknowns), posinf=0.0, neginf=0.0)
        present = self._extremes(u, u)
        return {
            v: (low, high) if math.isfinite(high - low) else tuple(np.clip(present[v], low, high))
            for v, (low, high) in ranges.items()
        }

    def _refuse_kinks(self, ranges: Ranges) -> None:
        lumping, groups = self._lumping, dict[Domain, list[Term]]()
        for term in self._terms.smooth + self._terms.pointwise:
            if term.core.degree == math.inf:
                groups.setdefault(term.domain.host, []).append(term)
        for host, terms in groups.items():
            density = add(*(lumping.regions.masked(term.domain, term.density) for term in terms))
            found = KinkSearch(lumping, host, density, self._planes).finds_kink(ranges)
            if lumping.layout.nodes.max(found):
                raise ModelError(
                    f"The term {as_written(terms)} is not differentiable. Only functions of one "
                    "component's value may have kinks. Smooth it, for example "
                    "sqrt(dot(p, p) + eps**2) for |p|."
                )

    def _judge(self, density: Density, ranges: Ranges) -> None:
        layout, cells = self._lumping.layout, density.host == CELLS
        volume = self._volume if cells else ONE
        narrowed = self._keep and any(v.axis < 0 for v in density.variables)
        likely = self._likely(ranges) if narrowed else ranges
        verdict = density.judge(likely, volume)
        raise_first(layout.comm, verdict.fault and self._explain(verdict.fault, density.host))
        if not cells:
            return
        best = max(layout.comm.allgather(verdict), key=lambda v: v.quality).best
        self.direction = _unit_gradient(best or {}) or self.direction
        lowest = verdict.ellipticity
        if likely != ranges:
            lowest = np.minimum(lowest, density.judge(ranges, volume, thorough=True).ellipticity)
        self.ellipticity = np.nan_to_num(-layout.nodes.max(-lowest), posinf=0.0)

    def _explain(self, fault: Fault, host: Domain) -> ModelError:
        """The error for a fault: the terms, where it is, and the remedy."""

        def on_host(terms: list[Term]) -> list[Term]:
            return [t for t in terms if t.domain.kind == host.kind and t.core.degree >= 2]

        reading, smooth = self._reading, on_host(self._terms.smooth)
        terms = smooth + on_host(self._terms.quadratic)
        terms = [term for term in terms if term.core.variables & fault.involved]
        if fault.kind == "undefined":
            return self._undefined(
                fault, [t for t in smooth if t.core.degree == math.inf] or smooth
            )
        text, nonlinear = as_written(terms), [term for term in terms if term in smooth]
        if any(v.axis < 0 for v in fault.involved):
            near = f" near {self._values(fault.point)}" if nonlinear else ""
            return reading.not_convex(
                f"The energy is not convex{near}, because of {text}.",
                "Or take the non-convex terms from the old step with explicit=.",
            )
        cause = self._in_gradient(fault, text, [t for t in nonlinear if has_gradient(t.core)])
        if (
            reading.elliptic
            and len(self._unknowns) > 1
            and len({v.field for v in fault.involved}) == 1
        ):
            name = show(self._unknowns[min(fault.involved).field], self._unknowns)
            cause += (
                f" If {name} makes the energy greatest, as an electric potential does an enthalpy, "
                f"list it as Governed({name}, ufl.derivative(energy, {name}), bcs=...)."
            )
        refusing = reading.concavity is Concavity.REFUSE
        return reading.not_convex(cause) if refusing else ModelError(cause)

    def _undefined(self, fault: Fault, terms: list[Term]) -> ModelError:
        if any(has_gradient(term.core) for term in terms):
            return self._reading.not_convex(
                f"The energy is not convex: {as_written(terms)} is not defined for every gradient "
                "and value."
            )
        return self._reading.not_convex(
            f"The term {as_written(terms)} is not defined at {self._values(fault.point)}. Only "
            "logarithms and roots of one component bound it. State bounds that keep the arguments "
            "positive, or give each phase a component of its own and use the simplex."
        )

    def _in_gradient(self, fault: Fault, text: str, nonlinear: list[Term]) -> str:
        values = self._values(fault.point) if nonlinear else ""
        variables = {v for term in nonlinear for v in term.core.variables}
        scalar = len({(v.field, v.component) for v in variables if v.axis >= 0}) == 1
        if all(term.core.degree < math.inf for term in nonlinear) or not scalar:
            return (
                f"The energy is not convex in the gradient{values and ' at ' + values}, because of "
                f"{text}. Its second derivative with respect to the gradient must be positive "
                "semidefinite everywhere: check the signs of the coefficients, or state bounds "
                "within which they are positive."
            )
        point = {v: x for v, x in fault.point.items() if v in variables}
        direction = ", ".join(f"{x:.3f}" for _, x in sorted(_unit_gradient(point).items()))
        return (
            f"The anisotropy {text} is not convex for gradients in the direction ({direction}), "
            "so the problem is ill-posed. Use anisotropy.convexified(p, gamma), which has the same "
            "Wulff shape; add a Willmore term in div(grad(u)); or lower the strength: "
            "1 + a cos(k angle) is convex only for |a| <= 1/(k^2 - 1)."
        )

    def _values(self, point: Point) -> str:
        """The values of the unknowns at a point, such as c = 0.3, eta = (0, 1)."""
        texts = []
        for field, unknown in enumerate(self._unknowns):
            values = [
                f"{x:.4g}" for v, x in sorted(point.items()) if v.field == field and v.axis < 0
            ]
            text = ", ".join(values[:6] + ["..."] * (len(values) > 6))
            if values:
                name = show(unknown, self._unknowns)
                texts.append(f"{name} = ({text})" if unknown.ufl_shape else f"{name} = {text}")
        return ", ".join(texts)


def _unit_gradient(point: Point) -> Point:
    slopes = {variable: x for variable, x in point.items() if variable.axis >= 0}
    length = float(np.linalg.norm(list(slopes.values())))
    return {variable: x / length for variable, x in slopes.items()} if length else {}
